//! One record that has been taken apart: writing it with some of its atoms, and naming those.

use std::{ops::Range, rc::Rc};

use prober_proto::{split_row, text_of, v1};
use prober_provenance::internal::{Atom, Edit};

use super::{
    json, row,
    text::GAP,
    tree::{Builder, Kind, Node, Rules, Spelling, span_of},
};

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
        let span = span_of(text, source);
        let json =
            json::parse(text).filter(|_| !is_quoted).filter(|json| rules.is_json || json.get().starts_with(['{', '[']));
        let (mut builder, root) = Builder::new(rules);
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
        // A row with nothing in any cell would be no record.
        if let Some(delimiter) = self.header.as_ref().map(|header| header.delimiter as u8)
            && edited != self.source
            && split_row(edited.as_bytes(), delimiter).iter().all(|cell| cell.trim().is_empty())
        {
            let first = self.root.span.start;
            edited.insert_str(first + usize::from(edited[first..].starts_with('"')), GAP);
        }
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
