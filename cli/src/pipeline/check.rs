//! What a pipeline file must satisfy beyond its syntax.

use std::{
    ops::Range,
    path::{Component, Path},
};

use petgraph::{
    graphmap::DiGraphMap,
    visit::{DfsEvent, depth_first_search},
};

use super::{CommandLine, Mistake, Named, Operator, Pipeline};
use crate::words;

pub(super) fn check(pipeline: &Pipeline) -> Result<(), Mistake> {
    if pipeline.sources.is_empty() && pipeline.operators.is_empty() {
        let remedy = r#"add a table such as [sources.orders] with path = "orders.csv""#;
        return Err(pipeline.text.mistake(0..0, "the pipeline has no sources", remedy));
    }
    let names = check_names(pipeline)?;
    for operator in &pipeline.operators {
        check_inputs(pipeline, operator, &names)?;
        check_command(pipeline, operator)?;
        check_foreign_keys(pipeline, operator)?;
        check_output(pipeline, operator)?;
    }
    check_circles(pipeline)
}

fn check_names(pipeline: &Pipeline) -> Result<Vec<&str>, Mistake> {
    let sources = pipeline.sources.iter().map(|source| &source.name);
    let mut names = Vec::new();
    for spanned in sources.chain(pipeline.operators.iter().map(|operator| &operator.name)) {
        let name = spanned.get_ref().as_str();
        let mistake = |cause: String, remedy| Err(pipeline.text.mistake(spanned.span(), cause, remedy));
        let usable = name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        if !usable || prober_proto::check_name("dataset", name).is_err() {
            return mistake(format!("`{name}` cannot name a dataset"), "use 1 to 128 letters, digits, `_` or `-`");
        }
        if names.contains(&name) {
            return mistake(format!("`{name}` is both a source and an operator"), "rename one: they share a namespace");
        }
        names.push(name);
    }
    Ok(names)
}

fn check_inputs(pipeline: &Pipeline, operator: &Named<Operator>, names: &[&str]) -> Result<(), Mistake> {
    let own = operator.name();
    if operator.inputs.is_empty() {
        let remedy = "list a dataset in `inputs`, or save the program's output and make that a source";
        return Err(pipeline.text.mistake(operator.name.span(), format!("`{own}` reads nothing"), remedy));
    }
    let variable = |name: &str| format!("PROBER_IN_{}", name.to_uppercase().replace('-', "_"));
    for (index, input) in operator.inputs.iter().enumerate() {
        let name = input.get_ref().as_str();
        let mistake = |cause: String, remedy: &str| Err(pipeline.text.mistake(input.span(), cause, remedy));
        if !names.contains(&name) {
            let remedy = words::suggest(name, names.iter().copied().filter(|&other| other != own));
            return mistake(format!("`{own}` reads `{name}`, which is neither a source nor an operator"), &remedy);
        }
        match operator.inputs().take(index).find(|earlier| variable(earlier) == variable(name)) {
            Some(earlier) if earlier == name => {
                return mistake(format!("`{own}` reads `{name}` twice"), "list it once");
            }
            Some(earlier) => {
                return mistake(format!("`{earlier}` and `{name}` would both be {}", variable(name)), "rename one");
            }
            None => {}
        }
    }
    Ok(())
}

fn check_command(pipeline: &Pipeline, operator: &Named<Operator>) -> Result<(), Mistake> {
    let empty = match &operator.command {
        CommandLine::Shell(script) => script.trim().is_empty(),
        CommandLine::Words(words) => words.first().is_none_or(String::is_empty),
    };
    if empty {
        let cause = format!("the command of `{}` is empty", operator.name());
        return Err(pipeline.text.mistake(operator.name.span(), cause, r#"say what to run; "cat" copies its input"#));
    }
    Ok(())
}

fn check_foreign_keys(pipeline: &Pipeline, operator: &Named<Operator>) -> Result<(), Mistake> {
    for foreign_key in &operator.foreign_keys {
        let (dataset, key) = foreign_key.target();
        let mistake =
            |cause: String, remedy: &str| Err(pipeline.text.mistake(foreign_key.references.span(), cause, remedy));
        if key.is_empty() || foreign_key.field.is_empty() {
            let remedy = r#"write it as { field = "order_id", references = "orders.id" }"#;
            return mistake("this foreign key lacks a field".into(), remedy);
        }
        if operator.inputs().all(|input| input != dataset) {
            let cause = format!("`{dataset}` is not an input of `{}`", operator.name());
            return mistake(cause, &words::suggest(dataset, operator.inputs()));
        }
    }
    Ok(())
}

fn check_output(pipeline: &Pipeline, operator: &Named<Operator>) -> Result<(), Mistake> {
    let Some(output) = &operator.output else { return Ok(()) };
    let same = |other: &Path| {
        let is_step = |part: &Component| *part != Component::CurDir;
        other.components().filter(is_step).eq(output.get_ref().components().filter(is_step))
    };
    let source = pipeline.sources.iter().find(|source| same(source.written_path())).map(Named::name);
    let mut others = pipeline.operators.iter().filter(|other| other.name() != operator.name());
    let Some(owner) = source.or(others.find(|other| other.output().is_some_and(|path| same(path))).map(Named::name))
    else {
        return Ok(());
    };
    Err(pipeline.text.mistake(
        output.span(),
        format!("this would overwrite the file of `{owner}`"),
        "name another file",
    ))
}

fn check_circles(pipeline: &Pipeline) -> Result<(), Mistake> {
    let mut reads: DiGraphMap<&str, Range<usize>> = DiGraphMap::new();
    for operator in &pipeline.operators {
        reads.extend(operator.inputs.iter().map(|input| (operator.name(), input.get_ref().as_str(), input.span())));
    }
    let mut trail = Vec::new();
    depth_first_search(&reads, pipeline.operators.iter().map(Named::name), |event| {
        match event {
            DfsEvent::Discover(name, _) => trail.push(name),
            DfsEvent::Finish(..) => _ = trail.pop(),
            DfsEvent::BackEdge(reader, input) => {
                let circle: Vec<&str> = trail.iter().copied().skip_while(|&name| name != input).collect();
                let cause = format!("these operators form a cycle: {} reads {input}", circle.join(" reads "));
                let span = reads.edge_weight(reader, input).cloned().unwrap_or_default();
                return Err(pipeline.text.mistake(span, cause, "unroll the loop, with one operator for each round"));
            }
            _ => {}
        }
        Ok(())
    })
}
