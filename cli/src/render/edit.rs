//! A record that was added, removed or edited between two runs, for people.

use console::{measure_text_width, style, truncate_str};
use prober_proto::v1::{FieldDiff, Record, RecordDiff};

use super::{Focus, aside, record};
use crate::{terminal::harmless, words};

const MOST_FIELDS: usize = 8;
/// How many characters before a difference are shown, in a value that is too long to show whole.
const LEAD: usize = 16;
const NARROWEST: usize = 24;

pub(crate) fn change(change: &RecordDiff, width: usize) -> String {
    let row = |sign: String, record| record::row(&format!("{sign} "), record, &Focus::default(), width);
    match (&change.removed, &change.added) {
        (Some(old), Some(new)) => edit(old, new, &change.fields, width),
        (Some(old), None) => row(style("-").red().to_string(), old),
        (None, Some(new)) => row(style("+").green().to_string(), new),
        (None, None) => String::new(),
    }
}

fn edit(old: &Record, new: &Record, fields: &[FieldDiff], width: usize) -> String {
    let sign = format!("{} ", style("~").yellow());
    if fields.is_empty() {
        let start = format!("{sign}{}  ", record::name(new));
        return start.clone() + &before_and_after(&old.value, &new.value, width, measure_text_width(&start));
    }
    // What the edit left alone tells which record it is.
    let mut rest = record::fields(new).unwrap_or_default();
    rest.retain(|name, _| fields.iter().all(|changed| changed.field.split('.').next() != Some(name)));
    let mut lines = vec![match rest.is_empty() {
        true => format!("{sign}{}", record::name(new)),
        false => {
            let rest = Record { value: serde_json::Value::Object(rest).to_string(), ..new.clone() };
            record::row(&sign, &rest, &Focus::default(), width)
        }
    }];
    for FieldDiff { field, old_value, new_value, .. } in fields.iter().take(MOST_FIELDS) {
        let label = format!("    {} ", aside(&format!("{}:", truncate_str(field, 30, "…"))));
        let [was, is] = [old_value, new_value].map(|value| value.as_deref().unwrap_or("(absent)"));
        lines.push(label.clone() + &before_and_after(was, is, width, measure_text_width(&label)));
    }
    if fields.len() > MOST_FIELDS {
        lines.push(aside(&format!("    and {}", words::count((fields.len() - MOST_FIELDS) as u64, "more field"))));
    }
    lines.join("\n")
}

/// On one line if both fit, and else one under the other, each from just before the place where they part.
fn before_and_after(was: &str, is: &str, width: usize, indent: usize) -> String {
    let ([was, is], room) = ([was, is].map(harmless), width.saturating_sub(indent).max(NARROWEST));
    let [old_width, new_width] = [&was, &is].map(|text| measure_text_width(text));
    if old_width + new_width + 3 <= room {
        return format!("{} → {}", style(was).red(), style(is).green());
    }
    let shared = was.chars().zip(is.chars()).take_while(|(old, new)| old == new).count();
    let skipped = if old_width.max(new_width) + 2 <= room { 0 } else { shared.saturating_sub(LEAD) };
    let [was, is] = [was, is].map(|text| {
        let rest: String =
            (skipped > 0).then_some('…').into_iter().chain(text.chars().skip(skipped)).take(room).collect();
        truncate_str(&rest, room - 2, "…").into_owned()
    });
    format!("  {}\n{:indent$}→ {}", style(was).red(), "", style(is).green())
}
