//! Narrowing down the causes of all of an operator's outputs at once, so that later questions are cheap.

use std::rc::Rc;

use super::shards::Indexer;
use crate::{
    attribution::{Attribution, RANDOM_TESTS, Test},
    evidence::{Claim, Doubt},
    host::Host,
    limits::{LOADED_FREELY, MOST_EXECUTIONS},
    model::{DatasetId, ExecutionId, Result},
    operator::{Explainer, Monitor, Terms},
};

/// What indexing an operator achieved.
#[derive(Debug, Default)]
pub struct Indexed {
    /// What to keep for [`Run::attribution`](crate::Run::attribution).
    pub attributions: Vec<(ExecutionId, Attribution)>,
    /// The distinct outputs.
    pub outputs: usize,
    /// Those with a specification or candidates.
    pub attributed: usize,
    /// Every execution was indexed.
    pub complete: bool,
}

/// Covers the operator's latest executions.
pub fn index(host: Host, dataset: DatasetId) -> Result<(Indexed, Claim)> {
    let complete = host.node(dataset).executions <= MOST_EXECUTIONS as u64;
    let (mut indexed, conduct) = (Indexed { complete, ..Indexed::default() }, Rc::default());
    if !complete {
        host.ledger.doubt(dataset, Doubt::ManyExecutions);
    }
    for execution in host.records.executions(dataset, MOST_EXECUTIONS)? {
        let explainer = Explainer::new(host, execution, Terms::default(), Rc::clone(&conduct));
        let outcome = index_execution(host, execution, explainer, &mut indexed);
        indexed.complete &= host.ledger.within_budget(outcome)?.unwrap_or(false);
    }
    let claim = if indexed.complete { Claim::Samples } else { Claim::Partial };
    Ok((indexed, claim))
}

fn index_execution(
    host: Host,
    execution: ExecutionId,
    mut explainer: Explainer,
    indexed: &mut Indexed,
) -> Result<bool> {
    host.budget.check()?;
    if let Some((streams, bulk)) = host.executor.streams().zip(host.records.bulk(execution)?)
        && let extent = bulk.extent()
        // Specifications may spare all the tests, and are read only of what is loaded.
        && !extent.is_within(if extent.has_specs { u64::MAX } else { LOADED_FREELY })
        && extent.whole
    {
        return Indexer::new(host, streams, execution, &extent).index(&mut indexed.outputs, &mut indexed.attributed);
    }
    let captured = explainer.captured(None)?;
    let mut attribution = Attribution::new(captured.len(), &captured.outputs);
    indexed.outputs += attribution.outputs();
    let declared = explainer.declared_method()?.inspect(|&method| host.ledger.used(execution.dataset, method));
    if declared.is_some() || captured.inputs.is_empty() || captured.outputs.is_empty() {
        indexed.attributed += attribution.outputs();
        return Ok(true);
    }
    if !captured.whole {
        host.ledger.doubt(execution.dataset, Doubt::Window);
        return Ok(false);
    }
    let (monitor, jobs) = (explainer.monitor()?, host.budget.batch());
    let coded = (0..attribution.coded_tests()).map(Test::Coded).collect();
    let mut ran = run_tests(monitor, jobs, &mut attribution, coded)?;
    if ran && attribution.joint_outputs() > 0 && !monitor.is_erratic() {
        ran = run_tests(monitor, jobs, &mut attribution, (0..RANDOM_TESTS).map(Test::Random).collect())?;
    }
    if ran {
        indexed.attributed += attribution.attributed();
        indexed.attributions.push((execution, attribution));
    }
    Ok(ran)
}

fn run_tests(monitor: &mut Monitor, jobs: usize, attribution: &mut Attribution, tests: Vec<Test>) -> Result<bool> {
    for batch in tests.chunks(jobs) {
        let subsets = Vec::from_iter(batch.iter().map(|&test| attribution.subset(test)));
        for (&test, outputs) in batch.iter().zip(monitor.outputs(&subsets)?) {
            let Some(outputs) = outputs else { return Ok(false) };
            attribution.record(test, &outputs);
        }
    }
    Ok(true)
}
