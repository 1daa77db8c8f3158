//! Dotted paths, such as `items.id`, by which users name a record's fields.
//!
//! A list on the way is crossed, so a path leads into each of its items. A name may itself hold dots, so `a.b` can be
//! read as one name or as two. Reading a value takes the first reading that fits. Ignoring and masking take them all.
//! Digests, masks and index keys rest on these rules, so a change to them needs a new store format.

use serde_json::{Map, Value};

/// A path from some object to fields within it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DottedPath<'a>(pub &'a str);

impl<'a> DottedPath<'a> {
    /// Whether the path is just this member's name.
    #[inline]
    pub fn ends_at(self, name: &[u8]) -> bool {
        self.0.as_bytes() == name
    }

    /// What is left of the path inside the member with this name, if it leads in there.
    #[inline]
    pub fn below(self, name: &[u8]) -> Option<Self> {
        self.0.as_bytes().strip_prefix(name)?.strip_prefix(b".")?;
        self.0.get(name.len() + 1..).map(Self)
    }

    /// Whether the path ends at the member with this name, or leads into it.
    #[inline]
    pub fn reaches(self, name: &[u8]) -> bool {
        matches!(self.0.as_bytes().strip_prefix(name), Some([] | [b'.', ..]))
    }

    /// What follows the last dot.
    pub fn last_name(self) -> &'a str {
        self.0.rsplit_once('.').map_or(self.0, |(_, name)| name)
    }

    /// Each name that the path could lead into, shortest first, with what is then left of it.
    fn steps(self) -> impl Iterator<Item = (&'a str, Self)> {
        self.0.match_indices('.').map(move |(dot, _)| (&self.0[..dot], Self(&self.0[dot + 1..])))
    }

    /// The values under the first reading that fits: the whole path as one name, or else the shortest name there is.
    pub(crate) fn values_in(self, fields: &Map<String, Value>) -> Vec<&Value> {
        if let Some(value) = fields.get(self.0) {
            return vec![value];
        }
        self.steps().find_map(|(name, rest)| Some(rest.values_below(fields.get(name)?))).unwrap_or_default()
    }

    fn values_below(self, value: &Value) -> Vec<&Value> {
        match value {
            Value::Object(fields) => self.values_in(fields),
            Value::Array(items) => items.iter().flat_map(|item| self.values_below(item)).collect(),
            // Whatever would have been below a null is null, as after an outer join.
            Value::Null => vec![value],
            _ => Vec::new(),
        }
    }

    /// Changes the values under every reading, and tells whether there were any.
    pub fn change_all(self, value: &mut Value, change: &impl Fn(&mut Value)) -> bool {
        match value {
            Value::Array(items) => items.iter_mut().fold(false, |found, item| self.change_all(item, change) | found),
            Value::Object(fields) => {
                let mut found = fields.get_mut(self.0).map(change).is_some();
                for (name, rest) in self.steps() {
                    found |= fields.get_mut(name).is_some_and(|below| rest.change_all(below, change));
                }
                found
            }
            _ => false,
        }
    }
}

/// The line of a pipeline file that ignores these paths.
pub fn ignore_line(paths: &[String]) -> String {
    // TOML reads a JSON string, except that it forbids a bare DEL.
    let quoted = paths.iter().map(|path| Value::from(path.as_str()).to_string().replace('\x7f', "\\u007f"));
    format!("ignore = [{}]", Vec::from_iter(quoted).join(", "))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_path_leads_into_a_member_only_at_a_dot() {
        let path = DottedPath("ab.é.c");
        assert_eq!(path.below(b"ab"), Some(DottedPath("é.c")));
        assert_eq!(path.below("ab.é".as_bytes()), Some(DottedPath("c")));
        assert!(path.reaches("ab.é.c".as_bytes()) && path.reaches(b"ab"));
        for name in [&b"a"[..], b"", b"ab.", b"ab.\xc3", b"c"] {
            assert!(!path.reaches(name), "{name:?}");
        }
    }

    #[test]
    fn reading_takes_one_reading_and_changing_takes_all() {
        let mut record = json!({"a.b": {"c": 1}, "a": [{"b": {"c": 2}}, null, 3]});
        let path = DottedPath("a.b.c");
        assert_eq!(path.values_in(record.as_object().unwrap()), [&json!(2), &Value::Null]);
        assert!(path.change_all(&mut record, &|value| *value = json!(0)));
        assert_eq!(record, json!({"a.b": {"c": 0}, "a": [{"b": {"c": 0}}, null, 3]}));
        assert!(!DottedPath("a.c").change_all(&mut record, &|value| *value = json!(9)));
    }
}
