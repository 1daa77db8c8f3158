//! Adding captures and batches, many to one synced write.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, hash_map::Entry},
    sync::{Arc, OnceLock},
};

use parking_lot::{Mutex, MutexGuard};
use prober_proto::{ErrorCode, RecordsBuilder, limits::MAX_BATCH_BYTES, v1};
use prost::Message;
use tonic::Status;
use xxhash_rust::xxh3::xxh3_128;

use super::{
    Change, Durability, Result, RunState, Store, StoreError,
    attempts::Findings,
    keys::{SPEC_BUCKET, Table},
    list, millis,
    model::{
        BlobUse, BlockEntry, CallList, CaptureMeta, LogEntry, LoggedBlock, PortMeta, RunMeta, SpecList, StreamMeta,
        compress,
    },
    now,
};

/// Far beyond any real stream, and low enough that sums of positions cannot overflow.
const MAX_POSITION: u64 = 1 << 44;
/// What an output record comes to take in the content index.
const INDEX_BYTES: u64 = 8;

/// Names a capture in the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CaptureKey {
    pub(crate) run: u64,
    pub(crate) number: u32,
}

/// A run as it will stand after the commit.
pub(super) struct Draft {
    pub(super) meta: RunMeta,
    captures: Vec<Arc<CaptureMeta>>,
    changed: BTreeSet<u32>,
    findings: Arc<Mutex<Findings>>,
}

impl Draft {
    pub(super) fn capture_mut(&mut self, number: u32) -> (&mut RunMeta, &mut CaptureMeta) {
        self.changed.insert(number);
        (&mut self.meta, Arc::make_mut(&mut self.captures[number as usize]))
    }
}

/// Changes that become visible together, once they are synced. After a [`StoreError`] it must be dropped.
pub(crate) struct Transaction<'a> {
    pub(super) store: &'a Store,
    writing: MutexGuard<'a, ()>,
    pub(super) changes: Vec<Change>,
    drafts: HashMap<u64, Draft>,
    pub(super) blob_uses: HashMap<Vec<u8>, BlobUse>,
    next_run: Option<u64>,
}

/// The store worked, and the request was taken or refused.
type Verdict<T> = Result<std::result::Result<T, Status>>;

impl Store {
    pub(crate) fn transaction(&self) -> Transaction<'_> {
        let writing = self.writing.lock();
        Transaction {
            store: self,
            writing,
            changes: Vec::new(),
            drafts: HashMap::new(),
            blob_uses: HashMap::new(),
            next_run: None,
        }
    }
}

impl Transaction<'_> {
    pub(super) fn draft(&mut self, run: u64) -> Result<Option<&mut Draft>> {
        Ok(match self.drafts.entry(run) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(entry) => self.store.load(run, &self.writing)?.map(|state| {
                entry.insert(Draft {
                    meta: state.meta.clone(),
                    captures: state.captures.clone(),
                    changed: BTreeSet::new(),
                    findings: state.findings.clone(),
                })
            }),
        })
    }

    pub(super) fn existing(&mut self, run: u64) -> Result<&mut Draft> {
        self.draft(run)?.ok_or_else(|| StoreError::Damaged(format!("run {run} is listed but not there")))
    }

    pub(crate) fn capture(&mut self, key: CaptureKey) -> Result<Option<Arc<CaptureMeta>>> {
        Ok(self.draft(key.run)?.and_then(|draft| draft.captures.get(key.number as usize).cloned()))
    }

    /// Finds or adds a capture, which began at a time by this machine's clock. Tells whether it is new.
    pub(crate) fn open(&mut self, open: &v1::Open, began: Option<u64>) -> Verdict<(CaptureKey, bool)> {
        let run = self.run_named(open);
        if let Some(run) = run
            && let Some(known) =
                self.existing(run)?.captures.iter().rev().find(|known| known.open.capture_id == open.capture_id)
        {
            return Ok(match known.open.operator == open.operator {
                true => Ok((CaptureKey { run, number: known.number }, false)),
                false => Err(invalid("this capture_id was opened for another operator: choose 16 new random bytes")),
            });
        }
        if self.store.is_of_deleted_run(open, began)? {
            return Ok(Err(run_deleted()));
        }
        let run = run.map_or_else(|| self.add_run(open), Ok)?;
        let draft = self.existing(run)?;
        let number = draft.captures.len() as u32;
        let mut capture = CaptureMeta { number, open: open.clone(), ..CaptureMeta::default() };
        let operator = capture.operator().clone();
        for input in std::iter::once("").chain(operator.inputs.iter().map(|input| input.dataset.as_str())) {
            let streams = &mut draft.meta.streams;
            let known = streams.iter().position(|stream| stream.operator == operator.name && stream.input == input);
            let stream = known.unwrap_or_else(|| {
                streams.push(StreamMeta {
                    operator: operator.name.clone(),
                    input: input.into(),
                    ..StreamMeta::default()
                });
                streams.len() - 1
            });
            capture.ports.push(PortMeta { stream: stream as u32, ..PortMeta::default() });
        }
        draft.captures.push(Arc::new(capture));
        draft.changed.insert(number);
        Ok(Ok((CaptureKey { run, number }, true)))
    }

    fn run_named(&self, open: &v1::Open) -> Option<u64> {
        let mut drafts = self.drafts.values().map(|draft| &draft.meta);
        let drafted = drafts.find(|meta| meta.pipeline == open.pipeline && meta.name == open.run).map(|meta| meta.id);
        drafted.or_else(|| self.store.run_id(&open.pipeline, &open.run))
    }

    fn add_run(&mut self, open: &v1::Open) -> Result<u64> {
        let id = self.next_run.map_or_else(|| self.store.get_number(&Table::NextRun.key(&[])), Ok)?;
        self.next_run = Some(id + 1);
        // A sender whose clock is ahead must not stay "the latest run" for ever.
        let started = open.start_time.as_ref().and_then(millis).unwrap_or(u64::MAX).min(now());
        let meta =
            RunMeta { id, pipeline: open.pipeline.clone(), name: open.run.clone(), started, ..RunMeta::default() };
        self.drafts
            .insert(id, Draft { meta, captures: Vec::new(), changed: BTreeSet::new(), findings: Arc::default() });
        Ok(id)
    }

    /// Adds a batch, unless it is there already.
    pub(crate) fn append(&mut self, key: CaptureKey, mut batch: v1::Batch) -> Verdict<()> {
        let Some(capture) = self.capture(key)? else {
            return Ok(Err(run_deleted()));
        };
        let ended = capture.outcome().is_some_and(|outcome| outcome != v1::Outcome::Unfinished);
        if batch.number <= capture.last_batch || (ended && batch.blocks.is_empty() && batch.specs.is_empty()) {
            return Ok(if batch.number == 0 { Err(invalid("batches are numbered from 1")) } else { Ok(()) });
        }
        if let Err(fault) = check(&capture, &mut batch, ended) {
            return Ok(Err(invalid(&format!("batch {}: {fault}", batch.number))));
        }
        drop(capture);

        let mut log = LogEntry { stored_at: now(), capture: key.number, ..LogEntry::default() };
        for block in batch.blocks {
            self.add_block(key, block, &mut log)?;
        }
        self.add_specs(key, batch.number, batch.specs, batch.bad_specs, &mut log)?;
        self.add_calls(key, batch.number, batch.calls, &mut log)?;

        let (run, capture) = self.existing(key.run)?.capture_mut(key.number);
        for (port, seen) in capture.ports.iter_mut().zip(batch.seen) {
            skip_to(run, port, seen);
        }
        run.serial += 1;
        run.updated = log.stored_at;
        run.stored_bytes += log.bytes;
        capture.last_batch = batch.number;
        if batch.end.is_some() {
            (capture.end, capture.end_serial) = (batch.end, run.serial);
        }
        let serial = run.serial;
        if !log.keys.is_empty() {
            self.changes.push(Change::Put(Table::Log.key(&[key.run, serial]), log.encode_to_vec()));
        }
        Ok(Ok(()))
    }

    fn put_logged(&mut self, key: Vec<u8>, value: Vec<u8>, log: &mut LogEntry) {
        log.bytes += (2 * key.len() + value.len()) as u64;
        log.keys.push(key.clone());
        self.changes.push(Change::Put(key, value));
    }

    fn add_block(&mut self, key: CaptureKey, block: v1::Block, log: &mut LogEntry) -> Result<()> {
        let port_meta = &mut self.existing(key.run)?.capture_mut(key.number).1.ports[block.port as usize];
        if port_meta.header.is_none() {
            port_meta.header = block.header;
        }
        if port_meta.schema.is_empty() {
            // A copy, so that the whole message is not held for its sake.
            port_meta.schema = block.schema.to_vec().into();
        }
        let Some(records) = block.records.filter(|_| block.count > 0) else { return Ok(()) };
        let (digest_key, blob) = self.add_blob(key.run, &records)?;

        let (run, capture) = self.existing(key.run)?.capture_mut(key.number);
        let port = &mut capture.ports[block.port as usize];
        skip_to(run, port, block.first - 1);
        let entry = BlockEntry {
            capture: key.number,
            port: block.port,
            first_local: block.first,
            first: run.streams[port.stream as usize].last + 1,
            count: block.count,
            blob,
            stored_at: log.stored_at,
            first_line: block.first_line,
            line_steps: block.line_steps,
            inputs_read: block.inputs_read,
        };
        skip_to(run, port, entry.last_local());
        port.stored += u64::from(block.count);
        port.raw_bytes += raw_size(&records);

        let stream_key = Table::StreamBlock.key(&[key.run, port.stream.into(), entry.last()]);
        let capture_key = Table::CaptureBlock.key(&[key.run, key.number.into(), block.port.into(), entry.last_local()]);
        self.put_logged(stream_key, entry.encode_to_vec(), log);
        self.put_logged(capture_key, entry.encode_to_vec(), log);
        log.bytes += if block.port == 0 { INDEX_BYTES * u64::from(block.count) } else { 0 };
        log.blocks.push(LoggedBlock { port: block.port, count: block.count, last: entry.last(), digest_key });
        Ok(())
    }

    pub(super) fn blob_use(&self, digest_key: &[u8]) -> Result<Option<BlobUse>> {
        self.blob_uses.get(digest_key).map_or_else(|| self.store.get(digest_key), |&drafted| Ok(Some(drafted)))
    }

    fn add_blob(&mut self, run: u64, records: &v1::Records) -> Result<(Vec<u8>, u64)> {
        let bytes = records.encode_to_vec();
        let digest_key = Table::BlobDigest.digest_key(run, xxh3_128(&bytes));
        let mut blob_use = self.blob_use(&digest_key)?.unwrap_or_default();
        if blob_use.blocks == 0 {
            let meta = &mut self.existing(run)?.meta;
            meta.serial += 1;
            meta.stored_bytes += bytes.len() as u64;
            blob_use = BlobUse { blob: meta.serial, blocks: 0, bytes: bytes.len() as u64 };
            self.changes.push(Change::Put(Table::Blob.key(&[run, blob_use.blob]), bytes));
        }
        blob_use.blocks += 1;
        self.blob_uses.insert(digest_key.clone(), blob_use);
        Ok((digest_key, blob_use.blob))
    }

    fn add_specs(
        &mut self,
        key: CaptureKey,
        batch: u64,
        specs: Vec<v1::Spec>,
        bad_specs: Vec<v1::BadSpec>,
        log: &mut LogEntry,
    ) -> Result<()> {
        let (_, capture) = self.existing(key.run)?.capture_mut(key.number);
        let mut buckets: BTreeMap<u64, SpecList> = BTreeMap::new();
        for spec in specs {
            *if spec.exact { &mut capture.has_exact_specs } else { &mut capture.has_io_specs } |= !spec.derived;
            capture.last_specified = capture.last_specified.max(spec.output);
            buckets.entry(spec.output / SPEC_BUCKET).or_default().specs.push(spec);
        }
        for bad in bad_specs {
            if bad.output > 0 {
                capture.last_specified = capture.last_specified.max(bad.output);
                buckets.entry(bad.output / SPEC_BUCKET).or_default().bad.push(bad);
            } else if capture.unreadable_spec.is_empty() {
                capture.unreadable_spec = bad.message.chars().take(500).collect();
            }
        }
        for (bucket, list) in buckets {
            self.put_logged(Table::Spec.key(&[key.run, key.number.into(), bucket, batch]), compress(&list)?, log);
        }
        Ok(())
    }

    fn add_calls(&mut self, key: CaptureKey, batch: u64, calls: Vec<v1::Call>, log: &mut LogEntry) -> Result<()> {
        let (_, capture) = self.existing(key.run)?.capture_mut(key.number);
        capture.calls += calls.len() as u64;
        capture.has_model_calls |= calls.iter().any(|call| call.tokens.is_some());
        let last = |end: fn(&v1::Call) -> u64| calls.iter().map(|call| end(call).saturating_sub(1)).max();
        let last_output = last(|call| call.first_output + u64::from(call.outputs));
        let last_input = last(|call| call.first_input + u64::from(call.inputs));
        if let Some((last_output, last_input)) = last_output.zip(last_input) {
            let list_key = Table::CallByOutput.key(&[key.run, key.number.into(), last_output, batch]);
            self.put_logged(
                Table::CallByInput.key(&[key.run, key.number.into(), last_input, batch]),
                list_key.clone(),
                log,
            );
            self.put_logged(list_key, compress(&CallList { calls })?, log);
        }
        Ok(())
    }

    pub(crate) fn commit(mut self) -> Result<()> {
        self.drafts.retain(|_, draft| !draft.changed.is_empty());
        if self.drafts.is_empty() {
            return Ok(());
        }
        for (&run, draft) in &self.drafts {
            self.changes.push(Change::Put(Table::Run.key(&[run]), draft.meta.encode_to_vec()));
            for &number in &draft.changed {
                let capture = draft.captures[number as usize].encode_to_vec();
                self.changes.push(Change::Put(Table::Capture.key(&[run, number.into()]), capture));
            }
        }
        self.changes.extend(self.blob_uses.into_iter().map(|(key, blob_use)| match blob_use.blocks {
            0 => Change::Delete(key),
            _ => Change::Put(key, blob_use.encode_to_vec()),
        }));
        self.changes.extend(self.next_run.map(|next| Change::Put(Table::NextRun.key(&[]), next.to_be_bytes().into())));
        self.store.write(self.changes, Durability::Synced)?;
        for (run, Draft { meta, captures, findings, .. }) in self.drafts {
            let state = Arc::new(RunState { meta, captures, graph: OnceLock::new(), findings });
            self.store.states.lock().put(run, state.clone());
            list(&mut self.store.pipelines.write(), &state.meta);
        }
        Ok(())
    }
}

/// Moves a port on to a position. The stream moves with it, so a gap leaves a hole of the same size in both.
fn skip_to(run: &mut RunMeta, port: &mut PortMeta, position: u64) {
    let skipped = position.saturating_sub(port.seen);
    port.seen += skipped;
    run.streams[port.stream as usize].last += skipped;
}

/// The size once unpacked, or a guess if the frame does not say.
fn raw_size(records: &v1::Records) -> u64 {
    let frame = if records.zstd_lines.is_empty() { &records.zstd_delimited } else { &records.zstd_lines };
    zstd::zstd_safe::get_frame_content_size(frame).ok().flatten().unwrap_or(8 * frame.len() as u64)
}

fn run_deleted() -> Status {
    ErrorCode::RunDeleted.status("the run was deleted: capture under another run name")
}

fn invalid(message: &str) -> Status {
    ErrorCode::InvalidRequest.status(message)
}

/// Refuses a batch before any of it is applied, and packs its plain records.
fn check(capture: &CaptureMeta, batch: &mut v1::Batch, ended: bool) -> std::result::Result<(), String> {
    if ended {
        return Err("the capture has ended: open a new one".into());
    }
    let mut seen: Vec<u64> = capture.ports.iter().map(|port| port.seen).collect();
    for block in &mut batch.blocks {
        let (port, count, inputs) = (block.port, block.count, seen.len() - 1);
        let seen = seen.get_mut(port as usize).ok_or(format!("there is no port {port}: use 0 to {inputs}"))?;
        let records = block.records.get_or_insert_default();
        let packed = !records.zstd_lines.is_empty() || !records.zstd_delimited.is_empty();
        if !packed && records.plain.len() != count as usize {
            return Err(format!("a block says {count} records and holds {}: set `count`", records.plain.len()));
        }
        if count == 0 {
            continue;
        }
        if !packed {
            *records = records.plain.iter().collect::<RecordsBuilder>().pack();
        }
        if raw_size(records) > MAX_BATCH_BYTES as u64 || u64::from(count) > raw_size(records).max(1 << 20) {
            return Err(format!("a block unpacks to more than {MAX_BATCH_BYTES} bytes, or has a wrong `count`"));
        }
        if block.first <= *seen || block.first > MAX_POSITION {
            return Err(format!("port {port} is at position {seen}, so a block cannot start at {}", block.first));
        }
        *seen = block.first + u64::from(count) - 1;
    }
    let positions = batch.calls.iter().flat_map(|call| [call.first_input, call.first_output]);
    if positions.chain(batch.seen.iter().copied()).any(|position| position > MAX_POSITION) {
        return Err(format!("a position is above {MAX_POSITION}"));
    }
    if !batch.calls.is_empty() && (!capture.open.has_calls || capture.ports.len() != 2) {
        return Err("calls need `Open.has_calls` and exactly one input".into());
    }
    Ok(())
}
