//! Re-executing operators within a question's budget, and remembering what came of it.
//!
//! A replay is known by the operator's fingerprint and the bytes that it is fed. What succeeded is kept with the run,
//! for later questions; what failed is kept only for this one, since it may have been bad luck.

use std::{collections::BTreeMap, rc::Rc};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures::{StreamExt, stream};
use prober_proto::v1;
use prober_provenance::{DatasetId, ExecutionId, Fed, Outcome, RecordId, Run, Stop, Value};
use prost::Message;
use tracing::{Span, field::Empty, info_span};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::captured::{Captured, Execution, Result};
use crate::{
    replicas::{Failure, Task},
    store::Replayed,
};

/// The outputs of this question's replays are kept unpacked up to this many records.
const MOST_RECALLED: usize = 4 << 20;
const MOST_NOVEL_BYTES: usize = 512 << 20;

/// Why an operator could not be run at all.
#[derive(Clone)]
pub(super) enum Obstacle {
    SideEffects,
    NoRight,
    NoReplica,
    Changed,
    Refused(String),
}

/// One operator's replays.
pub(super) struct Cost {
    pub(super) executions: u64,
    pub(super) records_fed: u64,
    pub(super) remembered: u64,
    pub(super) failures: u64,
    pub(super) first_failure: Option<String>,
    pub(super) obstacle: Option<Obstacle>,
    pub(super) span: Span,
}

#[derive(Default)]
pub(super) struct Replays {
    pub(super) costs: BTreeMap<DatasetId, Cost>,
    /// The outputs seen so far that meet the question's condition.
    pub(super) wanted: HashSet<Value>,
    /// Outputs that the run does not hold, in case they have to be fed on or shown.
    novel: HashMap<Value, Bytes>,
    /// For those of them that are rows under other columns than in the run: their header.
    headers: HashMap<Value, Rc<v1::Header>>,
    novel_bytes: usize,
    recalled: HashMap<u128, Outcome>,
    recalled_records: usize,
}

impl Replays {
    pub(super) fn executions(&self) -> u64 {
        self.costs.values().map(|cost| cost.executions).sum()
    }
}

impl Captured<'_> {
    pub(super) fn cost(&mut self, dataset: DatasetId) -> &mut Cost {
        self.replays.costs.entry(dataset).or_insert_with(|| {
            let name = self.graph.get(dataset).name();
            let span = info_span!(
                parent: &self.asking.span,
                "explain",
                otel.name = format!("explain {name}"),
                prober.operator = name,
                prober.method = Empty,
                prober.executions = Empty,
                prober.records_fed = Empty,
            );
            Cost {
                executions: 0,
                records_fed: 0,
                remembered: 0,
                failures: 0,
                first_failure: None,
                obstacle: None,
                span,
            }
        })
    }

    /// The bytes of a value that an operator wrote, in the run or in a replay.
    pub(super) fn text_of(&mut self, dataset: DatasetId, value: Value) -> Result<Bytes> {
        if let Some(text) = self.replays.novel.get(&value) {
            return Ok(text.clone());
        }
        let position = self.copies(dataset, value)?.first().map_or(0, |copy| copy.position);
        Ok(self.record(RecordId::new(dataset, position))?.1)
    }

    pub(super) fn replay(&mut self, id: ExecutionId, feeds: &[Vec<Fed>], attempt: u8) -> Result<Vec<Outcome>> {
        let (mut keys, mut outcomes, mut tasks) = (Vec::new(), HashMap::default(), Vec::new());
        for feed in feeds {
            let task = self.task(id, feed)?;
            let key = key_of(&task, attempt);
            if !keys.contains(&key) {
                match self.recall(id, key)? {
                    Some(outcome) => drop(outcomes.insert(key, outcome)),
                    None => tasks.push((key, task)),
                }
            }
            keys.push(key);
        }
        if !tasks.is_empty() && !self.is_obstructed(id) {
            let allowed = self.asking.max_executions.saturating_sub(self.replays.executions());
            let (asked, finished) = (tasks.len(), self.run_tasks(id.dataset, tasks, allowed)?);
            let all_finished = finished.len() == asked;
            for (key, result) in finished {
                outcomes.insert(key, self.take_result(id, key, result)?);
            }
            if !all_finished {
                return Err(Stop::Budget);
            }
        }
        Ok(keys.iter().map(|key| outcomes.get(key).cloned().unwrap_or(Outcome::Unavailable)).collect())
    }

    fn is_obstructed(&mut self, id: ExecutionId) -> bool {
        let known = match (self.execution(id).capture.operator().never_replay, self.asking.may_replay) {
            (true, _) => Some(Obstacle::SideEffects),
            (_, false) => Some(Obstacle::NoRight),
            _ => None,
        };
        let cost = self.cost(id.dataset);
        cost.obstacle = cost.obstacle.take().or(known);
        cost.obstacle.is_some()
    }

    fn task(&mut self, id: ExecutionId, feed: &[Fed]) -> Result<Task> {
        let (table, Execution { capture, call, .. }) = (self.table(id, None)?, self.execution(id).clone());
        let (mut records, mut last) = (vec![Vec::new(); table.ports.len()], vec![None; table.ports.len()]);
        let mut headers = HashMap::default();
        for fed in feed {
            let (port, text, position) = match *fed {
                Fed::Captured(index) => {
                    let port = table.ports.iter().position(|port| port.indexes.contains(&index));
                    (port, table.texts[index as usize].clone(), Some(table.positions[index as usize]))
                }
                Fed::Novel(dataset, value) => {
                    headers.extend(
                        self.replays.headers.get(&value).map(|own| (self.graph.get(dataset).name(), own.raw.clone())),
                    );
                    (table.ports.iter().position(|port| port.dataset == dataset), self.text_of(dataset, value)?, None)
                }
            };
            if let Some(port) = port {
                records[port].push(text);
                last[port] = position;
            }
        }
        let operator = capture.operator();
        let inputs = operator.inputs.iter().zip(&capture.ports[1..]).zip(1..).map(|((input, meta), port)| {
            let unterminated = capture.end.as_ref().is_some_and(|end| end.unterminated_ports.contains(&port));
            v1::ReplayInput {
                dataset: input.dataset.clone(),
                header: headers
                    .get(&*input.dataset)
                    .or(meta.header.as_ref().map(|own| &own.raw))
                    .cloned()
                    .unwrap_or_default(),
                by_name: input.by_name,
                file: input.file.clone(),
                unterminated: unterminated && last[port as usize - 1] == Some(meta.seen),
            }
        });
        let begin = v1::Begin {
            inputs: inputs.collect(),
            output_format: operator.format,
            fingerprint: operator.fingerprint.clone(),
            envelope: call.map(|call| call.envelope).unwrap_or_default(),
            redacted: operator.redacted.clone(),
            ..v1::Begin::default()
        };
        Ok(Task { pipeline: self.run.meta.pipeline.clone(), operator: operator.name.clone(), begin, records })
    }

    fn recall(&mut self, id: ExecutionId, key: u128) -> Result<Option<Outcome>> {
        if let Some(outcome) = self.replays.recalled.get(&key) {
            return Ok(Some(outcome.clone()));
        }
        let memo =
            self.reader.store.recall(self.run.meta.id, key)?.and_then(|memo| Replayed::decode(Bytes::from(memo)).ok());
        let Some(memo) = memo else { return Ok(None) };
        self.cost(id.dataset).remembered += 1;
        self.digest(id, key, &memo).map(Some)
    }

    /// Runs up to `allowed` of the tasks, and gives those that finished before the question was stopped.
    fn run_tasks(
        &mut self,
        dataset: DatasetId,
        tasks: Vec<(u128, Task)>,
        allowed: u64,
    ) -> Result<Vec<(u128, std::result::Result<Replayed, Failure>)>> {
        self.check()?;
        let (asking, name) = (self.asking, self.graph.get(dataset).name());
        let fed = self.replays.costs.values().map(|cost| cost.records_fed).sum();
        asking.report(name, self.replays.executions(), fed);
        let (remaining, cost) = (asking.timeout.saturating_sub(self.began.elapsed()), self.cost(dataset));
        let parent = cost.span.clone();
        let records = |task: &Task| task.records.iter().map(|port| port.len() as u64).sum::<u64>();
        let (mut started, mut finished) = ((0, 0), Vec::new());
        let replays = stream::iter(tasks.into_iter().take(allowed as usize)).map(|(key, mut task)| {
            // Counted as it starts, because one that is stopped half-way has cost an execution too.
            started = (started.0 + 1, started.1 + records(&task));
            let (otel_name, fed) = (format!("replay {name}"), records(&task) as i64);
            let span = info_span!(parent: &parent, "replay", otel.name = otel_name, prober.records_fed = fed, prober.result = Empty);
            task.begin.traceparent = prober_telemetry::traceparent(&span).unwrap_or_default();
            async move {
                let result = asking.shared.replicas.replay(&task).await;
                let label = result.as_ref().map_or_else(Failure::label, |_| "succeeded");
                span.record("prober.result", label);
                asking.shared.metrics.replayed(&task.pipeline, name, label);
                (key, records(&task), result)
            }
        });
        let all = replays.buffer_unordered(asking.jobs).for_each(|done| {
            finished.push(done);
            std::future::ready(())
        });
        let _ = asking
            .runtime
            .block_on(async { tokio::time::timeout(remaining, asking.stop.run_until_cancelled(all)).await });
        for (_, records, _) in finished.iter().filter(|done| !matches!(done.2, Ok(_) | Err(Failure::Failed(_)))) {
            started = (started.0 - 1, started.1 - records);
        }
        cost.executions += started.0;
        cost.records_fed += started.1;
        Ok(finished.into_iter().map(|(key, _, result)| (key, result)).collect())
    }

    fn take_result(
        &mut self,
        id: ExecutionId,
        key: u128,
        result: std::result::Result<Replayed, Failure>,
    ) -> Result<Outcome> {
        let obstacle = match result {
            Ok(output) => {
                let outcome = self.digest(id, key, &output)?;
                let store = &self.reader.store;
                let room = store.free_disk().is_none_or(|free| free >= self.asking.shared.config.min_free_disk);
                if room
                    && matches!(outcome, Outcome::Wrote(_))
                    && let Err(error) = store.remember(self.run.meta.id, key, output.encode_to_vec())
                {
                    tracing::warn!("a replay was not remembered: {error}");
                }
                return Ok(outcome);
            }
            Err(Failure::Failed(message)) => return Ok(self.failed(id, key, message)),
            Err(Failure::NoReplica) => Obstacle::NoReplica,
            Err(Failure::Changed) => Obstacle::Changed,
            Err(Failure::Refused(message)) => Obstacle::Refused(message),
        };
        self.cost(id.dataset).obstacle = Some(obstacle);
        Ok(Outcome::Unavailable)
    }

    fn failed(&mut self, id: ExecutionId, key: u128, message: String) -> Outcome {
        let cost = self.cost(id.dataset);
        cost.failures += 1;
        cost.first_failure.get_or_insert(message);
        self.replays.recalled.entry(key).or_insert(Outcome::Failed).clone()
    }

    /// Reduces an output to its values.
    fn digest(&mut self, id: ExecutionId, key: u128, output: &Replayed) -> Result<Outcome> {
        self.load(id, None)?;
        // A pivot's columns depend on its input, and the same cells under other columns are another record.
        let captured = self.execution(id).capture.ports[0].header.as_ref();
        let header = output
            .header
            .clone()
            .filter(|header| captured.is_some_and(|own| own.columns != header.columns))
            .map(Rc::new);
        let salt = header.as_ref().map_or(0, |header| xxh3_128(&header.raw));
        let mut values = Vec::new();
        for block in &output.blocks {
            let block = match block.unpack() {
                Ok(block) => block,
                Err(error) => return Ok(self.failed(id, key, error.to_string())),
            };
            for record in block.iter() {
                let value = Value(self.value_of(id.dataset, record).0 ^ salt);
                values.push(value);
                if self.tables[&id].outputs.contains(&value) || self.replays.novel.contains_key(&value) {
                    continue;
                }
                self.replays.novel.insert(value, Bytes::copy_from_slice(record));
                self.replays.headers.extend(header.clone().map(|header| (value, header)));
                self.replays.novel_bytes += record.len() + 100;
            }
        }
        if self.replays.novel_bytes > MOST_NOVEL_BYTES {
            return Err(Stop::Budget);
        }
        if let Some((_, meets)) = self.wanted.as_ref().filter(|(dataset, _)| *dataset == id.dataset) {
            let novel = values.iter().filter(|value| {
                self.replays.novel.get(value).is_some_and(|record| meets(record, output.header.as_ref()))
            });
            self.replays.wanted.extend(novel);
        }
        self.replays.recalled_records += values.len() + 8;
        if self.replays.recalled_records > MOST_RECALLED {
            self.replays.recalled.retain(|_, outcome| matches!(outcome, Outcome::Failed));
            self.replays.recalled_records = values.len();
        }
        Ok(self.replays.recalled.entry(key).or_insert(Outcome::Wrote(Rc::from(values))).clone())
    }
}

fn key_of(task: &Task, attempt: u8) -> u128 {
    let mut hasher = Xxh3::new();
    let mut add = |bytes: &[u8]| {
        hasher.update(&(bytes.len() as u64).to_le_bytes());
        hasher.update(bytes);
    };
    // The file that an input came from differs between partitions, and has no bearing on the output.
    let mut begin = task.begin.clone();
    begin.inputs.iter_mut().for_each(|input| input.file.clear());
    [&[attempt][..], task.operator.as_bytes(), &begin.encode_to_vec()].into_iter().for_each(&mut add);
    for port in &task.records {
        add(&(port.len() as u64).to_le_bytes());
        port.iter().for_each(|record| add(record));
    }
    hasher.digest128()
}
