//! The flags of `proxy`.

use std::{net::SocketAddr, num::NonZero, path::PathBuf, time::Duration};

use clap::{Args, builder::FalseyValueParser};
use http::HeaderName;
use prober_proto::v1::Format;

use super::{
    flags::{AlsoReplaying, Capturing, Common, Identity, address, duration},
    operator::Keys,
};
use crate::{
    Command, Error, Input,
    proxy::{AddedHeaders, Address, Proxy, Resending, Schemas, Upstream, tls},
    secrets::is_credential,
};

#[derive(Args)]
pub(super) struct Flags {
    #[command(flatten)]
    identity: Identity,
    /// The run's name. Records are linked only within a run
    #[arg(long, env = "PROBER_RUN", value_name = "NAME", default_value = "live")]
    run: String,
    /// The dataset that requests come from
    #[arg(long, env = "PROBER_INPUT", value_name = "DATASET")]
    input: String,
    /// The address that clients call
    #[arg(long, env = "PROBER_PROXY_LISTEN", value_name = "ADDR", value_parser = address)]
    listen: SocketAddr,
    /// The service, at http:// or https://
    #[arg(long, env = "PROBER_UPSTREAM", hide_env_values = true, value_name = "URL")]
    upstream: String,
    /// A FileDescriptorSet that gives gRPC messages their fields [default: ask the service by reflection]
    #[arg(long, env = "PROBER_DESCRIPTOR_SET", value_name = "FILE")]
    descriptor_set: Option<PathBuf>,
    /// Never ask the service by reflection
    #[arg(long, env = "PROBER_NO_REFLECTION", value_parser = FalseyValueParser::new())]
    no_reflection: bool,
    /// Pass calls whose path starts with this, such as health checks, without capturing them
    #[arg(long, env = "PROBER_SKIP_PATH", value_name = "PREFIX,...", value_delimiter = ',')]
    skip_path: Vec<String>,
    /// Request headers to store for replays, besides content-type, accept and a few more
    #[arg(long, env = "PROBER_KEEP_HEADER", value_name = "NAME,...", value_delimiter = ',', value_parser = kept_header)]
    keep_header: Vec<HeaderName>,
    /// Give the service its own name in the Host header, as a hosted API needs, and not the one that the client wrote
    #[arg(long, env = "PROBER_REWRITE_HOST", value_parser = FalseyValueParser::new())]
    rewrite_host: bool,
    /// Record calls to a language model as any others, and not as messages and replies
    #[arg(long, env = "PROBER_PLAIN_BODIES", value_parser = FalseyValueParser::new())]
    plain_bodies: bool,
    /// How many threads pass calls on
    #[arg(long, env = "PROBER_THREADS", value_name = "N", default_value = "1")]
    threads: NonZero<u8>,
    /// How long calls in progress may go on after a signal to end
    #[arg(long, env = "PROBER_DRAIN_DEADLINE", value_name = "DURATION", default_value = "15s", value_parser = duration)]
    drain_deadline: Duration,
    /// Serve clients with TLS, and show them this certificate, in PEM. It is read again when it changes
    #[arg(long, env = "PROBER_PROXY_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = "TLS")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, env = "PROBER_PROXY_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = "TLS")]
    tls_key: Option<PathBuf>,
    /// The authorities that vouch for an https:// service, in PEM [default: the system's]
    #[arg(long, env = "PROBER_UPSTREAM_CA", value_name = "FILE", help_heading = "TLS")]
    upstream_ca: Option<PathBuf>,
    /// The name that the certificate of --upstream must be for [default: its host]
    #[arg(long, env = "PROBER_UPSTREAM_NAME", value_name = "HOST", help_heading = "TLS")]
    upstream_name: Option<String>,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    capturing: Capturing,
    #[command(flatten)]
    replaying: AlsoReplaying,
    /// Send replays to this copy of the service [default: --upstream]
    #[arg(long, env = "PROBER_REPLAY_UPSTREAM", hide_env_values = true, value_name = "URL", help_heading = "Replay")]
    replay_upstream: Option<String>,
    /// A header to add to replays, such as a credential: `NAME: VALUE`, or @FILE with one on each line
    #[arg(long, env = "PROBER_REPLAY_HEADER", hide_env_values = true, value_name = "HEADER", help_heading = "Replay")]
    replay_header: Vec<String>,
}

impl Flags {
    pub(super) fn proxy(self, common: &Common) -> Result<Proxy, Error> {
        let inputs = vec![Input::new(self.input, Format::Lines)];
        let operator = self.keys.operator(&self.identity.operator, Command::Shell(String::new()), inputs)?;
        let headers = AddedHeaders::new(&self.replay_header)?;
        let live = service("--upstream", &self.upstream)?;
        let copy = self.replay_upstream.map_or(Ok(live.clone()), |url| service("--replay-upstream", &url))?;
        let has_https = live.is_https || copy.is_https;
        if !has_https && (self.upstream_ca.is_some() || self.upstream_name.is_some()) {
            let cause = "--upstream-ca and --upstream-name are for a service with TLS: write https:// in --upstream";
            return Err(Error::Settings(cause.into()));
        }
        let trust = has_https.then(|| tls::trust(self.upstream_ca.as_deref())).transpose()?;
        // A gateway could take a replay to the live service, if it came under that one's name and not the copy's own.
        let keeps_host = copy == live || !copy.is_named();
        let name = self.upstream_name.as_deref();
        let copy = Upstream::new(copy, trust.as_ref(), name.filter(|_| keeps_host))?;
        let keeps_host = keeps_host && !self.rewrite_host;
        let upstream = Upstream::new(live, trust.as_ref(), name)?;
        let identity = self.tls_cert.zip(self.tls_key).map(|(cert, key)| tls::identity(&cert, &key)).transpose()?;
        let replay = self.replaying.settings(common, &self.identity, operator.never_replay)?;
        Ok(Proxy {
            operator,
            settings: self.capturing.settings(common, &self.identity, &self.run)?,
            listen: self.listen,
            schemas: Schemas::new(upstream.clone(), self.descriptor_set.as_deref(), !self.no_reflection)?,
            identity,
            upstream,
            kept_headers: self.keep_header,
            skipped_paths: self.skip_path.into_iter().filter(|path| !path.is_empty()).collect(),
            rewrites_host: self.rewrite_host,
            has_plain_bodies: self.plain_bodies,
            threads: self.threads.get().into(),
            drain_deadline: self.drain_deadline,
            replay: replay.map(|settings| Resending { settings, upstream: copy, keeps_host, headers }),
        })
    }
}

/// clap would quote a wrong value, and this one may hold a password.
fn service(flag: &str, url: &str) -> Result<Address, Error> {
    url.parse().map_err(|remedy| Error::Settings(format!("{flag} is not a service's URL: {remedy}")))
}

fn kept_header(name: &str) -> Result<HeaderName, String> {
    let name = HeaderName::try_from(name).map_err(|error| error.to_string())?;
    if is_credential(name.as_str()) {
        return Err("credentials are never stored: give replays their own with --replay-header".into());
    }
    if ["host", "connection", "content-length", "content-encoding", "grpc-encoding", "transfer-encoding"]
        .contains(&name.as_str())
    {
        return Err("it describes one request's route or bytes, which a replay does not share".into());
    }
    Ok(name)
}
