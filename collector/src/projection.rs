//! Reading only some of a record's fields, for passes over whole datasets.

use std::{borrow::Cow, fmt};

use prober_proto::{fields_of, internal::DottedPath, text_of, v1};
use serde::{
    Deserialize, Deserializer,
    de::{IgnoredAny, MapAccess, Visitor},
};
use serde_json::{Map, Value};

/// As [`fields_of`], but it may leave out the top-level fields that lead to none of these dotted paths.
pub(crate) fn fields_on(paths: &[String], record: &[u8], header: Option<&v1::Header>) -> Option<Map<String, Value>> {
    if header.is_some() {
        return fields_of(record, header);
    }
    let mut parser = serde_json::Deserializer::from_str(str::from_utf8(text_of(record)).ok()?);
    let fields = parser.deserialize_map(Projection(paths)).ok()?;
    parser.end().is_ok().then_some(fields)
}

struct Projection<'a>(&'a [String]);

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Visitor<'de> for Projection<'_> {
    type Value = Map<String, Value>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        let mut fields = Map::new();
        while let Some(Name(name)) = members.next_key()? {
            if self.0.iter().any(|path| DottedPath(path).reaches(name.as_bytes())) {
                fields.insert(name.into_owned(), members.next_value()?);
            } else {
                members.next_value::<IgnoredAny>()?;
            }
        }
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn keeps_what_the_paths_need_and_agrees_on_what_has_fields() {
        let paths = ["a.b".to_owned(), "é".to_owned()];
        let fields = fields_on(&paths, br#"{"a": {"b": 1}, "ab": [2], "a.b": 3, "\u00e9": 4}"#, None);
        assert_eq!(fields.map(Value::Object), Some(json!({"a": {"b": 1}, "a.b": 3, "é": 4})));
        for record in [&b"[1]"[..], b"7", b"{} x", br#"{"z": }"#, b"{\"z\": \"\xff\"}"] {
            assert_eq!((fields_on(&paths, record, None), fields_of(record, None)), (None, None));
        }
    }
}
