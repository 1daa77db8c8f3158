//! A followed thread while it is stopped: its call, its memory and its open files.

use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    os::unix::{ffi::OsStringExt, fs::FileExt},
    path::PathBuf,
};

use crate::sys;

const PAGE_BYTES: u64 = 4096;

/// A system call, as it was entered.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    /// One of `libc::SYS_*`.
    pub number: libc::c_long,
    /// Those that it does not take hold anything.
    pub arguments: [u64; 6],
}

/// A thread. A process's first thread has the process's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Task(pub i32);

impl Task {
    /// One of its entries in `/proc`, such as `cwd` or `fd/0`.
    pub fn entry(self, name: impl std::fmt::Display) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    /// The entry for a descriptor, or for the working folder if it is `AT_FDCWD`. It leads to the file itself.
    pub fn descriptor(self, descriptor: i32) -> PathBuf {
        if descriptor == libc::AT_FDCWD { self.entry("cwd") } else { self.entry(format_args!("fd/{descriptor}")) }
    }

    /// The rest of the line that starts with `key` in an entry such as `status` or `fdinfo/3`.
    pub fn field(self, entry: impl std::fmt::Display, key: &str) -> Option<String> {
        let text = fs::read(self.entry(entry)).ok()?;
        String::from_utf8_lossy(&text).lines().find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()))
    }

    /// Fills `into` from its memory.
    pub fn read(self, address: u64, into: &mut [u8]) -> io::Result<()> {
        let count = sys::read_memory(self.0, address, into)?;
        if count == into.len() { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EFAULT)) }
    }

    /// The path at an address. It fails as the call that was given the address would.
    pub fn read_path(self, mut address: u64) -> io::Result<PathBuf> {
        let mut path = Vec::new();
        while path.len() < libc::PATH_MAX as usize {
            // The next page may not be there.
            let (start, length) = (path.len(), (PAGE_BYTES - address % PAGE_BYTES).min(256));
            path.resize(start + length as usize, 0);
            self.read(address, &mut path[start..])?;
            if let Some(end) = path[start..].iter().position(|&byte| byte == 0) {
                path.truncate(start + end);
                return Ok(OsString::from_vec(path).into());
            }
            address += length;
        }
        Err(io::Error::from_raw_os_error(libc::ENAMETOOLONG))
    }

    /// Writes to its memory. Unlike `process_vm_writev`, this grows the stack where need be.
    pub fn write(self, address: u64, bytes: &[u8]) -> io::Result<()> {
        File::options().write(true).open(self.entry("mem"))?.write_all_at(bytes, address)
    }
}
