//! Passes signals on to the operator, and ends the sidecar the way that the operator ended.

use std::{
    io,
    os::unix::process::ExitStatusExt,
    process::{self, Child, ExitCode, ExitStatus},
    sync::Arc,
    time::{Duration, Instant},
};

use libc::{
    SIGABRT, SIGALRM, SIGHUP, SIGINT, SIGIO, SIGPROF, SIGPWR, SIGQUIT, SIGTERM, SIGURG, SIGUSR1, SIGUSR2, SIGVTALRM,
    SIGWINCH, SIGXCPU, SIGXFSZ,
};
use parking_lot::Mutex;
use prober_syscalls::inherited;
use rustix::process::{Pid, Resource, Rlimit, WaitId, WaitIdOptions};
use signal_hook::{
    iterator::{SignalsInfo, exfiltrator::WithOrigin},
    low_level::siginfo::{Cause, Origin},
};

use crate::{Error, background, command::exit_code};

const ENDING: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
/// With the real-time ones, all that are left but those of faults, of job control, of children and of broken pipes.
const OTHERS: [i32; 12] =
    [SIGABRT, SIGALRM, SIGIO, SIGPROF, SIGPWR, SIGURG, SIGUSR1, SIGUSR2, SIGVTALRM, SIGWINCH, SIGXCPU, SIGXFSZ];

/// A signal to the whole group may end the operator before the sidecar sees its own copy, so a late one still leaves
/// this long to deliver.
const LATE_GRACE: Duration = Duration::from_secs(1);

/// Signals that are being held until there is an operator to take them.
pub(super) struct Caught(SignalsInfo<WithOrigin>);

impl Caught {
    /// Even those that were ignored or blocked. The operator starts with them so, but may then handle them.
    pub(super) fn new() -> Result<Self, Error> {
        let wanted = ENDING.into_iter().chain(OTHERS).chain(libc::SIGRTMIN()..=libc::SIGRTMAX());
        let caught = SignalsInfo::new(wanted.clone()).map_err(Error::io("catch signals"))?;
        inherited::unblock(wanted);
        Ok(Self(caught))
    }

    pub(super) fn forward_to(mut self, child: &Child) -> Result<Forwarder, Error> {
        let state = State { operator: Some(Pid::from_child(child)), asked_to_end: false, late_signal: None };
        let forwarder = Forwarder(Arc::new(Mutex::new(state)));
        let state = forwarder.0.clone();
        background::spawn("signals", move || {
            for origin in self.0.forever() {
                let mut state = state.lock();
                let is_ending = ENDING.contains(&origin.signal) && !inherited::was_ignored(origin.signal);
                state.asked_to_end |= is_ending;
                match state.operator {
                    Some(operator) if is_for_operator(&origin) => inherited::send(operator, origin.signal),
                    None if is_ending => _ = state.late_signal.get_or_insert_with(Instant::now),
                    _ => {}
                }
            }
        })?;
        Ok(forwarder)
    }
}

/// A terminal signals the operator itself. The sidecar's own limits are no concern of the operator's: at that of a
/// file's size, the spool's write fails like any other.
fn is_for_operator(origin: &Origin) -> bool {
    let is_own = origin.process.is_some_and(|sender| sender.pid as u32 == process::id());
    let by_kernel = origin.cause == Cause::Kernel && [SIGINT, SIGQUIT, SIGWINCH, SIGXCPU].contains(&origin.signal);
    !is_own && !by_kernel && origin.signal != SIGXFSZ
}

struct State {
    operator: Option<Pid>,
    asked_to_end: bool,
    late_signal: Option<Instant>,
}

pub(super) struct Forwarder(Arc<Mutex<State>>);

impl Forwarder {
    pub(super) fn wait(&self, child: &mut Child) -> io::Result<ExitStatus> {
        // It keeps its number until forwarding has stopped.
        let (id, options) = (Pid::from_child(child), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
        rustix::io::retry_on_intr(|| rustix::process::waitid(WaitId::Pid(id), options))?;
        self.0.lock().operator = None;
        child.wait()
    }

    pub(super) fn was_asked_to_end(&self) -> bool {
        self.0.lock().asked_to_end
    }

    /// Whether someone has told the sidecar itself to stop waiting.
    pub(super) fn is_interrupted(&self) -> bool {
        self.0.lock().late_signal.is_some_and(|when| when.elapsed() > LATE_GRACE)
    }
}

/// Dies of the operator's signal, or else gives its exit status as a shell would.
pub(crate) fn exit_as(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        // The sidecar's core must not overwrite the operator's.
        let _ = rustix::process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
        inherited::die_of(signal);
    }
    ExitCode::from(exit_code(status) as u8)
}
