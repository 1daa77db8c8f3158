//! The inside of a record, as a search sees it. Only the host knows what its formats mean.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;

use crate::model::{Digest, RecordId, Result};

/// How finely a record is divided, from coarse to fine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grain {
    /// Into the fields and the items of lists that lie this deep in it, from 0.
    Fields(u8),
    Paragraphs,
    Sentences,
    Words,
}

/// The least that can be left out of a record: a word, a value, a pair of tags, or an attribute.
#[derive(Clone, Debug)]
pub struct Atom {
    /// A part begins here at this grain, and at every finer one.
    pub begins: Grain,
    /// The atom of the innermost tags around it.
    pub inside: Option<u32>,
    /// The same for the atoms of one top-level field, in every record of a dataset.
    pub column: u64,
    /// It stays in the reduced record, since it is a key or is empty already. To leave it out is to put another value
    /// in its place.
    pub is_pinned: bool,
    pub text: Bytes,
}

/// A record with only some of its atoms.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edit {
    /// Rising.
    pub kept: Vec<Range<u32>>,
    /// Something marks where words were left out, so that those around them neither meet nor move.
    pub marks_gaps: bool,
}

/// What is needed of a record.
#[derive(Clone, Debug, Default)]
pub struct Reduction {
    /// It was run, and yields the target.
    pub edit: Edit,
    /// Rising stretches of atoms, each with whether it was shown to be needed.
    pub parts: Vec<(Range<u32>, bool)>,
}

/// Takes records apart, and makes valid ones of their parts.
pub trait Editor {
    /// In the record's order. `None` if it cannot be edited.
    fn atoms(&self, record: RecordId) -> Result<Option<Rc<[Atom]>>>;

    /// The digest by which a replay can be fed the edited record, as `Fed::Novel`.
    fn edit(&self, record: RecordId, edit: Edit) -> Result<Digest>;
}
