//! The seccomp program that stops a process at calls about files, and lets the rest run at full speed.

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};

use crate::{files::FileCall, huddle::ABOUT_CORES, sys::Registers, task::Call};

// Places in `struct seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const FOURTH_ARGUMENT: u32 = 40;

/// The first call that [`FileCall`] knows nothing of. It and later ones might change files, so they fail as on an older
/// kernel.
const FIRST_UNKNOWN: u32 = 463;

/// These reach files in ways that cannot be followed. Programs do without them, as they must in most containers.
const WITHHELD: [libc::c_long; 3] = [libc::SYS_io_uring_setup, libc::SYS_openat2, libc::SYS_open_by_handle_at];

pub(crate) fn file_calls() -> Vec<sock_filter> {
    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let load = |place| step(BPF_LD | BPF_W | BPF_ABS, place, 0, 0);
    let give = |verdict| step(BPF_RET | BPF_K, verdict, 0, 0);
    let skip_unless = |value, count| step(BPF_JMP | BPF_JEQ | BPF_K, value, 0, count);
    let absent = give(libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32);
    let (stop, allow) = (give(libc::SECCOMP_RET_TRACE), give(libc::SECCOMP_RET_ALLOW));

    let mut program = vec![
        // A 32-bit program numbers its calls otherwise, so none of them could be checked.
        load(ARCHITECTURE),
        step(BPF_JMP | BPF_JEQ | BPF_K, Registers::ARCHITECTURE, 1, 0),
        give(libc::SECCOMP_RET_KILL_PROCESS),
        load(NUMBER),
        step(BPF_JMP | BPF_JGE | BPF_K, FIRST_UNKNOWN, 0, 1),
        absent,
        // The C library's `fstat` is this call with no path, and is made very often.
        skip_unless(libc::SYS_newfstatat as u32, 4),
        load(FOURTH_ARGUMENT),
        skip_unless(libc::AT_EMPTY_PATH as u32, 1),
        allow,
        stop,
    ];
    program.extend(WITHHELD.iter().flat_map(|&number| [skip_unless(number as u32, 1), absent]));
    program.extend(ABOUT_CORES.iter().flat_map(|&number| [skip_unless(number as u32, 1), stop]));
    let is_known = |&number: &u32| FileCall::of(&Call { number: number.into(), arguments: [0; 6] }).is_some();
    program.extend((0..FIRST_UNKNOWN).filter(is_known).flat_map(|number| [skip_unless(number, 1), stop]));
    program.push(allow);
    program
}
