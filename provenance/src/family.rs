//! Families of minimal sets, and the algebra that composes them.
//!
//! The paper's composition table substitutes one upstream MISet for each record and does not minimise again, which
//! loses sets and keeps supersets. Here every alternative is kept and every result is minimised.

use std::hash::Hash;

use foldhash::HashMap;

/// A family is cut to its smallest sets beyond this many.
pub(crate) const MOST_SETS: usize = 20_000;

/// Sorted sets, none within another.
#[derive(Clone, Debug)]
pub(crate) struct Family<T> {
    sets: Vec<Vec<T>>,
    /// Sets were left out, so those that remain still suffice but may not be minimal.
    pub(crate) cut: bool,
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
        let (mut kept, mut smaller) = (Self::impossible(), 0);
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

    pub(crate) fn impossible() -> Self {
        Self { sets: Vec::new(), cut: false }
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

    /// What suffices for `count` copies of a value. Each part lists what suffices for each number of copies from it.
    pub(crate) fn at_least(count: u32, parts: Vec<Vec<(u32, Self)>>) -> Self {
        if count == 1 {
            return Self::any(parts.into_iter().flatten().map(|(_, family)| family));
        }
        let most = |part: &Vec<(u32, Self)>| part.iter().map(|(copies, _)| *copies).max().unwrap_or(0);
        let mut to_come: u32 = parts.iter().map(most).sum();
        let mut reached = vec![(0, Self::needing(Vec::new()))];
        for part in &parts {
            to_come -= most(part);
            let mut next: HashMap<u32, Vec<Self>> = HashMap::default();
            for (have, family) in reached {
                for (copies, more) in part.iter().filter(|(copies, _)| have < count && have + copies + to_come >= count)
                {
                    next.entry(count.min(have + copies)).or_default().push(family.and(more));
                }
                if have + to_come >= count {
                    next.entry(have).or_default().push(family);
                }
            }
            reached = next.into_iter().map(|(have, families)| (have, Self::any(families))).collect();
            reached.sort_by_key(|(have, _)| *have);
            // Enough is known to fill the family, and carrying on would only churn.
            if let Some((_, full)) = reached.pop_if(|(have, family)| *have == count && family.sets.len() == MOST_SETS) {
                return full.cut_if(true);
            }
        }
        reached.pop().filter(|(have, _)| *have == count).map_or_else(Self::impossible, |(_, family)| family)
    }
}

/// Whether one sorted set lies within another.
pub(crate) fn is_subset<T: Ord>(small: &[T], large: &[T]) -> bool {
    small.len() <= large.len() && small.iter().all(|member| large.binary_search(member).is_ok())
}

fn union<T: Copy + Ord>(left: &[T], right: &[T]) -> Vec<T> {
    let mut both = [left, right].concat();
    // The stable sort merges two sorted runs in linear time.
    both.sort();
    both.dedup();
    both
}
