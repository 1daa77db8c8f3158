//! `prober`: runs a pipeline file, and asks why a record is in its output.

mod args;
mod commands;
mod dbt;
mod embedded;
mod encoding;
mod failure;
mod interrupt;
mod liveness;
mod new_folder;
mod pipeline;
mod question;
mod render;
mod selection;
mod session;
mod source;
mod terminal;
mod words;

use std::{env, process::ExitCode, time::Duration};

use clap::{CommandFactory, FromArgMatches, Parser};
use tracing::Instrument;

use crate::{
    args::{Cli, EmbeddedCli},
    embedded::Home,
    failure::{Failure, Result},
    session::Context,
};

/// How long operators that were just killed have to be reaped, and their captures to be closed.
const WIND_DOWN: Duration = Duration::from_secs(3);

fn main() -> ExitCode {
    prober_syscalls::inherited::reclaim_children();
    let outcome = match env::args_os().nth(1) {
        Some(first) if first == embedded::SUBCOMMAND => serve(EmbeddedCli::parse_from(env::args_os().skip(1))),
        Some(first) if first == embedded::HOLD_SUBCOMMAND => {
            embedded::hold(&Home::within(&EmbeddedCli::parse_from(env::args_os().skip(1)).folder))
        }
        _ => {
            let matches = Cli::command().get_matches();
            let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
            run(matches.subcommand_name().unwrap_or_default(), cli)
        }
    };
    outcome.map_or_else(report, |()| ExitCode::SUCCESS)
}

/// Tells the user, and gives the exit status.
fn report(failure: Failure) -> ExitCode {
    match &failure {
        Failure::Failed(message) | Failure::Hung(message) | Failure::Usage(message) => terminal::error(message),
        Failure::Operator { message, next } => {
            terminal::error(message);
            render::basis::suggest(next);
        }
        Failure::Pipeline(excerpt) => terminal::status(excerpt),
        Failure::ClosedPipe | Failure::Signal(_) => {}
    }
    failure.exit_code()
}

fn serve(cli: EmbeddedCli) -> Result {
    let _telemetry = prober_telemetry::init("prober-collector", "warn", &cli.logs, true);
    block_on(embedded::serve(Home::within(&cli.folder)))
}

fn run(name: &str, Cli { command, common, logs }: Cli) -> Result {
    let context = Context::new(common);
    let _telemetry = prober_telemetry::init("prober", "warn", &logs, false);
    let span = tracing::info_span!("command", otel.name = format!("prober {name}"));
    if let Ok(parent) = env::var("TRACEPARENT") {
        prober_telemetry::set_parent(&span, &parent);
    }
    let outcome = block_on(async {
        tokio::select! {
            biased;
            Ok(signal) = context.interrupt.fatal() => Err(Failure::Signal(signal)),
            outcome = commands::dispatch(&context, command).instrument(span) => outcome,
        }
    });
    if matches!(outcome, Err(Failure::Hung(_))) {
        // Dropping it waits for the embedded collector to exit.
        std::mem::forget(context);
    }
    outcome
}

/// Runs the work, then drops every task that it left: that kills any replay still in progress.
fn block_on(work: impl Future<Output = Result>) -> Result {
    let runtime = tokio::runtime::Runtime::new().map_err(|error| Failure::Failed(format!("cannot start: {error}")))?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(WIND_DOWN);
    outcome
}
