//! Whether one attempt read all that another did, and more, in any order.
//!
//! A shared key says that two attempts are at the same partition, so records that were lost get the benefit of the doubt.
//! With `auto` the records are the only evidence, and every partition of the operator is a rival.

use std::collections::{HashMap, HashSet};

use prober_proto::Equality;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    AUTO,
    sketch::{EMPTY_BUCKET, each_record, whole_records},
};
use crate::store::{CaptureMeta, Reader, Result, RunState, millis, model::Attempt};

/// Of a larger input, only about this many different records are checked, chosen by their hashes.
const MOST_CHECKED: u64 = 1 << 20;

pub(super) type Sketched<'a> = (&'a CaptureMeta, &'a Attempt);

/// Rules out most pairs, and reads no records.
pub(super) fn may_exceed((whole, of_whole): Sketched, (part, of_part): Sketched) -> bool {
    let inputs = 1..part.ports.len();
    let is_no_shorter = |port: usize| {
        whole.ports[port].stream == part.ports[port].stream && whole.ports[port].seen >= part.ports[port].seen
    };
    if whole.number == part.number || whole.ports.len() != part.ports.len() || !inputs.clone().all(is_no_shorter) {
        return false;
    }
    let fits = |port: usize| {
        // A last record with no line end is not in a sketch.
        let unsketched = whole.ports[port].seen - whole_records(whole, port);
        let (whole, part) = (&of_whole.ports[port], &of_part.ports[port]);
        whole.least.iter().zip(&part.least).filter(|(whole, part)| whole > part).nth(unsketched as usize).is_none()
            && (!part.is_repetitive || whole.openings.starts_with(&part.openings))
    };
    let read_nothing = || inputs.clone().all(|port| part.ports[port].seen == 0);
    inputs.clone().any(|port| whole.ports[port].seen > whole_records(part, port))
        && (part.open.partition != AUTO
            || (inputs.clone().all(fits) && (probe(of_part).is_some() || read_nothing()) && !began_after(part, whole)))
}

/// Work that is done is not tried again, so what began after it is another partition. Clocks can disagree, so the order
/// of arrival must say so too.
fn began_after(later: &CaptureMeta, earlier: &CaptureMeta) -> bool {
    let began = later.open.start_time.as_ref().and_then(millis);
    let ended = earlier.end.as_ref().and_then(|end| end.time.as_ref()).and_then(millis);
    later.end_serial > earlier.end_serial && began.zip(ended).is_some_and(|(began, ended)| began >= ended)
}

/// A port, and the hash of one whole record that was read there.
fn probe(attempt: &Attempt) -> Option<(usize, u64)> {
    let mut ports = attempt.ports.iter().enumerate();
    ports.find_map(|(port, sketch)| Some((port, *sketch.least.iter().find(|&&hash| hash != EMPTY_BUCKET)?)))
}

/// Drops the parts whose probe is not among what `whole` read. Sketches cannot rule out a small part, and this way
/// one pass serves them all.
pub(super) fn sift(reader: &mut Reader, whole: &CaptureMeta, parts: &mut Vec<Sketched>) -> Result<()> {
    let mut unseen: HashSet<_, foldhash::fast::RandomState> = parts.iter().filter_map(|part| probe(part.1)).collect();
    for port in 1..whole.ports.len() {
        if unseen.iter().any(|probe| probe.0 == port) {
            let all = 1..=whole.ports[port].seen;
            each_record(reader, whole, port, all, |_, record| _ = unseen.remove(&(port, xxh3_64(record))))?;
        }
    }
    parts.retain(|part| probe(part.1).is_none_or(|probe| !unseen.contains(&probe)));
    Ok(())
}

/// For a pair that [`may_exceed`] let through.
pub(super) fn exceeds(reader: &mut Reader, whole: &CaptureMeta, part: &CaptureMeta) -> Result<bool> {
    let mut read_more = false;
    for port in 1..part.ports.len() {
        match contains(reader, whole, part, port)? {
            Containment::Not => return Ok(false),
            Containment::Equal => {}
            Containment::Proper => read_more = true,
        }
    }
    Ok(read_more)
}

enum Containment {
    Not,
    Equal,
    Proper,
}

fn contains(reader: &mut Reader, whole: &CaptureMeta, part: &CaptureMeta, port: usize) -> Result<Containment> {
    let (length, part_length, uncut) = (whole.ports[port].seen, part.ports[port].seen, whole_records(part, port));
    let by_length = if length > part_length { Containment::Proper } else { Containment::Equal };
    if part_length == 0 {
        return Ok(by_length);
    }
    let has_key = part.open.partition != AUTO;
    let equality = equality_of(&reader.run, part, port).filter(|_| has_key);
    let hash = |record: &[u8]| equality.as_ref().map_or_else(|| xxh3_64(record), |it| it.digest(record).0 as u64);
    let unchecked_bits = part_length.div_ceil(MOST_CHECKED).next_power_of_two() - 1;

    let (mut unmatched, mut stump) = (HashMap::<u64, u64, foldhash::fast::RandomState>::default(), None);
    let readable = each_record(reader, part, port, 1..=part_length, |position, record| match hash(record) {
        _ if position > uncut => stump = Some(record.to_vec()),
        hash if hash & unchecked_bits == 0 => *unmatched.entry(hash).or_default() += 1,
        _ => {}
    })?;
    // What is left of a record cannot be masked or compared by its fields.
    let stump =
        stump.map(|stump| if equality.is_some() || !part.operator().redacted.is_empty() { Vec::new() } else { stump });

    let (mut is_stump_found, mut is_stump_continued) = (stump.is_none(), false);
    let compared = each_record(reader, whole, port, 1..=length, |_, record| {
        if let Some(copies @ 1..) = unmatched.get_mut(&hash(record)) {
            *copies -= 1;
        } else if let Some(stump) = stump.as_ref().filter(|stump| record.starts_with(stump)) {
            is_stump_found = true;
            is_stump_continued |= record.len() > stump.len();
        }
    })?;
    let missing = unmatched.values().sum::<u64>() + u64::from(!is_stump_found);
    let is_contained = if has_key { missing <= length - compared } else { missing == 0 && readable > 0 };
    Ok(match is_contained {
        false => Containment::Not,
        true if is_stump_continued && whole_records(whole, port) > uncut => Containment::Proper,
        true => by_length,
    })
}

/// How an input's records compare, if its writer has fields that differ each time it is run.
fn equality_of(run: &RunState, reader: &CaptureMeta, port: usize) -> Option<Equality> {
    let dataset = &reader.operator().inputs[port - 1].dataset;
    let writer = run.captures.iter().map(|capture| capture.operator()).find(|writer| writer.name == *dataset)?;
    (!writer.ignore.is_empty()).then(|| Equality::new(&writer.ignore, reader.ports[port].header.as_ref()))
}
