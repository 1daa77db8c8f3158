//! Ranking inputs by the rare words that they share with an output. A hint is only ever a guess for an execution to
//! confirm, so nothing here bears on whether an answer is right.

use std::{cmp::Reverse, ops::Range};

use bytes::Bytes;
use foldhash::HashMap;

const MOST_HINTS: usize = 1024;
const MOST_WORDS: usize = 2048;
const LARGEST_COVER: usize = 8;
const MOST_PARTNERS: usize = 1024;
const PAIRS_PER_SIDE: usize = 4;
/// A longer JSON string is known by its words alone.
const LONGEST_PHRASE: usize = 80;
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
}

/// What to rank inputs against.
pub(crate) struct Sought<'a> {
    pub(crate) text: &'a [u8],
    /// The index at which a record-by-record operator would have read its cause.
    pub(crate) expected_at: Option<u32>,
    /// How many copies of it are wanted.
    pub(crate) copies: usize,
}

/// Looks words up in one list of texts, which must be the same at every call.
#[derive(Debug, Default)]
pub(crate) struct Ranker {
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
struct Scores<'a> {
    of: Vec<f32>,
    texts: &'a [Bytes],
    expected_at: Option<u32>,
}

impl Scores<'_> {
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
        (Reverse(self.of[index as usize].max(0.0).to_bits()), distance, self.texts[index as usize].len(), index)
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
        let everything = 0..self.texts.len() as u32;
        while picks.len() < LARGEST_COVER {
            let rare = words.iter().filter(|word| word.holders.len().pow(2) <= self.texts.len());
            let mut remaining = Scores { of: vec![0.0; self.of.len()], ..*self };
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

impl Ranker {
    /// `ports` divide the texts into the operator's inputs, each of which gets its turn in the order.
    pub(crate) fn rank(&mut self, texts: &[Bytes], ports: &[Range<u32>], sought: &Sought) -> Ranking {
        let own = distinct_words([sought.text], &[]);
        let words = self.look_up(texts, &own);
        let mut scores = Scores { of: vec![0.0; texts.len()], texts, expected_at: sought.expected_at };
        scores.add(&words, 1.0);
        let Some(best) = scores.best(0..texts.len() as u32) else { return Ranking::default() };
        let partnered = self.with_partners(&scores, best, ports, &own);
        let mut order = partnered.first().map_or(vec![best], |pair| pair.to_vec());
        if ports.len() > 1 {
            scores.add(&self.look_up(texts, &distinct_words([&texts[order[0] as usize][..]], &own)), SECOND_HOP);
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
        Ranking { order, cover }
    }

    /// Breaks a tie for first place by a semi-join with each small input that has no part in it, smallest first:
    /// for each record there, the tied text that shares the most with it. Gives the closest such pairs.
    fn with_partners(&mut self, scores: &Scores, best: u32, ports: &[Range<u32>], own: &[u32]) -> Vec<[u32; 2]> {
        let is_tied = |index: u32| scores.of[index as usize] == scores.of[best as usize];
        let unhinted = |port: &&Range<u32>| !(*port).clone().any(|index| scores.is_hinted(index));
        let mut sides: Vec<_> = ports.iter().filter(|port| port.len() <= MOST_PARTNERS).filter(unhinted).collect();
        sides.sort_by_key(|port| port.len());
        if (0..scores.texts.len() as u32).filter(|&index| is_tied(index)).nth(1).is_none() {
            return Vec::new();
        }
        let mut closest = Vec::new();
        for side in sides {
            let side_words = distinct_words(side.clone().map(|index| &scores.texts[index as usize][..]), own);
            let mut shared: HashMap<[u32; 2], f32> = HashMap::default();
            for word in self.look_up(scores.texts, &side_words) {
                let partners: Vec<u32> = word.holders.iter().copied().filter(|index| side.contains(index)).collect();
                // A word that much of the side holds is no key, and would pair everything with everything.
                for &text in word.holders.iter().filter(|&&text| partners.len() <= LARGEST_COVER && is_tied(text)) {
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
        closest
    }

    /// Those of the words that some texts hold and others do not.
    fn look_up(&mut self, texts: &[Bytes], words: &[u32]) -> Vec<Word> {
        self.scans += 1;
        let bytes: usize = texts.iter().map(Bytes::len).sum();
        if self.scans == SCANS_BEFORE_INDEX && bytes <= MOST_INDEXED_BYTES {
            let mut pairs = Vec::new();
            (0..).zip(texts).for_each(|(index, text)| each_word(text, |word| pairs.push((word, index))));
            pairs.sort_unstable();
            pairs.dedup();
            self.index = Some(pairs);
        }
        let holders = match &self.index {
            Some(pairs) => Vec::from_iter(words.iter().map(|word| {
                let from = pairs[pairs.partition_point(|(other, _)| other < word)..].iter();
                from.take_while(|(other, _)| other == word).map(|&(_, index)| index).collect()
            })),
            None => scan_in_parts(texts, words, bytes.div_ceil(BYTES_PER_THREAD)),
        };
        let telling = holders.into_iter().filter(|holders| (1..texts.len()).contains(&holders.len()));
        telling.map(|holders| Word { weight: (texts.len() as f32 / holders.len() as f32).ln(), holders }).collect()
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

fn scan_in_parts(texts: &[Bytes], words: &[u32], parts: usize) -> Vec<Vec<u32>> {
    if parts <= 1 {
        return scan(texts, 0, words);
    }
    let length = texts.len().div_ceil(parts.min(std::thread::available_parallelism().map_or(1, usize::from)));
    std::thread::scope(|scope| {
        let parts = (0..).step_by(length).zip(texts.chunks(length));
        let scans: Vec<_> = parts.map(|(first, part)| scope.spawn(move || scan(part, first, words))).collect();
        let mut holders = vec![Vec::new(); words.len()];
        for found in scans.into_iter().filter_map(|scan| scan.join().ok()) {
            holders.iter_mut().zip(found).for_each(|(holders, more)| holders.extend(more));
        }
        holders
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

/// FNV-1a.
const EMPTY: u32 = 0x811c_9dc5;

fn extend(hash: u32, byte: u8) -> u32 {
    (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
}

/// Calls back with a hash of each run of ASCII letters and digits, in any case, and of each short JSON string:
/// fields are mostly copied whole, and some hold no word at all.
fn each_word(text: &[u8], mut found: impl FnMut(u32)) {
    let mut opened_at = None;
    let (mut hash, mut at) = (EMPTY, 0);
    while let Some(&byte) = text.get(at) {
        at += 1;
        if byte.is_ascii_alphanumeric() {
            hash = extend(hash, byte | 0x20);
            continue;
        }
        if hash != EMPTY {
            found(std::mem::replace(&mut hash, EMPTY));
        }
        if byte == b'"' {
            let phrase = opened_at.map_or(&[][..], |start| &text[start..at - 1]);
            if phrase.len() <= LONGEST_PHRASE && !phrase.iter().all(u8::is_ascii_alphanumeric) {
                found(phrase.iter().copied().fold(EMPTY, extend));
            }
            opened_at = opened_at.xor(Some(at));
        }
        // Other scripts count character by character, so that "é" and its JSON escape are the same word.
        let character = match (byte, text.get(at)) {
            (b'\\', Some(b'u')) => text.get(at + 1..at + 5).and_then(|hex| {
                let code = u32::from_str_radix(str::from_utf8(hex).ok()?, 16).ok()?;
                at += 5;
                Some(code)
            }),
            (b'\\', Some(b'n' | b'r' | b't' | b'\\' | b'"')) => (at += 1, None).1,
            (0xc2.., _) => text[at - 1..text.len().min(at + 3)]
                .utf8_chunks()
                .next()
                .and_then(|chunk| chunk.valid().chars().next().map(u32::from)),
            _ => None,
        };
        character.into_iter().for_each(&mut found);
    }
    if hash != EMPTY {
        found(hash);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rank(ranker: &mut Ranker, texts: &[&'static str], ports: &[Range<u32>], text: &str) -> Vec<u32> {
        let texts: Vec<Bytes> = texts.iter().map(|text| Bytes::from_static(text.as_bytes())).collect();
        let ranking = ranker.rank(&texts, ports, &Sought { text: text.as_bytes(), expected_at: None, copies: 1 });
        ranking.order[..ranking.cover].to_vec()
    }

    #[test]
    fn reads_through_case_and_json_escapes_with_or_without_the_index() {
        let texts = [r#"{"t":"one"}"#, r#"{"t":"x\nElm"}"#, r#"{"t":"\u6771"}"#, r#"{"t":"two"}"#];
        let (mut ranker, all) = (Ranker::default(), 0..4);
        for _ in 0..SCANS_BEFORE_INDEX {
            assert_eq!(rank(&mut ranker, &texts, std::slice::from_ref(&all), "t ELM 東"), [1, 2]);
            assert_eq!(rank(&mut ranker, &texts, std::slice::from_ref(&all), "t found"), [0; 0]);
        }
    }

    #[test]
    fn follows_a_join_key_that_the_output_lacks() {
        let texts = ["o1 c7", "o2 c9", "c7 gold", "c8 gold", "c9 gold"];
        assert_eq!(rank(&mut Ranker::default(), &texts, &[0..2, 2..5], "o2"), [1, 4]);
    }

    #[test]
    fn breaks_a_tie_by_what_a_side_input_holds() {
        let texts = [r#"{"p":"), ","n":"ann"}"#, r#"{"p":"; ","n":"bo"}"#, r#"{"p":"), ","n":"bo"}"#, "cy", "bo"];
        assert_eq!(rank(&mut Ranker::default(), &texts, &[0..3, 3..5], r#"{"p": "), "}"#), [2, 4]);
    }

    #[test]
    fn a_scan_in_parts_finds_the_same() {
        let texts: Vec<Bytes> = (0..101).map(|number| format!("w{} w{}", number % 7, number % 3).into()).collect();
        let words = distinct_words([&b"w1 w5 none"[..]], &[]);
        assert_eq!(scan_in_parts(&texts, &words, 4), scan(&texts, 0, &words));
    }
}
