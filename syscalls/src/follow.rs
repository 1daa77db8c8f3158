//! Starts a command, and shows an observer the calls of all its processes from a thread of its own.
//!
//! - No call of the command runs before the observer has seen it.
//! - Signals and job control reach the command as they would otherwise.
//! - Only that thread may wait for the command's processes, because any wait would take their stops.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    io::{self, PipeReader, PipeWriter, Read, Write},
    os::unix::process::ExitStatusExt,
    process::{Command, ExitStatus},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::{
    io::retry_on_intr,
    process::{self, Pid, Signal, WaitId, WaitIdOptions},
};

use crate::{
    filter,
    huddle::{ABOUT_CORES, Huddle},
    sys::{self, Registers, Request},
    task::{Call, Task},
};

/// How long the follower looks for the next call before it sleeps.
const WAKEFUL: Duration = Duration::from_micros(100);

/// Which calls the observer is shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Calls {
    /// All, as they are entered and left. Processes that are still there when following ends go on by themselves.
    Every,
    /// Those that [`FileCall`](crate::FileCall) knows, as they are entered. The processes die with their follower.
    AboutFiles,
}

/// What becomes of a call.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// It is made as it is.
    Pass,
    /// It is made as it is, and the observer sees it left.
    Await,
    /// It is not made, and gives this: a result, or a negated error number.
    Answer(i64),
    /// It is made with these arguments pointing to these bytes, and with those set to those numbers.
    Redirect { buffers: Vec<(usize, Vec<u8>)>, numbers: Vec<(usize, u64)> },
}

/// Is told what a command does. The task in question waits meanwhile.
pub trait Observer: Send + 'static {
    /// A call is about to be made.
    fn enter(&mut self, task: Task, call: &Call) -> Action;

    /// A call gave this result, or negated error number. Gives what the task is told.
    fn leave(&mut self, _task: Task, _call: &Call, result: i64) -> i64 {
        result
    }

    /// A task has started a process or a thread. Nothing has been told of that one yet.
    fn started(&mut self, _parent: Task, _child: Task) {}

    /// A process has become another program.
    fn executed(&mut self, _task: Task) {}

    /// A task is about to be told of as ended, and its process had this much memory at most.
    fn measured(&mut self, _task: Task, _peak_bytes: u64) {}

    /// A task has ended. `is_first` says that it is the command's own process.
    fn ended(&mut self, _task: Task, _status: ExitStatus, _is_first: bool) {}
}

/// Why a command was not started.
#[derive(Debug)]
pub enum StartError {
    /// The system does not let it be followed, or something else is following it already.
    Forbidden,
    /// As from [`Command::spawn`].
    Io(io::Error),
}

impl From<io::Error> for StartError {
    fn from(error: io::Error) -> Self {
        if error.raw_os_error() == Some(sys::UNFOLLOWED) { Self::Forbidden } else { Self::Io(error) }
    }
}

/// A command that is being followed. Dropping it kills all its processes.
pub struct Followed<O> {
    id: Pid,
    family: Arc<Mutex<Family>>,
    thread: Option<JoinHandle<O>>,
}

/// The tasks that have not been waited for, whose ids are therefore no one else's.
#[derive(Default)]
struct Family {
    tasks: HashSet<i32>,
    was_seized: bool,
    is_killed: bool,
    huddle: Option<Huddle>,
}

impl Family {
    fn add(&mut self, task: i32) {
        let is_new = self.tasks.insert(task);
        self.huddle.iter_mut().for_each(|huddle| huddle.stopped(task, is_new));
        if is_new && self.is_killed {
            kill(task);
        }
    }

    fn end(&mut self) {
        self.tasks.clear();
        self.spread();
        self.huddle = None;
    }

    fn spread(&mut self) {
        self.huddle.iter_mut().for_each(|huddle| huddle.break_up(self.tasks.iter().copied()));
    }
}

fn kill(task: i32) {
    let _ = Pid::from_raw(task).map(|id| process::kill_process(id, Signal::KILL));
}

/// Starts the command. Its standard streams must not be `Stdio::piped`: give it the ends of pipes instead.
pub fn follow<O: Observer>(mut command: Command, calls: Calls, observer: O) -> Result<Followed<O>, StartError> {
    let ((from_child, ready), (go, to_child)) = (io::pipe()?, io::pipe()?);
    let filter = if calls == Calls::AboutFiles { filter::file_calls() } else { Vec::new() };
    sys::pause_before_exec(&mut command, ready, (go, &to_child), filter);
    let family = Arc::new(Mutex::new(Family::default()));
    let mut follower = Follower { observer, calls, family: family.clone(), tasks: HashMap::new(), first: None };
    let thread = thread::Builder::new().name("follow".into()).spawn(move || {
        if let Ok(first) = follower.seize(from_child, to_child) {
            follower.run(first);
        }
        follower.family.lock().end();
        follower.observer
    })?;
    let child = command.spawn();
    drop(command);
    match child {
        Ok(mut child) if !family.lock().was_seized => {
            let _ = (child.wait(), thread.join());
            Err(StartError::Forbidden)
        }
        Ok(child) => Ok(Followed { id: Pid::from_child(&child), family, thread: Some(thread) }),
        Err(error) => {
            let _ = thread.join();
            Err(error.into())
        }
    }
}

impl<O> Followed<O> {
    /// The id of the command's own process.
    pub fn id(&self) -> Pid {
        self.id
    }

    /// With [`Calls::AboutFiles`], a burst of calls is kept on one core. The function given must be called every few
    /// milliseconds until it gives false, and lets the command have all its cores again once the burst is over.
    pub fn ticker(&self) -> impl Fn() -> bool + Send + use<O> {
        let family = self.family.clone();
        move || {
            let Family { huddle, tasks, .. } = &mut *family.lock();
            huddle.as_mut().map(|huddle| huddle.tick(tasks.iter().copied())).is_some()
        }
    }

    /// Kills all its processes, even those that have left its group.
    pub fn kill(&self) {
        let mut family = self.family.lock();
        family.is_killed = true;
        family.tasks.iter().copied().for_each(kill);
    }

    /// Waits until no process is left or the observer is done.
    pub fn join(mut self) -> io::Result<O> {
        let observer = self.thread.take().and_then(|thread| thread.join().ok());
        observer.ok_or_else(|| io::Error::other("the thread that followed it ended abruptly"))
    }
}

impl<O> Drop for Followed<O> {
    fn drop(&mut self) {
        if let Some(thread) = self.thread.take() {
            self.kill();
            let _ = thread.join();
        }
    }
}

/// Waits for a task of this thread's to stop or end. `None` once there is none.
fn next_event() -> Option<(i32, i32, u64)> {
    // Calls come in bursts, and waking a core that has gone to sleep takes longer than the work on a call.
    let began = Instant::now();
    loop {
        match sys::wait(if began.elapsed() < WAKEFUL { libc::WNOHANG } else { 0 }) {
            Ok((0, ..)) => thread::yield_now(),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            event => return event.ok(),
        }
    }
}

#[derive(Default)]
enum State {
    #[default]
    Running,
    /// Inside a call whose end is waited for. `answer` stands in for its result.
    Inside { call: Call, is_altered: bool, answer: Option<i64> },
    /// It stopped for the first time before its parent's event came, and is held until then.
    Unannounced,
}

struct Follower<O> {
    observer: O,
    calls: Calls,
    family: Arc<Mutex<Family>>,
    tasks: HashMap<i32, State>,
    /// The command's own process, once it has become the command.
    first: Option<i32>,
}

impl<O: Observer> Follower<O> {
    fn seize(&mut self, mut from_child: PipeReader, mut to_child: PipeWriter) -> io::Result<Pid> {
        let mut id = [0; 4];
        from_child.read_exact(&mut id)?;
        let id = i32::from_ne_bytes(id);
        let mut options = libc::PTRACE_O_TRACESYSGOOD | libc::PTRACE_O_TRACEEXEC;
        options |= libc::PTRACE_O_TRACEFORK | libc::PTRACE_O_TRACEVFORK | libc::PTRACE_O_TRACECLONE;
        if self.calls == Calls::AboutFiles {
            options |= libc::PTRACE_O_TRACESECCOMP | libc::PTRACE_O_EXITKILL;
        }
        // The child is a copy of this process, so it has this address too. Some sandboxes forbid only the reading.
        let probe = || Task(id).read((&raw const options).addr() as u64, &mut [0]);
        let seized = probe().and_then(|()| sys::request(Request::Seize, id, options));
        self.family.lock().was_seized = seized.is_ok();
        if seized.is_ok() && self.calls == Calls::AboutFiles {
            self.family.lock().huddle = Huddle::around(id);
        }
        to_child.write_all(&[seized.is_ok().into()])?;
        seized?;
        self.tasks.insert(id, State::Running);
        self.family.lock().add(id);
        Pid::from_raw(id).ok_or(io::ErrorKind::NotFound.into())
    }

    fn run(&mut self, first: Pid) {
        loop {
            // A process that fails to become the command is waited for by `Command::spawn`.
            let peek = || process::waitid(WaitId::Pid(first), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
            if self.first.is_none() && !retry_on_intr(peek).is_ok_and(|seen| seen.is_some_and(|it| it.trapped())) {
                return;
            }
            let Some((task, status, peak_bytes)) = next_event() else { return };
            if !libc::WIFSTOPPED(status) {
                self.observer.measured(Task(task), peak_bytes);
                self.end(task, status);
            } else if self.stop(task, status).is_err() {
                // Mostly it has been killed already. If not, its call must not be made unchecked.
                kill(task);
            }
        }
    }

    fn end(&mut self, task: i32, status: i32) {
        self.family.lock().tasks.remove(&task);
        self.tasks.remove(&task);
        self.observer.ended(Task(task), ExitStatus::from_raw(status), self.first == Some(task));
        // A parent that is killed as it forks never announces its child.
        if libc::WIFSIGNALED(status) && libc::WTERMSIG(status) == libc::SIGKILL {
            let held = self.tasks.iter().filter(|(_, state)| matches!(state, State::Unannounced));
            held.map(|(&child, _)| child).collect::<Vec<_>>().into_iter().for_each(|child| self.announce(task, child));
        }
    }

    fn announce(&mut self, parent: i32, child: i32) {
        let was = self.tasks.get(&child);
        let is_held = matches!(was, Some(State::Unannounced));
        if was.is_none() || is_held {
            self.tasks.insert(child, State::Running);
            self.observer.started(Task(parent), Task(child));
        }
        if is_held {
            let _ = self.resume(child, 0);
        }
    }

    fn stop(&mut self, task: i32, status: i32) -> io::Result<()> {
        const CALL: i32 = libc::SIGTRAP | 0x80;
        self.family.lock().add(task);
        if let Entry::Vacant(unknown) = self.tasks.entry(task) {
            unknown.insert(State::Unannounced);
            return Ok(());
        }
        match (status >> 16, libc::WSTOPSIG(status)) {
            (0, CALL) if matches!(self.tasks[&task], State::Inside { .. }) => self.leave(task)?,
            (0, CALL) | (libc::PTRACE_EVENT_SECCOMP, _) => self.enter(task)?,
            (0, signal) => return self.resume(task, signal),
            (libc::PTRACE_EVENT_STOP, libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU) => {
                return sys::request(Request::Listen, task, 0);
            }
            (libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK | libc::PTRACE_EVENT_CLONE, _) => {
                self.announce(task, sys::event_task(task)?);
            }
            (libc::PTRACE_EVENT_EXEC, _) => self.execute(task, sys::event_task(task)?),
            _ => {}
        }
        self.resume(task, 0)
    }

    /// Any thread of a process can make the call, and then goes on under the process's id.
    fn execute(&mut self, task: i32, caller: i32) {
        if caller != task {
            self.tasks.remove(&caller);
            self.family.lock().tasks.remove(&caller);
        }
        // The arguments belonged to the old program, so none is put back.
        let call = Call { number: libc::SYS_execve, arguments: [0; 6] };
        let inside = State::Inside { call, is_altered: false, answer: None };
        self.tasks.insert(task, if self.calls == Calls::Every { inside } else { State::Running });
        self.first.get_or_insert(task);
        self.observer.executed(Task(task));
    }

    fn resume(&self, task: i32, signal: i32) -> io::Result<()> {
        let is_inside = matches!(self.tasks.get(&task), Some(State::Inside { .. }));
        let steps = is_inside || (self.calls == Calls::Every && self.first.is_some());
        sys::request(if steps { Request::Step } else { Request::Continue }, task, signal)
    }

    fn enter(&mut self, task: i32) -> io::Result<()> {
        let mut registers = Registers::of(task)?;
        let call = Call { number: registers.number(), arguments: registers.arguments().map(|argument| *argument) };
        if ABOUT_CORES.contains(&call.number) {
            let mut family = self.family.lock();
            family.spread();
            // A command that chooses its own cores is left to it.
            family.huddle.take_if(|_| call.number == libc::SYS_sched_setaffinity);
        }
        let (is_altered, answer) = match self.observer.enter(Task(task), &call) {
            Action::Pass if self.calls == Calls::AboutFiles => return Ok(()),
            Action::Pass | Action::Await => (false, None),
            Action::Answer(answer) => {
                // No address and no descriptor is all ones, so the call fails and does nothing.
                registers.arguments().into_iter().for_each(|argument| *argument = u64::MAX);
                (true, Some(answer))
            }
            Action::Redirect { buffers, numbers } => {
                let mut free = registers.free_stack();
                for (argument, bytes) in buffers {
                    free = free.saturating_sub(bytes.len() as u64) & !7;
                    Task(task).write(free, &bytes)?;
                    *registers.arguments()[argument] = free;
                }
                numbers.into_iter().for_each(|(argument, number)| *registers.arguments()[argument] = number);
                (true, None)
            }
        };
        self.tasks.insert(task, State::Inside { call, is_altered, answer });
        if is_altered { registers.store(task) } else { Ok(()) }
    }

    fn leave(&mut self, task: i32) -> io::Result<()> {
        let Some(State::Inside { call, is_altered, answer }) = self.tasks.insert(task, State::Running) else {
            return Ok(());
        };
        let mut registers = Registers::of(task)?;
        let result = *registers.result() as i64;
        let told = answer.unwrap_or_else(|| self.observer.leave(Task(task), &call, result));
        if !is_altered && told == result {
            return Ok(());
        }
        // The program may count on its arguments being where it left them.
        registers.arguments().into_iter().zip(call.arguments).for_each(|(argument, was)| *argument = was);
        *registers.result() = told as u64;
        registers.store(task)
    }
}
