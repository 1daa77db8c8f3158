//! Looking for terms in compressed blocks, on all cores, with only a block for each core in memory.

mod filter;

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
use prost::Message;

use self::filter::Filter;
use super::super::asking::Result;
use crate::store::{BlockEntry, Reader};

/// So many blocks are scanned between looks at the clock, and at whether every term has been found often enough.
const BLOCKS_AT_ONCE: usize = 256;
/// Making filters takes longer than a scan does, so it is spread over so many scans, and no question waits for it all.
const SCANS_TO_FILTER: usize = 3;
/// Up to so many spellings, a pass for each is quicker than one pass for all.
const SEARCHED_APART: usize = 16;

/// A term's number, and the position of a record that holds it.
type Hit = (usize, u64);

pub(super) struct Scanner {
    searcher: Searcher,
    /// For each spelling that is searched for, the number of its term.
    terms: Vec<usize>,
    /// For each term, the words that a block must have for it.
    words: Vec<Vec<u64>>,
}

/// What some threads found, and the filters that they made, each with its block's number.
type Findings = (Vec<Hit>, Vec<(usize, Filter)>);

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
        Ok(Self {
            searcher,
            terms: spellings.into_values().collect(),
            words: terms.iter().map(|term| filter::words_of(term)).collect(),
        })
    }

    /// The positions, within their capture, of the first `most` records that hold each term.
    pub(super) fn scan(
        &self,
        reader: &Reader,
        blocks: &[Arc<BlockEntry>],
        most: usize,
        check: impl Fn() -> Result<()>,
    ) -> Result<Vec<u64>> {
        let (mut room, mut positions) = (vec![most; self.words.len()], Vec::new());
        let mut to_filter = blocks.len().div_ceil(SCANS_TO_FILTER);
        for blocks in blocks.chunks(BLOCKS_AT_ONCE) {
            check()?;
            let mut hits = self.scan_some(reader, blocks, &room, &mut to_filter)?;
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

    /// Skips the blocks that their filters rule out, or makes those filters while blocks are left `to_filter`.
    fn scan_some(
        &self,
        reader: &Reader,
        blocks: &[Arc<BlockEntry>],
        room: &[usize],
        to_filter: &mut usize,
    ) -> Result<Vec<Hit>> {
        let Some(filters) = filter::recall(reader, blocks) else {
            let (hits, mut filters) = self.scan_side_by_side(reader, blocks, room, *to_filter > 0)?;
            *to_filter = to_filter.saturating_sub(blocks.len());
            if filters.len() == blocks.len() {
                filters.sort_unstable_by_key(|(number, _)| *number);
                filter::keep(reader, blocks, filters.into_iter().map(|(_, filter)| filter));
            }
            return Ok(hits);
        };
        let sought = || self.words.iter().zip(room).filter(|(_, room)| **room > 0);
        let likely = blocks.iter().zip(filters).filter(|(_, filter)| sought().any(|(words, _)| filter.may_hold(words)));
        Ok(self.scan_side_by_side(reader, &Vec::from_iter(likely.map(|(entry, _)| entry.clone())), room, false)?.0)
    }

    /// Each thread takes blocks in order, so the first hits of all of them hold the first hits there are.
    fn scan_side_by_side(
        &self,
        reader: &Reader,
        blocks: &[Arc<BlockEntry>],
        room: &[usize],
        makes_filters: bool,
    ) -> Result<Findings> {
        let next = AtomicUsize::new(0);
        let work = || -> Result<Findings> {
            let (mut room, mut hits, mut filters) = (room.to_vec(), Vec::new(), Vec::new());
            while let number = next.fetch_add(1, Ordering::Relaxed)
                && let Some(entry) = blocks.get(number)
            {
                let Some(packed) = reader.packed(entry)? else { continue };
                let block = Reader::unpack(entry.clone(), &packed)?;
                let records = block.records();
                filters.extend(makes_filters.then(|| (number, Filter::of(records.iter(), packed.encoded_len()))));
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
            Ok((hits, filters))
        };
        let threads = thread::available_parallelism().map_or(1, usize::from).min(blocks.len());
        thread::scope(|scope| {
            // Fewer threads only make it slower.
            let others =
                Vec::from_iter((1..threads).filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok()));
            let (mut hits, mut filters) = work()?;
            for other in others {
                let more = other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                hits.extend(more.0);
                filters.extend(more.1);
            }
            Ok((hits, filters))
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

    #[test]
    fn a_filter_admits_whatever_a_scan_would_find() {
        let (mut random, letters) = (fastrand::Rng::with_seed(0), "abnT01 -\\é".as_bytes());
        for length in 1..600 {
            let record = Vec::from_iter((0..length).map(|_| letters[random.usize(..letters.len())]));
            let filter = Filter::of([&record[..]].into_iter(), 1 << 16);
            let parts = (0..length).flat_map(|start| (start + 1..=length.min(start + 6)).map(move |end| start..end));
            for part in parts.filter(|part| stands_alone(&record, part.clone())) {
                let term = record[part].to_ascii_uppercase();
                assert!(
                    filter.may_hold(&filter::words_of(&term)),
                    "{} in {}",
                    term.escape_ascii(),
                    record.escape_ascii()
                );
            }
        }
    }

    #[test]
    fn a_filter_rules_out_most_other_words() {
        let name = |number: u32| format!("u{number:08}").into_bytes();
        let held = Vec::from_iter((0..1000).map(|number| name(number * 100)));
        let filter = Filter::of(held.iter().map(Vec::as_slice), 4000);
        assert!((0..100_000).filter(|&number| filter.may_hold(&filter::words_of(&name(number)))).count() < 6000);
    }
}
