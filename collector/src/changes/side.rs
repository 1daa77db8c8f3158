//! One run's records of a dataset, as a comparison reads them.

use std::sync::Arc;

use prober_proto::{Equality, v1};
use xxhash_rust::xxh3::Xxh3;

use super::{
    Check,
    bags::{Key, Sequence, Span},
};
use crate::store::{BlockEntry, Dataset, Reader, RunState, Store, StoreError};

pub(super) struct Side<'a> {
    reader: Reader,
    dataset: Option<&'a Dataset>,
    pub(super) ignore: Vec<String>,
}

fn expired() -> StoreError {
    StoreError::Io("records expired while the runs were being compared: ask again".into())
}

impl<'a> Side<'a> {
    pub(super) fn new(
        store: &Arc<Store>,
        run: &Arc<RunState>,
        dataset: Option<&'a Dataset>,
        ignore: &[String],
    ) -> Self {
        Self { reader: Reader::new(store.clone(), run.clone()), dataset, ignore: ignore.to_vec() }
    }

    pub(super) fn header(&self) -> Option<&'a v1::Header> {
        self.dataset?.header.as_ref()
    }

    /// Partitions and calls are stored as they arrive, which means nothing.
    pub(super) fn has_an_order(&self) -> bool {
        self.dataset.is_some_and(|dataset| {
            dataset.captures.len() == 1 && self.reader.run.captures_of(dataset).all(|it| !it.open.has_calls)
        })
    }

    pub(super) fn last_position(&self) -> u64 {
        self.dataset.map_or(0, |dataset| self.reader.run.meta.streams[dataset.stream as usize].last)
    }

    pub(super) fn record(&mut self, position: u64) -> Result<bytes::Bytes, StoreError> {
        let stream = self.dataset.ok_or_else(expired)?.stream;
        Ok(self.reader.record(stream, position)?.ok_or_else(expired)?.1)
    }

    /// The first block that counts, of those that end at or after a position.
    pub(super) fn entry_from(&self, mut position: u64) -> Result<Option<Arc<BlockEntry>>, StoreError> {
        let Some(dataset) = self.dataset else { return Ok(None) };
        while let Some(entry) = self.reader.entry_from(dataset.stream, position)? {
            if self.reader.run.graph().counts(entry.capture) {
                return Ok(Some(entry));
            }
            position = entry.last() + 1;
        }
        Ok(None)
    }

    /// Looks at every block as it is stored, and unpacks none.
    pub(super) fn blocks<E: From<StoreError>>(&'a self, check: Check<'a, E>) -> Result<Blocks<'a, E>, E> {
        // Where columns are ignored, what a row's bytes mean depends on the header.
        let mut start = Xxh3::new();
        self.header().filter(|_| !self.ignore.is_empty()).inspect(|header| start.update(&header.raw));
        let (mut spans, mut next) = (Vec::new(), 1);
        while let Some(entry) = self.entry_from(next)? {
            check()?;
            let mut hasher = start.clone();
            hasher.update(&prost::Message::encode_to_vec(&self.reader.packed(&entry)?.ok_or_else(expired)?));
            spans.push(Span { first: entry.first, count: entry.count, digest: hasher.digest128() });
            next = entry.last() + 1;
        }
        Ok(Blocks { side: self, spans, equality: Equality::new(&self.ignore, self.header()), check })
    }
}

pub(super) struct Blocks<'a, E> {
    side: &'a Side<'a>,
    spans: Vec<Span>,
    equality: Equality,
    check: Check<'a, E>,
}

impl<E: From<StoreError>> Sequence for Blocks<'_, E> {
    type Error = E;

    fn spans(&self) -> &[Span] {
        &self.spans
    }

    fn keys(&self, span: &Span) -> Result<Vec<Key>, E> {
        (self.check)()?;
        let entry = self.side.entry_from(span.first)?.filter(|entry| entry.first == span.first).ok_or_else(expired)?;
        let block = self.side.reader.block_uncached(entry)?.ok_or_else(expired)?;
        Ok(block.records().iter().map(|record| Key::from(self.equality.digest(record))).collect())
    }
}
