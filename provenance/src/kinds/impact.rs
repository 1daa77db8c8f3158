//! Impact-provenance: for each record, how many minimal sets hold it. As in the paper, it takes all the sets.

use std::{cmp::Reverse, collections::BTreeMap};

use super::finder::Finder;
use crate::model::RecordId;

/// In the order of the records.
pub(super) fn counts(finder: &Finder) -> Vec<(RecordId, u64)> {
    let mut counts = BTreeMap::new();
    finder.admitted().flatten().for_each(|&record| *counts.entry(record).or_default() += 1);
    counts.into_iter().collect()
}

/// With the highest count first.
pub(super) fn ranked(finder: &Finder) -> Vec<(RecordId, u64)> {
    let mut counts = counts(finder);
    counts.sort_by_key(|&(_, count)| Reverse(count));
    counts
}
