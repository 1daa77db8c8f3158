//! Notices whether files are opened, by any process and under any of their names.

use std::{
    collections::BTreeSet,
    io,
    mem::MaybeUninit,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

#[derive(Default)]
pub(super) struct Opens {
    /// Made on first use, because each user may have only a few.
    inotify: Option<OwnedFd>,
    watched: Vec<(i32, PathBuf)>,
}

impl Opens {
    pub(super) fn watch(&mut self, file: &Path) -> io::Result<()> {
        let inotify = match &self.inotify {
            Some(inotify) => inotify,
            None => self.inotify.insert(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?),
        };
        // One event for each file is enough, and cannot overflow the queue.
        let watch = inotify::add_watch(inotify, file, WatchFlags::OPEN | WatchFlags::ONESHOT)?;
        self.watched.push((watch, file.into()));
        Ok(())
    }

    /// The watched files that have been opened. Each is reported once.
    pub(super) fn so_far(&mut self) -> BTreeSet<PathBuf> {
        let Some(inotify) = &self.inotify else { return BTreeSet::new() };
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let (mut events, mut opened) = (inotify::Reader::new(inotify, &mut buffer), BTreeSet::new());
        while let Ok(event) = events.next() {
            if event.events().contains(ReadFlags::OPEN) {
                let files = self.watched.iter().filter(|(watch, _)| *watch == event.wd());
                opened.extend(files.map(|(_, file)| file.clone()));
            }
        }
        opened
    }
}
