//! Finding the MISets of one execution by running it on subsets: guesses first, then halving.

use std::rc::Rc;

use super::{Goal, Inquiry, Note};
use crate::{
    dualize::Dualizer,
    hints::{Ranking, Sought},
    run::{ExecutionId, RecordId, Result, Stop, Written},
    search::{Failures, Oracle, Subset, Verdict, bisect, halve, polish},
};

/// The first window tried in an endless stream. Each further one is four times as long.
const FIRST_WINDOW: u32 = 256;

/// What is known about one goal of one execution.
pub(super) struct Search {
    pub(super) failures: Failures,
    /// The MISets found so far.
    pub(super) ways: Vec<Subset>,
    pub(super) dualizer: Dualizer,
    /// The smallest yielding set seen, for when the budget ends before a MISet is reached.
    pub(super) best_so_far: Option<Subset>,
    ranking: Option<Rc<Ranking>>,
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
        // Exact proof is the business of whoever confirms the composed set, and would be paid for twice here.
        self.inquiry.test(self.execution, self.goal, subsets, exact && self.inquiry.verify)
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

impl Inquiry<'_> {
    pub(super) fn search(&mut self, execution: ExecutionId, goal: Goal) -> &mut Search {
        self.searches.entry((execution, goal)).or_insert_with(|| Search {
            failures: Failures::default(),
            ways: Vec::new(),
            dualizer: Dualizer::new(None),
            best_so_far: None,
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
                search.dualizer.add(&way);
                search.ways.push(way);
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

    fn ranking(&mut self, example: Written, goal: Goal) -> Result<Rc<Ranking>> {
        let execution = example.execution;
        if let Some(ranking) = &self.search(execution, goal).ranking {
            return Ok(ranking.clone());
        }
        let (_, text) = self.run.record(RecordId::new(execution.dataset, example.position))?;
        let loaded = self.load(execution, None)?;
        let table = &loaded.table;
        let in_step = table.outputs.len() == table.values.len();
        let expected_at = table.output_positions.binary_search(&example.position).ok().filter(|_| in_step);
        let sought = Sought { text: &text, expected_at: expected_at.map(|index| index as u32) };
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
        let guesses = self.guesses(example, &fresh)?;
        // Most removals of an enumeration hide nothing, and one execution on all that is allowed shows it.
        let before_everything = if first { guesses.len() } else { guesses.len().min(1) };
        let mut on_everything = None;
        for (tried, guess) in guesses.iter().enumerate() {
            if tried == before_everything && *on_everything.insert(self.test(allowed)?) == Verdict::No {
                return Ok(Err(Verdict::No));
            }
            if self.test(&(&known | Subset::from_iter(&guess.records)))? == Verdict::Yes {
                return self.shrink(&known, guess).map(Ok);
            }
        }
        match on_everything.map_or_else(|| self.test(allowed), Ok)? {
            Verdict::Yes => self.shrink(&known, &Guess { records: fresh.iter().collect(), tight: false }).map(Ok),
            verdict => Ok(Err(verdict)),
        }
    }

    /// Proper subsets of `fresh` that are worth trying, cheapest first.
    fn guesses(&mut self, example: Written, fresh: &Subset) -> Result<Vec<Guess>> {
        let table = self.inquiry.table(self.execution)?;
        let mut guesses = Vec::new();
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

        if !table.whole {
            let lengths = std::iter::successors(Some(FIRST_WINDOW), |length| length.checked_mul(4));
            for length in lengths.take_while(|&length| length < table.len()) {
                let ends = table.ports.iter().flat_map(|port| port.indexes.clone().rev().take(length as usize));
                guesses.push(Guess { records: ends.filter(|&index| fresh.contains(index)).collect(), tight: false });
            }
        }
        guesses.retain(|guess| !guess.records.is_empty() && (guess.records.len() as u64) < fresh.len());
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
        if !guess.tight {
            halve(self, set, &guess.records)?;
        }
        halve(self, set, &Vec::from_iter(known))?;
        polish(self, set).map(drop)
    }
}
