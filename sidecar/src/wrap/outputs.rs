//! Notices an output file that loses what the operator wrote to it, before the operator ends and it is read.

use std::{
    fs::{self, File, Metadata},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::PathBuf,
    time::Duration,
};

use super::trail::is_same;
use crate::{Operator, command::Words, pump::Latch};

const POLL: Duration = Duration::from_millis(25);

struct Output {
    path: PathBuf,
    before: Option<Metadata>,
    /// The file that last had its name, and how much of it the operator had written.
    held: Option<(File, u64)>,
    has_lost: bool,
}

impl Output {
    /// How much of a file this execution has written.
    fn written(&self, file: &Metadata) -> u64 {
        let is_as_before = |it: &Metadata| is_same(it, file) && it.modified().ok() == file.modified().ok();
        if self.before.as_ref().is_some_and(is_as_before) { 0 } else { file.len() }
    }

    fn look(&mut self) {
        let Some(named) = fs::metadata(&self.path).ok().filter(Metadata::is_file) else { return };
        if let Some((file, written)) = self.held.take()
            && let Ok(now) = file.metadata()
        {
            if is_same(&now, &named) {
                self.has_lost |= now.len() < written;
                self.held = Some((file, self.written(&now)));
                return;
            }
            // A file that is gone was replaced on purpose, which is how many programs save. One that was moved is a log.
            self.has_lost |= now.nlink() > 0 && self.written(&now) > 0;
        }
        let file = File::options().read(true).custom_flags(libc::O_PATH).open(&self.path);
        self.held = file.ok().map(|file| (file, self.written(&named)));
    }
}

/// An operator's output files, in order.
pub(super) struct Outputs(Vec<Output>);

impl Outputs {
    /// Before the operator starts.
    pub(super) fn of(operator: &Operator) -> Self {
        let outputs = operator.outputs.iter().map(|output| {
            let path = Words::of(operator).resolve_path(&output.file);
            let mut output = Output { before: fs::metadata(&path).ok(), path, held: None, has_lost: false };
            output.look();
            output
        });
        Self(outputs.collect())
    }

    /// Tells of each whether it was rotated or truncated.
    pub(super) fn watch(mut self, ended: &Latch) -> Vec<bool> {
        let mut has_ended = self.0.is_empty();
        while !has_ended {
            has_ended = ended.wait(POLL);
            self.0.iter_mut().for_each(Output::look);
        }
        self.0.into_iter().map(|output| output.has_lost).collect()
    }
}
