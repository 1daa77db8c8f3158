//! A finished execution that is too large to load for a search. Only the list of its blocks is held in memory.

use std::{
    ops::{Range, RangeInclusive},
    rc::Rc,
    sync::Arc,
};

use bytes::Bytes;
use prober_proto::v1;
use prober_provenance::{
    ExecutionId, Port,
    internal::{Budget, Extent},
};

use super::{
    super::asking::Result,
    catalog::{Catalog, Execution},
    scan::Scanner,
};
use crate::{
    store::{BlockEntry, CaptureMeta},
    streamed::Piece,
};

/// An execution with no more inputs and outputs than this is loaded in a moment.
const SMALL: u64 = 200_000;
/// What a search holds for each record beyond its bytes.
const RECORD_OVERHEAD: u64 = 100;

/// How many of a capture's records, inputs and outputs together, may be loaded for one search.
pub(super) fn most_loaded(capture: &CaptureMeta, max_search_input: u64) -> u64 {
    let records: u64 = capture.ports.iter().map(|port| port.stored).sum::<u64>().max(1);
    let weight = capture.ports[1..].iter().map(|port| port.raw_bytes).sum::<u64>() + RECORD_OVERHEAD * records;
    (u128::from(max_search_input) * u128::from(records) / u128::from(weight)) as u64
}

/// To fail is the whole of what an execution does once it `is_recast`.
pub(super) fn has_run_its_course(capture: &CaptureMeta, is_recast: bool) -> bool {
    capture.outcome() == Some(v1::Outcome::Succeeded) || (is_recast && capture.failure().is_some())
}

fn seen(capture: &CaptureMeta) -> u64 {
    capture.ports.iter().map(|port| port.seen).sum()
}

/// Whether it is better searched by excerpts than loaded.
pub(super) fn is_large(catalog: &Catalog, capture: &CaptureMeta) -> bool {
    let most = most_loaded(capture, catalog.allowance.asking.shared.config.max_search_input);
    !capture.open.has_calls && seen(capture) > SMALL.min(most)
}

pub(super) struct Blocks {
    pub(super) extent: Rc<Extent>,
    /// By input.
    ports: Vec<Vec<Arc<BlockEntry>>>,
}

impl Blocks {
    /// `None` for an execution that is a call, has not ended, or has lost records to retention.
    pub(super) fn list(catalog: &Catalog, id: ExecutionId, is_recast: bool) -> Result<Option<Self>> {
        let Execution { capture, call, .. } = &*catalog.execution(id);
        let most = most_loaded(capture, catalog.allowance.asking.shared.config.max_search_input);
        let is_finished = call.is_none() && capture.end.is_some() && capture.expired() == 0;
        let datasets = capture.operator().inputs.iter().map(|input| catalog.graph.id(&input.dataset));
        let datasets = datasets.collect::<Option<Vec<_>>>();
        let Some(datasets) = datasets.filter(|_| is_finished && seen(capture) < u32::MAX.into()) else {
            return Ok(None);
        };
        let mut end = 0;
        let ports = datasets.into_iter().zip(&capture.ports[1..]).map(|(dataset, port)| {
            end += port.seen as u32;
            Port { dataset, indexes: end - port.seen as u32..end }
        });
        let is_all_kept = capture.ports.iter().skip(is_recast.into()).all(|port| port.stored == port.seen);
        let extent = Extent {
            ports: ports.collect(),
            outputs: if is_recast { 1 } else { capture.ports[0].seen as u32 },
            most,
            whole: is_all_kept && has_run_its_course(capture, is_recast),
            has_specs: !is_recast
                && (capture.has_exact_specs || capture.has_io_specs || !capture.operator().foreign_keys.is_empty()),
        };
        let ports = (1..capture.ports.len() as u32).map(|port| catalog.reader.local_entries(capture.number, port));
        Ok(Some(Self { extent: Rc::new(extent), ports: ports.collect::<std::result::Result<_, _>>()? }))
    }

    /// For each input: the positions there of some rising indexes.
    pub(super) fn positions(&self, indexes: &[Range<u32>]) -> Vec<Vec<RangeInclusive<u64>>> {
        let on_port = |Port { indexes: port, .. }: &Port| {
            let within = indexes.iter().map(|range| range.start.max(port.start)..range.end.min(port.end));
            let within = within.filter(|range| !range.is_empty());
            within.map(|range| u64::from(range.start - port.start) + 1..=u64::from(range.end - port.start)).collect()
        };
        self.extent.ports.iter().map(on_port).collect()
    }

    /// The blocks that hold some rising indexes, in order.
    pub(super) fn pieces(&self, indexes: &[Range<u32>]) -> Vec<Piece> {
        let mut pieces = Vec::<Piece>::new();
        for (blocks, ranges) in self.ports.iter().zip(self.positions(indexes)) {
            for range in ranges {
                let later = &blocks[blocks.partition_point(|entry| entry.last_local() < *range.start())..];
                for entry in later.iter().take_while(|entry| entry.first_local <= *range.end()) {
                    let offset = |position: u64| {
                        (position.clamp(entry.first_local, entry.last_local()) - entry.first_local) as u32
                    };
                    let records = offset(*range.start())..offset(*range.end()) + 1;
                    match pieces.last_mut().filter(|last| Arc::ptr_eq(&last.entry, entry)) {
                        Some(last) => last.records.push(records),
                        None => pieces.push(Piece { entry: entry.clone(), records: vec![records] }),
                    }
                }
            }
        }
        pieces
    }

    /// They are copies, so that they keep no block in memory.
    pub(super) fn read(&self, catalog: &Catalog, indexes: Range<u32>) -> Result<Vec<Bytes>> {
        let first = self.pieces(std::slice::from_ref(&(indexes.start..indexes.start + 1))).pop();
        let Some(Piece { entry, records }) = first else { return Ok(Vec::new()) };
        let Some(block) = catalog.reader.block(entry)? else { return Ok(Vec::new()) };
        let texts = block.records().iter().skip(records[0].start as usize).take(indexes.len());
        Ok(texts.map(Bytes::copy_from_slice).collect())
    }

    pub(super) fn find(&self, catalog: &Catalog, terms: &[Bytes], most: usize) -> Result<Vec<u32>> {
        let mut indexes = Vec::new();
        for (port, blocks) in self.extent.ports.iter().zip(&self.ports) {
            let first = blocks.first().map(|entry| catalog.reader.block(entry.clone())).transpose()?.flatten();
            let scanner = Scanner::new(terms, first.as_ref().map_or(&[], |block| block.records().as_bytes()))?;
            let positions = scanner.scan(&catalog.reader, blocks, most, || catalog.allowance.check())?;
            indexes.extend(positions.into_iter().map(|position| port.indexes.start + (position - 1) as u32));
        }
        Ok(indexes)
    }
}
