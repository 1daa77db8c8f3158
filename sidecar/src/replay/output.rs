//! Sends what a replay writes back to the collector.

use std::{
    fs::File,
    io::{self, BufWriter, ErrorKind, Read, Write},
    mem,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use bytesize::ByteSize;
use prober_proto::{
    RecordsBuilder,
    v1::{self, AttachRequest, Format, Header, attach_request::Part},
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};

use super::Failure;
use crate::{
    Framed, Framer, Layout,
    redact::Redactor,
    saved::{read_parquet, unpack},
};

const MESSAGE_BYTES: usize = 1 << 20;
const BUFFER_BYTES: usize = 64 << 10;

pub(crate) struct Output {
    replay: u64,
    requests: mpsc::Sender<AttachRequest>,
    redactor: Option<Redactor>,
    limit: u64,
    written: u64,
    records: RecordsBuilder,
    has_oversized: bool,
    has_records: bool,
    pub(super) header: Option<Header>,
    pub(super) schema: Bytes,
    pub(super) uncaptured_files: Vec<String>,
    pub(super) unlisted_files: Vec<String>,
    pub(super) was_warm: bool,
    /// As `Done.room`.
    pub(super) room: u32,
    pub(crate) tokens: Option<v1::Tokens>,
}

impl Output {
    pub(super) fn new(
        replay: u64,
        requests: mpsc::Sender<AttachRequest>,
        redactor: Option<Redactor>,
        limit: u64,
    ) -> Self {
        let (written, records, has_oversized, has_records, header, schema, uncaptured_files) = Default::default();
        Self {
            replay,
            requests,
            redactor,
            limit,
            written,
            records,
            has_oversized,
            has_records,
            header,
            schema,
            uncaptured_files,
            unlisted_files: Vec::new(),
            was_warm: false,
            room: 0,
            tokens: None,
        }
    }

    pub(crate) fn redactor(&self) -> Option<&Redactor> {
        self.redactor.as_ref()
    }

    /// Counts bytes against the cap, before they are held.
    pub(crate) fn count(&mut self, bytes: usize) -> Result<(), Failure> {
        self.written += bytes as u64;
        if self.written > self.limit {
            let limit = ByteSize(self.limit);
            return Err(Failure::failed(format!("it wrote more than {limit}: raise --replay-max-output if it should")));
        }
        Ok(())
    }

    pub(crate) fn push(&mut self, Framed { bytes, header, .. }: Framed<'_>) {
        self.has_records = true;
        match (bytes, &self.redactor) {
            (Some(bytes), Some(redactor)) => self.records.push(&redactor.mask(bytes, header)),
            (Some(bytes), None) => self.records.push(bytes),
            (None, _) => self.has_oversized = true,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.has_records
    }

    /// Takes the records of a stream.
    pub(super) async fn read(&mut self, mut stream: impl AsyncRead + Unpin, layout: Layout) -> Result<(), Failure> {
        let (mut framer, mut buffer) = (Framer::new(layout), Vec::with_capacity(BUFFER_BYTES));
        while stream.read_buf(&mut buffer).await.map_err(unreadable)? > 0 {
            self.count(buffer.len())?;
            framer.push(&buffer, |record| self.push(record));
            self.send_if_full().await?;
            buffer.clear();
        }
        framer.finish(|record| self.push(record));
        (self.header, self.schema) = (framer.header().cloned(), Bytes::from_static(framer.schema()));
        Ok(())
    }

    /// Takes the records of a file. One that was not written has none.
    pub(super) async fn read_file(&mut self, file: PathBuf, layout: Layout, scratch: &Path) -> Result<(), Failure> {
        let (plain, rows) = (scratch.join("output"), scratch.join("output-rows"));
        self.unpack(file, &plain).await?;
        // The cap is on the records, which are counted as they are read.
        self.written = 0;
        if layout.format != Format::Parquet {
            return self.read(tokio::fs::File::open(plain).await.map_err(unreadable)?, layout).await;
        }
        let (mut out, mut room) = (BufWriter::new(File::create(&rows).map_err(unreadable)?), self.limit);
        let redactor = self.redactor.clone();
        let schema = off_thread(move || {
            let schema = read_parquet(File::open(plain)?, redactor.as_ref(), |_, row| {
                out.write_all(row).and_then(|()| out.write_all(b"\n"))?;
                room = room.checked_sub(row.len() as u64).ok_or_else(|| io::Error::other(TOO_MUCH))?;
                Ok(())
            })?;
            out.flush().map(|()| schema)
        });
        let schema = schema.await?;
        self.read(tokio::fs::File::open(rows).await.map_err(unreadable)?, Format::Jsonl.into()).await?;
        self.schema = schema.into();
        Ok(())
    }

    /// Copies a file that the replay wrote, decompressed and within the cap. One that was not written is empty.
    pub(super) async fn unpack(&mut self, file: PathBuf, to: &Path) -> Result<(), Failure> {
        let (mut copy, most) = (File::create(to).map_err(unreadable)?, self.limit.saturating_add(1));
        let copied = off_thread(move || match file.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
            Ok(found) if !found.is_file() => Err(io::Error::other("it is no ordinary file")),
            _ => io::copy(&mut unpack(File::open(file)?)?.take(most), &mut copy),
        });
        let copied = copied.await?;
        self.written = 0;
        self.count(copied as usize)
    }

    pub(crate) async fn send_if_full(&mut self) -> Result<(), Failure> {
        if self.records.bytes() >= MESSAGE_BYTES || self.has_oversized { self.send().await } else { Ok(()) }
    }

    pub(super) async fn send(&mut self) -> Result<(), Failure> {
        if self.has_oversized {
            return Err(Failure::failed("it wrote a record over the limit of 64 MiB"));
        }
        if !self.records.is_empty() {
            let output = v1::Output { replay: self.replay, records: Some(mem::take(&mut self.records).pack()) };
            let sent = self.requests.send(AttachRequest { part: Some(Part::Output(output)) }).await;
            sent.map_err(|_| Failure::failed("the collector hung up"))?;
        }
        Ok(())
    }
}

const TOO_MUCH: &str = "its rows take more than the limit: raise --replay-max-output if they should";

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T, Failure> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other).flatten().map_err(unreadable)
}

pub(super) fn unreadable(error: io::Error) -> Failure {
    Failure::failed(format!("its output could not be read: {error}"))
}
