//! Comparing lists of records that are too long to hold.

use foldhash::HashMap;

use crate::{
    host::Digests,
    model::{Digest, Result},
};

/// So many unmatched records are held in one pass. Outputs that are far from each other's order take more passes.
const MOST_UNMATCHED: usize = 1 << 20;

/// Whether two lists have equal records in the same order.
pub(crate) fn are_equal(mut left: Digests, mut right: Digests) -> Result<bool> {
    loop {
        match (left.next().transpose()?, right.next().transpose()?) {
            (None, None) => return Ok(true),
            (left, right) if left != right => return Ok(false),
            _ => {}
        }
    }
}

/// How one list differs from another, in whatever order they are.
#[derive(Default)]
pub(crate) struct Difference {
    /// The records of which the first has more copies, and how many more.
    pub(crate) lost: HashMap<Digest, u64>,
    pub(crate) gained: HashMap<Digest, u64>,
    /// There may be others than these.
    pub(crate) is_cut: bool,
}

impl Difference {
    /// It stops at about `most` records that are lost, and keeps no more that are gained.
    pub(crate) fn between<'a>(lists: impl Fn() -> [Digests<'a>; 2], most: usize) -> Result<Self> {
        Self::holding(MOST_UNMATCHED, lists, most)
    }

    /// Each pass takes the digests within some bounds, which close in whenever too many are unmatched.
    fn holding<'a>(room: usize, lists: impl Fn() -> [Digests<'a>; 2], most: usize) -> Result<Self> {
        let (mut difference, mut first, mut width) = (Self::default(), 0u128, u128::MAX);
        loop {
            let ([mut before, mut now], mut unmatched) = (lists(), HashMap::<Digest, i64>::default());
            while let pair @ ([Some(_), _] | [_, Some(_)]) = [before.next().transpose()?, now.next().transpose()?] {
                for (digest, step) in pair.into_iter().zip([1, -1]).filter(|_| pair[0] != pair[1]) {
                    let Some(digest) = digest.filter(|it| it.0 >= first && it.0 - first <= width) else { continue };
                    let count = unmatched.entry(digest).or_default();
                    *count += step;
                    if *count == 0 {
                        unmatched.remove(&digest);
                    }
                }
                while unmatched.len() > room {
                    width /= 2;
                    unmatched.retain(|digest, _| digest.0 - first <= width);
                }
            }
            let mut unmatched = Vec::from_iter(unmatched);
            unmatched.sort_unstable();
            for (digest, count) in unmatched {
                let side = if count > 0 { &mut difference.lost } else { &mut difference.gained };
                match side.len() < most {
                    true => _ = side.insert(digest, count.unsigned_abs()),
                    false => difference.is_cut |= count > 0,
                }
            }
            match first.checked_add(width).and_then(|last| last.checked_add(1)) {
                Some(next) if !difference.is_cut => first = next,
                _ => return Ok(difference),
            }
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lost.is_empty() && self.gained.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::bag;

    #[test]
    fn a_difference_is_the_same_however_little_is_held() {
        let mut random = fastrand::Rng::with_seed(0);
        for room in (1..200).chain([MOST_UNMATCHED]) {
            let kinds = Vec::from_iter((0..60).map(|_| Digest(random.u128(..))));
            let lists = [(); 2].map(|()| Vec::from_iter((0..random.u32(..150)).map(|_| kinds[random.usize(..60)])));
            let read = || lists.each_ref().map(|list| Box::new(list.iter().copied().map(Ok)) as Digests);
            let (found, [before, now]) =
                (Difference::holding(room, read, 60).unwrap(), lists.each_ref().map(|it| bag(it)));
            for kind in &kinds {
                let [before, now] = [&before, &now].map(|bag| bag.get(kind).map_or(0, |&count| count as u64));
                assert_eq!(found.lost.get(kind).copied(), before.checked_sub(now).filter(|&more| more > 0));
                assert_eq!(found.gained.get(kind).copied(), now.checked_sub(before).filter(|&more| more > 0));
            }
            let few = Difference::holding(room, read, 5).unwrap();
            assert!(!found.is_cut && few.is_cut == (found.lost.len() > 5) && few.lost.len() == found.lost.len().min(5));
        }
    }
}
