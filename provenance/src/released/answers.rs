//! What an [`Inquiry`](crate::Inquiry) gives back.

use std::collections::{BTreeMap, BTreeSet};

use crate::{DatasetId, Hop, Method, RecordId};

/// Something seen on the way that the reader of the answer should know.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Note {
    /// Less input gave an output that more input did not.
    NonMonotonic,
    /// The same input gave different outputs.
    Nondeterministic,
    /// The whole input no longer yields the record.
    NotReproducible,
    /// The window does not yield the record, or may hide other ways to it.
    Window,
    /// A specification was unusable, or did not hold when run.
    BadSpec(String),
    /// It is not one-to-one or one-to-many, as was declared or learned.
    WrongShape,
    /// It wrote everything that it had written before when given nothing.
    IgnoresInput,
    /// A needed record of this dataset was read, but no execution wrote it.
    Unlinked,
    /// A needed input of this operator was not kept.
    Lost,
    /// It treats differently two inputs that are equal by value, so which of them is needed cannot be passed upstream.
    TellsEqualsApart,
    /// Its executions share copies of a value, and which got which is not known.
    SharedCopies,
    /// It has more executions than are examined.
    ManyExecutions,
    /// No guess yielded the wanted record, which shows that nothing blocks it only if the operators are monotonic.
    AssumedMonotonic,
    /// The set is so large that only a sample of its records were shown to be needed.
    LargeSet,
    /// There are more sets than are enumerated.
    ManySets,
}

/// What an inquiry rests on.
#[derive(Debug, Default)]
pub struct Findings {
    /// The weakest method used at each operator crossed.
    pub methods: BTreeMap<DatasetId, Method>,
    /// What was noticed, and where.
    pub notes: BTreeSet<(DatasetId, Note)>,
    /// The budget ended the work.
    pub cut_short: bool,
}

/// A set of records that yields the target.
#[derive(Clone, Debug)]
pub struct Explanation {
    /// The set, sorted.
    pub records: Vec<RecordId>,
    /// It was shown that no record can be left out.
    pub minimal: bool,
    /// From the target back to the set. Empty after the first sets.
    pub path: Vec<Hop>,
}

/// What remains to be said once the sets have been given.
#[derive(Debug, Default)]
pub struct Answer {
    /// For union, intersection and impact: the records, each with the number of sets found that hold it.
    pub records: Vec<(RecordId, u64)>,
    /// For uniqueness, if it was settled.
    pub unique: Option<bool>,
    /// The question was answered in full.
    pub complete: bool,
    /// Every set behind the answer was shown to be minimal.
    pub minimal: bool,
    /// How many sets were found.
    pub sets: usize,
    /// If the trail ended before any set: how far it went.
    pub partial_path: Vec<Hop>,
}

/// Why a record is absent.
#[derive(Debug, Default)]
pub struct Blockers {
    /// Without all the records of any one set, the wanted record appears: each is what a MASet leaves out.
    pub sets: Vec<Vec<RecordId>>,
    /// If nothing blocks it: the source records most like it, each traced forward.
    pub nearest: Vec<(RecordId, Trace)>,
    /// The search for blockers came to its end.
    pub complete: bool,
}

/// What depends on a record.
#[derive(Debug, Default)]
pub struct Trace {
    /// The downstream records that vanish without it.
    pub lost: Vec<RecordId>,
    /// The operators whose input changes without it, and whose output does not.
    pub stops_at: Vec<DatasetId>,
    /// Every operator downstream could be asked.
    pub complete: bool,
}
