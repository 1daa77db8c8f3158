//! Telling which of several inputs, each of which could have given an output, did give it in the captured run.
//!
//! The rivals are masked one after another, from the far end, within the whole input. The one whose masking takes
//! the very copy away is its trigger: the winner of a dedup, the line that `tail` kept, the page with the second match.

use std::ops::Range;

use super::{captured::every, filler::Masks, guesses::SMALL_GUESS, monitor::Monitor};
use crate::{
    evidence::Doubt,
    limits::{CHECKED_INPUT, MOST_COPIES, REPLAYED_WHOLE, SMALL_INPUT},
    model::{Digest, Outcome, Result, copies_in},
    sets::{Ranking, Subset, Unit},
};

/// Up to this many rivals are masked one at a time, which is not misled by an output that goes and comes back.
const FEW_RIVALS: usize = 16;

/// How many inputs show whether an operator writes each output in its input's place.
const PLACES_TRIED: usize = 16;

/// Where to look for the way that was taken.
pub(super) struct Route {
    /// The inputs that can have had a part in it.
    pub(super) allowed: Subset,
    pub(super) triggers: Vec<Unit>,
    /// The triggers, what else the way in hand needed, and then the rivals nearest to the triggers.
    pub(super) likeliest: Vec<Unit>,
}

/// Whether a way to some `copies` of a record is the inputs in their very places, and so is the one that was taken.
pub(super) fn is_in_place(monitor: &mut Monitor, copies: &[u32], way: &Subset) -> Result<bool> {
    let (captured, digest) = (monitor.captured.clone(), monitor.captured.outputs[copies[0] as usize]);
    let Some(inputs) = copies.iter().map(|&copy| captured.counterpart(copy)).collect::<Option<Vec<_>>>() else {
        return Ok(false);
    };
    let twins = captured.twins(inputs[0]).filter(|&twin| way.contains(twin));
    if !inputs.iter().all(|&input| way.contains(input)) || twins.count() > inputs.len() {
        return Ok(false);
    }
    let written = captured.count_written(digest);
    // An excerpt may lack some of the copies, by which they are counted off.
    let is_counted = || written < MOST_COPIES && captured.twins(inputs[0]).count() == written;
    let is_passed_on = captured.inputs[inputs[0] as usize] == digest
        && (captured.excerpt_of.is_none() || captured.is_reversed() || is_counted());
    if copies.len() == written || is_passed_on {
        return Ok(true);
    } else if !captured.is_in_step() {
        return Ok(false);
    }
    // An operator that sorts and then cuts may have put another copy there by chance. Where nearly all outputs are
    // equal, only the others show that.
    let spread =
        |places: Vec<Unit>| Vec::from_iter(places.chunks(places.len().div_ceil(PLACES_TRIED).max(1)).map(|it| it[0]));
    let others = (1..captured.len()).filter(|&place| captured.outputs[place as usize] != digest);
    let sample = [(1..captured.len()).collect(), others.collect()].into_iter().flat_map(spread).collect();
    let outputs = monitor.outputs(std::slice::from_ref(&sample))?.swap_remove(0);
    Ok(outputs.is_none_or(|outputs| *outputs == captured.outputs_at(&sample)))
}

/// Given one way to some `copies` of a record, by their indexes: `None` if there is no other to consider.
pub(super) fn route(monitor: &mut Monitor, ranking: &Ranking, copies: &[u32], way: &Subset) -> Result<Option<Route>> {
    let captured = monitor.captured.clone();
    let digest = captured.outputs[copies[0] as usize];
    let written: Vec<u32> = captured.copies_written(digest).collect();
    let mut rivals = Subset::new();
    for member in way {
        if !rivals.contains(member) {
            rivals.extend(captured.twins(member));
        }
    }
    if captured.len() <= SMALL_INPUT || copies.len() < written.len() {
        rivals |= &ranking.related;
        if ranking.related.is_empty() || !account_for(monitor, &(&rivals | way), digest, written.len())? {
            rivals = captured.all();
        }
    } else if way.len() == copies.len() as u64 && !way.is_disjoint(&ranking.tied) {
        rivals |= &ranking.tied;
    }
    // A twin within the way may be the trigger, or only hold a place.
    let others =
        if captured.len() <= SMALL_INPUT && way.len() > copies.len() as u64 { rivals.clone() } else { &rivals - way };
    let holds = |set: &Subset, port: &Range<Unit>| set.range_cardinality(port.clone()) > 0;
    let mut ports =
        Vec::from_iter(captured.ports.iter().map(|port| port.indexes.clone()).filter(|port| holds(way, port)));
    // What one port gave alone, another could have.
    if let [only] = &mut ports[..] {
        *only = 0..captured.len();
    }
    ports.retain(|port| holds(&others, port));
    if ports.is_empty() || !captured.is_all_kept() {
        return Ok(None);
    }
    // Rivals that only look alike are ruled out together, which spares replays of the whole input.
    let is_lone = written.len() == 1 && way.len() == 1 && captured.len() > CHECKED_INPUT;
    if is_lone && !monitor.is_erratic() && way.iter().all(|member| captured.twins(member).count() == 1) {
        let outputs = monitor.outputs(std::slice::from_ref(&others))?.swap_remove(0);
        if outputs.is_some_and(|outputs| !outputs.contains(&digest)) && !monitor.is_erratic() {
            return Ok(None);
        }
    }
    if !captured.whole || captured.len() > REPLAYED_WHOLE {
        monitor.doubt(Doubt::RouteUntold);
        return Ok(None);
    }

    let backwards = favours_later(monitor)?;
    let masks = Masks::new(&captured, ranking, &rivals);
    let mut sweep = Sweep { has_slots: written.len() > 1 && !backwards, monitor, masks, digest, masked: Subset::new() };
    let (mut triggers, mut nearest) = (Vec::new(), Vec::new());
    for port in ports {
        let mut order: Vec<Unit> = rivals.range(port).collect();
        let mut ranks: Vec<usize> = copies.iter().map(|copy| written.partition_point(|other| other <= copy)).collect();
        if backwards {
            order.reverse();
            ranks.iter_mut().for_each(|rank| *rank = written.len() + 1 - *rank);
        }
        let mut wanted: Vec<(usize, u32)> = ranks.into_iter().zip(copies.iter().copied()).collect();
        wanted.sort_unstable();
        let mut reach = 0;
        for &(rank, copy) in wanted.iter().rev().take(SMALL_GUESS) {
            let trigger = sweep.trigger(&order, rank, copy)?;
            triggers.push(order[trigger]);
            reach = reach.max(trigger + 1);
        }
        sweep.masked.extend(&order[reach..]);
        nearest.extend(order[..reach].iter().rev().enumerate().map(|(distance, &rival)| (distance, rival)));
    }
    nearest.sort_unstable();
    let uncontested =
        way.iter().filter(|&member| !sweep.masked.contains(member) && nearest.iter().all(|n| n.1 != member));
    let likeliest =
        triggers.iter().copied().chain(uncontested.take(SMALL_GUESS)).chain(nearest.iter().map(|near| near.1));
    let mut listed = Subset::new();
    let likeliest = likeliest.filter(|&index| listed.insert(index)).collect();
    Ok(Some(Route { allowed: captured.all() - &sweep.masked, triggers, likeliest }))
}

/// Whether some inputs can have given all the copies of a record. If not, some came from inputs that share no word with it.
fn account_for(monitor: &mut Monitor, inputs: &Subset, digest: Digest, copies: usize) -> Result<bool> {
    if inputs.len() >= copies as u64 {
        return Ok(true);
    }
    let outputs = monitor.outputs(std::slice::from_ref(inputs))?.swap_remove(0);
    Ok(outputs.is_none_or(|outputs| copies_in(&outputs, digest) >= copies))
}

/// Whether the end of its input, and not the start, gives only what the run gave, as with `tail` or "keep the last".
pub(super) fn favours_later(monitor: &mut Monitor) -> Result<bool> {
    let captured = monitor.captured.clone();
    let length = captured.len();
    let cuts = match length {
        _ if captured.ports.len() > 1 || !captured.whole => Vec::new(),
        ..=SMALL_INPUT => (1..=4).map(|part| length * part / 5).collect(),
        _ => vec![length / 2],
    };
    let mut strays = |parts: Vec<Subset>| -> Result<bool> {
        Ok(monitor.outputs(&parts)?.iter().flatten().any(|outputs| captured.is_exceeded_by(outputs)))
    };
    Ok(strays(cuts.iter().map(|&cut| every(0..cut)).collect())?
        && !strays(cuts.iter().map(|&cut| every(cut..length)).collect())?)
}

struct Sweep<'m, 'a> {
    monitor: &'m mut Monitor<'a>,
    masks: Masks,
    digest: Digest,
    /// The rivals already ruled out, on other ports.
    masked: Subset,
    /// So far, leaving rivals out has done nothing but take copies away.
    has_slots: bool,
}

impl Sweep<'_, '_> {
    /// The place in `order` of the last rival that a copy needs. It is the `rank`th copy in that direction.
    fn trigger(&mut self, order: &[Unit], rank: usize, copy: u32) -> Result<usize> {
        let (mut lowest, mut highest) = (0, order.len() - 1);
        while lowest < highest {
            let tried = match order.len() {
                ..=FEW_RIVALS => highest - 1,
                // Mostly the first rival gives the first copy, and so on.
                _ if lowest < rank && rank <= highest => rank - 1,
                _ => lowest.midpoint(highest),
            };
            match self.survives(&order[tried + 1..], rank, copy)? {
                true => highest = tried,
                false => lowest = tried + 1,
            }
        }
        Ok(highest)
    }

    /// The other outputs part the copies into slots. They tell which copy has gone even if the operator sorts.
    fn is_in_its_slot(&mut self, left_out: &Subset, copy: u32) -> Result<Option<bool>> {
        let (captured, is_other) = (self.monitor.captured.clone(), |output: &&Digest| **output != self.digest);
        let Some(outputs) = self.monitor.outputs(&[captured.all() - left_out])?.swap_remove(0) else { return Ok(None) };
        let slots = |outputs: &[Digest]| Vec::from_iter(outputs.split(|output| is_other(&output)).map(<[_]>::len));
        let (now, was, earlier) =
            (slots(&outputs), slots(&captured.outputs), slots(&captured.outputs[..copy as usize]));
        let is_alike = outputs.iter().filter(is_other).eq(captured.outputs.iter().filter(is_other))
            && now.iter().zip(&was).all(|(now, was)| now <= was);
        // If late inputs gave early copies, it has moved them by something that they do not show, also within a slot.
        let mut after_a_loss = now.iter().zip(&was).skip_while(|(now, was)| now == was).skip(1);
        if is_alike && captured.ports.len() == 1 && was[earlier.len() - 1] > 1 && after_a_loss.any(|(&now, _)| now > 0)
        {
            self.monitor.doubt(Doubt::RouteUntold);
        }
        Ok(is_alike.then(|| now[earlier.len() - 1] > earlier[earlier.len() - 1]))
    }

    fn survives(&mut self, masked: &[Unit], rank: usize, copy: u32) -> Result<bool> {
        let (captured, masked) = (self.monitor.captured.clone(), &self.masked | Subset::from_iter(masked));
        if self.has_slots
            && let Some(is_there) = self.is_in_its_slot(&masked, copy)?
        {
            return Ok(is_there);
        }
        self.has_slots = false;
        let feed = self.masks.feed(&captured, &captured.all(), &masked, 0);
        let Outcome::Wrote(outputs) = self.monitor.run_one(feed)? else { return Ok(false) };
        // If nothing else has moved, its place tells which copy is gone.
        let is_in_place = outputs.len() == captured.outputs.len()
            && outputs.iter().zip(&*captured.outputs).all(|(now, was)| now == was || *was == self.digest);
        Ok(if is_in_place { outputs[copy as usize] == self.digest } else { copies_in(&outputs, self.digest) >= rank })
    }
}
