//! Writing rows under a stored schema.

use std::{
    collections::HashMap,
    io::{self, Write},
};

use parquet::{
    column::writer::{ColumnWriter, ColumnWriterImpl},
    data_type::DataType,
    errors::ParquetError,
    file::writer::SerializedFileWriter,
};

use super::{
    categories::{self, Categorical},
    scalar::Stored,
    schema::Schema,
    shape::Node,
    shred::{Buffer, Shredder},
};
use crate::{error::Error, limits::ROW_GROUP_BYTES, panics::contained};

/// A Parquet file that is being written. It is not readable until it is finished.
pub struct Writer<W: Write + Send> {
    file: SerializedFileWriter<W>,
    root: Node,
    row_group: Shredder,
    /// The declared categories of each categorical column, by its place.
    categories: HashMap<usize, Vec<String>>,
}

impl<W: Write + Send> Writer<W> {
    /// Begins a file with the schema and metadata that [`Reader::schema`](super::Reader::schema) gave.
    pub fn new(schema: &[u8], out: W) -> Result<Self, Error> {
        let mut schema = Schema::from_stored(schema)?;
        let file = contained(|| schema.begin_file(out).map_err(unwritten))?;
        let categoricals = schema.categoricals().into_iter();
        let declared = |column: Categorical| (column.index, schema.categories.remove(&column.name).unwrap_or_default());
        let categories = categoricals.map(declared).collect();
        Ok(Self { file, root: Node::of(&schema.columns)?, row_group: Shredder::new(schema.columns), categories })
    }

    /// Adds a row, which is a JSON object. A row that does not fit leaves the file as it was.
    pub fn push(&mut self, row: &[u8]) -> Result<(), Error> {
        self.row_group.push(&self.root, row)?;
        if self.row_group.bytes >= ROW_GROUP_BYTES {
            contained(|| self.write_row_group().map_err(unwritten))?;
        }
        Ok(())
    }

    /// Writes the remaining rows and the footer, and flushes.
    pub fn finish(mut self) -> Result<(), Error> {
        contained(|| self.write_row_group().and_then(|()| self.file.finish()).map(drop).map_err(unwritten))
    }

    fn write_row_group(&mut self) -> Result<(), ParquetError> {
        if self.row_group.buffers.iter().all(|buffer| buffer.definitions.is_empty()) {
            return Ok(());
        }
        let columns = self.file.schema_descr().columns().to_vec();
        let mut group = self.file.next_row_group()?;
        self.row_group.bytes = 0;
        for (index, buffer) in self.row_group.buffers.iter_mut().map(std::mem::take).enumerate() {
            if let Some(declared) = self.categories.get(&index) {
                categories::write_column(&mut group, columns[index].clone(), declared, &buffer)?;
            } else if let Some(mut column) = group.next_column()? {
                write_column(column.untyped(), buffer)?;
                column.close()?;
            }
        }
        group.close().map(drop)
    }
}

fn write_column(column: &mut ColumnWriter, buffer: Buffer) -> Result<(), ParquetError> {
    macro_rules! encode {
        ($to:ident, $variant:ident) => {
            encode($to, buffer, |value| if let Stored::$variant(value) = value { Some(value.into()) } else { None })
        };
    }
    match column {
        ColumnWriter::BoolColumnWriter(to) => encode!(to, Bool),
        ColumnWriter::Int32ColumnWriter(to) => encode!(to, Int32),
        ColumnWriter::Int64ColumnWriter(to) => encode!(to, Int64),
        ColumnWriter::Int96ColumnWriter(to) => encode!(to, Int96),
        ColumnWriter::FloatColumnWriter(to) => encode!(to, Float),
        ColumnWriter::DoubleColumnWriter(to) => encode!(to, Double),
        ColumnWriter::ByteArrayColumnWriter(to) => encode!(to, Bytes),
        ColumnWriter::FixedLenByteArrayColumnWriter(to) => encode!(to, Bytes),
    }
}

fn encode<T: DataType>(
    to: &mut ColumnWriterImpl<T>,
    buffer: Buffer,
    unwrap: impl Fn(Stored) -> Option<T::T>,
) -> Result<(), ParquetError> {
    let values: Vec<_> = buffer.values.into_iter().filter_map(unwrap).collect();
    to.write_batch(&values, Some(&buffer.definitions), Some(&buffer.repetitions)).map(drop)
}

fn unwritten(error: ParquetError) -> Error {
    match error {
        ParquetError::External(cause) => cause.downcast().map_or_else(io::Error::other, |cause| *cause).into(),
        _ => Error::new(format!("the rows cannot be written under their schema ({error}); run the pipeline again")),
    }
}
