//! Reading the records of one sheet.

use std::{fs::File, io};

use super::{header, layout::Layout, workbook::Workbook};
use crate::{error::Error, limits::SHEET_ROWS};

/// A sheet whose columns are known.
pub struct Reader {
    workbook: Workbook,
    layout: Layout,
    stored_schema: Vec<u8>,
    warnings: Vec<String>,
}

impl Reader {
    /// Opens a sheet, by default the first. `header_row` counts from 1, is guessed if it is not given, and is 0 for a
    /// sheet with no header.
    pub fn open(file: File, sheet: Option<&str>, header_row: Option<u64>) -> Result<Self, Error> {
        let mut workbook = Workbook::open(file)?;
        let mut warnings = Vec::new();
        let sheet = choose_sheet(&workbook, sheet, &mut warnings)?;
        let first_row = match header_row {
            Some(number) => number.min(u64::from(SHEET_ROWS) + 1) as u32,
            None => header::guess(&mut workbook, &sheet)?.map_or(0, |guess| {
                let number = guess.index + 1;
                if guess.has_title {
                    warnings.push(format!(
                        "took row {number} of sheet `{sheet}` for the header, and what is above it for a title; \
                         set `header_row` to say which row it is"
                    ));
                }
                number
            }),
        };
        let layout = Layout::survey(&mut workbook, &sheet, first_row)?;
        if first_row > 0 && layout.heading.last().is_none_or(|row| row.index + 1 != first_row) {
            let number = header_row.unwrap_or(first_row.into());
            return Err(Error::new(format!(
                "row {number} of sheet `{sheet}` is empty; set `header_row` to the row that names the columns"
            )));
        }
        Ok(Self { workbook, stored_schema: layout.to_stored()?, layout, warnings })
    }

    /// The sheet's name, header and columns, as [`write`](super::write) takes them.
    pub fn schema(&self) -> &[u8] {
        &self.stored_schema
    }

    /// What was guessed in opening the sheet.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Calls `each` with every row below the header that is not empty, as a JSON object on one line, and with its
    /// number in the sheet, from 1.
    pub fn for_each(mut self, mut each: impl FnMut(&[u8], u64) -> io::Result<()>) -> Result<(), Error> {
        let mut record = Vec::new();
        self.workbook.rows(&self.layout.sheet, &mut |row| {
            if row.index >= self.layout.first_row && !row.is_blank() {
                record.clear();
                self.layout.append_record(&row, &mut record)?;
                each(&record, u64::from(row.index) + 1)?;
            }
            Ok(true)
        })
    }
}

/// The names of the sheets that are not empty, in order.
pub fn filled_sheets(file: File) -> Result<Vec<String>, Error> {
    let (mut workbook, mut filled) = (Workbook::open(file)?, Vec::new());
    for name in Vec::from_iter(workbook.sheets.iter().map(|sheet| sheet.name.clone())) {
        filled.extend(header::guess(&mut workbook, &name)?.map(|_| name));
    }
    Ok(filled)
}

fn choose_sheet(workbook: &Workbook, wanted: Option<&str>, warnings: &mut Vec<String>) -> Result<String, Error> {
    let names: Vec<&str> = workbook.sheets.iter().map(|sheet| sheet.name.as_str()).collect();
    let listed = |names: &[&str]| format!("`{}`", names.join("`, `"));
    match (wanted, &names[..]) {
        (_, []) => Err(Error::new("the workbook has no sheet of cells; check its format, or save it again")),
        (Some(wanted), _) if names.contains(&wanted) => Ok(wanted.to_owned()),
        (Some(wanted), _) => {
            Err(Error::new(format!("the workbook has no sheet `{wanted}`; set `sheet` to one of {}", listed(&names))))
        }
        (None, [first, others @ ..]) => {
            if !others.is_empty() {
                let others = listed(others);
                warnings.push(format!("read the first sheet, `{first}`, and not {others}; set `sheet` to choose"));
            }
            Ok((*first).to_owned())
        }
    }
}
