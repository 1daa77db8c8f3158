//! JSON sources.

use std::io::{BufRead, Write};

use serde::de::IgnoredAny;
use serde_json::{Deserializer, value::RawValue};

use super::Problem;

/// Writes each item of an array, or each of a series of values, on a line. Gives the line on which each began.
pub(super) fn to_lines(text: &str, out: &mut impl Write) -> Result<Vec<u64>, Problem> {
    let values: Vec<&RawValue> = Deserializer::from_str(text).into_iter().collect::<Result<_, _>>().map_err(invalid)?;
    let items = match values.as_slice() {
        [array] if array.get().starts_with('[') => serde_json::from_str(array.get()).map_err(invalid)?,
        [_] => {
            return Err(Problem::new(
                "it holds one JSON value, not an array of records: take the array out (`jq .items`), or if the value \
                 is the one record, put it in [ ]",
            ));
        }
        _ => values,
    };
    let (mut lines, mut line, mut counted) = (Vec::with_capacity(items.len()), 1, 0);
    for item in items {
        let start = item.get().as_ptr().addr() - text.as_ptr().addr();
        line += memchr::memchr_iter(b'\n', &text.as_bytes()[counted..start]).count() as u64;
        counted = start;
        lines.push(line);
        // A JSON string holds no bare line end, so this removes only layout. Numbers and escapes keep their spelling.
        for piece in item.get().split(['\n', '\r']) {
            out.write_all(piece.trim_ascii().as_bytes())?;
        }
        out.write_all(b"\n")?;
    }
    Ok(lines)
}

/// Whether the text, which is valid, is one array and not a series of values.
pub(super) fn is_array(text: &str) -> bool {
    text.trim_start().starts_with('[') && serde_json::from_str::<IgnoredAny>(text).is_ok()
}

fn invalid(error: serde_json::Error) -> Problem {
    let remedy = r#"correct it, or set format = "lines" to read it as text"#;
    Problem::at(error.line() as u64, format!("this is not valid JSON ({error}): {remedy}"))
}

/// A warning if some line of a JSON Lines file is not JSON, and so will have no fields.
pub(super) fn check_lines(mut input: impl BufRead) -> Result<Option<String>, Problem> {
    let (mut line, mut number) = (Vec::new(), 0u64);
    while input.read_until(b'\n', &mut line)? > 0 {
        number += 1;
        let text = prober_proto::text_of(&line).trim_ascii();
        if number == 1 && matches!(text, [b'{'] | [b'[', ..]) && serde_json::from_slice::<IgnoredAny>(text).is_err() {
            return Err(Problem::at(1, r#"a JSON value spans several lines here: set format = "json""#));
        }
        if !text.is_empty() && serde_json::from_slice::<IgnoredAny>(text).is_err() {
            return Ok(Some(format!("line {number} is not JSON, so that record has no fields; there may be others")));
        }
        line.clear();
    }
    Ok(None)
}
