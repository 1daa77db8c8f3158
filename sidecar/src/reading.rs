//! Keeps the work on a dataset in step with the operator that reads it.
//!
//! Capturing or writing a dataset far ahead of its reader would take that one's processor, and gain nothing. So they wait,
//! but only for a reader that is seen to go on reading.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const LEAD_BYTES: u64 = 4 << 20;
const POLL: Duration = Duration::from_millis(10);
/// A reader that has not moved for this long is busy with something else.
const PATIENCE: Duration = Duration::from_millis(250);

/// How far an operator has read its input. The default is for one that nobody reads.
#[derive(Clone, Default)]
pub struct Reading(Arc<Mutex<Option<File>>>);

impl Reading {
    /// It is told by the offset of this descriptor, if there is one.
    pub(crate) fn set(&self, file: Option<File>) {
        *self.0.lock() = file;
    }

    fn position(&self) -> Option<u64> {
        self.0.lock().as_mut()?.stream_position().ok()
    }

    /// Keeps another reader of the same bytes, or their writer, only a little ahead.
    pub fn in_step<T>(&self, inner: T) -> InStep<T> {
        InStep { inner, reading: self.clone(), offset: 0, position: 0, moved: None }
    }
}

/// See [`Reading::in_step`].
pub struct InStep<T> {
    inner: T,
    reading: Reading,
    offset: u64,
    /// Where the operator was last seen, and when it was first seen there.
    position: u64,
    moved: Option<Instant>,
}

impl<T> InStep<T> {
    fn must_wait(&mut self, now: Instant) -> bool {
        let Some(position) = self.reading.position() else { return false };
        if position != self.position {
            (self.position, self.moved) = (position, Some(now));
        }
        self.offset > position + LEAD_BYTES && self.moved.is_some_and(|moved| now - moved < PATIENCE)
    }

    fn step(&mut self, pass: impl FnOnce(&mut T) -> io::Result<usize>) -> io::Result<usize> {
        while self.must_wait(Instant::now()) {
            thread::sleep(POLL);
        }
        pass(&mut self.inner).inspect(|&count| self.offset += count as u64)
    }
}

impl<R: Read> Read for InStep<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.step(|inner| inner.read(buffer))
    }
}

impl<W: Write> Write for InStep<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.step(|inner| inner.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

#[cfg(test)]
mod tests {
    use std::io::SeekFrom;

    use super::*;

    #[test]
    fn only_a_reader_that_is_behind_and_goes_on_is_waited_for() {
        let (reading, mut file, now) = (Reading::default(), tempfile::tempfile().unwrap(), Instant::now());
        let mut writer = reading.in_step(io::sink());
        reading.set(file.try_clone().ok());
        writer.write_all(&vec![0; 2 * LEAD_BYTES as usize]).unwrap();
        assert!(!writer.must_wait(now), "it may never read its stdin");
        file.seek(SeekFrom::Start(1)).unwrap();
        assert!(writer.must_wait(now));
        assert!(!writer.must_wait(now + PATIENCE), "it has stopped");
        file.seek(SeekFrom::Start(LEAD_BYTES)).unwrap();
        assert!(!writer.must_wait(now + PATIENCE), "it is near");
        file.seek(SeekFrom::Start(2)).unwrap();
        reading.set(None);
        assert!(!writer.must_wait(now + PATIENCE), "it has ended");
    }
}
