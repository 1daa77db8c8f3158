//! The collector's settings, which are also its flags.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use clap::{
    Args, FromArgMatches,
    builder::{PathBufValueParser, TypedValueParser},
};

/// How a collector is set up.
#[derive(Clone, Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct Config {
    /// Folder of the store
    #[arg(long, env = "PROBER_DATA", value_name = "DIR", default_value = "prober-data")]
    #[arg(value_parser = PathBufValueParser::new().try_map(folder))]
    pub data: PathBuf,
    /// Address for gRPC
    #[arg(long, env = "PROBER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7433", value_parser = address)]
    pub listen: SocketAddr,
    /// Address for the page and /metrics
    #[arg(long, env = "PROBER_HTTP", value_name = "ADDR", default_value = "127.0.0.1:7434", value_parser = address)]
    pub http: Option<SocketAddr>,
    /// Link from the page to a dashboard, with {trace_id} in it
    #[arg(long, env = "PROBER_TRACE_URL", value_name = "URL")]
    pub trace_url: Option<String>,

    /// A token with every right, for a program that embeds the collector.
    #[arg(skip)]
    pub token: Option<String>,
    /// TOML file of tokens and their rights
    #[arg(long, env = "PROBER_TOKENS", value_name = "FILE", help_heading = "Access")]
    pub tokens: Option<PathBuf>,
    /// Certificate for both ports, in PEM
    #[arg(long, env = "PROBER_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = "Access")]
    pub tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, env = "PROBER_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = "Access")]
    pub tls_key: Option<PathBuf>,
    /// Accept only clients with a certificate from this authority (mutual TLS)
    #[arg(long, env = "PROBER_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert", help_heading = "Access")]
    pub tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback with no authentication
    #[arg(long, env = "PROBER_INSECURE", value_parser = clap::builder::BoolishValueParser::new(), help_heading = "Access")]
    pub insecure: bool,
    /// A name by which browsers reach the page, besides those of loopback
    #[arg(long, env = "PROBER_ALLOW_HOST", value_name = "HOST", value_delimiter = ',', help_heading = "Access")]
    pub allow_host: Vec<String>,

    /// Remove records this long after they arrive, e.g. 7d [default: never]
    #[arg(long, env = "PROBER_RETAIN_FOR", value_name = "DURATION", value_parser = humantime::parse_duration, help_heading = "Limits")]
    pub retain_for: Option<Duration>,
    /// Remove the oldest records to stay under this size, e.g. 50GB [default: no limit]
    #[arg(long, env = "PROBER_RETAIN_SIZE", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    pub retain_size: Option<u64>,
    /// Refuse records while the disk has less than this free
    #[arg(long, env = "PROBER_MIN_FREE_DISK", value_name = "SIZE", default_value = "256MiB", value_parser = size, help_heading = "Limits")]
    pub min_free_disk: u64,
    /// Questions answered at once; more are refused
    #[arg(long, env = "PROBER_MAX_QUESTIONS", value_name = "N", default_value = "16", value_parser = clap::value_parser!(u16).range(1..), help_heading = "Limits")]
    pub max_questions: u16,
    /// How many inputs back the search goes in a stream that has not ended
    #[arg(long, env = "PROBER_WINDOW", value_name = "RECORDS", default_value = "100000", value_parser = clap::value_parser!(u32).range(1..), help_heading = "Limits")]
    pub window: u32,
    /// The most input of one execution that a search loads
    #[arg(long, env = "PROBER_MAX_SEARCH_INPUT", value_name = "SIZE", default_value = "1GiB", value_parser = size, help_heading = "Limits")]
    pub max_search_input: u64,
}

impl Config {
    /// The default settings, whatever the environment says, but with no HTTP port and any free one for gRPC.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        let flags = Self::augment_args(clap::Command::new("")).mut_args(|flag| flag.env(None));
        let defaults = Self::from_arg_matches(&flags.get_matches_from([""])).expect("every flag has a default");
        Self { data: data.into(), listen: SocketAddr::new(defaults.listen.ip(), 0), http: None, ..defaults }
    }
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let resolved =
        std::net::ToSocketAddrs::to_socket_addrs(text).ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    resolved.ok_or_else(|| "write an address and a port, such as 127.0.0.1:7433".to_owned())
}

fn size(text: &str) -> Result<u64, String> {
    text.parse::<ByteSize>().map(|size| size.0).map_err(|_| "write a size such as 500MB or 20GiB".to_owned())
}

/// A URL would otherwise become a folder named after its scheme, on a disk that was not meant to hold the store.
fn folder(path: PathBuf) -> Result<PathBuf, String> {
    let scheme = path.to_str().and_then(|text| text.split_once("://")).map(|(scheme, _)| scheme);
    match scheme.filter(|scheme| scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'+')) {
        Some(scheme) => {
            Err(format!("a store cannot be kept at a URL: give a folder, or write ./{scheme}:/… if this is one"))
        }
        None => Ok(path),
    }
}
