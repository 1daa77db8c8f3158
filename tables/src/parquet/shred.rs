//! Taking rows of JSON apart into the levels and values of each column.

use parquet::schema::types::SchemaDescPtr;
use serde_json::{Map, Value};

use super::{
    scalar::Stored,
    shape::{Field, Node, Shape},
};
use crate::{error::Error, json::parse_row};

#[derive(Default)]
pub(super) struct Buffer {
    pub definitions: Vec<i16>,
    pub repetitions: Vec<i16>,
    pub values: Vec<Stored>,
}

/// The rows of one row group.
pub(super) struct Shredder {
    columns: SchemaDescPtr,
    pub buffers: Vec<Buffer>,
    /// About how much memory the buffers take.
    pub bytes: u64,
}

impl Shredder {
    pub(super) fn new(columns: SchemaDescPtr) -> Self {
        let buffers = columns.columns().iter().map(|_| Buffer::default()).collect();
        Self { columns, buffers, bytes: 0 }
    }

    /// Adds a row whole, or not at all.
    pub(super) fn push(&mut self, root: &Node, row: &[u8]) -> Result<(), Error> {
        let row = Value::Object(parse_row(row)?);
        let lengths: Vec<_> =
            self.buffers.iter().map(|buffer| (buffer.definitions.len(), buffer.values.len())).collect();
        self.shred(root, &row, 0).inspect_err(|_| {
            for (buffer, (levels, values)) in self.buffers.iter_mut().zip(lengths) {
                buffer.definitions.truncate(levels);
                buffer.repetitions.truncate(levels);
                buffer.values.truncate(values);
            }
        })
    }

    fn shred(&mut self, node: &Node, value: &Value, repetition: i16) -> Result<(), Error> {
        let misfit = |expected: &str| Error::misfit(&node.path, value, expected);
        match (&node.shape, value) {
            (_, Value::Null) if node.nullable => self.push_levels(node, node.defined - 1, repetition),
            (_, Value::Null) => return Err(misfit("no nulls")),
            (Shape::Scalar(scalar), _) => {
                let column = &self.columns.columns()[node.columns.start];
                let stored = scalar.store(value, column).ok_or_else(|| misfit(&scalar.describe(column)))?;
                let held = if let Stored::Bytes(bytes) = &stored { bytes.len() } else { 0 };
                self.bytes += (size_of::<Stored>() + held) as u64;
                self.buffers[node.columns.start].values.push(stored);
                self.push_levels(node, node.defined, repetition);
            }
            (Shape::Object(fields), Value::Object(object)) => self.shred_object(node, fields, object, repetition)?,
            (Shape::Object(_), _) => return Err(misfit("objects")),
            (Shape::List { item, repetition: within, is_map }, _) => {
                let mut levels = std::iter::once(repetition).chain(std::iter::repeat(*within));
                let is_empty = match (value, item.text_keyed().filter(|_| *is_map)) {
                    (Value::Array(items), _) => {
                        items.iter().zip(levels).try_for_each(|(value, level)| self.shred(item, value, level))?;
                        items.is_empty()
                    }
                    (Value::Object(entries), Some((key_node, value_node))) => {
                        for ((key, value), level) in entries.iter().zip(&mut levels) {
                            self.shred(key_node, &key.as_str().into(), level)?;
                            self.shred(value_node, value, level)?;
                        }
                        entries.is_empty()
                    }
                    _ => return Err(misfit(if *is_map { "maps" } else { "lists" })),
                };
                if is_empty {
                    self.push_levels(node, node.defined, repetition);
                }
            }
        }
        Ok(())
    }

    /// A field that is left out is null.
    fn shred_object(
        &mut self,
        node: &Node,
        fields: &[Field],
        object: &Map<String, Value>,
        repetition: i16,
    ) -> Result<(), Error> {
        let mut known = 0;
        for field in fields {
            let value = object.get(&field.name);
            known += usize::from(value.is_some());
            self.shred(&field.node, value.unwrap_or(&Value::Null), repetition)?;
        }
        let is_unknown = |name: &&String| fields.iter().all(|field| field.name != **name);
        match (known < object.len()).then(|| object.keys().find(is_unknown)).flatten() {
            Some(name) if node.path.is_empty() => Err(Error::unknown_column(name)),
            Some(name) => Err(Error::unknown_column(&format!("{}.{name}", node.path))),
            None => Ok(()),
        }
    }

    fn push_levels(&mut self, node: &Node, definition: i16, repetition: i16) {
        for buffer in &mut self.buffers[node.columns.clone()] {
            buffer.definitions.push(definition);
            buffer.repetitions.push(repetition);
            self.bytes += 2 * size_of::<i16>() as u64;
        }
    }
}
