//! Replays of any size, whose outputs wait on disk until the question ends: the [`Streams`] that the algorithms use.

use std::sync::Arc;

use prober_proto::{Unpacked, v1};
use prober_provenance::{
    Attribution, DatasetId, ExecutionId, Stop,
    internal::{Attempt, Budget, Bulk, Digest, Digests, Portion, Shard, Spilled, Streams, Tape},
};

use super::{
    super::{asking::Result, stored::digest_of},
    Replays,
    tally::fill,
    traffic::salt_of,
};
use crate::{
    replicas::{Ended, Task},
    store::Replayed,
    streamed::{Sink, Spill},
};

/// What one streamed replay wrote.
pub(super) struct Kept {
    execution: ExecutionId,
    spill: Arc<Spill>,
    /// It has the header and the schema, and no records.
    output: Replayed,
}

impl Replays<'_> {
    fn streamed_task(&self, id: ExecutionId, mut task: Task, portion: &Portion) -> Result<(Task, Arc<Spill>)> {
        let shared = self.allowance.asking.shared;
        let room = shared.store.free_disk().map_or(u64::MAX, |free| free.saturating_sub(shared.config.min_free_disk));
        let spill = Arc::new(Spill::new(&shared.config.data, room).map_err(Stop::Broken)?);
        let (kept, execution) = (self.kept.borrow(), self.stored.execution(id));
        let mut piped = Vec::new();
        for &(port, Spilled(number)) in &portion.piped {
            let (Kept { spill, output, .. }, input) = (&kept[number], &mut task.begin.inputs[port]);
            output.header.iter().for_each(|header| input.header = header.raw.clone());
            if !output.schema.is_empty() {
                input.schema = output.schema.clone();
            }
            input.unterminated =
                execution.capture.end.iter().any(|end| end.unterminated_ports.contains(&(port as u32 + 1)));
            piped.push((port as u32 + 1, spill.clone()));
        }
        fill(&mut task, self.stored, id, &portion.captured, &portion.restored, piped, Sink::Spill(spill.clone()));
        Ok((task, spill))
    }

    /// A damaged block ends the question, as it does in the store.
    fn replayed(&self, Spilled(number): Spilled) -> Digests<'_> {
        let Kept { execution, spill, output } = &self.kept.borrow()[number];
        let (dataset, spill) = (self.stored.run.graph().get(execution.dataset), spill.clone());
        let salt = salt_of(&self.stored.execution(*execution), output);
        let blocks = (0..spill.blocks()).map(move |block| {
            self.allowance.check()?;
            let records = unpacked(&spill, block)?;
            Ok(records.iter().map(|record| Digest(digest_of(dataset, record).0 ^ salt)).collect())
        });
        flattened(blocks)
    }
}

fn unpacked(spill: &Spill, block: usize) -> Result<Unpacked> {
    let (records, _) = spill.block(block).map_err(Stop::Broken)?;
    records.unpack().map_err(|error| Stop::Broken(format!("a replay's output is damaged: {error}")))
}

fn flattened<'a>(blocks: impl Iterator<Item = Result<Vec<Digest>>> + 'a) -> Digests<'a> {
    Box::new(blocks.flat_map(|block| {
        let (digests, failure) = block.map_or_else(|stop| (Vec::new(), Some(Err(stop))), |digests| (digests, None));
        digests.into_iter().map(Ok).chain(failure)
    }))
}

impl Streams for Replays<'_> {
    fn has_large(&self, operator: DatasetId) -> bool {
        // A streamed replay is not recast.
        self.stored.recast().is_none() && self.stored.has_large(operator)
    }

    fn open(&self, id: ExecutionId) -> Result<Option<Box<dyn Bulk + '_>>> {
        self.stored.open(id)
    }

    fn stream(&self, id: ExecutionId, portions: &[Portion]) -> Result<Vec<Option<Spilled>>> {
        let (venue, mut outputs) = (self.venue(id)?, vec![None; portions.len()]);
        if let Some(cause) = self.objection(id, &venue) {
            self.obstruct(id.dataset, cause);
            return Ok(outputs);
        }
        self.allowance.check()?;
        let task = |portion| self.streamed_task(id, self.task(id, &venue, &[], Attempt::First)?.1, portion);
        let (mut tasks, spills): (Vec<_>, Vec<_>) = portions.iter().map(task).collect::<Result<_>>()?;
        let finished = self.run(id.dataset, &mut tasks);
        if finished.len() < tasks.len() {
            return Err(Stop::Budget);
        }
        for (at, mut ended) in finished {
            // The crowd may be to blame.
            if ended.result.is_err() && tasks[at].begin.is_crowded {
                self.cost(id.dataset, |cost| cost.room = Some(1));
                ended = self.run(id.dataset, &mut tasks[at..=at]).pop().ok_or(Stop::Budget)?.1;
            }
            match ended {
                Ended { result: Ok(output), .. } => {
                    let kept = &mut self.kept.borrow_mut();
                    outputs[at] = Some(Spilled(kept.len()));
                    kept.push(Kept { execution: id, spill: spills[at].clone(), output });
                }
                // No other replay has this key.
                failed => drop(self.take(id, &venue, (fastrand::u128(..), &[]), failed, false)?),
            }
        }
        Ok(outputs)
    }

    fn read(&self, tape: Tape) -> Digests<'_> {
        match tape {
            Tape::Read(id, port) => flattened(self.stored.digests(id, Some(port))),
            Tape::Wrote(id) => flattened(self.stored.digests(id, None)),
            Tape::Replayed(spilled) => self.replayed(spilled),
        }
    }

    fn examine(&self, id: ExecutionId, Spilled(number): Spilled, is_sought: &dyn Fn(Digest) -> bool) -> Result<()> {
        if self.stored.condition.is_none() {
            return Ok(());
        }
        let (Kept { spill, output, .. }, dataset) =
            (&self.kept.borrow()[number], self.stored.run.graph().get(id.dataset));
        let see = |records: &Unpacked, header: Option<&v1::Header>| {
            for (record, digest) in records.iter().map(|record| (record, digest_of(dataset, record))) {
                is_sought(digest).then(|| self.stored.see_output(id.dataset, digest, record, header));
            }
            self.allowance.check()
        };
        let reader = self.stored.new_reader();
        for entry in reader.local_entries(self.stored.execution(id).capture.number, 0)? {
            reader.block_uncached(entry)?.map_or(Ok(()), |block| see(block.records(), dataset.header.as_ref()))?;
        }
        (0..spill.blocks()).try_for_each(|block| see(&unpacked(spill, block)?, output.header.as_ref()))
    }

    fn position(&self, id: ExecutionId, output: u32) -> Result<u64> {
        self.stored.output_position(id, output)
    }

    fn keep_attribution(&self, id: ExecutionId, shard: Shard, attribution: &Attribution) -> Result<()> {
        let store = &self.allowance.asking.shared.store;
        Ok(store.remember(self.stored.run.meta.id, self.stored.shard_key(id, shard), attribution.to_bytes())?)
    }

    fn attribution(&self, id: ExecutionId, shard: Shard) -> Result<Option<Attribution>> {
        let bytes =
            self.allowance.asking.shared.store.recall(self.stored.run.meta.id, self.stored.shard_key(id, shard))?;
        Ok(bytes.and_then(|bytes| Attribution::from_bytes(&bytes)))
    }
}
