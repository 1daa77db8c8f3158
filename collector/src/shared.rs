//! What every call to a running collector has at hand.

use std::sync::Arc;

use prober_proto::{
    ErrorCode,
    v1::{self, State},
};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::{
    Config,
    access::{Access, Grant, Right},
    admission::Admission,
    errors::{invalid, not_found},
    ingest::Ingest,
    metrics::Metrics,
    replicas::Replicas,
    store::{CaptureKey, CaptureMeta, RunState, Store},
};

/// The parts of a running collector.
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) store: Arc<Store>,
    pub(crate) access: Arc<Access>,
    pub(crate) ingest: Ingest,
    pub(crate) replicas: Arc<Replicas>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) questions: Arc<Admission>,
    pub(crate) stopping: CancellationToken,
}

impl Shared {
    /// Checks that the caller has a right on a pipeline, and that there is such a pipeline.
    pub(crate) fn check_pipeline(&self, grant: &Grant, right: Right, pipeline: &str) -> Result<(), Status> {
        grant.require(right, pipeline)?;
        if self.store.run_id(pipeline, "").is_some() {
            return Ok(());
        }
        let known = self.store.pipeline_names();
        Err(not_found("pipeline", pipeline, known.iter().map(String::as_str).filter(|name| grant.allows(right, name))))
    }

    /// The number of the run that a request names. None of the run is read.
    pub(crate) fn run_id(&self, grant: &Grant, right: Right, name: Option<&v1::RunRef>) -> Result<u64, Status> {
        grant.require_somewhere(right)?;
        let name = name.ok_or_else(|| invalid("no run is named: set `run.pipeline`"))?;
        self.check_pipeline(grant, right, &name.pipeline)?;
        let id = self.store.run_id(&name.pipeline, &name.run);
        id.ok_or_else(|| not_found("run", &name.run, self.store.runs(&name.pipeline).iter().map(|run| run.2.as_str())))
    }

    /// The run that a request names, as it stands now.
    pub(crate) fn run(&self, grant: &Grant, right: Right, name: Option<&v1::RunRef>) -> Result<Arc<RunState>, Status> {
        let run = self.store.run(self.run_id(grant, right, name)?)?;
        run.ok_or_else(|| ErrorCode::NotFound.status("the run has just been deleted: name another"))
    }

    pub(crate) fn state_of(&self, run: &RunState, capture: &CaptureMeta) -> State {
        match capture.outcome() {
            None if self.ingest.is_live(CaptureKey { run: run.meta.id, number: capture.number }) => State::Running,
            None | Some(v1::Outcome::Unfinished) => State::Unfinished,
            Some(v1::Outcome::Failed) => State::Failed,
            Some(v1::Outcome::Succeeded | v1::Outcome::Unspecified) => State::Succeeded,
        }
    }
}
