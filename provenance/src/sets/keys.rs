//! The inputs that share an output's key, and the rows that their own keys lead to.
//!
//! Nothing here knows which columns are keys. It lists every way in which values match, as strands, and executions
//! then show which strands are needed.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::{
    cells::{Column, Layout, holds_part},
    oracle::{Subset, Unit},
    texts::Texts,
    words::hash,
};
use crate::model::Result;

const SAMPLED: u32 = 32;
const MOST_VALUES: usize = 32;
const MOST_ROOTS: usize = 256;
/// Marks a column that has a value as a part of its cell, which is a likelier accident.
const IN_PART: Column = 1 << 31;
const MOST_COLUMNS: usize = 256;
/// Joins are followed only through so many cells, which are all in memory.
const MOST_CELLS: usize = 4 << 20;
/// One step of a join takes in so many records, or `FAN_OUT` for each that it starts from.
const STEP_RECORDS: u64 = 4096;
const FAN_OUT: u64 = 32;

/// How some inputs are reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    pub(crate) port: usize,
    /// The earlier key whose inputs hold the values. With none, the output does.
    pub(crate) parent: Option<usize>,
    /// Each column there, with the column here that has the same value.
    pub(crate) columns: Vec<(Column, Column)>,
}

impl Key {
    pub(crate) fn write_all(keys: &[Self]) -> Vec<u8> {
        let numbers = keys.iter().flat_map(|Self { port, parent, columns }| {
            let head = [*port, parent.map_or(0, |parent| parent + 1), columns.len()].map(|number| number as u32);
            head.into_iter().chain(columns.iter().flat_map(|&(from, to)| [from, to]))
        });
        numbers.flat_map(u32::to_le_bytes).collect()
    }

    pub(crate) fn read_all(bytes: &[u8]) -> Option<Vec<Self>> {
        let (mut numbers, mut keys) = (bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes), Vec::new());
        while let Some(port) = numbers.next() {
            let parent = (numbers.next()? as usize).checked_sub(1);
            let columns: Vec<_> =
                (0..numbers.next()?).map(|_| numbers.next().zip(numbers.next())).collect::<Option<_>>()?;
            (parent.is_none_or(|parent| parent < keys.len()) && !columns.is_empty()).then_some(())?;
            keys.push(Self { port: port as usize, parent, columns });
        }
        Some(keys)
    }
}

/// The inputs that a key reaches.
#[derive(Clone, Debug)]
pub(crate) struct Strand {
    pub(crate) key: Key,
    pub(crate) records: Subset,
}

/// One column of a port.
#[derive(Default)]
struct Values {
    /// Each input with a hash of its value, in order.
    by_input: Vec<(Unit, u32)>,
    /// The same, sorted by value.
    by_value: Vec<(u32, Unit)>,
    is_unique: bool,
}

impl Values {
    fn of(&self, inputs: &Subset) -> HashSet<u32> {
        let cells = inputs.iter().flat_map(|input| paired_with(&self.by_input, input));
        cells.collect()
    }

    /// `None` if there are more than `most`.
    fn holders(&self, values: &HashSet<u32>, most: u64) -> Option<Subset> {
        let mut holders = Vec::from_iter(
            values.iter().flat_map(|&value| paired_with(&self.by_value, value)).take(most.saturating_add(1) as usize),
        );
        holders.sort_unstable();
        (holders.len() as u64 <= most).then(|| holders.into_iter().collect())
    }
}

fn paired_with(sorted: &[(u32, u32)], left: u32) -> impl Iterator<Item = u32> {
    let from = sorted[sorted.partition_point(|pair| pair.0 < left)..].iter();
    from.take_while(move |pair| pair.0 == left).map(|pair| pair.1)
}

/// Follows keys through one list of texts.
pub(crate) struct Joiner<T> {
    texts: T,
    ports: Vec<Range<Unit>>,
    /// By port, once a join has been followed.
    tables: Vec<BTreeMap<Column, Values>>,
}

impl<T: Texts> Joiner<T> {
    pub(crate) fn new(texts: T, ports: Vec<Range<Unit>>) -> Self {
        Self { texts, ports, tables: Vec::new() }
    }

    fn each_record(&self, port: usize, mut visit: impl FnMut(Unit, Layout, &[u8])) -> Result<()> {
        let (indexes, mut layout) = (self.ports[port].clone(), None);
        self.texts.each_batch(indexes, &mut |first, batch| {
            let layout = *layout.get_or_insert_with(|| Layout::of(&batch[..batch.len().min(SAMPLED as usize)]));
            (first..).zip(batch).for_each(|(index, text)| visit(index, layout, text));
        })
    }

    /// The strands that start from an output's values, narrowest first.
    pub(crate) fn roots(&self, output: &Bytes) -> Result<Vec<Strand>> {
        let mut values = Vec::new();
        Layout::of(std::slice::from_ref(output)).each_cell(output, |column, value| values.push((column, value)));
        values.truncate(MOST_VALUES);
        let mut roots = Vec::new();
        for port in 0..self.ports.len() {
            let (mut classes, mut matched) = (HashMap::<Vec<(Column, Column)>, Subset>::default(), Vec::new());
            self.each_record(port, |index, layout, text| {
                matched.clear();
                layout.each_cell(text, |column, cell| {
                    for &(own, value) in &values {
                        if cell.eq_ignore_ascii_case(value) {
                            matched.push((own, column));
                        } else if holds_part(cell, value) {
                            matched.push((own, column ^ IN_PART));
                        }
                    }
                });
                matched.sort_unstable();
                matched.dedup();
                if !matched.is_empty() && !classes.contains_key(&matched) && classes.len() < MOST_ROOTS {
                    classes.insert(matched.clone(), Subset::new());
                }
                classes.get_mut(&matched).map(|class| class.insert(index));
            })?;
            // A record that matches in further columns, by chance, still has the key.
            roots.extend(classes.keys().map(|columns| {
                let wider = classes.iter().filter(|(other, _)| columns.iter().all(|pair| other.contains(pair)));
                let records = wider.fold(Subset::new(), |records, (_, class)| records | class);
                Strand { key: Key { port, parent: None, columns: columns.clone() }, records }
            }));
        }
        roots.sort_by_key(|root| (root.records.len(), root.key.port, root.key.columns.clone()));
        Ok(roots)
    }

    fn read_tables(&mut self) -> Result<()> {
        let mut cells = 0;
        for port in self.tables.len()..self.ports.len() {
            let mut table = BTreeMap::<Column, Values>::new();
            self.each_record(port, |index, layout, text| {
                layout.each_cell(text, |column, cell| {
                    cells += 1;
                    if cells <= MOST_CELLS && (table.len() < MOST_COLUMNS || table.contains_key(&column)) {
                        table.entry(column).or_default().by_input.push((index, hash(cell)));
                    }
                })
            })?;
            for values in table.values_mut() {
                values.by_value = values.by_input.iter().map(|&(input, value)| (value, input)).collect();
                values.by_value.sort_unstable();
                values.is_unique = values.by_value.windows(2).all(|pair| pair[0].0 != pair[1].0);
            }
            self.tables.push(table);
        }
        Ok(())
    }

    /// One more step from each of the strands that begin at `first`, to a port that its chain has not been to. The
    /// likeliest come first: a join mostly has a unique column on one side, and often one name on both.
    pub(crate) fn steps(&mut self, strands: &[Strand], first: usize) -> Result<Vec<Strand>> {
        self.read_tables()?;
        let most = STEP_RECORDS.max(FAN_OUT * strands[first..].iter().map(|strand| strand.records.len()).sum::<u64>());
        let mut steps = Vec::new();
        for (parent, strand) in strands.iter().enumerate().skip(first) {
            let chain = std::iter::successors(Some(strand), |strand| strand.key.parent.map(|parent| &strands[parent]));
            let visited = Vec::from_iter(chain.map(|strand| strand.key.port));
            for (&from, own) in &self.tables[strand.key.port] {
                let values = own.of(&strand.records);
                for (port, table) in self.tables.iter().enumerate().filter(|(port, _)| !visited.contains(port)) {
                    for (&to, other) in table {
                        let Some(records) = other.holders(&values, most).filter(|it| !it.is_empty()) else { continue };
                        let likeliness = (own.is_unique || other.is_unique, from == to);
                        let key = Key { port, parent: Some(parent), columns: vec![(from, to)] };
                        steps.push(((Reverse(likeliness), records.len()), Strand { key, records }));
                    }
                }
            }
        }
        steps.sort_by_key(|(rank, _)| *rank);
        let mut taken = Subset::new();
        let fits = |step: &Strand| {
            let fits = taken.union_len(&step.records) <= most;
            fits.then(|| taken |= &step.records).is_some()
        };
        Ok(steps.into_iter().map(|(_, step)| step).filter(fits).collect())
    }

    /// The strands of keys that served for another output. `None` if they do not fit this one.
    pub(crate) fn follow(&mut self, keys: &[Key], roots: &[Strand]) -> Result<Option<Vec<Strand>>> {
        if keys.iter().any(|key| key.parent.is_some()) {
            self.read_tables()?;
        }
        let mut strands = Vec::<Strand>::new();
        for key in keys.iter().filter(|key| key.port < self.ports.len()) {
            let records = match key.parent {
                None => {
                    let has_key = |root: &&Strand| {
                        root.key.port == key.port && key.columns.iter().all(|pair| root.key.columns.contains(pair))
                    };
                    Some(roots.iter().filter(has_key).fold(Subset::new(), |all, root| all | &root.records))
                }
                Some(parent) => strands.get(parent).and_then(|parent| {
                    let (own, other) = self.joined(parent, key)?;
                    other.holders(&own.of(&parent.records), u64::MAX)
                }),
            };
            let Some(records) = records else { return Ok(None) };
            strands.push(Strand { key: key.clone(), records });
        }
        Ok(Some(strands))
    }

    fn joined(&self, parent: &Strand, key: &Key) -> Option<(&Values, &Values)> {
        let (from, to) = key.columns[0];
        self.tables[parent.key.port].get(&from).zip(self.tables[key.port].get(&to))
    }

    /// The inputs from which some step leads nowhere, such as the orders that were never paid.
    pub(crate) fn dead_ends(&self, strands: &[Strand]) -> Subset {
        let mut dead = Subset::new();
        for strand in strands.iter().rev() {
            let Some(parent) = strand.key.parent.map(|parent| &strands[parent]) else { continue };
            let Some((own, other)) = self.joined(parent, &strand.key) else { continue };
            let reached = other.of(&(&strand.records - &dead));
            let leads_on = |input: Unit| paired_with(&own.by_input, input).any(|value| reached.contains(&value));
            dead.extend(parent.records.iter().filter(|&input| !leads_on(input)));
        }
        dead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_as_they_were_written_and_damaged_ones_are_not() {
        let keys = [
            Key { port: 1, parent: None, columns: vec![(0, 2), (1, u32::MAX)] },
            Key { port: 0, parent: Some(0), columns: vec![(3, 4)] },
        ];
        let bytes = Key::write_all(&keys);
        assert_eq!(Key::read_all(&bytes).unwrap(), keys);
        assert_eq!(Key::read_all(&bytes[..bytes.len() - 4]), None);
        assert_eq!(Key::read_all(&Key::write_all(&keys[1..])), None);
    }
}
