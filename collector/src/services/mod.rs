//! The gRPC services. Each checks its caller and its request, and leaves the work to the rest of the crate.

mod admin;
mod capture;
mod catalog;
mod provenance;
mod records;
mod replay;

use std::{pin::Pin, sync::Arc};

use futures::Stream;
use prober_proto::{ErrorCode, v1};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub(crate) use self::{admin::Admin, capture::Capture, provenance::Provenance, replay::Replay};
use crate::{
    Config,
    access::{Access, Grant, Right},
    condition::STACK_BYTES,
    errors::{invalid, not_found},
    ingest::Ingest,
    metrics::Metrics,
    questions::Questions,
    replicas::Replicas,
    store::{RunState, Store},
};

pub(crate) type Responses<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

/// The parts of a running collector.
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) store: Arc<Store>,
    pub(crate) access: Arc<Access>,
    pub(crate) ingest: Ingest,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) questions: Questions,
    pub(crate) stopping: CancellationToken,
}

impl Shared {
    /// Checks that the caller has a right on a pipeline, and that there is such a pipeline.
    fn check_pipeline(&self, grant: &Grant, right: Right, pipeline: &str) -> Result<(), Status> {
        grant.require(right, pipeline)?;
        if self.store.run_id(pipeline, "").is_some() {
            return Ok(());
        }
        let known = self.store.pipeline_names();
        Err(not_found("pipeline", pipeline, known.iter().map(String::as_str).filter(|name| grant.allows(right, name))))
    }

    /// The run that a request names, as it stands now.
    pub(crate) fn run(&self, grant: &Grant, right: Right, name: Option<&v1::RunRef>) -> Result<Arc<RunState>, Status> {
        grant.require_somewhere(right)?;
        let name = name.ok_or_else(|| invalid("no run is named: set `run.pipeline`"))?;
        self.check_pipeline(grant, right, &name.pipeline)?;
        let run = self.store.run_id(&name.pipeline, &name.run).map(|id| self.store.run(id)).transpose()?.flatten();
        run.ok_or_else(|| not_found("run", &name.run, self.store.runs(&name.pipeline).iter().map(|run| run.2.as_str())))
    }
}

/// Starts work that reads the store, on a thread with stack enough for expressions and for deep pipelines.
pub(crate) fn spawn_worker(work: impl FnOnce() + Send + 'static) -> Result<(), Status> {
    let thread = std::thread::Builder::new().name("question".into()).stack_size(STACK_BYTES).spawn(work);
    thread
        .map(drop)
        .map_err(|error| ErrorCode::Busy.status(format!("the collector is out of threads ({error}): try again")))
}

async fn on_worker<T: Send + 'static>(work: impl FnOnce() -> Result<T, Status> + Send + 'static) -> Result<T, Status> {
    let (done, result) = oneshot::channel();
    spawn_worker(move || drop(done.send(work())))?;
    result.await.unwrap_or_else(|_| Err(crashed()))
}

pub(crate) fn crashed() -> Status {
    Status::internal("the collector hit a bug while answering: its log has the details")
}

/// Serves a unary call on a worker, in a span, for a known caller.
async fn unary<Q: Send + 'static, A: Send + 'static>(
    shared: &Arc<Shared>,
    method: &'static str,
    request: tonic::Request<Q>,
    work: fn(&Shared, &Grant, Q) -> Result<A, Status>,
) -> Result<tonic::Response<A>, Status> {
    let (shared, span) = (shared.clone(), prober_telemetry::server_span(method, &request));
    let answer = match shared.access.grant(&request) {
        Ok(grant) => on_worker(move || work(&shared, &grant, request.into_inner())).await,
        Err(refusal) => Err(refusal),
    };
    prober_telemetry::record_status(&span, answer.as_ref().map_or_else(Status::code, |_| tonic::Code::Ok));
    answer.map(tonic::Response::new)
}
