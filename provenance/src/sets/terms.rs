//! Choosing what to scan a large input for: the words and cells of some texts that a sample shows to be rare.

use std::{cmp::Reverse, collections::BTreeMap};

use bytes::Bytes;
use foldhash::HashMap;

use super::cells::Layout;

const LONGEST_TERM: usize = 64;
/// How many terms one scan looks for.
const MOST_TERMS: usize = 4096;
const MOST_TERMS_OF_A_TEXT: usize = 256;
/// With no more texts than this, every term that the sample lacks is worth a look.
const FEW_TEXTS: usize = 4;

fn each_term<'t>(layout: Layout, text: &'t [u8], mut found: impl FnMut(&'t [u8])) {
    let is_in_word = |byte: &u8| byte.is_ascii_alphanumeric() || !byte.is_ascii();
    layout.each_cell(text, |_, cell| {
        if cell.len() <= LONGEST_TERM && !cell.iter().all(is_in_word) {
            found(cell);
        }
        cell.split(|byte| !is_in_word(byte))
            .filter(|word| (1..=LONGEST_TERM).contains(&word.len()))
            .for_each(&mut found);
    });
}

struct Term {
    text: Bytes,
    /// Which of the texts hold it.
    holders: Vec<usize>,
    /// How often the sample does.
    sampled: u64,
}

/// The terms of some texts, rarest first.
pub(crate) struct Vocabulary {
    terms: Vec<Term>,
    texts: usize,
}

impl Vocabulary {
    /// Each part of the `sample` is some consecutive inputs.
    pub(crate) fn of(texts: &[Bytes], sample: &[Vec<Bytes>]) -> Self {
        let mut holders = BTreeMap::<&[u8], (Bytes, Vec<usize>)>::new();
        for (number, text) in texts.iter().enumerate() {
            let mut taken = 0;
            each_term(Layout::of(std::slice::from_ref(text)), text, |term| {
                if taken < MOST_TERMS_OF_A_TEXT {
                    let (_, holders) = holders.entry(term).or_insert_with(|| (text.slice_ref(term), Vec::new()));
                    if holders.last() != Some(&number) {
                        holders.push(number);
                        taken += 1;
                    }
                }
            });
        }
        let mut sampled = HashMap::from_iter(holders.keys().map(|&term| (term, 0)));
        for part in sample {
            let layout = Layout::of(part);
            for text in part {
                each_term(layout, text, |term| sampled.get_mut(term).into_iter().for_each(|count| *count += 1));
            }
        }
        let terms = holders.into_iter().map(|(term, (text, holders))| Term { text, holders, sampled: sampled[term] });
        let mut terms = Vec::from_iter(terms);
        // One term that many of the texts share costs less than one for each.
        terms
            .sort_by_key(|term| (((2 * term.sampled + 1) << 20) / term.holders.len() as u64, Reverse(term.text.len())));
        Self { terms, texts: texts.len() }
    }

    /// The rarest term of each text. That may be a sum, which no input holds, so a few texts get all their rare ones.
    pub(crate) fn rarest(&self) -> Vec<Bytes> {
        let mut is_covered = vec![false; self.texts];
        let (mut unseen, mut seen) = (Vec::new(), Vec::new());
        for term in &self.terms {
            let is_enough = self.texts > FEW_TEXTS || term.sampled > 0;
            if term.holders.iter().any(|&holder| !is_covered[holder]) {
                if term.sampled == 0 { &mut unseen } else { &mut seen }.push(term.text.clone());
                term.holders.iter().for_each(|&holder| is_covered[holder] |= is_enough);
            }
        }
        let is_needless = |_: &Bytes| self.texts <= FEW_TEXTS && unseen.len() > self.texts;
        seen.retain(|term| !is_needless(term));
        unseen.into_iter().chain(seen).take(MOST_TERMS).collect()
    }

    /// Those that the sample holds no more than so often.
    pub(crate) fn up_to(&self, sampled: u64) -> Vec<Bytes> {
        let terms = self.terms.iter().filter(|term| term.sampled <= sampled);
        terms.map(|term| term.text.clone()).take(MOST_TERMS).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rarest(texts: &[&'static str]) -> Vec<Bytes> {
        let sample =
            Vec::from_iter((0..100).map(|line| Bytes::from(format!("day{} u{line} 200 {}", line % 2, line % 9))));
        Vocabulary::of(&Vec::from_iter(texts.iter().map(|&text| text.into())), &[sample]).rarest()
    }

    #[test]
    fn a_key_that_many_texts_share_stands_for_them_all() {
        assert_eq!(rarest(&["u777 1", "u777 2", "u777 3", "u777 900", "u777 901", "u5 200"]), ["u777", "u5"]);
    }

    #[test]
    fn one_text_has_every_rare_term_and_a_common_one_if_it_has_too_few() {
        assert_eq!(rarest(&["u777 200 91234"]), ["91234", "u777"]);
        assert_eq!(rarest(&["1666 day1 200"]), ["1666", "day1"]);
    }
}
