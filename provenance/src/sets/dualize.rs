//! Enumerating minimal sets by dualize-and-advance.
//!
//! A further set lacks some unit of each known one, so it survives the removal of some minimal hitting set of them.
//! Try each such removal: either the target is still there and shrinks to a new set, or that removal is settled for
//! good. The paper's Algorithm 3 tries every tuple of the known sets' product, again for each new set.

use std::collections::HashSet;

use super::oracle::Subset;
use crate::limits::MOST_REMOVALS;

#[derive(Debug)]
pub(crate) struct Dualizer {
    untried: Vec<Subset>,
    /// Removals that take the target away.
    settled: Vec<Subset>,
    /// Look only for sets up to this size.
    max_size: Option<usize>,
    /// Every verdict was sure.
    sure: bool,
    overflowed: bool,
}

impl Dualizer {
    pub(crate) fn new(max_size: Option<usize>) -> Self {
        Self { untried: vec![Subset::new()], settled: Vec::new(), max_size, sure: true, overflowed: false }
    }

    /// The next removal to try. It stays next until it is settled, or a set that avoids it is added.
    pub(crate) fn next(&self) -> Option<&Subset> {
        self.untried.last()
    }

    /// Whether every minimal set has been added.
    pub(crate) fn is_complete(&self) -> bool {
        self.untried.is_empty() && self.sure && !self.overflowed
    }

    /// Whether there were too many removals to keep them all.
    pub(crate) fn overflowed(&self) -> bool {
        self.overflowed
    }

    /// The next removal takes the target away or, unless `sure`, could not be tested.
    pub(crate) fn settle(&mut self, sure: bool) {
        self.settled.extend(self.untried.pop());
        self.sure &= sure;
    }

    /// One step of Berge's algorithm: extends the removals that miss the new set.
    pub(crate) fn add(&mut self, set: &Subset) {
        let members: Vec<u32> = set.iter().collect();
        // A set of at most B units misses a whole one of any B + 1 disjoint parts, which prunes far faster.
        let parts = self.max_size.map_or(usize::MAX, |size| size + 1).min(members.len());
        let parts: Vec<Subset> = (0..parts).map(|part| members[part..].iter().step_by(parts).collect()).collect();

        let (missing, hitting): (Vec<_>, Vec<_>) = self.untried.drain(..).partition(|removal| removal.is_disjoint(set));
        let (mut extended, mut seen) = (Vec::new(), HashSet::new());
        for part in parts.iter().rev() {
            let rivals: Vec<&Subset> = hitting.iter().chain(&self.settled).filter(|r| !r.is_disjoint(part)).collect();
            for removal in missing.iter().map(|removal| removal | part) {
                if hitting.len() + extended.len() >= MOST_REMOVALS {
                    self.overflowed = true;
                    break;
                }
                if !rivals.iter().any(|rival| rival.is_subset(&removal)) && seen.insert(Vec::from_iter(&removal)) {
                    extended.push(removal);
                }
            }
        }
        self.untried = extended;
        self.untried.extend(hitting);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sets::Family;

    #[test]
    fn finds_every_set_of_a_random_family_within_any_bound() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let sets = (0..random.usize(1..8)).map(|_| (0..10).filter(|_| random.u8(..3) == 0).collect());
            let truth: Vec<Subset> = Family::<u32>::of(sets.collect()).sets().iter().map(Subset::from_iter).collect();
            let max_size = random.bool().then(|| random.usize(..4));
            let (mut dualizer, mut found) = (Dualizer::new(max_size), Vec::new());
            while let Some(removal) = dualizer.next() {
                match truth.iter().rev().find(|set| set.is_disjoint(removal)) {
                    Some(set) => (dualizer.add(set), found.push(set)).1,
                    None => dualizer.settle(true),
                }
            }
            assert!(dualizer.is_complete());
            for set in truth.iter().filter(|set| max_size.is_none_or(|size| set.len() <= size as u64)) {
                assert_eq!(found.iter().filter(|other| **other == set).count(), 1, "seed {seed}");
            }
        }
    }
}
