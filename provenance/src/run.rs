//! All that the algorithms may know of a captured run.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;

use crate::Attribution;

/// Stands for a record's value: equal records of one dataset have the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Value(pub u128);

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

/// The records of one execution, or of a window on it, loaded for searching. Inputs are known by their index.
#[derive(Debug, Default)]
pub struct Table {
    /// Which indexes belong to which input dataset.
    pub ports: Vec<Port>,
    /// Each input's value.
    pub values: Vec<Value>,
    /// Each input's bytes.
    pub texts: Vec<Bytes>,
    /// Each input's [`Input::position`], rising within a port.
    pub positions: Vec<u64>,
    /// Each input's position among all that the operator read of that dataset.
    pub read_positions: Vec<u64>,
    /// Each output's value.
    pub outputs: Rc<[Value]>,
    /// Each output's position in the dataset.
    pub output_positions: Vec<u64>,
    /// These outputs are all that the operator wrote, from exactly these inputs.
    pub whole: bool,
    /// The operator read more than this window holds.
    pub clipped: bool,
}

/// One input dataset of a [`Table`].
#[derive(Clone, Debug)]
pub struct Port {
    /// The dataset.
    pub dataset: DatasetId,
    /// Its records' indexes.
    pub indexes: Range<u32>,
}

impl Table {
    pub(crate) fn len(&self) -> u32 {
        self.values.len() as u32
    }

    pub(crate) fn input(&self, index: u32) -> Input {
        let port = self.ports.partition_point(|port| port.indexes.end <= index);
        Input { dataset: self.ports[port].dataset, position: self.positions[index as usize] }
    }

    pub(crate) fn index_of(&self, input: Input) -> Option<u32> {
        let indexes = &self.ports.iter().find(|port| port.dataset == input.dataset)?.indexes;
        let offset = self.positions[indexes.start as usize..indexes.end as usize].binary_search(&input.position);
        Some(indexes.start + offset.ok()? as u32)
    }
}

/// One record given to a replay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fed {
    /// An input of the execution's [`Table`].
    Captured(u32),
    /// A record that an earlier replay of this dataset's operator wrote, and that the table does not hold.
    Novel(DatasetId, Value),
}

/// What came of a replay.
#[derive(Clone, Debug)]
pub enum Outcome {
    /// Its whole output, in order.
    Wrote(Rc<[Value]>),
    /// It crashed or timed out, which says nothing of its output.
    Failed,
    /// The operator cannot be run.
    Unavailable,
}

/// What was declared or learned about an operator. It chooses methods; no answer rests on it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    /// More input can take an output away.
    pub non_monotonic: bool,
    /// The same input can give different outputs.
    pub nondeterministic: bool,
    /// It is one-to-one or one-to-many.
    pub per_record: bool,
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

/// A captured run whose operators can be re-executed: the oracle behind every algorithm here.
pub trait Run {
    /// How many datasets there are.
    fn datasets(&self) -> u32;

    /// The datasets that an operator reads; none for a source.
    fn inputs(&self, dataset: DatasetId) -> &[DatasetId];

    /// What was declared or learned about an operator.
    fn traits(&self, dataset: DatasetId) -> Traits;

    /// How many executions an operator has.
    fn execution_count(&self, dataset: DatasetId) -> u64;

    /// The latest `limit` of them.
    fn executions(&mut self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>>;

    /// Every copy of a value in an operator's output, by position.
    fn copies(&mut self, dataset: DatasetId, value: Value) -> Result<Rc<[Written]>>;

    /// The executions of `operator` that read a value from `dataset`.
    fn readers(&mut self, operator: DatasetId, dataset: DatasetId, value: Value) -> Result<Vec<ExecutionId>>;

    /// A record's value and bytes.
    fn record(&mut self, record: RecordId) -> Result<(Value, Bytes)>;

    /// An input, named by its reader. `None` if it was not kept.
    fn read(&mut self, execution: ExecutionId, input: Input) -> Result<Option<RecordId>>;

    /// Which record of the dataset a reader's record is. The record itself if no equal one was written.
    fn origin(&mut self, read: RecordId, value: Value) -> Result<RecordId>;

    /// The best specification of an output.
    fn spec(&mut self, output: Written) -> Result<Declared>;

    /// Loads an execution. A window is placed to hold the causes of the output at position `focus`.
    /// Later calls for the same execution must give the same table.
    fn table(&mut self, execution: ExecutionId, focus: Option<u64>) -> Result<Rc<Table>>;

    /// Runs an operator on each feed, or recalls having done so. Each `attempt` is remembered apart.
    fn execute(&mut self, execution: ExecutionId, feeds: &[Vec<Fed>], attempt: u8) -> Result<Vec<Outcome>>;

    /// Whether an output meets the condition of the question, if it has one.
    fn wanted(&mut self, value: Value) -> bool;

    /// What [`Inquiry::index`](crate::Inquiry::index) found for this execution, if it was kept.
    fn attribution(&mut self, execution: ExecutionId) -> Result<Option<Rc<Attribution>>>;

    /// How many feeds [`Run::execute`] runs at once.
    fn jobs(&self) -> usize;

    /// How many real executions there have been.
    fn spent(&self) -> u64;

    /// Fails once time has run out.
    fn check(&self) -> Result<()>;
}
