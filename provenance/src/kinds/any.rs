//! Any-provenance: one minimal set, for which the paper has Algorithm 2. Every other kind starts from it.
//!
//! The set is the one that happened: the route that the run took to that very copy, confirmed and minimised again.

use super::{
    finder::{Confirmed, Finder},
    question::{Kind, Reply},
    scope::SEARCHED_BEYOND_GROUP,
};
use crate::{
    evidence::Doubt,
    limits::{EXHAUSTIBLE, LARGEST_UNSEARCHED},
    model::{Goal, RecordId, Result},
    operator::Trail,
    pipeline::{Derivation, Pipeline, Target, Whole, derive, presume},
    sets::{Oracle, Subset, Verdict, shrink},
};

/// Where an operator is erratic, every subset of an answer this small is tried for a smaller one.
const RECHECKED: usize = 4;

/// Finds the first set, and tells whether the search may go on from it.
pub(super) fn first(finder: &mut Finder, kind: Kind, reply: &mut Reply) -> Result<bool> {
    let host = finder.pipeline.host;
    let mut derived = walk(finder, presume)?;
    if derived.is_presumed
        && (derived.trail != Trail::Exact || host.ledger.within_budget(finder.yields(&derived.set))? != Some(true))
    {
        derived = walk(finder, derive)?;
    }
    reply.partial_path.clone_from(&derived.hops);

    // For a condition, the walk gives up at an aggregate, whose exact value is beside the point.
    let gave_up = finder.target.goal == Goal::Wanted && finder.pipeline.is_erratic();
    let found = match derived.trail {
        Trail::Exact => confirm(finder, kind, &derived),
        _ if gave_up => search_whole(finder, &[]),
        Trail::Rough => finder.yields(&derived.set).map(|yields| yields.then(|| (derived.set.clone(), false))),
        Trail::Broken => return Ok(false),
    };
    let (found, goes_on) = match host.ledger.within_budget(found)? {
        Some(Some(found)) => (found, derived.trail == Trail::Exact || gave_up),
        Some(None) if derived.trail == Trail::Exact || gave_up => {
            host.ledger.doubt(finder.target.dataset, Doubt::NotReproducible);
            return Ok(false);
        }
        // No smaller set than all the sources is known to yield it.
        _ => match finder.sources()? {
            sources if sources.doubts.is_empty() && sources.records.len() <= LARGEST_UNSEARCHED => {
                ((sources.records, false), false)
            }
            _ => return Ok(false),
        },
    };

    reply.partial_path.clear();
    if derived.is_presumed && found.0.iter().all(|record| derived.set.binary_search(record).is_ok()) {
        derived.narrow_to(&found.0);
    }
    finder.accept(found, Some(derived))?;
    Ok(goes_on)
}

fn walk(finder: &mut Finder, walk: fn(&mut Pipeline, Target) -> Result<Derivation>) -> Result<Derivation> {
    let budget = finder.pipeline.host.budget;
    // Whatever the walk has come to when the budget ends must still be confirmed.
    budget.hold_back(finder.pipeline.ancestry(finder.target.dataset).len() as u64 - 1);
    let derived = walk(&mut finder.pipeline, finder.target);
    budget.hold_back(0);
    derived
}

fn confirm(finder: &mut Finder, kind: Kind, derived: &Derivation) -> Result<Option<Confirmed>> {
    // Nothing could be learned: the set is as small as it gets, and a loose specification proves nothing.
    if derived.set.len() == 1 && derived.hops.iter().all(|hop| hop.method.is_loose()) {
        return Ok(Some((derived.set.clone(), true)));
    }
    let found = if finder.yields(&derived.set)? {
        finder.preview(derived)?;
        let set = if derived.is_presumed { finder.thinned(&derived.set)? } else { derived.set.clone() };
        Some(finder.minimised(&set)?)
    } else if derived.set.len() <= RECHECKED {
        finder.smallest_within(&derived.set)?
    } else {
        None
    };
    let Some(found) = found.map_or_else(|| search_whole(finder, &derived.set), |found| Ok(Some(found)))? else {
        return Ok(None);
    };
    let smallest = |finder: &mut Finder| {
        // A kind that speaks of all the sets must not start from one that only seems minimal.
        let mut rechecked = if let Kind::Any(1) = kind { RECHECKED } else { EXHAUSTIBLE };
        if !matches!(kind, Kind::Any(_)) {
            finder.pipeline.probe(finder.target.dataset)?;
            // With so many sources it will not be complete, and every subset of a group is a high price for that.
            if finder.pipeline.is_erratic() && finder.sources()?.records.len() > SEARCHED_BEYOND_GROUP {
                rechecked = RECHECKED;
            }
        }
        if finder.pipeline.is_erratic() && found.0.len() <= rechecked {
            finder.smallest_within(&found.0)
        } else {
            Ok(None)
        }
    };
    let smallest = smallest(finder);
    let smaller = finder.pipeline.host.ledger.within_budget(smallest)?.flatten().filter(|(set, _)| *set != found.0);
    Ok(Some(smaller.unwrap_or(found)))
}

/// Searches the pipeline as one operator, keeping the `likeliest` records if it can.
fn search_whole(finder: &mut Finder, likeliest: &[RecordId]) -> Result<Option<Confirmed>> {
    let (sources, host, target) = (finder.sources()?, finder.pipeline.host, finder.target);
    let mut whole = Whole::over(&mut finder.pipeline, target, &sources);
    let hinted = match target.example.filter(|_| target.goal == Goal::Wanted) {
        Some(example) => sources.rank(host, &host.records.record(example.record())?.1)?.order,
        None => Vec::new(),
    };
    let guesses = [1, 16, 256].map(|size| hinted.iter().take(size).collect::<Subset>());
    let likeliest = Vec::from_iter(sources.units(likeliest));
    for mut set in guesses.into_iter().chain([whole.all()]) {
        if whole.test(&set)? == Verdict::Yes {
            let proven = host.ledger.within_budget(shrink(&mut whole, &mut set, &likeliest))?;
            if proven.is_none() && set.len() > LARGEST_UNSEARCHED as u64 {
                return Err(crate::Stop::Budget);
            }
            return Ok(Some((whole.named(&set), proven.unwrap_or(false))));
        }
    }
    if finder.pipeline.load_whole()? {
        search_whole(finder, &sources.named(&Subset::from_iter(likeliest)))
    } else {
        Ok(None)
    }
}
