//! Walking back from the target along one way through each operator.
//!
//! Datasets are bags, so what passes upstream is "at least n copies of this value". Different operators can read the
//! same copy, so their demands combine by maximum; the executions of one operator divide the copies between them, so
//! theirs add up.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::{Goal, Inquiry, Need, Note, forward::Root, replayed::Advance, world::World};
use crate::{
    run::{DatasetId, ExecutionId, Fed, Input, Method, RecordId, Result, Stop, Value, Written},
    search::Subset,
};

/// An operator that cannot be searched is answered with its whole input, unless that is too much to be of use.
const LARGEST_UNSEARCHED: usize = 1000;
/// How many more records are followed back after time has run out, to have something to show.
const GRACE: u32 = 1000;

/// One operator turning some records into others.
#[derive(Clone, Debug)]
pub struct Hop {
    /// The operator.
    pub dataset: DatasetId,
    /// What the hop rests on.
    pub method: Method,
    /// The positions of what it wrote: several only where equal copies were needed.
    pub outputs: Vec<u64>,
    /// What it needed.
    pub inputs: Vec<RecordId>,
    /// The operator's own words.
    pub how: String,
}

/// One way from the sources to the target.
#[derive(Default)]
pub(super) struct Derivation {
    pub(super) set: BTreeSet<RecordId>,
    pub(super) hops: Vec<Hop>,
    /// Some operator was not searched to the end, so the set holds more than it need.
    pub(super) rough: bool,
    /// The trail ends early, so the set is not an answer.
    pub(super) broken: bool,
}

/// Which executions and inputs the first derivation used. When copies of a value are scarce, they are served first.
#[derive(Default)]
pub(super) struct Routing {
    used: BTreeMap<ExecutionId, BTreeSet<Input>>,
    /// How many copies go to the operator's other executions before this one.
    turns: HashMap<(ExecutionId, DatasetId, Value), u32>,
    /// How many copies the operator's executions use in all.
    reserved: HashMap<(DatasetId, DatasetId, Value), u32>,
    near: HashMap<(DatasetId, Value), u64>,
}

impl Routing {
    pub(super) fn executions(&self, dataset: DatasetId) -> impl Iterator<Item = ExecutionId> {
        self.used.keys().copied().filter(move |execution| execution.dataset == dataset)
    }

    pub(super) fn used(&self, execution: ExecutionId, input: Input) -> bool {
        self.used.get(&execution).is_some_and(|inputs| inputs.contains(&input))
    }

    pub(super) fn near(&self, dataset: DatasetId, value: Value) -> u64 {
        self.near.get(&(dataset, value)).copied().unwrap_or(0)
    }
}

#[derive(Clone, Copy)]
struct Demand {
    count: u32,
    near: u64,
    /// Only an unsearched operator asks for it, so searching for it would be wasted.
    rough: bool,
}

/// A hop whose inputs are not yet tied to upstream records.
struct Step {
    execution: ExecutionId,
    method: Method,
    outputs: Vec<u64>,
    inputs: Vec<Input>,
    how: String,
    rough: bool,
}

/// The state of one walk.
struct Walk<'a> {
    world: &'a mut World,
    /// The walk is looking for a set. Otherwise it has one, and is only drawing its path.
    searching: bool,
    root: Root,
    demands: BTreeMap<DatasetId, BTreeMap<Value, Demand>>,
    routing: Routing,
    derivation: Derivation,
}

impl Inquiry<'_> {
    /// How many copies of a value the operator's other executions take before this one gets any.
    pub(super) fn turn(&self, execution: ExecutionId, dataset: DatasetId, value: Value) -> u32 {
        let own = self.routing.turns.get(&(execution, dataset, value));
        own.or(self.routing.reserved.get(&(execution.dataset, dataset, value))).copied().unwrap_or(0)
    }

    /// Finds the first way to the target, searching operators as needed.
    pub(super) fn derive(&mut self, root: Root) -> Result<Derivation> {
        let (derivation, routing) = self.walk(root, &mut World::all_but(Vec::new()), true)?;
        self.routing = routing;
        Ok(derivation)
    }

    /// The path from a set that yields the target.
    pub(super) fn retrace(&mut self, root: Root, set: &[RecordId]) -> Result<Vec<Hop>> {
        Ok(self.walk(root, &mut World::only(set.to_vec()), false)?.0.hops)
    }

    fn walk(&mut self, root: Root, world: &mut World, searching: bool) -> Result<(Derivation, Routing)> {
        let (demands, routing, derivation) = Default::default();
        let mut walk = Walk { world, searching, root, demands, routing, derivation };
        let mut steps = Vec::new();
        match (root.goal, root.example) {
            (Goal::Copies(value, count), example) => {
                let near = example.map_or(0, |example| example.position);
                walk.demands.entry(root.dataset).or_default().insert(value, Demand { count, near, rough: false });
            }
            (Goal::Wanted, Some(example)) => {
                steps.extend(self.replayed_step(&mut walk, &[example], Goal::Wanted, false)?);
                self.pass_upstream(&mut walk, &steps)?;
            }
            (Goal::Wanted, None) => {}
        }

        let mut supplied: HashMap<(DatasetId, Value), Vec<u64>> = HashMap::default();
        let mut grace = GRACE;
        while let Some((dataset, demands)) = walk.demands.pop_last() {
            let first_step = steps.len();
            if walk.searching && !self.verify {
                let pooled = self.pool_demands(dataset, &demands);
                self.unless_cut_short(pooled)?;
            }
            for (value, demand) in demands {
                if self.run.check().is_err() {
                    grace = grace.checked_sub(1).ok_or(Stop::Budget)?;
                }
                walk.routing.near.insert((dataset, value), demand.near);
                let new = self.supply(&mut walk, dataset, value, demand)?;
                supplied.insert((dataset, value), new.iter().flat_map(|step| step.outputs.clone()).collect());
                steps.extend(new);
            }
            self.pass_upstream(&mut walk, &steps[first_step..])?;
        }
        walk.derivation.hops = self.tie(&walk.routing, steps, &supplied)?;
        Ok((walk.derivation, walk.routing))
    }

    fn pool_demands(&mut self, dataset: DatasetId, demands: &BTreeMap<Value, Demand>) -> Result<()> {
        let mut outputs = Vec::new();
        for (&value, demand) in demands.iter().filter(|(_, demand)| demand.count == 1 && !demand.rough) {
            self.run.check()?;
            outputs.extend(self.writers(dataset, value, demand.near)?.first().map(|copies| (value, copies[0])));
        }
        self.pool(outputs)
    }

    /// Steps that yield the demanded copies of a value.
    fn supply(&mut self, walk: &mut Walk, dataset: DatasetId, value: Value, demand: Demand) -> Result<Vec<Step>> {
        let (mut steps, mut remaining) = (Vec::new(), demand.count);
        for copies in self.writers(dataset, value, demand.near)? {
            let count = self.yields(walk.world, &copies, value, remaining)?.min(remaining).min(copies.len() as u32);
            if count == 0 {
                continue;
            }
            let nearest = &copies[..count as usize];
            let candidates = if walk.searching { nearest } else { &copies[..] };
            let declared = match self.distrust_specs {
                false => self.declared_steps(walk.world, candidates, count)?,
                true => None,
            };
            let replayed = match declared {
                None => self.replayed_step(walk, nearest, Goal::Copies(value, count), demand.rough)?,
                Some(_) => None,
            };
            let last_resort = match &replayed {
                Some(step) if step.method == Method::None => self.declared_steps(walk.world, &copies, count)?,
                _ => None,
            };
            let new = declared.or(last_resort).unwrap_or_else(|| Vec::from_iter(replayed));
            steps.extend(new.into_iter().map(|step| Step { rough: step.rough || demand.rough, ..step }));
            remaining -= count;
            if remaining == 0 {
                break;
            }
        }
        Ok(steps)
    }

    fn declared_steps(&mut self, world: &mut World, copies: &[Written], count: u32) -> Result<Option<Vec<Step>>> {
        let execution = copies[0].execution;
        let (copies, specs) = self.specified(copies)?;
        if specs.len() < count as usize {
            return Ok(None);
        }
        let choices = self.satisfy_in(world, execution, &specs, count)?;
        let steps = choices.iter().map(|choice| {
            let (spec, outputs) = (&specs[choice.spec], vec![copies[choice.spec].position]);
            let (inputs, how) = (spec.ways[choice.way].clone(), spec.how.clone());
            Step { execution, method: spec.method, outputs, inputs, how, rough: false }
        });
        Ok((choices.len() == count as usize).then(|| steps.collect()))
    }

    fn replayed_step(&mut self, walk: &mut Walk, copies: &[Written], goal: Goal, rough: bool) -> Result<Option<Step>> {
        let (example, execution) = (copies[0], copies[0].execution);
        let table = self.load(execution, Some(example.position))?.table.clone();
        let mut method = Method::Replay;
        let fed: Subset = if walk.searching {
            (0..table.len()).collect()
        } else {
            let captured = |fed: &Fed| if let Fed::Captured(index) = fed { Some(*index) } else { None };
            self.feed(walk.world, execution)?.iter().filter_map(captured).collect()
        };
        if walk.searching && !rough && self.search(execution, goal).ways.is_empty() {
            let declared = match self.verify {
                true => self.declared_guess(copies)?,
                false => None,
            };
            // For a condition, the exact value of an upstream aggregate is beside the point, and dear to explain.
            let impatient = walk.root.goal == Goal::Wanted && goal != Goal::Wanted;
            match self.advance(example, goal, declared, impatient) {
                Ok(Advance::Found | Advance::Unknown) => {}
                Ok(Advance::Absent) => {
                    self.note(execution.dataset, if table.clipped { Note::Window } else { Note::NotReproducible });
                    walk.derivation.broken = true;
                    method = Method::None;
                }
                Err(Stop::Budget) => self.findings.cut_short = true,
                Err(stop) => return Err(stop),
            }
        }

        let mut known = self.search(execution, goal).ways.iter().find(|way| way.is_subset(&fed)).cloned();
        if known.is_none() && !walk.searching && !self.is_erratic(execution.dataset) {
            // Minimising the set again can leave it with another way through this operator.
            known = self.find_within(example, goal, &fed)?;
        }
        let rough = known.is_none() && walk.searching;
        let mut way =
            known.or(self.search(execution, goal).best_so_far.clone().filter(|_| rough)).unwrap_or_else(|| {
                method = if rough { Method::None } else { method };
                fed
            });
        if rough && (walk.derivation.broken || way.len() > LARGEST_UNSEARCHED as u64) {
            walk.derivation.broken = true;
            way.clear();
        }
        let outputs = copies.iter().map(|copy| copy.position).collect();
        let inputs = way.iter().map(|index| table.input(index)).collect();
        Ok(Some(Step { execution, method, outputs, inputs, how: String::new(), rough }))
    }

    /// What the copies' specifications say suffices, to be put to the test.
    fn declared_guess(&mut self, copies: &[Written]) -> Result<Option<Subset>> {
        let (table, (_, specs)) = (self.table(copies[0].execution)?, self.specified(copies)?);
        let inputs = specs.iter().flat_map(|spec| &spec.ways[0]).map(|&input| table.index_of(input));
        Ok(inputs.collect::<Option<Subset>>().filter(|_| specs.len() == copies.len()))
    }

    /// Turns what one operator's steps need into demands on its inputs.
    fn pass_upstream(&mut self, walk: &mut Walk, steps: &[Step]) -> Result<()> {
        for step in steps {
            let (execution, operator) = (step.execution, step.execution.dataset);
            if walk.searching {
                self.crossed(operator, step.method);
            }
            walk.derivation.rough |= step.rough;
            walk.routing.used.entry(execution).or_default();
        }
        let mut by_execution: Vec<&Step> = steps.iter().collect();
        by_execution.sort_by_key(|step| step.execution);
        for step in by_execution {
            let (execution, operator) = (step.execution, step.execution.dataset);
            for &input in &step.inputs {
                if !walk.routing.used.entry(execution).or_default().insert(input) {
                    continue;
                }
                match self.need(execution, input)? {
                    None => walk.derivation.broken = true,
                    Some((Need::Record(record), _)) => {
                        walk.derivation.set.insert(record);
                    }
                    Some((Need::Copy(dataset, value), near)) => {
                        let reserved = walk.routing.reserved.entry((operator, dataset, value)).or_default();
                        let turn = *walk.routing.turns.entry((execution, dataset, value)).or_insert(*reserved);
                        *reserved += 1;
                        let total = self.run.copies(dataset, value)?.len() as u32;
                        if turn > 0 && total > *reserved {
                            self.note(operator, Note::SharedCopies);
                        }
                        let fresh = Demand { count: 0, near, rough: true };
                        let demand = walk.demands.entry(dataset).or_default().entry(value).or_insert(fresh);
                        demand.count = demand.count.max(total.min(*reserved));
                        demand.rough &= step.rough;
                    }
                }
            }
        }
        Ok(())
    }

    /// Names each step's inputs by the upstream copies that were chosen to supply them.
    fn tie(
        &mut self,
        routing: &Routing,
        steps: Vec<Step>,
        supplied: &HashMap<(DatasetId, Value), Vec<u64>>,
    ) -> Result<Vec<Hop>> {
        let mut names: HashMap<(ExecutionId, Input), RecordId> = HashMap::default();
        let mut next_copy = routing.turns.clone();
        for (&execution, inputs) in &routing.used {
            for &input in inputs {
                let name = match self.need(execution, input)? {
                    None => None,
                    Some((Need::Record(record), _)) => Some(record),
                    Some((Need::Copy(dataset, value), _)) => {
                        let next = next_copy.entry((execution, dataset, value)).or_default();
                        let copies = supplied.get(&(dataset, value)).map_or(&[][..], Vec::as_slice);
                        let copy = copies.get(std::mem::replace(next, *next + 1) as usize).or(copies.last());
                        copy.map(|&position| RecordId::new(dataset, position))
                    }
                };
                names.extend(name.map(|name| ((execution, input), name)));
            }
        }
        let hop = |Step { execution, method, outputs, inputs, how, .. }| {
            let inputs = inputs.into_iter().filter_map(|input| names.get(&(execution, input)).copied()).collect();
            Hop { dataset: execution.dataset, method, outputs, inputs, how }
        };
        Ok(steps.into_iter().map(hop).collect())
    }
}
