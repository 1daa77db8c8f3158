//! Working from specifications, at no execution.

use std::rc::Rc;

use foldhash::HashMap;

use super::{Inquiry, Need, Note};
use crate::run::{ExecutionId, Input, Result, Spec, Value, Written};

/// Among at most this many rival copies, every assignment of scarce inputs is tried.
const EXHAUSTIVE_COPIES: usize = 12;
const EXHAUSTIVE_STEPS: u32 = 20_000;

/// Says which inputs an execution would have.
pub(super) trait Stock {
    /// `None` for an input that can never be had.
    fn need(&mut self, input: Input) -> Result<Option<Need>>;
    fn has(&mut self, need: Need, copies: u32) -> Result<bool>;
}

/// One of the specifications, and the way of it that is met.
#[derive(Clone, Copy)]
pub(super) struct Choice {
    pub(super) spec: usize,
    pub(super) way: usize,
}

/// As many as `want` of some equal outputs that can arise together from the stock.
///
/// Two ways may name different copies of one value. Either copy serves for either way, but not one for both.
pub(super) fn satisfy(specs: &[Rc<Spec>], want: usize, stock: &mut impl Stock) -> Result<Vec<Choice>> {
    let (mut possible, mut chosen, mut taken) = (Vec::new(), Vec::new(), Taken::default());
    for (index, spec) in specs.iter().enumerate() {
        let mut fits_alone = false;
        for (way, inputs) in spec.ways.iter().enumerate() {
            if taken.try_add(inputs, stock)? {
                chosen.push(Choice { spec: index, way });
                fits_alone = true;
                break;
            }
            fits_alone = fits_alone || (!chosen.is_empty() && Taken::default().try_add(inputs, stock)?);
        }
        if chosen.len() == want {
            return Ok(chosen);
        }
        possible.extend(fits_alone.then_some(index));
    }
    if (chosen.len() + 1..=EXHAUSTIVE_COPIES).contains(&possible.len()) {
        let mut search = Exhaustive { specs, want, stock, best: chosen, steps: EXHAUSTIVE_STEPS };
        search.extend(&possible, &mut Vec::new(), &Taken::default())?;
        return Ok(search.best);
    }
    Ok(chosen)
}

/// The inputs that the ways chosen so far use.
#[derive(Clone, Default)]
struct Taken {
    inputs: foldhash::HashSet<Input>,
    copies: HashMap<Need, u32>,
}

impl Taken {
    /// Adds the inputs if the stock has them on top of those already taken.
    fn try_add(&mut self, way: &[Input], stock: &mut impl Stock) -> Result<bool> {
        let mut more: HashMap<Need, u32> = HashMap::default();
        for &input in way.iter().filter(|input| !self.inputs.contains(input)) {
            let Some(need) = stock.need(input)? else { return Ok(false) };
            let copies = more.get(&need).or(self.copies.get(&need)).map_or(1, |copies| copies + 1);
            if !stock.has(need, copies)? {
                return Ok(false);
            }
            more.insert(need, copies);
        }
        self.inputs.extend(way);
        self.copies.extend(more);
        Ok(true)
    }
}

struct Exhaustive<'a, S> {
    specs: &'a [Rc<Spec>],
    want: usize,
    stock: &'a mut S,
    best: Vec<Choice>,
    steps: u32,
}

impl<S: Stock> Exhaustive<'_, S> {
    fn extend(&mut self, rest: &[usize], chosen: &mut Vec<Choice>, taken: &Taken) -> Result<()> {
        if chosen.len() > self.best.len() {
            self.best.clone_from(chosen);
        }
        let Some((&spec, rest)) = rest.split_first() else { return Ok(()) };
        for (way, inputs) in self.specs[spec].ways.iter().enumerate() {
            if self.best.len() == self.want || chosen.len() + rest.len() < self.best.len() || self.steps == 0 {
                return Ok(());
            }
            self.steps -= 1;
            let mut with_way = taken.clone();
            if with_way.try_add(inputs, self.stock)? {
                chosen.push(Choice { spec, way });
                self.extend(rest, chosen, &with_way)?;
                chosen.pop();
            }
        }
        self.extend(rest, chosen, taken)
    }
}

/// The specifications of all of an execution's outputs, from which its output on any subset follows.
#[derive(Default)]
pub(super) struct Simulation {
    /// For each distinct value: the indexes of its specified copies, and their specifications.
    groups: Vec<(Vec<usize>, Vec<Rc<Spec>>)>,
    /// Every output has one.
    pub(super) total: bool,
    pub(super) weakest: Option<crate::Method>,
}

impl Simulation {
    /// The indexes of the outputs that arise from the stock, in order.
    pub(super) fn outputs(&self, stock: &mut impl Stock) -> Result<Vec<usize>> {
        let mut outputs = Vec::new();
        for (indexes, specs) in &self.groups {
            outputs.extend(satisfy(specs, specs.len(), stock)?.iter().map(|choice| indexes[choice.spec]));
        }
        outputs.sort_unstable();
        Ok(outputs)
    }
}

impl Inquiry<'_> {
    /// The specification of an output that the answer passes through.
    pub(super) fn spec(&mut self, output: Written) -> Result<Option<Rc<Spec>>> {
        let declared = self.run.spec(output)?;
        if let Some(fault) = declared.fault {
            self.note(output.execution.dataset, Note::BadSpec(fault));
        }
        Ok(declared.spec)
    }

    /// Those of the copies that have a specification, and their specifications.
    pub(super) fn specified(&mut self, copies: &[Written]) -> Result<(Vec<Written>, Vec<Rc<Spec>>)> {
        let mut specified = (Vec::new(), Vec::new());
        for (seen, &copy) in copies.iter().enumerate() {
            if seen % 1024 == 1023 {
                self.run.check()?;
            }
            specified.extend(self.spec(copy)?.map(|spec| (copy, spec)));
        }
        Ok(specified)
    }

    pub(super) fn simulation(&mut self, execution: ExecutionId) -> Result<Rc<Simulation>> {
        if let Some(simulation) = &self.load(execution, None)?.simulation {
            return Ok(simulation.clone());
        }
        let table = self.table(execution)?;
        let mut simulation = Simulation::default();
        let mut places: HashMap<Value, usize> = HashMap::default();
        let mut specified = 0;
        for (index, (&value, &position)) in table.outputs.iter().zip(&table.output_positions).enumerate() {
            if index % 1024 == 1023 {
                self.run.check()?;
            }
            let Some(spec) = self.run.spec(Written { execution, position })?.spec else { continue };
            specified += 1;
            simulation.weakest = simulation.weakest.max(Some(spec.method));
            let place = *places.entry(value).or_insert(simulation.groups.len());
            simulation.groups.resize_with(simulation.groups.len().max(place + 1), Default::default);
            simulation.groups[place].0.push(index);
            simulation.groups[place].1.push(spec);
        }
        simulation.total = specified == table.outputs.len();
        Ok(self.load(execution, None)?.simulation.insert(Rc::new(simulation)).clone())
    }
}
