//! How a command ends when it has no answer.

use std::{fmt::Display, io, path::Path, process::ExitCode};

use prober_proto::{ErrorCode, internal::describe, reason_of};
use tonic::Status;

pub(crate) type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// Every message names the cause and, where there is one, the remedy.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The work failed, or nothing matched.
    Failed(String),
    /// An operator failed. The command is the one that asks why.
    Operator { message: String, next: String },
    /// The collector has stopped answering.
    Hung(String),
    /// The command line is wrong.
    Usage(String),
    /// The pipeline file is wrong. The text shows where, and is ready for a terminal.
    Pipeline(String),
    /// Whoever read stdout has seen enough.
    ClosedPipe,
    /// Ended by the signal with this number.
    Signal(u8),
}

impl Failure {
    /// For `map_err` on file operations: "cannot read x.csv: …".
    pub(crate) fn file<E: Display>(verb: &str, path: &Path) -> impl FnOnce(E) -> Self {
        move |error| Self::Failed(format!("cannot {verb} {}: {error}", path.display()))
    }

    pub(crate) fn stdout(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::Failed(format!("cannot write to stdout: {error}")),
        }
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::ClosedPipe => 0,
            Self::Failed(_) | Self::Operator { .. } | Self::Hung(_) => 1,
            Self::Usage(_) | Self::Pipeline(_) => 2,
            Self::Signal(number) => 128 + number,
        })
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let usage = [ErrorCode::InvalidRequest, ErrorCode::InvalidExpression].map(ErrorCode::reason);
        let message = describe(&status);
        match reason_of(&status) {
            Some(reason) if usage.contains(&reason.as_str()) => Self::Usage(message),
            _ => Self::Failed(message),
        }
    }
}
