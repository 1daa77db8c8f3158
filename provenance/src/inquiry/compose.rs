//! Composing the known ways through each operator into sets of source records, at no execution.
//!
//! Once every operator on the way has given all its MISets, the result is all the MISets of the pipeline. This is the
//! paper's theorem that all-provenance simulates an operator, taken from chains of sets to graphs of bags.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use foldhash::HashMap;

use super::{Goal, Inquiry, Need, Note};
use crate::{
    family::Family,
    run::{DatasetId, ExecutionId, Input, Method, RecordId, Result, Value, Written},
};

/// At least so many copies of a value in a dataset.
pub(super) type Demand = (DatasetId, Value, u32);

/// One pass over what is known.
#[derive(Default)]
pub(super) struct Composition {
    pub(super) max_size: Option<usize>,
    /// The searches that could still find a way, each with an instance of its goal.
    pub(super) open: BTreeMap<(ExecutionId, Goal), Written>,
    /// The size of the largest way that an open search has found.
    pub(super) largest_way: usize,
    /// Some operator has ways that can never be found.
    pub(super) hidden: bool,
    /// Every source record in any way: the paper's upper bound for the union.
    pub(super) reachable: BTreeSet<RecordId>,
    /// Keep only a few sets at each step, aiming for one that holds this record.
    pub(super) through: Option<RecordId>,
    families: HashMap<Demand, Rc<Family<RecordId>>>,
}

impl Composition {
    pub(super) fn new(max_size: Option<usize>) -> Self {
        Self { max_size, ..Self::default() }
    }

    fn narrow(&self, family: Family<RecordId>) -> Family<RecordId> {
        let family = family.within(self.max_size);
        match self.through {
            Some(record) => family.preferring(record, 4),
            None => family,
        }
    }
}

impl Inquiry<'_> {
    /// The minimal source sets that are known to meet a demand.
    pub(super) fn compose(&mut self, pass: &mut Composition, demand: Demand) -> Result<Rc<Family<RecordId>>> {
        if let Some(family) = pass.families.get(&demand) {
            return Ok(family.clone());
        }
        let (dataset, value, count) = demand;
        let writers = self.writers(dataset, value, self.routing.near(dataset, value))?;
        let total: usize = writers.iter().map(|copies| copies.len()).sum();
        let mut parts = Vec::new();
        for copies in writers {
            let fewest = count.saturating_sub((total - copies.len()) as u32).max(1);
            let mut part = Vec::new();
            for share in fewest..=count.min(copies.len() as u32) {
                let ways = self.ways(pass, &copies, value, share)?;
                let mut failure = None;
                let alternatives = ways.sets().iter().map_while(|way| {
                    self.compose_way(pass, copies[0].execution, way).map_err(|stop| failure = Some(stop)).ok()
                });
                let family = Family::any(alternatives).cut_if(ways.cut);
                part.push((share, failure.map_or(Ok(pass.narrow(family)), Err)?));
            }
            parts.push(part);
        }
        let family = Rc::new(pass.narrow(Family::at_least(count, parts)));
        Ok(pass.families.entry(demand).or_insert(family).clone())
    }

    /// The known ways in which one execution writes `count` of its copies of a value.
    fn ways(&mut self, pass: &mut Composition, copies: &[Written], value: Value, count: u32) -> Result<Family<Input>> {
        let execution = copies[0].execution;
        let mut declared = Family::impossible();
        if !self.distrust_specs || self.is_unavailable(execution) {
            let (_, specs) = self.specified(copies)?;
            specs.iter().for_each(|spec| self.crossed(execution.dataset, spec.method));
            let parts = specs.iter().map(|spec| vec![(1, Family::of(spec.ways.clone()))]);
            declared = Family::at_least(count, parts.collect());
            if specs.len() == copies.len() {
                return Ok(declared);
            }
        }
        let goal = Goal::Copies(value, count);
        let table = self.load(execution, Some(copies[0].position))?.table.clone();
        if table.clipped {
            self.note(execution.dataset, Note::Window);
        }
        if self.is_unavailable(execution) {
            self.crossed(execution.dataset, Method::None);
        }
        let search = self.search(execution, goal);
        if search.dualizer.next().is_some() {
            pass.open.insert((execution, goal), copies[0]);
            pass.largest_way = search.ways.iter().map(|way| way.len() as usize).fold(pass.largest_way, usize::max);
        } else {
            pass.hidden |= !search.dualizer.is_complete() || search.ways.is_empty() || table.clipped;
        }
        let inputs = |way: &crate::search::Subset| BTreeSet::from_iter(way.iter().map(|index| table.input(index)));
        let replayed = Family::of(search.ways.iter().map(|way| inputs(way).into_iter().collect()).collect());
        Ok(Family::any([declared, replayed]))
    }

    fn compose_way(
        &mut self,
        pass: &mut Composition,
        execution: ExecutionId,
        way: &[Input],
    ) -> Result<Family<RecordId>> {
        self.run.check()?;
        let (mut records, mut copies) = (BTreeSet::new(), BTreeMap::<_, u32>::new());
        for &input in way {
            match self.need(execution, input)? {
                Some((Need::Record(record), _)) => drop(records.insert(record)),
                Some((Need::Copy(dataset, value), _)) => *copies.entry((dataset, value)).or_default() += 1,
                None => {
                    pass.hidden = true;
                    return Ok(Family::impossible());
                }
            }
        }
        pass.reachable.extend(&records);
        let mut family = Family::needing(records.into_iter().collect()).within(pass.max_size);
        for ((dataset, value), count) in copies {
            let total = self.run.copies(dataset, value)?.len() as u32;
            let turn = self.turn(execution, dataset, value);
            if turn > 0 && total > 1 && self.run.execution_count(execution.dataset) > 1 {
                // Which execution gets a scarce copy is a guess, so the sets from the other guesses are not seen.
                self.note(execution.dataset, Note::SharedCopies);
                pass.hidden = true;
            }
            let upstream = self.compose(pass, (dataset, value, total.min(turn + count)))?;
            family = pass.narrow(family.and(&upstream));
        }
        Ok(family)
    }
}
