//! What the algorithms ask of their caller: to read records, to execute operators, and to keep the budget.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;

use crate::{
    attribution::Attribution,
    evidence::Ledger,
    model::copies_in,
    model::{
        DatasetId, Declared, Digest, ExecutionId, Fed, Goal, Input, Outcome, Port, RecordId, Restored, Result, Written,
    },
    parts::Editor,
    sets::{Subset, Verdict},
};

/// One question's surroundings.
#[derive(Clone, Copy)]
pub struct Host<'a> {
    pub records: &'a dyn Records,
    pub executor: &'a dyn Executor,
    pub budget: &'a dyn Budget,
    pub ledger: &'a Ledger,
}

impl<'a> Host<'a> {
    pub(crate) fn node(&self, dataset: DatasetId) -> &'a Node {
        &self.records.graph()[dataset.0 as usize]
    }

    /// Judges some subsets, whose replays may run at once.
    pub(crate) fn each_verdict(
        self,
        subsets: &[Subset],
        mut judge: impl FnMut(&Subset) -> Result<Verdict>,
    ) -> Result<Vec<Verdict>> {
        let mut verdicts = vec![Verdict::Unknown; subsets.len()];
        self.executor.side_by_side(subsets.len(), &mut |at| {
            self.budget.check()?;
            verdicts[at] = judge(&subsets[at])?;
            Ok(())
        })?;
        Ok(verdicts)
    }

    pub(crate) fn meets(&self, goal: Goal, outputs: &[Digest]) -> bool {
        match goal {
            Goal::Copies(digest, count) => copies_in(outputs, digest) >= count as usize,
            Goal::Wanted => outputs.iter().any(|&output| self.executor.is_wanted(output)),
        }
    }
}

/// A dataset, and the operator that writes it unless it is a source.
#[derive(Debug)]
pub struct Node {
    pub inputs: Vec<DatasetId>,
    pub executions: u64,
    pub properties: Properties,
}

/// What was declared or learned about an operator.
#[derive(Clone, Copy, Debug, Default)]
pub struct Properties {
    /// Whether more input never takes an output away, if that was said.
    pub monotonic: Option<bool>,
    pub nondeterministic: bool,
    /// It is meant to answer by chance, and so is `nondeterministic` too.
    pub stochastic: bool,
    /// It is one-to-one or one-to-many.
    pub per_record: bool,
    /// It opens an input itself, and does not get it on stdin.
    pub reads_by_name: bool,
}

/// One execution, or a window on it, without its records' bytes. Inputs and outputs are known by their index.
#[derive(Debug, Default)]
pub struct Outline {
    pub ports: Vec<Port>,
    pub inputs: Vec<Digest>,
    /// Each input's [`Input::position`], rising within a port.
    pub positions: Vec<u64>,
    /// Each input's position among all that the operator read of that dataset.
    pub read_positions: Vec<u64>,
    pub outputs: Rc<[Digest]>,
    /// Each output's position in the dataset, rising.
    pub output_positions: Vec<u64>,
    /// These outputs are all that the operator wrote, from exactly these inputs.
    pub whole: bool,
    /// The operator read more than this window holds.
    pub clipped: bool,
    /// Set if it is no window, but the part of a large execution that [`Bulk::excerpt`] was given.
    pub excerpt_of: Option<Rc<Extent>>,
}

/// The size of a finished execution that is not to be loaded whole. Its inputs are known by their index among all.
#[derive(Debug)]
pub struct Extent {
    pub ports: Vec<Port>,
    pub outputs: u32,
    /// How many of its records, inputs and outputs together, may be loaded.
    pub most: u64,
    /// As [`Outline::whole`].
    pub whole: bool,
    pub has_specs: bool,
}

impl Extent {
    pub(crate) fn inputs(&self) -> u32 {
        self.ports.last().map_or(0, |port| port.indexes.end)
    }

    /// Whether it may be loaded whole, and has no more than so many records.
    pub(crate) fn is_within(&self, records: u64) -> bool {
        u64::from(self.inputs()) + u64::from(self.outputs) <= records.min(self.most)
    }

    /// Whether it wrote as many records as it read.
    pub(crate) fn is_in_step(&self) -> bool {
        self.inputs() == self.outputs
    }

    pub(crate) fn index_of(&self, input: Input) -> Option<u32> {
        let port = self.ports.iter().find(|port| port.dataset == input.dataset)?;
        port.indexes.clone().nth((input.position as usize).checked_sub(1)?)
    }

    pub(crate) fn input(&self, index: u32) -> Input {
        let port = &self.ports[self.ports.partition_point(|port| port.indexes.end <= index)];
        Input { dataset: port.dataset, position: u64::from(index - port.indexes.start) + 1 }
    }
}

/// Which record of a dataset an input is.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// The input, named by its reader.
    pub read: RecordId,
    /// The record that was written. `read` itself if no equal one was.
    pub written: RecordId,
    /// Equal records were written, and nothing but their order picks this one.
    pub is_guess: bool,
}

/// A captured run.
pub trait Records {
    /// By [`DatasetId`].
    fn graph(&self) -> &[Node];

    /// The latest `limit` executions of an operator.
    fn executions(&self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>>;

    /// Every copy of a record in an operator's output, by position.
    fn copies(&self, dataset: DatasetId, digest: Digest) -> Result<Rc<[Written]>>;

    /// The first so many of them.
    fn some_copies(&self, dataset: DatasetId, digest: Digest, most: usize) -> Result<Vec<Written>> {
        Ok(self.copies(dataset, digest)?.iter().copied().take(most).collect())
    }

    /// A record of an operator's output, or else its first copy. `None` if no execution that counts wrote one.
    fn written(&self, record: RecordId, digest: Digest) -> Result<Option<Written>> {
        let copies = self.copies(record.dataset, digest)?;
        Ok(copies.get(copies.binary_search_by_key(&record.position, |copy| copy.position).unwrap_or(0)).copied())
    }

    /// The executions of `operator` that read a record from `dataset`.
    fn readers(&self, operator: DatasetId, dataset: DatasetId, digest: Digest) -> Result<Vec<ExecutionId>>;

    fn record(&self, record: RecordId) -> Result<(Digest, Bytes)>;

    /// `None` if the input was not kept.
    fn link(&self, execution: ExecutionId, input: Input) -> Result<Option<Link>>;

    /// The best specification of an output.
    fn spec(&self, output: Written) -> Result<Declared>;

    /// A window is placed to hold the causes of the output at `focus`. Later calls must give the same outline,
    /// until [`Bulk::excerpt`] is called.
    fn outline(&self, execution: ExecutionId, focus: Option<u64>) -> Result<Rc<Outline>>;

    /// The bytes of the first of some inputs, and of as many of the next as are stored with it.
    fn block(&self, execution: ExecutionId, indexes: Range<u32>) -> Result<Vec<Bytes>>;

    /// What `index` found for this execution, if it was kept.
    fn attribution(&self, execution: ExecutionId) -> Result<Option<Rc<Attribution>>>;

    /// What was last given to [`Records::keep_keys`], in any question about this run.
    fn keys(&self, _operator: DatasetId) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// Keeps what a search has learned of the columns by which an operator groups and joins.
    fn keep_keys(&self, _operator: DatasetId, _keys: Vec<u8>) {}

    /// `None` for an execution that is small, or is not finished.
    fn bulk(&self, _execution: ExecutionId) -> Result<Option<Box<dyn Bulk + '_>>> {
        Ok(None)
    }

    /// `None` for a host that does not know the formats of its records.
    fn editor(&self) -> Option<&dyn Editor> {
        None
    }
}

/// One large execution, which is read a little at a time. Indexes here are those of its [`Extent`].
pub trait Bulk {
    fn extent(&self) -> Rc<Extent>;

    /// As [`Records::block`]. Nothing if the first was not kept.
    fn read(&self, indexes: Range<u32>) -> Result<Vec<Bytes>>;

    /// The inputs that hold any of some terms as a word of its own: the first `most` for each term and port.
    fn find(&self, terms: &[Bytes], most: usize) -> Result<Vec<u32>>;

    fn output_index(&self, position: u64) -> Result<Option<u32>>;

    /// The inputs that are linked to a record.
    fn reads_of(&self, record: RecordId) -> Result<Vec<Input>>;

    /// Makes the execution's outline hold just these. With all of them, it is no excerpt.
    fn excerpt(&self, inputs: &[Range<u32>], outputs: &[Range<u32>]) -> Result<()>;
}

/// Records that are read one after another.
pub type Digests<'a> = Box<dyn Iterator<Item = Result<Digest>> + 'a>;

/// The output of a streamed replay, which the host keeps until the question ends.
#[derive(Clone, Copy, Debug)]
pub struct Spilled(pub usize);

/// A list of records of any length.
#[derive(Clone, Copy, Debug)]
pub enum Tape {
    /// What an execution read on the port with this number.
    Read(ExecutionId, usize),
    Wrote(ExecutionId),
    Replayed(Spilled),
}

/// What a streamed replay is given.
#[derive(Default)]
pub struct Portion {
    /// Rising indexes among all of the execution's inputs.
    pub captured: Vec<Range<u32>>,
    /// The ports, by number, that get the output of another replay in place of those.
    pub piped: Vec<(usize, Spilled)>,
    /// Records that the run lacked, each after the index before which it goes. Those indexes rise.
    pub restored: Vec<(u32, Restored)>,
}

/// One of so many parts into which the outputs of an execution are divided by their digests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    pub number: u32,
    pub of: u32,
}

impl Shard {
    pub(crate) fn holding(digest: Digest, of: u32) -> Self {
        Self { number: digest.0 as u32 % of, of }
    }
}

/// What a host offers for executions of any size.
pub trait Streams {
    /// Whether [`Records::bulk`] may give any execution of an operator.
    fn has_large(&self, operator: DatasetId) -> bool;

    /// A finished execution of any size. The other methods need it to have been opened.
    fn open(&self, execution: ExecutionId) -> Result<Option<Box<dyn Bulk + '_>>>;

    /// Runs its operator on each portion. `None` for a replay that showed nothing.
    fn stream(&self, execution: ExecutionId, portions: &[Portion]) -> Result<Vec<Option<Spilled>>>;

    fn read(&self, tape: Tape) -> Digests<'_>;

    /// Lets [`Executor::is_wanted`] know some of the records that an execution wrote, in the run or in a replay.
    fn examine(&self, execution: ExecutionId, replay: Spilled, is_sought: &dyn Fn(Digest) -> bool) -> Result<()>;

    /// The position in its dataset of the output with an index.
    fn position(&self, execution: ExecutionId, output: u32) -> Result<u64>;

    /// Keeps, with the run, what `index` found for some outputs.
    fn keep_attribution(&self, execution: ExecutionId, shard: Shard, attribution: &Attribution) -> Result<()>;

    fn attribution(&self, execution: ExecutionId, shard: Shard) -> Result<Option<Attribution>>;
}

/// Which earlier replay of the same feed may stand for a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    /// Any first attempt.
    First,
    /// Only a first attempt of this very question.
    Fresh,
    /// Only a second attempt, which is how chance shows.
    Second,
    /// None at all, since it matters when the replay is made.
    Third,
    /// Only one that was this same repeat, which are numbered from 0.
    Repeat(u8),
    /// None at all, and it stands for no other. It is cold.
    Sample,
}

/// Whether an operator can be run now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    Unavailable,
    /// In the environment of its capture.
    Alike,
    /// In another environment, or an unknown one.
    Unlike,
}

/// Runs operators again.
pub trait Executor {
    /// Runs an execution's operator on each feed, or recalls having done so.
    fn execute(&self, execution: ExecutionId, feeds: &[Vec<Fed>], attempt: Attempt) -> Result<Vec<Outcome>>;

    /// Does some pieces of work, whose replays may run at once. A piece may be broken off and begun again.
    fn side_by_side(&self, pieces: usize, work: &mut dyn FnMut(usize) -> Result<()>) -> Result<()> {
        (0..pieces).try_for_each(work)
    }

    /// Does some work for which no warm replay will do, and fails if one turns out to differ from a cold one.
    fn cold(&self, work: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        work()
    }

    /// Whether it knows [`Attempt::Repeat`] and [`Attempt::Sample`].
    fn can_sample(&self) -> bool {
        false
    }

    /// Whether any outcome so far came from a process that was forked, and not started anew.
    fn has_been_warm(&self) -> bool {
        false
    }

    /// Runs a large execution's operator on some of its [`Bulk`], and tells for each record whether it wrote so many
    /// copies. Neither its input nor its output is ever in memory whole. `None` if that showed nothing.
    fn tally(
        &self,
        _execution: ExecutionId,
        _inputs: &[Range<u32>],
        _sought: &[(Digest, u32)],
    ) -> Result<Option<Vec<bool>>> {
        Ok(None)
    }

    /// `None` for a host that must hold a replay's output in memory.
    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    /// Whether a replay that failed ended by itself with an error, and did not time out or get killed.
    fn has_crashed(&self, _execution: ExecutionId, _feed: &[Fed]) -> Result<bool> {
        Ok(false)
    }

    /// Keeps a replay that failed from being reported as a failure.
    fn excuse(&self, _execution: ExecutionId, _feed: &[Fed]) -> Result<()> {
        Ok(())
    }

    fn readiness(&self, execution: ExecutionId) -> Readiness;

    /// Whether an output meets the condition of the question, if it has one.
    fn is_wanted(&self, output: Digest) -> bool;
}

/// The time and the executions that a question may use.
pub trait Budget {
    /// Fails once time has run out.
    fn check(&self) -> Result<()>;

    /// How many real executions there have been.
    fn spent(&self) -> u64;

    /// How many a search should keep busy, even if that spends more of them.
    fn jobs(&self) -> usize;

    /// How many to ask for at once of those that are needed in any case.
    fn batch(&self) -> usize {
        self.jobs()
    }

    /// Keeps some executions from being spent, until it is called again.
    fn hold_back(&self, executions: u64);
}
