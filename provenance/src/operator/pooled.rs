//! Explaining many outputs of one execution together, as a count downstream asks for.
//!
//! Each goal gets a guess, and each guess a number. For every bit of those numbers, the operator is run on the guesses
//! with it set and on those with it clear. Only a goal's own guess is in all of its half of the runs.

use bytes::Bytes;
use foldhash::HashMap;

use super::{
    guesses::{Guesser, Inputs},
    happened::favours_later,
    monitor::Monitor,
    want::Want,
};
use crate::{
    model::{Goal, Result, bag},
    sets::{Subset, Texts, Unit},
};

/// Fewer goals take no more executions one by one.
const FEWEST_POOLED: usize = 24;

/// A way for as many of the wants as it can find one for. The rest are left to be searched.
pub(super) fn pool(monitor: &mut Monitor, guesser: &mut Guesser, wants: &[Want]) -> Result<Vec<Option<Subset>>> {
    let (captured, mut ways) = (monitor.captured.clone(), vec![None; wants.len()]);
    let open =
        |ways: &[Option<Subset>]| Vec::from_iter((0..wants.len()).filter(|&at| ways[at].is_none() && !wants[at].rough));
    let placed =
        open(&ways).into_iter().filter_map(|at| Some((at, wants[at].counterparts(&captured)?.into_iter().collect())));
    confirm(monitor, wants, placed.collect(), &mut ways)?;
    let open = open(&ways);
    if open.len() < FEWEST_POOLED || monitor.is_unavailable() {
        return Ok(ways);
    }

    // A filter or a sort passes records on unchanged.
    let text_of = |&at: &usize| Ok(monitor.host.records.record(wants[at].copies[0].record())?.1);
    let texts: Vec<Bytes> = open.iter().map(text_of).collect::<Result<_>>()?;
    let mut unchanged: HashMap<&[u8], Vec<Unit>> = texts.iter().map(|text| (&text[..], Vec::new())).collect();
    Inputs(monitor.host, monitor.execution).each_batch(0..captured.len(), &mut |first, batch| {
        (first..)
            .zip(batch)
            .for_each(|(index, text)| unchanged.get_mut(&text[..]).into_iter().for_each(|all| all.push(index)));
    })?;
    let (mut guesses, mut backwards) = (Vec::new(), None);
    for (&at, text) in open.iter().zip(&texts) {
        let (want, mut rivals) = (&wants[at], unchanged[&text[..]].clone());
        let (Goal::Copies(digest, _), Some(copies)) = (want.goal, want.outputs(&captured)) else { continue };
        if rivals.is_empty() {
            rivals.extend(&guesser.ranking(want.copies[0], want.goal)?.tied);
        }
        let written: Vec<u32> = captured.copies_written(digest).collect();
        let Some(unused) = rivals.len().checked_sub(written.len()) else { continue };
        if unused > 0 && backwards.is_none() {
            backwards = Some(favours_later(monitor)?);
        }
        let used = &rivals[if backwards == Some(true) { unused } else { 0 }..];
        guesses.push((at, copies.iter().map(|copy| used[written.partition_point(|other| other < copy)]).collect()));
    }
    confirm(monitor, wants, guesses, &mut ways)?;
    Ok(ways)
}

fn confirm(
    monitor: &mut Monitor,
    wants: &[Want],
    guesses: Vec<(usize, Subset)>,
    ways: &mut [Option<Subset>],
) -> Result<()> {
    // For each guess: whether its goal was met in every run that had it, and whether in every run that lacked it.
    let mut met = vec![(true, true); guesses.len()];
    for bit in 0..guesses.len().next_power_of_two().ilog2() {
        if met.iter().filter(|(with, _)| *with).count() < FEWEST_POOLED {
            return Ok(());
        }
        let half = |side| guesses.iter().enumerate().filter(move |(number, _)| number >> bit & 1 == side);
        let halves = [0, 1].map(|side| half(side).flat_map(|(_, (_, guess))| guess).collect());
        let [Some(clear), Some(set)] = &monitor.outputs(&halves)?[..] else { return Ok(()) };
        let written = [bag(clear), bag(set)];
        for (number, (with, without)) in met.iter_mut().enumerate() {
            let Goal::Copies(digest, count) = wants[guesses[number].0].goal else { continue };
            let meets = |side: usize| written[side & 1].get(&digest).is_some_and(|&copies| copies >= count as usize);
            (*with, *without) = (*with && meets(number >> bit), *without && meets(!number >> bit));
        }
    }
    for ((at, guess), _) in guesses.into_iter().zip(met).filter(|(_, met)| *met == (true, false)) {
        ways[at] = Some(guess);
    }
    Ok(())
}
