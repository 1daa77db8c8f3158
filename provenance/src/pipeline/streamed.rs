//! What changes without some records, or with others, where some execution after them is too large to load.
//!
//! As in `flow`, an execution reads through a pipe what was written, and otherwise its captured input less the copies
//! that are no longer written. Here every replay is streamed, and only its difference from the run is in memory.

use std::collections::{BTreeMap, btree_map::Entry};

use foldhash::HashMap;

use super::explainers::Pipeline;
use crate::{
    evidence::{Assumption, Claim, Doubt},
    host::{Bulk, Extent, Portion, Readiness, Spilled, Streams, Tape},
    limits::{LOADED_FREELY, MOST_EXECUTIONS, MOST_LOST},
    model::{DatasetId, Digest, ExecutionId, Method, RecordId, Restored, Result},
    operator::every,
    sets::{Subset, ranges},
    streams::{Difference, are_equal},
};

/// How a dataset differs from the run's.
#[derive(Default)]
struct Change {
    lost: Vec<RecordId>,
    /// It has records that the run did not write, or has lost more than are listed.
    is_untold: bool,
    is_reordered: bool,
    /// The copies that each record has gained or lost, unless it `is_cut`.
    surplus: Vec<(Digest, i64)>,
    is_cut: bool,
    /// If it has one execution: all that this now writes, and the indexes of the outputs that it has lost.
    whole: Option<(ExecutionId, Spilled, Subset)>,
}

/// What became of one execution.
enum Effect {
    Unreached,
    Absorbed,
    Passed(Change),
    /// A doubt says why.
    Unknown,
}

pub(crate) struct Streamed<'p, 'a> {
    pipeline: &'p mut Pipeline<'a>,
    streams: &'a dyn Streams,
    bulks: BTreeMap<ExecutionId, Box<dyn Bulk + 'a>>,
    changes: BTreeMap<DatasetId, Change>,
    restored: &'p [Restored],
    /// The dataset whose changed records are held against the question's condition.
    sought_in: Option<DatasetId>,
}

impl<'p, 'a> Streamed<'p, 'a> {
    /// `None` if the `later` operators are better loaded, or some of them are not finished, whole and ready to be run.
    pub(crate) fn through(pipeline: &'p mut Pipeline<'a>, later: &[DatasetId]) -> Result<Option<Self>> {
        let (host, mut bulks) = (pipeline.host, BTreeMap::new());
        let streams = host.executor.streams().filter(|streams| later.iter().any(|&at| streams.has_large(at)));
        let Some(streams) = streams else { return Ok(None) };
        for &operator in later {
            if host.node(operator).executions > MOST_EXECUTIONS as u64 {
                return Ok(None);
            }
            for execution in host.records.executions(operator, MOST_EXECUTIONS)? {
                let is_ready = host.executor.readiness(execution) != Readiness::Unavailable;
                match streams.open(execution)? {
                    Some(bulk) if is_ready && bulk.extent().whole => bulks.insert(execution, bulk),
                    _ => return Ok(None),
                };
            }
        }
        let is_needed = bulks.values().any(|bulk| !bulk.extent().is_within(LOADED_FREELY));
        Ok(is_needed.then_some(Self {
            pipeline,
            streams,
            bulks,
            changes: BTreeMap::new(),
            restored: &[],
            sought_in: None,
        }))
    }

    /// Adds the records that are lost without one, and the operators at which its effect stops.
    pub(crate) fn follow(
        mut self,
        record: RecordId,
        lost: &mut Vec<RecordId>,
        stops_at: &mut Vec<DatasetId>,
    ) -> Result<Claim> {
        self.changes.insert(record.dataset, Change { lost: vec![record], ..Change::default() });
        self.pass_on(lost, stops_at)
    }

    /// The copies that each record of a dataset gains or loses. `None` if that is not known.
    pub(super) fn surplus(
        mut self,
        absent: &[RecordId],
        restored: &'p [Restored],
        dataset: DatasetId,
    ) -> Result<Option<Vec<(Digest, i64)>>> {
        (self.restored, self.sought_in) = (restored, Some(dataset));
        absent.iter().for_each(|&record| self.changes.entry(record.dataset).or_default().lost.push(record));
        let is_known = self.pass_on(&mut Vec::new(), &mut Vec::new())? == Claim::Loss;
        let change = self.changes.remove(&dataset).unwrap_or_default();
        Ok((is_known && !change.is_cut).then_some(change.surplus))
    }

    fn pass_on(&mut self, lost: &mut Vec<RecordId>, stops_at: &mut Vec<DatasetId>) -> Result<Claim> {
        let executions = Vec::from_iter(self.bulks.keys().copied());
        for executions in executions.chunk_by(|left, right| left.dataset == right.dataset) {
            let (dataset, mut is_reached, mut changed) = (executions[0].dataset, false, None::<Change>);
            for &execution in executions {
                match self.effect_on(execution)? {
                    Effect::Unknown => return Ok(Claim::Partial),
                    Effect::Unreached => {}
                    Effect::Absorbed => is_reached = true,
                    Effect::Passed(change) => {
                        let all = changed.get_or_insert_default();
                        all.lost.extend(change.lost);
                        all.is_untold |= change.is_untold;
                        all.surplus.extend(change.surplus);
                        all.is_cut |= change.is_cut;
                        all.is_reordered |= change.is_reordered;
                        all.whole = change.whole.filter(|_| executions.len() == 1);
                    }
                }
            }
            match changed {
                Some(mut change) => {
                    change.lost.sort_unstable();
                    lost.extend(&change.lost);
                    self.changes.insert(dataset, change);
                }
                None => stops_at.extend(is_reached.then_some(dataset)),
            }
        }
        Ok(Claim::Loss)
    }

    /// What an execution is given now, and which of its captured inputs are gone. `None` if that is not known.
    fn portion(&mut self, execution: ExecutionId) -> Result<Option<(Portion, Subset)>> {
        let (host, bulk) = (self.pipeline.host, &self.bulks[&execution]);
        let (extent, mut piped, mut gone) = (bulk.extent(), Vec::new(), Subset::new());
        let (mut captured, mut restored) = (every(0..extent.inputs()), Vec::new());
        for (number, port) in extent.ports.iter().enumerate() {
            for &record in self.restored.iter().filter(|record| record.before.dataset == port.dataset) {
                if host.node(execution.dataset).executions > 1 {
                    host.ledger.doubt(execution.dataset, Doubt::Unplaced);
                    return Ok(None);
                }
                let is_last = record.before.position > port.indexes.len() as u64;
                let next = if is_last { None } else { bulk.reads_of(record.before)?.pop() };
                restored.push((next.and_then(|input| extent.index_of(input)).unwrap_or(port.indexes.end), record));
            }
            let Some(change) = self.changes.get(&port.dataset) else { continue };
            if let Some((writer, spilled, lost)) = &change.whole
                && host.node(execution.dataset).executions == 1
                && are_equal(self.streams.read(Tape::Wrote(*writer)), self.streams.read(Tape::Read(execution, number)))?
            {
                piped.push((number, *spilled));
                captured.remove_range(port.indexes.clone());
                gone.extend(lost.iter().map(|output| port.indexes.start + output));
                continue;
            }
            if change.is_untold {
                host.ledger.doubt(port.dataset, Doubt::UnknownPassage);
                return Ok(None);
            } else if change.is_reordered {
                host.ledger.doubt(port.dataset, Doubt::UnknownOrder);
            }
            for &record in &change.lost {
                host.budget.check()?;
                for input in bulk.reads_of(record)? {
                    self.pipeline.links.rely_on(execution, input)?;
                    gone.extend(extent.index_of(input));
                }
            }
        }
        Ok(Some((Portion { captured: ranges(&(captured - &gone)), piped, restored }, gone)))
    }

    fn effect_on(&mut self, execution: ExecutionId) -> Result<Effect> {
        let Some((portion, gone)) = self.portion(execution)? else { return Ok(Effect::Unknown) };
        if gone.is_empty() && portion.piped.is_empty() && portion.restored.is_empty() {
            return Ok(Effect::Unreached);
        }
        let (streams, ledger, dataset) = (self.streams, self.pipeline.host.ledger, execution.dataset);
        let (extent, wrote) = (self.bulks[&execution].extent(), Tape::Wrote(execution));
        let is_as_run = |spilled| are_equal(streams.read(wrote), streams.read(Tape::Replayed(spilled)));
        let difference =
            |spilled, most| Difference::between(|| [wrote, Tape::Replayed(spilled)].map(|it| streams.read(it)), most);
        let [Some(now)] = streams.stream(execution, &[portion])?[..] else { return Ok(Effect::Unknown) };
        ledger.used(dataset, Method::Replay);
        ledger.assumed(dataset, Assumption::Deterministic);
        if is_as_run(now)? {
            return Ok(Effect::Absorbed);
        }

        // What vanishes says nothing of the record if the operator no longer does what it did.
        if let Entry::Vacant(unknown) = self.pipeline.steady.entry(execution) {
            let all = Portion { captured: ranges(&every(0..extent.inputs())), ..Portion::default() };
            let [Some(before)] = streams.stream(execution, &[all])?[..] else { return Ok(Effect::Unknown) };
            let keeps_order = is_as_run(before)?;
            if !keeps_order && !difference(before, 1)?.is_empty() {
                ledger.doubt(dataset, Doubt::Nondeterministic);
                return Ok(Effect::Unknown);
            }
            unknown.insert(keeps_order);
        }
        let keeps_order = self.pipeline.steady[&execution];
        if !keeps_order && !self.pipeline.descendants(&[dataset]).is_empty() {
            ledger.doubt(dataset, Doubt::UnknownOrder);
        }
        let difference = difference(now, MOST_LOST)?;
        if !keeps_order && difference.is_empty() {
            return Ok(Effect::Absorbed);
        }

        let (has_gained, is_cut) = (!difference.gained.is_empty(), difference.is_cut);
        let is_cut = is_cut || difference.lost.values().sum::<u64>() > MOST_LOST as u64;
        if is_cut {
            ledger.doubt(dataset, Doubt::ManyOutputs);
        }
        let signed = [(&difference.gained, 1), (&difference.lost, -1)].into_iter();
        let surplus =
            signed.flat_map(|(counts, sign)| counts.iter().map(move |(&digest, &count)| (digest, sign * count as i64)));
        let surplus = surplus.collect();
        if self.sought_in == Some(dataset) {
            streams.examine(execution, now, &|it| {
                difference.gained.contains_key(&it) || difference.lost.contains_key(&it)
            })?;
        }
        let (lost, is_reordered) = Aligner::new(streams, execution, &extent, &gone, difference)?.align(now)?;
        let record = |output| Ok(RecordId::new(dataset, streams.position(execution, output)?));
        Ok(Effect::Passed(Change {
            lost: lost.iter().map(record).collect::<Result<_>>()?,
            is_untold: has_gained || is_cut,
            is_reordered,
            surplus,
            is_cut,
            whole: Some((execution, now, lost)),
        }))
    }
}

/// Tells which copies of the records that a replay has lost are the ones that are gone.
struct Aligner<'s> {
    streams: &'s dyn Streams,
    execution: ExecutionId,
    difference: Difference,
    /// Among equal neighbours: the outputs that seem to be those of the inputs that are gone.
    likeliest: Subset,
}

impl<'s> Aligner<'s> {
    /// A filter or a sort passes on the copies of a record in their order, and a map leaves each output in its place.
    fn new(
        streams: &'s dyn Streams,
        execution: ExecutionId,
        extent: &Extent,
        gone: &Subset,
        difference: Difference,
    ) -> Result<Self> {
        let (mut counts, mut ranks) = (HashMap::<Digest, u64>::default(), foldhash::HashSet::default());
        let inputs = (0..extent.ports.len()).flat_map(|port| streams.read(Tape::Read(execution, port)));
        let mut rank_of = |digest| {
            difference
                .lost
                .contains_key(&digest)
                .then(|| (digest, *counts.entry(digest).and_modify(|it| *it += 1).or_default()))
        };
        for (index, input) in (0..gone.max().map_or(0, |last| last + 1)).zip(inputs) {
            ranks.extend(rank_of(input?).filter(|_| gone.contains(index)));
        }
        let mut likeliest = if ranks.is_empty() && extent.is_in_step() { gone.clone() } else { Subset::new() };
        if !ranks.is_empty() {
            counts.clear();
            for (index, output) in (0..).zip(streams.read(Tape::Wrote(execution))) {
                let output = output?;
                if difference.lost.contains_key(&output) {
                    let rank = *counts.entry(output).and_modify(|it| *it += 1).or_default();
                    likeliest.extend(ranks.contains(&(output, rank)).then_some(index));
                }
            }
        }
        Ok(Self { streams, execution, difference, likeliest })
    }

    /// Walks both outputs side by side. Also tells whether those that remain have changed places.
    fn align(mut self, now: Spilled) -> Result<(Subset, bool)> {
        let take = |counts: &mut HashMap<Digest, u64>, digest| {
            counts.get_mut(&digest).filter(|count| **count > 0).map(|count| *count -= 1).is_some()
        };
        let Difference { lost: missing, gained, .. } = &mut self.difference;
        let (mut later, mut lost, mut is_reordered) = (self.streams.read(Tape::Replayed(now)), Subset::new(), false);
        // The latest output, and where its run of equal ones began.
        let (mut next, mut run) = (later.next().transpose()?, (None, 0));
        for (index, output) in (0..).zip(self.streams.read(Tape::Wrote(self.execution))) {
            let output = output?;
            if run.0 != Some(output) {
                run = (Some(output), index);
            }
            while next.is_some_and(|next| next != output && take(gained, next)) {
                next = later.next().transpose()?;
            }
            if next != Some(output) && lost.len() < MOST_LOST as u64 && take(missing, output) {
                let likely = self.likeliest.range(run.1..=index).next();
                likely.inspect(|&copy| _ = self.likeliest.remove(copy));
                lost.insert(likely.filter(|&copy| !lost.contains(copy)).unwrap_or(index));
            } else {
                is_reordered |= next != Some(output);
                next = later.next().transpose()?;
            }
        }
        // After a reordering, every copy of a record may have met an equal one by chance.
        if missing.values().any(|&count| count > 0) {
            for (index, output) in (0..).zip(self.streams.read(Tape::Wrote(self.execution))) {
                if lost.len() < MOST_LOST as u64 && !lost.contains(index) && take(missing, output?) {
                    lost.insert(index);
                }
            }
        }
        Ok((lost, is_reordered))
    }
}
