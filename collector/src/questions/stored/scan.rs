//! Looking for terms in compressed blocks, on all cores, with only a block for each core in memory.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
};

use aho_corasick::{AhoCorasick, MatchKind};
use bytes::Bytes;
use memchr::{
    arch::all::packedpair::HeuristicFrequencyRank,
    memmem::{Finder, FinderBuilder},
};
use prober_provenance::Stop;

use super::super::asking::Result;
use crate::store::{BlockEntry, Reader};

/// So many blocks are scanned between looks at the clock, and at whether every term has been found often enough.
const BLOCKS_AT_ONCE: usize = 256;
/// Up to so many spellings, a pass for each is quicker than one pass for all.
const SEARCHED_APART: usize = 16;

/// A term's number, and the position of a record that holds it.
type Hit = (usize, u64);

pub(super) struct Scanner {
    searcher: Searcher,
    /// For each spelling that is searched for, the number of its term.
    terms: Vec<usize>,
    count: usize,
}

enum Searcher {
    Each(Vec<Finder<'static>>),
    All(AhoCorasick),
}

/// How common each byte is in the input at hand. A library's guess is poor for ids such as "u000777".
struct Frequencies([u8; 256]);

impl HeuristicFrequencyRank for Frequencies {
    fn rank(&self, byte: u8) -> u8 {
        self.0[usize::from(byte)]
    }
}

impl Searcher {
    fn new(spellings: Vec<&Vec<u8>>, sample: &[u8]) -> Result<Self> {
        if spellings.len() > SEARCHED_APART {
            let automaton =
                AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).prefilter(false).build(spellings);
            return automaton
                .map(Self::All)
                .map_err(|error| Stop::Broken(format!("the input could not be scanned: {error}")));
        }
        let mut counts = [0; 256];
        sample.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        let ranks = Frequencies(counts.map(|count| counts.iter().filter(|&&other| other < count).count() as u8));
        let finder = |spelling: &Vec<u8>| FinderBuilder::new().build_forward_with_ranker(&ranks, spelling).into_owned();
        Ok(Self::Each(spellings.into_iter().map(finder).collect()))
    }

    /// Calls back with the number and the place of each spelling that is found.
    fn search(&self, bytes: &[u8], mut found: impl FnMut(usize, Range<usize>)) {
        match self {
            Self::All(automaton) => {
                automaton.find_iter(bytes).for_each(|it| found(it.pattern().as_usize(), it.range()))
            }
            Self::Each(finders) => {
                for (number, finder) in finders.iter().enumerate() {
                    finder.find_iter(bytes).for_each(|start| found(number, start..start + finder.needle().len()));
                }
            }
        }
    }
}

impl Scanner {
    /// Operators often change the case of a key. Spelling that out is much faster than ignoring case.
    pub(super) fn new(terms: &[Bytes], sample: &[u8]) -> Result<Self> {
        let mut spellings = BTreeMap::new();
        for (number, term) in terms.iter().enumerate() {
            let mut capitalised = term.to_ascii_lowercase();
            capitalised.iter_mut().take(1).for_each(u8::make_ascii_uppercase);
            let others = [term.to_ascii_lowercase(), term.to_ascii_uppercase(), capitalised];
            others.into_iter().for_each(|spelling| _ = spellings.entry(spelling).or_insert(number));
            spellings.insert(term.to_vec(), number);
        }
        let searcher = Searcher::new(spellings.keys().collect(), sample)?;
        Ok(Self { searcher, terms: spellings.into_values().collect(), count: terms.len() })
    }

    /// The positions, within their capture, of the first `most` records that hold each term.
    pub(super) fn scan(
        &self,
        reader: &Reader,
        blocks: &[Arc<BlockEntry>],
        most: usize,
        check: impl Fn() -> Result<()>,
    ) -> Result<Vec<u64>> {
        let (mut room, mut positions) = (vec![most; self.count], Vec::new());
        for blocks in blocks.chunks(BLOCKS_AT_ONCE) {
            check()?;
            let mut hits = self.scan_side_by_side(reader, blocks, &room)?;
            hits.sort_unstable_by_key(|&(_, position)| position);
            for (term, position) in hits {
                positions.extend((room[term] > 0).then_some(position));
                room[term] = room[term].saturating_sub(1);
            }
            if room.iter().all(|&room| room == 0) {
                break;
            }
        }
        positions.dedup();
        Ok(positions)
    }

    /// Each thread takes blocks in order, so the first hits of all of them hold the first hits there are.
    fn scan_side_by_side(&self, reader: &Reader, blocks: &[Arc<BlockEntry>], room: &[usize]) -> Result<Vec<Hit>> {
        let next = AtomicUsize::new(0);
        let work = || -> Result<Vec<Hit>> {
            let (mut room, mut hits) = (room.to_vec(), Vec::new());
            while let Some(entry) = blocks.get(next.fetch_add(1, Ordering::Relaxed)) {
                let Some(block) = reader.block_uncached(entry.clone())? else { continue };
                let records = block.records();
                self.searcher.search(records.as_bytes(), |spelling, found| {
                    let term = self.terms[spelling];
                    if room[term] > 0
                        && let Some((index, span)) = records.holder_of(found.clone())
                        && stands_alone(
                            &records.as_bytes()[span.clone()],
                            found.start - span.start..found.end - span.start,
                        )
                        && let hit = (term, entry.first_local + index as u64)
                        && hits.last() != Some(&hit)
                    {
                        room[term] -= 1;
                        hits.push(hit);
                    }
                });
            }
            Ok(hits)
        };
        let threads = thread::available_parallelism().map_or(1, usize::from).min(blocks.len());
        thread::scope(|scope| {
            // Fewer threads only make it slower.
            let others =
                Vec::from_iter((1..threads).filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok()));
            let mut hits = work()?;
            for other in others {
                hits.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(hits)
        })
    }
}

/// Whether a part of a record is no part of a longer word. A date may run on into its time, as in "2020-01-20T10:00".
fn stands_alone(record: &[u8], part: Range<usize>) -> bool {
    let begins = match record[..part.start] {
        [.., b'\\', b'n' | b'r' | b't'] | [] => true,
        [.., before] => !before.is_ascii_alphanumeric(),
    };
    let is_word = || record[part.clone()].iter().all(u8::is_ascii_alphanumeric);
    let runs_on = |after: &u8| after.is_ascii_digit() || (after.is_ascii_alphabetic() && is_word());
    begins && !record.get(part.end).is_some_and(runs_on)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_term_is_not_found_within_a_longer_word() {
        let holds = |record: &str, term: &str| {
            record.match_indices(term).any(|(at, _)| stands_alone(record.as_bytes(), at..at + term.len()))
        };
        assert!(holds("u77", "u77") && holds(r#"{"a":"x\nu77,"}"#, "u77") && holds("2020-01-20T10:00", "2020-01-20"));
        assert!(!holds("u777 au77 u77a", "u77") && !holds("2020-01-201", "2020-01-20"));
    }
}
