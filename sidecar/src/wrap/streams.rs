//! Passes on what an operator writes, and closes the sidecar's own streams when the operator closes its.

use std::{
    fs::File,
    io::{self, PipeReader, Read, Write},
    os::fd::{AsFd, BorrowedFd},
    process::{Command, Stdio},
    time::Duration,
};

use crate::{
    capture::Tap,
    group::Tail,
    pump::{Latch, Pump, Stopped, write_all},
};

/// How long after the operator's exit its children's output is still captured.
const STDOUT_GRACE: Duration = Duration::from_secs(1);

fn null() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/null")
}

/// Whoever writes to the sidecar gets EPIPE now, rather than after the flush.
pub(super) fn close_stdin() {
    let _ = null().map(rustix::stdio::dup2_stdin);
}

pub(super) fn close_stdout() {
    let _ = null().map(rustix::stdio::dup2_stdout);
}

/// Passes one stream to the operator. Records are counted before it gets them, so no output is ahead of its inputs.
pub(super) fn pass_input(from: impl AsFd, to: impl AsFd, mut tap: Option<&mut Tap>) -> Stopped {
    let (mut last_line, mut unwritten) = (0, 0);
    let stopped = Pump { from: from.as_fd(), to: Some(to.as_fd()), until: None }.run(|bytes| {
        tap.iter_mut().for_each(|tap| tap.push(bytes));
        last_line = memchr::memrchr(b'\n', bytes).map_or(last_line + bytes.len(), |at| bytes.len() - at - 1);
        write_all(&to, bytes).inspect_err(|_| unwritten = bytes.len())
    });
    match (&stopped, tap) {
        (Stopped::Drained, Some(tap)) => tap.end_stream(),
        (Stopped::Unread, Some(tap)) => {
            let unread = unwritten + rustix::io::ioctl_fionread(&to).unwrap_or(0) as usize;
            tap.cut_off(unread < last_line.max(1));
        }
        _ => {}
    }
    stopped
}

/// Fails if the output could not be written, for any cause but a reader that has left.
pub(super) fn pass_stdout(
    from: PipeReader,
    mut tap: Option<Tap>,
    mut copy: Option<File>,
    ended: &Latch,
) -> io::Result<()> {
    let stdout = io::stdout();
    let mut copied = Ok(());
    let stopped =
        Pump { from: from.as_fd(), to: Some(stdout.as_fd()), until: Some((ended, STDOUT_GRACE)) }.run(|bytes| {
            let written = write_all(&stdout, bytes);
            tap.iter_mut().for_each(|tap| tap.push(bytes));
            if let Some(Err(error)) = copy.as_mut().map(|file| file.write_all(bytes)) {
                (copy, copied) = (None, Err(error));
            }
            written
        });
    match stopped {
        Stopped::Drained => {
            // A Parquet file is only now read, which whoever comes next should not wait for.
            close_stdout();
            tap.into_iter().for_each(Tap::finish);
        }
        Stopped::Unread => tap.map_or((), |tap| capture_rest(from, tap)),
        Stopped::Outlived => {
            tap.into_iter().for_each(Tap::leave);
            hand_over(from, stdout.as_fd());
        }
        Stopped::Failed(error) => copied = Err(error),
    }
    close_stdout();
    copied
}

/// What is already in the pipe was written without an error, so it is part of the operator's output.
fn capture_rest(mut from: PipeReader, mut tap: Tap) {
    let mut rest = vec![0; rustix::io::ioctl_fionread(&from).unwrap_or(0) as usize];
    let count = from.read(&mut rest).unwrap_or(0);
    drop(from);
    tap.push(&rest[..count]);
}

/// Gives the end of what was passed on.
pub(super) fn pass_stderr(from: PipeReader, ended: &Latch) -> Tail {
    let (stderr, mut written) = (io::stderr(), Tail::default());
    let stopped = Pump { from: from.as_fd(), to: None, until: Some((ended, Duration::ZERO)) }.run(|bytes| {
        written.push(bytes);
        // A log on a full disk would not have killed the operator, so its pipe stays open.
        write_all(&stderr, bytes)
            .or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Err(error) } else { Ok(()) })
    });
    if let Stopped::Outlived = stopped {
        hand_over(from, stderr.as_fd());
    }
    written
}

/// A daemon that the operator left behind still holds the pipe. It must neither keep the sidecar nor lose its output.
fn hand_over(from: PipeReader, to: BorrowedFd<'_>) {
    let start_cat = || {
        let (stdin, stdout) = (from.try_clone()?, to.try_clone_to_owned()?);
        Command::new("cat").stdin(stdin).stdout(stdout).stderr(Stdio::null()).spawn()
    };
    if start_cat().is_err() {
        Pump { from: from.as_fd(), to: Some(to), until: None }.run(|bytes| write_all(to, bytes));
    }
}
