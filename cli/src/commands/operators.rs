//! `prober profile` and `prober index`: work on whole operators.

use console::style;
use prober_proto::v1::{
    CounterExample, IndexRequest, ProfileRequest, ProfileSummary, index_response, profile_response,
};
use serde_json::{Value, json};

use crate::{
    args::OperatorArgs,
    failure::Result,
    question::{Allowance, Question},
    render::{Focus, aside, basis, heading, json, record},
    session::Context,
    terminal::{self, harmless, print},
    words,
};

/// How many input records of a counter-example are shown.
const MOST_INPUTS: usize = 3;

pub(super) async fn profile(context: &Context, args: OperatorArgs) -> Result {
    let session = context.session_with_replay(args.budget.jobs).await?;
    let (operator, budget) = (args.operator.unwrap_or_default(), Allowance::new(args.budget).budget());
    let request = ProfileRequest { run: session.run_ref(), operator, budget };
    let mut question =
        Question::ask(context, &session, request, async |r| session.provenance().profile(r).await).await?;
    while let Some(profile_response::Event::Summary(mut summary)) = question.next().await? {
        let basis = summary.basis.take().unwrap_or_default();
        if context.common.json {
            terminal::print_json(&json::answer(profile_json(&summary), &basis, &session.run.run))?;
            continue;
        }
        print(&format!("{}  {}", heading(&summary.operator), properties(&summary)))?;
        summary.counter_examples.iter().try_for_each(print_counter_example)?;
        print(&format!("  {}", basis::verdict(&basis, None)))?;
        basis::warn(&basis);
    }
    Ok(())
}

fn profile_json(summary: &ProfileSummary) -> Value {
    let properties = summary.properties.unwrap_or_default();
    let counter_examples = summary.counter_examples.iter().map(|example| {
        json!({
            "property": example.property,
            "message": example.message,
            "inputs": json::records(&example.inputs),
            "input_count": example.input_count,
            "output": example.output,
        })
    });
    json!({
        "operator": summary.operator,
        "monotonic": properties.monotonic,
        "deterministic": properties.deterministic,
        "shape": properties.shape().name(),
        "samples": properties.samples,
        "counter_examples": counter_examples.collect::<Value>(),
    })
}

fn properties(summary: &ProfileSummary) -> String {
    let properties = summary.properties.unwrap_or_default();
    if properties.samples == 0 {
        return aside("not sampled");
    }
    let word = |name: &str, held: Option<bool>| match held {
        Some(true) => name.to_owned(),
        Some(false) => style(format!("not {name}")).yellow().to_string(),
        None => aside(&format!("perhaps {name}")),
    };
    let (monotonic, deterministic) =
        (word("monotonic", properties.monotonic), word("deterministic", properties.deterministic));
    let samples = aside(&format!("in {}", words::count(properties.samples, "sample")));
    format!("{}, {monotonic}, {deterministic} {samples}", properties.shape().name())
}

fn print_counter_example(example: &CounterExample) -> Result {
    let (mut focus, width) = (Focus::default(), terminal::width());
    focus.add(&example.output);
    print(&format!("  not {}: {}", harmless(&example.property), harmless(&example.message)))?;
    let shown = &example.inputs[..example.inputs.len().min(MOST_INPUTS)];
    shown.iter().try_for_each(|input| print(&record::row(&aside("    input   "), input, &focus, width)))?;
    if let more @ 1.. = example.input_count.saturating_sub(shown.len() as u64) {
        print(&aside(&format!("            and {} more", words::number(more))))?;
    }
    if !example.output.is_empty() {
        print(&(aside("    output  ") + &Focus::default().excerpts(&example.output, width - 12, 1).concat()))?;
    }
    Ok(())
}

pub(super) async fn index(context: &Context, args: OperatorArgs) -> Result {
    let session = context.session_with_replay(args.budget.jobs).await?;
    let (operator, budget) = (args.operator.unwrap_or_default(), Allowance::new(args.budget).budget());
    let request = IndexRequest { run: session.run_ref(), operator, budget };
    let mut question = Question::ask(context, &session, request, async |r| session.provenance().index(r).await).await?;
    while let Some(index_response::Event::Summary(summary)) = question.next().await? {
        let basis = summary.basis.unwrap_or_default();
        if context.common.json {
            let object =
                json!({"operator": summary.operator, "outputs": summary.outputs, "attributed": summary.attributed});
            terminal::print_json(&json::answer(object, &basis, &session.run.run))?;
            continue;
        }
        let (attributed, outputs) =
            (words::number(summary.attributed), words::count(summary.outputs, "distinct output"));
        let verdict = basis::verdict(&basis, None);
        print(&format!("{}  {attributed} of {outputs} attributed\n  {verdict}", heading(&summary.operator)))?;
        basis::warn(&basis);
    }
    Ok(())
}
