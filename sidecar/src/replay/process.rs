//! Replays an operator that is a program, for one of the datasets that it writes.

use std::{
    convert::Infallible,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Stdio,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use prober_proto::v1::{self, Begin, Format};
use prober_tables::parquet;
use tempfile::TempDir;
use tokio::{io::AsyncReadExt, net::unix::pipe::Receiver};

use super::{
    DEFAULT_TIMEOUT, Failure, Output, Replayer,
    output::unreadable,
    queries::{Engines, Request},
    subsets::{self, Subset, unwritable},
    view::{self, Isolation, Running, View},
    warm::{Program, Resident, Residents, Stage, Streams, take_waiting},
    watchdog::Watchdog,
};
use crate::{
    Command, Container, Input, Layout, Operator, ReplaySettings, Sql,
    command::{Words, exit_code, set_variables},
    environment::Environment,
    fingerprint::{Fingerprint, is_code},
    group::Tail,
    saved::Rows,
    scratch, written,
};

pub(crate) struct Process {
    operator: Operator,
    dataset: String,
    fingerprint: Mutex<Fingerprint>,
    residents: Residents,
    engines: Arc<Engines>,
    watchdog: OnceLock<Watchdog>,
}

pub(crate) struct Job {
    /// Dropped before the folder, which holds its files.
    view: View,
    subsets: Vec<Subset>,
    folder: TempDir,
    layout: Layout,
    /// What it is forked from, if it is warm.
    resident: Option<Arc<Resident>>,
    /// As `Begin.column_types`.
    column_types: String,
}

/// What the steps of one replay share.
struct Setting<'a> {
    scratch: &'a Path,
    traceparent: &'a str,
    resident: Option<&'a Resident>,
    /// What is fed, by dataset.
    files: Vec<(String, PathBuf)>,
}

/// Where a step's stdout goes.
enum Stdout<'a> {
    Records(Layout),
    File(&'a Path),
    Nowhere,
}

impl Process {
    /// One for each dataset that the operator writes.
    pub(crate) fn all(operator: &Operator) -> Vec<Self> {
        let one = |dataset: &str| Self {
            operator: operator.clone(),
            dataset: dataset.into(),
            fingerprint: Mutex::new(Fingerprint::of(operator)),
            residents: Residents::default(),
            engines: Engines::shared(),
            watchdog: OnceLock::new(),
        };
        operator.datasets().map(one).collect()
    }

    fn current(&self) -> MutexGuard<'_, Fingerprint> {
        let mut fingerprint = self.fingerprint.lock();
        if !fingerprint.is_current() {
            *fingerprint = Fingerprint::of(&self.operator);
        }
        fingerprint
    }

    /// Makes the files of a replay, with no records in them yet. The operator may ask for more than `isolation`.
    fn job(&self, begin: &Begin, isolation: Isolation) -> Result<Job, Failure> {
        let (operator, folder) = (&self.operator, scratch::folder().map_err(unwritable)?);
        let is_isolated = operator.steps().any(|step| step.isolate || !step.outputs.is_empty());
        let mut view = View::new(folder.path(), if is_isolated { Isolation::Full } else { isolation });
        let mut inputs = begin.inputs.clone();
        if let Command::Python(module) = &operator.command {
            // A function's worker reads these before it is ready, to import what its inputs need.
            fs::write(folder.path().join("envelope"), &begin.envelope).map_err(unwritable)?;
            fs::write(folder.path().join("column-types"), &begin.column_types).map_err(unwritable)?;
            let tables = inputs.iter_mut().filter(|it| module.is_call_replayer() && parquet::is_schema(&it.schema));
            tables.for_each(|input| input.set_format(Format::Parquet));
        }
        let subsets = inputs.iter().zip(1..).map(|(it, number)| Subset::begin(it, number, folder.path(), operator));
        let subsets = subsets.collect::<io::Result<Vec<_>>>().map_err(unwritable)?;
        // An output that was there could be taken for up to date, be appended to, or pass for what the replay wrote.
        for output in operator.steps().flat_map(|step| &step.outputs) {
            View::require(&output.file)?;
            let path = view.locate(&Words::of(operator).resolve_path(&output.file))?;
            view.clear(&path)?;
        }
        if self.sql().is_none() {
            subsets::place_all(&subsets, operator, &self.current(), &mut view)?;
        }
        let layout = operator.output_file(&self.dataset).map_or(operator.output, |file| file.layout);
        let layout = Layout { format: begin.output_format(), ..layout };
        Ok(Job { view, subsets, folder, layout, resident: None, column_types: begin.column_types.clone() })
    }

    /// Starts what every question would otherwise wait for.
    pub(super) fn get_ready(&self) {
        if self.sql().is_some() {
            self.engines.get_ready();
        }
    }

    fn sql(&self) -> Option<&Sql> {
        if let Command::Sql(sql) = &self.operator.command { Some(sql) } else { None }
    }

    async fn query(&self, sql: &Sql, mut job: Job, output: &mut Output) -> Result<(), Failure> {
        if job.column_types.is_empty() {
            return Err(Failure::refused("its run did not get as far as reading its inputs: run the pipeline again"));
        }
        let (files, written) = (end_all(&mut job.subsets).await?, job.folder.path().join("whole"));
        let folder = std::path::absolute(Words::of(&self.operator).resolve(b".")).map_err(unwritable)?;
        let (inputs, column_types) = (files.iter().map(|(_, path)| path.as_path()).collect(), &job.column_types);
        let request = Request { sql, folder, fingerprint: &self.fingerprint(), column_types, inputs, output: &written };
        output.room = self.engines.run(&request).await?;
        output.read_file(written, job.layout, job.folder.path()).await
    }

    async fn stage(&self, begin: &Begin) -> Result<Stage, Failure> {
        let (Job { view, mut subsets, folder, .. }, words) =
            (self.job(begin, Isolation::ButLogs)?, Words::of(&self.operator));
        let files = end_all(&mut subsets).await?;
        let named = self.operator.inputs.iter().filter_map(|input| input.file.as_ref());
        let named = named.filter_map(|file| std::path::absolute(words.resolve_path(file)).ok()).collect();
        Ok(Stage { view, folder, files, named, keeps_stdout: self.operator.output_file(&self.dataset).is_none() })
    }

    /// Runs a step that passes binary data on, and adds what it wrote to what the later ones are fed.
    async fn run_earlier(
        &self,
        step: &Operator,
        view: View,
        setting: &mut Setting<'_>,
        output: &mut Output,
    ) -> Result<View, Failure> {
        let passed = |setting: &Setting| setting.scratch.join(format!("passed{}", setting.files.len()));
        let (stdout, stdin) = (passed(setting), setting.only_input_of(step));
        let to = if step.outputs.is_empty() { Stdout::File(&stdout) } else { Stdout::Nowhere };
        let mut view = self.execute(step, view, setting, stdin, to, output).await?;
        for file in &step.outputs {
            let (written, path) = (view.version_of(&Words::of(step).resolve_path(&file.file))?, passed(setting));
            output.unpack(written, &path).await?;
            setting.files.push((file.dataset.clone(), path));
        }
        if step.outputs.is_empty() {
            if let Some(file) = self.operator.input(&step.name).and_then(|input| input.file.as_ref()) {
                let path = view.locate(&Words::of(step).resolve_path(file))?;
                let rows = Rows { path: stdout.clone(), schema: Vec::new() };
                view.place(&path, subsets::filler(path.clone(), None, vec![rows]))?;
            }
            setting.files.push((step.name.clone(), stdout));
        }
        Ok(view)
    }

    async fn execute(
        &self,
        step: &Operator,
        view: View,
        setting: &Setting<'_>,
        stdin: Option<&Path>,
        to: Stdout<'_>,
        output: &mut Output,
    ) -> Result<View, Failure> {
        let watchdog = self.watchdog.get_or_init(Watchdog::start);
        let (mut running, [(before_stdout, stdout), (before_stderr, mut stderr)]) = match setting.resident {
            Some(resident) => resident.fork(view, stdin, setting.traceparent)?,
            None => setting.spawn(step, view, stdin, !matches!(to, Stdout::Nowhere))?,
        };
        let _watched = watchdog.watch(running.id(), setting.scratch);

        let (mut stdout, mut tail, stuck) = (before_stdout.as_ref().chain(stdout), Tail::default(), running.stuck());
        tail.push(&before_stderr);
        let read_output = async {
            match to {
                Stdout::Records(layout) => output.read(&mut stdout, layout).await?,
                Stdout::File(path) => {
                    let (mut file, mut buffer) = (File::create(path).map_err(unwritable)?, vec![0; 64 << 10]);
                    while let count @ 1.. = stdout.read(&mut buffer).await.map_err(unreadable)? {
                        output.count(count)?;
                        file.write_all(&buffer[..count]).map_err(unwritable)?;
                    }
                }
                Stdout::Nowhere => {}
            }
            running.wait().await.map_err(unreadable)
        };
        let status = tokio::select! {
            status = read_output => status?,
            never = read_errors(&mut stderr, &mut tail) => match never {},
            () = stuck => return Err(Failure::failed("it hung after it was forked")),
        };
        // Its last words may still be in the pipe.
        tail.push(&take_waiting(&stderr));

        let view = running.finish(&tail.text())?;
        output.room = view.room();
        if status.code().is_some_and(|code| step.accepts(code, !tail.is_empty())) {
            return Ok(view);
        }
        let place = if step.name == self.operator.name { String::new() } else { format!(" in {}", step.name) };
        let said = if tail.is_empty() { String::new() } else { format!(": {}", tail.text().trim_end()) };
        let manner =
            Some(Box::new(v1::Failure { status: exit_code(status), stderr: Some(tail.whole_text()), hung: false }));
        Err(Failure {
            exit_status: status.code(),
            manner,
            ..Failure::failed(format!("it ended with {status}{place}{said}"))
        })
    }

    /// Those of the files that are in its folder or that its command names, and that may hold data.
    fn data_among<'a>(&self, files: impl Iterator<Item = &'a Path>) -> Vec<String> {
        let words = Words::of(&self.operator);
        let folder = words.resolve(b".").canonicalize().unwrap_or_default();
        let files = files.filter_map(|it| it.strip_prefix(&folder).ok().or(words.mentions(it).then_some(it)));
        written::data_among(&self.operator, files)
    }

    /// What it read although it was given no records.
    fn unlisted(&self, view: &mut View) -> Vec<String> {
        let mut files = self.data_among(view.read().filter(|file| !is_code(file)));
        // A workbook's other sheets are in its subsets too.
        let is_workbook = |input: &&Input| input.saved.as_ref().is_some_and(|it| it.container == Container::Workbook);
        let workbooks = self.operator.all_inputs().filter(is_workbook).filter_map(|input| input.file.as_ref());
        let used = workbooks.filter(|file| view.has_used(&Words::of(&self.operator).resolve_path(file)));
        files.extend(used.map(|file| format!("another sheet of {}", file.display())));
        files
    }
}

impl Setting<'_> {
    fn spawn(
        &self,
        step: &Operator,
        view: View,
        stdin: Option<&Path>,
        keeps_stdout: bool,
    ) -> Result<(Running, Streams), Failure> {
        let pipe = || io::pipe().and_then(|(from, to)| Ok((Receiver::from_owned_fd(from.into())?, to)));
        let ((stdout, to_stdout), (stderr, to_stderr)) = (pipe().map_err(unreadable)?, pipe().map_err(unreadable)?);
        let stdin = stdin.map(File::open).transpose().map_err(unwritable)?.map_or(Stdio::null(), Stdio::from);
        let to_stdout = if keeps_stdout { to_stdout.into() } else { Stdio::null() };
        let running = view.spawn(&Words::of(step), |command| {
            let files = self.files.iter().map(|(dataset, path)| (dataset.as_str(), path.as_path()));
            set_variables(command, files, &self.scratch.join("spec"), self.traceparent);
            command.env("PROBER_REPLAY", "1").stdin(stdin).stdout(to_stdout).stderr(to_stderr);
        })?;
        Ok((running, [stdout, stderr].map(|stream| (Bytes::new(), stream))))
    }

    fn only_input_of(&self, step: &Operator) -> Option<&Path> {
        let [only] = &step.inputs[..] else { return None };
        self.files.iter().find(|(dataset, _)| *dataset == only.dataset).map(|(_, path)| path.as_path())
    }
}

impl Replayer for Process {
    type Job = Job;

    fn name(&self) -> &str {
        &self.dataset
    }

    fn fingerprint(&self) -> String {
        self.current().digest.clone()
    }

    fn environment(&self, settings: &ReplaySettings) -> Option<v1::Environment> {
        let fingerprint = self.current();
        let is_altered = self.sql().is_none() && !view::can_follow();
        let environment = Environment { is_altered, ..Environment::of(&self.operator, &fingerprint) };
        Some(environment.describe(&settings.pipeline, settings.redact_key.as_deref()))
    }

    fn timeout(&self) -> Duration {
        self.operator
            .steps()
            .map(|step| step.timeout.unwrap_or(DEFAULT_TIMEOUT))
            .fold(Duration::ZERO, Duration::saturating_add)
    }

    fn prepare(&self, begin: &Begin) -> Result<Job, Failure> {
        self.job(begin, if begin.is_crowded { Isolation::ButOldLogs } else { Isolation::None })
    }

    fn feed(job: &mut Job, input: usize, record: &Bytes) -> Result<(), Failure> {
        let subset = job.subsets.get_mut(input).ok_or_else(|| Failure::failed("the collector fed an unknown input"))?;
        subset.push(record).map_err(unwritable)
    }

    async fn warm_up(&self, job: &mut Job, begin: &Begin) {
        if begin.warm_group == 0 || !self.operator.warm || self.sql().is_some() || !self.operator.before.is_empty() {
            return;
        }
        let program = Program {
            words: Words::of(&self.operator),
            fingerprint: begin.fingerprint.clone(),
            is_resident: { self.current().is_resident },
            timeout: self.timeout(),
            watchdog: self.watchdog.get_or_init(Watchdog::start),
        };
        job.resident = self.residents.get(begin, program, || self.stage(begin)).await;
    }

    async fn run(&self, job: Job, traceparent: &str, output: &mut Output) -> Result<(), Failure> {
        if let Some(sql) = self.sql() {
            return self.query(sql, job, output).await;
        }
        let (operator, Job { folder, mut subsets, mut view, mut layout, resident, .. }) = (&self.operator, job);
        output.was_warm = resident.is_some();
        let files = end_all(&mut subsets).await?;
        let is_unfed = subsets.iter().all(|subset| !subset.has_records);
        if is_unfed {
            view.note_reads();
        }
        let mut setting = Setting { scratch: folder.path(), traceparent, resident: resident.as_deref(), files };
        for step in &operator.before {
            view = self.run_earlier(step, view, &mut setting, output).await?;
        }
        let piped = subsets.iter().find(|subset| !subset.wanted.by_name).map(|subset| subset.path.as_path());
        let stdin = if operator.before.is_empty() { piped } else { setting.only_input_of(operator) };
        let (file, mut whole) = (operator.output_file(&self.dataset), folder.path().join("whole"));
        // Only what a decorated function returns can tell whether that is a table.
        let may_be_table = matches!(&operator.command, Command::Python(module) if module.is_call_replayer());
        let to = match file {
            Some(_) => Stdout::Nowhere,
            None if may_be_table || layout.format == Format::Parquet => Stdout::File(&whole),
            None => Stdout::Records(layout),
        };
        let is_read = matches!(to, Stdout::Records(_));
        let mut view = self.execute(operator, view, &setting, stdin, to, output).await?;
        if let Some(file) = file {
            whole = view.version_of(&Words::of(operator).resolve_path(&file.file))?;
        }
        if may_be_table && is_parquet(&whole) {
            layout.format = Format::Parquet;
        }
        if !is_read {
            output.read_file(whole, layout, folder.path()).await?;
        }
        if output.is_empty() && file.is_none() {
            output.uncaptured_files = self.data_among(view.written());
        } else if !output.is_empty() && is_unfed {
            output.unlisted_files = self.unlisted(&mut view);
        }
        Ok(())
    }
}

fn is_parquet(file: &Path) -> bool {
    let mut start = [0; 4];
    File::open(file).and_then(|file| file.read_exact_at(&mut start, 0)).is_ok() && start == *b"PAR1"
}

/// Gives what is fed, by dataset.
async fn end_all(subsets: &mut [Subset]) -> Result<Vec<(String, PathBuf)>, Failure> {
    for subset in &mut *subsets {
        subset.end().await?;
    }
    Ok(subsets.iter().map(|subset| (subset.wanted.dataset.clone(), subset.path.clone())).collect())
}

async fn read_errors(stderr: &mut Receiver, tail: &mut Tail) -> Infallible {
    let mut buffer = vec![0; 8 << 10];
    while let Ok(count @ 1..) = stderr.read(&mut buffer).await {
        tail.push(&buffer[..count]);
    }
    std::future::pending().await
}
