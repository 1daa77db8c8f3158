//! One question about a whole run.
//!
//! The truth is the pipeline taken as one operator and run on subsets of the sources. That is too dear to search, so:
//!
//! 1. `derive` walks back from the target, taking one way through each operator, from `declared` or `replayed`
//!    (or, for many outputs at once, `pooled`).
//! 2. `forward`, with `feeding`, runs the pipeline on that small set, to confirm it and to minimise it again.
//! 3. `compose` combines all the ways known so far, and says which operators could have more.
//! 4. `whole` searches the pipeline as one operator after all, if step 2 shows that the others cannot be trusted.
//!
//! `why` drives these for each kind of provenance. `absence` and `sampling` answer the other questions.

mod absence;
mod compose;
mod declared;
mod derive;
mod enumerate;
mod execution;
mod feeding;
mod forward;
mod pooled;
mod replayed;
mod sampling;
mod whole;
mod why;
mod world;

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use foldhash::HashMap;

pub use self::{
    absence::{Blockers, Trace},
    derive::Hop,
    sampling::{Indexed, Profile, Property, Refutation, Shape},
    why::{Answer, Explanation, Kind, Question},
};
use self::{execution::Loaded, replayed::Search};
use crate::run::{DatasetId, ExecutionId, Input, Method, RecordId, Result, Run, Value, Written};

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

/// What an execution is asked to yield.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Goal {
    /// At least so many copies of a value.
    Copies(Value, u32),
    /// Any record that [`Run::wanted`] accepts.
    Wanted,
}

/// What it takes for an execution to have one of its inputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Need {
    /// This very record, where the trail ends.
    Record(RecordId),
    /// Any copy of this value from an upstream operator.
    Copy(DatasetId, Value),
}

/// The state of one question. Make a new one for each.
pub struct Inquiry<'a> {
    run: &'a mut dyn Run,
    findings: Findings,
    /// A dataset at which the trail ends although it has inputs.
    boundary: Option<DatasetId>,
    /// Run operators even where they have specifications.
    distrust_specs: bool,
    /// Infer nothing from monotonicity.
    verify: bool,
    /// The answer leans on an IO specification or a key, which cannot show minimality.
    loosely_declared: bool,
    /// Some operator wrote its outputs in a new order, which composing bags of records cannot follow.
    reordered: bool,
    loaded: BTreeMap<ExecutionId, Loaded>,
    searches: BTreeMap<(ExecutionId, Goal), Search>,
    needs: HashMap<(ExecutionId, Input), (Need, u64)>,
    routing: derive::Routing,
}

impl<'a> Inquiry<'a> {
    /// Begins a question about a run.
    pub fn new(run: &'a mut dyn Run) -> Self {
        Self {
            run,
            findings: Findings::default(),
            boundary: None,
            distrust_specs: false,
            verify: false,
            loosely_declared: false,
            reordered: false,
            loaded: BTreeMap::new(),
            searches: BTreeMap::new(),
            needs: HashMap::default(),
            routing: derive::Routing::default(),
        }
    }

    /// Ends the question.
    pub fn into_findings(self) -> Findings {
        self.findings
    }

    fn note(&mut self, dataset: DatasetId, note: Note) {
        // One bad specification speaks for the rest.
        let repeats = |(at, other): &(DatasetId, Note)| *at == dataset && matches!(other, Note::BadSpec(_));
        if !(matches!(note, Note::BadSpec(_)) && self.findings.notes.iter().any(repeats)) {
            self.findings.notes.insert((dataset, note));
        }
    }

    fn noted(&self, any_of: &[Note]) -> bool {
        self.findings.notes.iter().any(|(_, note)| any_of.contains(note))
    }

    fn crossed(&mut self, dataset: DatasetId, method: Method) {
        let weakest = self.findings.methods.entry(dataset).or_insert(method);
        *weakest = method.max(*weakest);
        self.loosely_declared |= matches!(method, Method::Io | Method::ForeignKey);
    }

    /// Whether an operator was seen to break what the search assumes.
    fn is_erratic(&self, dataset: DatasetId) -> bool {
        [Note::NonMonotonic, Note::Nondeterministic].into_iter().any(|n| self.findings.notes.contains(&(dataset, n)))
    }

    fn any_erratic(&self) -> bool {
        self.noted(&[Note::NonMonotonic, Note::Nondeterministic])
    }

    fn is_boundary(&self, dataset: DatasetId) -> bool {
        self.boundary == Some(dataset) || self.run.inputs(dataset).is_empty()
    }

    /// What an input takes, and its position among all that the operator read of that dataset.
    fn need(&mut self, execution: ExecutionId, input: Input) -> Result<Option<(Need, u64)>> {
        if let Some(&known) = self.needs.get(&(execution, input)) {
            return Ok(Some(known));
        }
        let Some(read) = self.run.read(execution, input)? else {
            self.note(execution.dataset, Note::Lost);
            return Ok(None);
        };
        let (value, _) = self.run.record(read)?;
        let need = if self.is_boundary(input.dataset) {
            Need::Record(self.run.origin(read, value)?)
        } else if self.run.copies(input.dataset, value)?.is_empty() {
            Need::Record(read)
        } else {
            Need::Copy(input.dataset, value)
        };
        self.needs.insert((execution, input), (need, read.position));
        Ok(Some((need, read.position)))
    }

    /// The copies of a value, grouped by the execution that wrote them. Those nearest to position `near` come first:
    /// any equal copy will do, but through a pipe that is the very one.
    fn writers(&mut self, dataset: DatasetId, value: Value, near: u64) -> Result<Vec<Rc<[Written]>>> {
        let copies = self.run.copies(dataset, value)?;
        if copies.len() == 1 {
            return Ok(vec![copies]);
        }
        let mut copies = copies.to_vec();
        copies.sort_by_key(|copy| copy.position.abs_diff(near));
        let (mut groups, mut places) = (Vec::<Vec<Written>>::new(), HashMap::default());
        for copy in copies {
            let place = *places.entry(copy.execution).or_insert(groups.len());
            groups.resize_with(groups.len().max(place + 1), Vec::new);
            groups[place].push(copy);
        }
        Ok(groups.into_iter().map(Rc::from).collect())
    }
}

/// How many times each value occurs.
type Bag = HashMap<Value, u32>;

fn bag<'a>(values: impl IntoIterator<Item = &'a Value>) -> Bag {
    let mut bag = Bag::default();
    values.into_iter().for_each(|&value| *bag.entry(value).or_default() += 1);
    bag
}

fn count_in(bag: &Bag, value: Value) -> u32 {
    bag.get(&value).copied().unwrap_or(0)
}

/// A value of which `part` has more copies than `whole`.
fn excess(part: &[Value], whole: &Bag) -> Option<Value> {
    let counts = bag(part);
    part.iter().copied().find(|&value| count_in(&counts, value) > count_in(whole, value))
}
