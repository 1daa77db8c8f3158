//! `prober trace`: what a record leads to.

use prober_proto::v1::{Basis, Record, TraceRequest, TraceSummary, trace_response};
use serde_json::{Value, json};

use crate::{
    args::{BudgetArgs, Place},
    failure::Result,
    question::{Allowance, Question, WHOLE_VALUES, cut_short},
    render::{Focus, aside, basis, heading, json, record},
    session::Context,
    terminal::{self, print},
    words,
};

/// How many lost records of one dataset are shown.
const MOST_LOST: usize = 5;

pub(super) async fn trace(context: &Context, place: Place, budget: BudgetArgs) -> Result {
    let record = Some(place.record()?);
    let session = context.session_with_replay(budget.jobs).await?;
    let request = TraceRequest {
        run: session.run_ref(),
        record,
        budget: Allowance::new(budget).budget(),
        view: Some(WHOLE_VALUES),
    };
    let question = Question::ask(context, &session, request, async |r| session.provenance().trace(r).await).await?;
    let Some(trace_response::Event::Summary(mut summary)) = question.finish().await? else { return Err(cut_short()) };
    let basis = summary.basis.take().unwrap_or_default();
    if context.common.json {
        return terminal::print_json(&json::answer(trace_json(&summary), &basis, &session.run.run));
    }
    let start = summary.record.clone().unwrap_or_default();
    print(&heading("What depends on this record?"))?;
    print(&record::citation("  ", &start, &Focus::default(), terminal::width()))?;
    print(&format!("\n{}", heading(&fate(&summary, basis.complete))))?;
    print_lost(&summary.lost, &record::focus_on(&start), "  ")?;
    if !summary.stops_at.is_empty() {
        print(&format!("\n{}", heading(&stop(&summary))))?;
    }
    conclude(&basis)
}

pub(super) fn trace_json(summary: &TraceSummary) -> Value {
    let record = summary.record.as_ref().map(json::record);
    json!({"record": record, "lost": json::records(&summary.lost), "stops_at": summary.stops_at})
}

fn fate(summary: &TraceSummary, complete: bool) -> String {
    match (summary.lost.len() as u64, complete) {
        (0, true) => "Without it, nothing vanishes".into(),
        (0, false) => "Nothing was found that vanishes without it".into(),
        (1, _) => "Without it, 1 record vanishes".into(),
        (lost, _) => format!("Without it, {} records vanish", words::number(lost)),
    }
}

pub(super) fn stop(summary: &TraceSummary) -> String {
    format!("Its effect stops at {}", summary.stops_at.join(", "))
}

pub(super) fn print_lost(lost: &[Record], focus: &Focus, indent: &str) -> Result {
    let dataset = |record: &Record| record.r#ref.as_ref().map(|at| at.dataset.clone()).unwrap_or_default();
    for group in lost.chunk_by(|left, right| dataset(left) == dataset(right)) {
        group
            .iter()
            .take(MOST_LOST)
            .try_for_each(|lost| print(&record::row(indent, lost, focus, terminal::width())))?;
        if let Some(next) = group.get(MOST_LOST) {
            let more = words::number((group.len() - MOST_LOST) as u64);
            print(&(indent.to_owned() + &aside(&format!("and {more} more of {}, which --json gives", dataset(next)))))?;
        }
    }
    Ok(())
}

pub(super) fn conclude(basis: &Basis) -> Result {
    if !basis.steps.is_empty() {
        print(&format!("\n{}\n{}", heading("Steps"), basis::steps(basis)))?;
    }
    print(&format!("\n{}", basis::conclusion(basis, None)))?;
    basis::warn(basis);
    Ok(())
}
