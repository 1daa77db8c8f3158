//! What an explainer is asked, and what it answers.

use super::captured::Captured;
use crate::{
    model::{Goal, Input, Method, Written},
    sets::{Subset, Unit},
};

/// Some outputs to be explained: equal copies, or one that meets the question's condition.
#[derive(Clone)]
pub(crate) struct Want {
    pub(crate) goal: Goal,
    /// By position. At least one.
    pub(crate) copies: Vec<Written>,
    /// Only an unsearched operator asks for it, so searching for it would be wasted.
    pub(crate) rough: bool,
    /// It is not worth explaining if the operator is erratic.
    pub(crate) impatient: bool,
}

impl Want {
    /// The copies' indexes, if these very ones are wanted.
    pub(super) fn outputs(&self, captured: &Captured) -> Option<Vec<u32>> {
        self.copies.iter().map(|copy| captured.output_at(copy.position).filter(|_| self.goal != Goal::Wanted)).collect()
    }

    pub(super) fn counterparts(&self, captured: &Captured) -> Option<Vec<Unit>> {
        self.outputs(captured)?.into_iter().map(|output| captured.counterpart(output)).collect()
    }
}

/// What replays found for a want.
pub(super) enum Finding {
    Way {
        way: Subset,
        filler: Subset,
    },
    /// The budget ended at this set, which holds a way.
    Rough(Subset),
    /// Nothing is known but that the input gave it.
    Unsearched,
    /// The whole input does not give it any more.
    Absent,
}

/// How far a step, or a whole walk, can be relied on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trail {
    #[default]
    Exact,
    /// It holds more than it need.
    Rough,
    /// It ends early.
    Broken,
}

/// Some outputs of an execution, and the inputs that gave them.
pub(crate) struct Step {
    pub(crate) method: Method,
    pub(crate) outputs: Vec<u64>,
    /// Each with whether it is filler.
    pub(crate) inputs: Vec<(Input, bool)>,
    pub(crate) how: String,
    pub(crate) trail: Trail,
}
