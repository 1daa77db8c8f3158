//! Running the operators through scratch files, each as soon as its inputs are whole.
//!
//! One that can read a stream starts sooner, beside its input's writer. Nothing of it is shown or stored until the moment
//! at which it would otherwise have started, so a failure before then leaves no trace of it.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, IsTerminal, Read, Write},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use prober_proto::v1::{Format, Warning};
use prober_sidecar::{
    CaptureSettings, Captured, Command, Layout, Outcome, OutputFile, Verdict,
    internal::{Growing, Reading, Supply, may_stream, run_operator_on, unpack},
};
use tempfile::TempDir;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::{
    forks::Forks,
    screen::{Output, Remarks, Screen},
    withheld::Withheld,
};
use crate::{
    failure::{Failure, Result},
    pipeline::{Named, Operator, Pipeline},
    render::basis,
    source::{self, Prepared},
    terminal::{self, Spinner},
    words,
};

/// What the stages of one run share.
pub(super) struct Stages {
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) sources: HashMap<String, Prepared>,
    pub(super) settings: CaptureSettings,
    /// The dataset that goes to stdout, unless it is a file.
    pub(super) printed: Option<String>,
    pub(super) screen: Arc<Screen>,
    pub(super) scratch: Arc<TempDir>,
    pub(super) cancel: CancellationToken,
    /// For each dataset that has just one reader.
    pub(super) readings: HashMap<String, Reading>,
    /// The datasets that have turned out to be binary data.
    pub(super) binary: Mutex<Vec<String>>,
    /// As [`Outcome::column_types`], by operator.
    pub(super) column_types: Mutex<HashMap<String, String>>,
    pub(super) forks: Option<Forks>,
}

impl Stages {
    /// Gives how many records were captured. The first failure stops the other stages.
    pub(super) async fn run(self: Arc<Self>) -> Result<u64> {
        let _stop_operators = self.cancel.clone().drop_guard();
        let mut tasks = JoinSet::new();
        let start = |tasks: &mut JoinSet<_>, name: &str, growing: Option<Growing>| {
            let (stages, name) = (self.clone(), name.to_owned());
            tasks.spawn_blocking(move || stages.stage(&name, growing.as_ref()).map(|captured| (name, captured)));
        };
        self.pipeline.sources.iter().for_each(|source| start(&mut tasks, source.name(), None));
        let mut whole: Vec<String> = self.sources.keys().cloned().collect();
        let (mut waiting, mut running): (Vec<_>, Vec<&str>) = (self.pipeline.operators.iter().collect(), Vec::new());
        let (mut records, mut failure, mut early) = (0, None, Vec::<(&Named<Operator>, Growing)>::new());
        // A query only computes, and the tests of a dbt project would otherwise start by the hundred.
        let most_queries = 2 * std::thread::available_parallelism().map_or(1, usize::from);
        let mut ticks = tokio::time::interval(Spinner::TICK);
        loop {
            let is_ready = |operator: &Named<Operator>| {
                failure.is_none() && operator.inputs().all(|input| whole.iter().any(|name| name == input))
            };
            early.extract_if(.., |(operator, _)| is_ready(operator)).for_each(|(_, growing)| growing.set_whole());
            let queries = running.iter().filter(|name| self.pipeline.operator(name).is_some_and(|it| it.is_sql()));
            let mut places = queries.count()..most_queries;
            let mut has_place = |operator: &Named<Operator>| !operator.is_sql() || places.next().is_some();
            for operator in waiting.extract_if(.., |operator| is_ready(operator) && has_place(operator)) {
                running.push(operator.name());
                start(&mut tasks, operator.name(), None);
            }
            for operator in waiting.extract_if(.., |operator| failure.is_none() && self.has_stream(operator)) {
                let growing = Growing::default();
                running.push(operator.name());
                start(&mut tasks, operator.name(), Some(growing.clone()));
                early.push((operator, growing));
            }
            let finished = tokio::select! {
                finished = tasks.join_next() => finished,
                _ = ticks.tick() => {
                    self.show(&running, waiting.len());
                    continue;
                }
            };
            let Some(finished) = finished else { return failure.map_or(Ok(records), Err) };
            match finished.unwrap_or_else(|error| Err(Failure::Failed(format!("a stage ended abruptly: {error}")))) {
                Ok((name, captured)) => {
                    self.warn_of(&name, captured);
                    records += captured.records;
                    running.retain(|other| *other != name);
                    whole.extend(self.pipeline.operator(&name).into_iter().flat_map(Named::datasets).map(Into::into));
                }
                Err(cause) => {
                    failure.get_or_insert(cause);
                    self.cancel.cancel();
                }
            }
        }
    }

    fn has_stream(&self, operator: &Named<Operator>) -> bool {
        self.pipeline.streams_from(operator).is_some_and(|writer| may_stream(&self.file_of(writer.name())))
    }

    fn show(&self, running: &[&str], waiting: usize) {
        let total = self.pipeline.operators.len();
        self.screen.progress(&match running {
            [] => "storing the records".into(),
            _ => format!("running {} · {} of {total} done", running.join(", "), total - waiting - running.len()),
        });
    }

    fn warn_of(&self, name: &str, captured: Captured) {
        if captured.records == 0 && self.sources.contains_key(name) {
            self.screen.aside(|| terminal::warning(&format!("the source `{name}` has no records")));
        }
        if captured.lost > 0 {
            let lost = words::count(captured.lost, "record");
            let message =
                format!("{lost} of `{name}` passed through but could not be kept: answers will tell of a gap");
            self.screen.aside(|| terminal::warning(&message));
        }
    }

    fn stage(&self, name: &str, growing: Option<&Growing>) -> Result<Captured> {
        match self.pipeline.operator(name) {
            Some(operator) => self.run_operator(operator, growing).inspect_err(|_| {
                // Its failure must not cut short its input's writer, or be told in place of that one's.
                growing.into_iter().for_each(|growing| growing.wait(&self.cancel));
            }),
            None => self.sources[name]
                .capture(name, self.pipeline.redacted(), &self.reading(name), &self.settings)
                .map_err(in_stage(name)),
        }
    }

    fn run_operator(&self, operator: &Named<Operator>, growing: Option<&Growing>) -> Result<Captured> {
        let name = operator.name();
        let mut settings = self.pipeline.for_sidecar(operator, &self.before(operator), &|input| self.layout_of(input));
        if let Command::Sql(sql) = &mut settings.command {
            sql.forks = self.forks.as_ref().map(Forks::address);
        }
        let column_types = || self.column_types.lock().unwrap_or_else(PoisonError::into_inner);
        for input in &mut settings.inputs {
            input.column_types = column_types().get(&input.dataset).cloned().unwrap_or_default();
        }
        let files: Vec<PathBuf> = settings.all_inputs().map(|input| self.file_of(&input.dataset)).collect();
        let reading = operator.inputs().next().map(|input| self.reading(input)).unwrap_or_default();
        let remarks = || Withheld::new(Remarks::new(name, &self.screen), growing, self.scratch.path());
        let run = |stdout: &mut (dyn Write + Send)| {
            let (supply, mut stderr) = (Supply { files: &files, growing, reading: &reading }, remarks());
            let outcome = run_operator_on(&settings, supply, &self.settings, stdout, &mut stderr, &self.cancel);
            drop(stderr.finish());
            judge(operator, outcome.map_err(in_stage(name))?)
        };
        let outcome = if settings.outputs.is_empty() {
            self.keeping_stdout(operator, growing, run)?
        } else {
            let mut log = remarks();
            let outcome = self.keeping_files(&settings.outputs, || run(&mut log));
            drop(log.finish());
            outcome?
        };
        self.remark_on(operator, &outcome);
        self.binary().extend(outcome.binary);
        column_types().insert(name.into(), outcome.column_types);
        Ok(outcome.captured)
    }

    fn keeping_stdout(
        &self,
        operator: &Named<Operator>,
        growing: Option<&Growing>,
        run: impl FnOnce(&mut (dyn Write + Send)) -> Result<Outcome>,
    ) -> Result<Outcome> {
        let (name, own) = (operator.name(), self.file_of(operator.name()));
        let is_kept = self.pipeline.is_read(name) || operator.output().is_some();
        let file = is_kept.then(|| File::create(&own)).transpose().map_err(Failure::file("write", &own))?;
        let is_unreadable = operator.format() == Format::Parquet && io::stdout().is_terminal();
        let is_printed = self.printed.as_deref() == Some(name) && !is_unreadable;
        let printed = Output::new(is_printed.then_some(&self.screen));
        let mut printed = Withheld::new(printed, growing.filter(|_| is_printed), self.scratch.path());
        // Any other program may mind being kept waiting.
        let may_wait = operator.is_filter() && operator.timeout.is_none();
        let reading = if may_wait { self.reading(name) } else { Reading::default() };
        let outcome = run(&mut reading.in_step(Both(file, &mut printed)));
        let (trouble, outcome) = (printed.finish().map_or_else(Some, Output::finish), outcome?);
        if let Some(output) = operator.output().map(|output| self.pipeline.folder.join(output)) {
            publish(&own, &output).map_err(Failure::file("write", &output))?;
        }
        trouble.map_or(Ok(outcome), |error| Err(Failure::stdout(error)))
    }

    /// Later operators are fed copies, because one of them may move or change the files.
    fn keeping_files(&self, outputs: &[OutputFile], run: impl FnOnce() -> Result<Outcome>) -> Result<Outcome> {
        let paths: Vec<PathBuf> = outputs.iter().map(|output| self.pipeline.folder.join(&output.file)).collect();
        for folder in paths.iter().filter_map(|path| path.parent()) {
            fs::create_dir_all(folder).map_err(Failure::file("make", folder))?;
        }
        let outcome = run()?;
        for (output, path) in outputs.iter().zip(&paths).filter(|(output, _)| self.pipeline.is_read(&output.dataset)) {
            let copy = || io::copy(&mut unpack(File::open(path)?)?, &mut File::create(self.file_of(&output.dataset))?);
            copy().map_err(Failure::file("copy", path))?;
        }
        Ok(outcome)
    }

    fn reading(&self, dataset: &str) -> Reading {
        self.readings.get(dataset).cloned().unwrap_or_default()
    }

    fn binary(&self) -> MutexGuard<'_, Vec<String>> {
        self.binary.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The operators whose binary data it reads, each after those whose binary data that one reads.
    fn before(&self, operator: &Named<Operator>) -> Vec<String> {
        let mut steps = Vec::new();
        let binary: Vec<&str> = operator.inputs().filter(|input| self.binary().iter().any(|it| it == input)).collect();
        for writer in binary.into_iter().filter_map(|input| self.pipeline.writer(input)) {
            for step in self.before(writer).into_iter().chain([writer.name().to_owned()]) {
                if !steps.contains(&step) {
                    steps.push(step);
                }
            }
        }
        steps
    }

    fn remark_on(&self, operator: &Named<Operator>, outcome: &Outcome) {
        let (name, warn) = (operator.name(), |message: String| self.screen.aside(|| terminal::warning(&message)));
        for dataset in &outcome.binary {
            let readers = self.pipeline.operators.iter().filter(|reader| reader.inputs().any(|it| it == dataset));
            let readers = Vec::from_iter(readers.map(|reader| format!("`{}`", reader.name()))).join(" and with ");
            let mut start = [0; 4];
            let is_read = File::open(self.file_of(dataset)).and_then(|mut it| it.read_exact(&mut start)).is_ok();
            let fate = match readers.is_empty() {
                true => "it is not captured".into(),
                false => format!("`{name}` is explained as one step with {readers}"),
            };
            let hint = if is_read && start == *b"PAR1" { r#". To see its rows, set format = "parquet""# } else { "" };
            warn(format!("`{dataset}` is binary data, which has no records, so {fate}{hint}"));
        }
        for file in &outcome.untouched {
            warn(format!(
                "`{name}` did not write {}, so its earlier contents are taken for its output",
                file.display()
            ));
        }
        if let [first, ..] = &outcome.uncaptured_files[..] {
            let (files, path) = (outcome.uncaptured_files.join(", "), toml::Value::from(first.as_str()));
            warn(format!(
                "`{name}` wrote no records on stdout, but wrote {files}. To capture that, add outputs = {{ {name} = \
                 {path} }} and run the pipeline again"
            ));
        }
    }

    fn file_of(&self, dataset: &str) -> PathBuf {
        source::dataset_file(self.scratch.path(), dataset, self.layout_of(dataset).format)
    }

    fn layout_of(&self, dataset: &str) -> Layout {
        let Some(writer) = self.pipeline.writer(dataset) else { return self.sources[dataset].layout };
        let file = writer.outputs().into_iter().find(|output| output.dataset == dataset);
        file.map_or(writer.format().into(), |file| file.layout)
    }
}

/// Writes to a file, if there is one, and to another writer.
struct Both<W>(Option<File>, W);

impl<W: Write> Write for Both<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.iter_mut().try_for_each(|file| file.write_all(bytes))?;
        self.1.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.flush()
    }
}

fn in_stage(name: &str) -> impl FnOnce(prober_sidecar::Error) -> Failure {
    move |error| {
        Failure::Failed(match error {
            // The sidecar's remedy is to flush its spool, but a run's spool goes with its scratch files.
            prober_sidecar::Error::Undelivered(message) => {
                let cause = message.split("; `prober-sidecar flush`").next().unwrap_or_default();
                format!("`{name}` was not stored: {cause}; then run the pipeline again")
            }
            error => format!("`{name}`: {error}"),
        })
    }
}

fn judge(operator: &Named<Operator>, outcome: Outcome) -> Result<Outcome> {
    let name = operator.name();
    let said = if outcome.stderr.is_empty() { "It wrote nothing on stderr" } else { "Its stderr is above" };
    let message = match (outcome.verdict, outcome.status.code()) {
        (Verdict::Succeeded, _) => return Ok(outcome),
        (Verdict::TimedOut, _) => format!("the operator `{name}` ran past its `timeout`: raise that, or speed it up"),
        (_, Some(_)) if operator.is_sql() => format!("the query of `{name}` failed. {said}"),
        (_, Some(code @ (126 | 127))) => {
            format!("the operator `{name}` failed with exit status {code}: check that its command can be run. {said}")
        }
        (_, Some(code)) => format!(
            "the operator `{name}` failed with exit status {code}. {said}. If that is no failure, set ok_exit_codes = \
             [{code}]"
        ),
        (_, None) => format!("the operator `{name}` was ended by {}. {said}", outcome.status),
    };
    let asking = Warning { next_command: vec!["why".into(), name.into(), "--fails".into()], ..Warning::default() };
    let may_be_a_record = operator.may_replay() && !matches!(outcome.status.code(), Some(126 | 127));
    Err(match basis::next_command(&asking).filter(|_| may_be_a_record) {
        Some(next) => Failure::Operator { message, next },
        None => Failure::Failed(message),
    })
}

/// Only a whole output reaches the user's file: a failed run leaves the last one in place.
fn publish(from: &Path, to: &Path) -> io::Result<()> {
    to.parent().map_or(Ok(()), fs::create_dir_all)?;
    io::copy(&mut File::open(from)?, &mut File::create(to)?).map(drop)
}
