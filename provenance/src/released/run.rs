//! A captured run as one trait, and as the three narrow ones that the algorithms ask for.

use std::{cell::RefCell, ops::Range, rc::Rc};

use bytes::Bytes;

use crate::{
    Attribution, DatasetId, Declared, ExecutionId, Fed, Input, Outcome, Port, RecordId, Value, Written,
    host::{Attempt, Budget, Executor, Link, Node, Outline, Properties, Readiness, Records},
    model::Result,
};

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

/// What was declared or learned about an operator. It chooses methods, and `per_record` is believed where a why-not
/// finds no blockers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    /// More input can take an output away.
    pub non_monotonic: bool,
    /// The same input can give different outputs.
    pub nondeterministic: bool,
    /// It is one-to-one or one-to-many.
    pub per_record: bool,
}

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

pub(super) struct Adapter<'a> {
    run: RefCell<&'a mut dyn Run>,
    graph: Vec<Node>,
    tables: RefCell<foldhash::HashMap<ExecutionId, Rc<Table>>>,
}

impl<'a> Adapter<'a> {
    pub(super) fn new(run: &'a mut dyn Run) -> Self {
        let graph = (0..run.datasets()).map(DatasetId).map(|dataset| {
            let inputs = run.inputs(dataset).to_vec();
            let (executions, traits) = if inputs.is_empty() {
                Default::default()
            } else {
                (run.execution_count(dataset), run.traits(dataset))
            };
            let Traits { non_monotonic, nondeterministic, per_record } = traits;
            let properties = Properties {
                monotonic: non_monotonic.then_some(false),
                nondeterministic,
                per_record,
                ..Properties::default()
            };
            Node { inputs, executions, properties }
        });
        Self { graph: graph.collect(), run: RefCell::new(run), tables: RefCell::default() }
    }
}

impl Records for Adapter<'_> {
    fn graph(&self) -> &[Node] {
        &self.graph
    }

    fn executions(&self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>> {
        self.run.borrow_mut().executions(dataset, limit)
    }

    fn copies(&self, dataset: DatasetId, digest: Value) -> Result<Rc<[Written]>> {
        self.run.borrow_mut().copies(dataset, digest)
    }

    fn readers(&self, operator: DatasetId, dataset: DatasetId, digest: Value) -> Result<Vec<ExecutionId>> {
        self.run.borrow_mut().readers(operator, dataset, digest)
    }

    fn record(&self, record: RecordId) -> Result<(Value, Bytes)> {
        self.run.borrow_mut().record(record)
    }

    fn link(&self, execution: ExecutionId, input: Input) -> Result<Option<Link>> {
        let run = &mut *self.run.borrow_mut();
        let Some(read) = run.read(execution, input)? else { return Ok(None) };
        let (digest, _) = run.record(read)?;
        let is_guess = !run.inputs(input.dataset).is_empty() && run.copies(input.dataset, digest)?.len() > 1;
        Ok(Some(Link { read, written: run.origin(read, digest)?, is_guess }))
    }

    fn spec(&self, output: Written) -> Result<Declared> {
        self.run.borrow_mut().spec(output)
    }

    fn outline(&self, execution: ExecutionId, focus: Option<u64>) -> Result<Rc<Outline>> {
        let table = self.run.borrow_mut().table(execution, focus)?;
        self.tables.borrow_mut().insert(execution, table.clone());
        Ok(Rc::new(Outline {
            ports: table.ports.clone(),
            inputs: table.values.clone(),
            positions: table.positions.clone(),
            read_positions: table.read_positions.clone(),
            outputs: table.outputs.clone(),
            output_positions: table.output_positions.clone(),
            whole: table.whole,
            clipped: table.clipped,
            excerpt_of: None,
        }))
    }

    fn block(&self, execution: ExecutionId, indexes: Range<u32>) -> Result<Vec<Bytes>> {
        Ok(self.tables.borrow()[&execution].texts[indexes.start as usize..indexes.end as usize].to_vec())
    }

    fn attribution(&self, execution: ExecutionId) -> Result<Option<Rc<Attribution>>> {
        self.run.borrow_mut().attribution(execution)
    }
}

impl Executor for Adapter<'_> {
    fn execute(&self, execution: ExecutionId, feeds: &[Vec<Fed>], attempt: Attempt) -> Result<Vec<Outcome>> {
        self.run.borrow_mut().execute(execution, feeds, (attempt == Attempt::Second).into())
    }

    fn readiness(&self, _: ExecutionId) -> Readiness {
        Readiness::Alike
    }

    fn is_wanted(&self, output: Value) -> bool {
        self.run.borrow_mut().wanted(output)
    }
}

impl Budget for Adapter<'_> {
    fn check(&self) -> Result<()> {
        self.run.borrow().check()
    }

    fn spent(&self) -> u64 {
        self.run.borrow().spent()
    }

    fn jobs(&self) -> usize {
        self.run.borrow().jobs()
    }

    /// A [`Run`] keeps its own count.
    fn hold_back(&self, _: u64) {}
}
