//! The replays of one operator that failed in one question.

use prober_provenance::internal::Doubt;

/// How a sidecar's message begins for a program that exited with an error. A signal or a timeout has other words.
const EXITED: &str = "it ended with exit status";

#[derive(Clone, Default)]
pub(super) struct Failures(Vec<Failure>);

#[derive(Clone)]
struct Failure {
    key: u128,
    message: String,
    is_excused: bool,
}

impl Failures {
    pub(super) fn add(&mut self, key: u128, message: String) {
        self.0.push(Failure { key, message, is_excused: false });
    }

    pub(super) fn is_crash(&self, key: u128) -> bool {
        self.0.iter().rfind(|failure| failure.key == key).is_some_and(|failure| failure.message.starts_with(EXITED))
    }

    pub(super) fn excuse(&mut self, key: u128) {
        self.0.iter_mut().filter(|failure| failure.key == key).for_each(|failure| failure.is_excused = true);
    }

    /// What the answer says of those that are not excused.
    pub(super) fn doubt(&self) -> Option<Doubt> {
        let mut failures = self.0.iter().filter(|failure| !failure.is_excused);
        let first = failures.next()?;
        Some(Doubt::Failed(1 + failures.count() as u64, first.message.clone()))
    }
}
