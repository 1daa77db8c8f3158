//! One stream to the collector, and the replays that it asks for.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use prober_proto::{
    internal::{BUSY_HEARTBEAT, IDLE_HEARTBEAT},
    limits::MAX_BATCH_BYTES,
    v1::{
        self, AttachRequest, Begin, Done, Feed, Heartbeat, Offer, ReplayResult, attach_request, attach_response::Part,
        replay_service_client::ReplayServiceClient,
    },
};
use tokio::{
    sync::{Semaphore, mpsc},
    task::JoinSet,
    time::Instant,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tracing::Span;

use super::{Failure, Output, Replayer};
use crate::{CancellationToken, ReplaySettings, redact::Redactor};

/// How often an idle sidecar looks whether its operator is still the one that it offered.
const RECHECK: Duration = Duration::from_secs(1);

pub(super) struct Session<'a, R: Replayer> {
    replayer: Arc<R>,
    settings: &'a ReplaySettings,
    /// The records sent on this stream, which feeds refer to by place.
    cache: Vec<Bytes>,
    gathering: HashMap<u64, (Begin, Result<R::Job, Failure>)>,
    running: HashMap<u64, CancellationToken>,
    tasks: JoinSet<u64>,
    turns: Arc<Semaphore>,
}

impl<'a, R: Replayer> Session<'a, R> {
    pub(super) fn new(replayer: Arc<R>, settings: &'a ReplaySettings) -> Self {
        Self {
            replayer,
            settings,
            cache: Vec::new(),
            gathering: HashMap::new(),
            running: HashMap::new(),
            tasks: JoinSet::new(),
            turns: Arc::new(Semaphore::new(settings.jobs.clamp(1, u16::MAX.into()))),
        }
    }

    /// Ends without an error when the operator has changed, so that it is offered afresh.
    pub(super) async fn run(&mut self, mut on_attached: impl FnMut()) -> Result<(), Status> {
        let hung_up = || Status::unavailable("the collector hung up");
        let client = ReplayServiceClient::new(self.settings.dialer.connect().await?);
        let settings = self.settings;
        let identify = |replayer: &R| (replayer.fingerprint(), replayer.environment(settings));
        let offered = identify(&self.replayer);
        let (fingerprint, environment) = offered.clone();
        let offer = Offer {
            pipeline: self.settings.pipeline.clone(),
            operator: self.replayer.name().to_owned(),
            fingerprint,
            concurrency: self.turns.available_permits() as u32,
            cache_bytes: self.settings.cache_size,
            environment,
        };
        let (requests, stream) = mpsc::channel(8);
        requests.send(AttachRequest { part: Some(attach_request::Part::Offer(offer)) }).await.map_err(|_| hung_up())?;
        let mut client = client.max_decoding_message_size(MAX_BATCH_BYTES);
        let mut responses = client.attach(ReceiverStream::new(stream)).await?.into_inner();
        let mut recheck = tokio::time::interval(RECHECK);
        let mut last_heartbeat = Instant::now();
        loop {
            let is_idle = self.running.is_empty() && self.gathering.is_empty();
            let next_heartbeat = last_heartbeat + if is_idle { IDLE_HEARTBEAT } else { BUSY_HEARTBEAT };
            let response = tokio::select! {
                response = responses.message() => response?.ok_or_else(hung_up)?,
                Some(ended) = self.tasks.join_next() => {
                    self.running.remove(&ended.map_err(|error| Status::internal(error.to_string()))?);
                    continue;
                }
                () = tokio::time::sleep_until(next_heartbeat) => {
                    last_heartbeat = Instant::now();
                    let _ = requests.try_send(AttachRequest { part: Some(attach_request::Part::Heartbeat(Heartbeat {})) });
                    continue;
                }
                _ = recheck.tick(), if is_idle => {
                    if identify(&self.replayer) != offered {
                        return Ok(());
                    }
                    continue;
                }
            };
            match response.part {
                Some(Part::Attached(_)) => on_attached(),
                Some(Part::Begin(begin)) => {
                    let job = self.replayer.prepare(&begin);
                    self.gathering.insert(begin.replay, (begin, job));
                }
                Some(Part::Feed(feed)) => self.feed(feed)?,
                Some(Part::Start(start)) => self.start(start.replay, &requests),
                Some(Part::Cancel(cancel)) => {
                    if let Some((_, job)) = self.gathering.get_mut(&cancel.replay) {
                        *job = Err(cancelled());
                    }
                    self.start(cancel.replay, &requests);
                    self.running.get(&cancel.replay).inspect(|token| token.cancel());
                }
                Some(Part::Heartbeat(_)) | None => {}
            }
        }
    }

    /// Returns once every replay has been ended.
    pub(super) async fn close(mut self) {
        self.tasks.shutdown().await;
    }

    fn feed(&mut self, feed: Feed) -> Result<(), Status> {
        if feed.forget {
            self.cache = Vec::new();
        }
        if let Some(fresh) = feed.fresh {
            let fresh = fresh.unpack().map_err(|error| Status::data_loss(error.to_string()))?;
            self.cache.extend((0..fresh.len()).filter_map(|index| fresh.get(index)));
        }
        if let Some((_, slot)) = self.gathering.get_mut(&feed.replay)
            && let Ok(job) = slot
        {
            let fed = feed.slots.iter().try_for_each(|&place| {
                let record = self.cache.get(place as usize);
                let record =
                    record.ok_or_else(|| Failure::failed("the collector named a record that it had not sent"))?;
                R::feed(job, (feed.port as usize).wrapping_sub(1), record)
            });
            if let Err(failure) = fed {
                *slot = Err(failure);
            }
        }
        Ok(())
    }

    fn start(&mut self, replay: u64, requests: &mpsc::Sender<AttachRequest>) {
        let Some((begin, job)) = self.gathering.remove(&replay) else { return };
        let ReplaySettings { pipeline, redact_key, max_output, .. } = self.settings;
        let redactor = Redactor::new(&begin.redacted, redact_key.as_deref(), pipeline);
        let mut output = Output::new(replay, requests.clone(), redactor, *max_output);
        let (replayer, turns, requests) = (self.replayer.clone(), self.turns.clone(), requests.clone());
        let (cancel, span) = (CancellationToken::new(), self.span(&begin));
        self.running.insert(replay, cancel.clone());
        self.tasks.spawn(async move {
            let traceparent = prober_telemetry::traceparent(&span).unwrap_or_else(|| begin.traceparent.clone());
            let work = async {
                let (job, _turn) = (job?, turns.acquire().await);
                run(&*replayer, job, &begin, &traceparent, &mut output).await
            };
            let Failure { result, message, exit_status, manner } = match cancel.run_until_cancelled(work).await {
                Some(Ok(())) => Failure::new(ReplayResult::Succeeded, ""),
                Some(Err(failure)) => failure,
                None => cancelled(),
            };
            span.record("prober.replay.result", result.as_str_name());
            span.record(
                "otel.status_code",
                (result != ReplayResult::Succeeded && !cancel.is_cancelled()).then_some("error"),
            );
            drop(span);
            let Output { header, schema, uncaptured_files, unlisted_files, was_warm, room, tokens, .. } = output;
            let done = Done {
                replay,
                result: result.into(),
                message,
                header,
                schema,
                uncaptured_files,
                unlisted_files,
                exit_status,
                was_warm,
                room,
                tokens,
                failure: manner.map(|manner| *manner),
            };
            let _ = requests.send(AttachRequest { part: Some(attach_request::Part::Done(done)) }).await;
            replay
        });
    }

    fn span(&self, begin: &Begin) -> Span {
        let span = tracing::info_span!(
            parent: None,
            "replay",
            otel.name = format!("replay {}", self.replayer.name()),
            otel.status_code = tracing::field::Empty,
            prober.pipeline = self.settings.pipeline,
            prober.operator = self.replayer.name(),
            prober.replay.result = tracing::field::Empty,
        );
        prober_telemetry::set_parent(&span, &begin.traceparent);
        span
    }
}

fn cancelled() -> Failure {
    Failure::failed("it was cancelled")
}

fn timed_out(timeout: Duration) -> Failure {
    let message = format!(
        "it timed out after {}: raise the operator's timeout if it needs longer, and ask again. That needs no new run",
        humantime::format_duration(timeout)
    );
    Failure { manner: Some(Box::new(v1::Failure { hung: true, ..v1::Failure::default() })), ..Failure::failed(message) }
}

async fn run<R: Replayer>(
    replayer: &R,
    mut job: R::Job,
    begin: &Begin,
    traceparent: &str,
    output: &mut Output,
) -> Result<(), Failure> {
    let check_unchanged = || {
        let message = "its command, version or scripts are not those that were captured: \
                       restore them, or run the pipeline again";
        (replayer.fingerprint() == begin.fingerprint)
            .then_some(())
            .ok_or_else(|| Failure::new(ReplayResult::Changed, message))
    };
    check_unchanged()?;
    replayer.warm_up(&mut job, begin).await;
    let asked = begin.timeout.and_then(|timeout| timeout.try_into().ok());
    let timeout = replayer.timeout().min(asked.unwrap_or(Duration::MAX));
    let ran = tokio::time::timeout(timeout, replayer.run(job, traceparent, output)).await;
    if let Err(failure) = ran.unwrap_or_else(|_| Err(timed_out(timeout))) {
        if begin.sends_partial_output && failure.manner.is_some() {
            output.send().await?;
        }
        return Err(failure);
    }
    check_unchanged()?;
    output.send().await
}
