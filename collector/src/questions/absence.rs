//! The `WhyNot` and `Trace` calls.

use std::{cell::RefCell, rc::Rc};

use prober_proto::{
    Equality, ErrorCode, fields_of,
    v1::{self, trace_response, why_not_request::Wanted, why_not_response},
};
use prober_provenance::{
    DatasetId, RecordId,
    internal::{self as provenance, Absence, Claim, Doubt, Ledger, Loss},
};
use tonic::Status;

use super::{
    asking::{Allowance, Answer, Asking, failure},
    inquiry::{Inquiry, Subject},
    stored::{self, Reach, Stored},
};
use crate::{
    changes::{Shortfall, shortfalls},
    condition::{Condition, Mishaps},
    errors::invalid,
    store::{Dataset, Reader, StoreError},
    view::View,
};

impl Answer for v1::TraceRequest {
    fn answer(self, asking: &Asking, _: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        let subject = Subject::find(asking, self.record.as_ref())?;
        let (allowance, ledger) = (Allowance::new(asking), Ledger::default());
        let stored = subject.stored(&allowance)?;
        let inquiry = Inquiry::new(&allowance, &stored, &ledger);
        asking.begin();
        let loss = match subject.entry {
            Some(_) => provenance::trace(inquiry.host(), subject.record).map_err(failure)?,
            None => {
                subject.doubt(&ledger);
                Loss::default()
            }
        };
        let (mut reader, mut view) =
            (Reader::new(asking.shared.store.clone(), subject.run.clone()), View::new(self.view));
        let mut summary = show(&mut reader, &mut view, subject.record, &loss)?;
        let changed = subject.entry.iter().map(|_| subject.record).chain(loss.lost).collect();
        summary.basis = Some(inquiry.conclude(loss.claim, &Reach::Downstream(changed)).0);
        Ok(v1::TraceResponse { event: Some(trace_response::Event::Summary(summary)) })
    }
}

fn show(reader: &mut Reader, view: &mut View, record: RecordId, loss: &Loss) -> Result<v1::TraceSummary, StoreError> {
    Ok(v1::TraceSummary {
        record: Some(view.record(reader, record)?),
        lost: view.records(reader, &loss.lost)?,
        stops_at: loss.stops_at.iter().map(|&dataset| reader.run.graph().get(dataset).name().to_owned()).collect(),
        basis: None,
    })
}

impl Answer for v1::WhyNotRequest {
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        let (graph, name) = (asking.run.graph(), &self.dataset);
        let dataset = graph.find(name)?;
        if graph.get(dataset).inputs.is_empty() {
            return Err(invalid(format!(
                "{name} is a source, so nothing keeps a record out of it: ask about an operator"
            )));
        }
        let (allowance, ledger) = (Allowance::new(asking), Ledger::default());
        let (mut reader, mut view) =
            (Reader::new(asking.shared.store.clone(), asking.run.clone()), View::new(self.view));
        let mut stored = Stored::new(&allowance, &asking.run).map_err(failure)?;
        let mishaps = Rc::new(RefCell::new(Mishaps::default()));
        let (clue, condition) = match self
            .wanted
            .ok_or_else(|| invalid("say what is missing: give its `value`, `where` or `from`"))?
        {
            Wanted::From(record) => (Clue::Source(source_of(asking, dataset, &record)?), None),
            Wanted::Where(source) => {
                let condition = Condition::parse(&source)?;
                let text = Clue::Text(condition.literals());
                let mishaps = mishaps.clone();
                let meets = move |record: &[u8], header: Option<&v1::Header>| {
                    mishaps.borrow_mut().note(condition.judge(record, header), record, header)
                };
                (text, Some((dataset, Box::new(meets) as _)))
            }
            Wanted::Value(value) => (Clue::Text(value.clone()), Some(equal_to(&value, dataset, graph.get(dataset)))),
        };
        stored.condition = condition;
        let mut present = None;
        stored.each_wanted(|position| present.replace(position).is_some()).map_err(failure)?;
        // Only the run's own records tell whether the condition is sound. A replay's may be fragments.
        let mishap = mishaps.take().in_words(name).filter(|_| present.is_none());
        let inquiry = Inquiry::new(&allowance, &stored, &ledger);
        asking.begin();
        let mut listener = |record, loss: &Loss| {
            if asking.restart.is_news(&[record]) {
                let nearest = why_not_response::Event::Nearest(show(&mut reader, &mut view, record, loss)?);
                send(v1::WhyNotResponse { event: Some(nearest) });
            }
            Ok(())
        };
        let absence = match (present, clue) {
            (Some(position), _) => {
                ledger.doubt(dataset, Doubt::Present(position));
                Ok(Absence { claim: Claim::Tried, blockers: vec![Vec::new()], ..Absence::default() })
            }
            (None, Clue::Text(text)) => provenance::why_not(inquiry.host(), dataset, text.as_bytes(), &mut listener),
            (None, Clue::Source(record)) => provenance::why_not_from(inquiry.host(), dataset, record, &mut listener),
        };
        let absence = absence.map_err(failure)?;
        let has_failed =
            |&id: &DatasetId| shortfalls(asking.shared, &asking.run, graph.get(id)).contains(&Shortfall::Failed);
        if !absence.blockers.contains(&Vec::new()) {
            graph.upstream(dataset).into_iter().filter(has_failed).for_each(|id| ledger.doubt(id, Doubt::Crashed));
        }
        let mut summary = v1::WhyNotSummary {
            stops_at: absence.stops_at.iter().map(|&operator| graph.get(operator).name().to_owned()).collect(),
            displacers: view.records(&mut reader, &absence.displacers)?,
            ..v1::WhyNotSummary::default()
        };
        for set in &absence.blockers {
            summary.blockers.push(v1::Blockers { records: view.records(&mut reader, set)? });
        }
        for (record, loss) in &absence.nearest {
            summary.nearest.push(show(&mut reader, &mut view, *record, loss)?);
        }
        let reach = if present.is_some() { Reach::SomeWays { is_drawn: true } } else { Reach::Upstream(dataset) };
        let basis = summary.basis.insert(inquiry.conclude(absence.claim, &reach).0);
        basis.warnings.extend(mishap.map(|message| v1::Warning {
            code: "condition_failed".into(),
            operator: name.clone(),
            message,
            ..v1::Warning::default()
        }));
        Ok(v1::WhyNotResponse { event: Some(why_not_response::Event::Summary(summary)) })
    }
}

/// What is known of where the wanted record would come from.
enum Clue {
    /// Words that it would hold.
    Text(String),
    Source(RecordId),
}

/// The source record that a request names, if the dataset is made from it.
fn source_of(asking: &Asking, dataset: DatasetId, name: &v1::RecordRef) -> Result<RecordId, Status> {
    let (graph, subject) = (asking.run.graph(), Subject::find(asking, Some(name))?);
    let sources = graph.upstream(dataset).into_iter().filter(|&source| graph.get(source).inputs.is_empty());
    let sources = Vec::from_iter(sources.map(|source| graph.get(source).name()));
    if !sources.contains(&name.dataset.as_str()) {
        let (own, sources) = (graph.get(dataset).name(), sources.join(" or "));
        return Err(invalid(format!(
            "{} is not a source of {own}: name a record of {sources}. `prober trace` follows any record",
            name.dataset
        )));
    } else if subject.entry.is_none() {
        let gone = format!("{}:{} was lost or has expired, so it cannot be followed", name.dataset, name.position);
        return Err(ErrorCode::NotFound.status(gone));
    }
    asking.run.resolve(Some(name))
}

/// A row may be given as it is written, or as the object that listings show for it.
fn equal_to(value: &str, id: DatasetId, dataset: &Dataset) -> stored::Condition {
    let by_fields = dataset.header.is_some() && fields_of(value.as_bytes(), None).is_some();
    let equality = if by_fields { Equality::new(&dataset.operator.ignore, None) } else { dataset.equality.clone() };
    let expected = equality.digest(value.as_bytes());
    let meets = move |record: &[u8], header: Option<&v1::Header>| match by_fields {
        true => equality.digest(crate::view::value_of(record, header).0.as_bytes()) == expected,
        false => equality.digest(record) == expected,
    };
    (id, Box::new(meets))
}
