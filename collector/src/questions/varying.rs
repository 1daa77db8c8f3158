//! Finding the fields in which outputs for one and the same input differ, such as ids and times.
//!
//! Outputs may come in any order, so records are not paired. A field varies if its values, taken all together, do.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use prober_proto::{Digest, Equality, fields_of, internal::DottedPath, text_of, v1};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

/// With more, an operator has no few fields to ignore.
const MOST_OFFERED: usize = 32;
/// Objects with keys made by chance can have any number of paths.
const MOST_PATHS: usize = 100_000;

/// How the records of an operator's output are read and compared.
pub(super) struct Shape<'a> {
    pub(super) header: Option<&'a v1::Header>,
    pub(super) ignore: &'a [String],
}

/// All the values at one path.
#[derive(Default)]
struct Values {
    /// A sum does not depend on the order of the records.
    sum: u64,
    has_other_than_times: bool,
}

type Fields = BTreeMap<String, Values>;

impl Shape<'_> {
    pub(super) fn value(&self, record: &[u8]) -> Option<Value> {
        match self.header {
            Some(_) => fields_of(record, self.header).map(Value::Object),
            None => serde_json::from_slice(text_of(record)).ok().filter(holds_objects),
        }
    }

    /// The fields to add to `ignore`, given some replays of one input and, if it had that input too, the run.
    ///
    /// A field that only differs from the run may show a changed file or variable, so it is offered only if it is a
    /// time. Nothing is offered unless ignoring it makes the replays agree, and leaves something to tell records by.
    pub(super) fn varying(&self, replays: &[Vec<Bytes>], run: Option<&[Bytes]>) -> Vec<String> {
        let Some((first, others)) = replays.split_first() else { return Vec::new() };
        let (fields, mut varying) = (self.fields(first), BTreeSet::new());
        for other in others {
            varying.extend(differing(&fields, &self.fields(other)));
        }
        if let Some(run) = run {
            let is_time = |path: &String| fields.get(path).is_some_and(|values| !values.has_other_than_times);
            let with_times = &varying | &differing(&fields, &self.fields(run)).into_iter().filter(is_time).collect();
            if self.digests(first, &with_times) == self.digests(run, &with_times) {
                varying = with_times;
            }
        }
        varying.retain(|path| !self.ignore.iter().any(|ignored| covers(ignored, path)));
        let outermost = |path: &&String| !varying.iter().any(|other| other != *path && covers(other, path));
        let varying = BTreeSet::from_iter(varying.iter().filter(outermost).take(MOST_OFFERED + 1).cloned());
        if varying.is_empty() || varying.len() > MOST_OFFERED {
            return Vec::new();
        }
        let is_kept = |path: &str| !varying.iter().chain(self.ignore).any(|it| covers(it, path) || covers(path, it));
        let digests = self.digests(first, &varying);
        let tells_records_apart = match &digests[..] {
            [lowest, .., highest] => lowest != highest,
            _ => fields.keys().any(|path| is_kept(path)),
        };
        let helps = tells_records_apart && others.iter().all(|other| self.digests(other, &varying) == digests);
        if helps { varying.into_iter().collect() } else { Vec::new() }
    }

    fn fields(&self, records: &[Bytes]) -> Fields {
        let mut fields = Fields::new();
        records.iter().filter_map(|record| self.value(record)).for_each(|value| gather(&value, "", &mut fields));
        fields
    }

    /// The records as they would be compared if `more` were ignored too, sorted.
    fn digests(&self, records: &[Bytes], more: &BTreeSet<String>) -> Vec<Digest> {
        let equality = Equality::new(&Vec::from_iter(self.ignore.iter().chain(more).cloned()), self.header);
        let mut digests = Vec::from_iter(records.iter().map(|record| equality.digest(record)));
        digests.sort_unstable();
        digests
    }
}

/// Whether ignoring `outer` ignores `path`.
fn covers(outer: &str, path: &str) -> bool {
    DottedPath(path).reaches(outer.as_bytes())
}

fn holds_objects(value: &Value) -> bool {
    value.is_object() || value.as_array().is_some_and(|items| items.iter().any(holds_objects))
}

/// A path crosses a list, so a list with no objects in it is one value.
fn gather(value: &Value, path: &str, fields: &mut Fields) {
    if !path.is_empty() && !fields.contains_key(path) && fields.len() < MOST_PATHS {
        fields.insert(path.to_owned(), Values::default());
    }
    match value {
        Value::Object(members) => {
            for (name, member) in members {
                gather(member, &if path.is_empty() { name.clone() } else { format!("{path}.{name}") }, fields);
            }
        }
        Value::Array(items) if holds_objects(value) => items.iter().for_each(|item| gather(item, path, fields)),
        _ => {
            if let Some(values) = fields.get_mut(path) {
                let text = value.to_string();
                values.sum = values.sum.wrapping_add(xxh3_64(text.as_bytes()));
                values.has_other_than_times |= !value.is_null() && text != "\"\"" && !is_time(text.trim_matches('"'));
            }
        }
    }
}

/// For a path that only one side has, it is the object above that varies, if there is one.
fn differing(left: &Fields, right: &Fields) -> BTreeSet<String> {
    let sum = |fields: &Fields, path: &str| fields.get(path).map(|values| values.sum);
    let is_shared = |path: &&str| left.contains_key(*path) && right.contains_key(*path);
    let paths = left.keys().chain(right.keys()).filter(|path| sum(left, path) != sum(right, path)).map(|path| {
        let mut upwards = std::iter::successors(Some(path.as_str()), |path| Some(path.rsplit_once('.')?.0));
        upwards.find(is_shared).unwrap_or(path).to_owned()
    });
    paths.collect()
}

/// Whether a text holds a date or a time of day, or counts seconds or finer units from 1970 to about now.
fn is_time(text: &str) -> bool {
    const A_YEAR: f64 = 366.0 * 86_400.0;
    let now = crate::store::now() as f64 / 1000.0;
    let is_recent = |count: f64| [1.0, 1e3, 1e6, 1e9].iter().any(|units| (count / units - now).abs() < A_YEAR);
    let pattern: String = text.chars().take(64).map(|char| if char.is_ascii_digit() { '0' } else { char }).collect();
    ["0000-00-00", "0:00", "0000/00/00", "00/00/0000", "00.00.0000"].iter().any(|form| pattern.contains(form))
        || text.parse().is_ok_and(is_recent)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn varying(replays: &[&str], run: Option<&str>, ignore: &[&str]) -> Vec<String> {
        let records = |lines: &str| Vec::from_iter(lines.split(';').map(|line| Bytes::from(line.replace('\'', "\""))));
        let ignore = Vec::from_iter(ignore.iter().map(|path| path.to_string()));
        let replays = Vec::from_iter(replays.iter().map(|lines| records(lines)));
        Shape { header: None, ignore: &ignore }.varying(&replays, run.map(records).as_deref())
    }

    #[test]
    fn fields_are_found_at_any_depth_and_in_any_order() {
        let one = "{'n':1,'xs':[{'id':5,'k':1}],'by':{'p':1},'old':1};{'n':2,'tags':['a','b']}";
        let other = "{'n':2,'tags':['b','a']};{'n':1,'xs':[{'id':6,'k':1}],'by':{'q':1},'old':2}";
        assert_eq!(varying(&[one, other], None, &["old"]), ["by", "tags", "xs.id"]);
    }

    #[test]
    fn what_only_differs_from_the_run_must_be_a_time() {
        let replay = "{'n':1,'at':'2026-01-02','price':5}";
        assert_eq!(varying(&[replay, replay], Some("{'n':1,'at':'2026-01-01','price':5}"), &[]), ["at"]);
        assert!(varying(&[replay, replay], Some("{'n':1,'at':'2026-01-02','price':6}"), &[]).is_empty());
        assert!(varying(&[replay, replay], Some("{'n':1,'at':'2026-01-01','price':6}"), &[]).is_empty());
    }

    #[test]
    fn nothing_is_offered_for_records_that_are_picked_by_chance() {
        for (one, other) in [
            ("{'n':1,'k':0};{'n':2,'k':0}", "{'n':3,'k':0};{'n':2,'k':0}"),
            ("{'n':1,'k':1};{'n':2,'k':2}", "{'n':1,'k':1}"),
            ("{'a':{'n':1}}", "{'a':{'n':2}}"),
            ("text 1", "text 2"),
        ] {
            assert!(varying(&[one, other], None, &[]).is_empty(), "{one}");
        }
    }
}
