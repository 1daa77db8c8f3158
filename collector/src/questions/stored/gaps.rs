//! Which of a run's gaps could touch an answer.
//!
//! A gap is a stretch of positions that a capture saw and did not keep. So it lies in one execution, on one port, and
//! before or after any given output. A sender that leaves such positions, inside a call if it has calls, need do no more.
//! A record that its writer and its readers all missed is one record, so each dataset counts the most that any missed.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use prober_proto::v1;
use prober_provenance::{
    DatasetId, ExecutionId, Hop, Input, Method, RecordId,
    internal::{Budget, Doubt},
};

use super::{
    super::asking::Result,
    catalog::{Catalog, Execution},
    parts,
};
use crate::store::{CaptureMeta, call_range};

const EVERYWHERE: RangeInclusive<u64> = 1..=u64::MAX;

/// Where to look for gaps: by the dataset whose records they are, the capture and its port.
#[derive(Default)]
struct Stretches(BTreeMap<(DatasetId, u32, usize), Vec<RangeInclusive<u64>>>);

impl Stretches {
    fn add(&mut self, catalog: &Catalog, capture: &CaptureMeta, port: usize, positions: RangeInclusive<u64>) {
        let operator = capture.operator();
        let name = port.checked_sub(1).map_or(&operator.name, |input| &operator.inputs[input].dataset);
        if let Some(dataset) = catalog.graph.id(name).filter(|_| missed(capture, port) > 0) {
            self.0.entry((dataset, capture.number, port)).or_default().push(positions);
        }
    }

    fn add_execution(&mut self, catalog: &Catalog, execution: &Execution, first_port: usize) {
        for port in first_port..execution.capture.ports.len() {
            spans(execution, port).into_iter().for_each(|span| self.add(catalog, &execution.capture, port, span));
        }
    }

    /// How many records of each dataset are missing.
    fn count(self, catalog: &mut Catalog) -> BTreeMap<DatasetId, u64> {
        let (run, mut by_stream) = (catalog.run, BTreeMap::<_, u64>::new());
        for ((dataset, capture, port), mut stretches) in self.0 {
            let (capture, mut counted, mut missing) = (&*run.captures[capture as usize], 0, 0);
            stretches.sort_unstable_by_key(|stretch| *stretch.start());
            for stretch in stretches {
                let last = capture.ports[port].seen.min(*stretch.end());
                let new = (counted + 1).max(*stretch.start())..=last;
                missing += holes(catalog, capture, port, new).unwrap_or(missed(capture, port));
                counted = counted.max(last);
            }
            *by_stream.entry((dataset, capture.ports[port].stream)).or_default() += missing.min(missed(capture, port));
        }
        let mut counts = BTreeMap::new();
        for ((dataset, _), missing) in by_stream.into_iter().filter(|&(_, missing)| missing > 0) {
            counts.insert(dataset, missing.max(counts.get(&dataset).copied().unwrap_or(0)));
        }
        counts
    }
}

fn missed(capture: &CaptureMeta, port: usize) -> u64 {
    capture.ports[port].seen - capture.ports[port].stored
}

fn spans(execution: &Execution, port: usize) -> Vec<RangeInclusive<u64>> {
    match &execution.call {
        None => vec![EVERYWHERE],
        Some(call) if port == 0 => vec![span_of(call, port)],
        Some(call) => parts::inputs_of(call).map(|range| range.start..=range.end - 1).collect(),
    }
}

fn span_of(call: &v1::Call, port: usize) -> RangeInclusive<u64> {
    let range = call_range(call, port as u32);
    range.start..=range.end.saturating_sub(1)
}

/// How many of some positions were never stored.
fn holes(catalog: &mut Catalog, capture: &CaptureMeta, port: usize, positions: RangeInclusive<u64>) -> Result<u64> {
    let ((mut next, last), mut missing) = (positions.into_inner(), 0);
    if next == 1 && last == capture.ports[port].seen {
        return Ok(missed(capture, port));
    }
    // What lies before the first block that is left has expired, which is told apart.
    if capture.ports[port].expired > 0 {
        let oldest = catalog.reader.local_entry_from(capture.number, port as u32, 1)?;
        next = next.max(oldest.map_or(u64::MAX, |entry| entry.first_local));
    }
    while next <= last {
        let Some(entry) = catalog.reader.local_entry_from(capture.number, port as u32, next)? else {
            return Ok(missing + last + 1 - next);
        };
        missing += entry.first_local.min(last + 1).saturating_sub(next);
        next = entry.last_local() + 1;
    }
    Ok(missing)
}

/// The gaps that one answer has come near.
#[derive(Default)]
pub(super) struct Gaps {
    /// The answer may be wrong for want of these.
    within: Stretches,
    /// A set was found without these, but the run may have gone through them instead.
    beside: Stretches,
}

impl Gaps {
    /// An input was needed, and is not in the store.
    pub(super) fn lack(&mut self, catalog: &Catalog, execution: ExecutionId, input: Input) {
        let capture = &catalog.execution(execution).capture;
        if let Some(port) = capture.port_of(catalog.graph.get(input.dataset).name()) {
            self.within.add(catalog, capture, port, input.position..=input.position);
        }
    }

    /// A step back from some outputs.
    pub(super) fn cross(&mut self, catalog: &mut Catalog, hop: &Hop, is_confirmed: bool) -> Result<()> {
        let (run, operator) = (catalog.run, catalog.graph.get(hop.dataset));
        let lacks_input = |capture: &CaptureMeta| (1..capture.ports.len()).any(|port| missed(capture, port) > 0);
        if !run.captures_of(operator).any(lacks_input) {
            return Ok(());
        }
        // A lost record cannot mislead an operator that names its inputs, nor matter to one that passed a record on.
        let is_safe = match (hop.method, &hop.inputs[..], &hop.outputs[..]) {
            (Method::Replay, &[input], &[output]) => {
                catalog.record(input)?.1 == catalog.record(RecordId::new(hop.dataset, output))?.1
            }
            (method, ..) => matches!(method, Method::Exact | Method::Io),
        };
        for &position in &hop.outputs {
            let Some(entry) = catalog.reader.entry(operator.stream, position)? else { continue };
            let Some(id) = catalog.execution_at(hop.dataset, &entry, position)? else { continue };
            let Execution { capture, .. } = &*catalog.execution(id);
            for port in 1..capture.ports.len() {
                let mut changes = capture.end.iter().flat_map(|end| &end.changed_files);
                match changes.find(|change| change.port as usize == port) {
                    Some(change) if entry.local(position) >= change.from_output => {
                        self.within.add(catalog, capture, port, EVERYWHERE)
                    }
                    _ if is_safe => {}
                    change => {
                        // An operator cannot have used what it had not yet been given, or what came after a change.
                        let before_change = change.map(|_| capture.ports[port].seen.saturating_sub(1));
                        let given = entry.inputs_read.get(port - 1).copied().or(before_change).unwrap_or(u64::MAX);
                        let is_beside = is_confirmed && hop.method != Method::None;
                        let stretches = if is_beside { &mut self.beside } else { &mut self.within };
                        for span in spans(&catalog.execution(id), port) {
                            stretches.add(catalog, capture, port, *span.start()..=given.min(*span.end()));
                        }
                    }
                }
            }
        }
        Ok(())
    }

    /// A record of a service was taken for one that was read in another trace. The true one may have been lost: from
    /// a call of that trace or, if there is no such call, together with it.
    pub(super) fn cover_traces(
        &mut self,
        catalog: &Catalog,
        service: DatasetId,
        traces: &BTreeSet<String>,
    ) -> Result<()> {
        let (mut unmet, mut callless) = (traces.clone(), Vec::new());
        for capture in catalog.run.captures_of(catalog.graph.get(service)).filter(|capture| missed(capture, 0) > 0) {
            let mut next = 1;
            catalog.reader.calls_from(capture.number, 0, 0, |calls| {
                for call in calls {
                    callless.extend((next < call.first_output).then(|| (capture, next..=call.first_output - 1)));
                    next = next.max(call_range(&call, 0).end);
                    if let Some(trace) = prober_telemetry::trace_id(&call.traceparent).filter(|it| traces.contains(*it))
                    {
                        unmet.remove(trace);
                        self.within.add(catalog, capture, 0, span_of(&call, 0));
                    }
                }
                catalog.allowance.check().is_ok()
            })?;
            catalog.allowance.check()?;
            callless.push((capture, next..=u64::MAX));
        }
        for (capture, positions) in callless.into_iter().filter(|_| !unmet.is_empty()) {
            self.within.add(catalog, capture, 0, positions);
        }
        Ok(())
    }

    /// An execution was searched for a set whose path is not known.
    pub(super) fn search(&mut self, catalog: &Catalog, execution: ExecutionId) {
        self.beside.add_execution(catalog, &catalog.execution(execution), 1);
    }

    /// The answer speaks of all that an execution read and wrote.
    pub(super) fn cover(&mut self, catalog: &Catalog, execution: &Execution) {
        self.within.add_execution(catalog, execution, 0);
    }

    /// The answer speaks of all that any execution of an operator read.
    pub(super) fn cover_inputs(&mut self, catalog: &Catalog, operator: DatasetId) {
        for capture in catalog.run.captures_of(catalog.graph.get(operator)) {
            (1..capture.ports.len()).for_each(|port| self.within.add(catalog, capture, port, EVERYWHERE));
        }
    }

    /// The answer speaks of every record of a dataset.
    pub(super) fn cover_dataset(&mut self, catalog: &Catalog, dataset: DatasetId) {
        for &(capture, port) in &catalog.graph.get(dataset).captures {
            self.within.add(catalog, &catalog.run.captures[capture as usize], port, EVERYWHERE);
        }
    }

    /// The answer speaks of what an operator made of some records: so of the executions that read them, and of any
    /// that may have read one unseen.
    pub(super) fn cover_readers(
        &mut self,
        catalog: &mut Catalog,
        operator: DatasetId,
        records: &[RecordId],
    ) -> Result<()> {
        let (run, reader) = (catalog.run, catalog.graph.get(operator));
        if run.captures_of(reader).all(|capture| capture.gaps() == 0) {
            return Ok(());
        }
        for &record in records.iter().filter(|record| reader.inputs.contains(&record.dataset)) {
            catalog.allowance.check()?;
            let (dataset, (digest, _)) = (catalog.graph.get(record.dataset), catalog.record(record)?);
            let stream = run.stream_of(RecordId { read_by: Some(operator), ..record });
            for reader in catalog.readers(operator, record.dataset, stream, digest)? {
                self.cover(catalog, &catalog.execution(reader));
            }
            let reads = catalog.holders(operator, record.dataset, stream, digest)?;
            if (reads.len() as u64) < catalog.count(record.dataset, dataset.stream, digest)? {
                for capture in run.captures_of(reader) {
                    let port = capture.port_of(dataset.name());
                    port.into_iter().for_each(|port| self.within.add(catalog, capture, port, EVERYWHERE));
                }
            }
        }
        Ok(())
    }

    /// One doubt for each dataset that lacks records there.
    pub(super) fn doubts(self, catalog: &mut Catalog) -> BTreeMap<DatasetId, Doubt> {
        let beside = self.beside.count(catalog).into_iter().map(|(at, count)| (at, Doubt::GapBeside(count)));
        let within = self.within.count(catalog).into_iter().map(|(at, count)| (at, Doubt::Gap(count)));
        let mut doubts = BTreeMap::from_iter(beside);
        doubts.extend(within);
        doubts
    }
}
