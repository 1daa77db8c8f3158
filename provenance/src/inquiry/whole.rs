//! Searching the whole pipeline as one operator, which assumes nothing of how its operators combine.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Goal, Inquiry, Note, forward::Root, world::World};
use crate::{
    hints::{Ranker, Ranking, Sought},
    run::{DatasetId, RecordId, Result},
    search::{Oracle, Subset, Verdict, halve, polish},
};

const MOST_EXECUTIONS: usize = 256;

/// The pipeline as an oracle over a list of source records.
pub(super) struct Pipeline<'a, 'run> {
    pub(super) inquiry: &'a mut Inquiry<'run>,
    pub(super) root: Root,
    /// Sorted.
    pub(super) records: &'a [RecordId],
    /// `records` are all the sources, so a large subset can be named by what it lacks.
    pub(super) everything: bool,
}

impl Oracle for Pipeline<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        let verdicts = subsets.iter().map(|subset| {
            let mut world = match self.everything && subset.len() > self.records.len() as u64 / 2 {
                true => World::all_but(self.named(&(self.all() - subset))),
                false => World::only(self.named(subset)),
            };
            world.exact = exact;
            self.inquiry.holds(self.root, &mut world)
        });
        verdicts.collect()
    }
}

impl Pipeline<'_, '_> {
    pub(super) fn all(&self) -> Subset {
        (0..self.records.len() as u32).collect()
    }

    pub(super) fn named(&self, subset: &Subset) -> Vec<RecordId> {
        subset.iter().map(|index| self.records[index as usize]).collect()
    }

    pub(super) fn indexes(&self, set: &[RecordId]) -> Subset {
        set.iter().filter_map(|record| self.records.binary_search(record).ok()).map(|index| index as u32).collect()
    }

    /// Shrinks a yielding set that may be far from minimal. Tells whether it was shown to be minimal.
    pub(super) fn shrink(&mut self, set: &mut Subset) -> Result<bool> {
        halve(self, set, &Vec::from_iter(&*set))?;
        polish(self, set)
    }
}

/// Every record at which a trail from the target could end.
#[derive(Default)]
pub(super) struct Sources {
    /// Sorted.
    pub(super) records: Vec<RecordId>,
    texts: Vec<Bytes>,
    /// Windows or further executions hold more.
    pub(super) partial: bool,
}

impl Sources {
    /// The indexes of each dataset's records.
    pub(super) fn datasets(&self) -> Vec<std::ops::Range<u32>> {
        let lengths = self.records.chunk_by(|left, right| left.dataset == right.dataset).map(|run| run.len() as u32);
        lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end)).collect()
    }

    pub(super) fn rank(&self, text: &[u8]) -> Ranking {
        Ranker::default().rank(&self.texts, &self.datasets(), &Sought { text, expected_at: None, copies: 1 })
    }
}

impl Inquiry<'_> {
    /// The operators from which a dataset is made, itself included, latest first.
    pub(super) fn ancestry(&self, dataset: DatasetId) -> Vec<DatasetId> {
        let (mut pending, mut found) = (std::collections::BTreeSet::from([dataset]), Vec::new());
        while let Some(next) = pending.pop_last() {
            if !self.is_boundary(next) {
                pending.extend(self.run.inputs(next));
                found.push(next);
            }
        }
        found
    }

    pub(super) fn sources(&mut self, root: Root) -> Result<Sources> {
        let (mut texts, mut partial) = (BTreeMap::new(), false);
        for dataset in self.ancestry(root.dataset) {
            if self.run.execution_count(dataset) > MOST_EXECUTIONS as u64 {
                self.note(dataset, Note::ManyExecutions);
                partial = true;
            }
            let mut executions = self.run.executions(dataset, MOST_EXECUTIONS)?;
            executions.extend(self.routing.executions(dataset));
            for execution in executions {
                self.run.check()?;
                let (table, names) = (self.table(execution)?, self.names(execution)?);
                if table.clipped {
                    self.note(dataset, Note::Window);
                    partial = true;
                }
                for port in table.ports.iter().filter(|port| self.is_boundary(port.dataset)) {
                    let indexes = port.indexes.clone().map(|index| index as usize);
                    texts.extend(indexes.map(|index| (names[index], table.texts[index].clone())));
                }
            }
        }
        // Records that nothing wrote are origins too.
        for (need, _) in self.needs.values().copied().collect::<Vec<_>>() {
            if let super::Need::Record(record) = need
                && !texts.contains_key(&record)
            {
                texts.insert(record, self.run.record(record)?.1);
            }
        }
        let (records, texts) = texts.into_iter().unzip();
        Ok(Sources { records, texts, partial })
    }

    /// One set that yields the target, and whether it was shown to be minimal.
    pub(super) fn search_whole(&mut self, root: Root) -> Result<Option<(Vec<RecordId>, bool)>> {
        let sources = self.sources(root)?;
        let hinted = match (root.goal, root.example) {
            (Goal::Wanted, Some(example)) => {
                sources.rank(&self.run.record(RecordId::new(root.dataset, example.position))?.1).order
            }
            _ => Vec::new(),
        };
        let mut pipeline = Pipeline { inquiry: self, root, records: &sources.records, everything: true };
        let guesses = [1, 16, 256].map(|size| hinted.iter().take(size).collect::<Subset>());
        for mut set in guesses.into_iter().chain([pipeline.all()]) {
            if pipeline.test(&set)? == Verdict::Yes {
                let minimal = pipeline.shrink(&mut set);
                let set = pipeline.named(&set);
                return Ok(Some((set, self.unless_cut_short(minimal)?.unwrap_or(false))));
            }
        }
        Ok(None)
    }
}
