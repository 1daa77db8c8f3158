//! Typed table files as JSON records, and subsets of those records as files again.
//!
//! `docs/tables.md` says how each type of value looks as JSON.

mod calendar;
mod error;
mod json;
pub mod limits;
mod panics;
pub mod parquet;
pub mod xlsx;

pub use error::Error;
