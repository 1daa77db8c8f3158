//! Running the operators through scratch files, each as soon as its inputs are whole.

use std::{
    collections::HashMap,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use prober_sidecar::{CaptureSettings, Captured, Layout, Outcome, Verdict};
use tempfile::TempDir;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::screen::{Output, Remarks, Screen};
use crate::{
    failure::{Failure, Result},
    pipeline::{Named, Operator, Pipeline},
    source::{self, Prepared},
    terminal::{self, Spinner},
    words,
};

/// What the stages of one run share.
pub(super) struct Stages {
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) sources: HashMap<String, Prepared>,
    pub(super) settings: CaptureSettings,
    /// The operator whose output goes to stdout.
    pub(super) printed: Option<String>,
    pub(super) screen: Arc<Screen>,
    pub(super) scratch: Arc<TempDir>,
    pub(super) cancel: CancellationToken,
}

impl Stages {
    /// Gives how many records were captured. The first failure stops the other stages.
    pub(super) async fn run(self: Arc<Self>) -> Result<u64> {
        let _stop_operators = self.cancel.clone().drop_guard();
        let mut tasks = JoinSet::new();
        let start = |tasks: &mut JoinSet<_>, name: &str| {
            let (stages, name) = (self.clone(), name.to_owned());
            tasks.spawn_blocking(move || stages.stage(&name).map(|captured| (name, captured)));
        };
        self.pipeline.sources.iter().for_each(|source| start(&mut tasks, source.name()));
        let mut whole: Vec<String> = self.sources.keys().cloned().collect();
        let (mut waiting, mut running): (Vec<_>, Vec<&str>) = (self.pipeline.operators.iter().collect(), Vec::new());
        let (mut records, mut failure) = (0, None);
        let mut ticks = tokio::time::interval(Spinner::TICK);
        loop {
            let is_ready = |operator: &mut &Named<Operator>| {
                failure.is_none() && operator.inputs().all(|input| whole.iter().any(|name| name == input))
            };
            for operator in waiting.extract_if(.., is_ready) {
                running.push(operator.name());
                start(&mut tasks, operator.name());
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
                    whole.push(name);
                }
                Err(cause) => {
                    failure.get_or_insert(cause);
                    self.cancel.cancel();
                }
            }
        }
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

    fn stage(&self, name: &str) -> Result<Captured> {
        match self.pipeline.operator(name) {
            Some(operator) => self.run_operator(operator),
            None => self.sources[name].capture(name, self.pipeline.redacted(), &self.settings).map_err(in_stage(name)),
        }
    }

    fn run_operator(&self, operator: &Named<Operator>) -> Result<Captured> {
        let name = operator.name();
        let files: Vec<PathBuf> = operator.inputs().map(|input| self.file_of(input)).collect();
        let own = self.file_of(name);
        let is_kept = self.pipeline.is_read(name) || operator.output().is_some();
        let file = is_kept.then(|| File::create(&own)).transpose().map_err(Failure::file("write", &own))?;
        let mut stdout = Output::new(file, (self.printed.as_deref() == Some(name)).then_some(&self.screen));
        let settings = self.pipeline.for_sidecar(operator, |input| self.layout_of(input));
        let stderr = Remarks::new(name, &self.screen);
        let outcome =
            prober_sidecar::run_operator(&settings, &files, &self.settings, &mut stdout, stderr, &self.cancel);
        let trouble = stdout.finish();
        let captured = judge(name, outcome.map_err(in_stage(name))?)?;
        if let Some(output) = operator.output().map(|output| self.pipeline.folder.join(output)) {
            publish(&own, &output).map_err(Failure::file("write", &output))?;
        }
        trouble.map_or(Ok(captured), |error| Err(Failure::stdout(error)))
    }

    fn file_of(&self, dataset: &str) -> PathBuf {
        source::dataset_file(self.scratch.path(), dataset, self.layout_of(dataset).format)
    }

    fn layout_of(&self, dataset: &str) -> Layout {
        match self.pipeline.operator(dataset) {
            Some(operator) => operator.format().into(),
            None => self.sources[dataset].layout,
        }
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

fn judge(name: &str, outcome: Outcome) -> Result<Captured> {
    let said = if outcome.stderr.is_empty() { "It wrote nothing on stderr" } else { "Its stderr is above" };
    Err(Failure::Failed(match (outcome.verdict, outcome.status.code()) {
        (Verdict::Succeeded, _) => return Ok(outcome.captured),
        (Verdict::TimedOut, _) => format!("the operator `{name}` ran past its `timeout`: raise that, or speed it up"),
        (_, Some(code @ (126 | 127))) => {
            format!("the operator `{name}` failed with exit status {code}: check that its command can be run. {said}")
        }
        (_, Some(code)) => format!(
            "the operator `{name}` failed with exit status {code}. {said}. If that is no failure, set ok_exit_codes = \
             [{code}]"
        ),
        (_, None) => format!("the operator `{name}` was ended by {}. {said}", outcome.status),
    }))
}

/// Only a whole output reaches the user's file: a failed run leaves the last one in place.
fn publish(from: &Path, to: &Path) -> io::Result<()> {
    to.parent().map_or(Ok(()), fs::create_dir_all)?;
    io::copy(&mut File::open(from)?, &mut File::create(to)?).map(drop)
}
