//! Finding a run's records, and numbering the executions that wrote or read them.

use std::{rc::Rc, sync::Arc};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use prober_proto::v1;
use prober_provenance::{
    DatasetId, ExecutionId, RecordId, Stop, Written,
    internal::{Budget, Digest},
};

use super::{
    super::asking::{Allowance, Result},
    parts,
};
use crate::store::{BlockEntry, CaptureMeta, Dataset, Graph, Index, Reader, RunState, call_range};

/// How many blocks are indexed between looks at the clock.
const BLOCKS_AT_ONCE: usize = 64;
/// How many inputs back from the end to look for each of a service's latest calls.
const INPUTS_PER_CALL: u64 = 64;

/// One invocation: a whole capture, or one of its calls.
#[derive(Clone)]
pub(crate) struct Execution {
    pub(crate) dataset: DatasetId,
    pub(crate) capture: Arc<CaptureMeta>,
    pub(crate) call: Option<v1::Call>,
}

impl Execution {
    pub(crate) fn traceparent(&self) -> &str {
        self.call.as_ref().map_or(&self.capture.open.traceparent, |call| &call.traceparent)
    }
}

pub(crate) fn digest_of(dataset: &Dataset, record: &[u8]) -> Digest {
    Digest(dataset.equality.digest(record).0)
}

pub(super) fn expired(dataset: &Dataset) -> Stop {
    Stop::Broken(format!("a record of {} expired while the question was open: ask again", dataset.name()))
}

pub(super) struct Catalog<'a> {
    pub(super) allowance: &'a Allowance<'a>,
    pub(super) run: &'a RunState,
    pub(super) graph: &'a Graph,
    pub(super) reader: Reader,
    /// Those that the question has come across, by `ExecutionId::number`.
    pub(super) executions: Vec<Rc<Execution>>,
    /// By capture, a call's first input and output, and whether it has no records, and so shares those with the next.
    numbers: HashMap<(u32, u64, u64, bool), ExecutionId>,
    recent_calls: (u32, Vec<v1::Call>),
    /// By stream and digest.
    positions: HashMap<(u32, Digest), Rc<[u64]>>,
    holders: HashMap<(u32, Digest), Rc<[Written]>>,
}

impl<'a> Catalog<'a> {
    pub(super) fn new(allowance: &'a Allowance<'a>, run: &'a Arc<RunState>) -> Self {
        let reader = Reader::new(allowance.asking.shared.store.clone(), run.clone());
        let (executions, numbers, recent_calls, positions, holders) = Default::default();
        Self { allowance, run, graph: run.graph(), reader, executions, numbers, recent_calls, positions, holders }
    }

    pub(super) fn execution(&self, id: ExecutionId) -> Rc<Execution> {
        self.executions[id.number as usize].clone()
    }

    pub(super) fn number(&mut self, dataset: DatasetId, capture: u32, call: Option<v1::Call>) -> ExecutionId {
        let (first_input, first_output) = call.as_ref().map_or((0, 0), |call| (call.first_input, call.first_output));
        let is_empty = call.as_ref().is_some_and(|call| call.inputs == 0 && call.outputs == 0);
        *self.numbers.entry((capture, first_input, first_output, is_empty)).or_insert_with(|| {
            self.executions.push(Rc::new(Execution {
                dataset,
                capture: self.run.captures[capture as usize].clone(),
                call,
            }));
            ExecutionId { dataset, number: self.executions.len() as u32 - 1 }
        })
    }

    /// The execution of `operator` that wrote or read a record. `None` if it does not count, or has not ended.
    pub(super) fn execution_at(
        &mut self,
        operator: DatasetId,
        entry: &BlockEntry,
        position: u64,
    ) -> Result<Option<ExecutionId>> {
        if !self.graph.counts(entry.capture) {
            return Ok(None);
        }
        if !self.run.captures[entry.capture as usize].open.has_calls {
            return Ok(Some(self.number(operator, entry.capture, None)));
        }
        let call = self.reader.call_at(&mut self.recent_calls, entry, position)?.cloned();
        Ok(call.map(|call| self.number(operator, entry.capture, Some(call))))
    }

    /// The records that an index files under a digest, in the captures that count.
    pub(super) fn look_up(
        &mut self,
        index: &Index,
        digest: prober_proto::Digest,
    ) -> Result<Vec<(Arc<BlockEntry>, u64)>> {
        let mut found = Vec::new();
        self.each_filed(index, digest, |entry, position| {
            found.push((entry, position));
            true
        })?;
        Ok(found)
    }

    /// Shows them while `visit` returns true.
    fn each_filed(
        &mut self,
        index: &Index,
        digest: prober_proto::Digest,
        mut visit: impl FnMut(Arc<BlockEntry>, u64) -> bool,
    ) -> Result<()> {
        self.complete(index)?;
        let graph = self.graph;
        Ok(self
            .reader
            .look_up(index, digest, |entry, position| !graph.counts(entry.capture) || visit(entry, position))?)
    }

    /// Shows each copy of a dataset's record in a stream, with no list of them all.
    pub(super) fn each_copy(
        &mut self,
        dataset: DatasetId,
        stream: u32,
        digest: Digest,
        mut visit: impl FnMut(&mut Self, &BlockEntry, u64) -> Result<()>,
    ) -> Result<()> {
        let (index, graph, mut outcome) = (self.graph.get(dataset).index_on(stream), self.graph, Ok(()));
        self.complete(&index)?;
        let mut reader = Reader::new(self.reader.store.clone(), self.reader.run.clone());
        reader.look_up(&index, prober_proto::Digest(digest.0), |entry, position| {
            if graph.counts(entry.capture) {
                outcome = visit(self, &entry, position);
            }
            outcome.is_ok()
        })?;
        outcome
    }

    fn complete(&self, index: &Index) -> Result<()> {
        while !self.reader.extend_index(index, BLOCKS_AT_ONCE, false)? {
            self.allowance.check()?;
        }
        Ok(())
    }

    /// How many copies of a dataset's record a stream has.
    pub(super) fn count(&mut self, dataset: DatasetId, stream: u32, digest: Digest) -> Result<u64> {
        let (index, mut count) = (self.graph.get(dataset).index_on(stream), 0);
        self.each_filed(&index, prober_proto::Digest(digest.0), |_, _| {
            count += 1;
            true
        })?;
        Ok(count)
    }

    /// Up to `most` copies of a record in an operator's output, however many there are.
    pub(super) fn first_copies(&mut self, dataset: DatasetId, digest: Digest, most: usize) -> Result<Vec<Written>> {
        let (own, mut found, mut copies) = (self.graph.get(dataset), Vec::new(), Vec::new());
        self.each_filed(&own.index_on(own.stream), prober_proto::Digest(digest.0), |entry, position| {
            found.push((entry, position));
            found.len() < most
        })?;
        for (entry, position) in found {
            copies
                .extend(self.execution_at(dataset, &entry, position)?.map(|execution| Written { execution, position }));
        }
        Ok(copies)
    }

    /// Where a record of a dataset is in a stream: the dataset's own, or a reader's.
    fn positions(&mut self, dataset: DatasetId, stream: u32, digest: Digest) -> Result<Rc<[u64]>> {
        if let Some(known) = self.positions.get(&(stream, digest)) {
            return Ok(known.clone());
        }
        let found = self.look_up(&self.graph.get(dataset).index_on(stream), prober_proto::Digest(digest.0))?;
        let positions = found.into_iter().map(|(_, position)| position).collect();
        Ok(self.positions.entry((stream, digest)).or_insert(positions).clone())
    }

    /// The executions of `operator` that have a record in a stream, each with its position there.
    pub(super) fn holders(
        &mut self,
        operator: DatasetId,
        dataset: DatasetId,
        stream: u32,
        digest: Digest,
    ) -> Result<Rc<[Written]>> {
        if let Some(known) = self.holders.get(&(stream, digest)) {
            return Ok(known.clone());
        }
        let mut holders = Vec::new();
        for &position in &*self.positions(dataset, stream, digest)? {
            let Some(entry) = self.reader.entry(stream, position)? else { continue };
            holders.extend(
                self.execution_at(operator, &entry, position)?.map(|execution| Written { execution, position }),
            );
        }
        Ok(self.holders.entry((stream, digest)).or_insert(holders.into()).clone())
    }

    /// The executions of `operator` that were given a record of a stream: also, in a long call, the parts after it.
    pub(super) fn readers(
        &mut self,
        operator: DatasetId,
        dataset: DatasetId,
        stream: u32,
        digest: Digest,
    ) -> Result<Vec<ExecutionId>> {
        let (mut readers, mut followed) = (Vec::new(), HashSet::default());
        for reads in
            self.holders(operator, dataset, stream, digest)?.chunk_by(|left, right| left.execution == right.execution)
        {
            readers.push(reads[0].execution);
            let Execution { capture, call: Some(call), .. } = &*self.execution(reads[0].execution) else { continue };
            if call.part.as_ref().is_some_and(|part| followed.insert((capture.number, part.stream))) {
                let later = parts::after(&self.reader, self.allowance, capture.number, call)?;
                let later = later.into_iter().filter(|part| part.outputs > 0);
                readers.extend(later.map(|part| self.number(operator, capture.number, Some(part))));
            }
        }
        let mut listed = HashSet::default();
        readers.retain(|&reader| listed.insert(reader));
        Ok(readers)
    }

    pub(super) fn latest(&mut self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>> {
        let mut latest = Vec::new();
        for capture in self.run.captures_of(self.graph.get(dataset)).rev() {
            let mut calls = Vec::from_iter((!capture.open.has_calls).then_some(None));
            if capture.calls > 0 {
                let few = capture.calls <= limit as u64;
                let from = if few { 0 } else { capture.ports[1].seen.saturating_sub(limit as u64 * INPUTS_PER_CALL) };
                self.reader.calls_from(capture.number, 1, from, |more| {
                    let stored = |call: &v1::Call| call_range(call, 1).end <= capture.ports[1].seen + 1;
                    calls.extend(more.into_iter().filter(stored).map(Some));
                    true
                })?;
            }
            for call in calls.into_iter().rev().take(limit - latest.len()) {
                latest.push(self.number(dataset, capture.number, call));
            }
            if latest.len() == limit {
                break;
            }
        }
        Ok(latest)
    }

    pub(super) fn record(&mut self, record: RecordId) -> Result<(Digest, Bytes)> {
        let dataset = self.graph.get(record.dataset);
        let (_, bytes) =
            self.reader.record(self.run.stream_of(record), record.position)?.ok_or_else(|| expired(dataset))?;
        Ok((digest_of(dataset, &bytes), bytes))
    }
}
