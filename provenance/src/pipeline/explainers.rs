//! The executions that one question has come across, each with its explainer.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use bytes::Bytes;

use super::links::{Links, is_pipe};
use crate::{
    evidence::{Assumption, Doubt},
    host::Host,
    limits::{MOST_COPIES, MOST_EXECUTIONS, MOST_PROBED},
    model::{DatasetId, Digest, ExecutionId, Port, RecordId, Result, Written},
    operator::{Captured, Conduct, Explainer, Terms, feed_of},
};

/// How many executions of an operator are compared with their capture.
const MOST_CHECKED: usize = 8;

pub(crate) struct Pipeline<'a> {
    pub(crate) host: Host<'a>,
    pub(crate) terms: Terms,
    pub(super) links: Links<'a>,
    explainers: BTreeMap<ExecutionId, Explainer<'a>>,
    /// By dataset.
    conduct: Vec<Rc<Cell<Conduct>>>,
    /// The datasets whose order has been doubted.
    unordered: BTreeSet<DatasetId>,
    /// The executions whose streamed replays were seen to write what the run did, and whether they did so in its order.
    pub(super) steady: BTreeMap<ExecutionId, bool>,
}

impl<'a> Pipeline<'a> {
    pub(crate) fn new(host: Host<'a>, terms: Terms) -> Self {
        let conduct = host.records.graph().iter().map(|_| Rc::default()).collect();
        Self {
            host,
            terms,
            links: Links::new(host, terms),
            explainers: BTreeMap::new(),
            conduct,
            unordered: BTreeSet::new(),
            steady: BTreeMap::new(),
        }
    }

    pub(crate) fn explainer(&mut self, execution: ExecutionId) -> &mut Explainer<'a> {
        let conduct = &self.conduct[execution.dataset.0 as usize];
        self.explainers
            .entry(execution)
            .or_insert_with(|| Explainer::new(self.host, execution, self.terms, conduct.clone()))
    }

    pub(crate) fn captured(&mut self, execution: ExecutionId) -> Result<Rc<Captured>> {
        self.explainer(execution).captured(None)
    }

    /// The executions of an operator that have been met so far.
    pub(crate) fn met(&self, dataset: DatasetId) -> impl Iterator<Item = (ExecutionId, &Explainer<'a>)> {
        let all = ExecutionId { dataset, number: 0 }..=ExecutionId { dataset, number: u32::MAX };
        self.explainers.range(all).map(|(&execution, explainer)| (execution, explainer))
    }

    pub(super) fn on_route(&self, dataset: DatasetId) -> impl Iterator<Item = ExecutionId> {
        self.met(dataset).filter(|(_, explainer)| explainer.is_on_route()).map(|(execution, _)| execution)
    }

    /// Whether some operator was seen to break what composing them assumes.
    pub(crate) fn is_erratic(&self) -> bool {
        self.conduct.iter().any(|conduct| conduct.get() >= Conduct::Erratic)
    }

    pub(crate) fn has_excerpts(&self) -> bool {
        self.explainers.values().any(Explainer::is_excerpt)
    }

    /// Loads whole each execution of which there is an excerpt, if it fits. Tells whether any did.
    pub(crate) fn load_whole(&mut self) -> Result<bool> {
        let mut excerpted = self.explainers.values_mut().filter(|explainer| explainer.is_excerpt());
        excerpted.try_fold(false, |any, explainer| Ok(explainer.load_whole()? || any))
    }

    /// Has the excerpts of the operators that read sources, up to `end`, hold a source record and those most like a text.
    pub(crate) fn gather(&mut self, end: DatasetId, text: &Bytes, record: Option<RecordId>) -> Result<()> {
        for dataset in if self.terms.excerpts { self.ancestry(end) } else { Vec::new() } {
            let inputs = &self.host.node(dataset).inputs;
            if inputs.iter().any(|&input| self.ends_at(input)) {
                for execution in self.host.records.executions(dataset, MOST_EXECUTIONS)? {
                    let own = Vec::from_iter(record.filter(|record| inputs.contains(&record.dataset)));
                    self.explainer(execution).take_in(own)?;
                    self.explainer(execution).take_in_like(text)?;
                }
            }
        }
        Ok(())
    }

    /// The copies of a record in an operator's output. Where one replay speaks for them all, a few stand for millions.
    pub(super) fn copies(&mut self, dataset: DatasetId, digest: Digest) -> Result<Rc<[Written]>> {
        let is_large = self.met(dataset).any(|(_, explainer)| explainer.is_excerpt());
        if is_large && self.host.node(dataset).executions == 1 {
            let some = self.host.records.some_copies(dataset, digest, MOST_COPIES)?;
            if let Some(&first) = some.first()
                && self.explainer(first.execution).spec(first)?.is_none()
            {
                return Ok(some.into());
            }
        }
        self.host.records.copies(dataset, digest)
    }

    pub(super) fn follows_erratic(&self, dataset: DatasetId) -> bool {
        let is_erratic = |earlier: &DatasetId| self.conduct[earlier.0 as usize].get() >= Conduct::Erratic;
        self.is_erratic() && self.ancestry(dataset).iter().skip(1).any(is_erratic)
    }

    pub(super) fn ends_at(&self, dataset: DatasetId) -> bool {
        self.terms.ends_at(self.host, dataset)
    }

    /// The operators from which a dataset is made, itself included, latest first.
    pub(crate) fn ancestry(&self, dataset: DatasetId) -> Vec<DatasetId> {
        let (mut pending, mut found) = (BTreeSet::from([dataset]), Vec::new());
        while let Some(next) = pending.pop_last() {
            if !self.ends_at(next) {
                pending.extend(&self.host.node(next).inputs);
                found.push(next);
            }
        }
        found
    }

    /// The operators that are made from any of some datasets, earliest first.
    pub(crate) fn descendants(&self, datasets: &[DatasetId]) -> Vec<DatasetId> {
        let mut found = Vec::new();
        for (number, node) in (0..).zip(self.host.records.graph()) {
            if node.inputs.iter().any(|input| datasets.contains(input) || found.contains(input)) {
                found.push(DatasetId(number));
            }
        }
        found
    }

    /// The execution whose output reached a port as it was written, as through a pipe or a file.
    pub(super) fn piped_from(&mut self, reader: ExecutionId, port: &Port) -> Result<Option<ExecutionId>> {
        if let Some(&known) = self.links.pipes.get(&(reader, port.dataset)) {
            return Ok(known);
        }
        let is_single = [port.dataset, reader.dataset].iter().all(|&dataset| self.host.node(dataset).executions == 1);
        let mut writer = if is_single { self.host.records.executions(port.dataset, 1)?.pop() } else { None };
        if let Some(candidate) = writer
            && !is_pipe(&*self.captured(candidate)?, &*self.captured(reader)?, port)
        {
            writer = None;
        }
        Ok(*self.links.pipes.entry((reader, port.dataset)).or_insert(writer))
    }

    /// The executions that stand for an operator: those on the route, or else its latest.
    fn samples(&self, dataset: DatasetId) -> Result<Vec<ExecutionId>> {
        let on_route = Vec::from_iter(self.on_route(dataset).take(MOST_PROBED));
        if on_route.is_empty() { self.host.records.executions(dataset, 1) } else { Ok(on_route) }
    }

    /// An operator after `dataset`, on the way to `end` if that is given, that minds the order of its input.
    pub(crate) fn order_minder(&mut self, dataset: DatasetId, end: Option<DatasetId>) -> Result<Option<ExecutionId>> {
        let within = end.map(|end| self.ancestry(end));
        for later in
            self.descendants(&[dataset]).into_iter().filter(|at| within.as_ref().is_none_or(|all| all.contains(at)))
        {
            for execution in self.samples(later)? {
                if self.explainer(execution).minds_order()? {
                    return Ok(Some(execution));
                }
            }
        }
        Ok(None)
    }

    /// The order of a dataset is not known. That is a doubt if some operator after it minds.
    pub(crate) fn doubt_order(&mut self, dataset: DatasetId, end: Option<DatasetId>) -> Result<()> {
        if !self.unordered.contains(&dataset) && self.order_minder(dataset, end)?.is_some() {
            self.host.ledger.doubt(dataset, Doubt::UnknownOrder);
        }
        self.unordered.insert(dataset);
        Ok(())
    }

    /// Looks for signs that the pipeline up to `end` is not monotonic, before an answer leans on that. Gives the
    /// operators that were neither declared monotonic nor seen to take each record on its own.
    pub(crate) fn probe(&mut self, end: DatasetId) -> Result<Vec<DatasetId>> {
        let mut unsettled = Vec::new();
        for dataset in self.ancestry(end) {
            let properties = self.host.node(dataset).properties;
            let mut is_per_record = true;
            for execution in self.samples(dataset)? {
                is_per_record &= !self.is_erratic() && self.explainer(execution).probe()?;
            }
            if !(is_per_record || properties.per_record || properties.monotonic == Some(true)) {
                unsettled.push(dataset);
            }
            // Each may be monotonic, and yet a record that comes earlier can undo an order that the other needs.
            if self.conduct[dataset.0 as usize].get() == Conduct::Reorders
                && let Some(minder) = self.order_minder(dataset, Some(end))?
            {
                self.explainer(minder).monitor()?.convict(Doubt::NonMonotonic);
            }
        }
        Ok(unsettled)
    }

    /// The executions up to `end` that have been run for this question.
    pub(super) fn replayed(&self, end: DatasetId) -> Vec<ExecutionId> {
        let met = self.ancestry(end).into_iter().flat_map(|dataset| self.met(dataset));
        met.filter(|(_, explainer)| explainer.was_replayed()).map(|(execution, _)| execution).collect()
    }

    pub(crate) fn stop_foreseeing(&mut self) {
        self.explainers.values_mut().for_each(Explainer::stop_foreseeing);
    }

    /// The records at which trails end that have been seen to bear on the target, or that look as if they might.
    pub(crate) fn suspects(&mut self, end: DatasetId) -> Result<Vec<RecordId>> {
        let mut suspects = Vec::new();
        for execution in self.replayed(end) {
            for input in self.explainer(execution).suspects() {
                if self.ends_at(input.dataset) {
                    suspects.extend(self.host.records.link(execution, input)?.map(|link| link.written));
                }
            }
        }
        suspects.sort_unstable();
        suspects.dedup();
        Ok(suspects)
    }

    /// Records that an answer leans on every operator up to `end` being monotonic.
    pub(crate) fn assume_monotonic(&self, end: DatasetId) {
        self.assume(end, Assumption::Monotonic);
    }

    pub(crate) fn assume(&self, end: DatasetId, assumption: Assumption) {
        self.ancestry(end).into_iter().for_each(|dataset| self.host.ledger.assumed(dataset, assumption));
    }

    /// Whether some operator up to `end` no longer writes from its whole input what it wrote in the run.
    /// A streamed replay sees to that itself, so excerpts are not looked at.
    pub(crate) fn strays(&mut self, end: DatasetId) -> Result<bool> {
        for dataset in if self.terms.excerpts { Vec::new() } else { self.ancestry(end) } {
            for execution in self.host.records.executions(dataset, MOST_CHECKED)? {
                let captured = self.captured(execution)?;
                let needs_new_records = !self.descendants(&[dataset]).is_empty();
                if self.explainer(execution).write(&feed_of(&captured.all()), needs_new_records)?.strays_from(&captured)
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
