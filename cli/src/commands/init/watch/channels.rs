//! Which channel a descriptor or a path leads to, as files are made, moved and removed.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::{ffi::OsStrExt, fs::FileTypeExt},
    path::{Path, PathBuf},
};

use super::history::{Channel, ChannelId, Kind, ProgramId};

/// What `/proc` puts after the path of a file that has lost its name.
const DELETED: &str = " (deleted)";

#[derive(Default)]
pub(super) struct Channels {
    pub(super) all: Vec<Channel>,
    /// By what a descriptor's link in `/proc` says. Inode numbers would not do, since they are soon reused.
    current: BTreeMap<PathBuf, ChannelId>,
}

impl Channels {
    /// Knows this process's own streams. A file on stdin is a file like any other.
    pub(super) fn new() -> Self {
        let mut channels = Self::default();
        for descriptor in 0..3 {
            let entry = PathBuf::from(format!("/proc/self/fd/{descriptor}"));
            let Some(id) = channels.behind(&entry) else { continue };
            let channel = &mut channels.all[id];
            if descriptor > 0 || channel.kind != Kind::File || channel.is_nameless {
                channel.kind = Kind::Outside;
            }
        }
        channels
    }

    /// The channel behind a descriptor's entry in `/proc`.
    pub(super) fn behind(&mut self, entry: &Path) -> Option<ChannelId> {
        let path = fs::read_link(entry).ok()?;
        self.current.get(&path).copied().or_else(|| self.discover(path, entry))
    }

    /// The channel at a path that is free of symbolic links.
    pub(super) fn at(&mut self, path: &Path) -> Option<ChannelId> {
        self.current.get(path).copied().or_else(|| self.discover(path.into(), path).filter(|_| !path.is_symlink()))
    }

    fn discover(&mut self, path: PathBuf, entry: &Path) -> Option<ChannelId> {
        let kind = match fs::metadata(entry).ok()?.file_type() {
            kind if kind.is_file() => Kind::File,
            kind if kind.is_fifo() && path.is_absolute() => Kind::NamedPipe,
            kind if kind.is_fifo() => Kind::Pipe,
            kind if kind.is_socket() => Kind::Socket,
            _ => Kind::Other,
        };
        let is_nameless = path.as_os_str().as_bytes().ends_with(DELETED.as_bytes()) && !path.exists();
        let id = self.add(path, kind);
        self.all[id].is_old = kind == Kind::File && !is_nameless;
        self.all[id].is_nameless = is_nameless;
        Some(id)
    }

    fn add(&mut self, path: PathBuf, kind: Kind) -> ChannelId {
        self.current.insert(path.clone(), self.all.len());
        self.all.push(Channel { kind, first_path: path.clone(), path, ..Channel::default() });
        self.all.len() - 1
    }

    /// The file of this channel is now empty. Gives the channel that it is from here on.
    pub(super) fn start_afresh(&mut self, id: ChannelId, by: ProgramId) -> ChannelId {
        let was = &mut self.all[id];
        if was.kind != Kind::File || was.ended_by.is_some() || was.is_nameless || (!was.is_old && was.size == 0) {
            return id;
        }
        was.ended_by = Some(by);
        let path = was.path.clone();
        let fresh = self.add(path, Kind::File);
        self.all[fresh].created_by = Some(by);
        fresh
    }

    pub(super) fn remove(&mut self, path: &Path, by: ProgramId) {
        let Some(id) = self.current.remove(path) else { return };
        self.all[id].ended_by = Some(by);
        let mut nameless = path.as_os_str().to_owned();
        nameless.push(DELETED);
        self.current.insert(nameless.into(), id);
    }

    /// Moves a file, or a folder with all that is in it.
    pub(super) fn rename(&mut self, from: &Path, to: &Path, by: ProgramId) {
        if from == to {
            return;
        }
        self.remove(to, by);
        let within = self.current.range(from.to_owned()..).map_while(|(path, &id)| {
            let rest = path.strip_prefix(from).ok()?;
            Some((path.clone(), to.components().chain(rest.components()).collect::<PathBuf>(), id))
        });
        for (old, new, id) in within.collect::<Vec<_>>() {
            self.current.remove(&old);
            self.current.insert(new.clone(), id);
            self.all[id].path = new;
            self.all[id].moved_by.push(by);
        }
    }
}
