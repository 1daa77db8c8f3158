//! What each execution reads and writes when only some of the sources are there.
//!
//! Through a pipe or a file, an execution reads what was written, in that order. Through anything else, such as a
//! shuffle or a step that is not wrapped, it reads its captured input less the copies that are no longer written.

use std::{collections::BTreeSet, rc::Rc};

use foldhash::{HashMap, HashSet};

use super::{explainers::Pipeline, links::Supply};
use crate::{
    evidence::Doubt,
    limits::{MOST_AFFECTED, MOST_SHUFFLED, RUN_WITHOUT_EACH},
    model::{DatasetId, Digest, ExecutionId, Fed, Port, RecordId, Restored, Result, Written, bag},
    operator::{Captured, Yield, every, feed_of},
    sets::Subset,
};

/// An operator with more executions is evaluated only where its input differs from the baseline.
const FEW_EXECUTIONS: u64 = 8;

/// The worst that has had to be left out so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Certainty {
    Sure,
    /// Records outside a window.
    Windowed,
    /// Records whose route is not known, or what an operator that fails on no input would write.
    Guessed,
    /// What an operator would write from some input.
    Failed,
}

/// An operator crashed because an input was empty, and is taken to have written nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lack {
    /// How sure it is that the operator would have written nothing, had it not crashed.
    pub(super) certainty: Certainty,
    operator: DatasetId,
    input: DatasetId,
}

/// How a dataset differs from the baseline, which is nothing at all or, for [`Flow::without`], the capture.
#[derive(Default)]
struct Change {
    /// The records that have gained or lost copies.
    changed: HashSet<Digest>,
    /// The copies that its operator did not write in the run.
    novel: Vec<Digest>,
    /// Some execution wrote its outputs in another order than in the run.
    is_reordered: bool,
}

#[derive(Default)]
struct Known {
    feeds: HashMap<ExecutionId, Rc<[Fed]>>,
    yields: HashMap<ExecutionId, Rc<Yield>>,
    changes: HashMap<DatasetId, Rc<Change>>,
    affected: HashMap<DatasetId, Rc<BTreeSet<ExecutionId>>>,
}

/// What sets the flow of a trial apart. Its operators are run, and no specification or capture stands in for them.
#[derive(Clone, Copy)]
pub(crate) struct Setup<'s> {
    /// Of an operator with several executions, only these are run.
    pub(crate) scope: &'s BTreeSet<ExecutionId>,
    /// The source records that are fed in an edited form.
    pub(crate) edits: &'s [(RecordId, Digest)],
    /// If set, each replay is repeated under this number, to see that it was no chance.
    pub(crate) repeat: Option<u8>,
}

pub(crate) struct Flow<'p, 'a> {
    pub(crate) pipeline: &'p mut Pipeline<'a>,
    pub(crate) certainty: Certainty,
    /// The worst so far. It is not part of `certainty`, because the crash is what the pipeline really does.
    pub(crate) lack: Option<Lack>,
    /// Sorted: the only records present or, if `all_but`, the only ones absent.
    pub(super) records: &'p [RecordId],
    all_but: bool,
    /// Records that are present although the run lacked them.
    pub(super) restored: &'p [Restored],
    /// The last dataset that matters. With none, every record that any operator would write does.
    end: Option<DatasetId>,
    setup: Option<Setup<'p>>,
    known: Known,
}

impl<'p, 'a> Flow<'p, 'a> {
    pub(crate) fn of(pipeline: &'p mut Pipeline<'a>, records: &'p [RecordId]) -> Self {
        Self {
            pipeline,
            certainty: Certainty::Sure,
            lack: None,
            records,
            all_but: false,
            restored: &[],
            end: None,
            setup: None,
            known: Known::default(),
        }
    }

    pub(crate) fn without(pipeline: &'p mut Pipeline<'a>, records: &'p [RecordId]) -> Self {
        Self { all_but: true, ..Self::of(pipeline, records) }
    }

    pub(crate) fn restoring(self, restored: &'p [Restored]) -> Self {
        Self { restored, ..self }
    }

    pub(super) fn set_up(self, setup: Setup<'p>) -> Self {
        Self { setup: Some(setup), ..self }
    }

    pub(super) fn ending_at(self, dataset: DatasetId) -> Self {
        Self { end: Some(dataset), ..self }
    }

    pub(super) fn is_all_but(&self) -> bool {
        self.all_but
    }

    pub(super) fn is_everything(&self) -> bool {
        self.all_but && self.records.is_empty() && self.restored.is_empty()
    }

    pub(super) fn contains(&self, record: RecordId) -> bool {
        self.records.binary_search(&record).is_ok() != self.all_but
    }

    pub(super) fn lower(&mut self, certainty: Certainty) {
        self.certainty = self.certainty.max(certainty);
    }

    /// Says that an answer falls short for the sake of the `lack`, if there is one.
    pub(crate) fn doubt_lack(&self) {
        if let Some(Lack { operator, input, .. }) = self.lack {
            self.pipeline.host.ledger.doubt(operator, Doubt::NeedsInput(input));
        }
    }

    pub(super) fn has_reached(&self, dataset: DatasetId) -> bool {
        self.known.yields.keys().any(|execution| execution.dataset == dataset)
    }

    /// The executions that have been evaluated.
    pub(super) fn reached(&self) -> Vec<ExecutionId> {
        self.known.yields.keys().copied().collect()
    }

    /// Whether a captured output is still written, if its execution has been evaluated and its outline holds it.
    pub(super) fn keeps(&mut self, copy: Written) -> Result<Option<bool>> {
        let Some(wrote) = self.known.yields.get(&copy.execution) else { return Ok(None) };
        Ok(self.pipeline.captured(copy.execution)?.output_at(copy.position).map(|index| wrote.kept.contains(index)))
    }

    /// The executions of an operator that may differ from the baseline.
    pub(crate) fn affected(&mut self, dataset: DatasetId) -> Result<Rc<BTreeSet<ExecutionId>>> {
        if let Some(known) = self.known.affected.get(&dataset) {
            return Ok(known.clone());
        }
        let named = self.records.iter().chain(self.restored.iter().map(|restored| &restored.before));
        let (host, listed) = (self.pipeline.host, BTreeSet::from_iter(named.map(|it| it.dataset)));
        // Nothing says which of several executions would have read a record that none did.
        let is_restored = |input: &DatasetId| self.restored.iter().any(|it| it.before.dataset == *input);
        if host.node(dataset).executions != 1 && host.node(dataset).inputs.iter().any(is_restored) {
            self.lower(Certainty::Guessed);
        }
        let affected = if self.all_but && !self.pipeline.descendants(&Vec::from_iter(listed)).contains(&dataset) {
            BTreeSet::new()
        } else if let Some(setup) = self.setup.filter(|_| host.node(dataset).executions > 1) {
            setup.scope.iter().copied().filter(|execution| execution.dataset == dataset).collect()
        } else if host.node(dataset).executions <= FEW_EXECUTIONS {
            host.records.executions(dataset, FEW_EXECUTIONS as usize)?.into_iter().collect()
        } else {
            self.readers_of_changes(dataset)?
        };
        Ok(self.known.affected.entry(dataset).or_insert(Rc::new(affected)).clone())
    }

    fn readers_of_changes(&mut self, dataset: DatasetId) -> Result<BTreeSet<ExecutionId>> {
        let (host, mut readers) = (self.pipeline.host, BTreeSet::from_iter(self.pipeline.on_route(dataset)));
        for &input in &host.node(dataset).inputs {
            let listed = self.records.iter().filter(|record| record.dataset == input);
            let mut digests: BTreeSet<_> = listed.map(|&it| Ok(host.records.record(it)?.0)).collect::<Result<_>>()?;
            if !self.pipeline.ends_at(input) {
                digests.extend(&self.shuffled(input)?.changed);
            }
            for digest in digests {
                host.budget.check()?;
                let mut more = host.records.readers(dataset, input, digest)?.into_iter();
                readers.extend(more.by_ref().take(MOST_AFFECTED.saturating_sub(readers.len())));
                if more.next().is_some() {
                    host.ledger.doubt(dataset, Doubt::ManyExecutions);
                    self.lower(Certainty::Guessed);
                }
            }
        }
        Ok(readers)
    }

    /// How a dataset has changed, for readers that do not get it through a pipe.
    fn shuffled(&mut self, dataset: DatasetId) -> Result<Rc<Change>> {
        // What is new to an excerpt may be in the run, and have a reader there.
        for &writer in &*self.affected(dataset)? {
            let (wrote, captured) = (self.yielded(writer)?, self.pipeline.captured(writer)?);
            let has_new = (wrote.kept.len() as usize + 1..=MOST_SHUFFLED).contains(&wrote.outputs.len());
            if has_new
                && captured.excerpt_of.is_some()
                && self.pipeline.explainer(writer).take_in_outputs(&wrote.outputs)?
            {
                self.known.feeds.remove(&writer);
                self.known.yields.remove(&writer);
                self.known.changes.remove(&dataset);
            }
        }
        let change = self.change(dataset)?;
        // Nothing says whether new records would have got through, in what place, or to which execution.
        if !change.novel.is_empty() {
            self.lower(Certainty::Guessed);
            self.pipeline.host.ledger.doubt(dataset, Doubt::UnknownPassage);
        }
        Ok(change)
    }

    fn change(&mut self, dataset: DatasetId) -> Result<Rc<Change>> {
        if let Some(known) = self.known.changes.get(&dataset) {
            return Ok(known.clone());
        }
        let (mut change, records) = (Change::default(), self.pipeline.host.records);
        for &execution in &*self.affected(dataset)? {
            let (wrote, captured) = (self.yielded(execution)?, self.pipeline.captured(execution)?);
            if self.all_but && Rc::ptr_eq(&wrote.outputs, &captured.outputs) {
                continue;
            }
            let (kept, lost) = (captured.outputs_at(&wrote.kept), || captured.outputs_at(&captured.lost(&wrote.kept)));
            change.changed.extend(if self.all_but { lost() } else { wrote.outputs.to_vec() });
            change.is_reordered |= kept.len() == wrote.outputs.len() && kept != *wrote.outputs;
            let mut unmatched = bag(&kept);
            for &digest in &*wrote.outputs {
                let inside = || captured.count_written(digest);
                let is_outside_window = || Ok(records.some_copies(dataset, digest, inside() + 1)?.len() > inside());
                match unmatched.get_mut(&digest).filter(|copies| **copies > 0) {
                    Some(copies) => *copies -= 1,
                    None if !captured.whole && captured.excerpt_of.is_none() && is_outside_window()? => {}
                    None => change.novel.push(digest),
                }
            }
        }
        Ok(self.known.changes.entry(dataset).or_insert(Rc::new(change)).clone())
    }

    /// Whether outputs that the capture lacks must be known, because another operator would read them.
    fn needs_new_records(&self, dataset: DatasetId) -> bool {
        self.end.is_none() && !self.pipeline.descendants(&[dataset]).is_empty()
    }

    /// What an execution writes from all of its outline. Running it also shows whether it still does what it did.
    pub(crate) fn baseline(&mut self, execution: ExecutionId) -> Result<Yield> {
        let needs_new_records = self.needs_new_records(execution.dataset);
        let all = feed_of(&self.pipeline.captured(execution)?.all());
        self.pipeline.explainer(execution).write(&all, needs_new_records)
    }

    /// An execution's whole output.
    pub(crate) fn yielded(&mut self, execution: ExecutionId) -> Result<Rc<Yield>> {
        if let Some(known) = self.known.yields.get(&execution) {
            return Ok(known.clone());
        }
        let (feed, captured, dataset) = (self.feed(execution)?, self.pipeline.captured(execution)?, execution.dataset);
        let goes_by_capture = captured.whole && !self.pipeline.terms.verify && self.setup.is_none();
        if captured.is_all(&feed) && (self.all_but || goes_by_capture) {
            return Ok(self.known.yields.entry(execution).or_insert(Rc::new(Yield::of(&captured))).clone());
        }
        let needs_new_records = self.needs_new_records(dataset);
        let mut wrote = match self.setup {
            Some(setup) => self.pipeline.explainer(execution).try_out(&feed, setup.repeat)?,
            None => self.pipeline.explainer(execution).write(&feed, needs_new_records)?,
        };
        if self.all_but && !captured.whole {
            // A window on its own need not yield what the stream did, so it is compared with itself.
            let before = self.baseline(execution)?;
            (wrote.kept, wrote.doubt) = (captured.lost(&(before.kept - wrote.kept)), wrote.doubt.or(before.doubt));
        }
        let certainty = if feed.is_empty() { Certainty::Guessed } else { Certainty::Failed };
        match wrote.doubt.clone() {
            Some(Doubt::Undecided) => self.lower(certainty),
            Some(Doubt::NeedsInput(input)) => {
                self.lack = self.lack.max(Some(Lack { certainty, operator: dataset, input }))
            }
            Some(Doubt::UnknownOrder) => self.pipeline.doubt_order(dataset, self.end)?,
            doubt => doubt.into_iter().for_each(|doubt| self.pipeline.host.ledger.doubt(dataset, doubt)),
        }
        Ok(self.known.yields.entry(execution).or_insert(Rc::new(wrote)).clone())
    }

    /// Has the operators up to `end` work out what they write from parts of these records, wherever they take each on
    /// its own. That lasts until [`Pipeline::stop_foreseeing`].
    pub(crate) fn foresee(self, end: DatasetId) -> Result<()> {
        let mut flow = self.ending_at(end);
        for execution in flow.pipeline.replayed(end).into_iter().rev() {
            let feed = flow.feed(execution)?;
            if feed.len() > RUN_WITHOUT_EACH / 2 {
                let wrote = flow.yielded(execution)?;
                flow.pipeline.explainer(execution).foresee(&feed, &wrote.outputs)?;
            }
        }
        Ok(())
    }

    /// An execution's whole input, port by port.
    pub(crate) fn feed(&mut self, execution: ExecutionId) -> Result<Rc<[Fed]>> {
        if let Some(known) = self.known.feeds.get(&execution) {
            return Ok(known.clone());
        }
        self.complete_excerpt(execution)?;
        let (captured, mut feed) = (self.pipeline.captured(execution)?, Vec::new());
        let is_exact = !self.all_but && captured.excerpt_of.is_some();
        self.lower(if captured.clipped && !is_exact { Certainty::Windowed } else { Certainty::Sure });
        for port in &captured.ports {
            let mut fed = self.feed_port(execution, &captured, port)?;
            for &(record, digest) in self.setup.iter().flat_map(|setup| setup.edits) {
                let reads = self.pipeline.links.inputs_named(execution, &captured, port, &[record])?;
                let originals =
                    fed.iter_mut().filter(|fed| matches!(fed, Fed::Captured(index) if reads.contains(*index)));
                originals.for_each(|fed| *fed = Fed::Novel(port.dataset, digest));
            }
            feed.extend(fed);
        }
        Ok(self.known.feeds.entry(execution).or_insert(feed.into()).clone())
    }

    /// Has an excerpt hold all that reaches it: a source record that is in the set for another operator's sake, say.
    /// What comes through a pipe is fed whether the excerpt holds it or not.
    fn complete_excerpt(&mut self, execution: ExecutionId) -> Result<()> {
        let captured = self.pipeline.captured(execution)?;
        if captured.excerpt_of.is_none() || self.all_but {
            return Ok(());
        }
        let (origins, mut reaching) = (self.pipeline.links.origins(execution, &captured)?, Vec::new());
        for port in &captured.ports {
            if self.pipeline.ends_at(port.dataset) {
                let is_lacking = |record: &&RecordId| origins.binary_search_by_key(*record, |origin| origin.0).is_err();
                reaching.extend(self.records.iter().filter(|record| record.dataset == port.dataset).filter(is_lacking));
            } else if self.pipeline.piped_from(execution, port)?.is_none() {
                self.shuffled(port.dataset)?;
                for &writer in &*self.affected(port.dataset)? {
                    let (wrote, writer) = (self.yielded(writer)?, self.pipeline.captured(writer)?);
                    self.lower(if wrote.kept.len() > MOST_SHUFFLED as u64 {
                        Certainty::Guessed
                    } else {
                        Certainty::Sure
                    });
                    let kept =
                        wrote.kept.iter().take(MOST_SHUFFLED).map(|output| writer.output_positions[output as usize]);
                    reaching.extend(kept.map(|position| RecordId::new(port.dataset, position)));
                }
            }
        }
        self.pipeline.explainer(execution).take_in(reaching).map(drop)
    }

    fn feed_port(&mut self, reader: ExecutionId, captured: &Captured, port: &Port) -> Result<Vec<Fed>> {
        let listed = self.pipeline.links.inputs_named(reader, captured, port, self.records)?;
        listed.iter().try_for_each(|index| self.rely_on(reader, captured, index))?;
        let mut present = if self.all_but { every(port.indexes.clone()) - listed } else { listed };
        if self.restored.iter().any(|restored| restored.before.dataset == port.dataset) {
            return self.with_restored(reader, captured, port, &present);
        } else if self.pipeline.ends_at(port.dataset) || (self.all_but && self.affected(port.dataset)?.is_empty()) {
            return Ok(feed_of(&present));
        }
        let mut piped = None;
        if let Some(writer) = self.pipeline.piped_from(reader, port)? {
            let (wrote, writer) = (self.yielded(writer)?, self.pipeline.captured(writer)?);
            if writer.whole && captured.whole {
                let kept = wrote.kept.iter().map(|output| port.indexes.start + output).collect();
                return Ok(in_written_order(captured, port, &kept, &wrote.outputs));
            }
            // Two windows cover different stretches, so most of one's output is not the other's input.
            let is_apart = writer.clipped || captured.clipped || Rc::ptr_eq(&wrote.outputs, &writer.outputs);
            piped = Some(wrote).filter(|_| !(self.all_but && is_apart));
        }

        let change = if piped.is_some() { self.change(port.dataset)? } else { self.shuffled(port.dataset)? };
        for index in change.changed.iter().flat_map(|&digest| captured.copies_read(port, digest)) {
            self.rely_on(reader, captured, index)?;
            if let Supply::Copy(copy, _) = self.pipeline.links.follow(reader, captured.input(index))? {
                present.remove(index);
                present.extend(self.keeps(copy)?.unwrap_or(self.all_but).then_some(index));
            }
        }
        if let Some(wrote) = piped {
            return Ok(in_written_order(captured, port, &present, &wrote.outputs));
        }
        if change.is_reordered && present.len() > 1 {
            self.pipeline.doubt_order(port.dataset, self.end)?;
        }
        let is_only_reader = self.pipeline.host.node(reader.dataset).executions == 1
            || (self.setup.is_some() && self.affected(reader.dataset)?.len() == 1);
        let novel = change.novel.iter().filter(|_| is_only_reader);
        Ok(present.iter().map(Fed::Captured).chain(novel.map(|&digest| Fed::Novel(port.dataset, digest))).collect())
    }

    /// The inputs that are `present` on a port, with the restored records in their places.
    fn with_restored(
        &mut self,
        reader: ExecutionId,
        captured: &Captured,
        port: &Port,
        present: &Subset,
    ) -> Result<Vec<Fed>> {
        let origins = self.pipeline.links.origins(reader, captured)?;
        let (mut feed, mut present) = (Vec::new(), present.iter().peekable());
        for Restored { before, digest } in self.restored.iter().filter(|it| it.before.dataset == port.dataset) {
            let next = origins.get(origins.partition_point(|(record, _)| record < before));
            let end = next.filter(|(record, _)| record.dataset == port.dataset).map_or(port.indexes.end, |it| it.1);
            feed.extend(std::iter::from_fn(|| present.next_if(|&index| index < end)).map(Fed::Captured));
            feed.push(Fed::Novel(port.dataset, *digest));
        }
        feed.extend(present.map(Fed::Captured));
        Ok(feed)
    }

    /// Equal records are as good as each other, unless one is taken away, or it matters which execution gets one.
    fn rely_on(&mut self, reader: ExecutionId, captured: &Captured, index: u32) -> Result<()> {
        let minds = self.all_but || self.pipeline.is_erratic();
        if minds { self.pipeline.links.rely_on(reader, captured.input(index)) } else { Ok(()) }
    }
}

/// The records that were written, as captured inputs wherever possible: those keep the fields that are ignored.
fn in_written_order(captured: &Captured, port: &Port, kept: &Subset, written: &[Digest]) -> Vec<Fed> {
    let digest_at = |index: u32| captured.inputs[index as usize];
    if kept.iter().map(digest_at).eq(written.iter().copied()) {
        return feed_of(kept);
    }
    let mut later = port.indexes.clone();
    let in_order = written.iter().map(|&digest| later.find(|&index| digest_at(index) == digest).map(Fed::Captured));
    in_order.collect::<Option<_>>().unwrap_or_else(|| {
        let mut unused: HashMap<Digest, Vec<u32>> = HashMap::default();
        kept.iter().rev().for_each(|index| unused.entry(digest_at(index)).or_default().push(index));
        let mut index_of = |digest| unused.get_mut(&digest).and_then(Vec::pop);
        written.iter().map(|&digest| index_of(digest).map_or(Fed::Novel(port.dataset, digest), Fed::Captured)).collect()
    })
}
