//! Passes signals on to the operator, and ends the sidecar the way that the operator ended.

use std::{
    fs, io,
    os::unix::process::ExitStatusExt,
    process::{Child, ExitCode, ExitStatus},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::process::{Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions};
use signal_hook::{
    consts::{SIGALRM, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ},
    iterator::{SignalsInfo, exfiltrator::WithOrigin},
    low_level::siginfo::Cause,
};

use crate::{Error, background, command::exit_code};

const ENDING: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
const OTHERS: [i32; 3] = [SIGUSR1, SIGUSR2, SIGALRM];

/// A signal to the whole group may end the operator before the sidecar sees its own copy, so a late one still leaves
/// this long to deliver.
const LATE_GRACE: Duration = Duration::from_secs(1);

/// Catching a signal that `nohup` had ignored would bring it back, for the sidecar and for its operator.
pub(crate) fn not_ignored(signals: impl IntoIterator<Item = i32>) -> impl Iterator<Item = i32> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    signals.into_iter().filter(move |signal| ignored.unwrap_or(0) & (1 << (signal - 1)) == 0)
}

/// Signals that are being held until there is an operator to take them.
pub(super) struct Caught(SignalsInfo<WithOrigin>);

impl Caught {
    pub(super) fn new() -> Result<Self, Error> {
        let wanted = not_ignored(ENDING.into_iter().chain(OTHERS).chain([SIGXFSZ]));
        SignalsInfo::new(wanted).map(Self).map_err(Error::io("catch signals"))
    }

    pub(super) fn forward_to(mut self, child: &Child) -> Result<Forwarder, Error> {
        let state = State { operator: Some(Pid::from_child(child)), asked_to_end: false, late_signal: None };
        let forwarder = Forwarder(Arc::new(Mutex::new(state)));
        let state = forwarder.0.clone();
        background::spawn("signals", move || {
            // SIGXFSZ is about the spool, whose write then fails like any other.
            for origin in self.0.forever().filter(|origin| origin.signal != SIGXFSZ) {
                let mut state = state.lock();
                let is_ending = ENDING.contains(&origin.signal);
                state.asked_to_end |= is_ending;
                let from_terminal = origin.cause == Cause::Kernel && [SIGINT, SIGQUIT].contains(&origin.signal);
                match (state.operator, Signal::from_named_raw(origin.signal)) {
                    (Some(operator), Some(signal)) if !from_terminal => {
                        let _ = rustix::process::kill_process(operator, signal);
                    }
                    (None, _) if is_ending => _ = state.late_signal.get_or_insert_with(Instant::now),
                    _ => {}
                }
            }
        })?;
        Ok(forwarder)
    }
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

/// Dies of the operator's signal, or gives its exit status.
pub(crate) fn exit_as(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        // The sidecar's core must not overwrite the operator's.
        let _ = rustix::process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
    ExitCode::from(exit_code(status) as u8)
}
