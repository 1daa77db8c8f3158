//! Divides a stream of bytes into records, however it is cut into reads.

mod held;
mod items;
mod shape;

use std::mem;

use prober_proto::{
    limits::MAX_RECORD_BYTES,
    split_row, text_of,
    v1::{Format, Header},
};

pub use self::items::SERIES;
pub use self::shape::JsonShape;
use self::{held::Held, items::Items};
use crate::Layout;

/// In order of preference.
const DELIMITERS: &[u8] = b",;\t|";

/// A header travels with every block, so it must leave room for the records.
const MAX_HEADER_BYTES: usize = 2 << 20;

/// One record.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Framed<'a> {
    /// Its bytes without the final "\n". `None` if it is too large to capture.
    pub bytes: Option<&'a [u8]>,
    /// The line on which it starts, from 1.
    pub line: u64,
    /// The header above it, in a table.
    pub header: Option<&'a Header>,
}

/// How a stream ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ending {
    /// Its last record had no line end.
    pub unterminated: bool,
    /// The line of a row with a quote that never closes. That row took in the rest of the stream.
    pub open_quote: Option<u64>,
}

/// Finds the records in a stream. Parquet is no stream, so it is taken for lines.
#[derive(Debug)]
pub struct Framer {
    layout: Layout,
    /// The start of a line whose end has not come.
    partial: Held,
    /// How many lines have ended.
    lines: u64,
    /// The first line and the text so far of a row that is inside quotes.
    open_row: Option<(u64, Held)>,
    /// What came before the header row.
    title: Vec<u8>,
    header: Option<Header>,
    /// For JSON, whose records do not go by lines.
    items: Option<Items>,
}

impl Framer {
    /// For a stream's first byte.
    pub fn new(mut layout: Layout) -> Self {
        if layout.format == Format::Tsv {
            layout.delimiter.get_or_insert(b'\t');
        }
        let items = (layout.format == Format::Json).then(Items::default);
        Self { layout, partial: Held::default(), lines: 0, open_row: None, title: Vec::new(), header: None, items }
    }

    /// Takes the next bytes, and calls `each` for every record that they complete.
    pub fn push(&mut self, bytes: &[u8], mut each: impl FnMut(Framed<'_>)) {
        if let Some(items) = &mut self.items {
            return items.push(bytes, &mut |bytes, line| each(Framed { bytes, line, header: None }));
        }
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', bytes) {
            let line = &bytes[start..end];
            if self.partial.is_empty() && line.len() <= MAX_RECORD_BYTES {
                self.line(Some(line), &mut each);
            } else {
                let mut whole = mem::take(&mut self.partial);
                whole.extend(Some(line));
                self.line(whole.bytes(), &mut each);
            }
            start = end + 1;
        }
        self.partial.extend(Some(&bytes[start..]));
    }

    /// Takes the next bytes if they are whole lines and each is a record as it stands. Gives the first one's number.
    pub(crate) fn pass_lines(&mut self, lines: &[u8]) -> Option<u64> {
        let mut ends = memchr::memchr_iter(b'\n', lines);
        let is_filled = |start: usize| lines.get(start).is_none_or(u8::is_ascii_graphic);
        let count = match self.layout.format {
            _ if self.is_midway() || !lines.ends_with(b"\n") => return None,
            Format::Lines => ends.count(),
            Format::Jsonl if is_filled(0) => ends.try_fold(0, |count, end| is_filled(end + 1).then_some(count + 1))?,
            _ => return None,
        };
        self.lines += count as u64;
        Some(self.lines + 1 - count as u64)
    }

    /// Ends the stream, calling `each` if that completes a record.
    pub fn finish(&mut self, mut each: impl FnMut(Framed<'_>)) -> Ending {
        if let Some(items) = &mut self.items {
            items.finish(&mut |bytes, line| each(Framed { bytes, line, header: None }));
        }
        let last = mem::take(&mut self.partial);
        let mut found = false;
        let mut each = |record: Framed<'_>| {
            found = true;
            each(record);
        };
        if !last.is_empty() {
            self.line(last.bytes(), &mut each);
        }
        let open_quote = self.open_row.take().map(|(line, row)| {
            self.row(row.bytes(), line, &mut each);
            line
        });
        Ending { unterminated: found && !last.is_empty(), open_quote }
    }

    /// A table's header, once it has been read.
    pub fn header(&self) -> Option<&Header> {
        self.header.as_ref()
    }

    pub(crate) fn schema(&self) -> &'static [u8] {
        self.items.as_ref().map_or(b"", Items::schema)
    }

    /// Whether a record has begun and not ended.
    pub(crate) fn is_midway(&self) -> bool {
        !self.partial.is_empty() || self.open_row.is_some() || self.items.as_ref().is_some_and(Items::is_midway)
    }

    #[inline]
    fn line(&mut self, bytes: Option<&[u8]>, each: &mut impl FnMut(Framed<'_>)) {
        self.lines += 1;
        match self.layout.format {
            Format::Csv | Format::Tsv => self.table_line(bytes, each),
            Format::Jsonl if bytes.is_some_and(|line| text_of(line).trim_ascii().is_empty()) => {}
            _ => each(Framed { bytes, line: self.lines, header: None }),
        }
    }

    fn table_line(&mut self, bytes: Option<&[u8]>, each: &mut impl FnMut(Framed<'_>)) {
        if self.header.is_none() && self.open_row.is_none() && self.is_title(bytes.unwrap_or_default()) {
            return self.add_to_title(bytes.unwrap_or_default());
        }
        let quoted = bytes.is_some_and(|line| ends_quoted(text_of(line), self.open_row.is_some(), self.delimiters()));
        let (line, mut row) = match self.open_row.take() {
            None if !quoted => return self.row(bytes, self.lines, each),
            None => (self.lines, Held::default()),
            Some((line, mut row)) => {
                row.extend(Some(b"\n"));
                (line, row)
            }
        };
        row.extend(bytes);
        if quoted {
            self.open_row = Some((line, row));
        } else {
            self.row(row.bytes(), line, each);
        }
    }

    fn is_title(&mut self, line: &[u8]) -> bool {
        // Excel's way of naming the delimiter.
        if let (1, [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter]) = (self.lines, text_of(line)) {
            self.layout.delimiter.get_or_insert(*delimiter);
            return true;
        }
        self.layout.header_row.is_some_and(|row| self.lines < row)
    }

    fn add_to_title(&mut self, line: &[u8]) {
        if self.title.len() + line.len() < MAX_HEADER_BYTES {
            self.title.extend_from_slice(line);
            self.title.push(b'\n');
        }
    }

    fn delimiters(&self) -> &[u8] {
        if self.layout.delimiter.is_some() { self.layout.delimiter.as_slice() } else { DELIMITERS }
    }

    fn row(&mut self, bytes: Option<&[u8]>, line: u64, each: &mut impl FnMut(Framed<'_>)) {
        let is_blank = |byte: &u8| self.delimiters().contains(byte) || matches!(byte, b' ' | b'\t');
        let empty = bytes.is_some_and(|row| text_of(row).iter().all(is_blank));
        if self.header.is_some() {
            if !empty {
                each(Framed { bytes, line, header: self.header.as_ref() });
            }
            return;
        }
        let row = bytes.filter(|row| row.len() < MAX_HEADER_BYTES).unwrap_or_default();
        self.add_to_title(row);
        if !empty {
            let delimiter = *self.layout.delimiter.get_or_insert_with(|| detect_delimiter(row));
            let raw = mem::take(&mut self.title).into();
            let columns = split_row(row, delimiter).iter().map(|name| name.trim().to_owned()).collect();
            self.header = Some(Header { raw, columns, delimiter: delimiter.into() });
        }
    }
}

/// Whether a line ends inside quotes. A quote opens only at the start of a field, so `5" nail` is plain text.
fn ends_quoted(line: &[u8], mut quoted: bool, delimiters: &[u8]) -> bool {
    let mut closed_at = None;
    for at in memchr::memchr_iter(b'"', line) {
        if quoted {
            (quoted, closed_at) = (false, Some(at));
        } else {
            // Straight after a closing quote, the two are one escaped quote.
            quoted = at == 0 || delimiters.contains(&line[at - 1]) || closed_at == Some(at - 1);
        }
    }
    quoted
}

pub(crate) fn detect_delimiter(header: &[u8]) -> u8 {
    let unquoted = || header.split(|&byte| byte == b'"').step_by(2).flatten();
    let count = |delimiter: &u8| unquoted().filter(|&byte| byte == delimiter).count();
    DELIMITERS.iter().copied().rev().max_by_key(count).unwrap_or(b',')
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Frames the text in reads of every size, which must all agree.
    fn frame(layout: impl Into<Layout> + Copy, text: &str) -> (Vec<String>, Option<Header>, Ending) {
        let mut results = (1..=text.len()).map(|size| {
            let (mut framer, mut records) = (Framer::new(layout.into()), Vec::new());
            let mut keep = |record: Framed<'_>| {
                records.push(format!("{}:{}", record.line, String::from_utf8_lossy(record.bytes.unwrap())));
            };
            text.as_bytes().chunks(size).for_each(|read| framer.push(read, &mut keep));
            let ending = framer.finish(&mut keep);
            (records, framer.header().cloned(), ending)
        });
        let first = results.next().unwrap();
        results.for_each(|other| assert_eq!(other, first));
        first
    }

    #[test]
    fn lines_keep_their_bytes() {
        let (records, _, ending) = frame(Format::Lines, "\u{feff}a\r\n\nb");
        assert_eq!(records, ["1:\u{feff}a\r", "2:", "3:b"]);
        assert!(ending.unterminated);
        let (records, _, ending) = frame(Format::Jsonl, "{}\n \r\n[]\n ");
        assert_eq!(records, ["1:{}", "3:[]"]);
        assert!(!ending.unterminated);
    }

    #[test]
    fn lines_pass_together_only_if_each_is_a_record() {
        let pass = |format: Format, before: &str, lines: &str| {
            let mut framer = Framer::new(format.into());
            framer.push(before.as_bytes(), |_| {});
            (framer.pass_lines(lines.as_bytes()), framer.lines)
        };
        assert_eq!(pass(Format::Lines, "a\n", "b\n\n"), (Some(2), 3));
        assert_eq!(pass(Format::Jsonl, "\n", "{}\n1\n"), (Some(2), 3));
        for (format, before, lines) in [
            (Format::Lines, "a", "b\n"),
            (Format::Lines, "", "b\nc"),
            (Format::Jsonl, "", "{}\n\n{}\n"),
            (Format::Jsonl, "", " \r\n{}\n"),
            (Format::Csv, "", "a\n1\n"),
        ] {
            assert_eq!(pass(format, before, lines), (None, 0), "{lines:?}");
        }
    }

    #[test]
    fn rows_span_lines_only_inside_quotes() {
        let text = "\u{feff}\"a,\nb\";c\r\n5\" nail;x\r\n;\r\n\r\n\"say \"\"\n\nhi\"\"\";\"\"\r\nlast;y\n";
        let (records, header, _) = frame(Format::Csv, text);
        assert_eq!(records, ["3:5\" nail;x\r", "6:\"say \"\"\n\nhi\"\"\";\"\"\r", "9:last;y"]);
        assert_eq!(header.unwrap().columns, ["a,\nb", "c"]);
    }

    #[test]
    fn all_above_the_first_record_is_header() {
        let layout = Layout { header_row: Some(4), ..Format::Csv.into() };
        let (records, header, _) = frame(layout, "sep=|\n\"Title\n\na,b|c\n1|2\n");
        assert_eq!(records, ["5:1|2"]);
        let header = header.unwrap();
        assert_eq!(header.raw, "sep=|\n\"Title\n\na,b|c\n");
        assert_eq!(header.columns, ["a,b", "c"]);
    }

    #[test]
    fn items_of_an_array_are_each_put_on_a_line() {
        let text =
            "\u{feff}[\r\n  {\r\n    \"a\": \"],\\\"{ \",\r\n    \"b\": [1, []]\r\n  }, 1.50 ,\"x\",[2],\nnull]\n";
        assert_eq!(
            frame(Format::Json, text).0,
            [r#"2:{"a": "],\"{ ","b": [1, []]}"#, "5:1.50", "5:\"x\"", "5:[2]", "6:null"]
        );
        assert_eq!(frame(Format::Json, " [ ] ").0, [""; 0]);
    }

    #[test]
    fn values_outside_an_array_are_records_too() {
        let text = "{\n \"a\": 1\n}{}\n[1, 2]\nsaid \"so\n7";
        assert_eq!(frame(Format::Json, text).0, [r#"1:{"a": 1}"#, "3:{}", "4:[1, 2]", "5:said \"so", "6:7"]);
    }

    #[test]
    fn a_quote_left_open_is_reported() {
        let (records, _, ending) = frame(Format::Tsv, "a\tb\n1\t\"x\n2\ty\n");
        assert_eq!(records, ["2:1\t\"x\n2\ty"]);
        assert_eq!(ending.open_quote, Some(2));
    }
}
