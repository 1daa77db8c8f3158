//! A minimal reproduction: an answer's source records, and the part of the pipeline between them and the target.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    path::{Component, Path, PathBuf},
};

use prober_proto::v1::{Dataset, Record};
use prober_sidecar::{
    Container, Layout,
    internal::{Rows, SERIES, names_file},
};
use serde_json::json;
use tempfile::NamedTempFile;
use toml::{Table, Value};

use super::scripts;
use crate::{
    args::WhyArgs,
    commands::why::{Answer, manner},
    failure::{Failure, Result},
    new_folder::NewFolder,
    pipeline::{CommandLine, DEFAULT_FILE, Named, Operator, Pipeline},
    render::record,
    session::{Context, Session},
    source, terminal, words,
};

/// Where the sources go, unless a command names their files.
const SOURCES: &str = "sources";

pub(super) async fn write(
    context: &Context,
    session: &Session,
    args: &WhyArgs,
    answers: &[Answer],
    folder: NewFolder,
    path: &Path,
) -> Result {
    let pipeline = session.pipeline.as_ref().expect("a reproduction is refused without a pipeline file");
    let records = source_records(answers)?;
    let graph = session.get_run().await?;
    let failure = answers.first().and_then(|answer| answer.summary.failure.as_ref());
    let dataset = failure.map_or(&args.selection.place.dataset, |failure| &failure.operator);
    let (operators, sources) = upstream(pipeline, dataset, args.back_to.as_deref());

    let original: Table = pipeline.toml().parse().map_err(Failure::file("read", &context.file()))?;
    let mut tables = Table::from_iter([("name".into(), pipeline.name.as_str().into())]);
    tables.extend(server_of(pipeline).map(|keys| ("dbt".into(), keys.into())));
    let (mut source_tables, mut kept_in_place, mut left_outside) = (Table::new(), Vec::new(), Vec::new());
    for &name in &sources {
        let dataset = graph.datasets.iter().find(|dataset| dataset.name == name).ok_or_else(|| {
            Failure::Failed(format!("the run has no dataset `{name}`, so the pipeline file has changed: run it again"))
        })?;
        let own = records.iter().filter(|((dataset, _), _)| *dataset == name).map(|(_, record)| *record);
        let named = path_in_commands(pipeline, &operators, name);
        let file = named.as_deref().filter(|path| is_free(path, name, &sources));
        kept_in_place.extend(file.map(without_dots));
        left_outside.extend(named.clone().filter(|_| file.is_none()));
        let table = write_source(pipeline, folder.path(), file, dataset, own.collect());
        source_tables.insert(name.into(), table.map_err(Failure::file("write to", path))?.into());
    }
    tables.insert("sources".into(), source_tables.into());

    let mut named = Vec::new();
    let operator_tables = operators.iter().map(|operator| {
        let mut table = original["operators"][operator.name()].as_table().cloned().unwrap_or_default();
        let opened = path_in_commands(pipeline, &operators, operator.name());
        if !opened.is_some_and(|path| is_free(&path, operator.name(), &sources)) {
            table.remove("output");
        }
        if let Some(command) = &operator.command {
            let mut files = scripts::named_by(pipeline, command);
            // A source that is written at its own path is found there, even if it is hidden.
            files.retain(|file| !kept_in_place.contains(&without_dots(file.as_ref())));
            table.insert("command".into(), relocated(pipeline, command, &files));
            named.extend(files.into_iter().map(PathBuf::from));
        }
        for script in operator.function.iter().flat_map(|function| &function.0.scripts) {
            named.extend(script.ancestors().map(|package| package.join("__init__.py")).chain([script.clone()]));
        }
        // Copied into the table, since the file may be hidden or outside the folder.
        if let Some(sql) = operator.sql_file().and_then(|file| fs::read_to_string(pipeline.folder.join(file)).ok()) {
            table.remove("sql_file");
            table.insert("sql".into(), sql.into());
        }
        let captured = graph.datasets.iter().find(|dataset| dataset.name == operator.name());
        table.extend(captured.and_then(types_read).map(|types| ("types".into(), types.into())));
        (operator.name().to_owned(), Value::from(table))
    });
    tables.insert("operators".into(), operator_tables.collect::<Table>().into());
    let copied = scripts::needed(pipeline, &context.file(), named);
    let targets =
        answers.iter().flat_map(|answer| answer.subject().into_iter().chain(answer.summary.together_with.clone()));
    let targets = targets.map(|target| record::id_of(&target));
    let title = format!("Reproduces {} of the run {}", targets.collect::<Vec<_>>().join(", "), session.run.run);
    let mut comments = vec![format!("{title}. Start with `prober run`.")];
    if let Some(failure) = failure {
        comments.push(format!("{} {}.", failure.operator, manner(failure)));
        comments.extend(failure.telling_lines.iter().map(|line| format!("  {line}")));
    }
    let contents = String::from_iter(comments.iter().map(|line| format!("# {}\n", terminal::harmless(line))));
    let contents = contents + &tables.to_string();
    let written = copy_files(&pipeline.folder, &copied, folder.path());
    written
        .and_then(|()| fs::write(folder.path().join(DEFAULT_FILE), contents))
        .map_err(Failure::file("write to", path))?;
    folder.finish()?;

    for operator in operators.iter().filter(|operator| !operator.may_replay()) {
        terminal::warning(&format!("running the reproduction repeats the side effects of `{}`", operator.name()));
    }
    for output in operators.iter().flat_map(|operator| operator.outputs()) {
        if !is_free(&output.file, &output.dataset, &sources) {
            let file = output.file.display();
            terminal::warning(&format!("running the reproduction overwrites {file}, which is outside its folder"));
        }
    }
    for file in left_outside {
        terminal::warning(&format!(
            "a command names {}, which cannot be put in the reproduction: if it reads that file, have it read what it is fed",
            file.display()
        ));
    }
    if !pipeline.redacted().is_empty() {
        terminal::warning("the records are as they were stored, with their redacted fields masked");
    }
    let copied: Vec<String> = copied.iter().map(|file| file.display().to_string()).collect();
    if context.common.json {
        return terminal::print_json(
            &json!({"repro": path.display().to_string(), "records": records.len(), "files": copied}),
        );
    }
    let with = if copied.is_empty() { String::new() } else { format!(", with {}", copied.join(", ")) };
    let (count, file) = (words::count(records.len() as u64, "source record"), path.join(DEFAULT_FILE));
    terminal::note(&format!("Wrote {count}{with}. Try it: prober run -f {}", file.display()));
    Ok(())
}

/// The table `[dbt]`, if the queries run on its server, with paths that hold in any folder.
fn server_of(pipeline: &Pipeline) -> Option<BTreeMap<String, String>> {
    let mut dbt = pipeline.server()?.clone();
    for path in dbt.profiles_dir.iter_mut().chain([&mut dbt.project]) {
        *path = std::path::absolute(pipeline.folder.join(&path)).ok()?.display().to_string();
    }
    Some(dbt.keys())
}

/// For a query, the key `types` as its run settled it. A few records would not show the same.
fn types_read(dataset: &Dataset) -> Option<Table> {
    let types: serde_json::Value = serde_json::from_str(&dataset.column_types).ok()?;
    let input = |it: &serde_json::Value| Some((it["name"].as_str()?.into(), Value::try_from(&it["columns"]).ok()?));
    types["inputs"].as_array()?.iter().map(input).collect()
}

/// By dataset and position, which is the order in which they were captured.
fn source_records(answers: &[Answer]) -> Result<BTreeMap<(&str, u64), &Record>> {
    let mut records = BTreeMap::new();
    for answer @ Answer { sets, summary } in answers {
        let target = answer.subject().as_ref().map(record::id_of).unwrap_or_default();
        if sets.is_empty() && summary.sets_found == 0 && summary.records.is_empty() {
            return Err(Failure::Failed(format!("no set was found for {target}, so nothing would reproduce it")));
        }
        for record in sets.iter().flat_map(|set| &set.records).chain(&summary.records) {
            let at = record.r#ref.as_ref().filter(|_| !record.missing).ok_or_else(|| {
                Failure::Failed(format!("{target} needs {}, whose value is gone", record::id_of(record)))
            })?;
            records.insert((at.dataset.as_str(), at.position), record);
        }
    }
    Ok(records)
}

/// The operators from which `target` comes, in the order of the file, and the datasets at which they start.
fn upstream<'a>(
    pipeline: &'a Pipeline,
    target: &'a str,
    back_to: Option<&str>,
) -> (Vec<&'a Named<Operator>>, BTreeSet<&'a str>) {
    let (mut pending, mut crossed, mut sources) = (vec![target], BTreeSet::new(), BTreeSet::new());
    while let Some(name) = pending.pop() {
        match pipeline.writer(name).filter(|_| Some(name) != back_to) {
            Some(operator) if crossed.insert(operator.name()) => pending.extend(operator.inputs()),
            Some(_) => {}
            None => _ = sources.insert(name),
        }
    }
    (pipeline.operators.iter().filter(|operator| crossed.contains(operator.name())).collect(), sources)
}

/// The path of a dataset, if one of the operators that read it seems to open it there.
fn path_in_commands(pipeline: &Pipeline, operators: &[&Named<Operator>], dataset: &str) -> Option<PathBuf> {
    let (path, _) = pipeline.file_of(dataset)?;
    let mut readers = operators.iter().filter(|operator| operator.inputs().any(|input| input == dataset));
    let opens = |reader: &&Named<Operator>| {
        let settings = pipeline.for_sidecar(reader, &[], &|_| Layout::default());
        reader.names(&path) || !settings.outputs.is_empty() || names_file(&settings, &path)
    };
    readers.any(opens).then_some(path)
}

/// Whether a path is inside the reproduction's folder, and is not one that another of its files may take.
fn is_free(path: &Path, source: &str, sources: &BTreeSet<&str>) -> bool {
    let path = without_dots(path);
    let is_usual_for = |other: &&str| *other != source && path.with_extension("") == Path::new(SOURCES).join(other);
    path.components().all(|part| matches!(part, Component::Normal(_)))
        && [Path::new(DEFAULT_FILE), Path::new(SOURCES)].iter().all(|taken| path != *taken)
        && !sources.iter().any(is_usual_for)
}

fn without_dots(path: &Path) -> PathBuf {
    path.components().filter(|part| *part != Component::CurDir).collect()
}

/// Writes a source's file, at `own_path` if given, and gives the table that reads it back with nothing left to guess.
fn write_source(
    pipeline: &Pipeline,
    folder: &Path,
    own_path: Option<&Path>,
    dataset: &Dataset,
    records: Vec<&Record>,
) -> io::Result<Table> {
    let format = dataset.operator.as_ref().map(|operator| operator.format()).unwrap_or_default();
    let file = own_path.map_or_else(|| source::dataset_file(Path::new(SOURCES), &dataset.name, format), without_dots);
    let mut table = Table::from_iter([("path".into(), file.display().to_string().into())]);
    let mut bytes = Vec::new();
    if let Some(header) = dataset.header.as_ref().filter(|header| !header.raw.is_empty()) {
        bytes.extend_from_slice(&header.raw);
        let breaks = |text: &[u8]| text.iter().filter(|&&byte| byte == b'\n').count() as i64;
        let within_names: i64 = header.columns.iter().map(|name| breaks(name.as_bytes())).sum();
        table.insert("delimiter".into(), char::from(header.delimiter as u8).to_string().into());
        table.insert("header_row".into(), (breaks(&bytes) - within_names).max(1).into());
    }
    for record in records {
        bytes.extend_from_slice(&record.raw);
        bytes.push(b'\n');
    }
    let saved = own_path.and_then(|_| pipeline.file_of(&dataset.name)?.1).unwrap_or_default();
    if str::from_utf8(&bytes).is_err() || bytes.contains(&0) {
        table.insert("encoding".into(), "binary".into());
    } else if let Some(encoding) = saved.encoding.as_ref().filter(|label| !label.eq_ignore_ascii_case("utf-8")) {
        table.insert("encoding".into(), encoding.as_str().into());
    }
    let saved_format = match saved.container {
        Container::JsonArray if dataset.schema != SERIES => Some("json"),
        Container::Workbook => Some("xlsx"),
        _ => own_path.map(|_| format.name()),
    };
    table.extend(saved_format.map(|name| ("format".into(), name.into())));
    if let Some(source) = pipeline.source(&dataset.name).filter(|_| saved.container == Container::Workbook) {
        table.extend(source.sheet.as_deref().map(|sheet| ("sheet".into(), sheet.into())));
        table.extend(source.header_row.map(|row| ("header_row".into(), row.into())));
    }
    if let Some(source) = pipeline.source(&dataset.name).filter(|source| !source.columns.is_empty()) {
        table.insert("columns".into(), source.columns.clone().into());
    }
    if !pipeline.redacted().is_empty() {
        table.insert("redact".into(), pipeline.redacted().into());
    }

    let (lines, fed) = (NamedTempFile::new_in(folder)?, NamedTempFile::new_in(folder)?);
    let rows = |file: &NamedTempFile| Rows { path: file.path().into(), schema: dataset.schema.to_vec() };
    fs::write(&lines, bytes)?;
    rows(&lines).encode(format, fed.as_file())?;
    let file = folder.join(file);
    file.parent().map_or(Ok(()), fs::create_dir_all)?;
    // Another source may be a sheet of the same workbook. The original's other sheets are not given away.
    if file.is_file() {
        fs::rename(&file, &lines)?;
        return saved.write(&[rows(&fed)], lines.path(), true, &file).map(|()| table);
    }
    let like = own_path.map(|path| pipeline.folder.join(path)).unwrap_or_default();
    saved.write(&[rows(&fed)], &like, false, &file).map(|()| table)
}

/// The command, with absolute paths for the `files` that are not copied because they are hidden or outside the folder.
fn relocated(pipeline: &Pipeline, command: &CommandLine, files: &[String]) -> Value {
    let stays =
        |name: &&String| !name.starts_with('/') && name.split('/').any(|part| part.starts_with('.') && part != ".");
    let absolute = |name: &str| {
        let folder = pipeline.folder.canonicalize().unwrap_or_else(|_| pipeline.folder.clone());
        folder.join(name).display().to_string()
    };
    let moved = |word: &str| files.iter().filter(stays).any(|name| name == word).then(|| absolute(word));
    match command {
        CommandLine::Words(words) => {
            words.iter().map(|word| moved(word).unwrap_or(word.clone())).collect::<Vec<_>>().into()
        }
        CommandLine::Shell(script) => {
            let word = |word: &str| {
                let quoted =
                    moved(word.trim_matches(['"', '\''])).and_then(|path| Some(shlex::try_quote(&path).ok()?.into()));
                quoted.unwrap_or(word.to_owned())
            };
            script.split(' ').map(word).collect::<Vec<String>>().join(" ").into()
        }
    }
}

fn copy_files(from: &Path, files: &BTreeSet<PathBuf>, to: &Path) -> io::Result<()> {
    for file in files {
        let copy = to.join(file);
        copy.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::copy(from.join(file), copy)?;
    }
    Ok(())
}
