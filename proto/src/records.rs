//! Packing runs of records for the wire, the spool and the store.

use std::{cell::RefCell, io::Read, ops::Range};

use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint};
use xxhash_rust::xxh3::xxh3_128_with_seed;
use zstd::zstd_safe::CParameter;

use crate::{limits::MAX_BATCH_BYTES, v1::Records};

/// Equal records must pack to equal bytes wherever they are packed: the store keeps such blocks once.
const ZSTD_LEVEL: i32 = 1;
/// From this size on, short matches are not looked for. Among short records they cost much time and save little.
const LARGE_BYTES: usize = 128 << 10;
const LARGE_MIN_MATCH: u32 = 7;
const LARGE_HASH_LOG: u32 = 13;

thread_local! {
    static COMPRESSOR: RefCell<Option<zstd::bulk::Compressor<'static>>> = const { RefCell::new(None) };
}

/// Packed records that do not unpack.
#[derive(Debug, thiserror::Error)]
#[error("a block of records is damaged: {0}")]
pub struct CorruptRecords(String);

/// Gathers records into a [`Records`].
#[derive(Debug, Default)]
pub struct RecordsBuilder {
    /// Each record followed by a newline.
    lines: Vec<u8>,
    count: usize,
    /// Where the records lie that have a newline of their own.
    multiline: Vec<Range<usize>>,
}

impl RecordsBuilder {
    /// With room for this many bytes.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { lines: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// Adds a record, given without its final newline.
    pub fn push(&mut self, record: &[u8]) {
        if memchr::memchr(b'\n', record).is_some() {
            self.multiline.push(self.lines.len()..self.lines.len() + record.len());
        }
        self.lines.extend_from_slice(record);
        self.lines.push(b'\n');
        self.count += 1;
    }

    /// Adds a record for each line, and gives how many that is. Bytes after the last newline are left out.
    pub fn push_lines(&mut self, lines: &[u8]) -> usize {
        let lines = &lines[..memchr::memrchr(b'\n', lines).map_or(0, |end| end + 1)];
        let count = memchr::memchr_iter(b'\n', lines).count();
        self.lines.extend_from_slice(lines);
        self.count += count;
        count
    }

    /// Equal for builders that hold the same records in the same order.
    pub fn digest(&self) -> u128 {
        let bounds = self.multiline.iter().flat_map(|span| [span.start, span.end]).flat_map(usize::to_le_bytes);
        xxh3_128_with_seed(&self.lines, 0) ^ xxh3_128_with_seed(&Vec::from_iter(bounds), 1)
    }

    /// How many records there are.
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Their size before compression.
    pub fn bytes(&self) -> usize {
        self.lines.len()
    }

    /// Compresses the records.
    pub fn pack(&self) -> Records {
        let packed = if self.multiline.is_empty() {
            compress(&self.lines).map(|zstd_lines| Records { zstd_lines, ..Records::default() })
        } else {
            let mut delimited = Vec::with_capacity(self.lines.len() + self.len());
            for record in self.iter() {
                encode_varint(record.len() as u64, &mut delimited);
                delimited.extend_from_slice(record);
            }
            compress(&delimited).map(|zstd_delimited| Records { zstd_delimited, ..Records::default() })
        };
        // zstd fails only when it cannot allocate; the records are still worth sending.
        packed.unwrap_or_else(|_| Records {
            plain: self.iter().map(Bytes::copy_from_slice).collect(),
            ..Records::default()
        })
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let (mut start, mut multiline) = (0, self.multiline.iter().peekable());
        std::iter::from_fn(move || {
            let record = match multiline.next_if(|span| span.start == start) {
                Some(span) => &self.lines[span.clone()],
                None => &self.lines[start..][..memchr::memchr(b'\n', &self.lines[start..])?],
            };
            start += record.len() + 1;
            Some(record)
        })
    }
}

impl<R: AsRef<[u8]>> FromIterator<R> for RecordsBuilder {
    fn from_iter<I: IntoIterator<Item = R>>(records: I) -> Self {
        let mut builder = Self::default();
        records.into_iter().for_each(|record| builder.push(record.as_ref()));
        builder
    }
}

fn compress(bytes: &[u8]) -> std::io::Result<Bytes> {
    COMPRESSOR.with_borrow_mut(|slot| {
        let compressor = match slot {
            Some(compressor) => compressor,
            None => slot.insert(zstd::bulk::Compressor::new(ZSTD_LEVEL)?),
        };
        // Zero stands for the level's own value.
        let (min_match, hash_log) = if bytes.len() >= LARGE_BYTES { (LARGE_MIN_MATCH, LARGE_HASH_LOG) } else { (0, 0) };
        compressor.set_parameter(CParameter::MinMatch(min_match))?;
        compressor.set_parameter(CParameter::HashLog(hash_log))?;
        let mut packed = compressor.compress(bytes)?;
        packed.shrink_to_fit();
        Ok(packed.into())
    })
}

fn decompress(frame: &[u8]) -> Result<Bytes, CorruptRecords> {
    let too_large = || CorruptRecords(format!("it unpacks to more than {MAX_BATCH_BYTES} bytes"));
    let bytes = match zstd::zstd_safe::get_frame_content_size(frame) {
        Ok(Some(size)) if size > MAX_BATCH_BYTES as u64 => return Err(too_large()),
        Ok(Some(size)) => zstd::bulk::decompress(frame, size as usize),
        _ => zstd::Decoder::with_buffer(frame).and_then(|decoder| {
            let mut bytes = Vec::new();
            decoder.take(MAX_BATCH_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
        }),
    };
    let bytes = bytes.map_err(|error| CorruptRecords(error.to_string()))?;
    if bytes.len() > MAX_BATCH_BYTES { Err(too_large()) } else { Ok(bytes.into()) }
}

/// Records ready to be read by index.
#[derive(Debug, Default)]
pub struct Unpacked {
    bytes: Bytes,
    spans: Vec<Range<u32>>,
}

impl Unpacked {
    /// How many records there are.
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The memory that they take.
    pub fn weight(&self) -> usize {
        self.bytes.len() + size_of_val(self.spans.as_slice())
    }

    /// The records with whatever divides them. Text that is not in here is in no record.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The index and the extent of the record that holds a part of [`Self::as_bytes`], if one holds all of it.
    pub fn holder_of(&self, part: Range<usize>) -> Option<(usize, Range<usize>)> {
        let index = self.spans.partition_point(|span| (span.end as usize) < part.end);
        let span = self.spans.get(index).filter(|span| span.start as usize <= part.start)?;
        Some((index, span.start as usize..span.end as usize))
    }

    /// The record at `index`, from 0, sharing this block's memory.
    pub fn get(&self, index: usize) -> Option<Bytes> {
        self.spans.get(index).map(|span| self.bytes.slice(span.start as usize..span.end as usize))
    }

    /// Every record, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.spans.iter().map(|span| &self.bytes[span.start as usize..span.end as usize])
    }
}

impl Records {
    /// Decompresses the records, in whichever form they came.
    pub fn unpack(&self) -> Result<Unpacked, CorruptRecords> {
        let mut spans = Vec::new();
        let bytes = if !self.zstd_lines.is_empty() {
            let bytes = decompress(&self.zstd_lines)?;
            let mut start = 0;
            for end in memchr::memchr_iter(b'\n', &bytes) {
                spans.push(start as u32..end as u32);
                start = end + 1;
            }
            if start != bytes.len() {
                return Err(CorruptRecords("its last record has no line end".into()));
            }
            bytes
        } else if !self.zstd_delimited.is_empty() {
            let bytes = decompress(&self.zstd_delimited)?;
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let length = decode_varint(&mut rest).ok().filter(|&length| length <= rest.len() as u64);
                let length = length.ok_or_else(|| CorruptRecords("a record runs past its end".into()))? as usize;
                let start = bytes.len() - rest.len();
                spans.push(start as u32..(start + length) as u32);
                rest = &rest[length..];
            }
            bytes
        } else {
            let mut bytes = Vec::new();
            for record in &self.plain {
                spans.push(bytes.len() as u32..(bytes.len() + record.len()) as u32);
                bytes.extend_from_slice(record);
            }
            bytes.into()
        };
        Ok(Unpacked { bytes, spans })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_records_survive_packing() {
        let cases: [&[&[u8]]; 4] = [&[], &[b""], &[b"a", b"", b"\xff\0"], &[b"two\nlines", b"", b"\n"]];
        for records in cases {
            let unpacked = records.iter().collect::<RecordsBuilder>().pack().unpack().unwrap();
            assert_eq!(unpacked.iter().collect::<Vec<_>>(), records);
        }
    }

    #[test]
    fn equal_records_pack_alike_whatever_was_packed_before() {
        let records = |count: u32| (0..count).map(|number| format!("u{}", number.wrapping_mul(2_654_435_761) % 9973));
        let pack = |count| records(count).collect::<RecordsBuilder>().pack();
        let (small, large) = (pack(5000), pack(50_000));
        assert!(pack(5000) == small && pack(50_000) == large);
    }

    #[test]
    fn damage_is_an_error() {
        let zstd_delimited = compress(&[9, b'a']).unwrap();
        assert!(Records { zstd_delimited, ..Records::default() }.unpack().is_err());
        assert!(Records { zstd_lines: Bytes::from_static(b"junk"), ..Records::default() }.unpack().is_err());
        let zstd_lines = compress(&vec![b'\n'; MAX_BATCH_BYTES + 1]).unwrap();
        assert!(Records { zstd_lines, ..Records::default() }.unpack().is_err());
    }
}
