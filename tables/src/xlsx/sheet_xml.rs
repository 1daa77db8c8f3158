//! The XML of one sheet.

use std::io::{self, Write};

use super::cell::{Cell, Row};

pub(super) const NAMESPACE: &str = "http://schemas.openxmlformats.org/spreadsheetml/2006/main";

/// Excel's built-in formats for a date, a date and time, a time and a duration. Style 0 is the general one.
pub(super) const NUMBER_FORMATS: [u8; 5] = [0, 14, 22, 21, 46];
const DATE: u8 = 1;
const DATE_AND_TIME: u8 = 2;
const TIME: u8 = 3;
const DURATION: u8 = 4;

/// How many rows and columns a sheet has, counted from its first.
#[derive(Clone, Copy, Default)]
pub(super) struct Extent {
    pub rows: u32,
    pub columns: u32,
}

pub(super) struct SheetXml<'a> {
    out: &'a mut dyn Write,
    shared_strings: &'a mut Vec<String>,
}

impl<'a> SheetXml<'a> {
    /// Readers that stream need the extent to pad short rows.
    pub(super) fn begin(
        out: &'a mut dyn Write,
        shared_strings: &'a mut Vec<String>,
        extent: Extent,
    ) -> io::Result<Self> {
        let last = format!("{}{}", letters(extent.columns.saturating_sub(1)), extent.rows.max(1));
        write!(out, r#"<worksheet xmlns="{NAMESPACE}"><dimension ref="A1:{last}"/><sheetData>"#)?;
        Ok(Self { out, shared_strings })
    }

    pub(super) fn row(&mut self, row: &Row) -> io::Result<()> {
        let number = u64::from(row.index) + 1;
        write!(self.out, r#"<row r="{number}">"#)?;
        for (column, cell) in &row.cells {
            write!(self.out, r#"<c r="{}{number}""#, letters(*column))?;
            self.content(cell)?;
        }
        self.out.write_all(b"</row>")
    }

    fn content(&mut self, cell: &Cell) -> io::Result<()> {
        let mut styled = |style: u8, days: f64| write!(self.out, r#" s="{style}"><v>{days}</v></c>"#);
        match cell {
            Cell::Moment(millis) => {
                styled(if cell.has_time_of_day() { DATE_AND_TIME } else { DATE }, Cell::serial_of_moment(*millis))
            }
            Cell::Time(millis) => styled(TIME, Cell::in_days(*millis)),
            Cell::Duration(millis) => styled(DURATION, Cell::in_days(*millis)),
            Cell::Number(_) => write!(self.out, "><v>{}</v></c>", cell.text(false)),
            Cell::Bool(value) => write!(self.out, r#" t="b"><v>{}</v></c>"#, u8::from(*value)),
            Cell::Error(name) => write!(self.out, r#" t="e"><v>{}</v></c>"#, escape(name)),
            // openpyxl undoes the escape of an underscore only in shared strings.
            Cell::Text(text) if text.match_indices('_').any(|(at, _)| looks_escaped(&text[at..])) => {
                self.shared_strings.push(text.clone());
                write!(self.out, r#" t="s"><v>{}</v></c>"#, self.shared_strings.len() - 1)
            }
            Cell::Text(text) => write!(self.out, r#" t="inlineStr"><is>{}</is></c>"#, text_element(text)),
        }
    }

    pub(super) fn end(self) -> io::Result<()> {
        self.out.write_all(b"</sheetData></worksheet>")?;
        self.out.flush()
    }
}

fn letters(column: u32) -> String {
    let mut name = if column < 26 { String::new() } else { letters(column / 26 - 1) };
    name.push(char::from(b'A' + (column % 26) as u8));
    name
}

/// Excel writes a character that XML forbids as `_x001F_`.
fn looks_escaped(text: &str) -> bool {
    matches!(text.as_bytes(), [b'_', b'x', a, b, c, d, b'_', ..] if [a, b, c, d].iter().all(|digit| digit.is_ascii_hexdigit()))
}

pub(super) fn text_element(text: &str) -> String {
    format!(r#"<t xml:space="preserve">{}</t>"#, escape(text))
}

pub(super) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for (at, char) in text.char_indices() {
        match char {
            '&' | '<' | '>' | '"' | '\r' => escaped += &format!("&#{};", u32::from(char)),
            '\t' | '\n' => escaped.push(char),
            '_' if looks_escaped(&text[at..]) => escaped += "_x005F_",
            ..' ' | '\u{fffe}' | '\u{ffff}' => escaped += &format!("_x{:04X}_", u32::from(char)),
            _ => escaped.push(char),
        }
    }
    escaped
}
