//! The records of an answer, for a person: what many of them share, then as many as can be taken in.

use std::collections::HashMap;

use console::style;
use prober_proto::v1::{Likeness, Record};

use crate::{
    render::{Focus, aside, likeness, record},
    terminal::harmless,
    words,
};

/// A list longer than this gives each record one line.
const MOST_IN_DETAIL: usize = 8;
const MOST_LISTED: usize = 50;
/// A longer list gives this many of each dataset, so that a large one does not hide the others.
const EXAMPLES: usize = 10;
const MOST_GLIMPSED: usize = 8;
const GLIMPSED_EXAMPLES: usize = 3;
const BAR_WIDTH: u64 = 12;

pub(super) struct Listing<'a> {
    pub(super) records: &'a [Record],
    pub(super) shared: &'a [Likeness],
    pub(super) focus: &'a Focus,
    pub(super) width: usize,
}

impl Listing<'_> {
    pub(super) fn lines(&self, in_detail: bool) -> Vec<String> {
        let highest = self.records.iter().map(|record| record.count).max().filter(|&count| count > 0);
        let in_detail = in_detail && highest.is_none() && self.records.len() <= MOST_IN_DETAIL;
        let show = if in_detail { record::citation } else { record::brief_citation };
        let prefix = |record: &Record| highest.map_or("  ".into(), |top| bar(record.count, top));
        // A ranking is cut at its end, whatever the datasets.
        let examples = self.examples(MOST_LISTED, if highest.is_some() { MOST_LISTED } else { EXAMPLES });
        let lines = examples.into_iter().map(|record| show(&prefix(record), record, self.focus, self.width));
        self.framed(lines.collect(), ", which --json gives")
    }

    /// Few enough lines to stay on the screen while the search goes on.
    pub(super) fn glimpse(&self) -> Vec<String> {
        let examples = self.examples(MOST_GLIMPSED, GLIMPSED_EXAMPLES).into_iter();
        self.framed(examples.map(|record| record::brief_citation("  ", record, self.focus, self.width)).collect(), "")
    }

    /// All the records if there are at `most` so many, and otherwise the first few of `each` dataset.
    fn examples(&self, most: usize, each: usize) -> Vec<&Record> {
        let mut seen = HashMap::<_, usize>::new();
        let examples = self.records.iter().filter(|record| {
            let count = seen.entry(record.r#ref.as_ref().map(|at| at.dataset.clone())).or_default();
            *count += 1;
            *count <= each || self.records.len() <= most
        });
        examples.take(most).collect()
    }

    /// Puts the summary before the records' lines, and after them the number left out, with `advice`.
    fn framed(&self, examples: Vec<String>, advice: &str) -> Vec<String> {
        let left_out = (self.records.len() - examples.len()) as u64;
        let rest = (left_out > 0).then(|| aside(&format!("  and {} more{advice}", words::number(left_out))));
        let summary = self.shared.iter().filter_map(likeness::sentence).map(|said| format!("  {}", harmless(&said)));
        summary.chain(examples).chain(rest).collect()
    }
}

fn bar(count: u64, highest: u64) -> String {
    let (digits, length) = (words::number(highest).len(), (count as f64 / highest as f64 * BAR_WIDTH as f64).ceil());
    let bar = format!("{:<width$}", "▇".repeat(length as usize), width = BAR_WIDTH as usize);
    format!("  {:>digits$} {} ", words::number(count), style(bar).blue())
}
