//! Writing a workbook that has only some of the original's records.

use std::{
    fs::File,
    io::{self, BufRead, BufReader},
    path::Path,
};

use calamine::{Sheet, SheetVisible};

use super::{cell::Row, layout::Layout, package::Package, sheet_xml::Extent, workbook::Workbook};
use crate::{error::Error, limits::SHEET_ROWS};

/// The records to put in one sheet.
pub struct Subset<'a> {
    /// What [`Reader::schema`](super::Reader::schema) gave.
    pub schema: &'a [u8],
    /// A JSON Lines file of the records.
    pub rows: &'a Path,
}

struct Table<'a> {
    layout: Layout,
    rows: &'a Path,
}

/// The workbook that the records came from, and the extent of each sheet of it that is to be copied.
struct Original {
    workbook: Workbook,
    sheets: Vec<(Sheet, Extent)>,
}

/// Writes each subset's sheet with its header and only those records. If `original` can be read, its other sheets
/// keep their values, and all sheets keep their order.
pub fn write(out: File, subsets: &[Subset], original: Option<File>) -> Result<(), Error> {
    let mut tables: Vec<Table> = Vec::new();
    for subset in subsets {
        let layout = Layout::from_stored(subset.schema)?;
        if tables.iter().any(|table| table.layout.sheet == layout.sheet) {
            let sheet = layout.sheet;
            return Err(Error::new(format!("sheet `{sheet}` is given two sets of rows; make it one source")));
        }
        tables.push(Table { layout, rows: subset.rows });
    }
    let mut original = original.and_then(|file| Original::open(file, &tables).ok());
    if tables.is_empty() && original.is_none() {
        return Err(Error::new("a workbook needs a sheet; give a subset or a readable original"));
    }
    let mut package = Package::new(out);
    if let Some(Original { workbook, sheets }) = &mut original {
        for (Sheet { name, visible, .. }, extent) in sheets {
            match tables.iter().position(|table| table.layout.sheet == *name) {
                Some(index) => tables.remove(index).add_to(&mut package, *visible)?,
                None => package.add_sheet(name, *visible, *extent, |xml| {
                    workbook.rows(name, &mut |row| Ok(xml.row(&row).map(|()| true)?))
                })?,
            }
        }
    }
    for table in tables {
        table.add_to(&mut package, SheetVisible::Visible)?;
    }
    Ok(package.finish(original.as_ref().and_then(|original| original.workbook.active.as_deref()))?)
}

impl Original {
    /// Reads every sheet that will be copied, so that none turns out unreadable when half is written.
    fn open(file: File, replaced: &[Table]) -> Result<Self, Error> {
        let mut workbook = Workbook::open(file)?;
        let mut sheets = Vec::new();
        for sheet in workbook.sheets.clone() {
            let mut extent = Extent::default();
            if replaced.iter().all(|table| table.layout.sheet != sheet.name) {
                workbook.rows(&sheet.name, &mut |row| {
                    let columns = row.cells.last().map_or(0, |(column, _)| column + 1);
                    extent = Extent { rows: row.index + 1, columns: extent.columns.max(columns) };
                    Ok(true)
                })?;
            }
            sheets.push((sheet, extent));
        }
        Ok(Self { workbook, sheets })
    }
}

impl Table<'_> {
    fn records(&self) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>>> {
        let lines = BufReader::new(File::open(self.rows)?).split(b'\n');
        Ok(lines.filter(|line| !line.as_ref().is_ok_and(|line| line.trim_ascii().is_empty())))
    }

    fn add_to(&self, package: &mut Package, visible: SheetVisible) -> Result<(), Error> {
        let layout = &self.layout;
        let rows = self.records()?.try_fold(u64::from(layout.first_row), |rows, record| record.map(|_| rows + 1))?;
        if rows > SHEET_ROWS.into() {
            return Err(Error::new(format!("a sheet holds at most {SHEET_ROWS} rows; give it fewer")));
        }
        package.add_sheet(&layout.sheet, visible, Extent { rows: rows as u32, columns: layout.width() }, |xml| {
            layout.heading.iter().try_for_each(|row| xml.row(row))?;
            for (index, record) in (layout.first_row..).zip(self.records()?) {
                xml.row(&Row { index, cells: layout.cells_of(&record?)? })?;
            }
            Ok(())
        })
    }
}
