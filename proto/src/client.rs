//! Dialling a collector, with the same flags in every program.

use std::{path::PathBuf, sync::Arc, time::Duration};

use tonic::{
    Request, Status,
    metadata::{Ascii, MetadataValue},
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use crate::{errors::root_cause, reload::Reloaded};

/// Where a collector listens unless told otherwise.
pub const DEFAULT_COLLECTOR: &str = "http://127.0.0.1:7433";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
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

/// Checked settings for reaching one collector. The token's file is read again for each call, and the TLS files for
/// each connection.
#[derive(Clone)]
pub struct Dialer {
    url: String,
    endpoint: Arc<Reloaded<Endpoint, 3>>,
    bearer: Bearer,
}

impl Dialer {
    /// Reads the credentials' files and checks the URL, in which `http://` may be left out.
    pub fn new(url: &str, credentials: &Credentials) -> Result<Self, SettingsError> {
        let has_user = url.contains('@');
        let url = origin(url);
        let endpoint = Endpoint::from_shared(url.clone())
            .ok()
            .filter(|endpoint| matches!(endpoint.uri().scheme_str(), Some("http" | "https")))
            .ok_or_else(|| SettingsError(format!("{url:?} is not a collector's URL: write it as {DEFAULT_COLLECTOR}")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        if has_user {
            tracing::warn!("the user and password in the collector's URL are not used: give a token with --token-file");
        }
        let is_encrypted = endpoint.uri().scheme_str() == Some("https");
        if !is_encrypted && (credentials.tls_ca.is_some() || credentials.tls_client_cert.is_some()) {
            return Err(SettingsError(format!("TLS files were given but {url} is not encrypted: use https://")));
        }
        let files = [
            ("--tls-ca", credentials.tls_ca.as_deref()),
            ("--tls-client-cert", credentials.tls_client_cert.as_deref()),
            ("--tls-client-key", credentials.tls_client_key.as_deref()),
        ];
        let endpoint =
            Reloaded::new(
                files,
                move |pems| if is_encrypted { with_tls(&endpoint, pems) } else { Ok(endpoint.clone()) },
            );
        Ok(Self { url, endpoint: Arc::new(endpoint.map_err(SettingsError)?), bearer: Bearer::new(credentials)? })
    }

    /// The collector's URL, for messages. It holds no secret.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Whether another URL names the same collector.
    pub fn is_at(&self, url: &str) -> bool {
        origin(url) == self.url
    }

    /// Connects now. The error is `UNAVAILABLE`, and says why.
    pub async fn connect(&self) -> Result<Connection, Status> {
        let channel = self.endpoint.get().connect().await.map_err(|error| {
            let (url, cause) = (&self.url, root_cause(&error));
            Status::unavailable(format!(
                "cannot reach the collector at {url} ({cause}): check that it is running there"
            ))
        })?;
        Ok(InterceptedService::new(channel, self.bearer.clone()))
    }
}

/// The scheme, host and port, which are all that a call uses. The other parts are where people put secrets.
fn origin(url: &str) -> String {
    let is_scheme = |(scheme, _): &(&str, &str)| scheme.chars().all(|c| c.is_ascii_alphanumeric());
    let (scheme, rest) = url.split_once("://").filter(is_scheme).unwrap_or(("http", url));
    let host_in = |text: &str| text.split(['/', '?', '#', ';']).next().unwrap_or_default().to_owned();
    let after_user = |text: &str| host_in(text.rsplit('@').next().unwrap_or_default());
    let host = after_user(rest.split(['/', '?', '#']).next().unwrap_or_default());
    // What cannot be a port is the start of a password with a `/` in it.
    let is_host = host.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_ok() || port.ends_with(']'));
    format!("{scheme}://{}", if is_host { host } else { after_user(rest) })
}

fn with_tls(endpoint: &Endpoint, [ca, cert, key]: &[Option<Vec<u8>>; 3]) -> Result<Endpoint, String> {
    let config = ClientTlsConfig::new().timeout(HANDSHAKE_TIMEOUT);
    let mut config = match ca {
        Some(ca) => config.ca_certificate(Certificate::from_pem(ca)),
        None => config.with_native_roots(),
    };
    if let (Some(cert), Some(key)) = (cert, key) {
        config = config.identity(Identity::from_pem(cert, key));
    }
    let unusable = |error| format!("the TLS settings are unusable ({}): give PEM files", root_cause(&error));
    endpoint.clone().tls_config(config).map_err(unusable)
}

/// Adds the token, if there is one, to each call.
#[derive(Clone)]
pub struct Bearer(Arc<Reloaded<Option<MetadataValue<Ascii>>, 1>>);

impl Bearer {
    fn new(credentials: &Credentials) -> Result<Self, SettingsError> {
        let given = credentials.token.clone();
        let header = Reloaded::new([("--token-file", credentials.token_file.as_deref())], move |[file]| {
            let token = file.as_deref().map(|file| String::from_utf8_lossy(file).into_owned()).or(given.clone());
            let Some(token) = token else { return Ok(None) };
            let mut header = MetadataValue::try_from(format!("Bearer {}", token.trim_start_matches('\u{feff}').trim()))
                .ok()
                .filter(|header: &MetadataValue<Ascii>| header.to_str().is_ok())
                .ok_or("the token is not one line of text: give the token alone")?;
            header.set_sensitive(true);
            Ok(Some(header))
        });
        header.map(|header| Self(Arc::new(header))).map_err(SettingsError)
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = self.0.get() {
            request.metadata_mut().insert("authorization", header);
        }
        Ok(request)
    }
}
