//! Answering a question: admitting it, giving it a thread and a budget, and streaming what it finds.
//!
//! `captured` presents a stored run to the `prober_provenance` crate, with `tables`, `specs` and `replays`.
//! `why`, `absence` and `sampling` turn requests into that crate's questions, and `basis` says what answers rest on.

mod absence;
mod basis;
mod captured;
mod replays;
mod sampling;
mod specs;
mod tables;
mod why;

use std::{
    cell::Cell,
    collections::HashMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use parking_lot::Mutex;
use prober_proto::{ErrorCode, v1};
use prober_provenance::Stop;
use tokio::{runtime::Handle, sync::mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};
use tracing::Span;

use crate::{
    access::{Grant, Right},
    errors::{invalid, shutting_down},
    services::{Responses, Shared, crashed, spawn_worker},
    store::RunState,
};

const DEFAULT_EXECUTIONS: u64 = 5000;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);
const MOST_JOBS: u32 = 64;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// A caller who takes nothing for this long is dropped, so that it does not keep a place among the questions.
const SLOWEST_CALLER: Duration = Duration::from_secs(600);

/// The questions being answered.
pub(crate) struct Questions {
    most: usize,
    /// By id: the pipeline, and what stops it.
    open: Mutex<HashMap<String, (String, CancellationToken)>>,
}

impl Questions {
    pub(crate) fn new(most: u16) -> Self {
        Self { most: most.into(), open: Mutex::default() }
    }

    fn admit(&self, pipeline: &str, stop: &CancellationToken) -> Result<String, Status> {
        let (mut open, id) = (self.open.lock(), format!("{:032x}", fastrand::u128(..)));
        if open.len() >= self.most {
            let message = format!("{} questions are being answered: try again, or raise --max-questions", self.most);
            return Err(ErrorCode::Busy.status(message));
        }
        open.insert(id.clone(), (pipeline.to_owned(), stop.clone()));
        Ok(id)
    }

    pub(crate) fn stop(&self, id: &str, grant: &Grant) -> Result<(), Status> {
        match self.open.lock().get(id) {
            Some((pipeline, stop)) => grant.require(Right::Read, pipeline).map(|()| stop.cancel()),
            None => Ok(()),
        }
    }
}

/// A request that is a question.
pub(crate) trait Question: Send + 'static {
    type Response: Send + 'static;
    const METHOD: &'static str;
    /// For metrics.
    const NAME: &'static str;

    fn run(&self) -> Option<&v1::RunRef>;
    fn budget(&self) -> Option<v1::Budget>;
    fn progress(progress: v1::Progress) -> Self::Response;
    /// A refusal that comes before [`Asking::begin`] is the call's own status, and not one within its stream.
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status>;
}

/// One question's circumstances.
pub(crate) struct Asking<'a> {
    shared: &'a Shared,
    run: Arc<RunState>,
    name: &'static str,
    may_replay: bool,
    max_executions: u64,
    timeout: Duration,
    jobs: usize,
    /// Cancelled by `Stop`, by the caller hanging up, and at shutdown.
    stop: CancellationToken,
    runtime: Handle,
    span: Span,
    id: &'a str,
    report: &'a dyn Fn(v1::Progress),
    reported: Cell<Instant>,
}

impl Asking<'_> {
    /// Tells the caller that the question was taken.
    fn begin(&self) {
        (self.report)(v1::Progress { question_id: self.id.to_owned(), ..v1::Progress::default() });
    }

    fn report(&self, operator: &str, executions: u64, records_fed: u64) {
        if self.reported.get().elapsed() >= PROGRESS_INTERVAL {
            self.reported.set(Instant::now());
            (self.report)(v1::Progress {
                question_id: self.id.to_owned(),
                operator: operator.to_owned(),
                executions,
                records_fed,
            });
        }
    }
}

fn failure(stop: Stop) -> Status {
    ErrorCode::Storage.status(stop.to_string())
}

pub(crate) async fn ask<Q: Question>(
    shared: &Arc<Shared>,
    request: Request<Q>,
) -> Result<Response<Responses<Q::Response>>, Status> {
    let span = prober_telemetry::server_span(Q::METHOD, &request);
    let (events, mut responses) = mpsc::channel(16);
    let stop = shared.stopping.child_token();
    let hang_up = stop.clone().drop_guard();
    let refused = |status: &Status| prober_telemetry::record_status(&span, status.code());
    start(shared, request, span.clone(), stop, events).inspect_err(refused)?;
    let first = responses.recv().await.unwrap_or_else(|| Err(crashed()))?;
    let all = stream::iter([Ok(first)]).chain(ReceiverStream::new(responses)).map(move |response| {
        let _until_the_stream_is_dropped = &hang_up;
        response
    });
    Ok(Response::new(Box::pin(all)))
}

fn start<Q: Question>(
    shared: &Arc<Shared>,
    request: Request<Q>,
    span: Span,
    stop: CancellationToken,
    events: mpsc::Sender<Result<Q::Response, Status>>,
) -> Result<(), Status> {
    let (grant, question) = (shared.access.grant(&request)?, request.into_inner());
    let pipeline = question.run().map(|run| run.pipeline.clone()).unwrap_or_default();
    grant.require(Right::Read, &pipeline)?;
    let budget = question.budget().unwrap_or_default();
    let timeout = budget.timeout.map_or(Ok(DEFAULT_TIMEOUT), Duration::try_from);
    let timeout = timeout.map_err(|_| invalid("the timeout is negative: give a positive one"))?.min(LONGEST_TIMEOUT);
    if stop.is_cancelled() {
        return Err(shutting_down());
    }
    let place = Place { id: shared.questions.admit(&pipeline, &stop)?, shared: shared.clone() };
    let runtime = Handle::current();
    spawn_worker(move || {
        let send = |response| {
            let _inside = runtime.enter();
            if runtime.block_on(events.send_timeout(response, SLOWEST_CALLER)).is_err() {
                stop.cancel();
            }
        };
        let answer = || {
            let run = place.shared.run(&grant, Right::Read, question.run())?;
            if let Some(dataset) = &run.graph().cycle {
                let message = format!("{dataset} is made from its own output: give each round its own operator name");
                return Err(ErrorCode::Cycle.status(message));
            }
            let asking = Asking {
                shared: &place.shared,
                run,
                name: Q::NAME,
                may_replay: grant.allows(Right::Replay, &pipeline),
                max_executions: budget.max_executions.unwrap_or(DEFAULT_EXECUTIONS),
                timeout,
                jobs: budget.jobs.clamp(1, MOST_JOBS) as usize,
                stop: stop.clone(),
                runtime: runtime.clone(),
                span: span.clone(),
                id: &place.id,
                report: &|progress| send(Ok(Q::progress(progress))),
                reported: Cell::new(Instant::now()),
            };
            span.in_scope(|| question.answer(&asking, &|response| send(Ok(response))))
        };
        let last = catch_unwind(AssertUnwindSafe(answer)).unwrap_or_else(|_| Err(crashed()));
        prober_telemetry::record_status(&span, last.as_ref().map_or_else(Status::code, |_| tonic::Code::Ok));
        // A caller who has the answer must find the place free, and the span ended.
        drop((place, span));
        send(last);
    })
}

/// A question's place among those being answered.
struct Place {
    shared: Arc<Shared>,
    id: String,
}

impl Drop for Place {
    fn drop(&mut self) {
        self.shared.questions.open.lock().remove(&self.id);
    }
}
