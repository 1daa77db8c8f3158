//! One file of a spooled capture.
//!
//! ```text
//! segment = "PRBSPOOL" version:u32 frame(collector's URL) frame(Open) frame(Batch)*
//! frame   = length:u32 number:u64 crc:u32 payload
//! ```
//!
//! Integers are little-endian. The CRC-32 covers the length, the number and the payload. The first two frames have
//! the number 0. Every segment stands alone, so acknowledged ones can be deleted.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::{Buf, BufMut, Bytes};
use prober_proto::{limits::MAX_BATCH_BYTES, v1::Open};
use prost::Message;

const MAGIC: &[u8; 8] = b"PRBSPOOL";
const VERSION: u32 = 1;
const PREAMBLE_BYTES: u64 = 12;
const FRAME_HEAD_BYTES: u64 = 16;

/// What every segment of a capture starts with.
#[derive(Clone)]
pub(crate) struct Head {
    pub(crate) collector: String,
    pub(crate) open: Open,
}

/// Where a batch lies. The file is deleted once nothing refers to it.
pub(crate) struct Place {
    pub(crate) path: Arc<PathBuf>,
    pub(crate) offset: u64,
}

/// Gives up a reference to a segment, and deletes it if that was the last.
pub(super) fn release(path: Arc<PathBuf>) {
    if let Some(path) = Arc::into_inner(path) {
        let _ = fs::remove_file(path);
    }
}

/// A segment that is being written.
pub(crate) struct Writer {
    file: File,
    pub(super) path: Arc<PathBuf>,
    pub(super) length: u64,
    pub(super) has_batches: bool,
}

impl Writer {
    pub(super) fn create(path: PathBuf, head: &Head) -> io::Result<Self> {
        let mut start = MAGIC.to_vec();
        start.put_u32_le(VERSION);
        for payload in [head.collector.as_bytes(), &head.open.encode_to_vec()] {
            start.extend(frame_head(0, payload));
            start.extend(payload);
        }
        let file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        file.write_all_at(&start, 0).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(Self { file, path: Arc::new(path), length: start.len() as u64, has_batches: false })
    }

    pub(super) fn append(&mut self, number: u64, batch: &[u8]) -> io::Result<Place> {
        let offset = self.length;
        self.file
            .write_all_at(&frame_head(number, batch), offset)
            .and_then(|()| self.file.write_all_at(batch, offset + FRAME_HEAD_BYTES))
            .inspect_err(|_| drop(self.file.set_len(offset)))?;
        self.length += FRAME_HEAD_BYTES + batch.len() as u64;
        self.has_batches = true;
        Ok(Place { path: self.path.clone(), offset })
    }
}

fn frame_head(number: u64, payload: &[u8]) -> Vec<u8> {
    let mut head = Vec::with_capacity(FRAME_HEAD_BYTES as usize);
    head.put_u32_le(payload.len() as u32);
    head.put_u64_le(number);
    let mut crc = crc32fast::Hasher::new();
    crc.update(&head);
    crc.update(payload);
    head.put_u32_le(crc.finalize());
    head
}

enum Frame {
    Whole {
        number: u64,
        payload: Bytes,
    },
    /// It fails its check. If its length is sound, another frame follows.
    Damaged {
        length: u64,
    },
    /// The file ends before the frame does.
    Torn,
}

fn read_frame(file: &File, offset: u64) -> io::Result<Frame> {
    let read = |bytes: &mut [u8], at| match file.read_exact_at(bytes, at) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        other => other.map(|()| true),
    };
    let mut head = [0; FRAME_HEAD_BYTES as usize];
    if !read(&mut head, offset)? {
        return Ok(Frame::Torn);
    }
    let mut fields = &head[..];
    let (length, number) = (fields.get_u32_le() as usize, fields.get_u64_le());
    let mut payload = vec![0; length.min(MAX_BATCH_BYTES)];
    if length > MAX_BATCH_BYTES || !read(&mut payload, offset + FRAME_HEAD_BYTES)? {
        return Ok(Frame::Torn);
    }
    if frame_head(number, &payload) != head {
        return Ok(Frame::Damaged { length: length as u64 });
    }
    Ok(Frame::Whole { number, payload: payload.into() })
}

/// The batch at an offset, unless it is damaged or gone.
pub(super) fn read_batch(path: &Path, offset: u64) -> io::Result<Option<Bytes>> {
    match File::open(path).and_then(|file| read_frame(&file, offset)) {
        Ok(Frame::Whole { payload, .. }) => Ok(Some(payload)),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(None),
    }
}

/// A segment that an earlier process wrote.
pub(super) struct Reader {
    file: File,
    path: Arc<PathBuf>,
    offset: u64,
    pub(super) head: Head,
}

impl Reader {
    /// `None` if its writer died before the head was whole.
    pub(super) fn open(path: PathBuf) -> io::Result<Option<Self>> {
        let invalid = |message: String| io::Error::new(ErrorKind::InvalidData, message);
        let damaged = || invalid(format!("the start of {} is damaged: delete that file", path.display()));
        let file = File::open(&path)?;
        if file.metadata()?.len() < PREAMBLE_BYTES {
            return Ok(None);
        }
        let mut preamble = [0; PREAMBLE_BYTES as usize];
        file.read_exact_at(&mut preamble, 0)?;
        let version = preamble.strip_prefix(MAGIC).ok_or_else(damaged)?.get_u32_le();
        if version > VERSION {
            return Err(invalid(format!(
                "it has spool format {version}, and this program reads up to {VERSION}: flush it with a newer one"
            )));
        }
        let (mut offset, mut parts) = (PREAMBLE_BYTES, Vec::new());
        for _ in 0..2 {
            match read_frame(&file, offset)? {
                Frame::Whole { payload, .. } => {
                    offset += FRAME_HEAD_BYTES + payload.len() as u64;
                    parts.push(payload);
                }
                Frame::Damaged { .. } => return Err(damaged()),
                Frame::Torn => return Ok(None),
            }
        }
        let collector = String::from_utf8_lossy(&parts[0]).into_owned();
        let open = Open::decode(parts[1].clone()).map_err(|_| damaged())?;
        Ok(Some(Self { file, path: Arc::new(path), offset, head: Head { collector, open } }))
    }

    /// The next batch that passes its check, with its number and place.
    pub(super) fn next_batch(&mut self) -> io::Result<Option<(u64, Bytes, Place)>> {
        loop {
            let offset = self.offset;
            match read_frame(&self.file, offset)? {
                Frame::Whole { number, payload } => {
                    self.offset += FRAME_HEAD_BYTES + payload.len() as u64;
                    return Ok(Some((number, payload, Place { path: self.path.clone(), offset })));
                }
                Frame::Damaged { length } => self.offset += FRAME_HEAD_BYTES + length,
                Frame::Torn => return Ok(None),
            }
        }
    }
}
