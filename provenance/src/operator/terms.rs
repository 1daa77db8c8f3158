//! What a question asks of all its explainers.

use crate::{host::Host, model::DatasetId};

/// How a question wants operators to be treated.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    /// A dataset at which the trail ends although it has inputs.
    pub(crate) boundary: Option<DatasetId>,
    /// Run operators even where they have specifications.
    pub(crate) distrust_specs: bool,
    /// Run those whose specifications may name too much, or miss other ways.
    pub(crate) distrust_loose_specs: bool,
    /// Infer nothing from monotonicity.
    pub(crate) verify: bool,
    /// Search excerpts of large executions. They are cut around outputs, or from all over for a sample.
    pub(crate) excerpts: bool,
    /// Break off as soon as an operator is seen to answer by chance, so that the search can start again by sampling.
    pub(crate) stops_at_chance: bool,
}

impl Terms {
    pub(crate) fn ends_at(&self, host: Host, dataset: DatasetId) -> bool {
        self.boundary == Some(dataset) || host.node(dataset).inputs.is_empty()
    }
}
