//! `prober why-not`: what keeps a record out of a dataset, or where a source record went.

use prober_proto::v1::{
    Basis, Record, RecordRef, TraceSummary, WhyNotRequest, WhyNotSummary, why_not_request::Wanted,
    why_not_response::Event,
};
use serde_json::{Value, json};

use super::trace::{conclude, print_lost, stop, trace_json};
use crate::{
    args::WhyNotArgs,
    failure::Result,
    question::{Allowance, Question, WHOLE_VALUES, cut_short},
    render::{Focus, aside, heading, json, record},
    session::Context,
    terminal::{self, print},
    words,
};

/// How many records of one list are shown.
const MOST_CITED: usize = 10;

pub(super) async fn why_not(context: &Context, args: WhyNotArgs) -> Result {
    let from = args.from.as_ref().map(|place| place.record()).transpose()?;
    let session = context.session_with_replay(args.budget.jobs).await?;
    let described = args.value.clone().map(Wanted::Value).or(args.condition.clone().map(Wanted::Where));
    let request = WhyNotRequest {
        run: session.run_ref(),
        dataset: args.dataset.clone(),
        wanted: described.or(from.clone().map(Wanted::From)),
        budget: Allowance::new(args.budget).budget(),
        view: Some(WHOLE_VALUES),
    };
    let mut question =
        Question::ask(context, &session, request, async |r| session.provenance().why_not(r).await).await?;
    let (mut report, mut summary) = ((!context.common.json).then(|| Report::begin(&args, from)).transpose()?, None);
    while let Some(event) = question.next().await? {
        match (event, &mut report) {
            (Event::Nearest(near), Some(report)) => report.nearest(&near)?,
            (Event::Summary(last), _) => summary = Some(last),
            _ => {}
        }
    }
    let mut summary = summary.ok_or_else(cut_short)?;
    let basis = summary.basis.take().unwrap_or_default();
    if let Some(report) = report {
        return report.end(&summary, &basis);
    }
    let blockers: Value = summary.blockers.iter().map(|blockers| json::records(&blockers.records)).collect();
    let mut object =
        json!({"blockers": blockers, "nearest": summary.nearest.iter().map(trace_json).collect::<Value>()});
    if args.from.is_some() {
        (object["stops_at"], object["displacers"]) = (summary.stops_at.into(), json::records(&summary.displacers));
    }
    terminal::print_json(&json::answer(object, &basis, &session.run.run))
}

struct Report {
    follows_a_source: bool,
    focus: Focus,
    /// How many of the nearest records have been shown.
    shown: usize,
}

impl Report {
    fn begin(args: &WhyNotArgs, from: Option<RecordRef>) -> Result<Self> {
        let (dataset, wanted) = (&args.dataset, args.value.clone().or(args.condition.clone()).unwrap_or_default());
        print(&match &from {
            Some(from) => heading(&format!("Why did {} not get to {dataset}?", record::id(from))),
            None => {
                let kind = if args.value.is_some() { "this record" } else { "such a record" };
                format!("{}\n  {}", heading(&format!("Why is {kind} not in {dataset}?")), terminal::harmless(&wanted))
            }
        })?;
        let focus = record::focus_on(&Record { value: wanted, has_fields: true, ..Record::default() });
        Ok(Self { follows_a_source: from.is_some(), focus, shown: 0 })
    }

    fn cite(&self, records: &[Record]) -> Result {
        let cite = |record| print(&record::citation("  ", record, &self.focus, terminal::width()));
        records.iter().take(MOST_CITED).try_for_each(cite)?;
        match records.len().saturating_sub(MOST_CITED) {
            0 => Ok(()),
            more => print(&aside(&format!("  and {} more, which --json gives", words::number(more as u64)))),
        }
    }

    fn nearest(&mut self, near: &TraceSummary) -> Result {
        if self.shown == 0 && !self.follows_a_source {
            print(&format!("\n{}", heading("These source records are most like it")))?;
        }
        self.shown += 1;
        self.cite(near.record.as_slice())?;
        print_lost(&near.lost, &self.focus, &aside("    → "))?;
        if self.follows_a_source {
            self.focus = near.record.as_ref().map(record::focus_on).unwrap_or_default();
        }
        match (near.stops_at.join(", "), self.follows_a_source) {
            (none, _) if none.is_empty() => Ok(()),
            (operators, true) => print(&format!("\n{}", heading(&format!("It is dropped by {operators}")))),
            (_, false) => print(&format!("    {}", heading(&stop(near)))),
        }
    }

    fn end(mut self, summary: &WhyNotSummary, basis: &Basis) -> Result {
        // An earlier collector sends them only at the end.
        summary.nearest.iter().skip(self.shown).try_for_each(|near| self.nearest(near))?;
        let counted = |records: &[Record]| words::count(records.len() as u64, "source record");
        for (index, blockers) in summary.blockers.iter().enumerate() {
            let count = counted(&blockers.records);
            let title = match (index, blockers.records.is_empty(), self.follows_a_source) {
                (_, true, true) => "It did get there".into(),
                (_, true, false) => "It is there already".into(),
                (0, false, true) => format!("It was displaced, and gets there without {count}"),
                (0, false, false) => format!("It appears without {count}"),
                (_, false, _) => format!("Or without {count}"),
            };
            print(&format!("\n{}", heading(&title)))?;
            self.cite(&blockers.records)?;
        }
        if summary.blockers.is_empty() {
            let finding = match (&summary.displacers[..], basis.complete) {
                ([], true) => "No record blocks it".into(),
                ([], false) => "No record was found that blocks it".into(),
                (some, _) => format!("It was displaced, and {} would be enough for that", counted(some)),
            };
            print(&format!("\n{}", heading(&finding)))?;
            self.cite(&summary.displacers)?;
        }
        conclude(basis)
    }
}
