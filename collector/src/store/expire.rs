//! Taking things out of the store: whole runs, and the oldest batches of any run.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use super::{
    Change, Durability, Result, RunMeta, Store, Transaction,
    keys::{RUN_TABLES, Table},
    memos::forgetting,
    model::{LogEntry, Segment, decode},
};

/// Ingest waits while batches are expired, so they go this many at a time.
const BATCHES_AT_ONCE: usize = 512;

impl Store {
    /// Tells whether the run was there.
    pub(crate) fn delete_run(&self, id: u64) -> Result<bool> {
        let ranges = RUN_TABLES.map(|table| table.all(&[id]));
        {
            let (writing, _deriving) = (self.writing.lock(), self.deriving.lock());
            let Some(state) = self.load(id, &writing)? else { return Ok(false) };
            self.engine.write(ranges.iter().cloned().map(Change::DeleteRange).collect(), Durability::Synced)?;
            self.states.lock().pop(&id);
            let (meta, mut pipelines) = (&state.meta, self.pipelines.write());
            if let Some(runs) = pipelines.get_mut(&meta.pipeline) {
                runs.by_name.remove(&meta.name);
                runs.by_start.remove(&(meta.started, id));
            }
            pipelines.retain(|_, runs| !runs.by_name.is_empty());
        }
        self.indexes.forget_run(id);
        self.engine.reclaim(&ranges)?;
        Ok(true)
    }

    /// Expires batches, oldest first: all that were stored before `cutoff`, and more until the runs fit in `size`.
    /// A run's description stays, so that a question about it is told what happened. Tells how many bytes went.
    pub(crate) fn expire(&self, cutoff: u64, size: Option<u64>) -> Result<u64> {
        let (mut oldest, mut total) = (BinaryHeap::new(), 0);
        self.scan(Table::Run.all(&[]), |meta: RunMeta| {
            if meta.stored_bytes > 0 {
                total += meta.stored_bytes + self.memo_bytes(meta.id)?;
                oldest.extend(self.oldest_batch(meta.id)?.map(|stored_at| Reverse((stored_at, meta.id))));
            }
            Ok(true)
        })?;
        // Going a tenth further keeps a full store from compacting at every pass.
        let excess = size.filter(|&size| total > size).map_or(0, |size| total - size + size / 10);

        let (mut freed, mut touched) = (0, BTreeMap::new());
        while let Some(Reverse((stored_at, run))) = oldest.pop()
            && (stored_at < cutoff || freed < excess)
        {
            let rival = oldest.peek().map_or(u64::MAX, |Reverse((stored_at, _))| *stored_at);
            let mut transaction = self.transaction();
            let last_blob = touched.entry(run).or_insert(0);
            freed += transaction.expire(run, last_blob, |stored_at, since| {
                stored_at < cutoff || (stored_at <= rival && freed + since < excess)
            })?;
            transaction.commit()?;
            oldest.extend(self.oldest_batch(run)?.map(|stored_at| Reverse((stored_at, run))));
        }
        for (run, last_blob) in touched {
            self.drop_expired_segments(run)?;
            let mut ranges = RUN_TABLES.map(|table| table.all(&[run])).to_vec();
            // The run's later blobs are most of the store, and nothing among them has changed.
            for range in ranges.iter_mut().filter(|range| range.start[0] == Table::Blob as u8) {
                range.end = Table::Blob.key(&[run, last_blob + 1]);
            }
            if self.oldest_batch(run)?.is_some() {
                ranges.retain(|range| [Table::Blob as u8, Table::Memo as u8].contains(&range.start[0]));
            }
            self.engine.reclaim(&ranges)?;
        }
        Ok(freed)
    }

    fn oldest_batch(&self, run: u64) -> Result<Option<u64>> {
        Ok(self.first(Table::Log.all(&[run]))?.map(|entry: LogEntry| entry.stored_at))
    }

    fn drop_expired_segments(&self, run: u64) -> Result<()> {
        let Some(state) = self.run(run)? else { return Ok(()) };
        let mut changes = Vec::new();
        for (stream, meta) in (0..).zip(&state.meta.streams) {
            self.engine.scan(Table::Segment.all(&[run, stream]), &mut |key, value| {
                if decode::<Segment>(value)?.last <= meta.expired_through {
                    let numbers: Vec<u64> = key[1..].as_chunks().0.iter().copied().map(u64::from_be_bytes).collect();
                    changes.extend([Change::Delete(key.to_vec()), Change::DeleteRange(Table::Page.all(&numbers))]);
                }
                Ok(true)
            })?;
        }
        self.write_derived(run, changes, Durability::Lazy)
    }
}

impl Transaction<'_> {
    /// Expires a run's oldest batches while `due` says so, given a batch's time and the bytes freed so far.
    fn expire(&mut self, run: u64, last_blob: &mut u64, due: impl Fn(u64, u64) -> bool) -> Result<u64> {
        if self.draft(run)?.is_none() {
            return Ok(0);
        }
        let mut batches = Vec::new();
        self.store.engine.scan(Table::Log.all(&[run]), &mut |key, value| {
            batches.push((key.to_vec(), decode::<LogEntry>(value)?));
            Ok(batches.len() < BATCHES_AT_ONCE)
        })?;
        let mut freed = 0;
        for (key, batch) in batches {
            if !due(batch.stored_at, freed) {
                break;
            }
            let mut bytes = batch.bytes;
            for block in &batch.blocks {
                let Some(mut blob_use) = self.blob_use(&block.digest_key)? else { continue };
                blob_use.blocks = blob_use.blocks.saturating_sub(1);
                if blob_use.blocks == 0 {
                    self.changes.push(Change::Delete(Table::Blob.key(&[run, blob_use.blob])));
                    *last_blob = blob_use.blob.max(*last_blob);
                    bytes += blob_use.bytes;
                }
                self.blob_uses.insert(block.digest_key.clone(), blob_use);
            }
            let (meta, capture) = self.existing(run)?.capture_mut(batch.capture);
            for block in &batch.blocks {
                let port = &mut capture.ports[block.port as usize];
                port.expired += u64::from(block.count);
                meta.streams[port.stream as usize].expired_through = block.last;
            }
            meta.stored_bytes = meta.stored_bytes.saturating_sub(bytes);
            freed += bytes;
            self.changes.extend(batch.keys.into_iter().chain([key]).map(Change::Delete));
        }
        // Memos hold what operators made of the records, which must not outlive them.
        let memos = self.store.memo_bytes(run)?;
        if memos > 0 {
            self.changes.extend(forgetting(run));
        }
        Ok(freed + memos)
    }
}
