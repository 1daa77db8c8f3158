//! Where the copies of one record are in a stream, in bounded memory however many they are.

/// With more copies than this, only every second one is listed, then every fourth, and so on.
const MOST_LISTED: usize = 1 << 14;

/// Rising positions. Those between two that are listed are found again by reading that stretch of the stream.
pub(super) struct Copies {
    listed: Vec<u64>,
    stride: u64,
    count: u64,
}

impl Default for Copies {
    fn default() -> Self {
        Self { listed: Vec::new(), stride: 1, count: 0 }
    }
}

impl Copies {
    pub(super) fn push(&mut self, position: u64) {
        if self.count.is_multiple_of(self.stride) {
            self.listed.push(position);
        }
        self.count += 1;
        if self.listed.len() > MOST_LISTED {
            self.listed = self.listed.iter().copied().step_by(2).collect();
            self.stride *= 2;
        }
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// How many copies come before one. `next` gives the first copy after a position.
    pub(super) fn rank<E>(&self, position: u64, mut next: impl FnMut(u64) -> Result<u64, E>) -> Result<u64, E> {
        let later = self.listed.partition_point(|&listed| listed < position);
        if later == 0 || self.stride == 1 || self.listed.get(later) == Some(&position) {
            return Ok(later as u64 * self.stride);
        }
        let (mut rank, mut at) = ((later as u64 - 1) * self.stride, self.listed[later - 1]);
        while at < position && rank + 1 < self.count {
            (rank, at) = (rank + 1, next(at)?);
        }
        Ok(rank + u64::from(at < position))
    }

    /// The copy that has so many before it, which must be fewer than there are.
    pub(super) fn nth<E>(&self, rank: u64, mut next: impl FnMut(u64) -> Result<u64, E>) -> Result<u64, E> {
        (0..rank % self.stride).try_fold(self.listed[(rank / self.stride) as usize], |at, _| next(at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_copy_is_found_although_few_are_listed() {
        let (mut copies, count) = (Copies::default(), 5 * MOST_LISTED as u64 + 3);
        (0..count).for_each(|rank| copies.push(10 + 3 * rank));
        assert!(copies.listed.len() <= MOST_LISTED && copies.count() == count);
        let next = |at: u64| if at + 3 < 10 + 3 * count { Ok(at + 3) } else { Err("there is no further copy") };
        for rank in 0..count {
            assert_eq!((copies.nth(rank, next), copies.rank(10 + 3 * rank, next)), (Ok(10 + 3 * rank), Ok(rank)));
        }
        assert_eq!((copies.rank(1, next), copies.rank(u64::MAX, next)), (Ok(0), Ok(count)));
    }
}
