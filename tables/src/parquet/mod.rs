//! Parquet files as JSON rows, and back.
//!
//! The `parquet` crate decodes and encodes values. It allocates whatever a file declares, so the footer and the pages
//! are read here, within the [limits](crate::limits).
//!
//! # The stored schema
//!
//! Version 1 is the line `prober-parquet 1`, and then Parquet's `FileMetaData` in Thrift's compact protocol with only
//! its fields 2 (`schema`) and, if the file has any, 5 (`key_value_metadata`). The key `prober.categories` is not from the
//! file: it holds a JSON object with the declared categories of each column that has any. Stores keep these bytes for
//! good, so a change needs a new version, and this one must stay readable.

mod assemble;
mod categories;
mod codecs;
mod column;
mod decimal;
mod encodings;
mod footer;
mod pages;
mod reader;
mod scalar;
mod schema;
mod shape;
mod shred;
mod thrift;
mod writer;

pub use reader::Reader;
pub use schema::is_schema;
pub use writer::Writer;
