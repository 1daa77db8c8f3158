//! What an answer rests on.
//!
//! - Code only appends to the [`Ledger`]. Nothing is taken back, and no search reads it to decide what to do next.
//! - [`Ledger::judge`] alone says whether an answer is complete or minimal, what it assumes, and what to warn of.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    mem::discriminant,
};

use crate::model::{DatasetId, Method, Result, Stop};

/// What a question's code arrived at. The ledger decides whether it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Claim {
    /// Nothing more than what was found on the way: the work did not reach its end.
    #[default]
    Partial,
    /// The latest set yields the target.
    LatestSet,
    /// These sets yield the target, and are as many as were asked for.
    Sets,
    /// There is nothing else, as follows if the operators are monotonic.
    NothingElse,
    /// This is what running every subset, or every promising one, has shown. It does not lean on monotonicity.
    Tried,
    /// This is what vanishes without a record.
    Loss,
    /// This is what some executions of one operator showed.
    Samples,
}

impl Claim {
    /// Whether records that are missing from any execution could change it, and not only those on its path.
    pub fn is_about_everything(self) -> bool {
        matches!(self, Self::Partial | Self::NothingElse | Self::Tried)
    }
}

/// Something that a claim rests on, and that was not shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Assumption {
    /// More input never takes an output away.
    Monotonic,
    /// A replay behaves as the captured execution would have.
    Deterministic,
    /// What the operator declared is true.
    Specification,
    /// It takes each record of a large set on its own, as it did in every run on a part of the set.
    PerRecord,
    /// More input does not bring back a record that another has displaced.
    Blocking,
    /// A replay that ran for a while would have run for as long as the captured execution did.
    Hangs,
    /// Its executions are independent, and give the record at one rate with its cause and at most half that without.
    TwoRates,
}

/// Something that may make an answer wrong, or that its reader should know.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Doubt {
    /// Less input gave an output that more input did not.
    NonMonotonic,
    /// The same input gave different outputs, in two replays or in a replay and the run.
    Nondeterministic,
    /// The whole input no longer yields the record.
    NotReproducible,
    /// The set was found by sampling this operator, and no sampling shows that a set is minimal.
    ByChance,
    /// The whole input did not give the record in any of so many samples.
    Rare(u32),
    /// Sampling ended short of the confidence that was asked for, although the budget had not.
    Unsure,
    /// The set gives the record much less often than the whole input does.
    Weaker,
    /// Some parts of the set's records were kept without being shown to be needed.
    UnprovenParts,
    /// No edited record could be run, so nothing is known of the parts.
    Unreduced,
    /// The operator's command, version or scripts are not those of the run.
    Changed,
    /// Replays had other values than the run for these variables.
    OtherEnvironment(String),
    /// The operator could not be run, for this reason.
    Unavailable(String),
    /// So many replays failed, the first in this way.
    Failed(u64, String),
    /// It crashes when this input is empty, and what it would write then had to be known.
    NeedsInput(DatasetId),
    /// A subset that had to be tested could not be. Another doubt says why.
    Undecided,
    /// A specification was taken on trust although the question asked for none to be.
    Unverified,
    /// The window does not yield the record, or may hide other ways to it.
    Window,
    /// The execution is too large to load, and the excerpt that was searched may hide ways to the record.
    Excerpt,
    /// So many of the inputs of a large execution were sampled.
    Sampled { taken: u32, of: u32 },
    /// It has lost, or has written, more outputs than are gone through.
    ManyOutputs,
    /// It wrote new records, and nothing says what the steps between it and its reader would make of them.
    UnknownPassage,
    /// A specification was unusable, or did not hold when run.
    BadSpec(String),
    /// Other ways than those declared would not have been seen.
    DeclaredOnly,
    /// No foreign key refers to this input.
    PartialKeys(String),
    /// What the operator writes in place of the outputs that it loses is not known.
    UnknownReplacement,
    /// The order of the operator's outputs is not known, and a later operator minds it.
    UnknownOrder,
    /// It is not one-to-one or one-to-many, as was declared or learned.
    WrongShape,
    /// Given nothing, it wrote what the answer needs, and read this data, which is none of its inputs.
    ReadsUnlisted(String),
    /// Given nothing, it wrote everything that it had written before.
    IgnoresInput { reads_by_name: bool },
    /// It was replayed on masked fields.
    Redacted,
    /// A call was replayed without the parts of its URL that looked like credentials.
    AlteredCall,
    /// A partition of it was taken for a retried attempt, and the next operator read more than is left.
    DisputedAttempt,
    /// A needed record of this dataset was read, but no execution wrote it.
    Unlinked,
    /// Its writer is still running, so an unlinked record may only be late.
    Lagging,
    /// A needed input of this operator was not kept.
    Lost,
    /// The record asked about is not in the store.
    Missing { position: u64, has_expired: bool },
    /// So many records were not captured.
    Gap(u64),
    /// So many records were not captured where a set was found. They may have been the ones that the run used.
    GapBeside(u64),
    /// A call had read more than its capture can name as the inputs of its later outputs.
    LongCall,
    /// It wrote no records, but wrote this file, which was not captured.
    Uncaptured(String),
    /// So many records were removed by retention.
    Expired(u64),
    /// A sidecar went away without ending its capture.
    Unfinished,
    /// It treats differently two inputs that are equal, so which of them is needed cannot be passed upstream.
    TellsEqualsApart,
    /// Its executions share copies of a record, and which got which is not known.
    SharedCopies,
    /// Several inputs could each have given an output, and the input is too large to find out which did.
    RouteUntold,
    /// It has more executions than are examined.
    ManyExecutions,
    /// There are more sets than are enumerated.
    ManySets,
    /// The set is so large that only a sample of its records were shown to be needed.
    LargeSet,
    /// No guess yielded the wanted record. That means little unless the operators are `known_monotonic`.
    GuessedInVain { known_monotonic: bool },
    /// The record whose absence was asked about is at this position.
    Present(u64),
    /// More records displace it than are listed.
    ManyBlockers,
    /// A replay of the whole input did this, and did not fail as the run did.
    FailsOtherwise(String),
    /// The older run does not hold the whole of this dataset.
    OlderRunPartial,
    /// The older run had the record too.
    Unchanged,
    /// The record arises from the older sources, and nothing that was captured says why it did not then.
    UnexplainedChange,
    /// The records of this source have changed places since the older run, and a later operator minds their order.
    Shuffled,
    /// Two other records are known as the two that were asked about, and agree too.
    Namesakes,
    /// The operator failed in the run, and may never have come to the record.
    Crashed,
    /// Nothing says which execution of some operator would have read a record that the run did not have.
    Unplaced,
    /// Executions or time ran out, or the caller lost interest.
    OutOfBudget,
}

/// A doubt, as the reader of an answer is told of it.
#[derive(Clone, Debug)]
pub struct Warning {
    pub dataset: Option<DatasetId>,
    pub doubt: Doubt,
    /// It is true, but takes nothing from this answer.
    pub incidental: bool,
}

/// What may be said of an answer.
#[derive(Debug)]
pub struct Judgement {
    pub complete: bool,
    pub minimal: bool,
    pub assumes: Vec<(DatasetId, Assumption)>,
    pub warnings: Vec<Warning>,
    /// The weakest method used at each operator crossed.
    pub methods: BTreeMap<DatasetId, Method>,
}

/// The facts and doubts of one question.
#[derive(Debug, Default)]
pub struct Ledger(RefCell<Entries>);

#[derive(Debug, Default)]
struct Entries {
    methods: BTreeSet<(DatasetId, Method)>,
    assumed: BTreeSet<(DatasetId, Assumption)>,
    doubts: Vec<(Option<DatasetId>, Doubt)>,
    /// For each set given: whether it was run, and none of its records could be left out.
    proofs: Vec<bool>,
    /// Some set is large only because its records hold places.
    has_filler: bool,
    /// The operators that needed no input for a record that was explained.
    unprompted: BTreeSet<DatasetId>,
    /// What operators read besides their inputs, when they were given none.
    unlisted: BTreeMap<DatasetId, String>,
}

impl Ledger {
    pub(crate) fn used(&self, dataset: DatasetId, method: Method) {
        self.0.borrow_mut().methods.insert((dataset, method));
    }

    pub fn assumed(&self, dataset: DatasetId, assumption: Assumption) {
        self.0.borrow_mut().assumed.insert((dataset, assumption));
    }

    pub fn gave_set(&self, proven: bool) {
        self.0.borrow_mut().proofs.push(proven);
    }

    pub(crate) fn gave_filler(&self) {
        self.0.borrow_mut().has_filler = true;
    }

    pub(crate) fn needed_nothing(&self, dataset: DatasetId) {
        self.0.borrow_mut().unprompted.insert(dataset);
    }

    /// The operator was given no records, wrote some, and read this file.
    pub fn read_unlisted(&self, dataset: DatasetId, file: &str) {
        self.0.borrow_mut().unlisted.entry(dataset).or_insert_with(|| file.into());
    }

    /// The first doubt of a kind about a dataset speaks for the rest.
    pub fn doubt(&self, dataset: impl Into<Option<DatasetId>>, doubt: Doubt) {
        let (doubts, dataset) = (&mut self.0.borrow_mut().doubts, dataset.into());
        if !doubts.iter().any(|(at, other)| *at == dataset && discriminant(other) == discriminant(&doubt)) {
            doubts.push((dataset, doubt));
        }
    }

    /// Takes the budget's end as a doubt rather than an error.
    pub fn within_budget<T>(&self, result: Result<T>) -> Result<Option<T>> {
        if matches!(result, Err(Stop::Budget)) {
            self.doubt(None, Doubt::OutOfBudget);
            return Ok(None);
        }
        result.map(Some)
    }

    /// Turns a claim and all that was recorded into what may be said.
    pub fn judge(&self, claim: Claim) -> Judgement {
        let Entries { methods, assumed, doubts, proofs, has_filler, unprompted, unlisted } = &*self.0.borrow();
        let proofs = &proofs[if claim == Claim::LatestSet { proofs.len().saturating_sub(1) } else { 0 }..];
        let (everything, unproven) = (claim.is_about_everything(), proofs.contains(&false));
        let absence = everything || claim == Claim::Loss;
        let loose = Vec::from_iter(methods.iter().filter(|(_, method)| method.is_loose()));

        let mut doubts = doubts.clone();
        doubts.extend(loose.iter().filter(|_| absence).map(|(dataset, _)| (Some(*dataset), Doubt::DeclaredOnly)));
        let unexplained = unlisted.iter().filter(|(dataset, _)| unprompted.contains(dataset));
        doubts.extend(unexplained.map(|(dataset, file)| (Some(*dataset), Doubt::ReadsUnlisted(file.clone()))));
        doubts.sort_by(|left, right| (left.0.is_none(), left).cmp(&(right.0.is_none(), right)));
        doubts.dedup();

        // For each doubt: whether it makes the answer incomplete, and whether it makes its sets not minimal.
        let harm = |doubt: &Doubt| match doubt {
            Doubt::OutOfBudget | Doubt::NotReproducible | Doubt::Lagging | Doubt::Lost | Doubt::Gap(_) => (true, false),
            Doubt::Missing { .. } | Doubt::ReadsUnlisted(_) => (true, false),
            Doubt::ManyBlockers | Doubt::FailsOtherwise(_) | Doubt::UnexplainedChange => (true, false),
            Doubt::OlderRunPartial | Doubt::Shuffled | Doubt::Namesakes | Doubt::Crashed => (true, false),
            Doubt::Unplaced => (unproven, false),
            Doubt::LongCall | Doubt::ManyOutputs => (true, false),
            Doubt::Sampled { .. } | Doubt::UnknownPassage => (false, false),
            Doubt::GapBeside(_) => (absence || unproven, false),
            Doubt::IgnoresInput { reads_by_name } => (*reads_by_name, false),
            Doubt::GuessedInVain { known_monotonic } => (!known_monotonic, false),
            Doubt::Nondeterministic | Doubt::TellsEqualsApart | Doubt::UnknownOrder => (claim != Claim::Samples, true),
            Doubt::OtherEnvironment(_) => (absence, true),
            // A call that does the same whole without a parameter may still do otherwise on a subset.
            Doubt::DisputedAttempt | Doubt::AlteredCall => (true, true),
            Doubt::Rare(_) | Doubt::Unsure | Doubt::Weaker | Doubt::Unreduced => (true, true),
            Doubt::Unverified | Doubt::ByChance | Doubt::UnprovenParts => (false, true),
            Doubt::NonMonotonic => (claim == Claim::NothingElse, false),
            Doubt::Undecided | Doubt::Window | Doubt::SharedCopies | Doubt::UnknownReplacement => (absence, false),
            Doubt::Excerpt | Doubt::ManyExecutions | Doubt::ManySets | Doubt::Uncaptured(_) => (absence, false),
            // A stream is always losing its oldest records, and that takes nothing from a set that has been found.
            Doubt::Expired(_) | Doubt::Unfinished => (everything, false),
            Doubt::Changed | Doubt::Unavailable(_) | Doubt::Failed(..) | Doubt::BadSpec(_) => (false, false),
            Doubt::DeclaredOnly | Doubt::PartialKeys(_) | Doubt::WrongShape | Doubt::Redacted => (false, false),
            Doubt::Unlinked | Doubt::RouteUntold | Doubt::LargeSet | Doubt::Present(_) => (false, false),
            Doubt::NeedsInput(_) | Doubt::Unchanged => (false, false),
        };
        let complete =
            claim != Claim::Partial && !(everything && unproven) && !doubts.iter().any(|(_, doubt)| harm(doubt).0);
        let minimal =
            !proofs.is_empty() && !unproven && loose.is_empty() && !doubts.iter().any(|(_, doubt)| harm(doubt).1);

        let is_sampled = |dataset| doubts.contains(&(dataset, Doubt::ByChance));
        let is_chance = |dataset| is_sampled(dataset) || doubts.contains(&(dataset, Doubt::Nondeterministic));
        let is_thorough = complete && !unproven && !doubts.iter().any(|(_, doubt)| *doubt == Doubt::UnprovenParts);
        let warnings = doubts.iter().filter_map(|(dataset, doubt)| {
            let incidental = match doubt {
                Doubt::NonMonotonic if is_chance(*dataset) => return None,
                Doubt::Expired(_) if complete => return None,
                Doubt::UnknownPassage if is_thorough => return None,
                Doubt::Sampled { .. } => true,
                Doubt::NonMonotonic => (complete && (!unproven || *has_filler)) || claim == Claim::Samples,
                Doubt::Failed(..) | Doubt::NeedsInput(_) | Doubt::Unplaced => is_thorough,
                Doubt::WrongShape | Doubt::GuessedInVain { known_monotonic: true } => true,
                _ => false,
            };
            Some(Warning { dataset: *dataset, doubt: doubt.clone(), incidental })
        });
        let declared = methods.iter().filter(|(_, method)| *method == Method::Exact || method.is_loose());
        let mut assumes = assumed.clone();
        assumes.retain(|&(dataset, assumption)| assumption == Assumption::TwoRates || !is_sampled(Some(dataset)));
        assumes.extend(declared.map(|&(dataset, _)| (dataset, Assumption::Specification)));
        Judgement {
            complete,
            minimal,
            assumes: assumes.into_iter().collect(),
            warnings: warnings.collect(),
            methods: methods.iter().copied().collect(),
        }
    }
}
