//! Masks fields before they are captured.
//!
//! Equal values get equal tokens, so records still link and keys still match. A token masks to itself, so an operator
//! that is replayed on masked input can reproduce its masked output.

use std::{borrow::Cow, sync::Arc};

use memchr::memmem;
use prober_proto::{
    internal::{DottedPath, as_indexed},
    split_row, text_of,
    v1::Header,
};
use serde_json::Value;

const PREFIX: &str = "redacted-";
const TOKEN_DIGITS: usize = 32;

#[derive(Clone)]
pub(crate) struct Redactor {
    paths: Arc<[String]>,
    key: [u8; 32],
}

impl Redactor {
    /// `None` if there is nothing to mask.
    pub(crate) fn new(paths: &[String], secret: Option<&[u8]>, pipeline: &str) -> Option<Self> {
        let key = || blake3::derive_key("prober redaction 1", secret.unwrap_or(pipeline.as_bytes()));
        (!paths.is_empty()).then(|| Self { paths: paths.into(), key: key() })
    }

    fn paths(&self) -> impl Iterator<Item = DottedPath<'_>> {
        self.paths.iter().map(|path| DottedPath(path))
    }

    pub(crate) fn covers(&self, name: &str) -> bool {
        self.paths().any(|path| path.ends_at(name.as_bytes()))
    }

    pub(crate) fn token(&self, value: &[u8]) -> String {
        let digits = value.strip_prefix(PREFIX.as_bytes());
        if digits.is_some_and(|digits| digits.len() == TOKEN_DIGITS && digits.iter().all(u8::is_ascii_hexdigit)) {
            return String::from_utf8_lossy(value).into_owned();
        }
        format!("{PREFIX}{}", &blake3::keyed_hash(&self.key, value).to_hex()[..TOKEN_DIGITS])
    }

    /// A record that holds none of the fields keeps its bytes.
    pub(crate) fn mask<'a>(&self, record: &'a [u8], header: Option<&Header>) -> Cow<'a, [u8]> {
        let masked = match header {
            Some(header) => self.mask_row(record, header),
            None => self.mask_line(text_of(record)),
        };
        masked.map_or(Cow::Borrowed(record), Cow::Owned)
    }

    fn mask_line(&self, text: &[u8]) -> Option<Vec<u8>> {
        let looks_like_json = match text.trim_ascii_start() {
            [b'{', ..] => true,
            [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [b'{' | b'[', ..]),
            _ => false,
        };
        match looks_like_json.then(|| serde_json::from_slice::<Value>(text)) {
            Some(Ok(mut value)) => {
                let mask = |field: &mut Value| self.mask_all(field);
                let found = self.paths().fold(false, |found, path| path.change_all(&mut value, &mask) | found);
                found.then(|| value.to_string().into_bytes())
            }
            None if !self.names_a_field(text) => None,
            // The field may be in there somewhere, so all of it goes.
            _ => Some(self.token(text).into_bytes()),
        }
    }

    /// As a line of indented JSON does, or a form.
    fn names_a_field(&self, text: &[u8]) -> bool {
        self.paths().map(DottedPath::last_name).any(|name| {
            memmem::find_iter(text, name).any(|at| {
                let starts_word = !text[..at].last().is_some_and(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
                starts_word
                    && match &text[at + name.len()..] {
                        [b'"' | b'\'', rest @ ..] => rest.trim_ascii_start().starts_with(b":"),
                        rest => rest.starts_with(b"="),
                    }
            })
        })
    }

    fn mask_all(&self, value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| self.mask_all(item)),
            Value::Object(fields) => fields.values_mut().for_each(|field| self.mask_all(field)),
            // That a value is missing is often the very thing being debugged.
            Value::Null => {}
            Value::String(text) if text.is_empty() => {}
            Value::String(text) => *text = self.token(text.as_bytes()),
            Value::Number(_) | Value::Bool(_) => *value = self.token(value.to_string().as_bytes()).into(),
        }
    }

    fn mask_row(&self, row: &[u8], header: &Header) -> Option<Vec<u8>> {
        let is_masked = |column: &String| self.covers(column.trim()) || self.covers(&as_indexed(column.trim()));
        if !header.columns.iter().any(is_masked) {
            return None;
        }
        let delimiter = header.delimiter as u8;
        let cells = split_row(row, delimiter);
        // In a row that does not fit its header, the value could be in any cell.
        let is_ragged = cells.len() != header.columns.len();
        let mut masked = Vec::with_capacity(row.len() + PREFIX.len() + TOKEN_DIGITS);
        for (index, cell) in cells.iter().enumerate() {
            if index > 0 {
                masked.push(delimiter);
            }
            if !cell.is_empty() && (is_ragged || is_masked(&header.columns[index])) {
                masked.extend(self.token(as_indexed(cell).as_bytes()).bytes());
            } else if cell.starts_with('"') || cell.bytes().any(|byte| [delimiter, b'\n', b'\r'].contains(&byte)) {
                masked.extend(format!("\"{}\"", cell.replace('"', "\"\"")).bytes());
            } else {
                masked.extend(cell.bytes());
            }
        }
        Some(masked)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn redactor() -> Redactor {
        Redactor::new(&["ssn".into(), "cards.number".into()], None, "shop").unwrap()
    }

    /// Also checks that masking twice changes nothing.
    fn mask(record: &str, header: Option<&Header>) -> String {
        let once = redactor().mask(record.as_bytes(), header).into_owned();
        assert_eq!(redactor().mask(&once, header), once);
        String::from_utf8(once).unwrap()
    }

    #[test]
    fn equal_values_get_equal_tokens() {
        let seven = redactor().token(b"7");
        let masked =
            mask(r#"{"s\u0073n": 7, "cards": [{"number": ["7", null]}], "cards.number": "7", "n": 1.50}"#, None);
        let expected = json!({"ssn": seven, "cards": [{"number": [seven, null]}], "cards.number": seven});
        assert_eq!(masked, expected.to_string().replace(r#""}"#, r#"","n":1.50}"#));
        assert_ne!(Redactor::new(&["ssn".into()], Some(b"secret"), "shop").unwrap().token(b"7"), seven);
    }

    #[test]
    fn other_records_keep_their_bytes() {
        for record in ["{ \"n\": 1 }\r", "[INFO] started", "lessn=1 ssn", ""] {
            assert_eq!(mask(record, None), record);
        }
    }

    #[test]
    fn what_cannot_be_parsed_is_masked_whole() {
        for record in [r#"{"ssn": "123", "#, r#"  "ssn" : "123","#, "a=1&ssn=123", r#"INFO {"ssn":"123"}"#] {
            assert_eq!(mask(record, None), redactor().token(record.as_bytes()));
        }
        assert_eq!(mask(r#"{"ssn":"123","ssn":null}"#, None), r#"{"ssn":null}"#);
    }

    #[test]
    fn columns_are_masked_and_ragged_rows_wholly() {
        let header = Header { columns: vec!["name".into(), "ssn".into()], delimiter: b';'.into(), ..Header::default() };
        let token = |text: &str| redactor().token(text.as_bytes());
        assert_eq!(mask("\"a;\"\"b\";\"7\"\r", Some(&header)), format!("\"a;\"\"b\";{}", token("7")));
        assert_eq!(mask("a;b;7", Some(&header)), [token("a"), token("b"), token("7")].join(";"));
    }
}
