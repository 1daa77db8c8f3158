//! What a process is started with besides its words and variables: ignored signals, blocked signals and closed streams.
//!
//! Rust's runtime ignores `SIGPIPE` and opens closed streams before `main`, so they are noted before it runs.

use std::{
    mem,
    os::unix::process::CommandExt,
    process::Command,
    ptr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use libc::{SIG_DFL, SIG_IGN, sigset_t};

const LAST_SIGNAL: i32 = 64;

static IGNORED: Set = Set(AtomicU64::new(0));
static BLOCKED: Set = Set(AtomicU64::new(0));
static CLOSED: Set = Set(AtomicU64::new(0));

/// Of signals or of descriptors.
struct Set(AtomicU64);

impl Set {
    fn note(&self, number: i32, is_member: bool) {
        self.0.fetch_or(u64::from(is_member) << (number % 64), Relaxed);
    }

    fn has(&self, number: i32) -> bool {
        self.0.load(Relaxed) >> (number % 64) & 1 == 1
    }
}

// SAFETY: the function only makes system calls and sets atomics, which needs nothing to have been initialised.
#[unsafe(link_section = ".init_array")]
#[used]
static BEFORE_MAIN: extern "C" fn() = note;

extern "C" fn note() {
    // SAFETY: these calls only fill in structures for which zeros are valid, and change nothing.
    unsafe {
        let mut blocked = set_of([]);
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &raw mut blocked);
        for signal in 1..=LAST_SIGNAL {
            let mut action: libc::sigaction = mem::zeroed();
            libc::sigaction(signal, ptr::null(), &raw mut action);
            IGNORED.note(signal, action.sa_sigaction == SIG_IGN);
            BLOCKED.note(signal, libc::sigismember(&raw const blocked, signal) == 1);
        }
        (0..=2).for_each(|stream| CLOSED.note(stream, libc::fcntl(stream, libc::F_GETFD) < 0));
    }
}

fn set_of(signals: impl IntoIterator<Item = i32>) -> sigset_t {
    // SAFETY: zeros are the empty set, and a number that is no signal is refused.
    let mut set = unsafe { mem::zeroed() };
    signals.into_iter().for_each(|signal| _ = unsafe { libc::sigaddset(&raw mut set, signal) });
    set
}

fn mask(how: i32, signals: impl IntoIterator<Item = i32>) {
    // SAFETY: the set is only read.
    unsafe { libc::pthread_sigmask(how, &set_of(signals), ptr::null_mut()) };
}

fn dispose(signal: i32, is_ignored: bool) {
    // SAFETY: no handler is installed, and a signal that cannot be changed is refused.
    unsafe { libc::signal(signal, if is_ignored { SIG_IGN } else { SIG_DFL }) };
}

/// Whether this process was started with a signal ignored, as by `nohup`.
pub fn was_ignored(signal: i32) -> bool {
    IGNORED.has(signal)
}

/// Lets this thread, and those that it starts, receive some signals.
pub fn unblock(signals: impl IntoIterator<Item = i32>) {
    mask(libc::SIG_UNBLOCK, signals);
}

/// Lets this process wait for its children. While `SIGCHLD` is ignored, the kernel throws their statuses away.
pub fn reclaim_children() {
    if was_ignored(libc::SIGCHLD) {
        dispose(libc::SIGCHLD, false);
    }
    unblock([libc::SIGCHLD]);
}

/// Makes a command start as this process did.
pub fn pass_on(command: &mut Command) -> &mut Command {
    let restore = || {
        (1..=LAST_SIGNAL).for_each(|signal| dispose(signal, IGNORED.has(signal)));
        mask(libc::SIG_SETMASK, (1..=LAST_SIGNAL).filter(|&signal| BLOCKED.has(signal)));
        // SAFETY: the program that is about to be replaced makes no more use of them.
        (0..=2).filter(|&stream| CLOSED.has(stream)).for_each(|stream| _ = unsafe { libc::close(stream) });
        Ok(())
    };
    // SAFETY: between fork and exec it only makes system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(restore) }
}

/// Sends any signal to a process, a real-time one too.
pub fn send(process: rustix::process::Pid, signal: i32) {
    // SAFETY: it touches no memory.
    unsafe { libc::kill(process.as_raw_nonzero().get(), signal) };
}

/// Ends this process by a signal. It returns in the first process of a container, which no signal of its own can end.
pub fn die_of(signal: i32) {
    dispose(signal, false);
    unblock([signal]);
    // SAFETY: it touches no memory.
    unsafe { libc::raise(signal) };
}
