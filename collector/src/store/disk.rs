//! The room on a store's disk, and a reserve of it.
//!
//! Deleting needs room before it frees any, and so does opening after a crash. Anything else on the disk can take the
//! last byte, so that room is held in a file, and given up only while it is needed.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use bytesize::{ByteSize, GIB, MIB};
use parking_lot::Mutex;

use super::{Result, StoreError};

pub(super) const RESERVE: &str = "prober.reserve";
const REHEARSAL: &str = "prober.rehearsal";

/// No removal rewrites more than the store holds, so the reserve is that much and this.
const MARGIN: u64 = 4 * MIB;
/// Enough to write out what the store holds in memory. A disk with `AMPLE` free holds back no more.
const MODEST: u64 = 80 * MIB;
const AMPLE: u64 = 8 * GIB;
/// Enough for the usual compaction, of the newest files, and for the largest.
const USUAL: u64 = 400 * MIB;
const LARGEST: u64 = GIB;
/// What a reserve that is taken back leaves, for the small files of whoever is mending things.
const SLACK: u64 = MIB;
/// About as many files as opening the store has open at once.
const DESCRIPTORS: usize = 24;

pub(super) struct Disk {
    folder: PathBuf,
    min_free: u64,
    reserve: Mutex<Reserve>,
}

#[derive(Default)]
struct Reserve {
    /// Absent if it could not be made.
    file: Option<File>,
    held: u64,
    /// The size that it is to regain after a loan, before any room goes to records.
    due: u64,
    is_lent: bool,
    /// The store's size when it was last measured, and what has been written since.
    stored: u64,
}

struct Space {
    free: u64,
    capacity: u64,
}

impl Disk {
    pub(super) fn new(folder: &Path, min_free: u64) -> Self {
        let mut reserve = Reserve::default();
        reserve.open(folder);
        Self { folder: folder.to_owned(), min_free, reserve: Mutex::new(reserve) }
    }

    fn space(&self) -> Option<Space> {
        // Some file systems have no size to tell.
        let disk = rustix::fs::statvfs(&self.folder).ok().filter(|disk| disk.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Some(Space { free: bytes(disk.f_bavail), capacity: bytes(disk.f_blocks) })
    }

    pub(super) fn free(&self) -> Option<u64> {
        self.space().map(|space| space.free)
    }

    /// The bytes of the store's own files.
    pub(super) fn stored(&self) -> u64 {
        let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let sizes = files.filter(|file| file.file_name() != RESERVE).filter_map(|file| file.metadata().ok());
        sizes.filter(fs::Metadata::is_file).map(|file| file.len()).sum()
    }

    /// How much of `--min-free-disk` may lie in the reserve. The rest is for the store's work from moment to moment.
    fn share_of_min_free(&self) -> u64 {
        self.min_free / 4 * 3
    }

    pub(super) fn check_room(&self) -> Result<()> {
        let reserve = self.reserve.lock();
        let Some(free) = self.free() else { return Ok(()) };
        // What is on its way back to the reserve is not free for records.
        let returning = free.min(reserve.due.saturating_sub(reserve.held));
        let (free, held) = (free - returning, reserve.held + returning);
        if free.saturating_add(held.min(self.share_of_min_free())) < self.min_free {
            return Err(StoreError::LowDisk { free: ByteSize(free), least: ByteSize(self.min_free) });
        }
        Ok(())
    }

    /// Keeps the reserve ahead of the store, without measuring that.
    pub(super) fn note_written(&self, bytes: u64) {
        let mut reserve = self.reserve.lock();
        let before = reserve.stored;
        reserve.stored += bytes;
        if before / MIB != reserve.stored / MIB {
            self.fit(&mut reserve);
        }
    }

    pub(super) fn tend(&self) {
        let stored = self.stored();
        let mut reserve = self.reserve.lock();
        reserve.stored = stored;
        reserve.open(&self.folder);
        self.fit(&mut reserve);
    }

    /// Brings the reserve to the size that the store calls for. It leaves a quarter of the room, except to regain what
    /// it had.
    fn fit(&self, reserve: &mut Reserve) {
        let Some(Space { free, capacity }) = self.space().filter(|_| !reserve.is_lent) else { return };
        let room = free.saturating_add(reserve.held);
        let affordable = (capacity / 10).max(USUAL.min(capacity / 3)).max(self.share_of_min_free());
        let most = if room >= AMPLE { MODEST } else { affordable.min(LARGEST) };
        let wanted = (reserve.stored / MIB * MIB + MARGIN).min(most);
        let allowed = (room / 4 * 3).max(reserve.due.min(room.saturating_sub(SLACK))).max(reserve.held);
        if let Err(error) = reserve.resize(wanted.min(allowed)) {
            tracing::debug!("the reserve is smaller than it should be: {error}");
        }
        reserve.due = reserve.due.min(wanted).max(reserve.held);
    }

    /// Gives up the reserve, if the disk is short of room, until the loan is dropped.
    pub(super) fn lend(&self) -> Option<Loan<'_>> {
        let mut reserve = self.reserve.lock();
        if reserve.is_lent || self.free()? >= LARGEST.min(reserve.held.max(reserve.stored) + MODEST) {
            return None;
        }
        reserve.due = reserve.due.max(reserve.held);
        reserve.resize(0).ok()?;
        reserve.is_lent = true;
        Some(Loan(self))
    }

    /// Fails unless the disk has this much room, takes a synced write, and lets the process open files.
    pub(super) fn rehearse(&self, bytes: u64) -> Result<()> {
        if self.free().is_some_and(|free| free < bytes) {
            return Err(io::Error::from(rustix::io::Errno::NOSPC).into());
        }
        let path = self.folder.join(REHEARSAL);
        let rehearsed = File::create(&path).and_then(|mut file| {
            file.write_all(&[0; 4096])?;
            file.sync_all()?;
            (0..DESCRIPTORS).map(|_| file.try_clone()).collect::<io::Result<Vec<_>>>()
        });
        let _ = fs::remove_file(path);
        rehearsed.map(drop).map_err(|error| match error.into() {
            StoreError::Io(cause) => StoreError::Engine(cause),
            full => full,
        })
    }
}

pub(super) struct Loan<'a>(&'a Disk);

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let stored = self.0.stored();
        let mut reserve = self.0.reserve.lock();
        (reserve.stored, reserve.is_lent) = (stored, false);
        self.0.fit(&mut reserve);
    }
}

impl Reserve {
    /// Opens the file unless it is open, and has not been removed by hand.
    fn open(&mut self, folder: &Path) {
        if self.file.as_ref().is_none_or(|file| file.metadata().is_ok_and(|file| file.nlink() == 0)) {
            self.file = File::options().create(true).append(true).mode(0o600).open(folder.join(RESERVE)).ok();
            self.measure();
        }
    }

    fn measure(&mut self) {
        let metadata = self.file.as_ref().and_then(|file| file.metadata().ok());
        self.held = metadata.map_or(0, |file| file.len().max(file.blocks() * 512) / MIB * MIB);
    }

    fn resize(&mut self, bytes: u64) -> io::Result<()> {
        let bytes = bytes / MIB * MIB;
        // Shrinking means starting again, which is not worth it for a little.
        let shrinks = bytes < self.held - self.held / 8;
        let Some(file) = self.file.as_ref().filter(|_| shrinks || bytes > self.held) else { return Ok(()) };
        let resized = if shrinks {
            file.set_len(0).and_then(|()| allocate(file, 0, bytes))
        } else {
            allocate(file, self.held, bytes)
        };
        self.measure();
        resized
    }
}

/// The file's length stays 0 where it can, so that a copy of the folder does not carry the reserve along.
fn allocate(mut file: &File, from: u64, to: u64) -> io::Result<()> {
    if from >= to {
        return Ok(());
    }
    #[cfg(target_os = "linux")]
    match rustix::fs::fallocate(file, rustix::fs::FallocateFlags::KEEP_SIZE, from, to - from) {
        Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::NOSYS) => {}
        allocated => return Ok(allocated?),
    }
    // Zeros would take no room on a file system that compresses.
    let mut noise = vec![0; MIB as usize];
    (from / MIB..to / MIB).try_for_each(|_| {
        fastrand::fill(&mut noise);
        file.write_all(&noise)
    })
}
