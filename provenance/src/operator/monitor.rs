//! Every replay of an execution goes through here, and is held against the capture and against earlier replays.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    rc::Rc,
};

use super::{
    captured::{Captured, feed_of, subset_of},
    emptiness::{Replay, emptied, replay},
    terms::Terms,
};
use crate::{
    evidence::{Assumption, Doubt},
    host::{Attempt, Host, Readiness},
    limits::{CHECKED_INPUT, REPEATS, REPLAYED_WHOLE},
    model::{DatasetId, Digest, ExecutionId, Fed, Goal, Method, Outcome, Result, Stop, difference},
    sets::{Failures, Subset, Verdict},
};

/// How many goals each replay is held against.
const MOST_WATCHED: usize = 16;
/// How many outputs of a replay are sought among those that an excerpt lacks.
const MOST_LOOKED_UP: usize = 4;
const MOST_STRETCHES: usize = 1024;

/// The worst that any replay of an operator has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Conduct {
    #[default]
    Regular,
    /// With less input, it wrote its outputs in another order.
    Reorders,
    /// It is not monotonic, so one replay says nothing of another.
    Erratic,
    /// It is not deterministic, so one replay says little even of its own input.
    Unsteady,
}

/// What breaks off a search that `Terms::stops_at_chance`. No caller sees it.
pub(crate) const CHANCE_NOTICED: &str = "an operator answers by chance";

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// It has not been compared with its capture on the whole input.
    Unchecked,
    Checked,
    Unavailable,
}

/// What replays have shown about one goal.
#[derive(Default)]
struct Seen {
    failures: Failures,
    /// For subsets that failed: how many inputs they took from each stretch.
    failed_shapes: foldhash::HashSet<Vec<u64>>,
    /// The smallest that met it.
    successes: Vec<Subset>,
}

pub(crate) struct Monitor<'a> {
    pub(super) host: Host<'a>,
    pub(super) execution: ExecutionId,
    pub(crate) captured: Rc<Captured>,
    /// Shared by the operator's executions.
    conduct: Rc<Cell<Conduct>>,
    terms: Terms,
    state: State,
    has_run: bool,
    seen: BTreeMap<Goal, Seen>,
    /// The stretches of equal inputs, if the input is mostly that, as it is after a sort.
    stretches: Vec<Range<u32>>,
    /// The inputs for want of which it has crashed.
    needed: BTreeSet<DatasetId>,
    /// The inputs without which it has written something.
    spared: BTreeSet<DatasetId>,
}

impl<'a> Monitor<'a> {
    pub(super) fn new(
        host: Host<'a>,
        execution: ExecutionId,
        captured: Rc<Captured>,
        conduct: Rc<Cell<Conduct>>,
        terms: Terms,
    ) -> Self {
        let ports = captured.ports.iter().map(|port| port.indexes.start as usize..port.indexes.end as usize);
        let lengths = ports.flat_map(|port| captured.inputs[port].chunk_by(Digest::eq)).map(|equal| equal.len() as u32);
        let stretches = lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end));
        let mut stretches: Vec<_> = stretches.take(MOST_STRETCHES + 1).collect();
        if stretches.len() > MOST_STRETCHES || captured.len() <= CHECKED_INPUT.max(2 * stretches.len() as u32) {
            stretches.clear();
        }
        let (seen, needed, spared) = Default::default();
        let (state, has_run) = (State::Unchecked, false);
        Self { host, execution, captured, conduct, terms, state, has_run, seen, stretches, needed, spared }
    }

    pub(super) fn dataset(&self) -> DatasetId {
        self.execution.dataset
    }

    pub(crate) fn is_erratic(&self) -> bool {
        self.conduct.get() >= Conduct::Erratic
    }

    pub(super) fn is_unavailable(&self) -> bool {
        self.state == State::Unavailable
    }

    pub(super) fn has_run(&self) -> bool {
        self.has_run
    }

    pub(super) fn is_verifying(&self) -> bool {
        self.terms.verify
    }

    pub(super) fn doubt(&self, doubt: Doubt) {
        self.host.ledger.doubt(self.dataset(), doubt);
    }

    /// Records that the operator broke what searches assume.
    pub(crate) fn convict(&self, doubt: Doubt) {
        let conduct = if doubt == Doubt::Nondeterministic { Conduct::Unsteady } else { Conduct::Erratic };
        self.conduct.set(self.conduct.get().max(conduct));
        self.doubt(doubt);
    }

    /// Whether a subset has none of an input for want of which the operator has crashed.
    pub(super) fn lacks_input(&self, subset: &Subset) -> bool {
        let mut needed = self.captured.ports.iter().filter(|port| self.needed.contains(&port.dataset));
        needed.any(|port| subset.range_cardinality(port.indexes.clone()) == 0)
    }

    /// Whether a failure that was seen implies this one.
    pub(super) fn rules_out(&self, goal: Goal, subset: &Subset) -> bool {
        let infers = self.captured.is_all_kept() && !self.terms.verify && !self.is_erratic() && goal != Goal::Wanted;
        infers && self.seen.get(&goal).is_some_and(|seen| seen.failures.cover(subset))
    }

    /// Whether each subset meets the goal. With `exact`, nothing is inferred.
    pub(super) fn test(&mut self, goal: Goal, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        self.host.budget.check()?;
        self.seen.entry(goal).or_default();
        // Subsets that take as many from each stretch are the same input, and seeing that here spares building it.
        let shape =
            |subset: &Subset| Vec::from_iter(self.stretches.iter().map(|at| subset.range_cardinality(at.clone())));
        let shapes: Vec<Vec<u64>> = subsets.iter().map(shape).collect();
        let fails = |at: usize| {
            self.seen[&goal].failed_shapes.contains(&shapes[at]) || (!exact && self.rules_out(goal, &subsets[at]))
        };
        let asked: Vec<usize> = (0..subsets.len()).filter(|&at| !fails(at)).collect();
        let feeds: Vec<Vec<Fed>> = asked.iter().map(|&at| feed_of(&subsets[at])).collect();
        let mut verdicts = vec![Verdict::No; subsets.len()];
        for (at, outcome) in asked.into_iter().zip(self.run(&feeds)?) {
            verdicts[at] = self.verdict(goal, &outcome);
            if verdicts[at] == Verdict::No {
                let seen = self.seen.entry(goal).or_default();
                seen.failures.record(&subsets[at]);
                seen.failed_shapes.extend(Some(shapes[at].clone()).filter(|shape| !shape.is_empty()));
            }
        }
        Ok(verdicts)
    }

    pub(super) fn verdict(&self, goal: Goal, outcome: &Outcome) -> Verdict {
        match outcome {
            Outcome::Wrote(outputs) if self.host.meets(goal, outputs) => Verdict::Yes,
            Outcome::Wrote(_) => Verdict::No,
            Outcome::Failed | Outcome::Unavailable => Verdict::Unknown,
        }
    }

    pub(super) fn run_one(&mut self, feed: Vec<Fed>) -> Result<Outcome> {
        Ok(self.run(&[feed])?.swap_remove(0))
    }

    /// What each subset gives, or `None` where that is not known.
    pub(crate) fn outputs(&mut self, subsets: &[Subset]) -> Result<Vec<Option<Rc<[Digest]>>>> {
        let outcomes = self.run(&Vec::from_iter(subsets.iter().map(feed_of)))?.into_iter();
        Ok(outcomes.map(|outcome| if let Outcome::Wrote(outputs) = outcome { Some(outputs) } else { None }).collect())
    }

    pub(super) fn run(&mut self, feeds: &[Vec<Fed>]) -> Result<Vec<Outcome>> {
        Ok(self.replay(feeds)?.into_iter().map(|replay| replay.outcome).collect())
    }

    pub(super) fn replay(&mut self, feeds: &[Vec<Fed>]) -> Result<Vec<Replay>> {
        if self.is_unavailable() || feeds.is_empty() {
            return Ok(feeds.iter().map(|_| Replay { outcome: Outcome::Unavailable, lacked: None }).collect());
        }
        let (spent, conduct) = (self.host.budget.spent(), self.conduct.get());
        let replays = replay(self.host, self.execution, &self.captured, feeds, Attempt::First)?;
        // A partition that is only ever given nothing, and writes nothing, is not worth replaying whole.
        let tells = |(feed, replay): (&Vec<Fed>, &Replay)| matches!(&replay.outcome, Outcome::Wrote(outputs) if !(feed.is_empty() && outputs.is_empty()));
        if feeds.iter().zip(&replays).any(tells) {
            self.check_against_capture(self.host.budget.spent() > spent)?;
        }
        for (feed, Replay { outcome, lacked }) in feeds.iter().zip(&replays) {
            self.needed.extend(lacked.filter(|_| !feed.is_empty()));
            match outcome {
                Outcome::Wrote(outputs) => self.inspect(feed, outputs)?,
                Outcome::Failed => {}
                Outcome::Unavailable => self.state = State::Unavailable,
            }
        }
        self.stop_if_unsteady_since(conduct).map(|()| replays)
    }

    /// An excerpt is searched to its end, since sampling would take the whole of a very large input many times.
    fn stop_if_unsteady_since(&self, before: Conduct) -> Result<()> {
        let is_news = before < Conduct::Unsteady && self.conduct.get() == Conduct::Unsteady;
        let stops = is_news && self.terms.stops_at_chance && self.captured.excerpt_of.is_none();
        if stops { Err(Stop::Broken(CHANCE_NOTICED.into())) } else { Ok(()) }
    }

    /// One more execution of an operator that answers by chance. It is held against nothing.
    pub(super) fn sample(&mut self, feed: &[Fed]) -> Result<Replay> {
        let sample =
            replay(self.host, self.execution, &self.captured, &[feed.to_vec()], Attempt::Sample)?.swap_remove(0);
        if matches!(sample.outcome, Outcome::Wrote(_)) {
            self.host.ledger.used(self.dataset(), Method::Replay);
            self.host.ledger.assumed(self.dataset(), Assumption::TwoRates);
            self.doubt(Doubt::ByChance);
        }
        Ok(sample)
    }

    /// Runs a feed once more, to see whether what came of it was chance. Repeats with one `number` are the same one.
    pub(super) fn repeat(&mut self, feed: &[Fed], number: u8) -> Result<()> {
        let (conduct, feeds) = (self.conduct.get(), [feed.to_vec()]);
        if let [Outcome::Wrote(outputs)] = &self.run(&feeds)?[..] {
            self.compare_with_repeat(number, feed, outputs)?;
        }
        self.stop_if_unsteady_since(conduct)
    }

    fn compare_with_repeat(&self, number: u8, feed: &[Fed], outputs: &[Digest]) -> Result<()> {
        if self.host.executor.can_sample() { self.compare_with(Attempt::Repeat(number), feed, outputs) } else { Ok(()) }
    }

    fn compare_with(&self, attempt: Attempt, feed: &[Fed], outputs: &[Digest]) -> Result<()> {
        if self.conduct.get() < Conduct::Unsteady
            && let [Replay { outcome: Outcome::Wrote(again), .. }] =
                &replay(self.host, self.execution, &self.captured, &[feed.to_vec()], attempt)?[..]
            && difference(again, outputs).is_some()
        {
            self.convict(Doubt::Nondeterministic);
        }
        Ok(())
    }

    /// Subsets can look innocent although the operator no longer does what it did. Only the whole input shows that.
    fn check_against_capture(&mut self, has_run: bool) -> Result<()> {
        let is_due = self.state == State::Unchecked && self.captured.whole;
        let attempt = match self.captured.len() {
            ..=CHECKED_INPUT if is_due && has_run => Attempt::Fresh,
            ..=REPLAYED_WHOLE if is_due && self.host.executor.readiness(self.execution) == Readiness::Unlike => {
                Attempt::First
            }
            _ => return Ok(()),
        };
        let whole = [feed_of(&self.captured.all())];
        let outcomes = self.host.executor.execute(self.execution, &whole, attempt)?;
        self.state = State::Checked;
        if let [Outcome::Wrote(outputs)] = &outcomes[..] { self.inspect(&whole[0], outputs) } else { Ok(()) }
    }

    fn inspect(&mut self, feed: &[Fed], outputs: &[Digest]) -> Result<()> {
        let (properties, captured) = (self.host.node(self.dataset()).properties, self.captured.clone());
        self.has_run = true;
        self.host.ledger.used(self.dataset(), Method::Replay);
        if !properties.stochastic {
            self.host.ledger.assumed(self.dataset(), Assumption::Deterministic);
        }
        if properties.stochastic && self.terms.stops_at_chance && captured.excerpt_of.is_none() {
            self.conduct.set(Conduct::Unsteady);
            return Ok(());
        } else if properties.nondeterministic {
            self.convict(Doubt::Nondeterministic);
        } else if properties.monotonic == Some(false) {
            self.convict(Doubt::NonMonotonic);
        }
        if !outputs.is_empty() {
            self.spared.extend(emptied(&captured, feed).iter().map(|port| port.dataset));
        }
        // It writes nothing from the whole of its other inputs, and something from a part of them.
        if !self.needed.is_disjoint(&self.spared) {
            self.convict(Doubt::NonMonotonic);
        }
        let Some(subset) = subset_of(feed) else { return Ok(()) };
        if captured.whole && subset.len() == captured.len().into() {
            if difference(outputs, &captured.outputs).is_some() {
                self.convict(Doubt::Nondeterministic);
            }
        } else if captured.whole && subset.is_empty() && !outputs.is_empty() && outputs == &*captured.outputs {
            self.doubt(Doubt::IgnoresInput { reads_by_name: properties.reads_by_name });
        }
        if self.is_erratic() {
            return Ok(());
        }
        let exceeds = self.exceeds_capture(outputs)?;
        let contradicted = if exceeds { None } else { self.contradicted_by(&subset, outputs) };
        if exceeds || contradicted.is_some() {
            // That is either chance or a real effect of having less.
            self.convict(Doubt::NonMonotonic);
            self.compare_with(Attempt::Second, feed, outputs)?;
            // If it is chance, the earlier replay is as likely to have been the odd one.
            if let Some(earlier) = contradicted.filter(|earlier| earlier.len() <= REPLAYED_WHOLE.into())
                && self.host.executor.can_sample()
                && let feeds = [feed_of(&earlier)]
                && let [Outcome::Wrote(before)] =
                    &self.host.executor.execute(self.execution, &feeds, Attempt::First)?[..]
            {
                (0..REPEATS / 2).try_for_each(|number| self.compare_with_repeat(number, &feeds[0], before))?;
            }
        } else if captured.whole && outputs.len() > 1 && self.conduct.get() == Conduct::Regular {
            let mut later = captured.outputs.iter();
            if !outputs.iter().all(|output| later.any(|other| other == output)) {
                self.conduct.set(Conduct::Reorders);
            }
        }
        Ok(())
    }

    /// Whether a replay wrote something that the run did not.
    fn exceeds_capture(&self, outputs: &[Digest]) -> Result<bool> {
        let captured = &self.captured;
        if captured.whole || !captured.is_all_kept() {
            return Ok(captured.whole && !outputs.is_empty() && captured.is_exceeded_by(outputs));
        }
        for &output in outputs.iter().filter(|&&output| captured.count_written(output) == 0).take(MOST_LOOKED_UP) {
            if self.host.records.some_copies(self.dataset(), output, 1)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A larger subset that missed a goal which this one met, or a smaller one that met a goal which this one missed.
    fn contradicted_by(&mut self, subset: &Subset, outputs: &[Digest]) -> Option<Subset> {
        self.seen.iter_mut().take(MOST_WATCHED).find_map(|(&goal, seen)| {
            let smaller = seen.successes.iter().find(|smaller| smaller.is_subset(subset)).cloned();
            if !self.host.meets(goal, outputs) {
                seen.failures.record(subset);
                return smaller;
            }
            if smaller.is_none() {
                seen.successes.retain(|larger| !subset.is_subset(larger));
                seen.successes.push(subset.clone());
            }
            seen.failures.covering(subset).cloned()
        })
    }
}
