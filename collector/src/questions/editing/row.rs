//! The cells of a CSV or TSV row.

use std::ops::Range;

use foldhash::HashSet;
use prober_proto::{internal::cell_name, split_row, v1};

use super::tree::{Builder, Cell, Node, Place, Spelling};

pub(super) fn dissect(
    builder: &mut Builder,
    source: &str,
    span: Range<usize>,
    header: &v1::Header,
    place: Place,
) -> Option<Node> {
    let delimiter = u8::try_from(header.delimiter).ok().filter(u8::is_ascii)?;
    let (cells, spans) = (split_row(source.as_bytes(), delimiter), spans(source, span.clone(), delimiter));
    let (mut names, is_alone) = (HashSet::default(), cells.len() == 1);
    if cells.len() != spans.len() {
        return None;
    }
    builder.parent(span, place, false, |builder, place| {
        let leaves = cells.into_iter().zip(spans).enumerate().filter_map(|(index, (text, span))| {
            let name = cell_name(header, index, &text, |name| names.contains(name))?;
            let cell = Cell { delimiter, is_quoted: is_alone || source[span.clone()].starts_with('"') };
            let place = place.member(&name);
            names.insert(name);
            builder.leaf(span, place, text.into(), Spelling::Cell(cell), false)
        });
        Some(leaves.collect())
    })
}

/// The bytes of each cell, quotes included. A quote is special only in a cell that begins with one.
fn spans(source: &str, row: Range<usize>, delimiter: u8) -> Vec<Range<usize>> {
    let (mut spans, mut start, mut is_in_quotes, mut closed_at) = (Vec::new(), row.start, false, None);
    for at in row.clone() {
        match source.as_bytes()[at] {
            b'"' if is_in_quotes => (is_in_quotes, closed_at) = (false, Some(at)),
            b'"' => is_in_quotes = at == start || closed_at == Some(at - 1),
            byte if byte == delimiter && !is_in_quotes => spans.push(std::mem::replace(&mut start, at + 1)..at),
            _ => {}
        }
    }
    spans.push(start..row.end);
    spans
}
