//! What rows of both formats share as JSON.

use std::collections::HashSet;

use serde::Serialize;
use serde_json::{Map, Value};

use crate::{
    error::Error,
    limits::{ROW_BYTES, in_mib},
};

/// Appends a number or a string.
pub(crate) fn append(row: &mut Vec<u8>, value: &(impl Serialize + ?Sized)) -> Result<(), Error> {
    serde_json::to_writer(row, value).map_err(|error| std::io::Error::from(error).into())
}

pub(crate) fn check_row_size(bytes: usize) -> Result<(), Error> {
    if bytes as u64 > ROW_BYTES {
        return Err(Error::past_limit("a row's size", in_mib(ROW_BYTES), "split or drop its largest values"));
    }
    Ok(())
}

pub(crate) fn parse_row(row: &[u8]) -> Result<Map<String, Value>, Error> {
    serde_json::from_slice(row).map_err(|error| {
        Error::new(format!("a row is not a JSON object ({error}); give the table only rows that were read from it"))
    })
}

/// Gives columns distinct names. One with no name, or whose name is taken, is named by its number, as `column3`.
#[derive(Default)]
pub(crate) struct ColumnNames(HashSet<String>);

impl ColumnNames {
    pub(crate) fn claim(&mut self, wanted: &str, index: usize) -> String {
        let free = !wanted.is_empty() && !self.0.contains(wanted);
        let mut name = if free { wanted.to_owned() } else { format!("column{}", index + 1) };
        while !self.0.insert(name.clone()) {
            name.push('_');
        }
        name
    }
}
