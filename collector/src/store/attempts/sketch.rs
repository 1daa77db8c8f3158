//! Reading an attempt's port, and summing it up. The hashes are stored, and so are part of the store's format.

use std::ops::RangeInclusive;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::store::{CaptureMeta, Reader, Result, StoreError, model::Sketch};

const BUCKETS: u64 = 64;
pub(super) const EMPTY_BUCKET: u64 = u64::MAX;
const SHORTEST_OPENING: u64 = 32;
/// With more copies than this of the average record, one partition may well contain another by chance.
const REPETITIVE: f64 = 4.0;

/// How many records of a port are surely whole. The pipe may have been closed in the middle of a last one that has no
/// line end.
pub(super) fn whole_records(capture: &CaptureMeta, port: usize) -> u64 {
    let is_cut = capture.end.as_ref().is_some_and(|end| end.unterminated_ports.contains(&(port as u32)));
    capture.ports[port].seen.saturating_sub(is_cut.into())
}

/// Shows the records at these positions of a port, and tells how many there were. The rest are lost, expired or damaged.
pub(super) fn each_record(
    reader: &mut Reader,
    capture: &CaptureMeta,
    port: usize,
    positions: RangeInclusive<u64>,
    mut visit: impl FnMut(u64, &[u8]),
) -> Result<u64> {
    let (mut next, mut shown) = (*positions.start(), 0);
    while next <= *positions.end()
        && let Some(entry) = reader.local_entry_from(capture.number, port as u32, next)?
    {
        next = entry.last_local() + 1;
        let block = match reader.block_uncached(entry.clone()) {
            // The rest of the run must stay readable.
            Err(StoreError::Damaged(_)) => None,
            block => block?,
        };
        for (position, record) in block.iter().flat_map(|block| block.iter()) {
            if positions.contains(&entry.local(position)) {
                visit(entry.local(position), record);
                shown += 1;
            }
        }
    }
    Ok(shown)
}

pub(super) fn of(reader: &mut Reader, capture: &CaptureMeta, port: usize) -> Result<Sketch> {
    let whole = if port == 0 { 0 } else { whole_records(capture, port) };
    let (mut sketch, mut least, mut in_order) = (Sketch::default(), [EMPTY_BUCKET; BUCKETS as usize], 0);
    each_record(reader, capture, port, 1..=capture.ports[port].seen, |position, record| {
        let hash = xxh3_64(record);
        sketch.sum = sketch.sum.wrapping_add(hash);
        if position <= whole {
            let bucket = &mut least[(hash % BUCKETS) as usize];
            *bucket = hash.min(*bucket);
            in_order = xxh3_64_with_seed(&hash.to_le_bytes(), in_order);
            if position >= SHORTEST_OPENING && position.is_power_of_two() {
                sketch.openings.push(in_order);
            }
        }
    })?;
    if whole > 0 {
        sketch.is_repetitive = whole >= SHORTEST_OPENING && whole as f64 > REPETITIVE * distinct(&least);
        sketch.least = least.into();
    }
    Ok(sketch)
}

/// About how many different records there were: the more of them, the smaller the least hashes.
fn distinct(least: &[u64]) -> f64 {
    let filled = least.iter().filter(|&&hash| hash != EMPTY_BUCKET).count();
    (least.len() * filled) as f64 / least.iter().map(|&hash| hash as f64 / u64::MAX as f64).sum::<f64>()
}
