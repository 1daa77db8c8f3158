//! Tells a lineage catalogue about executions, as OpenLineage run events (spec 2-0-2).
//!
//! An operator is a job, and a capture is a run of it. Ingest never waits for the catalogue: events queue in a bounded
//! channel, and the oldest are dropped when it is full.
//!
//! Marquez draws a job's edges from its current version. It makes a version when a run ends or, only for a job whose
//! `processingType` is `STREAMING`, at any event. So whatever may never end must be called that while it runs.

use std::{
    collections::VecDeque,
    env,
    time::{Duration, SystemTime},
};

use prober_proto::{
    internal::root_cause,
    v1::{Open, Outcome},
};
use prost_types::Timestamp;
use reqwest::{
    Client, StatusCode, Url,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue},
};
use serde_json::{Value, json};
use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    task::JoinHandle,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::events::CaptureEvent;

const PRODUCER: &str = concat!("urn:prober:", env!("CARGO_PKG_VERSION"));
const SPEC: &str = "https://openlineage.io/spec";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_DELAYS: [Duration; 3] = [Duration::from_millis(200), Duration::from_secs(2), Duration::from_secs(10)];
const DRAIN_DEADLINE: Duration = Duration::from_secs(2);
/// Nothing says whether a wrapped operator will end. One that is still running after this long is taken for a stream.
const STREAM_AFTER: Duration = Duration::from_secs(2);
const MOST_UNDECIDED: usize = 4096;
/// 9999-12-31T23:59:59Z, the last second that RFC 3339 can write.
const LAST_SECOND: i64 = 253_402_300_799;

/// Starts sending, if `OPENLINEAGE_URL` is set. After `shutdown` the task sends what is queued, for a short while.
pub(crate) fn spawn(events: Receiver<CaptureEvent>, shutdown: CancellationToken) -> Option<JoinHandle<()>> {
    let url = variable("OPENLINEAGE_URL")?;
    if variable("OPENLINEAGE_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return None;
    }
    let catalogue = Catalogue::new(&url, shutdown.clone())
        .inspect_err(|cause| tracing::warn!("no OpenLineage events are sent: {cause}"))
        .ok()?;
    Some(tokio::spawn(async move {
        let deadline = async {
            shutdown.cancelled().await;
            sleep(DRAIN_DEADLINE).await;
        };
        tokio::select! {
            () = catalogue.forward(events) => {}
            () = deadline => tracing::warn!("the last OpenLineage events were not sent: the catalogue is too slow"),
        }
    }))
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

struct Catalogue {
    client: Client,
    url: Url,
    namespace: String,
    shutdown: CancellationToken,
}

impl Catalogue {
    fn new(base: &str, shutdown: CancellationToken) -> Result<Self, String> {
        let endpoint = variable("OPENLINEAGE_ENDPOINT").unwrap_or_else(|| "api/v1/lineage".into());
        let url = Url::parse(&format!("{}/{}", base.trim_end_matches('/'), endpoint.trim_start_matches('/')))
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
            .ok_or("OPENLINEAGE_URL is not an http or https URL: write it as http://marquez:5000")?;

        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
        if let Some(key) = variable("OPENLINEAGE_API_KEY") {
            let mut bearer = HeaderValue::try_from(format!("Bearer {key}"))
                .map_err(|_| "OPENLINEAGE_API_KEY is not one line of text: give the key alone")?;
            bearer.set_sensitive(true);
            headers.insert(AUTHORIZATION, bearer);
        }

        #[allow(deprecated, reason = "ring is what tonic uses too; its fault is having no post-quantum key exchange")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // A redirect would turn the POST into a GET, whose success would hide the loss.
        let mut client = Client::builder()
            .default_headers(headers)
            .timeout(REQUEST_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        if url.scheme() == "http" {
            // Loading the system's authorities fails in an image that has none.
            client = client.tls_certs_only([]);
        }
        let client = client.build().map_err(|error| root_cause(&error))?;
        let namespace = variable("OPENLINEAGE_NAMESPACE").unwrap_or_else(|| "prober".into());
        Ok(Self { client, url, namespace, shutdown })
    }

    async fn forward(&self, mut events: Receiver<CaptureEvent>) {
        let (mut failing, mut undecided) = (false, VecDeque::<(Instant, CaptureEvent)>::new());
        loop {
            let due = undecided.front().map(|&(due, _)| due);
            // An end that is already queued comes first.
            let (event, goes_on) = tokio::select! {
                biased;
                received = events.recv() => match received {
                    Ok(event) => (event, false),
                    Err(RecvError::Lagged(lost)) => {
                        tracing::warn!("{lost} OpenLineage events were lost: the catalogue is too slow");
                        continue;
                    }
                    Err(RecvError::Closed) => return,
                },
                () = self.shutdown.cancelled() => return,
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                    let Some((_, event)) = undecided.pop_front() else { continue };
                    (event, true)
                }
            };
            if event.end.is_some() {
                undecided.retain(|(_, started)| started.open.capture_id != event.open.capture_id);
            } else if !goes_on && may_be_endless(&event.open) {
                undecided.drain(..undecided.len().saturating_sub(MOST_UNDECIDED - 1));
                undecided.push_back((Instant::now() + STREAM_AFTER, event.clone()));
            }
            let sent = self.send(run_event(&self.namespace, &event, goes_on).to_string()).await;
            if let (Err(cause), false) = (&sent, failing) {
                tracing::warn!("OpenLineage events are being lost ({cause}): check OPENLINEAGE_URL and the catalogue");
            }
            failing = sent.is_err();
        }
    }

    /// Tries again after a failure that may pass, unless the collector is stopping.
    async fn send(&self, body: String) -> Result<(), String> {
        let mut delays = RETRY_DELAYS.into_iter();
        loop {
            let (cause, may_pass) = match self.client.post(self.url.clone()).body(body.clone()).send().await {
                Ok(response) if response.status().is_success() => return Ok(()),
                Ok(response) => {
                    let status = response.status();
                    (
                        format!("it answered {status}"),
                        status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS,
                    )
                }
                Err(error) => (root_cause(&error.without_url()), true),
            };
            let Some(delay) = delays.next().filter(|_| may_pass) else { return Err(cause) };
            if self.shutdown.run_until_cancelled(sleep(delay)).await.is_none() {
                return Err(cause);
            }
        }
    }
}

/// A source, a partition and what `prober run` feeds from whole files all end. A service is a stream from the start.
fn may_be_endless(open: &Open) -> bool {
    let mut inputs = open.operator.iter().flat_map(|operator| &operator.inputs);
    !open.has_calls && open.partition.is_empty() && inputs.any(|input| !input.verbatim)
}

/// With `goes_on`, a capture's start is told again, as a stream that is running.
fn run_event(namespace: &str, event: &CaptureEvent, goes_on: bool) -> Value {
    let open = &*event.open;
    let operator = open.operator.clone().unwrap_or_default();
    let named = |name: &str| json!({"namespace": namespace, "name": format!("{}.{name}", open.pipeline)});
    let dataset = |name: &str, port: usize| {
        let mut dataset = named(name);
        if let (Some(_), Some(count)) = (&event.end, event.records.get(port)) {
            let count = json!({"rowCount": count});
            match port {
                0 => {
                    dataset["outputFacets"] =
                        json!({"outputStatistics": facet("1-0-2", "OutputStatisticsOutputDatasetFacet", count)})
                }
                _ => {
                    dataset["inputFacets"] =
                        json!({"inputStatistics": facet("1-0-0", "InputStatisticsInputDatasetFacet", count)})
                }
            }
        }
        dataset
    };

    let mut job = named(&operator.name);
    let job_type = json!({
        "integration": "PROBER",
        "processingType": if open.has_calls || goes_on { "STREAMING" } else { "BATCH" },
        "jobType": if operator.inputs.is_empty() { "SOURCE" } else { "OPERATOR" },
    });
    job["facets"] = json!({"jobType": facet("2-0-4", "JobTypeJobFacet", job_type)});

    let (event_type, time) = match &event.end {
        None if goes_on => ("RUNNING", None),
        None => ("START", open.start_time),
        Some(end) => match end.outcome() {
            Outcome::Unspecified | Outcome::Succeeded => ("COMPLETE", end.time),
            Outcome::Failed => ("FAIL", end.time),
            Outcome::Unfinished => ("ABORT", end.time),
        },
    };
    json!({
        "schemaURL": format!("{SPEC}/2-0-2/OpenLineage.json#/$defs/RunEvent"),
        "producer": PRODUCER,
        "eventType": event_type,
        "eventTime": rfc3339(time),
        "run": {"runId": run_id(open), "facets": {"tags": facet("1-0-0", "TagsRunFacet", json!({"tags": tags(event)}))}},
        "job": job,
        "inputs": operator.inputs.iter().zip(1..).map(|(input, port)| dataset(&input.dataset, port)).collect::<Value>(),
        "outputs": [dataset(&operator.name, 0)],
    })
}

/// What leads from the catalogue back to the records and to the trace.
fn tags(event: &CaptureEvent) -> Value {
    let open = &*event.open;
    let exit_code =
        event.end.as_ref().filter(|end| end.outcome() == Outcome::Failed).map(|end| end.exit_code.to_string());
    let tags = [
        ("prober.pipeline", open.pipeline.as_str()),
        ("prober.run", open.run.as_str()),
        ("prober.partition", open.partition.as_str()),
        ("prober.exit_code", exit_code.as_deref().unwrap_or_default()),
        ("trace_id", prober_telemetry::trace_id(&open.traceparent).unwrap_or_default()),
    ];
    tags.into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(key, value)| json!({"key": key, "value": value}))
        .collect()
}

fn facet(version: &str, name: &str, mut fields: Value) -> Value {
    fields["_producer"] = PRODUCER.into();
    fields["_schemaURL"] = format!("{SPEC}/facets/{version}/{name}.json#/$defs/{name}").into();
    fields
}

/// A UUID that is the same for a capture's start and end, even across a restart of the collector.
fn run_id(open: &Open) -> String {
    let hash = blake3::hash(&[open.pipeline.as_bytes(), open.run.as_bytes(), &open.capture_id].join(&0)).to_hex();
    format!("{}-{}-4{}-8{}-{}", &hash[..8], &hash[8..12], &hash[12..15], &hash[15..18], &hash[18..30])
}

/// The present stands in for a time that the sender left out or that cannot be written.
fn rfc3339(time: Option<Timestamp>) -> String {
    let writable =
        |time: &Timestamp| (0..=LAST_SECOND).contains(&time.seconds) && (0..1_000_000_000).contains(&time.nanos);
    time.filter(writable).unwrap_or_else(|| SystemTime::now().into()).to_string()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use prober_proto::v1::End;

    use super::*;

    fn event(capture_id: u8, end: Option<End>) -> Value {
        let start_time = Some(Timestamp { seconds: 86_400, nanos: 0 });
        let open = Arc::new(Open { capture_id: vec![capture_id; 16].into(), start_time, ..Open::default() });
        run_event("prober", &CaptureEvent { open, end, records: Vec::new() }, false)
    }

    #[test]
    fn each_outcome_ends_the_run_that_its_capture_started() {
        let start = event(1, None);
        assert_eq!(start["eventTime"], "1970-01-02T00:00:00Z");
        assert_ne!(start["run"]["runId"], event(2, None)["run"]["runId"]);
        for (outcome, name) in
            [(Outcome::Unspecified, "COMPLETE"), (Outcome::Failed, "FAIL"), (Outcome::Unfinished, "ABORT")]
        {
            let end = event(1, Some(End { outcome: outcome.into(), ..End::default() }));
            assert_eq!(end["eventType"], name);
            assert_eq!(end["run"]["runId"], start["run"]["runId"]);
        }
    }

    #[test]
    fn an_impossible_time_is_replaced() {
        for (seconds, nanos) in [(i64::MIN, 0), (i64::MAX, 0), (LAST_SECOND, i32::MAX)] {
            let written = rfc3339(Some(Timestamp { seconds, nanos }));
            assert!(humantime::parse_rfc3339(&written).is_ok(), "{written}");
        }
    }
}
