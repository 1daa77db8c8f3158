//! Warnings about what may happen to every call, which must not flood the log.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const QUIET: Duration = Duration::from_secs(10);

/// When it was last made, and how often it has been held back since.
pub(super) struct Complaint(Mutex<(Option<Instant>, u64)>);

impl Complaint {
    pub(super) const fn new() -> Self {
        Self(Mutex::new((None, 0)))
    }

    pub(super) fn make(&self, text: impl Display) {
        let mut state = self.0.lock();
        if state.0.is_some_and(|last| last.elapsed() < QUIET) {
            state.1 += 1;
            return;
        }
        let (_, held_back) = std::mem::replace(&mut *state, (Some(Instant::now()), 0));
        drop(state);
        match held_back {
            0 => tracing::warn!("{text}"),
            _ => tracing::warn!("{text} (and {held_back} more times since this was last logged)"),
        }
    }
}
