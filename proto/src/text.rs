//! Reading a record's text, and the cells of a row.

use std::borrow::Cow;

/// A record less what only marks how its file was saved: a byte-order mark and the "\r" of a CRLF.
pub fn text_of(record: &[u8]) -> &[u8] {
    let record = record.strip_prefix(b"\xef\xbb\xbf").unwrap_or(record);
    record.strip_suffix(b"\r").unwrap_or(record)
}

/// A cell as digests and key indexes take it, with "\n" for a CRLF. That is part of the store's format.
pub fn as_indexed(cell: &str) -> Cow<'_, str> {
    if cell.contains("\r\n") { cell.replace("\r\n", "\n").into() } else { cell.into() }
}

/// The cells of one CSV or TSV row, unquoted. A line break inside a cell stays as it was saved.
pub fn split_row(row: &[u8], delimiter: u8) -> Vec<String> {
    let row = text_of(row);
    let text = |cell: &[u8]| String::from_utf8_lossy(cell).into_owned();
    if !row.contains(&b'"') {
        return row.split(|&byte| byte == delimiter).map(text).collect();
    }
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .delimiter(delimiter)
        .terminator(csv::Terminator::Any(b'\n'))
        .buffer_capacity(row.len() + 1)
        .from_reader(row);
    match reader.byte_records().next() {
        Some(Ok(cells)) => cells.iter().map(text).collect(),
        _ => vec![text(row)],
    }
}
