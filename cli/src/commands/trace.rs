//! `prober trace` and `prober why-not`: what a record leads to, and what keeps one away.

use prober_proto::v1::{
    Basis, Record, RecordRef, TraceRequest, TraceSummary, WhyNotRequest, WhyNotSummary, trace_response,
    why_not_request::Wanted, why_not_response,
};
use serde_json::{Value, json};

use crate::{
    args::{BudgetArgs, Place, WhyNotArgs},
    failure::{Failure, Result},
    question::{Allowance, Question, WHOLE_VALUES, cut_short},
    render::{Focus, aside, basis, heading, json, record},
    session::Context,
    terminal::{self, print},
    words,
};

/// How many lost records of one dataset are shown.
const MOST_LOST: usize = 5;

pub(super) async fn trace(context: &Context, place: Place, budget: BudgetArgs) -> Result {
    let Some(position) = place.position else {
        return Err(Failure::Usage(format!("name one record, such as {place}:1; `prober records {place}` lists them")));
    };
    let session = context.session_with_replay(budget.jobs).await?;
    let request = TraceRequest {
        run: session.run_ref(),
        record: Some(RecordRef { dataset: place.dataset, position, ..RecordRef::default() }),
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

fn trace_json(summary: &TraceSummary) -> Value {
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

fn stop(summary: &TraceSummary) -> String {
    format!("Its effect stops at {}", summary.stops_at.join(", "))
}

fn print_lost(lost: &[Record], focus: &Focus, indent: &str) -> Result {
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

fn conclude(basis: &Basis) -> Result {
    if !basis.steps.is_empty() {
        print(&format!("\n{}\n{}", heading("Steps"), basis::steps(basis)))?;
    }
    print(&format!("\n{}", basis::conclusion(basis, None)))?;
    basis::warn(basis);
    Ok(())
}

pub(super) async fn why_not(context: &Context, args: WhyNotArgs) -> Result {
    let session = context.session_with_replay(args.budget.jobs).await?;
    let request = WhyNotRequest {
        run: session.run_ref(),
        dataset: args.dataset.clone(),
        wanted: args.value.clone().map(Wanted::Value).or(args.condition.clone().map(Wanted::Where)),
        budget: Allowance::new(args.budget).budget(),
        view: Some(WHOLE_VALUES),
    };
    let question = Question::ask(context, &session, request, async |r| session.provenance().why_not(r).await).await?;
    let Some(why_not_response::Event::Summary(mut summary)) = question.finish().await? else { return Err(cut_short()) };
    let basis = summary.basis.take().unwrap_or_default();
    if context.common.json {
        let blockers: Value = summary.blockers.iter().map(|blockers| json::records(&blockers.records)).collect();
        let object =
            json!({"blockers": blockers, "nearest": summary.nearest.iter().map(trace_json).collect::<Value>()});
        return terminal::print_json(&json::answer(object, &basis, &session.run.run));
    }
    let wanted = args.value.clone().or(args.condition).unwrap_or_default();
    let kind = if args.value.is_some() { "this record" } else { "such a record" };
    print(&format!(
        "{}\n  {}",
        heading(&format!("Why is {kind} not in {}?", args.dataset)),
        terminal::harmless(&wanted)
    ))?;
    let focus = record::focus_on(&Record { value: wanted, has_fields: true, ..Record::default() });
    print_causes(&summary, &focus, basis.complete)?;
    conclude(&basis)
}

fn print_causes(summary: &WhyNotSummary, focus: &Focus, complete: bool) -> Result {
    let cite = |record: &Record| print(&record::citation("  ", record, focus, terminal::width()));
    for (index, blockers) in summary.blockers.iter().enumerate() {
        let count = words::count(blockers.records.len() as u64, "source record");
        let title = match (index, blockers.records.is_empty()) {
            (_, true) => "It is there already".into(),
            (0, false) => format!("It appears without {count}"),
            (_, false) => format!("Or without {count}"),
        };
        print(&format!("\n{}", heading(&title)))?;
        blockers.records.iter().try_for_each(cite)?;
    }
    if summary.blockers.is_empty() {
        let finding = if complete { "No record blocks it" } else { "No record was found that blocks it" };
        let sequel = if summary.nearest.is_empty() { "" } else { ". These source records are most like it" };
        print(&format!("\n{}", heading(&format!("{finding}{sequel}"))))?;
    }
    for near in &summary.nearest {
        near.record.iter().try_for_each(cite)?;
        print_lost(&near.lost, focus, &aside("    → "))?;
        if !near.stops_at.is_empty() {
            print(&format!("    {}", heading(&stop(near))))?;
        }
    }
    Ok(())
}
