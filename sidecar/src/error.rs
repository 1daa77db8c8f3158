//! The errors of the library.

use std::io;

/// Why the sidecar could not do what was asked. Each message names the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Settings that cannot work.
    #[error("{0}")]
    Settings(String),
    /// The operator's program could not be started.
    #[error("cannot run {program}: {cause}")]
    Start {
        /// The first word of its command.
        program: String,
        /// What the system said.
        cause: io::Error,
    },
    /// A file or a pipe failed.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was being done.
        action: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The collector has not acknowledged everything.
    #[error("{0}")]
    Undelivered(String),
}

impl Error {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { action: action.into(), cause }
    }
}

impl From<prober_proto::InvalidName> for Error {
    fn from(error: prober_proto::InvalidName) -> Self {
        Self::Settings(error.to_string())
    }
}
