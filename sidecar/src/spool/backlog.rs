//! The batches of one capture that are not yet acknowledged, shared by its writer and its delivery.

use std::{collections::VecDeque, io, pin::pin, time::Duration};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use prober_proto::v1::{Batch, End, Outcome};
use prost::Message;
use tokio::sync::Notify;

use super::segment::{self, Place};
use crate::metrics::Meters;

/// What may wait in memory when the disk will not take it.
const MEMORY_BYTES: usize = 8 << 20;

pub(crate) enum Stored {
    Disk(Place),
    Memory(Bytes),
}

pub(crate) struct Entry {
    pub(crate) number: u64,
    pub(crate) bytes: usize,
    pub(crate) records: u64,
    pub(crate) stored: Stored,
}

#[derive(Default)]
pub(crate) struct Backlog {
    state: Mutex<State>,
    acknowledged: Condvar,
    grown: Notify,
    meters: Option<Meters>,
}

#[derive(Default)]
struct State {
    entries: VecDeque<Entry>,
    memory: usize,
    /// The last batch has been added.
    ended: bool,
    /// Its writer died before the last batch.
    unfinished: bool,
    /// Records of batches that could not be read back.
    unreadable: u64,
}

impl Backlog {
    pub(crate) fn new(meters: Meters) -> Self {
        Self { meters: Some(meters), ..Self::default() }
    }

    pub(super) fn of_orphan(entries: Vec<Entry>, ended: bool) -> Self {
        let state = State { entries: entries.into(), ended, unfinished: !ended, ..State::default() };
        Self { state: Mutex::new(state), ..Self::default() }
    }

    pub(crate) fn push(&self, entry: Entry, last: bool) {
        self.count_bytes(entry.bytes as i64);
        let mut state = self.state.lock();
        if let Stored::Memory(_) = entry.stored {
            state.memory += entry.bytes;
        }
        state.entries.push_back(entry);
        state.ended = last;
        self.grown.notify_waiters();
    }

    /// An empty memory takes a batch of any size.
    pub(crate) fn memory_has_room(&self, bytes: usize) -> bool {
        let memory = self.state.lock().memory;
        memory == 0 || memory + bytes <= MEMORY_BYTES
    }

    pub(crate) fn wait_for_acknowledgement(&self, at_most: Duration) {
        self.acknowledged.wait_for(&mut self.state.lock(), at_most);
    }

    /// Takes the collector's first answer on a stream.
    pub(crate) fn resume(&self, acknowledged: u64) {
        self.acknowledge(acknowledged);
        let mut state = self.state.lock();
        if std::mem::take(&mut state.unfinished) {
            // The collector may hold batches that never reached the disk.
            let number = state.entries.back().map_or(acknowledged, |entry| entry.number) + 1;
            drop(state);
            let end = End { outcome: Outcome::Unfinished.into(), ..End::default() };
            let batch = Bytes::from(Batch { number, end: Some(end), ..Batch::default() }.encode_to_vec());
            self.push(Entry { number, bytes: batch.len(), records: 0, stored: Stored::Memory(batch) }, true);
        }
    }

    pub(crate) fn acknowledge(&self, number: u64) {
        let mut state = self.state.lock();
        let count = state.entries.partition_point(|entry| entry.number <= number);
        let done: Vec<Entry> = state.entries.drain(..count).collect();
        drop(state);
        done.into_iter().for_each(|entry| self.release(entry));
        self.acknowledged.notify_all();
    }

    fn release(&self, entry: Entry) {
        self.count_bytes(-(entry.bytes as i64));
        match entry.stored {
            Stored::Disk(place) => segment::release(place.path),
            Stored::Memory(_) => self.state.lock().memory -= entry.bytes,
        }
    }

    fn count_bytes(&self, change: i64) {
        if let Some(meters) = &self.meters {
            meters.spooled(change);
        }
    }

    /// Waits for the first batch after `number`. `None` once there will be no more.
    pub(crate) async fn next_after(&self, number: u64) -> io::Result<Option<(u64, Bytes)>> {
        loop {
            let grown = pin!(self.grown.notified());
            let on_disk = {
                let state = self.state.lock();
                match state.entries.get(state.entries.partition_point(|entry| entry.number <= number)) {
                    Some(Entry { number, stored: Stored::Memory(batch), .. }) => {
                        return Ok(Some((*number, batch.clone())));
                    }
                    Some(Entry { number, stored: Stored::Disk(place), .. }) => {
                        Some((*number, place.path.to_path_buf(), place.offset))
                    }
                    None if state.ended => return Ok(None),
                    None => None,
                }
            };
            match on_disk {
                None => grown.await,
                Some((number, path, offset)) => match segment::read_batch(&path, offset)? {
                    Some(batch) => return Ok(Some((number, batch))),
                    None => self.give_up(number),
                },
            }
        }
    }

    fn give_up(&self, number: u64) {
        let mut state = self.state.lock();
        let index = state.entries.partition_point(|entry| entry.number < number);
        if let Some(entry) = state.entries.remove(index) {
            state.unreadable += entry.records;
            drop(state);
            self.release(entry);
        }
    }

    pub(crate) fn is_delivered(&self) -> bool {
        let state = self.state.lock();
        state.ended && state.entries.is_empty()
    }

    /// The number of the oldest batch that waits. It moves as delivery makes progress.
    pub(crate) fn oldest(&self) -> Option<u64> {
        self.state.lock().entries.front().map(|entry| entry.number)
    }

    pub(crate) fn holds_memory(&self) -> bool {
        self.state.lock().memory > 0
    }

    pub(crate) fn holds_disk(&self) -> bool {
        self.state.lock().entries.iter().any(|entry| matches!(entry.stored, Stored::Disk(_)))
    }

    /// How many records would be lost if the process ended now.
    pub(crate) fn records_at_risk(&self) -> u64 {
        let state = self.state.lock();
        let in_memory = state.entries.iter().filter(|entry| matches!(entry.stored, Stored::Memory(_)));
        state.unreadable + in_memory.map(|entry| entry.records).sum::<u64>()
    }
}
