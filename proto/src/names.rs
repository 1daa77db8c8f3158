//! The names of things, as users and programs spell them.

use crate::v1::{Format, Kind, Method, Shape, State};

/// The properties that an operator may declare.
pub const PROPERTIES: [&str; 8] = [
    "monotonic",
    "non-monotonic",
    "deterministic",
    "one-to-one",
    "one-to-many",
    "many-to-one",
    "arbitrary",
    "stochastic",
];

const MAX_NAME_CHARS: usize = 128;

/// A name that [`check_name`] refused.
#[derive(Debug, thiserror::Error)]
#[error("{name:?} is not a usable {what} name: use 1 to {MAX_NAME_CHARS} letters, digits, '_', '-', '.' or ':'")]
pub struct InvalidName {
    what: &'static str,
    name: String,
}

/// Checks the name of a pipeline, run or dataset. `what` says which, for the error.
pub fn check_name(what: &'static str, name: &str) -> Result<(), InvalidName> {
    let allowed = |c: char| c.is_alphanumeric() || "_-.:".contains(c);
    if (1..=MAX_NAME_CHARS).contains(&name.chars().count()) && name.chars().all(allowed) {
        return Ok(());
    }
    Err(InvalidName { what, name: name.chars().take(MAX_NAME_CHARS + 1).collect() })
}

impl Format {
    /// As written in a pipeline file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified | Self::Lines => "lines",
            Self::Jsonl => "jsonl",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Json => "json",
            Self::Parquet => "parquet",
        }
    }

    /// The format with this name, or with this file extension, in any case.
    pub fn from_name(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "lines" => Some(Self::Lines),
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            "csv" => Some(Self::Csv),
            "tsv" => Some(Self::Tsv),
            "json" => Some(Self::Json),
            "parquet" => Some(Self::Parquet),
            _ => None,
        }
    }

    /// Whether records come under a header.
    pub fn is_tabular(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }
}

impl Kind {
    /// As written in flags and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified | Self::Any => "any",
            Self::All => "all",
            Self::Union => "union",
            Self::Intersection => "intersection",
            Self::Impact => "impact",
            Self::Unique => "unique",
        }
    }
}

impl Method {
    /// As written in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Io => "io",
            Self::ForeignKey => "foreign_key",
            Self::Replay => "replay",
            Self::Unspecified | Self::None => "none",
        }
    }
}

impl Shape {
    /// As written in JSON and in `properties`.
    pub fn name(self) -> &'static str {
        match self {
            Self::OneToOne => "one-to-one",
            Self::OneToMany => "one-to-many",
            Self::ManyToOne => "many-to-one",
            Self::Unspecified | Self::Arbitrary => "arbitrary",
        }
    }
}

impl State {
    /// As written in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Unspecified | Self::Unfinished => "unfinished",
            Self::Expired => "expired",
        }
    }
}
