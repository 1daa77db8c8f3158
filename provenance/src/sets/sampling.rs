//! Finding a set with an oracle that answers by chance, so that each test of a subset is one more sample.
//!
//! It tests where its [`Belief`] is split, until one set has nearly all of that. It then measures the set's rate on
//! executions that did not choose it, and goes on searching if those speak against the set.
//!
//! The belief allows for one cause. Where there are several, of which any would do, a test keeps hitting although it is
//! believed to lack the cause. The search then starts again within that test.

use super::{
    belief::{Belief, Test},
    oracle::{Oracle, Subset, Unit, Verdict},
    rates::{Rate, Rates},
};
use crate::{
    limits::{MEASURED, MEASURED_WHOLE, MOST_SAMPLES, RISK_MARGIN},
    model::Result,
};

/// A subset on which the operator fails so often in a row is taken to make it fail.
const FAILURES: usize = 3;
/// A set with a low rate is measured until so many hits are expected, up to four times [`MEASURED`].
const EXPECTED_HITS: f64 = 3.0;
/// If the search ends early, the set that it gives has at least this chance of holding the cause.
const PROBABLE: f64 = 0.9;
/// A test seems to hold a cause after so many hits, at this share of the rate that is expected with one.
const TELLING_HITS: u32 = 3;
const TELLING_SHARE: f64 = 0.75;
/// Of a search's risk, this share goes to checking that such a test does hold one.
const CHECKING_SHARE: f64 = 0.1;
/// The check ends once the test is less likely than this to hold one.
const UNLIKELY: f64 = 0.1;
/// All the units are measured further if it is likelier than this that the set does worse than they do.
const PLAUSIBLE: f64 = 0.35;

/// What a search by sampling has come to.
#[derive(Clone, Debug)]
pub(crate) struct Sampled {
    pub(crate) set: Subset,
    /// The chance that it lacks a cause, or holds a unit that is none.
    pub(crate) risk: f64,
    /// On executions that did not choose it. There may be none if the search ended early.
    pub(crate) reproduced: Rate,
}

pub(crate) struct Sampling {
    /// The units, likeliest first.
    order: Vec<Unit>,
    is_hinted: bool,
    /// The first is the test of all the units.
    seen: Vec<(Test, Rate)>,
    /// The tests that only ever failed. They count as misses, which is a guess.
    failing: Vec<Test>,
    /// The set that was last measured, and what came of that.
    measured: Option<(Test, Rate)>,
    /// The tests within which a search has started again.
    searched: Vec<Test>,
    /// What such a search has found.
    found_within: Option<Sampled>,
}

impl Sampling {
    /// `whole` is how often all the units were seen to yield.
    pub(crate) fn new(order: Vec<Unit>, is_hinted: bool, whole: Rate) -> Self {
        let seen = vec![(Test::new(order.len() as Unit, &[]), whole)];
        Self { order, is_hinted, seen, failing: Vec::new(), measured: None, searched: Vec::new(), found_within: None }
    }

    /// How often all the units have yielded.
    pub(crate) fn whole(&self) -> Rate {
        self.seen[0].1
    }

    fn samples(&self) -> u32 {
        self.seen.iter().map(|(_, rate)| rate.of).sum()
    }

    fn belief(&self) -> Belief {
        Belief::new(self.order.len() as Unit, self.is_hinted, &self.seen)
    }

    fn units<'s>(&'s self, test: &'s Test) -> impl Iterator<Item = Unit> {
        test.units().map(|place| self.order[place as usize])
    }

    /// Samples until the risk is low enough, or until more samples would not help.
    pub(crate) fn search(&mut self, oracle: &mut impl Oracle, risk: f64) -> Result<()> {
        // Without some idea of the rate with the cause, a false hit passes for a true one at a low rate.
        if !self.measure_whole(oracle, MEASURED_WHOLE)? {
            return Ok(());
        }
        while self.samples() < MOST_SAMPLES {
            let belief = self.belief();
            let (best, chance) = belief.best();
            let goes_on = if risk_at(chance) <= risk {
                let times = ((EXPECTED_HITS / belief.rate()) as u32).clamp(MEASURED, 4 * MEASURED);
                self.measured.as_ref().is_none_or(|(set, _)| *set != best)
                    && self.measure(oracle, best, times)?
                    && (!self.seems_weaker() || self.measure_whole(oracle, MEASURED)?)
            } else if let Some(rival) = self.rival(&belief) {
                self.search_within(oracle, rival, risk)?
            } else {
                self.sample(oracle, belief.most_telling())?.is_some()
            };
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    /// The smallest test that keeps hitting, and is believed to lack the cause.
    fn rival(&self, belief: &Belief) -> Option<Test> {
        let is_rival = |(test, rate): &&(Test, Rate)| {
            rate.times >= TELLING_HITS
                && rate.share() >= TELLING_SHARE * belief.rate()
                && !self.searched.contains(test)
                && belief.chance_that_it_holds_the_cause(test) < 0.5
        };
        self.seen.iter().filter(is_rival).map(|(test, _)| test).min_by_key(|test| test.len()).cloned()
    }

    /// Searches within a test, if new executions show that it does as well as all the units. Tells whether this search
    /// must go on.
    fn search_within(&mut self, oracle: &mut impl Oracle, test: Test, risk: f64) -> Result<bool> {
        let (mut fresh, mut rates, mut lacks_cause) = (Rate::default(), Rates::new(), 0.5);
        while lacks_cause > CHECKING_SHARE * risk {
            let is_own_turn = fresh.of <= self.whole().of;
            let next = if is_own_turn { test.clone() } else { self.seen[0].0.clone() };
            let Some(once) = self.sample(oracle, next)? else { return Ok(false) };
            fresh = if is_own_turn { fresh + once } else { fresh };
            lacks_cause = rates.chance_of_lacking(fresh, self.whole());
            if 1.0 - lacks_cause < UNLIKELY || self.samples() >= MOST_SAMPLES {
                return Ok(true);
            }
        }
        if !self.measure_whole(oracle, MEASURED)? {
            return Ok(false);
        }
        let mut inner = Self::new(self.units(&test).collect(), self.is_hinted, fresh + self.whole());
        inner.search(oracle, risk - lacks_cause)?;
        let mut found = inner.result();
        found.risk += lacks_cause;
        // If the record needs none of its units, its hits may have been false ones.
        if found.set.is_empty() {
            self.note(Test::new(0, &[]), found.reproduced);
            self.searched.push(test);
        }
        self.found_within = Some(found).filter(|found| !found.set.is_empty());
        Ok(self.found_within.is_none())
    }

    /// Whether the measured set may well give the record much less often than all the units do.
    fn seems_weaker(&self) -> bool {
        self.measured.as_ref().is_some_and(|(_, rate)| Rates::new().chance_of_lacking(*rate, self.whole()) > PLAUSIBLE)
    }

    /// These two tell whether the executions could be made.
    fn measure_whole(&mut self, oracle: &mut impl Oracle, times: u32) -> Result<bool> {
        while self.whole().of < times {
            if self.sample(oracle, self.seen[0].0.clone())?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn measure(&mut self, oracle: &mut impl Oracle, set: Test, times: u32) -> Result<bool> {
        let mut rate = Rate::default();
        while rate.of < times {
            let Some(once) = self.sample(oracle, set.clone())? else { return Ok(false) };
            rate = rate + once;
            self.measured = Some((set.clone(), rate));
        }
        Ok(true)
    }

    /// `None` if a test that used to work now fails, as when a cache answers it.
    fn sample(&mut self, oracle: &mut impl Oracle, test: Test) -> Result<Option<Rate>> {
        let drawn = if self.failing.contains(&test) { None } else { draw(oracle, &self.units(&test).collect())? };
        if drawn.is_none() && !self.failing.contains(&test) {
            if self.seen.iter().any(|(seen, _)| *seen == test) {
                return Ok(None);
            }
            self.failing.push(test.clone());
        }
        let once = drawn.unwrap_or(Rate::once(false));
        self.note(test, once);
        Ok(Some(once))
    }

    fn note(&mut self, test: Test, more: Rate) {
        match self.seen.iter_mut().find(|(seen, _)| *seen == test) {
            Some((_, rate)) => *rate = *rate + more,
            None => self.seen.push((test, more)),
        }
    }

    /// The likeliest set or, while none stands out, the smallest tested one that probably holds the cause.
    pub(crate) fn result(&self) -> Sampled {
        if let Some(found) = &self.found_within {
            return found.clone();
        }
        let belief = self.belief();
        let (mut best, mut chance) = belief.best();
        let measured = self.measured.as_ref().filter(|(set, _)| *set == best).map(|(_, rate)| *rate);
        if measured.is_none() && belief.chance_that_it_holds_the_cause(&best) < PROBABLE {
            let tests = self.seen.iter().map(|(test, _)| test);
            let probable = tests.filter(|test| belief.chance_that_it_holds_the_cause(test) >= PROBABLE);
            (best, chance) = (probable.min_by_key(|test| test.len()).unwrap_or(&self.seen[0].0).clone(), 0.0);
        }
        if !self.failing.is_empty() {
            let decided = Vec::from_iter(self.seen.iter().filter(|(test, _)| !self.failing.contains(test)).cloned());
            let (still_best, still) = Belief::new(self.order.len() as Unit, self.is_hinted, &decided).best();
            chance = if still_best == best { chance.min(still) } else { 0.0 };
        }
        Sampled { set: self.units(&best).collect(), risk: risk_at(chance), reproduced: measured.unwrap_or_default() }
    }
}

fn risk_at(chance: f64) -> f64 {
    (RISK_MARGIN * (1.0 - chance)).clamp(0.0, 1.0)
}

/// Samples a subset until it yields, for so many tries at most.
pub(crate) fn until_it_recurs<O: Oracle>(
    oracle: &mut O,
    subset: &Subset,
    tries: u32,
    is_hopeless: impl Fn(&O) -> bool,
) -> Result<Rate> {
    let mut rate = Rate::default();
    while rate.times == 0 && rate.of < tries && !is_hopeless(oracle) {
        let Some(once) = draw(oracle, subset)? else { break };
        rate = rate + once;
    }
    Ok(rate)
}

/// One execution that ends well, if one of a few does.
fn draw(oracle: &mut impl Oracle, subset: &Subset) -> Result<Option<Rate>> {
    for _ in 0..FAILURES {
        match oracle.test_exactly(subset)? {
            Verdict::Unknown => {}
            verdict => return Ok(Some(Rate::once(verdict == Verdict::Yes))),
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Stop;

    /// Yields at one rate from a subset that holds any of its `causes`, and at another from the rest.
    struct Dice {
        causes: Vec<Subset>,
        rates: [f64; 2],
        /// It fails on fewer units than this.
        fewest: u64,
        random: fastrand::Rng,
        budget: u32,
        executions: u32,
    }

    impl Oracle for Dice {
        fn test_each(&mut self, subsets: &[Subset], _: bool) -> Result<Vec<Verdict>> {
            let verdicts = subsets.iter().map(|subset| {
                self.budget = self.budget.checked_sub(1).ok_or(Stop::Budget)?;
                self.executions += 1;
                let rate = self.rates[usize::from(!self.causes.iter().any(|cause| cause.is_subset(subset)))];
                Ok(if subset.len() < self.fewest { Verdict::Unknown } else { Verdict::of(self.random.f64() < rate) })
            });
            verdicts.collect()
        }
    }

    impl Dice {
        fn new(units: Unit, size: usize, ways: usize, rates: [f64; 2], seed: u64) -> Self {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut chosen = random.choose_multiple(0..units, size * ways);
            random.shuffle(&mut chosen);
            let causes = (0..ways).map(|way| Subset::from_iter(&chosen[way * size..][..size])).collect();
            Self { causes, rates, fewest: 0, random, budget: u32::MAX, executions: 0 }
        }

        fn ask(&mut self, units: Unit, risk: f64) -> Sampled {
            let (all, mut whole) = (Subset::from_iter(0..units), Rate::default());
            while whole.times == 0 {
                whole = whole + draw(self, &all).unwrap().unwrap();
            }
            let mut sampling = Sampling::new(Vec::from_iter(0..units), false, whole);
            let _ = sampling.search(self, risk);
            sampling.result()
        }
    }

    /// The share of right answers among those given within the risk, and the median executions.
    fn trials(units: Unit, size: usize, ways: usize, rates: [f64; 2], risk: f64, count: u64) -> (f64, u32) {
        let (mut given, mut right, mut costs) = (0, 0, Vec::new());
        for seed in 0..count {
            let mut dice = Dice::new(units, size, ways, rates, seed);
            let found = dice.ask(units, risk);
            given += u32::from(found.risk <= risk);
            right += u32::from(found.risk <= risk && dice.causes.contains(&found.set));
            costs.push(dice.executions);
        }
        assert!(u64::from(given) * 10 >= count * 9, "only {given} of {count} were answered");
        costs.sort_unstable();
        (f64::from(right) / f64::from(given), costs[costs.len() / 2])
    }

    #[test]
    fn of_the_answers_at_95_in_100_at_least_so_many_are_right() {
        for (units, size, ways) in
            [(1000, 1, 1), (6, 1, 1), (200, 2, 1), (30, 3, 1), (8, 5, 1), (50, 0, 1), (100, 1, 4)]
        {
            for rates in [[1.0, 0.0], [0.7, 0.0], [0.7, 0.1], [0.9, 0.3], [0.4, 0.05]] {
                let (right, _) = trials(units, size, ways, rates, 0.05, 100);
                assert!(right >= 0.95, "{ways} of {size} in {units} at {rates:?}: {right}");
            }
        }
    }

    #[test]
    fn a_cause_that_seldom_shows_is_found_as_surely() {
        for size in [1, 2] {
            let (right, _) = trials(20, size, 1, [0.2, 0.01], 0.05, 100);
            assert!(right >= 0.95, "{size}: {right}");
        }
    }

    #[test]
    fn more_confidence_costs_more_executions_and_is_right_more_often() {
        let [rash, careful] = [0.5, 0.005].map(|risk| trials(200, 1, 1, [0.6, 0.1], risk, 400));
        assert!(
            rash.0 >= 0.5 && careful.0 >= 0.995 && rash.0 < careful.0 && rash.1 < careful.1,
            "{rash:?} {careful:?}"
        );
    }

    #[test]
    fn the_rate_of_a_set_is_measured_without_bias() {
        let rates = (0..300).map(|seed| Dice::new(100, 1, 1, [0.5, 0.0], seed).ask(100, 0.05).reproduced);
        let Rate { times, of } = rates.fold(Rate::default(), |sum, rate| sum + rate);
        assert!((f64::from(times) / f64::from(of) - 0.5).abs() < 0.03, "{times} of {of}");
    }

    #[test]
    fn a_search_that_ends_early_claims_little_and_mostly_holds_the_cause() {
        let holds = |seed: &u64| {
            let mut dice = Dice { budget: 16, ..Dice::new(1000, 1, 1, [0.7, 0.0], *seed) };
            let found = dice.ask(1000, 0.05);
            assert!(found.reproduced.of == 0 && (found.set.len() == 1 || found.risk > 0.5), "{seed}: {found:?}");
            dice.causes[0].is_subset(&found.set)
        };
        assert!((0..100).filter(holds).count() >= 90);
    }

    #[test]
    fn a_unit_that_only_keeps_the_operator_from_failing_is_not_called_a_cause() {
        for seed in 0..20 {
            let mut dice = Dice { fewest: 3, ..Dice::new(40, 1, 1, [0.8, 0.0], seed) };
            let found = dice.ask(40, 0.05);
            assert!(dice.causes[0].is_subset(&found.set) && found.risk > 0.05, "{seed}: {found:?}");
        }
    }
}
