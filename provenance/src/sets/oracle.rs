//! What a search sees of the thing that it searches.

use roaring::RoaringBitmap;

use crate::model::Result;

/// Anything that can be kept or left out, by its number: an input, a source record, or the masking of one.
pub(crate) type Unit = u32;
pub(crate) type Subset = RoaringBitmap;

/// The stretches of consecutive units in a subset.
pub(crate) fn ranges(subset: &Subset) -> Vec<std::ops::Range<Unit>> {
    let mut units = subset.iter();
    std::iter::from_fn(|| units.next_range()).map(|range| *range.start()..range.end() + 1).collect()
}

/// Whether a subset yields the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Yes,
    No,
    /// The execution failed, which is no evidence either way.
    Unknown,
}

impl Verdict {
    pub(crate) fn of(is_so: bool) -> Self {
        if is_so { Self::Yes } else { Self::No }
    }
}

pub(crate) trait Oracle {
    /// With `exact`, each verdict must come from running that very subset, not from monotonicity.
    fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>>;

    /// How many subsets are worth asking about at once.
    fn width(&self) -> usize {
        1
    }

    /// How many are worth asking about at once if all will likely have to be asked about.
    fn batch(&self) -> usize {
        self.width()
    }

    fn test(&mut self, subset: &Subset) -> Result<Verdict> {
        Ok(self.test_each(std::slice::from_ref(subset), false)?[0])
    }

    fn test_exactly(&mut self, subset: &Subset) -> Result<Verdict> {
        Ok(self.test_each(std::slice::from_ref(subset), true)?[0])
    }
}

/// The failures seen so far, from which monotonicity gives others for nothing.
#[derive(Debug, Default)]
pub(crate) struct Failures(Vec<Subset>);

impl Failures {
    pub(crate) fn record(&mut self, subset: &Subset) {
        if !self.cover(subset) {
            self.0.push(subset.clone());
        }
    }

    /// Whether `subset` lies within a set that failed. If it yields all the same, the operator is not monotonic.
    pub(crate) fn cover(&self, subset: &Subset) -> bool {
        self.covering(subset).is_some()
    }

    pub(crate) fn covering(&self, subset: &Subset) -> Option<&Subset> {
        self.0.iter().rev().find(|failed| subset.is_subset(failed))
    }
}
