//! Which attempts at a partition count.
//!
//! The first to succeed does, unless it was cut short: when the stage before it fails, a scheduler may just close the
//! pipe, and the operator then succeeds on part of its input. An attempt that read all of that, and more, replaces it.
//!
//! Nothing here depends on the order in which attempts were compared, and ingest never waits for a comparison.

mod compare;
mod findings;
mod sketch;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use prober_proto::v1::Outcome;

pub(super) use self::findings::Findings;
use super::{CaptureMeta, RunState};

/// The key of partitions that are known only by their records.
const AUTO: &str = "auto";

/// The operator and the key, which attempts share with all that they may replace.
fn rivalry(capture: &CaptureMeta) -> (&str, &str) {
    (&capture.operator().name, &capture.open.partition)
}

/// The operator, and what names the partition that a successful attempt read.
fn partition(capture: &CaptureMeta) -> (&str, &[u8]) {
    match (rivalry(capture), &capture.end) {
        ((operator, AUTO), Some(end)) => (operator, &end.input_digest),
        ((operator, key), _) => (operator, key.as_bytes()),
    }
}

/// The successful attempts, in the order in which they ended.
fn successes(run: &RunState) -> Vec<&CaptureMeta> {
    let attempts = run.captures.iter().map(|capture| &**capture).filter(|capture| !capture.open.partition.is_empty());
    let mut successes = Vec::from_iter(attempts.filter(|capture| capture.outcome() == Some(Outcome::Succeeded)));
    successes.sort_by_key(|capture| capture.end_serial);
    successes
}

pub(super) struct Counting {
    /// By capture, whether it counts.
    pub(super) counts: Vec<bool>,
    /// The operators of which some replaced attempt must have been a partition of its own, though not all can be.
    pub(super) disputed: BTreeSet<String>,
}

pub(super) fn counting(run: &RunState, findings: &Findings) -> Counting {
    let judge = Judge { run, findings, successes: successes(run) };
    let (mut misfed, mut successors) = (BTreeMap::new(), BTreeMap::new());
    // Each round reaches one operator further downstream.
    for _ in &run.meta.streams {
        successors = judge.successors(&misfed);
        let found = judge.misfed(&successors);
        if found == std::mem::replace(&mut misfed, found.clone()) {
            break;
        }
    }

    let mut counts: Vec<bool> = run.captures.iter().map(|capture| capture.open.partition.is_empty()).collect();
    let (mut decided, mut guesses) = (HashSet::new(), Vec::new());
    for first in &judge.successes {
        if decided.insert(partition(first)) {
            // With a key, a successor is the same partition. Without, it counts or not as a partition of its own.
            let last = last_successor(&successors, first.number);
            counts[last as usize] |= last == first.number || first.open.partition != AUTO;
            guesses.extend((last != first.number && first.open.partition == AUTO).then_some(*first));
        }
    }
    // Until one with its key has succeeded, the latest that is still open counts.
    for open in run.captures.iter().rev().filter(|capture| capture.end.is_none()) {
        counts[open.number as usize] |= open.open.partition != AUTO && decided.insert(partition(open));
    }
    let disputed = reinstate(run, &guesses, &mut counts);
    Counting { counts, disputed }
}

/// Without a key, a small partition can look like half of a larger one. It was no attempt if the next operator read its
/// output as well as the other's. Gives the operators for which that cannot be settled.
fn reinstate(run: &RunState, guesses: &[&CaptureMeta], counts: &mut [bool]) -> BTreeSet<String> {
    let mut by_operator = BTreeMap::<&str, Vec<&CaptureMeta>>::new();
    guesses.iter().for_each(|guess| by_operator.entry(&guess.operator().name).or_default().push(guess));
    // An attempt that is reinstated has read records too, which may vouch for one before it.
    loop {
        let (mut disputed, undecided) = (BTreeSet::new(), by_operator.len());
        by_operator.retain(|operator, replaced| {
            let unexplained = unexplained_reads(run, operator, counts);
            if unexplained > 0 && unexplained >= replaced.iter().map(|attempt| attempt.ports[0].seen).sum() {
                replaced.iter().for_each(|attempt| counts[attempt.number as usize] = true);
                return false;
            }
            disputed.extend((unexplained > 0).then(|| operator.to_string()));
            true
        });
        if by_operator.len() == undecided {
            return disputed;
        }
    }
}

/// How many more records of a dataset some operator read than were written, among the captures that count.
fn unexplained_reads(run: &RunState, dataset: &str, counts: &[bool]) -> u64 {
    let (mut written, mut read) = (0, HashMap::<&str, u64>::new());
    for capture in run.captures.iter().filter(|capture| counts[capture.number as usize]) {
        let name = &capture.operator().name;
        written += if name == dataset { capture.ports[0].seen } else { 0 };
        *read.entry(name).or_default() += capture.port_of(dataset).map_or(0, |port| capture.ports[port].seen);
    }
    read.remove(dataset);
    read.into_values().max().unwrap_or(0).saturating_sub(written)
}

/// By capture, the one that takes its place.
type Successors = BTreeMap<u32, u32>;

fn last_successor(successors: &Successors, capture: u32) -> u32 {
    let chain = std::iter::successors(Some(capture), |capture| successors.get(capture).copied());
    chain.take(successors.len() + 1).last().unwrap_or(capture)
}

struct Judge<'a> {
    run: &'a RunState,
    findings: &'a Findings,
    successes: Vec<&'a CaptureMeta>,
}

impl Judge<'_> {
    /// Adds, to the misfed attempts, those that another exceeded.
    fn successors(&self, misfed: &Successors) -> Successors {
        // The findings may be newer than this state of the run.
        let stands = |number: &u32| {
            let outcome = self.run.captures.get(*number as usize).and_then(|capture| capture.outcome());
            outcome == Some(Outcome::Succeeded) && !misfed.contains_key(number)
        };
        let successor = |capture: &&CaptureMeta| {
            Some((capture.number, self.findings.exceeded_by(capture.number).iter().copied().find(stands)?))
        };
        self.successes.iter().filter_map(successor).chain(misfed.clone()).collect()
    }

    /// The attempts that read exactly what a replaced one wrote, each with a rival that read exactly what its successor
    /// wrote. A count of half a partition is no part of the count of all of it, so comparing their inputs shows nothing.
    fn misfed(&self, successors: &Successors) -> Successors {
        if successors.is_empty() {
            return Successors::new();
        }
        let written =
            |number: u32| Some((rivalry(&self.run.captures[number as usize]).0, self.findings.sum(number, 0)?));
        let standing = self.successes.iter().filter(|capture| !successors.contains_key(&capture.number));
        let genuine: HashSet<_> = standing.filter_map(|capture| written(capture.number)).collect();
        let corrections: HashMap<_, _> = successors
            .keys()
            .filter_map(|&number| Some((written(number)?, written(last_successor(successors, number))?)))
            .filter(|(withdrawn, _)| !genuine.contains(withdrawn))
            .collect();

        let mut readers = HashMap::new();
        let mut reads = Vec::new();
        for capture in &self.successes {
            for (input, port) in capture.operator().inputs.iter().zip(1..) {
                let Some(sum) = self.findings.sum(capture.number, port) else { continue };
                readers.entry((rivalry(capture), (input.dataset.as_str(), sum))).or_insert(capture.number);
                reads.push((capture, (input.dataset.as_str(), sum)));
            }
        }
        let misfed = reads.into_iter().filter_map(|(capture, read)| {
            Some((capture.number, *readers.get(&(rivalry(capture), *corrections.get(&read)?))?))
        });
        misfed.collect()
    }
}
