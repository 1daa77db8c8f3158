//! Sparing an operator one execution for each record of a large set, where it is seen to take each on its own.
//!
//! To prove a set of n records minimal, the pipeline is run without each. For a map, a filter or a sort, about
//! 2 log n runs on parts of the set show which output is whose, and the n runs are then worked out. That is an
//! assumption, and the answer names it.

use std::rc::Rc;

use foldhash::HashMap;

use super::monitor::Monitor;
use crate::model::{Digest, Fed, Outcome, Result, difference};

/// How many of the runs that it spares are made all the same.
const SAMPLED: usize = 4;

/// What an operator writes from any part of one feed.
pub(super) struct PerRecord {
    inputs: Vec<Digest>,
    /// Each output, with the place of its input.
    outputs: Vec<(Digest, usize)>,
}

impl PerRecord {
    /// `None` unless each record of the feed gives one of the `outputs`, whatever else is fed with it.
    pub(super) fn test(monitor: &mut Monitor, feed: &[Fed], outputs: &[Digest]) -> Result<Option<Self>> {
        let inputs = digests(monitor, feed);
        if inputs.len() != outputs.len() || monitor.is_erratic() {
            return Ok(None);
        }
        let mut places = HashMap::<Digest, Vec<usize>>::default();
        if difference(&inputs, outputs).is_none() {
            inputs.iter().enumerate().rev().for_each(|(place, &input)| places.entry(input).or_default().push(place));
        }
        let placed = |(place, &output)| (output, places.get_mut(&output).and_then(Vec::pop).unwrap_or(place));
        let model = Self { outputs: outputs.iter().enumerate().map(placed).collect(), inputs };

        // Any two records are apart in one of the halves.
        let all = || 0..feed.len();
        let halves = (0..feed.len().next_power_of_two().ilog2())
            .flat_map(|bit| [0, 1].map(|side| Vec::from_iter(all().map(|place| place >> bit & 1 == side))));
        let all_but_one = all().step_by(feed.len().div_ceil(SAMPLED)).map(|out| all().map(|at| at != out).collect());
        for batch in Vec::from_iter(halves.chain(all_but_one)).chunks(monitor.host.budget.jobs()) {
            let part = |is_fed: &Vec<bool>| all().filter(|&place| is_fed[place]).map(|place| feed[place]).collect();
            let outcomes = monitor.run(&Vec::from_iter(batch.iter().map(part)))?;
            let is_foreseen = |(is_fed, outcome): (&Vec<bool>, _)| matches!(outcome, Outcome::Wrote(wrote) if wrote == model.of(is_fed));
            if !batch.iter().zip(outcomes).all(is_foreseen) {
                return Ok(None);
            }
        }
        Ok(Some(model))
    }

    fn of(&self, is_fed: &[bool]) -> Rc<[Digest]> {
        self.outputs.iter().filter(|(_, place)| is_fed[*place]).map(|(output, _)| *output).collect()
    }

    /// `None` if a feed is no part of the one that was tested.
    pub(super) fn outputs(&self, monitor: &Monitor, feed: &[Fed]) -> Option<Rc<[Digest]>> {
        let (mut is_fed, mut later) = (vec![false; self.inputs.len()], self.inputs.iter().enumerate());
        for digest in digests(monitor, feed) {
            is_fed[later.find(|(_, input)| **input == digest)?.0] = true;
        }
        Some(self.of(&is_fed))
    }
}

fn digests(monitor: &Monitor, feed: &[Fed]) -> Vec<Digest> {
    let digest = |fed: &Fed| match *fed {
        Fed::Captured(index) => monitor.captured.inputs[index as usize],
        Fed::Novel(_, digest) => digest,
    };
    feed.iter().map(digest).collect()
}
