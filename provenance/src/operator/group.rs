//! Finding the group, or the chain of joined rows, behind an output.
//!
//! All the strands that could be it are fed at once, which one execution confirms. The search then shrinks the set of
//! strands, which are few, and not the set of records. The keys that remain are kept for the operator's next question.

use bytes::Bytes;

use super::{guesses::Inputs, monitor::Monitor};
use crate::{
    model::{Goal, Result},
    sets::{Joiner, Key, Oracle, Strand, Subset, Verdict, halve},
};

/// How many inputs the strands that start from the output may hold between them, in each round.
const ROUNDS: [u64; 4] = [64, 1024, 16_384, u64::MAX];
/// How many inputs are joined in one chain.
const LONGEST_CHAIN: usize = 6;
/// An operator that neither groups nor joins wastes no more executions than these, and one for each further input.
const MOST_TRIES: usize = 4;

pub(super) struct GroupSearch<'s, 'a> {
    pub(super) monitor: &'s mut Monitor<'a>,
    pub(super) joiner: &'s mut Joiner<Inputs<'a>>,
    pub(super) goal: Goal,
    pub(super) allowed: &'s Subset,
}

impl GroupSearch<'_, '_> {
    /// Some inputs that meet the goal, and are tied by their keys to `output`.
    pub(super) fn find(&mut self, output: &Bytes, learned: &[Key]) -> Result<Option<Subset>> {
        let roots = self.joiner.roots(output)?;
        if let Some(strands) = self.joiner.follow(learned, &roots)?
            && self.suffice(&strands)?
        {
            return self.without_dead_ends(&strands).map(Some);
        }
        let Some(strands) = self.widen(&roots)? else { return Ok(None) };
        let strands = self.narrow(strands)?;
        let keys = Vec::from_iter(strands.iter().map(|strand| strand.key.clone()));
        self.monitor.host.records.keep_keys(self.monitor.dataset(), Key::write_all(&keys));
        self.without_dead_ends(&strands).map(Some)
    }

    fn records<'r>(&self, strands: impl IntoIterator<Item = &'r Strand>) -> Subset {
        strands.into_iter().fold(Subset::new(), |records, strand| records | &strand.records) & self.allowed
    }

    fn meets(&mut self, records: &Subset) -> Result<bool> {
        Ok(self.monitor.test(self.goal, std::slice::from_ref(records), false)? == [Verdict::Yes])
    }

    /// All that is allowed would, but shows nothing.
    fn suffice(&mut self, strands: &[Strand]) -> Result<bool> {
        let records = self.records(strands);
        Ok(!records.is_empty() && records.len() < self.allowed.len() && self.meets(&records)?)
    }

    /// Takes in broader strands and longer chains until they meet the goal.
    fn widen(&mut self, roots: &[Strand]) -> Result<Option<Vec<Strand>>> {
        let ports = self.monitor.captured.ports.len().min(LONGEST_CHAIN);
        let (mut tried, mut taken) = (Vec::new(), 0);
        // With no joins to follow, a broad first round costs next to nothing.
        for most in &ROUNDS[usize::from(ports == 1)..] {
            let mut held = Subset::new();
            let fits = |root: &&Strand| {
                held |= &root.records;
                held.len() <= *most && held.len() < self.allowed.len()
            };
            let (mut strands, mut last_step) = (Vec::from_iter(roots.iter().take_while(fits).cloned()), 0);
            if std::mem::replace(&mut taken, strands.len()) == strands.len() {
                continue;
            }
            for length in 1..=ports {
                if length > 1 {
                    let steps = self.joiner.steps(&strands, last_step)?;
                    last_step = strands.len();
                    strands.extend(steps);
                }
                let records = self.records(&strands);
                if tried.len() >= MOST_TRIES + ports - 1 {
                    return Ok(None);
                } else if !tried.contains(&records) {
                    if self.suffice(&strands)? {
                        return Ok(Some(strands));
                    }
                    tried.push(records);
                }
            }
        }
        Ok(None)
    }

    /// Leaves out the strands that are not needed, from the output outwards. Each takes those that hang on it along.
    fn narrow(&mut self, mut strands: Vec<Strand>) -> Result<Vec<Strand>> {
        for length in 1..=LONGEST_CHAIN {
            let is_this_long = |&at: &u32| chain(&strands, at as usize).count() == length;
            let level = Vec::from_iter((0..strands.len() as u32).filter(is_this_long));
            let mut kept = Subset::from_iter(&level);
            let mut oracle = Level { search: self, strands: &strands, level: kept.clone() };
            halve(&mut oracle, &mut kept, &level)?;
            for &strand in level.iter().rev().filter(|_| level.len() <= 3) {
                let fewer = &kept - Subset::from([strand]);
                if oracle.test(&fewer)? == Verdict::Yes {
                    kept = fewer;
                }
            }
            let remaining = oracle.remaining(&kept);
            let renumbered = |old: usize| remaining.partition_point(|&at| at < old);
            let moved = remaining.iter().map(|&at| strands[at].clone()).map(|Strand { key, records }| Strand {
                key: Key { parent: key.parent.map(renumbered), ..key },
                records,
            });
            strands = moved.collect();
        }
        Ok(strands)
    }

    fn without_dead_ends(&mut self, strands: &[Strand]) -> Result<Subset> {
        let all = self.records(strands);
        let live = &all - self.joiner.dead_ends(strands);
        Ok(if live != all && self.meets(&live)? { live } else { all })
    }
}

/// A strand, and those that it hangs on.
fn chain(strands: &[Strand], last: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(last), |&at| strands[at].key.parent)
}

/// Its units are the strands at one distance from the output.
struct Level<'l, 's, 'a> {
    search: &'l mut GroupSearch<'s, 'a>,
    strands: &'l [Strand],
    level: Subset,
}

impl Level<'_, '_, '_> {
    fn remaining(&self, kept: &Subset) -> Vec<usize> {
        let dropped = &self.level - kept;
        (0..self.strands.len()).filter(|&at| !chain(self.strands, at).any(|it| dropped.contains(it as u32))).collect()
    }
}

impl Oracle for Level<'_, '_, '_> {
    fn test_each(&mut self, subsets: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        let records = |kept| self.search.records(self.remaining(kept).into_iter().map(|at| &self.strands[at]));
        let subsets = Vec::from_iter(subsets.iter().map(records));
        self.search.monitor.test(self.search.goal, &subsets, false)
    }
}
