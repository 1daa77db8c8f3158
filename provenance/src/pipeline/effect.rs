//! What a dataset holds when the sources are not those of the run.

use foldhash::HashMap;

use super::flow::{Certainty, Flow};
use crate::model::{DatasetId, Digest, ExecutionId, Result};

/// How a dataset differs from a flow's baseline. Two effects can be compared if their flows have the same baseline.
#[derive(Default)]
pub(crate) struct Effect {
    /// The copies that each record has gained, or lost if negative.
    surplus: HashMap<Digest, i64>,
    /// The executions that may differ.
    pub(crate) executions: Vec<ExecutionId>,
    /// Whether one of those wrote a record that meets the question's condition.
    pub(crate) has_wanted: bool,
}

impl Effect {
    /// `Err` tells how little is known of it.
    pub(crate) fn on(flow: Flow, dataset: DatasetId) -> Result<std::result::Result<Self, Certainty>> {
        let (mut flow, mut effect) = (flow.ending_at(dataset), Self::default());
        for &execution in &*flow.affected(dataset)? {
            let (wrote, captured) = (flow.yielded(execution)?, flow.pipeline.captured(execution)?);
            let before = if flow.is_all_but() { &captured.outputs[..] } else { &[] };
            for (records, sign) in [(&wrote.outputs[..], 1), (before, -1)] {
                records.iter().for_each(|&digest| *effect.surplus.entry(digest).or_default() += sign);
            }
            effect.executions.push(execution);
            effect.has_wanted |= wrote.outputs.iter().any(|&output| flow.pipeline.host.executor.is_wanted(output));
        }
        effect.surplus.retain(|_, copies| *copies != 0);
        Ok(if flow.certainty > Certainty::Windowed { Err(flow.certainty) } else { Ok(effect) })
    }

    pub(crate) fn surplus_of(&self, digest: Digest) -> i64 {
        self.surplus.get(&digest).copied().unwrap_or(0)
    }

    /// How many more records there are.
    pub(crate) fn growth(&self) -> i64 {
        self.surplus.values().sum()
    }

    /// The records of which it has more copies than the `other`, sorted.
    pub(crate) fn beyond(&self, other: &Self) -> Vec<Digest> {
        let differing = self.surplus.keys().chain(other.surplus.keys()).copied();
        let mut more = Vec::from_iter(differing.filter(|&digest| self.surplus_of(digest) > other.surplus_of(digest)));
        more.sort_unstable();
        more.dedup();
        more
    }
}
