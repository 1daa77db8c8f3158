//! A belief over every set of units that could be the cause, given executions that each show little.
//!
//! Units here are places in a list, with the likeliest first. A set is read from its last unit to its first, so the sets
//! form a tree: the root has chosen nothing, and each child chooses one earlier unit. A test is a prefix of the list and
//! some later units. That keeps the tree small, because all the units between two tested prefixes have fared alike, and
//! one leaf stands for every set that goes on with any of them. This is noisy binary search, for any number of causes.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use super::{
    oracle::Unit,
    rates::{Fit, Rate, Rates},
};

/// The prior chance that a set ends, once it has no units, one, and more.
const ENDS: [f64; 3] = [0.15, 0.72, 0.45];
/// A branch is dropped if another that awaits the same tests is e to this power times as likely.
const HOPELESS: f64 = 14.0;
const MOST_RIVALS: usize = 64;
/// A test tells about the most when it is as likely to hold the cause as to lack it.
const BEST_SHARE: f64 = 0.5;
/// Tests build on the units of a branch that has at least this much of the belief.
const PROMISING: f64 = 0.05;
const NEGLIGIBLE: f64 = 1e-9;

/// The first so many units, and some more.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Test {
    prefix: Unit,
    /// Falling, and all beyond `prefix`.
    more: Vec<Unit>,
}

impl Test {
    /// `more` is falling.
    pub(super) fn new(mut prefix: Unit, more: &[Unit]) -> Self {
        let mut more = more.to_vec();
        while more.pop_if(|unit| *unit == prefix).is_some() {
            prefix += 1;
        }
        Self { prefix, more }
    }

    pub(super) fn units(&self) -> impl Iterator<Item = Unit> {
        (0..self.prefix).chain(self.more.iter().rev().copied())
    }

    pub(super) fn len(&self) -> usize {
        self.prefix as usize + self.more.len()
    }

    fn holds(&self, unit: Unit) -> bool {
        unit < self.prefix || self.more.contains(&unit)
    }
}

/// Where the next unit of a set is expected: the shares of anywhere, near the start, and just before the last one chosen.
#[derive(Clone, Copy)]
struct Spread([f64; 3]);

impl Spread {
    const BLIND: Self = Self([0.85, 0.1, 0.05]);
    const HINTED: Self = Self([0.3, 0.6, 0.1]);
    const FURTHER: Self = Self([0.4, 0.3, 0.3]);

    /// The chance that it lies in a range, if it lies before `end`.
    fn share(self, range: Range<Unit>, end: Unit) -> f64 {
        let Self([anywhere, early, late]) = self;
        let end = f64::from(end);
        let before =
            |unit: f64| anywhere * unit / end + (early * unit.ln_1p() - late * (end - unit).ln_1p()) / end.ln_1p();
        before(range.end.into()) - before(range.start.into())
    }
}

/// The sets that begin with the same units.
struct Branch {
    parent: Option<usize>,
    /// The unit that it has chosen. At the root, the number of units.
    unit: Unit,
    depth: usize,
    spread: Spread,
    /// Its share of the belief.
    weight: f64,
}

/// A branch's own set, or else all its sets whose next unit is in a range.
struct Leaf {
    branch: usize,
    next: Option<Range<Unit>>,
    weight: f64,
    rates: [f64; 2],
}

/// A branch that is yet to be grown.
struct Bud {
    parent: Option<usize>,
    ln_prior: f64,
    /// What came of the tests that hold all its sets.
    held: Rate,
    /// The tests that hold its units, and only some of those before them. The longest prefix comes first.
    open: Vec<usize>,
}

pub(super) struct Belief {
    /// A parent comes before its children.
    branches: Vec<Branch>,
    leaves: Vec<Leaf>,
}

impl Belief {
    pub(super) fn new(units: Unit, is_hinted: bool, seen: &[(Test, Rate)]) -> Self {
        let mut belief = Self { branches: Vec::new(), leaves: Vec::new() };
        let mut growth = Growth { seen, all: sum(seen, 0..seen.len()), rates: Rates::new(), buds: BTreeMap::new() };
        let (whole, mut open): (Vec<usize>, Vec<usize>) = (0..seen.len()).partition(|&at| seen[at].0.prefix == units);
        open.sort_by_key(|&at| Reverse(seen[at].0.prefix));
        growth.buds.insert(units, vec![Bud { parent: None, ln_prior: 0.0, held: sum(seen, whole), open }]);
        while let Some((unit, buds)) = growth.buds.pop_last() {
            for bud in growth.hopeful(buds) {
                let (depth, spread) = match bud.parent {
                    Some(parent) => (belief.branches[parent].depth + 1, Spread::FURTHER),
                    None => (0, if is_hinted { Spread::HINTED } else { Spread::BLIND }),
                };
                belief.branches.push(Branch { parent: bud.parent, unit, depth, spread, weight: 0.0 });
                growth.grow(&bud, &mut belief);
            }
        }
        belief.normalise();
        belief
    }

    /// Turns the leaves' weights from logarithms into shares.
    fn normalise(&mut self) {
        let highest = self.leaves.iter().map(|leaf| leaf.weight).fold(f64::MIN, f64::max);
        let total: f64 = self.leaves.iter().map(|leaf| (leaf.weight - highest).exp()).sum();
        for leaf in &mut self.leaves {
            leaf.weight = (leaf.weight - highest).exp() / total;
            self.branches[leaf.branch].weight += leaf.weight;
        }
        self.leaves.retain(|leaf| leaf.weight > NEGLIGIBLE);
        for at in (0..self.branches.len()).rev() {
            let Branch { parent, weight, .. } = self.branches[at];
            parent.into_iter().for_each(|parent| self.branches[parent].weight += weight);
        }
    }

    /// A branch's units, falling.
    fn units_of(&self, branch: usize) -> Vec<Unit> {
        let upwards = std::iter::successors(Some(branch), |&at| self.branches[at].parent);
        let mut units = Vec::from_iter(upwards.map(|at| self.branches[at].unit));
        units.pop();
        units.reverse();
        units
    }

    /// The rate that is expected with the cause.
    pub(super) fn rate(&self) -> f64 {
        self.leaves.iter().map(|leaf| leaf.weight * leaf.rates[0]).sum()
    }

    /// The likeliest set, and the chance that it is the cause.
    pub(super) fn best(&self) -> (Test, f64) {
        let sets = self.leaves.iter().filter(|leaf| leaf.next.is_none());
        match sets.max_by(|left, right| left.weight.total_cmp(&right.weight)) {
            Some(leaf) => (Test::new(0, &self.units_of(leaf.branch)), leaf.weight),
            None => (Test::new(0, &[]), 0.0),
        }
    }

    /// Each leaf, with the share of its sets that a test holds.
    fn shares<'b>(&'b self, test: &'b Test) -> impl Iterator<Item = (&'b Leaf, f64)> {
        let mut is_held = Vec::with_capacity(self.branches.len());
        for branch in &self.branches {
            is_held.push(branch.parent.is_none_or(|parent| is_held[parent] && test.holds(branch.unit)));
        }
        self.leaves.iter().map(move |leaf| {
            let Branch { unit, spread, .. } = self.branches[leaf.branch];
            let share = match &leaf.next {
                _ if !is_held[leaf.branch] => 0.0,
                Some(next) if test.prefix <= next.start => 0.0,
                Some(next) if test.prefix < next.end => {
                    spread.share(next.start..test.prefix, unit) / spread.share(next.clone(), unit)
                }
                _ => 1.0,
            };
            (leaf, share)
        })
    }

    pub(super) fn chance_that_it_holds_the_cause(&self, test: &Test) -> f64 {
        self.shares(test).map(|(leaf, share)| leaf.weight * share).sum()
    }

    /// The mutual information between the cause and what would come of a test.
    fn worth(&self, test: &Test) -> f64 {
        let entropy = |rate: f64| -rate * rate.ln() - (1.0 - rate) * (-rate).ln_1p();
        let (mut expected, mut noise) = (0.0, 0.0);
        for (Leaf { weight, rates, .. }, share) in self.shares(test) {
            for (rate, share) in rates.iter().zip([share, 1.0 - share]).filter(|(_, share)| *share > 0.0) {
                expected += weight * share * rate;
                noise += weight * share * entropy(*rate);
            }
        }
        entropy(expected) - noise
    }

    /// The test that would tell the most, among those that build on the likeliest branches.
    pub(super) fn most_telling(&self) -> Test {
        let (mut tests, mut next) = (Vec::new(), Some(0));
        while let Some(at) = next {
            let children = (at..self.branches.len()).filter(|&child| self.branches[child].parent == Some(at));
            let heaviest =
                children.max_by(|&left, &right| self.branches[left].weight.total_cmp(&self.branches[right].weight));
            next = heaviest.filter(|&child| self.branches[child].weight > PROMISING);
            let (chosen, mut even) = (self.units_of(at), 0..self.branches[at].unit);
            while !even.is_empty() {
                let middle = even.start.midpoint(even.end);
                match self.chance_that_it_holds_the_cause(&Test::new(middle, &chosen)) < BEST_SHARE {
                    true => even.start = middle + 1,
                    false => even.end = middle,
                }
            }
            // The longest shows the rate with the cause, without which a poor rate cannot be told from a good one.
            let prefixes = [0, even.end.saturating_sub(1), even.end, self.branches[at].unit].into_iter();
            let around_next = next.iter().flat_map(|&child| [0, 1].map(|more| self.branches[child].unit + more));
            for test in prefixes.chain(around_next).map(|prefix| Test::new(prefix, &chosen)) {
                tests.extend(Some(test).filter(|test| !tests.contains(test)));
            }
        }
        let weighed = tests.into_iter().map(|test| (self.worth(&test), test));
        weighed.max_by(|left, right| left.0.total_cmp(&right.0)).map_or(Test::new(0, &[]), |(_, test)| test)
    }
}

fn sum(seen: &[(Test, Rate)], tests: impl IntoIterator<Item = usize>) -> Rate {
    tests.into_iter().fold(Rate::default(), |sum, at| sum + seen[at].1)
}

/// Builds the tree, from the last unit to the first.
struct Growth<'s> {
    seen: &'s [(Test, Rate)],
    all: Rate,
    rates: Rates,
    /// By the unit that they have chosen.
    buds: BTreeMap<Unit, Vec<Bud>>,
}

impl Growth<'_> {
    /// Without this, every subset of a tested set would be a branch.
    fn hopeful(&mut self, buds: Vec<Bud>) -> Vec<Bud> {
        let weigh = |bud: Bud| {
            let lacking = self.all - bud.held - sum(self.seen, bud.open.iter().copied());
            (bud.ln_prior + self.rates.fit(bud.held, lacking).ln_likelihood, bud)
        };
        let mut buds = Vec::from_iter(buds.into_iter().map(weigh));
        buds.sort_by(|left, right| left.1.open.cmp(&right.1.open).then(right.0.total_cmp(&left.0)));
        let groups = buds.chunk_by(|left, right| left.1.open == right.1.open);
        let is_kept = Vec::from_iter(groups.flat_map(|rivals| {
            rivals.iter().enumerate().map(|(rank, (weight, _))| rank < MOST_RIVALS && rivals[0].0 - weight < HOPELESS)
        }));
        buds.into_iter().zip(is_kept).filter_map(|((_, bud), is_kept)| is_kept.then_some(bud)).collect()
    }

    /// Gives the latest branch its leaves and its buds.
    fn grow(&mut self, bud: &Bud, belief: &mut Belief) {
        let (seen, branch) = (self.seen, belief.branches.len() - 1);
        let Branch { unit: end, depth, spread, .. } = belief.branches[branch];
        let mut add_leaf = |next, ln_prior: f64, held: Rate| {
            let Fit { ln_likelihood, rates } = self.rates.fit(held, self.all - held);
            belief.leaves.push(Leaf { branch, next, weight: ln_prior + ln_likelihood, rates });
        };
        let ends = if end == 0 { 1.0 } else { ENDS[depth.min(ENDS.len() - 1)] };
        add_leaf(None, bud.ln_prior + ends.ln(), bud.held + sum(seen, bud.open.iter().copied()));

        let mut bounds = vec![0, end];
        for test in bud.open.iter().map(|&at| &seen[at].0) {
            bounds.push(test.prefix);
            bounds.extend(test.more.iter().filter(|&&unit| unit < end).flat_map(|&unit| [unit, unit + 1]));
        }
        bounds.sort_unstable();
        bounds.dedup();
        let (mut held, mut open) = (bud.held, &bud.open[..]);
        for next in bounds.windows(2).rev().map(|pair| pair[0]..pair[1]) {
            let (holding, rest) = open.split_at(open.partition_point(|&at| seen[at].0.prefix >= next.end));
            (held, open) = (held + sum(seen, holding.iter().copied()), rest);
            let ln_prior = bud.ln_prior + ((1.0 - ends) * spread.share(next.clone(), end)).ln();
            if next.len() > 1 {
                add_leaf(Some(next), ln_prior, held);
            } else {
                let open = open.iter().copied().filter(|&at| seen[at].0.holds(next.start)).collect();
                self.buds.entry(next.start).or_default().push(Bud { parent: Some(branch), ln_prior, held, open });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The prior and the likelihood of one set, from their definitions.
    fn weight_of(set: &[Unit], units: Unit, seen: &[(Test, Rate)]) -> f64 {
        let (mut prior, mut end) = (1.0, units);
        for (depth, &unit) in set.iter().enumerate() {
            let spread = if depth == 0 { Spread::BLIND } else { Spread::FURTHER };
            prior *= (1.0 - ENDS[depth.min(2)]) * spread.share(unit..unit + 1, std::mem::replace(&mut end, unit));
        }
        prior *= if end == 0 { 1.0 } else { ENDS[set.len().min(2)] };
        let held = sum(seen, (0..seen.len()).filter(|&at| set.iter().all(|&unit| seen[at].0.holds(unit))));
        prior * Rates::new().fit(held, sum(seen, 0..seen.len()) - held).ln_likelihood.exp()
    }

    #[test]
    fn it_is_the_sum_over_every_set() {
        let mut random = fastrand::Rng::with_seed(0);
        for round in 0..200 {
            let units = random.u32(1..8);
            let seen = Vec::from_iter((0..random.usize(..12)).map(|_| {
                let prefix = random.u32(0..=units);
                let more = Vec::from_iter((prefix..units).rev().filter(|_| random.u8(..3) == 0));
                (Test::new(prefix, &more), Rate::once(random.bool()))
            }));
            let sets =
                (0..1 << units).map(|mask| Vec::from_iter((0..units).rev().filter(|unit| mask >> unit & 1 == 1)));
            let weights = Vec::from_iter(sets.map(|set| (weight_of(&set, units, &seen), Test::new(0, &set))));
            let total: f64 = weights.iter().map(|(weight, _)| weight).sum();

            let belief = Belief::new(units, false, &seen);
            let (best, chance) = belief.best();
            let expected = weights.iter().find(|(_, set)| *set == best).unwrap().0 / total;
            assert!((chance - expected).abs() < 1e-4, "round {round}: {chance} against {expected}");
            for (test, _) in &seen {
                let held = weights.iter().filter(|(_, set)| set.units().all(|unit| test.holds(unit)));
                let expected = held.map(|(weight, _)| weight).sum::<f64>() / total;
                assert!((belief.chance_that_it_holds_the_cause(test) - expected).abs() < 1e-4, "round {round}");
            }
        }
    }
}
