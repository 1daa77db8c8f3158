//! Finding a stream's records by content or by key.
//!
//! One key per record would cost more than the capture itself, so an index is built in bulk: in the background, or
//! when a question first needs it. An entry is 32 bits of hash and 32 of position. New entries gather in memory, and
//! are sorted into a segment on disk when there are enough; a lookup reads one small page of each segment. A match is
//! only a candidate, and is checked against the record.

use std::{num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;
use prober_proto::{Digest, Equality, field_at, internal::as_indexed, v1};
use prost::Message;
use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::{BlockEntry, Change, Durability, Reader, Result, keys::Table, model::Segment};
use crate::projection::fields_on;

const FULL_SEGMENT: usize = 1 << 20;
/// Fewer entries than this are quicker to work out again than they are worth in space.
const SMALLEST_SEGMENT: usize = 1 << 15;
const ENTRIES_PER_PAGE: usize = 256;
const OPEN_INDEXES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// Bounds the entries in memory, over all indexes, to 128 MiB.
const MOST_UNSEALED: usize = 16 << 20;

/// What a stream's records are looked up by.
pub(crate) struct Index {
    stream: u32,
    id: u64,
    by: By,
}

enum By {
    Value(Equality),
    /// A dotted path.
    Key(String),
}

impl Index {
    pub(crate) fn by_value(stream: u32, ignore: &[String], header: Option<&v1::Header>) -> Self {
        let header = header.filter(|_| !ignore.is_empty());
        let columns = header.into_iter().flat_map(|header| &header.columns).map(String::as_str);
        let name: Vec<&str> =
            ["value"].into_iter().chain(ignore.iter().map(String::as_str)).chain([""]).chain(columns).collect();
        Self { stream, id: xxh3_64(name.join("\0").as_bytes()), by: By::Value(Equality::new(ignore, header)) }
    }

    pub(crate) fn by_key(stream: u32, path: &str) -> Self {
        Self { stream, id: xxh3_64(format!("key\0{path}").as_bytes()), by: By::Key(path.into()) }
    }

    /// The digest under which [`Index::by_key`] files a key.
    pub(crate) fn key_digest(key: &str) -> Digest {
        Digest(xxh3_128(key.as_bytes()))
    }

    fn each_digest(&self, record: &[u8], header: Option<&v1::Header>, mut visit: impl FnMut(Digest)) {
        match &self.by {
            By::Value(equality) => visit(equality.digest(record)),
            By::Key(path) => {
                let fields = fields_on(std::slice::from_ref(path), record, header).unwrap_or_default();
                for key in field_at(&fields, path).into_iter().filter_map(key_text) {
                    visit(Self::key_digest(&if header.is_some() { as_indexed(&key) } else { key.as_str().into() }));
                }
            }
        }
    }
}

/// A key as text, so that 7 equals "7" and 7.0. `None` for what cannot be a key.
pub(crate) fn key_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => {
            let text = number.as_str();
            let whole = text.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
            Some(whole.map_or(text, |(whole, _)| whole).to_owned())
        }
        Value::Bool(flag) => Some(flag.to_string()),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}

/// One index's progress.
#[derive(Default)]
struct Progress {
    /// `None` until they have been read.
    segments: Option<Vec<Segment>>,
    /// Covers positions `first..=through`.
    unsealed: Vec<u64>,
    sorted: bool,
    first: u64,
    through: u64,
}

type Shared = Arc<Mutex<Progress>>;

/// The indexes in use, by run, stream and id.
pub(super) struct Indexes(Mutex<LruCache<[u64; 3], Shared>>);

impl Default for Indexes {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(OPEN_INDEXES)))
    }
}

impl Indexes {
    fn crowded(&self) -> bool {
        let open = self.0.lock();
        open.iter().filter_map(|(_, index)| index.try_lock().map(|index| index.unsealed.len())).sum::<usize>()
            > MOST_UNSEALED
    }

    pub(super) fn forget_all(&self) {
        self.0.lock().clear();
    }

    pub(super) fn forget_run(&self, run: u64) {
        let mut open = self.0.lock();
        let names: Vec<_> = open.iter().map(|(name, _)| *name).filter(|name| name[0] == run).collect();
        names.iter().for_each(|name| drop(open.pop(name)));
    }
}

fn page_of(entry: u64, page_bits: u32) -> u64 {
    entry.checked_shr(64 - page_bits).unwrap_or(0)
}

fn hash_bits(digest: Digest) -> u64 {
    digest.0 as u64 & !u64::from(u32::MAX)
}

impl Reader {
    fn name(&self, index: &Index) -> [u64; 3] {
        [self.run.meta.id, index.stream.into(), index.id]
    }

    fn progress(&self, index: &Index) -> Shared {
        self.store.indexes.0.lock().get_or_insert(self.name(index), Shared::default).clone()
    }

    /// Indexes up to `blocks` more blocks, and tells whether that was all. With `settle`, the end of it goes to disk.
    pub(crate) fn extend_index(&self, index: &Index, blocks: usize, settle: bool) -> Result<bool> {
        let (shared, name) = (self.progress(index), self.name(index));
        let progress = &mut *shared.lock();
        if progress.segments.is_none() {
            let mut segments = Vec::new();
            self.store.scan(Table::Segment.all(&name), |segment| {
                segments.push(segment);
                Ok(true)
            })?;
            progress.through = segments.last().map_or(0, |segment: &Segment| segment.last);
            progress.segments = Some(segments);
        }
        let last = self.run.meta.streams[index.stream as usize].last;
        for _ in 0..blocks {
            let next = (progress.through < last).then(|| self.entry_from(index.stream, progress.through + 1));
            let Some(entry) = next.transpose()?.flatten() else {
                progress.through = progress.through.max(last);
                if progress.unsealed.len() >= SMALLEST_SEGMENT && (settle || self.store.indexes.crowded()) {
                    self.seal_if_possible(name, progress);
                }
                return Ok(true);
            };
            if progress.unsealed.len() >= MOST_UNSEALED || entry.last() - progress.first > u32::MAX.into() {
                self.seal(name, progress)?;
            } else if progress.unsealed.len() >= FULL_SEGMENT {
                self.seal_if_possible(name, progress);
            }
            if progress.unsealed.is_empty() {
                progress.first = entry.first;
            }
            let header = self.run.header_of(&entry);
            for (position, record) in self.block_uncached(entry.clone())?.iter().flat_map(|block| block.iter()) {
                let offset = position - progress.first;
                index.each_digest(record, header, |digest| progress.unsealed.push(hash_bits(digest) | offset));
            }
            (progress.through, progress.sorted) = (entry.last(), false);
        }
        Ok(false)
    }

    /// A store that cannot be written still answers, from entries in memory.
    fn seal_if_possible(&self, name: [u64; 3], progress: &mut Progress) {
        if self.store.check_writable().is_ok()
            && let Err(error) = self.seal(name, progress)
        {
            tracing::debug!("an index stays in memory: {error}");
        }
    }

    fn seal(&self, name: [u64; 3], progress: &mut Progress) -> Result<()> {
        if progress.unsealed.is_empty() {
            return Ok(());
        }
        progress.unsealed.sort_unstable();
        let page_bits = (progress.unsealed.len() / ENTRIES_PER_PAGE).max(1).ilog2();
        let segment = Segment { first: progress.first, last: progress.through, page_bits };
        let prefix = [&name[..], &[segment.last]].concat();
        let pages = progress.unsealed.chunk_by(|&left, &right| page_of(left, page_bits) == page_of(right, page_bits));
        let pages = pages.map(|page| {
            let key = Table::Page.key(&[&prefix[..], &[page_of(page[0], page_bits)]].concat());
            Change::Put(key, page.iter().flat_map(|entry| entry.to_le_bytes()).collect())
        });
        let changes = pages.chain([Change::Put(Table::Segment.key(&prefix), segment.encode_to_vec())]).collect();
        self.store.write_derived(self.run.meta.id, changes, Durability::Lazy)?;
        progress.segments.get_or_insert_default().push(segment);
        progress.unsealed = Vec::new();
        Ok(())
    }

    /// Shows the block and the position of each record that the index files under a digest, in order, while `visit`
    /// returns true.
    pub(crate) fn look_up(
        &mut self,
        index: &Index,
        digest: Digest,
        mut visit: impl FnMut(Arc<BlockEntry>, u64) -> bool,
    ) -> Result<()> {
        let hash = hash_bits(digest);
        let (segments, mut latest) = self.progress_for(index, hash)?;
        for segment in segments.iter().map(Some).chain([None]) {
            let mut candidates = match segment {
                Some(segment) => self.candidates(index, segment, hash)?,
                None => std::mem::take(&mut latest),
            };
            candidates.dedup();
            for position in candidates {
                let Some((entry, record)) = self.record(index.stream, position)? else { continue };
                let mut matches = false;
                index.each_digest(&record, self.run.header_of(&entry), |other| matches |= other == digest);
                if matches && !visit(entry, position) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn candidates(&self, index: &Index, segment: &Segment, hash: u64) -> Result<Vec<u64>> {
        let key = [&self.name(index)[..], &[segment.last, page_of(hash, segment.page_bits)]].concat();
        let page = self.store.engine.get(&Table::Page.key(&key))?.unwrap_or_default();
        let entries: Vec<u64> = page.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        Ok(positions_of(&entries, hash, segment.first))
    }

    /// The segments that have not expired, and the candidates for a hash that are in none yet.
    fn progress_for(&self, index: &Index, hash: u64) -> Result<(Vec<Segment>, Vec<u64>)> {
        let stream = &self.run.meta.streams[index.stream as usize];
        loop {
            let shared = self.progress(index);
            let mut progress = shared.lock();
            // It may be behind, or have been pushed out of memory.
            if progress.segments.is_none() || progress.through < stream.last {
                drop(progress);
                self.extend_index(index, usize::MAX, false)?;
                continue;
            }
            if !std::mem::replace(&mut progress.sorted, true) {
                progress.unsealed.sort();
            }
            let kept = progress.segments.iter().flatten().filter(|segment| segment.last > stream.expired_through);
            return Ok((kept.cloned().collect(), positions_of(&progress.unsealed, hash, progress.first)));
        }
    }
}

/// The positions that some sorted entries, which count from `first`, have for a hash.
fn positions_of(entries: &[u64], hash: u64, first: u64) -> Vec<u64> {
    let from = entries[entries.partition_point(|&entry| entry < hash)..].iter();
    from.map(|entry| entry ^ hash)
        .take_while(|&offset| offset <= u32::MAX.into())
        .map(|offset| first + offset)
        .collect()
}
