//! The parts of an answer, for a person, that are particular to a failure and to the changes since another run.

use console::style;
use prober_proto::v1::{Change, Explanation, FailureSummary};

use super::Answer;
use crate::{
    render::{Focus, aside, heading, record},
    terminal::harmless,
    words,
};

const MOST_CHANGES: usize = 50;

/// "ended with exit status 1".
pub(crate) fn manner(FailureSummary { failure, patience, .. }: &FailureSummary) -> String {
    match patience.and_then(|patience| patience.try_into().ok()) {
        Some(patience) => format!("is still running after {}", words::duration(patience)),
        None => format!("ends with exit status {}", failure.as_ref().map_or(0, |failure| failure.status)),
    }
}

pub(super) fn failure(failure: &FailureSummary) -> String {
    let says = if failure.telling_lines.is_empty() { "" } else { ", and says" };
    let title = heading(&format!("To fail in the same way, {} {}{says}", failure.operator, manner(failure)));
    failure.telling_lines.iter().fold(title, |text, line| format!("{text}\n  {}", harmless(line)))
}

pub(super) fn changes(Answer { sets, summary }: &Answer, older: &str, focus: &Focus, width: usize) -> String {
    let operators = words::list(&Vec::from_iter(summary.changed_operators.iter().map(String::as_str)));
    let was_so = summary.basis.iter().flat_map(|basis| &basis.warnings).any(|warning| warning.code == "unchanged");
    let Some(Explanation { records, .. }) = sets.first() else { return heading("No changes were found that yield it") };
    if records.is_empty() {
        return heading(&match &*operators {
            _ if was_so => format!("It was so in {older} already"),
            "" => format!("No change to the sources is needed: those of {older} yield it now"),
            _ => format!("The change to {operators} is the cause: the sources of {older} yield it now"),
        });
    }
    let mut lines =
        vec![heading(&format!("It comes from {} to the sources", words::count(records.len() as u64, "change")))];
    let edited = record::focus_on_edits(&records[..records.len().min(MOST_CHANGES)]);
    let focus = edited.as_ref().unwrap_or(focus);
    lines.extend(records.iter().take(MOST_CHANGES).map(|record| {
        let sign = if record.change() == Change::Removed { style("-").red() } else { style("+").green() };
        record::citation(&format!("  {sign} "), record, focus, width)
    }));
    if records.len() > MOST_CHANGES {
        lines.push(aside(&format!(
            "  and {} more, which --json gives",
            words::number((records.len() - MOST_CHANGES) as u64)
        )));
    }
    if !operators.is_empty() {
        let both =
            format!("There is also a change to {operators}, which may have a part in it: only the new code was run");
        lines.push(format!("\n{}", heading(&both)));
    }
    lines.join("\n")
}
