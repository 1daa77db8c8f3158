//! Replays of an operator that crashes when one of its inputs is empty.
//!
//! Every search tries the empty input, and many programs were never meant for it. Such a replay counts as one that
//! wrote nothing, and is not reported as a failure. Any other failure still shows nothing.

use std::rc::Rc;

use super::captured::{Captured, every, feed_of};
use crate::{
    host::{Attempt, Host},
    model::{DatasetId, ExecutionId, Fed, Outcome, Port, Result, Stop},
};

/// What came of one feed.
pub(crate) struct Replay {
    pub(crate) outcome: Outcome,
    /// It crashed because this input was empty, and so wrote nothing.
    pub(crate) lacked: Option<DatasetId>,
}

/// Runs an execution's operator on each feed.
pub(crate) fn replay(
    host: Host,
    execution: ExecutionId,
    captured: &Captured,
    feeds: &[Vec<Fed>],
    attempt: Attempt,
) -> Result<Vec<Replay>> {
    let judge = |(feed, outcome): (&Vec<Fed>, Outcome)| {
        let lacked = if matches!(outcome, Outcome::Failed) { lacked(host, execution, captured, feed)? } else { None };
        Ok(Replay { outcome: if lacked.is_some() { Outcome::Wrote(Rc::default()) } else { outcome }, lacked })
    };
    let outcomes = host.executor.execute(execution, feeds, attempt);
    let replays = outcomes.and_then(|outcomes| feeds.iter().zip(outcomes).map(judge).collect());
    // Nothing rests on replays that the budget's end left unjudged.
    if matches!(replays, Err(Stop::Budget)) {
        for feed in feeds.iter().filter(|feed| !emptied(captured, feed).is_empty()) {
            if host.executor.has_crashed(execution, feed)? {
                host.executor.excuse(execution, feed)?;
            }
        }
    }
    replays
}

/// The inputs that had records in the run, and have none in a feed.
pub(super) fn emptied<'c>(captured: &'c Captured, feed: &[Fed]) -> Vec<&'c Port> {
    let is_fed = |port: &Port| {
        feed.iter().any(|fed| match fed {
            Fed::Captured(index) => port.indexes.contains(index),
            Fed::Novel(dataset, _) => *dataset == port.dataset,
        })
    };
    captured.ports.iter().filter(|port| !port.indexes.is_empty() && !is_fed(port)).collect()
}

fn lacked(host: Host, execution: ExecutionId, captured: &Captured, feed: &[Fed]) -> Result<Option<DatasetId>> {
    let (emptied, executor) = (emptied(captured, feed), host.executor);
    if emptied.is_empty() || !executor.has_crashed(execution, feed)? {
        return Ok(None);
    }
    for port in &emptied {
        // The crash may be for want of records in another input, unless it also happens when the others are whole.
        if !feed.is_empty() {
            let others = feed_of(&(captured.all() - every(port.indexes.clone())));
            let outcomes = executor.execute(execution, std::slice::from_ref(&others), Attempt::First)?;
            if !matches!(outcomes[..], [Outcome::Failed]) || !executor.has_crashed(execution, &others)? {
                continue;
            }
            executor.excuse(execution, &others)?;
        }
        executor.excuse(execution, feed)?;
        return Ok(Some(port.dataset));
    }
    Ok(None)
}
