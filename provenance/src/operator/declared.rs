//! What an execution would write from a subset, worked out from its specifications at no execution.

use super::captured::Captured;
use crate::{
    host::Host,
    model::{ExecutionId, Method, Result, Written},
    sets::{Subset, Unit},
};

/// The specifications of all of an execution's outputs.
pub(super) struct Simulation {
    /// For each output, its ways.
    ways: Vec<Vec<Vec<Unit>>>,
    /// The weakest of them, or [`Method::None`] if some output has none.
    pub(super) method: Method,
}

impl Simulation {
    pub(super) fn read(host: Host, execution: ExecutionId, captured: &Captured) -> Result<Self> {
        let mut simulation = Self { ways: Vec::new(), method: Method::Exact };
        for (index, &position) in captured.output_positions.iter().enumerate() {
            if index % 1024 == 1023 {
                host.budget.check()?;
            }
            let spec = host.records.spec(Written { execution, position })?.believed();
            simulation.method = simulation.method.max(spec.as_ref().map_or(Method::None, |spec| spec.method));
            let ways = spec.iter().flat_map(|spec| &spec.ways);
            let ways = ways.filter_map(|way| way.iter().map(|&input| captured.index_of(input)).collect());
            simulation.ways.push(ways.collect());
        }
        if simulation.ways.is_empty() {
            simulation.method = Method::None;
        }
        Ok(simulation)
    }

    /// The outputs that arise from some inputs, and whether they can be taken to keep their order. They cannot once
    /// one of several has lost a way, since it may then be written at another moment.
    pub(super) fn outputs(&self, fed: &Subset) -> (Subset, bool) {
        let (mut kept, mut has_lost_a_way) = (Subset::new(), false);
        for (output, ways) in (0..).zip(&self.ways) {
            let is_met = |way: &Vec<Unit>| way.iter().all(|&input| fed.contains(input));
            if ways.iter().any(is_met) {
                kept.insert(output);
                has_lost_a_way = has_lost_a_way || !ways.iter().all(is_met);
            }
        }
        let in_order = kept.len() < 2 || !has_lost_a_way;
        (kept, in_order)
    }
}
