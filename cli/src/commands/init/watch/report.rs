//! The graph that was found and what was left out, for a person and for a program.

use console::{Alignment, measure_text_width, pad_str, style, truncate_str};
use serde_json::{Map, Value, json};

use super::{
    plan::{File, Operator, Plan},
    remarks::Remarks,
};
use crate::{
    terminal::{self, harmless},
    words,
};

/// How many of a list are named before the rest are counted.
const LISTED: usize = 8;

fn some_of<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    let items: Vec<&str> = items.into_iter().collect();
    let (shown, rest) = items.split_at(items.len().min(LISTED));
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", words::number(rest.len() as u64)) };
    harmless(&(shown.join(", ") + &more))
}

fn section(title: &str, rows: Vec<(String, String)>) -> String {
    let width = rows.iter().map(|(label, _)| measure_text_width(label)).max().unwrap_or(0);
    let rows = rows.iter().map(|(label, text)| format!("  {}  {text}\n", pad_str(label, width, Alignment::Left, None)));
    format!("\n{}\n{}", style(title).for_stderr().bold(), rows.collect::<String>())
}

/// It is harmless to a terminal.
pub(super) fn text(plan: &Plan, remarks: &Remarks) -> String {
    let source = |file: &File| {
        let how = if file.format == Some("lines") { ", as plain lines with no header" } else { "" };
        (file.name.clone(), format!("{}{how}", harmless(&file.path)))
    };
    let mut sources: Vec<_> = plan.sources.iter().take(LISTED).map(source).collect();
    let unlisted = plan.sources.len() - sources.len();
    sources.extend((unlisted > 0).then(|| ("…".into(), format!("and {} more", words::number(unlisted as u64)))));
    let mut left_out: Vec<_> = remarks
        .left_out
        .iter()
        .map(|(omission, names)| (omission.words().1.into(), some_of(names.iter().map(String::as_str))))
        .collect();
    left_out.push(("libraries and system files".into(), words::number(remarks.installed as u64)));
    let operators = plan.operators.iter().flat_map(operator_rows).collect();
    let notes = remarks.notes.iter().map(|note| format!("{}\n", harmless(note))).collect::<String>();
    let gap = if notes.is_empty() { "" } else { "\n" };
    section("Sources", sources) + &section("Operators", operators) + &section("Left out", left_out) + gap + &notes
}

fn operator_rows(operator: &Operator) -> Vec<(String, String)> {
    let inputs = some_of(operator.inputs.iter().map(String::as_str));
    let command = truncate_str(&harmless(&operator.command), terminal::width() * 3 / 4, "…").into_owned();
    let mut rows = vec![
        (operator.name.clone(), format!("{inputs} → {}", some_of(operator.datasets()))),
        (String::new(), style(command).for_stderr().dim().to_string()),
    ];
    let whole = operator.kept_whole.iter().map(|why| format!("kept whole, because {}", harmless(why)));
    rows.extend(whole.map(|text| (String::new(), style(text).for_stderr().yellow().to_string())));
    rows
}

pub(super) fn json(plan: &Plan, remarks: &Remarks) -> Map<String, Value> {
    let file = |file: &File| json!({"name": file.name, "path": file.path, "format": file.format});
    let operator = |operator: &Operator| {
        let stdout = operator
            .outputs
            .is_empty()
            .then(|| json!({"name": operator.name, "path": operator.copy, "format": "lines"}));
        json!({
            "name": operator.name,
            "command": operator.command,
            "inputs": operator.inputs,
            "outputs": operator.outputs.iter().map(file).chain(stdout).collect::<Value>(),
            "kept_whole": operator.kept_whole,
            "replay": !operator.has_effects,
        })
    };
    let left_out = remarks.left_out.iter().map(|(omission, names)| (omission.words().0.to_owned(), json!(names)));
    let fields = [
        ("sources", plan.sources.iter().map(file).collect()),
        ("operators", plan.operators.iter().map(operator).collect()),
        ("left_out", Value::Object(left_out.collect())),
        ("installed_files", remarks.installed.into()),
        ("notes", json!(remarks.notes)),
    ];
    fields.into_iter().map(|(key, value)| (key.into(), value)).collect()
}
