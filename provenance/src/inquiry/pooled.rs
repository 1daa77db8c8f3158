//! Explaining many outputs of one execution together, as a count downstream asks for.
//!
//! Each output gets one guessed input, and each guess a number. For every bit of those numbers, the operator is run on
//! the guesses with it set and on those with it clear. Only an output's own guess is in all of its half of the runs.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Goal, Inquiry, bag, execution::feed_of};
use crate::{
    run::{ExecutionId, Outcome, RecordId, Result, Value, Written},
    search::Subset,
};

/// Fewer outputs take no more executions one by one.
const FEWEST_POOLED: usize = 24;

impl Inquiry<'_> {
    /// Finds a way of one record for as many of the outputs as it can. The rest are left to be searched for.
    pub(super) fn pool(&mut self, outputs: Vec<(Value, Written)>) -> Result<()> {
        let mut by_execution: BTreeMap<ExecutionId, Vec<(Value, Written)>> = BTreeMap::new();
        outputs.into_iter().for_each(|output| by_execution.entry(output.1.execution).or_default().push(output));
        for (execution, outputs) in by_execution.into_iter().filter(|(_, outputs)| outputs.len() >= FEWEST_POOLED) {
            let mut unspecified = Vec::new();
            for (value, output) in outputs {
                unspecified.extend(self.run.spec(output)?.spec.is_none().then_some((value, output)));
            }
            if unspecified.len() >= FEWEST_POOLED {
                self.pool_within(execution, &unspecified)?;
            }
        }
        Ok(())
    }

    fn pool_within(&mut self, execution: ExecutionId, outputs: &[(Value, Written)]) -> Result<()> {
        let table = self.load(execution, Some(outputs[0].1.position))?.table.clone();
        // A filter or a sort passes records on unchanged.
        let unchanged: HashMap<&[u8], u32> = table.texts.iter().map(|text| &text[..]).zip(0..).collect();
        let mut guesses = Vec::new();
        for &(value, output) in outputs {
            self.run.check()?;
            let (_, text) = self.run.record(RecordId::new(execution.dataset, output.position))?;
            let guess = match unchanged.get(&text[..]) {
                Some(&index) => Some(index),
                None => self.best_guess(output, Goal::Copies(value, 1))?,
            };
            guesses.extend(guess.map(|index| (value, output, index)));
        }

        let bits = guesses.len().next_power_of_two().ilog2();
        let halves: Vec<(u32, usize)> = (0..bits).flat_map(|bit| [(bit, 0), (bit, 1)]).collect();
        let feed = |&(bit, side): &(u32, usize)| {
            let half = guesses.iter().enumerate().filter(|(number, _)| number >> bit & 1 == side);
            feed_of(&half.map(|(_, &(_, _, index))| index).collect())
        };
        let (mut with_own, mut with_others) = (vec![0; guesses.len()], vec![0; guesses.len()]);
        for (&(bit, side), outcome) in
            halves.iter().zip(self.execute(execution, &Vec::from_iter(halves.iter().map(feed)))?)
        {
            let Outcome::Wrote(written) = outcome else { return Ok(()) };
            let written = bag(&*written);
            for (number, _) in guesses.iter().enumerate().filter(|(_, (value, ..))| written.contains_key(value)) {
                *if number >> bit & 1 == side { &mut with_own[number] } else { &mut with_others[number] } += 1;
            }
        }
        for (number, (value, output, index)) in guesses.into_iter().enumerate() {
            if with_own[number] == bits && with_others[number] < bits && !self.is_erratic(execution.dataset) {
                self.search(execution, Goal::Copies(value, 1)).add(Subset::from([index]), output);
            }
        }
        Ok(())
    }
}
