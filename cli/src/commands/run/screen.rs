//! What a run shows while it goes: progress, operators' stderr, and the last operator's output.

use std::{
    io::{self, IsTerminal, Write},
    sync::{Mutex, MutexGuard, PoisonError},
};

use console::style;

use crate::terminal::{self, Spinner, harmless_lines};

/// A line longer than this is shown in pieces.
const LONGEST_LINE: usize = 64 << 10;

/// Keeps the line of progress out of the way of other output.
pub(super) struct Screen(Mutex<Option<Spinner>>);

impl Screen {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Some(Spinner::new())))
    }

    fn lock(&self) -> MutexGuard<'_, Option<Spinner>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn progress(&self, message: &str) {
        if let Some(spinner) = self.lock().as_mut() {
            spinner.show(message);
        }
    }

    pub(super) fn end_progress(&self) {
        *self.lock() = None;
    }

    pub(super) fn aside(&self, write: impl FnOnce()) {
        let mut spinner = self.lock();
        spinner.iter_mut().for_each(Spinner::clear);
        write();
    }
}

/// Gathers bytes into whole lines, so that no character is made harmless by halves.
#[derive(Default)]
struct Lines(Vec<u8>);

impl Lines {
    fn push(&mut self, bytes: &[u8]) -> String {
        self.0.extend_from_slice(bytes);
        let whole = memchr::memrchr(b'\n', &self.0).map_or(0, |end| end + 1);
        self.take(if self.0.len() - whole > LONGEST_LINE { self.0.len() } else { whole })
    }

    fn rest(&mut self) -> String {
        self.take(self.0.len())
    }

    fn take(&mut self, length: usize) -> String {
        harmless_lines(&String::from_utf8_lossy(self.0.drain(..length).as_slice()))
    }
}

/// An operator's stderr, each line marked with its name.
pub(super) struct Remarks<'a> {
    operator: &'a str,
    screen: &'a Screen,
    lines: Lines,
}

impl<'a> Remarks<'a> {
    pub(super) fn new(operator: &'a str, screen: &'a Screen) -> Self {
        Self { operator, screen, lines: Lines::default() }
    }

    fn show(&self, text: &str) {
        let mark = style(format!("{} │", self.operator)).for_stderr().dim();
        if !text.is_empty() {
            self.screen.aside(|| text.lines().for_each(|line| terminal::status(&format!("{mark} {line}"))));
        }
    }
}

impl Write for Remarks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text = self.lines.push(bytes);
        self.show(&text);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Remarks<'_> {
    fn drop(&mut self) {
        let text = self.lines.rest();
        self.show(&text);
    }
}

/// An operator's stdout. Trouble with ours does not stop the operator, so the capture is still whole.
pub(super) struct Output<'a> {
    /// Set if it is printed, and stdout still takes it.
    screen: Option<&'a Screen>,
    /// Set if stdout is a terminal. Anything else gets the bytes as they are.
    lines: Option<Lines>,
    trouble: Option<io::Error>,
}

impl<'a> Output<'a> {
    pub(super) fn new(printed_on: Option<&'a Screen>) -> Self {
        Self { screen: printed_on, lines: io::stdout().is_terminal().then(Lines::default), trouble: None }
    }

    fn print(&mut self, bytes: &[u8]) {
        let Some(screen) = self.screen.filter(|_| !bytes.is_empty()) else { return };
        screen.end_progress();
        let mut stdout = io::stdout().lock();
        if let Err(error) = stdout.write_all(bytes).and_then(|()| stdout.flush()) {
            (self.screen, self.trouble) = (None, Some(error).filter(|error| error.kind() != io::ErrorKind::BrokenPipe));
        }
    }

    /// Gives what went wrong with stdout, unless that was only its reader leaving.
    pub(super) fn finish(mut self) -> Option<io::Error> {
        if let Some(rest) = self.lines.as_mut().map(Lines::rest).filter(|rest| !rest.is_empty()) {
            self.print(format!("{rest}\n").as_bytes());
        }
        self.trouble
    }
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.lines.as_mut().filter(|_| self.screen.is_some()).map(|lines| lines.push(bytes)) {
            Some(text) => self.print(text.as_bytes()),
            None => self.print(bytes),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
