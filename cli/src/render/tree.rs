//! The path from a target back to its sources, as a tree.

use std::collections::{HashMap, HashSet};

use console::{style, truncate_str};
use prober_proto::v1::{Basis, Hop, Method, Path, Record, RecordRef};

use super::{Focus, aside, basis, record};
use crate::words;

/// How many inputs of one hop are drawn.
const MOST_BRANCHES: usize = 6;

pub(crate) struct Tree<'a> {
    hops: HashMap<&'a RecordRef, usize>,
    path: &'a Path,
    records: HashMap<&'a RecordRef, &'a Record>,
    basis: &'a Basis,
    focus: &'a Focus,
    width: usize,
    is_pair: bool,
    drawn: HashSet<usize>,
    /// An operator's cost is for the whole question, so it is given once.
    costed: HashSet<&'a str>,
    lines: Vec<String>,
}

impl<'a> Tree<'a> {
    pub(crate) fn draw(
        asked: &'a [Record],
        set: &'a [Record],
        path: &'a Path,
        basis: &'a Basis,
        focus: &'a Focus,
        width: usize,
    ) -> String {
        let Some(target) = asked.first() else { return String::new() };
        let hops = path.hops.iter().enumerate().rev();
        // The step to a failure has no outputs.
        let outputs = |hop: &'a Hop| if hop.outputs.is_empty() { target.r#ref.as_slice() } else { &hop.outputs };
        let records = set.iter().chain(&path.records).chain(asked);
        let mut tree = Self {
            hops: hops.flat_map(|(index, hop)| outputs(hop).iter().map(move |output| (output, index))).collect(),
            records: records.filter_map(|record| Some((record.r#ref.as_ref()?, record))).collect(),
            path,
            basis,
            focus,
            width,
            is_pair: asked.len() > 1,
            drawn: HashSet::new(),
            costed: HashSet::new(),
            lines: vec![format!("  {}", Vec::from_iter(asked.iter().map(record::name)).join(" and "))],
        };
        // A further set may yield an equal copy of the target, and not the one that was pointed at.
        let copy = path.hops.first().and_then(|hop| hop.outputs.first());
        if let Some(root) = target.r#ref.as_ref().filter(|root| tree.hops.contains_key(root)).or(copy) {
            tree.explain(root, "  ");
        }
        tree.lines.join("\n")
    }

    /// Draws what lies beneath a record whose own line is the last one.
    fn explain(&mut self, at: &RecordRef, indent: &str) {
        let Some(&index) = self.hops.get(at) else { return };
        if !self.drawn.insert(index) {
            return self.lines.push(aside(&format!("{indent}└─ as above")));
        }
        let hop = &self.path.hops[index];
        let label = self.label(hop);
        let stem = if hop.inputs.is_empty() { "└─" } else { "│" };
        let line = format!("{} {label}", aside(&format!("{indent}{stem}")));
        self.lines.push(truncate_str(&line, self.width, "…").into_owned());

        let filler: HashSet<&RecordRef> = hop.filler.iter().collect();
        let mut shown: Vec<&RecordRef> = hop.inputs.iter().filter(|input| !filler.contains(input)).collect();
        let mut folded = Vec::new();
        if shown.len() > MOST_BRANCHES + 1 {
            folded.push(format!("and {}", words::count(shown.drain(MOST_BRANCHES..).len() as u64, "more record")));
        }
        if !filler.is_empty() {
            folded.push(format!("and any {} to hold a place", words::count(filler.len() as u64, "record")));
        }
        for (number, &input) in shown.iter().enumerate() {
            let is_last = number + 1 == shown.len() && folded.is_empty();
            let (branch, below) = if is_last { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            let prefix = aside(&format!("{indent}{branch}"));
            let unsent = Record { r#ref: Some(input.clone()), ..Record::default() };
            self.lines.push(match self.records.get(input) {
                Some(record) if !self.hops.contains_key(input) => {
                    record::reminder(&prefix, record, self.focus, self.width)
                }
                Some(record) if !self.is_drawn(input) => record::row(&prefix, record, self.focus, self.width),
                _ => prefix + &record::name(&unsent),
            });
            if self.is_drawn(input) {
                *self.lines.last_mut().expect("just pushed") += &aside("  as above");
            } else {
                self.explain(input, &format!("{indent}{below}"));
            }
        }
        for (number, line) in folded.iter().enumerate() {
            self.lines.push(aside(&format!("{indent}{} {line}", if number + 1 == folded.len() { "└─" } else { "├─" })));
        }
    }

    fn is_drawn(&self, at: &RecordRef) -> bool {
        self.hops.get(at).is_some_and(|index| self.drawn.contains(index))
    }

    fn label(&mut self, hop: &'a Hop) -> String {
        let method = style(basis::method(hop.method()));
        let traced = !matches!(hop.method(), Method::None | Method::Unspecified);
        let mut notes = Vec::new();
        match (traced, hop.inputs.is_empty()) {
            (true, true) => notes.push("needs no input".into()),
            (false, false) => notes.push("any of what it read may be the cause".into()),
            _ => {}
        }
        // The first line names the two records of a pair.
        if hop.outputs.len() > 1 && !(self.is_pair && self.lines.len() == 1) {
            notes.push(format!("{} equal copies", words::number(hop.outputs.len() as u64)));
        }
        if traced && self.costed.insert(&hop.operator) {
            notes.extend(self.basis.steps.iter().find(|step| step.operator == hop.operator).and_then(basis::cost));
        }
        if !hop.how.is_empty() {
            notes.push(format!("“{}”", hop.how));
        }
        let method = if traced { method.magenta() } else { method.red().bold() };
        notes.iter().fold(method.to_string(), |label, note| label + &aside(&format!(" · {note}")))
    }
}
