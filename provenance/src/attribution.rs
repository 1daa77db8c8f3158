//! Narrowing down the causes of all of an execution's outputs with shared executions.
//!
//! Each input gets a code: the tests that it is fed to. An output's pattern is the tests in which it appears, and an
//! input that it needs is in all of those. With constant-weight codes, an output of one input shows exactly that
//! input's code, so about log2 N tests attribute them all. An output that needs several inputs shows too few tests;
//! random two-thirds subsets then narrow it down. The results are candidates, for an execution to confirm.

use std::ops::Range;

use foldhash::HashMap;

use crate::{
    model::Digest,
    sets::{Subset, ranges},
};

/// Leaves few false candidates for a join of two among a million records: (2/3)^(128 · 4/9) is about 1e-10.
pub(crate) const RANDOM_TESTS: u32 = 128;
const MOST_CANDIDATES: usize = 64;

/// The inputs of a large execution are divided into up to so many pieces, and its outputs into shards of about so many.
const PIECES: u32 = 1 << 16;
const SHARD_OUTPUTS: u64 = 1 << 20;

/// How an execution that is too large to load is indexed: each shard of its outputs is attributed to pieces of its input.
pub(crate) struct Layout {
    inputs: u32,
    piece: u32,
    pub(crate) shards: u32,
}

impl Layout {
    /// No more than `most` records may be in memory.
    pub(crate) fn of(inputs: u32, outputs: u32, most: u64) -> Self {
        let shards = outputs.div_ceil(most.clamp(1, SHARD_OUTPUTS) as u32).max(1);
        Self { inputs, piece: inputs.div_ceil(PIECES).max(1), shards }
    }

    pub(crate) fn pieces(&self) -> u32 {
        self.inputs.div_ceil(self.piece)
    }

    pub(crate) fn inputs_in(&self, pieces: &Subset) -> Vec<Range<u32>> {
        let first_of = |piece: u32| piece.saturating_mul(self.piece).min(self.inputs);
        ranges(pieces).into_iter().map(|range| first_of(range.start)..first_of(range.end)).collect()
    }
}

/// The tests in which each output of one execution appeared.
#[derive(Debug)]
pub struct Attribution {
    inputs: u32,
    patterns: HashMap<Digest, Pattern>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Pattern {
    coded: u64,
    random: u128,
}

/// One of the shared executions.
#[derive(Clone, Copy)]
pub(crate) enum Test {
    Coded(u32),
    Random(u32),
}

impl Attribution {
    const ENTRY_BYTES: usize = 16 + 8 + 16;

    pub(crate) fn new(inputs: u32, outputs: &[Digest]) -> Self {
        Self { inputs, patterns: outputs.iter().map(|&output| (output, Pattern::default())).collect() }
    }

    /// The fewest tests that give each input its own choice of half of them.
    pub(crate) fn coded_tests(&self) -> u32 {
        (2..64).find(|&tests| binomial(tests, tests / 2) >= self.inputs.into()).unwrap_or(64)
    }

    fn weight(&self) -> u32 {
        self.coded_tests() / 2
    }

    /// Each input's code: the numbers with `weight` bits set, in rising order.
    fn codes(&self) -> impl Iterator<Item = u64> {
        let next = |&code: &u64| {
            let carried = code + (code & code.wrapping_neg());
            Some(carried | ((code ^ carried) >> (code.trailing_zeros() + 2)))
        };
        std::iter::successors(Some((1 << self.weight()) - 1), next).take(self.inputs as usize)
    }

    pub(crate) fn subset(&self, test: Test) -> Subset {
        match test {
            Test::Coded(bit) => {
                (0..).zip(self.codes()).filter(|(_, code)| code >> bit & 1 == 1).map(|(i, _)| i).collect()
            }
            Test::Random(bit) => (0..self.inputs).filter(|&input| in_random_test(input, bit)).collect(),
        }
    }

    pub(crate) fn add_output(&mut self, output: Digest) {
        self.patterns.entry(output).or_default();
    }

    pub(crate) fn record(&mut self, test: Test, outputs: &[Digest]) {
        outputs.iter().for_each(|&output| _ = self.record_one(test, output));
    }

    /// Tells whether the output is one of the run's.
    pub(crate) fn record_one(&mut self, test: Test, output: Digest) -> bool {
        let Some(pattern) = self.patterns.get_mut(&output) else { return false };
        match test {
            Test::Coded(bit) => pattern.coded |= 1 << bit,
            Test::Random(bit) => pattern.random |= 1 << bit,
        }
        true
    }

    pub(crate) fn outputs(&self) -> usize {
        self.patterns.len()
    }

    /// How many outputs seem to need several inputs together.
    pub(crate) fn joint_outputs(&self) -> usize {
        let weight = self.weight();
        self.patterns.values().filter(|pattern| pattern.coded.count_ones() < weight).count()
    }

    /// How many outputs have a pattern that singles out a few inputs.
    pub(crate) fn attributed(&self) -> usize {
        let weight = self.weight();
        // Each random test keeps two thirds of the inputs, so this many leave only a few.
        let enough = (f64::from(self.inputs) / MOST_CANDIDATES as f64).log(1.5).max(1.0);
        let joint =
            |pattern: &Pattern| pattern.coded.count_ones() < weight && f64::from(pattern.random.count_ones()) >= enough;
        self.patterns.values().filter(|pattern| pattern.coded.count_ones() == weight || joint(pattern)).count()
    }

    /// The inputs that were there whenever the output was, if they are few.
    pub(crate) fn candidates(&self, output: Digest, inputs: u32) -> Option<Subset> {
        let pattern = self.patterns.get(&output).filter(|_| inputs == self.inputs)?;
        let random: Vec<u32> = (0..RANDOM_TESTS).filter(|bit| pattern.random >> bit & 1 == 1).collect();
        let always_there = |&(input, code): &(u32, u64)| {
            pattern.coded & !code == 0 && random.iter().all(|&bit| in_random_test(input, bit))
        };
        let found = (0..).zip(self.codes()).filter(always_there).map(|(input, _)| input);
        let found: Subset = found.take(MOST_CANDIDATES + 1).collect();
        (1..=MOST_CANDIDATES as u64).contains(&found.len()).then_some(found)
    }

    /// For storage: the number of inputs, then each output's digest and two patterns, all little-endian.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.inputs.to_le_bytes().to_vec();
        for (digest, pattern) in &self.patterns {
            bytes.extend(digest.0.to_le_bytes());
            bytes.extend(pattern.coded.to_le_bytes());
            bytes.extend(pattern.random.to_le_bytes());
        }
        bytes
    }

    /// Reads what [`Attribution::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (inputs, entries) = bytes.split_first_chunk()?;
        let patterns = entries.chunks(Self::ENTRY_BYTES).map(|entry| {
            let (digest, entry) = entry.split_first_chunk()?;
            let (coded, random) = entry.split_first_chunk()?;
            let pattern =
                Pattern { coded: u64::from_le_bytes(*coded), random: u128::from_le_bytes(random.try_into().ok()?) };
            Some((Digest(u128::from_le_bytes(*digest)), pattern))
        });
        Some(Self { inputs: u32::from_le_bytes(*inputs), patterns: patterns.collect::<Option<_>>()? })
    }
}

/// SplitMix64, written out because stored patterns depend on it for good.
fn in_random_test(input: u32, test: u32) -> bool {
    let mut bits = (u64::from(input) << 8 | u64::from(test)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    !(bits ^ bits >> 31).is_multiple_of(3)
}

fn binomial(n: u32, k: u32) -> u128 {
    (0..k).fold(1, |product, i| product * u128::from(n - i) / u128::from(i + 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_single_and_joint_outputs() {
        let needs = [vec![0], vec![4999], vec![17, 4000]];
        let outputs = [0, 1, 2].map(Digest);
        let mut attribution = Attribution::new(5000, &outputs);
        assert_eq!(attribution.coded_tests(), 15);
        for test in (0..15).map(Test::Coded).chain((0..RANDOM_TESTS).map(Test::Random)) {
            let fed = attribution.subset(test);
            let seen = outputs.into_iter().filter(|output| needs[output.0 as usize].iter().all(|&i| fed.contains(i)));
            attribution.record(test, &seen.collect::<Vec<_>>());
        }
        let attribution = Attribution::from_bytes(&attribution.to_bytes()).unwrap();
        for (output, needs) in outputs.into_iter().zip(needs) {
            assert_eq!(attribution.candidates(output, 5000), Some(needs.into_iter().collect()));
        }
        assert_eq!((attribution.joint_outputs(), attribution.attributed()), (1, 3));
    }
}
