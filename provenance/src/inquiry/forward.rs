//! The pipeline as one operator: what it yields from some of the sources.
//!
//! Evaluation is lazy. Specifications are followed backwards from the target, which touches only the records that
//! they name. An operator without them needs its whole input, so everything upstream of it is run or simulated.

use std::{collections::BTreeSet, rc::Rc};

use foldhash::{HashMap, HashSet};

use super::{
    Goal, Inquiry, Need, Note, bag, count_in,
    declared::{Choice, Stock, satisfy},
    execution::subset_of,
    world::{Change, World},
};
use crate::{
    run::{DatasetId, ExecutionId, Fed, Input, Method, Outcome, RecordId, Result, Spec, Table, Value, Written},
    search::Verdict,
};

/// An operator with more executions is evaluated only where its input differs from the baseline.
const FEW_EXECUTIONS: u64 = 8;
const MOST_EXECUTIONS: usize = 1024;

/// What the question is about.
#[derive(Clone, Copy)]
pub(super) struct Root {
    pub(super) dataset: DatasetId,
    pub(super) goal: Goal,
    /// The record that was pointed at, if any.
    pub(super) example: Option<Written>,
}

impl Inquiry<'_> {
    /// Whether the target arises in a world.
    pub(super) fn holds(&mut self, root: Root, world: &mut World) -> Result<Verdict> {
        self.run.check()?;
        let found = match root.goal {
            Goal::Copies(value, count) => self.count(world, root.dataset, value, count)? >= count,
            Goal::Wanted => {
                let mut executions = self.affected(world, root.dataset)?;
                executions.extend(root.example.map(|example| example.execution));
                let mut found = false;
                for execution in executions {
                    found = found || self.outputs(world, execution).map(|outputs| self.meets(root.goal, &outputs))?;
                }
                found
            }
        };
        Ok(match (found, world.unsure) {
            (true, false) => Verdict::Yes,
            // Unknown outputs were left out. That may hide the target, or remove what blocks it.
            (true, true) if !(world.all_but && root.goal == Goal::Wanted) => Verdict::Yes,
            (false, false) => Verdict::No,
            _ => Verdict::Unknown,
        })
    }

    /// How many copies of a value a dataset holds. Counting may stop at `want`.
    fn count(&mut self, world: &mut World, dataset: DatasetId, value: Value, want: u32) -> Result<u32> {
        match world.counts.get(&(dataset, value)) {
            Some(&(count, no_more)) if no_more || count >= want => return Ok(count),
            _ => self.run.check()?,
        }
        let mut count = 0;
        for copies in self.writers(dataset, value, self.routing.near(dataset, value))? {
            count += self.yields(world, &copies, value, want - count)?;
            if count >= want {
                break;
            }
        }
        // An inferred failure says that there are too few, not how many.
        world.counts.insert((dataset, value), (count, want == 1 && count == 0));
        Ok(count)
    }

    /// How many of its `copies` of a value an execution writes. Counting may stop at `want`.
    pub(super) fn yields(&mut self, world: &mut World, copies: &[Written], value: Value, want: u32) -> Result<u32> {
        let execution = copies[0].execution;
        if world.is_everything() {
            return Ok(copies.len() as u32);
        }
        if !self.distrust_specs || self.is_unavailable(execution) {
            // The copies that the answer came through are first, and mostly settle it.
            for copies in [&copies[..copies.len().min(want as usize)], copies] {
                let (_, specs) = self.specified(copies)?;
                let met = self.satisfy_in(world, execution, &specs, want)?.len() as u32;
                if met >= want || (specs.len() == copies.len() && self.is_all_of(copies, value)?) {
                    return Ok(met);
                }
            }
        }
        if !self.affected(world, execution.dataset)?.contains(&execution) {
            return Ok(if world.all_but { copies.len() as u32 } else { 0 });
        }
        self.load(execution, Some(copies[0].position))?;
        let goal = Goal::Copies(value, want);
        let sole_writer = copies.len() == self.run.copies(execution.dataset, value)?.len();
        if !world.exact
            && self.infers(execution)
            && (sole_writer || want == 1)
            && let Some(fed) = subset_of(&self.feed(world, execution)?)
            && self.search(execution, goal).failures.cover(&fed)
        {
            return Ok(0);
        }
        Ok(self.outputs(world, execution)?.iter().filter(|&&output| output == value).count() as u32)
    }

    /// Whether these are all the copies that their execution wrote.
    fn is_all_of(&mut self, copies: &[Written], value: Value) -> Result<bool> {
        let execution = copies[0].execution;
        let all = self.run.copies(execution.dataset, value)?;
        Ok(all.len() == copies.len() || all.iter().filter(|copy| copy.execution == execution).count() == copies.len())
    }

    /// As many as `want` of the specified outputs that arise together in a world.
    pub(super) fn satisfy_in(
        &mut self,
        world: &mut World,
        execution: ExecutionId,
        specs: &[Rc<Spec>],
        want: u32,
    ) -> Result<Vec<Choice>> {
        if let Some(weakest) = specs.iter().map(|spec| spec.method).max() {
            self.crossed(execution.dataset, weakest);
        }
        satisfy(specs, want as usize, &mut Upstream { inquiry: self, world, execution })
    }

    /// The executions of an operator that may differ from the baseline.
    pub(super) fn affected(&mut self, world: &mut World, dataset: DatasetId) -> Result<BTreeSet<ExecutionId>> {
        if self.run.execution_count(dataset) <= FEW_EXECUTIONS {
            return Ok(self.run.executions(dataset, FEW_EXECUTIONS as usize)?.into_iter().collect());
        }
        let mut affected: BTreeSet<_> = self.routing.executions(dataset).collect();
        for input in self.run.inputs(dataset).to_vec() {
            let mut values = BTreeSet::new();
            for record in world.records.clone().into_iter().filter(|record| record.dataset == input) {
                values.insert(self.run.record(record)?.0);
            }
            if !self.is_boundary(input) {
                values.extend(self.change(world, input)?.copies.keys());
            }
            for value in values {
                self.run.check()?;
                let (readers, room) =
                    (self.run.readers(dataset, input, value)?, MOST_EXECUTIONS.saturating_sub(affected.len()));
                if readers.len() > room {
                    self.note(dataset, Note::ManyExecutions);
                    world.unsure = true;
                }
                affected.extend(readers.into_iter().take(room));
            }
        }
        Ok(affected)
    }

    pub(super) fn change(&mut self, world: &mut World, dataset: DatasetId) -> Result<Rc<Change>> {
        if let Some(change) = world.changes.get(&dataset) {
            return Ok(change.clone());
        }
        let mut change = Change::default();
        for execution in self.affected(world, dataset)? {
            let (outputs, table) = (self.outputs(world, execution)?, self.table(execution)?);
            if (world.all_but && Rc::ptr_eq(&outputs, &table.outputs)) || (!world.all_but && outputs.is_empty()) {
                continue;
            }
            let captured = match world.all_but && !table.whole {
                true => Rc::new(bag(&*self.baseline(world, execution)?)),
                false => self.captured(execution)?,
            };
            let now = bag(&*outputs);
            for (&value, &count) in if world.all_but { &*captured } else { &now } {
                let copies = if world.all_but { count.saturating_sub(count_in(&now, value)) } else { count };
                if copies > 0 {
                    *change.copies.entry(value).or_default() += copies;
                }
            }
            change.novel.extend(outputs.iter().filter(|value| table.whole && !captured.contains_key(value)));
        }
        Ok(world.changes.entry(dataset).or_insert(Rc::new(change)).clone())
    }

    /// An execution's whole output in a world.
    pub(super) fn outputs(&mut self, world: &mut World, execution: ExecutionId) -> Result<Rc<[Value]>> {
        if let Some(outputs) = world.outputs.get(&execution) {
            return Ok(outputs.clone());
        }
        let (feed, table) = (self.feed(world, execution)?, self.table(execution)?);
        let unchanged = feed.len() == table.values.len() && subset_of(&feed).is_some();
        let outputs = match unchanged && (world.all_but || (table.whole && !self.verify)) {
            true => table.outputs.clone(),
            false => self.evaluate(world, execution, &feed)?,
        };
        Ok(world.outputs.entry(execution).or_insert(outputs).clone())
    }

    /// What an execution writes from all of its table. Running it also shows whether it still does what it did.
    pub(super) fn baseline(&mut self, world: &mut World, execution: ExecutionId) -> Result<Rc<[Value]>> {
        let table = self.table(execution)?;
        match table.whole && self.is_simulated(execution, &table)? {
            true => Ok(table.outputs.clone()),
            false => self.evaluate(world, execution, &Vec::from_iter((0..table.len()).map(Fed::Captured))),
        }
    }

    fn evaluate(&mut self, world: &mut World, execution: ExecutionId, feed: &[Fed]) -> Result<Rc<[Value]>> {
        let table = self.table(execution)?;
        let unchanged = feed.len() == table.values.len() && subset_of(feed).is_some();
        Ok(if self.is_simulated(execution, &table)? {
            self.simulate(world, execution, feed)?
        } else {
            match self.execute(execution, &[feed.to_vec()])?.swap_remove(0) {
                Outcome::Wrote(outputs) => outputs,
                Outcome::Unavailable if unchanged => table.outputs.clone(),
                Outcome::Unavailable => self.simulate(world, execution, feed)?,
                Outcome::Failed => {
                    world.unsure = true;
                    Rc::default()
                }
            }
        })
    }

    fn is_simulated(&mut self, execution: ExecutionId, table: &Table) -> Result<bool> {
        // Specifications say nothing of what an operator that is not monotonic would write instead.
        let trusted = !self.distrust_specs && !self.run.traits(execution.dataset).non_monotonic;
        let Some(&position) = table.output_positions.first().filter(|_| trusted) else { return Ok(false) };
        // Most operators specify all or nothing, and one look spares reading the rest.
        Ok(self.run.spec(Written { execution, position })?.spec.is_some() && self.simulation(execution)?.total)
    }

    fn simulate(&mut self, world: &mut World, execution: ExecutionId, feed: &[Fed]) -> Result<Rc<[Value]>> {
        let (simulation, table, names) = (self.simulation(execution)?, self.table(execution)?, self.names(execution)?);
        let weakest = if simulation.total { simulation.weakest } else { Some(Method::None) };
        weakest.into_iter().for_each(|method| self.crossed(execution.dataset, method));
        world.unsure |= !simulation.total;
        let by_position =
            table.ports.iter().map(|port| port.dataset).filter(|&input| self.is_boundary(input)).collect();
        let mut stock = Feed { table: &table, names: &names, by_position, copies: HashMap::default() };
        for fed in feed {
            if let Fed::Captured(index) = *fed {
                let need = stock.need_at(index, table.input(index).dataset);
                *stock.copies.entry(need).or_default() += 1;
            }
        }
        Ok(simulation.outputs(&mut stock)?.into_iter().map(|index| table.outputs[index]).collect())
    }
}

/// A stock that asks upstream for each record.
struct Upstream<'a, 'run> {
    inquiry: &'a mut Inquiry<'run>,
    world: &'a mut World,
    execution: ExecutionId,
}

impl Stock for Upstream<'_, '_> {
    fn need(&mut self, input: Input) -> Result<Option<Need>> {
        let need = self.inquiry.need(self.execution, input)?;
        self.world.unsure |= need.is_none();
        Ok(need.map(|(need, _)| need))
    }

    fn has(&mut self, need: Need, copies: u32) -> Result<bool> {
        match need {
            _ if self.world.is_everything() => Ok(true),
            Need::Record(record) => Ok(self.world.contains(record)),
            Need::Copy(dataset, value) => {
                let total = self.inquiry.run.copies(dataset, value)?.len() as u32;
                let want = total.min(self.inquiry.turn(self.execution, dataset, value) + copies);
                Ok(self.inquiry.count(self.world, dataset, value, want)? >= want)
            }
        }
    }
}

/// A stock that is one execution's whole input.
struct Feed<'a> {
    table: &'a Table,
    names: &'a [RecordId],
    by_position: HashSet<DatasetId>,
    copies: HashMap<Need, u32>,
}

impl Feed<'_> {
    fn need_at(&self, index: u32, dataset: DatasetId) -> Need {
        match self.by_position.contains(&dataset) {
            true => Need::Record(self.names[index as usize]),
            false => Need::Copy(dataset, self.table.values[index as usize]),
        }
    }
}

impl Stock for Feed<'_> {
    fn need(&mut self, input: Input) -> Result<Option<Need>> {
        Ok(self.table.index_of(input).map(|index| self.need_at(index, input.dataset)))
    }

    fn has(&mut self, need: Need, copies: u32) -> Result<bool> {
        Ok(self.copies.get(&need).is_some_and(|&have| have >= copies))
    }
}
