//! Compresses blocks, gathers them into numbered batches, and stores those for delivery.

use std::{
    collections::VecDeque,
    mem,
    sync::Arc,
    thread,
    time::{Duration, Instant, SystemTime},
};

use prober_proto::v1::{Batch, Block, End, Records};
use prost::Message;

use super::{
    Shared,
    port::RawBlock,
    queue::{Note, Work},
};
use crate::{
    CaptureSettings, OnFull,
    packer::Packer,
    spool::{self, Entry, Folder, Stored},
};

/// A batch is sent once it holds this much before compression, and is split at this much after it.
const BATCH_BYTES: usize = 3 << 19;

/// With this much waiting, compression is what holds the operator back, so a second thread helps.
const BEHIND_BYTES: usize = 3 << 19;

const LONGEST_INTERVAL: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Batcher {
    shared: Arc<Shared>,
    spool: spool::Writer,
    settings: CaptureSettings,
    has_calls: bool,
    inputs: Vec<Block>,
    /// With the size of each before compression.
    outputs: VecDeque<(Block, usize)>,
    notes: Vec<Note>,
    /// The size of all that waits here, before compression.
    bytes: usize,
    /// By port, the last position that was stored or given up.
    seen: Vec<u64>,
    /// The collector has not been told of the latest gap.
    gap_untold: bool,
    batch: Batch,
    batch_bytes: usize,
    number: u64,
}

impl Batcher {
    pub(super) fn new(shared: Arc<Shared>, settings: &CaptureSettings, head: spool::Head) -> Self {
        let ports = 1 + head.open.operator.as_ref().map_or(0, |operator| operator.inputs.len());
        Self {
            shared,
            has_calls: head.open.has_calls,
            spool: spool::Writer::new(settings.spool.clone(), settings.spool_size, head),
            settings: settings.clone(),
            inputs: Vec::new(),
            outputs: VecDeque::new(),
            notes: Vec::new(),
            bytes: 0,
            seen: vec![0; ports],
            gap_untold: false,
            batch: Batch::default(),
            batch_bytes: 0,
            number: 0,
        }
    }

    /// Works until the capture is closed, and gives its folder if it has one.
    pub(super) fn run(mut self) -> Option<Folder> {
        // A failure shows again at the first batch.
        self.shared.queue.on_disk(|| drop(self.spool.prepare()));
        let interval = self.settings.flush_interval.min(LONGEST_INTERVAL);
        let mut flush_at = Instant::now() + interval;
        loop {
            let Work { blocks, notes, bytes, seen, end, lost } = self.shared.queue.take(flush_at);
            if let Some((records, cause)) = lost {
                self.lose(records, cause.into());
            }
            self.bytes += bytes;
            self.notes.extend(notes);
            let packed = pack(&self.settings.packer, &blocks, bytes);
            blocks.into_iter().zip(packed).for_each(|(block, packed)| self.hold(block, packed));
            if let Some(seen) = seen {
                flush_at = Instant::now() + interval;
                self.flush(Some(seen));
            } else if self.bytes >= BATCH_BYTES {
                // Calls must not trail their records, so they go only with a cut of every port.
                if !self.has_calls {
                    self.flush(None);
                }
                if self.bytes >= BATCH_BYTES {
                    flush_at = Instant::now();
                }
            }
            if let Some(end) = end {
                self.store(Some(end));
                return self.spool.into_folder();
            }
        }
    }

    fn hold(&mut self, RawBlock { mut block, records }: RawBlock, packed: Records) {
        block.records = (!records.is_empty()).then_some(packed);
        if block.port == 0 {
            self.outputs.push_back((block, records.bytes()));
        } else {
            self.inputs.push(block);
        }
    }

    /// Stores what waits. Unless every port was cut at `seen`, outputs stay behind the inputs that they may rest on.
    fn flush(&mut self, seen: Option<Vec<u64>>) {
        mem::take(&mut self.inputs).into_iter().for_each(|block| self.add_block(block));
        while let Some((block, _)) = self.outputs.front() {
            if seen.is_none() && block.inputs_read.iter().zip(&self.seen[1..]).any(|(read, stored)| read > stored) {
                break;
            }
            self.outputs.pop_front().into_iter().for_each(|(block, _)| self.add_block(block));
        }
        self.bytes = self.outputs.iter().map(|(_, bytes)| bytes).sum();
        for note in mem::take(&mut self.notes) {
            self.make_room(note.encoded_len());
            match note {
                Note::Spec(spec) => self.batch.specs.push(spec),
                Note::BadSpec(bad) => self.batch.bad_specs.push(bad),
                Note::Call(call) => self.batch.calls.push(call),
            }
        }
        if let Some(seen) = seen {
            self.seen = seen;
        }
        if self.batch_bytes > 0 || self.gap_untold {
            self.store(None);
        }
    }

    fn add_block(&mut self, block: Block) {
        self.make_room(block.encoded_len());
        self.seen[block.port as usize] = block.first + u64::from(block.count) - 1;
        self.batch.blocks.push(block);
    }

    fn make_room(&mut self, bytes: usize) {
        if self.batch_bytes > 0 && self.batch_bytes + bytes > BATCH_BYTES {
            self.store(None);
        }
        self.batch_bytes += bytes + 1;
    }

    /// Numbers the batch in hand, and puts it on disk, else in memory, else nowhere.
    fn store(&mut self, end: Option<End>) {
        self.number += 1;
        let (number, last, seen, time) = (self.number, end.is_some(), self.seen.clone(), SystemTime::now().into());
        let batch = Batch { number, seen, end, time: Some(time), ..mem::take(&mut self.batch) };
        let records = batch.blocks.iter().map(|block| u64::from(block.count)).sum();
        let encoded = { batch }.encode_to_vec();
        let bytes = encoded.len();
        (self.batch_bytes, self.gap_untold) = (0, false);
        let shared = self.shared.clone();
        let stored = loop {
            if shared.is_unwanted() {
                return;
            }
            let error = match shared.queue.on_disk(|| self.spool.append(number, &encoded, last)) {
                Ok(place) => break Stored::Disk(place),
                Err(error) => error,
            };
            let cause = format!("the spool {} cannot take them: {error}", self.settings.spool.display());
            shared.progress.lock().spool_trouble = Some(cause.clone());
            if last || shared.backlog.memory_has_room(bytes) {
                break Stored::Memory(encoded.into());
            }
            if self.settings.on_full == OnFull::Drop || !shared.wait_for_room() {
                return self.lose(records, cause);
            }
        };
        shared.backlog.push(Entry { number, bytes, records, stored }, last);
    }

    fn lose(&mut self, records: u64, cause: String) {
        self.gap_untold = true;
        self.shared.meters.lost(records);
        tracing::info!(records, "records were not kept: {cause}");
        let mut progress = self.shared.progress.lock();
        progress.lost += records;
        progress.loss_cause = Some(cause);
    }
}

fn pack(packer: &Packer, blocks: &[RawBlock], bytes: usize) -> Vec<Records> {
    let each = |blocks: &[RawBlock]| blocks.iter().map(|block| packer.pack(&block.records)).collect::<Vec<_>>();
    if bytes < BEHIND_BYTES {
        return each(blocks);
    }
    let (ours, theirs) = blocks.split_at(blocks.len() / 2);
    thread::scope(|scope| {
        let helper = thread::Builder::new().name("pack".into()).spawn_scoped(scope, || each(theirs));
        let mut packed = each(ours);
        packed.extend(helper.ok().and_then(|helper| helper.join().ok()).unwrap_or_else(|| each(theirs)));
        packed
    })
}
