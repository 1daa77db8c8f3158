//! A random pipeline, and the truth about it by running it on every subset of its sources.

use std::ops::RangeInclusive;

use proptest::{collection::vec, prelude::*};

use crate::tools::{LETTERS, Mask, Row, Tool, Words, text};

/// What else is the matter with an operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quirk {
    None,
    /// It writes an exact specification, if it is a tool that can.
    Specified,
    /// It fails, and writes nothing, on fewer inputs than this.
    CrashesBelow(usize),
    /// It fails, and writes nothing, if any of its inputs is empty.
    NeedsEachInput,
    /// One replay in so many times out.
    TimesOut(u64),
    NeverReplayed,
    /// Only this many of its last inputs are searched.
    Windowed(usize),
    /// It has so many executions, and equal records go to the same one.
    Shuffled(u32),
    /// It has so many executions, among which equal records are split.
    Dealt(u32),
}

pub(crate) fn any_quirk() -> BoxedStrategy<Quirk> {
    prop_oneof![
        6 => Just(Quirk::None),
        2 => Just(Quirk::Specified),
        1 => (1..3usize).prop_map(Quirk::CrashesBelow),
        1 => Just(Quirk::NeedsEachInput),
        1 => (2..9u64).prop_map(Quirk::TimesOut),
        1 => Just(Quirk::NeverReplayed),
        1 => (3..9usize).prop_map(Quirk::Windowed),
        1 => prop_oneof![2..4u32, Just(11)].prop_map(Quirk::Shuffled),
        1 => prop_oneof![2..4u32, Just(11)].prop_map(Quirk::Dealt),
    ]
    .boxed()
}

#[derive(Clone, Debug)]
pub(crate) struct Stage {
    pub(crate) tool: Tool,
    pub(crate) quirk: Quirk,
    /// Datasets, by their place among the sources and then the stages.
    pub(crate) inputs: Vec<usize>,
}

impl Stage {
    pub(crate) fn executions(&self) -> u32 {
        if let Quirk::Shuffled(count) | Quirk::Dealt(count) = self.quirk { count } else { 1 }
    }

    /// The rows of an input that one execution reads.
    pub(crate) fn share(&self, rows: &[Row], execution: u32) -> Vec<Row> {
        let route =
            |row: &Row| if let Quirk::Dealt(_) = self.quirk { row.from.trailing_zeros() } else { row.words[0].into() };
        rows.iter().copied().filter(|row| route(row) % self.executions() == execution).collect()
    }

    /// `None` if it crashes.
    pub(crate) fn run(&self, inputs: &[Vec<Row>]) -> Option<Vec<Row>> {
        let crashes = matches!(self.quirk, Quirk::CrashesBelow(least) if inputs.concat().len() < least)
            || (self.quirk == Quirk::NeedsEachInput && inputs.iter().any(Vec::is_empty));
        (!crashes).then(|| self.tool.run(&inputs[0], &inputs[inputs.len() - 1]))
    }

    /// What each execution writes.
    pub(crate) fn outputs(&self, data: &[Vec<Row>]) -> impl Iterator<Item = Option<Vec<Row>>> {
        let inputs = move |at| Vec::from_iter(self.inputs.iter().map(|&input| self.share(&data[input], at)));
        (0..self.executions()).map(move |execution| self.run(&inputs(execution)))
    }
}

#[derive(Clone)]
pub(crate) struct Case {
    /// Each record's key and amount. Few enough differ that some are equal.
    records: Vec<(u8, u8)>,
    /// How many of them are in the second source.
    second: usize,
    pub(crate) stages: Vec<Stage>,
}

/// Each dataset on a line.
impl std::fmt::Debug for Case {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        for (at, rows) in self.run(self.everything()).iter().enumerate() {
            let stage = at.checked_sub(SOURCES).map(|at| &self.stages[at]);
            let made = stage.map_or("source".into(), |it| format!("{:?} of {:?}, {:?}", it.tool, it.inputs, it.quirk));
            writeln!(out, "{at} {made}: {}", Vec::from_iter(rows.iter().map(|row| text(row.words))).join(", "))?;
        }
        Ok(())
    }
}

pub(crate) const SOURCES: usize = 2;

pub(crate) fn case(
    records: RangeInclusive<usize>,
    tool: BoxedStrategy<Tool>,
    quirk: BoxedStrategy<Quirk>,
) -> BoxedStrategy<Case> {
    let record = (prop_oneof![0..2u8, 0..5u8], 1..6u8);
    let cases = (vec(record, records), 0..5usize, vec((tool, quirk, 0..60usize, any::<bool>()), 1..6));
    let cases = cases.prop_map(|(records, second, stages)| {
        let stages = (SOURCES..).zip(stages).map(|(at, (tool, quirk, other, swapped))| {
            let previous = if at == SOURCES { 0 } else { at - 1 };
            let mut inputs = vec![previous, if at == SOURCES { 1 } else { other % previous }];
            inputs.truncate(tool.inputs());
            inputs.rotate_left(swapped.into());
            // Dealing goes by lineage, which a subset can change. Prober takes each record to go where it went.
            let keeps_route = tool.is_per_record() || inputs.iter().all(|&input| input < SOURCES);
            let quirk = match quirk {
                Quirk::Dealt(count) if !keeps_route => Quirk::Shuffled(count),
                quirk => quirk,
            };
            Stage { tool, quirk, inputs }
        });
        Case { records, second, stages: stages.collect() }
    });
    let runs = |case: &Case| {
        let data = case.run(case.everything());
        let succeeds = case.stages.iter().all(|stage| stage.outputs(&data).all(|outputs| outputs.is_some()));
        succeeds && !data[case.last()].is_empty() && data.iter().all(|rows| rows.len() <= 32)
    };
    cases.prop_filter("it must run, and write a little", runs).boxed()
}

impl Case {
    pub(crate) fn everything(&self) -> Mask {
        (1 << self.records.len()) - 1
    }

    /// The same pipeline on some of the source records.
    pub(crate) fn only(&self, kept: Mask) -> Self {
        let places = || (0..self.records.len()).filter(|at| kept >> at & 1 == 1);
        let second = places().filter(|at| at + self.second >= self.records.len()).count();
        Self { records: places().map(|at| self.records[at]).collect(), second, stages: self.stages.clone() }
    }

    pub(crate) fn last(&self) -> usize {
        SOURCES + self.stages.len() - 1
    }

    /// Every dataset, from some of the source records.
    pub(crate) fn run(&self, kept: Mask) -> Vec<Vec<Row>> {
        let mut data = vec![Vec::new(); SOURCES];
        for (at, &(key, amount)) in self.records.iter().enumerate().filter(|(at, _)| kept >> at & 1 == 1) {
            data[usize::from(at + self.second >= self.records.len())].push(Row::new([LETTERS + key, amount], 1 << at));
        }
        for stage in &self.stages {
            let written = stage.outputs(&data).flatten().flatten().collect();
            data.push(written);
        }
        data
    }

    pub(crate) fn yields(&self, kept: Mask, words: Words) -> bool {
        self.run(kept)[self.last()].iter().any(|row| row.words == words)
    }

    /// For each subset of the sources, whether it yields a record.
    pub(crate) fn truth(&self, words: Words) -> Vec<bool> {
        (0..=self.everything()).map(|kept| self.yields(kept, words)).collect()
    }
}

/// The masks that hold and have no subset that does, in rising order.
pub(crate) fn minimal(holds: impl IntoIterator<Item = bool>) -> Vec<Mask> {
    let mut found: Vec<Mask> = Vec::new();
    for (mask, _) in (0..).zip(holds).filter(|(_, holds)| *holds) {
        if found.iter().all(|smaller| smaller & !mask != 0) {
            found.push(mask);
        }
    }
    found
}

pub(crate) fn bits(mask: Mask) -> impl Iterator<Item = Mask> {
    (0..Mask::BITS).map(|bit| 1 << bit).filter(move |bit| mask & bit != 0)
}
