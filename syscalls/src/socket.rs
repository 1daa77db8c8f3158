//! What the system still holds for a socket's peer.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

/// How many bytes have been written to a TCP socket, and not yet acknowledged by its peer.
pub fn unacknowledged_bytes(socket: impl AsFd) -> io::Result<usize> {
    let mut count: libc::c_int = 0;
    // SAFETY: The descriptor is open, and this request writes one `int`, for which `count` has room.
    match unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut count) } {
        0 => Ok(count as usize),
        _ => Err(io::Error::last_os_error()),
    }
}
