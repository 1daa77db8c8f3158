//! Reading a system call's arguments.

use std::{
    ffi::OsString,
    fs,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

use prober_syscalls::{Call, Named, Task};

/// No page is smaller, so a read that stays within this many bytes cannot fail halfway.
const CHUNK_BYTES: u64 = 256;

/// The descriptors from which and to which a call moves bytes.
#[derive(Default)]
pub(super) struct Transfer {
    pub(super) from: Option<i32>,
    pub(super) to: Option<i32>,
    /// The call's result is not a count of bytes.
    pub(super) is_uncounted: bool,
}

impl Transfer {
    pub(super) fn of(call: &Call) -> Option<Self> {
        let at = |index: usize| Some(call.arguments[index] as i32);
        let has = |index: usize, flag: i32| call.arguments[index] as i32 & flag != 0;
        let counted = |from, to| Self { from, to, is_uncounted: false };
        Some(match call.number {
            libc::SYS_read | libc::SYS_readv | libc::SYS_pread64 | libc::SYS_preadv | libc::SYS_preadv2 => {
                counted(at(0), None)
            }
            libc::SYS_write | libc::SYS_writev | libc::SYS_pwrite64 | libc::SYS_pwritev | libc::SYS_pwritev2 => {
                counted(None, at(0))
            }
            libc::SYS_vmsplice => counted(None, at(0)),
            libc::SYS_copy_file_range | libc::SYS_splice => counted(at(0), at(2)),
            libc::SYS_tee => counted(at(0), at(1)),
            SENDFILE => counted(at(1), at(0)),
            libc::SYS_mmap if !has(3, libc::MAP_ANONYMOUS) => {
                let writes = has(2, libc::PROT_WRITE) && has(3, libc::MAP_SHARED);
                Self { from: at(4), to: at(4).filter(|_| writes), is_uncounted: true }
            }
            libc::SYS_ioctl if call.arguments[1] as u32 == libc::FICLONE as u32 => {
                Self { from: at(2), to: at(0), is_uncounted: true }
            }
            _ => return None,
        })
    }
}

/// The bindings for 64-bit Arm lack it.
const SENDFILE: libc::c_long = if cfg!(target_arch = "x86_64") { 40 } else { 71 };

/// The path that a call names, with every symbolic link resolved but one at its end.
pub(super) fn path_of(task: Task, call: &Call, named: Named) -> Option<PathBuf> {
    let path = task.descriptor(named.from).join(task.read_path(call.arguments[named.argument]).ok()?);
    Some(fs::canonicalize(path.parent()?).ok()?.join(path.file_name()?))
}

/// The words that start the program which an `execve` asks for. `/proc` would show its interpreter's instead.
pub(super) fn words_of(task: Task, call: &Call) -> Option<Vec<OsString>> {
    let is_at = call.number == libc::SYS_execveat;
    let (file, list) = (call.arguments[usize::from(is_at)], call.arguments[usize::from(is_at) + 1]);
    let mut words = Vec::new();
    for place in (list..).step_by(size_of::<u64>()) {
        let mut pointer = [0; size_of::<u64>()];
        task.read(place, &mut pointer).ok()?;
        match u64::from_ne_bytes(pointer) {
            0 => break,
            address => words.push(text_at(task, address)?),
        }
    }
    let (file, first) = (text_at(task, file)?, words.first_mut()?);
    if !file.is_empty() && Path::new(&file).file_name() != Some(first) {
        *first = file;
    }
    Some(words)
}

fn text_at(task: Task, mut address: u64) -> Option<OsString> {
    let mut text = Vec::new();
    loop {
        let (start, length) = (text.len(), CHUNK_BYTES - address % CHUNK_BYTES);
        text.resize(start + length as usize, 0);
        task.read(address, &mut text[start..]).ok()?;
        if let Some(end) = memchr::memchr(0, &text[start..]) {
            text.truncate(start + end);
            return Some(OsString::from_vec(text));
        }
        address += length;
    }
}

/// Whether a `connect` is to a network address.
pub(super) fn is_to_network(task: Task, call: &Call) -> bool {
    let mut family = [0; 2];
    task.read(call.arguments[1], &mut family).is_ok()
        && [libc::AF_INET, libc::AF_INET6].contains(&u16::from_ne_bytes(family).into())
}
