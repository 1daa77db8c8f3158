//! Notices a stream whose records or fields will be misread. No byte may change, so all that can be done is to say so.

use prober_proto::{split_row, text_of, v1::Format};
use serde::de::IgnoredAny;

use crate::{Ending, Framed, Layout, framing::detect_delimiter};

/// How many records are compared with the header, or parsed as JSON.
const ROWS_CHECKED: u32 = 10;
/// How much of the stream's start tells what kind of file it is.
const HEAD_BYTES: usize = 16;

/// Watches one stream, and finds at most one thing wrong with it.
pub(super) struct Watch {
    layout: Layout,
    head: Vec<u8>,
    rows: u32,
    /// The first row, if an empty line lies above it.
    set_apart: Option<u64>,
    found: Option<Misread>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Misread {
    Utf16,
    Compressed,
    NotUtf8 { line: u64 },
    NotJson { line: u64 },
    LoneReturns,
    Title { line: u64 },
    OpenQuote { line: u64 },
}

impl Watch {
    pub(super) fn new(layout: Layout) -> Self {
        Self { layout, head: Vec::new(), rows: 0, set_apart: None, found: None }
    }

    pub(super) fn found(&self) -> Option<Misread> {
        self.found
    }

    /// Takes each read, before its records.
    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        if self.head.len() == HEAD_BYTES {
            return;
        }
        self.head.extend(bytes.iter().take(HEAD_BYTES - self.head.len()));
        let zeros = |side: usize| self.head.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
        self.found = match self.head.as_slice() {
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Some(Misread::Utf16),
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Misread::Compressed),
            _ if matches!((zeros(0), zeros(1)), (0, 7..) | (7.., 0)) => Some(Misread::Utf16),
            _ => self.found,
        };
    }

    /// Whether it could learn nothing from the records in these lines.
    pub(super) fn can_skip(&self, lines: &[u8]) -> bool {
        self.rows == ROWS_CHECKED && (lines.is_ascii() || str::from_utf8(lines).is_ok())
    }

    #[inline]
    pub(super) fn record(&mut self, record: Framed<'_>) {
        let Some(bytes) = record.bytes else { return };
        // A plain line has no fields to get wrong, and may well be binary.
        let has_fields = self.layout.format != Format::Lines || bytes.starts_with(b"{\"");
        if has_fields && !bytes.is_ascii() && str::from_utf8(bytes).is_err() {
            self.found.get_or_insert(Misread::NotUtf8 { line: record.line });
        }
        if self.rows == ROWS_CHECKED {
            return;
        }
        self.rows += 1;
        if matches!(self.layout.format, Format::Jsonl | Format::Json)
            && serde_json::from_slice::<IgnoredAny>(text_of(bytes)).is_err()
        {
            self.found.get_or_insert(Misread::NotJson { line: record.line });
        } else if self.layout.header_row.is_none() {
            self.row(record);
        }
    }

    /// A title taken for the header is narrower than the rows under it, or set apart from them.
    #[cold]
    fn row(&mut self, record: Framed<'_>) {
        let Framed { bytes: Some(bytes), header: Some(header), line } = record else { return };
        let reach = |cells: &[String]| cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |at| at + 1);
        let (named, delimiter) = (reach(&header.columns), header.delimiter as u8);
        // The delimiter was detected in the title, so the table's own may be another.
        let is_guess = self.layout.delimiter.is_none() && !bytes.contains(&delimiter);
        let cells = split_row(bytes, if is_guess { detect_delimiter(bytes) } else { delimiter });
        let lines = |text: &[u8]| text.iter().filter(|&&byte| byte == b'\n').count() as u64;
        if reach(&cells) > named || (is_guess && cells.len() > 1) {
            self.found.get_or_insert(Misread::Title { line });
        } else if self.rows == 1 && line > lines(&header.raw) + 1 {
            self.set_apart = Some(line);
        } else if let Some(first) = self.set_apart.take().filter(|first| line == first + 1) {
            self.found.get_or_insert(Misread::Title { line: first });
        }
    }

    /// Takes the end of the stream, and the header's bytes if it is a table.
    pub(super) fn end(&mut self, ending: Ending, header: &[u8]) {
        let is_one_line = |line: &[u8]| text_of(line).trim_ascii_end().contains(&b'\r');
        let found = match str::from_utf8(header) {
            Err(_) => Some(Misread::NotUtf8 { line: 1 }),
            Ok(_) if header.split(|&byte| byte == b'\n').any(is_one_line) => Some(Misread::LoneReturns),
            Ok(_) => ending.open_quote.map(|line| Misread::OpenQuote { line }),
        };
        self.found = self.found.or(found);
    }
}

impl Misread {
    /// The cause and the remedy. `header_flag` is the flag that names the header's line, where there is one.
    pub(super) fn message(self, header_flag: Option<&str>) -> String {
        match self {
            Self::Utf16 => "it is UTF-16: pass it through `iconv -f utf-16 -t utf-8` first".into(),
            Self::Compressed => "it is compressed: pass it through `zcat` or `zstdcat` first".into(),
            Self::NotUtf8 { line } => {
                format!("line {line} is not UTF-8: pass it through `iconv -f ENCODING -t utf-8` first")
            }
            Self::NotJson { line } => {
                format!("line {line} is not JSON, so it has no fields: put one value on each line")
            }
            Self::LoneReturns => r#"its lines end in "\r" alone: pass it through `tr '\r' '\n'` first"#.into(),
            Self::Title { line } => {
                let remedy = header_flag.map_or("write the header first, and quote cells".into(), |flag| {
                    format!("give the header's line with {flag}=LINE, or else the --delimiter")
                });
                format!("the row on line {line} does not fit the header, which may be a title: {remedy}")
            }
            Self::OpenQuote { line } => {
                format!("a quote opens on line {line} and never closes: close it, or use the format `lines`")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Framer;

    /// Watches the text in reads of every size, which must all agree.
    fn found(layout: impl Into<Layout> + Copy, text: &[u8]) -> Option<Misread> {
        let mut results = (1..=text.len()).map(|size| {
            let (mut framer, mut watch) = (Framer::new(layout.into()), Watch::new(layout.into()));
            for read in text.chunks(size) {
                watch.bytes(read);
                framer.push(read, |record| watch.record(record));
            }
            let ending = framer.finish(|record| watch.record(record));
            watch.end(ending, framer.header().map_or(&[], |header| &header.raw));
            watch.found()
        });
        let first = results.next().unwrap();
        results.for_each(|other| assert_eq!(other, first));
        first
    }

    #[test]
    fn each_misread_is_named() {
        for (text, misread) in [
            (&b"\xff\xfea\0\n\0"[..], Misread::Utf16),
            (b"i\0d\0,\0n\0a\0m\0e\0\n\0", Misread::Utf16),
            (b"\x1f\x8b\x08", Misread::Compressed),
            (b"id,name\n1,Ann\n2,Jos\xe9\n", Misread::NotUtf8 { line: 3 }),
            (b"id,pr\xe9nom\n1,Ann\n", Misread::NotUtf8 { line: 1 }),
            (b"id,name\r1,Ann\r", Misread::LoneReturns),
            (b"Staff\nid,name\n1,Ann\n", Misread::Title { line: 2 }),
            (b"Staff,\nid,name\n1,Ann\n", Misread::Title { line: 2 }),
            (b"Staff, March\nid;name\n1;Ann\n", Misread::Title { line: 2 }),
            (b"Month,March\n\nid,name\n1,Ann\n", Misread::Title { line: 3 }),
            (b"id,name\n1,\"Ann\n2,Bo\n", Misread::OpenQuote { line: 2 }),
        ] {
            assert_eq!(found(Format::Csv, text), Some(misread), "{}", text.escape_ascii());
        }
        assert_eq!(found(Format::Jsonl, b"{}\r\n\n[\n"), Some(Misread::NotJson { line: 3 }));
        assert_eq!(found(Format::Lines, b"a\n{\"name\": \"Jos\xe9\"}\n"), Some(Misread::NotUtf8 { line: 2 }));
    }

    #[test]
    fn what_is_read_rightly_passes() {
        for text in [
            "\u{feff}id;name\r\n1;José, Jr\r\n2\r\n",
            "sep=;\nid;name\n1;Ann;\n",
            "id,tags\n\n1,a;b;c\n\n2,d\n",
            "name\n\"Lee, Ann\"\n",
        ] {
            assert_eq!(found(Format::Csv, text.as_bytes()), None, "{text}");
        }
        assert_eq!(found(Layout { header_row: Some(2), ..Format::Csv.into() }, b"Staff\nid,name\n1,Ann\n"), None);
        assert_eq!(found(Format::Lines, b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0caf\xe9\n"), None);
    }
}
