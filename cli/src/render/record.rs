//! Records, for people.

use std::cmp::Reverse;

use console::{measure_text_width, style};
use prober_proto::v1::{Change, Record, RecordRef};
use serde_json::{Map, Value};

use super::{
    excerpt::{Focus, width_up_to},
    parts,
};
use crate::terminal::harmless;

/// A value is never squeezed below this; fields are left out instead.
const NARROWEST: usize = 18;
const MOST_FIELDS: usize = 12;
const MOST_PASSAGES: usize = 4;

pub(crate) fn fields(record: &Record) -> Option<Map<String, Value>> {
    record.has_fields.then(|| serde_json::from_str(&record.value).ok()).flatten()
}

/// What to look for in other records, to show how they bear on this one.
pub(crate) fn focus_on(record: &Record) -> Focus {
    fn add(focus: &mut Focus, value: &Value) {
        match value {
            Value::String(text) => focus.add(text),
            Value::Number(number) => focus.add(&number.to_string()),
            Value::Array(items) => items.iter().for_each(|item| add(focus, item)),
            Value::Object(fields) => fields.values().for_each(|item| add(focus, item)),
            Value::Null | Value::Bool(_) => {}
        }
    }
    let mut focus = Focus::default();
    let fields = fields(record);
    focus.fields.extend(fields.iter().flat_map(Map::keys).cloned());
    add(&mut focus, &fields.map_or_else(|| record.value.as_str().into(), Value::Object));
    focus
}

/// The fields in which a removed record differs from an added one that follows it, so that wide records show those.
pub(crate) fn focus_on_edits(records: &[Record]) -> Option<Focus> {
    let mut focus = Focus::default();
    let edits =
        records.windows(2).filter(|pair| [pair[0].change(), pair[1].change()] == [Change::Removed, Change::Added]);
    for (old, new) in edits.filter_map(|pair| fields(&pair[0]).zip(fields(&pair[1]))) {
        for (name, value) in old.iter().chain(&new).filter(|(name, _)| old.get(*name) != new.get(*name)) {
            focus.fields.insert(name.clone());
            focus.add(&value.as_str().map_or_else(|| value.to_string(), Into::into));
        }
    }
    Some(focus).filter(|focus| !focus.fields.is_empty())
}

/// "pages:3", not yet harmless.
pub(crate) fn id(at: &RecordRef) -> String {
    match at.read_by.as_str() {
        _ if at.position == 0 => format!("the failure of {}", at.dataset),
        "" => format!("{}:{}", at.dataset, at.position),
        reader => format!("{}:{} (as read by {reader})", at.dataset, at.position),
    }
}

pub(crate) fn id_of(record: &Record) -> String {
    record.r#ref.as_ref().map(id).unwrap_or_default()
}

/// The id, ready to print.
pub(crate) fn name(record: &Record) -> String {
    style(harmless(&id_of(record))).cyan().to_string()
}

/// The file in which a person would find the record. For a folder source, that is the file inside.
pub(crate) fn file(record: &Record) -> Option<String> {
    if record.file.is_empty() {
        return None;
    }
    let in_folder = record.line == 0 && record.value.starts_with(r#"{"path":"#);
    let inside = in_folder.then(|| fields(record)).flatten().filter(|f| f.len() == 2 && f.contains_key("text"));
    Some(match inside.as_ref().and_then(|fields| fields["path"].as_str()) {
        Some(path) => format!("{}/{path}", record.file.trim_end_matches('/')),
        None => record.file.clone(),
    })
}

/// "pages.jsonl:37", not yet harmless.
pub(crate) fn location(record: &Record) -> Option<String> {
    file(record).map(|file| if record.line == 0 { file } else { format!("{file}:{}", record.line) })
}

/// One field, or the whole of a record that has none.
struct Cell {
    name: String,
    label: String,
    text: String,
    quoted: bool,
}

impl Cell {
    fn all(record: &Record) -> Vec<Self> {
        let Some(fields) = fields(record).filter(|fields| !fields.is_empty()) else {
            let (text, quoted) = (record.value.clone(), record.value.trim().is_empty());
            return vec![Self { name: String::new(), label: String::new(), text, quoted }];
        };
        let cell = |(name, value): (String, Value)| {
            let label = format!("{}: ", console::truncate_str(&harmless(&name), 30, "…"));
            match value {
                Value::String(text) => Self { name, label, text, quoted: true },
                other => Self { name, label, text: other.to_string(), quoted: false },
            }
        };
        fields.into_iter().map(cell).collect()
    }

    /// Where there is no room for every field, those that bear on the target stay.
    fn interest(&self, focus: &Focus) -> (bool, bool) {
        (focus.fields.contains(&self.name), focus.touches(&self.text))
    }

    /// The columns that it takes besides its text.
    fn frame(&self) -> usize {
        measure_text_width(&self.label) + if self.quoted { 2 } else { 0 }
    }

    fn lines(&self, focus: &Focus, width: usize, pieces: usize) -> Vec<String> {
        let quote = if self.quoted { "\"" } else { "" };
        let indent = " ".repeat(measure_text_width(&self.label));
        let passages = focus.excerpts(&self.text, width, pieces).into_iter().enumerate();
        let label = |index| {
            if index == 0 && !indent.is_empty() { style(&self.label).dim().to_string() } else { indent.clone() }
        };
        passages.map(|(index, passage)| format!("{}{quote}{passage}{quote}", label(index))).collect()
    }
}

fn fit_whole(cells: &[Cell], width: usize) -> bool {
    cells.iter().map(|cell| cell.frame() + width_up_to(&cell.text, width + 1) + 2).sum::<usize>() <= width + 2
}

fn gone() -> String {
    style("(its value is gone)").dim().to_string()
}

/// The record within `width` columns. Short fields stay whole, and long ones share what is left.
pub(crate) fn one_line(record: &Record, focus: &Focus, width: usize) -> String {
    if record.missing {
        return gone();
    } else if let Some(reduction) = &record.reduction {
        return parts::one_line(reduction, width);
    }
    let mut cells = Cell::all(record);
    let total = cells.len();
    let cost = |cell: &Cell, cap: usize| cell.frame() + width_up_to(&cell.text, cap) + 2;
    let fits = |cells: &[Cell], cap: usize| {
        let more = if cells.len() < total { 3 } else { 0 };
        cells.iter().map(|cell| cost(cell, cap)).sum::<usize>() + more <= width + 2
    };
    cells.truncate(width);
    if !fits(&cells, NARROWEST) {
        let mut interest: Vec<_> = cells.iter().map(|cell| cell.interest(focus)).collect();
        while cells.len() > 1 && !fits(&cells, NARROWEST) {
            let dullest = (0..cells.len()).rev().min_by_key(|&index| interest[index]).unwrap_or(0);
            cells.remove(dullest);
            interest.remove(dullest);
        }
    }
    let caps: Vec<usize> = (NARROWEST..=width).collect();
    let cap = NARROWEST + caps.partition_point(|&cap| fits(&cells, cap)).saturating_sub(1);
    let mut parts: Vec<String> = cells.iter().flat_map(|cell| cell.lines(focus, cap, 1)).collect();
    if cells.len() < total {
        parts.push(style("…").dim().to_string());
    }
    parts.join("  ")
}

/// The record on one line if it fits whole, else a field to a line, each long one cut to its telling passages.
pub(crate) fn in_detail(record: &Record, focus: &Focus, width: usize) -> Vec<String> {
    if let Some(reduction) = &record.reduction {
        return parts::in_detail(record, reduction, width);
    }
    let mut cells = Cell::all(record);
    if record.missing || fit_whole(&cells, width) {
        return vec![one_line(record, focus, width)];
    }
    let hidden = cells.len().saturating_sub(MOST_FIELDS);
    if hidden > 0 {
        cells.sort_by_cached_key(|cell| Reverse(cell.interest(focus)));
        cells.truncate(MOST_FIELDS);
    }
    let room = |cell: &Cell| width.saturating_sub(cell.frame()).max(NARROWEST);
    let mut lines: Vec<String> = cells.iter().flat_map(|cell| cell.lines(focus, room(cell), MOST_PASSAGES)).collect();
    if hidden > 0 {
        lines.push(style(format!("and {}", crate::words::count(hidden as u64, "more field"))).dim().to_string());
    }
    lines
}

/// `prefix`, the id and as much of the value as the line has room for.
pub(crate) fn row(prefix: &str, record: &Record, focus: &Focus, width: usize) -> String {
    let start = format!("{prefix}{}  ", name(record));
    let value = one_line(record, focus, width.saturating_sub(measure_text_width(&start)));
    start + &value
}

/// For a record that was cited earlier: its value if that fits whole, else where to find it.
pub(crate) fn reminder(prefix: &str, record: &Record, focus: &Focus, width: usize) -> String {
    let room = width.saturating_sub(measure_text_width(&format!("{prefix}{}  ", name(record))));
    match record.file.is_empty() || fit_whole(&Cell::all(record), room) {
        true => row(prefix, record, focus, width),
        false => heading(prefix, record),
    }
}

/// The id, where to find the record, and its value: on one line if that is enough.
pub(crate) fn citation(prefix: &str, record: &Record, focus: &Focus, width: usize) -> String {
    let heading = heading(prefix, record);
    let indent = " ".repeat(measure_text_width(prefix) + 2);
    match in_detail(record, focus, width.saturating_sub(indent.len())).as_slice() {
        [line] if measure_text_width(&heading) + 2 + measure_text_width(line) <= width => format!("{heading}  {line}"),
        lines => lines.iter().fold(heading, |text, line| format!("{text}\n{indent}{line}")),
    }
}

/// The id, where to find the record, and the whole of its value.
pub(crate) fn in_full(record: &Record) -> String {
    let cells = Cell::all(record).into_iter();
    let lines = cells.map(|cell| format!("  {}{}", style(cell.label).dim(), harmless(&cell.text)));
    [heading("", record)].into_iter().chain(lines).collect::<Vec<_>>().join("\n")
}

fn heading(prefix: &str, record: &Record) -> String {
    let place = location(record).map(|location| format!("  {}", style(harmless(&location)).green()));
    format!("{prefix}{}{}", name(record), place.unwrap_or_default())
}

/// As [`citation`], but always on one line.
pub(crate) fn brief_citation(prefix: &str, record: &Record, focus: &Focus, width: usize) -> String {
    let heading = heading(prefix, record);
    format!("{heading}  {}", one_line(record, focus, width.saturating_sub(measure_text_width(&heading) + 2)))
}
