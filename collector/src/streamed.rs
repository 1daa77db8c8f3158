//! A replay whose input and output are too large to hold. Its input goes out a block at a time, as it is stored, and of
//! its output only the records that are sought are kept.

use std::{ops::Range, sync::Arc};

use foldhash::HashMap;
use prober_proto::{Digest, Equality, RecordsBuilder, v1};

use crate::store::{BlockEntry, Reader, StoreError};

/// A block of a capture's input, and which of its records are meant.
pub(crate) struct Piece {
    pub(crate) entry: Arc<BlockEntry>,
    pub(crate) records: Vec<Range<u32>>,
}

impl Piece {
    pub(crate) fn len(&self) -> u32 {
        self.records.iter().map(|range| range.end - range.start).sum()
    }
}

pub(crate) struct Streamed {
    pub(crate) reader: Reader,
    pub(crate) pieces: Vec<Piece>,
    pub(crate) sieve: Sieve,
}

impl Streamed {
    /// It replaces the records that the replica holds. `None` if the block has expired.
    pub(crate) fn feed(&self, piece: &Piece) -> Result<Option<v1::Feed>, StoreError> {
        let fresh = if piece.len() == piece.entry.count {
            self.reader.packed(&piece.entry)?
        } else {
            self.reader.block(piece.entry.clone())?.map(|block| {
                let records = piece.records.iter().cloned().flatten();
                records.filter_map(|index| block.records().get(index as usize)).collect::<RecordsBuilder>().pack()
            })
        };
        let slots = (0..piece.len()).collect();
        Ok(fresh.map(|fresh| v1::Feed { port: piece.entry.port, forget: true, fresh: Some(fresh), slots, replay: 0 }))
    }
}

/// Lets so many copies of some records through.
#[derive(Clone)]
pub(crate) struct Sieve {
    pub(crate) equality: Equality,
    pub(crate) room: HashMap<Digest, u32>,
}

impl Sieve {
    /// A damaged block passes as it is, so that whoever reads it says so.
    pub(crate) fn pass(&mut self, records: v1::Records) -> Option<v1::Records> {
        if self.room.values().all(|&room| room == 0) {
            return None;
        }
        let Ok(unpacked) = records.unpack() else { return Some(records) };
        let has_room = |record: &&[u8]| {
            self.room.get_mut(&self.equality.digest(record)).filter(|room| **room > 0).map(|room| *room -= 1).is_some()
        };
        let passed: RecordsBuilder = unpacked.iter().filter(has_room).collect();
        (!passed.is_empty()).then(|| passed.pack())
    }
}
