//! Working out what an execution would read, from what the operators before it would write.
//!
//! Through a pipe or a file, that is what was written, in that order. Through anything else, such as a shuffle or a
//! step that is not wrapped, it is the captured input less the copies that are no longer written.

use std::rc::Rc;

use foldhash::HashMap;

use super::{
    Bag, Inquiry, Note, count_in,
    world::{Change, World},
};
use crate::run::{DatasetId, ExecutionId, Fed, Port, RecordId, Result, Table, Value};

impl Inquiry<'_> {
    /// An execution's whole input in a world, port by port.
    pub(super) fn feed(&mut self, world: &mut World, execution: ExecutionId) -> Result<Rc<[Fed]>> {
        if let Some(feed) = world.feeds.get(&execution) {
            return Ok(feed.clone());
        }
        let (table, names) = (self.table(execution)?, self.names(execution)?);
        let mut feed = Vec::new();
        for port in &table.ports {
            if self.is_boundary(port.dataset) {
                feed.extend(port.indexes.clone().filter(|&i| world.contains(names[i as usize])).map(Fed::Captured));
                continue;
            }
            let change = self.change(world, port.dataset)?;
            let kept = self.kept(world, execution, port, &change)?;
            if let Some(writer) = self.piped_from(execution, port)? {
                let (written, upstream) = (self.outputs(world, writer)?, self.table(writer)?);
                // Two windows cover different stretches, so most of one's output is not the other's input.
                if !(world.all_but && (Rc::ptr_eq(&written, &upstream.outputs) || upstream.clipped || table.clipped)) {
                    feed.extend(self.in_written_order(&table, port, &kept, &written));
                    continue;
                }
            }
            feed.extend(kept.into_iter().map(Fed::Captured));
            // Nothing says whether new records would have got through, in what place, or to which execution.
            world.unsure |= !change.novel.is_empty();
            if self.run.execution_count(execution.dataset) == 1 {
                feed.extend(change.novel.iter().map(|&value| Fed::Novel(port.dataset, value)));
            }
        }
        Ok(world.feeds.entry(execution).or_insert(feed.into()).clone())
    }

    /// The captured inputs of a port that are still there, given how its dataset has changed.
    fn kept(&mut self, world: &World, execution: ExecutionId, port: &Port, change: &Change) -> Result<Vec<u32>> {
        let (table, names) = (self.table(execution)?, self.names(execution)?);
        let mut kept = Vec::new();
        let mut contested: HashMap<Value, Vec<u32>> = HashMap::default();
        for index in port.indexes.clone() {
            let value = table.values[index as usize];
            if change.copies.contains_key(&value) {
                contested.entry(value).or_default().push(index);
            } else if world.contains(names[index as usize]) {
                kept.push(index);
            }
        }
        let sole_writer = self.sole_writer(port.dataset)?;
        for (value, mut indexes) in contested {
            let total = match &sole_writer {
                Some((_, captured)) => count_in(captured, value),
                None => self.run.copies(port.dataset, value)?.len() as u32,
            };
            let changed = count_in(&change.copies, value);
            let have = if world.all_but { total.saturating_sub(changed) } else { changed };
            if world.all_but
                && have > 0
                && (indexes.len() as u32) < total
                && self.run.execution_count(execution.dataset) > 1
            {
                self.note(execution.dataset, Note::SharedCopies);
            }
            if have < total {
                let is_gone = |index: u32| {
                    world.gone.contains(&RecordId::new(port.dataset, table.read_positions[index as usize]))
                };
                indexes.sort_by_key(|&index| (is_gone(index), !self.routing.used(execution, table.input(index))));
                indexes.truncate(have.saturating_sub(self.turn(execution, port.dataset, value)) as usize);
            }
            kept.extend(indexes);
        }
        kept.sort_unstable();
        Ok(kept)
    }

    /// The one execution that wrote all of a dataset, and what it wrote.
    fn sole_writer(&mut self, dataset: DatasetId) -> Result<Option<(ExecutionId, Rc<Bag>)>> {
        match self.run.executions(dataset, 2)?[..] {
            [writer] if self.table(writer)?.whole => Ok(Some((writer, self.captured(writer)?))),
            _ => Ok(None),
        }
    }

    /// The execution whose output reached this port as it was written, as through a pipe or a file.
    pub(super) fn piped_from(&mut self, execution: ExecutionId, port: &Port) -> Result<Option<ExecutionId>> {
        let ([writer], 1) = (&self.run.executions(port.dataset, 2)?[..], self.run.execution_count(execution.dataset))
        else {
            return Ok(None);
        };
        let (written, table) = (self.table(*writer)?, self.table(execution)?);
        let read = port.indexes.start as usize..port.indexes.end as usize;
        if written.whole && table.whole {
            return Ok((*written.outputs == table.values[read]).then_some(*writer));
        }
        // One of the two is behind, or a window. They must agree wherever both have a record.
        let mut agreements = read.filter_map(|index| {
            let at = written.output_positions.binary_search(&table.read_positions[index]).ok()?;
            Some(written.outputs[at] == table.values[index])
        });
        Ok((agreements.next() == Some(true) && agreements.all(|agrees| agrees)).then_some(*writer))
    }

    /// The records that were written, as captured inputs wherever possible: those keep the fields that are ignored.
    fn in_written_order(&mut self, table: &Table, port: &Port, kept: &[u32], written: &[Value]) -> Vec<Fed> {
        let value_at = |index: &u32| table.values[*index as usize];
        if kept.iter().map(value_at).eq(written.iter().copied()) {
            return kept.iter().copied().map(Fed::Captured).collect();
        }
        let mut later = port.indexes.clone();
        let in_order = written.iter().map(|&value| later.find(|index| value_at(index) == value).map(Fed::Captured));
        if let Some(subsequence) = in_order.collect() {
            return subsequence;
        }
        self.reordered = true;
        let mut unused: HashMap<Value, Vec<u32>> = HashMap::default();
        kept.iter().rev().for_each(|index| unused.entry(value_at(index)).or_default().push(*index));
        let captured = |value: &Value| unused.get_mut(value).and_then(Vec::pop).map(Fed::Captured);
        written
            .iter()
            .map(captured)
            .zip(written)
            .map(|(fed, &value)| fed.unwrap_or(Fed::Novel(port.dataset, value)))
            .collect()
    }
}
