//! The collector: it stores what sidecars capture, and answers questions about it.
//!
//! A record goes `services::capture` → `ingest` → `store`. A question goes `services::provenance` → `questions` →
//! the `prober_provenance` crate, which reads the store through `questions` and re-executes through `replicas`.

mod access;
mod admission;
mod changes;
mod condition;
mod config;
mod errors;
mod events;
mod health;
mod http;
mod ingest;
mod metrics;
mod openlineage;
mod projection;
mod questions;
mod replicas;
mod server;
mod services;
mod shared;
mod socket;
mod store;
mod streamed;
mod tls;
mod upkeep;
mod variables;
mod view;
mod workers;

pub use config::Config;
pub use server::{Collector, StartError};
