//! "Why is this record here?", and what comes back.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    evidence::Claim,
    model::{DatasetId, Hop, RecordId, Result, Written},
    parts::{Grain, Reduction},
    sets::Rate,
};

pub const DEFAULT_CONFIDENCE: f64 = 0.95;

/// What to say about the minimal sets of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Any so many of them.
    Any(usize),
    /// All of them.
    All,
    /// The records that are in some.
    Union,
    /// The records that are in all.
    Intersection,
    /// How many hold each record.
    Impact,
    /// Whether there is exactly one.
    Unique,
}

/// Why is this record here?
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Question {
    /// The record.
    pub target: Written,
    /// The kind of answer.
    pub kind: Kind,
    /// Consider only sets up to this size.
    pub max_size: Option<usize>,
    /// Stop at this dataset rather than at the sources.
    pub back_to: Option<DatasetId>,
    /// Ask about any record that [`Run::wanted`](crate::Run::wanted) accepts, of which the target is one.
    pub by_condition: bool,
    /// Trust no specification, and infer nothing.
    pub verify: bool,
    /// Also find which parts of each set's records are needed. A [`Run`](crate::Run) cannot edit records.
    #[doc(hidden)]
    pub within: Option<Grain>,
    /// How sure to be, where an operator answers by chance. A [`Run`](crate::Run) cannot be sampled.
    #[doc(hidden)]
    pub confidence: f64,
}

impl Question {
    /// With no further options.
    pub fn new(target: Written, kind: Kind) -> Self {
        let (max_size, back_to, by_condition, verify, within) = Default::default();
        Self { target, kind, max_size, back_to, by_condition, verify, within, confidence: DEFAULT_CONFIDENCE }
    }
}

/// A set of records that yields the target.
#[derive(Clone, Debug, Default)]
pub struct Set {
    /// Sorted.
    pub records: Vec<RecordId>,
    /// The records, in the set or on its path, for which an unrelated one would do as well.
    pub filler: BTreeSet<RecordId>,
    /// It was shown that no record can be left out.
    pub minimal: bool,
    /// From the target back to the set. Empty after the first sets.
    pub path: Vec<Hop>,
    /// It is yet to be minimised, and is not one of the answer's sets. The first of those takes its place.
    pub is_preview: bool,
    /// For `within`: what is needed of each record, filler aside.
    pub reductions: BTreeMap<RecordId, Reduction>,
    /// Set if it was found by sampling.
    pub odds: Option<Odds>,
}

/// How far a set that was found by sampling can be trusted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Odds {
    /// The chance that it lacks a cause, or holds something else.
    pub risk: f64,
    /// How often it gave the target, in executions that did not choose it.
    pub reproduced: Rate,
    pub whole_input: Rate,
}

/// Hears of each set as it is found.
pub(super) type Listener<'a> = dyn FnMut(Set) -> Result<()> + 'a;

/// What remains to be said once the sets have been given.
#[derive(Debug, Default)]
pub struct Reply {
    pub claim: Claim,
    /// For union, intersection and impact: the records, each with the number of sets found that hold it.
    pub records: Vec<(RecordId, u64)>,
    /// For uniqueness, if it was settled.
    pub unique: Option<bool>,
    /// How many sets were found.
    pub sets: usize,
    /// If no set was: how far the trail went.
    pub partial_path: Vec<Hop>,
}
