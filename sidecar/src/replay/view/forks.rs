//! Follows a resident and its forks, each in a view of its own.
//!
//! - The resident is ready once it opens its requests. If it reaches for an input before that, it is killed.
//! - A process enters a replay by opening that replay's `stdin`. From then on, it and all that it starts belong to the
//!   replay, and see a copy of the resident's private files.
//! - No process of a replay outlives it.

use std::{
    collections::HashMap,
    fs::{self, File},
    path::PathBuf,
    process::ExitStatus,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use prober_syscalls::{Action, Call, FileCall, Observer, Task};
use rustix::process::{Pid, Signal, kill_process};
use tokio::sync::oneshot;

use super::{guard::Guard, layer::Denial};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// A replay is stuck once it has waited for a lock at this many looks in a row.
const LOCKED_LOOKS: u32 = 10;
/// Or once no process has entered it at this many.
const UNENTERED_LOOKS: u32 = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner {
    Resident,
    Replay(u64),
}

struct Replay {
    guard: Guard,
    stdin: PathBuf,
    /// The process that entered it.
    first: Option<Task>,
    /// Keeps its streams from ending before that process has opened them.
    held: Vec<File>,
}

struct Family {
    resident: Guard,
    requests: PathBuf,
    /// Until it is ready, or never will be.
    ready: Option<oneshot::Sender<Result<(), String>>>,
    is_over: bool,
    owners: HashMap<Task, Owner>,
    replays: HashMap<u64, Replay>,
    forks: u64,
}

#[derive(Clone)]
pub(super) struct Forks(Arc<Mutex<Family>>);

/// One replay among them. Dropping it kills its processes.
pub(super) struct Fork(Forks, u64);

fn kill(task: Task) {
    let _ = Pid::from_raw(task.0).map(|id| kill_process(id, Signal::KILL));
}

impl Forks {
    pub(super) fn new(resident: Guard, requests: PathBuf) -> (Self, oneshot::Receiver<Result<(), String>>) {
        let ((ready, readied), (owners, replays)) = (oneshot::channel(), Default::default());
        let family = Family { resident, requests, ready: Some(ready), is_over: false, owners, replays, forks: 0 };
        (Self(Arc::new(Mutex::new(family))), readied)
    }

    pub(super) fn is_alive(&self) -> bool {
        !self.0.lock().is_over
    }

    /// Awaits the process that opens `stdin`.
    pub(super) fn expect(&self, mut guard: Guard, stdin: PathBuf, held: Vec<File>) -> Result<Fork, Denial> {
        let family = &mut *self.0.lock();
        if family.is_over {
            return Err(Denial::Refusal("its resident has ended".into()));
        }
        guard.inherit(&family.resident)?;
        family.forks += 1;
        family.replays.insert(family.forks, Replay { guard, stdin, first: None, held });
        Ok(Fork(self.clone(), family.forks))
    }
}

impl Family {
    fn tasks_of(&self, replay: u64) -> impl Iterator<Item = Task> {
        self.owners.iter().filter(move |(_, owner)| **owner == Owner::Replay(replay)).map(|(task, _)| *task)
    }

    /// `None` for a task whose replay is over.
    fn guard_of(&mut self, task: Task) -> Option<&mut Guard> {
        match self.owners.get(&task)? {
            Owner::Resident => (!self.is_over).then_some(&mut self.resident),
            Owner::Replay(replay) => Some(&mut self.replays.get_mut(replay)?.guard),
        }
    }

    /// Sees whether a task of the resident's says that it is ready, or enters a replay.
    fn note_open(&mut self, task: Task, call: &Call) {
        let Some(FileCall::Open(named, _)) = FileCall::of(call) else { return };
        let Ok(path) = task.read_path(call.arguments[named.argument]) else { return };
        if let Some(ready) = self.ready.take_if(|_| path == self.requests) {
            let _ = ready.send(self.resident.rules.layer.check_inheritable());
        } else if let Some((&id, replay)) = self.replays.iter_mut().find(|(_, it)| it.stdin == path) {
            replay.first.get_or_insert(task);
            self.owners.insert(task, Owner::Replay(id));
        }
    }

    fn end(&mut self, reason: String) {
        self.is_over = true;
        let _ = self.ready.take().map(|ready| ready.send(Err(reason)));
        self.replays.retain(|_, replay| replay.first.is_some());
    }
}

impl Observer for Forks {
    fn enter(&mut self, task: Task, call: &Call) -> Action {
        let family = &mut *self.0.lock();
        // The command's own process has no parent to announce it.
        if family.owners.is_empty() {
            family.owners.insert(task, Owner::Resident);
        }
        if family.owners.get(&task) == Some(&Owner::Resident) {
            family.note_open(task, call);
        }
        let action = family.guard_of(task).map(|guard| guard.enter(task, call));
        if let Some(reason) = family.resident.refusal.take() {
            family.end(reason);
        }
        // It must not go on as if the call had merely failed.
        action.filter(|_| family.guard_of(task).is_some()).unwrap_or_else(|| {
            kill(task);
            Action::Answer(-i64::from(libc::EACCES))
        })
    }

    fn leave(&mut self, task: Task, call: &Call, result: i64) -> i64 {
        self.0.lock().guard_of(task).map_or(result, |guard| guard.leave(task, call, result))
    }

    fn started(&mut self, parent: Task, child: Task) {
        let family = &mut *self.0.lock();
        // A task that was killed stands in for any parent that has yet to announce its child.
        let kin = || ["Tgid:", "PPid:"].into_iter().filter_map(|key| child.field("status", key)?.parse().ok());
        let owner = family.owners.get(&parent).or_else(|| kin().find_map(|id| family.owners.get(&Task(id))));
        if let Some(&owner) = owner {
            family.owners.insert(child, owner);
        }
        if family.guard_of(child).is_none() {
            kill(child);
        }
    }

    fn executed(&mut self, _task: Task) {
        // A thread that made the call has given up its own id, and is not seen to end.
        self.0.lock().owners.retain(|task, _| task.entry("").exists());
    }

    fn measured(&mut self, task: Task, peak_bytes: u64) {
        if let Some(guard) = self.0.lock().guard_of(task) {
            guard.measured(task, peak_bytes);
        }
    }

    fn ended(&mut self, task: Task, status: ExitStatus, is_first: bool) {
        let family = &mut *self.0.lock();
        if let Some(Owner::Replay(id)) = family.owners.remove(&task)
            && let Some(replay) = family.replays.get_mut(&id)
        {
            replay.held.retain(|_| replay.first != Some(task));
            replay.guard.ended(task, status, replay.first == Some(task));
        }
        if is_first {
            family.end(format!("it ended with {status} before it was ready"));
        }
    }
}

impl Fork {
    pub(super) fn kill(&self) {
        self.0.0.lock().tasks_of(self.1).for_each(kill);
    }

    /// Ends it, and gives what it did to files.
    pub(super) fn finish(&self) -> Option<Guard> {
        let family = &mut *self.0.0.lock();
        family.tasks_of(self.1).for_each(kill);
        family.replays.remove(&self.1).map(|replay| replay.guard)
    }

    /// Ends once the replay waits for what will not come. A fork has only one of the resident's threads, and the others
    /// may have held a lock, or been counted on to do work.
    pub(super) fn stuck(&self) -> impl Future<Output = ()> + use<> {
        let (forks, id, mut looks) = (self.0.clone(), self.1, 0);
        async move {
            loop {
                tokio::time::sleep(LOOK_INTERVAL).await;
                let calls = Vec::from_iter(forks.0.lock().tasks_of(id).map(blocking_call));
                let waits = |call: &Option<_>| call.is_some_and(|call| call == libc::SYS_futex || is_event_loop(call));
                let is_locked = calls.contains(&Some(libc::SYS_futex)) && calls.iter().all(waits);
                looks = if is_locked || calls.is_empty() { looks + 1 } else { 0 };
                if looks >= if is_locked { LOCKED_LOOKS } else { UNENTERED_LOOKS } {
                    return;
                }
            }
        }
    }
}

impl Drop for Fork {
    fn drop(&mut self) {
        self.finish();
    }
}

fn blocking_call(task: Task) -> Option<libc::c_long> {
    fs::read_to_string(task.entry("syscall")).ok()?.split(' ').next()?.parse().ok()
}

fn is_event_loop(call: libc::c_long) -> bool {
    #[cfg(target_arch = "x86_64")]
    if call == libc::SYS_epoll_wait {
        return true;
    }
    call == libc::SYS_epoll_pwait
}
