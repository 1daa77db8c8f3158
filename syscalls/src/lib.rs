//! Follows the system calls of a command and of every process that it starts, with `ptrace`.
//!
//! That needs no privilege and no namespace. The crate is for Prober's own use, and may change in any release.

mod files;
mod filter;
mod follow;
mod huddle;
#[expect(unsafe_code, reason = "no safe crate runs code before `main`, or between fork and exec")]
pub mod inherited;
#[expect(unsafe_code, reason = "no safe crate tells what a socket has yet to deliver")]
mod socket;
#[expect(unsafe_code, reason = "no safe crate passes on every signal, or runs code between fork and exec")]
mod sys;
mod task;

pub use files::{FileCall, Named};
pub use follow::{Action, Calls, Followed, Observer, StartError, follow};
pub use socket::unacknowledged_bytes;
pub use task::{Call, Task};
