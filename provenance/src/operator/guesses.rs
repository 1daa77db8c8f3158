//! Where to look first in one execution's input. An execution confirms every guess, so none bears on the truth.

use std::{collections::BTreeMap, ops::Range, rc::Rc};

use bytes::Bytes;

use super::captured::Captured;
use crate::{
    host::Host,
    model::{DatasetId, ExecutionId, Goal, Result, Written},
    sets::{Joiner, Key, Ranker, Ranking, Sought, Subset, Texts, Unit},
};

/// A guess this small costs little more than starting the operator.
pub(super) const SMALL_GUESS: usize = 8;
/// The first window tried in an endless stream. Each further one is four times as long.
const FIRST_WINDOW: u32 = 256;

/// A subset to try.
pub(super) struct Guess {
    /// Likeliest first.
    pub(super) inputs: Vec<Unit>,
    /// Each of them is probably needed, so halving would be wasted.
    pub(super) tight: bool,
}

impl Guess {
    pub(super) fn tight(inputs: impl IntoIterator<Item = Unit>) -> Self {
        Self { inputs: inputs.into_iter().collect(), tight: true }
    }

    pub(super) fn wide(inputs: impl IntoIterator<Item = Unit>) -> Self {
        Self { tight: false, ..Self::tight(inputs) }
    }

    /// A way's records that are not allowed, replaced by equal ones, which a sensible operator takes as well.
    pub(super) fn twins(captured: &Captured, way: &Subset, allowed: &Subset) -> Option<Self> {
        let mut twins = Vec::new();
        for missing in (way - allowed).iter().take(SMALL_GUESS) {
            let is_free = |twin: &Unit| allowed.contains(*twin) && !way.contains(*twin) && !twins.contains(twin);
            twins.push(captured.twins(missing).find(is_free)?);
        }
        Some(Self::tight(twins))
    }
}

/// The bytes of one execution's inputs.
#[derive(Clone, Copy)]
pub(super) struct Inputs<'a>(pub(super) Host<'a>, pub(super) ExecutionId);

impl Texts for Inputs<'_> {
    fn block(&self, indexes: Range<u32>) -> Result<Vec<Bytes>> {
        self.0.budget.check()?;
        self.0.records.block(self.1, indexes)
    }
}

pub(super) struct Guesser<'a> {
    host: Host<'a>,
    captured: Rc<Captured>,
    ranker: Ranker<Inputs<'a>>,
    rankings: BTreeMap<Goal, Rc<Ranking>>,
    pub(super) joiner: Joiner<Inputs<'a>>,
    /// The inputs that were found by a goal's keys, and meet it.
    pub(super) groups: BTreeMap<Goal, Subset>,
    /// The part of an excerpt that was seen to meet a goal. With the rest, it may not.
    pub(super) leads: BTreeMap<Goal, Subset>,
}

impl<'a> Guesser<'a> {
    pub(super) fn new(host: Host<'a>, execution: ExecutionId, captured: Rc<Captured>) -> Self {
        let (inputs, ports) =
            (Inputs(host, execution), Vec::from_iter(captured.ports.iter().map(|it| it.indexes.clone())));
        let (ranker, joiner) = (Ranker::new(inputs, ports.clone()), Joiner::new(inputs, ports));
        Self {
            host,
            captured,
            ranker,
            joiner,
            rankings: BTreeMap::new(),
            groups: BTreeMap::new(),
            leads: BTreeMap::new(),
        }
    }

    /// The keys that served an operator before.
    pub(super) fn learned_keys(&self, operator: DatasetId) -> Result<Vec<Key>> {
        Ok(self.host.records.keys(operator)?.and_then(|bytes| Key::read_all(&bytes)).unwrap_or_default())
    }

    /// The inputs that were found to go with a goal, or that match it as well as any does.
    pub(super) fn suspects(&self) -> Subset {
        let tied = self.rankings.values().map(|ranking| &ranking.tied);
        self.groups.values().chain(tied).fold(Subset::new(), |all, some| all | some)
    }

    /// The input in the same place as an output, if there are as many of each.
    fn in_step(&self, output: Written) -> Option<Unit> {
        self.captured.output_at(output.position).filter(|_| self.captured.is_in_step())
    }

    /// The inputs that share words with `example`, an output that meets the goal.
    pub(super) fn ranking(&mut self, example: Written, goal: Goal) -> Result<Rc<Ranking>> {
        if !self.rankings.contains_key(&goal) {
            let (_, text) = self.host.records.record(example.record())?;
            let copies = if let Goal::Copies(_, copies) = goal { copies as usize } else { 1 };
            let ranking = self.ranker.rank(&Sought { text: &text, expected_at: self.in_step(example), copies })?;
            self.rankings.insert(goal, Rc::new(ranking));
        }
        Ok(self.rankings[&goal].clone())
    }

    /// Subsets of `among` that are worth trying, cheapest first. The `likeliest` come before any hint.
    pub(super) fn guesses(
        &mut self,
        example: Written,
        goal: Goal,
        among: &Subset,
        likeliest: &[Unit],
    ) -> Result<Vec<Guess>> {
        let (captured, mut guesses, mut copies) = (self.captured.clone(), Vec::new(), 1);
        if let Goal::Copies(digest, count) = goal {
            copies = count as usize;
            let attribution = self.host.records.attribution(example.execution)?;
            let candidates = attribution.and_then(|attribution| attribution.candidates(digest, captured.len()));
            guesses.extend(candidates.map(|found| Guess::wide(found & among)));
        }

        let (ranking, mut unlisted) = (self.ranking(example, goal)?, among.clone());
        let hinted: Vec<Unit> =
            likeliest.iter().chain(&ranking.order).copied().filter(|&i| unlisted.remove(i)).collect();
        let cover = ranking.cover.max(copies);
        let widening =
            std::iter::successors(Some((2 * cover).max(4)), |size| Some(size * if *size < 16 { 2 } else { 4 }));
        // The best record alone is worth a try, except in what looks like a join of three or more.
        let (alone, mut last) = (if cover.min(captured.ports.len()) <= 2 { copies } else { cover }, 0);
        for size in [alone, cover].into_iter().chain(widening.take_while(|size| size / 4 < hinted.len())) {
            let size = size.min(hinted.len());
            if size > last {
                guesses.push(Guess { inputs: hinted[..size].to_vec(), tight: size <= cover });
                last = size;
            }
        }
        if let Some(index) = self.in_step(example).filter(|&i| among.contains(i) && hinted.first() != Some(&i)) {
            guesses.insert(guesses.len().min(1), Guess::tight([index]));
        }

        let lengths = std::iter::successors(Some(FIRST_WINDOW), |length| length.checked_mul(4));
        for length in lengths.take_while(|&length| !captured.is_all_kept() && length < captured.len()) {
            let ends = captured.ports.iter().flat_map(|port| port.indexes.clone().rev().take(length as usize));
            guesses.push(Guess::wide(ends.filter(|&index| among.contains(index))));
        }
        guesses.extend(self.leads.get(&goal).map(|lead| Guess::wide(lead & among)));
        guesses.retain(|guess| !guess.inputs.is_empty() && (guess.inputs.len() as u64) < among.len());
        Ok(guesses)
    }
}
