//! Composing the known ways through each execution into sets of source records, at no execution.
//!
//! Once every execution on the way has given all its ways, the result is all the minimal sets of the pipeline. This is
//! the paper's theorem that all-provenance simulates an operator, taken from chains of sets to graphs of bags.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use foldhash::HashMap;

use super::{explainers::Pipeline, links::Supply};
use crate::{
    evidence::Doubt,
    model::{DatasetId, Digest, ExecutionId, Goal, Input, RecordId, Result, Written},
    sets::Family,
};

/// What one pass over the known ways gives.
#[derive(Default)]
pub(crate) struct Composed {
    pub(crate) family: Family<RecordId>,
    /// The searches that could still find a way: each with an output that meets its goal, and whether it has any yet.
    pub(crate) open: BTreeMap<(ExecutionId, Goal), (Written, bool)>,
    /// The size of the largest way that an open search has found.
    pub(crate) largest_way: usize,
    /// Why there may be ways that can never be found.
    pub(crate) doubts: BTreeSet<(DatasetId, Doubt)>,
    /// Every source record in any way: the paper's upper bound for the union.
    pub(crate) reachable: BTreeSet<RecordId>,
}

/// The minimal sets, up to `max_size`, that are known to give any copy of a record. With `through`, only a few are
/// kept at each step, aiming for one that holds that record.
pub(crate) fn compose(
    pipeline: &mut Pipeline,
    (dataset, digest): (DatasetId, Digest),
    max_size: Option<usize>,
    through: Option<RecordId>,
) -> Result<Composed> {
    let mut pass = Pass { pipeline, max_size, through, composed: Composed::default(), families: HashMap::default() };
    let mut families = HashMap::default();
    for &copy in &*pass.pipeline.copies(dataset, digest)? {
        let family = pass.copies(digest, &[copy])?;
        families.insert(Rc::as_ptr(&family), family);
    }
    let family = pass.narrow(Family::any(families.values().map(|family| (**family).clone())));
    Ok(Composed { family, ..pass.composed })
}

/// Specifications speak of particular copies, and replays of any so many.
#[derive(PartialEq, Eq, Hash)]
enum Demand {
    These(Vec<Written>),
    Any(ExecutionId, Goal),
}

struct Pass<'p, 'a> {
    pipeline: &'p mut Pipeline<'a>,
    max_size: Option<usize>,
    through: Option<RecordId>,
    composed: Composed,
    families: HashMap<Demand, Rc<Family<RecordId>>>,
}

impl Pass<'_, '_> {
    fn narrow(&self, family: Family<RecordId>) -> Family<RecordId> {
        let family = family.within(self.max_size);
        match self.through {
            Some(record) => family.preferring(record, 4),
            None => family,
        }
    }

    /// What suffices for some copies of a record that one execution wrote.
    fn copies(&mut self, digest: Digest, copies: &[Written]) -> Result<Rc<Family<RecordId>>> {
        let (execution, goal) = (copies[0].execution, Goal::Copies(digest, copies.len() as u32));
        let explainer = self.pipeline.explainer(execution);
        let specs = explainer.specs(copies)?;
        let demand = if specs.is_some() { Demand::These(copies.to_vec()) } else { Demand::Any(execution, goal) };
        if let Some(known) = self.families.get(&demand) {
            return Ok(known.clone());
        }
        let ways = match specs {
            Some(specs) => {
                specs.iter().fold(Family::needing(Vec::new()), |all, spec| all.and(&Family::of(spec.ways.clone())))
            }
            None => {
                let known = explainer.known(goal, copies[0])?;
                self.composed.doubts.extend(known.doubt.map(|doubt| (execution.dataset, doubt)));
                if known.is_open {
                    self.composed.open.insert((execution, goal), (copies[0], !known.ways.sets().is_empty()));
                    self.composed.largest_way =
                        known.ways.sets().iter().map(Vec::len).fold(self.composed.largest_way, usize::max);
                }
                known.ways
            }
        };
        let mut failure = Ok(());
        let alternatives =
            ways.sets().iter().map_while(|way| self.way(execution, way).map_err(|stop| failure = Err(stop)).ok());
        let family = Family::any(alternatives).cut_if(ways.cut);
        let family = Rc::new(failure.map(|()| self.narrow(family))?);
        Ok(self.families.entry(demand).or_insert(family).clone())
    }

    fn way(&mut self, execution: ExecutionId, way: &[Input]) -> Result<Family<RecordId>> {
        self.pipeline.host.budget.check()?;
        let (mut records, mut copies) = (BTreeSet::new(), BTreeMap::<_, BTreeSet<u64>>::new());
        for &input in way {
            match self.pipeline.links.follow(execution, input)? {
                Supply::Origin(record) => records.extend([record]),
                Supply::Copy(copy, digest) => {
                    self.pipeline.links.rely_on(execution, input)?;
                    copies.entry((copy.execution, digest)).or_default().insert(copy.position);
                }
                Supply::Lost => return Ok(Family::default()),
            }
        }
        self.composed.reachable.extend(&records);
        let mut family = Family::needing(records.into_iter().collect()).within(self.max_size);
        for ((execution, digest), positions) in copies {
            let upstream = self.copies(
                digest,
                &Vec::from_iter(positions.into_iter().map(|position| Written { execution, position })),
            )?;
            family = self.narrow(family.and(&upstream));
        }
        Ok(family)
    }
}
