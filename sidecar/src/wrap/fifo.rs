//! Captures an input that can be read only once, by giving the operator a FIFO of the sidecar's in its place.
//!
//! The real one is open only while the operator has the stand-in open. So an operator that opens the real one itself
//! loses no record to the sidecar, and one that opens the stand-in again gets the next writer's records.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use rustix::fs::{CWD, Mode};
use tempfile::TempDir;

use super::streams::pass_input;
use crate::{
    capture::Tap,
    pump::{Latch, Stopped, enlarge},
    scratch,
};

/// How often to look whether the operator has opened the stand-in: at first, and at last.
const POLLS: (Duration, Duration) = (Duration::from_micros(500), Duration::from_millis(20));

pub(super) const UNSEEN: &str =
    "an input is a FIFO, which is captured only if the command reads it from its PROBER_IN_ variable or on stdin";

pub(super) struct StandIn {
    real: PathBuf,
    pub(super) path: PathBuf,
    /// The command has no other way to the real one.
    pub(super) is_only_way: bool,
    folder: TempDir,
}

impl StandIn {
    pub(super) fn new(real: &Path) -> io::Result<Self> {
        // Some programs go by a file's extension.
        let name = real.file_name().unwrap_or_default().as_encoded_bytes().iter().copied();
        let name: String = name.filter(|&byte| scratch::is_plain(byte)).map(char::from).collect();
        let folder = scratch::folder()?;
        let stand_in =
            Self { real: real.to_owned(), path: folder.path().join(format!("in-{name}")), is_only_way: false, folder };
        stand_in.renew().map(|()| stand_in)
    }

    /// Puts a new FIFO at the path. Were the last one opened again, its reader could miss the end of its records.
    fn renew(&self) -> io::Result<()> {
        let next = self.folder.path().join("next");
        rustix::fs::mkfifoat(CWD, &next, Mode::RUSR | Mode::WUSR)?;
        fs::rename(next, &self.path)
    }

    fn wait_for_reader(&self, ended: &Latch) -> Option<File> {
        let mut pause = POLLS.0;
        loop {
            if let Ok(opened) = File::options().write(true).custom_flags(libc::O_NONBLOCK).open(&self.path) {
                return Some(opened);
            }
            if ended.wait(pause) {
                return None;
            }
            pause = POLLS.1.min(pause * 2);
        }
    }

    pub(super) fn capture(self, tap: Tap, ended: &Latch) {
        let (mut tap, mut was_opened) = (Some(tap), false);
        while let Some(to) = self.wait_for_reader(ended) {
            let _ = self.renew();
            enlarge(&to);
            if std::mem::replace(&mut was_opened, true)
                && let Some(unfit) = tap.take_if(|tap| !tap.can_restart())
            {
                unfit.give_up("a FIFO that holds a table or a JSON document was opened a second time");
            }
            // It must not wait for a writer, since the operator may stop waiting.
            let stopped = match File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.real) {
                Ok(from) => pass_input(&from, &to, tap.as_mut()),
                Err(error) => Stopped::Failed(error),
            };
            if let Some(failed) = tap.take_if(|_| matches!(stopped, Stopped::Failed(_))) {
                failed.give_up("an input could not be read to its end");
            }
        }
        if let Some(tap) = tap.filter(|_| !was_opened && !self.is_only_way) {
            tap.give_up(UNSEEN);
        }
    }
}
