//! A run's datasets and how they connect, worked out from its captures.

use std::collections::{BTreeSet, HashMap};

use bytes::Bytes;
use petgraph::{
    graphmap::DiGraphMap,
    visit::{Dfs, Walker},
};
use prober_proto::{Equality, ErrorCode, v1};
use prober_provenance::DatasetId;
use tonic::Status;

use super::{CaptureMeta, Index, RunState, attempts::Counting};
use crate::errors::not_found;

pub(crate) struct Graph {
    /// Each after those that it reads, unless they read each other in a circle.
    pub(crate) datasets: Vec<Dataset>,
    /// A dataset that is made from itself.
    pub(crate) cycle: Option<String>,
    /// By capture: it is not a failed, repeated or replaced attempt at a partition.
    counts: Vec<bool>,
    /// The operators for which it is not sure which attempts count.
    pub(crate) disputed: BTreeSet<String>,
}

pub(crate) struct Dataset {
    /// As its first capture described it.
    pub(crate) operator: v1::Operator,
    pub(crate) inputs: Vec<DatasetId>,
    /// Where its records are: its operator's output or, if nothing writes it, what one of its readers read.
    pub(crate) stream: u32,
    /// The captures that count, and the port of each on which its records are.
    pub(crate) captures: Vec<(u32, usize)>,
    pub(crate) header: Option<v1::Header>,
    pub(crate) schema: Bytes,
    pub(crate) equality: Equality,
}

impl Dataset {
    pub(crate) fn name(&self) -> &str {
        &self.operator.name
    }

    /// Finds this dataset's values in a stream: its own, or a reader's.
    pub(crate) fn index_on(&self, stream: u32) -> Index {
        Index::by_value(stream, &self.operator.ignore, self.header.as_ref())
    }
}

impl Graph {
    pub(super) fn of(run: &RunState, Counting { counts, disputed }: Counting) -> Self {
        let mut on_stream = vec![Vec::new(); run.meta.streams.len()];
        for capture in &run.captures {
            for (port, meta) in capture.ports.iter().enumerate() {
                on_stream[meta.stream as usize].push((capture.number, port));
            }
        }
        let (streams, cycle) = in_reading_order(run);
        let name_of = |stream: usize| dataset_name(run, stream);
        let ids: HashMap<&str, DatasetId> =
            streams.iter().zip(0..).map(|(&s, id)| (name_of(s), DatasetId(id))).collect();
        let datasets = streams.iter().map(|&stream| {
            let mut captures = std::mem::take(&mut on_stream[stream]);
            let meta = |&(number, _): &(u32, usize)| &run.captures[number as usize];
            let operator = match captures.first() {
                Some(first @ (_, 0)) => meta(first).operator().clone(),
                Some(first @ (_, port)) => {
                    let (reader, input) = (meta(first).operator(), &meta(first).operator().inputs[port - 1]);
                    let (name, file, redacted) = (input.dataset.clone(), input.file.clone(), reader.redacted.clone());
                    v1::Operator { name, format: input.format, file, redacted, ..v1::Operator::default() }
                }
                None => v1::Operator::default(),
            };
            // An attempt that was cut short may have half a header.
            captures.sort_by_key(|&(number, _)| !counts[number as usize]);
            let header = captures.iter().find_map(|capture| meta(capture).ports[capture.1].header.clone());
            let mut schemas = captures.iter().map(|capture| &meta(capture).ports[capture.1].schema);
            let schema = schemas.find(|schema| !schema.is_empty()).cloned().unwrap_or_default();
            captures.retain(|&(number, _)| counts[number as usize]);
            let inputs = inputs_of(run, name_of(stream)).map(|input| ids[input]).collect();
            let equality = Equality::new(&operator.ignore, header.as_ref());
            Dataset { operator, inputs, stream: stream as u32, captures, header, schema, equality }
        });
        Self { datasets: datasets.collect(), cycle, counts, disputed }
    }

    pub(crate) fn get(&self, id: DatasetId) -> &Dataset {
        &self.datasets[id.0 as usize]
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = DatasetId> + use<> {
        (0..self.datasets.len() as u32).map(DatasetId)
    }

    pub(crate) fn id(&self, name: &str) -> Option<DatasetId> {
        self.ids().find(|&id| self.get(id).name() == name)
    }

    pub(crate) fn find(&self, name: &str) -> Result<DatasetId, Status> {
        self.id(name).ok_or_else(|| {
            let written = self.datasets.iter().filter(|dataset| dataset.operator.steps.iter().any(|it| it == name));
            match Vec::from_iter(written.map(Dataset::name)).join(" or ") {
                none if none.is_empty() => not_found("dataset", name, self.datasets.iter().map(Dataset::name)),
                written => ErrorCode::NotFound
                    .status(format!("{name} is an operator with no dataset of its own name: ask about {written}")),
            }
        })
    }

    pub(crate) fn counts(&self, capture: u32) -> bool {
        self.counts[capture as usize]
    }

    /// A dataset and all from which it is made.
    pub(crate) fn upstream(&self, dataset: DatasetId) -> BTreeSet<DatasetId> {
        let edges = self.ids().flat_map(|id| self.get(id).inputs.iter().map(move |&input| (id, input)));
        let reads: DiGraphMap<DatasetId, ()> = edges.collect();
        Dfs::new(&reads, dataset).iter(&reads).collect()
    }
}

impl RunState {
    /// The stream of what an operator read of a dataset.
    pub(crate) fn read_stream(&self, operator: &str, dataset: &str) -> Option<u32> {
        self.meta.streams.iter().position(|s| s.operator == operator && s.input == dataset).map(|at| at as u32)
    }

    pub(crate) fn execution_count(&self, dataset: &Dataset) -> u64 {
        let executions =
            self.captures_of(dataset).map(|capture| if capture.open.has_calls { capture.calls } else { 1 });
        if dataset.inputs.is_empty() { 0 } else { executions.sum() }
    }

    /// Whether its operator is a language model behind a proxy.
    pub(crate) fn calls_a_model(&self, dataset: &Dataset) -> bool {
        !dataset.inputs.is_empty() && self.captures_of(dataset).any(|capture| capture.has_model_calls)
    }

    /// How many of a dataset's records can be read, and how many have expired.
    pub(crate) fn records_of(&self, dataset: &Dataset) -> (u64, u64) {
        let ports = dataset.captures.iter().map(|&(number, port)| &self.captures[number as usize].ports[port]);
        ports.fold((0, 0), |(kept, expired), port| (kept + port.stored - port.expired, expired + port.expired))
    }

    /// The captures that hold a dataset's records.
    pub(crate) fn captures_of<'a>(&'a self, dataset: &'a Dataset) -> impl DoubleEndedIterator<Item = &'a CaptureMeta> {
        dataset.captures.iter().map(|&(number, _)| &*self.captures[number as usize])
    }
}

fn dataset_name(run: &RunState, stream: usize) -> &str {
    let stream = &run.meta.streams[stream];
    if stream.input.is_empty() { &stream.operator } else { &stream.input }
}

fn inputs_of<'a>(run: &'a RunState, operator: &'a str) -> impl Iterator<Item = &'a str> {
    run.meta.streams.iter().filter(move |s| s.operator == operator && !s.input.is_empty()).map(|s| s.input.as_str())
}

/// Each dataset's stream, inputs first, and a dataset on a cycle if there is one.
fn in_reading_order(run: &RunState) -> (Vec<usize>, Option<String>) {
    let streams = &run.meta.streams;
    let mut chosen: HashMap<&str, usize> = HashMap::new();
    for stream in 0..streams.len() {
        // Of the readers of a source, one that stopped early must not stand for it.
        let rank = |stream: usize| (streams[stream].input.is_empty(), streams[stream].last);
        let best = chosen.entry(dataset_name(run, stream)).or_insert(stream);
        *best = if rank(stream) > rank(*best) { stream } else { *best };
    }
    let mut pending: Vec<usize> = chosen.into_values().collect();
    // Not by arrival, which differs from run to run.
    pending.sort_unstable_by_key(|&stream| dataset_name(run, stream));
    let (mut ordered, mut placed, mut cycle) = (Vec::new(), BTreeSet::new(), None);
    while !pending.is_empty() {
        let ready = |&stream: &usize| inputs_of(run, dataset_name(run, stream)).all(|input| placed.contains(input));
        let next = pending.iter().position(ready).unwrap_or_else(|| {
            cycle.get_or_insert_with(|| dataset_name(run, pending[0]).to_owned());
            0
        });
        placed.insert(dataset_name(run, pending[next]));
        ordered.push(pending.remove(next));
    }
    (ordered, cycle)
}
