//! Signatures whose bodies are being written.
#![allow(unused_variables)]

use std::{
    io::{self, Read, Write},
    path::{Path, PathBuf},
    process::ExitStatus,
    time::Duration,
};

use prober_proto::client::Dialer;

use crate::{CancellationToken, CaptureSettings, Error, Operator, ReplaySettings, Source};

/// How an operator's run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// With a status that counts as success.
    Succeeded,
    /// With any other status, or by a signal.
    Failed,
    /// It was killed at its `timeout`.
    TimedOut,
    /// It was killed at the caller's word.
    Cancelled,
}

/// An operator's run, once the collector has all of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// How it ended.
    pub verdict: Verdict,
    /// Its exit status.
    pub status: ExitStatus,
    /// The end of what it wrote on stderr.
    pub stderr: String,
    /// What was captured of its output.
    pub captured: Captured,
}

/// What a capture held.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Captured {
    /// How many records the operator or source gave.
    pub records: u64,
    /// How many records, of its inputs too, could not be kept.
    pub lost: u64,
}

/// What [`flush`] did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Flushed {
    /// How many captures it delivered.
    pub delivered: usize,
    /// How many it left to the running sidecars that hold them.
    pub live: usize,
    /// For each that is still in the spool, the cause and the remedy.
    pub problems: Vec<String>,
}

/// Runs an operator on `files`, one for each of its inputs, and blocks until the collector has everything.
///
/// Its stdout is copied to `stdout` and its stderr to `stderr`. It has its own process group, so the caller must
/// cancel on Ctrl-C.
pub fn run_operator(
    operator: &Operator,
    files: &[PathBuf],
    settings: &CaptureSettings,
    stdout: impl Write + Send,
    stderr: impl Write + Send,
    cancel: &CancellationToken,
) -> Result<Outcome, Error> {
    Err(Error::io("run an operator")(io::ErrorKind::Unsupported.into()))
}

/// Captures a source from its bytes, and blocks until the collector has everything.
pub fn capture_source(source: &Source, settings: &CaptureSettings, bytes: impl Read) -> Result<Captured, Error> {
    Err(Error::io("capture a source")(io::ErrorKind::Unsupported.into()))
}

/// As [`capture_source`], from records and the lines on which they start (0 if unknown).
pub fn capture_records<R: AsRef<[u8]>>(
    source: &Source,
    settings: &CaptureSettings,
    records: impl IntoIterator<Item = io::Result<(R, u64)>>,
) -> Result<Captured, Error> {
    Err(Error::io("capture a source")(io::ErrorKind::Unsupported.into()))
}

/// Serves replays of an operator until cancelled, and dials again whenever the collector goes away.
///
/// `attached` is called each time that the collector accepts it. Cancelling or dropping kills the replays in progress.
/// Fails if the collector refuses it for good.
pub async fn serve_replays(
    operator: Operator,
    settings: ReplaySettings,
    attached: impl FnMut() + Send,
    cancel: CancellationToken,
) -> Result<(), Error> {
    operator.check()?;
    let _ = (operator.accepts(0, false), crate::Framer::new(operator.output).is_midway());
    Err(Error::io("serve replays")(io::ErrorKind::Unsupported.into()))
}

/// Delivers the captures in a spool folder that no running sidecar holds, giving up on any that makes no progress for
/// as long as `patience`.
pub async fn flush(spool: &Path, dialer: &Dialer, patience: Duration) -> Result<Flushed, Error> {
    Err(Error::io("flush")(io::ErrorKind::Unsupported.into()))
}
