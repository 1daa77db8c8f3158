//! The `Why` call.

use std::{collections::BTreeSet, time::Duration};

use prober_proto::{
    Equality, ErrorCode, field_at, fields_of,
    v1::{self, why_response::Event},
};
use prober_provenance::{
    DatasetId, Hop, Kind, Question, RecordId, Written,
    internal::{self as provenance, Claim, Ledger, Reply, Set},
};
use tonic::Status;

use super::{
    asking::{Allowance, Answer, Asking, failure},
    inquiry::{Inquiry, Subject},
    likeness::{FEWEST_SUMMARISED, Summariser},
    stored::{self, Reach},
    wording::method,
};
use crate::{
    condition::Condition,
    errors::invalid,
    store::{Reader, RunState, StoreError},
    view::View,
};

/// A path through more records than this is left out, to keep the answer within a message.
const LONGEST_PATH: usize = 5000;
/// A small set that was found within this time is about as quickly minimised, and needs no preview.
const MOMENT: Duration = Duration::from_millis(100);

impl Answer for v1::WhyRequest {
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        let (kind, max_size) = (kind_of(&self)?, self.max_size.map(|size| size as usize));
        let subject = Subject::find(asking, self.target.as_ref())?;
        let (run, target, allowance, ledger) =
            (&subject.run, subject.record, Allowance::new(asking), Ledger::default());
        let (back_to, mut stored) = (back_to(&self, run, target.dataset)?, subject.stored(&allowance)?);
        let reader = Reader::new(asking.shared.store.clone(), run.clone());
        let mut shown = Shown { reader, view: View::new(self.view), summariser: Summariser::default(), target };
        let mut question = None;
        if let Some(entry) = &subject.entry {
            stored.condition = condition(&self, &mut shown.reader, target)?;
            if target.read_by.is_none()
                && back_to != Some(target.dataset)
                && !run.graph().get(target.dataset).inputs.is_empty()
            {
                let unended = || ErrorCode::NotFound.status("the call that wrote this record has not ended: ask again");
                let execution = stored.writer(target, entry).map_err(failure)?.ok_or_else(unended)?;
                let asked = question.insert(Question::new(Written { execution, position: target.position }, kind));
                (asked.max_size, asked.back_to, asked.verify, asked.by_condition) =
                    (max_size, back_to, self.verify, stored.condition.is_some());
            }
        }

        asking.begin();
        let mut summary = v1::WhySummary {
            target: Some(shown.view.record(&mut shown.reader, target)?),
            kind: if self.kind() == v1::Kind::Unspecified { v1::Kind::Any } else { self.kind() }.into(),
            ..v1::WhySummary::default()
        };
        // The count is an aside, and its failure must not cost the answer.
        summary.target.iter_mut().for_each(|shown| shown.copies = stored.count_equal(target).unwrap_or(0));
        let inquiry = Inquiry::new(&allowance, &stored, &ledger);
        let mut drawn = 0;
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
        let reply = match (&question, &subject.entry) {
            (Some(question), _) => provenance::why(inquiry.host(), question, &mut listener).map_err(failure)?,
            (None, Some(_)) => {
                provenance::of_origin(&ledger, target, kind, max_size, &mut listener).map_err(failure)?
            }
            (None, None) => {
                subject.doubt(&ledger);
                Reply::default()
            }
        };
        // A set that was given cannot be taken back. It does yield the record, but may not be minimal.
        if asking.restart.has_lost_a_set() {
            ledger.doubt(target.dataset, provenance::Doubt::Nondeterministic);
        }
        summary.shared = shown.likenesses(reply.records.iter().map(|&(record, _)| record));
        for (record, count) in reply.records {
            let count = if kind == Kind::Impact { count } else { 0 };
            summary.records.push(v1::Record { count, ..shown.view.record(&mut shown.reader, record)? });
        }
        stored.walked(&reply.partial_path, false);
        let reach = match reply.claim {
            Claim::NothingElse | Claim::Tried => Reach::EveryWay,
            _ => Reach::SomeWays { is_drawn: drawn == reply.sets },
        };
        let partial_path = shown.path(&Set { path: reply.partial_path, ..Set::default() })?;
        let (basis, minimal) = inquiry.conclude(reply.claim, &reach);
        let (unique, sets_found) = (reply.unique, reply.sets as u64);
        let summary = v1::WhySummary { unique, minimal, sets_found, partial_path, basis: Some(basis), ..summary };
        Ok(v1::WhyResponse { event: Some(Event::Summary(summary)) })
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
) -> Result<Option<stored::Condition>, Status> {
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
    summariser: Summariser,
    target: RecordId,
}

impl Shown {
    fn explanation(&mut self, set: Set) -> Result<v1::Explanation, StoreError> {
        Ok(v1::Explanation {
            records: self.records(&set.records, &set)?,
            minimal: set.minimal,
            path: self.path(&set)?,
            shared: self.likenesses(set.records.iter().copied().filter(|record| !set.filler.contains(record))),
        })
    }

    /// They are an aside, and failing to find them must not cost the answer.
    fn likenesses(&mut self, records: impl Iterator<Item = RecordId>) -> Vec<v1::Likeness> {
        self.summariser.likenesses(&mut self.reader, &self.view, records).unwrap_or_default()
    }

    fn records<'a>(
        &mut self,
        records: impl IntoIterator<Item = &'a RecordId>,
        set: &Set,
    ) -> Result<Vec<v1::Record>, StoreError> {
        let show = |record| {
            Ok(v1::Record { filler: set.filler.contains(record), ..self.view.record(&mut self.reader, *record)? })
        };
        records.into_iter().map(show).collect()
    }

    fn path(&mut self, set: &Set) -> Result<Option<v1::Path>, StoreError> {
        let outputs =
            |hop: &Hop| Vec::from_iter(hop.outputs.iter().map(|&position| RecordId::new(hop.dataset, position)));
        let (mut hops, is_filler) = (Vec::from_iter(&set.path), |record: &RecordId| set.filler.contains(record));
        let mut between: BTreeSet<RecordId> =
            hops.iter().flat_map(|hop| [outputs(hop), hop.inputs.clone()].concat()).collect();
        between.retain(|record| *record != self.target && set.records.binary_search(record).is_err());
        if between.len() > LONGEST_PATH {
            between.retain(|record| !is_filler(record));
            hops.retain(|hop| !outputs(hop).iter().all(is_filler));
        }
        if hops.is_empty() || between.len() > LONGEST_PATH {
            return Ok(None);
        }
        let run = self.reader.run.clone();
        let names = |records: &[RecordId]| records.iter().map(|&record| run.name(record)).collect();
        let hops = hops.into_iter().map(|hop| v1::Hop {
            operator: run.graph().get(hop.dataset).name().to_owned(),
            method: method(hop.method).into(),
            outputs: names(&outputs(hop)),
            inputs: names(&hop.inputs),
            how: hop.how.clone(),
            filler: names(&Vec::from_iter(hop.inputs.iter().copied().filter(is_filler))),
        });
        Ok(Some(v1::Path { hops: hops.collect(), records: self.records(&between, set)? }))
    }
}
