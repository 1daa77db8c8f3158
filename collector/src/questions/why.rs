//! The `Why` call.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use prober_proto::{
    Equality, ErrorCode, field_at, fields_of,
    v1::{self, why_response::Event},
};
use prober_provenance::{self as provenance, DatasetId, Explanation, Findings, Hop, Inquiry, Kind, RecordId, Written};
use tonic::Status;

use super::{
    Asking, Question,
    basis::{Claim, method, warning},
    captured::{Captured, Wanted},
    failure,
};
use crate::{
    condition::Condition,
    errors::invalid,
    store::{BlockEntry, Reader, RunState, StoreError, now},
    view::View,
};

/// Sidecars are independent, so a record can arrive before its causes. Each sends at least this often.
const SETTLING_MILLIS: u64 = 800;
const SETTLING_POLL: Duration = Duration::from_millis(20);
/// A path through more records than this is left out, to keep the answer within a message.
const LONGEST_PATH: usize = 5000;

impl Asking<'_> {
    /// The run once the other sidecars have had time to send what led to a record.
    pub(super) fn settled(&self, record: Option<&v1::RecordRef>) -> Result<Arc<RunState>, Status> {
        let (store, mut run) = (&self.shared.store, self.run.clone());
        let record = run.resolve(record)?;
        let entry = Reader::new(store.clone(), run.clone()).entry(run.stream_of(record), record.position)?;
        let Some(entry) = entry else { return Ok(run) };
        let sending = |run: &RunState| {
            run.captures.iter().any(|capture| capture.end.is_none() && capture.number != entry.capture)
        };
        while sending(&run) && now().abs_diff(entry.stored_at) < SETTLING_MILLIS && !self.stop.is_cancelled() {
            std::thread::sleep(SETTLING_POLL);
            run = store.run(run.meta.id)?.filter(|later| later.graph().cycle.is_none()).unwrap_or(run);
        }
        Ok(run)
    }
}

impl Captured<'_> {
    /// The block of the record that a question is about. If the record is gone, a basis that says why.
    pub(super) fn subject(&mut self, record: RecordId) -> Result<Result<Arc<BlockEntry>, v1::Basis>, Status> {
        let (stream, name) = (self.run.stream_of(record), self.graph.get(record.dataset).name());
        let place = format!("{name}:{}", record.position);
        match self.reader.entry(stream, record.position)? {
            Some(entry) if self.graph.counts(entry.capture) => {
                self.anchor = Some((record, entry.stored_at));
                Ok(Ok(entry))
            }
            Some(_) => Err(ErrorCode::NotFound.status(format!(
                "{place} is from an attempt that failed, was repeated or has not ended: pick one that `records` lists"
            ))),
            None => {
                let mut basis = self.basis(&Findings::default(), false, Claim::Some);
                basis.warnings.push(match record.position <= self.run.meta.streams[stream as usize].expired_through {
                    true => warning(
                        "expired",
                        name,
                        format!("{place} has expired. --retain-for and --retain-size set how long records are kept"),
                    ),
                    false => warning(
                        "gap",
                        name,
                        format!("{place} was not captured: it was too large, or the spool was full"),
                    ),
                });
                Ok(Err(basis))
            }
        }
    }
}

impl Question for v1::WhyRequest {
    type Response = v1::WhyResponse;
    const METHOD: &'static str = "prober.v1.ProvenanceService/Why";
    const NAME: &'static str = "why";

    fn run(&self) -> Option<&v1::RunRef> {
        self.run.as_ref()
    }

    fn budget(&self) -> Option<v1::Budget> {
        self.budget
    }

    fn progress(progress: v1::Progress) -> Self::Response {
        v1::WhyResponse { event: Some(Event::Progress(progress)) }
    }

    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        let kind = kind_of(&self)?;
        let run = asking.settled(self.target.as_ref())?;
        let target = run.resolve(self.target.as_ref())?;
        let back_to = back_to(&self, &run, target.dataset)?;
        let mut captured = Captured::new(asking, &run).map_err(failure)?;
        let mut shown =
            Shown { reader: Reader::new(asking.shared.store.clone(), run.clone()), view: View::new(self.view) };
        let mut summary = v1::WhySummary {
            target: Some(shown.view.record(&mut shown.reader, target)?),
            kind: if self.kind() == v1::Kind::Unspecified { v1::Kind::Any } else { self.kind() }.into(),
            ..v1::WhySummary::default()
        };
        let last = |summary| Ok(v1::WhyResponse { event: Some(Event::Summary(summary)) });
        let entry = match captured.subject(target)? {
            Ok(entry) => entry,
            Err(basis) => {
                asking.begin();
                return last(v1::WhySummary { basis: Some(basis), ..summary });
            }
        };
        captured.wanted = condition(&self, &mut captured.reader, target)?;
        let mut listener = |found: Explanation| {
            send(v1::WhyResponse { event: Some(Event::Explanation(shown.explanation(target, found)?)) });
            Ok(())
        };

        let is_origin = target.read_by.is_some()
            || back_to == Some(target.dataset)
            || run.graph().get(target.dataset).inputs.is_empty();
        let (answer, findings) = if is_origin {
            asking.begin();
            (
                provenance::Answer::of_origin(target, kind, self.max_size.map(|size| size as usize), &mut listener),
                Findings::default(),
            )
        } else {
            let execution = captured.execution_at(target.dataset, &entry, target.position).map_err(failure)?;
            let execution = execution.ok_or_else(|| {
                ErrorCode::NotFound.status("the call that wrote this record has not ended: ask again")
            })?;

            let mut question = provenance::Question::new(Written { execution, position: target.position }, kind);
            question.max_size = self.max_size.map(|size| size as usize);
            (question.back_to, question.verify, question.by_condition) =
                (back_to, self.verify, captured.wanted.is_some());
            asking.begin();
            let mut inquiry = Inquiry::new(&mut captured);
            (inquiry.why(&question, &mut listener), inquiry.into_findings())
        };
        let answer = answer.map_err(failure)?;

        for (record, count) in answer.records {
            let count = if kind == Kind::Impact { count } else { 0 };
            summary.records.push(v1::Record { count, ..shown.view.record(&mut shown.reader, record)? });
        }
        let claim = if matches!(kind, Kind::Any(wanted) if answer.sets >= wanted) { Claim::Some } else { Claim::Every };
        last(v1::WhySummary {
            unique: answer.unique,
            minimal: answer.minimal,
            sets_found: answer.sets as u64,
            partial_path: shown.path(&answer.partial_path, target, &[])?,
            basis: Some(captured.basis(&findings, answer.complete, claim)),
            ..summary
        })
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

/// The test that `on` and `holds` make of a record, if either is given.
fn condition(
    request: &v1::WhyRequest,
    reader: &mut Reader,
    target: RecordId,
) -> Result<Option<Wanted<'static>>, Status> {
    if request.on.is_empty() && request.holds.is_empty() {
        return Ok(None);
    }
    let header = reader.run.graph().get(target.dataset).header.clone();
    let record =
        reader.record(reader.run.stream_of(target), target.position)?.map(|(_, bytes)| bytes).unwrap_or_default();
    let holds = (!request.holds.is_empty()).then(|| Condition::parse(&request.holds)).transpose()?;
    if let Some(holds) = &holds
        && !holds.matches(&record, header.as_ref()).map_err(|cause| ErrorCode::InvalidExpression.status(cause))?
    {
        return Err(invalid("the expression does not hold for the record asked about: pick one for which it does"));
    }
    let own = fields_of(&record, header.as_ref()).unwrap_or_default();
    if let Some(absent) = request.on.iter().find(|path| field_at(&own, path).is_empty()) {
        let names = if own.is_empty() {
            "it has no fields, so use --holds".into()
        } else {
            format!("it has {}", Vec::from_iter(own.keys().cloned()).join(", "))
        };
        return Err(invalid(format!("the record has no field {absent}: {names}")));
    }
    let paths = request.on.clone();
    let project = move |fields: &serde_json::Map<_, _>| {
        let values: Vec<_> = paths.iter().map(|path| field_at(fields, path)).collect();
        Equality::default().digest(&serde_json::to_vec(&values).unwrap_or_default())
    };
    let expected = project(&own);
    let meets = move |record: &[u8], header: Option<&v1::Header>| {
        project(&fields_of(record, header).unwrap_or_default()) == expected
            && holds.as_ref().is_none_or(|holds| holds.matches(record, header) == Ok(true))
    };
    Ok(Some((target.dataset, Box::new(meets))))
}

/// Writes sets and paths into responses.
struct Shown {
    reader: Reader,
    view: View,
}

impl Shown {
    fn explanation(&mut self, target: RecordId, found: Explanation) -> Result<v1::Explanation, StoreError> {
        Ok(v1::Explanation {
            records: self.view.records(&mut self.reader, &found.records)?,
            minimal: found.minimal,
            path: self.path(&found.path, target, &found.records)?,
        })
    }

    fn path(&mut self, hops: &[Hop], target: RecordId, set: &[RecordId]) -> Result<Option<v1::Path>, StoreError> {
        let outputs =
            |hop: &Hop| Vec::from_iter(hop.outputs.iter().map(|&position| RecordId::new(hop.dataset, position)));
        let mut between: BTreeSet<RecordId> =
            hops.iter().flat_map(|hop| [outputs(hop), hop.inputs.clone()].concat()).collect();
        between.retain(|record| *record != target && set.binary_search(record).is_err());
        if hops.is_empty() || between.len() > LONGEST_PATH {
            return Ok(None);
        }
        let run = self.reader.run.clone();
        let names = |records: &[RecordId]| records.iter().map(|&record| run.name(record)).collect();
        let hops = hops.iter().map(|hop| v1::Hop {
            operator: run.graph().get(hop.dataset).name().to_owned(),
            method: method(hop.method).into(),
            outputs: names(&outputs(hop)),
            inputs: names(&hop.inputs),
            how: hop.how.clone(),
        });
        Ok(Some(v1::Path {
            hops: hops.collect(),
            records: self.view.records(&mut self.reader, &Vec::from_iter(between))?,
        }))
    }
}
