//! Runs an operator on files, inside the caller's process.

use std::{
    fs::File,
    future,
    io::{self, ErrorKind, PipeWriter, Read, Write},
    os::fd::{AsFd, OwnedFd},
    path::{self, Path, PathBuf},
    process::{ExitStatus, Stdio},
    thread,
    time::Duration,
};

use prober_proto::v1::Format;
use tokio::sync::oneshot;

use crate::{
    CancellationToken, CaptureSettings, Captured, Error, Operator, background,
    capture::{Capture, Captures, Execution, Subject, Tap},
    command::{Words, describe, exit_code, failure, set_variables},
    environment::Environment,
    fingerprint::Fingerprint,
    follower::Follower,
    group::{Group, Tail},
    growing::Growing,
    pump::{Latch, Pump, Stopped, enlarge},
    reading::Reading,
    saved::is_binary,
    specs::SpecFile,
    written::{Before, Contents},
};

/// How an operator's run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// With a status that counts as success.
    Succeeded,
    /// With any other status, or by a signal.
    Failed,
    /// It was killed at its `timeout`.
    TimedOut,
    /// It was killed at the caller's word.
    Cancelled,
}

/// An operator's run, once the collector has all of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// How it ended.
    pub verdict: Verdict,
    /// Its exit status.
    pub status: ExitStatus,
    /// The end of what it wrote on stderr.
    pub stderr: String,
    /// What was captured of its output, or of all its outputs together.
    pub captured: Captured,
    /// Its datasets that turned out to be binary data, and so were not captured. See [`Operator::before`].
    pub binary: Vec<String>,
    /// Its output files that it did not write, whose earlier contents were captured.
    pub untouched: Vec<PathBuf>,
    /// If it wrote no records: files that it seems to have written instead.
    pub uncaptured_files: Vec<String>,
    /// For a SQL operator: the types of the columns that it read and wrote, in a form that only another one reads.
    pub column_types: String,
}

/// Runs an operator on `files`, one for each of [`Operator::all_inputs`], and blocks until the collector has everything.
///
/// Its stdout is copied to `stdout` and its stderr to `stderr`. It has its own process group, so the caller must
/// cancel on Ctrl-C. Call it from a thread that may block, not from an async task.
pub fn run_operator(
    operator: &Operator,
    files: &[PathBuf],
    settings: &CaptureSettings,
    stdout: impl Write + Send,
    stderr: impl Write + Send,
    cancel: &CancellationToken,
) -> Result<Outcome, Error> {
    run_operator_on(
        operator,
        Supply { files, growing: None, reading: &Reading::default() },
        settings,
        stdout,
        stderr,
        cancel,
    )
}

/// Whether enough of an operator's stdout is in a file to show that it is records, and not binary data.
pub fn may_stream(file: &Path) -> bool {
    let mut head = [0; Stdout::HEAD_BYTES];
    File::open(file).and_then(|mut file| file.read_exact(&mut head)).is_ok() && !is_binary(&head)
}

/// An operator's inputs.
pub struct Supply<'a> {
    /// One for each of [`Operator::all_inputs`].
    pub files: &'a [PathBuf],
    /// Set if its one input is still being written. The operator then gets that through a pipe, and its `timeout` counts
    /// from when the input is whole. If it is cancelled before then, nothing is captured.
    pub growing: Option<&'a Growing>,
    /// This is told how far it has read its stdin.
    pub reading: &'a Reading,
}

/// As [`run_operator`].
pub fn run_operator_on(
    operator: &Operator,
    Supply { files, growing, reading }: Supply<'_>,
    settings: &CaptureSettings,
    stdout: impl Write + Send,
    stderr: impl Write + Send,
    cancel: &CancellationToken,
) -> Result<Outcome, Error> {
    operator.check()?;
    let cancel = &cancel.child_token();
    if files.len() != operator.all_inputs().count() {
        return Err(Error::Settings(format!("{} needs one file for each of its inputs", operator.name)));
    }
    let open = |file: &PathBuf| {
        let opened = path::absolute(file).and_then(|path| Ok((File::open(&path)?, path)));
        opened.map_err(Error::io(format!("read {}", file.display())))
    };
    let (readers, paths): (Vec<File>, Vec<PathBuf>) = files.iter().map(open).collect::<Result<_, _>>()?;
    let readers = operator.all_inputs().zip(readers).filter(|(input, _)| !operator.passes_within(&input.dataset));
    let fingerprint = Fingerprint::of(operator);
    let mut described = describe(operator, &fingerprint.digest);
    let environment = Environment::of(operator, &fingerprint);
    described.environment = Some(environment.describe(&settings.pipeline, settings.redact_key.as_deref()));
    for input in &mut described.inputs {
        (input.verbatim, input.by_name) = (true, operator.steps().any(|step| step.inputs.len() > 1));
        // A replica that is not told of an input's file is refused, which is needless if nothing names the file.
        if !fingerprint.names(input.file.as_ref()) {
            input.file.clear();
        }
    }

    let (runtime, ended, specs) = (background::runtime()?, Latch::new()?, SpecFile::new(&described.inputs));
    let (execution, before) = (Execution::begin(settings, &operator.name)?, Before::new(operator, &fingerprint));
    let own_paths = &paths[..operator.inputs.len()];
    let stdin = if let [only] = own_paths { Some(open(only)?.0) } else { None };
    reading.set(stdin.as_ref().filter(|_| files.len() == 1).and_then(|file| file.try_clone().ok()));
    let is_piped = growing.is_some();
    let Started { group, to_stdin, output, errors } =
        runtime.block_on(async { start(operator, own_paths, stdin.as_ref(), is_piped, &specs, &execution) })?;
    let feed = stdin.map(|file| Follower { file, growing, cancel }).zip(to_stdin);
    let is_held = operator.may_be_binary || !operator.outputs.is_empty();
    let subject = Subject { operator: described, is_held, growing: growing.cloned(), ..Subject::default() };
    let captures = Captures::start(settings, subject, operator, execution)?;

    let outcome = thread::scope(|scope| {
        let feeder = feed.map(|(input, to_stdin)| scope.spawn(|| input.feed(to_stdin, &ended)));
        for (index, (input, file)) in readers.enumerate() {
            let tap = captures.tap(index + 1, input.layout);
            scope.spawn(move || match input.layout.format {
                Format::Parquet => tap.read_table(Ok(file)),
                _ => tap.read_all(reading.in_step(Follower { file, growing, cancel })),
            });
        }
        if let Some(only) = captures.only() {
            scope.spawn(|| specs.follow(&only.queue(), &ended));
        }
        let errors = scope.spawn(|| copy_errors(errors, stderr, &ended));
        let (on_drained, drained) = oneshot::channel();
        let output = scope.spawn(|| {
            let capture = captures.only().filter(|_| operator.outputs.is_empty());
            let mut seen = capture.map(|capture| Stdout::new(capture, operator, growing));
            let is_drained = copy_output(output, &mut seen, stdout, &ended);
            // An operator may be done long before its input is.
            growing.filter(|_| is_drained.is_ok()).into_iter().for_each(|growing| growing.wait(cancel));
            let copied = is_drained.and_then(|is_drained| seen.map_or(Ok(Contents::Records), |it| it.end(is_drained)));
            let _ = on_drained.send(());
            copied
        });
        let ending = runtime.block_on(supervise(group, drained, operator.timeout, growing, cancel));
        ended.set();
        reading.set(None);
        growing.into_iter().for_each(|growing| growing.wait(cancel));
        let is_abandoned = growing.is_some_and(|growing| !growing.is_whole());
        if is_abandoned {
            // At once, since the output's reader may be waiting for room that only delivery would make.
            captures.iter().for_each(Capture::discard);
        }
        let tail = errors.join().unwrap_or_default();
        let copied = output.join().unwrap_or_else(|_| Err(io::Error::other("its reader ended abruptly")));
        let fed = feeder.and_then(|feeder| feeder.join().ok()).unwrap_or(Ok(()));
        let outcome = ending.map(|(status, killed)| {
            let killed = is_abandoned.then_some(Verdict::Cancelled).or(killed);
            let mut outcome = Outcome::new(operator, status, killed, &tail);
            let fed = fed.map_err(Error::io(format!("feed {}", operator.name)));
            let taken = fed.and_then(|()| outcome.take_outputs(operator, copied, &captures, &before));
            (outcome, taken, failure(operator, status, Some(&tail), killed.is_some()))
        });
        // The inputs' readers may be waiting for room.
        captures.iter().for_each(Capture::release);
        outcome
    });

    let (mut outcome, taken, failure) = outcome.map_err(Error::io(format!("wait for {}", operator.name)))?;
    outcome.column_types = specs.column_types();
    captures.set_column_types(&outcome.column_types);
    let succeeded = outcome.verdict == Verdict::Succeeded && taken.is_ok();
    let repeated_losses = captures.repeated_losses();
    let reports = captures.finish((!succeeded).then_some(failure), exit_code(outcome.status), || false);
    taken?;
    for report in reports {
        let Captured { records, lost } = report.into_result()?;
        outcome.captured.records += records;
        outcome.captured.lost += lost;
    }
    outcome.captured.lost = outcome.captured.lost.saturating_sub(repeated_losses);
    Ok(outcome)
}

impl Outcome {
    fn new(operator: &Operator, status: ExitStatus, killed: Option<Verdict>, stderr: &Tail) -> Self {
        let accepted = status.code().is_some_and(|code| operator.accepts(code, !stderr.is_empty()));
        let verdict = killed.unwrap_or(if accepted { Verdict::Succeeded } else { Verdict::Failed });
        let (captured, binary, untouched, uncaptured_files, column_types) = Default::default();
        Self { verdict, status, stderr: stderr.text(), captured, binary, untouched, uncaptured_files, column_types }
    }

    /// Captures the output files of an operator that succeeded, and notes what became of each output.
    fn take_outputs(
        &mut self,
        operator: &Operator,
        stdout: io::Result<Contents>,
        captures: &Captures,
        before: &Before,
    ) -> Result<(), Error> {
        if stdout.map_err(Error::io(format!("take the output of {}", operator.name)))? == Contents::Binary {
            self.binary.push(operator.name.clone());
        }
        if self.verdict != Verdict::Succeeded {
            return Ok(());
        }
        for (output, capture) in operator.outputs.iter().zip(captures.iter()) {
            self.untouched.extend(before.is_untouched(output).then(|| output.file.clone()));
            let contents = before.capture(output, capture.tap(0, output.layout).watched(&output.dataset, false));
            if contents.map_err(Error::io(format!("read its output {}", output.file.display())))? == Contents::Binary {
                capture.discard();
                self.binary.push(output.dataset.clone());
            }
        }
        self.uncaptured_files = captures.note_uncaptured(|| before.uncaptured(operator));
        Ok(())
    }
}

struct Started {
    group: Group,
    to_stdin: Option<PipeWriter>,
    output: OwnedFd,
    errors: OwnedFd,
}

/// If it `is_piped`, a pipe stands in for its one input's file.
fn start(
    operator: &Operator,
    paths: &[PathBuf],
    stdin: Option<&File>,
    is_piped: bool,
    specs: &SpecFile,
    execution: &Execution,
) -> Result<Started, Error> {
    let piped = [PathBuf::from("/dev/stdin")];
    let paths = if is_piped { &piped } else { paths };
    Words::of(operator).spawn(|mut command| {
        let files = operator.inputs.iter().zip(paths).map(|(input, path)| (input.dataset.as_str(), path.as_path()));
        set_variables(&mut command, files, specs.path(), &execution.traceparent);
        let (stdin, to_stdin) = match stdin {
            Some(_) if is_piped => io::pipe().map(|(stdin, to_stdin)| (stdin.into(), Some(to_stdin)))?,
            Some(file) => (file.try_clone()?.into(), None),
            None => (Stdio::null(), None),
        };
        to_stdin.iter().for_each(enlarge);
        let ((output, stdout), (errors, stderr)) = (io::pipe()?, io::pipe()?);
        enlarge(&output);
        command.stdin(stdin).stdout(stdout).stderr(stderr);
        Ok(Started { group: Group::spawn(command)?, to_stdin, output: output.into(), errors: errors.into() })
    })
}

/// Waits, as a shell pipeline does, for the output to close and the operator to exit.
async fn supervise(
    mut group: Group,
    drained: oneshot::Receiver<()>,
    timeout: Option<Duration>,
    growing: Option<&Growing>,
    cancel: &CancellationToken,
) -> io::Result<(ExitStatus, Option<Verdict>)> {
    let timed_out = async {
        if let Some(growing) = growing {
            growing.whole().await;
        }
        match timeout {
            Some(timeout) => tokio::time::sleep(timeout).await,
            None => future::pending().await,
        }
    };
    let killed = tokio::select! {
        status = async { drop(drained.await); group.child.wait().await } => return Ok((status?, None)),
        () = timed_out => Verdict::TimedOut,
        () = cancel.cancelled() => Verdict::Cancelled,
    };
    group.kill();
    Ok((group.child.wait().await?, Some(killed)))
}

/// The capture of an operator's stdout.
struct Stdout<'a> {
    capture: &'a Capture,
    /// `None` once it has turned out to be binary.
    tap: Option<Tap>,
    /// Its first bytes, for as long as they are too few to tell.
    head: Option<Vec<u8>>,
}

impl<'a> Stdout<'a> {
    const HEAD_BYTES: usize = 4096;

    fn new(capture: &'a Capture, operator: &Operator, growing: Option<&Growing>) -> Self {
        let tap = Some(capture.tap(0, operator.output).watched(&operator.name, false).quiet_while(growing));
        Self { capture, tap, head: operator.may_be_binary.then(Vec::new) }
    }

    fn push(&mut self, bytes: &[u8]) {
        match (&mut self.head, &mut self.tap) {
            (Some(head), _) => head.extend_from_slice(bytes),
            (None, Some(tap)) => tap.push(bytes),
            (None, None) => {}
        }
        if self.head.as_ref().is_some_and(|head| head.len() >= Self::HEAD_BYTES) {
            self.judge();
        }
    }

    fn judge(&mut self) {
        match self.head.take() {
            Some(head) if is_binary(&head[..head.len().min(Self::HEAD_BYTES)]) => {
                self.capture.discard();
                self.tap = None;
            }
            Some(head) => {
                self.capture.release();
                self.push(&head);
            }
            None => {}
        }
    }

    fn end(mut self, is_whole: bool) -> io::Result<Contents> {
        self.judge();
        let Some(tap) = self.tap else { return Ok(Contents::Binary) };
        if is_whole { tap.try_finish() } else { Ok(()) }.map(|()| Contents::Records)
    }
}

/// Tells whether the output came to its end.
fn copy_output(from: OwnedFd, seen: &mut Option<Stdout>, mut to: impl Write, ended: &Latch) -> io::Result<bool> {
    let mut is_read = true;
    let stopped = Pump { from: from.as_fd(), to: None, until: Some((ended, Duration::ZERO)) }.run(|bytes| {
        seen.iter_mut().for_each(|seen| seen.push(bytes));
        match if is_read { to.write_all(bytes).and_then(|()| to.flush()) } else { Ok(()) } {
            // The capture is still wanted whole when a reader such as `head` has had enough.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => is_read = false,
            other => other?,
        }
        Ok(())
    });
    match stopped {
        Stopped::Failed(error) => Err(error),
        stopped => Ok(matches!(stopped, Stopped::Drained)),
    }
}

fn copy_errors(from: OwnedFd, mut to: impl Write, ended: &Latch) -> Tail {
    let mut tail = Tail::default();
    Pump { from: from.as_fd(), to: None, until: Some((ended, Duration::ZERO)) }.run(|bytes| {
        tail.push(bytes);
        let _ = to.write_all(bytes).and_then(|()| to.flush());
        Ok(())
    });
    tail
}
