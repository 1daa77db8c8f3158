//! Taking things out of the store: whole runs, and the oldest batches of any run.
//!
//! The write that removes something also notes that its space is owed, so a crash or a failure only delays that.

use std::{cmp::Reverse, collections::BinaryHeap, sync::Arc};

use super::{
    Change, Durability, Result, RunMeta, Store, Transaction, deleted,
    keys::{RUN_TABLES, Table, numbers_of},
    memos::forgetting,
    model::{LogEntry, Segment, decode},
};

/// Ingest waits while batches are expired, so they go this many at a time.
const BATCHES_AT_ONCE: usize = 512;

impl Store {
    /// Its space stays taken until [`Store::reclaim`].
    pub(crate) fn delete_run(&self, id: u64) -> Result<()> {
        self.remove(|| {
            let (writing, _deriving) = (self.writing.lock(), self.deriving.lock());
            let Some(state) = self.load(id, &writing)? else { return Ok(()) };
            let mut changes = Vec::from(RUN_TABLES.map(|table| Change::DeleteRange(table.all(&[id]))));
            changes.extend(deleted::marks(&state));
            changes.push(owing(id, state.meta.serial));
            self.write(changes, Durability::Synced)?;
            self.states.lock().pop(&id);
            self.indexes.forget_run(id);
            let (meta, mut pipelines) = (&state.meta, self.pipelines.write());
            if let Some(runs) = pipelines.get_mut(&meta.pipeline) {
                runs.by_name.remove(&meta.name);
                runs.by_start.remove(&(meta.started, id));
            }
            pipelines.retain(|_, runs| !runs.by_name.is_empty());
            Ok(())
        })
    }

    /// Removing is what cures a full disk, so it may use the reserve, and it does not wait for the store to recover.
    fn remove(&self, mut removal: impl FnMut() -> Result<()>) -> Result<()> {
        let _removing = self.removing.lock();
        self.engine.with_reserve(&mut || {
            self.recover()?;
            match removal() {
                // The engine may have failed in the background, unnoticed until now.
                Err(_) if self.check_writable().is_err() => self.recover().and_then(|()| removal()),
                outcome => outcome,
            }
        })
    }

    /// Gives back the space of all that has been removed.
    pub(crate) fn reclaim(&self) -> Result<()> {
        if self.owed()?.is_empty() {
            return Ok(());
        }
        self.remove(|| {
            // One run's space may be what another's compaction needs, so a failure does not end the round.
            let outcomes = Vec::from_iter(self.owed()?.into_iter().map(|run| self.reclaim_run(run)));
            outcomes.into_iter().collect()
        })
    }

    fn owed(&self) -> Result<Vec<u64>> {
        let mut runs = Vec::new();
        self.engine.scan(Table::Unreclaimed.all(&[]), &mut |key, _| {
            runs.extend(numbers_of(key));
            Ok(true)
        })?;
        Ok(runs)
    }

    fn reclaim_run(&self, run: u64) -> Result<()> {
        let owed = Table::Unreclaimed.key(&[run]);
        self.drop_expired_segments(run)?;
        // The run's later blobs are most of the store, and nothing among them has changed.
        let mut ranges = vec![Table::Blob.key(&[run])..Table::Blob.key(&[run, self.get_number(&owed)? + 1])];
        let tables: &[Table] = if self.oldest_batch(run)?.is_some() { &[Table::Memo] } else { &RUN_TABLES };
        ranges.extend(tables.iter().filter(|table| !matches!(table, Table::Blob)).map(|table| table.all(&[run])));
        self.engine.reclaim(&ranges)?;
        self.write(vec![Change::Delete(owed)], Durability::Lazy)
    }

    /// Expires batches, oldest first: all that were stored before `cutoff`, and more until the runs fit in `size`.
    /// A run's description stays, so that a question about it is told what happened. Tells how many bytes went,
    /// whose space stays taken until [`Store::reclaim`].
    pub(crate) fn expire(self: &Arc<Self>, cutoff: u64, size: Option<u64>) -> Result<u64> {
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

        let is_due = |stored_at: u64, freed: u64| stored_at < cutoff || freed < excess;
        if !oldest.peek().is_some_and(|&Reverse((stored_at, _))| is_due(stored_at, 0)) {
            return Ok(0);
        }
        let mut freed = 0;
        self.remove(|| {
            while let Some(Reverse((stored_at, run))) = oldest.pop()
                && is_due(stored_at, freed)
            {
                // Attempts can be compared only while their records are there.
                self.run(run)?;
                let rival = oldest.peek().map_or(u64::MAX, |Reverse((stored_at, _))| *stored_at);
                let mut transaction = self.transaction();
                let bytes = transaction.expire(run, |stored_at, since| {
                    stored_at < cutoff || (stored_at <= rival && freed + since < excess)
                })?;
                transaction.commit()?;
                freed += bytes;
                oldest.extend(self.oldest_batch(run)?.map(|stored_at| Reverse((stored_at, run))));
            }
            Ok(())
        })?;
        Ok(freed)
    }

    fn oldest_batch(&self, run: u64) -> Result<Option<u64>> {
        Ok(self.first(Table::Log.all(&[run]))?.map(|entry: LogEntry| entry.stored_at))
    }

    fn drop_expired_segments(&self, run: u64) -> Result<()> {
        let Some(meta) = self.get::<RunMeta>(&Table::Run.key(&[run]))? else { return Ok(()) };
        let mut changes = Vec::new();
        for (stream, meta) in (0..).zip(&meta.streams) {
            self.engine.scan(Table::Segment.all(&[run, stream]), &mut |key, value| {
                if decode::<Segment>(value)?.last <= meta.expired_through {
                    let numbers = numbers_of(key);
                    changes.extend([Change::Delete(key.to_vec()), Change::DeleteRange(Table::Page.all(&numbers))]);
                }
                Ok(true)
            })?;
        }
        self.write_derived(run, changes, Durability::Lazy)
    }
}

fn owing(run: u64, last_blob: u64) -> Change {
    Change::Put(Table::Unreclaimed.key(&[run]), last_blob.to_be_bytes().into())
}

impl Transaction<'_> {
    /// Expires a run's oldest batches while `due` says so, given a batch's time and the bytes freed so far.
    fn expire(&mut self, run: u64, due: impl Fn(u64, u64) -> bool) -> Result<u64> {
        if self.draft(run)?.is_none() {
            return Ok(0);
        }
        let mut batches = Vec::new();
        self.store.engine.scan(Table::Log.all(&[run]), &mut |key, value| {
            batches.push((key.to_vec(), decode::<LogEntry>(value)?));
            Ok(batches.len() < BATCHES_AT_ONCE)
        })?;
        let (mut freed, mut last_blob) = (0, self.store.get_number(&Table::Unreclaimed.key(&[run]))?);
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
                    last_blob = blob_use.blob.max(last_blob);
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
        self.changes.push(owing(run, last_blob));
        // Memos hold what operators made of the records, which must not outlive them.
        let memos = self.store.memo_bytes(run)?;
        if memos > 0 {
            self.changes.extend(forgetting(run));
        }
        Ok(freed + memos)
    }
}

#[cfg(test)]
mod tests {
    use prober_proto::v1;

    use super::*;

    #[test]
    fn space_that_is_owed_is_given_back_after_a_restart() {
        let (folder, mut noise) = (tempfile::tempdir().unwrap(), vec![0; 1 << 20]);
        fastrand::Rng::with_seed(1).fill(&mut noise);
        let records = Some(v1::Records { plain: vec![noise.into()], ..Default::default() });
        let blocks = vec![v1::Block { first: 1, count: 1, records, ..Default::default() }];
        let store = Store::open(folder.path(), 0).unwrap();
        let mut transaction = store.transaction();
        let (key, _) = transaction.open(&v1::Open::default(), None).unwrap().unwrap();
        transaction.append(key, v1::Batch { number: 1, blocks, ..Default::default() }).unwrap().unwrap();
        transaction.commit().unwrap();
        store.flush();
        store.delete_run(key.run).unwrap();
        drop(store);

        let store = Store::open(folder.path(), 0).unwrap();
        assert!(store.size() > 1 << 20);
        store.reclaim().unwrap();
        assert!(store.size() < 1 << 18 && store.owed().unwrap().is_empty());
    }
}
