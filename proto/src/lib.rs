//! Prober's gRPC API, and what both ends of it must agree on.

pub mod client;
mod equality;
mod errors;
mod fields;
mod heartbeat;
pub mod limits;
mod names;
mod path;
mod records;
mod reload;
mod text;
mod tokens;

pub use equality::{Digest, Equality};
pub use errors::{ErrorCode, reason_of};
pub use fields::{field_at, fields_of};
pub use names::{InvalidName, PROPERTIES, check_name};
pub use records::{CorruptRecords, RecordsBuilder, Unpacked};
pub use text::{split_row, text_of};

/// For Prober's own crates. It may change in any release.
#[doc(hidden)]
pub mod internal {
    /// The metadata in which a capture's sender gives its time, in milliseconds since 1970.
    pub const CLOCK_HEADER: &str = "prober-clock";

    pub use crate::{
        errors::{describe, root_cause},
        fields::cell_name,
        heartbeat::{BUSY_HEARTBEAT, IDLE_HEARTBEAT},
        path::{DottedPath, ignore_line},
        reload::Reloaded,
        text::as_indexed,
    };
}

/// The messages and services of `prober.v1`.
// Boxing a variant would change a released type.
#[allow(unreachable_pub, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("prober.v1");
}

/// An encoded `FileDescriptorSet` of the API, for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
