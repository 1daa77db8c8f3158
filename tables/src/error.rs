//! What can go wrong with a table.

use std::{fmt, io};

/// A cause and its remedy. It names no file, since the caller knows which one it passed.
#[derive(Debug)]
pub struct Error(Cause);

#[derive(Debug)]
enum Cause {
    Io(io::Error),
    Table(String),
}

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(Cause::Table(message.into()))
    }

    pub(crate) fn corrupt(detail: impl fmt::Display) -> Self {
        Self::new(format!("the file is corrupt or cut short ({}); write or copy it again", brief(detail, 200)))
    }

    pub(crate) fn past_limit(what: &str, limit: impl fmt::Display, remedy: &str) -> Self {
        Self::new(format!("{what} is past the limit of {limit}; if the file is not corrupt, {remedy}"))
    }

    pub(crate) fn misfit(column: &str, value: impl fmt::Display, expected: &str) -> Self {
        let value = brief(value, 60);
        Self::new(format!("column `{column}` holds {expected}, and {value} does not fit; keep the column's type"))
    }

    pub(crate) fn unknown_column(name: &str) -> Self {
        Self::new(format!("the table has no column `{}`; give it only rows that were read from it", brief(name, 60)))
    }

    pub(crate) fn unknown_schema() -> Self {
        Self::new("the stored schema is damaged, or is of another format or a newer Prober; run the pipeline again")
    }
}

/// Text from a file can have any length and hold control characters.
fn brief(text: impl fmt::Display, most: usize) -> String {
    let text = text.to_string();
    let mut kept: String = text.chars().take(most).map(|char| if char.is_control() { ' ' } else { char }).collect();
    if text.chars().nth(most).is_some() {
        kept.push('…');
    }
    kept
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Cause::Io(error) => error.fmt(formatter),
            Cause::Table(message) => formatter.write_str(message),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self(Cause::Io(error))
    }
}

/// An error of the caller's own, such as a closed pipe, comes back with its kind.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error.0 {
            Cause::Io(error) => error,
            Cause::Table(_) => Self::new(io::ErrorKind::InvalidData, error),
        }
    }
}
