//! Which of the collector's refusals are worth another try, and when.

use std::time::Duration;

pub(crate) use prober_proto::internal::describe;
use prober_proto::{ErrorCode, reason_of};
use tonic::{Code, Status};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The collector is down, busy or full.
    Passing,
    /// The token is not good enough, until someone changes it or its rights.
    Access,
    /// The same request will never do.
    Permanent,
    /// Nobody wants the capture any more.
    RunDeleted,
}

impl Refusal {
    pub(crate) fn of(status: &Status) -> Self {
        match (status.code(), reason_of(status)) {
            (_, Some(reason)) if reason == ErrorCode::RunDeleted.reason() => Self::RunDeleted,
            (Code::Unauthenticated | Code::PermissionDenied, _) => Self::Access,
            // Without a reason it may have come from a proxy on the way.
            (Code::InvalidArgument | Code::FailedPrecondition, Some(_)) => Self::Permanent,
            _ => Self::Passing,
        }
    }
}

/// Pauses that double, with jitter so that sidecars do not all return at once.
#[derive(Default)]
pub(crate) struct Backoff {
    pub(crate) failures: u32,
}

impl Backoff {
    pub(crate) fn next_pause(&mut self) -> Duration {
        let pause = FIRST_PAUSE.saturating_mul(1 << self.failures.min(16)).min(LONGEST_PAUSE);
        self.failures += 1;
        pause.mul_f32(0.5 + fastrand::f32() / 2.0)
    }
}
