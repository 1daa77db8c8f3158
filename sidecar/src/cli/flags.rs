//! The flags that several commands share, and the settings that they make.

use std::{env, fs, net::SocketAddr, num::NonZero, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use clap::{Args, builder::FalseyValueParser};
use prober_proto::{
    check_name,
    client::{Credentials, DEFAULT_COLLECTOR, Dialer},
};
use prober_telemetry::LogSettings;

use crate::{CaptureSettings, Error, OnFull, ReplaySettings};

/// A sidecar that also captures keeps its cache small, to stay a light neighbour.
const SHARED_CACHE_BYTES: u64 = 16 << 20;

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(super) struct Common {
    /// The collector's gRPC URL
    #[arg(long, env = "PROBER_COLLECTOR", hide_env_values = true, value_name = "URL", default_value = DEFAULT_COLLECTOR, global = true)]
    collector: String,
    /// Serve Prometheus metrics on this address
    #[arg(long, env = "PROBER_METRICS", value_name = "ADDR", value_parser = address, global = true)]
    pub(super) metrics: Option<SocketAddr>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    pub(super) logs: LogSettings,
}

impl Common {
    pub(super) fn dialer(&self) -> Result<Dialer, Error> {
        Dialer::new(&self.collector, &self.credentials).map_err(|error| Error::Settings(error.to_string()))
    }
}

/// What is said of any operator, be it a program or a service.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub(super) struct Identity {
    /// The pipeline's name
    #[arg(long, env = "PROBER_PIPELINE", value_name = "NAME")]
    pub(super) pipeline: String,
    /// The operator's name, which is also that of the dataset it writes
    #[arg(long, env = "PROBER_OPERATOR", value_name = "NAME")]
    pub(super) operator: String,
    /// File with the secret that --redact makes its masks with [default: the pipeline's name, which is no secret]
    #[arg(long, env = "PROBER_REDACT_KEY_FILE", value_name = "FILE", help_heading = "Operator")]
    redact_key_file: Option<PathBuf>,
}

impl Identity {
    fn redact_key(&self) -> Result<Option<Vec<u8>>, Error> {
        let Some(path) = &self.redact_key_file else { return Ok(None) };
        let unusable = |cause| Error::Settings(format!("cannot use --redact-key-file {}: {cause}", path.display()));
        let key = fs::read(path).map_err(|error| unusable(error.to_string()))?;
        match key.trim_ascii() {
            [] => Err(unusable("it is empty: fill it with random text".into())),
            key => Ok(Some(key.to_vec())),
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Spool", about = None, long_about = None)]
pub(super) struct Spool {
    /// Folder in which records wait for the collector [default: $XDG_STATE_HOME/prober/spool]
    #[arg(long, env = "PROBER_SPOOL", value_name = "DIR")]
    spool: Option<PathBuf>,
    /// How long to wait for the collector at the end
    #[arg(long, env = "PROBER_FLUSH_DEADLINE", value_name = "DURATION", default_value = "10s", value_parser = duration)]
    pub(super) flush_deadline: Duration,
}

impl Spool {
    pub(super) fn folder(&self) -> PathBuf {
        let state = || env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        let home = || env::home_dir().filter(|home| home.is_dir()).map(|home| home.join(".local/state"));
        let last_resort = || env::temp_dir().join(format!("prober-{}", rustix::process::getuid().as_raw()));
        self.spool.clone().unwrap_or_else(|| state().or_else(home).unwrap_or_else(last_resort).join("prober/spool"))
    }
}

#[derive(Args)]
#[command(next_help_heading = "Spool", about = None, long_about = None)]
pub(super) struct Capturing {
    #[command(flatten)]
    spool: Spool,
    /// How much that folder may hold, for all the sidecars that share it
    #[arg(long, env = "PROBER_SPOOL_SIZE", value_name = "SIZE", default_value = "1GiB")]
    spool_size: ByteSize,
    /// When the spool is full: `drop` records and count the gap, or `block` the pipeline until there is room
    #[arg(long, env = "PROBER_ON_FULL", value_name = "WHAT", default_value = "drop", hide_possible_values = true)]
    on_full: OnFull,
    /// At the end, keep trying a collector that is down until --flush-deadline. For a spool that dies with its host
    #[arg(long, env = "PROBER_WAIT_FOR_COLLECTOR", value_parser = FalseyValueParser::new())]
    wait_for_collector: bool,
    /// How long a record may wait to be sent
    #[arg(long, env = "PROBER_FLUSH_INTERVAL", value_name = "DURATION", default_value = "500ms", value_parser = duration)]
    flush_interval: Duration,
}

impl Capturing {
    pub(super) fn settings(&self, common: &Common, identity: &Identity, run: &str) -> Result<CaptureSettings, Error> {
        check_name("pipeline", &identity.pipeline)?;
        check_name("run", run)?;
        Ok(CaptureSettings {
            spool_size: self.spool_size.as_u64(),
            flush_interval: self.flush_interval.max(Duration::from_millis(1)),
            on_full: self.on_full,
            flush_deadline: self.spool.flush_deadline,
            waits_for_collector: self.wait_for_collector,
            traceparent: env::var("TRACEPARENT").unwrap_or_default(),
            redact_key: identity.redact_key()?,
            ..CaptureSettings::new(common.dialer()?, self.spool.folder(), &identity.pipeline, run)
        })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Replay", about = None, long_about = None)]
pub(super) struct Replaying {
    /// How many replays run at once [default: one for each core]
    #[arg(long, env = "PROBER_REPLAY_JOBS", value_name = "N")]
    replay_jobs: Option<NonZero<u16>>,
    /// End a replay that writes more than this
    #[arg(long, env = "PROBER_REPLAY_MAX_OUTPUT", value_name = "SIZE", default_value = "1GiB")]
    replay_max_output: ByteSize,
    /// Memory for records that later replays use again [default: 256MiB, or 16MiB in a sidecar that also captures]
    #[arg(long, env = "PROBER_REPLAY_CACHE", value_name = "SIZE")]
    replay_cache: Option<ByteSize>,
}

impl Replaying {
    pub(super) fn settings(&self, common: &Common, identity: &Identity) -> Result<ReplaySettings, Error> {
        let usual = ReplaySettings::new(common.dialer()?, &identity.pipeline);
        Ok(ReplaySettings {
            jobs: self.replay_jobs.map_or(usual.jobs, |jobs| jobs.get().into()),
            max_output: self.replay_max_output.as_u64(),
            cache_size: self.replay_cache.map_or(usual.cache_size, |size| size.as_u64()),
            redact_key: identity.redact_key()?,
            ..usual
        })
    }
}

/// Replays from a sidecar that also captures.
#[derive(Args)]
#[command(next_help_heading = "Replay", about = None, long_about = None)]
pub(super) struct AlsoReplaying {
    /// Serve replays for as long as this sidecar lives
    #[arg(long, env = "PROBER_SERVE_REPLAYS", value_parser = FalseyValueParser::new())]
    replay: bool,
    #[command(flatten)]
    replaying: Replaying,
}

impl AlsoReplaying {
    pub(super) fn settings(
        &self,
        common: &Common,
        identity: &Identity,
        never_replay: bool,
    ) -> Result<Option<ReplaySettings>, Error> {
        if !self.replay {
            return Ok(None);
        }
        if never_replay {
            return Err(Error::Settings("--replay and --no-replay contradict each other: keep one".into()));
        }
        let cache_size = self.replaying.replay_cache.map_or(SHARED_CACHE_BYTES, |size| size.as_u64());
        Ok(Some(ReplaySettings { cache_size, ..self.replaying.settings(common, identity)? }))
    }
}

/// A bare number is seconds.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(text).ok()).ok_or_else(|| "write it as 500ms, 30s or 5m".into())
}

pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    let found = std::net::ToSocketAddrs::to_socket_addrs(text).ok().and_then(|mut addresses| addresses.next());
    found.ok_or_else(|| "write it as 127.0.0.1:8080".into())
}
