//! Keeping the digits of large numbers in an expression, which CEL's parser would refuse or round.

use super::number::Number;

/// Writes a whole number beyond 63 bits as `number("…")`, and a large one with a point or an exponent as `double("…")`.
pub(super) fn quote_large_numbers(mut source: &str) -> String {
    let mut quoted = String::new();
    while !source.is_empty() {
        let (token, rest) = source.split_at(token_length(source));
        let is_whole = token.bytes().all(|byte| byte.is_ascii_digit());
        match token.as_bytes()[0] {
            b'0'..=b'9' if is_whole && token.parse::<i64>().is_err() => quoted += &format!("number(\"{token}\")"),
            b'0'..=b'9' | b'.' if !is_whole && Number::spelled(token).is_some() => {
                quoted += &format!("double(\"{token}\")")
            }
            _ => quoted += token,
        }
        source = rest;
    }
    quoted
}

/// Of the string, comment, number, name or single character with which some source begins.
fn token_length(source: &str) -> usize {
    let bytes = source.as_bytes();
    let end_of = |is_part: &dyn Fn(usize) -> bool| (1..bytes.len()).find(|&at| !is_part(at)).unwrap_or(bytes.len());
    let is_letter = |at: usize| bytes[at].is_ascii_alphanumeric() || bytes[at] == b'_';
    match bytes {
        [b'r' | b'R', b'"' | b'\'', ..] => 1 + string_length(&bytes[1..], true),
        [b'b' | b'B', b'r' | b'R', b'"' | b'\'', ..] => 2 + string_length(&bytes[2..], true),
        [b'"' | b'\'' | b'`', ..] => string_length(bytes, false),
        [b'/', b'/', ..] => end_of(&|at| bytes[at] != b'\n'),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            end_of(&|at| is_letter(at) || matches!(bytes[at - 1..=at], [_, b'.'] | [b'e' | b'E', b'+' | b'-']))
        }
        _ if is_letter(0) => end_of(&is_letter),
        _ => source.chars().next().map_or(1, char::len_utf8),
    }
}

fn string_length(source: &[u8], is_raw: bool) -> usize {
    let quote = &source[..if source.starts_with(&[source[0]; 3]) { 3 } else { 1 }];
    let mut at = quote.len();
    while at < source.len() && !source[at..].starts_with(quote) {
        at += if source[at] == b'\\' && !is_raw { 2 } else { 1 };
    }
    (at + quote.len()).min(source.len())
}
