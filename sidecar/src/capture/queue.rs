//! The bounded queue between those who see records and the thread that compresses and spools them.

use std::{
    mem,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex, MutexGuard};
use prober_proto::{
    limits::MAX_RECORD_BYTES,
    v1::{BadSpec, Call, ChangedFile, End, Header, Spec},
};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::port::{Port, RawBlock};
use crate::OnFull;

/// Several times this and a batch are in memory at once, and a sidecar is to stay under 50 MB.
const QUEUE_BYTES: usize = 2 << 20;

/// The writer is woken for this much, rather than for every block.
const WAKE_BYTES: usize = 512 << 10;

/// A disk write that takes longer than this is not waited for.
const HUNG_DISK: Duration = Duration::from_secs(2);

/// What a spec or a call takes in memory beyond its encoding.
const NOTE_OVERHEAD: usize = 200;

/// What is said about records.
pub(crate) enum Note {
    Spec(Spec),
    BadSpec(BadSpec),
    Call(Call),
}

impl Note {
    pub(super) fn encoded_len(&self) -> usize {
        use prost::Message;
        match self {
            Self::Spec(spec) => spec.encoded_len(),
            Self::BadSpec(bad) => bad.encoded_len(),
            Self::Call(call) => call.encoded_len(),
        }
    }
}

/// What the writer takes at one time.
#[derive(Default)]
pub(super) struct Work {
    pub(super) blocks: Vec<RawBlock>,
    pub(super) notes: Vec<Note>,
    pub(super) bytes: usize,
    /// Set if every port was cut: the last position of each.
    pub(super) seen: Option<Vec<u64>>,
    pub(super) end: Option<End>,
    /// Records given up before they reached the queue, and why the last of them was.
    pub(super) lost: Option<(u64, &'static str)>,
}

pub(crate) struct Queue {
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
    on_full: OnFull,
}

struct State {
    ports: Vec<Port>,
    work: Work,
    /// The operator gets its input only through the sidecar, so what it can have read is known.
    is_paced: bool,
    input_digest: Option<u128>,
    on_disk_since: Option<Instant>,
    uncaptured_files: Vec<String>,
    column_types: String,
    /// Input records given up before they reached the queue.
    skipped_inputs: u64,
    has_specs: bool,
    /// Records have followed a gap whose size is not known, so positions are no longer the operator's own counts.
    has_lost_count: bool,
    closed: bool,
}

impl Queue {
    pub(super) fn new(inputs: usize, on_full: OnFull, is_paced: bool, digests: bool) -> Self {
        let ports = (0..=inputs as u32).map(Port::new).collect();
        let input_digest = digests.then_some(0);
        let state = State {
            ports,
            work: Work::default(),
            is_paced,
            input_digest,
            on_disk_since: None,
            uncaptured_files: Vec::new(),
            column_types: String::new(),
            skipped_inputs: 0,
            has_specs: false,
            has_lost_count: false,
            closed: false,
        };
        Self { state: Mutex::new(state), filled: Condvar::new(), emptied: Condvar::new(), on_full }
    }

    /// Waits for room, unless the disk hangs. Then whatever is added becomes a gap.
    pub(crate) fn lock(&self) -> Recording<'_> {
        let mut state = self.state.lock();
        while state.work.bytes >= QUEUE_BYTES && !state.closed {
            if self.on_full == OnFull::Drop && state.on_disk_since.is_some_and(|since| since.elapsed() > HUNG_DISK) {
                break;
            }
            self.emptied.wait_for(&mut state, HUNG_DISK / 10);
        }
        let has_room = state.work.bytes < QUEUE_BYTES && !state.closed;
        Recording { state, filled: &self.filled, has_room }
    }

    /// Waits, but not for long, until the writer has taken what woke it.
    pub(super) fn wait_for_lull(&self) {
        let mut state = self.state.lock();
        if state.work.bytes >= WAKE_BYTES && !state.closed {
            self.emptied.wait_for(&mut state, HUNG_DISK / 40);
        }
    }

    pub(super) fn skipped_inputs(&self) -> u64 {
        self.state.lock().skipped_inputs
    }

    pub(super) fn next_output(&self) -> u64 {
        self.state.lock().ports[0].seen + 1
    }

    /// Ends the capture, and gives the last position of each port. Later records are ignored.
    pub(super) fn close(&self, mut end: End) -> Vec<u64> {
        let mut state = self.state.lock();
        (0..state.ports.len()).for_each(|port| state.drop_piece(port));
        let changed = |(port, it): (u32, &Port)| Some(ChangedFile { port, from_output: it.unsure_from? });
        end.changed_files = (0..).zip(&state.ports).filter_map(changed).collect();
        end.input_digest = state.input_digest.map(|sum| sum.to_le_bytes().to_vec().into()).unwrap_or_default();
        end.unterminated_ports =
            (0..).zip(&state.ports).filter(|(_, port)| port.unterminated).map(|(n, _)| n).collect();
        end.uncaptured_files = mem::take(&mut state.uncaptured_files);
        end.column_types = mem::take(&mut state.column_types);
        (state.work.end, state.closed) = (Some(end), true);
        self.filled.notify_one();
        self.emptied.notify_all();
        state.ports.iter().map(|port| port.seen).collect()
    }

    /// Waits for work. At `flush_at`, or at the end, it cuts every port in the same instant.
    pub(super) fn take(&self, flush_at: Instant) -> Work {
        let mut guard = self.state.lock();
        self.filled.wait_while_until(&mut guard, |state| state.work.bytes < WAKE_BYTES && !state.closed, flush_at);
        let state = &mut *guard;
        if state.closed || Instant::now() >= flush_at {
            state.work.blocks.extend(state.ports.iter_mut().filter_map(Port::cut));
            state.work.seen = Some(state.ports.iter().map(|port| port.seen).collect());
        }
        self.emptied.notify_all();
        mem::take(&mut state.work)
    }

    /// Runs a disk operation in sight of those who would otherwise wait for it.
    pub(super) fn on_disk<T>(&self, operation: impl FnOnce() -> T) -> T {
        self.state.lock().on_disk_since = Some(Instant::now());
        let result = operation();
        self.state.lock().on_disk_since = None;
        result
    }
}

/// A hold on the queue. What is added through one is consecutive.
pub(crate) struct Recording<'a> {
    state: MutexGuard<'a, State>,
    filled: &'a Condvar,
    has_room: bool,
}

impl Recording<'_> {
    /// The position that the port's next record will have.
    pub(crate) fn next_position(&self, port: usize) -> u64 {
        self.state.ports[port].seen + 1
    }

    /// Adds a record, which is `None` if it was too large to hold.
    #[inline]
    pub(crate) fn push(&mut self, port: usize, record: Option<&[u8]>, line: u64) {
        let state = &mut *self.state;
        if let (Some(sum), Some(record), 1..) = (&mut state.input_digest, record, port) {
            *sum = sum.wrapping_add(xxh3_128_with_seed(record, port as u64));
        }
        match record.filter(|record| record.len() <= MAX_RECORD_BYTES) {
            None => self.skip(port, 1, "a record is over the limit of 64 MiB"),
            Some(_) if !self.has_room => self.skip(port, 1, "the spool's disk does not answer"),
            Some(record) => {
                if let Some(block) = state.ports[port].push(record, line) {
                    state.enqueue(block);
                }
            }
        }
    }

    /// As `push` for each of some whole lines, the first of which has the number `line`.
    pub(super) fn push_lines(&mut self, port: usize, lines: &[u8], line: u64) {
        let is_digested = self.state.input_digest.is_some() && port > 0;
        if self.has_room && !is_digested && lines.len() <= MAX_RECORD_BYTES {
            let blocks = self.state.ports[port].push_lines(lines, line);
            return blocks.into_iter().for_each(|block| self.state.enqueue(block));
        }
        let mut start = 0;
        for (end, line) in memchr::memchr_iter(b'\n', lines).zip(line..) {
            self.push(port, Some(&lines[mem::replace(&mut start, end + 1)..end]), line);
        }
    }

    /// Leaves a gap, which marks only the answers that it could touch. Where the capture has calls, it belongs to the
    /// call whose positions hold it: for a body that is cut off, add its whole records and then skip one.
    #[cold]
    pub(crate) fn skip(&mut self, port: usize, count: u64, cause: &'static str) {
        let state = &mut *self.state;
        if state.closed || count == 0 {
            return;
        }
        state.skip(port, count);
        state.skipped_inputs += if port == 0 { 0 } else { count };
        state.work.lost = Some((state.work.lost.map_or(0, |(lost, _)| lost) + count, cause));
    }

    /// Lets go of a record that has begun and will not end. It is a gap if it `counts`.
    pub(super) fn drop_piece(&mut self, port: usize, counts: bool) {
        self.state.ports[port].midway &= counts;
        self.state.drop_piece(port);
    }

    pub(super) fn set_unsure(&mut self, port: usize, from_output: Option<u64>) {
        self.state.ports[port].unsure_from = from_output;
    }

    pub(super) fn has_specs(&self) -> bool {
        self.state.has_specs
    }

    /// With no specifications from now on, every answer is confirmed by the records' contents.
    pub(super) fn resume(&mut self, port: usize) {
        (self.state.has_lost_count, self.state.ports[port].unsure_from) = (true, None);
    }

    pub(crate) fn note(&mut self, mut note: Note) {
        if let Note::Spec(Spec { output, .. }) = note {
            if self.state.has_lost_count {
                let message = "a file was rotated or truncated, so the positions of its records are not known".into();
                note = Note::BadSpec(BadSpec { output, message });
            } else {
                self.state.has_specs = true;
            }
        }
        if self.has_room {
            self.state.work.bytes += note.encoded_len() + NOTE_OVERHEAD;
            self.state.work.notes.push(note);
        }
    }

    #[inline]
    pub(super) fn set_header(&mut self, port: usize, header: Option<&Header>) {
        if header.is_some() && self.state.ports[port].header.is_none() {
            self.state.ports[port].header = header.cloned();
        }
    }

    pub(super) fn set_schema(&mut self, port: usize, schema: &[u8]) {
        if !schema.is_empty() && self.state.ports[port].schema.is_empty() {
            self.state.ports[port].schema = schema.to_vec().into();
        }
    }

    pub(super) fn set_uncaptured(&mut self, files: Vec<String>) {
        self.state.uncaptured_files = files;
    }

    pub(crate) fn set_column_types(&mut self, types: String) {
        self.state.column_types = types;
    }

    pub(super) fn set_progress(&mut self, port: usize, midway: bool, unterminated: bool) {
        let port = &mut self.state.ports[port];
        (port.midway, port.unterminated) = (midway, unterminated);
    }

    /// Notes how far the operator can have read, for the output that is about to be added.
    pub(super) fn mark_inputs_read(&mut self) {
        if let (true, [output, inputs @ ..]) = (self.state.is_paced, self.state.ports.as_mut_slice()) {
            output.inputs_read.clear();
            output.inputs_read.extend(inputs.iter().map(|input| input.seen + u64::from(input.midway)));
        }
    }
}

impl State {
    fn skip(&mut self, port: usize, count: u64) {
        // What was written before an input's gap must not share a block, and so a mark, with what comes after.
        for cut in [port, 0].into_iter().take(1 + usize::from(self.is_paced)) {
            if let Some(block) = self.ports[cut].cut() {
                self.enqueue(block);
            }
        }
        self.ports[port].seen += count;
        self.ports[port].midway = false;
    }

    /// It is not logged as a loss, since any pipeline that ends in `head` would then have a warning.
    fn drop_piece(&mut self, port: usize) {
        if self.ports[port].midway && !self.closed {
            self.skip(port, 1);
        }
    }

    fn enqueue(&mut self, block: RawBlock) {
        self.work.bytes += block.records.bytes() + block.records.len() * size_of::<u32>();
        self.work.blocks.push(block);
    }
}

impl Drop for Recording<'_> {
    fn drop(&mut self) {
        if self.state.work.bytes >= WAKE_BYTES {
            self.filled.notify_one();
        }
    }
}
