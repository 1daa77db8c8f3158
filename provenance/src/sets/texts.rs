//! Reading the bytes behind units.

use std::ops::Range;

use bytes::Bytes;

use crate::model::Result;

/// How much is read before it is scanned.
const BATCH_BYTES: usize = 16 << 20;

/// Texts that are read a block at a time, so that they are never all in memory.
pub(crate) trait Texts {
    /// The first of these, and as many of the next as come with it.
    fn block(&self, indexes: Range<u32>) -> Result<Vec<Bytes>>;

    fn get(&self, index: u32) -> Result<Bytes> {
        Ok(self.block(index..index + 1)?.pop().unwrap_or_default())
    }

    /// Shows them in batches, each with the index of its first.
    fn each_batch(&self, mut indexes: Range<u32>, visit: &mut dyn FnMut(u32, &[Bytes])) -> Result<()> {
        while !indexes.is_empty() {
            let (first, mut batch, mut bytes) = (indexes.start, Vec::new(), 0);
            while bytes < BATCH_BYTES && !indexes.is_empty() {
                let block = self.block(indexes.clone())?;
                bytes += block.iter().map(|text| text.len() + size_of::<Bytes>()).sum::<usize>();
                indexes.start += block.len().max(1) as u32;
                batch.extend(block);
            }
            visit(first, &batch);
        }
        Ok(())
    }
}

impl Texts for &[Bytes] {
    fn block(&self, indexes: Range<u32>) -> Result<Vec<Bytes>> {
        Ok(self[indexes.start as usize..indexes.end as usize].to_vec())
    }
}
