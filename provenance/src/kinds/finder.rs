//! The sets that one question has found. Each is confirmed by running the pipeline before it is given.

use std::collections::BTreeSet;

use super::{
    question::{Kind, Listener, Odds, Question, Set},
    within::Reducer,
};
use crate::{
    evidence::{Claim, Doubt},
    host::Host,
    limits::{EXHAUSTIBLE, LARGE_SET, PROVEN_SET, RUN_WITHOUT_EACH, WEAKER},
    model::{Goal, RecordId, Result},
    operator::Terms,
    parts::Grain,
    pipeline::{Derivation, Flow, Pipeline, Sources, Target, Whole, World, retrace},
    sets::{Oracle, Rates, Subset, Verdict, exhaust, halve, polish},
};

/// Paths are drawn for this many sets.
const PATHS: usize = 20;
/// How many records of a large set are left out in turn.
const SAMPLED: usize = 16;
/// How many show whether a set is worth halving.
const TRIED_FOR_SPARES: usize = 4;

/// A set that yields the target, and whether none of its records can be left out.
pub(super) type Confirmed = (Vec<RecordId>, bool);

pub(super) struct Finder<'a> {
    pub(super) pipeline: Pipeline<'a>,
    pub(super) target: Target,
    pub(super) max_size: Option<usize>,
    /// How many sets are asked for, if not all.
    pub(super) enough: Option<usize>,
    /// In the order found, including any over the size bound.
    pub(super) sets: Vec<Vec<RecordId>>,
    /// The records of the sets within the size bound.
    pub(super) union: BTreeSet<RecordId>,
    pub(super) within: Option<Grain>,
    /// The chance of a wrong answer that sampling may leave.
    pub(super) risk: f64,
    /// Those of the one set, if it was found by sampling.
    pub(super) odds: Option<Odds>,
    known: foldhash::HashSet<Vec<RecordId>>,
    admitted: usize,
    all_proven: bool,
    listener: Option<&'a mut Listener<'a>>,
}

impl<'a> Finder<'a> {
    pub(super) fn new(host: Host<'a>, question: &Question, listener: &'a mut Listener<'a>) -> Result<Self> {
        let &Question { target, kind, max_size, back_to, by_condition, verify, within, confidence } = question;
        let goal = if by_condition { Goal::Wanted } else { Goal::Copies(host.records.record(target.record())?.0, 1) };
        let terms = Terms {
            boundary: back_to,
            distrust_specs: verify || by_condition,
            verify,
            excerpts: true,
            stops_at_chance: kind == Kind::Any(1) && host.executor.can_sample(),
            ..Terms::default()
        };
        Ok(Self {
            pipeline: Pipeline::new(host, terms),
            target: Target { dataset: target.execution.dataset, goal, example: Some(target) },
            max_size,
            enough: match kind {
                Kind::Any(count) => Some(count),
                Kind::Unique => Some(2),
                _ => None,
            },
            sets: Vec::new(),
            union: BTreeSet::new(),
            within,
            risk: 1.0 - confidence,
            odds: None,
            known: Default::default(),
            admitted: 0,
            all_proven: true,
            listener: matches!(kind, Kind::Any(_) | Kind::All).then_some(listener),
        })
    }

    pub(super) fn admitted(&self) -> impl Iterator<Item = &Vec<RecordId>> {
        self.sets.iter().filter(|set| self.max_size.is_none_or(|size| set.len() <= size))
    }

    /// For a search that starts again before any set was given.
    pub(super) fn forget_sets(&mut self) {
        (self.sets, self.union, self.known, self.admitted, self.odds) = Default::default();
    }

    pub(super) fn knows(&self, set: &[RecordId]) -> bool {
        self.known.contains(set)
    }

    pub(super) fn has_enough(&self) -> bool {
        self.enough.is_some_and(|enough| self.admitted >= enough)
    }

    pub(super) fn all_proven(&self) -> bool {
        self.all_proven
    }

    pub(super) fn sources(&mut self) -> Result<Sources> {
        Sources::of(&mut self.pipeline, self.target.dataset)
    }

    /// Whether what holds for a subset may be taken to hold for its supersets. Verifying infers nothing, and with few
    /// sources it need not assume that either.
    pub(super) fn leans_on_monotonicity(&mut self) -> Result<bool> {
        Ok(!(self.pipeline.is_erratic() || self.pipeline.terms.verify && self.sources()?.records.len() <= EXHAUSTIBLE))
    }

    /// Claims that nothing was missed, as follows from monotonicity, unless probing refutes that.
    pub(super) fn nothing_else(&mut self) -> Result<Option<Claim>> {
        self.pipeline.probe(self.target.dataset)?;
        if self.pipeline.is_erratic() {
            return Ok(None);
        }
        self.pipeline.assume_monotonic(self.target.dataset);
        Ok(Some(Claim::NothingElse))
    }

    /// Runs the pipeline on a set and minimises it again. `None` if it is not seen to yield the target.
    pub(super) fn confirm(&mut self, set: &[RecordId]) -> Result<Option<Confirmed>> {
        self.yields(set)?.then(|| self.minimised(set)).transpose()
    }

    /// Halves a set that yields the target, if a few of its records show that many are spare.
    pub(super) fn thinned(&mut self, set: &[RecordId]) -> Result<Vec<RecordId>> {
        let mut whole = Whole::within(&mut self.pipeline, self.target, set);
        let mut kept = whole.all();
        let thinned = thin(&mut whole, &mut kept);
        whole.pipeline.host.ledger.within_budget(thinned)?;
        Ok(whole.named(&kept))
    }

    /// Leaves out of a set that yields the target whatever it does not need, as far as the budget goes.
    pub(super) fn minimised(&mut self, set: &[RecordId]) -> Result<Confirmed> {
        if !(RUN_WITHOUT_EACH + 1..=LARGE_SET as usize).contains(&set.len()) || self.pipeline.terms.verify {
            return self.leave_out_spares(set);
        }
        let (ledger, foreseen) =
            (self.pipeline.host.ledger, Flow::of(&mut self.pipeline, set).foresee(self.target.dataset));
        let found = foreseen.and_then(|()| self.leave_out_spares(set));
        self.pipeline.stop_foreseeing();
        // A smaller set may never have been run.
        let held = found.and_then(|found| Ok((found.0.len() == set.len() || self.yields(&found.0)?).then_some(found)));
        match ledger.within_budget(held)? {
            Some(Some(found)) => Ok(found),
            Some(None) => self.leave_out_spares(set),
            None => Ok((set.to_vec(), false)),
        }
    }

    fn leave_out_spares(&mut self, set: &[RecordId]) -> Result<Confirmed> {
        let mut whole = Whole::within(&mut self.pipeline, self.target, set);
        let mut kept = whole.all();
        let proven = minimise(&mut whole, &mut kept);
        Ok((whole.named(&kept), whole.pipeline.host.ledger.within_budget(proven)?.unwrap_or(false)))
    }

    /// Tells the listener of a set that yields the target, ahead of the work of minimising it.
    pub(super) fn preview(&mut self, Derivation { set, filler, .. }: &Derivation) -> Result<()> {
        let is_of_use = set.len() > 1 && self.max_size.is_none_or(|size| set.len() <= size);
        let Some(listener) = self.listener.as_mut().filter(|_| is_of_use) else { return Ok(()) };
        listener(Set { records: set.clone(), filler: filler.clone(), is_preview: true, ..Set::default() })
    }

    pub(super) fn yields(&mut self, set: &[RecordId]) -> Result<bool> {
        let (executor, mut verdict) = (self.pipeline.host.executor, Verdict::Unknown);
        executor.cold(&mut || {
            verdict = World::new(Flow::of(&mut self.pipeline, set), self.target, true).holds()?;
            Ok(())
        })?;
        Ok(verdict == Verdict::Yes)
    }

    /// A smallest subset of a set that yields the target, by trying them all. Of sum{5, 3, −3} = 5, no one record can
    /// be left out, and yet {5} suffices.
    pub(super) fn smallest_within(&mut self, set: &[RecordId]) -> Result<Option<Confirmed>> {
        let mut whole = Whole::within(&mut self.pipeline, self.target, set);
        let (all, mut smallest) = (whole.all(), None);
        exhaust(&mut whole, &all, |whole, subset, sure| Ok(smallest.replace((whole.named(&subset), sure)).is_some()))?;
        Ok(smallest)
    }

    /// Adds a set to those found, unless it is there already. Its path is drawn again unless it is the one `derived`.
    pub(super) fn accept(&mut self, (set, proven): Confirmed, derived: Option<Derivation>) -> Result<()> {
        let ledger = self.pipeline.host.ledger;
        if self.knows(&set) {
            return Ok(());
        }
        // Warm replays may have made the set smaller. If cold ones differ, that ends the answer.
        if self.pipeline.host.executor.has_been_warm() && self.odds.is_none() {
            self.yields(&set)?;
        }
        self.known.insert(set.clone());
        self.sets.push(set.clone());
        if self.max_size.is_some_and(|size| set.len() > size) {
            return Ok(());
        }
        self.admitted += 1;
        self.union.extend(&set);
        self.all_proven &= proven;
        ledger.gave_set(proven);
        set.iter()
            .filter(|record| record.read_by.is_some())
            .for_each(|record| ledger.doubt(record.dataset, Doubt::Unlinked));
        let Some(listener) = &mut self.listener else { return Ok(()) };
        let Derivation { filler, hops, executions, .. } = match derived.filter(|derived| derived.set == set) {
            None if self.admitted <= PATHS || self.within.is_some() => {
                ledger.within_budget(retrace(&mut self.pipeline, self.target, &set))?.unwrap_or_default()
            }
            derived => derived.unwrap_or_default(),
        };
        if !filler.is_empty() {
            ledger.gave_filler();
        }
        let path = if self.admitted <= PATHS { hops } else { Vec::new() };
        let mut set = Set { records: set, filler, path, odds: self.odds, ..Set::default() };
        if let Some(grain) = self.within {
            let (pipeline, target, risk) = (&mut self.pipeline, self.target, self.risk);
            Reducer { pipeline, target, scope: &executions, risk }.reduce(&mut set, grain)?;
        }
        if let Some(odds) = &mut set.odds {
            let lacking = Rates::new().chance_of_lacking(odds.reproduced, odds.whole_input);
            if lacking > WEAKER {
                odds.risk = odds.risk.max(lacking);
                ledger.doubt(None, Doubt::Weaker);
            }
        }
        listener(Set { minimal: ledger.judge(Claim::LatestSet).minimal, ..set })
    }
}

/// A set without one of its records, for so many that are spread over it.
fn each_left_out(set: &Subset, count: usize) -> Vec<Subset> {
    set.iter().step_by((set.len() as usize).div_ceil(count)).map(|unit| set - Subset::from([unit])).collect()
}

fn thin(whole: &mut Whole, set: &mut Subset) -> Result<()> {
    if set.len() <= PROVEN_SET {
        return Ok(());
    }
    let verdicts = whole.test_each(&each_left_out(set, TRIED_FOR_SPARES), true)?;
    if verdicts.iter().filter(|&&verdict| verdict == Verdict::Yes).count() * 2 >= verdicts.len() {
        halve(whole, set, &Vec::from_iter(&*set))?;
    }
    Ok(())
}

/// Proving a very large set minimal takes an execution of each operator for each record. Unless that was asked for,
/// a sample of the records that all prove needed is taken as a sign that it would be wasted.
fn minimise(whole: &mut Whole, set: &mut Subset) -> Result<bool> {
    if set.len() > LARGE_SET && !whole.pipeline.terms.verify {
        let mut has_spare = false;
        for samples in each_left_out(set, SAMPLED).chunks(whole.batch()) {
            has_spare = has_spare || whole.test_each(samples, false)?.contains(&Verdict::Yes);
        }
        if !has_spare {
            whole.pipeline.host.ledger.doubt(whole.target.dataset, Doubt::LargeSet);
            return Ok(false);
        }
        halve(whole, set, &Vec::from_iter(&*set))?;
    }
    polish(whole, set, &[])
}
