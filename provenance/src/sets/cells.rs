//! Dividing a record into the cells that an operator may group or join by. It only feeds guesses, so a record that is
//! divided wrongly costs executions, and never an answer.

use bytes::Bytes;

use super::words::hash;

/// A cell's place in its row, or a hash of its name.
pub(crate) type Column = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    Json,
    Delimited(u8),
    Spaced,
}

impl Layout {
    /// What all of some records have in common.
    pub(super) fn of(sample: &[Bytes]) -> Self {
        let is_json = |text: &Bytes| matches!(text.trim_ascii(), [b'{', .., b'}'] | [b'[', .., b']']);
        if sample.iter().all(is_json) {
            return Self::Json;
        }
        let delimiter = b"\t|,;".iter().find(|delimiter| sample.iter().all(|text| text.contains(delimiter)));
        delimiter.map_or(Self::Spaced, |&delimiter| Self::Delimited(delimiter))
    }

    /// Calls back with each cell that holds something. A whole number loses its ".0".
    pub(super) fn each_cell<'t>(self, text: &'t [u8], mut found: impl FnMut(Column, &'t [u8])) {
        let mut cell = |column, raw: &'t [u8]| {
            let value = match raw.trim_ascii() {
                [b'"', inner @ .., b'"'] => inner,
                bare => bare,
            };
            let value = value.strip_suffix(b".0").unwrap_or(value);
            if !value.is_empty() && value != b"null" {
                found(column, value);
            }
        };
        match self {
            Self::Json => each_scalar(text, cell),
            Self::Delimited(delimiter) => {
                let mut is_quoted = false;
                let cells = text.split(|&byte| {
                    is_quoted ^= byte == b'"';
                    byte == delimiter && !is_quoted
                });
                (0..).zip(cells).for_each(|(column, raw)| cell(column, raw));
            }
            Self::Spaced => {
                let cells = text.split(u8::is_ascii_whitespace).filter(|raw| !raw.is_empty());
                (0..).zip(cells).for_each(|(column, raw)| cell(column, raw));
            }
        }
    }
}

/// A scalar belongs to the last name before it, at whatever depth. Before any name, its place counts.
fn each_scalar<'t>(mut rest: &'t [u8], mut found: impl FnMut(Column, &'t [u8])) {
    let is_punctuation = |byte: &u8| b"{}[],:".contains(byte) || byte.is_ascii_whitespace();
    let (mut name, mut place) = (None, 0);
    while let Some(start) = rest.iter().position(|byte| !is_punctuation(byte)) {
        rest = &rest[start..];
        let length = if rest[0] == b'"' {
            let mut is_escaped = false;
            let closing = rest[1..].iter().position(|&byte| {
                let closes = byte == b'"' && !is_escaped;
                is_escaped = byte == b'\\' && !is_escaped;
                closes
            });
            closing.map(|at| at + 2)
        } else {
            rest.iter().position(is_punctuation)
        };
        let token;
        (token, rest) = rest.split_at(length.unwrap_or(rest.len()));
        if rest.trim_ascii_start().starts_with(b":") {
            name = Some(hash(token));
        } else {
            found(name.unwrap_or(place), token);
            place += 1;
        }
    }
}

/// Whether a value is a part of a cell that stands by itself, as a day does in a timestamp.
pub(super) fn holds_part(cell: &[u8], value: &[u8]) -> bool {
    let runs_on = |inner: Option<&u8>, outer: Option<&u8>| {
        inner.zip(outer).is_some_and(|(inner, outer)| {
            (inner.is_ascii_digit() && outer.is_ascii_digit())
                || (inner.is_ascii_alphabetic() && outer.is_ascii_alphabetic())
        })
    };
    memchr::memchr_iter(value[0], cell)
        .filter(|&at| cell[at..].starts_with(value))
        .any(|at| !runs_on(value.first(), cell[..at].last()) && !runs_on(value.last(), cell.get(at + value.len())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cells(text: &'static str) -> Vec<(Column, &'static str)> {
        let mut cells = Vec::new();
        Layout::of(&[text.into()])
            .each_cell(text.as_bytes(), |at, cell| cells.push((at, str::from_utf8(cell).unwrap())));
        cells
    }

    #[test]
    fn each_layout_gives_its_cells() {
        assert_eq!(cells("  7 u1\u{20} 2.0"), [(0, "7"), (1, "u1"), (2, "2")]);
        assert_eq!(cells(r#"7,"Oak, Elm",,x y"#), [(0, "7"), (1, "Oak, Elm"), (3, "x y")]);
        assert_eq!(cells("a,b|c"), [(0, "a,b"), (1, "c")]);
        assert_eq!(cells(r#"[1, "a"]"#), [(0, "1"), (1, "a")]);
        let (id, tags) = (hash(br#""id""#), hash(br#""tags""#));
        assert_eq!(
            cells(r#"{"id" : 5, "x": null, "tags": ["a\":", -1]}"#),
            [(id, "5"), (tags, r#"a\":"#), (tags, "-1")]
        );
        assert_eq!(cells(r#"{"id":"open}"#), [(id, r#""open}"#)]);
    }

    #[test]
    fn a_part_does_not_run_on() {
        assert!(holds_part(b"2020-01-20T10:00", b"2020-01-20") && holds_part(b"user=u77", b"u77"));
        assert!(!holds_part(b"u777", b"u77") && !holds_part(b"menu77", b"u77"));
    }
}
