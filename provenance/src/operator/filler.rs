//! Telling the inputs that cause an output from those that only hold a place, by substituting rather than deleting.
//!
//! An input is *masked* when an unrelated one is fed in its place, which keeps positions and totals as they were.

use foldhash::HashSet;

use super::{captured::Captured, monitor::Monitor};
use crate::{
    limits::SMALL_INPUT,
    model::{Fed, Goal, Outcome, Port, Result},
    sets::{Oracle, Ranking, Subset, Unit, Verdict, shrink},
};

const MOST_STAND_INS: usize = 4096;
/// Where so many inputs of a set have nothing to do with the output, stand-ins that fail may only be badly chosen.
const MANY_UNRELATED: u64 = 8;
/// So many stand-ins are then tried one by one, and so many of them must serve.
const VETTED: usize = 8;
const SERVING: usize = 5;

/// For each port, distinct inputs that have nothing to do with an output.
pub(super) struct Masks(Vec<Vec<Unit>>);

impl Masks {
    /// They are unlike the `suspects` too, if there are enough of those.
    pub(super) fn new(captured: &Captured, ranking: &Ranking, suspects: &Subset) -> Self {
        let digest = |index: Unit| captured.inputs[index as usize];
        let suspected: HashSet<_> = suspects.iter().map(digest).collect();
        let stand_ins = captured.ports.iter().map(|port| {
            let apart_from = |like: &Subset, mut taken: HashSet<_>| {
                let unlike = port.indexes.clone().rev().filter(|&index| !like.contains(index));
                Vec::from_iter(unlike.filter(|&index| taken.insert(digest(index))).take(MOST_STAND_INS))
            };
            let mut best = apart_from(&ranking.related, suspected.clone());
            // A small or uniform input may hold nothing that is both unrelated and unsuspected.
            for (like, taken) in [(&ranking.tied, &suspected), (&ranking.related, &HashSet::default())] {
                if best.len() < 2 && !like.is_empty() {
                    best = std::cmp::max_by_key(apart_from(like, taken.clone()), best, Vec::len);
                }
            }
            best
        });
        Self(stand_ins.collect())
    }

    /// A set with some of it masked, or left out where there is no stand-in. Turns 0 and 1 share no stand-in.
    pub(super) fn feed(&self, captured: &Captured, set: &Subset, masked: &Subset, turn: usize) -> Vec<Fed> {
        let mut feed = Vec::new();
        for (port, stand_ins) in captured.ports.iter().zip(&self.0) {
            let mut stand_ins = stand_ins.iter().copied().skip(turn).step_by(2).cycle();
            let fed = |index| if masked.contains(index) { stand_ins.next() } else { Some(index) };
            feed.extend(set.range(port.indexes.clone()).filter_map(fed).map(Fed::Captured));
        }
        feed
    }
}

/// Masks parts of one set that meets a goal.
pub(super) struct Masking<'m, 'a> {
    monitor: &'m mut Monitor<'a>,
    goal: Goal,
    ranking: &'m Ranking,
    set: &'m Subset,
    masks: Masks,
}

/// Its units are the inputs that stay as they are.
impl Oracle for Masking<'_, '_> {
    fn test_each(&mut self, unmasked: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        unmasked.iter().map(|unmasked| self.verdict(&(self.set - unmasked), 0)).collect()
    }
}

impl<'m, 'a> Masking<'m, 'a> {
    pub(super) fn new(monitor: &'m mut Monitor<'a>, goal: Goal, ranking: &'m Ranking, set: &'m Subset) -> Self {
        Self { masks: Masks::new(&monitor.captured, ranking, set), monitor, goal, ranking, set }
    }

    fn verdict(&mut self, masked: &Subset, turn: usize) -> Result<Verdict> {
        let outcome = self.monitor.run_one(self.masks.feed(&self.monitor.captured, self.set, masked, turn))?;
        Ok(self.monitor.verdict(self.goal, &outcome))
    }

    /// Whether some inputs can be masked. One stand-in may serve by chance, so two must.
    fn can_mask(&mut self, masked: &Subset) -> Result<bool> {
        Ok(self.verdict(masked, 0)? == Verdict::Yes && self.verdict(masked, 1)? == Verdict::Yes)
    }

    /// Whether masking some inputs changes only their own outputs, and moves none. A filter or a sort would.
    pub(super) fn keeps_places(&mut self, masked: &Subset) -> Result<bool> {
        let Some(before) = self.monitor.outputs(std::slice::from_ref(self.set))?.swap_remove(0) else {
            return Ok(false);
        };
        let Some(own) = self.monitor.outputs(&[self.set - masked])?.swap_remove(0) else { return Ok(false) };
        for turn in 0..2 {
            let outcome = self.monitor.run_one(self.masks.feed(&self.monitor.captured, self.set, masked, turn))?;
            let Outcome::Wrote(now) = outcome else { return Ok(false) };
            if now.len() != before.len() || now.iter().zip(&*before).any(|(now, was)| now != was && own.contains(was)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The filler in the set, if one of the samples, which cannot be left out, turns out to be filler. It is looked
    /// for only where hints or an erratic operator give a sign of it.
    pub(super) fn filler_like(&mut self, samples: impl IntoIterator<Item = Subset>) -> Result<Subset> {
        let has_sign = !self.ranking.related.is_empty() || self.monitor.is_erratic();
        let (mut filler, mut maskable) = (Subset::new(), None);
        let samples = Vec::from_iter(samples.into_iter().filter(|_| has_sign));
        for sample in &samples {
            if self.can_mask(sample)? {
                filler = self.maskable().and_then(|maskable| self.confirmed(maskable))?;
                maskable = Some(sample);
                break;
            }
        }
        let unexplained = (self.set - &self.ranking.related - &filler).len();
        if let Some(sample) = maskable.or(samples.last()).filter(|_| unexplained >= MANY_UNRELATED)
            && self.vet_stand_ins(sample)?
        {
            let more = self.maskable().and_then(|maskable| self.confirmed(maskable))?;
            filler = std::cmp::max_by_key(more, filler, Subset::len);
        }
        Ok(filler)
    }

    /// Keeps, on the sample's port, only two stand-ins that can each mask it, if most can. A row that keeps a city rare
    /// cannot be replaced by one that has no city, or has that very one.
    fn vet_stand_ins(&mut self, sample: &Subset) -> Result<bool> {
        let holds = |port: &Port| sample.range_cardinality(port.indexes.clone()) > 0;
        let Some(port) = self.monitor.captured.ports.iter().position(holds) else { return Ok(false) };
        let (all, mut serving) = (std::mem::take(&mut self.masks.0[port]), Vec::new());
        for (tried, &stand_in) in all.iter().step_by(all.len().div_ceil(VETTED).max(1)).enumerate() {
            if serving.len() == SERVING || tried - serving.len() > VETTED - SERVING {
                break;
            }
            self.masks.0[port] = vec![stand_in];
            serving.extend((self.verdict(sample, 0)? == Verdict::Yes).then_some(stand_in));
        }
        let do_most_serve = serving.len() == SERVING;
        self.masks.0[port] = if do_most_serve { serving[..2].to_vec() } else { all };
        Ok(do_most_serve)
    }

    /// The inputs of a way for which some other has served, and those of them that are filler.
    pub(super) fn filler(&mut self) -> Result<(Subset, Subset)> {
        if self.monitor.captured.len() <= SMALL_INPUT {
            let maskable = self.maskable()?;
            return Ok((maskable.clone(), self.confirmed(maskable)?));
        }
        let unrelated = self.set - &self.ranking.related;
        let samples = unrelated.iter().step_by(unrelated.len().div_ceil(2).max(1) as usize);
        let filler = self.filler_like(samples.map(|index| Subset::from([index])))?;
        Ok((filler.clone(), filler))
    }

    /// Masking in groups finds k causes among n inputs in about k log n executions.
    fn maskable(&mut self) -> Result<Subset> {
        let (ranking, mut causes) = (self.ranking, self.set & &self.ranking.related);
        if causes.is_empty() || causes == *self.set || self.test(&causes)? != Verdict::Yes {
            causes.clone_from(self.set);
        }
        shrink(self, &mut causes, &ranking.order)?;
        // Where any input would do in every place, as in a count of lines, none is more of a cause than another.
        Ok(if causes.is_empty() { causes } else { self.set - causes })
    }

    fn confirmed(&mut self, maskable: Subset) -> Result<Subset> {
        Ok(if !maskable.is_empty() && self.can_mask(&maskable)? { maskable } else { Subset::new() })
    }
}

/// Leaves out of a set as much filler as it can from either end, since only the amount matters.
pub(super) fn trim(oracle: &mut impl Oracle, set: &mut Subset, filler: &Subset) -> Result<()> {
    let mut filler: Vec<Unit> = filler.iter().collect();
    for _ in 0..2 {
        let (mut too_few, mut enough) = (0, filler.len() + 1);
        while enough - too_few > 1 {
            let tried = if enough > filler.len() { filler.len() } else { too_few.midpoint(enough) };
            let smaller = &*set - Subset::from_iter(&filler[tried - 1..]);
            match oracle.test(&smaller)? {
                Verdict::Yes => (*set, enough) = (smaller, tried),
                _ => too_few = tried,
            }
        }
        filler.truncate(enough - 1);
        filler.reverse();
    }
    Ok(())
}
