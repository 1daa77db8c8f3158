//! Asks the Python package to do what takes a dbt project's manifest, profile or database.

use std::{path::Path, process::Stdio};

use prober_sidecar::Module;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::{io::AsyncWriteExt, process::Command};

use crate::failure::{Failure, Result};

/// Has `prober.dbt.tasks` do one task, in `folder`. The request goes to its stdin, and the reply is its stdout.
pub(crate) async fn ask<T: DeserializeOwned>(task: &str, request: &Value, folder: &Path) -> Result<T> {
    let mut module = Module::new("prober.dbt.tasks", [task]);
    module.extra = Some("dbt");
    let words = module.words();
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).current_dir(folder).kill_on_drop(true);
    let unstarted =
        |error| Failure::Failed(format!("cannot run {}: {error}: set PROBER_PYTHON to a Python", words[0].display()));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(unstarted)?;
    if let Some(mut stdin) = child.stdin.take() {
        // If it has ended already, its stderr says why.
        let _ = stdin.write_all(request.to_string().as_bytes()).await;
    }
    let ended = child.wait_with_output().await.map_err(unstarted)?;
    serde_json::from_slice(&ended.stdout).ok().filter(|_| ended.status.success()).ok_or_else(|| {
        Failure::Failed(match String::from_utf8_lossy(&ended.stderr).trim() {
            "" => format!("Python ended with {} while it read the dbt project", ended.status),
            said => said.into(),
        })
    })
}
