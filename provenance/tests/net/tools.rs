//! Operators like those of a shell, on rows that remember which source records went into them.

use proptest::{prelude::*, sample::select};

/// A set of source records, as bits.
pub(crate) type Mask = u32;

/// Up to eight words: numbers below [`LETTERS`], and letters from there on. Zero ends the row.
pub(crate) type Words = [u8; 8];
pub(crate) const LETTERS: u8 = 200;

pub(crate) fn text(words: Words) -> String {
    let word = |&word: &u8| if word < LETTERS { word.to_string() } else { char::from(word - LETTERS + b'a').into() };
    Vec::from_iter(words.iter().take_while(|&&word| word > 0).map(word)).join(" ")
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Row {
    pub(crate) words: Words,
    pub(crate) from: Mask,
}

impl Row {
    pub(crate) fn new(words: impl IntoIterator<Item = u8>, from: Mask) -> Self {
        let mut row = Self { words: [0; 8], from };
        row.words.iter_mut().zip(words.into_iter().filter(|&word| word > 0)).for_each(|(place, word)| *place = word);
        row
    }

    fn key(&self) -> u8 {
        self.words[0]
    }

    fn amount(&self) -> usize {
        if self.words[1] < LETTERS { self.words[1].into() } else { 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tool {
    KeepEarlyKeys,
    KeepLarge,
    KeyOnly,
    MergeKeys,
    RaiseSmall,
    Sort,
    Reverse,
    SortedDistinct,
    Distinct,
    DropAdjacent,
    Repeated,
    HeavyKeys,
    SkipOne,
    Concat,
    Common,
    Join,
    SemiJoin,
    // None of those below is monotonic.
    AdjacentRepeats,
    RunLengths,
    CountKeys,
    First(usize),
    Last(usize),
    Number,
    SumByKey,
    MaxByKey,
    RareKeys,
    FirstOfKey,
    LastOfKey,
    Except,
    AntiJoin,
    LeftJoin,
    Zip,
}

use Tool::*;

const MONOTONIC: [Tool; 17] = [
    KeepEarlyKeys,
    KeepLarge,
    KeyOnly,
    MergeKeys,
    RaiseSmall,
    Sort,
    Reverse,
    SortedDistinct,
    Distinct,
    DropAdjacent,
    Repeated,
    HeavyKeys,
    SkipOne,
    Concat,
    Common,
    Join,
    SemiJoin,
];
const ERRATIC: [Tool; 16] = [
    AdjacentRepeats,
    RunLengths,
    CountKeys,
    First(3),
    First(8),
    Last(5),
    Number,
    SumByKey,
    MaxByKey,
    RareKeys,
    FirstOfKey,
    LastOfKey,
    Except,
    AntiJoin,
    LeftJoin,
    Zip,
];

pub(crate) fn any_tool() -> BoxedStrategy<Tool> {
    select([&MONOTONIC[..], &ERRATIC].concat()).boxed()
}

/// Any pipeline of these is monotonic. Two are left out, since they mind an order that `Distinct` can change.
pub(crate) fn monotonic_tool() -> BoxedStrategy<Tool> {
    select(Vec::from_iter(MONOTONIC.into_iter().filter(|tool| tool.is_monotonic()))).boxed()
}

fn lineage(rows: &[Row]) -> Mask {
    rows.iter().fold(0, |mask, row| mask | row.from)
}

fn merged(rows: &[Row]) -> Row {
    Row { from: lineage(rows), ..rows[0] }
}

fn sorted(rows: &[Row]) -> Vec<Row> {
    let mut rows = rows.to_vec();
    rows.sort_by_key(|row| row.words);
    rows
}

fn each_run(rows: &[Row], map: impl Fn(&[Row]) -> Option<Row>) -> Vec<Row> {
    rows.chunk_by(|left, right| left.words == right.words).filter_map(map).collect()
}

fn each_key(rows: &[Row], map: impl Fn(&[Row]) -> Option<Row>) -> Vec<Row> {
    let mut rows = rows.to_vec();
    rows.sort_by_key(Row::key);
    rows.chunk_by(|left, right| left.key() == right.key()).filter_map(map).collect()
}

/// Each row with the lineage of those above it, which give it its place.
fn placed(rows: &[Row]) -> Vec<Row> {
    (0..rows.len()).map(|at| Row { from: lineage(&rows[..=at]), ..rows[at] }).collect()
}

fn number(count: usize) -> u8 {
    (count % usize::from(LETTERS)) as u8
}

impl Tool {
    pub(crate) fn is_monotonic(self) -> bool {
        MONOTONIC.contains(&self) && !matches!(self, SkipOne | DropAdjacent)
    }

    pub(crate) fn inputs(self) -> usize {
        1 + usize::from(matches!(self, Concat | Common | Join | SemiJoin | Except | AntiJoin | LeftJoin | Zip))
    }

    /// Whether each input in an output's lineage yields it alone, so that it can have an exact specification.
    pub(crate) fn can_specify(self) -> bool {
        self.is_per_record() || matches!(self, SortedDistinct | Distinct)
    }

    pub(crate) fn is_per_record(self) -> bool {
        matches!(self, KeepEarlyKeys | KeepLarge | KeyOnly | MergeKeys | RaiseSmall | Sort | Reverse | Concat)
    }

    pub(crate) fn run(self, rows: &[Row], others: &[Row]) -> Vec<Row> {
        let keep = |test: &dyn Fn(&Row) -> bool| rows.iter().copied().filter(test).collect();
        let map = |edit: &dyn Fn(u8) -> u8| rows.iter().map(|row| Row::new(row.words.map(edit), row.from)).collect();
        let partners = |row: &Row| Vec::from_iter(others.iter().copied().filter(|other| other.key() == row.key()));
        let joined = |row: &Row, other: &Row| {
            Row::new(row.words.into_iter().chain(other.words.into_iter().skip(1)), row.from | other.from)
        };
        let equal =
            |all: &[Row], row: &Row| Vec::from_iter(all.iter().copied().filter(|other| other.words == row.words));
        let total = |group: &[Row]| group.iter().map(Row::amount).sum::<usize>();
        let counted = |run: &[Row]| Some(Row::new([number(run.len())].into_iter().chain(run[0].words), lineage(run)));
        let firsts = |same: &dyn Fn(&Row, &Row) -> bool| {
            Vec::from_iter(
                (0..rows.len()).filter(|&at| !rows[..at].iter().any(|row| same(row, &rows[at]))).map(|at| rows[at]),
            )
        };
        match self {
            KeepEarlyKeys => keep(&|row| row.key() < LETTERS + 3),
            KeepLarge => keep(&|row| row.amount() > 2),
            KeyOnly => rows.iter().map(|row| Row::new([row.key()], row.from)).collect(),
            MergeKeys => map(&|word| if word == LETTERS + 1 { LETTERS } else { word }),
            RaiseSmall => map(&|word| if (1..=2).contains(&word) { 4 } else { word }),
            Sort => sorted(rows),
            Reverse => rows.iter().rev().copied().collect(),
            SortedDistinct => each_run(&sorted(rows), |run| Some(merged(run))),
            Distinct => {
                firsts(&|left, right| left.words == right.words).iter().map(|row| merged(&equal(rows, row))).collect()
            }
            DropAdjacent => each_run(rows, |run| Some(merged(run))),
            Repeated => AdjacentRepeats.run(&sorted(rows), &[]),
            HeavyKeys => each_key(rows, |group| (total(group) > 5).then(|| Row::new([group[0].key()], lineage(group)))),
            SkipOne => rows.iter().skip(1).map(|row| merged(&[*row, rows[0]])).collect(),
            Concat => [rows, others].concat(),
            Common => each_run(&sorted(rows), |run| {
                Some(equal(others, &run[0])).filter(|all| !all.is_empty()).map(|all| merged(&[run, &all].concat()))
            }),
            Join => sorted(rows)
                .iter()
                .flat_map(|row| sorted(&partners(row)).into_iter().map(|other| joined(row, &other)))
                .collect(),
            SemiJoin => rows
                .iter()
                .map(|row| [vec![*row], partners(row)].concat())
                .filter(|all| all.len() > 1)
                .map(|all| merged(&all))
                .collect(),
            AdjacentRepeats => each_run(rows, |run| (run.len() > 1).then(|| merged(run))),
            RunLengths => each_run(rows, counted),
            CountKeys => each_run(&sorted(&KeyOnly.run(rows, &[])), counted),
            First(count) => rows.iter().take(count).copied().collect(),
            Last(count) => rows[rows.len().saturating_sub(count)..].to_vec(),
            Number => (1..)
                .zip(placed(rows))
                .map(|(at, row)| Row::new([number(at)].into_iter().chain(row.words), row.from))
                .collect(),
            SumByKey => each_key(rows, |group| Some(Row::new([group[0].key(), number(total(group))], lineage(group)))),
            MaxByKey => each_key(rows, |group| {
                let top = group.iter().map(Row::amount).max()?;
                let tops = Vec::from_iter(group.iter().copied().filter(|row| row.amount() == top));
                Some(Row::new([group[0].key(), number(top)], lineage(&tops)))
            }),
            RareKeys => each_key(rows, |group| (group.len() < 3).then(|| Row::new([group[0].key()], lineage(group)))),
            FirstOfKey => firsts(&|left, right| left.key() == right.key()),
            LastOfKey => each_key(rows, |group| group.last().copied()),
            Except => each_run(&sorted(rows), |run| equal(others, &run[0]).is_empty().then(|| merged(run))),
            AntiJoin => keep(&|row| partners(row).is_empty()),
            LeftJoin => rows.iter().map(|row| partners(row).first().map_or(*row, |other| joined(row, other))).collect(),
            Zip => {
                let (left, right) = (placed(rows), placed(others));
                let sides = |at: usize| [left.get(at), right.get(at)].into_iter().flatten();
                let pair =
                    |at| Row::new(sides(at).flat_map(|row| row.words), sides(at).fold(0, |mask, row| mask | row.from));
                (0..left.len().max(right.len())).map(pair).collect()
            }
        }
    }
}
