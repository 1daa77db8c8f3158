//! The `Profile` and `Index` calls, which go through operators one by one.

use prober_proto::v1::{self, index_response, profile_response};
use prober_provenance::{
    DatasetId, Property, Refutation, Shape,
    internal::{self as provenance, Ledger},
};
use tonic::Status;

use super::{
    asking::{Allowance, Answer, Asking, failure},
    inquiry::Inquiry,
    stored::{Reach, Stored},
};
use crate::{
    errors::invalid,
    store::Reader,
    view::{View, value_of},
};

const SHOWN_INPUTS: usize = 20;
const SHOWN_BYTES: usize = 4096;

/// Answers for the named operator or for each, with a budget apiece. The last answer is returned, and the rest sent.
fn for_each_operator<R>(
    asking: &Asking,
    name: &str,
    send: &dyn Fn(R),
    answer: impl Fn(Inquiry, &Stored, DatasetId) -> Result<R, Status>,
) -> Result<R, Status> {
    let graph = asking.run.graph();
    let mut operators = if name.is_empty() { graph.ids().collect() } else { vec![graph.find(name)?] };
    operators.retain(|&dataset| !graph.get(dataset).inputs.is_empty());
    let last = operators.pop().ok_or_else(|| invalid("a source has no executions to learn from: name an operator"))?;
    asking.begin();
    let attempt = |dataset| {
        let (allowance, ledger) = (Allowance::new(asking), Ledger::default());
        let stored = Stored::new(&allowance, &asking.run).map_err(failure)?;
        answer(Inquiry::new(&allowance, &stored, &ledger), &stored, dataset)
    };
    let answer = |dataset| asking.restart.until_it_stands(|| attempt(dataset));
    for dataset in operators {
        send(answer(dataset)?);
    }
    answer(last)
}

impl Answer for v1::ProfileRequest {
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        for_each_operator(asking, &self.operator, send, |mut inquiry, _, id| {
            let ((profile, claim), dataset) =
                (provenance::profile(inquiry.host(), id).map_err(failure)?, asking.run.graph().get(id));
            let (monotonic, deterministic, samples) = (profile.monotonic, profile.deterministic, profile.samples);
            inquiry.refuted = (deterministic == Some(false)).then_some(id);
            let properties = v1::Properties { monotonic, deterministic, shape: shape(profile.shape).into(), samples };
            let counter_examples = profile.refutations.iter().map(|found| counter_example(asking, &inquiry, id, found));
            let (counter_examples, basis) =
                (counter_examples.collect::<Result<_, _>>()?, inquiry.conclude(claim, &Reach::Samples).0);
            // What it does in another environment must not be held against it in the right one.
            let is_alike = basis.warnings.iter().all(|warning| warning.code != "environment_differs");
            if deterministic.is_some() && is_alike && !asking.restart.is_due() {
                asking.shared.store.keep_profile(asking.run.meta.id, dataset.stream, &properties)?;
            }
            let summary = v1::ProfileSummary {
                counter_examples,
                operator: dataset.name().to_owned(),
                properties: Some(properties),
                basis: Some(basis),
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
    asking: &Asking,
    inquiry: &Inquiry,
    dataset: DatasetId,
    found: &Refutation,
) -> Result<v1::CounterExample, Status> {
    let (property, message) = match found.property {
        Property::Deterministic => ("deterministic", "run twice on this input, it wrote this output only once"),
        Property::Monotonic => ("monotonic", "this input gives this output, and a larger one that holds it does not"),
        Property::Shape(Shape::OneToOne) => ("one-to-one", "this input gives more outputs than it has records"),
        Property::Shape(other) => (shape(other).name(), "this input and its parts, run apart, differ in this output"),
    };
    let text = inquiry.replays.text(dataset, found.output).map_err(failure)?;
    let mut view = View::new(Some(v1::RecordView { max_value_bytes: SHOWN_BYTES as u64, include_raw: false }));
    let mut reader = Reader::new(asking.shared.store.clone(), asking.run.clone());
    Ok(v1::CounterExample {
        property: property.into(),
        message: message.into(),
        inputs: view.records(&mut reader, &found.inputs[..found.inputs.len().min(SHOWN_INPUTS)])?,
        input_count: found.inputs.len() as u64,
        output: value_of(&text, asking.run.graph().get(dataset).header.as_ref()).0.chars().take(SHOWN_BYTES).collect(),
    })
}

impl Answer for v1::IndexRequest {
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        for_each_operator(asking, &self.operator, send, |inquiry, stored, dataset| {
            let (indexed, claim) = provenance::index(inquiry.host(), dataset).map_err(failure)?;
            let basis = Some(inquiry.conclude(claim, &Reach::Samples).0);
            for (execution, attribution) in indexed.attributions.iter().filter(|_| !asking.restart.is_due()) {
                asking.shared.store.remember(
                    asking.run.meta.id,
                    stored.attribution_key(*execution),
                    attribution.to_bytes(),
                )?;
            }
            let summary = v1::IndexSummary {
                operator: asking.run.graph().get(dataset).name().to_owned(),
                outputs: indexed.outputs as u64,
                attributed: indexed.attributed as u64,
                basis,
            };
            Ok(v1::IndexResponse { event: Some(index_response::Event::Summary(summary)) })
        })
    }
}
