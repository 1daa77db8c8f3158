//! Limits that both ends of the API keep to.

/// The largest record that is captured. A larger one passes through to the pipeline and becomes a gap.
pub const MAX_RECORD_BYTES: usize = 64 << 20;

/// The largest encoded batch, and the largest block once unpacked: one largest record, with room around it.
pub const MAX_BATCH_BYTES: usize = MAX_RECORD_BYTES + (8 << 20);

/// Batches above this size travel as fragments, to stay under gRPC's usual 4 MiB.
pub const FRAGMENT_BYTES: usize = 2 << 20;

/// JSON nested deeper than this has no fields, and is compared by its bytes.
pub const MAX_JSON_DEPTH: usize = 100;

/// What each record costs in a replica's cache, beyond its bytes.
pub const CACHED_RECORD_OVERHEAD: u64 = 32;

/// The longest message of a refusal. It travels in headers twice, once escaped, and nginx allows those 4 KiB.
pub const MAX_ERROR_BYTES: usize = 700;
