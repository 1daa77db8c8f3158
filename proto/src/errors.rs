//! Stable error codes. Each travels as the `reason` of a `google.rpc.ErrorInfo` in the domain `prober`.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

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

    /// A status with this code. The message names the cause and the remedy.
    pub fn status(self, message: impl Into<String>) -> Status {
        let (code, reason) = self.parts();
        Status::with_error_details(code, message, ErrorDetails::with_error_info(reason, "prober", HashMap::new()))
    }
}

/// The `reason` that a collector put in a status, if any.
pub fn reason_of(status: &Status) -> Option<String> {
    status.get_details_error_info().map(|info| info.reason)
}
