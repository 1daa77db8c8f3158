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

use tokio::sync::oneshot;

use crate::{
    CancellationToken, CaptureSettings, Captured, Error, Operator, background,
    capture::{Capture, Execution, Subject, Tap},
    command::{Words, describe, exit_code, set_variables},
    environment::Environment,
    fingerprint::Fingerprint,
    group::{Group, Tail},
    pump::{Latch, Pump, Stopped, enlarge},
    specs::SpecFile,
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
    /// What was captured of its output.
    pub captured: Captured,
}

/// Runs an operator on `files`, one for each of its inputs, and blocks until the collector has everything.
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
    if files.len() != operator.inputs.len() {
        return Err(Error::Settings(format!("{} needs one file for each of its inputs", operator.name)));
    }
    let open = |file: &PathBuf| {
        let opened = path::absolute(file).and_then(|path| Ok((File::open(&path)?, path)));
        opened.map_err(Error::io(format!("read {}", file.display())))
    };
    let (readers, paths): (Vec<File>, Vec<PathBuf>) = files.iter().map(open).collect::<Result<_, _>>()?;
    let (words, fingerprint) = (Words::of(operator), Fingerprint::of(operator));
    let mut described = describe(operator, fingerprint.digest);
    let environment =
        Environment { words: &words, declared: &operator.env, named: &fingerprint.named_variables, is_altered: false };
    described.environment = Some(environment.describe(&settings.pipeline, settings.redact_key.as_deref()));
    for input in &mut described.inputs {
        (input.verbatim, input.by_name) = (true, files.len() > 1);
    }

    let (runtime, ended, specs) = (background::runtime()?, Latch::new()?, SpecFile::new(&operator.inputs));
    let execution = Execution::begin(settings, &operator.name)?;
    let (group, output, errors) = runtime.block_on(async { start(operator, &paths, &specs, &execution) })?;
    let capture = Capture::start(settings, Subject { operator: described, ..Subject::default() }, execution)?;

    let (mut tail, mut copied) = (Tail::default(), Ok(()));
    let ending = thread::scope(|scope| {
        for (index, (file, input)) in readers.into_iter().zip(&operator.inputs).enumerate() {
            let tap = capture.tap(index + 1, input.layout);
            scope.spawn(move || tap.read_all(Cancellable(file, cancel)));
        }
        scope.spawn(|| specs.follow(&capture.queue(), &ended));
        scope.spawn(|| tail = copy_errors(errors, stderr, &ended));
        let (on_drained, drained) = oneshot::channel();
        scope.spawn(|| {
            let tap = capture.tap(0, operator.output).watched(&operator.name, false);
            copied = copy_output(output, tap, stdout, &ended);
            let _ = on_drained.send(());
        });
        let ending = runtime.block_on(supervise(group, drained, operator.timeout, cancel));
        ended.set();
        ending
    });

    let (status, killed) = ending.map_err(Error::io(format!("wait for {}", operator.name)))?;
    let accepted = copied.is_ok() && status.code().is_some_and(|code| operator.accepts(code, !tail.is_empty()));
    let verdict = killed.unwrap_or(if accepted { Verdict::Succeeded } else { Verdict::Failed });
    let report = capture.finish(verdict == Verdict::Succeeded, exit_code(status), || false);
    copied.map_err(Error::io(format!("write the output of {}", operator.name)))?;
    Ok(Outcome { verdict, status, stderr: tail.text(), captured: report.into_result()? })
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

fn copy_output(from: OwnedFd, mut tap: Tap, mut to: impl Write, ended: &Latch) -> io::Result<()> {
    let mut is_read = true;
    let stopped = Pump { from: from.as_fd(), to: None, until: Some((ended, Duration::ZERO)) }.run(|bytes| {
        tap.push(bytes);
        match if is_read { to.write_all(bytes).and_then(|()| to.flush()) } else { Ok(()) } {
            // The capture is still wanted whole when a reader such as `head` has had enough.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => is_read = false,
            other => other?,
        }
        Ok(())
    });
    match stopped {
        Stopped::Drained => tap.finish(),
        Stopped::Failed(error) => return Err(error),
        Stopped::Unread | Stopped::Outlived => {}
    }
    Ok(())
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
