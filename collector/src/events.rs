//! What ingest tells the rest of the collector.

use std::sync::Arc;

use prober_proto::v1;

/// Sent once when a capture is first stored, and once when it ends.
#[derive(Clone, Debug)]
pub(crate) struct CaptureEvent {
    pub(crate) open: Arc<v1::Open>,
    pub(crate) end: Option<v1::End>,
    /// By port.
    pub(crate) records: Vec<u64>,
}
