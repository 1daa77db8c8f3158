//! Explaining many outputs of one execution together, as a count downstream asks for.
//!
//! Each goal gets a guess. If the guesses together give just the outputs wanted, and each output is most like its own
//! guess, one execution has explained them all. Otherwise each guess gets a number. For every bit of those numbers, the operator is run on the guesses
//! with it set and on those with it clear. Only a goal's own guess is in all of its half of the runs.

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::{
    captured::Captured,
    guesses::{Guesser, Inputs},
    happened::favours_later,
    monitor::Monitor,
    want::Want,
};
use crate::{
    evidence::Doubt,
    model::{Goal, Result, bag, difference},
    sets::{Subset, Texts, Unit, each_word},
};

/// Fewer goals than these are not worth one execution together, or a run for each bit.
pub(super) const FEWEST_JOINT: usize = 3;
const FEWEST_POOLED: usize = 24;
/// A word that so many guesses hold tells none of them apart.
const COMMON: usize = 64;

#[derive(Clone)]
pub(super) struct Pooled {
    pub(super) way: Subset,
    /// Executions have told it apart from every other goal's way.
    pub(super) is_certain: bool,
}

/// A way for as many of the wants as it can find one for. The rest are left to be searched.
pub(super) fn pool(monitor: &mut Monitor, guesser: &mut Guesser, wants: &[Want]) -> Result<Vec<Option<Pooled>>> {
    let (captured, mut ways) = (monitor.captured.clone(), vec![None; wants.len()]);
    // A few goals are left to searches of their own wherever it takes one to tell which input was used.
    let is_few = wants.len() < FEWEST_POOLED;
    let takes_part =
        |want: &Want| !want.rough && (!is_few || (captured.ports.len() == 1 && is_every_copy(&captured, want)));
    let open = |ways: &[Option<Pooled>]| {
        Vec::from_iter((0..wants.len()).filter(|&at| ways[at].is_none() && takes_part(&wants[at])))
    };
    let placed =
        open(&ways).into_iter().filter_map(|at| Some((at, wants[at].counterparts(&captured)?.into_iter().collect())));
    confirm(monitor, wants, placed.collect(), &mut ways)?;
    let open = open(&ways);
    if open.len() < FEWEST_JOINT || monitor.is_unavailable() {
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
        if unused > 0 && open.len() < FEWEST_POOLED {
            continue;
        }
        if unused > 0 && backwards.is_none() {
            backwards = Some(favours_later(monitor)?);
            captured.excerpt_of.iter().for_each(|_| monitor.doubt(Doubt::RouteUntold));
        }
        let used = &rivals[if backwards == Some(true) { unused } else { 0 }..];
        guesses.push((at, copies.iter().map(|copy| used[written.partition_point(|other| other < copy)]).collect()));
    }
    confirm(monitor, wants, guesses, &mut ways)?;
    Ok(ways)
}

fn is_every_copy(captured: &Captured, want: &Want) -> bool {
    matches!(want.goal, Goal::Copies(digest, count) if captured.count_written(digest) == count as usize)
}

fn confirm(
    monitor: &mut Monitor,
    wants: &[Want],
    mut guesses: Vec<(usize, Subset)>,
    ways: &mut [Option<Pooled>],
) -> Result<()> {
    if guesses.len() >= FEWEST_JOINT {
        let is_alike = are_most_alike(monitor, wants, &guesses)?;
        if is_alike.iter().filter(|is_alike| **is_alike).count() >= FEWEST_JOINT
            && give_only_theirs(monitor, wants, &guesses)?
        {
            let mut is_alike = is_alike.into_iter();
            for (at, way) in guesses.extract_if(.., |_| is_alike.next() == Some(true)) {
                ways[at] = Some(Pooled { way, is_certain: false });
            }
        }
    }
    if guesses.len() >= FEWEST_POOLED { confirm_by_bits(monitor, wants, guesses, ways) } else { Ok(()) }
}

/// Whether the guesses, fed together, give the wanted outputs and no others.
fn give_only_theirs(monitor: &mut Monitor, wants: &[Want], guesses: &[(usize, Subset)]) -> Result<bool> {
    let wanted = guesses.iter().flat_map(|(at, _)| match wants[*at].goal {
        Goal::Copies(digest, count) => vec![digest; count as usize],
        Goal::Wanted => Vec::new(),
    });
    let written = monitor.outputs(&[guesses.iter().flat_map(|(_, guess)| guess).collect()])?.swap_remove(0);
    Ok(written.is_some_and(|written| difference(&written, &Vec::from_iter(wanted)).is_none()))
}

/// For each guess: whether its goal's output is that very record, or shares more words with it than with any other guess.
fn are_most_alike(monitor: &Monitor, wants: &[Want], guesses: &[(usize, Subset)]) -> Result<Vec<bool>> {
    let words_of = |text: &[u8]| {
        let mut words = HashSet::default();
        each_word(text, |word| words.extend([word]));
        words
    };
    let (mut texts, mut holders) = (Vec::new(), HashMap::<u32, Vec<usize>>::default());
    for (number, (_, guess)) in guesses.iter().enumerate() {
        let text = Inputs(monitor.host, monitor.execution).get(guess.min().unwrap_or_default())?;
        words_of(&text).into_iter().for_each(|word| holders.entry(word).or_default().push(number));
        texts.push(text);
    }
    let is_alike = |(own, (at, _)): (usize, &(usize, Subset))| {
        let (_, output) = monitor.host.records.record(wants[*at].copies[0].record())?;
        let words = words_of(&output);
        let mut shared = HashMap::<usize, usize>::default();
        let telling =
            words.iter().filter_map(|word| holders.get(word)).filter(|all| all.len() < guesses.len().min(COMMON));
        telling.flatten().for_each(|&holder| *shared.entry(holder).or_default() += 1);
        Ok(output == texts[own] || shared.remove(&own) > shared.into_values().max())
    };
    guesses.iter().enumerate().map(is_alike).collect()
}

fn confirm_by_bits(
    monitor: &mut Monitor,
    wants: &[Want],
    guesses: Vec<(usize, Subset)>,
    ways: &mut [Option<Pooled>],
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
        ways[at] = Some(Pooled { way: guess, is_certain: true });
    }
    Ok(())
}
