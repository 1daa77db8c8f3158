//! Runs an operator on files, inside the caller's process.

use std::{
    fs::File,
    future,
    io::{self, ErrorKind, Read, Write},
    os::fd::{AsFd, OwnedFd},
    path::{self, PathBuf},
    process::{ExitStatus, Stdio},
    thread,
    time::Duration,
};

use prober_proto::v1::Format;
use tokio::sync::oneshot;

use crate::{
    CancellationToken, CaptureSettings, Captured, Error, Operator, background,
    capture::{Capture, Captures, Execution, Subject, Tap},
    command::{Words, describe, exit_code, set_variables},
    environment::Environment,
    fingerprint::Fingerprint,
    group::{Group, Tail},
    pump::{Latch, Pump, Stopped, enlarge},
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
    /// If it wrote no records: files that it seems to have written instead.
    pub uncaptured_files: Vec<String>,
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
    operator.check()?;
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
    }

    let (runtime, ended, specs) = (background::runtime()?, Latch::new()?, SpecFile::new(&described.inputs));
    let (execution, before) = (Execution::begin(settings, &operator.name)?, Before::new(operator, &fingerprint));
    let own_paths = &paths[..operator.inputs.len()];
    let (group, output, errors) = runtime.block_on(async { start(operator, own_paths, &specs, &execution) })?;
    let is_held = operator.may_be_binary || !operator.outputs.is_empty();
    let subject = Subject { operator: described, is_held, ..Subject::default() };
    let captures = Captures::start(settings, subject, operator, execution)?;

    let (mut tail, mut copied, mut binary) = (Tail::default(), Ok(Contents::Records), Vec::new());
    let ending = thread::scope(|scope| {
        for (index, (input, file)) in readers.enumerate() {
            let tap = captures.tap(index + 1, input.layout);
            scope.spawn(move || match input.layout.format {
                Format::Parquet => tap.read_table(Ok(file)),
                _ => tap.read_all(Cancellable(file, cancel)),
            });
        }
        if let Some(only) = captures.only() {
            scope.spawn(|| specs.follow(&only.queue(), &ended));
        }
        let errors = scope.spawn(|| copy_errors(errors, stderr, &ended));
        let (on_drained, drained) = oneshot::channel();
        let output = scope.spawn(|| {
            let capture = captures.only().filter(|_| operator.outputs.is_empty());
            let copied = copy_output(output, capture.map(|capture| Stdout::new(capture, operator)), stdout, &ended);
            let _ = on_drained.send(());
            copied
        });
        let ending = runtime.block_on(supervise(group, drained, operator.timeout, cancel));
        ended.set();
        tail = errors.join().unwrap_or_default();
        copied = output.join().unwrap_or_else(|_| Err(io::Error::other("its reader ended abruptly")));
        let ending = ending.map_err(Error::io(format!("wait for {}", operator.name))).and_then(|(status, killed)| {
            let accepted = copied.is_ok() && status.code().is_some_and(|it| operator.accepts(it, !tail.is_empty()));
            let verdict = killed.unwrap_or(if accepted { Verdict::Succeeded } else { Verdict::Failed });
            let mut unread = Ok(());
            for (file, capture) in operator.outputs.iter().zip(captures.iter()).filter(|_| accepted) {
                match before.capture(&operator.name, file, capture.tap(0, file.layout).watched(&file.dataset, false)) {
                    Ok(Contents::Records) => {}
                    Ok(Contents::Binary) => {
                        capture.discard();
                        binary.push(file.dataset.clone());
                    }
                    Err(error) => unread = Err(Error::io(format!("read its output {}", file.file.display()))(error)),
                }
            }
            Ok((status, verdict, unread))
        });
        // The inputs' readers may be waiting for room.
        captures.iter().for_each(Capture::release);
        ending
    });

    let (status, verdict, unread) = ending?;
    binary.extend(matches!(copied, Ok(Contents::Binary)).then(|| operator.name.clone()));
    let uncaptured_files =
        if verdict == Verdict::Succeeded { captures.note_uncaptured(|| before.uncaptured(operator)) } else { vec![] };
    let reports = captures.finish(verdict == Verdict::Succeeded && unread.is_ok(), exit_code(status), || false);
    copied.map_err(Error::io(format!("take the output of {}", operator.name)))?;
    unread?;
    let mut captured = Captured::default();
    for report in reports {
        let Captured { records, lost } = report.into_result()?;
        captured = Captured { records: captured.records + records, lost: captured.lost + lost };
    }
    Ok(Outcome { verdict, status, stderr: tail.text(), captured, binary, uncaptured_files })
}

/// Gives the operator, with its stdout and its stderr.
fn start(
    operator: &Operator,
    paths: &[PathBuf],
    specs: &SpecFile,
    execution: &Execution,
) -> Result<(Group, OwnedFd, OwnedFd), Error> {
    Words::of(operator).spawn(|mut command| {
        let files = operator.inputs.iter().zip(paths).map(|(input, path)| (input.dataset.as_str(), path.as_path()));
        set_variables(&mut command, files, specs.path(), &execution.traceparent);
        let stdin = if let [only] = paths { File::open(only)?.into() } else { Stdio::null() };
        let ((output, stdout), (errors, stderr)) = (io::pipe()?, io::pipe()?);
        enlarge(&output);
        command.stdin(stdin).stdout(stdout).stderr(stderr);
        Ok((Group::spawn(command)?, output.into(), errors.into()))
    })
}

/// Waits, as a shell pipeline does, for the output to close and the operator to exit.
async fn supervise(
    mut group: Group,
    drained: oneshot::Receiver<()>,
    timeout: Option<Duration>,
    cancel: &CancellationToken,
) -> io::Result<(ExitStatus, Option<Verdict>)> {
    let timed_out = async {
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

    fn new(capture: &'a Capture, operator: &Operator) -> Self {
        let tap = Some(capture.tap(0, operator.output).watched(&operator.name, false));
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

fn copy_output(from: OwnedFd, mut seen: Option<Stdout>, mut to: impl Write, ended: &Latch) -> io::Result<Contents> {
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
        stopped => seen.map_or(Ok(Contents::Records), |seen| seen.end(matches!(stopped, Stopped::Drained))),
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

struct Cancellable<'a>(File, &'a CancellationToken);

impl Read for Cancellable<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.is_cancelled() { Err(io::Error::other("cancelled")) } else { self.0.read(buffer) }
    }
}
