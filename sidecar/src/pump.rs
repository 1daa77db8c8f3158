//! Moves bytes between descriptors as soon as they come.

use std::{
    io::{self, PipeReader, PipeWriter},
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
};

use crate::{Error, capture::READ_BYTES, pace::Pace};

/// A flag that is set once, and that can be waited for along with descriptors.
pub(crate) struct Latch {
    reader: PipeReader,
    writer: Mutex<Option<PipeWriter>>,
}

impl Latch {
    pub(crate) fn new() -> Result<Self, Error> {
        let (reader, writer) = io::pipe().map_err(Error::io("make a pipe"))?;
        Ok(Self { reader, writer: Mutex::new(Some(writer)) })
    }

    pub(crate) fn set(&self) {
        self.writer.lock().take();
    }

    pub(crate) fn is_set(&self) -> bool {
        self.writer.lock().is_none()
    }

    /// Whether it is set, after waiting at most this long for that.
    pub(crate) fn wait(&self, at_most: Duration) -> bool {
        let _ = poll(&mut [PollFd::new(&self.reader, PollFlags::IN)], Timespec::try_from(at_most).ok().as_ref());
        self.is_set()
    }
}

/// Why a pump stopped.
pub(crate) enum Stopped {
    /// The source ended.
    Drained,
    /// Nobody reads the destination any more.
    Unread,
    /// The latch was set, and the source is still open.
    Outlived,
    Failed(io::Error),
}

pub(crate) struct Pump<'a> {
    pub(crate) from: BorrowedFd<'a>,
    /// Watched so that its closing is noticed even while nothing flows.
    pub(crate) to: Option<BorrowedFd<'a>>,
    /// Once this is set the pump moves what the source already holds, and goes on for the grace.
    pub(crate) until: Option<(&'a Latch, Duration)>,
}

impl Pump<'_> {
    pub(crate) fn run(self, mut each: impl FnMut(&[u8]) -> io::Result<()>) -> Stopped {
        let mut buffer = vec![0; READ_BYTES];
        // Once the latch is set: when to stop, and how many bytes must be moved first.
        let mut ending: Option<(Instant, u64)> = None;
        let mut pace = Pace::new(rustix::pipe::fcntl_getpipe_size(self.from).unwrap_or(0), Instant::now());
        let mut watched = vec![PollFd::new(&self.from, PollFlags::IN)];
        watched.extend(self.to.as_ref().map(|to| PollFd::new(to, PollFlags::empty())));
        watched.extend(self.until.map(|(latch, _)| PollFd::new(&latch.reader, PollFlags::IN)));
        loop {
            let left = ending.map(|(deadline, _)| deadline.saturating_duration_since(Instant::now()));
            match poll(&mut watched, left.and_then(|left| Timespec::try_from(left).ok()).as_ref()) {
                Ok(_) => {}
                Err(Errno::INTR) => continue,
                Err(error) => return Stopped::Failed(error.into()),
            }
            let source = watched[0].revents();
            if self.to.is_some() && !watched[1].revents().is_empty() {
                return Stopped::Unread;
            }
            if let (None, Some((_, grace))) = (ending, self.until)
                && watched.pop_if(|latch| !latch.revents().is_empty()).is_some()
            {
                ending = Some((Instant::now() + grace, rustix::io::ioctl_fionread(self.from).unwrap_or(0)));
            }
            if matches!((left, ending), (Some(Duration::ZERO), Some((_, 0)))) && !source.contains(PollFlags::HUP) {
                return Stopped::Outlived;
            }
            if source.is_empty() {
                continue;
            }
            let count = match rustix::io::read(self.from, &mut buffer) {
                Ok(0) => return Stopped::Drained,
                Ok(count) => count,
                Err(Errno::INTR | Errno::AGAIN) => continue,
                Err(error) => return Stopped::Failed(error.into()),
            };
            if let Some((_, owed)) = &mut ending {
                *owed = owed.saturating_sub(count as u64);
            }
            match each(&buffer[..count]) {
                Ok(()) => pace.after(count, Instant::now()).map_or((), std::thread::sleep),
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Stopped::Unread,
                Err(error) => return Stopped::Failed(error),
            }
        }
    }
}

/// Writes without a buffer, even to a descriptor that someone else made non-blocking.
pub(crate) fn write_all(to: impl AsFd, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match rustix::io::write(&to, bytes) {
            Ok(count) => bytes = &bytes[count..],
            Err(Errno::INTR) => {}
            Err(Errno::AGAIN) => drop(poll(&mut [PollFd::new(&to, PollFlags::OUT)], None)),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Fewer, larger reads cost less. Larger still would soon use up a user's allowance, and shrink everyone's pipes.
pub(crate) fn enlarge(pipe: impl AsFd) {
    if rustix::pipe::fcntl_getpipe_size(&pipe).is_ok_and(|size| size < READ_BYTES) {
        let _ = rustix::pipe::fcntl_setpipe_size(&pipe, READ_BYTES);
    }
}
