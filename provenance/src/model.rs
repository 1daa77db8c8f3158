//! The nouns that every module shares.

use std::{ops::Range, rc::Rc};

use foldhash::HashMap;

/// A hash of a record: equal records of one dataset have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest(pub u128);

/// A source, or an operator and its output. A dataset's number is above those of its inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DatasetId(pub u32);

/// One invocation of an operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ExecutionId {
    /// The operator.
    pub dataset: DatasetId,
    /// Tells it from the operator's other executions.
    pub number: u32,
}

/// A captured record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RecordId {
    /// Its dataset.
    pub dataset: DatasetId,
    /// Set if `position` counts what this operator read, rather than what was written.
    pub read_by: Option<DatasetId>,
    /// From 1.
    pub position: u64,
}

impl RecordId {
    /// The record at a position of a dataset.
    pub fn new(dataset: DatasetId, position: u64) -> Self {
        Self { dataset, read_by: None, position }
    }
}

/// A source record that an older run had, and this one lacks.
#[derive(Clone, Copy, Debug)]
pub struct Restored {
    /// It stood just before this record, which may be one past the last.
    pub before: RecordId,
    /// It is fed as [`Fed::Novel`].
    pub digest: Digest,
}

/// One record that an execution read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Input {
    /// The dataset that it was read as.
    pub dataset: DatasetId,
    /// Its position there, as the execution counts.
    pub position: u64,
}

/// One record that an execution wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Written {
    /// The execution.
    pub execution: ExecutionId,
    /// Its position in the dataset.
    pub position: u64,
}

impl Written {
    pub(crate) fn record(self) -> RecordId {
        RecordId::new(self.execution.dataset, self.position)
    }
}

/// How an output was tied to inputs, from the strongest evidence to the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    /// The operator declared every way in which it arises.
    Exact,
    /// The operator was run on subsets.
    Replay,
    /// The operator declared the inputs that it used.
    Io,
    /// The output's fields name input records.
    ForeignKey,
    /// Nothing is known but that the operator's whole input yielded it.
    None,
}

impl Method {
    /// It may name more than is needed, and misses other ways.
    pub(crate) fn is_loose(self) -> bool {
        matches!(self, Self::Io | Self::ForeignKey)
    }
}

/// What an operator declared about one output.
#[derive(Debug)]
pub struct Spec {
    /// The kind of declaration.
    pub method: Method,
    /// Sets of inputs, each sorted, of which any one yields the output. At least one.
    pub ways: Vec<Vec<Input>>,
    /// The operator's own words.
    pub how: String,
}

/// The best usable specification of an output.
#[derive(Clone, Debug, Default)]
pub struct Declared {
    /// The specification, if any is usable.
    pub spec: Option<Rc<Spec>>,
    /// What is wrong with a better one that had to be passed over.
    pub fault: Option<String>,
}

/// One operator turning some records into others.
#[derive(Clone, Debug)]
pub struct Hop {
    /// The operator.
    pub dataset: DatasetId,
    /// What the hop rests on.
    pub method: Method,
    /// The positions of what it wrote: several only where equal copies were needed.
    pub outputs: Vec<u64>,
    /// What it needed.
    pub inputs: Vec<RecordId>,
    /// The operator's own words.
    pub how: String,
}

/// One input dataset of an execution, whose inputs are known by their index.
#[derive(Clone, Debug)]
pub struct Port {
    /// The dataset.
    pub dataset: DatasetId,
    /// Its records' indexes.
    pub indexes: Range<u32>,
}

/// One record given to a replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fed {
    /// The execution's input with this index.
    Captured(u32),
    /// A record that an earlier replay of this dataset's operator wrote, and that the execution did not read.
    Novel(DatasetId, Digest),
}

/// What came of a replay.
#[derive(Clone, Debug)]
pub enum Outcome {
    /// Its whole output, in order.
    Wrote(Rc<[Digest]>),
    /// It crashed or timed out, which says nothing of its output.
    Failed,
    /// The operator cannot be run.
    Unavailable,
}

/// What an execution is asked to yield.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Goal {
    /// At least so many copies of a record.
    Copies(Digest, u32),
    /// Any record that meets the question's condition.
    Wanted,
}

/// Why work ended early.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Stop {
    /// Executions or time ran out, or the caller lost interest. What was found so far stands.
    #[error("the budget is spent")]
    Budget,
    /// The run could not be read.
    #[error("{0}")]
    Broken(String),
}

pub(crate) type Result<T> = std::result::Result<T, Stop>;

/// How many copies there are of each record.
pub fn bag(digests: &[Digest]) -> HashMap<Digest, usize> {
    let mut bag = HashMap::default();
    digests.iter().for_each(|&digest| *bag.entry(digest).or_default() += 1);
    bag
}

pub(crate) fn copies_in(digests: &[Digest], digest: Digest) -> usize {
    digests.iter().filter(|&&other| other == digest).count()
}

/// A record of which `part` has more copies than `whole`.
pub(crate) fn excess(part: &[Digest], whole: &[Digest]) -> Option<Digest> {
    let mut unmatched = bag(part);
    for digest in whole {
        unmatched.entry(*digest).and_modify(|count| *count = count.saturating_sub(1));
    }
    part.iter().copied().find(|digest| unmatched[digest] > 0)
}

/// A record of which one list has more copies than the other.
pub(crate) fn difference(left: &[Digest], right: &[Digest]) -> Option<Digest> {
    if left == right { None } else { excess(left, right).or_else(|| excess(right, left)) }
}
