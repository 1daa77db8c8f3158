//! Whether there is exactly one minimal set: the paper's Algorithm 1. There is if all its members are needed.

use super::{all, finder::Finder, intersection::test_members};
use crate::{evidence::Claim, limits::EXHAUSTIBLE, model::Result};

pub(super) fn test(finder: &mut Finder, unique: &mut Option<bool>) -> Result<Claim> {
    if !finder.all_proven() {
        return Ok(Claim::Partial);
    }
    let mut all_needed = true;
    let by_members = test_members(finder, |_, is_needed| {
        all_needed &= is_needed;
        is_needed
    });
    if let Some(claim) = by_members? {
        *unique = Some(all_needed);
        return Ok(if all_needed { claim } else { Claim::Sets });
    }
    let claim = all::enumerate(finder)?;
    let sets = Vec::from_iter(finder.admitted().cloned());
    *unique = Some(sets.len() == 1);
    Ok(match &sets[..] {
        _ if !finder.all_proven() => Claim::Partial,
        // If an operator is erratic, two sets from which no one record can be left out may hold one smaller set.
        [one, other] if finder.pipeline.is_erratic() => {
            let is_checked = one.len().max(other.len()) <= EXHAUSTIBLE;
            if is_checked && finder.smallest_within(one)? != finder.smallest_within(other)? {
                claim
            } else {
                Claim::Partial
            }
        }
        _ => claim,
    })
}
