//! Answers as people read them, and as JSON.

pub(crate) mod basis;
pub(crate) mod edit;
mod excerpt;
pub(crate) mod json;
pub(crate) mod likeness;
mod next;
pub(crate) mod parts;
pub(crate) mod record;
pub(crate) mod tree;

use console::{Alignment, measure_text_width, pad_str, style};

pub(crate) use self::excerpt::Focus;
use crate::terminal::harmless;

pub(crate) fn heading(text: &str) -> String {
    style(harmless(text)).bold().to_string()
}

pub(crate) fn aside(text: &str) -> String {
    style(harmless(text)).dim().to_string()
}

/// Columns under their titles. A title that starts with `>` is aligned right.
pub(crate) fn table(titles: &[&str], rows: &[Vec<String>]) -> String {
    let mut lines = vec![titles.iter().map(|title| aside(title.trim_start_matches('>'))).collect::<Vec<_>>()];
    lines.extend(rows.iter().map(|row| row.iter().map(|cell| harmless(cell)).collect()));
    let width = |column: usize| lines.iter().map(|line| measure_text_width(&line[column])).max().unwrap_or(0);
    let widths: Vec<usize> = (0..titles.len()).map(width).collect();
    let padded = lines.iter().map(|line| {
        let cells = line.iter().zip(titles).zip(&widths).map(|((cell, title), &width)| {
            pad_str(cell, width, if title.starts_with('>') { Alignment::Right } else { Alignment::Left }, None)
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    });
    padded.collect::<Vec<_>>().join("\n")
}
