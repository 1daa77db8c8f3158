//! Reading one run's records, specifications and calls.

use std::{
    collections::BTreeMap,
    fmt::Display,
    ops::{Range, RangeInclusive},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use prober_proto::{Unpacked, v1};
use quick_cache::{Weighter, unsync::Cache};

use super::{
    BlockEntry, Result, RunState, SpecList, Store, StoreError,
    keys::{SPEC_BUCKET, Table},
    model::{CallList, decompress},
};

const CACHED_BYTES: u64 = 64 << 20;
const USUAL_CACHED_BLOCKS: usize = 512;

/// Unpacked blocks, by run and blob. It has one lock, since a cache in shards refuses a block larger than a shard.
pub(super) struct BlockCache(Mutex<Cache<(u64, u64), Arc<Unpacked>, ByBytes>>);

impl Default for BlockCache {
    fn default() -> Self {
        Self(Mutex::new(Cache::with_weighter(USUAL_CACHED_BLOCKS, CACHED_BYTES, ByBytes)))
    }
}

struct ByBytes;

impl<Key> Weighter<Key, Arc<Unpacked>> for ByBytes {
    fn weight(&self, _: &Key, records: &Arc<Unpacked>) -> u64 {
        records.weight() as u64 + 200
    }
}

/// Consecutive records of a stream.
pub(crate) struct Block {
    pub(crate) entry: Arc<BlockEntry>,
    records: Arc<Unpacked>,
}

impl Block {
    /// The record at one of the block's positions in the stream.
    pub(crate) fn at(&self, position: u64) -> Bytes {
        self.records.get((position - self.entry.first) as usize).unwrap_or_default()
    }

    pub(crate) fn records(&self) -> &Unpacked {
        &self.records
    }

    /// Each record with its position in the stream.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.entry.positions().zip(self.records.iter())
    }
}

/// Reads a run as it stood at one moment. Records that expire meanwhile read as absent.
pub(crate) struct Reader {
    pub(crate) store: Arc<Store>,
    pub(crate) run: Arc<RunState>,
    /// By stream and last position.
    entries: BTreeMap<(u32, u64), Arc<BlockEntry>>,
    /// By capture, port and last position there.
    local_entries: BTreeMap<(u32, u32, u64), Arc<BlockEntry>>,
}

impl Reader {
    pub(crate) fn new(store: Arc<Store>, run: Arc<RunState>) -> Self {
        Self { store, run, entries: BTreeMap::new(), local_entries: BTreeMap::new() }
    }

    fn key(&self, table: Table, prefix: &[u32], from: u64) -> Range<Vec<u8>> {
        let prefix: Vec<u64> = std::iter::once(self.run.meta.id).chain(prefix.iter().map(|&n| n.into())).collect();
        table.from(&prefix, from)
    }

    /// The first block of a stream that ends at or after a position.
    pub(crate) fn entry_from(&self, stream: u32, position: u64) -> Result<Option<Arc<BlockEntry>>> {
        let last = self.run.meta.streams[stream as usize].last;
        let entry: Option<BlockEntry> = self.store.first(self.key(Table::StreamBlock, &[stream], position))?;
        Ok(entry.filter(|entry| entry.first <= last).map(Arc::new))
    }

    /// The block of a stream that holds a position.
    pub(crate) fn entry(&mut self, stream: u32, position: u64) -> Result<Option<Arc<BlockEntry>>> {
        let holds = |entry: &Arc<BlockEntry>| entry.first <= position;
        if let Some((_, entry)) =
            self.entries.range((stream, position)..=(stream, u64::MAX)).next().filter(|e| holds(e.1))
        {
            return Ok(Some(entry.clone()));
        }
        let entry = self.entry_from(stream, position)?.filter(holds);
        self.entries.extend(entry.iter().map(|entry| ((stream, entry.last()), entry.clone())));
        Ok(entry)
    }

    /// The first block of a capture's port that ends at or after a position of that port.
    pub(crate) fn local_entry_from(
        &mut self,
        capture: u32,
        port: u32,
        position: u64,
    ) -> Result<Option<Arc<BlockEntry>>> {
        let mut cached = self.local_entries.range((capture, port, position)..=(capture, port, u64::MAX));
        if let Some((_, entry)) = cached.next().filter(|(_, entry)| entry.first_local <= position) {
            return Ok(Some(entry.clone()));
        }
        let seen = self.run.captures[capture as usize].ports[port as usize].seen;
        let entry: Option<BlockEntry> = self.store.first(self.key(Table::CaptureBlock, &[capture, port], position))?;
        let entry = entry.filter(|entry| entry.first_local <= seen).map(Arc::new);
        self.local_entries.extend(entry.iter().map(|entry| ((capture, port, entry.last_local()), entry.clone())));
        Ok(entry)
    }

    /// All the blocks of a capture's port.
    pub(crate) fn local_entries(&self, capture: u32, port: u32) -> Result<Vec<Arc<BlockEntry>>> {
        let mut entries = Vec::new();
        self.store.scan(self.key(Table::CaptureBlock, &[capture, port], 0), |entry| {
            entries.push(Arc::new(entry));
            Ok(true)
        })?;
        Ok(entries)
    }

    /// Shows each kept record of a capture's port within a range: its block, its position in the stream, and its bytes.
    pub(crate) fn each_local(
        &mut self,
        capture: u32,
        port: u32,
        range: RangeInclusive<u64>,
        mut visit: impl FnMut(&Arc<BlockEntry>, u64, &[u8]),
    ) -> Result<()> {
        let mut next = *range.start();
        while next <= *range.end()
            && let Some(entry) = self.local_entry_from(capture, port, next)?
        {
            if let Some(block) = self.block(entry.clone())? {
                for local in next.max(entry.first_local)..=entry.last_local().min(*range.end()) {
                    let position = entry.first + (local - entry.first_local);
                    visit(&entry, position, &block.at(position));
                }
            }
            next = entry.last_local() + 1;
        }
        Ok(())
    }

    pub(crate) fn block(&self, entry: Arc<BlockEntry>) -> Result<Option<Block>> {
        let key = (self.run.meta.id, entry.blob);
        let cached = self.store.blocks.0.lock().get(&key).cloned();
        if let Some(records) = cached.filter(|records| records.len() == entry.count as usize) {
            return Ok(Some(Block { entry, records }));
        }
        let block = self.block_uncached(entry)?;
        block.iter().for_each(|block| self.store.blocks.0.lock().insert(key, block.records.clone()));
        Ok(block)
    }

    /// For a pass over everything, which would only push out what questions are using.
    pub(crate) fn block_uncached(&self, entry: Arc<BlockEntry>) -> Result<Option<Block>> {
        self.packed(&entry)?.map(|records| Self::unpack(entry, &records)).transpose()
    }

    /// The block that [`Reader::packed`] gave.
    pub(crate) fn unpack(entry: Arc<BlockEntry>, records: &v1::Records) -> Result<Block> {
        let damaged = |cause: &dyn Display| damaged(&entry, cause);
        let records = records.unpack().map_err(|error| damaged(&error))?;
        if records.len() != entry.count as usize {
            return Err(damaged(&format!("a block that was sent as {} records holds {}", entry.count, records.len())));
        }
        Ok(Block { entry, records: Arc::new(records) })
    }

    /// A block as it is stored.
    pub(crate) fn packed(&self, entry: &BlockEntry) -> Result<Option<v1::Records>> {
        let bytes = self.store.engine.get(&Table::Blob.key(&[self.run.meta.id, entry.blob]))?;
        bytes
            .map(|bytes| prost::Message::decode(Bytes::from(bytes)).map_err(|error| damaged(entry, &error)))
            .transpose()
    }

    pub(crate) fn record(&mut self, stream: u32, position: u64) -> Result<Option<(Arc<BlockEntry>, Bytes)>> {
        let Some(entry) = self.entry(stream, position)? else { return Ok(None) };
        Ok(self.block(entry)?.map(|block| (block.entry.clone(), block.at(position))))
    }

    /// The specifications of an output and its neighbours, and which outputs those are.
    pub(crate) fn specs_around(&self, capture: u32, output: u64) -> Result<(RangeInclusive<u64>, SpecList)> {
        let (bucket, mut all) = (output / SPEC_BUCKET, SpecList::default());
        self.store.engine.scan(Table::Spec.all(&[self.run.meta.id, capture.into(), bucket]), &mut |_, value| {
            let list: SpecList = decompress(value)?;
            all.specs.extend(list.specs);
            all.bad.extend(list.bad);
            Ok(true)
        })?;
        Ok((bucket * SPEC_BUCKET..=(bucket + 1) * SPEC_BUCKET - 1, all))
    }

    /// Shows a capture's calls, a batch at a time, from the batch that reaches a position of a port.
    pub(crate) fn calls_from(
        &self,
        capture: u32,
        port: u32,
        position: u64,
        mut visit: impl FnMut(Vec<v1::Call>) -> bool,
    ) -> Result<()> {
        let table = if port == 0 { Table::CallByOutput } else { Table::CallByInput };
        self.store.engine.scan(self.key(table, &[capture], position), &mut |_, value| {
            let list = if port == 0 { Some(value.to_vec()) } else { self.store.engine.get(value)? };
            list.map_or(Ok(true), |list| Ok(visit(decompress::<CallList>(&list)?.calls)))
        })
    }

    /// The call that a record belongs to. `recent` holds the capture and calls last read, which often have it.
    pub(crate) fn call_at<'a>(
        &self,
        recent: &'a mut (u32, Vec<v1::Call>),
        entry: &BlockEntry,
        position: u64,
    ) -> Result<Option<&'a v1::Call>> {
        let local = entry.local(position);
        let holds = |call: &v1::Call| call_range(call, entry.port).contains(&local);
        if recent.0 != entry.capture || !recent.1.iter().any(holds) {
            *recent = (entry.capture, Vec::new());
            self.calls_from(entry.capture, entry.port, local, |calls| {
                recent.1 = calls;
                false
            })?;
        }
        Ok(recent.1.iter().find(|call| holds(call)))
    }
}

fn damaged(entry: &BlockEntry, cause: &dyn Display) -> StoreError {
    StoreError::Damaged(format!("at position {}: {cause}", entry.first))
}

/// A call's positions on a port.
pub(crate) fn call_range(call: &v1::Call, port: u32) -> Range<u64> {
    let (first, count) = if port == 0 { (call.first_output, call.outputs) } else { (call.first_input, call.inputs) };
    first..first + u64::from(count)
}
