//! What a dataset holds when the sources are not those of the run.

use foldhash::HashMap;

use super::{
    explainers::Pipeline,
    flow::{Certainty, Flow},
    streamed::Streamed,
};
use crate::{
    host::Host,
    model::{DatasetId, Digest, Result},
    operator::Terms,
};

impl<'a> Pipeline<'a> {
    /// For finding effects on a dataset. Where the way there is too large to load, a few sources are run on excerpts, and
    /// all but a few are streamed.
    pub(crate) fn for_effects(host: Host<'a>, boundary: Option<DatasetId>, dataset: DatasetId) -> Result<Self> {
        let terms = Terms { boundary, distrust_specs: true, ..Terms::default() };
        let mut loaded = Self::new(host, terms);
        let operators = loaded.ancestry(dataset);
        let excerpts = Streamed::through(&mut loaded, &operators)?.is_some();
        Ok(Self::new(host, Terms { excerpts, ..terms }))
    }
}

/// How a dataset differs from a flow's baseline. Two effects can be compared if their flows have the same baseline.
#[derive(Default)]
pub(crate) struct Effect {
    /// The copies that each record has gained, or lost if negative.
    surplus: HashMap<Digest, i64>,
}

impl Effect {
    /// `Err` tells how little is known of it.
    pub(crate) fn on(flow: Flow, dataset: DatasetId) -> Result<std::result::Result<Self, Certainty>> {
        let (mut flow, mut effect) = (flow.ending_at(dataset), Self::default());
        if flow.is_all_but() && flow.pipeline.terms.excerpts {
            let operators = flow.pipeline.ancestry(dataset);
            let streamed = Streamed::through(flow.pipeline, &operators)?;
            let surplus = streamed.map(|it| it.surplus(flow.records, flow.restored, dataset)).transpose()?.flatten();
            let Some(surplus) = surplus else { return Ok(Err(Certainty::Failed)) };
            surplus.into_iter().for_each(|(digest, copies)| *effect.surplus.entry(digest).or_default() += copies);
            return Ok(Ok(effect));
        }
        for &execution in &*flow.affected(dataset)? {
            let (wrote, captured) = (flow.yielded(execution)?, flow.pipeline.captured(execution)?);
            let before = if flow.is_all_but() { &captured.outputs[..] } else { &[] };
            for (records, sign) in [(&wrote.outputs[..], 1), (before, -1)] {
                records.iter().for_each(|&digest| *effect.surplus.entry(digest).or_default() += sign);
            }
        }
        effect.surplus.retain(|_, copies| *copies != 0);
        Ok(if flow.certainty > Certainty::Windowed { Err(flow.certainty) } else { Ok(effect) })
    }

    pub(crate) fn surplus_of(&self, digest: Digest) -> i64 {
        self.surplus.get(&digest).copied().unwrap_or(0)
    }

    /// How many more records there are that meet the question's condition.
    pub(crate) fn wanted(&self, host: Host) -> i64 {
        self.surplus.iter().filter(|(digest, _)| host.executor.is_wanted(**digest)).map(|(_, copies)| copies).sum()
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
