//! Specifications that were derived from a query. One names the records that an output was made from, but SQL is seldom
//! monotonic, so they may be too many or too few. It is therefore never believed: it is where a search starts.

use std::rc::Rc;

use super::{
    monitor::Monitor,
    pooled::{FEWEST_JOINT, Pooled},
    want::Want,
};
use crate::{
    host::Host,
    model::{Declared, Goal, Input, Method, Result, Spec, Written, bag},
    sets::Subset,
};

/// What the path says of a step that needs no input beyond those of its derived specification.
pub(super) const HOW: &str = "derived from its query";

/// The inputs of up to so many earlier outputs are tried for one that counts them.
const MOST_EARLIER: usize = 50_000;

impl Declared {
    /// The specification, if it can stand in for the operator.
    pub(crate) fn believed(&self) -> Option<Rc<Spec>> {
        self.spec.clone().filter(|spec| spec.method != Method::Replay)
    }
}

/// The inputs that some outputs were made from, if each has a derived specification.
pub(super) fn inputs(host: Host, outputs: &[Written]) -> Result<Option<Vec<Input>>> {
    let mut inputs = Vec::new();
    for &output in outputs {
        match host.records.spec(output)?.spec {
            Some(spec) if spec.method == Method::Replay => inputs.extend(&spec.ways[0]),
            _ => return Ok(None),
        }
    }
    Ok(Some(inputs))
}

/// As [`inputs`] for each want, among those that are loaded.
pub(super) fn guesses(monitor: &Monitor, wants: &[Want]) -> Result<Vec<Option<Subset>>> {
    let loaded = |inputs: Vec<Input>| inputs.into_iter().filter_map(|input| monitor.captured.index_of(input)).collect();
    wants.iter().map(|want| Ok(inputs(monitor.host, &want.copies)?.filter(|_| !want.rough).map(loaded))).collect()
}

/// What the outputs before one were made from. A row's number, rank or running total needs those too.
pub(super) fn earlier(monitor: &Monitor, output: Written) -> Result<Subset> {
    let (captured, mut named) = (&monitor.captured, Subset::new());
    let count = captured.output_positions.partition_point(|&position| position < output.position);
    if count > MOST_EARLIER || captured.excerpt_of.is_some() {
        return Ok(named);
    }
    for &position in &captured.output_positions[..count] {
        let inputs = inputs(monitor.host, &[Written { position, ..output }])?;
        named.extend(inputs.into_iter().flatten().filter_map(|input| captured.index_of(input)));
    }
    Ok(named)
}

/// Confirms many guesses by one execution, or two. They are left as they are for whoever minimises the composed set.
pub(super) fn pool(monitor: &mut Monitor, wants: &[Want], guesses: &[Option<Subset>]) -> Result<Vec<Option<Pooled>>> {
    let mut guesses = guesses.to_vec();
    if guesses.iter().flatten().count() < FEWEST_JOINT {
        return Ok(vec![None; wants.len()]);
    }
    let mut unmet = unmet_by(monitor, wants, &guesses)?;
    if unmet.len() >= FEWEST_JOINT
        && let Some(&last) = unmet.iter().max_by_key(|&&at| wants[at].copies[0].position)
    {
        let (mut wider, earlier) = (guesses.clone(), earlier(monitor, wants[last].copies[0])?);
        wider[last].iter_mut().for_each(|guess| *guess |= &earlier);
        if unmet_by(monitor, wants, &wider)?.is_empty() {
            (guesses, unmet) = (wider, Vec::new());
        }
    }
    unmet.into_iter().for_each(|at| guesses[at] = None);
    Ok(guesses.into_iter().map(|way| way.map(|way| Pooled { way, is_certain: false })).collect())
}

/// The wants that have a guess, and that all the guesses together do not give.
fn unmet_by(monitor: &mut Monitor, wants: &[Want], guesses: &[Option<Subset>]) -> Result<Vec<usize>> {
    let together = guesses.iter().flatten().fold(Subset::new(), |all, guess| all | guess);
    let written = monitor.outputs(&[together])?.swap_remove(0).map(|outputs| bag(&outputs)).unwrap_or_default();
    let is_met = |want: &Want| matches!(want.goal, Goal::Copies(digest, count) if written.get(&digest) >= Some(&(count as usize)));
    Ok((0..wants.len()).filter(|&at| guesses[at].is_some() && !is_met(&wants[at])).collect())
}
