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

/// Confirms many guesses by one execution. They are left as they are for whoever minimises the composed set.
pub(super) fn pool(monitor: &mut Monitor, wants: &[Want], guesses: &[Option<Subset>]) -> Result<Vec<Option<Pooled>>> {
    let together = guesses.iter().flatten().fold(Subset::new(), |all, guess| all | guess);
    let is_many = guesses.iter().flatten().count() >= FEWEST_JOINT;
    let written = if is_many { monitor.outputs(&[together])?.swap_remove(0) } else { None };
    let written = written.map(|outputs| bag(&outputs)).unwrap_or_default();
    let is_met = |want: &Want| matches!(want.goal, Goal::Copies(digest, count) if written.get(&digest) >= Some(&(count as usize)));
    let way = |(want, guess): (&Want, &Option<Subset>)| guess.clone().filter(|_| is_met(want));
    Ok(wants.iter().zip(guesses).map(way).map(|way| way.map(|way| Pooled { way, is_certain: false })).collect())
}
