//! What a `Why` call is about: a record, any record that meets a condition, two records that agree, or a failure.

use prober_proto::{Equality, ErrorCode, field_at, fields_of, v1};
use prober_provenance::{DatasetId, RecordId, Written};
use tonic::Status;

use super::{
    asking::{Asking, failure},
    inquiry::Subject,
    recast::{self, FailureTest, Pair, Recast, Test},
    stored::{self, Stored},
};
use crate::{
    condition::Condition,
    errors::invalid,
    store::{CaptureMeta, Dataset, Reader, RunState},
};

pub(super) struct Aim {
    /// What the search starts from. `None` if the record is gone, or the trail ends at it.
    pub(super) written: Option<Written>,
    /// The records that were named.
    pub(super) records: Vec<RecordId>,
}

pub(super) fn subject(request: &v1::WhyRequest, asking: &Asking) -> Result<Subject, Status> {
    let has_condition = !(request.on.is_empty() && request.holds.is_empty());
    let (has_partner, fails) = (request.together_with.is_some(), !request.fails.is_empty());
    if has_partner == request.same.is_empty() {
        return Err(invalid("--with and --same go together: name the other record, and the fields that both share"));
    } else if [has_condition, has_partner, fails].into_iter().filter(|&is_asked| is_asked).count() > 1 {
        return Err(invalid("--fails, --with and a condition are different questions: ask one of them"));
    } else if !fails {
        return Subject::find(asking, request.target.as_ref());
    } else if request.target.is_some() {
        return Err(invalid("a failure is no record: name only the operator"));
    }
    // An operator that writes files has a dataset for each, and all of them fail together.
    let graph = asking.run.graph();
    let written = graph.ids().find(|&id| graph.get(id).operator.steps.contains(&request.fails));
    let dataset = graph.find(&request.fails).or_else(|absent| written.ok_or(absent))?;
    Ok(Subject { run: asking.run.clone(), record: RecordId::new(dataset, recast::POSITION), entry: None })
}

impl Aim {
    /// Sets the condition or the recast of `stored`, if the request has one.
    pub(super) fn take(
        request: &v1::WhyRequest,
        asking: &Asking,
        subject: &Subject,
        back_to: Option<DatasetId>,
        stored: &mut Stored,
    ) -> Result<Self, Status> {
        let (run, target) = (&subject.run, subject.record);
        let (dataset, mut reader) =
            (run.graph().get(target.dataset), Reader::new(asking.shared.store.clone(), run.clone()));
        let is_origin = target.read_by.is_some() || back_to == Some(target.dataset) || dataset.inputs.is_empty();
        if is_origin && !(request.fails.is_empty() && request.same.is_empty()) {
            let name = dataset.name();
            return Err(invalid(format!(
                "the trail ends at {name}, so no operator is to blame: ask about a later one"
            )));
        } else if !request.fails.is_empty() {
            let capture = failed_capture(run, dataset)?;
            let test = Test::Failure(FailureTest::of(capture, asking.limits.timeout));
            let recast = Recast { execution: stored.attempt(target.dataset, capture.number), test };
            return Ok(Self { written: Some(stored.show_as(recast)), records: Vec::new() });
        }
        let Some(entry) = &subject.entry else { return Ok(Self { written: None, records: vec![target] }) };
        stored.condition = condition(request, &mut reader, target)?;
        if is_origin {
            return Ok(Self { written: None, records: vec![target] });
        }
        let unended = || ErrorCode::NotFound.status("the call that wrote this record has not ended: ask again");
        let execution = stored.writer(target, entry).map_err(failure)?.ok_or_else(unended)?;
        let Some(partner) = &request.together_with else {
            return Ok(Self { written: Some(Written { execution, position: target.position }), records: vec![target] });
        };

        let (partner, name) = (run.resolve(Some(partner))?, dataset.name());
        if partner == target || RecordId::new(target.dataset, partner.position) != partner {
            return Err(invalid(format!("--with must name another record of {name}")));
        }
        let mut read = |RecordId { position, .. }: RecordId| {
            let gone =
                || ErrorCode::NotFound.status(format!("{name}:{position} was lost or has expired: pick another"));
            reader.record(dataset.stream, position)?.ok_or_else(gone)
        };
        let ((_, own), (entry, other)) = (read(target)?, read(partner)?);
        if stored.writer(partner, &entry).map_err(failure)? != Some(execution) {
            return Err(invalid(format!(
                "the two records are from different partitions or calls of {name}: ask about the dataset in which they \
                 were first put together"
            )));
        }
        let pair = Pair::new(dataset, [(target.position, own), (partner.position, other)], &request.same)?;
        let written = stored.show_as(Recast { execution, test: Test::Pair(pair) });
        Ok(Self { written: Some(written), records: vec![target, partner] })
    }
}

/// The attempt that failed first, and by itself if any did: a scheduler then stops the others. Or else one that runs.
fn failed_capture<'r>(run: &'r RunState, dataset: &Dataset) -> Result<&'r CaptureMeta, Status> {
    let (name, own) = (dataset.name(), run.captures.iter().filter(|it| it.operator().name == dataset.name()));
    if own.clone().any(|capture| capture.open.has_calls) {
        return Err(invalid(format!(
            "{name} is a service, whose error replies are records: ask why one of those is there"
        )));
    }
    let failed = own.clone().filter_map(|capture| Some(((capture.failure()?.hung, capture.end_serial), capture)));
    let unended = || own.clone().find(|it| it.outcome().is_none_or(|outcome| outcome == v1::Outcome::Unfinished));
    let capture = failed.min_by_key(|(order, _)| *order).map(|(_, capture)| capture).or_else(unended);
    capture.map(|capture| &**capture).ok_or_else(|| {
        let others = run.captures.iter().find(|capture| capture.failure().is_some_and(|failure| !failure.hung));
        invalid(match others {
            Some(other) => {
                format!("{name} did not fail in this run, but {} did: ask about that", other.operator().name)
            }
            None => format!("{name} did not fail in the run {}: name another with --run", run.meta.name),
        })
    })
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
        let outer =
            absent.rsplit_once('.').and_then(|(path, _)| Some((path, field_at(&own, path).first()?.as_object()?)));
        let names = if let Some((path, fields)) = outer {
            format!("{path} has {}", Vec::from_iter(fields.keys().cloned()).join(", "))
        } else if own.is_empty() {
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
