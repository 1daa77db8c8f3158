//! The `Profile` and `Index` calls, which go through operators one by one.

use prober_proto::v1::{self, index_response, profile_response};
use prober_provenance::{DatasetId, Inquiry, Property, Refutation, Shape};
use tonic::Status;

use super::{Asking, Question, basis::Claim, captured::Captured, failure};
use crate::{
    errors::invalid,
    view::{View, value_of},
};

const SHOWN_INPUTS: usize = 20;
const SHOWN_BYTES: usize = 4096;

/// Answers for the named operator or for each, with a budget apiece. The last answer is returned, and the rest sent.
fn for_each_operator<R>(
    asking: &Asking,
    name: &str,
    send: &dyn Fn(R),
    answer: fn(&mut Captured, DatasetId) -> Result<R, Status>,
) -> Result<R, Status> {
    let graph = asking.run.graph();
    let mut operators = if name.is_empty() { graph.ids().collect() } else { vec![graph.find(name)?] };
    operators.retain(|&dataset| !graph.get(dataset).inputs.is_empty());
    let last = operators.pop().ok_or_else(|| invalid("a source has no executions to learn from: name an operator"))?;
    asking.begin();
    let answer = |dataset| answer(&mut Captured::new(asking, &asking.run).map_err(failure)?, dataset);
    for dataset in operators {
        send(answer(dataset)?);
    }
    answer(last)
}

impl Question for v1::ProfileRequest {
    type Response = v1::ProfileResponse;
    const METHOD: &'static str = "prober.v1.ProvenanceService/Profile";
    const NAME: &'static str = "profile";

    fn run(&self) -> Option<&v1::RunRef> {
        self.run.as_ref()
    }

    fn budget(&self) -> Option<v1::Budget> {
        self.budget
    }

    fn progress(progress: v1::Progress) -> Self::Response {
        v1::ProfileResponse { event: Some(profile_response::Event::Progress(progress)) }
    }

    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        for_each_operator(asking, &self.operator, send, |captured, id| {
            let mut inquiry = Inquiry::new(captured);
            let (profile, findings) = (inquiry.profile(id).map_err(failure)?, inquiry.into_findings());
            let (monotonic, deterministic, samples) = (profile.monotonic, profile.deterministic, profile.samples);
            let properties = v1::Properties { monotonic, deterministic, shape: shape(profile.shape).into(), samples };
            if deterministic.is_some() {
                captured.reader.store.keep_profile(captured.run.meta.id, captured.graph.get(id).stream, &properties)?;
            }
            let counter_examples = profile.refutations.iter().map(|found| counter_example(captured, id, found));
            let summary = v1::ProfileSummary {
                counter_examples: counter_examples.collect::<Result<_, _>>()?,
                operator: captured.graph.get(id).name().to_owned(),
                properties: Some(properties),
                basis: Some(captured.basis(&findings, profile.complete, Claim::Some)),
            };
            Ok(v1::ProfileResponse { event: Some(profile_response::Event::Summary(summary)) })
        })
    }
}

fn shape(shape: Shape) -> v1::Shape {
    match shape {
        Shape::OneToOne => v1::Shape::OneToOne,
        Shape::OneToMany => v1::Shape::OneToMany,
        Shape::ManyToOne => v1::Shape::ManyToOne,
        Shape::Arbitrary => v1::Shape::Arbitrary,
    }
}

fn counter_example(
    captured: &mut Captured,
    dataset: DatasetId,
    found: &Refutation,
) -> Result<v1::CounterExample, Status> {
    let (property, message) = match found.property {
        Property::Deterministic => ("deterministic", "run twice on this input, it wrote this output only once"),
        Property::Monotonic => ("monotonic", "this input gives this output, and a larger one that holds it does not"),
        Property::Shape(Shape::OneToOne) => ("one-to-one", "this input gives more outputs than it has records"),
        Property::Shape(other) => (shape(other).name(), "this input and its parts, run apart, differ in this output"),
    };
    let text = captured.text_of(dataset, found.output).map_err(failure)?;
    let mut view = View::new(Some(v1::RecordView { max_value_bytes: SHOWN_BYTES as u64, include_raw: false }));
    Ok(v1::CounterExample {
        property: property.into(),
        message: message.into(),
        inputs: view.records(&mut captured.reader, &found.inputs[..found.inputs.len().min(SHOWN_INPUTS)])?,
        input_count: found.inputs.len() as u64,
        output: value_of(&text, captured.graph.get(dataset).header.as_ref()).0.chars().take(SHOWN_BYTES).collect(),
    })
}

impl Question for v1::IndexRequest {
    type Response = v1::IndexResponse;
    const METHOD: &'static str = "prober.v1.ProvenanceService/Index";
    const NAME: &'static str = "index";

    fn run(&self) -> Option<&v1::RunRef> {
        self.run.as_ref()
    }

    fn budget(&self) -> Option<v1::Budget> {
        self.budget
    }

    fn progress(progress: v1::Progress) -> Self::Response {
        v1::IndexResponse { event: Some(index_response::Event::Progress(progress)) }
    }

    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        for_each_operator(asking, &self.operator, send, |captured, dataset| {
            let mut inquiry = Inquiry::new(captured);
            let (indexed, findings) = (inquiry.index(dataset).map_err(failure)?, inquiry.into_findings());
            for (execution, attribution) in &indexed.attributions {
                let key = captured.attribution_key(*execution);
                captured.reader.store.remember(captured.run.meta.id, key, attribution.to_bytes())?;
            }
            let summary = v1::IndexSummary {
                operator: captured.graph.get(dataset).name().to_owned(),
                outputs: indexed.outputs as u64,
                attributed: indexed.attributed as u64,
                basis: Some(captured.basis(&findings, indexed.complete, Claim::Some)),
            };
            Ok(v1::IndexResponse { event: Some(index_response::Event::Summary(summary)) })
        })
    }
}
