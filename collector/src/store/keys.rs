//! The key layout. A table's letter is permanent: retire one, never reuse it.
//!
//! A key is its table's letter and then big-endian 64-bit numbers. Those in [`RUN_TABLES`] begin with the run's number,
//! so dropping a run is one range in each. Ranges of positions are keyed by their *last* position, so that a forward
//! seek finds the one that holds a given position.

use std::ops::Range;

#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Table {
    /// The store's format version, as decimal text.
    Version = b'V',
    /// The number of the next run. Numbers are never reused.
    NextRun = b'N',
    /// digest of a pipeline's and a run's names (two numbers) → when the last such run was deleted, in milliseconds
    DeletedRun = b'X',
    /// the same digest, and then the 16 bytes of a capture's id → nothing
    DeletedCapture = b'Y',
    /// run → the last blob that was removed and whose space has not been given back yet
    Unreclaimed = b'W',
    /// run → `RunMeta`
    Run = b'R',
    /// run, capture → `CaptureMeta`
    Capture = b'C',
    /// run, stream, last position in the stream → `BlockEntry`
    StreamBlock = b'S',
    /// run, capture, port, last position in the capture → `BlockEntry`
    CaptureBlock = b'L',
    /// run, blob → `v1::Records`
    Blob = b'B',
    /// run, digest of a blob (two numbers) → `BlobUse`
    BlobDigest = b'D',
    /// run, capture, output ÷ `SPEC_BUCKET`, batch → zstd of `SpecList`
    Spec = b'P',
    /// run, capture, last output, batch → zstd of `CallList`
    CallByOutput = b'K',
    /// run, capture, last input, batch → the key of that `CallList`
    CallByInput = b'Q',
    /// run, serial number → `LogEntry`: what each batch added, in order of arrival, for retention
    Log = b'T',
    /// run, stream, index, last position → `Segment`
    Segment = b'J',
    /// run, stream, index, last position, page → sorted little-endian entries
    Page = b'I',
    /// run, digest of a replay or of an indexed execution (two numbers) → what came of it
    Memo = b'M',
    /// run → the bytes of its memos, as a big-endian number
    MemoBytes = b'U',
    /// run, stream → `v1::Properties` of the operator that writes the stream
    Profile = b'F',
    /// run, capture → `Attempt`
    Attempt = b'A',
}

pub(super) const RUN_TABLES: [Table; 16] = [
    Table::Run,
    Table::Capture,
    Table::StreamBlock,
    Table::CaptureBlock,
    Table::Blob,
    Table::BlobDigest,
    Table::Spec,
    Table::CallByOutput,
    Table::CallByInput,
    Table::Log,
    Table::Segment,
    Table::Page,
    Table::Memo,
    Table::MemoBytes,
    Table::Profile,
    Table::Attempt,
];

/// How many consecutive outputs' specifications are kept together.
pub(super) const SPEC_BUCKET: u64 = 512;

impl Table {
    pub(super) fn key(self, numbers: &[u64]) -> Vec<u8> {
        std::iter::once(self as u8).chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
    }

    pub(super) fn digest_key(self, run: u64, digest: u128) -> Vec<u8> {
        self.key(&[run, (digest >> 64) as u64, digest as u64])
    }

    /// Every key that begins with these numbers.
    pub(super) fn all(self, prefix: &[u64]) -> Range<Vec<u8>> {
        // Longer than any key, since a digest can be all ones.
        self.key(prefix)..self.key(&[prefix, &[u64::MAX; 5]].concat())
    }

    /// Those of them whose next number is at least `from`.
    pub(super) fn from(self, prefix: &[u64], from: u64) -> Range<Vec<u8>> {
        self.key(&[prefix, &[from]].concat())..self.all(prefix).end
    }
}

/// The numbers that follow a key's letter.
pub(super) fn numbers_of(key: &[u8]) -> Vec<u64> {
    key[1..].as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}
