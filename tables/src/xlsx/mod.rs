//! The sheets of Excel workbooks as JSON rows, and back.
//!
//! # The stored schema
//!
//! Version 1 is the line `prober-xlsx 1`, and then a JSON object. Rows and columns count from 0 in it.
//!
//! | key | holds |
//! |---|---|
//! | `sheet` | the sheet's name |
//! | `first_row` | the row after the header, where records begin |
//! | `heading` | the header and the rows above it, each as `{"index", "cells"}`, where a cell is `[column, {type: value}]` |
//! | `columns` | each column as `{"name", "index", "dates", "times_of_day", "errors"}` |
//!
//! A cell's type is `text`, `number`, `bool`, `error`, `moment` (milliseconds since 1970), `time` or `duration` (both in
//! milliseconds). Stores keep these bytes for good, so a change needs a new version, and this one must stay readable.

mod archive;
mod cell;
mod header;
mod layout;
mod package;
mod reader;
mod sheet_xml;
mod workbook;
mod writer;

pub use reader::{Reader, filled_sheets};
pub use writer::{Subset, write};
