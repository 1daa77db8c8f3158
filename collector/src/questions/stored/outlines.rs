//! Reading an execution for a search: the digests of its records, and where their bytes lie.
//!
//! A finished execution is read whole, or the excerpt of it that the search asks for. Of an endless one a window is: the
//! inputs that lead up to the output in question. An operator cannot have used what it had not yet been given, so that
//! bound is no guess.

use std::{
    ops::{Range, RangeInclusive},
    rc::Rc,
    sync::Arc,
};

use bytes::Bytes;
use prober_provenance::{
    ExecutionId, Port, RecordId,
    internal::{Budget, Digest, Extent, Outline},
};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    super::asking::Result,
    blocks::{has_run_its_course, most_loaded},
    catalog::{Catalog, Execution, digest_of, expired},
    parts,
};
use crate::store::{BlockEntry, CaptureMeta, call_range};

/// The record asked about, and when it was stored. Windows with nothing else to go by are placed there.
pub(super) type Anchor = (RecordId, u64);

/// Which of an execution's records to read.
pub(super) struct Selection {
    /// Rising positions: of the outputs, and then of each input.
    pub(super) ports: Vec<Vec<RangeInclusive<u64>>>,
    /// Set for an excerpt.
    pub(super) extent: Option<Rc<Extent>>,
    /// The position and the digest of a record that stands for all the outputs, none of which is then read.
    pub(super) made_up: Option<(u64, Digest)>,
}

impl Selection {
    /// All of them, or a window.
    pub(super) fn usual(
        catalog: &mut Catalog,
        id: ExecutionId,
        anchor: Option<Anchor>,
        focus: Option<u64>,
    ) -> Result<Self> {
        let Execution { capture, call, .. } = &*catalog.execution(id);
        let inclusive = |range: Range<u64>| range.start..=range.end.saturating_sub(1);
        let ports = match call {
            Some(call) => vec![vec![inclusive(call_range(call, 0))], parts::inputs_of(call).map(inclusive).collect()],
            None => {
                let everything = || capture.ports.iter().map(|port| 1..=port.seen).collect();
                window(catalog, anchor, capture, focus)?
                    .unwrap_or_else(everything)
                    .into_iter()
                    .map(|all| vec![all])
                    .collect()
            }
        };
        Ok(Self { ports, extent: None, made_up: None })
    }

    fn count(&self, port: usize) -> u64 {
        self.ports[port].iter().map(|range| (range.end() + 1).saturating_sub(*range.start())).sum()
    }
}

pub(super) struct Loaded {
    pub(super) outline: Rc<Outline>,
    /// Each block that holds inputs, with the index after its last.
    blocks: Vec<(u32, Arc<BlockEntry>)>,
    /// The bytes of an excerpt's inputs, which lie in too many blocks to fetch again for each replay.
    texts: Vec<Bytes>,
}

impl Loaded {
    /// `output` is shown each output.
    pub(super) fn read(
        catalog: &mut Catalog,
        id: ExecutionId,
        selection: &Selection,
        mut output: impl FnMut(Digest, &[u8]),
    ) -> Result<Self> {
        let (Execution { capture, call, .. }, graph) = (&*catalog.execution(id), catalog.graph);
        let has_all = |port: usize| call.is_some() || selection.count(port) == capture.ports[port].seen;
        let clipped = !(1..selection.ports.len()).all(has_all);
        let is_all = !clipped && (has_all(0) || selection.made_up.is_some());
        let excerpt_of = selection.extent.clone().filter(|_| !is_all);
        let mut outline = Outline { clipped: clipped || excerpt_of.is_some(), excerpt_of, ..Outline::default() };
        let (mut blocks, mut outputs, mut texts) = (Vec::<(u32, Arc<BlockEntry>)>::new(), Vec::new(), Vec::new());
        let inputs =
            capture.operator().inputs.iter().filter_map(|input| Some((graph.id(&input.dataset)?, input.verbatim)));
        for ((port, (id, verbatim)), stretches) in (1..).zip(inputs).zip(&selection.ports[1..]) {
            let (start, dataset) = (outline.inputs.len() as u32, graph.get(id));
            // A source that was read whole is linked by position, so its JSON need not be parsed.
            let by_position = dataset.inputs.is_empty() && verbatim;
            for stretch in stretches {
                catalog.reader.each_local(capture.number, port, stretch.clone(), |entry, position, record| {
                    texts.extend(outline.excerpt_of.as_ref().map(|_| Bytes::copy_from_slice(record)));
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
        for stretch in &selection.ports[0] {
            catalog.reader.each_local(capture.number, 0, stretch.clone(), |_, position, record| {
                outputs.push(digest_of(graph.get(id.dataset), record));
                outline.output_positions.push(position);
                output(outputs[outputs.len() - 1], record);
            })?;
        }
        let read = outline.inputs.len() + outputs.len();
        outline.output_positions.extend(selection.made_up.map(|(position, _)| position));
        outputs.extend(selection.made_up.map(|(_, digest)| digest));
        outline.outputs = outputs.into();

        let expected: u64 = (0..selection.ports.len()).map(|port| selection.count(port)).sum();
        let succeeded = match call {
            Some(call) => !call.failed && call.part.is_none(),
            None => is_all && has_run_its_course(capture, selection.made_up.is_some()),
        };
        outline.whole = succeeded && read as u64 == expected;
        Ok(Self { outline: Rc::new(outline), blocks, texts })
    }

    /// The bytes of some inputs, with each block fetched once for a run of them.
    pub(super) fn texts(&self, catalog: &Catalog, indexes: impl IntoIterator<Item = u32>) -> Result<Vec<Bytes>> {
        if self.outline.excerpt_of.is_some() {
            return Ok(indexes.into_iter().map(|index| self.texts[index as usize].clone()).collect());
        }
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
    let most = most_loaded(capture, config.max_search_input);
    let fits = capture.ports.iter().map(|port| port.stored).sum::<u64>() <= most;
    let length = u64::from(config.window).min(most / 2).max(1);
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
