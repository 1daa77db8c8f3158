//! Replays an operator that is a program.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::Stdio,
    sync::OnceLock,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use prober_proto::v1::{self, Begin, ReplayInput};
use tempfile::TempDir;
use tokio::{io::AsyncReadExt, process::ChildStderr};

use super::{
    DEFAULT_TIMEOUT, Failure, Output, Replayer,
    view::{self, View},
    watchdog::Watchdog,
};
use crate::{
    Framer, Layout, Operator, ReplaySettings,
    command::{Words, set_variables},
    environment::Environment,
    fingerprint::Fingerprint,
    group::{Group, Tail},
    scratch,
    settings::input_variable,
};

/// How much less urgent than the sidecar a replay is, as `nice` counts.
const NICENESS: i32 = 5;

const BUFFER_BYTES: usize = 64 << 10;

pub(crate) struct Process {
    operator: Operator,
    fingerprint: Mutex<Fingerprint>,
    watchdog: OnceLock<Watchdog>,
}

pub(crate) struct Job {
    /// Dropped before the folder, which holds its files.
    view: View,
    folder: TempDir,
    inputs: Vec<InputFile>,
    layout: Layout,
}

struct InputFile {
    wanted: ReplayInput,
    path: PathBuf,
    writer: BufWriter<File>,
    has_records: bool,
}

impl Process {
    pub(crate) fn new(operator: Operator) -> Self {
        Self { fingerprint: Mutex::new(Fingerprint::of(&operator)), operator, watchdog: OnceLock::new() }
    }

    fn current(&self) -> MutexGuard<'_, Fingerprint> {
        let mut fingerprint = self.fingerprint.lock();
        if !fingerprint.is_current() {
            *fingerprint = Fingerprint::of(&self.operator);
        }
        fingerprint
    }

    /// The file that this sidecar's own settings give for a dataset.
    fn own_file(&self, dataset: &str) -> Option<&Path> {
        self.operator.inputs.iter().find(|input| input.dataset == dataset)?.file.as_deref()
    }

    fn own_files(&self) -> impl Iterator<Item = &Path> {
        self.operator.inputs.iter().filter_map(|input| input.file.as_deref())
    }

    /// Sees to it that the operator reads `subset`, and not the file that the input was at capture.
    fn lead_to_subset(
        &self,
        input: &ReplayInput,
        subset: &Path,
        words: &Words,
        view: &mut View,
    ) -> Result<(), Failure> {
        let ReplayInput { dataset, file, by_name, .. } = input;
        let own = self.own_file(dataset);
        if let Some(own) = own {
            view.place(input, own, subset);
        }
        if file.is_empty() {
            return Ok(());
        }
        if words.mentions(file.as_ref()) && !self.own_files().any(|own| words.is_same(own, file.as_ref())) {
            return view.hide(input);
        }
        if *by_name && !own.is_some_and(|own| words.mentions(own)) && !self.current().reads_variables {
            return Err(Failure::refused(format!(
                "nothing shows how it would find a subset of {file}: name that file in its command and with \
                 --input {dataset}={file}, or have the command pass on ${}",
                input_variable(dataset)
            )));
        }
        Ok(())
    }
}

impl Replayer for Process {
    type Job = Job;

    fn name(&self) -> &str {
        &self.operator.name
    }

    fn fingerprint(&self) -> String {
        self.current().digest.clone()
    }

    fn environment(&self, settings: &ReplaySettings) -> Option<v1::Environment> {
        let (words, fingerprint) = (Words::of(&self.operator), self.current());
        let is_altered = !self.own_files().all(|file| view::is_exact(&words, file));
        let environment = Environment {
            words: &words,
            declared: &self.operator.env,
            named: &fingerprint.named_variables,
            is_altered,
        };
        Some(environment.describe(&settings.pipeline, settings.redact_key.as_deref()))
    }

    fn timeout(&self) -> Duration {
        self.operator.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    fn prepare(&self, begin: &Begin) -> Result<Job, Failure> {
        let (folder, words) = (scratch::folder().map_err(unwritable)?, Words::of(&self.operator));
        let (mut view, mut inputs) = (View::new(words.clone(), folder.path()), Vec::new());
        for (index, wanted) in begin.inputs.iter().enumerate() {
            let own = self.own_file(&wanted.dataset).filter(|file| words.mentions(file));
            // Some programs go by the extension.
            let name = own.unwrap_or(wanted.file.as_ref()).extension().unwrap_or_default();
            let is_plain = name.len() < 16 && name.as_bytes().iter().copied().all(scratch::is_plain);
            let path = folder.path().join(format!("input{}", index + 1));
            let path = if is_plain { path.with_extension(name) } else { path };
            self.lead_to_subset(wanted, &path, &words, &mut view)?;
            let mut writer = BufWriter::with_capacity(BUFFER_BYTES, File::create(&path).map_err(unwritable)?);
            writer.write_all(&wanted.header).map_err(unwritable)?;
            inputs.push(InputFile { wanted: wanted.clone(), path, writer, has_records: false });
        }
        Ok(Job { view, folder, inputs, layout: Layout { format: begin.output_format(), ..self.operator.output } })
    }

    fn feed(job: &mut Job, input: usize, record: &Bytes) -> Result<(), Failure> {
        let input = job.inputs.get_mut(input).ok_or_else(|| Failure::failed("the collector fed an unknown input"))?;
        if std::mem::replace(&mut input.has_records, true) {
            input.writer.write_all(b"\n").map_err(unwritable)?;
        }
        input.writer.write_all(record).map_err(unwritable)
    }

    async fn run(&self, mut job: Job, traceparent: &str, output: &mut Output) -> Result<(), Failure> {
        for input in &mut job.inputs {
            let end: &[u8] = if input.has_records && !input.wanted.unterminated { b"\n" } else { b"" };
            input.writer.write_all(end).and_then(|()| input.writer.flush()).map_err(unwritable)?;
        }
        let watchdog = self.watchdog.get_or_init(Watchdog::start);
        let mut group = start(&mut job, traceparent)?;
        let _watched = watchdog.watch(group.id, job.folder.path());
        let broken = |error: io::Error| Failure::failed(format!("its output could not be read: {error}"));
        let (Some(mut stdout), Some(mut stderr)) = (group.child.stdout.take(), group.child.stderr.take()) else {
            return Err(broken(io::ErrorKind::NotConnected.into()));
        };

        let mut tail = Tail::default();
        let read_output = async {
            let (mut framer, mut buffer) = (Framer::new(job.layout), Vec::with_capacity(BUFFER_BYTES));
            while stdout.read_buf(&mut buffer).await.map_err(broken)? > 0 {
                output.count(buffer.len())?;
                framer.push(&buffer, |record| output.push(record));
                output.send_if_full().await?;
                buffer.clear();
            }
            framer.finish(|record| output.push(record));
            output.header = framer.header().cloned();
            group.wait_and_clear().await.map_err(broken)
        };
        let status = tokio::select! {
            status = read_output => status?,
            never = read_errors(&mut stderr, &mut tail) => match never {},
        };
        // Its last words may still be in the pipe, which does not block.
        let mut rest = vec![0; rustix::io::ioctl_fionread(&stderr).unwrap_or(0) as usize];
        let count = rustix::io::read(&stderr, &mut rest).unwrap_or(0);
        tail.push(&rest[..count]);

        let succeeded = status.code().is_some_and(|code| self.operator.accepts(code, !tail.is_empty()));
        job.view.check(succeeded, &tail.text())?;
        if succeeded {
            return Ok(());
        }
        let said = if tail.is_empty() { String::new() } else { format!(": {}", tail.text().trim_end()) };
        Err(Failure::failed(format!("it ended with {status}{said}")))
    }
}

fn start(job: &mut Job, traceparent: &str) -> Result<Group, Failure> {
    let spec = job.folder.path().join("spec");
    // Opened before the view starts to watch what the replay opens.
    let piped = job.inputs.iter().find(|input| !input.wanted.by_name);
    let piped = piped.map(|input| File::open(&input.path)).transpose().map_err(unwritable)?;
    let group = job.view.spawn(|mut command| {
        let files = job.inputs.iter().map(|input| (input.wanted.dataset.as_str(), input.path.as_path()));
        set_variables(&mut command, files, &spec, traceparent);
        let stdin = piped.as_ref().map_or(Ok(Stdio::null()), |file| file.try_clone().map(Stdio::from))?;
        command.env("PROBER_REPLAY", "1").stdin(stdin).stdout(Stdio::piped()).stderr(Stdio::piped());
        Group::spawn(command)
    })?;
    let own = rustix::process::getpriority_process(None).unwrap_or(0);
    let _ = rustix::process::setpriority_pgrp(Some(group.id), own + NICENESS);
    Ok(group)
}

async fn read_errors(stderr: &mut ChildStderr, tail: &mut Tail) -> std::convert::Infallible {
    let mut buffer = vec![0; 8 << 10];
    while let Ok(count @ 1..) = stderr.read(&mut buffer).await {
        tail.push(&buffer[..count]);
    }
    std::future::pending().await
}

fn unwritable(error: io::Error) -> Failure {
    Failure::failed(format!("its input could not be written ({error}): give the sidecar a TMPDIR with room"))
}
