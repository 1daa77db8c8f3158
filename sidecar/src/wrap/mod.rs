//! Stands in a pipeline where an operator stood, and captures what passes.

mod fifo;
mod file;
mod init;
mod inputs;
mod operand;
mod outputs;
mod signals;
mod streams;
mod trail;

use std::{
    convert::Infallible,
    fs::File,
    io::{self, IsTerminal},
    os::unix::process::{CommandExt, ExitStatusExt},
    path::PathBuf,
    process::{ExitStatus, Stdio},
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

pub(crate) use init::serve_as_init;
use inputs::{Feed, Plumbing};
use outputs::Outputs;
use prober_syscalls::inherited;
pub(crate) use signals::exit_as;
use signals::{Caught, Forwarder};

use crate::{
    CancellationToken, CaptureSettings, Error, OnFull, Operator, ReplaySettings, background,
    capture::{Captures, Execution, Subject},
    command::{Words, describe, exit_code, failure, set_variables},
    environment::Environment,
    fingerprint::Fingerprint,
    pump::{Latch, enlarge},
    replay::{Process, serve_in_background},
    specs::SpecFile,
    written::{Before, Contents},
};

pub(crate) struct Wrap {
    pub(crate) operator: Operator,
    pub(crate) settings: CaptureSettings,
    pub(crate) replay: Option<ReplaySettings>,
    pub(crate) partition: String,
    /// A file that gets a copy of the output.
    pub(crate) output: Option<PathBuf>,
}

impl Wrap {
    /// Inside a replay of some outer operator, whose records must never reach a captured run.
    pub(crate) fn become_operator(self) -> Result<Infallible, Error> {
        Words::of(&self.operator).spawn(|mut command| {
            let files = self.operator.inputs.iter().filter_map(|input| Some((&*input.dataset, input.file.as_deref()?)));
            set_variables(&mut command, files, "/dev/null".as_ref(), "");
            Err(inherited::pass_on(command.env("PROBER_REPLAY", "1")).exec())
        })
    }

    pub(crate) fn run(self) -> Result<ExitStatus, Error> {
        let Self { operator, settings, replay, partition, output } = self;
        let fingerprint = Fingerprint::of(&operator);
        let mut described = describe(&operator, &fingerprint.digest);
        let (mut words, mut plumbing) = (Words::of(&operator), Plumbing::new(&operator));
        let feeds = operator.inputs.iter().zip(&mut described.inputs);
        let feeds =
            feeds.map(|(input, described)| plumbing.add(input, described, &mut words, fingerprint.reads_variables));
        let feeds = feeds.collect::<Result<Vec<_>, _>>()?;
        if described.inputs.iter().filter(|input| !input.by_name).count() > 1 {
            return Err(Error::Settings("only one input can be stdin: give the others as --input DATASET=FILE".into()));
        }
        let environment = Environment::of(&operator, &fingerprint);
        described.environment = Some(environment.describe(&settings.pipeline, settings.redact_key.as_deref()));
        let execution = Execution::begin(&settings, &operator.name)?;
        let copy = output.map(|path| File::create(&path).map_err(Error::io(format!("write {}", path.display()))));
        let (copy, caught, ended) = (copy.transpose()?, Caught::new()?, Arc::new(Latch::new()?));
        let (specs, before) = (Arc::new(SpecFile::new(&described.inputs)), Before::new(&operator, &fingerprint));
        let outputs = Outputs::of(&operator);

        // Only exit status 1 needs stderr watched, and that is not worth an operator's colours and progress bars.
        let watches_stderr = operator.ok_exit_codes.is_empty() && !io::stderr().is_terminal();
        let (mut child, stdout, stderr) = words.spawn(|mut command| {
            let files = plumbing.files.iter().map(|(dataset, path)| (dataset.as_str(), path.as_path()));
            set_variables(&mut command, files, specs.path(), &execution.traceparent);
            let stdin =
                plumbing.stdin.as_ref().map_or(Ok(Stdio::inherit()), |pipe| pipe.try_clone().map(Stdio::from))?;
            let ((stdout, to_stdout), (stderr, to_stderr)) = (io::pipe()?, io::pipe()?);
            enlarge(&stdout);
            if watches_stderr {
                command.stderr(to_stderr);
            }
            Ok((inherited::pass_on(command.stdin(stdin).stdout(to_stdout)).spawn()?, stdout, stderr))
        })?;
        drop(plumbing);
        let signals = caught.forward_to(&child)?;
        let is_paced = feeds.iter().all(Feed::is_paced);
        let subject = Subject { operator: described, partition, is_paced, is_sidecar: true, ..Subject::default() };
        let captures = Captures::start(&settings, subject, &operator, execution)?;

        let (mut readers, mut pumps) = (Vec::new(), Vec::new());
        let patience = (settings.on_full == OnFull::Drop).then_some(settings.flush_deadline);
        for (index, (feed, input)) in feeds.into_iter().zip(&operator.inputs).enumerate() {
            let tap = captures.tap(index + 1, input.layout).watched(&input.dataset, true);
            let tasks = if feed.is_paced() { &mut pumps } else { &mut readers };
            tasks.push(Task::start("input", &ended, move |ended| feed.run(tap, ended, patience))?);
        }
        let outputs = Task::start("outputs", &ended, move |ended| outputs.watch(ended))?;
        let of_stdout = captures.only().filter(|_| operator.outputs.is_empty());
        let tap = of_stdout.map(|capture| capture.tap(0, operator.output).watched(&operator.name, true));
        let stdout = Task::start("stdout", &ended, move |ended| streams::pass_stdout(stdout, tap, copy, ended))?;
        let stderr = Task::start("stderr", &ended, move |ended| streams::pass_stderr(stderr, ended))?;
        if let Some((queue, specs)) = captures.only().map(|capture| (capture.queue(), specs.clone())) {
            readers.push(Task::start("specs", &ended, move |ended| specs.follow(&queue, ended))?);
        }
        let stop_replays = CancellationToken::new();
        let serve = |replay| serve_in_background(Process::all(&operator), replay, stop_replays.clone());
        let replays = replay.map(serve).transpose()?;

        let mut status = signals.wait(&mut child).map_err(Error::io(format!("wait for {}", operator.name)))?;
        let ended_at = Instant::now();
        ended.set();
        stop_replays.cancel();
        streams::close_stdin();
        let written = stdout.wait(&signals).unwrap_or(Ok(()));
        let said = stderr.wait(&signals);
        let wrote_stderr = said.as_ref().is_none_or(|said| !said.is_empty());
        readers.into_iter().for_each(|reader| _ = reader.wait(&signals));
        // A pump has recorded whatever the operator got, and a daemon that holds its pipe may keep it for ever.
        pumps.into_iter().for_each(Task::wait_briefly);

        // Where stderr was not watched, status 1 is taken for "no match" only if nothing came out.
        let has_output = of_stdout.is_none_or(|capture| capture.queue().lock().next_position(0) > 1);
        let is_unwatched = io::stderr().is_terminal() && has_output;
        let succeeded = status.code().is_some_and(|code| operator.accepts(code, wrote_stderr || is_unwatched));
        if succeeded {
            capture_files(&operator, &captures, &before, &outputs.wait(&signals).unwrap_or_default());
        }
        let interrupted =
            || signals.is_interrupted() || (signals.was_asked_to_end() && ended_at.elapsed() > settings.flush_deadline);
        let failure = (!succeeded || written.is_err())
            .then(|| failure(&operator, status, said.as_ref().filter(|_| watches_stderr), signals.was_asked_to_end()));
        captures.set_column_types(&specs.column_types());
        let reports = captures.finish(failure, exit_code(status), interrupted);
        reports.iter().zip(operator.datasets()).for_each(|(report, dataset)| report.warn(dataset));
        replays.into_iter().for_each(|thread| drop(thread.join()));
        if let Err(error) = written {
            tracing::error!("cannot write the output of {}: {error}", operator.name);
            status = ExitStatus::from_raw(1 << 8);
        }
        Ok(status)
    }
}

/// Captures the operator's output files, and tells of any that it should have been told about.
fn capture_files(operator: &Operator, captures: &Captures, before: &Before, have_lost: &[bool]) {
    for (index, (output, capture)) in operator.outputs.iter().zip(captures.iter()).enumerate() {
        let (mut tap, file) = (capture.tap(0, output.layout).watched(&output.dataset, true), output.file.display());
        if have_lost.get(index) == Some(&true) {
            tap.break_off("an output file was rotated or truncated while it was written", None);
            if !tap.resume() {
                continue;
            }
        }
        if before.is_untouched(output) {
            tracing::warn!("{} did not write {file}, so its earlier contents are taken for its output", operator.name);
        }
        match before.capture(output, tap) {
            Ok(Contents::Records) => {}
            Ok(Contents::Binary) => {
                capture.tap(0, output.layout).give_up("an output file is binary data");
                tracing::warn!("{file} is binary data, which has no records: wrap its writer and its reader as one");
            }
            Err(error) => tracing::warn!("{file} is not captured: {error}"),
        }
    }
    if let [first, ..] = &captures.note_uncaptured(|| before.uncaptured(operator))[..] {
        let name = &operator.name;
        tracing::warn!("{name} wrote {first} and no records on stdout: capture that with --output-file {name}={first}");
    }
}

/// A thread that can be left behind.
struct Task<T>(mpsc::Receiver<T>);

impl<T: Send + 'static> Task<T> {
    /// How long a thread that is stuck on a neighbour may keep a sidecar that was told to end.
    const GRACE: Duration = Duration::from_secs(2);

    fn start(name: &str, ended: &Arc<Latch>, work: impl FnOnce(&Latch) -> T + Send + 'static) -> Result<Self, Error> {
        let ((sender, receiver), ended) = (mpsc::channel(), ended.clone());
        background::spawn(name, move || drop(sender.send(work(&ended))))?;
        Ok(Self(receiver))
    }

    fn wait_briefly(self) {
        let _ = self.0.recv_timeout(Self::GRACE / 2);
    }

    fn wait(self, signals: &Forwarder) -> Option<T> {
        loop {
            match self.0.recv_timeout(Self::GRACE) {
                Err(mpsc::RecvTimeoutError::Timeout) if !signals.was_asked_to_end() => {}
                result => return result.ok(),
            }
        }
    }
}
