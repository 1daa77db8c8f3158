//! Shrinking a set that yields the target until nothing can be left out.
//!
//! The paper's Algorithm 2 drops one unit at a time: N executions. [`halve`] needs about log2 C(N, k) for a set of k,
//! and feeds about 3kN. Every function here changes the set only to one that was seen to yield, so whatever
//! the operator does, and whenever the budget ends, the set in hand still reproduces the target.

use std::collections::VecDeque;

use super::oracle::{Oracle, Subset, Unit, Verdict};
use crate::{limits::PROVEN_SET, model::Result};

/// Shrinks a set that may be far from minimal, keeping the `likeliest` units if it can. Tells whether it was shown
/// to be minimal.
pub(crate) fn shrink(oracle: &mut impl Oracle, set: &mut Subset, likeliest: &[Unit]) -> Result<bool> {
    halve(oracle, set, &in_order(set, likeliest))?;
    polish(oracle, set, likeliest)
}

/// The units of a set, with those of the `likeliest` first.
pub(crate) fn in_order(set: &Subset, likeliest: &[Unit]) -> Vec<Unit> {
    let mut rest = set.clone();
    let mut order: Vec<Unit> = likeliest.iter().copied().filter(|&unit| rest.remove(unit)).collect();
    order.extend(rest);
    order
}

/// Leaves out what it can, one unit at a time and the `likeliest` last. Tells whether the set was shown to be minimal.
pub(crate) fn polish(oracle: &mut impl Oracle, set: &mut Subset, likeliest: &[Unit]) -> Result<bool> {
    let mut untried: VecDeque<Unit> = in_order(set, likeliest).into_iter().rev().collect();
    // Needed in an earlier, larger set. Only monotonicity says that they still are, so they are tried again.
    let (mut stale, mut needed, mut sure) = (Vec::new(), Vec::new(), true);
    loop {
        if untried.is_empty() {
            if stale.is_empty() {
                return Ok(sure);
            }
            untried.extend(stale.drain(..));
        }
        // A spare spoils the rest of its batch, so batches grow only as units prove needed.
        let size = (needed.len() + 2).min(oracle.batch()).max(oracle.width());
        let batch: Vec<Unit> = untried.drain(..size.min(untried.len())).collect();
        let subsets: Vec<Subset> = batch.iter().map(|&unit| without(set, [&[unit][..]])).collect();
        let verdicts = oracle.test_each(&subsets, set.len() <= PROVEN_SET)?;
        match verdicts.iter().position(|&verdict| verdict == Verdict::Yes) {
            Some(spare) => {
                set.remove(batch[spare]);
                stale.append(&mut needed);
                for (_, (unit, verdict)) in batch.into_iter().zip(verdicts).enumerate().filter(|(i, _)| *i != spare) {
                    if verdict == Verdict::Yes { untried.push_front(unit) } else { stale.push(unit) }
                }
                sure = true;
            }
            None => {
                sure &= !verdicts.contains(&Verdict::Unknown);
                needed.extend(batch);
            }
        }
    }
}

/// Drops from `set` most of what it can of `candidates`, which are listed likeliest first. [`polish`] does the rest.
///
/// It keeps blocks that are each needed. Level by level it tries to drop half of each block; where that fails, that
/// half is needed and the other is a spare. Spares are dropped in pools that double on success and halve on failure.
pub(crate) fn halve(oracle: &mut impl Oracle, set: &mut Subset, candidates: &[Unit]) -> Result<()> {
    halve_until(oracle, set, candidates, |_, _, _| Ok(false))
}

/// As [`halve`], but ends once `enough`, which is shown the set and its needed blocks after each level, says so.
pub(crate) fn halve_until<O: Oracle>(
    oracle: &mut O,
    set: &mut Subset,
    candidates: &[Unit],
    mut enough: impl FnMut(&mut O, &Subset, &[&[Unit]]) -> Result<bool>,
) -> Result<()> {
    if candidates.len() <= 3 {
        return Ok(());
    }
    let mut halving = Halving { oracle, set, needed: vec![candidates], spares: VecDeque::new(), pool: 1, streak: 0 };
    let (mut dense, mut spares_were_spare) = (false, false);
    while halving.needed.iter().any(|block| block.len() > 1) {
        let size_before = halving.set.len();
        let idle = halving.oracle.width() / halving.needed.len();
        if dense || idle > 2 {
            halving.scatter(idle.max(3), dense);
        } else {
            halving.split()?;
        }
        // Once the set is small, carrying spares along is cheaper than a test for them at every level.
        let is_small = halving.set.len() <= candidates.len() as u64 / if halving.oracle.width() > 1 { 4 } else { 32 };
        let more_levels = halving.needed.iter().any(|block| block.len() > 1);
        if !(more_levels && spares_were_spare && is_small) {
            let blocks_before = halving.needed.len();
            halving.drop_spares()?;
            spares_were_spare = halving.needed.len() == blocks_before;
            dense = halving.needed.len() >= 4 && halving.set.len() == size_before;
            if enough(halving.oracle, halving.set, &halving.needed)? {
                break;
            }
        }
    }
    Ok(())
}

struct Halving<'a, O> {
    oracle: &'a mut O,
    set: &'a mut Subset,
    needed: Vec<&'a [Unit]>,
    spares: VecDeque<&'a [Unit]>,
    pool: usize,
    /// Spares dropped since one was last needed.
    streak: usize,
}

impl<'a, O: Oracle> Halving<'a, O> {
    /// Tries each block's removal, all at once. Only the first that works is made, since two may not work together;
    /// the others that work are queued as spares. Tells which worked.
    fn try_each(&mut self, blocks: &[&'a [Unit]]) -> Result<Vec<bool>> {
        let mut subsets: Vec<Subset> = blocks.iter().map(|&block| without(self.set, [block])).collect();
        let worked: Vec<bool> = self.oracle.test_each(&subsets, false)?.iter().map(|&v| v == Verdict::Yes).collect();
        let mut droppable = (0..blocks.len()).filter(|&index| worked[index]);
        if let Some(first) = droppable.next() {
            *self.set = subsets.swap_remove(first);
        }
        droppable.for_each(|index| self.spares.push_front(blocks[index]));
        Ok(worked)
    }

    fn split(&mut self) -> Result<()> {
        let (singles, blocks): (Vec<_>, Vec<_>) = self.needed.drain(..).partition(|block| block.len() == 1);
        self.needed = singles;
        for batch in blocks.chunks(self.oracle.width()) {
            let (fronts, backs): (Vec<_>, Vec<_>) = batch.iter().map(|block| block.split_at(block.len() / 2)).unzip();
            for (index, dropped) in self.try_each(&backs)?.into_iter().enumerate() {
                self.needed.push(if dropped { fronts[index] } else { backs[index] });
                if !dropped {
                    self.spares.push_back(fronts[index]);
                }
            }
        }
        Ok(())
    }

    /// Cuts each block into more than two spares, to keep a wide oracle busy, or to skip a level.
    ///
    /// A `dense` level, one that dropped nothing, will likely be followed by another. For a count over everything this
    /// ends in dropping one unit at a time, which is then the best there is.
    fn scatter(&mut self, parts: usize, dense: bool) {
        self.pool = 1;
        for block in std::mem::take(&mut self.needed) {
            match block.len() {
                1 => self.needed.push(block),
                2..=32 if dense => self.spares.extend(block.chunks(1)),
                length => self.spares.extend(block.chunks(length.div_ceil(parts))),
            }
        }
    }

    fn drop_spares(&mut self) -> Result<()> {
        while !self.spares.is_empty() {
            let pooled = self.pool.min(self.spares.len());
            if pooled > 1 {
                let smaller = without(self.set, self.spares.iter().take(pooled).copied());
                if self.oracle.test(&smaller)? == Verdict::Yes {
                    *self.set = smaller;
                    self.spares.drain(..pooled);
                    self.dropped(pooled);
                } else {
                    self.pool = if pooled <= self.oracle.width() { 1 } else { pooled / 2 };
                }
                continue;
            }
            let batch: Vec<_> = self.spares.drain(..self.oracle.width().min(self.spares.len())).collect();
            let worked = self.try_each(&batch)?;
            self.needed.extend(batch.iter().zip(&worked).filter(|(_, worked)| !**worked).map(|(block, _)| *block));
            match worked.iter().filter(|&&worked| worked).count() {
                dropped if dropped == batch.len() => self.dropped(dropped),
                // Those that worked, but were not the first to, are at the front of the queue.
                dropped => (self.pool, self.streak) = (dropped.saturating_sub(1).max(1), 0),
            }
        }
        Ok(())
    }

    /// A pool that fails feeds nearly the whole set for little news, so pools grow only after a few successes.
    fn dropped(&mut self, spares: usize) {
        self.streak += spares;
        if self.streak >= 3 {
            self.pool = self.pool.max(2 * spares);
        }
    }
}

/// Finds the one unit behind an output of a one-to-one or one-to-many operator, in log2 N executions. `None` if
/// the unit that it arrives at does not yield the output alone, which refutes the property.
pub(crate) fn bisect(oracle: &mut impl Oracle, mut candidates: &[Unit]) -> Result<Option<Subset>> {
    while candidates.len() > 1 {
        let parts: Vec<&[Unit]> = candidates.chunks(candidates.len().div_ceil(oracle.width() + 1)).collect();
        let asked: Vec<Subset> = parts[..parts.len() - 1].iter().map(|part| part.iter().collect()).collect();
        let verdicts = oracle.test_each(&asked, false)?;
        candidates = parts[verdicts.iter().position(|&verdict| verdict == Verdict::Yes).unwrap_or(asked.len())];
    }
    let single = candidates.iter().collect();
    Ok((oracle.test(&single)? == Verdict::Yes).then_some(single))
}

/// Every subset of `set` that yields and holds no smaller one that does, smallest first, while `found` returns true.
/// It assumes nothing of the operator, and costs 2^|set|. Tells `found` and the caller if every verdict was sure.
pub(crate) fn exhaust<O: Oracle>(
    oracle: &mut O,
    set: &Subset,
    mut found: impl FnMut(&mut O, Subset, bool) -> Result<bool>,
) -> Result<bool> {
    let mut masks: Vec<u32> = (0..1 << set.len()).collect();
    masks.sort_by_key(|mask| mask.count_ones());
    let (mut yielding, mut sure) = (Vec::new(), true);
    for mask in masks {
        if yielding.iter().any(|smaller| smaller & !mask == 0) {
            continue;
        }
        let subset: Subset = set.iter().zip(0..).filter(|(_, bit)| mask >> bit & 1 == 1).map(|(r, _)| r).collect();
        match oracle.test_exactly(&subset)? {
            Verdict::Yes if !found(oracle, subset, sure)? => break,
            Verdict::Yes => yielding.push(mask),
            Verdict::No => {}
            Verdict::Unknown => sure = false,
        }
    }
    Ok(sure)
}

fn without<'a>(set: &Subset, blocks: impl IntoIterator<Item = &'a [Unit]>) -> Subset {
    set - blocks.into_iter().flatten().collect::<Subset>()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sets::Failures;

    /// Yields when at least `least` of `supporters` are there.
    #[derive(Default)]
    struct Threshold {
        supporters: Subset,
        least: u64,
        width: usize,
        failures: Failures,
        executions: u64,
        rounds: u64,
    }

    impl Oracle for Threshold {
        fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
            let before = self.executions;
            let verdicts = subsets.iter().map(|subset| {
                self.executions += u64::from(exact || !self.failures.cover(subset));
                if subset.intersection_len(&self.supporters) >= self.least {
                    return Verdict::Yes;
                }
                self.failures.record(subset);
                Verdict::No
            });
            let verdicts = verdicts.collect();
            self.rounds += u64::from(self.executions > before);
            Ok(verdicts)
        }

        fn width(&self) -> usize {
            self.width
        }
    }

    fn solve(size: u32, supporters: usize, least: u64, width: usize, seed: u64) -> Threshold {
        let supporters = fastrand::Rng::with_seed(seed).choose_multiple(0..size, supporters).into_iter().collect();
        let mut oracle = Threshold { supporters, least, width, ..Threshold::default() };
        let mut set = (0..size).collect();
        assert!(shrink(&mut oracle, &mut set, &[]).unwrap());
        assert!(set.len() == least && set.is_subset(&oracle.supporters), "seed {seed}: {set:?}");
        oracle
    }

    #[test]
    fn finds_a_minimal_set_at_any_width() {
        let mut random = fastrand::Rng::with_seed(0);
        for seed in 0..500 {
            let size = random.u32(1..200);
            let supporters = random.usize(0..=size as usize);
            solve(size, supporters, random.u64(0..=supporters as u64), random.usize(1..6), seed);
        }
    }

    #[test]
    fn stays_near_the_information_bound() {
        for k in [1u32, 5, 20, 100] {
            let bound: f64 = (0..k).map(|i| (f64::from(20_000 - i) / f64::from(k - i)).log2()).sum();
            for seed in 0..10 {
                let executions = solve(20_000, k as usize, k.into(), 1, seed).executions;
                assert!(executions as f64 <= 1.2 * bound + 15.0, "{k} units took {executions}, against {bound}");
            }
        }
    }

    #[test]
    fn a_count_over_everything_costs_little_more_than_one_at_a_time() {
        assert!(solve(1000, 1000, 1000, 1, 0).executions <= 1100);
    }

    #[test]
    fn width_shortens_the_search() {
        let [alone, together] = [1, 4].map(|width| solve(20_000, 40, 40, width, 0).rounds);
        assert!(2 * together < alone, "{together} rounds against {alone}");
    }
}
