//! Gathers the records of one port into blocks.

use std::mem;

use bytes::Bytes;
use prober_proto::{
    RecordsBuilder,
    v1::{Block, Header},
};
use xxhash_rust::xxh3::xxh3_64;

// Blocks end where their content says, so the same records give the same blocks in every sidecar that sees them, and
// the store keeps those once. Changing these numbers costs that saving between versions.
const MIN_BLOCK_BYTES: usize = 128 << 10;
const MEAN_EXTRA_BYTES: u64 = 64 << 10;
const MAX_BLOCK_BYTES: usize = 512 << 10;

/// A block whose records are not yet compressed.
pub(super) struct RawBlock {
    pub(super) block: Block,
    pub(super) records: RecordsBuilder,
}

#[derive(Default)]
pub(super) struct Port {
    number: u32,
    /// The last position, kept or not.
    pub(super) seen: u64,
    /// A record has begun and not ended.
    pub(super) midway: bool,
    pub(super) unterminated: bool,
    /// As `ChangedFile.from_output`.
    pub(super) unsure_from: Option<u64>,
    pub(super) header: Option<Header>,
    pub(super) schema: Bytes,
    /// Whether the header or the schema has been in a block.
    header_sent: bool,
    /// For the output: what the operator can have read by now.
    pub(super) inputs_read: Vec<u64>,
    records: RecordsBuilder,
    first_line: u64,
    last_line: u64,
    line_steps: Vec<u32>,
}

impl Port {
    pub(super) fn new(number: u32) -> Self {
        Self { number, ..Self::default() }
    }

    /// Adds a record, and gives the block that it completes.
    #[inline]
    pub(super) fn push(&mut self, record: &[u8], line: u64) -> Option<RawBlock> {
        if self.records.is_empty() {
            self.first_line = line;
        } else if self.first_line != 0 && (line != self.last_line + 1 || !self.line_steps.is_empty()) {
            self.line_steps.resize(self.records.len() - 1, 1);
            self.line_steps.push(line.saturating_sub(self.last_line).try_into().unwrap_or(u32::MAX));
        }
        self.last_line = line;
        self.records.push(record);
        self.seen += 1;

        let bytes = self.records.bytes();
        let at_boundary = || xxh3_64(record) % MEAN_EXTRA_BYTES <= record.len() as u64;
        (bytes >= MIN_BLOCK_BYTES && (bytes >= MAX_BLOCK_BYTES || at_boundary()))
            .then(|| self.take(RecordsBuilder::with_capacity(2 * MIN_BLOCK_BYTES)))
    }

    /// Ends the block in hand, if it has anything to say.
    pub(super) fn cut(&mut self) -> Option<RawBlock> {
        let new_header = self.has_header() && !self.header_sent;
        (new_header || !self.records.is_empty()).then(|| self.take(RecordsBuilder::default()))
    }

    fn has_header(&self) -> bool {
        self.header.is_some() || !self.schema.is_empty()
    }

    fn take(&mut self, next: RecordsBuilder) -> RawBlock {
        let records = mem::replace(&mut self.records, next);
        self.header_sent = self.has_header();
        let block = Block {
            port: self.number,
            first: self.seen + 1 - records.len() as u64,
            count: records.len() as u32,
            records: None,
            header: self.header.clone(),
            schema: self.schema.clone(),
            first_line: mem::take(&mut self.first_line),
            line_steps: mem::take(&mut self.line_steps),
            inputs_read: self.inputs_read.clone(),
        };
        RawBlock { block, records }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_fall_back_into_step_after_a_timed_cut() {
        let ends = |cut_at: u64| {
            let mut port = Port::new(0);
            let ends = (1..=100_000).filter(|&line| {
                if line == cut_at {
                    port.cut();
                }
                port.push(format!("{line:0>100}").as_bytes(), line).is_some()
            });
            ends.filter(|&line| line > 30_000).collect::<Vec<_>>()
        };
        assert!(ends(0).len() > 20);
        assert_eq!(ends(0), ends(700));
    }

    #[test]
    fn steps_are_kept_only_where_lines_are_skipped() {
        let steps = |lines: &[u64]| {
            let mut port = Port::new(0);
            lines.iter().for_each(|&line| drop(port.push(b"x", line)));
            let block = port.cut().unwrap().block;
            (block.first_line, block.line_steps)
        };
        assert_eq!(steps(&[2, 3, 4]), (2, vec![]));
        assert_eq!(steps(&[2, 3, 6, 7, 7]), (2, vec![1, 3, 1, 0]));
        assert_eq!(steps(&[0, 0]), (0, vec![]));
    }
}
