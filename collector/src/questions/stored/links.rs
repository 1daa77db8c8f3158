//! Which written record an input is: by its position if it came through whole, else by its trace, else by content.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use foldhash::HashMap;
use prober_provenance::{
    DatasetId, ExecutionId, Input, RecordId,
    internal::{Digest, Link},
};

use super::{super::asking::Result, catalog::Catalog};

/// The positions of a record's copies in one stream, by the trace of the execution that has each.
type ByTrace = Rc<HashMap<String, Vec<u64>>>;

#[derive(Default)]
pub(super) struct Links {
    by_trace: HashMap<(u32, Digest), ByTrace>,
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
        let all_written = catalog.positions(input.dataset, own, digest)?;
        let is_service = !dataset.inputs.is_empty() && catalog.run.captures_of(dataset).any(|it| it.open.has_calls);
        if let Some(trace) = trace.filter(|_| is_service)
            && !self.by_trace(catalog, input.dataset, input.dataset, own, digest)?.contains_key(trace)
        {
            self.strays.entry(input.dataset).or_default().insert(trace.to_owned());
        }
        if let [] | [_] = all_written[..] {
            return all_written
                .first()
                .map_or(Ok(Some(Link { read, written: read, is_guess: false })), |&only| link(only, false));
        }
        let all_read = catalog.positions(input.dataset, stream, digest)?;
        let traced = match trace.filter(|_| !dataset.inputs.is_empty()) {
            Some(trace) => Some((
                trace,
                self.by_trace(catalog, input.dataset, input.dataset, own, digest)?,
                self.by_trace(catalog, id.dataset, input.dataset, stream, digest)?,
            )),
            None => None,
        };
        let in_trace = traced
            .as_ref()
            .and_then(|(trace, written, read)| Some((&written.get(*trace)?[..], &read.get(*trace)?[..])));
        // Whatever lay between, the nth copy read is taken to be the nth copy written.
        let (written, reads) = in_trace.unwrap_or((&all_written, &all_read));
        if is_service && written.len() > reads.len() {
            self.guessers.insert(id.dataset);
        }
        link(written[reads.partition_point(|&at| at < position) % written.len()], written.len() > 1)
    }

    fn by_trace(
        &mut self,
        catalog: &mut Catalog,
        operator: DatasetId,
        dataset: DatasetId,
        stream: u32,
        digest: Digest,
    ) -> Result<ByTrace> {
        if let Some(known) = self.by_trace.get(&(stream, digest)) {
            return Ok(known.clone());
        }
        let mut by_trace = HashMap::<String, Vec<u64>>::default();
        for holder in &*catalog.holders(operator, dataset, stream, digest)? {
            if let Some(trace) = prober_telemetry::trace_id(catalog.execution(holder.execution).traceparent()) {
                by_trace.entry(trace.to_owned()).or_default().push(holder.position);
            }
        }
        Ok(self.by_trace.entry((stream, digest)).or_insert(Rc::new(by_trace)).clone())
    }
}
