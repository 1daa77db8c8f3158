//! The files that are private to one replay.
//!
//! - A path is private if it, or a folder above it, was marked. What lies there is then whatever lies at its *twin*,
//!   the same path under `root`, and nothing lies there if the twin is missing.
//! - Paths here are absolute and hold no symbolic link but perhaps at their end.
//! - Nothing here changes a real file.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::{OsStr, OsString},
    fs::{self, File, Metadata, Permissions},
    io::{self, ErrorKind},
    ops::Bound,
    os::unix::{
        ffi::OsStrExt,
        fs::{DirEntryExt, FileTypeExt, MetadataExt, PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use rustix::fs::{CWD, FileType, Mode};

/// How much one replay may have copied for it, of files that it changes without starting them afresh.
const MOST_COPIED: u64 = 1 << 30;

/// How much a resident may have in private files, since each of its forks gets a copy.
const MOST_INHERITED: u64 = 64 << 20;

/// Writes a file when the replay first reaches for it, or says why the replay may not have it.
pub(crate) type Filler = Box<dyn FnOnce(&Path) -> Result<(), String> + Send>;

/// Why a call cannot be made.
pub(super) enum Denial {
    /// As it would have failed on the real files.
    Error(i32),
    /// It would have succeeded, so the replay is no evidence. This says why.
    Refusal(String),
}

impl From<io::Error> for Denial {
    fn from(error: io::Error) -> Self {
        Self::Error(error.raw_os_error().unwrap_or(libc::EIO))
    }
}

pub(super) struct Entry {
    pub(super) name: OsString,
    pub(super) inode: u64,
    pub(super) kind: FileType,
}

pub(super) struct Layer {
    root: PathBuf,
    marked: BTreeSet<PathBuf>,
    /// Their twins are empty so far.
    unfilled: BTreeMap<PathBuf, Filler>,
    copied: u64,
    /// How often a path has been made private.
    pub(super) marks: u64,
}

impl Layer {
    pub(super) fn new(root: PathBuf) -> Self {
        Self { root, marked: BTreeSet::new(), unfilled: BTreeMap::new(), copied: 0, marks: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.marked.is_empty()
    }

    pub(super) fn is_private(&self, path: &Path) -> bool {
        path.ancestors().any(|above| self.is_marked(above))
    }

    pub(super) fn is_marked(&self, path: &Path) -> bool {
        self.marked.contains(path)
    }

    fn marked_below(&self, folder: &Path) -> impl Iterator<Item = &PathBuf> {
        let later = self.marked.range::<Path, _>((Bound::Excluded(folder), Bound::Unbounded));
        later.take_while(move |path| path.starts_with(folder))
    }

    pub(super) fn has_private_below(&self, folder: &Path) -> bool {
        self.marked_below(folder).next().is_some()
    }

    /// Whether its name is that of a private file beside it and more, as `app.db-wal` is of `app.db`.
    pub(super) fn accompanies_private(&self, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().as_bytes();
        let stems = (1..name.len()).filter(|&end| !name[end].is_ascii_alphanumeric()).map(|end| &name[..end]);
        stems
            .map(|stem| path.with_file_name(OsStr::from_bytes(stem)))
            .any(|other| self.is_marked(&other) && !self.is_unfilled(&other) && self.twin(&other).is_file())
    }

    pub(super) fn twin(&self, path: &Path) -> PathBuf {
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }

    /// The path whose twin this is.
    pub(super) fn original(&self, twin: &Path) -> Option<PathBuf> {
        twin.strip_prefix(&self.root).ok().map(|rest| Path::new("/").join(rest))
    }

    /// Where the replay's version of a path is.
    pub(super) fn place(&self, path: &Path) -> PathBuf {
        if self.is_private(path) { self.twin(path) } else { path.into() }
    }

    pub(super) fn found(&self, path: &Path) -> Option<Metadata> {
        fs::symlink_metadata(self.place(path)).ok()
    }

    /// Whether the names in a real folder, or their kinds, differ for the replay.
    pub(super) fn changes_names_in(&self, folder: &Path) -> bool {
        let kind = |path: &Path| fs::symlink_metadata(path).ok().map(|found| kind(found.file_type()));
        let mut children = self.marked_below(folder).filter(|path| path.parent() == Some(folder));
        !self.is_private(folder) && children.any(|path| kind(path) != kind(&self.twin(path)))
    }

    /// What the replay finds in a folder.
    pub(super) fn list(&self, folder: &Path) -> io::Result<Vec<Entry>> {
        let private = |name: &OsStr| {
            let found = self.found(&folder.join(name))?;
            Some(Entry { name: name.into(), inode: found.ino(), kind: FileType::from_raw_mode(found.mode()) })
        };
        let mut entries = Vec::new();
        for entry in fs::read_dir(self.place(folder))? {
            let entry = entry?;
            if !self.is_marked(&folder.join(entry.file_name())) {
                entries.push(Entry { name: entry.file_name(), inode: entry.ino(), kind: kind(entry.file_type()?) });
            }
        }
        let children = self.marked_below(folder).filter(|path| path.parent() == Some(folder));
        entries.extend(children.filter_map(|path| private(path.file_name()?)));
        Ok(entries)
    }

    /// Makes a path private, with nothing there.
    pub(super) fn clear(&mut self, path: &Path) -> Result<(), Denial> {
        let twin = self.twin(path);
        self.unfilled.retain(|other, _| !other.starts_with(path));
        let cleared = match fs::symlink_metadata(&twin) {
            Ok(found) if found.is_dir() => fs::remove_dir_all(&twin),
            Ok(_) => fs::remove_file(&twin),
            Err(_) => twin.parent().map_or(Ok(()), fs::create_dir_all),
        };
        cleared.map_err(no_room(path))?;
        self.mark(path);
        Ok(())
    }

    fn mark(&mut self, path: &Path) {
        if !self.is_private(path) {
            let below: Vec<PathBuf> = self.marked_below(path).cloned().collect();
            below.iter().for_each(|other| _ = self.marked.remove(other));
            self.marked.insert(path.into());
            self.marks += 1;
        }
    }

    /// Makes a path private, with an empty file there that has the real one's mode.
    pub(super) fn empty(&mut self, path: &Path) -> Result<(), Denial> {
        let was = self.found(path).filter(Metadata::is_file);
        self.clear(path)?;
        let file = File::create(self.twin(path)).map_err(no_room(path))?;
        was.map_or(Ok(()), |was| file.set_permissions(was.permissions())).map_err(no_room(path))
    }

    /// Makes the folders above a path that are missing.
    pub(super) fn make_way(&mut self, path: &Path) -> Result<(), Denial> {
        if let Some(highest) = path.ancestors().skip(1).take_while(|above| self.found(above).is_none()).last() {
            self.clear(highest)?;
            self.twin(path).parent().map_or(Ok(()), fs::create_dir_all).map_err(no_room(path))?;
        }
        Ok(())
    }

    /// Puts a file at a path. Writing it is put off, since most replays never look there.
    pub(super) fn promise(&mut self, path: &Path, filler: Filler) -> Result<(), Denial> {
        self.make_way(path)?;
        self.clear(path)?;
        File::create(self.twin(path)).map_err(no_room(path))?;
        self.unfilled.insert(path.into(), filler);
        Ok(())
    }

    pub(super) fn is_unfilled(&self, path: &Path) -> bool {
        self.unfilled.contains_key(path)
    }

    pub(super) fn promised(&self) -> impl Iterator<Item = &PathBuf> {
        self.unfilled.keys()
    }

    pub(super) fn check_inheritable(&self) -> Result<(), String> {
        fn bytes_in(path: &Path) -> u64 {
            let below = || fs::read_dir(path).into_iter().flatten().flatten().map(|it| bytes_in(&it.path())).sum();
            fs::symlink_metadata(path).map_or(0, |found| found.len() + if found.is_dir() { below() } else { 0 })
        }
        let is_small = bytes_in(&self.root) <= MOST_INHERITED;
        is_small.then_some(()).ok_or_else(|| format!("it wrote more than {} of files", ByteSize(MOST_INHERITED)))
    }

    /// Takes on a copy of a resident's private files, other than its `inputs`.
    pub(super) fn inherit(&mut self, resident: &Self, inputs: &[PathBuf]) -> Result<(), Denial> {
        for path in &resident.marked {
            if !self.is_private(path) {
                self.twin(path).parent().map_or(Ok(()), fs::create_dir_all).map_err(no_room(path))?;
                self.mark(path);
            }
            self.copy_twin(resident, path, inputs)?;
        }
        Ok(())
    }

    fn copy_twin(&self, resident: &Self, path: &Path, inputs: &[PathBuf]) -> Result<(), Denial> {
        let (from, to, failed) = (resident.twin(path), self.twin(path), no_room(path));
        match fs::symlink_metadata(&from).ok().filter(|_| inputs.iter().all(|input| input != path)) {
            None => Ok(()),
            Some(found) if found.is_dir() => {
                fs::create_dir_all(&to).map_err(&failed)?;
                let mut entries = fs::read_dir(from).map_err(&failed)?;
                entries.try_for_each(|entry| self.copy_twin(resident, &path.join(entry?.file_name()), inputs))
            }
            Some(found) => copy_file(&from, &found, &to).map_err(failed),
        }
    }

    pub(super) fn fill(&mut self, path: &Path) -> Result<(), Denial> {
        self.unfilled.remove(path).map_or(Ok(()), |filler| filler(&self.twin(path)).map_err(Denial::Refusal))
    }

    /// Makes a path private, with a copy of all that the replay finds there.
    pub(super) fn copy(&mut self, path: &Path) -> Result<(), Denial> {
        let promised: Vec<PathBuf> = self.unfilled.keys().filter(|other| other.starts_with(path)).cloned().collect();
        promised.iter().try_for_each(|promised| self.fill(promised))?;
        if !self.is_private(path) {
            self.twin(path).parent().map_or(Ok(()), fs::create_dir_all).map_err(no_room(path))?;
            self.copy_real(path)?;
            self.mark(path);
        }
        Ok(())
    }

    fn copy_real(&mut self, path: &Path) -> Result<(), Denial> {
        let (twin, found, failed) = (self.twin(path), fs::symlink_metadata(path)?, no_room(path));
        if found.is_dir() {
            fs::create_dir_all(&twin).map_err(&failed)?;
            for entry in fs::read_dir(path).map_err(&failed)? {
                let child = entry.map_err(&failed)?.path();
                if !self.is_marked(&child) && !self.root.starts_with(&child) {
                    self.copy_real(&child)?;
                }
            }
            return fs::set_permissions(&twin, Permissions::from_mode(found.mode() | 0o700)).map_err(failed);
        }
        self.copied += found.len();
        if self.copied > MOST_COPIED {
            return Err(Denial::Refusal(format!(
                "it opens {} for changing, or moves it, and a private copy would take more than {}: have it open \
                 that read-only",
                path.display(),
                ByteSize(MOST_COPIED)
            )));
        }
        copy_file(path, &found, &twin).map_err(failed)
    }
}

/// For anything but a folder.
fn copy_file(from: &Path, found: &Metadata, to: &Path) -> io::Result<()> {
    match kind(found.file_type()) {
        FileType::Symlink => symlink(fs::read_link(from)?, to),
        FileType::RegularFile => fs::copy(from, to).and_then(|_| File::open(to)?.set_modified(found.modified()?)),
        kind => Ok(rustix::fs::mknodat(CWD, to, kind, Mode::from_raw_mode(found.mode()), 0)?),
    }
}

impl Drop for Layer {
    /// A folder that the replay left without write access would keep its files for good.
    fn drop(&mut self) {
        fn open_up(folder: &Path) {
            let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
            let entries = fs::read_dir(folder).into_iter().flatten().flatten();
            entries.filter(|entry| entry.file_type().is_ok_and(|it| it.is_dir())).for_each(|it| open_up(&it.path()));
        }
        if fs::remove_dir_all(&self.root).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied) {
            open_up(&self.root);
        }
    }
}

fn kind(found: fs::FileType) -> FileType {
    let kinds = [
        (found.is_file(), FileType::RegularFile),
        (found.is_dir(), FileType::Directory),
        (found.is_symlink(), FileType::Symlink),
        (found.is_fifo(), FileType::Fifo),
        (found.is_socket(), FileType::Socket),
    ];
    kinds.into_iter().find(|(is, _)| *is).map_or(FileType::Unknown, |(_, kind)| kind)
}

fn no_room(path: &Path) -> impl Fn(io::Error) -> Denial + use<> {
    let path = path.display().to_string();
    move |error| {
        Denial::Refusal(format!(
            "it changes {path}, and no private version of that could be made ({error}): give the sidecar a TMPDIR \
             with room, and the right to read the file"
        ))
    }
}
