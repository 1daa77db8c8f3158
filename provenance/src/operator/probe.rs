//! Trying an execution where operators usually break, before an answer leans on its being monotonic.

use std::rc::Rc;

use super::{
    captured::{every, feed_of},
    guesses::{Inputs, SMALL_GUESS},
    monitor::Monitor,
};
use crate::{
    evidence::Doubt,
    limits::SMALL_INPUT,
    model::{Digest, Fed, Goal, Outcome, Result, difference, excess},
    sets::{Subset, Texts, Unit},
};

/// How many inputs of a way are swapped for their twins.
const MOST_SWAPPED: usize = 16;

/// Runs subsets for the monitor to see, with those around `members`, the inputs of the known ways. Tells whether the
/// operator wrote something and seems to take each record on its own, as a filter or a map does.
pub(super) fn probe(monitor: &mut Monitor, members: &Subset) -> Result<bool> {
    let captured = monitor.captured.clone();
    let (all, length) = (captured.all(), captured.len());
    // Halves break `head` and `tail`; alternate records part neighbours; an empty input breaks an anti-join.
    let (front, alternate) = (every(0..length / 2), Subset::from_iter(all.iter().step_by(2)));
    let mut subsets = vec![&all - &front, front, &all - &alternate, alternate];
    subsets.extend(
        captured.ports.iter().filter(|_| captured.ports.len() > 1).map(|port| &all - every(port.indexes.clone())),
    );
    // Equal records that the run kept apart come together.
    let repeated = members.iter().chain(&all).filter(|&index| captured.twins(index).nth(1).is_some());
    let mut gathered = Subset::new();
    for index in repeated {
        if subsets.len() < if length <= SMALL_INPUT { usize::MAX } else { SMALL_GUESS } && !gathered.contains(index) {
            subsets.push(captured.twins(index).collect());
            gathered |= &subsets[subsets.len() - 1];
        }
    }
    if length <= SMALL_INPUT {
        subsets.extend(all.iter().map(|index| Subset::from([index])));
    }

    let mut written = Vec::new();
    for batch in subsets.chunks(monitor.host.budget.batch()) {
        if monitor.is_erratic() {
            return Ok(false);
        }
        written.extend(monitor.outputs(batch)?);
    }
    let runs = || subsets.iter().zip(&written).filter_map(|(subset, outputs)| Some((subset, outputs.as_ref()?)));
    if runs().any(|(small, less)| {
        runs().any(|(large, more)| small.is_subset(large) && small != large && excess(less, more).is_some())
    }) {
        monitor.convict(Doubt::NonMonotonic);
    }
    let adds_up = |halves: &[Option<Rc<[Digest]>>]| match halves {
        [Some(one), Some(other)] => difference(&[&one[..], other].concat(), &captured.outputs).is_none(),
        _ => false,
    };
    Ok(!monitor.is_erratic() && !captured.outputs.is_empty() && written[..4].chunks(2).all(adds_up))
}

/// Whether the operator may write other records when its input comes in another order.
pub(super) fn minds_order(monitor: &mut Monitor) -> Result<bool> {
    let forwards = feed_of(&monitor.captured.all());
    let backwards = forwards.iter().rev().copied().collect();
    let before = match monitor.captured.whole {
        true => Outcome::Wrote(monitor.captured.outputs.clone()),
        false => monitor.run_one(forwards)?,
    };
    Ok(match (before, monitor.run_one(backwards)?) {
        (Outcome::Wrote(before), Outcome::Wrote(after)) => difference(&before, &after).is_some(),
        _ => true,
    })
}

/// Upstream may give any copy of a record. That matters if the operator reads what equality leaves out, such as
/// spacing or an ignored field, or minds the order of copies that were shuffled on their way to it. So a way is tried
/// again with other copies of those of its inputs that are `passed_on` by an operator.
pub(super) fn swap_twins(monitor: &mut Monitor, goal: Goal, way: &Subset, passed_on: &[Unit]) -> Result<()> {
    let (captured, host, execution) = (monitor.captured.clone(), monitor.host, monitor.execution);
    let (texts, mut swapped) = (Inputs(host, execution), Vec::new());
    for &member in passed_on.iter().take(MOST_SWAPPED) {
        let twins: Vec<Unit> = captured.twins(member).filter(|&twin| !way.contains(twin)).collect();
        let (Some(&first), Some(&last)) = (twins.first(), twins.last()) else { continue };
        let text = texts.get(member)?;
        for &twin in twins.iter().step_by(twins.len().div_ceil(MOST_SWAPPED)) {
            if texts.get(twin)? != text {
                swapped.push(way.iter().map(|own| Fed::Captured(if own == member { twin } else { own })).collect());
                break;
            }
        }
        let link = host.records.link(execution, captured.input(member))?;
        if way.len() > 1 && link.is_some_and(|link| link.is_guess && link.read.position != link.written.position) {
            swapped.extend([first, last].map(|twin| feed_of(&(way ^ Subset::from([member, twin])))));
        }
    }
    if monitor.run(&swapped)?.iter().any(|outcome| matches!(outcome, Outcome::Wrote(all) if !host.meets(goal, all))) {
        monitor.doubt(Doubt::TellsEqualsApart);
    }
    Ok(())
}
