//! Reading an execution for a search: the digests of its records, and where their bytes lie.
//!
//! A finished execution is read whole. Of an endless or very large one, a window is: the inputs that lead up to the
//! output in question. An operator cannot have used what it had not yet been given, so that bound is no guess.

use std::{
    ops::{Range, RangeInclusive},
    rc::Rc,
    sync::Arc,
};

use bytes::Bytes;
use prober_proto::v1;
use prober_provenance::{
    ExecutionId, Port, RecordId,
    internal::{Budget, Digest, Outline},
};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    super::asking::Result,
    catalog::{Catalog, Execution, digest_of, expired},
    parts,
};
use crate::store::{BlockEntry, CaptureMeta, call_range};

/// What a search holds for each record beyond its bytes.
const RECORD_OVERHEAD: u64 = 100;

/// The record asked about, and when it was stored. Windows with nothing else to go by are placed there.
pub(super) type Anchor = (RecordId, u64);

pub(super) struct Loaded {
    pub(super) outline: Rc<Outline>,
    /// Each block that holds inputs, with the index after its last.
    blocks: Vec<(u32, Arc<BlockEntry>)>,
}

impl Loaded {
    /// `output` is shown each output.
    pub(super) fn read(
        catalog: &mut Catalog,
        id: ExecutionId,
        (anchor, focus): (Option<Anchor>, Option<u64>),
        mut output: impl FnMut(Digest, &[u8]),
    ) -> Result<Self> {
        let (Execution { capture, call, .. }, graph) = (&*catalog.execution(id), catalog.graph);
        let everything: Vec<_> = capture.ports.iter().map(|port| 1..=port.seen).collect();
        let ranges = match call {
            Some(call) => [0, 1].map(|port| call_range(call, port)).map(|r| r.start..=r.end.saturating_sub(1)).to_vec(),
            None => window(catalog, anchor, capture, focus)?.unwrap_or(everything.clone()),
        };
        let mut outline = Outline { clipped: call.is_none() && ranges[1..] != everything[1..], ..Outline::default() };
        let (mut blocks, mut outputs) = (Vec::<(u32, Arc<BlockEntry>)>::new(), Vec::new());
        let inputs =
            capture.operator().inputs.iter().filter_map(|input| Some((graph.id(&input.dataset)?, input.verbatim)));
        for ((port, (id, verbatim)), range) in (1..).zip(inputs).zip(&ranges[1..]) {
            let (start, dataset) = (outline.inputs.len() as u32, graph.get(id));
            // A source that was read whole is linked by position, so its JSON need not be parsed.
            let by_position = dataset.inputs.is_empty() && verbatim;
            let stretches = match call {
                Some(call) => parts::inputs_of(call).map(|range| range.start..=range.end - 1).collect(),
                None => vec![range.clone()],
            };
            for stretch in stretches {
                catalog.reader.each_local(capture.number, port, stretch, |entry, position, record| {
                    outline.inputs.push(if by_position {
                        Digest(xxh3_128(record))
                    } else {
                        digest_of(dataset, record)
                    });
                    outline.positions.push(entry.local(position));
                    outline.read_positions.push(position);
                    match blocks.last_mut().filter(|(_, last)| Arc::ptr_eq(last, entry)) {
                        Some((end, _)) => *end += 1,
                        None => blocks.push((outline.inputs.len() as u32, entry.clone())),
                    }
                })?;
            }
            outline.ports.push(Port { dataset: id, indexes: start..outline.inputs.len() as u32 });
        }
        catalog.reader.each_local(capture.number, 0, ranges[0].clone(), |_, position, record| {
            outputs.push(digest_of(graph.get(id.dataset), record));
            outline.output_positions.push(position);
            output(outputs[outputs.len() - 1], record);
        })?;
        outline.outputs = outputs.into();

        let expected: u64 = ranges.iter().map(|range| (range.end() + 1).saturating_sub(*range.start())).sum();
        let succeeded =
            call.as_ref().map_or(capture.outcome() == Some(v1::Outcome::Succeeded) && ranges == everything, |call| {
                !call.failed && call.part.is_none()
            });
        outline.whole = succeeded && (outline.inputs.len() + outline.outputs.len()) as u64 == expected;
        Ok(Self { outline: Rc::new(outline), blocks })
    }

    /// The bytes of some inputs, with each block fetched once for a run of them.
    pub(super) fn texts(&self, catalog: &Catalog, indexes: impl IntoIterator<Item = u32>) -> Result<Vec<Bytes>> {
        let (mut texts, mut indexes) = (Vec::new(), indexes.into_iter().peekable());
        while let Some(&first) = indexes.peek() {
            let (held, entry) = self.block_of(first);
            let port =
                self.outline.ports.iter().find(|port| port.indexes.contains(&first)).unwrap_or(&self.outline.ports[0]);
            let block = catalog.reader.block(entry.clone())?.ok_or_else(|| expired(catalog.graph.get(port.dataset)))?;
            while let Some(index) = indexes.next_if(|index| held.contains(index)) {
                texts.push(block.at(self.outline.read_positions[index as usize]));
            }
        }
        Ok(texts)
    }

    /// The block that holds an input, and all the inputs that it holds.
    pub(super) fn block_of(&self, index: u32) -> (Range<u32>, &Arc<BlockEntry>) {
        let at = self.blocks.partition_point(|(end, _)| *end <= index);
        (at.checked_sub(1).map_or(0, |before| self.blocks[before].0)..self.blocks[at].0, &self.blocks[at].1)
    }
}

/// The positions to load on each port, if not all.
fn window(
    catalog: &mut Catalog,
    anchor: Option<Anchor>,
    capture: &CaptureMeta,
    focus: Option<u64>,
) -> Result<Option<Vec<RangeInclusive<u64>>>> {
    let config = &catalog.allowance.asking.shared.config;
    let records: u64 = capture.ports.iter().map(|port| port.stored).sum::<u64>().max(1);
    let weight = capture.ports[1..].iter().map(|port| port.raw_bytes).sum::<u64>() + RECORD_OVERHEAD * records;
    let fits = weight <= config.max_search_input;
    let length = u64::from(config.window).min(config.max_search_input / weight.div_ceil(records) / 2).max(1);
    let short = capture.ports[1..].iter().all(|port| port.seen <= length);
    if fits && (short || (capture.end.is_some() && capture.expired() == 0)) {
        return Ok(None);
    }

    let entry = focus.map(|position| catalog.reader.entry(capture.ports[0].stream, position)).transpose()?.flatten();
    let output = match entry.as_ref().zip(focus) {
        Some((entry, position)) => entry.local(position),
        None => output_at_anchor(catalog, anchor, capture)?,
    };
    let block = catalog.reader.local_entry_from(capture.number, 0, output)?;
    // A mark is for the end of a block, and the output may be at its start.
    let later_outputs = block.as_ref().map_or(0, |block| block.last_local() - output);
    let ranges = capture.ports.iter().enumerate().map(|(port, meta)| {
        let mark = port.checked_sub(1).and_then(|input| block.as_ref()?.inputs_read.get(input).copied());
        // Without a mark, as for a file, the best guess is that the operator keeps in step.
        let in_step = u128::from(output) * u128::from(meta.seen) / u128::from(capture.ports[0].seen.max(1));
        let middle = mark.unwrap_or(in_step as u64).min(meta.seen);
        // A little of what follows is kept, for the other outputs that the same answer may need.
        middle.saturating_sub(length + later_outputs) + 1..=meta.seen.min(middle + length / 8)
    });
    Ok(Some(ranges.collect()))
}

/// The first output that can have come after the record asked about, or else the last.
fn output_at_anchor(catalog: &mut Catalog, anchor: Option<Anchor>, capture: &CaptureMeta) -> Result<u64> {
    let (mut low, mut high) = (1, capture.ports[0].seen);
    while let Some((record, stored_at)) = anchor.filter(|_| low < high) {
        catalog.allowance.check()?;
        let (middle, port) = (low.midpoint(high), capture.port_of(catalog.graph.get(record.dataset).name()));
        let is_earlier = |entry: &BlockEntry| match port.and_then(|port| entry.inputs_read.get(port - 1)) {
            Some(&read) => read < record.position,
            None => entry.stored_at < stored_at,
        };
        match catalog.reader.local_entry_from(capture.number, 0, middle)? {
            Some(entry) if is_earlier(&entry) => low = entry.last_local() + 1,
            _ => high = middle,
        }
    }
    Ok(high)
}
