//! Where batches wait until the collector acknowledges them.
//!
//! A spool is a folder that any number of sidecars share. Each capture has a folder in it, `<time>-<id>.capture`,
//! of numbered [`segment`] files. Whoever holds the `flock` on that folder owns it, so a capture whose lock is free
//! is an orphan. A batch leaves the spool only once it is acknowledged.

mod backlog;
mod segment;

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

pub(crate) use backlog::{Backlog, Entry, Stored};
use prober_proto::v1::Batch;
use prost::Message;
pub(crate) use segment::Head;
use segment::Place;

const MAX_SEGMENT_BYTES: u64 = 8 << 20;

/// How stale the measure of the shared folder may be: while it is thought to be full, and otherwise.
const REMEASURE_WHEN_FULL: Duration = Duration::from_millis(20);
const REMEASURE: Duration = Duration::from_secs(10);

/// The folder of one capture, held against other processes.
pub(crate) struct Folder {
    path: PathBuf,
    lock: File,
}

impl Folder {
    fn create(spool: &Path, head: &Head) -> io::Result<Self> {
        let id: String = head.open.capture_id.iter().map(|byte| format!("{byte:02x}")).collect();
        let time = head.open.start_time.unwrap_or_default();
        let path = spool.join(format!("{:011}{:09}-{id}.capture", time.seconds, time.nanos));
        // Locked before it has its name, so that nobody takes it for an orphan.
        let unnamed = path.with_extension("new");
        DirBuilder::new().recursive(true).mode(0o700).create(&unnamed)?;
        let lock = File::open(&unnamed)?;
        lock.try_lock()?;
        fs::rename(&unnamed, &path)?;
        Ok(Self { path, lock })
    }

    /// `None` if another process holds it, or has just delivered it.
    pub(crate) fn adopt(path: &Path) -> io::Result<Option<Self>> {
        let lock = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        match lock.try_lock() {
            Ok(()) => Ok(path.exists().then(|| Self { path: path.to_owned(), lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    /// The batches that survive.
    pub(crate) fn load(&self) -> io::Result<Backlog> {
        let (mut entries, mut last) = (Vec::new(), None);
        for path in listed(&self.path, "segment")? {
            let Some(mut reader) = segment::Reader::open(path)? else { continue };
            while let Some((number, batch, place)) = reader.next_batch()? {
                entries.push(Entry { number, bytes: batch.len(), records: 0, stored: Stored::Disk(place) });
                last = Some(batch);
            }
        }
        let ended = last.is_some_and(|batch| Batch::decode(batch).is_ok_and(|batch| batch.end.is_some()));
        Ok(Backlog::of_orphan(entries, ended))
    }

    pub(crate) fn remove(self) -> io::Result<()> {
        fs::remove_dir_all(&self.path)
    }

    /// Makes what is left outlive a loss of power.
    pub(crate) fn sync(&self) -> io::Result<()> {
        listed(&self.path, "segment")?.iter().try_for_each(|path| File::open(path)?.sync_data())?;
        self.lock.sync_all()?;
        self.path.parent().map_or(Ok(()), |spool| File::open(spool)?.sync_all())
    }
}

/// The folders of a spool's captures, oldest first.
pub(crate) fn captures(spool: &Path) -> io::Result<Vec<PathBuf>> {
    listed(spool, "capture")
}

/// What a folder's capture is of, unless its sidecar has not written that down, or died before it could.
pub(crate) fn head(folder: &Path) -> io::Result<Option<Head>> {
    let mut readers = listed(folder, "segment")?.into_iter().map(segment::Reader::open);
    Ok(readers.find_map(Result::transpose).transpose()?.map(|reader| reader.head))
}

fn listed(folder: &Path, extension: &str) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    Ok(paths)
}

/// Appends one capture's batches to a spool.
pub(crate) struct Writer {
    spool: PathBuf,
    limit: u64,
    head: Head,
    folder: Option<Folder>,
    segment: Option<segment::Writer>,
    segments_made: u64,
    /// The last write failed, so the segment in hand is given up in case its space helps.
    failed: bool,
    /// When the shared folder was last measured, and what it held.
    measured: Option<(Instant, u64)>,
    written_since: u64,
}

impl Writer {
    /// Touches no disk.
    pub(crate) fn new(spool: PathBuf, limit: u64, head: Head) -> Self {
        let (folder, segment, measured) = (None, None, None);
        Self { spool, limit, head, folder, segment, segments_made: 0, failed: false, measured, written_since: 0 }
    }

    /// Makes sure of a segment to write to. The first one lets an orphan be ended even if it has no batch.
    pub(crate) fn prepare(&mut self) -> io::Result<&mut segment::Writer> {
        let full = |segment: &segment::Writer| self.failed || segment.length >= MAX_SEGMENT_BYTES.min(self.limit / 8);
        if self.segment.as_ref().is_none_or(|segment| segment.has_batches && full(segment)) {
            let folder = match &mut self.folder {
                Some(folder) => folder,
                empty => empty.insert(Folder::create(&self.spool, &self.head)?),
            };
            let path = folder.path.join(format!("{:012}.segment", self.segments_made + 1));
            match segment::Writer::create(path, &self.head) {
                Ok(next) => {
                    self.segments_made += 1;
                    self.segment.replace(next).into_iter().for_each(|old| segment::release(old.path));
                }
                Err(error) if self.segment.is_none() => return Err(error),
                // The old segment may still have room in its last block.
                Err(_) => {}
            }
        }
        self.segment.as_mut().ok_or_else(|| ErrorKind::NotFound.into())
    }

    /// Appends a batch if the spool has room. The last batch is small and counts the gaps, so it always has room.
    pub(crate) fn append(&mut self, number: u64, batch: &[u8], last: bool) -> io::Result<Place> {
        self.prepare()?;
        if !last && !self.has_room(batch.len() as u64) {
            return Err(io::Error::new(ErrorKind::QuotaExceeded, "it has reached --spool-size"));
        }
        let written = self.prepare()?.append(number, batch);
        self.failed = written.is_err();
        written.inspect(|_| self.written_since += batch.len() as u64)
    }

    fn has_room(&mut self, bytes: u64) -> bool {
        let fits = |used: u64, since: u64| used + since + bytes <= self.limit;
        if let Some((when, used)) = self.measured {
            let room = fits(used, self.written_since);
            // Others write too, so the folder can overshoot by a 64th of the limit for each of them.
            let fresh = when.elapsed() < if room { REMEASURE } else { REMEASURE_WHEN_FULL };
            if fresh && self.written_since + if room { bytes } else { 0 } < self.limit / 64 {
                return room;
            }
        }
        let files = captures(&self.spool).into_iter().flatten().flat_map(fs::read_dir).flatten().flatten();
        let used = files.flat_map(|file| file.metadata()).map(|metadata| metadata.len()).sum();
        let room = fits(used, 0);
        (self.measured, self.written_since) = (Some((Instant::now(), used)), 0);
        room
    }

    pub(crate) fn into_folder(self) -> Option<Folder> {
        self.folder
    }
}
