//! Which of a replay's changes reach real files, and what stands in for the rest.
//!
//! A change is real only in the replay's scratch folder, in `/proc` and `/sys`, and on a device, FIFO or socket.
//! Unless the replay is isolated, it is also real if it appends to a file, makes a new one, or changes one that the
//! replay made. Before any other change, the path is made private.
//!
//! A real file must not depend on a private one: a database would take the journal of a private copy for its own. So
//! once a replay has a private change, the files that it makes are private too, except for logs and folders.
//!
//! Between the two, a resident and a replay that runs beside others have only their logs real.
//!
//! A path that was made private without its contents cannot be given back, so each rule first fails as the call would.

use std::{
    collections::{BTreeSet, HashSet},
    fs::{self, Metadata},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use libc::{O_ACCMODE, O_APPEND, O_CREAT, O_EXCL, O_PATH, O_RDONLY, O_TRUNC};
use rustix::fs::Access;

use super::layer::{Denial, Layer};

/// What is left to do of a call.
#[derive(PartialEq, Eq)]
pub(super) enum Ruling {
    /// It is made, wherever its paths now lie.
    Proceed,
    /// As `Proceed`. If it succeeds, it has made a real file.
    Create,
    /// It has succeeded.
    Done,
}

type Ruled = Result<Ruling, Denial>;

/// Which of the files that a replay makes or appends to are private.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in super::super) enum Isolation {
    None,
    ButLogs,
    /// A log is real only if it is there already.
    ButOldLogs,
    Full,
}

pub(super) struct Rules {
    pub(super) layer: Layer,
    pub(super) scratch: PathBuf,
    isolation: Isolation,
    /// How many of the layer's marks were made for the replay, and not by it.
    pub(super) marks_at_start: u64,
    /// The real files that the replay made. A number is soon given to another file, so it goes with a time of birth.
    own: HashSet<(u64, u64, Option<SystemTime>)>,
    /// The paths that it wrote, other than by appending.
    pub(super) written: BTreeSet<PathBuf>,
    /// If they are asked for: the real files that it opened for reading.
    pub(super) read: Option<BTreeSet<PathBuf>>,
}

fn identity(file: &Metadata) -> (u64, u64, Option<SystemTime>) {
    (file.dev(), file.ino(), file.created().ok())
}

fn fail<T>(error: i32) -> Result<T, Denial> {
    Err(Denial::Error(error))
}

impl Rules {
    pub(super) fn new(scratch: PathBuf, isolation: Isolation) -> Self {
        let layer = Layer::new(scratch.join("view"));
        Self { layer, scratch, isolation, marks_at_start: 0, own: HashSet::new(), written: BTreeSet::new(), read: None }
    }

    pub(super) fn has_made(&mut self, path: &Path) {
        self.own.extend(fs::symlink_metadata(path).ok().as_ref().map(identity));
    }

    pub(super) fn is_exempt(&self, path: &Path) -> bool {
        [&self.scratch, Path::new("/proc"), Path::new("/sys")].iter().any(|free| path.starts_with(free))
    }

    /// Whether the replay made this real file, or this folder and all in it.
    fn is_own(&self, path: &Path) -> bool {
        let all_own =
            || fs::read_dir(path).is_ok_and(|mut all| all.all(|it| it.is_ok_and(|it| self.is_own(&it.path()))));
        fs::symlink_metadata(path).is_ok_and(|it| self.own.contains(&identity(&it)) && (!it.is_dir() || all_own()))
    }

    fn has_private_change(&self) -> bool {
        self.layer.marks > self.marks_at_start
    }

    /// Whether the real path may be changed.
    fn is_free(&self, path: &Path) -> bool {
        let is_new =
            || self.isolation == Isolation::None && !self.has_private_change() && fs::symlink_metadata(path).is_err();
        let is_shared = !self.layer.is_private(path) && !self.layer.has_private_below(path);
        is_shared && (self.is_exempt(path) || is_new() || self.is_own(path))
    }

    /// What the real call could not have done must not succeed on a private version either.
    fn check_access(&self, path: &Path) -> Result<(), Denial> {
        rustix::fs::access(self.layer.place(path), Access::WRITE_OK).or_else(|error| fail(error.raw_os_error()))
    }

    fn check_folder_of(&self, path: &Path) -> Result<(), Denial> {
        self.check_access(path.parent().unwrap_or(path))
    }

    pub(super) fn open(&mut self, path: &Path, flags: i32) -> Ruled {
        if !opens_for_change(flags) {
            if let Some(read) = self.read.as_mut().filter(|_| !self.layer.is_private(path)) {
                read.insert(path.into());
            }
            return Ok(Ruling::Proceed);
        }
        let appends = flags & (O_APPEND | O_TRUNC) == O_APPEND;
        if !appends {
            self.written.insert(path.into());
        }
        let is_journal = || self.has_private_change() && self.layer.accompanies_private(path);
        let is_log = appends && self.isolation < Isolation::Full && !is_journal();
        let Some(found) = self.layer.found(path) else {
            let may_be_real = is_log && self.isolation <= Isolation::ButLogs;
            return if flags & O_CREAT == 0 { Ok(Ruling::Proceed) } else { self.create(path, may_be_real) };
        };
        let fails_or_reads = flags & (O_CREAT | O_EXCL) == (O_CREAT | O_EXCL) || flags & (O_ACCMODE | O_TRUNC) == 0;
        if !found.is_file() || fails_or_reads || is_log || self.layer.is_private(path) || self.is_free(path) {
            return Ok(Ruling::Proceed);
        }
        self.check_access(path)?;
        if flags & O_TRUNC == 0 { self.layer.copy(path) } else { self.layer.empty(path) }.map(|()| Ruling::Proceed)
    }

    /// For a folder, a link or a special file.
    pub(super) fn make(&mut self, path: &Path) -> Ruled {
        self.create(path, self.isolation == Isolation::None)
    }

    fn create(&mut self, path: &Path, may_be_real: bool) -> Ruled {
        if self.layer.found(path).is_some() || self.layer.is_private(path) {
            return Ok(Ruling::Proceed);
        }
        if may_be_real || self.is_free(path) {
            return Ok(Ruling::Create);
        }
        self.check_folder_of(path)?;
        self.layer.clear(path).map(|()| Ruling::Proceed)
    }

    pub(super) fn remove(&mut self, path: &Path, is_folder: bool) -> Ruled {
        if self.layer.is_private(path) || self.is_free(path) {
            return Ok(Ruling::Proceed);
        }
        self.check_replaceable(path, is_folder)?;
        self.layer.clear(path).map(|()| Ruling::Done)
    }

    /// Fails unless a file, or an empty folder, is there to be taken away.
    fn check_replaceable(&self, path: &Path, is_folder: bool) -> Result<(), Denial> {
        match (self.layer.found(path).map(|found| found.is_dir()), is_folder) {
            (None, _) => fail(libc::ENOENT),
            (Some(true), false) => fail(libc::EISDIR),
            (Some(false), true) => fail(libc::ENOTDIR),
            (Some(true), true) if !self.layer.list(path)?.is_empty() => fail(libc::ENOTEMPTY),
            _ => self.check_folder_of(path),
        }
    }

    pub(super) fn truncate(&mut self, path: &Path) -> Ruled {
        self.open(path, libc::O_WRONLY)
    }

    pub(super) fn describe(&mut self, path: &Path) -> Ruled {
        match self.layer.found(path) {
            _ if self.layer.is_private(path) || self.is_exempt(path) => Ok(Ruling::Proceed),
            None => Ok(Ruling::Proceed),
            Some(found) if self.own.contains(&identity(&found)) => Ok(Ruling::Proceed),
            Some(found) if found.is_file() => self.layer.copy(path).map(|()| Ruling::Proceed),
            // A folder's mode or time is not worth a copy of all that is in it.
            Some(_) => Ok(Ruling::Done),
        }
    }

    /// Whether a file that is already open, at this real path, may be changed.
    pub(super) fn may_change_open(&self, path: &Path, file: &Metadata) -> bool {
        !path.is_absolute() || file.nlink() == 0 || self.is_exempt(path) || self.own.contains(&identity(file))
    }

    pub(super) fn rename(&mut self, from: &Path, to: &Path, swaps: bool, keeps_target: bool) -> Ruled {
        self.written.insert(to.into());
        let Some(moved) = self.layer.found(from) else { return fail(libc::ENOENT) };
        if self.is_free(from) && self.is_free(to) {
            return Ok(Ruling::Proceed);
        }
        match self.layer.found(to) {
            Some(_) if keeps_target => return fail(libc::EEXIST),
            None if swaps => return fail(libc::ENOENT),
            Some(there) if identity(&there) == identity(&moved) => return Ok(Ruling::Done),
            _ if to.starts_with(from) => return fail(libc::EINVAL),
            _ if from.starts_with(to) => return fail(if swaps { libc::EINVAL } else { libc::ENOTEMPTY }),
            Some(_) if !swaps => self.check_replaceable(to, moved.is_dir())?,
            _ => self.check_folder_of(to)?,
        }
        self.check_folder_of(from)?;
        // It is mostly a temporary file, which would otherwise be left behind.
        let is_leftover = !self.layer.is_private(from) && self.is_own(from);
        self.layer.copy(from)?;
        if is_leftover {
            let _ = if moved.is_dir() { fs::remove_dir_all(from) } else { fs::remove_file(from) };
        }
        if swaps { self.layer.copy(to) } else { self.layer.clear(to) }.map(|()| Ruling::Proceed)
    }

    /// A second name for a real file would be a way to change it.
    pub(super) fn link(&mut self, from: &Path, to: &Path) -> Ruled {
        match (self.layer.found(from), self.layer.found(to)) {
            (_, Some(_)) => return fail(libc::EEXIST),
            (Some(found), _) if found.is_dir() => return fail(libc::EPERM),
            _ if self.is_free(from) && self.is_free(to) => return Ok(Ruling::Proceed),
            _ => self.check_folder_of(to)?,
        }
        if !self.is_exempt(from) {
            self.layer.copy(from)?;
        }
        self.layer.clear(to).map(|()| Ruling::Proceed)
    }
}

pub(super) fn opens_for_change(flags: i32) -> bool {
    flags & O_PATH == 0 && (flags & O_ACCMODE != O_RDONLY || flags & (O_CREAT | O_TRUNC) != 0)
}
