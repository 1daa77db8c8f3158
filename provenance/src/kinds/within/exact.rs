//! Leaving parts out where every operator is deterministic, so that one execution settles each test.

use std::{collections::BTreeMap, ops::Range};

use super::{
    anatomy::{Hints, atoms_in},
    edited::Edited,
};
use crate::{
    limits::{PROVEN_PARTS, REPEATS_OF_A_PART, REPEATS_OF_PARTS},
    model::Result,
    sets::{Oracle, Subset, Unit, Verdict, halve, polish},
};

/// So few parts are left out in turn, with no guess and no halving.
const FEW: usize = 4;
/// So many of a great many parts are left out in turn, to see whether any are spare.
const SAMPLED: usize = 8;
/// So many misses are repeated of those that a test with less in it has contradicted.
const ODD_MISSES: usize = 2;
/// Pinned atoms are told apart in so many tests at most.
const MOST_SUBSTITUTIONS: usize = 64;

/// The parts of one larger part: their units, and which of those are likeliest.
pub(super) struct Family {
    pub(super) units: Range<Unit>,
    pub(super) hints: Hints,
}

impl Family {
    pub(super) fn in_order(&self) -> impl Iterator<Item = Unit> {
        self.hints.order.iter().map(|place| self.units.start + place)
    }
}

/// Tells whether the set yields without some units, and if so leaves them out.
fn leave_out(edited: &mut Edited, set: &mut Subset, units: impl IntoIterator<Item = Unit>) -> Result<bool> {
    let smaller = &*set - Subset::from_iter(units);
    let yields = edited.test(&smaller)? == Verdict::Yes;
    if yields {
        *set = smaller;
    }
    Ok(yields)
}

/// Leaves each field out of all the records at once, which spares a test for each record of a large set. Half of them
/// come first, since records that must agree on a field also agree once it is blank in all.
pub(super) fn drop_columns(edited: &mut Edited, set: &mut Subset) -> Result<()> {
    let mut columns = BTreeMap::<u64, Vec<Unit>>::new();
    for (unit, part) in (0..).zip(&edited.parts) {
        columns.entry(edited.anatomy.column(part)).or_default().push(unit);
    }
    let mut shared = columns.into_values().filter(|units| units.len() > 1);
    shared.try_for_each(|units| match leave_out(edited, set, units.iter().copied().step_by(2))? {
        true => leave_out(edited, set, units).map(drop),
        false => Ok(()),
    })
}

/// Leaves out most of what it can of each family. Gives the units of which there are too many that all seem needed.
pub(super) fn thin(edited: &mut Edited, set: &mut Subset, families: &[Family]) -> Result<Subset> {
    let candidates = Vec::from_iter(families.iter().flat_map(Family::in_order).filter(|&unit| set.contains(unit)));
    if families.len() > SAMPLED && is_dense(edited, set, &candidates)? {
        return Ok(Subset::from_iter(candidates));
    }
    let mut dense = Subset::new();
    for family in families {
        let mut order = Vec::from_iter(family.in_order().filter(|&unit| set.contains(unit)));
        let (first, count) = (Some(family.hints.cover).filter(|&size| size > 0 && order.len() > FEW), order.len());
        let sizes = std::iter::successors(first, |size| Some(size * if *size < 16 { 2 } else { 4 }));
        for size in sizes.take_while(|&size| size < count) {
            if leave_out(edited, set, order[size..].iter().copied())? {
                order.truncate(size);
                break;
            }
        }
        if order.len() <= FEW {
            order.into_iter().rev().try_for_each(|unit| leave_out(edited, set, [unit]).map(drop))?;
        } else if is_dense(edited, set, &order)? {
            dense.extend(order);
        } else {
            halve(edited, set, &order)?;
        }
    }
    Ok(dense)
}

fn is_dense(edited: &mut Edited, set: &Subset, units: &[Unit]) -> Result<bool> {
    if units.len() <= PROVEN_PARTS || edited.pipeline.terms.verify {
        return Ok(false);
    }
    for &unit in units.iter().step_by(units.len().div_ceil(SAMPLED)) {
        if edited.test(&(set - Subset::from([unit])))? == Verdict::Yes {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Leaves out the last spare parts, and gives the atoms of those that are shown to be needed.
pub(super) fn prove(edited: &mut Edited) -> Result<Subset> {
    let mut set = edited.all();
    if is_dense(edited, &set, &Vec::from_iter(&set))? {
        return Ok(Subset::new());
    }
    let polished = polish(edited, &mut set, &[]);
    edited.keep(&set);
    let all = edited.all();
    let verdicts = match polished? {
        true => vec![Verdict::No; edited.parts.len()],
        false => edited.test_each(&Vec::from_iter(all.iter().map(|unit| &all - Subset::from([unit]))), true)?,
    };
    let needed = edited.parts.iter().zip(verdicts).filter(|(_, verdict)| *verdict == Verdict::No);
    Ok(atoms_in(needed.map(|(part, _)| part)) - &edited.anatomy.pinned)
}

/// The pinned atoms for which another value would not do.
pub(super) fn needed_pins(edited: &mut Edited) -> Result<Subset> {
    let (kept, mut needed) = (edited.atoms(&edited.all()), Subset::new());
    let mut pending = Vec::from_iter(Some(Vec::from_iter(&edited.anatomy.pinned)).filter(|pins| !pins.is_empty()));
    for _ in 0..MOST_SUBSTITUTIONS {
        let Some(mut pins) = pending.pop() else { break };
        match (edited.run(&(&kept - Subset::from_iter(&pins)), None)?, pins.len()) {
            (Verdict::No, 1) => needed.extend(pins),
            (Verdict::Yes, _) | (Verdict::Unknown, 1) => {}
            (_, count) => pending.extend([pins.split_off(count / 2), pins]),
        }
    }
    Ok(needed)
}

/// Repeats the tests that missed although they held all that is kept, and those that alone speak for a part: one that the
/// `target` does not quote. So an operator that answers by chance comes to light.
pub(super) fn repeat_misses(edited: &mut Edited, target: &[u8]) -> Result<()> {
    let (all, target) = (edited.all(), String::from_utf8_lossy(target).to_lowercase());
    let kept = edited.atoms(&all);
    let odd = edited.misses.iter().filter(|miss| kept.is_subset(miss)).take(ODD_MISSES).cloned();
    let doubtful = all.iter().filter(|&unit| !edited.anatomy.is_quoted(&edited.parts[unit as usize], &target));
    let alone = doubtful.take(REPEATS_OF_PARTS).map(|unit| edited.atoms(&(&all - Subset::from([unit]))));
    let misses = Vec::from_iter(odd.chain(alone.filter(|test| edited.misses.contains(test))));
    let repeats = (0..REPEATS_OF_A_PART).flat_map(|number| misses.iter().map(move |miss| (miss, number)));
    repeats.take(REPEATS_OF_PARTS).try_for_each(|(miss, number)| edited.run(miss, Some(number)).map(drop))
}

/// Leaves out the marks of gaps if they turn out not to matter, and runs the reduced records cold.
pub(super) fn confirm(edited: &mut Edited) -> Result<()> {
    let (kept, executor) = (edited.atoms(&edited.all()), edited.pipeline.host.executor);
    edited.marks_gaps = false;
    let unmarked = edited.run(&kept, None);
    edited.marks_gaps = !matches!(unmarked, Ok(Verdict::Yes));
    unmarked.and_then(|_| executor.cold(&mut || edited.run(&kept, None).map(drop)))
}
