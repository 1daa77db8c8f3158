//! Ranking inputs by the rare words that they share with an output. A hint is only ever a guess for an execution to
//! confirm, so nothing here bears on whether an answer is right.

use std::{cmp::Reverse, ops::Range};

use bytes::Bytes;
use foldhash::HashMap;

const MOST_HINTS: usize = 1024;
const MOST_WORDS: usize = 2048;
const LARGEST_COVER: usize = 8;
/// An inverted index pays for itself after about this many scans.
const SCANS_BEFORE_INDEX: u32 = 6;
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

impl Ranker {
    /// `ports` divide the texts into the operator's inputs, each of which gets its turn in the order.
    pub(crate) fn rank(&mut self, texts: &[Bytes], ports: &[Range<u32>], sought: &Sought) -> Ranking {
        let own = distinct_words([sought.text]);
        let words = self.look_up(texts, &own);
        let mut scores = vec![0.0; texts.len()];
        add_scores(&mut scores, &words, 1.0);
        let best_first = |scores: &[f32], index: u32| {
            let distance = sought.expected_at.map_or(0, |expected| expected.abs_diff(index));
            (Reverse(scores[index as usize].to_bits()), distance, texts[index as usize].len(), index)
        };
        let best = |scores: &[f32], among: Range<u32>| {
            among.filter(|&index| scores[index as usize] > 0.0).min_by_key(|&index| best_first(scores, index))
        };

        let mut order = Vec::new();
        let mut uncovered: Vec<&Word> = words.iter().collect();
        let mut remaining = scores.clone();
        while let Some(pick) = best(&remaining, 0..texts.len() as u32).filter(|_| order.len() < LARGEST_COVER) {
            order.push(pick);
            let rare = |word: &Word| word.holders.len().pow(2) <= texts.len();
            uncovered.retain(|word| rare(word) && word.holders.binary_search(&pick).is_err());
            remaining.fill(0.0);
            add_scores(&mut remaining, uncovered.iter().copied(), 1.0);
        }
        let Some(&top) = order.first() else { return Ranking::default() };

        if ports.len() > 1 {
            let mut borrowed = distinct_words([&texts[top as usize][..]]);
            borrowed.retain(|word| own.binary_search(word).is_err());
            add_scores(&mut scores, &self.look_up(texts, &borrowed), SECOND_HOP);
            let unrepresented = ports.iter().filter(|port| !order.iter().any(|index| port.contains(index)));
            order.extend(unrepresented.filter_map(|port| best(&scores, port.clone())).collect::<Vec<_>>());
        }
        let cover = order.len();

        let mut queues: Vec<_> = Vec::new();
        for port in ports {
            // A small side input, such as a table of rules, matters without sharing a word.
            let whole = ports.len() > 1 && port.len() <= MOST_HINTS;
            let hinted = port.clone().filter(|&i| (whole || scores[i as usize] > 0.0) && !order.contains(&i));
            let mut hinted: Vec<u32> = hinted.collect();
            if hinted.len() > MOST_HINTS {
                hinted.select_nth_unstable_by_key(MOST_HINTS, |&index| best_first(&scores, index));
                hinted.truncate(MOST_HINTS);
            }
            hinted.sort_unstable_by_key(|&index| best_first(&scores, index));
            queues.push(hinted.into_iter());
        }
        for _ in 0..MOST_HINTS {
            order.extend(queues.iter_mut().filter_map(Iterator::next));
        }
        Ranking { order, cover }
    }

    /// Those of the words that some texts hold and others do not.
    fn look_up(&mut self, texts: &[Bytes], words: &[u32]) -> Vec<Word> {
        self.scans += 1;
        if self.scans == SCANS_BEFORE_INDEX && texts.iter().map(Bytes::len).sum::<usize>() <= MOST_INDEXED_BYTES {
            let mut pairs = Vec::new();
            (0..).zip(texts).for_each(|(index, text)| each_word(text, |word| pairs.push((word, index))));
            pairs.sort_unstable();
            pairs.dedup();
            self.index = Some(pairs);
        }
        let mut holders: HashMap<u32, Vec<u32>> = words.iter().map(|&word| (word, Vec::new())).collect();
        match &self.index {
            Some(pairs) => holders.iter_mut().for_each(|(word, holders)| {
                let from = pairs[pairs.partition_point(|(other, _)| other < word)..].iter();
                holders.extend(from.take_while(|(other, _)| other == word).map(|(_, index)| index));
            }),
            None => (0..).zip(texts).for_each(|(index, text)| {
                each_word(text, |word| match holders.get_mut(&word) {
                    Some(holders) if holders.last() != Some(&index) => holders.push(index),
                    _ => {}
                });
            }),
        }
        let telling = words.iter().filter_map(|word| holders.remove(word));
        let telling = telling.filter(|holders| (1..texts.len()).contains(&holders.len()));
        telling.map(|holders| Word { weight: (texts.len() as f32 / holders.len() as f32).ln(), holders }).collect()
    }
}

fn add_scores<'a>(scores: &mut [f32], words: impl IntoIterator<Item = &'a Word>, factor: f32) {
    for word in words {
        word.holders.iter().for_each(|&index| scores[index as usize] += factor * word.weight);
    }
}

fn distinct_words<'a>(texts: impl IntoIterator<Item = &'a [u8]>) -> Vec<u32> {
    let mut words = Vec::new();
    texts.into_iter().for_each(|text| each_word(text, |word| words.push(word)));
    words.sort_unstable();
    words.dedup();
    words.truncate(MOST_WORDS);
    words
}

/// Calls back with a hash of each run of ASCII letters and digits, in any case.
fn each_word(text: &[u8], mut found: impl FnMut(u32)) {
    const EMPTY: u32 = 0x811c_9dc5;
    let (mut hash, mut at) = (EMPTY, 0);
    while let Some(&byte) = text.get(at) {
        at += 1;
        if byte.is_ascii_alphanumeric() {
            hash = (hash ^ u32::from(byte | 0x20)).wrapping_mul(0x0100_0193);
            continue;
        }
        if hash != EMPTY {
            found(std::mem::replace(&mut hash, EMPTY));
        }
        // Other scripts count character by character, so that "é" and its JSON escape are the same word.
        let character = match (byte, text.get(at)) {
            (b'\\', Some(b'u')) => text.get(at + 1..at + 5).and_then(|hex| {
                let code = u32::from_str_radix(str::from_utf8(hex).ok()?, 16).ok()?;
                at += 5;
                Some(code)
            }),
            (b'\\', Some(b'n' | b'r' | b't' | b'\\')) => (at += 1, None).1,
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
        let ranking = ranker.rank(&texts, ports, &Sought { text: text.as_bytes(), expected_at: None });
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
}
