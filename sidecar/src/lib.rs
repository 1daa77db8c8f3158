//! Runs one operator, captures its records for a collector, and serves replays of it.
//!
//! A record goes from a pump through `framing` and `redact` to `capture`, which cuts blocks and numbers batches. They
//! wait in the `spool` until `delivery` has them acknowledged. `wrap`, `run`, `source`, `proxy` and `feed` are the ways
//! in, and `replay` is the other direction.

mod adoption;
mod background;
mod capture;
mod cli;
mod command;
mod compression;
mod delivery;
mod environment;
mod error;
mod feed;
mod fingerprint;
mod flush;
mod follower;
mod framing;
mod group;
mod growing;
mod metrics;
mod net;
mod pace;
mod packer;
mod proxy;
mod pump;
mod python;
mod quoting;
mod reading;
mod redact;
mod replay;
mod retry;
mod run;
mod saved;
mod scratch;
mod secrets;
mod settings;
mod source;
mod specs;
mod spool;
mod sql;
mod wrap;
mod written;

pub use capture::Captured;
#[doc(hidden)]
pub use cli::main;
pub use error::Error;
pub use framing::{Ending, Framed, Framer};
pub use python::{Module, python};
pub use replay::serve_replays;
pub use run::{Outcome, Verdict, run_operator};
pub use settings::{
    CaptureSettings, Command, Container, Input, Layout, OnFull, Operator, OutputFile, ReplaySettings, Saved, Source,
    check_variable_name,
};
pub use source::{capture_parquet, capture_records, capture_source};
pub use sql::{Query, Sql};
pub use tokio_util::sync::CancellationToken;

/// For Prober's own crates. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        compression::unpacked_name,
        fingerprint::names_file,
        framing::{JsonShape, SERIES},
        growing::Growing,
        quoting::{Quoted, Quoting},
        reading::Reading,
        replay::HeadStart,
        run::{Supply, may_stream, run_operator_on},
        saved::{Rows, peek, unpack},
        settings::extension_of,
    };
}
