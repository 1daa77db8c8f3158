//! The keys of an operator, as flags.

use std::{fs::File, io::Read, num::NonZero, path::Path, time::Duration};

use clap::{Args, builder::FalseyValueParser};
use prober_proto::v1::{ForeignKey, Format};

use super::flags::duration;
use crate::{Command, Error, Input, Layout, Module, Operator, OutputFile, Query, Sql, framing::JsonShape};

/// The keys that programs and services share.
#[derive(Args)]
#[command(next_help_heading = "Operator", about = None, long_about = None)]
pub(super) struct Keys {
    /// Output fields that differ from one execution to the next
    #[arg(long, env = "PROBER_IGNORE", value_name = "FIELD,...", value_delimiter = ',')]
    ignore: Vec<String>,
    /// An output field that names input records
    #[arg(long, alias = "foreign-keys", env = "PROBER_FOREIGN_KEY", value_name = "FIELD=DATASET.KEY")]
    #[arg(value_delimiter = ',')]
    foreign_key: Vec<String>,
    /// What is known of it, such as one-to-many, non-monotonic or stochastic
    #[arg(long, alias = "property", env = "PROBER_PROPERTIES", value_name = "PROPERTY,...", value_delimiter = ',')]
    properties: Vec<String>,
    /// Its version. Replays are refused for a capture of another one
    #[arg(long, env = "PROBER_OPERATOR_VERSION", value_name = "TEXT")]
    version: Option<String>,
    /// End a replay that takes longer than this. The live operator is never timed [default: 10m]
    #[arg(long, env = "PROBER_REPLAY_TIMEOUT", value_name = "DURATION", value_parser = duration)]
    timeout: Option<Duration>,
    /// It has side effects: never run it again
    #[arg(long, env = "PROBER_NO_REPLAY", value_parser = FalseyValueParser::new())]
    no_replay: bool,
    /// Fields to mask, in inputs and outputs, before anything is stored
    #[arg(long, env = "PROBER_REDACT", value_name = "FIELD,...", value_delimiter = ',')]
    redact: Vec<String>,
}

impl Keys {
    pub(super) fn operator(self, name: &str, command: Command, inputs: Vec<Input>) -> Result<Operator, Error> {
        // `replay` needs no inputs, and has no use for keys.
        let keys = if inputs.is_empty() { Vec::new() } else { tidy(self.foreign_key) };
        let operator = Operator {
            foreign_keys: keys.iter().map(|key| foreign_key(key, &inputs)).collect::<Result<_, _>>()?,
            inputs,
            ignore: tidy(self.ignore),
            properties: tidy(self.properties),
            version: self.version.unwrap_or_default(),
            timeout: self.timeout,
            never_replay: self.no_replay,
            redact: tidy(self.redact),
            ..Operator::new(name, command)
        };
        operator.check().map(|()| operator)
    }
}

fn tidy(list: Vec<String>) -> Vec<String> {
    list.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
}

fn foreign_key(text: &str, inputs: &[Input]) -> Result<ForeignKey, Error> {
    let (field, references) = text.split_once('=').unwrap_or_default();
    let readings = inputs.iter().filter_map(|input| {
        let key = references.strip_prefix(&input.dataset)?.strip_prefix('.').filter(|key| !key.is_empty())?;
        Some(ForeignKey { field: field.into(), dataset: input.dataset.clone(), key: key.into() })
    });
    readings.max_by_key(|key| key.dataset.len()).filter(|_| !field.is_empty()).ok_or_else(|| {
        let datasets = inputs.iter().map(|input| input.dataset.as_str()).collect::<Vec<_>>().join(" or ");
        Error::Settings(format!("--foreign-key {text} names no input's key: write FIELD=DATASET.KEY, with {datasets}"))
    })
}

/// An operator that is a program.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub(super) struct Program {
    /// A dataset that it reads: on stdin, or from FILE. Give it once for each input
    #[arg(long, env = "PROBER_INPUT", value_name = "DATASET[=FILE]")]
    input: Vec<String>,
    /// A dataset that it writes to FILE. Give it once for each. Its stdout is then not captured
    #[arg(long, env = "PROBER_OUTPUT_FILE", value_name = "DATASET=FILE")]
    output_file: Vec<String>,
    /// The operator's command
    #[arg(required_unless_present_any = ["sql", "sql_file", "function"], last = true, value_name = "COMMAND")]
    command: Vec<std::ffi::OsString>,
    /// In place of a command: a Python function, which is called with the inputs
    #[arg(long, env = "PROBER_FUNCTION", value_name = "MODULE:NAME", value_parser = Module::function)]
    #[arg(conflicts_with_all = ["command", "sql", "sql_file", "types", "relations"])]
    function: Option<Module>,
    #[command(flatten)]
    sql: SqlFlags,
    /// The format of its stdout, or of one output file: lines, jsonl, json, csv, tsv or parquet [default: from FILE's
    /// extension, else lines]
    #[arg(long, env = "PROBER_FORMAT", value_name = "[DATASET=]FORMAT", value_delimiter = ',')]
    #[arg(help_heading = "Operator")]
    format: Vec<String>,
    /// The format of one input, or of all [default: from FILE's extension, else lines]
    #[arg(long, env = "PROBER_INPUT_FORMAT", value_name = "[DATASET=]FORMAT", value_delimiter = ',')]
    #[arg(help_heading = "Operator")]
    input_format: Vec<String>,
    /// What separates the fields of one table, or of all inputs [default: detected]
    #[arg(long, env = "PROBER_DELIMITER", value_name = "[DATASET=]CHARACTER", help_heading = "Operator")]
    delimiter: Vec<String>,
    /// The line of the header row in one table, or in all inputs [default: the first that is not empty]
    #[arg(long, env = "PROBER_HEADER_ROW", value_name = "[DATASET=]LINE", value_delimiter = ',')]
    #[arg(help_heading = "Operator")]
    header_row: Vec<String>,
    /// Exit statuses that count as success [default: 0, and 1 with nothing on stderr]
    #[arg(long, env = "PROBER_OK_EXIT_CODES", value_name = "N,...", value_delimiter = ',', help_heading = "Operator")]
    ok_exit_codes: Vec<u8>,
    #[command(flatten)]
    setting: Setting,
    #[command(flatten)]
    keys: Keys,
}

/// The keys that say what a replay runs in.
#[derive(Args)]
#[command(about = None, long_about = None)]
struct Setting {
    /// Environment variables that a replay must share with the capture
    #[arg(long, env = "PROBER_ENV", value_name = "NAME,...", value_delimiter = ',', help_heading = "Operator")]
    env: Vec<String>,
    /// Let no file that a replay writes outlive it, not even a log. --output-file implies this
    #[arg(long, env = "PROBER_ISOLATE", value_parser = FalseyValueParser::new(), help_heading = "Operator")]
    isolate: bool,
    /// Start the operator anew for every replay, even if it is a Python script that could be forked
    #[arg(long, env = "PROBER_NO_WARM", value_parser = FalseyValueParser::new(), help_heading = "Operator")]
    no_warm: bool,
}

impl Setting {
    fn apply(self, operator: &mut Operator) {
        (operator.env, operator.isolate, operator.warm) = (tidy(self.env), self.isolate, !self.no_warm);
    }
}

/// An operator that is a function in a live process.
#[derive(Args)]
#[command(about = None, long_about = None)]
pub(super) struct Decorated {
    /// A dataset that it reads. Give it once for each input
    #[arg(long, value_name = "DATASET")]
    input: Vec<String>,
    #[command(flatten)]
    setting: Setting,
    #[command(flatten)]
    keys: Keys,
}

impl Decorated {
    pub(super) fn operator(self, name: &str) -> Result<Operator, Error> {
        let inputs = self.input.iter().map(|dataset| Input::new(dataset, Format::Lines)).collect();
        let mut operator = self.keys.operator(name, Command::Python(Module::call_replayer()), inputs)?;
        self.setting.apply(&mut operator);
        operator.check().map(|()| operator)
    }
}

/// An operator that is a query.
#[derive(Args)]
#[command(about = None, long_about = None)]
struct SqlFlags {
    /// In place of a command: a query for DuckDB, in which each input is a table. It writes JSON Lines
    #[arg(long, env = "PROBER_SQL", value_name = "QUERY", conflicts_with = "command", help_heading = "SQL")]
    #[arg(allow_hyphen_values = true)]
    sql: Option<String>,
    /// A file that holds such a query
    #[arg(long, env = "PROBER_SQL_FILE", value_name = "FILE", conflicts_with_all = ["command", "sql"])]
    #[arg(help_heading = "SQL")]
    sql_file: Option<String>,
    /// The type of an input's column, such as orders.zip=VARCHAR [default: detected]
    #[arg(long, alias = "type", env = "PROBER_TYPES", value_name = "DATASET.COLUMN=TYPE", value_delimiter = ';')]
    #[arg(conflicts_with = "command", help_heading = "SQL")]
    types: Vec<String>,
    /// The name by which the query knows an input, such as orders=shop.main.orders [default: the input's own]
    #[arg(long, alias = "relation", env = "PROBER_RELATIONS", value_name = "DATASET=NAME", value_delimiter = ',')]
    #[arg(conflicts_with = "command", help_heading = "SQL")]
    relations: Vec<String>,
}

impl SqlFlags {
    fn sql(self) -> Result<Option<Sql>, Error> {
        let Some(mut sql) = self.sql.map(Query::Text).or(self.sql_file.map(Query::File)).map(Sql::new) else {
            return Ok(None);
        };
        let wrong =
            |flag: &str, text: &str, form: &str| Error::Settings(format!("{flag} {text} is wrong: write {form}"));
        for text in tidy(self.types) {
            let parts = text.split_once('=').and_then(|(place, name)| Some((place.split_once('.')?, name)));
            let ((dataset, column), name) = parts.ok_or_else(|| wrong("--types", &text, "DATASET.COLUMN=TYPE"))?;
            sql.types.entry(dataset.into()).or_default().insert(column.into(), name.into());
        }
        for text in tidy(self.relations) {
            let (dataset, name) = text.split_once('=').ok_or_else(|| wrong("--relations", &text, "DATASET=NAME"))?;
            sql.relations.insert(dataset.into(), name.split('.').map(Into::into).collect());
        }
        Ok(Some(sql))
    }
}

impl Program {
    pub(super) fn operator(self, name: &str) -> Result<Operator, Error> {
        let inputs = self.input.iter().flat_map(|text| inputs(text)).collect();
        let command = self.function.map_or(Command::Argv(self.command), Command::Python);
        let command = self.sql.sql()?.map_or(command, Command::Sql);
        let mut operator = self.keys.operator(name, command, inputs)?;
        if matches!(operator.command, Command::Sql(_)) {
            operator.output = Format::Jsonl.into();
        }
        operator.outputs = self.output_file.iter().map(|text| outputs(text)).collect::<Result<Vec<_>, _>>()?.concat();
        self.setting.apply(&mut operator);
        let written: Vec<String> = operator.datasets().map(str::to_owned).collect();
        let for_each = |text: &String| match text.contains('=') {
            true => vec![text.clone()],
            false => written.iter().map(|dataset| format!("{dataset}={text}")).collect(),
        };
        let formats: Vec<String> = self.format.iter().flat_map(for_each).collect();
        set(&mut operator, "--format", &formats, format, |layout, format| layout.format = format)?;
        operator.ok_exit_codes = self.ok_exit_codes.into_iter().map(i32::from).collect();
        set(&mut operator, "--input-format", &self.input_format, format, |layout, format| layout.format = format)?;
        set(&mut operator, "--delimiter", &self.delimiter, delimiter, |layout, byte| layout.delimiter = Some(byte))?;
        set(&mut operator, "--header-row", &self.header_row, line, |layout, line| layout.header_row = Some(line))?;
        operator.check().map(|()| operator)
    }
}

/// Commas separate inputs, as they must in a variable, unless they are part of a file's name.
fn inputs(text: &str) -> Vec<Input> {
    let is_one = text.split_once('=').is_some_and(|(dataset, file)| !dataset.contains(',') && Path::new(file).exists());
    let input = |text: &str| match text.split_once('=') {
        None => Input::new(text, Format::Lines),
        Some((dataset, "-" | "/dev/stdin")) => Input::new(dataset, Format::Lines),
        Some((dataset, file)) => {
            let format = Path::new(file).extension().and_then(|extension| Format::from_name(extension.to_str()?));
            let format = format.filter(|&format| format != Format::Json || is_one_document(file.as_ref()));
            Input { file: Some(file.into()), ..Input::new(dataset, format.unwrap_or(Format::Lines)) }
        }
    };
    if is_one { vec![input(text)] } else { text.split(',').map(input).collect() }
}

/// A file named .json often holds a value on each line instead.
fn is_one_document(file: &Path) -> bool {
    let Some(file) = file.is_file().then(|| File::open(file).ok()).flatten() else { return false };
    let mut start = Vec::new();
    let _ = file.take(1 << 20).read_to_end(&mut start);
    let start = String::from_utf8_lossy(&start);
    match JsonShape::of(&start) {
        JsonShape::Array => true,
        // An object on one line may be the only line so far.
        JsonShape::Document => start.lines().any(|line| line.trim_start_matches('\u{feff}').trim_end() == "{"),
        JsonShape::Lines => false,
    }
}

/// Commas separate outputs, as they must in a variable, where a dataset's name follows them.
fn outputs(text: &str) -> Result<Vec<OutputFile>, Error> {
    let output = |text: &str| match text.split_once('=') {
        Some((dataset, file)) if !file.is_empty() => Ok(OutputFile::new(dataset, file)),
        _ => Err(Error::Settings(format!("--output-file {text} is wrong: write DATASET=FILE"))),
    };
    if text.split(',').all(|part| part.contains('=')) {
        text.split(',').map(output).collect()
    } else {
        Ok(vec![output(text)?])
    }
}

/// Applies each `[DATASET=]VALUE` of a flag.
fn set<T: Copy>(
    operator: &mut Operator,
    flag: &str,
    given: &[String],
    parse: fn(&str) -> Result<T, String>,
    apply: fn(&mut Layout, T),
) -> Result<(), Error> {
    for text in given {
        let wrong = |remedy: String| Error::Settings(format!("{flag} {text} is wrong: {remedy}"));
        let named = text.split_once('=').filter(|(dataset, _)| !dataset.is_empty());
        let value = parse(named.map_or(text, |(_, value)| value)).map_err(wrong)?;
        let file = named.and_then(|(dataset, _)| operator.outputs.iter().position(|it| it.dataset == dataset));
        match named {
            Some(_) if file.is_some() => file.into_iter().for_each(|at| apply(&mut operator.outputs[at].layout, value)),
            None => operator.inputs.iter_mut().for_each(|input| apply(&mut input.layout, value)),
            Some((dataset, _)) if dataset == operator.name => apply(&mut operator.output, value),
            Some(_) if operator.inputs.is_empty() => {}
            Some((dataset, _)) => match operator.inputs.iter_mut().find(|input| input.dataset == dataset) {
                Some(input) => apply(&mut input.layout, value),
                None => return Err(wrong(format!("no --input is named {dataset}, and no --output-file"))),
            },
        }
    }
    Ok(())
}

fn format(text: &str) -> Result<Format, String> {
    Format::from_name(text).ok_or_else(|| "use lines, jsonl, json, csv, tsv or parquet".into())
}

fn delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character, or `tab`".into()),
    }
}

fn line(text: &str) -> Result<u64, String> {
    text.parse().map(NonZero::get).map_err(|_| "give a line's number, from 1".into())
}
