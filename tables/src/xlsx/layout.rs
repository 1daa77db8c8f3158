//! Where a sheet's records lie and what their columns hold, which turns a row into JSON and back.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    cell::{Cell, Row},
    workbook::Workbook,
};
use crate::{
    error::Error,
    json::{ColumnNames, append, check_row_size, parse_row},
    limits::{HEADER_BYTES, SHEET_CELLS, SHEET_COLUMNS, SHEET_ROWS, in_mib},
};

const VERSION_1: &[u8] = b"prober-xlsx 1\n";

#[derive(Deserialize, Serialize)]
pub(super) struct Layout {
    pub sheet: String,
    pub first_row: u32,
    pub heading: Vec<Row>,
    pub columns: Vec<Column>,
}

/// JSON has no dates or errors, so a column says whether its strings can stand for them.
#[derive(Default, Deserialize, Serialize)]
pub(super) struct Column {
    name: String,
    pub index: u32,
    dates: bool,
    times_of_day: bool,
    errors: bool,
}

impl Layout {
    /// Reads the whole sheet, since any row can add a column or a type.
    pub(super) fn survey(workbook: &mut Workbook, sheet: &str, first_row: u32) -> Result<Self, Error> {
        let (mut heading, mut heading_bytes, mut records) = (Vec::new(), 0, 0);
        let mut columns = BTreeMap::<u32, Column>::new();
        workbook.rows(sheet, &mut |row| {
            if row.index < first_row {
                heading_bytes +=
                    row.cells.iter().map(|(_, cell)| size_of::<Cell>() + cell.text(true).len()).sum::<usize>();
                if heading_bytes as u64 > HEADER_BYTES {
                    let what = "the size of the header and the rows above it";
                    return Err(Error::past_limit(what, in_mib(HEADER_BYTES), "check `header_row`"));
                }
                if row.index + 1 == first_row {
                    let named = |(index, cell): &(u32, Cell)| {
                        (*index, Column { name: cell.text(cell.has_time_of_day()), ..Column::default() })
                    };
                    columns.extend(row.cells.iter().map(named));
                }
                heading.push(row);
            } else if !row.is_blank() {
                records += 1;
                row.cells.iter().for_each(|(index, cell)| columns.entry(*index).or_default().note(cell));
            }
            if records * columns.len() as u64 > SHEET_CELLS {
                return Err(Error::past_limit("the number of rows times columns", SHEET_CELLS, "split the sheet"));
            }
            Ok(true)
        })?;
        let mut names = ColumnNames::default();
        let named = |(index, column): (u32, Column)| Column {
            name: names.claim(&column.name, index as usize),
            index,
            ..column
        };
        Ok(Self { sheet: sheet.to_owned(), first_row, heading, columns: columns.into_iter().map(named).collect() })
    }

    pub(super) fn to_stored(&self) -> Result<Vec<u8>, Error> {
        let mut stored = VERSION_1.to_vec();
        append(&mut stored, self).map(|()| stored)
    }

    pub(super) fn from_stored(stored: &[u8]) -> Result<Self, Error> {
        let layout = stored.strip_prefix(VERSION_1).and_then(|json| serde_json::from_slice::<Self>(json).ok());
        let fits = |layout: &Self| layout.first_row <= SHEET_ROWS && layout.width() <= SHEET_COLUMNS;
        layout.filter(fits).ok_or_else(Error::unknown_schema)
    }

    /// How many columns there are from the sheet's first to the last that is used.
    pub(super) fn width(&self) -> u32 {
        let heading = self.heading.iter().flat_map(|row| &row.cells).map(|(index, _)| *index);
        heading.chain(self.columns.iter().map(|column| column.index)).max().map_or(0, |last| last.saturating_add(1))
    }

    pub(super) fn append_record(&self, row: &Row, record: &mut Vec<u8>) -> Result<(), Error> {
        let mut cells = row.cells.iter().peekable();
        record.push(b'{');
        for column in &self.columns {
            append(record, &column.name)?;
            record.push(b':');
            match cells.next_if(|(index, _)| *index == column.index) {
                Some((_, cell)) => column.append(cell, record)?,
                None => record.extend(b"null"),
            }
            record.push(b',');
            check_row_size(record.len())?;
        }
        record.pop_if(|last| *last == b',');
        record.push(b'}');
        Ok(())
    }

    pub(super) fn cells_of(&self, record: &[u8]) -> Result<Vec<(u32, Cell)>, Error> {
        let mut fields = parse_row(record)?;
        let mut cells = Vec::new();
        for column in &self.columns {
            if let Some(value) = fields.swap_remove(&column.name).filter(|value| !value.is_null()) {
                let misfit = || Error::misfit(&column.name, &value, "text, numbers, booleans and dates");
                cells.push((column.index, column.cell_of(&value).ok_or_else(misfit)?));
            }
        }
        fields.keys().next().map_or(Ok(cells), |name| Err(Error::unknown_column(name)))
    }
}

impl Column {
    fn note(&mut self, cell: &Cell) {
        self.dates |= matches!(cell, Cell::Moment(_) | Cell::Time(_) | Cell::Duration(_));
        self.times_of_day |= cell.has_time_of_day();
        self.errors |= matches!(cell, Cell::Error(_));
    }

    /// The date or error that a string stands for in this column.
    fn typed(&self, text: &str) -> Option<Cell> {
        let is_error = || text == "#N/A" || text.starts_with('#') && text.ends_with(['!', '?']) && !text.contains(' ');
        if self.errors && is_error() {
            return Some(Cell::Error(text.to_owned()));
        }
        self.dates.then(|| Cell::parse_temporal(text))?
    }

    fn append(&self, cell: &Cell, record: &mut Vec<u8>) -> Result<(), Error> {
        match cell {
            Cell::Text(text) if self.typed(text).is_some() => append(record, &json!({"text": text})),
            Cell::Text(text) => append(record, text),
            Cell::Number(_) | Cell::Bool(_) => {
                record.extend(cell.text(false).bytes());
                Ok(())
            }
            _ => append(record, &cell.text(self.times_of_day)),
        }
    }

    fn cell_of(&self, value: &Value) -> Option<Cell> {
        match value {
            Value::Bool(value) => Some(Cell::Bool(*value)),
            Value::Number(number) => number.as_f64().map(Cell::Number),
            Value::String(text) => Some(self.typed(text).unwrap_or_else(|| Cell::Text(text.clone()))),
            _ => Some(Cell::Text(value.get("text")?.as_str()?.to_owned())),
        }
    }
}
