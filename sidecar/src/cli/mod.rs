//! The command line of `prober-sidecar`.

mod flags;
mod operator;
mod proxy;

use std::{
    env,
    io::{self, ErrorKind, Write},
    path::PathBuf,
    process::{ExitCode, ExitStatus},
};

use bytesize::ByteSize;
use clap::{Args, Parser, Subcommand};
use flags::{AlsoReplaying, Capturing, Common, Identity, Replaying, Spool};
use operator::{Decorated, Program};
use prober_syscalls::inherited;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{
    CancellationToken, Error, background, feed,
    flush::{Flushed, flush},
    metrics, wrap,
};

/// Captures what one operator reads and writes for a Prober collector, and runs it again on request
#[derive(Parser)]
#[command(name = "prober-sidecar", version, max_term_width = 120)]
struct Cli {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
enum Action {
    /// Run a command in a pipeline, and capture its records
    #[command(after_help = "Example:\n  cat app.log | prober-sidecar wrap --pipeline logs --run monday \
        --operator errors --input log -- grep ERROR | sort")]
    Wrap(Box<Wrap>),
    /// Stay attached to the collector, and run a command on the subsets that it sends
    #[command(after_help = "Example:\n  prober-sidecar replay --pipeline logs --operator errors -- grep ERROR")]
    Replay(Box<Replay>),
    /// Stand in front of an HTTP or gRPC service, and capture each call
    #[command(after_help = "Example:\n  prober-sidecar proxy --pipeline shop --operator price --input orders \
        --listen 127.0.0.1:8080 --upstream http://127.0.0.1:8000")]
    Proxy(Box<proxy::Flags>),
    /// Capture the calls of a Python function. The decorator `prober.operator` starts this, and writes to its stdin
    Feed(Box<Feed>),
    /// Deliver what sidecars that have ended left in a spool
    #[command(after_help = "Example:\n  prober-sidecar flush --collector http://127.0.0.1:7433")]
    Flush(Spool),
}

#[derive(Args)]
struct Wrap {
    #[command(flatten)]
    identity: Identity,
    /// The run's name. Records are linked only within a run
    #[arg(long, env = "PROBER_RUN", value_name = "NAME")]
    run: String,
    /// For work that may be retried: one success with this key counts, the first or one that read more. `auto` goes by the input
    #[arg(long, env = "PROBER_PARTITION", value_name = "KEY|auto")]
    partition: Option<String>,
    /// Also write the output to this file
    #[arg(long, env = "PROBER_OUTPUT", value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    program: Program,
    #[command(flatten)]
    capturing: Capturing,
    #[command(flatten)]
    replaying: AlsoReplaying,
}

#[derive(Args)]
struct Replay {
    #[command(flatten)]
    identity: Identity,
    #[command(flatten)]
    program: Program,
    #[command(flatten)]
    replaying: Replaying,
}

#[derive(Args)]
struct Feed {
    #[command(flatten)]
    identity: Identity,
    /// The run's name. Records are linked only within a run
    #[arg(long, env = "PROBER_RUN", value_name = "NAME")]
    run: String,
    /// Memory for records that come faster than they can be spooled. Further records become a gap
    #[arg(long, env = "PROBER_FEED_BUFFER", value_name = "SIZE", default_value = "1GiB")]
    feed_buffer: ByteSize,
    #[command(flatten)]
    function: Decorated,
    #[command(flatten)]
    capturing: Capturing,
    #[command(flatten)]
    replaying: AlsoReplaying,
}

enum Ended {
    Well,
    AsOperator(ExitStatus),
}

/// The whole of `prober-sidecar`.
pub fn main() -> ExitCode {
    let Cli { action, common } = Cli::parse();
    inherited::reclaim_children();
    if matches!(action, Action::Wrap(_) | Action::Replay(_))
        && let Some(ended) = wrap::serve_as_init().transpose()
    {
        return exit_code(ended.map(Ended::AsOperator));
    }
    // These share stderr with their operator.
    let level = if matches!(action, Action::Wrap(_) | Action::Feed(_)) { "warn" } else { "warn,prober_sidecar=info" };
    let telemetry = prober_telemetry::init("prober-sidecar", level, &common.logs, common.metrics.is_some());
    let ended = run(action, &common);
    telemetry.shutdown();
    exit_code(ended)
}

fn exit_code(ended: Result<Ended, Error>) -> ExitCode {
    match ended {
        Ok(Ended::Well) => ExitCode::SUCCESS,
        Ok(Ended::AsOperator(status)) => wrap::exit_as(status),
        Err(error) => {
            let _ = writeln!(io::stderr(), "prober-sidecar: {error}");
            ExitCode::from(match error {
                Error::Settings(_) => 2,
                Error::Start { cause, .. } if cause.kind() == ErrorKind::NotFound => 127,
                Error::Start { .. } => 126,
                _ => 1,
            })
        }
    }
}

fn run(action: Action, common: &Common) -> Result<Ended, Error> {
    if let Some(Err(error)) = common.metrics.map(metrics::serve) {
        // A port that is taken is no reason to stop a pipeline.
        tracing::warn!("metrics are not served: {error}");
    }
    match action {
        Action::Wrap(flags) => return run_wrap(*flags, common).map(Ended::AsOperator),
        Action::Replay(flags) => run_replay(*flags, common)?,
        Action::Proxy(flags) => flags.proxy(common)?.run(until_signalled()?)?,
        Action::Feed(flags) => run_feed(*flags, common)?,
        Action::Flush(flags) => run_flush(&flags, common)?,
    }
    Ok(Ended::Well)
}

fn run_wrap(flags: Wrap, common: &Common) -> Result<ExitStatus, Error> {
    let operator = flags.program.operator(&flags.identity.operator)?;
    let wrap = wrap::Wrap {
        settings: flags.capturing.settings(common, &flags.identity, &flags.run)?,
        replay: flags.replaying.settings(common, &flags.identity, operator.never_replay)?,
        operator,
        partition: flags.partition.unwrap_or_default(),
        output: flags.output,
    };
    if env::var_os("PROBER_REPLAY").is_some_and(|value| value == "1") {
        match wrap.become_operator()? {}
    }
    wrap.run()
}

fn run_replay(flags: Replay, common: &Common) -> Result<(), Error> {
    let operator = flags.program.operator(&flags.identity.operator)?;
    let settings = flags.replaying.settings(common, &flags.identity)?;
    let serving = format!("serving replays of {} for {}", operator.name, settings.dialer.url());
    let attached = || tracing::info!("{serving}");
    background::runtime()?.block_on(crate::serve_replays(operator, settings, attached, until_signalled()?))
}

fn run_feed(flags: Feed, common: &Common) -> Result<(), Error> {
    let operator = flags.function.operator(&flags.identity.operator)?;
    let settings = flags.capturing.settings(common, &flags.identity, &flags.run)?;
    let replay = flags.replaying.settings(common, &flags.identity, operator.never_replay)?;
    feed::Feed { operator, settings, replay, buffer: flags.feed_buffer.as_u64() }.run()
}

fn run_flush(flags: &Spool, common: &Common) -> Result<(), Error> {
    let (spool, dialer) = (flags.folder(), common.dialer()?);
    let flushed = background::runtime()?.block_on(flush(&spool, &dialer, flags.flush_deadline))?;
    let Flushed { delivered, live, problems } = flushed;
    let _ = writeln!(
        io::stdout(),
        "{}: {delivered} delivered, {live} still running, {} left",
        spool.display(),
        problems.len()
    );
    if problems.is_empty() { Ok(()) } else { Err(Error::Undelivered(problems.join("\n"))) }
}

/// Cancelled by the first signal that asks the process to end. A second one ends it at once.
fn until_signalled() -> Result<CancellationToken, Error> {
    // Catching a signal that `nohup` had ignored would bring it back.
    let wanted = [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|&signal| !inherited::was_ignored(signal));
    let mut signals = signal_hook::iterator::Signals::new(wanted.clone()).map_err(Error::io("catch signals"))?;
    inherited::unblock(wanted);
    let token = CancellationToken::new();
    let signalled = token.clone();
    background::spawn("signals", move || {
        for signal in &mut signals {
            if signalled.is_cancelled() {
                inherited::die_of(signal);
                signal_hook::low_level::exit(128 + signal);
            }
            signalled.cancel();
        }
    })?;
    Ok(token)
}
