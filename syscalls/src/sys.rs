//! The raw requests, and all that differs between processors.

use std::{
    ffi::c_void,
    io::{self, PipeReader, PipeWriter},
    mem,
    os::{fd::AsRawFd, unix::process::CommandExt},
    process::Command,
    ptr,
};

use libc::{c_long, sock_filter};

fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// The requests whose data is a number.
#[derive(Clone, Copy)]
pub(crate) enum Request {
    Seize = libc::PTRACE_SEIZE as isize,
    Continue = libc::PTRACE_CONT as isize,
    /// Go on until a call is entered or left.
    Step = libc::PTRACE_SYSCALL as isize,
    /// Stay stopped as by job control.
    Listen = libc::PTRACE_LISTEN as isize,
}

pub(crate) fn request(request: Request, task: i32, data: i32) -> io::Result<()> {
    // SAFETY: none of these requests reads or writes this process's memory.
    checked(unsafe { libc::ptrace(request as _, task, 0_usize, data as usize) }).map(drop)
}

/// The id of the task that the event at hand is about.
pub(crate) fn event_task(task: i32) -> io::Result<i32> {
    let mut message: libc::c_ulong = 0;
    // SAFETY: the kernel writes one unsigned long.
    checked(unsafe { libc::ptrace(libc::PTRACE_GETEVENTMSG, task, 0_usize, &raw mut message) })?;
    Ok(message as i32)
}

/// Waits for a task of this thread's to stop or end. Gives its id, its status, and the most memory that it has had.
/// The id is 0 if `options` say not to wait, and there is none yet.
pub(crate) fn wait(options: i32) -> io::Result<(i32, i32, u64)> {
    // SAFETY: it holds only integers.
    let (mut status, mut usage) = (0, unsafe { mem::zeroed::<libc::rusage>() });
    // SAFETY: the kernel writes one `int` and one `rusage`.
    let task = unsafe { libc::wait4(-1, &raw mut status, libc::__WALL | libc::__WNOTHREAD | options, &raw mut usage) };
    checked(task.into()).map(|_| (task, status, (usage.ru_maxrss as u64) << 10))
}

/// Reads as much of another process's memory as fits, and gives how much that was.
pub(crate) fn read_memory(task: i32, address: u64, into: &mut [u8]) -> io::Result<usize> {
    let here = libc::iovec { iov_base: into.as_mut_ptr().cast(), iov_len: into.len() };
    let there = libc::iovec { iov_base: ptr::without_provenance_mut::<c_void>(address as usize), iov_len: into.len() };
    // SAFETY: the kernel writes at most `into.len()` bytes to `into`, and checks the other address itself.
    checked(unsafe { libc::process_vm_readv(task, &here, 1, &there, 1, 0) } as c_long).map(|count| count as usize)
}

#[derive(Clone, Copy)]
pub(crate) struct Registers(libc::user_regs_struct);

impl Registers {
    pub(crate) fn of(task: i32) -> io::Result<Self> {
        // SAFETY: it holds only integers.
        let mut registers = Self(unsafe { mem::zeroed() });
        registers.transfer(task, false).map(|()| registers)
    }

    pub(crate) fn store(mut self, task: i32) -> io::Result<()> {
        self.transfer(task, true)
    }

    fn transfer(&mut self, task: i32, stores: bool) -> io::Result<()> {
        let mut place = libc::iovec { iov_base: (&raw mut self.0).cast(), iov_len: size_of_val(&self.0) };
        let request = if stores { libc::PTRACE_SETREGSET } else { libc::PTRACE_GETREGSET };
        // SAFETY: the kernel reads or writes at most `iov_len` bytes of the registers.
        checked(unsafe { libc::ptrace(request, task, libc::NT_PRSTATUS as usize, &raw mut place) }).map(drop)
    }
}

#[cfg(target_arch = "x86_64")]
impl Registers {
    /// How seccomp names this processor's calls.
    pub(crate) const ARCHITECTURE: u32 = 0xc000_003e;

    pub(crate) fn number(&self) -> c_long {
        self.0.orig_rax as c_long
    }

    pub(crate) fn arguments(&mut self) -> [&mut u64; 6] {
        let libc::user_regs_struct { rdi, rsi, rdx, r10, r8, r9, .. } = &mut self.0;
        [rdi, rsi, rdx, r10, r8, r9]
    }

    pub(crate) fn result(&mut self) -> &mut u64 {
        &mut self.0.rax
    }

    /// The stack is unused below this. A function may keep data in the 128 bytes under the stack pointer.
    pub(crate) fn free_stack(&self) -> u64 {
        self.0.rsp.saturating_sub(128)
    }
}

#[cfg(target_arch = "aarch64")]
impl Registers {
    pub(crate) const ARCHITECTURE: u32 = 0xc000_00b7;

    pub(crate) fn number(&self) -> c_long {
        self.0.regs[8] as c_long
    }

    pub(crate) fn arguments(&mut self) -> [&mut u64; 6] {
        let [x0, x1, x2, x3, x4, x5, ..] = &mut self.0.regs;
        [x0, x1, x2, x3, x4, x5]
    }

    pub(crate) fn result(&mut self) -> &mut u64 {
        &mut self.0.regs[0]
    }

    pub(crate) fn free_stack(&self) -> u64 {
        self.0.sp
    }
}

/// The error with which a child gives up when it cannot be followed. No `exec` fails with it.
pub(crate) const UNFOLLOWED: i32 = libc::ENOTRECOVERABLE;

/// Makes the command's process write its id to `ready`, wait for a 1 from `go`, and take on the filter if there is one.
pub(crate) fn pause_before_exec(
    command: &mut Command,
    ready: PipeWriter,
    (go, other_end): (PipeReader, &PipeWriter),
    mut filter: Vec<sock_filter>,
) {
    let other_end = other_end.as_raw_fd();
    let pause = move || {
        // SAFETY: this process's copy is never used again. Closing it ends the wait if the follower dies.
        unsafe { libc::close(other_end) };
        let mut answer = [0];
        let id = rustix::process::getpid().as_raw_nonzero().get();
        // Some sandboxes kill whoever makes these calls. That must be this process, and not its follower.
        let _ = (request(Request::Continue, id, 0), read_memory(id, 0, &mut []));
        rustix::io::retry_on_intr(|| rustix::io::write(&ready, &id.to_ne_bytes()))?;
        rustix::io::retry_on_intr(|| rustix::io::read(&go, &mut answer))?;
        if answer == [1] && (filter.is_empty() || install(&mut filter)) {
            return Ok(());
        }
        Err(io::Error::from_raw_os_error(UNFOLLOWED))
    };
    // SAFETY: between fork and exec it only makes system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(pause) };
}

fn install(filter: &mut [sock_filter]) -> bool {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    // Without this flag, some kernels slow a filtered process down as they would a sandbox.
    let flags = libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: the kernel only reads the program, whose length is that of the slice.
    let load = || unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program) };
    load() == 0 || (rustix::thread::set_no_new_privs(true).is_ok() && load() == 0)
}
