//! `prober run`.

mod database;
mod forks;
mod screen;
mod stages;
mod withheld;

use std::{
    collections::HashMap,
    env, fs,
    io::{self, IsTerminal},
    path::{self, Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use prober_proto::{check_name, v1::RunRef};
use prober_sidecar::{CaptureSettings, OnFull, internal::Reading};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use self::{database::Found, forks::Forks, screen::Screen, stages::Stages};
use crate::{
    failure::{Failure, Result},
    pipeline::{Named, Pipeline, Source},
    session::{Context, Session},
    source::{self, Prepared},
    terminal::{self, Spinner},
    words,
};

/// Nobody asks about a stage before it ends, and blocks cut only by size are the same for writer and reader, so the
/// store keeps them once.
const FLUSH_INTERVAL: Duration = Duration::from_secs(3600);
const FLUSH_DEADLINE: Duration = Duration::from_secs(300);

pub(super) async fn run(context: &Context, overrides: &[(String, PathBuf)]) -> Result {
    let started = Instant::now();
    let pipeline = Arc::new(Pipeline::load(&context.file())?);
    let found = find_sources(&pipeline, overrides)?;
    let forks = Forks::start(&pipeline);
    let session = open_run(context, &pipeline).await?;
    let scratch = Arc::new(scratch_folder(context)?);
    let screen = Arc::new(Screen::new());
    // Every source is read before anything is captured, so a bad one leaves no half of a run.
    let (found, copies) = database::fetch(&pipeline, found, scratch.path(), &screen).await?;
    let sources = prepare_sources(&pipeline, found, &scratch, &screen).await?;
    drop(copies);

    let RunRef { pipeline: name, run } = &session.run;
    let mut settings = CaptureSettings::new(session.dialer.clone(), scratch.path().join(".spool"), name, run);
    (settings.flush_interval, settings.flush_deadline) = (FLUSH_INTERVAL, FLUSH_DEADLINE);
    (settings.on_full, settings.redact_key) = (OnFull::Block, context.redact_key()?);
    settings.traceparent = prober_telemetry::traceparent(&tracing::Span::current()).unwrap_or_default();
    settings.share_blocks(scratch.path()).map_err(Failure::file("write in", scratch.path()))?;
    let last = pipeline.result().map(str::to_owned);
    let printed = last.clone().filter(|_| !context.common.json);
    let cancel = CancellationToken::new();
    let readings = pipeline.read_once().map(|it| (it.into(), Reading::default())).collect();
    let typed = pipeline.sources.iter().filter_map(|source| Some((source.name().into(), source.column_types()?)));
    let (binary, column_types) = (Mutex::default(), Mutex::new(typed.collect()));
    let tests = Vec::from_iter(pipeline.operators.iter().filter(|it| it.test).map(|it| it.name().to_owned()));
    let stages =
        Stages { pipeline, sources, settings, printed, screen, scratch, cancel, readings, binary, column_types, forks };
    let records = Arc::new(stages).run().await?;

    tell_of_tests(&session, &tests).await;
    if context.common.json {
        return super::runs::describe(context, &session).await;
    }
    if io::stderr().is_terminal() {
        let (records, time) = (words::count(records, "record"), words::duration(started.elapsed()));
        let next = last.map(|last| format!(" Ask about one with `prober why {last} TEXT`.")).unwrap_or_default();
        terminal::note(&format!("Captured {records} in {time}, as the run {run}.{next}"));
    }
    Ok(())
}

async fn tell_of_tests(session: &Session, tests: &[String]) {
    if tests.is_empty() {
        return;
    }
    // A token may be one that captures but cannot read.
    let datasets = session.get_run().await.map(|run| run.datasets).unwrap_or_default();
    for test in datasets.iter().filter(|dataset| dataset.records > 0 && tests.contains(&dataset.name)) {
        let (name, rows) = (&test.name, words::count(test.records, "row"));
        terminal::warning(&format!("a test fails with {rows}: `prober why {name}` finds the source rows"));
    }
}

/// In the order of the pipeline's sources, with `None` for those that are still in a database.
fn find_sources(pipeline: &Pipeline, overrides: &[(String, PathBuf)]) -> Result<Vec<Option<Found>>> {
    let stdin = Path::new(source::STDIN);
    for (index, (name, path)) in overrides.iter().enumerate() {
        let wrong = |cause: String| Err(Failure::Usage(format!("--source {name}={}: {cause}", path.display())));
        if pipeline.source(name).is_none() {
            let remedy = words::suggest(name, pipeline.sources.iter().map(Named::name));
            return wrong(format!("the pipeline has no source `{name}`: {remedy}"));
        } else if overrides[..index].iter().any(|(other, read)| other == name || (read == stdin && path == stdin)) {
            return wrong("give each source once, and stdin to only one".into());
        } else if path != stdin && !path.exists() {
            return wrong("there is no such file or folder".into());
        } else if let Some(operator) = pipeline.reader_by_path(name) {
            return wrong(format!("the command of `{operator}` names the usual file: have it read what it is fed"));
        }
    }
    let find = |source: &Named<Source>| match overrides.iter().find(|(name, _)| name == source.name()) {
        Some((_, path)) => Ok(Some(Found { path: path.clone(), cited: path.clone() })),
        None if source.is_in_database() => Ok(None),
        None => Ok(pipeline.locate(source).map(|cited| Some(Found { path: pipeline.folder.join(&cited), cited }))?),
    };
    pipeline.sources.iter().map(find).collect()
}

/// Connects, and names a run that is not there yet.
async fn open_run(context: &Context, pipeline: &Pipeline) -> Result<Session> {
    let run = RunRef {
        pipeline: context.common.pipeline.clone().unwrap_or_else(|| pipeline.name.clone()),
        run: context.common.run.clone().unwrap_or_else(fresh_name),
    };
    let named = check_name("pipeline", &run.pipeline).and(check_name("run", &run.run));
    named.map_err(|error| Failure::Usage(error.to_string()))?;
    let session = Session::connect(context.dialer()?, run).await?;
    // A token that may capture but not read cannot check, and need not.
    if context.common.run.is_some() && session.get_run().await.is_ok() {
        let name = &session.run.run;
        return Err(Failure::Usage(format!(
            "there is already a run named {name}: choose another name, or first run `prober delete --run {name}`"
        )));
    }
    Ok(session)
}

/// The time in UTC, and a few digits that keep apart runs of the same second.
fn fresh_name() -> String {
    let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let salt = getrandom::u32().unwrap_or_else(|_| std::process::id()) as u16;
    format!("{}-{salt:04x}", time.replace('T', "-").replace([':', 'Z'], ""))
}

/// Beside the store where there is one: the system's temporary folder is often in memory.
fn scratch_folder(context: &Context) -> Result<TempDir> {
    let parent = if context.embedded().is_some() { context.home().scratch() } else { env::temp_dir() };
    let mut builder = tempfile::Builder::new();
    builder.prefix("prober-").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    let made = fs::create_dir_all(&parent).and_then(|()| builder.tempdir_in(path::absolute(&parent)?));
    made.map_err(Failure::file("make a scratch folder in", &parent))
}

async fn prepare_sources(
    pipeline: &Arc<Pipeline>,
    found: Vec<Found>,
    scratch: &TempDir,
    screen: &Screen,
) -> Result<HashMap<String, Prepared>> {
    let tasks = found.into_iter().enumerate().map(|(index, Found { path, cited })| {
        let (pipeline, folder) = (pipeline.clone(), scratch.path().to_owned());
        let (done, task) = tokio::sync::oneshot::channel();
        // Not a blocking task: Ctrl-C would wait for one that is reading an idle pipe.
        std::thread::spawn(move || {
            let source = &pipeline.sources[index];
            let _ = done.send(source::prepare(source.name(), source, &path, &cited, &folder));
        });
        task
    });
    let mut prepared = HashMap::new();
    for (mut task, source) in tasks.collect::<Vec<_>>().into_iter().zip(&pipeline.sources) {
        let finished = loop {
            match tokio::time::timeout(Spinner::TICK, &mut task).await {
                Ok(finished) => break finished,
                Err(_) => screen.progress(&format!("reading {}", source.name())),
            }
        };
        let ready = finished.map_err(Failure::file("read", source.written_path()))??;
        screen.aside(|| ready.warnings.iter().for_each(|warning| terminal::warning(warning)));
        prepared.insert(source.name().to_owned(), ready);
    }
    Ok(prepared)
}
