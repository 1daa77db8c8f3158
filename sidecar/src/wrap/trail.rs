//! Tells what befell an input file between two looks at it: it may have been exchanged or overwritten, and put back.
//!
//! inotify knows. Where that cannot be had, the files' times tell only that something may have happened, and that is
//! then taken to have happened.

use std::{
    ffi::OsString,
    fs::{self, Metadata},
    mem::MaybeUninit,
    os::{
        fd::OwnedFd,
        unix::{ffi::OsStrExt, fs::MetadataExt},
    },
    path::{Component, Path, PathBuf},
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::background;

/// As many as Linux follows in one path.
const MOST_LINKS: usize = 40;

pub(super) fn is_same(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

/// One inotify instance. A user may have few of them, so all inputs share it.
struct Notices {
    /// It is taken only when this is dropped.
    instance: Option<OwnedFd>,
    awaited: Vec<Awaited>,
    has_overflowed: bool,
}

/// A name's arrival in a folder or, with no name, a write to a file.
struct Awaited {
    watch: i32,
    name: OsString,
    has_come: bool,
}

impl Notices {
    fn shared() -> Option<Arc<Mutex<Self>>> {
        static SHARED: Mutex<Weak<Mutex<Notices>>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock();
        shared.upgrade().or_else(|| {
            let instance = Some(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?);
            let notices = Arc::new(Mutex::new(Self { instance, awaited: Vec::new(), has_overflowed: false }));
            *shared = Arc::downgrade(&notices);
            Some(notices)
        })
    }

    /// Gives the number by which to ask after it.
    fn expect(&mut self, path: &Path, events: WatchFlags, name: OsString) -> Option<usize> {
        self.read();
        let watch = inotify::add_watch(self.instance.as_ref()?, path, events).ok()?;
        self.awaited.push(Awaited { watch, name, has_come: false });
        Some(self.awaited.len() - 1)
    }

    /// `None` if its notice may have been lost.
    fn has_come(&mut self, number: usize) -> Option<bool> {
        self.read();
        Some(self.awaited[number].has_come).filter(|&has_come| has_come || !self.has_overflowed)
    }

    fn read(&mut self) {
        let (Some(instance), mut buffer) = (&self.instance, [MaybeUninit::uninit(); 4096]) else { return };
        let mut reader = inotify::Reader::new(instance, &mut buffer);
        while let Ok(event) = reader.next() {
            self.has_overflowed |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            let name = event.file_name().map_or(&[][..], |name| name.to_bytes());
            let is_told = event.events().intersects(ReadFlags::CREATE | ReadFlags::MOVED_TO | ReadFlags::MODIFY);
            for awaited in &mut self.awaited {
                awaited.has_come |= is_told && awaited.watch == event.wd() && awaited.name.as_bytes() == name;
            }
        }
    }
}

impl Drop for Notices {
    /// The kernel takes some milliseconds over closing it, in which the capture can be delivered.
    fn drop(&mut self) {
        let instance = self.instance.take();
        let _ = background::spawn("inotify", move || drop(instance));
    }
}

/// One name on the way to a file.
struct Step {
    path: PathBuf,
    /// What had the name, and the folder that held it.
    was: Option<(Metadata, Metadata)>,
    arrival: Option<usize>,
}

impl Step {
    /// Moving a file changes its folder, and its own time of change but not that of modification.
    fn looks_disturbed(&self) -> bool {
        let (Some((was, folder_was)), Some((now, folder))) = (&self.was, look(&self.path)) else { return true };
        let changed = |it: &Metadata| (it.ctime(), it.ctime_nsec());
        // A link is never written to, but a new one may get the old one's number.
        let was_written = !now.is_symlink() && changed(&now) == (now.mtime(), now.mtime_nsec());
        let was_moved = changed(&now) != changed(was) && !was_written;
        !is_same(was, &now) || (was_moved && changed(&folder) != changed(folder_was))
    }
}

fn look(path: &Path) -> Option<(Metadata, Metadata)> {
    Some((fs::symlink_metadata(path).ok()?, fs::metadata(path.parent()?).ok()?))
}

/// Every name that leads to a file, through folders and links. The default is for a file that is reached by no name.
#[derive(Default)]
pub(super) struct Trail {
    notices: Option<Arc<Mutex<Notices>>>,
    steps: Vec<Step>,
    write: Option<usize>,
}

impl Trail {
    /// Before the file is opened.
    pub(super) fn to(file: &Path) -> Self {
        Self::with(file, Notices::shared())
    }

    fn with(file: &Path, notices: Option<Arc<Mutex<Notices>>>) -> Self {
        let expect = |path: &Path, events, name| notices.as_ref()?.lock().expect(path, events, name);
        let (mut steps, mut links) = (Vec::new(), 0);
        let (mut reached, mut rest) = (PathBuf::from("."), file.to_owned());
        loop {
            let mut parts = rest.components();
            let Some(part) = parts.next() else { break };
            let (path, mut after) = (reached.join(part), parts.as_path().to_owned());
            if let Component::Normal(name) = part {
                let arrival = expect(&reached, WatchFlags::CREATE | WatchFlags::MOVED_TO, name.into());
                steps.push(Step { was: look(&path), path: path.clone(), arrival });
            }
            // A link in /proc leads to an open file, whatever has become of its name.
            match fs::read_link(&path) {
                Ok(_) if reached.starts_with("/proc") => break,
                Ok(target) if links < MOST_LINKS => (after, links) = (target.join(after), links + 1),
                _ => reached = path,
            }
            rest = after;
        }
        let write = expect(file, WatchFlags::MODIFY, OsString::new());
        Self { notices, steps, write }
    }

    fn has_come(&self, number: Option<usize>) -> Option<bool> {
        self.notices.as_ref()?.lock().has_come(number?)
    }

    /// Whether the path may have led to another file at some time.
    pub(super) fn was_diverted(&self) -> bool {
        self.steps.iter().any(|step| self.has_come(step.arrival).unwrap_or_else(|| step.looks_disturbed()))
    }

    /// Whether the file may have been written to, between two looks at it.
    pub(super) fn was_written(&self, first: &Metadata, latest: &Metadata) -> bool {
        self.has_come(self.write).unwrap_or_else(|| first.modified().ok() != latest.modified().ok())
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn without_inotify_whatever_could_hide_another_file_is_taken_to() {
        let cases = [
            ("mv new data/file; mv data/file done", true),
            ("mv data/file old; cp new data/file; mv old data/file", true),
            ("mv data old; mkdir data; rmdir data; mv old data", true),
            ("ln -sfn . link; ln -sfn data link", true),
            ("rm data/file", true),
            ("echo more >>data/file; touch data/other other", false),
            ("chmod 600 data/file", false),
        ];
        for (change, is_diverted) in cases {
            let folder = tempfile::tempdir().unwrap();
            let sh = |script: &str| {
                assert!(Command::new("sh").args(["-ec", script]).current_dir(&folder).status().unwrap().success());
            };
            // The clock of a file system may tick only once a second.
            let tick = "touch then; until touch now; [ now -nt then ]; do sleep 0.01; done";
            sh(&format!("mkdir data; touch data/file new then now; ln -s data link; {tick}"));
            let mut trail = Trail::with(&folder.path().join("link/file"), None);
            // Other tests make folders beside this one.
            trail.steps.retain(|step| step.path.starts_with(&folder) && step.path != folder.path());
            sh(change);
            assert_eq!(trail.was_diverted(), is_diverted, "{change}");
        }
    }
}
