//! Questions about something that no one record says: that an operator failed in a certain way, or that two records agree.
//!
//! The search knows only records. So it is shown the execution as one that wrote a single made-up record, and a replay as
//! one that writes it exactly when the same thing is so again.

mod failure;
mod pair;
mod signature;

use std::sync::Arc;

use bytes::Bytes;
use prober_proto::{Digest, RecordsBuilder};
use prober_provenance::{ExecutionId, Written};

pub(super) use self::{failure::FailureTest, pair::Pair, signature::Signature};
use crate::{replicas::Ended, store::Replayed, streamed::Sieve};

/// The made-up record's position, which no real one has.
pub(super) const POSITION: u64 = 0;
/// Its bytes, in the outputs of replays. Hints are taken from [`Recast::text`].
pub(super) const RECORD: &[u8] = b"it is so";

pub(super) struct Recast {
    pub(super) execution: ExecutionId,
    pub(super) test: Test,
}

pub(super) enum Test {
    Failure(FailureTest),
    Pair(Pair),
}

impl Recast {
    pub(super) fn written(&self) -> Written {
        Written { execution: self.execution, position: POSITION }
    }

    pub(super) fn failure(&self) -> Option<&FailureTest> {
        if let Test::Failure(failure) = &self.test { Some(failure) } else { None }
    }

    pub(super) fn pair(&self) -> Option<&Pair> {
        if let Test::Pair(pair) = &self.test { Some(pair) } else { None }
    }

    /// Words that the causes are likely to hold.
    pub(super) fn text(&self) -> Bytes {
        match &self.test {
            Test::Failure(failure) => failure.signature().hints().into(),
            Test::Pair(pair) => pair.text.clone(),
        }
    }

    /// The real output around which to place a window.
    pub(super) fn focus(&self) -> Option<u64> {
        self.pair().map(|pair| pair.later_position)
    }

    /// Keeps its replays apart, in memory, from those of any other question.
    pub(super) fn label(&self) -> String {
        match &self.test {
            Test::Failure(failure) => failure.label(),
            Test::Pair(pair) => pair.label(),
        }
    }

    /// What must be kept of the output of a streamed replay.
    pub(super) fn sieve(&self) -> Sieve {
        match &self.test {
            Test::Failure(_) => Sieve { digest: Arc::new(|_| Digest(0)), room: Default::default() },
            Test::Pair(pair) => pair.sieve(),
        }
    }

    /// Turns what a replay did into what it is shown to have written. A failure of another kind is left as it is.
    pub(super) fn judge(&self, ended: &mut Ended) {
        let is_so = match (&self.test, &ended.result) {
            (Test::Failure(failure), _) if failure.is_repeated_by(ended) => true,
            (Test::Failure(_), Ok(_)) => false,
            (Test::Pair(pair), Ok(output)) => match pair.is_in(output) {
                Ok(is_in) => is_in,
                // Whoever reads a damaged output says so.
                Err(_) => return,
            },
            (_, Err(_)) => return,
        };
        let blocks = Vec::from_iter(is_so.then(|| RecordsBuilder::from_iter([RECORD]).pack()));
        ended.result = Ok(Replayed { blocks, was_warm: ended.was_warm, ..Replayed::default() });
    }
}
