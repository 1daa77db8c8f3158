//! Showing one execution to the search as a [`Recast`] has it.

use std::sync::Arc;

use prober_provenance::{
    DatasetId, ExecutionId, Written,
    internal::{Digest, Properties},
};

use super::{
    super::{
        asking::Result,
        recast::{self, Pair, Recast},
    },
    Stored, digest_of,
};
use crate::store::RunState;

impl Stored<'_> {
    /// The execution that a capture holds, whether or not that attempt counts.
    pub(in super::super) fn attempt(&mut self, operator: DatasetId, capture: u32) -> ExecutionId {
        self.nodes[operator.0 as usize].executions += u64::from(!self.run.graph().counts(capture));
        self.catalog.get_mut().number(operator, capture, None)
    }

    /// Gives the made-up record. Nothing that is known of the operator's real outputs holds for that.
    pub(in super::super) fn show_as(&mut self, recast: Recast) -> Written {
        let dataset = recast.execution.dataset;
        let properties = &mut self.nodes[dataset.0 as usize].properties;
        let Properties { nondeterministic, stochastic, .. } = *properties;
        *properties = Properties { nondeterministic, stochastic, ..Properties::default() };
        self.wanted.borrow_mut().insert(self.made_up(dataset));
        self.recast.insert(recast).written()
    }

    pub(in super::super) fn recast(&self) -> Option<&Recast> {
        self.recast.as_ref()
    }

    pub(in super::super) fn recast_of(&self, operator: DatasetId) -> Option<&Recast> {
        self.recast().filter(|recast| recast.execution.dataset == operator)
    }

    /// On how many values a pair agrees in a dataset of some run.
    pub(in super::super) fn agreements(&self, pair: &Pair, run: &Arc<RunState>, dataset: DatasetId) -> Result<usize> {
        let mut sightings = pair.sightings();
        self.each_in(run, dataset, |_, record, _| {
            sightings.note(record);
            true
        })?;
        Ok(sightings.agreements())
    }

    pub(super) fn made_up(&self, dataset: DatasetId) -> Digest {
        digest_of(self.run.graph().get(dataset), recast::RECORD)
    }

    /// `None` unless the dataset is recast.
    pub(super) fn made_up_copies(&self, dataset: DatasetId, digest: Digest) -> Option<Vec<Written>> {
        let recast = self.recast_of(dataset)?;
        Some(Vec::from_iter((digest == self.made_up(dataset)).then(|| recast.written())))
    }
}
