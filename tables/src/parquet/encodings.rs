//! The parts of a page that are decoded or checked here, because the `parquet` crate would hold all of them at once.

use bytes::Bytes;

use super::thrift::Input;
use crate::error::Error;

/// Repetition levels, which are runs of one level and runs of bit-packed levels.
#[derive(Default)]
pub(super) struct Levels {
    unread: Bytes,
    width: usize,
    left_in_run: u64,
    run: Run,
}

enum Run {
    Repeated(u8),
    Packed { bits: Bytes, at: usize },
}

impl Default for Run {
    fn default() -> Self {
        Self::Repeated(0)
    }
}

impl Levels {
    pub(super) fn new(encoded: Bytes, highest: i16) -> Self {
        Self { unread: encoded, width: (i16::BITS - highest.leading_zeros()) as usize, ..Self::default() }
    }

    pub(super) fn next(&mut self) -> Result<i16, Error> {
        if self.width == 0 {
            return Ok(0);
        }
        while self.left_in_run == 0 {
            self.begin_run()?;
        }
        self.left_in_run -= 1;
        match &mut self.run {
            Run::Repeated(level) => Ok((*level).into()),
            Run::Packed { bits, at } => {
                let low = *bits.get(*at / 8).ok_or_else(|| Error::corrupt("a page has too few levels"))?;
                let window = u16::from_le_bytes([low, bits.get(*at / 8 + 1).copied().unwrap_or(0)]) >> (*at % 8);
                *at += self.width;
                Ok((window & ((1 << self.width) - 1)) as i16)
            }
        }
    }

    /// The limit on nesting keeps a level within one byte.
    fn begin_run(&mut self) -> Result<(), Error> {
        let mut input = Input(&self.unread);
        let header = input.varint()?;
        let count = header >> 1;
        (self.left_in_run, self.run) = if header & 1 == 0 {
            (count, Run::Repeated(input.take(1)?[0]))
        } else {
            // Some writers leave out the padding of the last run.
            let bits = input.take(count.saturating_mul(self.width as u64).min(input.0.len() as u64))?;
            (count.saturating_mul(8), Run::Packed { bits: self.unread.slice_ref(bits), at: 0 })
        };
        self.unread = self.unread.slice_ref(input.0);
        Ok(())
    }
}

/// Splits off the levels that begin a page of version 1, after their length.
pub(super) fn split_levels(page: &Bytes) -> Result<(Bytes, Bytes), Error> {
    let mut input = Input(page);
    let length = input.take(4)?.iter().rev().fold(0, |length, &byte| (length << 8) | u64::from(byte));
    Ok((page.slice_ref(input.take(length)?), page.slice_ref(input.0)))
}

/// Passes over delta-encoded integers, of which there may be `most`, and says how many there are.
pub(super) fn skip_deltas(input: &mut Input, most: u64) -> Result<u64, Error> {
    let (block, miniblocks, count) = (input.varint()?, input.varint()?, input.varint()?);
    let per_miniblock = block.checked_div(miniblocks).filter(|&values| values > 0 && count <= most);
    let per_miniblock = per_miniblock.ok_or_else(|| Error::corrupt("a page has more lengths than values"))?;
    input.varint()?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        input.varint()?;
        for &width in input.take(miniblocks)? {
            if left > 0 {
                input.take((per_miniblock.saturating_mul(width.into()) / 8).min(input.0.len() as u64))?;
                left = left.saturating_sub(per_miniblock);
            }
        }
    }
    Ok(count)
}
