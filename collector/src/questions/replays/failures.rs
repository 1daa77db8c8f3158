//! The replays of one operator that failed in one question.

use prober_provenance::internal::Doubt;

#[derive(Clone, Default)]
pub(super) struct Failures(Vec<Failure>);

#[derive(Clone)]
struct Failure {
    key: u128,
    message: String,
    /// The program exited with an error, rather than being killed or timed out.
    is_crash: bool,
    is_excused: bool,
}

impl Failures {
    pub(super) fn add(&mut self, key: u128, message: String, is_crash: bool) {
        self.0.push(Failure { key, message, is_crash, is_excused: false });
    }

    pub(super) fn is_crash(&self, key: u128) -> bool {
        self.0.iter().rfind(|failure| failure.key == key).is_some_and(|failure| failure.is_crash)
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
