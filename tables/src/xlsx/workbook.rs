//! An open workbook, whose sheets are read row by row.

use std::{
    fs::File,
    io::{BufReader, Seek},
};

use calamine::{Reader, Sheet, SheetType, Xlsx};

use super::{
    archive,
    cell::{Cell, Row},
};
use crate::{
    error::Error,
    json::check_row_size,
    limits::{SHEET_COLUMNS, SHEET_ROWS},
    panics::contained,
};

pub(super) struct Workbook {
    xlsx: Xlsx<BufReader<File>>,
    /// The sheets that hold cells, in order.
    pub sheets: Vec<Sheet>,
    /// The sheet that the workbook opens at.
    pub active: Option<String>,
}

impl Workbook {
    pub(super) fn open(mut file: File) -> Result<Self, Error> {
        contained(|| {
            let active_tab = archive::check(&file)?;
            file.rewind()?;
            let xlsx = Xlsx::new(BufReader::new(file)).map_err(Error::corrupt)?;
            let all = xlsx.sheets_metadata();
            let active = all.get(active_tab).map(|sheet| sheet.name.clone());
            let sheets = all.iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).cloned().collect();
            Ok(Self { xlsx, sheets, active })
        })
    }

    /// Calls `each` with the rows that have a cell, in order, for as long as it returns true.
    pub(super) fn rows(&mut self, sheet: &str, each: &mut dyn FnMut(Row) -> Result<bool, Error>) -> Result<(), Error> {
        let from_1904 = self.xlsx.has_1904_epoch();
        let mut cells = contained(|| self.xlsx.worksheet_cells_reader(sheet).map_err(Error::corrupt))?;
        let (mut row, mut bytes) = (Row { index: 0, cells: Vec::new() }, 0);
        while let Some(found) = contained(|| cells.next_cell().map_err(Error::corrupt))? {
            let Some(cell) = Cell::read(found.get_value(), from_1904) else { continue };
            let (index, column) = found.get_position();
            if index >= SHEET_ROWS || column >= SHEET_COLUMNS {
                let limit = format!("{SHEET_ROWS} rows and {SHEET_COLUMNS} columns");
                return Err(Error::past_limit("a cell's position", limit, "save the sheet as CSV"));
            }
            if row.cells.last().is_some_and(|&(last, _)| (index, column) <= (row.index, last)) {
                return Err(Error::corrupt("its cells are out of order"));
            }
            if index != row.index {
                let full = std::mem::replace(&mut row, Row { index, cells: Vec::new() });
                bytes = 0;
                if !full.cells.is_empty() && !each(full)? {
                    return Ok(());
                }
            }
            // Each cell may name the same long shared string.
            bytes += if let Cell::Text(text) = &cell { text.len() } else { 0 };
            check_row_size(bytes)?;
            row.cells.push((column, cell));
        }
        if !row.cells.is_empty() {
            each(row)?;
        }
        Ok(())
    }
}
