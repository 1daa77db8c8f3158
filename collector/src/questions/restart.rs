//! Starting an answer again, once warm replays that it may rest on have turned out not to be trustworthy.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use foldhash::HashMap;
use prober_proto::v1;
use prober_provenance::RecordId;

/// What one operator's replays have cost.
#[derive(Clone, Copy, Default)]
pub(super) struct Spent {
    pub(super) executions: u64,
    pub(super) warm: u64,
    pub(super) records_fed: u64,
    pub(super) tokens: Option<v1::Tokens>,
}

/// What one attempt leaves to the next. Operators go by name, since a live run's datasets may be numbered afresh.
#[derive(Default)]
pub(super) struct Restart {
    is_due: Cell<bool>,
    /// When the first attempt began.
    began: Cell<Option<Instant>>,
    spent: RefCell<BTreeMap<String, Spent>>,
    cold: RefCell<BTreeSet<String>>,
    /// The sets that the caller has been given, and whether the latest attempt has found each.
    given: RefCell<HashMap<Vec<RecordId>, bool>>,
}

impl Restart {
    /// Repeats an attempt until it stands. That ends, because each repeat has one operator fewer that can be warm.
    pub(super) fn until_it_stands<T>(&self, mut attempt: impl FnMut() -> T) -> T {
        loop {
            let answer = attempt();
            if !self.is_due.take() {
                // The next answer of the same call has a budget of its own.
                self.began.set(None);
                self.spent.borrow_mut().clear();
                return answer;
            }
            self.given.borrow_mut().values_mut().for_each(|is_found| *is_found = false);
        }
    }

    pub(super) fn ask<'n>(&self, cold: &str, began: Instant, spent: impl Iterator<Item = (&'n str, Spent)>) {
        self.is_due.set(true);
        self.began.set(Some(began));
        self.cold.borrow_mut().insert(cold.into());
        self.spent.borrow_mut().extend(spent.map(|(name, spent)| (name.to_owned(), spent)));
    }

    /// Notes that this attempt has found a set, and tells whether the caller has yet to be given it.
    pub(super) fn is_news(&self, set: &[RecordId]) -> bool {
        self.given.borrow_mut().insert(set.to_vec(), true).is_none()
    }

    /// Whether an earlier attempt gave a set that this one has not found.
    pub(super) fn has_lost_a_set(&self) -> bool {
        self.given.borrow().values().any(|is_found| !is_found)
    }

    pub(super) fn is_due(&self) -> bool {
        self.is_due.get()
    }

    pub(super) fn is_cold(&self, operator: &str) -> bool {
        self.cold.borrow().contains(operator)
    }

    pub(super) fn began(&self) -> Option<Instant> {
        self.began.get()
    }

    pub(super) fn spent_on(&self, operator: &str) -> Spent {
        self.spent.borrow().get(operator).copied().unwrap_or_default()
    }

    pub(super) fn executions(&self) -> u64 {
        self.spent.borrow().values().map(|spent| spent.executions).sum()
    }

    pub(super) fn tokens(&self) -> u64 {
        self.spent
            .borrow()
            .values()
            .filter_map(|spent| spent.tokens)
            .map(v1::Tokens::total)
            .fold(0, u64::saturating_add)
    }
}
