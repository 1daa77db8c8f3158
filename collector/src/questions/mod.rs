//! Answering a question: admitting it, giving it a thread, and streaming what it finds.
//!
//! The `prober_provenance` crate does the thinking. An `inquiry` gives it what it asks for: records from `stored`,
//! their parts from `editing`, executions from `replays`, and the budget of the `asking`. `why`, `absence` and
//! `sampling` turn requests into its questions, with `aim`, `recast` and `since` for what `why` is about. `likeness`
//! summarises its large sets, and `wording` puts its doubts to people.

mod absence;
mod aim;
mod asking;
mod diff;
mod editing;
mod inquiry;
mod likeness;
mod recast;
mod replays;
mod restart;
mod sampling;
mod shown;
mod since;
mod stored;
mod varying;
mod why;
mod wording;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream};
use prober_proto::{ErrorCode, internal::BUSY_HEARTBEAT, v1};
use tokio::{
    runtime::Handle,
    sync::{mpsc, watch},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};
use tracing::Span;

use self::{
    asking::{Answer, Asking, Limits},
    restart::Restart,
};
use crate::{
    access::Right,
    errors::shutting_down,
    shared::Shared,
    workers::{Responses, crashed, spawn_worker},
};

/// A caller who takes nothing for this long is dropped, so that it does not keep a place among the questions.
const SLOWEST_CALLER: Duration = Duration::from_secs(600);
/// How long a call waits for its question to be taken or refused, before its stream begins anyway.
const LONGEST_PRELUDE: Duration = Duration::from_secs(3);

pub(crate) async fn ask<Q: Answer>(
    shared: &Arc<Shared>,
    request: Request<Q>,
) -> Result<Response<Responses<Q::Response>>, Status> {
    let span = prober_telemetry::server_span(Q::METHOD, &request);
    let (events, mut responses) = mpsc::channel(16);
    let stop = shared.stopping.child_token();
    let hang_up = stop.clone().drop_guard();
    let refused = |status: &Status| prober_telemetry::record_status(&span, status.code());
    let progress = start(shared, request, span.clone(), stop, events).inspect_err(refused)?;
    let repeat = move || Q::progress(progress.borrow().clone());
    let first = match timeout(LONGEST_PRELUDE, responses.recv()).await {
        Ok(first) => first.unwrap_or_else(|| Err(crashed()))?,
        Err(_) => repeat(),
    };
    // The question is stopped when this is dropped.
    let later = stream::unfold((responses, repeat, hang_up), |(mut responses, repeat, hang_up)| async move {
        let next = timeout(BUSY_HEARTBEAT, responses.recv()).await.unwrap_or_else(|_| Some(Ok(repeat())))?;
        Some((next, (responses, repeat, hang_up)))
    });
    Ok(Response::new(Box::pin(stream::iter([Ok(first)]).chain(later))))
}

/// Gives the question's latest progress.
fn start<Q: Answer>(
    shared: &Arc<Shared>,
    request: Request<Q>,
    span: Span,
    stop: CancellationToken,
    events: mpsc::Sender<Result<Q::Response, Status>>,
) -> Result<watch::Receiver<v1::Progress>, Status> {
    let (grant, question) = (shared.access.grant(&request)?, request.into_inner());
    let (run, budget) = question.scope();
    let pipeline = run.map(|run| run.pipeline.clone()).unwrap_or_default();
    grant.require(Right::Read, &pipeline)?;
    let limits = Limits::of(budget.unwrap_or_default())?;
    if stop.is_cancelled() {
        return Err(shutting_down());
    }
    let (place, shared, runtime) = (shared.questions.admit(&pipeline, &stop)?, shared.clone(), Handle::current());
    let (latest, progress) = watch::channel(v1::Progress { question_id: place.id.clone(), ..v1::Progress::default() });
    spawn_worker(move || {
        let send = |response| {
            let _inside = runtime.enter();
            if runtime.block_on(events.send_timeout(response, SLOWEST_CALLER)).is_err() {
                stop.cancel();
            }
        };
        let answer = || {
            let run = shared.run(&grant, Right::Read, question.scope().0)?;
            if let Some(dataset) = &run.graph().cycle {
                let message = format!("{dataset} is made from its own output: give each round its own operator name");
                return Err(ErrorCode::Cycle.status(message));
            }
            let asking = Asking {
                shared: &shared,
                run,
                name: Q::NAME,
                may_replay: grant.allows(Right::Replay, &pipeline),
                limits,
                stop: stop.clone(),
                runtime: runtime.clone(),
                span: span.clone(),
                restart: Restart::default(),
                report: &|progress| {
                    let progress = v1::Progress { question_id: place.id.clone(), ..progress };
                    latest.send_replace(progress.clone());
                    send(Ok(Q::progress(progress)));
                },
            };
            let attempt = || question.clone().answer(&asking, &|response| send(Ok(response)));
            span.in_scope(|| asking.restart.until_it_stands(attempt))
        };
        let last = catch_unwind(AssertUnwindSafe(answer)).unwrap_or_else(|_| Err(crashed()));
        prober_telemetry::record_status(&span, last.as_ref().map_or_else(Status::code, |_| tonic::Code::Ok));
        // A caller who has the answer must find the place free, and the span ended.
        drop((place, span, shared));
        send(last);
    })?;
    Ok(progress)
}
