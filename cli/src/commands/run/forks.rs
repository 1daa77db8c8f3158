//! One Python that has imported DuckDB, whose forks run the queries of a pipeline that has many.

use std::{
    fs::Permissions,
    os::{
        fd::OwnedFd,
        unix::{fs::PermissionsExt, net::UnixListener},
    },
    path::PathBuf,
    process::Stdio,
};

use prober_sidecar::Module;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::pipeline::Pipeline;

/// Fewer start as soon by themselves.
const FEWEST_QUERIES: usize = 4;

pub(super) struct Forks {
    _process: Child,
    folder: TempDir,
}

impl Forks {
    /// Whatever goes wrong here, each query still starts by itself, and tells of what it lacks.
    pub(super) fn start(pipeline: &Pipeline) -> Option<Self> {
        pipeline.operators.iter().filter(|operator| operator.is_sql()).nth(FEWEST_QUERIES - 1)?;
        let is_postgres = pipeline.server().is_some();
        let more: &[&str] = if is_postgres { &["prober.dbt.queries", "yaml", "jinja2.sandbox"] } else { &[] };
        let words = Module::new("prober.sql.forks", more).words();
        // Not among the run's scratch files, since a socket's path must be short.
        let folder = tempfile::Builder::new().prefix("prober-").permissions(Permissions::from_mode(0o700)).tempdir();
        let folder = folder.ok()?;
        let listener = OwnedFd::from(UnixListener::bind(address_in(&folder)).ok()?);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir(&pipeline.folder).kill_on_drop(true);
        let _process = command.stdin(listener).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().ok()?;
        Some(Self { _process, folder })
    }

    pub(super) fn address(&self) -> PathBuf {
        address_in(&self.folder)
    }
}

fn address_in(folder: &TempDir) -> PathBuf {
    folder.path().join("forks")
}
