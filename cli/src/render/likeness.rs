//! What the records of a large set have in common, for people.

use prober_proto::v1::{Likeness, SharedValue};

use crate::words;

/// "958 records of events, all with day = 2020-01-20", not yet harmless. `None` if they share nothing of note.
pub(crate) fn sentence(Likeness { dataset, records, values }: &Likeness) -> Option<String> {
    let values = Vec::from_iter(values.iter().map(phrase));
    let list = words::list(&Vec::from_iter(values.iter().map(String::as_str)));
    (!values.is_empty()).then(|| format!("{} of {dataset}, all with {list}", words::count(*records, "record")))
}

fn phrase(SharedValue { field, column, value, truncated }: &SharedValue) -> String {
    let is_bare = !value.is_empty() && !value.contains(|c: char| c.is_whitespace() || c == ',');
    let quote = if is_bare { "" } else { "\"" };
    let value = format!("{quote}{value}{}{quote}", if *truncated { "…" } else { "" });
    match (field.as_str(), column) {
        ("", 0) => format!("the word {value}"),
        ("", column) => format!("column {column} = {value}"),
        (field, _) => format!("{field} = {value}"),
    }
}
