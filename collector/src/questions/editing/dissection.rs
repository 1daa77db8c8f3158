//! One record as a tree of its values, each with its bytes and its atoms.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;
use prober_proto::{text_of, v1};
use prober_provenance::internal::{Atom, Edit, Grain};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::{blank, json, row, text::Text};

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

    fn part(&self, text: String, is_proven: bool) -> v1::RecordPart {
        let (field, pointer) = (self.field.clone(), self.pointer.clone());
        v1::RecordPart { field, pointer, text, unproven: !is_proven, start: None, end: None }
    }
}

/// How a value is written in its record.
#[derive(Clone, Copy)]
pub(super) enum Spelling {
    Json,
    Cell(row::Cell),
    /// The record is nothing but the value.
    Line,
}

impl Spelling {
    fn write(self, value: &Value) -> String {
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
    span: Range<usize>,
    atoms: Range<u32>,
    place: Place,
    kind: Kind,
}

enum Kind {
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
    atoms: Vec<Atom>,
    /// The coarsest grain at which something has begun since the last atom.
    begun: Option<Grain>,
}

impl Builder<'_> {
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

pub(super) struct Dissection {
    source: String,
    is_quoted: bool,
    pub(super) header: Option<v1::Header>,
    pub(super) atoms: Rc<[Atom]>,
    root: Node,
}

/// Some rising stretches of atoms.
#[derive(Clone, Copy)]
struct Kept<'k>(&'k [Range<u32>]);

impl Kept<'_> {
    fn first_from(self, atom: u32) -> Option<Range<u32>> {
        self.0.get(self.0.partition_point(|stretch| stretch.end <= atom)).cloned()
    }

    fn has_any(self, atoms: &Range<u32>) -> bool {
        self.first_from(atoms.start).is_some_and(|stretch| stretch.start < atoms.end)
    }

    fn has_all(self, atoms: &Range<u32>) -> bool {
        atoms.is_empty()
            || self.first_from(atoms.start).is_some_and(|it| it.start <= atoms.start && atoms.end <= it.end)
    }

    fn has(self, atom: u32) -> bool {
        self.has_any(&(atom..atom + 1))
    }
}

impl Dissection {
    /// `None` if the record is not text.
    pub(super) fn of(record: &[u8], header: Option<&v1::Header>, rules: Rules) -> Option<Self> {
        let is_binary = |it: char| it.is_ascii_control() && !"\t\n\r\x0c\x1b".contains(it);
        let source = str::from_utf8(record).ok().filter(|source| !source.contains(is_binary))?;
        let text = str::from_utf8(text_of(record)).ok()?;
        // A JSON string is divided as it is written, so that its parts are counted as those of any line.
        let is_quoted = header.is_none() && text.starts_with('"') && text.ends_with('"') && json::parse(text).is_some();
        let text = if is_quoted { &text[1..text.len() - 1] } else { text };
        let (span, root) =
            (span_of(text, source), Place { column: xxh3_64(rules.dataset.as_bytes()), ..Place::default() });
        let json =
            json::parse(text).filter(|_| !is_quoted).filter(|json| rules.is_json || json.get().starts_with(['{', '[']));
        let mut builder = Builder { rules, atoms: Vec::new(), begun: None };
        let root = match (header, json) {
            (Some(header), _) => row::dissect(&mut builder, source, span, header, root),
            (None, Some(json)) => json::dissect(&mut builder, source, json, root),
            (None, None) => builder.leaf(span, root, text.into(), Spelling::Line, false),
        }?;
        Some(Self { source: source.into(), is_quoted, header: header.cloned(), atoms: builder.atoms.into(), root })
    }

    pub(super) fn edited(&self, edit: &Edit) -> String {
        let mut edited = String::new();
        self.write_around(0..self.source.len(), std::slice::from_ref(&self.root), edit, &mut edited);
        edited
    }

    /// Copies a span, except for the nodes in it.
    fn write_around(&self, mut span: Range<usize>, nodes: &[Node], edit: &Edit, out: &mut String) {
        for node in nodes {
            *out += &self.source[std::mem::replace(&mut span.start, node.span.end)..node.span.start];
            self.write(node, edit, out);
        }
        *out += &self.source[span];
    }

    fn write(&self, node: &Node, edit: &Edit, out: &mut String) {
        let kept = Kept(&edit.kept);
        match &node.kind {
            _ if kept.has_all(&node.atoms) => *out += &self.source[node.span.clone()],
            Kind::Whole { stand_in, .. } => *out += stand_in,
            Kind::Text(text, spelling) => {
                *out += &spelling.write(&text.edited(|atom| kept.has(node.atoms.start + atom), edit.marks_gaps).into());
            }
            Kind::Members(members) => self.write_around(node.span.clone(), members, edit, out),
            Kind::Items(items) => {
                let is_there = |item: &&Node| match item.kind {
                    Kind::Present(_) => kept.has(item.atoms.start),
                    _ => kept.has_any(&item.atoms),
                };
                out.push('[');
                for (index, item) in items.iter().filter(is_there).enumerate() {
                    out.extend((index > 0).then_some(','));
                    self.write(item, edit, out);
                }
                out.push(']');
            }
            Kind::Present(item) => self.write(item, edit, out),
        }
    }

    /// Names rising stretches of atoms, each with whether it is proven.
    pub(super) fn parts(&self, stretches: &[(Range<u32>, bool)]) -> Vec<v1::RecordPart> {
        let mut parts = Vec::new();
        add_parts(&self.root, stretches, &mut parts);
        let offsets = parts.iter_mut().flat_map(|part| part.start.iter_mut().chain(&mut part.end));
        offsets.for_each(|offset| *offset += u64::from(self.is_quoted));
        parts
    }
}

fn add_parts(node: &Node, stretches: &[(Range<u32>, bool)], parts: &mut Vec<v1::RecordPart>) {
    let later = &stretches[stretches.partition_point(|(stretch, _)| stretch.end <= node.atoms.start)..];
    let own = &later[..later.partition_point(|(stretch, _)| stretch.start < node.atoms.end)];
    let Some((first, is_proven)) = own.first().cloned() else { return };
    let is_whole_field = first.start <= node.atoms.start && node.atoms.end <= first.end && !node.place.is_root();
    match &node.kind {
        Kind::Whole { text, .. } if node.place.is_root() => {
            let (start, end) = (Some(0), Some(text.chars().count() as u64));
            parts.push(v1::RecordPart { start, end, ..node.place.part(text.clone(), is_proven) });
        }
        Kind::Whole { text, .. } => parts.push(node.place.part(text.clone(), is_proven)),
        Kind::Text(text, _) if is_whole_field => parts.push(node.place.part(text.whole().into(), is_proven)),
        Kind::Text(text, _) => {
            let proof = |atom: u32| {
                let atom = node.atoms.start + atom;
                let holder = own.get(own.partition_point(|(stretch, _)| stretch.end <= atom));
                holder.filter(|(stretch, _)| stretch.contains(&atom)).map(|(_, is_proven)| *is_proven)
            };
            parts.extend(text.stretches(proof).into_iter().map(|(points, words, is_proven)| v1::RecordPart {
                start: Some(points.start),
                end: Some(points.end),
                ..node.place.part(words.into(), is_proven)
            }));
        }
        Kind::Members(children) | Kind::Items(children) => children.iter().for_each(|it| add_parts(it, own, parts)),
        Kind::Present(item) => {
            let before = parts.len();
            add_parts(item, own, parts);
            parts.extend((parts.len() == before).then(|| node.place.part(String::new(), is_proven)));
        }
    }
}

/// Where a slice lies in the string that it was taken from.
pub(super) fn span_of(slice: &str, source: &str) -> Range<usize> {
    let start = slice.as_ptr().addr() - source.as_ptr().addr();
    start..start + slice.len()
}
