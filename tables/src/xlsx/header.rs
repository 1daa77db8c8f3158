//! Telling a sheet's header from a title above it.

use super::{
    cell::{Cell, Row},
    workbook::Workbook,
};
use crate::error::Error;

/// How many rows that are not blank are looked at.
const SAMPLE: usize = 20;

pub(super) struct Guess {
    /// The header's row, from 0.
    pub index: u32,
    pub has_title: bool,
}

struct Outline {
    index: u32,
    first_column: u32,
    filled: usize,
    texts: usize,
}

impl Outline {
    fn of(row: &Row) -> Self {
        let texts = row.cells.iter().filter(|(_, cell)| matches!(cell, Cell::Text(_))).count();
        let first_column = row.cells.first().map_or(0, |(column, _)| *column);
        Self { index: row.index, first_column, filled: row.cells.len(), texts }
    }
}

/// The header is the first row that is not blank, unless that is narrow and a wide row of names follows.
pub(super) fn guess(workbook: &mut Workbook, sheet: &str) -> Result<Option<Guess>, Error> {
    let mut rows = Vec::new();
    workbook.rows(sheet, &mut |row| {
        rows.extend((!row.is_blank()).then(|| Outline::of(&row)));
        Ok(rows.len() < SAMPLE)
    })?;
    let Some(first) = rows.first() else { return Ok(None) };
    let width = rows.iter().map(|row| row.filled).max().unwrap_or(0);
    let wide = rows.iter().position(|row| row.filled * 2 > width).unwrap_or(0);
    let has_title = wide > 0 && {
        let (above, names) = (&rows[wide - 1], &rows[wide]);
        // pandas leaves the cell above its index empty, which makes the header of one column look narrow.
        let follows_index = above.filled + 1 == names.filled && above.first_column > names.first_column;
        let is_set_apart = names.index > above.index + 1;
        (is_set_apart && names.texts > 0) || (names.texts == names.filled && !follows_index)
    };
    Ok(Some(Guess { index: if has_title { rows[wide].index } else { first.index }, has_title }))
}
