//! Everything that is written to stdout and stderr, and what keeps users' text harmless there.

use std::{
    fmt::Write as _,
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

use console::{Term, style};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use crate::failure::{Failure, Result};

/// The width of answers that go to a file or a pipe.
const DEFAULT_WIDTH: usize = 120;

pub(crate) fn is_terminal() -> bool {
    io::stdout().is_terminal()
}

pub(crate) fn width() -> usize {
    Term::stdout().size_checked().map_or(DEFAULT_WIDTH, |(_, columns)| usize::from(columns).clamp(40, 200))
}

/// Whether a terminal would act on this character, or reorder the line around it, rather than show it.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A quick test that most text passes. It looks at every byte, so that it vectorises.
fn is_plain(text: &str) -> bool {
    text.bytes().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~'))
}

/// The text on one line, with active characters spelled out.
pub(crate) fn harmless(text: &str) -> String {
    escape_except(text, &[])
}

/// As [`harmless`], for text that is meant to have several lines.
pub(crate) fn harmless_lines(text: &str) -> String {
    escape_except(&text.replace("\r\n", "\n"), &['\n', '\t'])
}

fn escape_except(text: &str, kept: &[char]) -> String {
    if is_plain(text) {
        return text.to_owned();
    }
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            _ if !is_active(c) || kept.contains(&c) => safe.push(c),
            '\n' | '\r' | '\t' => safe.extend(c.escape_default()),
            _ if c.is_ascii() => _ = write!(safe, "\\x{:02x}", c as u32),
            _ => safe.extend(c.escape_unicode()),
        }
    }
    safe
}

/// Writes a result and a line end to stdout. Users' text in it must already be harmless.
pub(crate) fn print(text: &str) -> Result {
    writeln!(io::stdout(), "{text}").map_err(Failure::stdout)
}

/// One line of JSON. Escapes what JSON allows bare but a terminal would act on.
pub(crate) fn json_line(value: &Value) -> String {
    let line = value.to_string();
    if is_plain(&line) || !line.contains(is_active) {
        return line;
    }
    line.chars().map(|c| if is_active(c) { format!("\\u{:04x}", c as u32) } else { c.into() }).collect()
}

pub(crate) fn print_json(value: &Value) -> Result {
    print(&json_line(value))
}

/// Writes harmless text to stderr. If that is closed there is nobody to tell.
pub(crate) fn status(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub(crate) fn note(message: &str) {
    status(&style(wrapped(message, 0)).for_stderr().dim().to_string());
}

pub(crate) fn warning(message: &str) {
    status(&format!("{} {}", style("warning:").for_stderr().yellow().bold(), wrapped(message, "warning: ".len())));
}

pub(crate) fn error(message: &str) {
    status(&format!("{} {}", style("error:").for_stderr().red().bold(), wrapped(message, "error: ".len())));
}

/// A harmless message that starts `indent` columns in. On a terminal its lines break between words.
fn wrapped(message: &str, indent: usize) -> String {
    let message = harmless_lines(message);
    let Some((_, columns)) = Term::stderr().size_checked() else { return message };
    let options = textwrap::Options::new(usize::from(columns).saturating_sub(indent).max(20));
    let options = options.break_words(false).word_splitter(textwrap::WordSplitter::NoHyphenation);
    let lines = textwrap::wrap(&message, options.word_separator(textwrap::WordSeparator::AsciiSpace));
    lines.join(&format!("\n{:indent$}", ""))
}

/// A line of progress on stderr, if that is a terminal. Quick work never shows it; dropping it clears it.
pub(crate) struct Spinner {
    bar: Option<ProgressBar>,
    /// Harmless lines that come and go with it.
    above: String,
    started: Instant,
}

impl Spinner {
    /// How often to call [`Spinner::show`].
    pub(crate) const TICK: Duration = Duration::from_millis(100);
    const QUIET_FOR: Duration = Duration::from_millis(300);

    pub(crate) fn new() -> Self {
        Self { bar: None, above: String::new(), started: Instant::now() }
    }

    /// Shows these lines above it until it is next cleared: as many as the screen has room for.
    pub(crate) fn put_above(&mut self, lines: &str) {
        let rows = Term::stderr().size_checked().map_or(usize::MAX, |(rows, _)| usize::from(rows).saturating_sub(4));
        self.above = Vec::from_iter(lines.lines().take(rows)).join("\n");
    }

    pub(crate) fn show(&mut self, message: &str) {
        let elapsed = self.started.elapsed();
        if elapsed < Self::QUIET_FOR {
            return;
        }
        let bar = self.bar.get_or_insert_with(|| {
            let above = if self.above.is_empty() { "" } else { "{prefix}\n" };
            let look = ProgressStyle::with_template(&[above, "{spinner:.cyan} {elapsed:>3} {wide_msg:.dim}"].concat());
            let bar = ProgressBar::new_spinner().with_style(look.expect("a valid template"));
            bar.with_prefix(self.above.clone()).with_elapsed(elapsed)
        });
        bar.set_message(harmless(message));
        bar.tick();
    }

    /// Makes way for other output.
    pub(crate) fn clear(&mut self) {
        self.above.clear();
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        self.clear();
    }
}
