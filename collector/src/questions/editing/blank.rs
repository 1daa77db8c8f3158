//! What stands in for a value that is left out. It has the value's type, so that a program can still parse it.

use serde_json::Value;

const FIRST_DAY: &str = "1970-01-01";
/// Numbers that JSON can hold only as strings, as it does for a row of Parquet.
const UNWRITABLE: [&str; 3] = ["NaN", "Infinity", "-Infinity"];

pub(super) fn is_number(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte)) && text.parse::<f64>().is_ok()
}

/// The blank for a string that holds a number, a date or a time, and is therefore never divided.
pub(super) fn of_typed(text: &str) -> Option<String> {
    let zeroed = |text: &str| text.replace(|it: char| it.is_ascii_digit(), "0");
    if is_number(text) || UNWRITABLE.contains(&text) {
        return Some("0".into());
    }
    let shape = if text.len() <= 40 { zeroed(text) } else { return None };
    let is_time = |time: &str| time.starts_with("00:00") && time.bytes().all(|byte| b"0:.+-Z".contains(&byte));
    match shape.strip_prefix("0000-00-00") {
        Some(time) if time.is_empty() || time.strip_prefix(['T', ' ']).is_some_and(is_time) => {
            Some(FIRST_DAY.to_owned() + time)
        }
        _ => is_time(&shape).then_some(shape),
    }
}

pub(super) fn of(value: &Value) -> Value {
    match value {
        Value::Null => Value::Null,
        Value::Bool(_) => false.into(),
        // A reader that infers types must still see a fraction.
        Value::Number(number) if number.as_str().contains(['.', 'e', 'E']) => 0.0.into(),
        Value::Number(_) => 0.into(),
        Value::String(text) if UNWRITABLE.contains(&text.as_str()) => 0.0.into(),
        Value::String(text) => of_typed(text).unwrap_or_default().into(),
        Value::Array(_) => Value::Array(Vec::new()),
        Value::Object(_) => Value::Object(Default::default()),
    }
}

pub(super) fn is_blank(value: &Value) -> bool {
    match value {
        Value::Number(number) => number.as_f64() == Some(0.0),
        Value::String(text) if is_number(text) => text.parse() == Ok(0.0),
        _ => *value == of(value),
    }
}

/// Another value of the same form, if one can be made from this one alone.
pub(super) fn other_than(value: &Value) -> Option<Value> {
    match value {
        Value::Bool(is_true) => Some((!is_true).into()),
        Value::Number(number) => serde_json::from_str(&altered(number.as_str())).ok(),
        Value::String(text) => Some(altered(text).into()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}

/// With one letter or digit changed. A file's extension stays, since it often says how the file is read.
fn altered(text: &str) -> String {
    let stem = text.rfind('.').filter(|&dot| dot > 0 && !is_number(text)).unwrap_or(text.len());
    let Some(at) = text[..stem].rfind(|it: char| it.is_ascii_alphanumeric()) else { return format!("x{text}") };
    let other = match text.as_bytes()[at] {
        b'2' => '3',
        b'0'..=b'9' => '2',
        b'a' => 'b',
        b'A' => 'B',
        b'b'..=b'z' => 'a',
        _ => 'A',
    };
    format!("{}{other}{}", &text[..at], &text[at + 1..])
}
