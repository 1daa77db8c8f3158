//! What a pipeline file must satisfy beyond its syntax.

use std::{
    ops::Range,
    path::{Component, Path, PathBuf},
};

use petgraph::{
    graphmap::DiGraphMap,
    visit::{DfsEvent, depth_first_search},
};

use super::{CommandLine, Mistake, Named, Operator, Pipeline, Source, SourceFormat, mistake};
use crate::words;

pub(super) fn check(pipeline: &Pipeline) -> Result<(), Mistake> {
    if pipeline.sources.is_empty() && pipeline.operators.is_empty() {
        let remedy = r#"add a table such as [sources.orders] with path = "orders.csv""#;
        return Err(pipeline.text.mistake(0..0, "the pipeline has no sources", remedy));
    }
    let names = check_names(pipeline)?;
    for source in pipeline.sources.iter().filter(|source| source.header_row == Some(0)) {
        if source.format.or(SourceFormat::of(source.written_path())) != Some(SourceFormat::Xlsx) {
            let remedy = r#"lines count from 1; a file with no header is read with format = "lines""#;
            return Err(pipeline.text.mistake(source.name.span(), "only a sheet may have header_row = 0", remedy));
        }
    }
    pipeline.sources.iter().try_for_each(|source| check_origin(pipeline, source))?;
    for operator in &pipeline.operators {
        check_inputs(pipeline, operator, &names)?;
        check_command(pipeline, operator)?;
        check_sql(pipeline, operator)?;
        check_foreign_keys(pipeline, operator)?;
    }
    check_outputs(pipeline)?;
    check_circles(pipeline)
}

/// Gives the names of the datasets.
fn check_names(pipeline: &Pipeline) -> Result<Vec<&str>, Mistake> {
    let sources = pipeline.sources.iter().map(|source| &source.name);
    // An operator may share its name with one of its own outputs.
    let files = pipeline.operators.iter().flat_map(|it| it.outputs.keys().filter(|name| name.get_ref() != it.name()));
    let mut names = Vec::new();
    for spanned in sources.chain(pipeline.operators.iter().map(|operator| &operator.name)).chain(files) {
        let name = spanned.get_ref().as_str();
        let mistake = |cause: String, remedy| Err(pipeline.text.mistake(spanned.span(), cause, remedy));
        let usable = name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        if !usable || prober_proto::check_name("dataset", name).is_err() {
            return mistake(format!("`{name}` cannot name a dataset"), "use 1 to 128 letters, digits, `_` or `-`");
        }
        if names.contains(&name) {
            let is_both = pipeline.source(name).is_some() && pipeline.operator(name).is_some();
            let what = if is_both { "both a source and an operator" } else { "the name of two things" };
            return mistake(format!("`{name}` is {what}"), "rename one: they share a namespace");
        }
        names.push(name);
    }
    names.retain(|name| pipeline.source(name).is_some() || pipeline.writer(name).is_some());
    Ok(names)
}

fn check_origin(pipeline: &Pipeline, source: &Named<Source>) -> Result<(), Mistake> {
    let own = source.name();
    let mistake = |cause: String, remedy| Err(pipeline.text.mistake(source.name.span(), cause, remedy));
    let is_laid_out = source.format.is_some() || source.delimiter.is_some() || source.header_row.is_some();
    match [source.path.is_some(), source.table.is_some(), source.query.is_some()].iter().filter(|&&it| it).count() {
        0 => mistake("`path` is missing".into(), mistake::example("path")),
        2.. => mistake(format!("`{own}` has more than one of `path`, `table` and `query`"), "keep one of them"),
        _ if !source.columns.values().all(toml::Value::is_str) => {
            mistake(format!("a column of `{own}` has no type"), r#"write them as columns = { id = "INTEGER" }"#)
        }
        _ if !source.is_in_database() => Ok(()),
        _ if pipeline.dbt.is_none() || source.columns.is_empty() => {
            let cause = format!("`{own}` is in a database, which takes `columns` and a table [dbt]");
            mistake(cause, "`prober init --dbt DIR` writes both")
        }
        _ if is_laid_out || source.encoding.is_some() || source.sheet.is_some() => {
            mistake(format!("`{own}` is in a database"), "remove the keys that say how a file is laid out")
        }
        _ => Ok(()),
    }
}

fn check_inputs(pipeline: &Pipeline, operator: &Named<Operator>, names: &[&str]) -> Result<(), Mistake> {
    let own = operator.name();
    if operator.inputs.is_empty() {
        let remedy = "list a dataset in `inputs`, or save the program's output and make that a source";
        return Err(pipeline.text.mistake(operator.name.span(), format!("`{own}` reads nothing"), remedy));
    }
    if operator.stream == Some(true) && operator.is_sql() {
        let cause = format!("`{own}` is a query, which needs its whole input");
        return Err(pipeline.text.mistake(operator.name.span(), cause, "remove `stream`"));
    }
    if operator.stream == Some(true) && operator.inputs.len() > 1 {
        let cause = format!("`{own}` has several inputs, and only stdin can be streamed");
        return Err(pipeline.text.mistake(operator.name.span(), cause, "remove `stream`"));
    }
    let variable = |name: &str| format!("PROBER_IN_{}", name.to_uppercase().replace('-', "_"));
    for (index, input) in operator.inputs.iter().enumerate() {
        let name = input.get_ref().as_str();
        let mistake = |cause: String, remedy: &str| Err(pipeline.text.mistake(input.span(), cause, remedy));
        if let Some(writer) = pipeline.operator(name).filter(|_| !names.contains(&name)) {
            let remedy = format!("name one of those: {}", writer.datasets().join(", "));
            return mistake(format!("`{own}` reads `{name}`, which has `outputs`"), &remedy);
        }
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
    let own = operator.name();
    let mistake = |cause: String, remedy| Err(pipeline.text.mistake(operator.name.span(), cause, remedy));
    match Vec::from_iter(operator.programs().map(|(key, _)| key))[..] {
        [] => {
            let remedy = r#"say what to run, such as command = "grep ERROR" or sql = "select * from orders""#;
            return mistake("`command` is missing".into(), remedy);
        }
        [one, other, ..] => return mistake(format!("`{own}` has both `{one}` and `{other}`"), "keep one of them"),
        [_] => {}
    }
    let empty = operator.command.as_ref().is_some_and(|command| match command {
        CommandLine::Shell(script) => script.trim().is_empty(),
        CommandLine::Words(words) => words.first().is_none_or(String::is_empty),
    });
    if empty {
        return mistake(format!("the command of `{own}` is empty"), r#"say what to run; "cat" copies its input"#);
    }
    Ok(())
}

fn check_sql(pipeline: &Pipeline, operator: &Named<Operator>) -> Result<(), Mistake> {
    let own = operator.name();
    let mistake = |cause: String, remedy: &str| Err(pipeline.text.mistake(operator.name.span(), cause, remedy));
    for name in operator.types.keys().chain(operator.relations.keys()) {
        if !operator.is_sql() {
            return mistake(format!("`{own}` is no query"), "remove `types` and `relations`");
        } else if operator.inputs().all(|input| input != name) {
            return mistake(format!("`{name}` is not an input of `{own}`"), &words::suggest(name, operator.inputs()));
        }
    }
    if operator.is_sql() && !operator.outputs.is_empty() {
        return mistake(format!("`{own}` is a query, and has `outputs`"), r#"save its rows with output = "FILE""#);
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

fn check_outputs(pipeline: &Pipeline) -> Result<(), Mistake> {
    let steps = |path: &Path| path.components().filter(|part| *part != Component::CurDir).collect::<PathBuf>();
    let mut owners: Vec<_> = pipeline.sources.iter().map(|it| (steps(it.written_path()), it.name())).collect();
    for operator in &pipeline.operators {
        if !operator.outputs.is_empty() && (operator.output.is_some() || operator.format.is_some()) {
            let cause = format!("`{}` has `outputs`, so its stdout is only a log", operator.name());
            let remedy = r#"remove `format` and `output`; a file's format goes as in { path = "x", format = "csv" }"#;
            return Err(pipeline.text.mistake(operator.name.span(), cause, remedy));
        }
        let copy = operator.output.iter().map(|it| (it.span(), it.get_ref().as_path(), operator.name()));
        let files = operator.outputs.iter().map(|(name, file)| (name.span(), file.path(), name.get_ref().as_str()));
        for (span, path, dataset) in copy.chain(files) {
            if let Some((_, owner)) = owners.iter().find(|(other, _)| *other == steps(path)) {
                let cause = format!("this would overwrite the file of `{owner}`");
                return Err(pipeline.text.mistake(span, cause, "name another file"));
            }
            if path.file_name().is_none() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                return Err(pipeline.text.mistake(span, "this names no file", "give the path of one file"));
            }
            owners.push((steps(path), dataset));
        }
    }
    Ok(())
}

fn check_circles(pipeline: &Pipeline) -> Result<(), Mistake> {
    let mut reads: DiGraphMap<&str, Range<usize>> = DiGraphMap::new();
    for operator in &pipeline.operators {
        let writers = operator.inputs.iter().filter_map(|it| Some((pipeline.writer(it.get_ref())?.name(), it.span())));
        reads.extend(writers.map(|(writer, span)| (operator.name(), writer, span)));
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
