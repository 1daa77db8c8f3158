//! The values of a record as a tree, each with its bytes and its atoms.

use std::ops::Range;

use bytes::Bytes;
use prober_proto::v1;
use prober_provenance::internal::{Atom, Grain};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{blank, text::Text};

/// What the run says about a record's dataset.
pub(super) struct Rules<'r> {
    pub(super) dataset: &'r str,
    /// Every record is JSON, even one that is no object or list.
    pub(super) is_json: bool,
    /// The dotted paths of the fields that stay in the reduced record.
    pub(super) keys: Vec<&'r str>,
    /// The names of the fields that are never edited.
    pub(super) structure: &'r [&'r str],
    /// What another record has at a JSON Pointer, if that is not blank.
    pub(super) other_at: &'r mut dyn FnMut(&str) -> Option<Value>,
}

/// Where a value is in its record.
#[derive(Clone, Default)]
pub(super) struct Place {
    /// As `RecordPart.field` and `RecordPart.pointer`.
    field: String,
    pointer: String,
    /// As `field`, less the indexes.
    path: String,
    depth: u8,
    column: u64,
    /// The atom of the innermost item of a list that holds it.
    inside: Option<u32>,
}

impl Place {
    pub(super) fn member(&self, name: &str) -> Self {
        let join = |path: &str| if self.depth == 0 { name.to_owned() } else { format!("{path}.{name}") };
        Self { field: join(&self.field), path: join(&self.path), ..self.below(name) }
    }

    pub(super) fn item(&self, index: usize) -> Self {
        Self { field: format!("{}[{index}]", self.field), path: self.path.clone(), ..self.below(&index.to_string()) }
    }

    fn below(&self, name: &str) -> Self {
        Self {
            pointer: format!("{}/{}", self.pointer, name.replace('~', "~0").replace('/', "~1")),
            depth: self.depth.saturating_add(1),
            column: if self.is_root() { self.column ^ xxh3_64(name.as_bytes()) } else { self.column },
            inside: self.inside,
            ..Self::default()
        }
    }

    pub(super) fn is_root(&self) -> bool {
        self.depth == 0
    }

    pub(super) fn part(&self, text: String, is_proven: bool) -> v1::RecordPart {
        let (field, pointer) = (self.field.clone(), self.pointer.clone());
        v1::RecordPart { field, pointer, text, unproven: !is_proven, start: None, end: None }
    }
}

/// How a cell of a row is written.
#[derive(Clone, Copy)]
pub(super) struct Cell {
    pub(super) delimiter: u8,
    /// It was in quotes, or is the row's only cell, and would leave an empty line.
    pub(super) is_quoted: bool,
}

impl Cell {
    fn write(self, text: &str) -> String {
        let is_special = |byte| [self.delimiter, b'\n', b'\r'].contains(&byte);
        match self.is_quoted || text.starts_with('"') || text.bytes().any(is_special) {
            true => format!("\"{}\"", text.replace('"', "\"\"")),
            false => text.into(),
        }
    }
}

/// How a value is written in its record.
#[derive(Clone, Copy)]
pub(super) enum Spelling {
    Json,
    Cell(Cell),
    /// The record is nothing but the value.
    Line,
}

impl Spelling {
    pub(super) fn write(self, value: &Value) -> String {
        match self {
            Self::Json => value.to_string(),
            Self::Cell(cell) => cell.write(&plain(value)),
            Self::Line => plain(value),
        }
    }
}

fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

pub(super) struct Node {
    pub(super) span: Range<usize>,
    pub(super) atoms: Range<u32>,
    pub(super) place: Place,
    pub(super) kind: Kind,
}

pub(super) enum Kind {
    /// One atom. If that is left out, these bytes stand in for it.
    Whole {
        text: String,
        stand_in: String,
    },
    Text(Text, Spelling),
    /// An object or a row. A member that is left out is blank.
    Members(Vec<Node>),
    /// A list. An item that is left out is gone.
    Items(Vec<Node>),
    /// An object or list within a list. Its first atom says whether it is there, whatever it holds.
    Present(Box<Node>),
}

/// Numbers the atoms of a record as a reader of its format comes to its values.
pub(super) struct Builder<'r> {
    rules: Rules<'r>,
    pub(super) atoms: Vec<Atom>,
    /// The coarsest grain at which something has begun since the last atom.
    begun: Option<Grain>,
}

impl<'r> Builder<'r> {
    /// Also gives the place of the whole record.
    pub(super) fn new(rules: Rules<'r>) -> (Self, Place) {
        let root = Place { column: xxh3_64(rules.dataset.as_bytes()), ..Place::default() };
        (Self { rules, atoms: Vec::new(), begun: None }, root)
    }

    fn begin(&mut self, place: &Place) -> u32 {
        let grain = Grain::Fields(place.depth.saturating_sub(1));
        self.begun = Some(self.begun.map_or(grain, |begun| begun.min(grain)));
        self.atoms.len() as u32
    }

    fn push(&mut self, place: &Place, begins: Grain, inside: Option<u32>, is_pinned: bool, text: Bytes) {
        let (begins, inside) = (self.begun.take().unwrap_or(begins), inside.or(place.inside));
        self.atoms.push(Atom { begins, inside, column: place.column, is_pinned, text });
    }

    fn node(&self, first: u32, span: Range<usize>, place: Place, kind: Kind) -> Node {
        Node { span, atoms: first..self.atoms.len() as u32, place, kind }
    }

    /// A value with nothing below it. `None` if it is never edited. One that `is_item` can go whatever it holds.
    pub(super) fn leaf(
        &mut self,
        span: Range<usize>,
        place: Place,
        value: Value,
        spelling: Spelling,
        is_item: bool,
    ) -> Option<Node> {
        let name = place.path.rsplit('.').next().unwrap_or_default();
        if !is_item && self.rules.structure.contains(&name) {
            return None;
        }
        let is_key = self.rules.keys.contains(&place.path.as_str());
        let is_pinned = !is_item && !place.is_root() && (is_key || blank::is_blank(&value));
        let words = value.as_str().filter(|text| !is_pinned && !is_key && blank::of_typed(text).is_none());
        let words = words.map(|text| Text::divide(text, matches!(spelling, Spelling::Line)));
        if let Some((text, atoms)) = words.filter(|(_, atoms)| !atoms.is_empty()) {
            let first = self.begin(&place);
            for atom in atoms {
                self.push(&place, atom.begins, atom.inside.map(|inside| first + inside), false, atom.text);
            }
            return Some(self.node(first, span, place, Kind::Text(text, spelling)));
        }
        let stand_in = match is_pinned {
            true if is_key && !blank::is_blank(&value) => blank::other_than(&value)?,
            true => (self.rules.other_at)(&place.pointer).or_else(|| blank::other_than(&value))?,
            false => blank::of(&value),
        };
        let (first, text) = (self.begin(&place), plain(&value));
        self.push(&place, Grain::Words, None, is_pinned, text.clone().into());
        Some(self.node(first, span, place, Kind::Whole { text, stand_in: spelling.write(&stand_in) }))
    }

    /// An object or a row or, if it `is_list`, a list.
    pub(super) fn parent(
        &mut self,
        span: Range<usize>,
        place: Place,
        is_list: bool,
        children: impl FnOnce(&mut Self, &Place) -> Option<Vec<Node>>,
    ) -> Option<Node> {
        let first = self.begin(&place);
        let children = children(self, &place)?;
        Some(self.node(first, span, place, if is_list { Kind::Items(children) } else { Kind::Members(children) }))
    }

    /// An item of a list that has values of its own.
    pub(super) fn present(
        &mut self,
        place: Place,
        item: impl FnOnce(&mut Self, Place) -> Option<Node>,
    ) -> Option<Node> {
        let first = self.begin(&place);
        self.push(&place, Grain::Words, None, false, Bytes::new());
        // What it holds begins one grain finer.
        let below = Place { inside: Some(first), ..place.clone() };
        let (item, finer) = (item(self, below)?, Grain::Fields(place.depth));
        self.atoms.get_mut(first as usize + 1).into_iter().for_each(|next| next.begins = finer);
        Some(self.node(first, item.span.clone(), place, Kind::Present(item.into())))
    }
}

/// Where a slice lies in the string that it was taken from.
pub(super) fn span_of(slice: &str, source: &str) -> Range<usize> {
    let start = slice.as_ptr().addr() - source.as_ptr().addr();
    start..start + slice.len()
}
