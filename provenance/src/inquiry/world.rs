//! One evaluation of the pipeline: which source records are there, and what has followed from that so far.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::Bag;
use crate::run::{DatasetId, ExecutionId, Fed, RecordId, Value};

/// A choice of source records, and what has been worked out for it.
pub(super) struct World {
    /// Sorted: the only records present or, if `all_but`, the only ones absent.
    pub(super) records: Vec<RecordId>,
    pub(super) all_but: bool,
    /// Take nothing from monotonicity.
    pub(super) exact: bool,
    /// Some operator's output is unknown, and was taken to be less than it may be.
    pub(super) unsure: bool,
    /// Where only some equal copies remain, these are the ones taken to have gone.
    pub(super) gone: HashSet<RecordId>,
    /// For each value: the copies found, and whether there can be no more.
    pub(super) counts: HashMap<(DatasetId, Value), (u32, bool)>,
    pub(super) feeds: HashMap<ExecutionId, Rc<[Fed]>>,
    pub(super) outputs: HashMap<ExecutionId, Rc<[Value]>>,
    pub(super) changes: HashMap<DatasetId, Rc<Change>>,
}

/// How a dataset differs from the baseline: nothing at all or, for `all_but`, what was captured.
#[derive(Default)]
pub(super) struct Change {
    /// The copies gained or, for `all_but`, lost.
    pub(super) copies: Bag,
    /// Values that its operator never wrote in the run.
    pub(super) novel: Vec<Value>,
}

impl World {
    pub(super) fn only(records: Vec<RecordId>) -> Self {
        Self {
            records,
            all_but: false,
            exact: false,
            unsure: false,
            gone: HashSet::default(),
            counts: HashMap::default(),
            feeds: HashMap::default(),
            outputs: HashMap::default(),
            changes: HashMap::default(),
        }
    }

    pub(super) fn all_but(records: Vec<RecordId>) -> Self {
        Self { all_but: true, ..Self::only(records) }
    }

    pub(super) fn is_everything(&self) -> bool {
        self.all_but && self.records.is_empty()
    }

    fn lists(&self, record: RecordId) -> bool {
        self.records.binary_search(&record).is_ok()
    }

    pub(super) fn contains(&self, record: RecordId) -> bool {
        self.lists(record) != self.all_but
    }
}
