//! All-provenance, and any k sets: the paper's Algorithm 3, applied to each execution and then composed.
//!
//! So m alternatives that each join two records cost about m executions, where the pipeline as one operator would
//! need 2^m to prove that there are no more.

use std::collections::BTreeSet;

use super::{finder::Finder, scope::Scope};
use crate::{
    evidence::{Claim, Doubt},
    limits::{CONFIRMED_SETS, EXHAUSTIBLE},
    model::{Goal, Result},
    pipeline::{Composed, Sources, Whole, compose},
    sets::{Dualizer, Oracle, Subset, Verdict, exhaust, shrink},
};

/// Finds sets until there are enough, or no more.
pub(super) fn enumerate(finder: &mut Finder) -> Result<Claim> {
    let composed = by_composition(finder, |_, _| false)?;
    conclude(finder, composed)
}

/// Accepts composed sets until no execution has more ways, and gives that composition. Some of its sets may be left
/// once those in hand `suffice`. `None` if there are enough sets, or if composing the operators will not do.
pub(super) fn by_composition(finder: &mut Finder, suffice: fn(&Finder, &Composed) -> bool) -> Result<Option<Composed>> {
    let Goal::Copies(digest, _) = finder.target.goal else { return Ok(None) };
    let (budget, mut tried) = (finder.pipeline.host.budget, BTreeSet::new());
    let (mut turn, mut spent_confirming) = (0, 0);
    while !finder.has_enough() && finder.leans_on_monotonicity()? {
        let composed = compose(&mut finder.pipeline, (finder.target.dataset, digest), finder.max_size, None)?;
        let finished = composed.open.is_empty();
        for candidate in composed.family.sets() {
            if finder.has_enough() || (finished && suffice(finder, &composed)) {
                break;
            }
            if finder.knows(candidate) || tried.contains(candidate) {
                continue;
            }
            if finder.sets.len() >= CONFIRMED_SETS {
                if finished && composed.doubts.is_empty() && !composed.family.cut {
                    finder.pipeline.assume_monotonic(finder.target.dataset);
                    finder.accept((candidate.clone(), true), None)?;
                    continue;
                }
                // Executions are better spent on finishing the composition, which needs no confirming.
                if !finished && spent_confirming > 0 && finder.enough.is_none() {
                    break;
                }
            }
            tried.insert(candidate.clone());
            let before = budget.spent();
            match finder.confirm(candidate)? {
                Some(confirmed) if !finder.pipeline.is_erratic() => finder.accept(confirmed, None)?,
                _ => return Ok(None),
            }
            spent_confirming += budget.spent() - before;
        }
        if finder.has_enough() {
            break;
        } else if finished {
            return Ok(Some(composed));
        } else if finder.max_size.is_some_and(|size| composed.largest_way > 2 * size + 1) {
            // An operator's large ways may compose to small sets, so only the whole pipeline's can be pruned by size.
            break;
        }
        advance(finder, &composed, &mut turn)?;
    }
    Ok(None)
}

/// Gives the open searches turns until they have found some ways between them, or are all over.
fn advance(finder: &mut Finder, composed: &Composed, turn: &mut usize) -> Result<()> {
    let mut wanted = if finder.enough.is_none() { 1 + finder.sets.len() / 8 } else { 1 };
    // A search with no way yet holds up a set that is otherwise ready.
    let all_started = composed.open.values().all(|&(_, is_started)| is_started);
    let mut open = Vec::from_iter(composed.open.iter().filter(|(_, (_, is_started))| *is_started == all_started));
    while wanted > 0 && !open.is_empty() && !finder.pipeline.is_erratic() {
        *turn += 1;
        let at = *turn % open.len();
        let (&(execution, goal), &(example, _)) = open[at];
        let (way, has_more) = finder.pipeline.explainer(execution).advance(goal, example)?;
        wanted -= usize::from(way.is_some());
        if !has_more || !all_started {
            open.swap_remove(at);
        }
    }
    Ok(())
}

/// Ends an enumeration from what [`by_composition`] gave.
pub(super) fn conclude(finder: &mut Finder, composed: Option<Composed>) -> Result<Claim> {
    match composed {
        Some(mut composed) if composed.family.cut => {
            composed.doubts.insert((finder.target.dataset, Doubt::ManySets));
            stand_by(finder, composed)
        }
        Some(composed) => {
            let sets = composed.family.sets();
            let agrees = finder.admitted().count() == sets.len() && sets.iter().all(|set| finder.knows(set));
            let is_spoiled = !composed.doubts.is_empty() || !finder.all_proven();
            if agrees || is_spoiled { stand_by(finder, composed) } else { as_one_operator(finder) }
        }
        None => as_one_operator(finder),
    }
}

/// Claims that a composition missed nothing.
pub(super) fn stand_by(finder: &mut Finder, composed: Composed) -> Result<Claim> {
    let Some(claim) = finder.nothing_else()? else { return as_one_operator(finder) };
    composed.doubts.into_iter().for_each(|(dataset, doubt)| finder.pipeline.host.ledger.doubt(dataset, doubt));
    Ok(claim)
}

/// Enumerates over the source records themselves, as the paper would.
fn as_one_operator(finder: &mut Finder) -> Result<Claim> {
    if finder.has_enough() {
        return Ok(Claim::Sets);
    }
    let (sources, mut dualizer) = (finder.sources()?, Dualizer::new(finder.max_size));
    finder.sets.iter().for_each(|set| dualizer.add(&sources.units(set)));
    let mut scope = Scope::new(finder, &sources)?;
    let (is_large, mut over) = (sources.records.len() > EXHAUSTIBLE, Over { finder, sources: &sources });
    while let Some(removal) = dualizer.next()
        && !over.finder.has_enough()
        && (is_large || over.finder.leans_on_monotonicity()?)
    {
        match scope.yielding_without(over.finder, removal)? {
            Ok(mut set) => {
                let proven = shrink(&mut over, &mut set, &scope.likeliest())?;
                scope.take_in(&set);
                dualizer.add(&set);
                over.finder.accept((sources.named(&set), proven), None)?;
            }
            Err(verdict) => dualizer.settle(verdict == Verdict::No),
        }
    }
    let (ledger, dataset) = (over.finder.pipeline.host.ledger, over.finder.target.dataset);
    let claim = if over.finder.has_enough() {
        return Ok(Claim::Sets);
    } else if (over.finder.leans_on_monotonicity()? && over.finder.nothing_else()?.is_some()) || is_large {
        if !dualizer.is_complete() {
            ledger.doubt(dataset, if dualizer.overflowed() { Doubt::ManySets } else { Doubt::Undecided });
        }
        Claim::NothingElse
    } else {
        try_every_subset(&mut over)?
    };
    sources.doubts.iter().for_each(|(dataset, doubt)| ledger.doubt(*dataset, doubt.clone()));
    Ok(claim)
}

fn try_every_subset(over: &mut Over) -> Result<Claim> {
    let (mut every, sources) = (BTreeSet::new(), over.sources);
    let sure = exhaust(over, &sources.all(), |over, set, sure| {
        every.insert(sources.named(&set));
        over.finder.accept((sources.named(&set), sure), None).map(|()| !over.finder.has_enough())
    })?;
    Ok(match over.finder.has_enough() {
        true => Claim::Sets,
        // A set that was given before the operator was seen to be erratic may hold a smaller one.
        false if sure && over.finder.admitted().all(|set| every.contains(set)) => Claim::Tried,
        false => Claim::Partial,
    })
}

/// The whole pipeline as an oracle that can also accept what is found.
struct Over<'f, 'a> {
    finder: &'f mut Finder<'a>,
    sources: &'f Sources,
}

impl Oracle for Over<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        Whole::over(&mut self.finder.pipeline, self.finder.target, self.sources).test_each(subsets, exact)
    }
}
