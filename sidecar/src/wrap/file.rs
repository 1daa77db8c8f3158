//! Reads an input file beside the operator, and notices when it no longer holds what the operator read.
//!
//! A file that only grows is a log, and is followed. Any other change leaves a gap, since nothing says which of the two
//! versions the operator read, or how much. Capture goes on after it only once the operator is seen to read on too.

use std::{
    fs::{self, File, Metadata},
    io::{self, Seek},
    os::unix::fs::{FileExt, PermissionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use rustix::process::Pid;
use xxhash_rust::xxh3::Xxh3;

use super::trail::{Trail, is_same};
use crate::{
    capture::{READ_BYTES, Tap},
    fingerprint::stamp,
    group::children,
    pump::Latch,
};

/// How often a file is looked at for more.
const POLL: Duration = Duration::from_millis(100);
/// While the sidecar is this far ahead of the operator, it pauses for this long after each read.
const LEAD_BYTES: u64 = 1 << 20;
const LEAD_PAUSE: Duration = Duration::from_millis(10);
/// How much is compared at a few places, whenever a file has changed.
const SAMPLE_BYTES: u64 = 1024;
/// A larger file is compared only at those places, since reading it again would keep the sidecar too long.
const MOST_REREAD_BYTES: u64 = 256 << 20;

/// Why a file is read no further, although it may have more.
enum Break {
    /// Another file has its name. `was_read` if the operator was seen to have this one open.
    Replaced {
        was_read: bool,
    },
    /// Another file may have had its name, and has it no longer.
    Exchanged,
    Truncated,
    Rewritten,
    Unreadable,
    Late,
}

impl From<io::Error> for Break {
    fn from(_: io::Error) -> Self {
        Self::Unreadable
    }
}

/// One version of an input file.
pub(super) struct InputFile {
    file: File,
    /// `None` if the operator has this very descriptor, and so cannot come to read another file.
    path: Option<PathBuf>,
    trail: Trail,
    start: u64,
    offset: u64,
    first: Metadata,
    latest: Metadata,
    /// Of all that has been read.
    digest: Box<Xxh3>,
    /// Each with its offset: the start and the end of the file when it was opened, and the end of the last read.
    samples: [(u64, Vec<u8>); 3],
    /// It was written to when what it held could not be compared: not all of that had been read, or it is too much.
    is_suspect: bool,
    /// The first output that may have been written after the file changed.
    unsure_from: u64,
}

impl InputFile {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let trail = Trail::to(path);
        Ok(Self { path: Some(path.to_owned()), trail, ..Self::new(File::open(path)?, 0)? })
    }

    /// From the descriptor's position on.
    pub(super) fn shared(mut file: File) -> io::Result<Self> {
        let start = file.stream_position()?;
        Self::new(file, start)
    }

    fn new(file: File, start: u64) -> io::Result<Self> {
        let first = file.metadata()?;
        let sample = |at: u64| {
            let mut bytes = vec![0; SAMPLE_BYTES as usize];
            let count = file.read_at(&mut bytes, at).unwrap_or(0);
            (at, bytes[..count].to_vec())
        };
        let samples = [sample(start), sample(first.len().saturating_sub(SAMPLE_BYTES)), (0, Vec::new())];
        let (latest, digest) = (first.clone(), Box::default());
        Ok(Self {
            file,
            path: None,
            trail: Trail::default(),
            start,
            offset: start,
            first,
            latest,
            digest,
            samples,
            is_suspect: false,
            unsure_from: 1,
        })
    }

    /// For a file that the operator is going to write as well.
    pub(super) fn copy_of(path: &Path) -> io::Result<Self> {
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut File::open(path)?, &mut copy)?;
        copy.rewind()?;
        Self::shared(copy)
    }

    /// Once the operator has `ended`, the rest of the file gets `patience`.
    pub(super) fn capture(mut self, mut tap: Tap, ended: &Latch, patience: Option<Duration>) {
        loop {
            let (cause, is_unsure, may_go_on) = match self.read(&mut tap, ended, patience) {
                // An operator that stopped reading inside a record has read only a piece of it.
                Ok(()) if self.offset < self.latest.len() => return,
                Ok(()) => return tap.finish(),
                Err(Break::Replaced { was_read }) => {
                    tap.end_stream();
                    ("an input file was rotated or replaced", !was_read, true)
                }
                Err(Break::Exchanged) => ("an input file may have been replaced for a moment", true, false),
                Err(Break::Truncated) => ("an input file was truncated while it was read", true, true),
                Err(Break::Rewritten) => ("an input file was rewritten while it was read", true, false),
                Err(Break::Unreadable) => ("an input could not be read to its end", false, false),
                Err(Break::Late) => ("an input file was not read to its end within --flush-deadline", false, false),
            };
            tap.break_off(cause, is_unsure.then_some(self.unsure_from));
            match self.path.filter(|_| may_go_on).and_then(|path| next_version(&path, ended)) {
                Some(next) if tap.resume() => self = Self { unsure_from: tap.next_output(), ..next },
                _ => return,
            }
        }
    }

    fn read(&mut self, tap: &mut Tap, ended: &Latch, patience: Option<Duration>) -> Result<(), Break> {
        let (mut buffer, mut was_read) = (vec![0; READ_BYTES], false);
        // Once the operator has ended: when that was, and how far it can have read.
        let mut end: Option<(Instant, u64)> = None;
        loop {
            let (has_ended, next_output) = (ended.is_set(), tap.next_output());
            self.check(&mut buffer)?;
            let reach = self.reach()?;
            let (ended_at, reach) =
                if has_ended { *end.get_or_insert((Instant::now(), reach)) } else { (Instant::now(), reach) };
            let room = reach.saturating_sub(self.offset).min(READ_BYTES as u64) as usize;
            let count = self.file.read_at(&mut buffer[..room], self.offset)?;
            if count > 0 {
                if patience.is_some_and(|patience| has_ended && ended_at.elapsed() > patience) {
                    return Err(Break::Late);
                }
                // What was read may already be of the next version.
                if stamp(&self.file.metadata()?) != stamp(&self.latest) {
                    self.check_samples()?;
                }
                if !has_ended {
                    self.give_way(tap, ended)?;
                }
                self.take(&buffer[..count], tap);
                continue;
            }
            let was_diverted = self.trail.was_diverted();
            match self.successor() {
                None if was_diverted => return Err(Break::Exchanged),
                None => self.unsure_from = next_output,
                Some(next) if !has_ended && is_being_read(&self.first) && !is_being_read(&next) => was_read = true,
                Some(_) => return Err(Break::Replaced { was_read }),
            }
            if has_ended {
                return self.check_at_end(&mut buffer);
            }
            ended.wait(POLL);
        }
    }

    /// Compressing a whole file in one burst would take the operator's processor, for records that are not yet needed.
    fn give_way(&mut self, tap: &Tap, ended: &Latch) -> io::Result<()> {
        match self.operators_position()? {
            Some(position) if self.offset > position + LEAD_BYTES => _ = ended.wait(LEAD_PAUSE),
            Some(_) => {}
            None => tap.give_way(),
        }
        Ok(())
    }

    /// It is known only for a descriptor that is shared, once the operator has read from it.
    fn operators_position(&mut self) -> io::Result<Option<u64>> {
        let position = self.path.is_none().then(|| self.file.stream_position()).transpose()?;
        Ok(position.filter(|&position| position != self.start))
    }

    fn take(&mut self, bytes: &[u8], tap: &mut Tap) {
        tap.push(bytes);
        self.digest.update(bytes);
        self.offset += bytes.len() as u64;
        let last = &bytes[bytes.len().saturating_sub(SAMPLE_BYTES as usize)..];
        self.samples[2] = (self.offset - last.len() as u64, last.to_vec());
    }

    /// How far to read. Of what was added to a file on stdin, the operator's own position tells how much it has read.
    fn reach(&mut self) -> io::Result<u64> {
        Ok(match (self.latest.len(), self.operators_position()?) {
            // Files such as those of /proc have contents and no length.
            (0, _) => u64::MAX,
            (length, None) => length,
            (length, Some(position)) => position.max(self.first.len()).min(length),
        })
    }

    fn check(&mut self, buffer: &mut [u8]) -> Result<(), Break> {
        let now = self.file.metadata()?;
        if stamp(&now) == stamp(&self.latest) {
            return Ok(());
        }
        if now.len() < self.latest.len().max(self.offset) {
            return Err(Break::Truncated);
        }
        let is_comparable = self.offset >= self.first.len() && self.offset <= MOST_REREAD_BYTES;
        self.is_suspect |= !is_comparable && now.modified().ok() != self.first.modified().ok();
        self.check_samples()?;
        if now.len() == self.latest.len() {
            self.check_digest(buffer)?;
        }
        self.latest = now;
        Ok(())
    }

    fn check_samples(&self) -> Result<(), Break> {
        let still_holds = |(at, bytes): &(u64, Vec<u8>)| {
            let mut now = vec![0; bytes.len()];
            self.file.read_exact_at(&mut now, *at).is_ok() && now == *bytes
        };
        if self.samples.iter().all(still_holds) { Ok(()) } else { Err(Break::Rewritten) }
    }

    fn check_digest(&self, buffer: &mut [u8]) -> Result<(), Break> {
        if self.offset > MOST_REREAD_BYTES {
            return Ok(());
        }
        let (mut digest, step) = (Box::<Xxh3>::default(), buffer.len());
        for at in (self.start..self.offset).step_by(step) {
            let part = &mut buffer[..(self.offset - at).min(step as u64) as usize];
            self.file.read_exact_at(part, at).map_err(|_| Break::Truncated)?;
            digest.update(part);
        }
        if digest.digest() == self.digest.digest() { Ok(()) } else { Err(Break::Rewritten) }
    }

    /// A file that grew may have been changed between the samples too, at any time. One that was written to and did not
    /// grow may have held anything meanwhile.
    fn check_at_end(&mut self, buffer: &mut [u8]) -> Result<(), Break> {
        self.unsure_from = 1;
        match self.latest.len() > self.first.len() {
            true => self.check_digest(buffer),
            false if self.is_suspect || self.trail.was_written(&self.first, &self.latest) => Err(Break::Rewritten),
            false => Ok(()),
        }
    }

    /// The other file that has this one's name now.
    fn successor(&self) -> Option<Metadata> {
        fs::metadata(self.path.as_ref()?).ok().filter(|named| !is_same(named, &self.first))
    }
}

/// Waits until the operator reads what is at a path, as `tail -F` does after a rotation.
fn next_version(path: &Path, ended: &Latch) -> Option<InputFile> {
    loop {
        if fs::metadata(path).is_ok_and(|named| named.is_file() && is_being_read(&named)) {
            return InputFile::open(path).ok();
        }
        if ended.wait(POLL) {
            return None;
        }
    }
}

/// Whether any process that the sidecar has started has a file open for reading alone.
fn is_being_read(file: &Metadata) -> bool {
    // In a namespace that has no /proc of its own, this is not the number that the process knows itself by.
    let own = fs::read_link("/proc/self").ok().and_then(|id| Pid::from_raw(id.to_str()?.parse().ok()?));
    let mut family = own.map(children).unwrap_or_default();
    while let Some(member) = family.pop() {
        // The permissions of a descriptor's link are those of the descriptor.
        let is_reader = |open: fs::DirEntry| {
            fs::metadata(open.path()).is_ok_and(|found| is_same(&found, file))
                && open.metadata().is_ok_and(|link| link.permissions().mode() & 0o600 == 0o400)
        };
        if fs::read_dir(format!("/proc/{}/fd", member.as_raw_nonzero())).into_iter().flatten().flatten().any(is_reader)
        {
            return true;
        }
        family.extend(children(member));
    }
    false
}
