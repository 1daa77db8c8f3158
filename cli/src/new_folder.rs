//! A folder that appears whole or not at all, and never over anything.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{self, Path, PathBuf},
};

use tempfile::TempDir;

use crate::failure::{Failure, Result};

pub(crate) struct NewFolder {
    draft: TempDir,
    destination: PathBuf,
}

impl NewFolder {
    /// It holds captured records, so it is private to its owner.
    pub(crate) fn begin(path: &Path) -> Result<Self> {
        if path.exists() && !fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none()) {
            return Err(Failure::Usage(format!("{} is already there: name a new or empty folder", path.display())));
        }
        let begun = path.canonicalize().or_else(|_| path::absolute(path)).and_then(|destination| {
            let parent = destination.parent().unwrap_or(&destination);
            fs::create_dir_all(parent)?;
            let mut builder = tempfile::Builder::new();
            let draft = builder.prefix(".unfinished-").permissions(Permissions::from_mode(0o700)).tempdir_in(parent)?;
            Ok(Self { draft, destination })
        });
        begun.map_err(Failure::file("create", path))
    }

    /// Where to write meanwhile.
    pub(crate) fn path(&self) -> &Path {
        self.draft.path()
    }

    pub(crate) fn finish(self) -> Result {
        let sync = |folder: &Path| File::open(folder)?.sync_all();
        let moved = sync(self.path()).and_then(|()| fs::rename(self.path(), &self.destination));
        moved
            .and_then(|()| self.destination.parent().map_or(Ok(()), sync))
            .map_err(Failure::file("create", &self.destination))
    }
}
