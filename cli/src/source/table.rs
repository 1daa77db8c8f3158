//! Finding a table's delimiter and header row from its first rows, and checking the rest against them.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use prober_proto::{split_row, text_of, v1::Format};
use prober_sidecar::{Framed, Framer, Layout};

use super::{Problem, header};
use crate::words;

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_BYTES: u64 = 256 << 10;
const SAMPLE_ROWS: usize = 200;

/// Fills in what `layout` leaves open. Gives what the user should know.
pub(super) fn settle(path: &Path, layout: &mut Layout) -> Result<Vec<String>, Problem> {
    let mut sample = Vec::new();
    File::open(path)?.take(SAMPLE_BYTES).read_to_end(&mut sample)?;
    let mut first_line = layout.header_row.unwrap_or(1);
    // Excel's way of naming the delimiter.
    if let Some([b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', named]) =
        sample.split(|&b| b == b'\n').next().map(text_of)
    {
        layout.delimiter.get_or_insert(*named);
        first_line = first_line.max(2);
    }
    let rows = |delimiter| Row::sample(&sample, first_line, delimiter);
    if layout.delimiter.is_none() {
        layout.delimiter = find_delimiter(layout.format, rows)?;
    }
    let mut warnings = Vec::new();
    if layout.header_row.is_none() {
        let rows = rows(layout.delimiter.unwrap_or(b','));
        let (above, rest) = rows.split_at(find_header(&rows)?);
        layout.header_row = rest.first().map(|header| header.line);
        warnings.extend(doubt(above, rest));
    }
    warnings.extend(check_rows(path, *layout)?);
    Ok(warnings)
}

/// The line of a table's header, if its first bytes give evidence of one. See [`header::is_evident`].
pub(crate) fn evident_header(sample: &[u8], format: Format, code: &str) -> Option<u64> {
    let has_sep_line = sample.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"sep="));
    let rows = |delimiter| Row::sample(sample, 1 + u64::from(has_sep_line), delimiter);
    let rows = rows(find_delimiter(format, rows).ok()?.unwrap_or(b','));
    let (first, below) = rows.get(find_header(&rows).ok()?..)?.split_first()?;
    let below: Vec<&[String]> = below.iter().map(|row| row.cells.as_slice()).collect();
    header::is_evident(&first.cells, &below, code).then_some(first.line)
}

/// A row that is not empty.
struct Row {
    line: u64,
    cells: Vec<String>,
    /// An empty row lies above it.
    after_gap: bool,
}

impl Row {
    fn sample(text: &[u8], first_line: u64, delimiter: u8) -> Vec<Self> {
        let mut layout = Layout::from(Format::Csv);
        layout.delimiter = Some(delimiter);
        let mut framer = Framer::new(layout);
        let (mut rows, mut next_line) = (Vec::new(), first_line);
        let mut keep = |row: Framed<'_>| {
            let (bytes, line) = (row.bytes.unwrap_or_default(), row.line + first_line - 2);
            let row = Self { line, cells: split_row(bytes, delimiter), after_gap: line > next_line };
            if row.filled() > 0 && rows.len() < SAMPLE_ROWS {
                next_line = line + 1 + bytes.iter().filter(|&&byte| byte == b'\n').count() as u64;
                rows.push(row);
            }
        };
        // Under a stand-in header, every row is a record.
        framer.push(b"header\n", &mut keep);
        for line in text.split_inclusive(|&byte| byte == b'\n').skip(first_line as usize - 1) {
            framer.push(line, &mut keep);
        }
        if (text.len() as u64) < SAMPLE_BYTES {
            framer.finish(&mut keep);
        }
        rows
    }

    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.trim().is_empty()).count()
    }

    /// The number of its last cell that holds something.
    fn reach(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |index| index + 1)
    }

    fn has_number(&self, column: usize) -> bool {
        self.cells
            .get(column)
            .is_some_and(|cell| cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(char::is_alphabetic))
    }

    fn has_numbers(&self) -> bool {
        (0..self.cells.len()).any(|column| self.has_number(column))
    }

    /// Whether it is all words, above a column of numbers.
    fn names(&self, below: &[Self]) -> bool {
        let is_numeric = |column: usize| below.iter().all(|row| row.has_number(column));
        let is_named = |column: &usize| !self.cells[*column].trim().is_empty();
        !self.has_numbers() && !below.is_empty() && (0..self.cells.len()).filter(is_named).any(is_numeric)
    }
}

/// How often the commonest value occurs, and that value. A tie goes to the larger.
fn commonest(values: impl Iterator<Item = usize> + Clone) -> (usize, usize) {
    values.clone().map(|value| (values.clone().filter(|&other| other == value).count(), value)).max().unwrap_or((0, 0))
}

/// The delimiter that cuts the most rows into the same number of cells. `None` for a table of one column.
fn find_delimiter(format: Format, rows: impl Fn(u8) -> Vec<Row>) -> Result<Option<u8>, Problem> {
    let usual = if format == Format::Tsv { b'\t' } else { b',' };
    let mut scored = Vec::new();
    for delimiter in DELIMITERS {
        let rows = rows(delimiter);
        let widths = rows.iter().map(|row| row.cells.len());
        let (agreeing, width) = commonest(widths.clone().filter(|&width| width > 1));
        let splits_first = rows.first().is_some_and(|row| row.cells.len() > 1);
        // Short rows still agree with a first row that is at least as wide.
        let first_width = widths.clone().next().filter(|_| splits_first && delimiter == usual);
        let under_first = first_width.map_or(0, |first| widths.filter(|width| (2..=first).contains(width)).count());
        if agreeing * 2 > rows.len()
            || splits_first
            || (agreeing > 1 && rows.last().is_some_and(|row| row.cells.len() == width))
        {
            scored.push(((agreeing.max(under_first), delimiter == b'\t', width), delimiter));
        }
    }
    scored.sort();
    match scored.as_slice() {
        [.., (second, other), (best, delimiter)] if second == best => {
            let (other, delimiter) = (*other as char, *delimiter as char);
            Err(Problem::new(format!(
                "both {other:?} and {delimiter:?} could be between its cells: set `delimiter` to one of them"
            )))
        }
        _ => Ok(scored.last().map(|&(_, delimiter)| delimiter)),
    }
}

/// The index of the row that names the columns.
fn find_header(rows: &[Row]) -> Result<usize, Problem> {
    let [first, body @ ..] = rows else { return Ok(0) };
    let (_, width) = commonest(body.iter().map(Row::reach));
    let unsure = |other: &Row| {
        let (first, other) = (first.line, other.line);
        let remedy = format!("set header_row = {first}, or header_row = {other} if what is above that is a title");
        Err(Problem::at(first, format!("it is unclear whether this line names the columns: {remedy}")))
    };
    let set_apart = |index: usize| rows[index].after_gap && !rows.get(index + 1).is_some_and(|next| next.after_gap);
    let Some(index) = rows.iter().position(|row| row.reach() >= width).filter(|&index| index > 0) else {
        // A title can be as wide as the table. Then a second row of names follows a gap.
        let second = (1..rows.len().min(5)).find(|&index| set_apart(index) && rows[index].names(&rows[index + 1..]));
        return second.map_or(Ok(0), |index| unsure(&rows[index]));
    };
    let (above, header, below) = (&rows[..index], &rows[index], &rows[index + 1..]);
    let lone_cells = above.iter().all(|row| row.filled() == 1);
    // A one-word line above "Smith, John" is more likely the header of one column.
    let reads_as_title = first.cells[0].trim().contains(' ') && !header.cells.iter().any(|cell| cell.starts_with(' '));
    if header.names(below) || (!header.has_numbers() && (set_apart(index) || (lone_cells && reads_as_title))) {
        Ok(index)
    } else if first.cells.len() >= width && !lone_cells {
        Ok(0)
    } else {
        unsure(header)
    }
}

/// Says what was guessed, where the guess could be wrong.
fn doubt(above: &[Row], rest: &[Row]) -> Option<String> {
    let header = rest.first()?;
    let line = header.line;
    if !above.is_empty() {
        return Some(format!("took line {line} as the header, below a title: header_row = {line} confirms that"));
    }
    let like_next =
        rest.get(1).is_some_and(|next| (0..header.cells.len()).any(|c| header.has_number(c) && next.has_number(c)));
    like_next.then(|| {
        format!(
            "took line {line} as the header, though it looks like a record: header_row = {line} confirms that, and \
             format = \"lines\" reads a file with no header"
        )
    })
}

/// Refuses a quote that swallows the rest of the file, and warns of rows that overflow the header.
fn check_rows(path: &Path, layout: Layout) -> Result<Option<String>, Problem> {
    let (mut input, mut framer) = (BufReader::with_capacity(64 << 10, File::open(path)?), Framer::new(layout));
    let (mut overflowing, mut first, mut records) = (0, None, 0u64);
    let mut check = |row: Framed<'_>| {
        let (Some(bytes), Some(header)) = (row.bytes, row.header) else { return };
        let (delimiter, columns) = (header.delimiter as u8, header.columns.len());
        records += 1;
        if memchr::memchr_iter(delimiter, bytes).count() >= columns
            && split_row(bytes, delimiter).iter().skip(columns).any(|cell| !cell.is_empty())
        {
            overflowing += 1;
            first.get_or_insert(row.line);
        }
    };
    while let bytes @ [_, ..] = input.fill_buf()? {
        let length = bytes.len();
        framer.push(bytes, &mut check);
        input.consume(length);
    }
    if let Some(line) = framer.finish(&mut check).open_quote {
        let remedy = r#"close it, or set format = "lines" if quotes mean nothing in this file"#;
        return Err(Problem::at(line, format!("a quote opens here and never closes: {remedy}")));
    }
    match (framer.header(), layout.header_row) {
        (None, Some(row)) => Err(Problem::at(row, "the file has no header here: correct `header_row`")),
        (Some(header), _) if header.columns.iter().any(|name| name.contains('\r')) => Err(Problem::new(
            r#"some of its rows end in "\r" alone: save it again as CSV, with Windows or Unix line ends"#,
        )),
        _ => Ok(first.map(|line| {
            format!(
                "{} of {} go past the header's last column, the first on line {line}: check the quotes and `delimiter`",
                words::number(overflowing),
                words::count(records, "row")
            )
        })),
    }
}
