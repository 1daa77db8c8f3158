//! Ranking inputs by the rare words that they share with an output. A hint is only ever a guess for an execution to
//! confirm, so nothing here bears on whether an answer is right.

use std::{cmp::Reverse, ops::Range, rc::Rc};

use bytes::Bytes;
use foldhash::HashMap;

use super::{oracle::Subset, texts::Texts, words::each_word};
use crate::model::Result;

const MOST_HINTS: usize = 1024;
const MOST_WORDS: usize = 2048;
const LARGEST_COVER: usize = 8;
const MOST_PARTNERS: usize = 1024;
const PAIRS_PER_SIDE: usize = 4;
/// An inverted index pays for itself after about this many scans.
const SCANS_BEFORE_INDEX: u32 = 6;
const BYTES_PER_THREAD: usize = 2 << 20;
const MOST_INDEXED_BYTES: usize = 64 << 20;
/// How much a word counts that the target lacks, but its best match holds: a join key, say.
const SECOND_HOP: f32 = 0.3;

/// Inputs, likeliest first. Empty if no word tells them apart.
#[derive(Debug, Default)]
pub(crate) struct Ranking {
    pub(crate) order: Vec<u32>,
    /// The first so many account for the target's rare words between them.
    pub(crate) cover: usize,
    /// Those that match the target as well as any does.
    pub(crate) tied: Subset,
    /// Those that match it at least a quarter as well.
    pub(crate) related: Subset,
}

/// What to rank inputs against.
pub(crate) struct Sought<'a> {
    pub(crate) text: &'a [u8],
    /// The index at which a record-by-record operator would have read its cause.
    pub(crate) expected_at: Option<u32>,
    /// How many copies of it are wanted.
    pub(crate) copies: usize,
}

/// Looks words up in one list of texts.
pub(crate) struct Ranker<T> {
    pub(crate) texts: T,
    /// They divide the texts into the operator's inputs, each of which gets its turn in the order.
    ports: Vec<Range<u32>>,
    /// Of each text, once they have been scanned.
    lengths: Rc<[u32]>,
    scans: u32,
    /// Every (word, text) pair, sorted.
    index: Option<Vec<(u32, u32)>>,
}

struct Word {
    weight: f32,
    /// Sorted.
    holders: Vec<u32>,
}

/// How likely each text is.
struct Scores {
    of: Vec<f32>,
    lengths: Rc<[u32]>,
    expected_at: Option<u32>,
}

impl Scores {
    fn add<'a>(&mut self, words: impl IntoIterator<Item = &'a Word>, factor: f32) {
        for word in words {
            word.holders.iter().for_each(|&index| self.of[index as usize] += factor * word.weight);
        }
    }

    fn is_hinted(&self, index: u32) -> bool {
        self.of[index as usize] > 0.0
    }

    fn best_first(&self, index: u32) -> impl Ord + use<> {
        let distance = self.expected_at.map_or(0, |expected| expected.abs_diff(index));
        (Reverse(self.of[index as usize].max(0.0).to_bits()), distance, self.lengths[index as usize], index)
    }

    fn best(&self, among: impl Iterator<Item = u32>) -> Option<u32> {
        among.filter(|&index| self.is_hinted(index)).min_by_key(|&index| self.best_first(index))
    }

    /// The best of some texts, in order.
    fn top(&self, among: impl Iterator<Item = u32>, most: usize) -> Vec<u32> {
        let mut top: Vec<u32> = among.collect();
        if top.len() > most {
            top.select_nth_unstable_by_key(most, |&index| self.best_first(index));
            top.truncate(most);
        }
        top.sort_unstable_by_key(|&index| self.best_first(index));
        top
    }

    /// Adds to the picks the best texts for the rare words that they lack.
    fn cover(&self, words: &[Word], mut picks: Vec<u32>) -> Vec<u32> {
        let everything = 0..self.of.len() as u32;
        while picks.len() < LARGEST_COVER {
            let rare = words.iter().filter(|word| word.holders.len().pow(2) <= self.of.len());
            let mut remaining = Scores { of: vec![0.0; self.of.len()], lengths: self.lengths.clone(), ..*self };
            remaining.add(rare.filter(|word| !picks.iter().any(|&pick| word.is_in(pick))), 1.0);
            let Some(pick) = remaining.best(everything.clone()) else { break };
            picks.push(pick);
        }
        picks
    }
}

impl Word {
    fn is_in(&self, text: u32) -> bool {
        self.holders.binary_search(&text).is_ok()
    }
}

impl<T: Texts> Ranker<T> {
    pub(crate) fn new(texts: T, ports: Vec<Range<u32>>) -> Self {
        Self { texts, ports, lengths: Rc::default(), scans: 0, index: None }
    }

    pub(crate) fn rank(&mut self, sought: &Sought) -> Result<Ranking> {
        let (own, ports) = (distinct_words([sought.text], &[]), self.ports.clone());
        let (words, everything) = (self.look_up(&own)?, 0..self.lengths.len() as u32);
        let mut scores =
            Scores { of: vec![0.0; everything.len()], lengths: self.lengths.clone(), expected_at: sought.expected_at };
        scores.add(&words, 1.0);
        let Some(best) = scores.best(everything.clone()) else { return Ok(Ranking::default()) };
        let at_least = |score: f32| everything.clone().filter(|&index| scores.of[index as usize] >= score).collect();
        let (tied, related) = (at_least(scores.of[best as usize]), at_least(scores.of[best as usize] / 4.0));
        let partnered = self.with_partners(&scores, &tied, &own)?;
        let mut order = partnered.first().map_or(vec![best], |pair| pair.to_vec());
        if ports.len() > 1 {
            scores.add(&self.look_up(&distinct_words([&self.texts.get(order[0])?[..]], &own))?, SECOND_HOP);
            let unrepresented = ports.iter().filter(|port| !order.iter().any(|index| port.contains(index)));
            let joined: Vec<u32> = unrepresented.filter_map(|port| scores.best(port.clone())).collect();
            order.extend(joined.into_iter().filter(|_| partnered.is_empty()));
        }
        order = scores.cover(&words, order);
        let cover = order.len();
        for index in partnered.into_iter().flatten() {
            order.extend(Some(index).filter(|index| !order.contains(index)));
        }

        let most = MOST_HINTS.max(2 * sought.copies);
        let queue = |port: &Range<u32>| {
            // A small side input, such as a table of rules, matters without sharing a word.
            let whole = ports.len() > 1 && port.len() <= MOST_HINTS;
            scores
                .top(port.clone().filter(|&i| (whole || scores.is_hinted(i)) && !order.contains(&i)), most)
                .into_iter()
        };
        let mut queues: Vec<_> = ports.iter().map(queue).collect();
        for _ in 0..most {
            order.extend(queues.iter_mut().filter_map(Iterator::next));
        }
        Ok(Ranking { order, cover, tied, related })
    }

    /// Breaks a tie for first place by a semi-join with each small input that has no part in it, smallest first:
    /// for each record there, the tied text that shares the most with it. Gives the closest such pairs.
    fn with_partners(&mut self, scores: &Scores, tied: &Subset, own: &[u32]) -> Result<Vec<[u32; 2]>> {
        let unhinted = |port: &&Range<u32>| !(*port).clone().any(|index| scores.is_hinted(index));
        let mut sides: Vec<_> =
            self.ports.iter().filter(|port| port.len() <= MOST_PARTNERS).filter(unhinted).cloned().collect();
        sides.sort_by_key(|port| port.len());
        let mut closest = Vec::new();
        for side in sides.into_iter().filter(|_| tied.len() > 1) {
            let mut texts = Vec::new();
            self.texts.each_batch(side.clone(), &mut |_, batch| texts.extend_from_slice(batch))?;
            let side_words = distinct_words(texts.iter().map(|text| &text[..]), own);
            let mut shared: HashMap<[u32; 2], f32> = HashMap::default();
            for word in self.look_up(&side_words)? {
                let partners: Vec<u32> = word.holders.iter().copied().filter(|index| side.contains(index)).collect();
                // A word that much of the side holds is no key, and would pair everything with everything.
                for &text in word.holders.iter().filter(|&&text| partners.len() <= LARGEST_COVER && tied.contains(text))
                {
                    partners.iter().for_each(|&partner| *shared.entry([text, partner]).or_default() += word.weight);
                }
            }
            let mut pairs: Vec<_> =
                shared.into_iter().map(|(pair, weight)| (Reverse(weight.to_bits()), pair)).collect();
            pairs.sort_unstable();
            let mut paired = foldhash::HashSet::default();
            let firsts = pairs.into_iter().map(|(_, pair)| pair).filter(|[_, partner]| paired.insert(*partner));
            closest.extend(firsts.take(PAIRS_PER_SIDE));
        }
        Ok(closest)
    }

    /// Those of the words that some texts hold and others do not.
    fn look_up(&mut self, words: &[u32]) -> Result<Vec<Word>> {
        self.scans += 1;
        let count = self.ports.last().map_or(0, |port| port.end);
        let bytes = || self.lengths.iter().map(|&length| length as usize).sum::<usize>();
        if self.scans == SCANS_BEFORE_INDEX && bytes() <= MOST_INDEXED_BYTES {
            let mut pairs = Vec::new();
            self.texts.each_batch(0..count, &mut |first, batch| {
                (first..).zip(batch).for_each(|(index, text)| each_word(text, |word| pairs.push((word, index))))
            })?;
            pairs.sort_unstable();
            pairs.dedup();
            self.index = Some(pairs);
        }
        let holders = match &self.index {
            Some(pairs) => Vec::from_iter(words.iter().map(|word| {
                let from = pairs[pairs.partition_point(|(other, _)| other < word)..].iter();
                from.take_while(|(other, _)| other == word).map(|&(_, index)| index).collect()
            })),
            None => {
                let (mut holders, mut lengths) = (vec![Vec::new(); words.len()], Vec::new());
                self.texts.each_batch(0..count, &mut |first, batch| {
                    lengths.extend(batch.iter().map(|text| text.len() as u32));
                    let parts = batch.iter().map(Bytes::len).sum::<usize>().div_ceil(BYTES_PER_THREAD);
                    scan_in_parts(batch, first, words, parts).into_iter().for_each(|found| {
                        holders.iter_mut().zip(found).for_each(|(holders, more)| holders.extend(more))
                    });
                })?;
                lengths.resize(count as usize, 0);
                self.lengths = lengths.into();
                holders
            }
        };
        let telling = holders.into_iter().filter(|holders| (1..count as usize).contains(&holders.len()));
        Ok(telling.map(|holders| Word { weight: (count as f32 / holders.len() as f32).ln(), holders }).collect())
    }
}

/// For each of some sorted words, the texts that hold it, counting from `first`.
fn scan(texts: &[Bytes], first: u32, words: &[u32]) -> Vec<Vec<u32>> {
    // Nearly every word is ruled out by one look here.
    let mut sought = [false; 1 << 13];
    let slot = |word: u32| (word ^ word >> 16) as usize % (1 << 13);
    words.iter().for_each(|&word| sought[slot(word)] = true);
    let mut holders = vec![Vec::new(); words.len()];
    for (index, text) in (first..).zip(texts) {
        each_word(text, |word| {
            if sought[slot(word)]
                && let Ok(at) = words.binary_search(&word)
                && holders[at].last() != Some(&index)
            {
                holders[at].push(index);
            }
        });
    }
    holders
}

/// What [`scan`] finds in each of some parts, which get a thread apiece.
fn scan_in_parts(texts: &[Bytes], first: u32, words: &[u32], parts: usize) -> Vec<Vec<Vec<u32>>> {
    if parts <= 1 {
        return vec![scan(texts, first, words)];
    }
    let length = texts.len().div_ceil(parts.min(std::thread::available_parallelism().map_or(1, usize::from)));
    std::thread::scope(|scope| {
        let parts = (first..).step_by(length).zip(texts.chunks(length));
        let scans: Vec<_> = parts.map(|(first, part)| scope.spawn(move || scan(part, first, words))).collect();
        scans.into_iter().filter_map(|scan| scan.join().ok()).collect()
    })
}

/// Sorted, as `except` is.
fn distinct_words<'a>(texts: impl IntoIterator<Item = &'a [u8]>, except: &[u32]) -> Vec<u32> {
    let mut words = Vec::new();
    texts.into_iter().for_each(|text| each_word(text, |word| words.push(word)));
    words.sort_unstable();
    words.dedup();
    words.retain(|word| except.binary_search(word).is_err());
    words.truncate(MOST_WORDS);
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In blocks of two.
    impl Texts for &[&'static str] {
        fn block(&self, indexes: Range<u32>) -> Result<Vec<Bytes>> {
            Ok(indexes.take(2).map(|index| Bytes::from_static(self[index as usize].as_bytes())).collect())
        }
    }

    fn rank(ranker: &mut Ranker<&[&'static str]>, text: &str) -> Vec<u32> {
        let ranking = ranker.rank(&Sought { text: text.as_bytes(), expected_at: None, copies: 1 }).unwrap();
        ranking.order[..ranking.cover].to_vec()
    }

    #[test]
    fn reads_through_case_and_json_escapes_with_or_without_the_index() {
        let texts = [r#"{"t":"one"}"#, r#"{"t":"x\nElm"}"#, r#"{"t":"\u6771"}"#, r#"{"t":"two"}"#];
        let mut ranker = Ranker::new(&texts[..], Vec::from_iter(Some(0..4)));
        for _ in 0..SCANS_BEFORE_INDEX {
            assert_eq!(rank(&mut ranker, "t ELM 東"), [1, 2]);
            assert_eq!(rank(&mut ranker, "t found"), [0; 0]);
        }
    }

    #[test]
    fn follows_a_join_key_that_the_output_lacks() {
        let texts = ["o1 c7", "o2 c9", "c7 gold", "c8 gold", "c9 gold"];
        assert_eq!(rank(&mut Ranker::new(&texts[..], vec![0..2, 2..5]), "o2"), [1, 4]);
    }

    #[test]
    fn breaks_a_tie_by_what_a_side_input_holds() {
        let texts = [r#"{"p":"), ","n":"ann"}"#, r#"{"p":"; ","n":"bo"}"#, r#"{"p":"), ","n":"bo"}"#, "cy", "bo"];
        assert_eq!(rank(&mut Ranker::new(&texts[..], vec![0..3, 3..5]), r#"{"p": "), "}"#), [2, 4]);
    }

    #[test]
    fn a_scan_in_parts_finds_the_same() {
        let texts: Vec<Bytes> = (0..101).map(|number| format!("w{} w{}", number % 7, number % 3).into()).collect();
        let words = distinct_words([&b"w1 w5 none"[..]], &[]);
        let parts = scan_in_parts(&texts, 7, &words, 4);
        let joined = (0..words.len()).map(|word| Vec::from_iter(parts.iter().flat_map(|part| part[word].clone())));
        assert_eq!(Vec::from_iter(joined), scan(&texts, 7, &words));
    }
}
