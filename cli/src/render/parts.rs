//! The parts of a record that executions showed to be needed, each amid the text around it.
//!
//! They stand in brackets, so that they differ from a guessed highlight even where there is no colour.

use std::ops::Range;

use console::{measure_text_width, style, truncate_str};
use prober_proto::v1::{Record, RecordPart, Reduction};
use serde_json::Value;

use super::{aside, excerpt::width_up_to};
use crate::{terminal::harmless, words};

const MOST_LINES: usize = 12;
/// In characters, on each side.
const CONTEXT: usize = 24;
const NARROWEST: usize = 24;

fn marked(text: &str, is_unproven: bool) -> String {
    match is_unproven {
        true => style(format!("⟦{text}⟧?")).yellow().to_string(),
        false => style(format!("⟦{text}⟧")).green().bold().to_string(),
    }
}

/// What the marks mean, if some of the records have any.
pub(crate) fn legend(records: &[Record]) -> Option<String> {
    let parts = || records.iter().filter_map(|record| record.reduction.as_ref()).flat_map(|it| &it.parts);
    let meanings = [(false, " were shown by execution to be needed."), (true, " were kept, and may not be needed.")];
    let shown = meanings.into_iter().filter(|(is_unproven, _)| parts().any(|part| part.unproven == *is_unproven));
    let sentences = shown.map(|(is_unproven, meaning)| marked("Such parts", is_unproven) + &aside(meaning));
    Some(Vec::from_iter(sentences).join(" ")).filter(|legend| !legend.is_empty())
}

fn label(part: &RecordPart) -> String {
    if part.field.is_empty() { String::new() } else { aside(&format!("{}: ", truncate_str(&part.field, 40, "…"))) }
}

/// Harmless, and with its middle left out if it is wider than `width`.
fn shortened(text: &str, width: usize) -> String {
    if width_up_to(text, width + 1) <= width {
        return harmless(text);
    }
    let half = |characters: &mut dyn Iterator<Item = char>| {
        let mut room = width.saturating_sub(1) / 2;
        let fits = |it: &char| room.checked_sub(width_up_to(&it.to_string(), width)).map(|left| room = left).is_some();
        Vec::from_iter(characters.take_while(fits))
    };
    let (start, end) = (half(&mut text.chars()), half(&mut text.chars().rev()));
    harmless(&String::from_iter(start.into_iter().chain(['…']).chain(end.into_iter().rev())))
}

fn nothing() -> String {
    aside("nothing that it holds is needed")
}

/// Just the parts.
pub(super) fn one_line(reduction: &Reduction, width: usize) -> String {
    let share = (width / reduction.parts.len().max(1)).saturating_sub(16).max(NARROWEST);
    let fields = reduction.parts.chunk_by(|left, right| left.pointer == right.pointer).take(width).map(|parts| {
        let texts = parts.iter().take(width).map(|part| marked(&shortened(&part.text, share), part.unproven));
        label(&parts[0]) + &Vec::from_iter(texts).join(" ")
    });
    let line = if reduction.parts.is_empty() { nothing() } else { Vec::from_iter(fields).join("  ") };
    truncate_str(&line, width.max(NARROWEST), "…").into_owned()
}

/// A line for each field, and more for one whose parts lie far apart.
pub(super) fn in_detail(record: &Record, reduction: &Reduction, width: usize) -> Vec<String> {
    let (whole, mut lines, mut shown) = (serde_json::from_str::<Value>(&record.value).ok(), Vec::new(), 0);
    for parts in reduction.parts.chunk_by(|left, right| left.pointer == right.pointer) {
        let own = whole
            .as_ref()
            .filter(|_| !parts[0].pointer.is_empty())
            .and_then(|it| it.pointer(&parts[0].pointer)?.as_str());
        let (text, label) = (Vec::from_iter(own.unwrap_or(&record.value).chars()), label(&parts[0]));
        let (indent, mut rest) = (measure_text_width(&label), parts);
        while !rest.is_empty() && lines.len() < MOST_LINES {
            let (passage, count) = passage(&text, rest, width.saturating_sub(indent).max(NARROWEST));
            lines.push(if rest.len() == parts.len() { label.clone() } else { " ".repeat(indent) } + &passage);
            (rest, shown) = (&rest[count..], shown + count);
        }
    }
    let hidden = (reduction.parts.len() - shown) as u64;
    lines
        .extend((hidden > 0).then(|| aside(&format!("and {}, which --json gives", words::count(hidden, "more part")))));
    lines.extend(lines.is_empty().then(nothing));
    whole.and_then(|whole| keys(&whole, reduction, width)).into_iter().chain(lines).collect()
}

/// The fields that say which record it is, and are never blanked: a key, or a message's role.
fn keys(whole: &Value, reduction: &Reduction, width: usize) -> Option<String> {
    let reduced = serde_json::from_str::<Value>(&reduction.value).ok()?;
    let is_key = |(name, value): &(&String, &Value)| {
        let is_telling = value.as_str().is_some_and(|it| it.contains(char::is_alphabetic)) || value.as_u64() > Some(0);
        is_telling && reduced[name.as_str()] == **value && reduction.parts.iter().all(|part| part.field != **name)
    };
    let keys = Vec::from_iter(whole.as_object()?.iter().filter(is_key).map(|(name, value)| format!("{name}: {value}")));
    (!keys.is_empty()).then(|| aside(&shortened(&keys.join("  "), width)))
}

/// The first of some parts of a text, and those that fit on its line. Also gives how many that is.
fn passage(text: &[char], parts: &[RecordPart], width: usize) -> (String, usize) {
    let span =
        |part: &RecordPart| Some(part.start? as usize..part.end? as usize).filter(|it| text.get(it.clone()).is_some());
    let plain = |span: Range<usize>| harmless(&String::from_iter(text.get(span).unwrap_or_default()));
    let mut line = marked(&shortened(&parts[0].text, width - 5), parts[0].unproven);
    let Some(Range { start, mut end }) = span(&parts[0]) else { return (line, 1) };
    let mut count = 1;
    for (part, next) in parts[1..].iter().map_while(|part| Some((part, span(part)?))) {
        let more = Some(end..next.start).filter(|_| next.end.saturating_sub(end) < width);
        let more = more.map(|between| aside(&plain(between)) + &marked(&harmless(&part.text), part.unproven));
        let Some(more) = more.filter(|more| measure_text_width(&line) + measure_text_width(more) + 2 <= width) else {
            break;
        };
        (line, end, count) = (line + &more, next.end, count + 1);
    }
    let room = (width.saturating_sub(measure_text_width(&line) + 2) / 2).min(CONTEXT);
    let fits = |span: Range<usize>| measure_text_width(&plain(span)) <= room;
    let from = (start.saturating_sub(room)..start).find(|&from| fits(from..start)).unwrap_or(start);
    let to = (end..=text.len().min(end + room)).rfind(|&to| fits(end..to)).unwrap_or(end);
    let cut = |is_cut: bool| if is_cut { "…" } else { "" };
    let (before, after) = (cut(from > 0).to_owned() + &plain(from..start), plain(end..to) + cut(to < text.len()));
    (aside(&before) + &line + &aside(&after), count)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_shown_harmlessly_within_the_width() {
        let text = "日本語\u{1b}[2J é needle\t".repeat(8);
        let part = |start: u64| {
            let (start, end, text) = (Some(start), Some(start + 6), "needle".into());
            RecordPart { field: "t".into(), pointer: "/t".into(), start, end, text, unproven: false }
        };
        let reduction = Reduction { parts: [10, 27, 129].map(part).into(), ..Reduction::default() };
        let record = Record { value: serde_json::json!({"t": text}).to_string(), ..Record::default() };
        for width in 30..120 {
            let lines = in_detail(&record, &reduction, width);
            let lines = Vec::from_iter(lines.iter().map(|line| console::strip_ansi_codes(line)));
            assert!(
                lines.iter().all(|line| measure_text_width(line) <= width && !line.contains('\u{1b}')),
                "{lines:?}"
            );
            assert_eq!(lines.concat().matches("⟦needle⟧").count(), 3, "{lines:?}");
        }
        let wide = console::strip_ansi_codes(&in_detail(&record, &reduction, 120).concat()).into_owned();
        assert_eq!(wide.matches("é ⟦needle⟧\\t").count(), 3, "{wide}");
    }
}
