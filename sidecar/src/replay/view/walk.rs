//! Follows a path as the kernel would if the replay's private files were the real ones.

use std::{
    collections::HashSet,
    ffi::OsString,
    fs,
    io::ErrorKind,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use prober_syscalls::Task;

use super::layer::{Denial, Layer};

/// As in the kernel.
const MOST_LINKS: usize = 40;

/// Where a path leads.
pub(super) struct Reached {
    /// Absolute, with no symbolic link before its end.
    pub(super) path: PathBuf,
    /// The way led through something private, so the kernel would end up elsewhere.
    pub(super) is_diverted: bool,
}

#[derive(Default)]
pub(super) struct Walker {
    /// Real folders that have been seen. Most paths of a program pass through the same few.
    folders: HashSet<OsString>,
    /// The first folder leads to the second. A fork still has the paths of its resident's scratch files.
    pub(super) moved: Option<(PathBuf, PathBuf)>,
}

impl Walker {
    /// For when a real folder may have gone.
    pub(super) fn forget(&mut self) {
        self.folders.clear();
    }

    /// `start` is where the kernel has the folder from which a relative path starts. With no `task`, it is a path of
    /// the sidecar's settings, whose folders may be missing.
    pub(super) fn walk(
        &mut self,
        layer: &Layer,
        task: Option<Task>,
        start: &Path,
        path: &Path,
        follows: bool,
    ) -> Result<Reached, Denial> {
        let follows = follows || path.as_os_str().as_bytes().ends_with(b"/");
        let mut steps = steps_of(&start.join(path));
        let (mut at, mut is_diverted, mut links) = (PathBuf::from("/"), false, 0);
        let mut is_private = false;
        while let Some(step) = steps.pop() {
            if step == ".." {
                at.pop();
                is_private = layer.is_private(&at);
                continue;
            }
            let is_own_entry = at == Path::new("/proc") && (step == "self" || step == "thread-self");
            at.push(task.filter(|_| is_own_entry).map_or(step, |task| task.0.to_string().into()));
            if let Some((_, to)) = self.moved.as_ref().filter(|(from, _)| *from == at) {
                (at, is_diverted) = (to.clone(), true);
            }
            // The kernel gives a twin's path for a private working folder or descriptor.
            if let Some(original) = layer.original(&at) {
                (at, is_diverted) = (original, true);
                continue;
            }
            is_private = is_private || layer.is_marked(&at);
            is_diverted |= is_private;
            let is_last = steps.is_empty();
            if (is_last && !follows) || (!is_private && self.folders.contains(at.as_os_str())) {
                continue;
            }
            let place = if is_private { layer.twin(&at) } else { at.clone() };
            match fs::symlink_metadata(&place) {
                Ok(found) if found.is_symlink() => {
                    let target = fs::read_link(&place)?;
                    // Such a link can lead to a pipe or to a deleted file, which has no path.
                    if at.starts_with("/proc") && !(target.is_absolute() && target.exists()) && is_last {
                        break;
                    }
                    links += 1;
                    if links > MOST_LINKS {
                        return Err(Denial::Error(libc::ELOOP));
                    }
                    steps.extend(steps_of(&target));
                    at = if target.is_absolute() { "/".into() } else { at.parent().unwrap_or(&at).into() };
                    is_private = layer.is_private(&at);
                }
                Ok(found) if found.is_dir() && !is_private => _ = self.folders.insert(at.clone().into()),
                Ok(found) if !found.is_dir() && !is_last => return Err(Denial::Error(libc::ENOTDIR)),
                Err(error) if !is_last && (task.is_some() || error.kind() != ErrorKind::NotFound) => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        Ok(Reached { path: at, is_diverted })
    }
}

/// Last first.
fn steps_of(path: &Path) -> Vec<OsString> {
    path.iter().rev().filter(|step| *step != "/" && *step != ".").map(Into::into).collect()
}
