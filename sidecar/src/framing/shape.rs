//! What the start of a file named .json says of how it holds its values.

use serde::de::IgnoredAny;

/// How a JSON file is laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonShape {
    /// One array.
    Array,
    /// A value on each line, or nothing at all.
    Lines,
    /// One value that is not an array.
    Document,
}

impl JsonShape {
    /// The text may stop anywhere after its second line begins.
    pub fn of(text: &str) -> Self {
        let text = text.trim_start_matches('\u{feff}').trim_start();
        let mut lines = text.lines().filter(|line| !line.trim().is_empty());
        let is_value = |line: &str| serde_json::from_str::<IgnoredAny>(line).is_ok();
        match lines.next() {
            None => Self::Lines,
            Some(first) if is_value(first) && lines.next().is_some() => Self::Lines,
            Some(first) if first.starts_with('[') => Self::Array,
            Some(_) => Self::Document,
        }
    }
}
