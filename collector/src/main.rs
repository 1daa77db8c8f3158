//! `prober-collector`: the server.

use std::{io::Write, process::ExitCode};

use clap::Parser;
use prober_collector::{Collector, Config};
use prober_telemetry::LogSettings;
use tokio::signal::unix::{SignalKind, signal};

const EXAMPLES: &str = "Examples:
  prober-collector --data /var/lib/prober
  prober-collector --listen 0.0.0.0:7433 --tokens tokens.toml --tls-cert cert.pem --tls-key key.pem --retain-for 7d";

/// Stores what sidecars capture, and answers questions about it
#[derive(Parser)]
#[command(name = "prober-collector", version, after_help = EXAMPLES)]
struct Flags {
    #[command(flatten)]
    config: Config,
    #[command(flatten)]
    logs: LogSettings,
}

#[tokio::main]
async fn main() -> ExitCode {
    let flags = Flags::parse();
    let _telemetry = prober_telemetry::init("prober-collector", "warn,prober=info", &flags.logs, true);
    match serve(flags.config).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "prober-collector: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn serve(config: Config) -> Result<(), Box<dyn std::error::Error>> {
    // RocksDB creates its files for all to read.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let collector = Collector::start(config).await?;
    let _ = writeln!(
        std::io::stdout(),
        "listening on {} {}",
        collector.grpc_url(),
        collector.http_url().unwrap_or_default()
    );
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("shutting down");
    collector.shutdown().await;
    Ok(())
}
