//! Finding the MISets of one execution by running it on subsets: guesses first, then halving.

use std::rc::Rc;

use super::{Goal, Inquiry, Note};
use crate::{
    dualize::Dualizer,
    hints::{Ranking, Sought},
    run::{ExecutionId, RecordId, Result, Stop, Table, Written},
    search::{Failures, Oracle, Subset, Verdict, bisect, halve, polish},
};

/// The first window tried in an endless stream. Each further one is four times as long.
const FIRST_WINDOW: u32 = 256;
const SMALL_GUESS: usize = 8;
/// How many searches of one question are checked for ways that monotonicity would rule out.
const MOST_PROBED: usize = 16;

/// What is known about one goal of one execution.
pub(super) struct Search {
    pub(super) failures: Failures,
    /// For subsets that failed: how many they took from each stretch of identical inputs.
    pub(super) failed_outlines: foldhash::HashSet<Vec<u64>>,
    /// The MISets found so far.
    pub(super) ways: Vec<Subset>,
    pub(super) dualizer: Dualizer,
    /// The smallest yielding set seen, for when the budget ends before a MISet is reached.
    pub(super) best_so_far: Option<Subset>,
    /// The output for which the latest way was found.
    example: Option<Written>,
    ranking: Option<Rc<Ranking>>,
}

impl Search {
    pub(super) fn add(&mut self, way: Subset, example: Written) {
        self.dualizer.add(&way);
        self.ways.push(way);
        self.example = Some(example);
    }
}

/// What came of looking for a further MISet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Advance {
    Found,
    /// Not where we looked.
    Absent,
    /// The operator could not be run there.
    Unknown,
}

/// One goal of one execution, as an oracle.
struct Replayed<'a, 'run> {
    inquiry: &'a mut Inquiry<'run>,
    execution: ExecutionId,
    goal: Goal,
    /// Give up at the first sign that the operator is not monotonic.
    impatient: bool,
}

impl Oracle for Replayed<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        if self.impatient && self.inquiry.is_erratic(self.execution.dataset) {
            return Err(Stop::Budget);
        }
        // Exact proof is for whoever confirms the composed set. It is got here only if that is quicker, in parallel.
        self.inquiry.test(self.execution, self.goal, subsets, exact && (self.inquiry.verify || self.width() > 1))
    }

    fn width(&self) -> usize {
        self.inquiry.run.jobs()
    }
}

/// A subset to try.
struct Guess {
    /// Likeliest first.
    records: Vec<u32>,
    /// Each of them is probably needed, so halving would be wasted.
    tight: bool,
}

/// How many of the first guesses are so small that they cost little more than starting the operator.
fn small(guesses: &[Guess]) -> usize {
    guesses.iter().take(3).take_while(|guess| guess.records.len() <= SMALL_GUESS).count()
}

/// The input in the same place as an output, if there are as many of each.
fn in_step(table: &Table, output: Written) -> Option<u32> {
    let index = table.output_positions.binary_search(&output.position).ok()?;
    (table.outputs.len() == table.values.len()).then_some(index as u32)
}

impl Inquiry<'_> {
    pub(super) fn search(&mut self, execution: ExecutionId, goal: Goal) -> &mut Search {
        self.searches.entry((execution, goal)).or_insert_with(|| Search {
            failures: Failures::default(),
            failed_outlines: Default::default(),
            ways: Vec::new(),
            dualizer: Dualizer::new(None),
            best_so_far: None,
            example: None,
            ranking: None,
        })
    }

    /// Takes one step of the enumeration for `goal`, of which `example` is an instance. `declared` is tried first.
    pub(super) fn advance(
        &mut self,
        example: Written,
        goal: Goal,
        declared: Option<Subset>,
        impatient: bool,
    ) -> Result<Advance> {
        let execution = example.execution;
        let inputs = self.load(execution, Some(example.position))?.table.len();
        let Some(removal) = self.search(execution, goal).dualizer.next() else { return Ok(Advance::Absent) };
        let allowed = (0..inputs).collect::<Subset>() - removal;
        let mut oracle = Replayed { inquiry: self, execution, goal, impatient };
        let found = match oracle.find(example, &allowed, declared) {
            Err(Stop::Budget) if impatient && self.is_erratic(execution.dataset) => return Ok(Advance::Unknown),
            found => found?,
        };
        let search = self.search(execution, goal);
        Ok(match found {
            Ok(way) => {
                search.add(way.clone(), example);
                if search.ways.len() == 1 {
                    self.check_copies(execution, goal, &way)?;
                }
                Advance::Found
            }
            Err(verdict) => {
                search.dualizer.settle(verdict == Verdict::No);
                if verdict == Verdict::No { Advance::Absent } else { Advance::Unknown }
            }
        })
    }

    /// A MISet among some inputs, if the budget allows, outside the enumeration.
    pub(super) fn find_within(&mut self, example: Written, goal: Goal, allowed: &Subset) -> Result<Option<Subset>> {
        let mut oracle = Replayed { inquiry: self, execution: example.execution, goal, impatient: true };
        match oracle.find(example, allowed, None) {
            Err(Stop::Budget) => Ok(None),
            found => Ok(found?.ok()),
        }
    }

    /// Tries the cheapest guesses without each record of the ways found. An answer that rests on "without this
    /// record it fails" is wrong for an operator such as `comm`, and a guess that works all the same shows that.
    pub(super) fn probe(&mut self) -> Result<()> {
        let found = self
            .searches
            .iter()
            .filter_map(|(&(_, goal), search)| Some((search.example?, goal, search.ways.last()?.clone())));
        for (example, goal, way) in found.take(MOST_PROBED).collect::<Vec<_>>() {
            let everything: Subset = (0..self.table(example.execution)?.len()).collect();
            let mut oracle = Replayed { inquiry: self, execution: example.execution, goal, impatient: false };
            for record in way.iter().take(SMALL_GUESS) {
                let allowed = &everything - Subset::from([record]);
                let guesses = oracle.guesses(example, &allowed, &(&allowed - &way))?;
                oracle.try_guesses(&(&way & &allowed), &guesses[..small(&guesses)])?;
            }
        }
        Ok(())
    }

    /// The one input that is likeliest to have given an output.
    pub(super) fn best_guess(&mut self, output: Written, goal: Goal) -> Result<Option<u32>> {
        let in_step = in_step(&*self.table(output.execution)?, output);
        Ok(self.ranking(output, goal)?.order.first().copied().or(in_step))
    }

    fn ranking(&mut self, example: Written, goal: Goal) -> Result<Rc<Ranking>> {
        let execution = example.execution;
        if let Some(ranking) = &self.search(execution, goal).ranking {
            return Ok(ranking.clone());
        }
        let (_, text) = self.run.record(RecordId::new(execution.dataset, example.position))?;
        let copies = if let Goal::Copies(_, copies) = goal { copies as usize } else { 1 };
        let loaded = self.load(execution, None)?;
        let table = &loaded.table;
        let sought = Sought { text: &text, expected_at: in_step(table, example), copies };
        let ports: Vec<_> = table.ports.iter().map(|port| port.indexes.clone()).collect();
        let ranking = Rc::new(loaded.ranker.rank(&table.texts, &ports, &sought));
        Ok(self.search(execution, goal).ranking.insert(ranking).clone())
    }
}

impl Replayed<'_, '_> {
    /// A MISet within `allowed`, or else the verdict on `allowed` itself.
    fn find(
        &mut self,
        example: Written,
        allowed: &Subset,
        declared: Option<Subset>,
    ) -> Result<std::result::Result<Subset, Verdict>> {
        let ways = &self.inquiry.search(self.execution, self.goal).ways;
        let first = ways.is_empty();
        // A further MISet mostly shares records with the known ones, and those are few and cheap to feed.
        let known = ways.iter().fold(Subset::new(), |known, way| known | way) & allowed;
        if self.test(&known)? == Verdict::Yes {
            return self.shrink(&known, &Guess { records: Vec::new(), tight: true }).map(Ok);
        }
        if self.inquiry.is_unavailable(self.execution) {
            return Ok(Err(Verdict::Unknown));
        }
        if let Some(declared) = declared {
            match self.test(&declared)? {
                Verdict::Yes => {
                    return self.shrink(&known, &Guess { records: declared.iter().collect(), tight: false }).map(Ok);
                }
                Verdict::No => {
                    let position = example.position;
                    let fault = format!("the inputs declared for output {position} do not yield it when run alone");
                    self.inquiry.note(self.execution.dataset, Note::BadSpec(fault));
                }
                Verdict::Unknown => {}
            }
        }

        let fresh = allowed - &known;
        let guesses = self.guesses(example, allowed, &fresh)?;
        // Most removals of an enumeration hide nothing, and one execution on all that is allowed shows it.
        let (early, late) = guesses.split_at(if first { guesses.len() } else { small(&guesses) });
        if let Some(way) = self.try_guesses(&known, early)? {
            return Ok(Ok(way));
        }
        let on_everything = self.test(allowed)?;
        let late = if on_everything == Verdict::No { &[] } else { late };
        Ok(match (self.try_guesses(&known, late)?, on_everything) {
            (Some(way), _) => Ok(way),
            (None, Verdict::Yes) => Ok(self.shrink(&known, &Guess { records: fresh.iter().collect(), tight: false })?),
            (None, verdict) => Err(verdict),
        })
    }

    /// A guess is run even where monotonicity says that it must fail: that is how its absence comes to light.
    fn try_guesses(&mut self, known: &Subset, guesses: &[Guess]) -> Result<Option<Subset>> {
        for guess in guesses {
            let subset = known | Subset::from_iter(&guess.records);
            if self.inquiry.test(self.execution, self.goal, &[subset], true)? == [Verdict::Yes] {
                return self.shrink(known, guess).map(Some);
            }
        }
        Ok(None)
    }

    /// The latest way with its missing records replaced by equal ones, which a sensible operator takes as well.
    fn twins(&mut self, table: &Table, allowed: &Subset) -> Option<Guess> {
        let way = self.inquiry.search(self.execution, self.goal).ways.last()?;
        let mut records = Vec::new();
        for missing in (way - allowed).iter().take(SMALL_GUESS) {
            let port = table.ports.iter().find(|port| port.indexes.contains(&missing))?;
            let is_twin = |index: &u32| table.values[*index as usize] == table.values[missing as usize];
            let free = |index: &u32| allowed.contains(*index) && !way.contains(*index) && !records.contains(index);
            let twin = port.indexes.clone().filter(is_twin).find(free)?;
            records.push(twin);
        }
        Some(Guess { records, tight: true })
    }

    /// Proper subsets of `fresh` that are worth trying, cheapest first.
    fn guesses(&mut self, example: Written, allowed: &Subset, fresh: &Subset) -> Result<Vec<Guess>> {
        let table = self.inquiry.table(self.execution)?;
        let mut guesses = Vec::from_iter(self.twins(&table, allowed));
        let mut copies = 1;
        if let Goal::Copies(value, count) = self.goal {
            copies = count as usize;
            let attribution = self.inquiry.run.attribution(self.execution)?;
            let candidates = attribution.and_then(|attribution| attribution.candidates(value, table.len()));
            guesses.extend(candidates.map(|found| Guess { records: (found & fresh).iter().collect(), tight: false }));
        }

        let ranking = self.inquiry.ranking(example, self.goal)?;
        let hinted: Vec<u32> = ranking.order.iter().copied().filter(|&index| fresh.contains(index)).collect();
        let cover = ranking.cover.max(copies);
        let widening =
            std::iter::successors(Some((2 * cover).max(4)), |size| Some(size * if *size < 16 { 2 } else { 4 }));
        let mut last = 0;
        // The best record alone is worth a try, except in what looks like a join of three or more.
        let alone = if cover.min(table.ports.len()) <= 2 { copies } else { cover };
        for size in [alone, cover].into_iter().chain(widening.take_while(|size| size / 4 < hinted.len())) {
            let size = size.min(hinted.len());
            if size > last {
                guesses.push(Guess { records: hinted[..size].to_vec(), tight: size <= cover });
                last = size;
            }
        }

        // With as many outputs as inputs, the input in the same place is worth a try even if it shares no word.
        if let Some(index) =
            in_step(&table, example).filter(|&index| fresh.contains(index) && hinted.first() != Some(&index))
        {
            guesses.insert(guesses.len().min(1), Guess { records: vec![index], tight: true });
        }

        if !table.whole {
            let lengths = std::iter::successors(Some(FIRST_WINDOW), |length| length.checked_mul(4));
            for length in lengths.take_while(|&length| length < table.len()) {
                let ends = table.ports.iter().flat_map(|port| port.indexes.clone().rev().take(length as usize));
                guesses.push(Guess { records: ends.filter(|&index| fresh.contains(index)).collect(), tight: false });
            }
        }
        guesses.retain(|guess| !guess.records.is_empty() && Subset::from_iter(&guess.records) != *fresh);
        Ok(guesses)
    }

    /// Shrinks `known` and the guess, which together yield the goal, to a MISet.
    fn shrink(&mut self, known: &Subset, guess: &Guess) -> Result<Subset> {
        let mut set = known | Subset::from_iter(&guess.records);
        match self.shrink_in_place(&mut set, known, guess) {
            Ok(()) => Ok(set),
            Err(stop @ Stop::Budget) => {
                self.inquiry.search(self.execution, self.goal).best_so_far = Some(set);
                Err(stop)
            }
            Err(stop) => Err(stop),
        }
    }

    fn shrink_in_place(&mut self, set: &mut Subset, known: &Subset, guess: &Guess) -> Result<()> {
        let dataset = self.execution.dataset;
        let single_cause = self.inquiry.run.traits(dataset).per_record && matches!(self.goal, Goal::Copies(_, 1));
        if single_cause && guess.records.len() > 1 {
            match bisect(self, &guess.records)? {
                Some(single) => {
                    *set = single;
                    return Ok(());
                }
                None => self.inquiry.note(dataset, Note::WrongShape),
            }
        }
        // Many copies from as many records: the check of the composed set will do, without another here.
        if guess.tight
            && matches!(self.goal, Goal::Copies(_, copies) if copies as usize > SMALL_GUESS && set.len() == copies.into())
        {
            return Ok(());
        }
        if !guess.tight {
            halve(self, set, &guess.records)?;
        }
        halve(self, set, &Vec::from_iter(known))?;
        polish(self, set).map(drop)
    }
}
