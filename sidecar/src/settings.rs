//! What the caller says about an operator, a source, a capture and a replay server.

use std::{
    ffi::OsString,
    num::NonZero,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use prober_proto::{
    PROPERTIES, check_name,
    client::Dialer,
    v1::{ForeignKey, Format},
};

use crate::{Error, Module, Sql, packer::Packer};

/// How a stream of bytes divides into records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The format.
    pub format: Format,
    /// For a table: the byte between fields. Detected from the header row if not given.
    pub delimiter: Option<u8>,
    /// For a table: the line, from 1, on which the header row starts. The first row that is not empty if not given.
    pub header_row: Option<u64>,
}

impl From<Format> for Layout {
    fn from(format: Format) -> Self {
        Self { format, ..Self::default() }
    }
}

/// What an operator runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Command {
    /// A program and its arguments.
    Argv(Vec<OsString>),
    /// A script for `sh -c`.
    Shell(String),
    /// A module of Prober's Python package. It must speak the resident protocol.
    Python(Module),
    /// A query, which DuckDB runs.
    Sql(Sql),
}

impl Command {
    pub(crate) fn module(&self) -> Option<Module> {
        match self {
            Self::Argv(_) | Self::Shell(_) => None,
            Self::Python(module) => Some(module.clone()),
            Self::Sql(sql) => Some(sql.module()),
        }
    }
}

/// One input of an operator.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Input {
    /// The dataset that it reads.
    pub dataset: String,
    /// How it divides into records.
    pub layout: Layout,
    /// The file as the user named it. A replay finds the subset at that path.
    pub file: Option<PathBuf>,
    /// Set if `file` may hold the records otherwise than the operator is fed them.
    pub saved: Option<Saved>,
    /// If a SQL operator wrote it: that one's [`Outcome::column_types`](crate::Outcome::column_types).
    pub column_types: String,
}

impl Input {
    /// An input with no file name.
    pub fn new(dataset: impl Into<String>, layout: impl Into<Layout>) -> Self {
        Self { dataset: dataset.into(), layout: layout.into(), file: None, saved: None, column_types: String::new() }
    }
}

/// How a file holds records, beyond their format. It may also be compressed with gzip or zstd.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Saved {
    /// What the records lie in.
    pub container: Container,
    /// Set if they were converted to UTF-8: the label of the file's encoding, unless a byte-order mark gives another.
    pub encoding: Option<String>,
}

/// What a file's records lie in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Container {
    /// Nothing more than their format says.
    #[default]
    Plain,
    /// A JSON array. They are fed as JSON Lines.
    JsonArray,
    /// A sheet of an xlsx workbook. They are fed as JSON Lines.
    Workbook,
    /// A folder, with a file for each. They are fed as JSON Lines, with the fields `path` and `text`.
    Folder,
}

impl Saved {
    /// The extension that suits what an operator is fed of the file.
    pub(crate) fn fed_extension(&self, file: &Path) -> String {
        if self.container == Container::Plain { extension_of(file).unwrap_or_default() } else { "jsonl".into() }
    }
}

/// A file's extension in lower case, beneath any ".gz" or ".zst".
pub fn extension_of(path: &Path) -> Option<String> {
    Some(crate::compression::unpacked_name(path).extension()?.to_string_lossy().to_lowercase())
}

/// A file that an operator writes, and the dataset that it is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OutputFile {
    /// The dataset.
    pub dataset: String,
    /// Its path, from the operator's folder. It may be compressed with gzip or zstd.
    pub file: PathBuf,
    /// How it divides into records.
    pub layout: Layout,
}

impl OutputFile {
    /// One with the format that its extension says, or else of lines.
    pub fn new(dataset: impl Into<String>, file: impl Into<PathBuf>) -> Self {
        let file = file.into();
        let format = extension_of(&file).and_then(|it| Format::from_name(if it == "tab" { "tsv" } else { &it }));
        Self { dataset: dataset.into(), layout: format.unwrap_or(Format::Lines).into(), file }
    }
}

/// An operator: the keys of its table in a pipeline file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Operator {
    /// Its name and, unless it has `outputs`, that of the dataset it writes.
    pub name: String,
    /// What it runs.
    pub command: Command,
    /// Where it runs. The current folder if not given.
    pub folder: Option<PathBuf>,
    /// What it reads.
    pub inputs: Vec<Input>,
    /// How its output divides into records.
    pub output: Layout,
    /// The files that it writes. If there are any, its stdout is only a log.
    pub outputs: Vec<OutputFile>,
    /// No file that a replay writes outlives it. `outputs` implies this.
    pub isolate: bool,
    /// Its replays may be forked from a process that has already started.
    pub warm: bool,
    /// In [`run_operator`](crate::run_operator), its stdout is not captured if it turns out to be binary data.
    pub may_be_binary: bool,
    /// The operators whose binary data it reads, and theirs in turn, in an order in which they can run. They have no
    /// `before` of their own. It is captured and replayed as one step with them, which reads their inputs.
    pub before: Vec<Operator>,
    /// Dotted paths of output fields that do not count when records are compared.
    pub ignore: Vec<String>,
    /// Output fields that name input records.
    pub foreign_keys: Vec<ForeignKey>,
    /// Declared properties, from [`PROPERTIES`].
    pub properties: Vec<String>,
    /// Part of its fingerprint: to be changed when something changes that the command does not name.
    pub version: String,
    /// The names of environment variables that a replay must share with the capture.
    pub env: Vec<String>,
    /// How long a run or a replay may take. If not given, a run has no limit and a replay has ten minutes.
    pub timeout: Option<Duration>,
    /// The exit statuses that count as success. If empty: 0, and 1 with nothing on stderr.
    pub ok_exit_codes: Vec<i32>,
    /// It has side effects and is never run again.
    pub never_replay: bool,
    /// Dotted paths of fields to mask in what is captured. Links hold only where both ends mask the same fields.
    pub redact: Vec<String>,
}

impl Operator {
    /// An operator with no inputs yet, that writes lines.
    pub fn new(name: impl Into<String>, command: Command) -> Self {
        Self {
            name: name.into(),
            command,
            folder: None,
            inputs: Vec::new(),
            output: Format::Lines.into(),
            outputs: Vec::new(),
            isolate: false,
            warm: true,
            may_be_binary: false,
            before: Vec::new(),
            ignore: Vec::new(),
            foreign_keys: Vec::new(),
            properties: Vec::new(),
            version: String::new(),
            env: Vec::new(),
            timeout: None,
            ok_exit_codes: Vec::new(),
            never_replay: false,
            redact: Vec::new(),
        }
    }

    /// The datasets that it writes.
    pub fn datasets(&self) -> impl Iterator<Item = &str> {
        let files = self.outputs.iter().map(|output| output.dataset.as_str());
        files.chain(self.outputs.is_empty().then_some(self.name.as_str()))
    }

    /// Its inputs, and then the others of the operators `before` it.
    pub fn all_inputs(&self) -> impl Iterator<Item = &Input> {
        let all = move || self.inputs.iter().chain(self.before.iter().flat_map(|step| &step.inputs));
        let is_first = move |(at, input): &(usize, &Input)| all().take(*at).all(|it| it.dataset != input.dataset);
        all().enumerate().filter(is_first).map(|(_, input)| input)
    }

    pub(crate) fn input(&self, dataset: &str) -> Option<&Input> {
        self.all_inputs().find(|input| input.dataset == dataset)
    }

    pub(crate) fn output_file(&self, dataset: &str) -> Option<&OutputFile> {
        self.outputs.iter().find(|output| output.dataset == dataset)
    }

    /// The operators `before` it, and itself.
    pub(crate) fn steps(&self) -> impl Iterator<Item = &Self> {
        self.before.iter().chain([self])
    }

    /// Whether one of the operators `before` it writes this dataset.
    pub(crate) fn passes_within(&self, dataset: &str) -> bool {
        self.before.iter().flat_map(Self::datasets).any(|written| written == dataset)
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let wrong = |message: String| Err(Error::Settings(message));
        check_name("operator", &self.name)?;
        if matches!(&self.command, Command::Argv(words) if words.is_empty()) {
            return wrong(format!("the command of {} is empty: name a program", self.name));
        }
        for (index, Input { dataset, .. }) in self.inputs.iter().enumerate() {
            check_name("dataset", dataset)?;
            if self.datasets().any(|written| written == dataset) {
                let what = if self.outputs.is_empty() { "the operator" } else { "an output" };
                return wrong(format!("{dataset} names both {what} and its input: rename one"));
            }
            let variable = input_variable(dataset);
            if let Some(twin) = self.inputs[..index].iter().find(|other| input_variable(&other.dataset) == variable) {
                return wrong(format!(
                    "the inputs {} and {dataset} would both be {variable}: rename one",
                    twin.dataset
                ));
            }
        }
        for (index, OutputFile { dataset, file, .. }) in self.outputs.iter().enumerate() {
            check_name("dataset", dataset)?;
            if self.outputs[..index].iter().any(|other| other.dataset == *dataset || other.file == *file) {
                return wrong(format!(
                    "the output {dataset}={} repeats a name or a file: give each once",
                    file.display()
                ));
            }
        }
        if let Command::Sql(sql) = &self.command {
            if !self.outputs.is_empty() {
                return wrong(format!("{} is a query, whose rows are its stdout: give it no output files", self.name));
            }
            let is_unknown = |name: &&String| !self.inputs.is_empty() && self.input(name).is_none();
            if let Some(unknown) = sql.types.keys().chain(sql.relations.keys()).find(is_unknown) {
                return wrong(format!("{unknown} is given a type or a relation, but is no input of {}", self.name));
            }
        }
        self.before.iter().try_for_each(Self::check)?;
        if let Some(unknown) = self.properties.iter().find(|property| !PROPERTIES.contains(&property.as_str())) {
            return wrong(format!("{unknown:?} is not a property: use one of {}", PROPERTIES.join(", ")));
        }
        self.env.iter().try_for_each(|name| check_variable_name(name))
    }

    pub(crate) fn accepts(&self, exit_code: i32, wrote_stderr: bool) -> bool {
        match self.ok_exit_codes.as_slice() {
            [] => exit_code == 0 || (exit_code == 1 && !wrote_stderr),
            listed => exit_code == 0 || listed.contains(&exit_code),
        }
    }
}

/// The variable that names an input's file.
pub(crate) fn input_variable(dataset: &str) -> String {
    format!("PROBER_IN_{}", dataset.to_uppercase().replace(['-', '.', ':'], "_"))
}

/// A dataset that no operator writes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Source {
    /// Its name.
    pub name: String,
    /// The file or folder that answers cite.
    pub file: String,
    /// How it divides into records.
    pub layout: Layout,
    /// Dotted paths of fields to mask.
    pub redact: Vec<String>,
    /// For records taken out of a container: what is needed to put them in one again.
    pub schema: Vec<u8>,
}

impl Source {
    /// A source with nothing masked.
    pub fn new(name: impl Into<String>, file: impl Into<String>, layout: impl Into<Layout>) -> Self {
        Self { name: name.into(), file: file.into(), layout: layout.into(), redact: Vec::new(), schema: Vec::new() }
    }
}

/// What to do with records that the spool has no room for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum OnFull {
    /// Count them as a gap, and keep the pipeline going
    #[default]
    Drop,
    /// Hold the pipeline until there is room
    Block,
}

/// Where a capture goes, and how.
#[derive(Clone)]
#[non_exhaustive]
pub struct CaptureSettings {
    /// The collector.
    pub dialer: Dialer,
    /// The folder in which batches wait to be acknowledged. Any number of captures may share it.
    pub spool: PathBuf,
    /// How many bytes that folder may hold.
    pub spool_size: u64,
    /// The pipeline's name.
    pub pipeline: String,
    /// The run's name.
    pub run: String,
    /// How long a record may wait for its block to fill.
    pub flush_interval: Duration,
    /// What to do when the spool is full.
    pub on_full: OnFull,
    /// How long to wait at the end for acknowledgements.
    pub flush_deadline: Duration,
    /// Wait that long even for a collector that refuses connections.
    pub waits_for_collector: bool,
    /// The W3C `traceparent` under which the execution's span goes. Empty for none.
    pub traceparent: String,
    /// The secret that masks are made with. The pipeline's name stands in for it if not given.
    pub redact_key: Option<Vec<u8>>,
    pub(crate) packer: Packer,
}

impl CaptureSettings {
    /// A spool of 1 GiB that drops when full, a flush every 500 ms, and a deadline of 10 s.
    pub fn new(dialer: Dialer, spool: impl Into<PathBuf>, pipeline: impl Into<String>, run: impl Into<String>) -> Self {
        Self {
            dialer,
            spool: spool.into(),
            spool_size: 1 << 30,
            pipeline: pipeline.into(),
            run: run.into(),
            flush_interval: Duration::from_millis(500),
            on_full: OnFull::Drop,
            flush_deadline: Duration::from_secs(10),
            waits_for_collector: false,
            traceparent: String::new(),
            redact_key: None,
            packer: Packer::default(),
        }
    }

    /// Has the captures that use these settings compress equal records only once, by way of a file in `folder`.
    #[doc(hidden)]
    pub fn share_blocks(&mut self, folder: &Path) -> std::io::Result<()> {
        Packer::sharing(folder).map(|packer| self.packer = packer)
    }
}

/// For whom replays are served, and within what bounds.
#[derive(Clone)]
#[non_exhaustive]
pub struct ReplaySettings {
    /// The collector.
    pub dialer: Dialer,
    /// The pipeline's name.
    pub pipeline: String,
    /// How many replays run at once.
    pub jobs: usize,
    /// A replay that writes more bytes than this is ended.
    pub max_output: u64,
    /// How many bytes of records are held between replays, so that they need not travel again.
    pub cache_size: u64,
    /// As [`CaptureSettings::redact_key`].
    pub redact_key: Option<Vec<u8>>,
}

impl ReplaySettings {
    /// One job for each core, 1 GiB of output, and a cache of 256 MiB.
    pub fn new(dialer: Dialer, pipeline: impl Into<String>) -> Self {
        let jobs = thread::available_parallelism().map_or(1, NonZero::get);
        Self { dialer, pipeline: pipeline.into(), jobs, max_output: 1 << 30, cache_size: 256 << 20, redact_key: None }
    }
}

/// Checks a name for [`Operator::env`](crate::Operator::env).
pub fn check_variable_name(name: &str) -> Result<(), Error> {
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        && name.starts_with(|first: char| !first.is_ascii_digit());
    match name.split_once('=') {
        // The value may be a secret, so it is not repeated.
        Some((name, _)) => Err(Error::Settings(format!(
            "env takes names, not values: write `{name}` alone, and set the variable where Prober is started"
        ))),
        None if is_name => Ok(()),
        None => Err(Error::Settings(format!(
            "`{name}` cannot name a variable: use letters, digits and `_`, and do not start with a digit"
        ))),
    }
}
