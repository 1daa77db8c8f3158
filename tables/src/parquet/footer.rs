//! A file's footer: its schema, and where each column's pages are. Field ids are those of `parquet.thrift`.

use std::{fs::File, os::unix::fs::FileExt};

use super::thrift::{Input, Wire};
use crate::{
    error::Error,
    limits::{FOOTER_BYTES, NESTING, PARQUET_ROWS, SCHEMA_ENTRIES, in_mib},
};

#[derive(Default)]
pub(super) struct Footer<'a> {
    /// The encoded list of schema elements, which is within the limits.
    pub schema: &'a [u8],
    /// The encoded list of keys and values.
    pub metadata: &'a [u8],
    pub row_groups: Vec<RowGroup>,
}

#[derive(Default)]
pub(super) struct RowGroup {
    pub rows: u64,
    pub chunks: Vec<Chunk>,
}

/// The pages of one column in one row group.
#[derive(Clone, Copy, Default)]
pub(super) struct Chunk {
    pub codec: u64,
    pub start: u64,
    pub bytes: u64,
}

pub(super) fn read_footer(file: &File) -> Result<Vec<u8>, Error> {
    let size = file.metadata()?.len();
    let (mut head, mut length, mut tail) = ([0; 4], [0; 4], [0; 4]);
    if size >= 12 {
        file.read_exact_at(&mut head, 0)?;
        file.read_exact_at(&mut length, size - 8)?;
        file.read_exact_at(&mut tail, size - 4)?;
    }
    match (&head, &tail) {
        (b"PAR1", b"PAR1") => {}
        (b"PARE", _) => return Err(Error::new("the file is encrypted; write it without encryption")),
        (b"PAR1", _) => return Err(Error::corrupt("its footer is missing")),
        _ => return Err(Error::new("the file is not Parquet, or is cut short; check its format, or write it again")),
    }
    let length = u64::from(u32::from_le_bytes(length));
    if length > FOOTER_BYTES {
        return Err(Error::past_limit("the footer's size", in_mib(FOOTER_BYTES), "write it with larger row groups"));
    }
    let start = (size - 12).checked_sub(length).ok_or_else(|| Error::corrupt("its footer is longer than itself"))?;
    let mut footer = vec![0; length as usize];
    file.read_exact_at(&mut footer, start + 4)?;
    Ok(footer)
}

impl<'a> Footer<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut footer = Self::default();
        let mut declared_rows = 0;
        Input(bytes).fields(|input, id, wire| {
            let from = input.0;
            match id {
                2 => check_schema(input, wire).map(|()| footer.schema = &from[..from.len() - input.0.len()]),
                3 => input.count(wire).map(|rows| declared_rows = rows),
                4 => (0..input.structs(wire)?)
                    .try_for_each(|_| row_group(input).map(|group| footer.row_groups.push(group))),
                5 => input.skip(wire).map(|()| footer.metadata = &from[..from.len() - input.0.len()]),
                8 => Err(Error::new("the file is encrypted; write it without encryption")),
                _ => input.skip(wire),
            }
        })?;
        let rows = footer.row_groups.iter().fold(0_u64, |rows, group| rows.saturating_add(group.rows));
        if rows > PARQUET_ROWS {
            return Err(Error::past_limit("the number of rows", PARQUET_ROWS, "split it"));
        }
        if footer.schema.is_empty() || rows < declared_rows {
            return Err(Error::corrupt("its footer is incomplete"));
        }
        Ok(footer)
    }
}

/// The `parquet` crate recurses over a schema, and copies each column's whole path.
fn check_schema(input: &mut Input, wire: Wire) -> Result<(), Error> {
    struct Group {
        children_left: u64,
        path_bytes: u64,
    }
    let elements = input.structs(wire)?;
    if elements > SCHEMA_ENTRIES {
        return Err(Error::past_limit("the number of columns", SCHEMA_ENTRIES, "write fewer"));
    }
    let mut open: Vec<Group> = Vec::new();
    let mut all_paths = 0;
    for _ in 0..elements {
        let (mut path_bytes, mut children_left) = (0, 0);
        input.fields(|input, id, wire| match id {
            4 => input.binary(wire).map(|name| path_bytes = name.len() as u64),
            5 => input.count(wire).map(|count| children_left = count),
            1..=9 => input.integer(wire).map(drop),
            _ => input.skip(wire),
        })?;
        while open.pop_if(|group| group.children_left == 0).is_some() {}
        if let Some(parent) = open.last_mut() {
            parent.children_left -= 1;
            path_bytes += parent.path_bytes;
        }
        all_paths += path_bytes;
        if all_paths > FOOTER_BYTES {
            return Err(Error::past_limit("the size of the columns' names", in_mib(FOOTER_BYTES), "shorten them"));
        }
        if open.len() > NESTING {
            return Err(Error::past_limit("the nesting of the schema", NESTING, "flatten it"));
        }
        open.push(Group { children_left, path_bytes });
    }
    Ok(())
}

fn row_group(input: &mut Input) -> Result<RowGroup, Error> {
    let (mut chunks, mut rows) = (Vec::new(), None);
    input.fields(|input, id, wire| match id {
        1 => (0..input.structs(wire)?).try_for_each(|_| chunk(input).map(|chunk| chunks.push(chunk))),
        3 => input.count(wire).map(|count| rows = Some(count)),
        _ => input.skip(wire),
    })?;
    Ok(RowGroup { rows: rows.ok_or_else(|| Error::corrupt("a row group has no length"))?, chunks })
}

fn chunk(input: &mut Input) -> Result<Chunk, Error> {
    let (mut codec, mut bytes, mut data, mut dictionary) = (None, None, None, 0);
    input.fields(|input, id, wire| match id {
        1 if !input.binary(wire)?.is_empty() => {
            Err(Error::new("the file only describes rows that are in other files; name one of those"))
        }
        1 => Ok(()),
        3 => input.fields(|input, id, wire| match id {
            4 => input.count(wire).map(|value| codec = Some(value)),
            7 => input.count(wire).map(|value| bytes = Some(value)),
            9 => input.count(wire).map(|value| data = Some(value)),
            11 => input.count(wire).map(|value| dictionary = value),
            _ => input.skip(wire),
        }),
        _ => input.skip(wire),
    })?;
    let (Some(codec), Some(bytes), Some(data)) = (codec, bytes, data) else {
        return Err(Error::corrupt("a column has no place in it"));
    };
    // Writers put 0 for a page that is not there.
    let start = [dictionary, data].into_iter().filter(|&offset| offset > 0).min().unwrap_or(0);
    Ok(Chunk { codec, start, bytes })
}
