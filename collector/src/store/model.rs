//! The values in the store, as protobuf. A tag is permanent: retire one, never reuse it.

use std::ops::RangeInclusive;

use bytes::Bytes;
use prober_proto::v1;
use prost::Message;

use super::{Result, StoreError};

#[derive(Clone, PartialEq, Message)]
pub(crate) struct RunMeta {
    #[prost(uint64, tag = "1")]
    pub(crate) id: u64,
    #[prost(string, tag = "2")]
    pub(crate) pipeline: String,
    #[prost(string, tag = "3")]
    pub(crate) name: String,
    /// Times are milliseconds since 1970.
    #[prost(uint64, tag = "4")]
    pub(crate) started: u64,
    #[prost(uint64, tag = "5")]
    pub(crate) updated: u64,
    #[prost(uint64, tag = "6")]
    pub(crate) stored_bytes: u64,
    /// Numbers blobs, log entries and the ends of captures.
    #[prost(uint64, tag = "7")]
    pub(crate) serial: u64,
    #[prost(message, repeated, tag = "8")]
    pub(crate) streams: Vec<StreamMeta>,
}

/// All that one operator wrote, or read of one dataset, over all its captures, in order of arrival.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct StreamMeta {
    #[prost(string, tag = "1")]
    pub(crate) operator: String,
    /// Empty for the output.
    #[prost(string, tag = "2")]
    pub(crate) input: String,
    #[prost(uint64, tag = "3")]
    pub(crate) last: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) expired_through: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct CaptureMeta {
    /// Its place among the run's captures, from 0.
    #[prost(uint32, tag = "1")]
    pub(crate) number: u32,
    #[prost(message, required, tag = "2")]
    pub(crate) open: v1::Open,
    #[prost(uint64, tag = "3")]
    pub(crate) last_batch: u64,
    /// The output, then each input.
    #[prost(message, repeated, tag = "4")]
    pub(crate) ports: Vec<PortMeta>,
    #[prost(message, optional, tag = "5")]
    pub(crate) end: Option<v1::End>,
    #[prost(uint64, tag = "6")]
    pub(crate) end_serial: u64,
    #[prost(uint64, tag = "7")]
    pub(crate) calls: u64,
    #[prost(bool, tag = "8")]
    pub(crate) has_exact_specs: bool,
    #[prost(bool, tag = "9")]
    pub(crate) has_io_specs: bool,
    /// The highest output that a specification spoke of.
    #[prost(uint64, tag = "10")]
    pub(crate) last_specified: u64,
    /// What was wrong with the first specification line that named no output.
    #[prost(string, tag = "11")]
    pub(crate) unreadable_spec: String,
    #[prost(bool, tag = "12")]
    pub(crate) has_model_calls: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct PortMeta {
    #[prost(uint32, tag = "1")]
    pub(crate) stream: u32,
    /// Records that passed through, whether or not they were kept.
    #[prost(uint64, tag = "2")]
    pub(crate) seen: u64,
    /// Those that were stored, including any that have expired since.
    #[prost(uint64, tag = "3")]
    pub(crate) stored: u64,
    #[prost(uint64, tag = "4")]
    pub(crate) expired: u64,
    /// The size of the stored records before compression.
    #[prost(uint64, tag = "5")]
    pub(crate) raw_bytes: u64,
    #[prost(message, optional, tag = "6")]
    pub(crate) header: Option<v1::Header>,
    #[prost(bytes = "bytes", tag = "7")]
    pub(crate) schema: Bytes,
}

/// Where a block of records lies.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct BlockEntry {
    #[prost(uint32, tag = "1")]
    pub(crate) capture: u32,
    #[prost(uint32, tag = "2")]
    pub(crate) port: u32,
    /// Its first record's position in the capture.
    #[prost(uint64, tag = "3")]
    pub(crate) first_local: u64,
    /// Its first record's position in the stream.
    #[prost(uint64, tag = "4")]
    pub(crate) first: u64,
    #[prost(uint32, tag = "5")]
    pub(crate) count: u32,
    #[prost(uint64, tag = "6")]
    pub(crate) blob: u64,
    #[prost(uint64, tag = "7")]
    pub(crate) stored_at: u64,
    #[prost(uint64, tag = "8")]
    pub(crate) first_line: u64,
    #[prost(uint32, repeated, tag = "9")]
    pub(crate) line_steps: Vec<u32>,
    #[prost(uint64, repeated, tag = "10")]
    pub(crate) inputs_read: Vec<u64>,
}

/// Equal blocks of a run, such as one operator's output and the next one's input, share a blob.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct BlobUse {
    #[prost(uint64, tag = "1")]
    pub(super) blob: u64,
    #[prost(uint64, tag = "2")]
    pub(super) blocks: u64,
    #[prost(uint64, tag = "3")]
    pub(super) bytes: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SpecList {
    #[prost(message, repeated, tag = "1")]
    pub(crate) specs: Vec<v1::Spec>,
    #[prost(message, repeated, tag = "2")]
    pub(crate) bad: Vec<v1::BadSpec>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct CallList {
    #[prost(message, repeated, tag = "1")]
    pub(super) calls: Vec<v1::Call>,
}

/// What one batch added, so that retention can take it out again.
#[derive(Clone, PartialEq, Message)]
pub(super) struct LogEntry {
    #[prost(uint64, tag = "1")]
    pub(super) stored_at: u64,
    #[prost(uint32, tag = "2")]
    pub(super) capture: u32,
    #[prost(message, repeated, tag = "3")]
    pub(super) blocks: Vec<LoggedBlock>,
    #[prost(bytes = "vec", repeated, tag = "4")]
    pub(super) keys: Vec<Vec<u8>>,
    /// What those keys and their values take.
    #[prost(uint64, tag = "5")]
    pub(super) bytes: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct LoggedBlock {
    #[prost(uint32, tag = "1")]
    pub(super) port: u32,
    #[prost(uint32, tag = "2")]
    pub(super) count: u32,
    /// Its last record's position in the stream.
    #[prost(uint64, tag = "3")]
    pub(super) last: u64,
    #[prost(bytes = "vec", tag = "4")]
    pub(super) digest_key: Vec<u8>,
}

/// The part of an index that covers consecutive positions.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Segment {
    #[prost(uint64, tag = "1")]
    pub(super) first: u64,
    #[prost(uint64, tag = "2")]
    pub(super) last: u64,
    /// Entries are divided into pages by this many of their top bits.
    #[prost(uint32, tag = "3")]
    pub(super) page_bits: u32,
}

/// A successful attempt at a partition, as it was compared with the others.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Attempt {
    #[prost(uint32, tag = "1")]
    pub(super) capture: u32,
    /// The output, then each input.
    #[prost(message, repeated, tag = "2")]
    pub(super) ports: Vec<Sketch>,
    /// The first few attempts that were found to have read all that it did, and more.
    #[prost(uint32, repeated, tag = "3")]
    pub(super) exceeded_by: Vec<u32>,
}

/// Enough of a port's records to rule out most comparisons without reading them.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Sketch {
    /// The sum of their hashes.
    #[prost(fixed64, tag = "1")]
    pub(super) sum: u64,
    /// The least hash in each bucket, or all ones.
    #[prost(fixed64, repeated, tag = "2")]
    pub(super) least: Vec<u64>,
    /// Digests of the first 32 records in order, of the first 64, and so on.
    #[prost(fixed64, repeated, tag = "3")]
    pub(super) openings: Vec<u64>,
    /// They are a few values, each repeated many times.
    #[prost(bool, tag = "4")]
    pub(super) is_repetitive: bool,
}

/// A replay's whole output.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Replayed {
    #[prost(message, repeated, tag = "1")]
    pub(crate) blocks: Vec<v1::Records>,
    #[prost(message, optional, tag = "2")]
    pub(crate) header: Option<v1::Header>,
    #[prost(bytes = "bytes", tag = "3")]
    pub(crate) schema: Bytes,
    #[prost(string, repeated, tag = "4")]
    pub(crate) uncaptured_files: Vec<String>,
    #[prost(string, repeated, tag = "5")]
    pub(crate) unlisted_files: Vec<String>,
    #[prost(bool, tag = "6")]
    pub(crate) was_warm: bool,
}

impl BlockEntry {
    /// Its positions in the stream.
    pub(crate) fn positions(&self) -> RangeInclusive<u64> {
        self.first..=self.last()
    }

    pub(crate) fn last(&self) -> u64 {
        self.first + u64::from(self.count) - 1
    }

    pub(crate) fn last_local(&self) -> u64 {
        self.first_local + u64::from(self.count) - 1
    }

    /// The capture's position for one of the stream's.
    pub(crate) fn local(&self, position: u64) -> u64 {
        self.first_local + (position - self.first)
    }

    /// The line on which the record at a position of the stream starts; 0 if unknown.
    pub(crate) fn line(&self, position: u64) -> u64 {
        let offset = position - self.first;
        match self.first_line {
            0 => 0,
            line if self.line_steps.is_empty() => line.saturating_add(offset),
            line => {
                self.line_steps.iter().take(offset as usize).fold(line, |line, &step| line.saturating_add(step.into()))
            }
        }
    }
}

impl CaptureMeta {
    pub(crate) fn operator(&self) -> &v1::Operator {
        static NONE: std::sync::LazyLock<v1::Operator> = std::sync::LazyLock::new(v1::Operator::default);
        self.open.operator.as_ref().unwrap_or(&NONE)
    }

    /// The port on which it read a dataset.
    pub(crate) fn port_of(&self, dataset: &str) -> Option<usize> {
        self.operator().inputs.iter().position(|input| input.dataset == dataset).map(|index| index + 1)
    }

    pub(crate) fn outcome(&self) -> Option<v1::Outcome> {
        self.end.as_ref().map(|end| match end.outcome() {
            v1::Outcome::Unspecified => v1::Outcome::Succeeded,
            outcome => outcome,
        })
    }

    /// How it failed, if it did. Of a sidecar that does not say, only the status is known.
    pub(crate) fn failure(&self) -> Option<v1::Failure> {
        /// A shell's statuses for a hang-up, Ctrl-C and `kill`.
        const STOPPED: [i32; 3] = [129, 130, 143];
        let end = self.end.as_ref().filter(|end| end.outcome() == v1::Outcome::Failed)?;
        let (status, stderr) = (end.exit_code, None);
        Some(end.failure.clone().unwrap_or(v1::Failure { status, stderr, hung: STOPPED.contains(&status) }))
    }

    pub(crate) fn uncaptured_files(&self) -> &[String] {
        self.end.as_ref().map_or(&[], |end| &end.uncaptured_files)
    }

    pub(crate) fn gaps(&self) -> u64 {
        self.ports.iter().map(|port| port.seen - port.stored).sum()
    }

    pub(crate) fn expired(&self) -> u64 {
        self.ports.iter().map(|port| port.expired).sum()
    }
}

pub(super) fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M> {
    M::decode(bytes).map_err(|error| StoreError::Damaged(error.to_string()))
}

pub(super) fn compress(message: &impl Message) -> Result<Vec<u8>> {
    Ok(zstd::bulk::compress(&message.encode_to_vec(), 1)?)
}

pub(super) fn decompress<M: Message + Default>(bytes: &[u8]) -> Result<M> {
    decode(&zstd::decode_all(bytes).map_err(|error| StoreError::Damaged(error.to_string()))?)
}
