//! Which removed record and which added one are the same record, before and after an edit.
//!
//! A declared key settles it. Without one, records are paired by a field that looks like a key, and then by standing
//! in the same place and looking alike.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};
use prober_proto::{fields_of, internal::DottedPath, text_of};
use serde_json::{Map, Value};
use xxhash_rust::xxh3::xxh3_64;

use super::{Check, bags::Changes, side::Side};
use crate::store::StoreError;

/// How many first records of the dataset show which fields look like keys.
const SAMPLED_RECORDS: u64 = 1000;
const MOST_KEYS: usize = 4;
/// How many of a record's values are looked at.
const MOST_VALUES: usize = 256;
/// How many added records on each side of a removed one's place may be its edit.
const NEIGHBOURS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Edit {
    /// A position in the old run.
    pub(crate) old: u64,
    /// A position in the new run.
    pub(crate) new: u64,
}

/// A record's values in order, each as a hash of its place and a hash of its text.
#[derive(Default)]
struct Values {
    hashes: Vec<(u64, u64)>,
    has_fields: bool,
    /// The places at which a plain line has a number.
    numbers: Vec<u64>,
}

impl Values {
    fn read(side: &mut Side, position: u64) -> Result<Self, StoreError> {
        let (record, mut values) = (side.record(position)?, Self::default());
        if let Some(fields) = fields_of(&record, side.header()) {
            values.has_fields = true;
            values.add_fields(&fields, "", &side.ignore);
        } else {
            let words = text_of(&record).split(|byte| byte.is_ascii_whitespace() || b",;|".contains(byte));
            for (place, word) in (0..).zip(words.filter(|word| !word.is_empty()).take(MOST_VALUES)) {
                values.hashes.push((place, xxh3_64(word)));
                values.numbers.extend(word.iter().all(|byte| b"0123456789.-".contains(byte)).then_some(place));
            }
        }
        Ok(values)
    }

    fn add_fields(&mut self, fields: &Map<String, Value>, parent: &str, ignore: &[String]) {
        for (name, value) in fields {
            let path = format!("{parent}{name}");
            let is_ignored = ignore.iter().any(|ignored| DottedPath(ignored).ends_at(path.as_bytes()));
            let text = match value {
                _ if is_ignored || self.hashes.len() == MOST_VALUES => continue,
                Value::Object(inner) => {
                    self.add_fields(inner, &format!("{path}."), ignore);
                    continue;
                }
                Value::String(text) => xxh3_64(text.as_bytes()),
                other => xxh3_64(other.to_string().as_bytes()),
            };
            self.hashes.push((xxh3_64(path.as_bytes()), text));
        }
    }

    fn at(&self, place: u64) -> Option<u64> {
        self.hashes.iter().find(|(own, _)| *own == place).map(|&(_, text)| text)
    }

    /// The share of their values that two records have in common. A line's words may have shifted.
    fn likeness(&self, other: &Self) -> f64 {
        let mark = |&(place, text): &(u64, u64)| (if self.has_fields { place } else { 0 }, text);
        let others: HashSet<_> = other.hashes.iter().map(mark).collect();
        let shared = self.hashes.iter().filter(|value| others.contains(&mark(value))).count();
        shared as f64 / self.hashes.len().max(other.hashes.len()).max(1) as f64
    }
}

/// The places at which nearly every record has a value of its own, the most telling first.
fn likely_keys(side: &mut Side) -> Result<Vec<u64>, StoreError> {
    let (mut places, mut texts) = (Vec::new(), HashMap::<u64, HashSet<u64>>::default());
    let (mut next, mut sampled, mut numbers) = (1, 0, HashSet::default());
    while sampled < SAMPLED_RECORDS
        && let Some(entry) = side.entry_from(next)?
    {
        for position in entry.positions().take((SAMPLED_RECORDS - sampled) as usize) {
            let values = Values::read(side, position)?;
            numbers.extend(values.numbers);
            for (place, text) in values.hashes {
                places.extend((!texts.contains_key(&place)).then_some(place));
                texts.entry(place).or_default().insert(text);
            }
            sampled += 1;
        }
        next = entry.last() + 1;
    }
    places.retain(|place| texts[place].len() as u64 * 10 >= sampled * 9);
    // In a line, a number is more often a count or a sum than a name.
    places.sort_by_key(|place| (Reverse(texts[place].len()), numbers.contains(place)));
    places.truncate(MOST_KEYS);
    Ok(places)
}

struct Pairing<'a, E> {
    old: Side<'a>,
    new: Side<'a>,
    changes: &'a Changes,
    check: Check<'a, E>,
    /// For each added record, the index of the removed one that it is an edit of.
    partners: Vec<Option<u32>>,
    /// For each removed record, whether it is paired.
    is_taken: Vec<bool>,
}

pub(super) fn pair<E: From<StoreError>>(
    [old, mut new]: [Side; 2],
    declared_key: Option<&str>,
    changes: &Changes,
    check: Check<E>,
) -> Result<Vec<Edit>, E> {
    if changes.added.is_empty() || changes.removed.is_empty() {
        return Ok(Vec::new());
    }
    let keys = match declared_key {
        Some(key) => vec![xxh3_64(key.as_bytes())],
        None => likely_keys(&mut new)?,
    };
    let (partners, is_taken) = (vec![None; changes.added.len()], vec![false; changes.removed.len()]);
    let mut pairing = Pairing { old, new, changes, check, partners, is_taken };
    let mut by_key = keys.iter().map(|&place| pairing.sharing(place)).collect::<Result<Vec<_>, E>>()?;
    // Counts and amounts can all differ too, but it is the true key that most edits leave alone.
    by_key.sort_by_key(|pairs| Reverse(pairs.len()));
    for (rank, pairs) in by_key.into_iter().enumerate() {
        for (removed, added) in pairs {
            if pairing.are_free(removed, added) && (rank == 0 || pairing.likeness(removed, added)? >= 0.5) {
                pairing.join(removed, added);
            }
        }
    }
    if declared_key.is_none() {
        pairing.join_neighbours()?;
    }
    let partners = changes.added.iter().zip(pairing.partners);
    Ok(partners.filter_map(|(&new, old)| Some(Edit { old: changes.removed[old? as usize].position, new })).collect())
}

impl<E: From<StoreError>> Pairing<'_, E> {
    fn are_free(&self, removed: usize, added: usize) -> bool {
        !self.is_taken[removed] && self.partners[added].is_none()
    }

    fn join(&mut self, removed: usize, added: usize) {
        (self.is_taken[removed], self.partners[added]) = (true, Some(removed as u32));
    }

    fn likeness(&mut self, removed: usize, added: usize) -> Result<f64, E> {
        (self.check)()?;
        let was = Values::read(&mut self.old, self.changes.removed[removed].position)?;
        let is = Values::read(&mut self.new, self.changes.added[added])?;
        // A lone total or word has nothing else by which to be known.
        let is_lone = was.hashes.len().max(is.hashes.len()) <= 1;
        let is_only_record = self.old.last_position() == 1 && self.new.last_position() == 1;
        Ok(if is_lone || is_only_record { 0.5 } else { was.likeness(&is) })
    }

    /// The removed and added records, by index, that alone among the changes have some value at a place.
    fn sharing(&mut self, place: u64) -> Result<Vec<(usize, usize)>, E> {
        let mut holders = Vec::new();
        let removed = self.changes.removed.iter().map(|it| it.position);
        for (index, position) in removed.chain(self.changes.added.iter().copied()).enumerate() {
            (self.check)()?;
            let side = if index < self.is_taken.len() { &mut self.old } else { &mut self.new };
            holders.extend(Values::read(side, position)?.at(place).map(|text| (text, index)));
        }
        holders.sort_unstable();
        let pairs = holders.chunk_by(|left, right| left.0 == right.0).filter_map(|holders| match *holders {
            [(_, removed), (_, added)] if removed < self.is_taken.len() => {
                Some((removed, added.checked_sub(self.is_taken.len())?))
            }
            _ => None,
        });
        // In the order of their positions, the records are in blocks that were just read.
        let mut pairs = Vec::from_iter(pairs);
        pairs.sort_unstable();
        Ok(pairs)
    }

    /// Pairs each removed record with the most alike of those that were added in its place.
    fn join_neighbours(&mut self) -> Result<(), E> {
        let Changes { added: positions, removed, .. } = self.changes;
        for (removed, before) in removed.iter().map(|it| it.before).enumerate() {
            let next = positions.partition_point(|&position| position < before);
            let mut best = None;
            for added in (next..positions.len()).take(NEIGHBOURS).chain((0..next).rev().take(NEIGHBOURS)) {
                let has_nothing_between = positions[added].abs_diff(before) == added.abs_diff(next) as u64;
                if has_nothing_between && self.are_free(removed, added) {
                    let likeness = self.likeness(removed, added)?;
                    if likeness >= 0.5 && best.is_none_or(|(most, _)| likeness > most) {
                        best = Some((likeness, added));
                    }
                }
            }
            best.into_iter().for_each(|(_, added)| self.join(removed, added));
        }
        Ok(())
    }
}
