//! The `WhyNot` and `Trace` calls.

use prober_proto::{
    Equality, fields_of,
    v1::{self, trace_response, why_not_request, why_not_response},
};
use prober_provenance::{DatasetId, Inquiry, RecordId, Trace};
use tonic::Status;

use super::{
    Asking, Question,
    basis::{Claim, warning},
    captured::{Captured, Wanted},
    failure,
};
use crate::{condition::Condition, errors::invalid, store::Dataset, view::View};

impl Captured<'_> {
    fn show_trace(&mut self, view: &mut View, record: RecordId, trace: &Trace) -> Result<v1::TraceSummary, Status> {
        Ok(v1::TraceSummary {
            record: Some(view.record(&mut self.reader, record)?),
            lost: view.records(&mut self.reader, &trace.lost)?,
            stops_at: trace.stops_at.iter().map(|&dataset| self.graph.get(dataset).name().to_owned()).collect(),
            basis: None,
        })
    }
}

impl Question for v1::TraceRequest {
    type Response = v1::TraceResponse;
    const METHOD: &'static str = "prober.v1.ProvenanceService/Trace";
    const NAME: &'static str = "trace";

    fn run(&self) -> Option<&v1::RunRef> {
        self.run.as_ref()
    }

    fn budget(&self) -> Option<v1::Budget> {
        self.budget
    }

    fn progress(progress: v1::Progress) -> Self::Response {
        v1::TraceResponse { event: Some(trace_response::Event::Progress(progress)) }
    }

    fn answer(self, asking: &Asking, _: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        let run = asking.settled(self.record.as_ref())?;
        let record = run.resolve(self.record.as_ref())?;
        let mut captured = Captured::new(asking, &run).map_err(failure)?;
        let subject = captured.subject(record)?;
        asking.begin();
        let (trace, basis) = match subject {
            Err(basis) => (Trace::default(), basis),
            Ok(_) => {
                let mut inquiry = Inquiry::new(&mut captured);
                let (trace, findings) = (inquiry.trace(record).map_err(failure)?, inquiry.into_findings());
                let basis = captured.basis(&findings, trace.complete, Claim::Loss);
                (trace, basis)
            }
        };
        let summary =
            v1::TraceSummary { basis: Some(basis), ..captured.show_trace(&mut View::new(self.view), record, &trace)? };
        Ok(v1::TraceResponse { event: Some(trace_response::Event::Summary(summary)) })
    }
}

impl Question for v1::WhyNotRequest {
    type Response = v1::WhyNotResponse;
    const METHOD: &'static str = "prober.v1.ProvenanceService/WhyNot";
    const NAME: &'static str = "why_not";

    fn run(&self) -> Option<&v1::RunRef> {
        self.run.as_ref()
    }

    fn budget(&self) -> Option<v1::Budget> {
        self.budget
    }

    fn progress(progress: v1::Progress) -> Self::Response {
        v1::WhyNotResponse { event: Some(why_not_response::Event::Progress(progress)) }
    }

    fn answer(self, asking: &Asking, _: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        let (graph, name) = (asking.run.graph(), &self.dataset);
        let dataset = graph.find(name)?;
        if graph.get(dataset).inputs.is_empty() {
            return Err(invalid(format!(
                "{name} is a source, so nothing keeps a record out of it: ask about an operator"
            )));
        }
        let mut captured = Captured::new(asking, &asking.run).map_err(failure)?;
        let (text, wanted) = wanted(self.wanted, dataset, graph.get(dataset))?;
        let present = captured.first_wanted(&wanted)?;
        captured.wanted = Some(wanted);
        asking.begin();

        let mut inquiry = Inquiry::new(&mut captured);
        let blockers = match present {
            Some(_) => prober_provenance::Blockers { sets: vec![Vec::new()], nearest: Vec::new(), complete: true },
            None => inquiry.why_not(dataset, text.as_bytes()).map_err(failure)?,
        };
        let findings = inquiry.into_findings();
        let (mut summary, mut view) = (v1::WhyNotSummary::default(), View::new(self.view));
        for set in &blockers.sets {
            summary.blockers.push(v1::Blockers { records: view.records(&mut captured.reader, set)? });
        }
        for (record, trace) in &blockers.nearest {
            summary.nearest.push(captured.show_trace(&mut view, *record, trace)?);
        }
        let mut basis = captured.basis(&findings, blockers.complete, Claim::Every);
        basis
            .warnings
            .extend(present.map(|at| warning("present", name, format!("the record is there, at {name}:{at}"))));
        summary.basis = Some(basis);
        Ok(v1::WhyNotResponse { event: Some(why_not_response::Event::Summary(summary)) })
    }
}

impl Captured<'_> {
    /// The position of a captured record that meets the condition.
    fn first_wanted(&self, (dataset, meets): &Wanted) -> Result<Option<u64>, Status> {
        let (stream, mut next) = (self.graph.get(*dataset).stream, 1);
        while let Some(entry) =
            self.reader.entry_from(stream, next)?.filter(|_| prober_provenance::Run::check(self).is_ok())
        {
            let header = self.run.header_of(&entry);
            next = entry.last() + 1;
            let block = if self.graph.counts(entry.capture) { self.reader.block_uncached(entry)? } else { None };
            if let Some((position, _)) =
                block.iter().flat_map(|block| block.iter()).find(|(_, record)| meets(record, header))
            {
                return Ok(Some(position));
            }
        }
        Ok(None)
    }
}

/// Words that describe the wanted record, and the test for it.
fn wanted(
    asked: Option<why_not_request::Wanted>,
    id: DatasetId,
    dataset: &Dataset,
) -> Result<(String, Wanted<'static>), Status> {
    Ok(match asked.ok_or_else(|| invalid("say what is missing: give its `value`, or `where`"))? {
        why_not_request::Wanted::Where(source) => {
            let condition = Condition::parse(&source)?;
            (condition.literals(), (id, Box::new(move |record, header| condition.matches(record, header) == Ok(true))))
        }
        why_not_request::Wanted::Value(value) => {
            // A row may be given as it is written, or as the object that listings show for it.
            let by_fields = dataset.header.is_some() && fields_of(value.as_bytes(), None).is_some();
            let equality =
                if by_fields { Equality::new(&dataset.operator.ignore, None) } else { dataset.equality.clone() };
            let expected = equality.digest(value.as_bytes());
            let meets = move |record: &[u8], header: Option<&v1::Header>| match by_fields {
                true => equality.digest(crate::view::value_of(record, header).0.as_bytes()) == expected,
                false => equality.digest(record) == expected,
            };
            (value, (id, Box::new(meets)))
        }
    })
}
