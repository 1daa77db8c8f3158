//! What depends on a record: everything downstream is run without it. The paper has no such question.

use crate::{
    evidence::{Claim, Doubt},
    host::Host,
    model::{DatasetId, RecordId, Result, difference},
    operator::Terms,
    pipeline::{Certainty, Flow, Pipeline, Streamed},
};

#[derive(Debug, Default)]
pub struct Loss {
    pub claim: Claim,
    /// The downstream records that vanish without it.
    pub lost: Vec<RecordId>,
    /// The operators whose input changes without it, and whose output does not.
    pub stops_at: Vec<DatasetId>,
}

pub fn trace(host: Host, record: RecordId) -> Result<Loss> {
    let terms = Terms { boundary: Some(record.dataset), distrust_loose_specs: true, ..Terms::default() };
    trace_in(&mut Pipeline::new(host, terms), record, None)
}

/// With an `end`, only the operators on the way to that are run.
pub(super) fn trace_in(pipeline: &mut Pipeline, record: RecordId, end: Option<DatasetId>) -> Result<Loss> {
    let (mut loss, ledger, records) = (Loss::default(), pipeline.host.ledger, [record]);
    let mut later = pipeline.descendants(&[record.dataset]);
    if let Some(on_the_way) = end.map(|end| pipeline.ancestry(end)) {
        later.retain(|dataset| on_the_way.contains(dataset));
    }
    let claim = match Streamed::through(pipeline, &later)? {
        Some(streamed) => streamed.follow(record, &mut loss.lost, &mut loss.stops_at),
        None => follow(&mut Flow::without(pipeline, &records), record.dataset, &later, &mut loss),
    };
    Ok(Loss { claim: ledger.within_budget(claim)?.unwrap_or_default(), ..loss })
}

fn follow(flow: &mut Flow, from: DatasetId, later: &[DatasetId], loss: &mut Loss) -> Result<Claim> {
    let (host, mut changed) = (flow.pipeline.host, vec![from]);
    for &dataset in later {
        if !host.node(dataset).inputs.iter().any(|input| changed.contains(input)) {
            continue;
        }
        let (mut reached, mut passed_on, mut lost) = (false, false, Vec::new());
        for &execution in &*flow.affected(dataset)? {
            let (captured, feed) = (flow.pipeline.captured(execution)?, flow.feed(execution)?);
            if captured.clipped {
                host.ledger.doubt(dataset, Doubt::Window);
            }
            if captured.is_all(&feed) {
                continue;
            }
            let now = flow.yielded(execution)?;
            if captured.whole && now.doubt.is_none() && now.outputs == captured.outputs {
                reached = true;
                continue;
            }
            let before = flow.baseline(execution)?;
            // What vanishes says nothing of the record if the operator no longer does what it did.
            if before.strays_from(&captured) {
                return Ok(Claim::Partial);
            }
            // Order is part of an output, unless it differs from one execution to the next.
            let keeps_order = !captured.whole || before.outputs == captured.outputs;
            if !keeps_order && before.doubt.is_none() {
                flow.pipeline.doubt_order(dataset, None)?;
            }
            reached = true;
            passed_on |= if keeps_order {
                before.outputs != now.outputs
            } else {
                difference(&captured.outputs, &now.outputs).is_some()
            };
            let missing = captured.lost(&now.kept);
            lost.extend(
                missing.iter().map(|output| RecordId::new(dataset, captured.output_positions[output as usize])),
            );
        }
        if flow.certainty > Certainty::Windowed || flow.lack.is_some() {
            flow.doubt_lack();
            return Ok(Claim::Partial);
        }
        loss.lost.extend(lost);
        match passed_on {
            true => changed.push(dataset),
            false => loss.stops_at.extend(reached.then_some(dataset)),
        }
    }
    Ok(Claim::Loss)
}
