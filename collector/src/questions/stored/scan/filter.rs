//! Which words a block may hold, so that a scan need not unpack the blocks that lack its terms.
//!
//! A word is a run of ASCII letters and digits, in any case. A filter is a Bloom filter in which each word sets four bits
//! of one cell. Filters are made by the first scans, and are kept as memos, so a store is whole without them.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use crate::store::{BlockEntry, Reader};

/// A filter takes this share of its block's compressed size, which gives a rare word about eight bits.
const SHARE: usize = 4;
/// Part of every memo's key. A change to what follows needs another.
const VERSION: &[u8] = b"words 1";

/// What each byte adds to a word's hash, or 0 if it ends a word.
const CODES: [u64; 256] = {
    let (mut codes, mut byte) = ([0; 256], 0u8);
    while byte < 128 {
        if byte.is_ascii_alphanumeric() {
            codes[byte as usize] = (byte.to_ascii_lowercase() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
        }
        byte += 1;
    }
    codes
};

fn extend(hash: u64, byte: u8) -> u64 {
    hash.rotate_left(7).wrapping_add(CODES[usize::from(byte)])
}

fn hash(word: &[u8]) -> u64 {
    word.iter().copied().fold(0, extend)
}

/// The words that a record must have, for a term to stand alone in it.
pub(super) fn words_of(term: &[u8]) -> Vec<u64> {
    let mut words = Vec::from_iter(term.split(|byte| !byte.is_ascii_alphanumeric()));
    // The end of a date may run on into its time.
    if words.len() > 1 {
        words.pop();
    }
    words.into_iter().filter(|word| !word.is_empty()).map(hash).collect()
}

pub(super) struct Filter(Vec<u64>);

impl Filter {
    pub(super) fn of<'r>(records: impl Iterator<Item = &'r [u8]>, packed_bytes: usize) -> Self {
        let (mut filter, mut words) = (Self(vec![0; (packed_bytes / SHARE / 8).max(1)]), [0; 256]);
        for record in records {
            let mut word = 0;
            for part in record.chunks(words.len() - 1) {
                // Nothing here branches on a byte, since the ends of words cannot be predicted.
                let mut count = 0u8;
                for &byte in part {
                    let is_in_word = CODES[usize::from(byte)] != 0;
                    words[usize::from(count)] = word;
                    count = count.wrapping_add(u8::from(!is_in_word & (word != 0)));
                    word = extend(word, byte) & u64::from(is_in_word).wrapping_neg();
                }
                words[..usize::from(count)].iter().for_each(|&word| filter.add(word));
            }
            filter.add(word);
            // A word also begins after an escape such as "\n".
            for at in memchr::memchr_iter(b'\\', record) {
                if let [b'n' | b'r' | b't', rest @ ..] = &record[at + 1..] {
                    filter.add(rest.iter().copied().take_while(u8::is_ascii_alphanumeric).fold(0, extend));
                }
            }
        }
        filter
    }

    /// A word's cell, and its bits there.
    fn place(&self, word: u64) -> (usize, u64) {
        let product = u128::from(word) * 0xbf58_476d_1ce4_e5b9;
        let mixed = product as u64 ^ (product >> 64) as u64;
        let bits = 1 << (mixed & 63) | 1 << (mixed >> 6 & 63) | 1 << (mixed >> 12 & 63) | 1 << (mixed >> 18 & 63);
        ((((mixed >> 32) * self.0.len() as u64) >> 32) as usize, bits)
    }

    fn add(&mut self, word: u64) {
        let (cell, bits) = self.place(word);
        self.0[cell] |= bits;
    }

    pub(super) fn may_hold(&self, words: &[u64]) -> bool {
        words
            .iter()
            .map(|&word| self.place(word))
            .all(|(at, bits)| self.0.get(at).is_some_and(|cell| cell & bits == bits))
    }
}

fn key_of(blocks: &[Arc<BlockEntry>]) -> u128 {
    xxh3_128(&Vec::from_iter(VERSION.iter().copied().chain(blocks.iter().flat_map(|entry| entry.blob.to_le_bytes()))))
}

/// The filters of some blocks, if they were kept.
pub(super) fn recall(reader: &Reader, blocks: &[Arc<BlockEntry>]) -> Option<Vec<Filter>> {
    let bytes = reader.store.recall(reader.run.meta.id, key_of(blocks)).ok()??;
    let mut rest = bytes.as_chunks().0;
    let next = |_| {
        let (length, cells) = rest.split_first()?;
        let own;
        (own, rest) = cells.split_at_checked(u64::from_le_bytes(*length) as usize)?;
        Some(Filter(own.iter().copied().map(u64::from_le_bytes).collect()))
    };
    blocks.iter().map(next).collect()
}

/// They only save time, so a store that cannot take them is no reason to end a question.
pub(super) fn keep(reader: &Reader, blocks: &[Arc<BlockEntry>], filters: impl Iterator<Item = Filter>) {
    let mut bytes = Vec::new();
    for Filter(cells) in filters {
        [cells.len() as u64].iter().chain(&cells).for_each(|cell| bytes.extend(cell.to_le_bytes()));
    }
    let store = &reader.store;
    if let Err(error) = store.check_writable().and_then(|()| store.remember(reader.run.meta.id, key_of(blocks), bytes))
    {
        tracing::debug!("the words of some blocks were not remembered: {error}");
    }
}
