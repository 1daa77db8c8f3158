//! Union-provenance: the records that are in some minimal set.
//!
//! The paper lists every set. Here the listing stops once it has reached the paper's upper bound, the records in any
//! way of any execution, so a product of alternatives need not be spelled out.

use super::{all, finder::Finder};
use crate::{
    evidence::Claim,
    limits::CONFIRMED_SETS,
    model::{Goal, Result},
    pipeline::{Composed, compose},
};

pub(super) fn enumerate(finder: &mut Finder) -> Result<Claim> {
    let suffice = |finder: &Finder, composed: &Composed| {
        covers(finder, composed) || (composed.family.cut && finder.sets.len() >= CONFIRMED_SETS)
    };
    match all::by_composition(finder, suffice)? {
        Some(composed) if covers(finder, &composed) || (composed.family.cut && witness_each(finder, &composed)?) => {
            all::stand_by(finder, composed)
        }
        composed => all::conclude(finder, composed),
    }
}

fn covers(finder: &Finder, composed: &Composed) -> bool {
    finder.union.len() == composed.reachable.len() && finder.union == composed.reachable
}

/// Looks for a set through each record of the upper bound. Tells whether all had one.
fn witness_each(finder: &mut Finder, composed: &Composed) -> Result<bool> {
    let Goal::Copies(digest, _) = finder.target.goal else { return Ok(false) };
    for &record in &composed.reachable {
        if finder.union.contains(&record) {
            continue;
        }
        let through = compose(&mut finder.pipeline, (finder.target.dataset, digest), finder.max_size, Some(record))?;
        for candidate in through.family.sets().iter().filter(|set| set.contains(&record)) {
            if !finder.union.contains(&record)
                && let Some(confirmed) = finder.confirm(candidate)?
            {
                finder.accept(confirmed, None)?;
            }
        }
    }
    Ok(covers(finder, composed))
}
