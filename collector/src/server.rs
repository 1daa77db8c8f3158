//! Starting and stopping a collector.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt};
use prober_proto::{
    DESCRIPTORS,
    limits::MAX_BATCH_BYTES,
    v1::{
        admin_service_server::AdminServiceServer, capture_service_server::CaptureServiceServer,
        provenance_service_server::ProvenanceServiceServer, replay_service_server::ReplayServiceServer,
    },
};
use tokio::{
    net::TcpListener,
    sync::broadcast,
    task::{JoinHandle, JoinSet, spawn_blocking},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tonic::{
    Request,
    service::interceptor::InterceptedService,
    transport::{Server, server::TcpIncoming},
};

use crate::{
    Config,
    access::Access,
    admission::Admission,
    health::Health,
    http::{self, HttpSettings},
    ingest::Ingest,
    metrics::Metrics,
    openlineage,
    replicas::Replicas,
    services::{Admin, Capture, Provenance, Replay},
    shared::Shared,
    socket,
    store::Store,
    tls::{Port, Tls},
    upkeep::Upkeep,
};

/// How long calls in progress get to end, once the collector is told to stop.
const DRAIN_DEADLINE: Duration = Duration::from_secs(5);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const KEEPALIVE: Duration = Duration::from_secs(15);

/// Why a collector could not start, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

/// A running collector.
pub struct Collector {
    grpc_url: String,
    http_url: Option<String>,
    shared: Arc<Shared>,
    servers: JoinSet<()>,
    upkeep: Upkeep,
    lineage: Option<JoinHandle<()>>,
    ingest_ended: CancellationToken,
}

impl Collector {
    /// Opens the store and listens.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let access = Arc::new(Access::new(config.tokens.as_deref(), config.token.as_deref()).map_err(StartError)?);
        let tls = Tls::new(&config).map_err(StartError)?;
        check_exposure(&config, &access)?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let (grpc, grpc_url) = bind("--listen", config.listen, scheme).await?;
        let (http, http_url) = match config.http {
            Some(address) => Some(bind("--http", address, scheme).await?).unzip(),
            None => (None, None),
        };

        let failed = |cause: &dyn std::fmt::Display| {
            StartError(format!("cannot open the store {}: {cause}", config.data.display()))
        };
        let (folder, min_free_disk) = (config.data.clone(), config.min_free_disk);
        let store =
            spawn_blocking(move || Store::open(&folder, min_free_disk)).await.map_err(|error| failed(&error))?;
        let store = Arc::new(store.map_err(|error| failed(&error))?);
        let replicas = Arc::new(Replicas::default());
        let metrics = Arc::new(Metrics::new(&store, &replicas));
        let (events, for_lineage) = broadcast::channel(1024);
        let upkeep = Upkeep::start(&store, &config).map_err(|error| failed(&error))?;
        let ingest = Ingest::start(store.clone(), metrics.clone(), events, upkeep.waker());
        let (ingest, questions) =
            (ingest.map_err(|error| failed(&error))?, Arc::new(Admission::new(config.max_questions)));
        let stopping = CancellationToken::new();
        let shared = Arc::new(Shared { config, store, access, ingest, replicas, metrics, questions, stopping });

        let mut servers = JoinSet::new();
        serve_grpc(&mut servers, &shared, grpc, tls.as_ref()).await?;
        if let Some(listener) = http {
            serve_http(&mut servers, &shared, listener, tls.as_ref());
        }
        let ingest_ended = CancellationToken::new();
        let lineage = openlineage::spawn(for_lineage, ingest_ended.clone());
        Ok(Self { grpc_url, http_url, shared, servers, upkeep, lineage, ingest_ended })
    }

    /// Where gRPC is served.
    pub fn grpc_url(&self) -> String {
        self.grpc_url.clone()
    }

    /// Where the page and `/metrics` are served, if they are.
    pub fn http_url(&self) -> Option<String> {
        self.http_url.clone()
    }

    /// Stops taking work, gives each open question what it has found, stores what has arrived, and closes the store.
    pub async fn shutdown(mut self) {
        self.shared.stopping.cancel();
        if timeout(DRAIN_DEADLINE, async { while self.servers.join_next().await.is_some() {} }).await.is_err() {
            tracing::warn!("some clients did not hang up, and were cut off");
            self.servers.shutdown().await;
        }
        let (shared, upkeep, ingest_ended) = (self.shared, self.upkeep, self.ingest_ended);
        let closed = spawn_blocking(move || {
            shared.ingest.stop();
            ingest_ended.cancel();
            upkeep.finish();
            shared.store.flush();
        });
        let _ = closed.await;
        if let Some(lineage) = self.lineage {
            let _ = lineage.await;
        }
    }
}

fn check_exposure(config: &Config, access: &Access) -> Result<(), StartError> {
    let Some(exposed) = config.http.into_iter().chain([config.listen]).find(|address| !address.ip().is_loopback())
    else {
        return Ok(());
    };
    if access.is_open() && config.tls_client_ca.is_none() && !config.insecure {
        return Err(StartError(format!(
            "{exposed} is beyond loopback, where anyone could read records and cause executions: \
             give --tokens or --tls-client-ca, or --insecure to accept that"
        )));
    }
    if config.tls_cert.is_none() {
        tracing::warn!("records and tokens cross the network unencrypted: give --tls-cert and --tls-key");
    }
    Ok(())
}

async fn bind(flag: &str, address: SocketAddr, scheme: &str) -> Result<(TcpListener, String), StartError> {
    let failed = |error| StartError(format!("cannot listen on {address} ({error}): name another address with {flag}"));
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let url = format!("{scheme}://{}", listener.local_addr().map_err(failed)?);
    Ok((listener, url))
}

async fn serve_grpc(
    servers: &mut JoinSet<()>,
    shared: &Arc<Shared>,
    listener: TcpListener,
    tls: Option<&Tls>,
) -> Result<(), StartError> {
    let failed = |error: &dyn std::fmt::Display| StartError(format!("cannot serve gRPC: {error}"));
    let mut server = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .initial_stream_window_size(1 << 20)
        .initial_connection_window_size(2 << 20);

    // Health needs no token, because a kubelet cannot present one. It says nothing but what works.
    let (reporter, health_service) = tonic_health::server::health_reporter();
    let health = Health::new(reporter, shared.store.clone()).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // Checked before a message is read, so that a stranger cannot make the collector buffer one.
    let access = shared.access.clone();
    let known = move |request: Request<()>| access.grant(&request).map(|_| request);
    let capture = CaptureServiceServer::new(Capture(shared.clone())).max_decoding_message_size(MAX_BATCH_BYTES);
    let replay = ReplayServiceServer::new(Replay(shared.clone())).max_decoding_message_size(MAX_BATCH_BYTES);
    let router = server
        .add_service(health_service)
        .add_service(InterceptedService::new(reflection().build_v1().map_err(|e| failed(&e))?, known.clone()))
        .add_service(InterceptedService::new(reflection().build_v1alpha().map_err(|e| failed(&e))?, known.clone()))
        .add_service(InterceptedService::new(capture, known.clone()))
        .add_service(InterceptedService::new(replay, known.clone()))
        .add_service(ProvenanceServiceServer::with_interceptor(Provenance(shared.clone()), known.clone()))
        .add_service(AdminServiceServer::with_interceptor(Admin(shared.clone()), known));

    let incoming = match tls {
        Some(tls) => tls.listener(listener, Port::Grpc).incoming().map_ok(socket::boxed).boxed(),
        None => TcpIncoming::from(listener).with_nodelay(Some(true)).map_ok(socket::boxed).boxed(),
    };
    // Out of descriptors, accepting fails at once, and would otherwise be tried again without a break.
    let incoming = incoming.or_else(async |error| {
        tokio::time::sleep(ACCEPT_PAUSE).await;
        Err(error)
    });
    let stopped = health.report_until(shared.stopping.clone());
    servers.spawn(async move {
        if let Err(error) = router.serve_with_incoming_shutdown(incoming, stopped).await {
            tracing::error!("gRPC is no longer served: {error}");
        }
    });
    Ok(())
}

fn serve_http(servers: &mut JoinSet<()>, shared: &Arc<Shared>, listener: TcpListener, tls: Option<&Tls>) {
    let config = &shared.config;
    let settings = HttpSettings { allowed_hosts: config.allow_host.clone(), trace_url: config.trace_url.clone() };
    let router = http::router(Provenance(shared.clone()), shared.access.clone(), settings);
    let stopped = shared.stopping.clone().cancelled_owned();
    let served = match tls {
        Some(tls) => {
            axum::serve(tls.listener(listener, Port::Http), router).with_graceful_shutdown(stopped).into_future()
        }
        None => {
            let listener = axum::serve::ListenerExt::tap_io(listener, |stream| drop(stream.set_nodelay(true)));
            axum::serve(listener, router).with_graceful_shutdown(stopped).into_future()
        }
    };
    servers.spawn(async move {
        if let Err(error) = served.await {
            tracing::error!("HTTP is no longer served: {error}");
        }
    });
}
