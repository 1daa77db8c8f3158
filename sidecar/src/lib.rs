//! Runs one operator, captures its records for a collector, and serves replays of it.
//!
//! A record goes from a pump through `framing` and `redact` to `capture`, which cuts blocks and numbers batches. They
//! wait in the `spool` until `delivery` has them acknowledged. `replay` is the other direction.

mod error;
mod framing;
mod pending;
mod settings;

pub use error::Error;
pub use framing::{Ending, Framed, Framer};
pub use pending::*;
pub use settings::{CaptureSettings, Command, Input, Layout, OnFull, Operator, ReplaySettings, Source};
pub use tokio_util::sync::CancellationToken;
