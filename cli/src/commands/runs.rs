//! `prober runs`.

use std::time::SystemTime;

use bytesize::ByteSize;
use prober_proto::v1::{Dataset, ListRunsRequest, Run};
use serde_json::{Value, json};

use crate::{
    failure::{Failure, Result},
    render::{self, basis, json::set_text},
    session::{Context, Session},
    terminal, words,
};

const TITLES: [&str; 6] = ["run", "started", "state", ">records", ">gaps", ">stored"];

pub(super) async fn runs(context: &Context) -> Result {
    let session = context.session().await?;
    if context.common.run.is_some() {
        return describe(context, &session).await;
    }
    let mut request = ListRunsRequest { pipeline: session.run.pipeline.clone(), page_size: 1000, ..Default::default() };
    let mut runs = Vec::new();
    loop {
        let send = async |request| session.provenance().list_runs(request).await;
        let page = session.call("prober.v1.ProvenanceService/ListRuns", request.clone(), send).await?;
        runs.extend(page.runs);
        if page.next_page_token.is_empty() {
            break;
        }
        request.page_token = page.next_page_token;
    }
    match (runs.is_empty(), context.common.json) {
        (true, _) => Err(Failure::Failed(format!("`{}` has no runs: start one with `prober run`", request.pipeline))),
        (false, true) => runs.iter().try_for_each(|run| terminal::print_json(&run_json(run))),
        (false, false) => terminal::print(&render::table(&TITLES, &runs.iter().map(run_row).collect::<Vec<_>>())),
    }
}

/// One run, with its datasets.
pub(super) async fn describe(context: &Context, session: &Session) -> Result {
    let graph = session.get_run().await?;
    let run = graph.run.unwrap_or_default();
    if context.common.json {
        let mut object = run_json(&run);
        object["datasets"] = graph.datasets.iter().map(dataset_json).collect();
        return terminal::print_json(&object);
    }
    let rows: Vec<_> = graph.datasets.iter().map(dataset_row).collect();
    let datasets = render::table(&["dataset", "state", ">records", ">gaps", "specs", "reads"], &rows);
    terminal::print(&format!("{}\n\n{datasets}", render::table(&TITLES, &[run_row(&run)])))
}

fn time(timestamp: Option<impl TryInto<SystemTime>>) -> Option<String> {
    // The formatter refuses what RFC 3339 cannot write, and a sidecar's clock can say anything.
    let time = timestamp?.try_into().ok()?;
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs();
    (seconds < 253_402_300_800).then(|| humantime::format_rfc3339_seconds(time).to_string())
}

fn run_row(run: &Run) -> Vec<String> {
    let (started, state) = (time(run.start_time).unwrap_or_default(), run.state().name().into());
    let stored = ByteSize(run.stored_bytes).to_string();
    vec![run.name.clone(), started, state, words::number(run.records), words::number(run.gaps), stored]
}

fn run_json(run: &Run) -> Value {
    let mut object = json!({
        "pipeline": run.pipeline,
        "run": run.name,
        "state": run.state().name(),
        "started": time(run.start_time),
        "updated": time(run.update_time),
        "records": run.records,
        "gaps": run.gaps,
        "stored_bytes": run.stored_bytes,
    });
    set_text(&mut object, "trace_id", &run.trace_id);
    object
}

fn inputs(dataset: &Dataset) -> Vec<&str> {
    dataset.operator.iter().flat_map(|operator| &operator.inputs).map(|input| input.dataset.as_str()).collect()
}

fn file(dataset: &Dataset) -> &str {
    dataset.operator.as_ref().map_or("", |operator| &operator.file)
}

fn steps(dataset: &Dataset) -> &[String] {
    dataset.operator.as_ref().map_or(&[], |operator| &operator.steps)
}

fn dataset_row(dataset: &Dataset) -> Vec<String> {
    let specs = dataset.specs().map(basis::method).collect::<Vec<_>>().join(", ");
    let reads = if dataset.source { file(dataset).into() } else { inputs(dataset).join(", ") };
    let reads = match steps(dataset) {
        [] => reads,
        steps => format!("{reads}, by {}", steps.join(" and ")),
    };
    let (records, gaps) = (words::number(dataset.records), words::number(dataset.gaps));
    vec![dataset.name.clone(), dataset.state().name().into(), records, gaps, specs, reads]
}

fn dataset_json(dataset: &Dataset) -> Value {
    let mut object = json!({
        "dataset": dataset.name,
        "source": dataset.source,
        "inputs": inputs(dataset),
        "state": dataset.state().name(),
        "records": dataset.records,
        "executions": dataset.executions,
        "gaps": dataset.gaps,
        "expired": dataset.expired,
        "specs": dataset.specs().map(|method| method.name()).collect::<Value>(),
    });
    set_text(&mut object, "file", file(dataset));
    for (name, list) in [("steps", steps(dataset)), ("uncaptured_files", &dataset.uncaptured_files)] {
        if !list.is_empty() {
            object[name] = list.into();
        }
    }
    object
}
