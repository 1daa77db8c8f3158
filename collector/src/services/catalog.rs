//! Listing pipelines and runs, and describing a run.

use std::collections::HashMap;

use prober_proto::v1::{self, State};
use tonic::Status;

use crate::{
    access::{Grant, Right},
    errors::invalid,
    shared::Shared,
    store::{CaptureMeta, Dataset, RunState},
};

pub(super) fn page_size(asked: u32) -> usize {
    if asked == 0 { 100 } else { asked.min(1000) as usize }
}

pub(super) fn bad_token() -> Status {
    invalid("the page token is not one that this listing gave: start again without it")
}

pub(super) fn list_pipelines(
    shared: &Shared,
    grant: &Grant,
    request: v1::ListPipelinesRequest,
) -> Result<v1::ListPipelinesResponse, Status> {
    grant.require_somewhere(Right::Read)?;
    let names = shared.store.pipeline_names().into_iter();
    let mut names = names.filter(|name| *name >= request.page_token && grant.allows(Right::Read, name));
    let mut pipelines = Vec::new();
    for name in names.by_ref().take(page_size(request.page_size)) {
        let runs = shared.store.runs(&name);
        let latest = runs.first().map(|&(_, id, _)| shared.store.run(id)).transpose()?.flatten();
        pipelines.push(v1::Pipeline { name, runs: runs.len() as u64, latest: latest.map(|run| summary(shared, &run)) });
    }
    Ok(v1::ListPipelinesResponse { pipelines, next_page_token: names.next().unwrap_or_default() })
}

pub(super) fn list_runs(
    shared: &Shared,
    grant: &Grant,
    request: v1::ListRunsRequest,
) -> Result<v1::ListRunsResponse, Status> {
    shared.check_pipeline(grant, Right::Read, &request.pipeline)?;
    let from = match request.page_token.as_str() {
        "" => Some((u64::MAX, u64::MAX)),
        token => token.split_once('-').and_then(|(started, id)| started.parse().ok().zip(id.parse().ok())),
    };
    let from = from.ok_or_else(bad_token)?;
    let mut listed = shared.store.runs(&request.pipeline).into_iter().filter(|&(started, id, _)| (started, id) <= from);
    let mut runs = Vec::new();
    for (_, id, _) in listed.by_ref().take(page_size(request.page_size)) {
        runs.extend(shared.store.run(id)?.map(|run| summary(shared, &run)));
    }
    let next_page_token = listed.next().map(|(started, id, _)| format!("{started}-{id}")).unwrap_or_default();
    Ok(v1::ListRunsResponse { runs, next_page_token })
}

pub(super) fn get_run(
    shared: &Shared,
    grant: &Grant,
    request: v1::GetRunRequest,
) -> Result<v1::GetRunResponse, Status> {
    let run = shared.run(grant, Right::Read, request.run.as_ref())?;
    let datasets =
        run.graph().datasets.iter().map(|dataset| describe(shared, &run, dataset)).collect::<Result<_, _>>()?;
    Ok(v1::GetRunResponse { run: Some(summary(shared, &run)), datasets })
}

fn timestamp(millis: u64) -> prost_types::Timestamp {
    prost_types::Timestamp { seconds: (millis / 1000) as i64, nanos: (millis % 1000) as i32 * 1_000_000 }
}

/// The state of some captures together: the one that most needs telling.
fn state<'a>(shared: &Shared, run: &RunState, captures: impl Iterator<Item = &'a CaptureMeta>) -> State {
    let states: Vec<State> = captures.map(|capture| shared.state_of(run, capture)).collect();
    let gone = run.meta.stored_bytes == 0 && run.meta.streams.iter().any(|stream| stream.expired_through > 0);
    let worst = [State::Running, State::Failed, State::Unfinished].into_iter().find(|state| states.contains(state));
    if gone && worst != Some(State::Running) { State::Expired } else { worst.unwrap_or(State::Succeeded) }
}

/// The captures that count.
fn counting(run: &RunState) -> impl Iterator<Item = &CaptureMeta> {
    let counts = |capture: &&CaptureMeta| run.graph().counts(capture.number);
    run.captures.iter().map(|capture| &**capture).filter(counts)
}

/// A record that its writer and its readers all missed is one record, so each dataset counts the most that any missed.
fn distinct_gaps(run: &RunState) -> u64 {
    let (mut by_stream, mut by_dataset) = (vec![0; run.meta.streams.len()], HashMap::new());
    for port in counting(run).flat_map(|capture| &capture.ports) {
        by_stream[port.stream as usize] += port.seen - port.stored;
    }
    for (stream, missed) in run.meta.streams.iter().zip(by_stream) {
        let most =
            by_dataset.entry(if stream.input.is_empty() { &stream.operator } else { &stream.input }).or_insert(0);
        *most = missed.max(*most);
    }
    by_dataset.into_values().sum()
}

fn summary(shared: &Shared, run: &RunState) -> v1::Run {
    let trace_id = run.captures.iter().find_map(|capture| prober_telemetry::trace_id(&capture.open.traceparent));
    let running = run.captures.iter().any(|capture| shared.state_of(run, capture) == State::Running);
    v1::Run {
        pipeline: run.meta.pipeline.clone(),
        name: run.meta.name.clone(),
        start_time: Some(timestamp(run.meta.started)),
        update_time: Some(timestamp(run.meta.updated.max(run.meta.started))),
        state: if running { State::Running } else { state(shared, run, counting(run)) }.into(),
        records: run.graph().datasets.iter().map(|dataset| run.records_of(dataset).0).sum(),
        gaps: distinct_gaps(run),
        stored_bytes: run.meta.stored_bytes,
        trace_id: trace_id.unwrap_or_default().to_owned(),
    }
}

fn describe(shared: &Shared, run: &RunState, dataset: &Dataset) -> Result<v1::Dataset, Status> {
    let (source, (records, expired)) = (dataset.inputs.is_empty(), run.records_of(dataset));
    let own = || run.captures_of(dataset).filter(|_| !source);
    let offered = [
        (v1::Method::Exact, own().any(|capture| capture.has_exact_specs)),
        (v1::Method::Io, own().any(|capture| capture.has_io_specs || capture.open.has_calls)),
        (v1::Method::ForeignKey, !dataset.operator.foreign_keys.is_empty()),
    ];
    Ok(v1::Dataset {
        name: dataset.name().to_owned(),
        operator: Some(dataset.operator.clone()),
        source,
        records,
        last_position: run.meta.streams[dataset.stream as usize].last,
        executions: run.execution_count(dataset),
        gaps: own().map(CaptureMeta::gaps).sum::<u64>() + if source { source_gaps(run, dataset) } else { 0 },
        expired,
        state: state(shared, run, run.captures_of(dataset)).into(),
        specs: offered.into_iter().filter(|(_, offered)| *offered).map(|(method, _)| method.into()).collect(),
        replicas: shared.replicas.count(&run.meta.pipeline, &dataset.operator) as u32,
        learned: if source { None } else { shared.store.profile(run.meta.id, dataset.stream)? },
        header: dataset.header.clone(),
        schema: dataset.schema.clone(),
        column_types: own().find_map(|it| it.end.as_ref()).map(|end| end.column_types.clone()).unwrap_or_default(),
        uncaptured_files: own().map(CaptureMeta::uncaptured_files).find(|it| !it.is_empty()).unwrap_or_default().into(),
    })
}

fn source_gaps(run: &RunState, dataset: &Dataset) -> u64 {
    let ports = dataset.captures.iter().map(|&(number, port)| &run.captures[number as usize].ports[port]);
    ports.map(|port| port.seen - port.stored).sum()
}
