//! Reads an operator's input file, for its capture or for the operator itself, while the file may still be growing.

use std::{
    fs::File,
    io::{self, ErrorKind, PipeWriter, Read},
    time::Duration,
};

use rustix::io::Errno;

use crate::{CancellationToken, capture::READ_BYTES, growing::Growing, pump::Latch};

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
        let mut buffer = vec![0; READ_BYTES];
        while let count @ 1.. = self.read(&mut buffer)? {
            let mut bytes = &buffer[..count];
            while !bytes.is_empty() {
                match rustix::io::write(to, bytes) {
                    Ok(count) => bytes = &bytes[count..],
                    Err(Errno::AGAIN | Errno::INTR) if ended.wait_for_room(to) => return Ok(()),
                    Err(Errno::AGAIN | Errno::INTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }
}
