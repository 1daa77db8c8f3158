//! Where to look for a set that lacks some records, when the pipeline is searched as one operator: within the
//! target's group first, and then in all the sources.

use super::finder::Finder;
use crate::{
    model::Result,
    pipeline::{Sources, Whole},
    sets::{Oracle, Subset, Unit, Verdict},
};

/// Up to so many source records, a search takes no notice of the group.
pub(super) const SEARCHED_BEYOND_GROUP: usize = 200;
/// Where an operator is erratic, no answer about all the sets is complete. So after all the sources have added nothing
/// to the group this often, they are not tried again.
const MOST_IN_VAIN: usize = 3;

pub(super) struct Scope<'s> {
    sources: &'s Sources,
    group: Option<Subset>,
    /// How often all the sources have added nothing. `None` once they have added something.
    in_vain: Option<usize>,
}

impl<'s> Scope<'s> {
    pub(super) fn new(finder: &mut Finder, sources: &'s Sources) -> Result<Self> {
        let mut scope = Self { sources, group: None, in_vain: Some(0) };
        if sources.records.len() > SEARCHED_BEYOND_GROUP {
            let found = sources.units(&finder.sets.concat());
            let group = sources.units(&finder.pipeline.suspects(finder.target.dataset)?) | &found;
            // A suspect can also be what keeps the target away.
            let yields = Whole::over(&mut finder.pipeline, finder.target, sources).test(&group)? == Verdict::Yes;
            scope.group = Some(if yields { group } else { found });
        }
        Ok(scope)
    }

    /// A subset without the `removal` that yields the target, or else the last verdict.
    pub(super) fn yielding_without(
        &mut self,
        finder: &mut Finder,
        removal: &Subset,
    ) -> Result<std::result::Result<Subset, Verdict>> {
        let mut whole = Whole::over(&mut finder.pipeline, finder.target, self.sources);
        if let Some(inside) = self.group.as_ref().map(|group| group - removal) {
            match whole.test(&inside)? {
                Verdict::Yes => return Ok(Ok(inside)),
                verdict if whole.pipeline.is_erratic() && self.in_vain >= Some(MOST_IN_VAIN) => {
                    return Ok(Err(verdict));
                }
                _ => {}
            }
        }
        let rest = self.sources.all() - removal;
        let verdict = whole.test(&rest)?;
        self.in_vain = self.in_vain.filter(|_| verdict != Verdict::Yes).map(|times| times + 1);
        Ok(if verdict == Verdict::Yes { Ok(rest) } else { Err(verdict) })
    }

    pub(super) fn likeliest(&self) -> Vec<Unit> {
        self.group.iter().flatten().collect()
    }

    pub(super) fn take_in(&mut self, set: &Subset) {
        self.group.iter_mut().for_each(|group| *group |= set);
    }
}
