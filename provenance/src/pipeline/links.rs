//! Which written record each input is.
//!
//! Through a pipe or a file, the kth record read is the kth written. Elsewhere the host matches them by trace or by
//! content.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use crate::{
    evidence::Doubt,
    host::Host,
    model::{DatasetId, Digest, ExecutionId, Input, Port, RecordId, Result, Written},
    operator::{Captured, Terms},
    sets::{Subset, Unit},
};

/// Where an input came from.
#[derive(Clone, Copy)]
pub(super) enum Supply {
    /// The trail ends at this record.
    Origin(RecordId),
    Copy(Written, Digest),
    /// The input was not kept.
    Lost,
}

/// The inputs of an execution at which trails end, sorted by their names.
pub(super) type Origins = Rc<[(RecordId, Unit)]>;

pub(super) struct Links<'a> {
    host: Host<'a>,
    terms: Terms,
    followed: HashMap<(ExecutionId, Input), Supply>,
    relied_on: HashSet<(ExecutionId, Input)>,
    /// Also by the number of inputs, since an excerpt grows.
    origins: HashMap<(ExecutionId, u32), Origins>,
    pub(super) pipes: HashMap<(ExecutionId, DatasetId), Option<ExecutionId>>,
}

impl<'a> Links<'a> {
    pub(super) fn new(host: Host<'a>, terms: Terms) -> Self {
        let (followed, relied_on, origins, pipes) = Default::default();
        Self { host, terms, followed, relied_on, origins, pipes }
    }

    pub(super) fn follow(&mut self, execution: ExecutionId, input: Input) -> Result<Supply> {
        if let Some(&known) = self.followed.get(&(execution, input)) {
            return Ok(known);
        }
        let supply = self.look_up(execution, input)?;
        Ok(*self.followed.entry((execution, input)).or_insert(supply))
    }

    fn look_up(&self, execution: ExecutionId, input: Input) -> Result<Supply> {
        let Some(link) = self.host.records.link(execution, input)? else {
            self.host.ledger.doubt(execution.dataset, Doubt::Lost);
            return Ok(Supply::Lost);
        };
        if link.written.read_by.is_some() || self.terms.ends_at(self.host, input.dataset) {
            return Ok(Supply::Origin(link.written));
        }
        let (digest, _) = self.host.records.record(link.read)?;
        let copy = self.host.records.written(link.written, digest)?;
        Ok(copy.map_or(Supply::Origin(link.read), |copy| Supply::Copy(copy, digest)))
    }

    /// The answer rests on an input being the very copy that it is linked to. That is in doubt if the link is a guess,
    /// and other executions read other copies.
    pub(super) fn rely_on(&mut self, execution: ExecutionId, input: Input) -> Result<()> {
        let (records, operator) = (self.host.records, execution.dataset);
        if self.host.node(operator).executions > 1
            && self.relied_on.insert((execution, input))
            && let Some(link) = records.link(execution, input)?.filter(|link| link.is_guess)
            && records.readers(operator, input.dataset, records.record(link.read)?.0)?.len() > 1
        {
            self.host.ledger.doubt(operator, Doubt::SharedCopies);
        }
        Ok(())
    }

    pub(super) fn origins(&mut self, execution: ExecutionId, captured: &Captured) -> Result<Origins> {
        if let Some(known) = self.origins.get(&(execution, captured.len())) {
            return Ok(known.clone());
        }
        let mut origins = Vec::new();
        for port in captured.ports.iter().filter(|port| self.terms.ends_at(self.host, port.dataset)) {
            for index in port.indexes.clone() {
                origins.extend(
                    self.host.records.link(execution, captured.input(index))?.map(|link| (link.written, index)),
                );
            }
        }
        origins.sort_unstable();
        Ok(self.origins.entry((execution, captured.len())).or_insert(origins.into()).clone())
    }

    /// The inputs on a port at which the trail ends at one of some records.
    pub(super) fn inputs_named(
        &mut self,
        reader: ExecutionId,
        captured: &Captured,
        port: &Port,
        records: &[RecordId],
    ) -> Result<Subset> {
        let mut records = records.iter().filter(|record| record.dataset == port.dataset).peekable();
        if records.peek().is_none() || !self.terms.ends_at(self.host, port.dataset) {
            let read = &captured.read_positions[port.indexes.start as usize..port.indexes.end as usize];
            let unwritten = records.filter(|record| record.read_by == Some(reader.dataset));
            let offsets = unwritten.filter_map(|record| read.binary_search(&record.position).ok());
            return Ok(offsets.map(|offset| port.indexes.start + offset as u32).collect());
        }
        let origins = self.origins(reader, captured)?;
        let reads = |&record| {
            origins[origins.partition_point(|it| it.0 < record)..].iter().take_while(move |it| it.0 == record)
        };
        Ok(records.flat_map(reads).map(|(_, index)| index).collect())
    }

    /// The inputs met so far that nothing wrote, although their dataset has an operator.
    pub(super) fn unwritten(&self) -> impl Iterator<Item = RecordId> {
        self.followed.values().filter_map(|supply| match supply {
            Supply::Origin(record) if !self.terms.ends_at(self.host, record.dataset) => Some(*record),
            _ => None,
        })
    }
}

/// Whether what one execution wrote reached a port of another as it was written.
pub(super) fn is_pipe(writer: &Captured, reader: &Captured, port: &Port) -> bool {
    let read = port.indexes.start as usize..port.indexes.end as usize;
    if writer.whole && reader.whole {
        return *writer.outputs == reader.inputs[read];
    }
    let written = writer.excerpt_of.as_ref().map_or(writer.outputs.len(), |extent| extent.outputs as usize);
    let all_read = reader.excerpt_of.iter().flat_map(|extent| &extent.ports).find(|it| it.dataset == port.dataset);
    if writer.is_all_kept() && reader.is_all_kept() && written != all_read.unwrap_or(port).indexes.len() {
        return false;
    }
    // One of the two is behind, or a window. They must agree wherever both have a record.
    let mut agreements = read.filter_map(|index| {
        Some(writer.outputs[writer.output_at(reader.read_positions[index])? as usize] == reader.inputs[index])
    });
    agreements.next() == Some(true) && agreements.all(|agrees| agrees)
}
