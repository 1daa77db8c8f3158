//! The atoms of a set's records in one list, and the parts that they make at each grain.

use std::{collections::BTreeSet, ops::Range, rc::Rc};

use bytes::Bytes;

use crate::{
    model::{RecordId, Result},
    parts::{Atom, Editor, Grain},
    sets::{Ranker, Sought, Subset, Unit, ranges},
};

/// Consecutive atoms of one record.
pub(super) type Part = Range<u32>;

/// The parts of a larger one, likeliest first.
pub(super) struct Hints {
    /// By their places among the parts.
    pub(super) order: Vec<Unit>,
    /// The first so many account for the target's rare words. 0 if no word tells the parts apart.
    pub(super) cover: usize,
}

#[derive(Default)]
pub(super) struct Anatomy {
    /// Each with the number of its first atom.
    records: Vec<(RecordId, u32, Rc<[Atom]>)>,
    pub(super) pinned: Subset,
    /// Some record cannot be edited.
    pub(super) is_partial: bool,
}

impl Anatomy {
    pub(super) fn of(editor: &dyn Editor, records: impl Iterator<Item = RecordId>) -> Result<Self> {
        let (mut anatomy, mut first) = (Self::default(), 0);
        for record in records {
            let Some(atoms) = editor.atoms(record)? else {
                anatomy.is_partial = true;
                continue;
            };
            anatomy.pinned.extend((first..).zip(&*atoms).filter(|(_, atom)| atom.is_pinned).map(|(number, _)| number));
            let count = atoms.len() as u32;
            anatomy.records.push((record, first, atoms));
            first += count;
        }
        Ok(anatomy)
    }

    /// Each record, as one part.
    pub(super) fn records(&self) -> impl Iterator<Item = (RecordId, Part)> {
        self.records.iter().map(|(record, first, atoms)| (*record, *first..first + atoms.len() as u32))
    }

    /// The atoms of a part that is not empty, and the number of their record's first.
    fn atoms(&self, part: &Part) -> (&[Atom], u32) {
        let (_, first, atoms) = &self.records[self.records.partition_point(|(_, first, _)| *first <= part.start) - 1];
        (&atoms[(part.start - first) as usize..(part.end - first) as usize], *first)
    }

    pub(super) fn column(&self, part: &Part) -> u64 {
        self.atoms(part).0[0].column
    }

    /// Whether a text in lower case has every word of a part, and it has some.
    pub(super) fn is_quoted(&self, part: &Part, text: &str) -> bool {
        let texts = self.atoms(part).0.iter().map(|atom| String::from_utf8_lossy(&atom.text).to_lowercase());
        let (own, is_between) = (Vec::from_iter(texts).join(" "), |it: char| !it.is_alphanumeric());
        let mut words = own.split(is_between).filter(|word| !word.is_empty()).peekable();
        words.peek().is_some() && words.all(|word| text.split(is_between).any(|other| other == word))
    }

    /// The grains at which something begins, down to the `finest`.
    pub(super) fn grains(&self, finest: Grain) -> BTreeSet<Grain> {
        let all = self.records.iter().flat_map(|(_, _, atoms)| atoms.iter().map(|atom| atom.begins));
        all.filter(|&grain| grain <= finest).collect()
    }

    /// The parts of a part, less those that have nothing to leave out.
    pub(super) fn split(&self, part: &Part, grain: Grain) -> Vec<Part> {
        let (mut parts, mut start) = (Vec::new(), part.start);
        let atoms = if part.is_empty() { &[] } else { self.atoms(part).0 };
        for atoms in atoms.chunk_by(|_, next| next.begins > grain) {
            let end = start + atoms.len() as u32;
            parts.extend(atoms.iter().any(|atom| !atom.is_pinned).then_some(start..end));
            start = end;
        }
        parts
    }

    /// First the parts that share words with `text`, and then their neighbours. The tags around each follow it.
    pub(super) fn hints(&self, parts: &[Part], text: &[u8]) -> Result<Hints> {
        let words =
            |part| Bytes::from(Vec::from_iter(self.atoms(part).0.iter().map(|atom| &atom.text[..])).join(&b' '));
        let (texts, all) = (Vec::from_iter(parts.iter().map(words)), 0..parts.len() as Unit);
        let ranking =
            Ranker::new(&texts[..], vec![all.clone()]).rank(&Sought { text, expected_at: None, copies: 1 })?;
        let (best, others) = ranking.order.split_at(ranking.cover);
        let mut nearest = Vec::from_iter(all);
        nearest.sort_by_key(|&part| best.iter().map(|&hinted| hinted.abs_diff(part)).min());
        let rivals = others.iter().filter(|&&part| ranking.related.contains(part));

        let around = |&part: &Unit| {
            let (atoms, first) = self.atoms(&parts[part as usize]);
            let tags = first + atoms[0].inside?;
            Some(parts.partition_point(|other| other.end <= tags) as Unit)
                .filter(|&at| at < part && parts[at as usize].contains(&tags))
        };
        let with_tags = |&part: &Unit| std::iter::successors(Some(part), around);
        let (mut listed, mut order) = (Subset::new(), Vec::new());
        let later = best.iter().flat_map(with_tags).chain(rivals.chain(&nearest).flat_map(with_tags));
        order.extend(best.iter().copied().chain(later).filter(|&part| listed.insert(part)));
        Ok(Hints { order, cover: best.len() })
    }
}

/// The stretches of some atoms that lie in a record, as that record numbers them.
pub(super) fn own_stretches(atoms: &Subset, record: &Part) -> Vec<Part> {
    let mut own = Subset::new();
    own.insert_range(record.clone());
    ranges(&(own & atoms)).into_iter().map(|part| part.start - record.start..part.end - record.start).collect()
}

pub(super) fn atoms_in<'p>(parts: impl IntoIterator<Item = &'p Part>) -> Subset {
    let mut atoms = Subset::new();
    parts.into_iter().for_each(|part| _ = atoms.insert_range(part.clone()));
    atoms
}
