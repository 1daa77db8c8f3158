//! Stands in front of an HTTP or gRPC service, and captures each call as an execution.
//!
//! The proxy is not a server or a client of HTTP. Each `connection` has one of its own to the service, and a `relay`
//! passes bytes between the two. Beside it, `observe` reads them and makes each `call`, whose copies of the bodies go
//! through the `inbox` to the `recorder`. Replays are made by `resend`.
//! Both leave it to `model` to understand a call to a language model.

mod added;
mod bodies;
mod call;
mod client;
mod complaint;
mod connection;
mod divider;
mod envelope;
mod events;
mod head;
mod held;
mod inbox;
mod keys;
mod model;
mod observe;
mod peer;
mod recorder;
mod relay;
mod resend;
mod schemas;
pub(crate) mod tls;
mod upstream;
mod wire;

use std::{
    io::{self, Write},
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

pub(crate) use added::AddedHeaders;
use call::Watcher;
use connection::Door;
use http::HeaderName;
use inbox::Inbox;
use recorder::Recorder;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustls::ServerConfig;
pub(crate) use schemas::Schemas;
use socket2::{SockRef, TcpKeepalive};
use tokio::{net::TcpListener, runtime};
use tokio_util::task::TaskTracker;
pub(crate) use upstream::{Address, Upstream};

use crate::{
    CancellationToken, CaptureSettings, Error, Operator, ReplaySettings, background,
    capture::{Capture, Execution, Subject},
    command::describe,
    net,
    redact::Redactor,
    replay,
};

/// The service's own probes end at the proxy, so the proxy must be the one to notice a client that has vanished.
const KEEPALIVE: Duration = Duration::from_secs(60);

pub(crate) struct Proxy {
    /// Its command is unused.
    pub(crate) operator: Operator,
    pub(crate) settings: CaptureSettings,
    pub(crate) listen: SocketAddr,
    /// If clients call with TLS.
    pub(crate) identity: Option<tls::Reloading<ServerConfig>>,
    pub(crate) upstream: Upstream,
    pub(crate) schemas: Schemas,
    pub(crate) kept_headers: Vec<HeaderName>,
    pub(crate) skipped_paths: Vec<String>,
    /// Requests are made to name the upstream's own host.
    pub(crate) rewrites_host: bool,
    pub(crate) has_plain_bodies: bool,
    pub(crate) threads: usize,
    pub(crate) drain_deadline: Duration,
    pub(crate) replay: Option<Resending>,
}

pub(crate) struct Resending {
    pub(crate) settings: ReplaySettings,
    pub(crate) upstream: Upstream,
    /// Replays name the host that the captured call named.
    pub(crate) keeps_host: bool,
    pub(crate) headers: AddedHeaders,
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
        let address = listener.local_addr().map_err(Error::io("listen"))?;
        if self.upstream.address.leads_to(address) {
            let cause = "--upstream is the proxy's own address: give the service's, or --listen on another port";
            return Err(Error::Settings(cause.into()));
        }
        // Accepted sockets inherit it.
        let _ = SockRef::from(&listener).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
        // Each client takes two descriptors here, where the service needs one.
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
        // Where a service is says nothing of what it is, so only its version counts.
        let fingerprint = blake3::hash(format!("service {}", operator.version).as_bytes()).to_hex()[..32].to_owned();
        let described = describe(operator, &fingerprint);
        let own_settings = settings.clone();
        let start = Box::new(move || {
            let subject =
                Subject { operator: described.clone(), has_calls: true, is_sidecar: true, ..Subject::default() };
            Capture::start(&own_settings, subject, Execution::untraced(&own_settings)?)
        });
        let capture = start()?;
        // A span has an id of its own only if it is exported. Otherwise calls are spared the cost of theirs.
        let is_traced = prober_telemetry::traceparent(&{ starting }).is_some();

        let (schemas, inbox) = (Arc::new(self.schemas), Arc::new(Inbox::new(settings.on_full)));
        let redactor = Redactor::new(&operator.redact, settings.redact_key.as_deref(), &settings.pipeline);
        let recorder = Recorder { capture, start, redactor: redactor.clone(), schemas: schemas.clone() };
        let reports = inbox.clone();
        let recording = background::spawn("recorder", move || recorder.run(&reports))?;
        let watcher = Watcher {
            inbox: inbox.clone(),
            redactor,
            long_calls: 0.into(),
            kept_headers: self.kept_headers.clone(),
            skipped_paths: self.skipped_paths,
            host: self.rewrites_host.then(|| self.upstream.address.authority().into()),
            has_plain_bodies: self.has_plain_bodies || model::names_a_body(&operator.redact),
            traced_as: is_traced.then(|| [&settings.pipeline, &settings.run, &operator.name].map(String::clone)),
        };
        if let Some(Resending { settings, upstream, keeps_host, headers }) = self.replay {
            let resender = resend::Resender {
                name: operator.name.clone(),
                fingerprint,
                timeout: operator.timeout.unwrap_or(replay::DEFAULT_TIMEOUT),
                upstream,
                keeps_host,
                schemas,
                kept_headers: self.kept_headers,
                added_headers: headers,
                sampler: model::Sampler::new(operator.properties.iter().any(|it| it == "deterministic")),
            };
            replay::serve_in_background(vec![resender], settings, stop.clone())?;
        }

        let scheme = if self.identity.is_some() { "https" } else { "http" };
        let _ = writeln!(io::stdout(), "listening on {scheme}://{address}");
        let door = Arc::new(Door { identity: self.identity, upstream: self.upstream, watcher: watcher.into() });
        runtime.block_on(serve(listener, door, &stop, self.drain_deadline));
        // Calls that outlasted the deadline are recorded as cut off when their tasks are dropped.
        runtime.shutdown_timeout(Duration::from_secs(1));
        inbox.close();
        if let Ok(capture) = recording.join() {
            capture.finish(None, 0, || false).warn(&operator.name);
        }
        Ok(())
    }
}

/// Serves until `stop`, and then lets the calls in progress finish.
async fn serve(listener: TcpListener, door: Arc<Door>, stop: &CancellationToken, drain_deadline: Duration) {
    let connections = TaskTracker::new();
    while let Some(socket) = stop.run_until_cancelled(net::accept(&listener)).await {
        tokio::spawn(door.clone().serve(socket, stop.child_token(), connections.token()));
    }
    drop(listener);
    connections.close();
    let _ = tokio::time::timeout(drain_deadline, connections.wait()).await;
}
