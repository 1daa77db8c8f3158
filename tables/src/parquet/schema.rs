//! A file's schema and metadata, and the bytes that they are stored as.

use std::{io::Write, sync::Arc};

use parquet::{
    basic::Compression,
    errors::ParquetError,
    file::{
        metadata::{KeyValue, ParquetMetaDataReader},
        properties::{EnabledStatistics, WriterProperties},
        writer::SerializedFileWriter,
    },
    schema::types::SchemaDescPtr,
};

use super::{
    categories::{Categorical, Declared},
    footer::Footer,
    thrift::{Input, LIST},
};
use crate::{error::Error, limits::SCHEMA_ENTRIES, panics::contained};

const VERSION_1: &[u8] = b"prober-parquet 1\n";
const CATEGORIES_KEY: &str = "prober.categories";

/// Whether these bytes are what [`Reader::schema`](super::Reader::schema) gives, rather than another format's.
pub fn is_schema(stored: &[u8]) -> bool {
    stored.starts_with(VERSION_1)
}

pub(super) struct Schema {
    pub columns: SchemaDescPtr,
    pub categories: Declared,
    metadata: Vec<KeyValue>,
}

impl Schema {
    pub(super) fn of(footer: &Footer) -> Result<Self, Error> {
        let encoded = file_metadata(footer);
        let columns = contained(|| ParquetMetaDataReader::decode_schema(&encoded).map_err(Error::corrupt))?;
        let mut metadata = key_values(footer.metadata)?;
        let categories = metadata.extract_if(.., |entry| entry.key == CATEGORIES_KEY).last();
        let categories = categories.and_then(|entry| serde_json::from_str(&entry.value?).ok()).unwrap_or_default();
        Ok(Self { columns, categories, metadata })
    }

    pub(super) fn categoricals(&self) -> Vec<Categorical> {
        let pandas = self.metadata.iter().find(|entry| entry.key == "pandas").and_then(|entry| entry.value.as_ref());
        pandas.map(|described| Categorical::all(&self.columns, described)).unwrap_or_default()
    }

    pub(super) fn from_stored(stored: &[u8]) -> Result<Self, Error> {
        let footer = stored.strip_prefix(VERSION_1).and_then(|footer| Footer::parse(footer).ok());
        footer.and_then(|footer| Self::of(&footer).ok()).ok_or_else(Error::unknown_schema)
    }

    /// Writers encode one schema in several ways. Taking the encoding from an empty file of our own gives a subset the
    /// same bytes as its original.
    pub(super) fn to_stored(&self) -> Result<Vec<u8>, Error> {
        let file = contained(|| {
            let mut file = self.begin_file(Vec::new()).map_err(Error::corrupt)?;
            if !self.categories.is_empty() {
                let categories = serde_json::json!(self.categories).to_string();
                file.append_key_value_metadata(KeyValue::new(CATEGORIES_KEY.into(), categories));
            }
            file.into_inner().map_err(Error::corrupt)
        })?;
        let footer = Footer::parse(file.strip_prefix(b"PAR1").unwrap_or(&file))?;
        Ok([VERSION_1, &file_metadata(&footer)].concat())
    }

    pub(super) fn begin_file<W: Write + Send>(&self, out: W) -> Result<SerializedFileWriter<W>, ParquetError> {
        // A subset is read once and whole, so dictionaries and statistics would only cost time.
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None)
            .set_key_value_metadata((!self.metadata.is_empty()).then(|| self.metadata.clone()))
            .build();
        SerializedFileWriter::new(out, self.columns.root_schema_ptr(), Arc::new(properties))
    }
}

/// A `FileMetaData` of fields 2 and 5. A field's first byte holds the step from the id before it.
fn file_metadata(footer: &Footer) -> Vec<u8> {
    let metadata_field: &[u8] = if footer.metadata.is_empty() { &[] } else { &[(3 << 4) | LIST] };
    [&[(2 << 4) | LIST], footer.schema, metadata_field, footer.metadata, &[0]].concat()
}

fn key_values(list: &[u8]) -> Result<Vec<KeyValue>, Error> {
    let mut input = Input(list);
    let entries = if list.is_empty() { 0 } else { input.structs(LIST)? };
    if entries > SCHEMA_ENTRIES {
        return Err(Error::past_limit("the number of metadata keys", SCHEMA_ENTRIES, "write fewer"));
    }
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let entry = |_| {
        let mut entry = KeyValue { key: String::new(), value: None };
        input.fields(|input, id, wire| match id {
            1 => input.binary(wire).map(|key| entry.key = text(key)),
            2 => input.binary(wire).map(|value| entry.value = Some(text(value))),
            _ => input.skip(wire),
        })?;
        Ok(entry)
    };
    (0..entries).map(entry).collect()
}
