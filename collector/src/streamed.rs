//! A replay whose input and output are too large to hold. Its input goes out a block at a time, as it is stored, and its
//! output goes to a file, or through a sieve that keeps only the records that are sought.

use std::{fs::File, ops::Range, os::unix::fs::FileExt, path::Path, sync::Arc};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use prober_proto::{Digest, RecordsBuilder, v1};
use prost::Message;

use crate::store::{BlockEntry, Reader, StoreError};

/// A block of a capture's input, and which of its records are meant.
pub(crate) struct Piece {
    pub(crate) entry: Arc<BlockEntry>,
    pub(crate) records: Vec<Range<u32>>,
}

impl Piece {
    fn len(&self) -> u32 {
        self.records.iter().map(|range| range.end - range.start).sum()
    }
}

pub(crate) struct Streamed {
    pub(crate) reader: Reader,
    pub(crate) pieces: Vec<Piece>,
    /// The ports that get the outputs of other replays.
    pub(crate) piped: Vec<(u32, Arc<Spill>)>,
    /// Records that the capture lacks, each with how many pieces go before it, and its port.
    pub(crate) inserted: Vec<(usize, u32, Bytes)>,
    pub(crate) sink: Sink,
}

impl Streamed {
    pub(crate) fn records(&self) -> u64 {
        let piped = self.piped.iter().map(|(_, spill)| spill.records());
        self.pieces.iter().map(|piece| u64::from(piece.len())).chain(piped).sum::<u64>() + self.inserted.len() as u64
    }

    /// Each replaces the records that the replica holds.
    pub(crate) fn feeds(&self) -> impl Iterator<Item = Result<v1::Feed, String>> {
        let captured = (0..=self.pieces.len()).flat_map(move |at| {
            let later = &self.inserted[self.inserted.partition_point(|(before, ..)| *before < at)..];
            let inserted = later.iter().take_while(move |(before, ..)| *before == at);
            let inserted =
                inserted.map(|(_, port, record)| Ok((*port, (RecordsBuilder::from_iter([&record[..]]).pack(), 1))));
            inserted.chain(self.pieces.get(at).into_iter().map(|piece| {
                let records = self.records_of(piece).map_err(|error| error.to_string())?;
                Ok((piece.entry.port, (records.ok_or("its input expired while it was being sent")?, piece.len())))
            }))
        });
        let piped =
            self.piped.iter().flat_map(|(port, spill)| (0..spill.blocks()).map(|at| Ok((*port, spill.block(at)?))));
        captured.chain(piped).map(|block: Result<(u32, (v1::Records, u32)), String>| {
            block.map(|(port, (fresh, count))| v1::Feed {
                port,
                forget: true,
                slots: (0..count).collect(),
                fresh: Some(fresh),
                replay: 0,
            })
        })
    }

    /// `None` if the block has expired.
    fn records_of(&self, piece: &Piece) -> Result<Option<v1::Records>, StoreError> {
        Ok(if piece.len() == piece.entry.count {
            self.reader.packed(&piece.entry)?
        } else {
            self.reader.block(piece.entry.clone())?.map(|block| {
                let records = piece.records.iter().cloned().flatten();
                records.filter_map(|index| block.records().get(index as usize)).collect::<RecordsBuilder>().pack()
            })
        })
    }
}

/// Where the output goes.
#[derive(Clone)]
pub(crate) enum Sink {
    Sieve(Sieve),
    Spill(Arc<Spill>),
}

impl Sink {
    /// For one more attempt at the replay.
    pub(crate) fn emptied(&self) -> Self {
        if let Self::Spill(spill) = self {
            spill.blocks.lock().clear();
        }
        self.clone()
    }

    /// Gives what is to be kept in memory.
    pub(crate) fn take(&mut self, records: v1::Records) -> Result<Option<v1::Records>, String> {
        match self {
            Self::Sieve(sieve) => Ok(sieve.pass(records)),
            Self::Spill(spill) => spill.push(&records).map(|()| None),
        }
    }
}

/// A replay's output, in a file that has no name and so goes when this does.
pub(crate) struct Spill {
    file: File,
    /// How many bytes it may take.
    room: u64,
    /// Where each block lies, and how many records it has.
    blocks: Mutex<Vec<(Range<u64>, u32)>>,
}

fn unkept(cause: impl std::fmt::Display) -> String {
    format!("a replay's output could not be kept in the collector's --data folder: {cause}")
}

impl Spill {
    pub(crate) fn new(folder: &Path, room: u64) -> Result<Self, String> {
        Ok(Self { file: tempfile::tempfile_in(folder).map_err(unkept)?, room, blocks: Mutex::default() })
    }

    fn push(&self, records: &v1::Records) -> Result<(), String> {
        let count = records.unpack().map_err(|error| error.to_string())?.len() as u32;
        let (bytes, mut blocks) = (records.encode_to_vec(), self.blocks.lock());
        let start = blocks.last().map_or(0, |(place, _)| place.end);
        let place = start..start + bytes.len() as u64;
        if place.end > self.room {
            return Err(unkept("it would leave less than --min-free-disk. Make room, and ask again"));
        }
        self.file.write_all_at(&bytes, start).map_err(unkept)?;
        blocks.push((place, count));
        Ok(())
    }

    pub(crate) fn blocks(&self) -> usize {
        self.blocks.lock().len()
    }

    fn records(&self) -> u64 {
        self.blocks.lock().iter().map(|(_, count)| u64::from(*count)).sum()
    }

    /// With how many records it has.
    pub(crate) fn block(&self, number: usize) -> Result<(v1::Records, u32), String> {
        let (place, count) = self.blocks.lock()[number].clone();
        let mut bytes = vec![0; (place.end - place.start) as usize];
        self.file.read_exact_at(&mut bytes, place.start).map_err(unkept)?;
        Ok((v1::Records::decode(Bytes::from(bytes)).map_err(unkept)?, count))
    }
}

/// Says which records count as copies of one.
pub(crate) type Digester = Arc<dyn Fn(&[u8]) -> Digest + Send + Sync>;

/// Lets so many copies of some records through.
#[derive(Clone)]
pub(crate) struct Sieve {
    pub(crate) digest: Digester,
    pub(crate) room: HashMap<Digest, u32>,
}

impl Sieve {
    /// A damaged block passes as it is, so that whoever reads it says so.
    fn pass(&mut self, records: v1::Records) -> Option<v1::Records> {
        if self.room.values().all(|&room| room == 0) {
            return None;
        }
        let Ok(unpacked) = records.unpack() else { return Some(records) };
        let has_room = |record: &&[u8]| {
            self.room.get_mut(&(self.digest)(record)).filter(|room| **room > 0).map(|room| *room -= 1).is_some()
        };
        let passed: RecordsBuilder = unpacked.iter().filter(has_room).collect();
        (!passed.is_empty()).then(|| passed.pack())
    }
}
