//! Explaining one execution by running it again: the ways known for each goal, and how more are found.

use std::collections::BTreeMap;

use super::{
    captured::feed_of,
    derived,
    filler::Masking,
    guesses::{Guess, Guesser},
    happened,
    monitor::Monitor,
    pooled::{Pooled, pool},
    probe::{probe, swap_twins},
    search::{Found, Search},
    want::{Finding, Want},
};
use crate::{
    evidence::Doubt,
    limits::{PROVEN_SET, REPEATS},
    model::{DatasetId, Goal, Result, Stop, Written},
    sets::{Dualizer, Oracle, Subset, Unit, Verdict},
};

/// How many goals have their latest way challenged.
const MOST_CHALLENGED: usize = 16;

/// The enumeration of one goal's ways.
pub(super) struct Ways {
    pub(super) found: Vec<Subset>,
    pub(super) dualizer: Dualizer,
    /// An output that meets the goal.
    example: Written,
}

pub(super) struct Replayed<'a> {
    pub(super) monitor: Monitor<'a>,
    guesser: Guesser<'a>,
    /// The inputs at which the trail ends, so that their copies are told apart by position.
    origins: Vec<DatasetId>,
    ways: BTreeMap<Goal, Ways>,
    /// Ways that were run only together with others. They serve for a path, but no enumeration builds on them.
    presumed: BTreeMap<Goal, Subset>,
}

impl<'a> Replayed<'a> {
    pub(super) fn new(monitor: Monitor<'a>, origins: Vec<DatasetId>) -> Self {
        let guesser = Guesser::new(monitor.host, monitor.execution, monitor.captured.clone());
        Self { monitor, guesser, origins, ways: BTreeMap::new(), presumed: BTreeMap::new() }
    }

    /// Goes on from the search of a smaller excerpt.
    pub(super) fn take_over(&mut self, earlier: Self) {
        let (before, now) = (earlier.monitor.captured, self.monitor.captured.clone());
        let moved = |way: &Subset| way.iter().filter_map(|index| now.index_of(before.input(index))).collect();
        for (goal, ways) in earlier.ways {
            ways.found.iter().for_each(|way| self.add(goal, ways.example, &moved(way)));
        }
        self.presumed = earlier.presumed.iter().map(|(&goal, way)| (goal, moved(way))).collect();
        self.guesser.groups = earlier.guesser.groups.iter().map(|(&goal, group)| (goal, moved(group))).collect();
    }

    pub(super) fn lead(&mut self, goal: Goal, inputs: Subset) {
        self.guesser.leads.insert(goal, inputs);
    }

    /// The inputs that have been seen to bear on a goal, or that look as if they might.
    pub(super) fn suspects(&self) -> Subset {
        let ways = self.ways.values().flat_map(|ways| &ways.found).chain(self.presumed.values());
        ways.fold(self.guesser.suspects(), |suspects, way| suspects | way)
    }

    pub(super) fn ways(&mut self, goal: Goal, example: Written) -> &mut Ways {
        self.ways.entry(goal).or_insert_with(|| Ways { found: Vec::new(), dualizer: Dualizer::new(None), example })
    }

    fn add(&mut self, goal: Goal, example: Written, way: &Subset) {
        if way.is_empty() {
            self.monitor.host.ledger.needed_nothing(self.monitor.execution.dataset);
        }
        let ways = self.ways(goal, example);
        if !ways.found.contains(way) {
            ways.dualizer.add(way);
            ways.found.push(way.clone());
        }
    }

    /// For each want, the way that the captured run took. `declared` gives what a specification says, to be tested.
    pub(super) fn taken(&mut self, wants: &[Want], declared: &[Option<Subset>]) -> Result<Vec<Finding>> {
        let guesses = derived::guesses(&self.monitor, wants)?;
        let pooled = match self.monitor.is_verifying() {
            true => None,
            false if guesses.iter().any(Option::is_some) => {
                self.monitor.host.ledger.within_budget(derived::pool(&mut self.monitor, wants, &guesses))?
            }
            false => self.monitor.host.ledger.within_budget(pool(&mut self.monitor, &mut self.guesser, wants))?,
        };
        let findings = wants.iter().zip(declared).enumerate().map(|(at, (want, declared))| {
            match pooled.as_ref().and_then(|ways| ways[at].clone()) {
                _ if want.rough => Ok(Finding::Unsearched),
                None => match guesses[at].as_ref().map(|guess| self.search_from(want, guess)).transpose()?.flatten() {
                    Some(finding) => Ok(finding),
                    None => self.search(want, declared.as_ref()),
                },
                Some(Pooled { way, is_certain }) => {
                    match is_certain {
                        true => self.add(want.goal, want.copies[0], &way),
                        false => drop(self.presumed.insert(want.goal, way.clone())),
                    }
                    Ok(Finding::Way { way, filler: Subset::new() })
                }
            }
        });
        findings.collect()
    }

    /// The query has told which route the run took, and that none of these inputs only holds a place.
    fn search_from(&mut self, want: &Want, made_from: &Subset) -> Result<Option<Finding>> {
        let (all, ledger) = (self.monitor.captured.all(), self.monitor.host.ledger);
        let is_hasty = !self.monitor.is_verifying();
        let mut search = Search::new(&mut self.monitor, &mut self.guesser, want.goal, want.copies[0]);
        (search.impatient, search.is_hasty) = (want.impatient, is_hasty);
        let way = match search.find_from(made_from, &all) {
            Err(Stop::Budget) if search.has_given_up() => return Ok(Some(Finding::Unsearched)),
            found => match ledger.within_budget(found)? {
                Some(Some(way)) => way,
                Some(None) => return Ok(None),
                None => return Ok(Some(search.best_so_far.map_or(Finding::Unsearched, Finding::Rough))),
            },
        };
        self.add(want.goal, want.copies[0], &way);
        Ok(Some(Finding::Way { way, filler: Subset::new() }))
    }

    fn search(&mut self, want: &Want, declared: Option<&Subset>) -> Result<Finding> {
        let (captured, ledger) = (self.monitor.captured.clone(), self.monitor.host.ledger);
        let (counterparts, is_verifying) = (want.counterparts(&captured), self.monitor.is_verifying());
        let mut search = Search::new(&mut self.monitor, &mut self.guesser, want.goal, want.copies[0]);
        (search.impatient, search.likeliest) = (want.impatient, counterparts.clone().unwrap_or_default());
        search.is_hasty = !is_verifying;
        let mut find = || {
            let mut leads = Vec::from_iter(counterparts.clone().map(Guess::tight));
            if let Some(declared) = declared {
                leads.insert(0, Guess::wide(declared));
                if search.test(declared)? == Verdict::No {
                    let position = want.copies[0].position;
                    let fault = format!("the inputs declared for output {position} do not yield it when run alone");
                    ledger.doubt(want.copies[0].execution.dataset, Doubt::BadSpec(fault));
                }
            }
            search.find(&captured.all(), &[], leads)
        };
        let mut way = match find() {
            Err(Stop::Budget) if search.has_given_up() => return Ok(Finding::Unsearched),
            found => match ledger.within_budget(found)? {
                Some(Ok(way)) => way,
                None => return Ok(search.best_so_far.map_or(Finding::Unsearched, Finding::Rough)),
                Some(Err(Verdict::Unknown)) => return Ok(Finding::Unsearched),
                Some(Err(_)) => {
                    self.monitor.doubt(captured.shortfall().unwrap_or(Doubt::NotReproducible));
                    return Ok(Finding::Absent);
                }
            },
        };
        let filler = self.repeat_misses(want, &way).and_then(|()| self.settle(want, &mut way));
        let filler = ledger.within_budget(filler)?.unwrap_or_default();
        self.add(want.goal, want.copies[0], &way);
        Ok(Finding::Way { way, filler })
    }

    /// An operator that drops records by chance makes any input look needed. Where no word, key or port speaks for one,
    /// the replay that missed without it is repeated.
    fn repeat_misses(&mut self, want: &Want, way: &Subset) -> Result<()> {
        let (captured, can_sample) = (self.monitor.captured.clone(), self.monitor.host.executor.can_sample());
        let is_group = self.guesser.groups.contains_key(&want.goal);
        if !can_sample || is_group || !(want.copies.len() as u64 + 1..=PROVEN_SET).contains(&way.len()) {
            return Ok(());
        }
        let ranking = self.guesser.ranking(want.copies[0], want.goal)?;
        let is_doubtful = |member: &Unit| {
            !ranking.order[..ranking.cover].contains(member)
                && way.range_cardinality(captured.port_of(*member).indexes.clone()) > 1
        };
        let doubtful = Vec::from_iter(way.iter().filter(is_doubtful));
        let count = doubtful.len().clamp(REPEATS.into(), 2 * usize::from(REPEATS)) as u8;
        let mut repeated = (0..count).zip(doubtful.iter().cycle());
        let repeated = repeated
            .try_for_each(|(number, &member)| self.monitor.repeat(&feed_of(&(way - Subset::from([member]))), number));
        if matches!(repeated, Err(Stop::Budget)) {
            self.monitor.doubt(Doubt::Unverified);
        }
        repeated
    }

    /// Exchanges a way for the one that the run took, and gives its filler.
    fn settle(&mut self, want: &Want, way: &mut Subset) -> Result<Subset> {
        let (captured, example) = (self.monitor.captured.clone(), want.copies[0]);
        if let Some(copies) = want.outputs(&captured).filter(|_| !way.is_empty())
            && !happened::is_in_place(&mut self.monitor, &copies, way)?
        {
            let ranking = self.guesser.ranking(example, want.goal)?;
            if let Some(route) = happened::route(&mut self.monitor, &ranking, &copies, way)? {
                let nearest = route.likeliest.iter().copied().take(way.len() as usize);
                let leads = vec![Guess::tight(route.triggers), Guess::tight(nearest)];
                let mut search = Search::new(&mut self.monitor, &mut self.guesser, want.goal, example);
                search.likeliest = route.likeliest;
                if let Ok(taken) = search.find(&route.allowed, &[], leads)? {
                    *way = taken;
                }
            }
        }
        let (maskable, mut filler) = self.filler(want, way)?;
        // Places are counted from the start, so the earliest inputs held them: the header, and not a neighbour.
        let (causes, mut earliest) = (&*way - &maskable, Subset::new());
        for port in &captured.ports {
            let free = port.indexes.clone().filter(|&index| !causes.contains(index));
            earliest.extend(free.take(maskable.range_cardinality(port.indexes.clone()) as usize));
        }
        if earliest != maskable && self.monitor.test(want.goal, &[&causes | &earliest], true)? == [Verdict::Yes] {
            *way = causes | &earliest;
            filler = if filler.is_empty() { filler } else { earliest };
        }
        self.swap_twins(want.goal, way)?;
        Ok(filler)
    }

    fn filler(&mut self, want: &Want, way: &Subset) -> Result<(Subset, Subset)> {
        if way.len() <= want.copies.len() as u64 {
            return Ok(Default::default());
        }
        let ranking = self.guesser.ranking(want.copies[0], want.goal)?;
        Masking::new(&mut self.monitor, want.goal, &ranking, way).filler()
    }

    /// Whether the inputs behind outputs that are filler downstream are filler too.
    pub(super) fn passes_filler_on(
        &mut self,
        goal: Goal,
        example: Written,
        causes: &Subset,
        filler: &Subset,
    ) -> Result<bool> {
        let ranking = self.guesser.ranking(example, goal)?;
        Masking::new(&mut self.monitor, goal, &ranking, &(causes | filler)).keeps_places(&(filler - causes))
    }

    fn swap_twins(&mut self, goal: Goal, way: &Subset) -> Result<()> {
        let is_passed_on = |&index: &Unit| !self.origins.contains(&self.monitor.captured.port_of(index).dataset);
        let passed_on: Vec<Unit> = way.iter().filter(is_passed_on).collect();
        swap_twins(&mut self.monitor, goal, way, &passed_on)
    }

    /// A way among inputs that are known to meet the goal together.
    pub(super) fn within(&mut self, want: &Want, fed: &Subset) -> Result<Finding> {
        let mut known = self.ways(want.goal, want.copies[0]).found.clone();
        known.extend(self.presumed.get(&want.goal).cloned());
        let mut way = known.iter().find(|way| way.is_subset(fed)).cloned();
        if way.is_none() && !self.monitor.is_erratic() {
            // Minimising the set may have taken something from a group.
            let group = self.guesser.groups.get(&want.goal).and(known.first()).map(|way| Guess::tight(way & fed));
            way = Search::new(&mut self.monitor, &mut self.guesser, want.goal, want.copies[0])
                .find(fed, &[], Vec::from_iter(group))?
                .ok();
        }
        let way = way.unwrap_or_else(|| fed.clone());
        Ok(match self.monitor.is_unavailable() {
            true => Finding::Unsearched,
            false => Finding::Way { filler: self.filler(want, &way)?.1, way },
        })
    }

    /// Searches for a further way to a goal, which lacks the `removal`.
    pub(super) fn advance(&mut self, goal: Goal, example: Written, removal: &Subset) -> Result<Found> {
        let ways = &self.ways[&goal];
        let (allowed, is_first) = (self.monitor.captured.all() - removal, ways.found.is_empty());
        let found =
            Search::new(&mut self.monitor, &mut self.guesser, goal, example).find(&allowed, &ways.found, Vec::new())?;
        found.iter().for_each(|way| self.add(goal, example, way));
        match &found {
            Ok(way) if is_first => self.swap_twins(goal, way)?,
            Err(Verdict::No) if is_first && !self.monitor.captured.clipped => {
                self.monitor.doubt(Doubt::NotReproducible)
            }
            _ => {}
        }
        Ok(found)
    }

    /// Looks for signs that the operator is not monotonic. Tells whether it seems to take each record on its own.
    pub(super) fn probe(&mut self) -> Result<bool> {
        let members = self.ways.values().flat_map(|ways| ways.found.first()).flatten().collect();
        let is_per_record = probe(&mut self.monitor, &members)?;
        for (&goal, ways) in self.ways.iter().take(MOST_CHALLENGED) {
            if let Some(way) = ways.found.last().filter(|_| !self.monitor.is_erratic()) {
                Search::new(&mut self.monitor, &mut self.guesser, goal, ways.example).challenge(way)?;
            }
        }
        Ok(is_per_record)
    }
}
