//! A command's connection to its collector, embedded or not, and the replays that it serves meanwhile.

use std::{
    cell::OnceCell,
    collections::HashMap,
    path::{Path, PathBuf},
    time::Duration,
};

use prober_proto::{
    client::{Connection, Credentials, Dialer},
    v1::{
        GetRunRequest, GetRunResponse, RunRef, admin_service_client::AdminServiceClient,
        provenance_service_client::ProvenanceServiceClient,
    },
};
use prober_sidecar::{Layout, ReplaySettings, internal::HeadStart};
use tokio::{sync::mpsc, task::JoinSet};
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::{Code, Request, Response, Status};
use tracing::Span;

use crate::{
    args::Common,
    embedded::{Address, Home, Lease},
    failure::{Failure, Result},
    interrupt::Interrupt,
    liveness,
    pipeline::{DEFAULT_FILE, Pipeline},
    terminal,
};

/// How long a question waits for its replay sidecars before going on without them.
const ATTACH_PATIENCE: Duration = Duration::from_secs(20);

/// What every command is given. It outlives the runtime, so that connections close before the lease ends.
pub(crate) struct Context {
    pub(crate) common: Common,
    pub(crate) interrupt: Interrupt,
    lease: OnceCell<Lease>,
}

impl Context {
    pub(crate) fn new(common: Common) -> Self {
        Self { common, interrupt: Interrupt::default(), lease: OnceCell::new() }
    }

    pub(crate) fn file(&self) -> PathBuf {
        match &self.common.file {
            Some(folder) if folder.is_dir() => folder.join(DEFAULT_FILE),
            file => file.clone().unwrap_or(DEFAULT_FILE.into()),
        }
    }

    pub(crate) fn home(&self) -> Home {
        Home::within(self.file().parent().unwrap_or(Path::new("")))
    }

    /// Read as a sidecar reads it, so that both make the same masks.
    pub(crate) fn redact_key(&self) -> Result<Option<Vec<u8>>> {
        let Some(path) = &self.common.redact_key_file else { return Ok(None) };
        match std::fs::read(path).map_err(Failure::file("read", path))?.trim_ascii() {
            [] => Err(Failure::Usage(format!("{} is empty: fill it with random text", path.display()))),
            key => Ok(Some(key.to_vec())),
        }
    }

    /// The embedded collector, once this command has joined it.
    pub(crate) fn embedded(&self) -> Option<&Address> {
        self.lease.get().map(|lease| &lease.address)
    }

    /// The collector that was named, or else the embedded one, whose store is created if need be.
    pub(crate) fn dialer(&self) -> Result<Dialer> {
        let dialer = match &self.common.collector {
            Some(url) => Dialer::new(url, &self.common.credentials),
            None => {
                let lease = self.home().join()?;
                let address = &self.lease.get_or_init(|| lease).address;
                Dialer::new(&address.grpc_url, &Credentials::with_token(&address.token))
            }
        };
        dialer.map_err(|error| Failure::Usage(error.to_string()))
    }

    /// As [`Context::dialer`], for a command that needs something to have been captured.
    pub(crate) fn dialer_of_store(&self) -> Result<Dialer> {
        if self.common.collector.is_none() && !self.home().store().exists() {
            return Err(Failure::Failed("nothing has been captured here yet: start with `prober run`".into()));
        }
        self.dialer()
    }

    /// Connects, to ask about what was captured.
    pub(crate) async fn session(&self) -> Result<Session> {
        self.connect(false).await
    }

    /// As [`Context::session`], for a command that will go on to [`Session::serve_replays`].
    pub(crate) async fn session_before_replay(&self) -> Result<Session> {
        self.connect(true).await
    }

    async fn connect(&self, will_replay: bool) -> Result<Session> {
        let Common { collector, file, pipeline: name, .. } = &self.common;
        // Decorated functions fill the embedded store with no pipeline file.
        let wants_file = file.is_some() || (collector.is_none() && (name.is_none() || self.file().exists()));
        let pipeline = if wants_file || (name.is_none() && self.file().exists()) {
            Some(Pipeline::load(&self.file())?)
        } else {
            None
        };
        let name = name.clone().or(pipeline.as_ref().map(|pipeline| pipeline.name.clone()));
        let name = name.ok_or_else(|| Failure::Usage("say which pipeline: add --pipeline NAME, or -f FILE".into()))?;
        let run = RunRef { pipeline: name, run: self.common.run.clone().unwrap_or_default() };
        let pipeline = pipeline.filter(|_| wants_file);
        // Python then imports DuckDB while the store is being opened.
        let has_queries = pipeline.iter().flat_map(|it| &it.operators).any(|it| it.is_sql() && it.may_replay());
        let _head_start = (will_replay && has_queries).then(HeadStart::begin);
        Ok(Session { pipeline, _head_start, ..Session::connect(self.dialer_of_store()?, run).await? })
    }

    /// Connects and settles on a run, with the pipeline's operators ready to be replayed.
    pub(crate) async fn session_with_replay(&self, jobs: Option<u32>) -> Result<Session> {
        let mut session = self.session_before_replay().await?;
        session.pin_run().await?;
        session.serve_replays(jobs, self.redact_key()?).await;
        Ok(session)
    }
}

pub(crate) struct Session {
    pub(crate) run: RunRef,
    /// The pipeline file, if its operators are this command's to run.
    pub(crate) pipeline: Option<Pipeline>,
    pub(crate) dialer: Dialer,
    connection: Connection,
    replays: Option<(DropGuard, JoinSet<()>)>,
    _head_start: Option<HeadStart>,
}

impl Session {
    pub(crate) async fn connect(dialer: Dialer, run: RunRef) -> Result<Self> {
        Ok(Self { run, pipeline: None, connection: dialer.connect().await?, dialer, replays: None, _head_start: None })
    }

    pub(crate) fn run_ref(&self) -> Option<RunRef> {
        Some(self.run.clone())
    }

    pub(crate) fn provenance(&self) -> ProvenanceServiceClient<Connection> {
        ProvenanceServiceClient::new(self.connection.clone()).max_decoding_message_size(usize::MAX)
    }

    pub(crate) fn admin(&self) -> AdminServiceClient<Connection> {
        AdminServiceClient::new(self.connection.clone()).max_decoding_message_size(usize::MAX)
    }

    /// A request for `method`, such as "prober.v1.ProvenanceService/Why", and the client span that it belongs to.
    pub(crate) fn traced<T>(&self, method: &'static str, message: T) -> (Request<T>, Span) {
        let span = prober_telemetry::client_span(method);
        if let Ok(uri) = self.dialer.url().parse::<tonic::transport::Uri>() {
            span.record("server.address", uri.host()).record("server.port", uri.port_u16().map(i64::from));
        }
        let mut request = Request::new(message);
        prober_telemetry::inject(&span, request.metadata_mut());
        (request, span)
    }

    /// Makes a unary call within a client span.
    pub(crate) async fn call<T, R>(
        &self,
        method: &'static str,
        message: T,
        send: impl AsyncFnOnce(Request<T>) -> Result<Response<R>, Status>,
    ) -> Result<R> {
        let (request, span) = self.traced(method, message);
        let response = self.unless_hung(send(request)).await?;
        prober_telemetry::record_status(&span, response.as_ref().map_or_else(Status::code, |_| Code::Ok));
        Ok(response?.into_inner())
    }

    /// Waits for something from the collector, for as long as that shows signs of life.
    pub(crate) async fn unless_hung<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        liveness::unless_hung(&self.connection, self.dialer.url(), work).await
    }

    pub(crate) async fn get_run(&self) -> Result<GetRunResponse> {
        let request = GetRunRequest { run: self.run_ref() };
        self.call("prober.v1.ProvenanceService/GetRun", request, async |r| self.provenance().get_run(r).await).await
    }

    /// Turns "the latest run" into its name, so that a run that starts meanwhile changes nothing.
    pub(crate) async fn pin_run(&mut self) -> Result {
        if self.run.run.is_empty() {
            self.run.run = self.get_run().await?.run.unwrap_or_default().name;
        }
        Ok(())
    }

    /// Attaches a replay sidecar for each operator that may be replayed, and waits until the collector has them.
    pub(crate) async fn serve_replays(&mut self, jobs: Option<u32>, redact_key: Option<Vec<u8>>) {
        let Some(pipeline) = &self.pipeline else { return };
        // Only the run knows which operators passed binary data on.
        let datasets = self.get_run().await.map(|graph| graph.datasets).unwrap_or_default();
        let steps = datasets.iter().filter_map(|dataset| dataset.operator.as_ref()?.steps.split_last());
        let before: HashMap<&str, &[String]> = steps.map(|(last, before)| (last.as_str(), before)).collect();
        let (cancel, mut tasks) = (CancellationToken::new(), JoinSet::new());
        // Nothing is sent: the channel closes once every sidecar has attached or given up.
        let (pending, mut settled) = mpsc::channel::<()>(1);
        for operator in pipeline.operators.iter().filter(|operator| operator.may_replay()) {
            let mut settings = ReplaySettings::new(self.dialer.clone(), &self.run.pipeline);
            (settings.jobs, settings.redact_key) =
                (jobs.map_or(settings.jobs, |jobs| jobs as usize), redact_key.clone());
            settings.max_output = operator.max_output.map_or(settings.max_output, |size| size.0);
            let before = before.get(operator.name()).copied().unwrap_or_default();
            let operator = pipeline.for_sidecar(operator, before, &|_| Layout::default());
            if operator.before.iter().any(|step| step.never_replay) {
                continue;
            }
            let (name, cancel, mut pending) = (operator.name.clone(), cancel.clone(), Some(pending.clone()));
            tasks.spawn(async move {
                if let Err(error) = prober_sidecar::serve_replays(operator, settings, || pending = None, cancel).await {
                    terminal::warning(&format!("cannot replay `{name}`: {error}"));
                }
            });
        }
        drop(pending);
        if tokio::time::timeout(ATTACH_PATIENCE, settled.recv()).await.is_err() {
            terminal::warning("the collector has not accepted this command's replays: going on without them");
        }
        self.replays = Some((cancel.drop_guard(), tasks));
    }
}
