//! Dialling a collector, with the same flags in every program.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use tonic::{
    Request, Status,
    metadata::{Ascii, MetadataValue},
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

/// Where a collector listens unless told otherwise.
pub const DEFAULT_COLLECTOR: &str = "http://127.0.0.1:7433";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(20);

/// A channel that presents the caller's token. Any generated client can be built on it.
pub type Connection = InterceptedService<Channel, Bearer>;

/// Settings that cannot work. Unlike a collector that is down, they will not come right by waiting.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(String);

/// How to prove who is calling, and whom to trust.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Access", about = None, long_about = None)]
#[non_exhaustive]
pub struct Credentials {
    /// File that holds the token to present to the collector
    #[arg(long, env = "PROBER_TOKEN_FILE", value_name = "FILE", global = true)]
    pub token_file: Option<PathBuf>,
    /// The token itself. Prefer the variable or --token-file: other users can see a command line
    #[arg(long, env = "PROBER_TOKEN", hide_env_values = true, global = true)]
    pub token: Option<String>,
    /// Certificate authority of an https:// collector, in PEM [default: the system's]
    #[arg(long, env = "PROBER_TLS_CA", value_name = "FILE", global = true)]
    pub tls_ca: Option<PathBuf>,
    /// Client certificate for mutual TLS, in PEM
    #[arg(long, env = "PROBER_TLS_CLIENT_CERT", value_name = "FILE", requires = "tls_client_key", global = true)]
    pub tls_client_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, env = "PROBER_TLS_CLIENT_KEY", value_name = "FILE", requires = "tls_client_cert", global = true)]
    pub tls_client_key: Option<PathBuf>,
}

impl Credentials {
    /// Just a token.
    pub fn with_token(token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..Self::default() }
    }
}

/// Checked settings for reaching one collector.
#[derive(Clone)]
pub struct Dialer {
    url: String,
    endpoint: Endpoint,
    bearer: Bearer,
}

impl Dialer {
    /// Reads the credentials' files and checks the URL, in which `http://` may be left out.
    pub fn new(url: &str, credentials: &Credentials) -> Result<Self, SettingsError> {
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let endpoint = Endpoint::from_shared(url.clone()).ok();
        let mut endpoint = endpoint
            .filter(|endpoint| matches!(endpoint.uri().scheme_str(), Some("http" | "https")))
            .ok_or_else(|| SettingsError(format!("{url:?} is not a collector's URL: write it as {DEFAULT_COLLECTOR}")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        if endpoint.uri().scheme_str() == Some("https") {
            endpoint = endpoint.tls_config(tls(credentials)?).map_err(|error| {
                SettingsError(format!("the TLS settings are unusable ({}): give PEM files", root_cause(&error)))
            })?;
        } else if credentials.tls_ca.is_some() || credentials.tls_client_cert.is_some() {
            return Err(SettingsError(format!("TLS files were given but {url} is not encrypted: use https://")));
        }
        Ok(Self { url, endpoint, bearer: Bearer::new(credentials)? })
    }

    /// The collector's URL, for messages.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Connects now. The error is `UNAVAILABLE`, and says why.
    pub async fn connect(&self) -> Result<Connection, Status> {
        let channel = self.endpoint.connect().await.map_err(|error| {
            let (url, cause) = (&self.url, root_cause(&error));
            Status::unavailable(format!(
                "cannot reach the collector at {url} ({cause}): check that it is running there"
            ))
        })?;
        Ok(InterceptedService::new(channel, self.bearer.clone()))
    }
}

fn tls(credentials: &Credentials) -> Result<ClientTlsConfig, SettingsError> {
    let mut config = match &credentials.tls_ca {
        Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(read("--tls-ca", path)?)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    if let (Some(cert), Some(key)) = (&credentials.tls_client_cert, &credentials.tls_client_key) {
        config = config.identity(Identity::from_pem(read("--tls-client-cert", cert)?, read("--tls-client-key", key)?));
    }
    Ok(config)
}

fn read(flag: &str, path: &Path) -> Result<String, SettingsError> {
    fs::read_to_string(path).map_err(|error| SettingsError(format!("cannot read {flag} {}: {error}", path.display())))
}

fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// Adds the token, if there is one, to each call.
#[derive(Clone)]
pub struct Bearer(Option<MetadataValue<Ascii>>);

impl Bearer {
    fn new(credentials: &Credentials) -> Result<Self, SettingsError> {
        let token = match (&credentials.token_file, &credentials.token) {
            (Some(path), _) => read("--token-file", path)?,
            (None, Some(token)) => token.clone(),
            (None, None) => return Ok(Self(None)),
        };
        let mut header = MetadataValue::try_from(format!("Bearer {}", token.trim_start_matches('\u{feff}').trim()))
            .map_err(|_| SettingsError("the token is not one line of text: give the token alone".into()))?;
        header.set_sensitive(true);
        Ok(Self(Some(header)))
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}
