//! Putting the values of all columns together into one row of JSON.

use std::{collections::HashSet, ops::Range};

use super::{
    column::{Column, Level},
    shape::{Node, Shape},
};
use crate::{error::Error, json::check_row_size};

pub(super) struct Assembler<'a> {
    pub columns: Vec<Column<'a>>,
    pub row: Vec<u8>,
}

impl Assembler<'_> {
    /// Appends the value of `node`, whose columns each go on at the level `repetition`.
    pub(super) fn append(&mut self, node: &Node, repetition: i16) -> Result<(), Error> {
        if node.nullable && self.definition(node)? < node.defined {
            return self.append_absent(node, Level { definition: node.defined - 1, repetition }, b"null");
        }
        match &node.shape {
            Shape::Scalar(scalar) => {
                let value = self.columns[node.columns.start].take(Level { definition: node.defined, repetition })?;
                scalar.append(&value.ok_or_else(|| Error::corrupt("a value is missing"))?, &mut self.row)?;
            }
            Shape::Object(fields) => {
                self.row.push(b'{');
                for field in fields {
                    self.row.extend_from_slice(&field.label);
                    self.append(&field.node, repetition)?;
                    self.row.push(b',');
                }
                self.close(b'}');
            }
            Shape::List { item, repetition: within, is_map } => {
                let entry = item.text_keyed().filter(|_| *is_map);
                if self.definition(node)? <= node.defined {
                    let empty = if entry.is_some() { b"{}" } else { b"[]" };
                    return self.append_absent(node, Level { definition: node.defined, repetition }, empty);
                }
                match entry {
                    Some(entry) => self.append_map(entry, repetition, *within)?,
                    None => self.append_list(item, repetition, *within)?,
                }
            }
        }
        check_row_size(self.row.len())
    }

    fn append_list(&mut self, item: &Node, mut repetition: i16, within: i16) -> Result<(), Error> {
        self.row.push(b'[');
        loop {
            self.append(item, repetition)?;
            self.row.push(b',');
            if !self.goes_on(item, within)? {
                self.close(b']');
                return Ok(());
            }
            repetition = within;
        }
    }

    fn append_map(&mut self, (key, value): (&Node, &Node), mut repetition: i16, within: i16) -> Result<(), Error> {
        let start = self.row.len();
        let mut entries: Vec<[Range<usize>; 2]> = Vec::new();
        self.row.push(b'{');
        while entries.is_empty() || self.goes_on(key, within)? {
            let mut part = |node, after| {
                let from = self.row.len();
                self.append(node, repetition)?;
                self.row.push(after);
                Ok::<_, Error>(from..self.row.len() - 1)
            };
            entries.push([part(key, b':')?, part(value, b',')?]);
            repetition = within;
        }
        self.close(b'}');
        let mut seen = HashSet::new();
        if entries.iter().map(|[key, _]| &self.row[key.clone()]).all(|key| is_object_key(key) && seen.insert(key)) {
            return Ok(());
        }
        // An object would lose some of these entries.
        let object = self.row.split_off(start);
        self.row.push(b'[');
        for entry in entries {
            let [key, value] = entry.map(|part| &object[part.start - start..part.end - start]);
            self.row.extend([br#"{"key":"#, key, br#","value":"#, value, b"},"].concat());
        }
        self.close(b']');
        Ok(())
    }

    /// A null or an empty list takes one level from each column below it.
    fn append_absent(&mut self, node: &Node, level: Level, json: &[u8]) -> Result<(), Error> {
        for column in &mut self.columns[node.columns.clone()] {
            column.take(level)?;
        }
        self.row.extend_from_slice(json);
        check_row_size(self.row.len())
    }

    /// Puts a bracket in place of the last comma.
    fn close(&mut self, bracket: u8) {
        self.row.pop_if(|last| *last == b',');
        self.row.push(bracket);
    }

    fn definition(&mut self, node: &Node) -> Result<i16, Error> {
        let level = self.columns[node.columns.start].peek()?;
        level.map(|level| level.definition).ok_or_else(|| Error::corrupt("a column has too few values"))
    }

    fn goes_on(&mut self, item: &Node, within: i16) -> Result<bool, Error> {
        Ok(self.columns[item.columns.start].peek()?.is_some_and(|level| level.repetition == within))
    }
}

/// `serde_json` reads an object with one of its private keys as a number or as raw JSON.
fn is_object_key(json: &[u8]) -> bool {
    json.starts_with(b"\"") && !json.starts_with(b"\"$serde_json::private::")
}
