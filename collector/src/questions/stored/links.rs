//! Which written record an input is: by its position if it came through whole, else by its trace, else by content.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use foldhash::HashMap;
use prober_provenance::{
    DatasetId, ExecutionId, Input, RecordId,
    internal::{Budget, Digest, Link},
};

use super::{
    super::asking::Result,
    catalog::{Catalog, digest_of, expired},
    copies::Copies,
};
use crate::store::BlockEntry;

/// The copies of a dataset's record in one stream: all of them, or those of the executions in one trace.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Among {
    /// Whose executions have the stream.
    operator: DatasetId,
    dataset: DatasetId,
    stream: u32,
    digest: Digest,
    trace: Option<String>,
}

/// Some copies, and which they are.
type Listed = (Among, Rc<Copies>);

#[derive(Default)]
pub(super) struct Links {
    all: HashMap<Among, Rc<Copies>>,
    by_trace: HashMap<Among, HashMap<String, Rc<Copies>>>,
    /// By service: the traces in which one of its records was read, and none that equals it is known to be written.
    pub(super) strays: BTreeMap<DatasetId, BTreeSet<String>>,
    /// The operators that read fewer copies of a record than a service's calls wrote, with nothing to tell whose.
    pub(super) guessers: BTreeSet<DatasetId>,
}

impl Links {
    pub(super) fn link(&mut self, catalog: &mut Catalog, id: ExecutionId, input: Input) -> Result<Option<Link>> {
        let (execution, dataset) = (catalog.execution(id), catalog.graph.get(input.dataset));
        let (capture, own) = (&execution.capture, dataset.stream);
        let Some(port) = capture.port_of(dataset.name()) else { return Ok(None) };
        let entry = catalog.reader.local_entry_from(capture.number, port as u32, input.position)?;
        let Some(entry) = entry.filter(|entry| entry.first_local <= input.position) else { return Ok(None) };
        let (stream, position) = (capture.ports[port].stream, entry.first + (input.position - entry.first_local));
        let read = RecordId { dataset: input.dataset, read_by: Some(id.dataset), position };
        let link =
            |position, is_guess| Ok(Some(Link { read, written: RecordId::new(input.dataset, position), is_guess }));
        if stream == own {
            return link(position, false);
        }
        if capture.operator().inputs[port - 1].verbatim && catalog.reader.entry(own, input.position)?.is_some() {
            return link(input.position, false);
        }
        let trace = prober_telemetry::trace_id(execution.traceparent());
        // The same block in the same place came through a pipe, unless several executions may have written it.
        if let Some(written) = catalog.reader.entry(own, position)?
            && (written.first, written.blob) == (entry.first, entry.blob)
            && let writer = &catalog.run.captures[written.capture as usize].open
            && !(writer.has_calls || capture.open.has_calls)
            && (dataset.captures.len() == 1 || prober_telemetry::trace_id(&writer.traceparent) == trace)
        {
            return link(position, false);
        }

        let (digest, _) = catalog.record(read)?;
        let written = Among { operator: input.dataset, dataset: input.dataset, stream: own, digest, trace: None };
        let all_written = self.all(catalog, &written)?;
        let is_service = !dataset.inputs.is_empty() && catalog.run.captures_of(dataset).any(|it| it.open.has_calls);
        if let Some(trace) = trace.filter(|_| is_service)
            && self.in_trace(catalog, &written, trace)?.is_none()
        {
            self.strays.entry(input.dataset).or_default().insert(trace.to_owned());
        }
        match all_written.1.count() {
            0 => return Ok(Some(Link { read, written: read, is_guess: false })),
            1 => return link(nth(catalog, &all_written, 0)?, false),
            _ => {}
        }
        // Whatever lay between, the nth copy read is taken to be the nth copy written.
        let [written, reads] = self.paired(catalog, id, written, stream)?;
        if is_service && written.1.count() > reads.1.count() {
            self.guessers.insert(id.dataset);
        }
        let rank = rank(catalog, &reads, position)? % written.1.count();
        link(nth(catalog, &written, rank)?, written.1.count() > 1)
    }

    /// The positions, among all that an execution's operator read, that may be linked to a record by content.
    pub(super) fn likely_reads(
        &mut self,
        catalog: &mut Catalog,
        id: ExecutionId,
        record: RecordId,
    ) -> Result<Vec<u64>> {
        let (dataset, (digest, _)) = (record.dataset, catalog.record(record)?);
        let written =
            Among { operator: dataset, dataset, stream: catalog.graph.get(dataset).stream, digest, trace: None };
        let stream = catalog.run.stream_of(RecordId { read_by: Some(id.dataset), ..record });
        let [written, reads] = self.paired(catalog, id, written, stream)?;
        let ranks = rank(catalog, &written, record.position)?..reads.1.count();
        ranks.step_by(written.1.count().max(1) as usize).map(|rank| nth(catalog, &reads, rank)).collect()
    }

    /// The copies that were written and those that were read into a stream: in the reader's trace, if it has both.
    fn paired(&mut self, catalog: &mut Catalog, id: ExecutionId, written: Among, stream: u32) -> Result<[Listed; 2]> {
        let (execution, read) = (catalog.execution(id), Among { operator: id.dataset, stream, ..written.clone() });
        if let Some(trace) = prober_telemetry::trace_id(execution.traceparent())
            && !catalog.graph.get(written.dataset).inputs.is_empty()
            && let Some(written) = self.in_trace(catalog, &written, trace)?
            && let Some(read) = self.in_trace(catalog, &read, trace)?
        {
            return Ok([written, read]);
        }
        Ok([self.all(catalog, &written)?, self.all(catalog, &read)?])
    }

    fn all(&mut self, catalog: &mut Catalog, among: &Among) -> Result<Listed> {
        if !self.all.contains_key(among) {
            let mut copies = Copies::default();
            among.each(catalog, |_, _, position| {
                copies.push(position);
                Ok(())
            })?;
            self.all.insert(among.clone(), Rc::new(copies));
        }
        Ok((among.clone(), self.all[among].clone()))
    }

    fn in_trace(&mut self, catalog: &mut Catalog, among: &Among, trace: &str) -> Result<Option<Listed>> {
        if !self.by_trace.contains_key(among) {
            let mut by_trace = HashMap::<String, Copies>::default();
            among.each(catalog, |catalog, entry, position| {
                let trace = among.trace_at(catalog, entry, position)?;
                trace.into_iter().for_each(|trace| by_trace.entry(trace).or_default().push(position));
                Ok(())
            })?;
            self.by_trace.insert(among.clone(), by_trace.into_iter().map(|(trace, it)| (trace, Rc::new(it))).collect());
        }
        let copies = self.by_trace[among].get(trace);
        Ok(copies.map(|copies| (Among { trace: Some(trace.to_owned()), ..among.clone() }, copies.clone())))
    }
}

impl Among {
    fn each(
        &self,
        catalog: &mut Catalog,
        visit: impl FnMut(&mut Catalog, &BlockEntry, u64) -> Result<()>,
    ) -> Result<()> {
        catalog.each_copy(self.dataset, self.stream, self.digest, visit)
    }

    fn trace_at(&self, catalog: &mut Catalog, entry: &BlockEntry, position: u64) -> Result<Option<String>> {
        let execution = catalog.execution_at(self.operator, entry, position)?.map(|id| catalog.execution(id));
        Ok(execution.and_then(|it| prober_telemetry::trace_id(it.traceparent()).map(str::to_owned)))
    }

    /// The first of these copies after a position. There must be one.
    fn next(&self, catalog: &mut Catalog, mut position: u64) -> Result<u64> {
        let (graph, dataset) = (catalog.graph, catalog.graph.get(self.dataset));
        loop {
            let entry = match catalog.reader.entry(self.stream, position + 1)? {
                None => catalog.reader.entry_from(self.stream, position + 1)?,
                entry => entry,
            };
            let block = entry.map(|entry| catalog.reader.block(entry)).transpose()?.flatten();
            let block = block.ok_or_else(|| expired(dataset))?;
            for at in
                (block.entry.first.max(position + 1)..=block.entry.last()).filter(|_| graph.counts(block.entry.capture))
            {
                if digest_of(dataset, &block.at(at)) == self.digest
                    && (self.trace.is_none() || self.trace == self.trace_at(catalog, &block.entry, at)?)
                {
                    return Ok(at);
                }
            }
            catalog.allowance.check()?;
            position = block.entry.last();
        }
    }
}

fn rank(catalog: &mut Catalog, (among, copies): &Listed, position: u64) -> Result<u64> {
    copies.rank(position, |after| among.next(catalog, after))
}

fn nth(catalog: &mut Catalog, (among, copies): &Listed, rank: u64) -> Result<u64> {
    copies.nth(rank, |after| among.next(catalog, after))
}
