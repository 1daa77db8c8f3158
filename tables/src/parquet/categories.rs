//! The categories of pandas' categorical columns, which decide how a program compares, sorts and groups by them.
//!
//! Parquet has no place for them in a schema: they are the dictionary of the column's pages, in its order. The
//! `parquet` crate can only write a dictionary in order of appearance, so those pages are written here.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io::Write,
};

use bytes::Bytes;
use parquet::{
    basic::{Compression, Encoding, Type},
    column::{
        page::{CompressedPage, Page, PageWriter},
        writer::ColumnCloseResult,
    },
    errors::ParquetError,
    file::{
        metadata::ColumnChunkMetaData,
        writer::{SerializedPageWriter, SerializedRowGroupWriter, TrackedWrite},
    },
    schema::types::{ColumnDescPtr, SchemaDescriptor},
};
use serde_json::Value;

use super::{scalar::Stored, shred::Buffer, thrift::Input};
use crate::limits::CATEGORY_BYTES;

/// Categories that someone chose, by the name of their column.
pub(super) type Declared = BTreeMap<String, Vec<String>>;

pub(super) struct Categorical {
    /// Its place among the file's columns.
    pub index: usize,
    pub name: String,
    is_ordered: bool,
}

impl Categorical {
    /// `described` is what pandas keeps in the file's metadata. Only text comes back from a file as a categorical.
    pub(super) fn all(schema: &SchemaDescriptor, described: &str) -> Vec<Self> {
        let described: Value = serde_json::from_str(described).unwrap_or_default();
        let fields = described["columns"].as_array().into_iter().flatten();
        let orders: HashMap<&str, bool> = fields
            .filter(|field| field["pandas_type"] == "categorical")
            .filter_map(|field| Some((field["field_name"].as_str()?, field["metadata"]["ordered"] == true)))
            .collect();
        let categorical = |(index, column): (usize, &ColumnDescPtr)| {
            let is_flat = column.path().parts().len() == 1 && column.max_rep_level() == 0;
            let is_ordered = *orders.get(column.name())?;
            (is_flat && column.physical_type() == Type::BYTE_ARRAY).then(|| Self {
                index,
                name: column.name().into(),
                is_ordered,
            })
        };
        schema.columns().iter().enumerate().filter_map(categorical).collect()
    }

    /// The categories in the column's first page, unless pandas took them from the data. It sorts those, and would
    /// find only some of them in a subset.
    pub(super) fn declared_in(&self, first: Page) -> Option<Vec<String>> {
        let Page::DictionaryPage { buf, num_values, .. } = first else { return None };
        let mut input = Input(Some(&buf[..]).filter(|page| page.len() <= CATEGORY_BYTES)?);
        let category = |_| {
            let length = u32::from_le_bytes(input.take(4).ok()?.try_into().ok()?);
            String::from_utf8(input.take(length.into()).ok()?.into()).ok()
        };
        let categories: Vec<String> = (0..num_values).map(category).collect::<Option<_>>()?;
        (self.is_ordered || !categories.is_sorted()).then_some(categories)
    }
}

/// Writes the next column of a row group. Its dictionary is the declared categories, and then its other values, sorted.
pub(super) fn write_column<W: Write + Send>(
    group: &mut SerializedRowGroupWriter<W>,
    column: ColumnDescPtr,
    declared: &[String],
    buffer: &Buffer,
) -> Result<(), ParquetError> {
    let values = buffer.values.iter().filter_map(|it| if let Stored::Bytes(it) = it { Some(it.data()) } else { None });
    let used: BTreeSet<&[u8]> = values.clone().collect();
    let (mut codes, mut dictionary) = (HashMap::new(), Vec::new());
    for category in declared.iter().map(String::as_bytes).chain(used) {
        let next = codes.len() as u32;
        codes.entry(category).or_insert_with(|| {
            dictionary.extend([&(category.len() as u32).to_le_bytes(), category].concat());
            next
        });
    }
    let mut data = Vec::new();
    if column.max_def_level() > 0 {
        let levels = runs_of_one(buffer.definitions.iter().map(|&level| level as u32), 1);
        data.extend([&(levels.len() as u32).to_le_bytes(), &levels[..]].concat());
    }
    let bits = (codes.len().max(2) - 1).ilog2() + 1;
    data.push(bits as u8);
    data.extend(runs_of_one(values.map(|value| codes[value]), bits));

    let (rows, mut chunk) = (buffer.definitions.len(), TrackedWrite::new(Vec::new()));
    let mut pages = SerializedPageWriter::new(&mut chunk);
    let mut write = |page: Page| pages.write_page(CompressedPage::new(page.clone(), page.buffer().len()));
    let (num_values, encoding) = (codes.len() as u32, Encoding::PLAIN);
    let first = write(Page::DictionaryPage { buf: dictionary.into(), num_values, encoding, is_sorted: false })?;
    write(Page::DataPage {
        buf: data.into(),
        num_values: rows as u32,
        encoding: Encoding::RLE_DICTIONARY,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    })?;
    let chunk = Bytes::from(chunk.into_inner()?);
    let metadata = ColumnChunkMetaData::builder(column)
        .set_compression(Compression::UNCOMPRESSED)
        .set_encodings(vec![Encoding::PLAIN, Encoding::RLE, Encoding::RLE_DICTIONARY])
        .set_num_values(rows as i64)
        .set_total_compressed_size(chunk.len() as i64)
        .set_total_uncompressed_size(chunk.len() as i64)
        .set_dictionary_page_offset(Some(0))
        .set_data_page_offset(first.bytes_written as i64)
        .build()?;
    let (bytes_written, rows_written) = (chunk.len() as u64, rows as u64);
    let (bloom_filter, column_index, offset_index) = Default::default();
    let closed = ColumnCloseResult { bytes_written, rows_written, metadata, bloom_filter, column_index, offset_index };
    group.append_column(&chunk, closed)
}

/// Parquet's run-length encoding at its simplest. A run begins with twice its length.
fn runs_of_one(numbers: impl Iterator<Item = u32>, bits: u32) -> Vec<u8> {
    numbers.flat_map(|number| [2].into_iter().chain(number.to_le_bytes()).take(1 + bits.div_ceil(8) as usize)).collect()
}
