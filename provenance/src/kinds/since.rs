//! Which changes to the sources, since an older run, are enough to yield a record. The paper has no such question.
//!
//! The units are the changes. A subset of them stands for the older run's sources with just those changes made, which
//! are this run's sources with all the others undone. Only this run's operators can be replayed.

use bytes::Bytes;

use super::question::Question;
use crate::{
    evidence::{Claim, Doubt},
    host::Host,
    model::{DatasetId, Goal, RecordId, Restored, Result, Written},
    operator::every,
    pipeline::{Certainty, Effect, Flow, Pipeline},
    sets::{Oracle, Ranker, Sought, Subset, Unit, Verdict, exhaust, polish, shrink},
};

/// So many of the changes most like the record are tried before all of them are halved.
const GUESSES: [usize; 5] = [0, 2, 8, 32, 256];
/// Changes can cancel each other out, so every subset of an answer this small is tried for a smaller one.
const RECHECKED: u64 = 4;
/// In a larger answer, up to so many pairs of a removal and an addition are left out together.
const MOST_PAIRS: usize = 16;

/// One difference between the sources of two runs.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    Added(RecordId),
    Removed(Restored),
}

/// How this run differs from an older one.
pub struct History<'h> {
    /// Removals from one dataset are in their older order.
    pub changes: &'h [Change],
    /// The record of each change.
    pub texts: &'h [Bytes],
    /// The pairs of changes that look like one edit. No change is in two.
    pub edits: &'h [[usize; 2]],
    /// The sources whose unchanged records are in another order. Replays have this run's.
    pub shuffled: &'h [DatasetId],
    /// How many more copies of the target there are than there were. For a condition: how many records meet it now.
    pub new_copies: u64,
}

#[derive(Debug, Default)]
pub struct Cause {
    pub claim: Claim,
    /// By their places among the changes. If it is empty, the operators yield the record from the older sources.
    pub changes: Option<Vec<usize>>,
    /// A shuffled source whose order some later operator minds.
    pub order_matters: Option<DatasetId>,
}

pub fn since(host: Host, question: &Question, history: &History) -> Result<Cause> {
    let (digest, text) = host.records.record(question.target.record())?;
    let mut mixture = Mixture {
        pipeline: Pipeline::for_effects(host, question.back_to, question.target.execution.dataset)?,
        verdicts: Vec::new(),
        history,
        units: Vec::new(),
        target: question.target,
        goal: if question.by_condition { Goal::Wanted } else { Goal::Copies(digest, 1) },
    };
    let mut set = None;
    let proven = host.ledger.within_budget(search(&mut mixture, &text, &mut set))?;
    if set.is_some() {
        host.ledger.gave_set(proven == Some(true));
    }
    let mut order_matters = None;
    for &source in history.shuffled.iter().filter(|_| set.is_some()) {
        let minder = mixture.pipeline.order_minder(source, Some(question.target.execution.dataset));
        order_matters = order_matters.or(host.ledger.within_budget(minder)?.flatten().map(|_| source));
    }
    let claim = if set.is_some() { Claim::Sets } else { Claim::Partial };
    Ok(Cause { claim, order_matters, changes: set.map(|set| set.iter().map(|unit| unit as usize).collect()) })
}

/// Leaves in `found` the smallest set seen to yield the target, and tells whether it was shown to be minimal.
fn search(mixture: &mut Mixture, text: &[u8], found: &mut Option<Subset>) -> Result<bool> {
    let host = mixture.pipeline.host;
    search_edits(mixture, text, found)?;
    let Some(set) = found else { return Ok(false) };
    mixture.units = mixture.all().iter().map(|change| vec![change]).collect();
    let mut proven = polish(mixture, set, &[])?;
    while set.len() > RECHECKED && leave_out_a_pair(mixture, set)? {
        proven = polish(mixture, set, &[])?;
    }
    if set.len() <= RECHECKED {
        exhaust(mixture, &set.clone(), |_, smaller, sure| {
            (*set, proven) = (smaller, sure);
            Ok(false)
        })?;
    }
    host.executor.cold(&mut || mixture.test(set).map(drop))?;
    Ok(proven)
}

/// Keeps or leaves out both halves of an edit together. If it has no bearing, each half on its own still has.
fn search_edits(mixture: &mut Mixture, text: &[u8], found: &mut Option<Subset>) -> Result<()> {
    let History { texts, edits, .. } = *mixture.history;
    let edits = Vec::from_iter(edits.iter().map(|halves| Vec::from(halves.map(|half| half as Unit))));
    let others = mixture.all() - Subset::from_iter(edits.iter().flatten());
    mixture.units = edits.into_iter().chain(others.iter().map(|change| vec![change])).collect();
    let mut unit_of = vec![0; texts.len()];
    for (unit, changes) in (0..).zip(&mixture.units) {
        changes.iter().for_each(|&change| unit_of[change as usize] = unit);
    }
    let ports = Vec::from_iter(Some(0..texts.len() as Unit));
    let ranking = Ranker::new(texts, ports).rank(&Sought { text, expected_at: None, copies: 1 })?;
    let hinted = Vec::from_iter(ranking.order.iter().map(|&change| unit_of[change as usize]));

    let (all, mut yielding) = (every(0..mixture.units.len() as Unit), None);
    for guess in GUESSES.map(|size| Subset::from_iter(hinted.iter().take(size))) {
        if guess != all && mixture.test(&guess)? == Verdict::Yes {
            yielding = Some(guess);
            break;
        }
    }
    // Only the run says that all the changes yield it, and halving would then take every one of them for needed.
    if yielding.is_none() && mixture.pipeline.strays(mixture.target.execution.dataset)? {
        return Ok(());
    }
    let mut units = yielding.unwrap_or(all);
    let shrunk = shrink(mixture, &mut units, &hinted);
    *found = Some(mixture.changes_in(&units));
    shrunk.map(drop)
}

/// Tells whether a removal and an addition turned out to cancel each other.
fn leave_out_a_pair(mixture: &mut Mixture, set: &mut Subset) -> Result<bool> {
    let (removals, additions): (Vec<Unit>, Vec<Unit>) = set.iter().partition(|&change| mixture.is_removal(change));
    if removals.len() * additions.len() > MOST_PAIRS {
        return Ok(false);
    }
    let pairs = removals.iter().flat_map(|&removal| additions.iter().map(move |&addition| [removal, addition]));
    let mut smaller = Vec::from_iter(pairs.map(|pair| &*set - Subset::from(pair)));
    let spare = mixture.test_each(&smaller, true)?.iter().position(|&verdict| verdict == Verdict::Yes);
    Ok(spare.map(|spare| *set = smaller.swap_remove(spare)).is_some())
}

/// The pipeline as an oracle over changes, or over edits.
struct Mixture<'h, 'a> {
    pipeline: Pipeline<'a>,
    history: &'h History<'h>,
    /// The changes that each unit stands for.
    units: Vec<Vec<Unit>>,
    target: Written,
    goal: Goal,
    /// Those of streamed replays, which nothing else remembers.
    verdicts: Vec<(Subset, Verdict)>,
}

impl Oracle for Mixture<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        self.pipeline.host.each_verdict(subsets, |units| {
            let made = self.changes_in(units);
            if let Some(&(_, known)) = self.verdicts.iter().find(|(tried, _)| *tried == made) {
                return Ok(known);
            }
            let verdict = self.verdict(&made)?;
            self.verdicts.extend(self.pipeline.terms.excerpts.then_some((made, verdict)));
            Ok(verdict)
        })
    }

    fn batch(&self) -> usize {
        self.pipeline.host.budget.batch()
    }
}

impl Mixture<'_, '_> {
    fn all(&self) -> Subset {
        every(0..self.history.changes.len() as Unit)
    }

    fn changes_in(&self, units: &Subset) -> Subset {
        units.iter().flat_map(|unit| &self.units[unit as usize]).collect()
    }

    fn is_removal(&self, change: Unit) -> bool {
        matches!(self.history.changes[change as usize], Change::Removed(_))
    }

    fn verdict(&mut self, made: &Subset) -> Result<Verdict> {
        let (mut absent, mut restored, dataset) = (Vec::new(), Vec::new(), self.target.execution.dataset);
        for undone in self.all() - made {
            match self.history.changes[undone as usize] {
                Change::Added(record) => absent.push(record),
                Change::Removed(record) => restored.push(record),
            }
        }
        absent.sort_unstable();
        let flow = Flow::without(&mut self.pipeline, &absent).restoring(&restored);
        let remains = |surplus: i64| Verdict::of(surplus.saturating_add_unsigned(self.history.new_copies) > 0);
        Ok(match (Effect::on(flow, dataset)?, self.goal) {
            (Ok(effect), Goal::Copies(digest, _)) => remains(effect.surplus_of(digest)),
            (Ok(effect), Goal::Wanted) => remains(effect.wanted(self.pipeline.host)),
            (Err(certainty), _) => {
                let doubt = if certainty == Certainty::Guessed { Doubt::Unplaced } else { Doubt::Undecided };
                self.pipeline.host.ledger.doubt(dataset, doubt);
                Verdict::Unknown
            }
        })
    }
}
