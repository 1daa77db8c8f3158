//! The paper's kinds of provenance.

use std::collections::{BTreeMap, BTreeSet};

use super::{Goal, Hop, Inquiry, Note, enumerate::EXHAUSTIBLE, forward::Root, whole::Pipeline, world::World};
use crate::{
    run::{DatasetId, Method, RecordId, Result, Written},
    search::{Oracle, Subset, Verdict, exhaust, polish},
};

/// Paths are drawn for this many sets.
const PATHS: usize = 20;
/// Where an operator is not monotonic, every subset of an answer this small is tried for a smaller one.
const RECHECKED: usize = 4;
const LARGEST_PROVEN: u64 = 500;
const SAMPLED: usize = 16;

/// What to say about the MISets of a record.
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
}

impl Question {
    /// With no further options.
    pub fn new(target: Written, kind: Kind) -> Self {
        Self { target, kind, max_size: None, back_to: None, by_condition: false, verify: false }
    }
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

/// The sets found so far.
pub(super) struct Found<'a> {
    /// In the order found, including any over the size bound.
    pub(super) sets: Vec<Vec<RecordId>>,
    pub(super) max_size: Option<usize>,
    /// The records of the sets within the size bound.
    pub(super) union: BTreeSet<RecordId>,
    /// Only the union is asked for.
    pub(super) union_only: bool,
    /// Some set may not be minimal.
    pub(super) unproven: bool,
    known: foldhash::HashSet<Vec<RecordId>>,
    admitted: usize,
    enough: Option<usize>,
    listener: Option<&'a mut Listener<'a>>,
}

/// Hears of each set as it is found.
type Listener<'a> = dyn FnMut(Explanation) -> Result<()> + 'a;

impl Answer {
    /// The answer about a record at which the trail ends: it is its own only MISet.
    pub fn of_origin(record: RecordId, kind: Kind, max_size: Option<usize>, listener: &mut Listener) -> Result<Self> {
        let sets = usize::from(max_size != Some(0));
        let mut answer = Self { complete: true, minimal: true, sets, ..Self::default() };
        match kind {
            Kind::Unique => answer.unique = Some(sets == 1),
            _ if sets == 0 => {}
            Kind::Any(_) | Kind::All => {
                listener(Explanation { records: vec![record], minimal: true, path: Vec::new() })?
            }
            Kind::Union | Kind::Intersection | Kind::Impact => answer.records.push((record, 1)),
        }
        Ok(answer)
    }
}

impl Found<'_> {
    pub(super) fn admitted(&self) -> impl Iterator<Item = &Vec<RecordId>> {
        self.sets.iter().filter(|set| self.max_size.is_none_or(|size| set.len() <= size))
    }

    pub(super) fn knows(&self, set: &[RecordId]) -> bool {
        self.known.contains(set)
    }

    pub(super) fn has_enough(&self) -> bool {
        self.enough.is_some_and(|enough| self.admitted >= enough)
    }

    pub(super) fn wants_all(&self) -> bool {
        self.enough.is_none()
    }

    /// Whether only the union is asked for, and it has reached its upper bound.
    pub(super) fn covers(&self, bound: &BTreeSet<RecordId>) -> bool {
        self.union_only && !self.unproven && self.union.len() == bound.len() && self.union == *bound
    }

    fn counts(&self) -> Vec<(RecordId, u64)> {
        let mut counts = BTreeMap::new();
        self.admitted().flatten().for_each(|&record| *counts.entry(record).or_default() += 1);
        counts.into_iter().collect()
    }
}

/// Proving a very large set minimal takes an execution of each operator for each record. Unless that was asked for,
/// a sample of the records that all prove needed is taken as a sign that it would be wasted.
fn skips_proof(pipeline: &mut Pipeline, set: &Subset) -> Result<bool> {
    if set.len() <= LARGEST_PROVEN || pipeline.inquiry.verify {
        return Ok(false);
    }
    for record in set.iter().step_by(set.len() as usize / SAMPLED) {
        if pipeline.test(&(set - Subset::from([record])))? == Verdict::Yes {
            return Ok(false);
        }
    }
    pipeline.inquiry.note(pipeline.root.dataset, Note::LargeSet);
    Ok(true)
}

impl Inquiry<'_> {
    /// Answers a question. For [`Kind::Any`] and [`Kind::All`], `listener` hears of each set as soon as it is found.
    pub fn why<'a>(&mut self, question: &Question, listener: &'a mut Listener<'a>) -> Result<Answer> {
        let (target, kind) = (question.target, question.kind);
        let dataset = target.execution.dataset;
        self.boundary = question.back_to;
        self.verify = question.verify;
        self.distrust_specs = question.verify || question.by_condition;
        let goal = match question.by_condition {
            true => Goal::Wanted,
            false => Goal::Copies(self.run.record(RecordId::new(dataset, target.position))?.0, 1),
        };
        let root = Root { dataset, goal, example: Some(target) };
        let mut found = Found {
            sets: Vec::new(),
            max_size: question.max_size,
            union: BTreeSet::new(),
            union_only: kind == Kind::Union,
            unproven: false,
            known: Default::default(),
            admitted: 0,
            enough: match kind {
                Kind::Any(count) => Some(count),
                Kind::Unique => Some(2),
                _ => None,
            },
            listener: matches!(kind, Kind::Any(_) | Kind::All).then_some(listener),
        };

        let mut answer = Answer::default();
        let outcome = self.answer(root, kind, &mut found, &mut answer);
        answer.complete = self.unless_cut_short(outcome)?.unwrap_or(false) && !self.findings.cut_short;
        answer.complete &= !self.noted(&[Note::TellsEqualsApart]);
        answer.sets = found.admitted;
        answer.minimal = !found.sets.is_empty() && !found.unproven && self.can_show_minimality();
        match kind {
            Kind::Union | Kind::Impact => answer.records = found.counts(),
            Kind::Unique if found.has_enough() && !found.unproven => answer.unique = Some(false),
            _ => {}
        }
        if kind == Kind::Impact {
            answer.records.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        }
        Ok(answer)
    }

    /// Tells whether the answer is complete.
    fn answer(&mut self, root: Root, kind: Kind, found: &mut Found, answer: &mut Answer) -> Result<bool> {
        let recheck = if matches!(kind, Kind::Any(1)) { RECHECKED } else { EXHAUSTIBLE };
        if !self.first_set(root, recheck, found, answer)? {
            return Ok(false);
        }
        if found.has_enough() {
            return Ok(true);
        }
        if kind == Kind::Unique && found.unproven {
            return Ok(false);
        }
        let by_members = matches!(kind, Kind::Intersection | Kind::Unique) && found.max_size.is_none();
        if by_members && !self.any_erratic() && !self.verifies_exhaustively(root)? {
            let sure = self.test_members(root, kind, &found.sets[0], answer)?;
            if answer.unique != Some(false) {
                self.probe()?;
            }
            if !self.any_erratic() {
                return Ok(sure);
            }
            (answer.records, answer.unique) = Default::default();
        }
        let complete = self.enumerate(root, found)?;
        if complete && kind == Kind::Unique {
            answer.unique = Some(found.admitted == 1);
        }
        if kind == Kind::Intersection {
            answer.records = found.counts();
            answer.records.retain(|&(_, count)| count == found.admitted as u64);
        }
        Ok(complete)
    }

    /// Finds one set. Tells whether the search may go on from it.
    fn first_set(&mut self, root: Root, recheck: usize, found: &mut Found, answer: &mut Answer) -> Result<bool> {
        let derivation = self.derive(root)?;
        let derived: Vec<RecordId> = derivation.set.into_iter().collect();
        let beside_the_point = root.goal == Goal::Wanted && self.any_erratic() && !self.findings.cut_short;
        if (derivation.rough || derivation.broken) && !beside_the_point {
            match derivation.broken {
                true => answer.partial_path = derivation.hops,
                false => self.accept(root, found, derived, false, Some(derivation.hops))?,
            }
            return Ok(false);
        }

        let confirmed = match derivation.rough || derivation.broken {
            true => None,
            // Nothing could be learned: the set is as small as it gets, and a loose declaration proves nothing.
            false if derived.len() == 1 && self.findings.methods.values().all(|method| *method > Method::Replay) => {
                Some((derived.clone(), false))
            }
            false => {
                let confirmed = self.confirm(root, &derived);
                self.unless_cut_short(confirmed)?.unwrap_or_else(|| Some((derived.clone(), false)))
            }
        };
        let Some((mut set, minimal)) = confirmed.map_or_else(|| self.search_whole(root), |set| Ok(Some(set)))? else {
            self.note(root.dataset, Note::NotReproducible);
            answer.partial_path = derivation.hops;
            return Ok(false);
        };
        if self.any_erratic() && set.len() <= recheck {
            let smallest = self.smallest_within(root, &set);
            set = self.unless_cut_short(smallest)?.unwrap_or(set);
        }
        let path = (set == derived).then_some(derivation.hops);
        self.accept(root, found, set, minimal, path)?;
        Ok(!self.findings.cut_short)
    }

    /// Runs the pipeline on a set and minimises it again. `None` if it does not yield the target after all.
    pub(super) fn confirm(&mut self, root: Root, set: &[RecordId]) -> Result<Option<(Vec<RecordId>, bool)>> {
        let mut pipeline = Pipeline { inquiry: self, root, records: set, everything: false };
        let mut kept = pipeline.all();
        Ok(match pipeline.test_each(std::slice::from_ref(&kept), true)?[0] {
            Verdict::No => None,
            Verdict::Unknown => Some((set.to_vec(), false)),
            Verdict::Yes => {
                let minimal =
                    if skips_proof(&mut pipeline, &kept)? { false } else { polish(&mut pipeline, &mut kept)? };
                Some((pipeline.named(&kept), minimal))
            }
        })
    }

    /// Of sum{5, 3, −3} = 5, no one record can be left out, and yet {5} suffices.
    fn smallest_within(&mut self, root: Root, set: &[RecordId]) -> Result<Vec<RecordId>> {
        let mut pipeline = Pipeline { inquiry: self, root, records: set, everything: false };
        let (all, mut smallest) = (pipeline.all(), set.to_vec());
        exhaust(&mut pipeline, &all, |pipeline, subset| {
            smallest = pipeline.named(&subset);
            Ok(false)
        })?;
        Ok(smallest)
    }

    /// A record is in every MISet exactly when the target goes without it, and only members of the one in hand can be.
    /// If all of them are, it is the only one. Tells whether every verdict was sure.
    fn test_members(&mut self, root: Root, kind: Kind, set: &[RecordId], answer: &mut Answer) -> Result<bool> {
        // Where there are many alternatives, removing a half clears all its members at once.
        let mut pending: Vec<&[RecordId]> =
            set.chunks(if set.len() > 4 { set.len().div_ceil(2) } else { 1 }).rev().collect();
        let (mut sure, mut cleared) = (true, false);
        while let Some(group) = pending.pop() {
            match (self.holds(root, &mut World::all_but(group.to_vec()))?, group) {
                (Verdict::Yes, _) if kind == Kind::Unique => {
                    answer.unique = Some(false);
                    return Ok(true);
                }
                (Verdict::Yes, _) => cleared = true,
                (Verdict::No, &[record]) if kind == Kind::Intersection => answer.records.push((record, 1)),
                (verdict, [_]) => sure &= verdict == Verdict::No,
                _ => pending.extend(group.chunks(if cleared { group.len().div_ceil(2) } else { 1 }).rev()),
            }
        }
        let clipped: Vec<_> = self.loaded.iter().filter(|(_, at)| at.table.clipped).map(|(at, _)| at.dataset).collect();
        clipped.into_iter().for_each(|dataset| self.note(dataset, Note::Window));
        sure &= !self.noted(&[Note::Window, Note::SharedCopies]);
        answer.unique = (sure && kind == Kind::Unique).then_some(true);
        Ok(sure)
    }

    fn can_show_minimality(&self) -> bool {
        let unrun = self.verify && self.loaded.values().any(|loaded| loaded.unavailable);
        !self.loosely_declared && !unrun && !self.noted(&[Note::Nondeterministic, Note::TellsEqualsApart])
    }

    /// Adds a set to those found, unless it is there already.
    pub(super) fn accept(
        &mut self,
        root: Root,
        found: &mut Found,
        set: Vec<RecordId>,
        minimal: bool,
        path: Option<Vec<Hop>>,
    ) -> Result<()> {
        if !found.known.insert(set.clone()) {
            return Ok(());
        }
        found.sets.push(set.clone());
        if found.max_size.is_some_and(|size| set.len() > size) {
            return Ok(());
        }
        found.admitted += 1;
        found.union.extend(&set);
        found.unproven |= !minimal && !self.loosely_declared;
        for record in set.iter().filter(|record| record.read_by.is_some()) {
            self.note(record.dataset, Note::Unlinked);
        }
        let Some(listener) = &mut found.listener else { return Ok(()) };
        let path = match path {
            None if found.admitted <= PATHS => {
                let path = self.retrace(root, &set);
                self.unless_cut_short(path)?
            }
            path => path,
        };
        let minimal = minimal && self.can_show_minimality();
        listener(Explanation { records: set, minimal, path: path.unwrap_or_default() })
    }
}
