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
        self.note_line(line);
        self.records.push(record);
        self.seen += 1;
        ends_block(record, self.records.bytes()).then(|| self.take_full())
    }

    /// As `push` for each of some whole lines, the first of which has the number `line`.
    pub(super) fn push_lines(&mut self, mut lines: &[u8], mut line: u64) -> Vec<RawBlock> {
        let mut blocks = Vec::new();
        while !lines.is_empty() {
            let end = block_end(lines, self.records.bytes());
            let (taken, rest) = lines.split_at(end.unwrap_or(lines.len()));
            self.note_line(line);
            let count = self.records.push_lines(taken) as u64;
            if !self.line_steps.is_empty() {
                self.line_steps.resize(self.records.len() - 1, 1);
            }
            (lines, line) = (rest, line + count);
            (self.seen, self.last_line) = (self.seen + count, line - 1);
            blocks.extend(end.map(|_| self.take_full()));
        }
        blocks
    }

    /// Before a record is added.
    #[inline]
    fn note_line(&mut self, line: u64) {
        if self.records.is_empty() {
            self.first_line = line;
        } else if self.first_line != 0 && (line != self.last_line + 1 || !self.line_steps.is_empty()) {
            self.line_steps.resize(self.records.len() - 1, 1);
            self.line_steps.push(line.saturating_sub(self.last_line).try_into().unwrap_or(u32::MAX));
        }
        self.last_line = line;
    }

    fn take_full(&mut self) -> RawBlock {
        self.take(RecordsBuilder::with_capacity(2 * MIN_BLOCK_BYTES))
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

/// Whether a block ends with this record, which brings it to `bytes`.
#[inline]
fn ends_block(record: &[u8], bytes: usize) -> bool {
    bytes >= MIN_BLOCK_BYTES && (bytes >= MAX_BLOCK_BYTES || xxh3_64(record) % MEAN_EXTRA_BYTES <= record.len() as u64)
}

/// Where in these lines a block ends that already has `held` bytes. Those that come too early to end it are not read.
fn block_end(lines: &[u8], held: usize) -> Option<usize> {
    let early = &lines[..lines.len().min((MIN_BLOCK_BYTES - 1).saturating_sub(held))];
    let mut start = memchr::memrchr(b'\n', early).map_or(0, |end| end + 1);
    let mut ends = memchr::memchr_iter(b'\n', &lines[early.len()..]).map(|at| early.len() + at + 1);
    ends.find(|&end| ends_block(&lines[mem::replace(&mut start, end)..end - 1], held + end))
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
    fn lines_give_the_same_blocks_together_as_one_by_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut single, mut bulk, mut wanted, mut got) = (Port::new(0), Port::new(0), Vec::new(), Vec::new());
        let mut line = 1;
        for _ in 0..60 {
            let (longest, count) = random.choice([(3, 9000), (200, 2000), (70_000, 9), (700_000, 2)]).unwrap();
            let record = |_| random.u8(32..).to_string().repeat(random.usize(..longest) / 2).into_bytes();
            let records = Vec::from_iter((0..count).map(record));
            line += random.u64(..2);
            got.extend(bulk.push_lines(&[records.join(&b'\n'), vec![b'\n']].concat(), line));
            wanted.extend(records.iter().zip(line..).filter_map(|(record, line)| single.push(record, line)));
            line += count;
        }
        let contents = |blocks: Vec<RawBlock>, mut port: Port| {
            Vec::from_iter(blocks.into_iter().chain(port.cut()).map(|it| (it.block, it.records.digest())))
        };
        assert!(wanted.len() > 20 && contents(got, bulk) == contents(wanted, single));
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
