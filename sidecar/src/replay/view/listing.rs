//! Lists a real folder in which the replay has private files.
//!
//! The real call is made all the same and its result replaced, so the descriptor's position tells a listing that
//! starts from one that goes on.

use std::{
    collections::{HashMap, VecDeque},
    fs, io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
};

use prober_syscalls::{Action, Call, Task};
use rustix::fs::FileType;

use super::layer::{Entry, Layer};

/// What is left to give of each listing, by process and descriptor.
#[derive(Default)]
pub(super) struct Listings(HashMap<(String, i32), VecDeque<Entry>>);

fn key(task: Task, descriptor: i32) -> (String, i32) {
    (task.field("status", "Tgid:").unwrap_or_default(), descriptor)
}

impl Listings {
    pub(super) fn enter(&mut self, layer: &Layer, task: Task, descriptor: i32) -> io::Result<Action> {
        let folder = fs::read_link(task.descriptor(descriptor))?;
        if !layer.has_private_below(&folder) && self.0.is_empty() {
            return Ok(Action::Pass);
        }
        let key = key(task, descriptor);
        if task.field(format_args!("fdinfo/{descriptor}"), "pos:").is_some_and(|position| position == "0") {
            self.0.remove(&key);
            if layer.changes_names_in(&folder) {
                let dot = |name: &str| {
                    let inode = fs::metadata(folder.join(name))?.ino();
                    io::Result::Ok(Entry { name: name.into(), inode, kind: FileType::Directory })
                };
                self.0.insert(key.clone(), [dot(".")?, dot("..")?].into_iter().chain(layer.list(&folder)?).collect());
            }
        }
        Ok(if self.0.contains_key(&key) { Action::Await } else { Action::Pass })
    }

    pub(super) fn leave(&mut self, task: Task, call: &Call, result: i64) -> i64 {
        let [descriptor, address, room, ..] = call.arguments;
        let Some(entries) = self.0.get_mut(&key(task, descriptor as i32)).filter(|_| result >= 0) else {
            return result;
        };
        let mut bytes = Vec::new();
        while let Some(entry) = entries.front().map(|entry| encode(entry, entries.len()))
            && bytes.len() + entry.len() <= room as u32 as usize
        {
            bytes.extend(entry);
            entries.pop_front();
        }
        match task.write(address, &bytes) {
            Ok(()) if bytes.is_empty() && !entries.is_empty() => -i64::from(libc::EINVAL),
            Ok(()) => bytes.len() as i64,
            Err(_) => -i64::from(libc::EFAULT),
        }
    }
}

/// As `struct linux_dirent64`.
fn encode(Entry { name, inode, kind }: &Entry, left: usize) -> Vec<u8> {
    let length = (19 + name.len() + 1).next_multiple_of(8);
    let kind = if *kind == FileType::Unknown { 0 } else { (kind.as_raw_mode() >> 12) as u8 };
    let (offset, size) = ((i32::MAX as u64 - left as u64).to_ne_bytes(), (length as u16).to_ne_bytes());
    let mut bytes = [&inode.to_ne_bytes()[..], &offset, &size, &[kind], name.as_bytes()].concat();
    bytes.resize(length, 0);
    bytes
}
