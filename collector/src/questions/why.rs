//! The `Why` call.

use std::{ops::RangeInclusive, time::Duration};

use prober_proto::v1::{self, why_response::Event};
use prober_provenance::{
    DatasetId, Kind, Question, Stop,
    internal::{self as provenance, Claim, DEFAULT_CONFIDENCE, Doubt, Grain, Ledger, Records, Reply, Set},
};
use tonic::Status;

use super::{
    aim::{self, Aim},
    asking::{Allowance, Answer, Asking, failure},
    inquiry::Inquiry,
    likeness::{FEWEST_SUMMARISED, Summariser},
    recast::{FailureTest, Recast},
    shown::Shown,
    since::Since,
    stored::Reach,
};
use crate::{
    errors::invalid,
    store::{Reader, RunState},
    view::View,
};

/// A small set that was found within this time is about as quickly minimised, and needs no preview.
const MOMENT: Duration = Duration::from_millis(100);
const CONFIDENCES: RangeInclusive<f64> = 0.5..=0.9999;

impl Answer for v1::WhyRequest {
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        let (kind, max_size) = (kind_of(&self)?, self.max_size.map(|size| size as usize));
        if !self.since.is_empty() && (kind != Kind::Any(1) || max_size.is_some()) {
            return Err(invalid("--since finds one set of changes: leave out --kind, -k and --max-size"));
        }
        let (within, confidence) = (grain_of(&self, kind)?, confidence_of(&self)?);
        let subject = aim::subject(&self, asking)?;
        let (run, target, allowance, ledger) =
            (&subject.run, subject.record, Allowance::new(asking), Ledger::default());
        let (back_to, mut stored) = (back_to(&self, run, target.dataset)?, subject.stored(&allowance)?);
        let Aim { written, records: targets } = Aim::take(&self, asking, &subject, back_to, &mut stored)?;
        let question = written.map(|written| {
            let mut asked = Question::new(written, kind);
            // Before two records are put together, the very values that they share are beside the point.
            let by_condition = stored.condition.is_some() || targets.len() > 1;
            (asked.max_size, asked.back_to, asked.verify, asked.by_condition) =
                (max_size, back_to, self.verify, by_condition);
            (asked.within, asked.confidence) = (within, confidence);
            asked
        });
        let is_there = question.is_some() || subject.entry.is_some();
        let since = (is_there && !self.since.is_empty())
            .then(|| Since::gather(&allowance, &self.since, target.dataset, back_to, &mut stored))
            .transpose()?;

        asking.begin();
        let reader = Reader::new(asking.shared.store.clone(), run.clone());
        let (view, summariser) = (View::new(self.view), Summariser::default());
        let mut shown = Shown { reader, view, summariser, targets, editing: &stored.editing, confidence };
        let mut named = shown.view.records(&mut shown.reader, &shown.targets)?.into_iter();
        let mut summary = v1::WhySummary {
            target: named.next(),
            together_with: named.next(),
            kind: if self.kind() == v1::Kind::Unspecified { v1::Kind::Any } else { self.kind() }.into(),
            changed_operators: since.iter().flat_map(|since| since.changed_operators.clone()).collect(),
            ..v1::WhySummary::default()
        };
        // The count is an aside, and its failure must not cost the answer.
        summary.target.iter_mut().for_each(|shown| shown.copies = stored.count_equal(target).unwrap_or(0));
        let (inquiry, recast) = (Inquiry::new(&allowance, &stored, &ledger), stored.recast_of(target.dataset));
        if let Some(pair) = recast.and_then(Recast::pair)
            && stored.agreements(pair, run, target.dataset).map_err(failure)? > 1
        {
            ledger.doubt(target.dataset, Doubt::Namesakes);
        }
        let failed = recast.and_then(Recast::failure).zip(written);
        // One replay that does not fail says nothing against a failure that comes by chance.
        let is_chance = stored.graph()[target.dataset.0 as usize].properties.stochastic;
        let rehearsed = failed.filter(|(test, _)| !is_chance || test.manner.borrow().stderr.is_none());
        let rehearsed = rehearsed.map_or(Ok(true), |(test, written)| inquiry.replays.rehearse(written.execution, test));
        let may_search = ledger.within_budget(rehearsed).map_err(failure)? == Some(true);
        summary.failure = failed.map(|(test, _)| failure_summary(run.graph().get(target.dataset).name(), test));

        let (mut drawn, mut changes) = (0, None);
        let mut listener = |set: Set| {
            if set.is_preview {
                if self.preview && (set.records.len() >= FEWEST_SUMMARISED || allowance.elapsed() > MOMENT) {
                    send(v1::WhyResponse { event: Some(Event::Preview(shown.explanation(set)?)) });
                }
                return Ok(());
            }
            stored.walked(&set.path, true);
            drawn += usize::from(!set.path.is_empty());
            if asking.restart.is_news(&set.records) {
                send(v1::WhyResponse { event: Some(Event::Explanation(shown.explanation(set)?)) });
            }
            Ok(())
        };
        let reply: Result<Reply, Stop> = match (&since, &question) {
            _ if !may_search => Ok(Reply::default()),
            (Some(since), question) => {
                since.find(inquiry.host(), &stored, target, question.as_ref()).and_then(|cause| {
                    changes = cause.changes.map(|changes| since.show(&changes, self.view)).transpose()?;
                    Ok(Reply { claim: cause.claim, sets: changes.iter().count(), ..Reply::default() })
                })
            }
            (None, Some(question)) => provenance::why(inquiry.host(), question, &mut listener),
            (None, None) if is_there => provenance::of_origin(&ledger, target, kind, max_size, &mut listener),
            (None, None) => {
                subject.doubt(&ledger);
                Ok(Reply::default())
            }
        };
        let reply = reply.map_err(failure)?;
        // A set that was given cannot be taken back. It does yield the record, but may not be minimal.
        if asking.restart.has_lost_a_set() {
            ledger.doubt(target.dataset, Doubt::Nondeterministic);
        }
        summary.shared = shown.likenesses(reply.records.iter().map(|&(record, _)| record));
        for (record, count) in reply.records {
            let count = if kind == Kind::Impact { count } else { 0 };
            summary.records.push(v1::Record { count, ..shown.view.record(&mut shown.reader, record)? });
        }
        stored.walked(&reply.partial_path, false);
        let reach = match reply.claim {
            _ if since.is_some() => Reach::Upstream(target.dataset),
            Claim::NothingElse | Claim::Tried => Reach::EveryWay,
            _ => Reach::SomeWays { is_drawn: drawn == reply.sets },
        };
        let partial_path = shown.path(&Set { path: reply.partial_path, ..Set::default() })?;
        let (basis, minimal) = inquiry.conclude(reply.claim, &reach);
        if let Some(records) = changes.filter(|_| !asking.restart.is_due()) {
            let set = v1::Explanation { records, minimal, ..v1::Explanation::default() };
            send(v1::WhyResponse { event: Some(Event::Explanation(set)) });
        }
        let (unique, sets_found) = (reply.unique, reply.sets as u64);
        let summary = v1::WhySummary { unique, minimal, sets_found, partial_path, basis: Some(basis), ..summary };
        Ok(v1::WhyResponse { event: Some(Event::Summary(summary)) })
    }
}

fn failure_summary(operator: &str, test: &FailureTest) -> v1::FailureSummary {
    v1::FailureSummary {
        operator: operator.into(),
        failure: Some(test.manner.borrow().clone()),
        telling_lines: test.signature().lines(),
        patience: test.patience.and_then(|patience| patience.try_into().ok()),
    }
}

fn kind_of(request: &v1::WhyRequest) -> Result<Kind, Status> {
    Ok(
        match v1::Kind::try_from(request.kind)
            .map_err(|_| invalid("this collector does not know that kind: upgrade it"))?
        {
            v1::Kind::Unspecified | v1::Kind::Any => Kind::Any(request.k.max(1) as usize),
            v1::Kind::All => Kind::All,
            v1::Kind::Union => Kind::Union,
            v1::Kind::Intersection => Kind::Intersection,
            v1::Kind::Impact => Kind::Impact,
            v1::Kind::Unique => Kind::Unique,
        },
    )
}

fn grain_of(request: &v1::WhyRequest, kind: Kind) -> Result<Option<Grain>, Status> {
    let unknown = |_| invalid("this collector does not know that grain: upgrade it");
    let grain = match v1::Grain::try_from(request.within).map_err(unknown)? {
        v1::Grain::Unspecified => return Ok(None),
        v1::Grain::Fields => Grain::Fields(u8::MAX),
        v1::Grain::Paragraphs => Grain::Paragraphs,
        v1::Grain::Sentences => Grain::Sentences,
        v1::Grain::Words => Grain::Words,
    };
    match kind {
        _ if !request.since.is_empty() => Err(invalid("--within and --since are different questions: ask one of them")),
        Kind::Any(_) | Kind::All => Ok(Some(grain)),
        _ => Err(invalid("--within looks inside the records of a set: use it with --kind any or --kind all")),
    }
}

fn confidence_of(request: &v1::WhyRequest) -> Result<f64, Status> {
    let confidence = Some(request.confidence.unwrap_or(DEFAULT_CONFIDENCE)).filter(|it| CONFIDENCES.contains(it));
    confidence.ok_or_else(|| invalid("the confidence must be from 0.5 to 0.9999, such as 0.95"))
}

fn back_to(request: &v1::WhyRequest, run: &RunState, target: DatasetId) -> Result<Option<DatasetId>, Status> {
    let graph = run.graph();
    let Some(dataset) = (!request.back_to.is_empty()).then(|| graph.find(&request.back_to)).transpose()? else {
        return Ok(None);
    };
    let upstream = graph.upstream(target);
    if !upstream.contains(&dataset) {
        let names: Vec<&str> = upstream.iter().map(|&id| graph.get(id).name()).collect();
        let (target, names) = (graph.get(target).name(), names.join(", "));
        return Err(invalid(format!("{target} is not made from {}: go back to one of {names}", request.back_to)));
    }
    Ok(Some(dataset))
}
