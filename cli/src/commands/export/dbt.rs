//! `prober export --dbt-unit-test`.

use std::{
    fs::{self, File},
    io::Write,
    path::{self, Path},
};

use prober_proto::v1::Record;
use prober_sidecar::{Command, Layout};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    commands::why::Answer,
    dbt,
    failure::{Failure, Result},
    pipeline::{Dbt, Pipeline},
    render::record,
    session::{Context, Session},
    terminal, words,
};

#[derive(Deserialize)]
struct Written {
    yaml: String,
    /// The names of the unit tests.
    tests: Vec<String>,
    warnings: Vec<String>,
}

/// Refuses before any question is asked.
pub(super) fn check(context: &Context, file: &Path) -> Result {
    if Pipeline::load(&context.file())?.dbt.is_none() {
        return Err(Failure::Usage("a unit test needs a pipeline that `prober init --dbt` wrote: use --repro".into()));
    } else if file.exists() {
        return Err(Failure::Usage(format!("{} is already there: name a new file", file.display())));
    }
    Ok(())
}

pub(super) async fn write(context: &Context, session: &Session, answers: &[Answer], file: &Path) -> Result {
    let pipeline = session.pipeline.as_ref().expect("a unit test is refused without a pipeline file");
    let sources = pipeline.sources.iter().map(|source| (source.name().to_owned(), json!(source.columns)));
    let queries = pipeline.operators.iter().filter_map(|operator| {
        let Command::Sql(sql) = pipeline.for_sidecar(operator, &[], &|_| Layout::default()).command else {
            return None;
        };
        Some((operator.name().to_owned(), json!({"inputs": Vec::from_iter(operator.inputs()), "sql": sql})))
    });
    let request = json!({
        "dbt": pipeline.dbt.as_ref().map(Dbt::keys),
        "sources": Map::from_iter(sources),
        "queries": Map::from_iter(queries),
        "cases": answers.iter().map(cases).collect::<Result<Vec<_>>>()?.concat(),
        "file": path::absolute(file).map_err(Failure::file("write", file))?.to_string_lossy(),
    });
    let Written { yaml, tests, mut warnings } = dbt::ask("unit-test", &request, &pipeline.folder).await?;
    let made = file.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| File::create_new(file));
    made.and_then(|mut made| made.write_all(yaml.as_bytes())).map_err(Failure::file("write", file))?;

    if !pipeline.redacted().is_empty() {
        warnings.push("the rows are as they were stored, with their redacted fields masked".into());
    }
    warnings.iter().for_each(|warning| terminal::warning(warning));
    if context.common.json {
        return terminal::print_json(&json!({"file": file.display().to_string(), "unit_tests": tests}));
    }
    let selector = if let [only] = &tests[..] { only } else { "test_type:unit" };
    let count = words::count(tests.len() as u64, "unit test");
    terminal::note(&format!("Wrote {count} to {}. Try it: dbt test --select {selector}", file.display()));
    Ok(())
}

/// One for each set, because the rows of two sets together may give what neither gives alone.
fn cases(answer: &Answer) -> Result<Vec<Value>> {
    let target = answer.subject().unwrap_or_default();
    let name = record::id_of(&target);
    let mut sets = Vec::from_iter(answer.sets.iter().map(|set| &set.records));
    sets.extend(Some(&answer.summary.records).filter(|records| sets.is_empty() && !records.is_empty()));
    if sets.is_empty() {
        return Err(Failure::Failed(format!("no set was found for {name}, so there are no rows to test with")));
    }
    let row = |record: &Record| {
        let gone = || Failure::Failed(format!("{name} needs {}, whose value is gone", record::id_of(record)));
        let at = record.r#ref.as_ref().filter(|_| !record.missing).ok_or_else(gone)?;
        Ok(json!({"dataset": at.dataset, "position": at.position, "text": String::from_utf8_lossy(&record.raw)}))
    };
    let at = target.r#ref.clone().unwrap_or_default();
    let case = |records: &Vec<Record>| {
        let rows = records.iter().map(row).collect::<Result<Vec<_>>>()?;
        Ok(json!({"dataset": at.dataset, "position": at.position, "rows": rows}))
    };
    sets.into_iter().map(case).collect()
}
