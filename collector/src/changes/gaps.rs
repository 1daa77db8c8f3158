//! Why the records that a run holds of a dataset may not be all of it.

use prober_proto::v1::{Outcome, State};

use crate::{
    shared::Shared,
    store::{CaptureMeta, Dataset, RunState},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortfall {
    /// It is still being written.
    Running,
    /// Its operator failed, or failed on a partition that no other attempt made up for.
    Failed,
    /// Its capture was never ended.
    Unfinished,
    /// So many records were not kept.
    Lost(u64),
    /// So many records were removed by retention.
    Expired(u64),
    /// It is not sure which attempts at its partitions count.
    Disputed,
    /// Its operator wrote to files that were not captured.
    Uncaptured,
}

/// None, if the run holds the whole dataset.
pub(crate) fn shortfalls(shared: &Shared, run: &RunState, dataset: &Dataset) -> Vec<Shortfall> {
    let ports = dataset.captures.iter().map(|&(number, port)| &run.captures[number as usize].ports[port]);
    let (lost, expired) = (ports.map(|port| port.seen - port.stored).sum(), run.records_of(dataset).1);
    let attempts = || run.captures.iter().map(|capture| &**capture).filter(|it| it.operator().name == dataset.name());
    let is_made_up_for = |attempt: &CaptureMeta| {
        attempts().filter(|other| other.open.partition == attempt.open.partition).any(|other| {
            // Without a key, only a success that ended later can have been the retry.
            let may_be_retry = other.open.partition != "auto" || other.end_serial > attempt.end_serial;
            other.outcome() == Some(Outcome::Succeeded) && may_be_retry
        })
    };
    let open = attempts().filter(|it| !run.graph().counts(it.number) && it.outcome() != Some(Outcome::Succeeded));
    let open = open.filter(|it| (it.end.is_none() && it.open.partition == "auto") || !is_made_up_for(it));
    let states = Vec::from_iter(run.captures_of(dataset).chain(open).map(|capture| shared.state_of(run, capture)));
    let is_uncaptured = attempts().any(|it| run.graph().counts(it.number) && !it.uncaptured_files().is_empty());
    [
        (states.contains(&State::Running), Shortfall::Running),
        (states.contains(&State::Failed), Shortfall::Failed),
        (states.contains(&State::Unfinished), Shortfall::Unfinished),
        (lost > 0, Shortfall::Lost(lost)),
        (expired > 0, Shortfall::Expired(expired)),
        (run.graph().disputed.contains(dataset.name()), Shortfall::Disputed),
        (is_uncaptured, Shortfall::Uncaptured),
    ]
    .into_iter()
    .filter_map(|(holds, shortfall)| holds.then_some(shortfall))
    .collect()
}
