//! Indexing an execution that is too large to load. The tests are streamed, and their outputs are read once for each
//! shard of the run's. The units are pieces of the input, so a question takes in a few pieces and searches those.

use crate::{
    attribution::{Attribution, Layout, RANDOM_TESTS, Test},
    evidence::{Assumption, Doubt},
    host::{Extent, Host, Portion, Shard, Spilled, Streams, Tape},
    limits::MOST_SHARDS,
    model::{ExecutionId, Method, Result},
};

pub(super) struct Indexer<'a> {
    host: Host<'a>,
    streams: &'a dyn Streams,
    execution: ExecutionId,
    layout: Layout,
    ran: Vec<(Test, Spilled)>,
}

impl<'a> Indexer<'a> {
    pub(super) fn new(host: Host<'a>, streams: &'a dyn Streams, execution: ExecutionId, extent: &Extent) -> Self {
        Self {
            host,
            streams,
            execution,
            layout: Layout::of(extent.inputs(), extent.outputs, extent.most),
            ran: Vec::new(),
        }
    }

    /// Counts the distinct `outputs`, and those that it has `attributed`. Tells whether every test could be run.
    pub(super) fn index(mut self, outputs: &mut usize, attributed: &mut usize) -> Result<bool> {
        let (dataset, of, mut is_erratic) = (self.execution.dataset, self.layout.shards, false);
        for shard in (0..of.min(MOST_SHARDS)).map(|number| Shard { number, of }) {
            let is_own = |digest| Shard::holding(digest, of) == shard;
            let mut attribution = Attribution::new(self.layout.pieces(), &[]);
            for output in self.streams.read(Tape::Wrote(self.execution)) {
                Some(output?).filter(|&output| is_own(output)).into_iter().for_each(|it| attribution.add_output(it));
            }
            *outputs += attribution.outputs();
            let (coded, mut recorded) = (attribution.coded_tests() as usize, 0);
            let mut planned = Vec::from_iter((0..coded as u32).map(Test::Coded));
            while recorded < planned.len() {
                if !self.run(&attribution, planned.get(self.ran.len()..).unwrap_or_default())? {
                    return Ok(false);
                }
                for &(test, spilled) in &self.ran[recorded..planned.len()] {
                    for output in self.streams.read(Tape::Replayed(spilled)) {
                        let output = output?;
                        is_erratic |= is_own(output) && !attribution.record_one(test, output);
                    }
                }
                recorded = planned.len();
                if recorded == coded && attribution.joint_outputs() > 0 && !is_erratic {
                    planned.extend((0..RANDOM_TESTS).map(Test::Random));
                }
            }
            if is_erratic {
                self.host.ledger.doubt(dataset, Doubt::NonMonotonic);
            }
            self.streams.keep_attribution(self.execution, shard, &attribution)?;
            *attributed += attribution.attributed();
        }
        if of > MOST_SHARDS {
            self.host.ledger.doubt(dataset, Doubt::ManyOutputs);
        }
        Ok(true)
    }

    fn run(&mut self, attribution: &Attribution, tests: &[Test]) -> Result<bool> {
        for batch in tests.chunks(self.host.budget.batch()) {
            let portion =
                |&test| Portion { captured: self.layout.inputs_in(&attribution.subset(test)), ..Portion::default() };
            let outputs = self.streams.stream(self.execution, &Vec::from_iter(batch.iter().map(portion)))?;
            let Some(outputs) = outputs.into_iter().collect::<Option<Vec<_>>>() else { return Ok(false) };
            self.host.ledger.used(self.execution.dataset, Method::Replay);
            self.host.ledger.assumed(self.execution.dataset, Assumption::Deterministic);
            self.ran.extend(batch.iter().copied().zip(outputs));
        }
        Ok(true)
    }
}
