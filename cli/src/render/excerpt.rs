//! Shortening long text around what it shares with the record that was asked about.

use std::{collections::HashSet, ops::Range};

use console::{measure_text_width, style};

use crate::terminal::harmless;

/// A lone shared word shorter than this is chance, unless it is a whole value of the target.
const TELLING_WORD: usize = 4;

/// The words of the target's values, in lower case.
#[derive(Default)]
pub(crate) struct Focus {
    words: HashSet<String>,
    pairs: HashSet<(String, String)>,
    /// The names of the target's fields.
    pub(super) fields: HashSet<String>,
}

/// Consecutive words of a text that are consecutive in the target too.
struct Shared {
    span: Range<usize>,
    words: Vec<String>,
}

impl Focus {
    pub(crate) fn add(&mut self, value: &str) {
        let words: Vec<String> = words(value).map(|(_, word)| word).collect();
        self.pairs.extend(words.windows(2).map(|pair| (pair[0].clone(), pair[1].clone())));
        let whole = words.len() == 1;
        self.words.extend(words.into_iter().filter(|word| word.len() >= if whole { 2 } else { TELLING_WORD }));
    }

    fn shared(&self, text: &str) -> Vec<Shared> {
        if self.words.is_empty() && self.pairs.is_empty() {
            return Vec::new();
        }
        let mut runs: Vec<Shared> = Vec::new();
        for (span, word) in words(text) {
            let follows = |run: &Shared| {
                let previous = run.words.last().cloned().unwrap_or_default();
                self.pairs.contains(&(previous, word.clone()))
            };
            match runs.last_mut() {
                Some(run) if follows(run) => {
                    run.span.end = span.end;
                    run.words.push(word);
                }
                _ => {
                    runs.pop_if(|run| !self.is_telling(run));
                    runs.push(Shared { span, words: vec![word] });
                }
            }
        }
        runs.pop_if(|run| !self.is_telling(run));
        runs
    }

    fn is_telling(&self, run: &Shared) -> bool {
        run.words.len() > 1 || self.words.contains(&run.words[0])
    }

    pub(crate) fn touches(&self, text: &str) -> bool {
        !self.shared(text).is_empty()
    }

    /// Up to `pieces` passages of `text`, in order: harmless, highlighted, and at most `width` columns each.
    pub(crate) fn excerpts(&self, text: &str, width: usize, pieces: usize) -> Vec<String> {
        let shared = self.shared(text);
        let mut windows: Vec<Range<usize>> = Vec::new();
        let mut shown: HashSet<&str> = HashSet::new();
        while windows.len() < pieces {
            // Longer runs say more than their letters alone, and what is on show already says nothing.
            let news = |run: &Shared| {
                let fresh = run.words.iter().filter(|word| !shown.contains(word.as_str()));
                fresh.map(String::len).sum::<usize>() * run.words.len().min(3)
            };
            let Some(best) = shared.iter().rev().max_by_key(|run| news(run)).filter(|run| news(run) > 0) else { break };
            let after = windows.iter().map(|window| window.end).filter(|&end| end <= best.span.start).max();
            let before = windows.iter().map(|window| window.start).filter(|&start| start > best.span.start).min();
            let bounds = after.unwrap_or(0)..before.unwrap_or(text.len());
            let neighbours = shared.iter().filter(|run| news(run) > 0 && bounds.contains(&run.span.start));
            let centre = neighbours.fold(best.span.clone(), |centre, run| {
                let both = centre.start.min(run.span.start)..centre.end.max(run.span.end).min(bounds.end);
                let fits = both.len() <= width * 4 && width_up_to(&text[both.clone()], width) + 2 <= width;
                if fits { both } else { centre }
            });
            let window = window(text, centre, bounds, width);
            let on_show = shared.iter().filter(|run| window.start <= run.span.start && run.span.end <= window.end);
            shown.extend(on_show.chain([best]).flat_map(|run| &run.words).map(String::as_str));
            if !windows.iter().any(|other| other.contains(&best.span.start)) {
                windows.push(window);
            }
        }
        if windows.is_empty() {
            windows.push(window(text, 0..0, 0..text.len(), width));
        }
        windows.sort_by_key(|window| window.start);
        windows.into_iter().map(|window| paint(text, window, &shared)).collect()
    }
}

fn words(text: &str) -> impl Iterator<Item = (Range<usize>, String)> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(move |word| {
        let start = word.as_ptr().addr() - text.as_ptr().addr();
        (start..start + word.len(), word.to_lowercase())
    })
}

/// The columns that a character takes once it is harmless. Never none, or a window could grow without end.
fn columns(c: char) -> usize {
    if matches!(c, ' '..='~') { 1 } else { measure_text_width(&harmless(c.encode_utf8(&mut [0; 4]))).max(1) }
}

/// The columns of a text, counted no further than `limit`.
pub(crate) fn width_up_to(text: &str, limit: usize) -> usize {
    text.chars().take(limit).map(columns).sum::<usize>().min(limit)
}

/// Grows a passage from the start of `centre`, within `bounds`: over `centre` first, then evenly both ways.
fn window(text: &str, centre: Range<usize>, bounds: Range<usize>, width: usize) -> Range<usize> {
    if width_up_to(text, width.saturating_add(1)) <= width {
        return 0..text.len();
    }
    let mut room = width.saturating_sub(2);
    let (mut start, mut end) = (centre.start, centre.start);
    let mut fit = |c: Option<char>| {
        let c = c.filter(|&c| columns(c) <= room)?;
        room -= columns(c);
        Some(c.len_utf8())
    };
    loop {
        let right = fit(text[end..bounds.end].chars().next());
        end += right.unwrap_or(0);
        let waits = right.is_some() && end <= centre.end;
        let left = fit(text[bounds.start..start].chars().next_back().filter(|_| !waits));
        start -= left.unwrap_or(0);
        if left.is_none() && right.is_none() {
            return start..end;
        }
    }
}

fn paint(text: &str, window: Range<usize>, shared: &[Shared]) -> String {
    let cut = |is_cut: bool| if is_cut { style("…").dim().to_string() } else { String::new() };
    let (mut painted, mut at) = (cut(window.start > 0), window.start);
    for run in shared {
        let (start, end) = (run.span.start.max(at), run.span.end.min(window.end));
        if start < end {
            painted += &harmless(&text[at..start]);
            painted += &style(harmless(&text[start..end])).yellow().bold().to_string();
            at = end;
        }
    }
    painted + &harmless(&text[at..window.end]) + &cut(window.end < text.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excerpts(values: &[&str], text: &str, width: usize, pieces: usize) -> Vec<String> {
        let mut focus = Focus::default();
        values.iter().for_each(|value| focus.add(value));
        focus.excerpts(text, width, pieces).iter().map(|line| console::strip_ansi_codes(line).into_owned()).collect()
    }

    #[test]
    fn each_shared_value_gets_a_passage() {
        let filler = "lorem ipsum ".repeat(50);
        let text = format!("{filler}ACME Tools {filler} (202) 555-0199 {filler} Acme Tools");
        let found = excerpts(&["Acme Tools", "202-555-0199"], &text, 30, 3);
        assert_eq!(found, ["…em ipsum ACME Tools lorem ip…", "…psum  (202) 555-0199 lorem i…"]);
    }

    #[test]
    fn no_passage_is_wider_than_asked() {
        let text = "日本語\u{1b}[2J\u{301}é needle\t".repeat(20);
        for width in 3..60 {
            for line in excerpts(&["needle"], &text, width, 2) {
                assert!(measure_text_width(&line) <= width && !line.contains('\u{1b}'), "{width}: {line}");
            }
        }
    }
}
