//! Reads an operator's input file, for its capture or for the operator itself, while the file may still be growing.

use std::{
    fs::File,
    io::{self, ErrorKind, PipeWriter, Read},
    time::Duration,
};

use rustix::io::Errno;

use crate::{CancellationToken, capture::READ_BYTES, growing::Growing, pump::Latch};

/// The bounds of a nap while the operator's pipe is full. Waiting on the pipe would be woken by each page that is read.
const SHORTEST_NAP: Duration = Duration::from_micros(50);
const LONGEST_NAP: Duration = Duration::from_millis(8);

/// Reads an input to its real end, unless it is cancelled.
pub(crate) struct Follower<'a> {
    pub(crate) file: File,
    pub(crate) growing: Option<&'a Growing>,
    pub(crate) cancel: &'a CancellationToken,
}

impl Read for Follower<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.cancel.is_cancelled() {
            let growing = self.growing.filter(|growing| !growing.is_whole());
            match (self.file.read(buffer)?, growing) {
                (0, Some(growing)) => growing.pause(),
                (count, _) => return Ok(count),
            }
        }
        Err(io::Error::other("cancelled"))
    }
}

impl Follower<'_> {
    /// Copies the input to an operator for as long as that reads. A failure cancels the operator.
    pub(crate) fn feed(mut self, to: PipeWriter, ended: &Latch) -> io::Result<()> {
        match self.copy(&to, ended) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                let was_cancelled = self.cancel.is_cancelled();
                self.cancel.cancel();
                // Closing the pipe would tell a living operator that it has had everything.
                while !ended.wait(Duration::from_secs(60)) {}
                if was_cancelled { Ok(()) } else { Err(error) }
            }
            _ => Ok(()),
        }
    }

    fn copy(&mut self, to: &PipeWriter, ended: &Latch) -> io::Result<()> {
        // A child that the operator has left behind may hold the pipe and never read it.
        rustix::io::ioctl_fionbio(to, true)?;
        let capacity = rustix::pipe::fcntl_getpipe_size(to)? as u64;
        let (mut buffer, mut nap) = (vec![0; READ_BYTES], SHORTEST_NAP);
        while let count @ 1.. = self.read(&mut buffer)? {
            let mut bytes = &buffer[..count];
            while !bytes.is_empty() {
                match rustix::io::write(to, bytes) {
                    Ok(count) => bytes = &bytes[count..],
                    Err(Errno::AGAIN | Errno::INTR) if ended.wait(nap) => return Ok(()),
                    Err(Errno::AGAIN | Errno::INTR) => {
                        let is_half_full = rustix::io::ioctl_fionread(to)? > capacity / 2;
                        nap = if is_half_full { nap * 2 } else { nap / 2 }.clamp(SHORTEST_NAP, LONGEST_NAP);
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }
}
