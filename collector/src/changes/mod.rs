//! How two runs differ: in the records of a dataset, and in the operators that wrote them.
//!
//! - Datasets are bags, and are matched by name. One that a run lacks counts as empty there.
//! - Counts are exact for the records that are stored. `gaps` tells where those may not be all.
//! - Pairing a removed record with an added one is a guess, which is made only for people to read.

mod bags;
mod edits;
mod fields;
mod gaps;
mod listing;
mod operators;
mod side;

use std::sync::Arc;

use self::side::Side;
pub(crate) use self::{
    bags::Changes,
    edits::Edit,
    fields::changed_fields,
    gaps::{Shortfall, shortfalls},
    listing::{Listed, in_order},
    operators::OperatorChange,
};
use crate::store::{Dataset, RunState, Store, StoreError};

/// Is called between blocks, and ends the work with an error of the caller's.
pub(crate) type Check<'a, E> = &'a dyn Fn() -> Result<(), E>;

/// Two runs, as they stood at one moment.
pub(crate) struct Comparison {
    pub(crate) store: Arc<Store>,
    pub(crate) old: Arc<RunState>,
    pub(crate) new: Arc<RunState>,
}

impl Comparison {
    /// The datasets of the new run, each after those that it reads, and then those that only the old run has.
    pub(crate) fn names(&self) -> Vec<&str> {
        let [old, new] = [&self.old, &self.new].map(|run| run.graph().datasets.iter().map(Dataset::name));
        new.chain(old.filter(|name| self.new.graph().id(name).is_none())).collect()
    }

    /// A dataset in the old run and in the new one.
    pub(crate) fn datasets(&self, name: &str) -> [Option<&Dataset>; 2] {
        [&self.old, &self.new].map(|run| run.graph().id(name).map(|id| run.graph().get(id)))
    }

    /// The records that a dataset has gained and lost.
    pub(crate) fn records<E: From<StoreError>>(&self, name: &str, check: Check<E>) -> Result<Changes, E> {
        let [old, new] = self.sides(name);
        let mut changes = bags::compare(&old.blocks(check)?, &new.blocks(check)?, bags::MOST_HELD)?;
        changes.has_moved &= old.has_an_order() && new.has_an_order();
        Ok(changes)
    }

    /// Which of a dataset's changes look like one record before and after an edit, by rising position in the new run.
    pub(crate) fn edits<E: From<StoreError>>(
        &self,
        name: &str,
        changes: &Changes,
        check: Check<E>,
    ) -> Result<Vec<Edit>, E> {
        let operators = [&self.new, &self.old].into_iter().flat_map(|run| &run.graph().datasets);
        let mut keys = operators.flat_map(|dataset| &dataset.operator.foreign_keys).filter(|key| key.dataset == name);
        edits::pair(self.sides(name), keys.next().map(|key| key.key.as_str()), changes, check)
    }

    /// How the operator that writes a dataset differs. It does not if either run lacks the dataset.
    pub(crate) fn operator(&self, name: &str) -> OperatorChange {
        match self.datasets(name) {
            [Some(old), Some(new)] => OperatorChange::between((&self.old, old), (&self.new, new)),
            _ => OperatorChange::default(),
        }
    }

    /// A field that either run ignores is ignored in both, or else every record would differ.
    pub(crate) fn ignored(&self, name: &str) -> Vec<String> {
        self.datasets(name).into_iter().flatten().flat_map(|dataset| dataset.operator.ignore.clone()).collect()
    }

    fn sides(&self, name: &str) -> [Side<'_>; 2] {
        let ([old, new], ignore) = (self.datasets(name), self.ignored(name));
        [(&self.old, old), (&self.new, new)].map(|(run, dataset)| Side::new(&self.store, run, dataset, &ignore))
    }
}
