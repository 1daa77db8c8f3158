//! Keeps from the user what an operator writes while its input may yet turn out never to be whole.

use std::{
    fs::File,
    io::{self, Seek, Write},
    path::Path,
};

use prober_sidecar::internal::Growing;

pub(super) struct Withheld<'a, W> {
    to: W,
    until: Option<&'a Growing>,
    folder: &'a Path,
    held: Option<File>,
}

impl<'a, W: Write> Withheld<'a, W> {
    /// What is held waits in a file in `folder`.
    pub(super) fn new(to: W, until: Option<&'a Growing>, folder: &'a Path) -> Self {
        Self { to, until, folder, held: None }
    }

    /// Passes on what is held if that is due, and tells whether it is.
    fn release(&mut self) -> io::Result<bool> {
        let is_due = self.until.is_none_or(Growing::is_whole);
        if let Some(mut held) = self.held.take_if(|_| is_due) {
            held.rewind()?;
            io::copy(&mut held, &mut self.to)?;
        }
        Ok(is_due)
    }

    /// What is not due by now is dropped.
    pub(super) fn finish(mut self) -> io::Result<W> {
        self.release().map(|_| self.to)
    }
}

impl<W: Write> Write for Withheld<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match (self.release()?, &mut self.held) {
            (true, _) => self.to.write(bytes),
            (false, Some(held)) => held.write(bytes),
            (false, none) => none.insert(tempfile::tempfile_in(self.folder)?).write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}
