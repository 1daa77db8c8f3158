//! The captures of one execution: one for each dataset that the operator writes, all with the same inputs.
//!
//! So to the collector each dataset has an operator of its own. It stores equal blocks once.

use std::thread;

use prober_proto::v1::Failure;

use super::{Capture, Execution, Report, Subject, Tap};
use crate::{CaptureSettings, Error, Layout, Operator};

/// In the order of [`Operator::datasets`].
pub(crate) struct Captures(Vec<Capture>);

impl Captures {
    /// `subject` describes the operator as if it wrote its stdout.
    pub(crate) fn start(
        settings: &CaptureSettings,
        subject: Subject,
        operator: &Operator,
        execution: Execution,
    ) -> Result<Self, Error> {
        let start = |dataset: &str| {
            let mut subject = subject.clone();
            let described = &mut subject.operator;
            if let Some(output) = operator.output_file(dataset) {
                (described.name, described.format) = (dataset.into(), output.layout.format.into());
                described.file = output.file.to_string_lossy().into_owned();
            }
            if dataset != operator.name || !operator.before.is_empty() {
                described.steps = operator.steps().map(|step| step.name.clone()).collect();
            }
            Capture::start(settings, subject, execution.clone())
        };
        operator.datasets().map(start).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Capture> {
        self.0.iter()
    }

    pub(crate) fn only(&self) -> Option<&Capture> {
        self.0.first().filter(|_| self.0.len() == 1)
    }

    /// A tap on an input of them all.
    pub(crate) fn tap(&self, port: usize, layout: Layout) -> Tap {
        let redactor = self.0.first().and_then(|capture| capture.redactor.clone());
        Tap::new(self.iter().map(Capture::queue).collect(), port, layout, redactor)
    }

    /// If there is no record, tells the collector of the files that `find` gives, and gives them too.
    pub(crate) fn note_uncaptured(&self, find: impl FnOnce() -> Vec<String>) -> Vec<String> {
        let is_empty = |only: &&Capture| !only.is_discarded() && only.queue().lock().next_position(0) == 1;
        let Some(only) = self.only().filter(is_empty) else { return Vec::new() };
        let files = find();
        only.queue().lock().set_uncaptured(files.clone());
        files
    }

    /// As `End.column_types`.
    pub(crate) fn set_column_types(&self, types: &str) {
        self.iter().for_each(|capture| capture.queue().lock().set_column_types(types.into()));
    }

    /// How many of their reports' lost records are repeats: inputs that one of the others lacks too.
    pub(crate) fn repeated_losses(&self) -> u64 {
        let skipped = Vec::from_iter(self.iter().filter(|it| !it.is_discarded()).map(|it| it.queue().skipped_inputs()));
        skipped.iter().sum::<u64>() - skipped.iter().max().unwrap_or(&0)
    }

    /// Ends those that were not discarded. They wait for the collector at the same time.
    pub(crate) fn finish(
        self,
        failure: Option<Failure>,
        exit_code: i32,
        interrupted: impl Fn() -> bool + Sync,
    ) -> Vec<Report> {
        let mut kept: Vec<Capture> = self.0.into_iter().filter(|capture| !capture.is_discarded()).collect();
        let finish = |capture: Capture| capture.finish(failure.clone(), exit_code, &interrupted);
        let last = kept.pop();
        thread::scope(|scope| {
            let others: Vec<_> = kept.into_iter().map(|capture| scope.spawn(|| finish(capture))).collect();
            let last = last.map(finish);
            others.into_iter().filter_map(|other| other.join().ok()).chain(last).collect()
        })
    }
}
