//! The pipeline as one oracle over source records, which assumes nothing of how its operators combine.

use std::{collections::BTreeSet, ops::Range};

use bytes::Bytes;

use super::{
    evaluate::{Target, World},
    explainers::Pipeline,
    flow::Flow,
    links::Supply,
};
use crate::{
    evidence::Doubt,
    host::Host,
    limits::MOST_EXECUTIONS,
    model::{DatasetId, ExecutionId, RecordId, Result},
    operator::every,
    sets::{Oracle, Ranker, Ranking, Sought, Subset, Texts, Unit, Verdict},
};

/// Its units are the places in a sorted list of source records.
pub(crate) struct Whole<'p, 'a> {
    pub(crate) pipeline: &'p mut Pipeline<'a>,
    pub(crate) target: Target,
    records: &'p [RecordId],
    /// A large subset is named by what it lacks.
    everything: bool,
}

impl Oracle for Whole<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        self.pipeline.host.each_verdict(subsets, |subset| {
            let is_large = self.everything && subset.len() > self.records.len() as u64 / 2;
            let named = if is_large { self.named(&(self.all() - subset)) } else { self.named(subset) };
            let flow = if is_large { Flow::without } else { Flow::of };
            World::new(flow(self.pipeline, &named), self.target, exact).holds()
        })
    }

    fn batch(&self) -> usize {
        self.pipeline.host.budget.batch()
    }
}

impl<'p, 'a> Whole<'p, 'a> {
    pub(crate) fn within(pipeline: &'p mut Pipeline<'a>, target: Target, set: &'p [RecordId]) -> Self {
        Self { pipeline, target, records: set, everything: false }
    }

    pub(crate) fn over(pipeline: &'p mut Pipeline<'a>, target: Target, sources: &'p Sources) -> Self {
        // A set must suffice without the sources that were not seen, whereas blockers must block in spite of them.
        let everything = sources.doubts.is_empty() || target.example.is_none();
        Self { pipeline, target, records: &sources.records, everything }
    }

    pub(crate) fn all(&self) -> Subset {
        every(0..self.records.len() as u32)
    }

    pub(crate) fn named(&self, subset: &Subset) -> Vec<RecordId> {
        subset.iter().map(|unit| self.records[unit as usize]).collect()
    }
}

/// Every record at which a trail from a dataset could end.
pub(crate) struct Sources {
    /// Sorted.
    pub(crate) records: Vec<RecordId>,
    /// Where each was read, unless nothing wrote it.
    reads: Vec<Option<(ExecutionId, Unit)>>,
    /// Why there may be more.
    pub(crate) doubts: Vec<(DatasetId, Doubt)>,
}

impl Sources {
    pub(crate) fn of(pipeline: &mut Pipeline, dataset: DatasetId) -> Result<Self> {
        let (host, mut found, mut doubts) = (pipeline.host, Vec::new(), Vec::new());
        for dataset in pipeline.ancestry(dataset) {
            doubts.extend(
                (host.node(dataset).executions > MOST_EXECUTIONS as u64).then_some((dataset, Doubt::ManyExecutions)),
            );
            let mut executions = host.records.executions(dataset, MOST_EXECUTIONS)?;
            executions.extend(pipeline.on_route(dataset));
            for execution in executions {
                host.budget.check()?;
                let captured = pipeline.captured(execution)?;
                doubts.extend(captured.shortfall().map(|doubt| (dataset, doubt)));
                let origins = pipeline.links.origins(execution, &captured)?;
                found.extend(origins.iter().map(|&(record, index)| (record, Some((execution, index)))));
            }
        }
        found.extend(pipeline.links.unwritten().map(|record| (record, None)));
        Ok(Self::new(found, doubts))
    }

    /// Some `known` records, and all that reached the `pending` executions. Those on their way are added to the `scope`.
    /// Of an execution that is too large to load, only the inputs most like `text` count.
    pub(crate) fn behind(
        pipeline: &mut Pipeline,
        mut pending: BTreeSet<ExecutionId>,
        known: &[RecordId],
        text: &Bytes,
        scope: &mut BTreeSet<ExecutionId>,
    ) -> Result<Self> {
        let (mut found, mut doubts) = (Vec::from_iter(known.iter().map(|&record| (record, None))), Vec::new());
        while let Some(execution) = pending.pop_last() {
            pipeline.host.budget.check()?;
            if scope.len() >= MOST_EXECUTIONS {
                doubts.push((execution.dataset, Doubt::ManyExecutions));
                break;
            }
            scope.insert(execution);
            pipeline.explainer(execution).load_whole()?;
            pipeline.explainer(execution).take_in_like(text)?;
            let captured = pipeline.captured(execution)?;
            doubts.extend(captured.shortfall().map(|doubt| (execution.dataset, doubt)));
            let origins = pipeline.links.origins(execution, &captured)?;
            found.extend(origins.iter().map(|&(record, index)| (record, Some((execution, index)))));
            for port in &captured.ports {
                if pipeline.ends_at(port.dataset) {
                    continue;
                } else if let Some(writer) = pipeline.piped_from(execution, port)? {
                    pending.insert(writer);
                    continue;
                }
                for index in port.indexes.clone() {
                    match pipeline.links.follow(execution, captured.input(index))? {
                        Supply::Origin(record) => found.push((record, None)),
                        Supply::Copy(copy, _) => drop(pending.insert(copy.execution)),
                        Supply::Lost => {}
                    }
                }
            }
        }
        Ok(Self::new(found, doubts))
    }

    fn new(mut found: Vec<(RecordId, Option<(ExecutionId, Unit)>)>, doubts: Vec<(DatasetId, Doubt)>) -> Self {
        found.sort();
        found.dedup_by_key(|(record, _)| *record);
        let (records, reads) = found.into_iter().unzip();
        Self { records, reads, doubts }
    }

    pub(crate) fn all(&self) -> Subset {
        every(0..self.records.len() as u32)
    }

    pub(crate) fn named(&self, subset: &Subset) -> Vec<RecordId> {
        subset.iter().map(|unit| self.records[unit as usize]).collect()
    }

    pub(crate) fn units(&self, set: &[RecordId]) -> Subset {
        set.iter().filter_map(|record| self.records.binary_search(record).ok()).map(|unit| unit as u32).collect()
    }

    /// The units of each dataset.
    pub(crate) fn datasets(&self) -> Vec<Range<Unit>> {
        let lengths = self.records.chunk_by(|left, right| left.dataset == right.dataset).map(|run| run.len() as u32);
        lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end)).collect()
    }

    pub(crate) fn rank(&self, host: Host, text: &[u8]) -> Result<Ranking> {
        Ranker::new((host, self), self.datasets()).rank(&Sought { text, expected_at: None, copies: 1 })
    }

    /// The first few groups of equal records.
    pub(crate) fn twins(&self, pipeline: &mut Pipeline, most: usize) -> Result<Vec<Subset>> {
        let mut groups = foldhash::HashMap::<_, Subset>::default();
        for (unit, (execution, index)) in (0..).zip(&self.reads).filter_map(|(unit, read)| Some((unit, (*read)?))) {
            groups.entry(pipeline.captured(execution)?.inputs[index as usize]).or_default().insert(unit);
        }
        let mut groups = Vec::from_iter(groups.into_values().filter(|group| group.len() > 1));
        groups.sort_by_key(Subset::min);
        groups.truncate(most);
        Ok(groups)
    }
}

impl Texts for (Host<'_>, &Sources) {
    fn block(&self, units: Range<Unit>) -> Result<Vec<Bytes>> {
        let (host, sources) = self;
        host.budget.check()?;
        let reads = &sources.reads[units.start as usize..units.end as usize];
        let Some((execution, first)) = reads[0] else {
            return Ok(vec![host.records.record(sources.records[units.start as usize])?.1]);
        };
        let run =
            (first..).zip(reads).take(1 << 14).take_while(|&(index, read)| *read == Some((execution, index))).count();
        host.records.block(execution, first..first + run as u32)
    }
}
