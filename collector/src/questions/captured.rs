//! A stored run, as the oracle that the provenance algorithms ask.

use std::{collections::BTreeMap, rc::Rc, sync::Arc, time::Instant};

use bytes::Bytes;
use foldhash::HashMap;
use prober_proto::{Digest, v1};
use prober_provenance::{
    Attribution, DatasetId, Declared, ExecutionId, Fed, Input, Outcome, RecordId, Run, Stop, Table, Traits, Value,
    Written,
};

use super::{Asking, replays::Replays, specs::SpecCache, tables::Loaded};
use crate::store::{BlockEntry, CaptureMeta, Dataset, Graph, Index, Reader, RunState, StoreError, call_range};

/// How many blocks are indexed between looks at the clock.
const BLOCKS_AT_ONCE: usize = 64;
/// How many inputs back from the end to look for each of a service's latest calls.
const INPUTS_PER_CALL: u64 = 64;

pub(super) type Result<T> = std::result::Result<T, Stop>;

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Broken(error.to_string())
    }
}

/// Says which outputs of a dataset meet a question's condition.
pub(super) type Wanted<'a> = (DatasetId, Box<dyn Fn(&[u8], Option<&v1::Header>) -> bool + 'a>);

/// One invocation: a whole capture, or one of its calls.
#[derive(Clone)]
pub(super) struct Execution {
    pub(super) dataset: DatasetId,
    pub(super) capture: Arc<CaptureMeta>,
    pub(super) call: Option<v1::Call>,
}

pub(super) struct Captured<'a> {
    pub(super) asking: &'a Asking<'a>,
    pub(super) run: &'a RunState,
    pub(super) graph: &'a Graph,
    pub(super) reader: Reader,
    pub(super) began: Instant,
    /// The record asked about, and when it was stored. Windows with nothing else to go by are placed there.
    pub(super) anchor: Option<(RecordId, u64)>,
    pub(super) wanted: Option<Wanted<'a>>,
    /// Those that the question has come across, by `ExecutionId::number`.
    pub(super) executions: Vec<Execution>,
    pub(super) tables: HashMap<ExecutionId, Loaded>,
    pub(super) specs: SpecCache,
    pub(super) replays: Replays,
    /// By capture, and a call's first input and output.
    numbers: HashMap<(u32, u64, u64), ExecutionId>,
    recent_calls: (u32, Vec<v1::Call>),
    execution_counts: Vec<u64>,
    traits: Vec<Traits>,
    copies: HashMap<(DatasetId, Value), Rc<[Written]>>,
    /// By stream and value: the positions that hold it.
    positions: HashMap<(u32, Value), Rc<[u64]>>,
    attributions: BTreeMap<ExecutionId, Option<Rc<Attribution>>>,
}

impl<'a> Captured<'a> {
    pub(super) fn new(asking: &'a Asking<'a>, run: &'a Arc<RunState>) -> Result<Self> {
        let (graph, store) = (run.graph(), &asking.shared.store);
        let traits =
            graph.datasets.iter().map(|dataset| Ok(traits_of(dataset, store.profile(run.meta.id, dataset.stream)?)));
        Ok(Self {
            asking,
            run,
            graph,
            reader: Reader::new(store.clone(), run.clone()),
            began: Instant::now(),
            anchor: None,
            wanted: None,
            executions: Vec::new(),
            tables: HashMap::default(),
            specs: SpecCache::default(),
            replays: Replays::default(),
            numbers: HashMap::default(),
            recent_calls: (0, Vec::new()),
            execution_counts: graph.datasets.iter().map(|dataset| run.execution_count(dataset)).collect(),
            traits: traits.collect::<Result<_>>()?,
            copies: HashMap::default(),
            positions: HashMap::default(),
            attributions: BTreeMap::new(),
        })
    }

    pub(super) fn execution(&self, id: ExecutionId) -> &Execution {
        &self.executions[id.number as usize]
    }

    fn number(&mut self, dataset: DatasetId, capture: u32, call: Option<v1::Call>) -> ExecutionId {
        let (first_input, first_output) = call.as_ref().map_or((0, 0), |call| (call.first_input, call.first_output));
        *self.numbers.entry((capture, first_input, first_output)).or_insert_with(|| {
            self.executions.push(Execution { dataset, capture: self.run.captures[capture as usize].clone(), call });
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
    pub(super) fn look_up(&mut self, index: &Index, digest: Digest) -> Result<Vec<(Arc<BlockEntry>, u64)>> {
        while !self.reader.extend_index(index, BLOCKS_AT_ONCE, false)? {
            self.check()?;
        }
        let mut found = self.reader.look_up(index, digest)?;
        found.retain(|(entry, _)| self.graph.counts(entry.capture));
        Ok(found)
    }

    /// Where a value of a dataset is in a stream: the dataset's own, or a reader's.
    fn positions(&mut self, dataset: DatasetId, stream: u32, value: Value) -> Result<Rc<[u64]>> {
        if let Some(known) = self.positions.get(&(stream, value)) {
            return Ok(known.clone());
        }
        let found = self.look_up(&self.graph.get(dataset).index_on(stream), Digest(value.0))?;
        let positions = found.into_iter().map(|(_, position)| position).collect();
        Ok(self.positions.entry((stream, value)).or_insert(positions).clone())
    }

    /// The executions of `operator` that have a value in a stream, each with its position there.
    fn holders(&mut self, operator: DatasetId, dataset: DatasetId, stream: u32, value: Value) -> Result<Vec<Written>> {
        let mut holders = Vec::new();
        for &position in &*self.positions(dataset, stream, value)? {
            let Some(entry) = self.reader.entry(stream, position)? else { continue };
            holders.extend(
                self.execution_at(operator, &entry, position)?.map(|execution| Written { execution, position }),
            );
        }
        Ok(holders)
    }

    pub(super) fn value_of(&self, dataset: DatasetId, record: &[u8]) -> Value {
        Value(self.graph.get(dataset).equality.digest(record).0)
    }

    /// The key under which an execution's attribution is remembered.
    pub(super) fn attribution_key(&self, id: ExecutionId) -> u128 {
        let Execution { capture, call, .. } = self.execution(id);
        let first = call.as_ref().map_or(0, |call| call.first_input);
        xxhash_rust::xxh3::xxh3_128(format!("attribution {} {first}", capture.number).as_bytes())
    }
}

fn traits_of(dataset: &Dataset, learned: Option<v1::Properties>) -> Traits {
    let declared = |property: &str| dataset.operator.properties.iter().any(|declared| declared == property);
    let learned = learned.unwrap_or_default();
    Traits {
        non_monotonic: declared("non-monotonic") || learned.monotonic == Some(false),
        nondeterministic: learned.deterministic == Some(false),
        per_record: match learned.shape() {
            v1::Shape::Unspecified => declared("one-to-one") || declared("one-to-many"),
            shape => matches!(shape, v1::Shape::OneToOne | v1::Shape::OneToMany),
        },
    }
}

impl Run for Captured<'_> {
    fn datasets(&self) -> u32 {
        self.graph.datasets.len() as u32
    }

    fn inputs(&self, dataset: DatasetId) -> &[DatasetId] {
        &self.graph.get(dataset).inputs
    }

    fn traits(&self, dataset: DatasetId) -> Traits {
        self.traits[dataset.0 as usize]
    }

    fn execution_count(&self, dataset: DatasetId) -> u64 {
        self.execution_counts[dataset.0 as usize]
    }

    fn executions(&mut self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>> {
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

    fn copies(&mut self, dataset: DatasetId, value: Value) -> Result<Rc<[Written]>> {
        if let Some(known) = self.copies.get(&(dataset, value)) {
            return Ok(known.clone());
        }
        let copies = self.holders(dataset, dataset, self.graph.get(dataset).stream, value)?;
        Ok(self.copies.entry((dataset, value)).or_insert(copies.into()).clone())
    }

    fn readers(&mut self, operator: DatasetId, dataset: DatasetId, value: Value) -> Result<Vec<ExecutionId>> {
        let stream = self.run.stream_of(RecordId { dataset, read_by: Some(operator), position: 0 });
        let mut readers: Vec<_> =
            self.holders(operator, dataset, stream, value)?.iter().map(|read| read.execution).collect();
        readers.dedup();
        Ok(readers)
    }

    fn record(&mut self, record: RecordId) -> Result<(Value, Bytes)> {
        let Some((_, bytes)) = self.reader.record(self.run.stream_of(record), record.position)? else {
            let name = self.graph.get(record.dataset).name();
            return Err(Stop::Broken(format!("a record of {name} expired while the question was open: ask again")));
        };
        Ok((self.value_of(record.dataset, &bytes), bytes))
    }

    fn read(&mut self, execution: ExecutionId, input: Input) -> Result<Option<RecordId>> {
        let capture = self.execution(execution).capture.clone();
        let Some(port) = capture.port_of(self.graph.get(input.dataset).name()) else { return Ok(None) };
        let position = self.reader.position_of(capture.number, port as u32, input.position)?;
        Ok(position.map(|position| RecordId { dataset: input.dataset, read_by: Some(execution.dataset), position }))
    }

    fn origin(&mut self, read: RecordId, value: Value) -> Result<RecordId> {
        let (stream, own) = (self.run.stream_of(read), self.graph.get(read.dataset).stream);
        let in_step = RecordId::new(read.dataset, read.position);
        if stream == own {
            return Ok(in_step);
        }
        if let Some(entry) = self.reader.entry(stream, read.position)? {
            let verbatim =
                self.run.captures[entry.capture as usize].operator().inputs[entry.port as usize - 1].verbatim;
            let position = if verbatim { entry.local(read.position) } else { read.position };
            let same_block =
                |other: Arc<BlockEntry>| verbatim || (other.first, other.blob) == (entry.first, entry.blob);
            if self.reader.entry(own, position)?.is_some_and(same_block) {
                return Ok(RecordId::new(read.dataset, position));
            }
        }
        // Whatever lay between, the nth copy read is taken to be the nth copy written.
        let written = self.positions(read.dataset, own, value)?;
        let nth = match written.len() {
            0 => return Ok(read),
            1 => 0,
            copies => self.positions(read.dataset, stream, value)?.partition_point(|&at| at < read.position) % copies,
        };
        Ok(RecordId::new(read.dataset, written[nth]))
    }

    fn spec(&mut self, output: Written) -> Result<Declared> {
        self.best_spec(output)
    }

    fn table(&mut self, execution: ExecutionId, focus: Option<u64>) -> Result<Rc<Table>> {
        Ok(self.load(execution, focus)?.table.clone())
    }

    fn execute(&mut self, execution: ExecutionId, feeds: &[Vec<Fed>], attempt: u8) -> Result<Vec<Outcome>> {
        self.replay(execution, feeds, attempt)
    }

    fn wanted(&mut self, value: Value) -> bool {
        self.replays.wanted.contains(&value)
    }

    fn attribution(&mut self, execution: ExecutionId) -> Result<Option<Rc<Attribution>>> {
        if !self.attributions.contains_key(&execution) {
            let bytes = self.reader.store.recall(self.run.meta.id, self.attribution_key(execution))?;
            self.attributions.insert(execution, bytes.and_then(|bytes| Attribution::from_bytes(&bytes)).map(Rc::new));
        }
        Ok(self.attributions[&execution].clone())
    }

    fn jobs(&self) -> usize {
        self.asking.jobs
    }

    fn spent(&self) -> u64 {
        self.replays.executions()
    }

    fn check(&self) -> Result<()> {
        let over = self.asking.stop.is_cancelled() || self.began.elapsed() > self.asking.timeout;
        if over { Err(Stop::Budget) } else { Ok(()) }
    }
}
