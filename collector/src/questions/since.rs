//! The `Why` call with `since`: gathering the changes between two runs, and showing those that are the cause.

use std::sync::Arc;

use bytes::Bytes;
use prober_proto::v1;
use prober_provenance::{
    DatasetId, Question, RecordId, Stop,
    internal::{self as provenance, Budget, Cause, Change, Claim, Doubt, History, Host, Records, Restored},
};
use tonic::Status;

use super::{
    asking::{Allowance, Result, failure},
    recast::{Recast, Test},
    stored::{Stored, digest_of},
};
use crate::{
    changes::{Comparison, shortfalls},
    errors::invalid,
    store::{Reader, RunState},
    view::View,
};

/// The changed records are held in memory, up to this size.
const MOST_BYTES: usize = 128 << 20;
/// What is held for each change beyond its bytes.
const CHANGE_OVERHEAD: usize = 150;

/// The changes to the datasets at which a trail ends.
pub(super) struct Since {
    comparison: Comparison,
    changes: Vec<Change>,
    texts: Vec<Bytes>,
    edits: Vec<[usize; 2]>,
    /// For each change: the record in the run that has it.
    records: Vec<RecordId>,
    /// The datasets of which the older run holds only a part.
    partial: Vec<DatasetId>,
    /// Those whose unchanged records are in another order, and whether that is all that happened to one.
    shuffled: Vec<DatasetId>,
    is_reordered: bool,
    pub(super) changed_operators: Vec<String>,
}

impl Since {
    /// Also gives the removed records to `stored`, for replays.
    pub(super) fn gather(
        allowance: &Allowance,
        older: &str,
        target: DatasetId,
        back_to: Option<DatasetId>,
        stored: &mut Stored,
    ) -> std::result::Result<Self, Status> {
        let (shared, new) = (allowance.asking.shared, stored.run.clone());
        let comparison = Comparison { store: shared.store.clone(), old: allowance.asking.older_run(older)?, new };
        let (changes, texts, edits, records, partial, shuffled, is_reordered, changed_operators) = Default::default();
        let mut since =
            Self { comparison, changes, texts, edits, records, partial, shuffled, is_reordered, changed_operators };
        let (graph, mut crossed) = (stored.run.graph(), vec![target]);
        for id in graph.upstream(target).into_iter().rev() {
            let (dataset, is_end) = (graph.get(id), Some(id) == back_to || graph.get(id).inputs.is_empty());
            let older = since.comparison.datasets(dataset.name())[0];
            if !crossed.contains(&id) {
                continue;
            } else if is_end {
                if older.is_some_and(|older| !shortfalls(shared, &since.comparison.old, older).is_empty()) {
                    since.partial.push(id);
                }
                match since.add_changes(allowance, id, stored) {
                    // `find` sees that time has run out.
                    Ok(()) | Err(Refusal::Stop(Stop::Budget)) => {}
                    Err(Refusal::Stop(stop)) => return Err(failure(stop)),
                    Err(Refusal::Because(cause)) => return Err(invalid(cause)),
                }
            } else {
                crossed.extend(&dataset.inputs);
                if older.is_none() || since.comparison.operator(dataset.name()).is_changed() {
                    since.changed_operators.insert(0, dataset.name().into());
                }
            }
        }
        Ok(since)
    }

    fn add_changes(
        &mut self,
        budget: &dyn Budget,
        id: DatasetId,
        stored: &mut Stored,
    ) -> std::result::Result<(), Refusal> {
        let (Comparison { store, old, new }, dataset) = (&self.comparison, stored.run.graph().get(id));
        let (name, older) = (dataset.name(), old.graph().id(dataset.name()));
        let columns =
            |header: &Option<v1::Header>| header.as_ref().map(|header| (header.columns.clone(), header.delimiter));
        if older.is_some_and(|older| columns(&old.graph().get(older).header) != columns(&dataset.header)) {
            return Err(Refusal::Because(format!(
                "{name} has other columns than in {}, so its old rows cannot be mixed with its new ones: `prober diff` \
                 shows them, and --back-to can start from a later dataset",
                old.meta.name
            )));
        }
        let changes = self.comparison.records::<Stop>(name, &|| budget.check())?;
        let too_many = || {
            let count = changes.added_count + changes.removed_count;
            Refusal::Because(format!("{name} has {count} changes, which are too many to search: ask without --since"))
        };
        if !changes.are_all_listed() {
            return Err(too_many());
        }
        self.is_reordered |= changes.is_reordered();
        self.shuffled.extend(changes.has_moved.then_some(id));
        for edit in self.comparison.edits::<Stop>(name, &changes, &|| budget.check())? {
            let removal = changes.removed.partition_point(|removed| removed.position < edit.old);
            let addition = changes.removed.len() + changes.added.partition_point(|&added| added < edit.new);
            self.edits.push([removal, addition].map(|at| self.changes.len() + at));
        }
        let mut readers = [old, new].map(|run| Reader::new(store.clone(), run.clone()));
        let removed =
            changes.removed.iter().filter_map(|it| Some((RecordId::new(older?, it.position), Some(it.before))));
        let mut bytes: usize = self.texts.iter().map(|text| text.len() + CHANGE_OVERHEAD).sum();
        for (record, before) in removed.chain(changes.added.iter().map(|&position| (RecordId::new(id, position), None)))
        {
            let text = text_in(&mut readers[usize::from(before.is_none())], record)?;
            bytes += text.len() + CHANGE_OVERHEAD;
            if bytes > MOST_BYTES {
                return Err(too_many());
            }
            self.changes.push(before.map_or(Change::Added(record), |before| {
                let digest = digest_of(dataset, &text);
                stored.restored.insert((id, digest), text.clone());
                Change::Removed(Restored { before: RecordId::new(id, before), digest })
            }));
            self.texts.push(text);
            self.records.push(record);
        }
        Ok(())
    }

    /// With no `question`, the trail ends at the target itself.
    pub(super) fn find(
        &self,
        host: Host,
        stored: &Stored,
        target: RecordId,
        question: Option<&Question>,
    ) -> Result<Cause> {
        self.partial.iter().for_each(|&dataset| host.ledger.doubt(dataset, Doubt::OlderRunPartial));
        let new_copies = self.new_copies(stored, target)?;
        if host.ledger.within_budget(host.budget.check())?.is_none() {
            return Ok(Cause::default());
        }
        let Some(question) = question.filter(|_| new_copies > 0) else {
            let (digest, _) = stored.record(target)?;
            let is_copy = |&at: &usize| {
                matches!(self.changes[at], Change::Added(_))
                    && digest_of(stored.run.graph().get(target.dataset), &self.texts[at]) == digest
            };
            let own = (0..self.changes.len()).filter(|_| new_copies > 0).find(is_copy);
            own.is_none().then(|| host.ledger.doubt(target.dataset, Doubt::Unchanged));
            host.ledger.gave_set(true);
            return Ok(Cause { claim: Claim::Sets, changes: Some(Vec::from_iter(own)), order_matters: None });
        };
        let Self { changes, texts, edits, shuffled, .. } = self;
        let cause = provenance::since(host, question, &History { changes, texts, edits, shuffled, new_copies })?;
        let needs_no_change = cause.changes.as_ref().is_some_and(Vec::is_empty);
        if needs_no_change && (self.changed_operators.is_empty() || self.is_reordered || cause.order_matters.is_some())
        {
            host.ledger.doubt(target.dataset, Doubt::UnexplainedChange);
        } else if let Some(source) = cause.order_matters {
            host.ledger.doubt(source, Doubt::Shuffled);
        }
        Ok(cause)
    }

    /// As [`History::new_copies`]. It is 0 if what is asked about was so in the older run too.
    fn new_copies(&self, stored: &Stored, target: RecordId) -> Result<u64> {
        let (name, old) = (stored.run.graph().get(target.dataset).name(), &self.comparison.old);
        let older = old.graph().id(name);
        if let Some(Recast { test, .. }) = stored.recast_of(target.dataset) {
            let mut failures =
                old.captures.iter().filter(|it| it.operator().name == name).filter_map(|it| it.failure());
            let was_so = match (test, older) {
                (Test::Failure(test), _) => failures.any(|failure| test.signature().fits(&failure)),
                (Test::Pair(pair), Some(older)) => stored.agreements(pair, old, older)? > 0,
                (Test::Pair(_), None) => false,
            };
            return Ok(u64::from(!was_so));
        }
        let Some((_, meets)) = &stored.condition else {
            let before = older.map(|older| stored.count_in(old, older, &stored.record(target)?.1)).transpose()?;
            return Ok(stored.count_equal(target)?.saturating_sub(before.unwrap_or(0)));
        };
        let (mut was_so, mut wanted) = (false, 0);
        if let Some(older) = older {
            stored.each_in(old, older, |_, record, header| {
                was_so = meets(record, header);
                !was_so
            })?;
        }
        stored.each_wanted(|_| {
            wanted += u64::from(!was_so);
            !was_so
        })?;
        Ok(wanted)
    }

    /// A removal comes just before what stands in its place.
    pub(super) fn show(&self, changes: &[usize], view: Option<v1::RecordView>) -> Result<Vec<v1::Record>> {
        let Comparison { store, old, new } = &self.comparison;
        let side = |run: &Arc<RunState>| (Reader::new(store.clone(), run.clone()), View::new(view));
        let (mut sides, mut changes) = ([side(old), side(new)], changes.to_vec());
        changes.sort_by_key(|&at| match self.changes[at] {
            Change::Removed(restored) => (restored.before, false),
            Change::Added(record) => (record, true),
        });
        let show = |at: usize| {
            let is_added = matches!(self.changes[at], Change::Added(_));
            let ((reader, view), change) =
                (&mut sides[usize::from(is_added)], if is_added { v1::Change::Added } else { v1::Change::Removed });
            Ok(v1::Record { change: change.into(), ..view.record(reader, self.records[at])? })
        };
        changes.into_iter().map(show).collect()
    }
}

/// Why the changes to a dataset were not gathered.
enum Refusal {
    Stop(Stop),
    Because(String),
}

impl From<Stop> for Refusal {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}

/// It is a copy, so that it keeps no block in memory.
fn text_in(reader: &mut Reader, record: RecordId) -> Result<Bytes> {
    let found = reader.record(reader.run.stream_of(record), record.position)?;
    let expired = || Stop::Broken("records expired while the runs were being compared: ask again".into());
    Ok(Bytes::copy_from_slice(&found.ok_or_else(expired)?.1))
}
