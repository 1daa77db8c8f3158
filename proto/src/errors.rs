//! Stable error codes. Each travels as the `reason` of a `google.rpc.ErrorInfo` in the domain `prober`.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::limits::MAX_ERROR_BYTES;

/// Why a call was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorCode {
    /// The request is malformed, and sending it again will not help.
    InvalidRequest,
    /// A CEL expression does not parse, or is too large.
    InvalidExpression,
    /// No such pipeline, run, dataset or record.
    NotFound,
    /// No token, or an unknown one.
    Unauthenticated,
    /// The token lacks the right, or the pipeline.
    Forbidden,
    /// The collector's disk is nearly full. Try again later.
    DiskFull,
    /// Too many questions at once. Try again later.
    Busy,
    /// The collector is shutting down. Try again later.
    ShuttingDown,
    /// The run was deleted while it was being captured.
    RunDeleted,
    /// The run's operators read each other in a circle.
    Cycle,
    /// The store could not be read or written.
    Storage,
}

impl ErrorCode {
    fn parts(self) -> (Code, &'static str) {
        match self {
            Self::InvalidRequest => (Code::InvalidArgument, "INVALID_REQUEST"),
            Self::InvalidExpression => (Code::InvalidArgument, "INVALID_EXPRESSION"),
            Self::NotFound => (Code::NotFound, "NOT_FOUND"),
            Self::Unauthenticated => (Code::Unauthenticated, "UNAUTHENTICATED"),
            Self::Forbidden => (Code::PermissionDenied, "FORBIDDEN"),
            Self::DiskFull => (Code::ResourceExhausted, "DISK_FULL"),
            Self::Busy => (Code::ResourceExhausted, "BUSY"),
            Self::ShuttingDown => (Code::Unavailable, "SHUTTING_DOWN"),
            Self::RunDeleted => (Code::FailedPrecondition, "RUN_DELETED"),
            Self::Cycle => (Code::FailedPrecondition, "CYCLE"),
            Self::Storage => (Code::Internal, "STORAGE"),
        }
    }

    /// The `reason` on the wire.
    pub fn reason(self) -> &'static str {
        self.parts().1
    }

    /// A status with this code. The message names the cause and the remedy, and loses its middle if it is long.
    pub fn status(self, message: impl Into<String>) -> Status {
        let (code, reason) = self.parts();
        Status::with_error_details(
            code,
            shortened(message.into()),
            ErrorDetails::with_error_info(reason, "prober", HashMap::new()),
        )
    }
}

fn shortened(message: String) -> String {
    if message.len() <= MAX_ERROR_BYTES {
        return message;
    }
    let half = (MAX_ERROR_BYTES - '…'.len_utf8()) / 2;
    let start = message.char_indices().take_while(|(at, c)| at + c.len_utf8() <= half).map(|(_, c)| c);
    let end = message.char_indices().skip_while(|(at, _)| *at < message.len() - half).map(|(_, c)| c);
    start.chain(['…']).chain(end).collect()
}

/// Why a call failed, for a person. A status with no `reason` did not come from a collector, but from the way to it.
pub fn describe(status: &Status) -> String {
    let message = status.message();
    if reason_of(status).is_some() || message.contains("collector") {
        return message.into();
    }
    // This is how tonic reports a reply that is not gRPC.
    match message.rsplit_once("with status: ").map(|(_, reply)| reply) {
        Some(reply) if reply.starts_with("413") => {
            format!("something before the collector answered {reply}: lift its limit, in nginx `client_max_body_size`")
        }
        Some(reply) => format!(
            "something before the collector answered {reply}: check that the collector is running, and that its load \
             balancer passes gRPC"
        ),
        None => format!(
            "the call to the collector failed ({:?}: {message}): check that it is running, and its URL and TLS settings",
            status.code()
        ),
    }
}

/// The innermost cause, since the layers of a network library around it say little.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

/// The `reason` that a collector put in a status, if any.
pub fn reason_of(status: &Status) -> Option<String> {
    status.get_details_error_info().map(|info| info.reason)
}
