//! What keeps warm replays from changing an answer.
//!
//! - Each set is run cold before it is given, and so is one replay of every operator that was run warm.
//! - A warm replay that fails is run cold, unless a cold one has failed in the same words.
//! - Once the two disagree, or the operator seems not to repeat itself, it is never warm again in that run. Its warm
//!   replays are forgotten, and the answer starts again without them.

use std::{
    cmp::Reverse,
    time::{Duration, SystemTime},
};

use foldhash::HashMap;
use prober_provenance::{
    DatasetId, ExecutionId, Fed, Outcome, Stop,
    internal::{Attempt, Claim, Doubt, Executor, Records},
};

use super::{Replays, Result, Venue};
use crate::store::CaptureMeta;

/// With fewer executions left, confirming would take too large a share of them.
const FEWEST_EXECUTIONS: u64 = 16;
/// Kept back for each warm operator: one for a set as it is found, and one for what is left of it.
const RESERVED: u64 = 2;
/// A resident and a cold check are two starts. So an operator that a question ran no more often than this begins cold
/// in the next.
pub(super) const BRIEF: u64 = 3;

/// If a whole execution took less than this, two more starts cost little.
const QUICK: Duration = Duration::from_secs(1);
/// An input up to this size is also replayed whole and probed, so that a resident pays.
const SMALL: u64 = 200;

/// An operator that wrote an output for each input mostly needs two replays: of nothing, and of the input in that place.
fn is_quick_map(capture: &CaptureMeta) -> bool {
    let times = [capture.open.start_time, capture.end.as_ref().and_then(|end| end.time)];
    let [Some(start), Some(end)] = times.map(|time| SystemTime::try_from(time?).ok()) else { return false };
    matches!(&capture.ports[..], [output, input] if output.seen == input.seen && input.seen > SMALL)
        && end.duration_since(start).is_ok_and(|taken| taken < QUICK)
}

/// What an outcome holds, in any order. `None` for a failure.
type Summary = Option<u128>;

fn summary(outcome: &Outcome) -> Summary {
    let Outcome::Wrote(outputs) = outcome else { return None };
    Some(outputs.iter().fold(0, |sum, digest| sum.wrapping_add(digest.0)))
}

/// How little a replay would show if it agreed with a cold one, and then what it would cost.
type Dullness = (Reverse<bool>, Reverse<bool>, usize);

/// One operator's warm replays in one answer.
#[derive(Default)]
pub(super) struct Warmth {
    /// Those that no cold replay has repeated, by key.
    unconfirmed: HashMap<u128, Summary>,
    /// The one most worth repeating.
    sample: Option<(Dullness, ExecutionId, Vec<Fed>)>,
    /// A cold replay has written the same records as a warm one, and some.
    has_agreed: bool,
}

impl Replays<'_> {
    pub(super) fn may_be_warm(&self, id: ExecutionId, venue: &Venue) -> bool {
        let (dataset, limits) = (id.dataset, self.allowance.asking.limits);
        let begins_cold =
            || !limits.fresh && (venue.memory.was_brief() || is_quick_map(&self.stored.execution(id).capture));
        !(self.allowance.is_confirming()
            || venue.memory.is_cold()
            || self.allowance.asking.restart.is_cold(self.name(dataset))
            || self.stored.graph()[dataset.0 as usize].properties.nondeterministic)
            && limits.executions >= FEWEST_EXECUTIONS
            && (self.cost(dataset, |cost| cost.spent.executions) + 1 >= BRIEF || !begins_cold())
    }

    pub(super) fn is_unconfirmed(&self, dataset: DatasetId, key: u128) -> bool {
        self.warmth.borrow().get(&dataset).is_some_and(|warmth| warmth.unconfirmed.contains_key(&key))
    }

    /// `needs_check` is false for a replay that an earlier question has vouched for.
    pub(super) fn note_warm(&self, id: ExecutionId, key: u128, feed: &[Fed], outcome: &Outcome, needs_check: bool) {
        let mut all = self.warmth.borrow_mut();
        let warmth = all.entry(id.dataset).or_default();
        warmth.unconfirmed.insert(key, summary(outcome));
        if let Outcome::Wrote(outputs) = outcome {
            let dullness = (Reverse(!outputs.is_empty()), Reverse(!feed.is_empty()), feed.len());
            if needs_check && !warmth.has_agreed && warmth.sample.as_ref().is_none_or(|(best, ..)| dullness < *best) {
                warmth.sample = Some((dullness, id, feed.to_vec()));
            }
        }
        self.allowance.reserve(RESERVED * all.len() as u64);
    }

    /// Compares a cold replay with the warm one of the same feed, if there was one.
    pub(super) fn note_cold(&self, venue: &Venue, key: u128, outcome: &Outcome) -> Result<()> {
        let mut all = self.warmth.borrow_mut();
        let Some(warmth) = all.get_mut(&venue.dataset) else { return Ok(()) };
        match warmth.unconfirmed.remove(&key) {
            Some(warm) if warm != summary(outcome) => return Err(self.give_up_warmth(venue.dataset)),
            Some(Some(sum)) => {
                warmth.has_agreed |= sum != 0;
                warmth.sample.take_if(|_| sum != 0);
                // Two replays of a recast execution can agree although they wrote different records.
                self.stored.recast_of(venue.dataset).is_none().then(|| venue.memory.vouch());
            }
            _ => {}
        }
        Ok(())
    }

    /// Does some work on cold replays alone, and then sees to it that no operator is trusted on warm ones alone.
    pub(super) fn confirming(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let _confirming = self.allowance.confirming();
        work()?;
        let warm = Vec::from_iter(self.warmth.borrow().keys().copied());
        if warm.is_empty() {
            return Ok(());
        }
        // Either the fork is to blame, or it would hide some of the operator's chance.
        let doubts = self.ledger.judge(Claim::Partial).warnings.into_iter();
        let strays = doubts.filter(|it| matches!(it.doubt, Doubt::Nondeterministic | Doubt::NotReproducible));
        if let Some(dataset) = strays.filter_map(|it| it.dataset).find(|dataset| warm.contains(dataset)) {
            return Err(self.give_up_warmth(dataset));
        }
        let mut samples = Vec::from_iter(self.warmth.borrow_mut().values_mut().filter_map(|it| it.sample.take()));
        samples.sort_by_key(|(_, id, _)| *id);
        samples.into_iter().try_for_each(|(_, id, feed)| self.execute(id, &[feed], Attempt::First).map(drop))
    }

    /// Gives what ends this attempt at an answer.
    fn give_up_warmth(&self, dataset: DatasetId) -> Stop {
        tracing::info!(operator = self.name(dataset), "its warm replays cannot be trusted, so it is replayed cold");
        self.venues.borrow().values().filter(|venue| venue.dataset == dataset).for_each(|it| it.memory.stay_cold());
        let costs = self.costs.borrow();
        self.allowance.start_again(self.name(dataset), costs.iter().map(|(&at, cost)| (self.name(at), cost.spent)));
        abandoned()
    }
}

/// No caller sees it, since the answer starts again.
pub(super) fn abandoned() -> Stop {
    Stop::Broken("a warm replay could not be trusted".into())
}
