//! OTLP exporters, from the standard variables.
//!
//! The exporter crate reads endpoints, headers and compression itself. This module decides whether to export at all,
//! and supplies what the crate leaves to its caller: certificates, and a runtime. Failed exports are not tried again:
//! waiting between tries would hold up the exit of every short-lived sidecar while a receiver is down.

use std::{env, error::Error, fs, future, thread, time::Duration};

use opentelemetry_otlp::{MetricExporter, RetryPolicy, SpanExporter, WithHttpConfig, WithTonicConfig};
use tokio::runtime::{self, Handle};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

type Built<T> = Result<T, Box<dyn Error + Send + Sync>>;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// `None` when traces are not asked for.
pub(crate) fn span_exporter() -> Option<Built<SpanExporter>> {
    Signal("TRACES").exporter(
        SpanExporter::builder().with_tonic(),
        SpanExporter::builder().with_http(),
        |grpc| Ok(grpc.build()?),
        |http| Ok(http.build()?),
    )
}

/// `None` when metrics are not asked for.
pub(crate) fn metric_exporter() -> Option<Built<MetricExporter>> {
    Signal("METRICS").exporter(
        MetricExporter::builder().with_tonic(),
        MetricExporter::builder().with_http(),
        |grpc| Ok(grpc.build()?),
        |http| Ok(http.build()?),
    )
}

/// An empty variable counts as unset.
pub(crate) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// `TRACES` or `METRICS`, as written in the variables' names.
#[derive(Clone, Copy)]
struct Signal(&'static str);

impl Signal {
    fn exporter<Grpc: WithTonicConfig, Http: WithHttpConfig, Exporter>(
        self,
        grpc: Grpc,
        http: Http,
        build_grpc: fn(Grpc) -> Built<Exporter>,
        build_http: fn(Http) -> Built<Exporter>,
    ) -> Option<Built<Exporter>> {
        let protocol = self.setting("PROTOCOL").map(|protocol| protocol.to_ascii_lowercase());
        self.is_wanted().then(|| match protocol.as_deref() {
            Some("grpc") => {
                let runtime = export_runtime()?;
                let _inside = runtime.enter();
                let grpc = grpc.with_retry_policy(RetryPolicy::disabled());
                build_grpc(if self.is_plain() { grpc } else { grpc.with_tls_config(self.grpc_tls()?) })
            }
            None | Some("http/protobuf") => {
                // A blocking client may not be built on a thread of a runtime.
                let client = thread::Builder::new().spawn(move || self.http_client())?.join();
                let client = client.map_err(|_| "the HTTP client could not be built")??;
                build_http(http.with_retry_policy(RetryPolicy::disabled()).with_http_client(client))
            }
            Some(other) => Err(format!("the protocol {other:?} is neither grpc nor http/protobuf").into()),
        })
    }

    fn is_wanted(self) -> bool {
        if variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
            return false;
        }
        match variable(&format!("OTEL_{}_EXPORTER", self.0)) {
            Some(exporters) => exporters.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp")),
            None => self.setting("ENDPOINT").is_some(),
        }
    }

    /// The signal's own variable, or else the shared one.
    fn setting(self, name: &str) -> Option<String> {
        variable(&format!("OTEL_EXPORTER_OTLP_{}_{name}", self.0))
            .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
    }

    /// Whether the endpoint is unencrypted, so that no certificate need be loaded.
    fn is_plain(self) -> bool {
        match self.setting("ENDPOINT").map(|endpoint| endpoint.to_ascii_lowercase()) {
            Some(endpoint) if endpoint.contains("://") => !endpoint.starts_with("https://"),
            Some(_) => self.setting("INSECURE").is_some_and(|value| value.eq_ignore_ascii_case("true")),
            None => true,
        }
    }

    fn pem(self, name: &str) -> Built<Option<Vec<u8>>> {
        let read = |path: String| fs::read(&path).map_err(|error| format!("cannot read {path}: {error}").into());
        self.setting(name).map(read).transpose()
    }

    fn grpc_tls(self) -> Built<ClientTlsConfig> {
        let config = match self.pem("CERTIFICATE")? {
            Some(authority) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        Ok(match self.pem("CLIENT_CERTIFICATE")?.zip(self.pem("CLIENT_KEY")?) {
            Some((certificate, key)) => config.identity(Identity::from_pem(certificate, key)),
            None => config,
        })
    }

    fn http_client(self) -> Built<reqwest::blocking::Client> {
        #[allow(deprecated, reason = "ring is what tonic uses too; its fault is having no post-quantum key exchange")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let timeout = self.setting("TIMEOUT").and_then(|millis| millis.parse().ok()).map(Duration::from_millis);
        let mut client = reqwest::blocking::Client::builder().timeout(timeout.unwrap_or(DEFAULT_TIMEOUT));
        if self.is_plain() {
            // Loading the system's authorities takes time, and fails in an image that has none.
            return Ok(client.tls_certs_only([]).build()?);
        }
        if let Some(authority) = self.pem("CERTIFICATE")? {
            client = client.tls_certs_only(reqwest::Certificate::from_pem_bundle(&authority)?);
        }
        if let Some((certificate, key)) = self.pem("CLIENT_CERTIFICATE")?.zip(self.pem("CLIENT_KEY")?) {
            client = client.identity(reqwest::Identity::from_pem(&[certificate, key].join(&b'\n'))?);
        }
        Ok(client.build()?)
    }
}

/// A runtime apart from the program's, which may not exist, or may be gone by the last flush.
fn export_runtime() -> Built<Handle> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    thread::Builder::new().name("telemetry-grpc".into()).spawn(move || runtime.block_on(future::pending::<()>()))?;
    Ok(handle)
}
