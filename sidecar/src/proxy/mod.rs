//! Stands in front of an HTTP or gRPC service, and captures each call as an execution.

mod bodies;
mod call;
mod envelope;
mod forward;
mod resend;
mod schemas;
mod upstream;

use std::{
    convert::Infallible,
    io::{self, Write},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use call::Recorder;
pub(crate) use envelope::is_credential;
use forward::Forwarder;
use http::{HeaderMap, HeaderName};
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::{conn::auto, graceful::GracefulShutdown},
};
pub(crate) use schemas::Schemas;
use tokio::{net::TcpListener, runtime, task::JoinSet};
use tokio_util::task::TaskTracker;
pub(crate) use upstream::Address;
use upstream::Upstream;

use crate::{
    CancellationToken, CaptureSettings, Error, Operator, ReplaySettings, background,
    capture::{Capture, Execution, Subject},
    command::describe,
    net,
    redact::Redactor,
    replay,
};

/// Marks a replay for the service. A call that carries it is never captured.
const REPLAY_HEADER: HeaderName = HeaderName::from_static("prober-replay");
const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// The library's own limit of 200 would hold back a client that the service itself would serve.
const MAX_STREAMS: u32 = 10_000;

pub(crate) struct Proxy {
    /// Its command is unused.
    pub(crate) operator: Operator,
    pub(crate) settings: CaptureSettings,
    pub(crate) listen: SocketAddr,
    pub(crate) upstream: Address,
    pub(crate) schemas: Schemas,
    pub(crate) kept_headers: Vec<HeaderName>,
    pub(crate) skipped_paths: Vec<String>,
    pub(crate) threads: usize,
    pub(crate) drain_deadline: Duration,
    pub(crate) replay: Option<Resending>,
}

pub(crate) struct Resending {
    pub(crate) settings: ReplaySettings,
    pub(crate) upstream: Address,
    pub(crate) headers: HeaderMap,
}

impl Proxy {
    pub(crate) fn run(mut self, stop: CancellationToken) -> Result<(), Error> {
        let (operator, settings) = (&self.operator, &self.settings);
        self.kept_headers.extend(envelope::SAFE_HEADERS);
        let runtime = match self.threads {
            1 => background::runtime()?,
            threads => runtime::Builder::new_multi_thread()
                .worker_threads(threads)
                .enable_all()
                .build()
                .map_err(Error::io("start a runtime"))?,
        };
        let starting =
            tracing::info_span!("start proxy", prober.pipeline = settings.pipeline, prober.operator = operator.name);
        let listener = runtime.block_on(async { net::listen(self.listen) })?;
        // Where a service is says nothing of what it is, so only its version counts.
        let fingerprint = blake3::hash(format!("service {}", operator.version).as_bytes()).to_hex()[..32].to_owned();
        let described = describe(operator, &fingerprint);
        let subject = Subject { operator: described, has_calls: true, is_sidecar: true, ..Subject::default() };
        let capture = Capture::start(settings, subject, Execution::untraced(settings)?)?;
        // A span has an id of its own only if it is exported. Otherwise calls are spared the cost of theirs.
        let is_traced = prober_telemetry::traceparent(&{ starting }).is_some();

        let (schemas, tasks) = (Arc::new(self.schemas), TaskTracker::new());
        let redactor = Redactor::new(&operator.redact, settings.redact_key.as_deref(), &settings.pipeline);
        let forwarder = Forwarder {
            upstream: Upstream::new(self.upstream),
            recorder: Arc::new(Recorder {
                queue: capture.queue(),
                redactor,
                schemas: schemas.clone(),
                tasks: tasks.clone(),
            }),
            kept_headers: self.kept_headers.clone(),
            skipped_paths: self.skipped_paths,
            traced_as: is_traced.then(|| [&settings.pipeline, &settings.run, &operator.name].map(String::clone)),
        };
        if let Some(Resending { settings, upstream, headers }) = self.replay {
            let resender = resend::Resender {
                name: operator.name.clone(),
                fingerprint,
                timeout: operator.timeout.unwrap_or(replay::DEFAULT_TIMEOUT),
                upstream: Upstream::new(upstream),
                schemas,
                kept_headers: self.kept_headers,
                added_headers: headers,
            };
            replay::serve_in_background(vec![resender], settings, stop.clone())?;
        }

        let address = listener.local_addr().map_err(Error::io("listen"))?;
        let _ = writeln!(io::stdout(), "listening on http://{address}");
        runtime.block_on(async {
            serve(listener, Arc::new(forwarder), &stop, self.drain_deadline).await;
            tasks.close();
            tasks.wait().await;
        });
        // Calls that outlasted the deadline are recorded as cut off when their tasks are dropped.
        runtime.shutdown_timeout(Duration::from_secs(1));
        capture.finish(true, 0, || false).warn(&operator.name);
        Ok(())
    }
}

/// Serves until `stop`, and then lets the calls in progress finish.
async fn serve(listener: TcpListener, forwarder: Arc<Forwarder>, stop: &CancellationToken, drain_deadline: Duration) {
    let mut server = auto::Builder::new(TokioExecutor::new());
    server.http2().max_concurrent_streams(MAX_STREAMS);
    let (graceful, mut connections) = (GracefulShutdown::new(), JoinSet::new());
    while let Some(stream) = stop.run_until_cancelled(net::accept(&listener)).await {
        let forwarder = forwarder.clone();
        let service = service_fn(move |request| {
            let forwarder = forwarder.clone();
            async move { Ok::<_, Infallible>(forwarder.forward(request).await) }
        });
        connections
            .spawn(graceful.watch(server.serve_connection_with_upgrades(TokioIo::new(stream), service).into_owned()));
        while connections.try_join_next().is_some() {}
    }
    drop(listener);
    let _ = tokio::time::timeout(drain_deadline, graceful.shutdown()).await;
    connections.shutdown().await;
}
