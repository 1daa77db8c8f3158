//! A child that leads a process group, and that is ended together with whatever it started.

use std::{
    fs, io,
    os::unix::process::CommandExt,
    process::{Command, ExitStatus},
};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::process::Child;

/// How much of an operator's stderr is kept. A long stack trace must not push out the error above it.
const TAIL_BYTES: usize = 16 << 10;
/// How much of that goes into messages.
const QUOTED_BYTES: usize = 2000;

/// Dropping it before it has been waited for kills the group.
pub(crate) struct Group {
    pub(crate) child: Child,
    pub(crate) id: Pid,
}

impl Group {
    pub(crate) fn spawn(mut command: Command) -> io::Result<Self> {
        command.process_group(0);
        let child = tokio::process::Command::from(command).spawn()?;
        let id = child.id().and_then(|id| Pid::from_raw(id as i32)).ok_or(io::ErrorKind::NotFound)?;
        Ok(Self { child, id })
    }

    /// Does nothing once the leader has been waited for, when its number may be someone else's.
    pub(crate) fn kill(&self) {
        if self.child.id().is_none() {
            return;
        }
        // Stopped first, so that the family holds still while those who left the group are found.
        let _ = kill_process_group(self.id, Signal::STOP);
        let (mut family, mut next) = (vec![self.id], 0);
        while let Some(&parent) = family.get(next) {
            let _ = kill_process(parent, Signal::STOP);
            family.extend(children(parent));
            next += 1;
        }
        family.into_iter().rev().for_each(|member| _ = kill_process(member, Signal::KILL));
        let _ = kill_process_group(self.id, Signal::KILL);
    }

    /// Waits for the leader, and kills what it left behind in its group.
    pub(crate) async fn wait_and_clear(&mut self) -> io::Result<ExitStatus> {
        let status = self.child.wait().await;
        let _ = kill_process_group(self.id, Signal::KILL);
        status
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}

pub(crate) fn children(parent: Pid) -> Vec<Pid> {
    let threads = fs::read_dir(format!("/proc/{}/task", parent.as_raw_nonzero())).into_iter().flatten().flatten();
    let lists: Vec<String> = threads.flat_map(|thread| fs::read_to_string(thread.path().join("children"))).collect();
    lists.iter().flat_map(|list| list.split_whitespace()).filter_map(|id| Pid::from_raw(id.parse().ok()?)).collect()
}

/// The end of a stream.
#[derive(Default)]
pub(crate) struct Tail(Vec<u8>);

impl Tail {
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..]);
        self.0.drain(..self.0.len().saturating_sub(TAIL_BYTES));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.0[self.0.len().saturating_sub(QUOTED_BYTES)..]).into_owned()
    }

    pub(crate) fn whole_text(&self) -> String {
        String::from_utf8_lossy(&self.0).into_owned()
    }
}
