//! Asking whether a part of a large execution gives some records, by a replay that is streamed.

use std::{ops::Range, sync::Arc};

use foldhash::HashMap;
use prober_provenance::{
    ExecutionId,
    internal::{Digest, Restored, bag},
};

use super::super::{recast::Recast, stored::Stored};
use crate::{
    replicas::Task,
    streamed::{Sieve, Sink, Spill, Streamed},
};

pub(super) struct Tally<'t> {
    /// By their indexes among all of the execution's inputs.
    pub(super) inputs: &'t [Range<u32>],
    /// Each record, with how many copies of it.
    pub(super) sought: &'t [(Digest, u32)],
}

impl Tally<'_> {
    /// What this replay is known by in memory, in place of the bytes that it is fed.
    pub(super) fn name(&self, stored: &Stored, id: ExecutionId) -> Vec<u8> {
        let head = [stored.execution(id).capture.number, self.inputs.len() as u32];
        let numbers = head.into_iter().chain(self.inputs.iter().flat_map(|range| [range.start, range.end]));
        let sought = self.sought.iter().flat_map(|(digest, count)| [digest.0, u128::from(*count)]);
        numbers.flat_map(u32::to_le_bytes).chain(sought.flat_map(u128::to_le_bytes)).collect()
    }

    /// Gives the inputs to a task that has none.
    pub(super) fn fill(&self, task: &mut Task, stored: &Stored, id: ExecutionId) {
        let mut room = HashMap::default();
        self.sought
            .iter()
            .for_each(|(digest, count)| *room.entry(prober_proto::Digest(digest.0)).or_default() += count);
        let equality = stored.run.graph().get(id.dataset).equality.clone();
        let plain = || Sieve { digest: Arc::new(move |record| equality.digest(record)), room };
        let sieve = stored.recast_of(id.dataset).map_or_else(plain, Recast::sieve);
        fill(task, stored, id, self.inputs, &[], Vec::new(), Sink::Sieve(sieve));
    }

    pub(super) fn met(&self, outputs: &[Digest]) -> Vec<bool> {
        let counts = bag(outputs);
        self.sought
            .iter()
            .map(|(digest, count)| counts.get(digest).is_some_and(|&found| found >= *count as usize))
            .collect()
    }
}

/// Has a task with no records stream some of an execution's inputs, some of an older run's, and the outputs of other replays.
pub(super) fn fill(
    task: &mut Task,
    stored: &Stored,
    id: ExecutionId,
    inputs: &[Range<u32>],
    restored: &[(u32, Restored)],
    piped: Vec<(u32, Arc<Spill>)>,
    sink: Sink,
) {
    let (capture, mut pieces, mut inserted, mut start) =
        (stored.execution(id).capture.clone(), Vec::new(), Vec::new(), 0);
    let between = |start: u32, end: u32| {
        let later = &inputs[inputs.partition_point(|range| range.end <= start)..];
        let within =
            later.iter().take_while(|range| range.start < end).map(|range| range.start.max(start)..range.end.min(end));
        stored.pieces(id, &Vec::from_iter(within))
    };
    for &(index, Restored { before, digest }) in restored {
        pieces.extend(between(std::mem::replace(&mut start, index), index));
        let (port, record) = (
            capture.port_of(stored.run.graph().get(before.dataset).name()),
            stored.restored.get(&(before.dataset, digest)),
        );
        inserted.extend(port.zip(record).map(|(port, record)| (pieces.len(), port as u32, record.clone())));
    }
    pieces.extend(between(start, u32::MAX));
    for &port in capture.end.iter().flat_map(|end| &end.unterminated_ports) {
        let last = pieces.iter().rfind(|piece| piece.entry.port == port);
        let Some((last, input)) = last.zip(task.begin.inputs.get_mut((port as usize).wrapping_sub(1))) else {
            continue;
        };
        let end = last.entry.first_local + last.records.last().map_or(0, |range| u64::from(range.end));
        input.unterminated = end > capture.ports[port as usize].seen;
    }
    task.streamed = Some(Streamed { reader: stored.new_reader(), pieces, piped, inserted, sink });
}
