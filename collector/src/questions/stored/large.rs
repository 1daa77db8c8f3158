//! One large execution of a stored run, as the [`Bulk`] that excerpts are cut from.

use std::{ops::Range, rc::Rc};

use bytes::Bytes;
use prober_provenance::{
    ExecutionId, Input, RecordId,
    internal::{Bulk, Extent},
};

use super::{super::asking::Result, Stored, blocks::Blocks, outlines::Selection};

pub(super) struct Large<'s, 'a> {
    pub(super) stored: &'s Stored<'a>,
    pub(super) id: ExecutionId,
    pub(super) blocks: Rc<Blocks>,
}

impl Large<'_, '_> {
    fn is_linked(&self, input: Input, record: RecordId) -> Result<bool> {
        let (links, catalog) = (&mut *self.stored.links.borrow_mut(), &mut *self.stored.catalog.borrow_mut());
        Ok(links.link(catalog, self.id, input)?.is_some_and(|link| link.written == record))
    }

    /// The position within this execution of a record of a stream, if it has that record.
    fn own(&self, stream: u32, position: u64) -> Result<Option<u64>> {
        let (capture, entry) = (
            self.stored.execution(self.id).capture.number,
            self.stored.catalog.borrow_mut().reader.entry(stream, position)?,
        );
        Ok(entry.filter(|entry| entry.capture == capture).map(|entry| entry.local(position)))
    }
}

impl Bulk for Large<'_, '_> {
    fn extent(&self) -> Rc<Extent> {
        self.blocks.extent.clone()
    }

    fn read(&self, indexes: Range<u32>) -> Result<Vec<Bytes>> {
        self.blocks.read(&self.stored.catalog.borrow(), indexes)
    }

    fn find(&self, terms: &[Bytes], most: usize) -> Result<Vec<u32>> {
        self.blocks.find(&self.stored.catalog.borrow(), terms, most)
    }

    fn output_index(&self, position: u64) -> Result<Option<u32>> {
        if self.stored.recast_of(self.id.dataset).is_some() {
            return Ok(Some(0));
        }
        Ok(self.own(self.stored.run.graph().get(self.id.dataset).stream, position)?.map(|local| (local - 1) as u32))
    }

    fn reads_of(&self, record: RecordId) -> Result<Vec<Input>> {
        let (run, input) = (self.stored.run, |position| Input { dataset: record.dataset, position });
        let stream = run.stream_of(RecordId { read_by: Some(self.id.dataset), ..record });
        if stream == run.stream_of(record) {
            return Ok(Vec::from_iter(self.own(stream, record.position)?.map(input)));
        } else if self.is_linked(input(record.position), record)? {
            return Ok(vec![input(record.position)]);
        }
        let (mut positions, mut inputs) = (vec![record.position], Vec::new());
        positions.extend(self.stored.links.borrow_mut().likely_reads(
            &mut self.stored.catalog.borrow_mut(),
            self.id,
            record,
        )?);
        positions.sort_unstable();
        positions.dedup();
        for position in positions {
            if let Some(local) = self.own(stream, position)?
                && self.is_linked(input(local), record)?
            {
                inputs.push(input(local));
            }
        }
        Ok(inputs)
    }

    fn excerpt(&self, inputs: &[Range<u32>], outputs: &[Range<u32>]) -> Result<()> {
        let outputs = outputs.iter().map(|range| u64::from(range.start) + 1..=u64::from(range.end)).collect();
        let ports = [outputs].into_iter().chain(self.blocks.positions(inputs)).collect();
        self.stored.load_selection(self.id, Selection { ports, extent: Some(self.extent()), made_up: None }).map(drop)
    }
}
