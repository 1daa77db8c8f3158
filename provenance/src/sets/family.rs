//! Families of minimal sets, and the algebra that composes them.
//!
//! The paper's composition table substitutes one upstream set for each record and does not minimise again, which
//! loses sets and keeps supersets. Here every alternative is kept and every result is minimised.

use std::hash::Hash;

use foldhash::HashMap;

use crate::limits::MOST_SETS;

/// Sorted sets, none within another.
#[derive(Clone, Debug)]
pub(crate) struct Family<T> {
    sets: Vec<Vec<T>>,
    /// Sets were left out, so those that remain still suffice but may not be minimal.
    pub(crate) cut: bool,
}

/// No set suffices.
impl<T> Default for Family<T> {
    fn default() -> Self {
        Self { sets: Vec::new(), cut: false }
    }
}

impl<T: Copy + Ord + Hash> Family<T> {
    /// The minimal ones among these sorted sets.
    pub(crate) fn of(mut sets: Vec<Vec<T>>) -> Self {
        sets.sort_by(|left, right| left.len().cmp(&right.len()).then_with(|| left.cmp(right)));
        sets.dedup();
        if sets.len() <= 1 || sets[0].is_empty() {
            sets.truncate(1);
            return Self { sets, cut: false };
        }
        let (mut kept, mut smaller) = (Self::default(), 0);
        // Each smaller set is listed under one member, the least used, to keep the lists short.
        let mut by_member: HashMap<T, Vec<usize>> = HashMap::default();
        for set in sets {
            while kept.sets.get(smaller).is_some_and(|kept| kept.len() < set.len()) {
                let load = |member: &T| by_member.get(member).map_or(0, Vec::len);
                if let Some(member) = kept.sets[smaller].iter().copied().min_by_key(load) {
                    by_member.entry(member).or_default().push(smaller);
                }
                smaller += 1;
            }
            let mut rivals = set.iter().filter_map(|member| by_member.get(member)).flatten();
            if !rivals.any(|&rival| is_subset(&kept.sets[rival], &set)) {
                if kept.sets.len() == MOST_SETS {
                    kept.cut = true;
                    break;
                }
                kept.sets.push(set);
            }
        }
        kept
    }

    pub(crate) fn needing(set: Vec<T>) -> Self {
        Self { sets: vec![set], cut: false }
    }

    pub(crate) fn sets(&self) -> &[Vec<T>] {
        &self.sets
    }

    /// Leaves out the sets above a size. Since sets only grow as they combine, this may be done at every step.
    pub(crate) fn within(mut self, max_size: Option<usize>) -> Self {
        self.sets.retain(|set| max_size.is_none_or(|size| set.len() <= size));
        self
    }

    /// Cuts the family to its smallest few sets with `member`, and its smallest few without.
    pub(crate) fn preferring(self, member: T, few: usize) -> Self {
        let (mut with, mut without): (Vec<_>, Vec<_>) = self.sets.into_iter().partition(|set| set.contains(&member));
        with.truncate(few);
        without.truncate(few);
        Self { sets: [with, without].concat(), cut: true }
    }

    /// Marks that sets were left out on the way to this family.
    pub(crate) fn cut_if(self, cut: bool) -> Self {
        Self { cut: self.cut || cut, ..self }
    }

    /// What suffices for any one of the families.
    pub(crate) fn any(families: impl IntoIterator<Item = Self>) -> Self {
        let (mut sets, mut cut) = (Vec::new(), false);
        for family in families {
            cut |= family.cut;
            sets.extend(family.sets);
            if sets.len() > 8 * MOST_SETS {
                let so_far = Self::of(sets);
                (sets, cut) = (so_far.sets, cut | so_far.cut);
            }
        }
        Self::of(sets).cut_if(cut)
    }

    /// What suffices for both.
    pub(crate) fn and(&self, other: &Self) -> Self {
        let most = 4 * MOST_SETS;
        let pairs = self.sets.iter().flat_map(|left| other.sets.iter().map(move |right| union(left, right)));
        Self::of(pairs.take(most).collect()).cut_if(self.cut || other.cut || self.sets.len() * other.sets.len() > most)
    }
}

/// Whether one sorted set lies within another.
fn is_subset<T: Ord>(small: &[T], large: &[T]) -> bool {
    small.len() <= large.len() && small.iter().all(|member| large.binary_search(member).is_ok())
}

fn union<T: Copy + Ord>(left: &[T], right: &[T]) -> Vec<T> {
    let mut both = [left, right].concat();
    // The stable sort merges two sorted runs in linear time.
    both.sort();
    both.dedup();
    both
}
