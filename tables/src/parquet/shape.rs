//! A schema as the shape of its JSON: objects, lists, maps and scalars, with the levels at which each is present.

use std::ops::Range;

use parquet::{
    basic::{ConvertedType, Repetition},
    schema::types::{SchemaDescriptor, Type},
};

use super::scalar::Scalar;
use crate::{error::Error, json::ColumnNames};

pub(super) struct Node {
    /// The dotted path that messages name.
    pub path: String,
    pub nullable: bool,
    /// The definition level at which this is there and not null.
    pub defined: i16,
    pub columns: Range<usize>,
    pub shape: Shape,
}

pub(super) enum Shape {
    Scalar(Scalar),
    Object(Vec<Field>),
    /// A map is a list of objects with the fields `key` and `value`.
    List {
        item: Box<Node>,
        repetition: i16,
        is_map: bool,
    },
}

pub(super) struct Field {
    pub name: String,
    /// The name in quotes, and a colon.
    pub label: Vec<u8>,
    pub node: Node,
}

/// The levels at which a node's parent is present.
#[derive(Clone, Copy, Default)]
struct Depth {
    defined: i16,
    repetition: i16,
}

impl Depth {
    fn within_list(self) -> Self {
        Self { defined: self.defined + 1, repetition: self.repetition + 1 }
    }
}

impl Node {
    pub(super) fn of(schema: &SchemaDescriptor) -> Result<Self, Error> {
        let mut builder = Builder { schema, next_column: 0 };
        builder.object(schema.root_schema(), "", Depth::default(), &[])
    }

    /// The key and the value of a map's entry, if the key can be a key in JSON.
    pub(super) fn text_keyed(&self) -> Option<(&Node, &Node)> {
        let Shape::Object(fields) = &self.shape else { return None };
        let [key, value] = &fields[..] else { return None };
        matches!(key.node.shape, Shape::Scalar(Scalar::Bytes { .. })).then_some((&key.node, &value.node))
    }
}

struct Builder<'a> {
    schema: &'a SchemaDescriptor,
    next_column: usize,
}

fn repetition_of(field: &Type) -> Repetition {
    let info = field.get_basic_info();
    if info.has_repetition() { info.repetition() } else { Repetition::REQUIRED }
}

fn list(item: Node, depth: Depth, is_map: bool) -> Node {
    let (path, columns) = (item.path.clone(), item.columns.clone());
    let shape = Shape::List { item: Box::new(item), repetition: depth.repetition + 1, is_map };
    Node { path, nullable: false, defined: depth.defined, columns, shape }
}

impl Builder<'_> {
    fn field(&mut self, field: &Type, path: &str, depth: Depth) -> Result<Node, Error> {
        Ok(match repetition_of(field) {
            Repetition::REQUIRED => self.value(field, path, depth)?,
            Repetition::OPTIONAL => {
                Node { nullable: true, ..self.value(field, path, Depth { defined: depth.defined + 1, ..depth })? }
            }
            Repetition::REPEATED => list(self.value(field, path, depth.within_list())?, depth, false),
        })
    }

    /// A field's value, whatever its own repetition is.
    fn value(&mut self, field: &Type, path: &str, depth: Depth) -> Result<Node, Error> {
        if field.is_primitive() {
            let column = self.next_column;
            self.next_column += 1;
            let shape = Shape::Scalar(Scalar::of(&self.schema.column(column))?);
            let columns = column..column + 1;
            return Ok(Node { path: path.to_owned(), nullable: false, defined: depth.defined, columns, shape });
        }
        let repeated = match field.get_fields() {
            [] => return Err(Error::new(format!("column `{path}` is a struct with no fields; drop it"))),
            [only] if repetition_of(only) == Repetition::REPEATED => only,
            _ => return self.object(field, path, depth, &[]),
        };
        let inner = if repeated.is_group() { repeated.get_fields() } else { &[] };
        let within = depth.within_list();
        // Older writers have no level between a list and its items. These are the specification's rules for telling.
        let is_item = repeated.name() == "array" || repeated.name() == format!("{}_tuple", field.name());
        Ok(match (field.get_basic_info().converted_type(), inner) {
            (ConvertedType::MAP | ConvertedType::MAP_KEY_VALUE, [_, _]) => {
                list(self.object(repeated, path, within, &["key", "value"])?, depth, true)
            }
            (ConvertedType::LIST | ConvertedType::MAP, [item])
                if !is_item && repetition_of(item) != Repetition::REPEATED =>
            {
                list(self.field(item, path, within)?, depth, false)
            }
            (ConvertedType::LIST, _) => list(self.value(repeated, path, within)?, depth, false),
            _ => self.object(field, path, depth, &[])?,
        })
    }

    fn object(&mut self, group: &Type, path: &str, depth: Depth, fixed_names: &[&str]) -> Result<Node, Error> {
        let first = self.next_column;
        let mut names = ColumnNames::default();
        let mut fields = Vec::new();
        for (index, field) in if group.is_group() { group.get_fields() } else { &[] }.iter().enumerate() {
            let name = names.claim(fixed_names.get(index).copied().unwrap_or(field.name()), index);
            let path = if path.is_empty() { name.clone() } else { format!("{path}.{name}") };
            let label = format!("{}:", serde_json::Value::from(name.as_str())).into_bytes();
            fields.push(Field { name, label, node: self.field(field, &path, depth)? });
        }
        let (columns, shape) = (first..self.next_column, Shape::Object(fields));
        Ok(Node { path: path.to_owned(), nullable: false, defined: depth.defined, columns, shape })
    }
}
