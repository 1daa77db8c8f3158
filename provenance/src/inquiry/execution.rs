//! Running one execution's operator on other input, and watching for what contradicts the search's assumptions.

use std::{ops::Range, rc::Rc};

use super::{Bag, Goal, Inquiry, Note, bag, excess};
use crate::{
    hints::Ranker,
    run::{ExecutionId, Fed, Method, Outcome, RecordId, Result, Table, Value},
    search::{Subset, Verdict},
};

/// Bounds the checks that are made of every execution or way.
const MOST_WATCHED: usize = 16;
const MOST_STRETCHES: usize = 1024;

/// An execution whose records are in memory, with what has been worked out from them.
pub(super) struct Loaded {
    pub(super) table: Rc<Table>,
    pub(super) ranker: Ranker,
    pub(super) unavailable: bool,
    pub(super) simulation: Option<Rc<super::declared::Simulation>>,
    captured: Option<Rc<Bag>>,
    names: Option<Rc<[RecordId]>>,
    /// The stretches of identical inputs, if the input is mostly that, as it is after a sort. Otherwise empty.
    stretches: Option<Rc<[Range<u32>]>>,
}

pub(super) fn feed_of(subset: &Subset) -> Vec<Fed> {
    subset.iter().map(Fed::Captured).collect()
}

/// The feed as a subset, if it holds only captured inputs, in their captured order.
pub(super) fn subset_of(feed: &[Fed]) -> Option<Subset> {
    let mut subset = Subset::new();
    let in_order = feed.iter().all(|fed| matches!(*fed, Fed::Captured(index) if subset.try_push(index).is_ok()));
    in_order.then_some(subset)
}

impl Inquiry<'_> {
    pub(super) fn load(&mut self, execution: ExecutionId, focus: Option<u64>) -> Result<&mut Loaded> {
        use std::collections::btree_map::Entry;
        Ok(match self.loaded.entry(execution) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Loaded {
                table: self.run.table(execution, focus)?,
                ranker: Ranker::default(),
                unavailable: false,
                simulation: None,
                captured: None,
                names: None,
                stretches: None,
            }),
        })
    }

    pub(super) fn table(&mut self, execution: ExecutionId) -> Result<Rc<Table>> {
        Ok(self.load(execution, None)?.table.clone())
    }

    /// The execution's captured outputs, counted.
    pub(super) fn captured(&mut self, execution: ExecutionId) -> Result<Rc<Bag>> {
        let loaded = self.load(execution, None)?;
        Ok(loaded.captured.get_or_insert_with(|| Rc::new(bag(&*loaded.table.outputs))).clone())
    }

    /// The name that each input has in an answer, should the trail end at it.
    pub(super) fn names(&mut self, execution: ExecutionId) -> Result<Rc<[RecordId]>> {
        if let Some(names) = &self.load(execution, None)?.names {
            return Ok(names.clone());
        }
        let table = self.table(execution)?;
        let mut names = Vec::with_capacity(table.values.len());
        for port in &table.ports {
            let boundary = self.is_boundary(port.dataset);
            for index in port.indexes.start as usize..port.indexes.end as usize {
                let position = table.read_positions[index];
                let read = RecordId { dataset: port.dataset, read_by: Some(execution.dataset), position };
                names.push(if boundary { self.run.origin(read, table.values[index])? } else { read });
            }
        }
        Ok(self.load(execution, None)?.names.insert(names.into()).clone())
    }

    fn stretches(&mut self, execution: ExecutionId) -> Result<Rc<[Range<u32>]>> {
        let Loaded { table, stretches, .. } = self.load(execution, None)?;
        let find = || {
            let texts =
                table.ports.iter().map(|port| &table.texts[port.indexes.start as usize..port.indexes.end as usize]);
            let lengths =
                texts.flat_map(|texts| texts.chunk_by(|left, right| left == right)).map(|equal| equal.len() as u32);
            let all = lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end));
            let found: Vec<_> = all.take(MOST_STRETCHES + 1).collect();
            if found.len() <= MOST_STRETCHES.min(table.texts.len() / 2) { found.into() } else { Rc::default() }
        };
        Ok(stretches.get_or_insert_with(find).clone())
    }

    pub(super) fn is_unavailable(&self, execution: ExecutionId) -> bool {
        self.loaded.get(&execution).is_some_and(|loaded| loaded.unavailable)
    }

    /// Whether a failure may be taken to hold for every subset of what failed.
    pub(super) fn infers(&self, execution: ExecutionId) -> bool {
        let whole = self.loaded.get(&execution).is_some_and(|loaded| loaded.table.whole);
        whole && !self.verify && !self.is_erratic(execution.dataset)
    }

    pub(super) fn execute(&mut self, execution: ExecutionId, feeds: &[Vec<Fed>]) -> Result<Vec<Outcome>> {
        if self.load(execution, None)?.unavailable {
            return Ok(vec![Outcome::Unavailable; feeds.len()]);
        }
        let outcomes = self.run.execute(execution, feeds, 0)?;
        for (feed, outcome) in feeds.iter().zip(&outcomes) {
            match outcome {
                Outcome::Wrote(outputs) => self.inspect(execution, feed, outputs)?,
                Outcome::Failed => {}
                Outcome::Unavailable => self.load(execution, None)?.unavailable = true,
            }
        }
        Ok(outcomes)
    }

    fn inspect(&mut self, execution: ExecutionId, feed: &[Fed], outputs: &[Value]) -> Result<()> {
        let (dataset, table) = (execution.dataset, self.table(execution)?);
        self.crossed(dataset, Method::Replay);
        let traits = self.run.traits(dataset);
        if traits.nondeterministic {
            self.note(dataset, Note::Nondeterministic);
        } else if traits.non_monotonic {
            self.note(dataset, Note::NonMonotonic);
        }
        let subset = subset_of(feed);
        if let Some(subset) = subset.as_ref().filter(|_| !self.is_erratic(dataset)) {
            self.learn(execution, subset, outputs);
        }
        if !table.whole || feed.iter().any(|fed| matches!(fed, Fed::Novel(..))) {
            return Ok(());
        }
        if feed.is_empty() && table.len() > 0 && !outputs.is_empty() && outputs == &*table.outputs {
            self.note(dataset, Note::IgnoresInput);
        }
        if feed.len() == table.values.len() && subset.is_some() {
            if bag(outputs) != *self.captured(execution)? {
                self.findings.notes.remove(&(dataset, Note::NonMonotonic));
                self.note(dataset, Note::Nondeterministic);
            }
        } else if !self.is_erratic(dataset)
            && !outputs.is_empty()
            && excess(outputs, &*self.captured(execution)?).is_some()
        {
            // An output that the whole input did not give is either chance or a real effect of having less.
            self.note(dataset, Note::NonMonotonic);
            if let [Outcome::Wrote(again)] = &self.run.execute(execution, &[feed.to_vec()], 1)?[..]
                && bag(&**again) != bag(outputs)
            {
                self.findings.notes.remove(&(dataset, Note::NonMonotonic));
                self.note(dataset, Note::Nondeterministic);
            }
        }
        Ok(())
    }

    /// Holds one execution's output against what the searches of that operator have seen.
    fn learn(&mut self, execution: ExecutionId, subset: &Subset, outputs: &[Value]) {
        let searches = self.searches.range((execution, Goal::Copies(Value(0), 0))..=(execution, Goal::Wanted));
        for goal in searches.map(|(&(_, goal), _)| goal).take(MOST_WATCHED).collect::<Vec<_>>() {
            let (met, search) = (self.meets(goal, outputs), self.search(execution, goal));
            let contradicts = match met {
                true => search.failures.cover(subset),
                false => search.ways.iter().any(|way| way.is_subset(subset)),
            };
            if contradicts {
                return self.note(execution.dataset, Note::NonMonotonic);
            }
            if !met {
                search.failures.record(subset);
            }
        }
    }

    /// Upstream is asked for any copy of a value. That is wrong if the operator reads what equality leaves out, such
    /// as spacing or an ignored field, or minds the order of copies that were shuffled on their way to it. So a way is
    /// tried again with other copies of each record that has them.
    pub(super) fn check_copies(&mut self, execution: ExecutionId, goal: Goal, way: &Subset) -> Result<()> {
        let table = self.table(execution)?;
        let mut swapped = Vec::new();
        for index in way.iter().take(MOST_WATCHED) {
            let port = table.ports.iter().find(|port| port.indexes.contains(&index));
            let Some(port) = port.filter(|port| !self.is_boundary(port.dataset)) else { continue };
            let (value, text) = (table.values[index as usize], &table.texts[index as usize]);
            let copies =
                port.indexes.clone().filter(|&other| table.values[other as usize] == value && !way.contains(other));
            let copies: Vec<u32> = copies.collect();
            if let Some(&other) = copies.iter().find(|&&other| table.texts[other as usize] != text) {
                swapped.push(way.iter().map(|own| Fed::Captured(if own == index { other } else { own })).collect());
            }
            if way.len() > 1 && !copies.is_empty() && self.piped_from(execution, port)?.is_none() {
                let moved = [copies[0], copies[copies.len() - 1]].map(|other| way ^ Subset::from([index, other]));
                swapped.extend(moved.iter().map(feed_of));
            }
        }
        for outcome in self.run.execute(execution, &swapped, 0)? {
            if matches!(outcome, Outcome::Wrote(outputs) if !self.meets(goal, &outputs)) {
                self.note(execution.dataset, Note::TellsEqualsApart);
            }
        }
        Ok(())
    }

    pub(super) fn meets(&mut self, goal: Goal, outputs: &[Value]) -> bool {
        match goal {
            Goal::Copies(value, count) => outputs.iter().filter(|&&output| output == value).count() >= count as usize,
            Goal::Wanted => outputs.iter().any(|&output| self.run.wanted(output)),
        }
    }

    /// Whether each subset of the execution's input meets the goal.
    pub(super) fn test(
        &mut self,
        execution: ExecutionId,
        goal: Goal,
        subsets: &[Subset],
        exact: bool,
    ) -> Result<Vec<Verdict>> {
        self.run.check()?;
        let infer = !exact && goal != Goal::Wanted && self.infers(execution);
        // Subsets that take as many from each stretch are the same input, and seeing that here spares building it.
        let stretches = self.stretches(execution)?;
        let outline =
            |subset: &Subset| Vec::from_iter(stretches.iter().map(|stretch| subset.range_cardinality(stretch.clone())));
        let outlines: Vec<Vec<u64>> = subsets.iter().map(outline).collect();
        let search = self.search(execution, goal);
        let fails = |at: usize| {
            search.failed_outlines.contains(&outlines[at]) || (infer && search.failures.cover(&subsets[at]))
        };
        let asked: Vec<usize> = (0..subsets.len()).filter(|&at| !fails(at)).collect();
        let feeds: Vec<Vec<Fed>> = asked.iter().map(|&at| feed_of(&subsets[at])).collect();
        let mut verdicts = vec![Verdict::No; subsets.len()];
        for (at, outcome) in asked.into_iter().zip(self.execute(execution, &feeds)?) {
            verdicts[at] = match outcome {
                Outcome::Wrote(outputs) if self.meets(goal, &outputs) => Verdict::Yes,
                Outcome::Wrote(_) => {
                    let search = self.search(execution, goal);
                    search.failures.record(&subsets[at]);
                    search.failed_outlines.extend(Some(outlines[at].clone()).filter(|outline| !outline.is_empty()));
                    Verdict::No
                }
                Outcome::Failed | Outcome::Unavailable => Verdict::Unknown,
            };
        }
        Ok(verdicts)
    }
}
