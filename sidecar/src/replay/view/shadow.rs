//! A working folder for one replay, made of links to the real one, in which some files are others.
//!
//! The folders on the way from the root to the working folder, and to each stand-in, are *mirrored*: they are folders
//! of the shadow's own, with a symbolic link for each real entry. So `..` leads where it should, and a write to an
//! existing file reaches the real one. What a replay creates is carried over to the real folders when it ends.
//!
//! The shadow itself is changed only inside mirrored folders, and so never through a link.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, symlink},
    path::{Component, Path, PathBuf},
};

pub(super) struct Shadow {
    /// Stands for `/`.
    root: PathBuf,
    /// The real working folder.
    folder: PathBuf,
    /// By real path: the mirrored folders, with the names that each had before the replay.
    mirrored: BTreeMap<PathBuf, BTreeSet<OsString>>,
}

impl Shadow {
    /// `stand_ins` pairs a path, as seen from `folder`, with a file on the file system of `root` that is to lie there.
    pub(super) fn new(root: PathBuf, folder: &Path, stand_ins: &[(PathBuf, PathBuf)]) -> io::Result<Self> {
        let mut shadow = Self { root, folder: folder.canonicalize()?, mirrored: BTreeMap::new() };
        shadow.mirror_way_to(&shadow.folder.clone())?;
        for (path, stand_in) in stand_ins {
            let path = shadow.folder.join(path);
            let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidFilename)?;
            let real = shadow.mirror_way_to(parent)?.join(name);
            fs::hard_link(stand_in, shadow.vacate(&real)?)?;
        }
        Ok(shadow)
    }

    /// Where the replay runs.
    pub(super) fn folder(&self) -> PathBuf {
        self.twin_of(&self.folder)
    }

    fn twin_of(&self, real: &Path) -> PathBuf {
        self.root.join(real.strip_prefix("/").unwrap_or(real))
    }

    /// Mirrors each folder that an absolute path passes through, and gives the path of the last without any `..`.
    fn mirror_way_to(&mut self, path: &Path) -> io::Result<PathBuf> {
        let mut real = PathBuf::new();
        for step in path.components() {
            match step {
                Component::ParentDir => _ = real.pop(),
                step => real.push(step),
            }
            if !self.mirrored.contains_key(&real) {
                self.mirror(&real)?;
            }
        }
        Ok(real)
    }

    /// A folder that is missing, or that may not be listed, is mirrored as an empty one.
    fn mirror(&mut self, real: &Path) -> io::Result<()> {
        let twin = self.vacate(real)?;
        fs::create_dir(&twin)?;
        let names: BTreeSet<OsString> = names_in(real).collect();
        names.iter().try_for_each(|name| symlink(real.join(name), twin.join(name)))?;
        self.mirrored.insert(real.into(), names);
        Ok(())
    }

    /// Frees the place of an entry whose parent is mirrored, and gives that place.
    fn vacate(&mut self, real: &Path) -> io::Result<PathBuf> {
        let twin = self.twin_of(real);
        if let Some((parent, name)) = real.parent().zip(real.file_name())
            && let Some(names) = self.mirrored.get_mut(parent)
            && !names.insert(name.into())
        {
            fs::remove_file(&twin)?;
        }
        Ok(twin)
    }
}

impl Drop for Shadow {
    fn drop(&mut self) {
        for (real, before) in &self.mirrored {
            let twin = self.twin_of(real);
            for name in names_in(&twin).filter(|name| !before.contains(name)) {
                if let Err(error) = carry_over(&twin.join(&name), &real.join(&name)) {
                    tracing::debug!("{} from a replay was not kept: {error}", real.join(name).display());
                }
            }
        }
    }
}

fn names_in(folder: &Path) -> impl Iterator<Item = OsString> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name())
}

/// Where a replay that ran at the same time has created the same file, lines are added to it, as to a log.
fn carry_over(created: &Path, real: &Path) -> io::Result<()> {
    let found = fs::symlink_metadata(created)?;
    if found.is_dir() {
        fs::create_dir_all(real)?;
        return names_in(created).try_for_each(|name| carry_over(&created.join(&name), &real.join(&name)));
    }
    if !found.is_file() {
        return Ok(());
    }
    let (mut from, mut last) = (File::open(created)?, [0]);
    let is_lines = from.read_exact_at(&mut last, found.len().saturating_sub(1)).is_ok() && last == *b"\n";
    let mut options = File::options();
    options.append(true).create(true).create_new(!is_lines).mode(found.permissions().mode());
    io::copy(&mut from, &mut options.open(real)?).map(drop)
}
