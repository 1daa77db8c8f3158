//! Runs the command once, on the user's own streams, and gives its history.

use std::{
    ffi::OsString,
    io,
    os::unix::process::ExitStatusExt,
    path::Path,
    process::{Command, ExitStatus},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use prober_syscalls::{Action, Call, Calls, Observer, StartError, Task, follow};
use tokio::sync::oneshot;

use super::{history::History, recorder::Recorder};
use crate::{
    failure::{Failure, Result},
    session::Context,
};

/// How long programs may outlive the command. A process substitution often does so briefly, and a daemon for good.
const GRACE: Duration = Duration::from_secs(5);

struct Relay {
    recorder: Arc<Mutex<Recorder>>,
    on_end: Option<oneshot::Sender<ExitStatus>>,
}

fn lock(recorder: &Mutex<Recorder>) -> MutexGuard<'_, Recorder> {
    recorder.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Observer for Relay {
    fn enter(&mut self, task: Task, call: &Call) -> Action {
        lock(&self.recorder).enter(task, call);
        Action::Await
    }

    fn leave(&mut self, task: Task, call: &Call, result: i64) -> i64 {
        lock(&self.recorder).leave(task, call, result);
        result
    }

    fn started(&mut self, parent: Task, child: Task) {
        lock(&self.recorder).started(parent, child);
    }

    fn executed(&mut self, task: Task) {
        lock(&self.recorder).executed(task);
    }

    fn ended(&mut self, task: Task, status: ExitStatus, is_first: bool) {
        lock(&self.recorder).ended(task, status);
        let _ = self.on_end.take_if(|_| is_first).map(|on_end| on_end.send(status));
    }
}

/// Fails unless the command succeeded.
pub(super) async fn observe(context: &Context, script: &str, folder: &Path) -> Result<History> {
    let words: Vec<OsString> = vec!["sh".into(), "-c".into(), script.into()];
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).current_dir(folder);
    if context.common.json {
        command.stdout(io::stderr());
    }
    // The terminal sends Ctrl-C to the command too, which may want to tidy up. A second one kills it.
    context.interrupt.handle();
    let (recorder, (on_end, end)) = (Arc::new(Mutex::new(Recorder::new(words))), oneshot::channel());
    let followed = follow(command, Calls::Every, Relay { recorder: recorder.clone(), on_end: Some(on_end) });
    let followed = followed.map_err(|error| {
        Failure::Failed(match error {
            StartError::Forbidden => "cannot watch the command, because ptrace is forbidden here or a debugger is \
                already using it: allow it (in Docker, with --cap-add SYS_PTRACE), or run `prober init --watch` on \
                another machine and copy the pipeline file"
                .into(),
            StartError::Io(error) => format!("cannot start `sh` to run the command: {error}"),
        })
    })?;
    let status = end.await.map_err(|_| Failure::Failed("lost track of the command: nothing was written".into()))?;
    let deadline = Instant::now() + GRACE;
    while !lock(&recorder).is_idle() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    // Dropping it would kill what the command has left running.
    std::mem::forget(followed);
    if context.interrupt.is_requested() || status.signal() == Some(libc::SIGINT) {
        return Err(Failure::Signal(libc::SIGINT as u8));
    }
    if !status.success() {
        let how = status.code().map_or(format!("was ended by {status}"), |code| format!("exited with status {code}"));
        return Err(Failure::Failed(format!(
            "the command {how}, so no pipeline file was written: make it succeed, and watch it again"
        )));
    }
    Ok(lock(&recorder).finish())
}
