//! Intersection-provenance: the records that are in every minimal set, for which the paper has Algorithm 4.
//!
//! A record is in every set exactly when the target goes without it. The paper tries each record of the input; only
//! the members of the set in hand can be.

use super::{
    all,
    finder::Finder,
    impact,
    scope::{SEARCHED_BEYOND_GROUP, Scope},
};
use crate::{
    evidence::{Claim, Doubt},
    model::{RecordId, Result},
    pipeline::{Flow, Sources, World},
    sets::Verdict,
};

pub(super) fn find(finder: &mut Finder, records: &mut Vec<(RecordId, u64)>) -> Result<Claim> {
    let by_members = test_members(finder, |record, is_needed| {
        records.extend(is_needed.then_some((record, 1)));
        true
    });
    if let Some(claim) = by_members? {
        return Ok(claim);
    }
    records.clear();
    if finder.max_size.is_none() && finder.pipeline.is_erratic() {
        let sources = finder.sources()?;
        if sources.records.len() > SEARCHED_BEYOND_GROUP {
            return clear_members(finder, &sources, records);
        }
    }
    let claim = all::enumerate(finder)?;
    let sets = finder.admitted().count() as u64;
    records.extend(impact::counts(finder).into_iter().filter(|&(_, count)| count == sets));
    Ok(claim)
}

/// Where an operator is erratic, a subset that yields the target still clears every record that it lacks. Those that
/// remain are only likely to be in every set.
fn clear_members(finder: &mut Finder, sources: &Sources, records: &mut Vec<(RecordId, u64)>) -> Result<Claim> {
    let mut scope = Scope::new(finder, sources)?;
    for record in finder.sets[0].clone() {
        if scope.yielding_without(finder, &sources.units(&[record]))?.is_err() {
            records.push((record, 1));
        }
    }
    sources.doubts.iter().for_each(|(dataset, doubt)| finder.pipeline.host.ledger.doubt(*dataset, doubt.clone()));
    Ok(Claim::NothingElse)
}

/// Tells, for as long as `heard` returns true, whether the target goes without each member of the first set. `None` if
/// that does not settle which are in every set.
pub(super) fn test_members(
    finder: &mut Finder,
    mut heard: impl FnMut(RecordId, bool) -> bool,
) -> Result<Option<Claim>> {
    // The rest of an execution may make up for what its excerpt loses.
    if finder.max_size.is_some() || finder.pipeline.has_excerpts() || !finder.leans_on_monotonicity()? {
        return Ok(None);
    }
    let (set, target, ledger) = (finder.sets[0].clone(), finder.target, finder.pipeline.host.ledger);
    // Where there are many alternatives, removing a half clears all its members at once.
    let mut pending = Vec::from_iter(set.chunks(if set.len() > 4 { set.len().div_ceil(2) } else { 1 }).rev());
    let (mut sure, mut has_cleared, mut goes_on) = (true, false, true);
    while let Some(group) = pending.pop().filter(|_| goes_on) {
        finder.pipeline.host.budget.check()?;
        match (World::new(Flow::without(&mut finder.pipeline, group), target, false).holds()?, group) {
            (Verdict::Yes, _) => (has_cleared, goes_on) = (true, group.iter().all(|&record| heard(record, false))),
            (Verdict::No, &[record]) => goes_on = heard(record, true),
            (_, [_]) => sure = false,
            _ => pending.extend(group.chunks(if has_cleared { group.len().div_ceil(2) } else { 1 }).rev()),
        }
    }
    let claim = finder.nothing_else()?;
    if claim.is_some() && goes_on {
        for dataset in finder.pipeline.ancestry(target.dataset) {
            let shortfalls = finder.pipeline.met(dataset).filter_map(|(_, explainer)| explainer.shortfall());
            shortfalls.for_each(|doubt| ledger.doubt(dataset, doubt));
        }
        (!sure).then(|| ledger.doubt(target.dataset, Doubt::Undecided));
    }
    Ok(claim)
}
