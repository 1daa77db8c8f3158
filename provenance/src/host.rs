//! What the algorithms ask of their caller: to read records, to execute operators, and to keep the budget.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;

use crate::{
    attribution::Attribution,
    evidence::Ledger,
    model::copies_in,
    model::{DatasetId, Declared, Digest, ExecutionId, Fed, Goal, Input, Outcome, Port, RecordId, Result, Written},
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

    /// The executions of `operator` that read a record from `dataset`.
    fn readers(&self, operator: DatasetId, dataset: DatasetId, digest: Digest) -> Result<Vec<ExecutionId>>;

    fn record(&self, record: RecordId) -> Result<(Digest, Bytes)>;

    /// `None` if the input was not kept.
    fn link(&self, execution: ExecutionId, input: Input) -> Result<Option<Link>>;

    /// The best specification of an output.
    fn spec(&self, output: Written) -> Result<Declared>;

    /// A window is placed to hold the causes of the output at `focus`. Later calls must give the same outline.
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

    /// Whether any outcome so far came from a process that was forked, and not started anew.
    fn has_been_warm(&self) -> bool {
        false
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
