//! What makes two records equal.
//!
//! A JSON object or array is equal to another whatever its key order, spacing, escapes and spelling of numbers, less
//! its ignored fields. Numbers are compared as exact decimals. Anything else is compared by its bytes. Stored indexes
//! hold these digests, so a change to them needs a new store format.

use std::borrow::Cow;

use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

use crate::{
    limits::MAX_JSON_DEPTH,
    path::DottedPath,
    text::{as_indexed, split_row, text_of},
    v1::Header,
};

/// The same for two records exactly when they are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest(pub u128);

/// How the records of one dataset are compared.
#[derive(Clone, Debug, Default)]
pub struct Equality {
    ignore: Vec<String>,
    /// For a table with ignored columns: its delimiter, and which columns those are.
    ignored_columns: Option<(u8, Vec<usize>)>,
}

impl Equality {
    /// Leaves out the fields at the dotted paths in `ignore`. A table gives its `header`.
    pub fn new(ignore: &[String], header: Option<&Header>) -> Self {
        let ignored_columns = header.map(|header| {
            let is_ignored = |name: &str| ignore.iter().any(|path| path == name || *path == as_indexed(name));
            let columns = header.columns.iter().enumerate().filter(|(_, name)| is_ignored(name));
            (header.delimiter as u8, columns.map(|(index, _)| index).collect::<Vec<_>>())
        });
        Self { ignore: ignore.to_vec(), ignored_columns: ignored_columns.filter(|(_, columns)| !columns.is_empty()) }
    }

    /// The digest of a record, given without its final newline.
    pub fn digest(&self, record: &[u8]) -> Digest {
        let text = text_of(record);
        if let Some((delimiter, ignored)) = &self.ignored_columns {
            let cells = split_row(text, *delimiter).into_iter().enumerate();
            let kept = cells.filter(|(index, _)| !ignored.contains(index));
            return Digest(kept.fold(0, |row, (_, cell)| pair(ARRAY, row, xxh3_128(as_indexed(&cell).as_bytes()))));
        }
        let ignore: Vec<_> = self.ignore.iter().map(|path| DottedPath(path)).collect();
        Digest(json_digest(text, &ignore).unwrap_or_else(|| xxh3_128(text)))
    }
}

/// Whether the text is a JSON object or array within the depth limit.
pub(crate) fn is_json(text: &[u8]) -> bool {
    json_digest(text, &[]).is_some()
}

fn json_digest(text: &[u8], ignore: &[DottedPath]) -> Option<u128> {
    let mut scanner = Scanner { rest: text };
    if !matches!(scanner.peek()?, b'{' | b'[') {
        return None;
    }
    let digest = scanner.value(ignore, 0)?;
    scanner.peek().is_none().then_some(digest)
}

// Seeds that keep values of different types apart.
const STRING: u64 = 1;
const NUMBER: u64 = 2;
const LITERAL: u64 = 3;
const ARRAY: u64 = 4;
const MEMBER: u64 = 5;
const OBJECT: u64 = 6;

fn pair(seed: u64, left: u128, right: u128) -> u128 {
    let mut bytes = [0; 32];
    bytes[..16].copy_from_slice(&left.to_le_bytes());
    bytes[16..].copy_from_slice(&right.to_le_bytes());
    xxh3_128_with_seed(&bytes, seed)
}

/// Digests JSON in one pass with no tree, since every captured record comes through here.
struct Scanner<'a> {
    rest: &'a [u8],
}

impl<'a> Scanner<'a> {
    fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.rest = &self.rest[usize::from(found)..];
        found
    }

    fn value(&mut self, ignore: &[DottedPath], depth: usize) -> Option<u128> {
        match self.peek()? {
            b'{' | b'[' if depth == MAX_JSON_DEPTH => None,
            b'{' => self.object(ignore, depth + 1),
            b'[' => self.array(ignore, depth + 1),
            b'"' => Some(xxh3_128_with_seed(&self.string()?, STRING)),
            _ => {
                let length = self.rest.iter().position(|b| b",]}".contains(b) || b.is_ascii_whitespace())?;
                let (word, rest) = self.rest.split_at(length);
                self.rest = rest;
                match word {
                    b"true" | b"false" | b"null" => Some(xxh3_128_with_seed(word, LITERAL)),
                    _ => number_digest(word),
                }
            }
        }
    }

    /// Calls `item` for each item between the bracket at hand and `close`.
    fn items(&mut self, close: u8, mut item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        self.rest = &self.rest[1..];
        if self.eat(close) {
            return Some(());
        }
        loop {
            item(self)?;
            if !self.eat(b',') {
                return self.eat(close).then_some(());
            }
        }
    }

    fn array(&mut self, ignore: &[DottedPath], depth: usize) -> Option<u128> {
        let mut digest = pair(ARRAY, 0, 0);
        self.items(b']', |scanner| scanner.value(ignore, depth).map(|item| digest = pair(ARRAY, digest, item)))?;
        Some(digest)
    }

    fn object(&mut self, ignore: &[DottedPath], depth: usize) -> Option<u128> {
        // A sum does not depend on the order of the members.
        let mut sum = 0u128;
        self.items(b'}', |scanner| {
            let key = scanner.string()?;
            scanner.eat(b':').then_some(())?;
            let below: Vec<_> = ignore.iter().filter_map(|path| path.below(&key)).collect();
            let value = scanner.value(&below, depth)?;
            if !ignore.iter().any(|path| path.ends_at(&key)) {
                sum = sum.wrapping_add(pair(MEMBER, xxh3_128(&key), value));
            }
            Some(())
        })?;
        Some(pair(OBJECT, sum, 0))
    }

    fn string(&mut self) -> Option<Cow<'a, [u8]>> {
        (self.peek()? == b'"').then_some(())?;
        let (mut end, mut escaped) = (1, false);
        loop {
            end += memchr::memchr2(b'"', b'\\', self.rest.get(end..)?)?;
            if self.rest[end] == b'"' {
                break;
            }
            (end, escaped) = (end + 2, true);
        }
        let (quoted, rest) = self.rest.split_at(end + 1);
        self.rest = rest;
        if escaped {
            serde_json::from_slice::<String>(quoted).ok().map(|text| Cow::Owned(text.into_bytes()))
        } else {
            Some(Cow::Borrowed(&quoted[1..end]))
        }
    }
}

/// Digests a JSON number as its sign, its significant digits and a power of ten.
fn number_digest(word: &[u8]) -> Option<u128> {
    let (negative, word) = word.strip_prefix(b"-").map_or((false, word), |rest| (true, rest));
    let (mantissa, exponent) = match word.iter().position(|byte| matches!(byte, b'e' | b'E')) {
        Some(at) => (&word[..at], str::from_utf8(&word[at + 1..]).ok()?.parse::<i32>().ok()?),
        None => (word, 0),
    };
    let (whole, fraction) = match mantissa.iter().position(|&byte| byte == b'.') {
        Some(at) => (&mantissa[..at], Some(&mantissa[at + 1..]).filter(|digits| !digits.is_empty())?),
        None => (mantissa, &[][..]),
    };
    if matches!(whole, [] | [b'0', _, ..]) || !whole.iter().chain(fraction).all(u8::is_ascii_digit) {
        return None;
    }
    let digits = if fraction.is_empty() { Cow::Borrowed(whole) } else { Cow::Owned([whole, fraction].concat()) };
    let (Some(first), Some(last)) = (digits.iter().position(|&d| d != b'0'), digits.iter().rposition(|&d| d != b'0'))
    else {
        return Some(pair(NUMBER, 0, 0));
    };
    let power = i64::from(exponent) + whole.len() as i64 - last as i64;
    Some(pair(NUMBER, xxh3_128(&digits[first..=last]), u128::from(power as u64) << 1 | u128::from(negative)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn equal(left: &str, right: &str, ignore: &[&str]) -> bool {
        let equality = Equality::new(&ignore.iter().map(|path| path.to_string()).collect::<Vec<_>>(), None);
        equality.digest(left.as_bytes()) == equality.digest(right.as_bytes())
    }

    #[test]
    fn spelling_does_not_matter() {
        for (left, right) in [
            (r#"{"a":1,"b":[true,{"c":null}]}"#, r#" { "b" : [ true, {"c": null} ], "a": 1 } "#),
            (r#"{"é":"a/\"\n"}"#, r#"{"\u00e9":"a\/\u0022\n"}"#),
            ("[100,0.5,-0,12.50]", "[1e2,5E-1,0.0,1.25e+1]"),
            ("text\r", "\u{feff}text"),
        ] {
            assert!(equal(left, right, &[]), "{left} and {right}");
        }
    }

    #[test]
    fn values_do() {
        for (left, right) in [
            (r#"{"id":9007199254740993}"#, r#"{"id":9007199254740992}"#),
            ("[123456789012345678901234567890]", "[123456789012345678901234567891]"),
            (r#"{"a":1,"b":2}"#, r#"{"a":2,"b":1}"#),
            ("[1,2]", "[2,1]"),
            ("[[1],2]", "[1,[2]]"),
            ("[1]", r#"["1"]"#),
            ("[1]", "[-1]"),
            ("[10]", "[1]"),
            ("{}", "[]"),
            ("1.0", "1"),
            ("[01]", "[1]"),
            ("{} x", "{}  x"),
        ] {
            assert!(!equal(left, right, &[]), "{left} and {right}");
        }
    }

    #[test]
    fn ignored_fields_are_left_out_at_any_depth() {
        let ignore = ["at", "items.seen"];
        assert!(equal(r#"{"at":1,"items":[{"seen":2,"n":1}]}"#, r#"{"items":[{"n":1,"seen":3}]}"#, &ignore));
        assert!(!equal(r#"{"x":{"at":1}}"#, r#"{"x":{"at":2}}"#, &ignore));
        let header = Header { columns: vec!["n".into(), "at".into()], delimiter: b','.into(), ..Header::default() };
        let table = Equality::new(&["at".into()], Some(&header));
        assert_eq!(table.digest(b"1,x"), table.digest(b"1,y"));
        assert_ne!(table.digest(b"1,x"), table.digest(b"2,x"));
        assert_eq!(table.digest(b"\"a\r\nb\",x"), table.digest(b"\"a\nb\",x"));
    }

    #[test]
    fn agrees_with_serde_on_what_is_json() {
        let pieces = ["{", "}", "[", "]", ",", ":", "\"a\"", "\"", "\\", "1", "-", ".", "0", "e", "null", " "];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let text: String = (0..random.usize(1..8)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let parsed = serde_json::from_str::<serde_json::Value>(&text);
            assert_eq!(is_json(text.as_bytes()), parsed.is_ok_and(|v| v.is_object() || v.is_array()), "{text}");
        }
        assert!(!is_json(["[".repeat(100_000), "]".repeat(100_000)].concat().as_bytes()));
    }
}
