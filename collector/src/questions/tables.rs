//! Loading an execution's records for a search.
//!
//! A finished execution is loaded whole. Of an endless or very large one, a window is: the inputs that lead up to the
//! output in question. An operator cannot have used what it had not yet been given, so that bound is no guess.

use std::{ops::RangeInclusive, rc::Rc};

use foldhash::HashSet;
use prober_proto::v1;
use prober_provenance::{ExecutionId, Port, Run, Table, Value};

use xxhash_rust::xxh3::xxh3_128;

use super::captured::{Captured, Execution, Result};
use crate::store::{BlockEntry, CaptureMeta, call_range};

/// What a loaded record takes beyond its bytes.
const RECORD_OVERHEAD: u64 = 100;

pub(super) struct Loaded {
    pub(super) table: Rc<Table>,
    pub(super) outputs: HashSet<Value>,
}

impl Captured<'_> {
    pub(super) fn load(&mut self, id: ExecutionId, focus: Option<u64>) -> Result<&Loaded> {
        if !self.tables.contains_key(&id) {
            let table = self.read_table(id, focus)?;
            self.tables.insert(id, Loaded { outputs: table.outputs.iter().copied().collect(), table: Rc::new(table) });
        }
        Ok(&self.tables[&id])
    }

    fn read_table(&mut self, id: ExecutionId, focus: Option<u64>) -> Result<Table> {
        let Execution { capture, call, .. } = self.execution(id).clone();
        let everything: Vec<_> = capture.ports.iter().map(|port| 1..=port.seen).collect();
        let ranges = match &call {
            Some(call) => [0, 1].map(|port| call_range(call, port)).map(|r| r.start..=r.end.saturating_sub(1)).to_vec(),
            None => self.window(&capture, focus)?.unwrap_or(everything.clone()),
        };
        let mut table = Table { clipped: call.is_none() && ranges[1..] != everything[1..], ..Table::default() };
        let (graph, mut outputs) = (self.graph, Vec::new());
        let inputs = capture.operator().inputs.iter().filter_map(|input| graph.id(&input.dataset));
        for ((port, dataset), range) in (1..).zip(inputs).zip(&ranges[1..]) {
            let (start, equality) = (table.values.len() as u32, &graph.get(dataset).equality);
            // A source that was read whole is linked by position, so its JSON need not be parsed.
            let by_position =
                graph.get(dataset).inputs.is_empty() && capture.operator().inputs[port as usize - 1].verbatim;
            self.reader.each_local(capture.number, port, range.clone(), |local, position, record| {
                table.values.push(Value(if by_position { xxh3_128(&record) } else { equality.digest(&record).0 }));
                table.texts.push(record);
                table.positions.push(local);
                table.read_positions.push(position);
            })?;
            table.ports.push(Port { dataset, indexes: start..table.values.len() as u32 });
        }
        let (equality, wanted) = (&graph.get(id.dataset).equality, self.wanted.as_ref().filter(|w| w.0 == id.dataset));
        self.reader.each_local(capture.number, 0, ranges[0].clone(), |_, position, record| {
            let value = Value(equality.digest(&record).0);
            self.replays
                .wanted
                .extend(wanted.filter(|(_, meets)| meets(&record, capture.ports[0].header.as_ref())).map(|_| value));
            outputs.push(value);
            table.output_positions.push(position);
        })?;
        table.outputs = outputs.into();

        let expected: u64 = ranges.iter().map(|range| (range.end() + 1).saturating_sub(*range.start())).sum();
        let succeeded =
            call.map_or(capture.outcome() == Some(v1::Outcome::Succeeded) && ranges == everything, |call| !call.failed);
        table.whole = succeeded && (table.values.len() + table.outputs.len()) as u64 == expected;
        Ok(table)
    }

    /// The positions to load on each port, if not all.
    fn window(&mut self, capture: &CaptureMeta, focus: Option<u64>) -> Result<Option<Vec<RangeInclusive<u64>>>> {
        let config = &self.asking.shared.config;
        let records: u64 = capture.ports.iter().map(|port| port.stored).sum::<u64>().max(1);
        let weight = capture.ports[1..].iter().map(|port| port.raw_bytes).sum::<u64>() + RECORD_OVERHEAD * records;
        let fits = weight <= config.max_search_input;
        let length = u64::from(config.window).min(config.max_search_input / weight.div_ceil(records) / 2).max(1);
        let short = capture.ports[1..].iter().all(|port| port.seen <= length);
        if fits && (short || (capture.end.is_some() && capture.expired() == 0)) {
            return Ok(None);
        }

        let entry = focus.map(|position| self.reader.entry(capture.ports[0].stream, position)).transpose()?.flatten();
        let output = match entry.as_ref().zip(focus) {
            Some((entry, position)) => entry.local(position),
            None => self.output_at_anchor(capture)?,
        };
        let block = self.reader.local_entry_from(capture.number, 0, output)?;
        // A mark is for the end of a block, and the output may be at its start.
        let later_outputs = block.as_ref().map_or(0, |block| block.last_local() - output);
        let ranges = capture.ports.iter().enumerate().map(|(port, meta)| {
            let mark = port.checked_sub(1).and_then(|input| block.as_ref()?.inputs_read.get(input).copied());
            // Without a mark, as for a file, the best guess is that the operator keeps in step.
            let in_step = u128::from(output) * u128::from(meta.seen) / u128::from(capture.ports[0].seen.max(1));
            let middle = mark.unwrap_or(in_step as u64).min(meta.seen);
            // A little of what follows is kept, for the other outputs that the same answer may need.
            middle.saturating_sub(length + later_outputs) + 1..=meta.seen.min(middle + length / 8)
        });
        Ok(Some(ranges.collect()))
    }

    /// The first output that can have come after the record asked about, or else the last.
    fn output_at_anchor(&mut self, capture: &CaptureMeta) -> Result<u64> {
        let (mut low, mut high) = (1, capture.ports[0].seen);
        while let Some((record, stored_at)) = self.anchor.filter(|_| low < high) {
            self.check()?;
            let (middle, port) = (low.midpoint(high), capture.port_of(self.graph.get(record.dataset).name()));
            let is_earlier = |entry: &BlockEntry| match port.and_then(|port| entry.inputs_read.get(port - 1)) {
                Some(&read) => read < record.position,
                None => entry.stored_at < stored_at,
            };
            match self.reader.local_entry_from(capture.number, 0, middle)? {
                Some(entry) if is_earlier(&entry) => low = entry.last_local() + 1,
                _ => high = middle,
            }
        }
        Ok(high)
    }
}
