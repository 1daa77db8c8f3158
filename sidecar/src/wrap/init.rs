//! The duties of a container's first process, to which the kernel gives every orphan.
//!
//! Waiting for any child would take statuses from the threads that wait for their own. So this process starts the
//! sidecar again as its one child, and does nothing but pass signals on and reap.

use std::{
    env,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{self, Command, ExitStatus},
};

use prober_syscalls::inherited;
use rustix::{
    io::retry_on_intr,
    process::{Pid, WaitOptions, child_subreaper, wait},
};

use super::{signals::Caught, streams};
use crate::Error;

/// Gives the sidecar's status once it has ended, or `None` at once if this process should be the sidecar.
pub(crate) fn serve_as_init() -> Result<Option<ExitStatus>, Error> {
    if process::id() != 1 && !matches!(child_subreaper(), Ok(Some(_))) {
        return Ok(None);
    }
    let (mut words, caught) = (env::args_os(), Caught::new()?);
    let name = words.next().unwrap_or_default();
    let mut command = Command::new(env::current_exe().unwrap_or_else(|_| name.clone().into()));
    // Zombies are a lesser harm than a pipeline that does not start.
    let Ok(sidecar) = inherited::pass_on(command.arg0(name).args(words)).spawn() else { return Ok(None) };
    streams::close_stdin();
    streams::close_stdout();
    caught.forward_to(&sidecar)?;
    loop {
        let ended = retry_on_intr(|| wait(WaitOptions::empty()));
        let ended = ended.map_err(|error| Error::io("wait for the sidecar")(error.into()))?;
        if let Some((_, status)) = ended.filter(|&(id, _)| id == Pid::from_child(&sidecar)) {
            return Ok(Some(ExitStatus::from_raw(status.as_raw())));
        }
    }
}
