//! A stored run, as the [`Records`] that the provenance algorithms read.

mod blocks;
mod catalog;
mod copies;
mod gaps;
mod large;
mod links;
mod outlines;
mod parts;
mod recasting;
mod scan;
mod specs;

use std::{cell::RefCell, collections::BTreeMap, ops::Range, rc::Rc, sync::Arc};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use prober_proto::v1;
use prober_provenance::{
    Attribution, DatasetId, Declared, ExecutionId, Hop, Input, RecordId, Written,
    internal::{Budget, Bulk, Digest, Doubt, Editor, Link, Node, Outline, Properties, Records, Shard},
};

pub(super) use self::catalog::{Execution, digest_of};
use self::{
    blocks::Blocks,
    blocks::is_large,
    catalog::{Catalog, expired},
    gaps::Gaps,
    large::Large,
    links::Links,
    outlines::{Anchor, Loaded, Selection},
    specs::Specs,
};
use super::{
    asking::{Allowance, Result},
    editing::Editing,
    recast::{self, Recast},
};
use crate::{
    store::{BlockEntry, Dataset, Reader, RunState, Store},
    streamed::Piece,
};

/// Says which outputs of a dataset meet a question's condition.
pub(super) type Condition = (DatasetId, Box<dyn Fn(&[u8], Option<&v1::Header>) -> bool>);

/// How much of a run an answer speaks of, besides the paths that it has taken.
pub(super) enum Reach {
    /// No more: some ways to a record. `is_drawn` if each has its path.
    SomeWays { is_drawn: bool },
    /// Every way to a record.
    EveryWay,
    /// Whatever was made from these records.
    Downstream(Vec<RecordId>),
    /// The executions that were looked at.
    Samples,
    /// All that was read and written on the way to a dataset.
    Upstream(DatasetId),
}

pub(super) struct Stored<'a> {
    pub(super) run: &'a Arc<RunState>,
    pub(super) anchor: Option<Anchor>,
    pub(super) condition: Option<Condition>,
    /// The source records of an older run that replays may be fed.
    pub(super) restored: HashMap<(DatasetId, Digest), Bytes>,
    pub(super) editing: Editing,
    recast: Option<Recast>,
    store: &'a Store,
    nodes: Vec<Node>,
    catalog: RefCell<Catalog<'a>>,
    links: RefCell<Links>,
    gaps: RefCell<Gaps>,
    specs: RefCell<Specs>,
    loaded: RefCell<HashMap<ExecutionId, Rc<Loaded>>>,
    /// Of the executions that are too large to load.
    blocks: RefCell<HashMap<ExecutionId, Rc<Blocks>>>,
    attributions: RefCell<HashMap<ExecutionId, Option<Rc<Attribution>>>>,
    /// What this question has learned of operators' keys.
    keys: RefCell<HashMap<DatasetId, Vec<u8>>>,
    /// The outputs seen so far that meet the condition.
    wanted: RefCell<HashSet<Digest>>,
}

impl<'a> Stored<'a> {
    pub(super) fn new(allowance: &'a Allowance<'a>, run: &'a Arc<RunState>) -> Result<Self> {
        let store = &*allowance.asking.shared.store;
        let nodes = run.graph().datasets.iter().map(|dataset| {
            let learned = store.profile(run.meta.id, dataset.stream)?.filter(|_| !allowance.asking.limits.fresh);
            let properties = properties_of(dataset, learned.unwrap_or_default(), run.calls_a_model(dataset));
            Ok(Node { inputs: dataset.inputs.clone(), executions: run.execution_count(dataset), properties })
        });
        let (nodes, catalog) = (nodes.collect::<Result<_>>()?, RefCell::new(Catalog::new(allowance, run)));
        let (anchor, condition, links, gaps, specs, loaded, blocks, attributions, keys, wanted) = Default::default();
        Ok(Self {
            run,
            anchor,
            condition,
            restored: HashMap::default(),
            editing: Editing::new(Reader::new(allowance.asking.shared.store.clone(), run.clone())),
            recast: None,
            store,
            nodes,
            catalog,
            links,
            gaps,
            specs,
            loaded,
            blocks,
            attributions,
            keys,
            wanted,
        })
    }

    pub(super) fn execution(&self, id: ExecutionId) -> Rc<Execution> {
        self.catalog.borrow().execution(id)
    }

    /// The executions of an operator that the question has come across.
    pub(super) fn met(&self, dataset: DatasetId) -> Vec<Rc<Execution>> {
        self.catalog.borrow().executions.iter().filter(|execution| execution.dataset == dataset).cloned().collect()
    }

    /// The execution that wrote a record. `None` if it does not count, or has not ended.
    pub(super) fn writer(&self, record: RecordId, entry: &BlockEntry) -> Result<Option<ExecutionId>> {
        self.catalog.borrow_mut().execution_at(record.dataset, entry, record.position)
    }

    /// How many records equal one, among those that its position counts.
    pub(super) fn count_equal(&self, record: RecordId) -> Result<u64> {
        let (digest, _) = self.record(record)?;
        self.catalog.borrow_mut().count(record.dataset, self.run.stream_of(record), digest)
    }

    /// How many records of a dataset of another run equal one.
    pub(super) fn count_in(&self, run: &Arc<RunState>, dataset: DatasetId, record: &[u8]) -> Result<u64> {
        let (allowance, own) = (self.catalog.borrow().allowance, run.graph().get(dataset));
        Catalog::new(allowance, run).count(dataset, own.stream, digest_of(own, record))
    }

    /// Notes the gaps along a path: one that leads to a set, if it `is_confirmed`, or else one that broke off.
    pub(super) fn walked(&self, path: &[Hop], is_confirmed: bool) {
        let (catalog, mut gaps) = (&mut *self.catalog.borrow_mut(), self.gaps.borrow_mut());
        for hop in path {
            if let Some(recast) = self.recast_of(hop.dataset) {
                gaps.search(catalog, recast.execution);
            } else if gaps.cross(catalog, hop, is_confirmed).is_err() {
                gaps.cover_inputs(catalog, hop.dataset);
            }
        }
    }

    /// The gaps that could touch an answer, which crossed some `operators` and found no writer in the `unlinked`.
    pub(super) fn gaps(
        &self,
        reach: &Reach,
        operators: &[DatasetId],
        unlinked: &[DatasetId],
    ) -> BTreeMap<DatasetId, Doubt> {
        let (catalog, mut gaps, loaded) = (&mut *self.catalog.borrow_mut(), self.gaps.take(), self.loaded.borrow());
        unlinked.iter().for_each(|&dataset| gaps.cover_dataset(catalog, dataset));
        for (&service, traces) in &self.links.borrow().strays {
            if gaps.cover_traces(catalog, service, traces).is_err() {
                gaps.cover_dataset(catalog, service);
            }
        }
        match reach {
            Reach::SomeWays { is_drawn: true } => {}
            Reach::SomeWays { is_drawn: false } => loaded.keys().for_each(|&id| gaps.search(catalog, id)),
            Reach::Samples => loaded.keys().for_each(|&id| gaps.cover(catalog, &catalog.execution(id))),
            Reach::EveryWay => {
                let crossed = catalog.executions.iter().filter(|execution| operators.contains(&execution.dataset));
                crossed.for_each(|execution| gaps.cover(catalog, execution));
                // An output that was lost may have been one more copy of a record that is needed.
                operators.iter().for_each(|&operator| gaps.cover_dataset(catalog, operator));
            }
            Reach::Downstream(records) => {
                for operator in catalog.graph.ids() {
                    let is_alone = self.nodes[operator.0 as usize].executions == 1;
                    if let Some(&only) = loaded.keys().find(|id| is_alone && id.dataset == operator) {
                        gaps.cover(catalog, &catalog.execution(only));
                    } else if gaps.cover_readers(catalog, operator, records).is_err() {
                        gaps.cover_inputs(catalog, operator);
                        gaps.cover_dataset(catalog, operator);
                    }
                }
            }
            Reach::Upstream(dataset) => {
                let is_operator = |at: &DatasetId| !self.nodes[at.0 as usize].inputs.is_empty();
                for operator in catalog.graph.upstream(*dataset).into_iter().filter(is_operator) {
                    gaps.cover_inputs(catalog, operator);
                    gaps.cover_dataset(catalog, operator);
                }
            }
        }
        gaps.doubts(catalog)
    }

    /// The operators whose inputs were linked by a guess to one of several calls.
    pub(super) fn guessers(&self) -> Vec<DatasetId> {
        self.links.borrow().guessers.iter().copied().collect()
    }

    fn load(&self, id: ExecutionId, focus: Option<u64>) -> Result<Rc<Loaded>> {
        if let Some(known) = self.loaded.borrow().get(&id) {
            return Ok(known.clone());
        }
        let focus = self.recast_of(id.dataset).map_or(focus, Recast::focus);
        let selection = Selection::usual(&mut self.catalog.borrow_mut(), id, self.anchor, focus)?;
        self.load_selection(id, selection)
    }

    fn load_selection(&self, id: ExecutionId, mut selection: Selection) -> Result<Rc<Loaded>> {
        if self.recast_of(id.dataset).is_some() {
            (selection.ports[0], selection.made_up) = (Vec::new(), Some((recast::POSITION, self.made_up(id.dataset))));
        }
        let capture = self.execution(id).capture.clone();
        let see = |digest, record: &[u8]| self.see_output(id.dataset, digest, record, capture.ports[0].header.as_ref());
        let loaded = Rc::new(Loaded::read(&mut self.catalog.borrow_mut(), id, &selection, see)?);
        self.loaded.borrow_mut().insert(id, loaded.clone());
        Ok(loaded)
    }

    pub(super) fn has_large(&self, operator: DatasetId) -> bool {
        self.run.captures_of(self.run.graph().get(operator)).any(|capture| is_large(&self.catalog.borrow(), capture))
    }

    /// A finished execution of any size, to be read a little at a time.
    pub(super) fn open(&self, id: ExecutionId) -> Result<Option<Box<dyn Bulk + '_>>> {
        let Some(blocks) = Blocks::list(&self.catalog.borrow(), id, self.recast_of(id.dataset).is_some())?.map(Rc::new)
        else {
            return Ok(None);
        };
        self.blocks.borrow_mut().insert(id, blocks.clone());
        Ok(Some(Box::new(Large { stored: self, id, blocks })))
    }

    /// Makes an execution's outline an excerpt that holds nothing.
    pub(super) fn unload(&self, id: ExecutionId) -> Result<()> {
        self.open(id)?.map_or(Ok(()), |bulk| bulk.excerpt(&[], &[]))
    }

    pub(super) fn new_reader(&self) -> Reader {
        Reader::new(self.catalog.borrow().reader.store.clone(), self.run.clone())
    }

    /// Block by block, what a finished execution read on the port with a number, or else what it wrote.
    pub(super) fn digests(&self, id: ExecutionId, input: Option<usize>) -> impl Iterator<Item = Result<Vec<Digest>>> {
        let (capture, graph, reader) = (self.execution(id).capture.clone(), self.run.graph(), self.new_reader());
        let dataset = input.and_then(|input| graph.id(&capture.operator().inputs[input].dataset));
        let (dataset, port) = (graph.get(dataset.unwrap_or(id.dataset)), input.map_or(0, |input| input as u32 + 1));
        let entries = match reader.local_entries(capture.number, port) {
            Ok(entries) => entries.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        };
        entries.into_iter().map(move |entry| {
            self.catalog.borrow().allowance.check()?;
            let block = reader.block_uncached(entry?)?.ok_or_else(|| expired(dataset))?;
            Ok(block.records().iter().map(|record| digest_of(dataset, record)).collect())
        })
    }

    /// The position in its dataset of a finished execution's output.
    pub(super) fn output_position(&self, id: ExecutionId, index: u32) -> Result<u64> {
        let (capture, local) = (self.execution(id).capture.number, u64::from(index) + 1);
        let entry = self.catalog.borrow_mut().reader.local_entry_from(capture, 0, local)?;
        let entry = entry.filter(|entry| entry.first_local <= local);
        entry
            .map(|entry| entry.first + (local - entry.first_local))
            .ok_or_else(|| expired(self.run.graph().get(id.dataset)))
    }

    /// Where some inputs of a large execution lie.
    pub(super) fn pieces(&self, id: ExecutionId, indexes: &[Range<u32>]) -> Vec<Piece> {
        self.blocks.borrow().get(&id).map(|blocks| blocks.pieces(indexes)).unwrap_or_default()
    }

    pub(super) fn texts(&self, id: ExecutionId, indexes: impl IntoIterator<Item = u32>) -> Result<Vec<Bytes>> {
        self.load(id, None)?.texts(&self.catalog.borrow(), indexes)
    }

    /// Holds an output, of the run or of a replay, against the condition.
    pub(super) fn see_output(&self, dataset: DatasetId, digest: Digest, record: &[u8], header: Option<&v1::Header>) {
        if self.condition.as_ref().is_some_and(|(own, meets)| *own == dataset && meets(record, header)) {
            self.wanted.borrow_mut().insert(digest);
        }
    }

    /// Shows the positions of the captured records that meet the condition, while `visit` returns true and time lasts.
    pub(super) fn each_wanted(&self, mut visit: impl FnMut(u64) -> bool) -> Result<()> {
        let Some((dataset, meets)) = &self.condition else { return Ok(()) };
        self.each_in(self.run, *dataset, |position, record, header| !meets(record, header) || visit(position))
    }

    /// Shows the records that a run holds of a dataset, while `visit` returns true and time lasts.
    pub(super) fn each_in(
        &self,
        run: &Arc<RunState>,
        dataset: DatasetId,
        mut visit: impl FnMut(u64, &[u8], Option<&v1::Header>) -> bool,
    ) -> Result<()> {
        let (allowance, graph, mut next) = (self.catalog.borrow().allowance, run.graph(), 1);
        let reader = Reader::new(allowance.asking.shared.store.clone(), run.clone());
        while let Some(entry) =
            reader.entry_from(graph.get(dataset).stream, next)?.filter(|_| allowance.check().is_ok())
        {
            let header = run.header_of(&entry);
            next = entry.last() + 1;
            let block = if graph.counts(entry.capture) { reader.block_uncached(entry)? } else { None };
            if !block.iter().flat_map(|block| block.iter()).all(|(position, record)| visit(position, record, header)) {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn is_wanted(&self, output: Digest) -> bool {
        self.wanted.borrow().contains(&output)
    }

    fn name_of_keys(&self, operator: DatasetId) -> u128 {
        xxhash_rust::xxh3::xxh3_128(format!("keys of {}", self.run.graph().get(operator).name()).as_bytes())
    }

    pub(super) fn shard_key(&self, id: ExecutionId, Shard { number, of }: Shard) -> u128 {
        xxhash_rust::xxh3::xxh3_128(format!("shard {number} of {of} of {}", self.attribution_key(id)).as_bytes())
    }

    /// The key under which an execution's attribution is remembered.
    pub(super) fn attribution_key(&self, id: ExecutionId) -> u128 {
        let Execution { capture, call, .. } = &*self.execution(id);
        let first = match call {
            // It shares the position with the next call.
            Some(call) if call.inputs == 0 => format!("{} {}", call.first_input, call.first_output),
            _ => call.as_ref().map_or(0, |call| call.first_input).to_string(),
        };
        xxhash_rust::xxh3::xxh3_128(format!("attribution {} {first}", capture.number).as_bytes())
    }
}

fn properties_of(dataset: &Dataset, learned: v1::Properties, calls_a_model: bool) -> Properties {
    let declared = |property: &str| dataset.operator.properties.iter().any(|declared| declared == property);
    let refuted = declared("non-monotonic") || learned.monotonic == Some(false);
    let stochastic = declared("stochastic") || (calls_a_model && !declared("deterministic"));
    Properties {
        monotonic: (refuted || declared("monotonic")).then_some(!refuted),
        nondeterministic: stochastic || learned.deterministic == Some(false),
        stochastic,
        per_record: match learned.shape() {
            v1::Shape::Unspecified => declared("one-to-one") || declared("one-to-many"),
            shape => matches!(shape, v1::Shape::OneToOne | v1::Shape::OneToMany),
        },
        reads_by_name: dataset.operator.inputs.iter().any(|input| input.by_name),
    }
}

impl Records for Stored<'_> {
    fn graph(&self) -> &[Node] {
        &self.nodes
    }

    fn executions(&self, dataset: DatasetId, limit: usize) -> Result<Vec<ExecutionId>> {
        match self.recast_of(dataset) {
            Some(recast) => Ok(vec![recast.execution]),
            None => self.catalog.borrow_mut().latest(dataset, limit),
        }
    }

    fn copies(&self, dataset: DatasetId, digest: Digest) -> Result<Rc<[Written]>> {
        match self.made_up_copies(dataset, digest) {
            Some(copies) => Ok(copies.into()),
            None => self.catalog.borrow_mut().holders(dataset, dataset, self.run.graph().get(dataset).stream, digest),
        }
    }

    fn some_copies(&self, dataset: DatasetId, digest: Digest, most: usize) -> Result<Vec<Written>> {
        self.made_up_copies(dataset, digest)
            .map_or_else(|| self.catalog.borrow_mut().first_copies(dataset, digest, most), Ok)
    }

    fn written(&self, record: RecordId, digest: Digest) -> Result<Option<Written>> {
        let (stream, position) = (self.run.stream_of(record), record.position);
        let held = self.catalog.borrow_mut().reader.record(stream, position)?;
        let held = held.filter(|(_, text)| digest_of(self.run.graph().get(record.dataset), text) == digest);
        match held.map(|(entry, _)| self.writer(record, &entry)).transpose()?.flatten() {
            Some(execution) => Ok(Some(Written { execution, position })),
            None => Ok(self.copies(record.dataset, digest)?.first().copied()),
        }
    }

    fn bulk(&self, id: ExecutionId) -> Result<Option<Box<dyn Bulk + '_>>> {
        let is_large = is_large(&self.catalog.borrow(), &self.execution(id).capture);
        if is_large { self.open(id) } else { Ok(None) }
    }

    fn editor(&self) -> Option<&dyn Editor> {
        Some(&self.editing)
    }

    fn readers(&self, operator: DatasetId, dataset: DatasetId, digest: Digest) -> Result<Vec<ExecutionId>> {
        if let Some(recast) = self.recast_of(operator) {
            return Ok(vec![recast.execution]);
        }
        let stream = self.run.stream_of(RecordId { dataset, read_by: Some(operator), position: 0 });
        self.catalog.borrow_mut().readers(operator, dataset, stream, digest)
    }

    fn record(&self, record: RecordId) -> Result<(Digest, Bytes)> {
        match self.recast_of(record.dataset).filter(|_| record.position == recast::POSITION) {
            Some(recast) => Ok((self.made_up(record.dataset), recast.text())),
            None => self.catalog.borrow_mut().record(record),
        }
    }

    fn link(&self, execution: ExecutionId, input: Input) -> Result<Option<Link>> {
        let link = self.links.borrow_mut().link(&mut self.catalog.borrow_mut(), execution, input)?;
        if link.is_none() {
            self.gaps.borrow_mut().lack(&self.catalog.borrow(), execution, input);
        }
        Ok(link)
    }

    fn spec(&self, output: Written) -> Result<Declared> {
        if self.recast_of(output.execution.dataset).is_some() {
            return Ok(Declared::default());
        }
        self.specs.borrow_mut().best(&mut self.catalog.borrow_mut(), output)
    }

    fn outline(&self, execution: ExecutionId, focus: Option<u64>) -> Result<Rc<Outline>> {
        Ok(self.load(execution, focus)?.outline.clone())
    }

    fn block(&self, execution: ExecutionId, indexes: Range<u32>) -> Result<Vec<Bytes>> {
        let end = self.load(execution, None)?.block_of(indexes.start).0.end;
        self.texts(execution, indexes.start..indexes.end.min(end))
    }

    fn attribution(&self, execution: ExecutionId) -> Result<Option<Rc<Attribution>>> {
        if let Some(known) = self.attributions.borrow().get(&execution) {
            return Ok(known.clone());
        }
        let bytes = self.store.recall(self.run.meta.id, self.attribution_key(execution))?;
        let bytes = bytes.filter(|_| self.recast_of(execution.dataset).is_none());
        let attribution = bytes.and_then(|bytes| Attribution::from_bytes(&bytes)).map(Rc::new);
        Ok(self.attributions.borrow_mut().entry(execution).or_insert(attribution).clone())
    }

    fn keys(&self, operator: DatasetId) -> Result<Option<Vec<u8>>> {
        match self.keys.borrow().get(&operator) {
            None if !self.catalog.borrow().allowance.asking.limits.fresh => {
                Ok(self.store.recall(self.run.meta.id, self.name_of_keys(operator))?)
            }
            own => Ok(own.cloned()),
        }
    }

    /// They only save executions, so a store that cannot take them is no reason to end a question.
    fn keep_keys(&self, operator: DatasetId, keys: Vec<u8>) {
        if self.recast_of(operator).is_none()
            && let Err(error) = self.store.remember(self.run.meta.id, self.name_of_keys(operator), keys.clone())
        {
            tracing::debug!("an operator's keys were not remembered: {error}");
        }
        self.keys.borrow_mut().insert(operator, keys);
    }
}
