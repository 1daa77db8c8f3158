//! The keys of the pipeline file. Their comments are the descriptions in its JSON Schema.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use prober_proto::{PROPERTIES, v1::Format};
use prober_sidecar::{Command, Query, Sql};
use schemars::{JsonSchema, generate::SchemaSettings};
use serde::{Deserialize, Serialize};
use toml::{Spanned, Table};

use super::values::{
    Delimiter, Function, PipelineName, Property, Size, Timeout, TimeoutSchema, VariableName, Version, text_of,
};
use crate::encoding::Encoding;

/// The JSON Schema, in the draft that TOML editors read.
pub(crate) fn schema() -> serde_json::Value {
    fn drop_null(schema: &mut schemars::Schema) {
        // TOML has no null: a key is optional by being absent.
        if let Some(serde_json::Value::Array(types)) = schema.get_mut("type") {
            types.retain(|name| name != "null");
        }
        if schema.get("default").is_some_and(serde_json::Value::is_null) {
            schema.remove("default");
        }
    }
    let settings = SchemaSettings::draft07().with_transform(schemars::transform::RecursiveTransform(drop_null));
    settings.into_generator().into_root_schema_for::<Pipeline>().to_value()
}

/// A Prober pipeline: sources, and the operators that read them.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Pipeline {
    /// Names the pipeline in the store.
    #[schemars(with = "String")]
    pub(super) name: PipelineName,
    /// The dbt project whose database holds the sources that have a `table` or a `query`.
    #[serde(default)]
    #[schemars(with = "Dbt", skip_serializing_if = "always")]
    pub(super) dbt: Option<Dbt>,
    /// The files and folders that the pipeline reads, by dataset name.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Source>", skip_serializing_if = "always")]
    pub(super) sources: BTreeMap<Spanned<String>, Source>,
    /// The programs. One without `outputs` writes the dataset of its own name.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Operator>", skip_serializing_if = "always")]
    pub(super) operators: BTreeMap<Spanned<String>, Operator>,
}

fn always<T>(_: &T) -> bool {
    true
}

/// Where a dbt project and its profile are. The profile is read whenever the database is, so no secret is kept here.
#[derive(Clone, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Dbt {
    /// The folder of dbt_project.yml, relative to the pipeline file.
    pub(crate) project: String,
    /// With "postgres", every query of the pipeline runs on the project's server.
    pub(crate) adapter: Adapter,
    /// The folder of profiles.yml, relative to the pipeline file. By default it is sought as dbt seeks it.
    pub(crate) profiles_dir: Option<String>,
    /// The profile. By default, the one that the project names.
    profile: Option<String>,
    /// The profile's target. By default, the one that the profile names.
    target: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Adapter {
    Duckdb,
    Postgres,
}

impl Dbt {
    /// The keys that are set.
    pub(crate) fn keys(&self) -> BTreeMap<String, String> {
        let keys = Table::try_from(self).unwrap_or_default();
        keys.into_iter().map(|(key, value)| (key, text_of(value))).collect()
    }
}

/// A file or a folder of records, or rows in the database of `[dbt]`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Source {
    /// Relative to the pipeline file. It may be compressed with gzip or zstd.
    #[serde(default)]
    #[schemars(with = "String", skip_serializing_if = "always")]
    pub(super) path: Option<Spanned<String>>,
    /// In place of a path: a table or a view in the database of `[dbt]`, such as ["shop", "main", "orders"].
    pub(crate) table: Option<Vec<String>>,
    /// In place of a path: a query that only reads, for the database of `[dbt]`.
    pub(crate) query: Option<String>,
    /// For the queries that read it: all its columns in order, with their types, such as { id = "INTEGER" }.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, String>", skip_serializing_if = "always")]
    pub(crate) columns: Table,
    /// How it divides into records. By default, as its extension says.
    pub(crate) format: Option<SourceFormat>,
    /// Such as "windows-1252" or "shift_jis"; "binary" leaves the bytes alone. UTF-8 and UTF-16 need no setting.
    #[schemars(with = "Option<String>")]
    pub(crate) encoding: Option<Encoding>,
    /// The character between the cells of a table. By default it is detected.
    #[schemars(with = "Option<char>")]
    pub(crate) delimiter: Option<Delimiter>,
    /// The line, from 1, that holds a table's column names. By default it is detected. A sheet may have 0.
    pub(crate) header_row: Option<u32>,
    /// The name of a workbook's sheet. By default, the first.
    pub(crate) sheet: Option<String>,
    /// Dotted paths of fields to mask before anything is stored, throughout the pipeline.
    #[serde(default)]
    pub(super) redact: Vec<String>,
}

impl Source {
    pub(crate) fn written_path(&self) -> &Path {
        Path::new(self.path.as_ref().map_or("", |path| path.get_ref()))
    }

    pub(crate) fn is_in_database(&self) -> bool {
        self.table.is_some() || self.query.is_some()
    }

    /// Its `columns`, as [`prober_sidecar::Input::column_types`].
    pub(crate) fn column_types(&self) -> Option<String> {
        (!self.columns.is_empty()).then(|| serde_json::json!({"output": self.columns}).to_string())
    }
}

impl SourceFormat {
    /// The format that a file's name gives, beneath any ".gz" or ".zst".
    pub(crate) fn of(path: &Path) -> Option<Self> {
        match prober_sidecar::internal::extension_of(path)?.as_str() {
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            "json" => Some(Self::Json),
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            "parquet" => Some(Self::Parquet),
            "xlsx" | "xlsm" => Some(Self::Xlsx),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SourceFormat {
    /// Every line is a record.
    Lines,
    /// Every line that is not blank is a record.
    Jsonl,
    /// Rows under a header.
    Csv,
    /// Rows under a header, with tabs.
    Tsv,
    /// One JSON array, whose items are the records.
    Json,
    /// The rows of a Parquet file. Operators get them as Parquet.
    Parquet,
    /// The rows of one sheet of a workbook. Operators get them as JSON Lines.
    Xlsx,
}

/// A program that reads records and writes records.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Operator {
    /// The datasets that it reads. One arrives on stdin; each of several is a file named by PROBER_IN_<NAME>.
    #[schemars(with = "Vec<String>", length(min = 1))]
    pub(super) inputs: Vec<Spanned<String>>,
    /// A string for `sh -c`, or a program and its arguments. It runs in the pipeline file's folder.
    #[serde(default)]
    #[schemars(with = "CommandLine", skip_serializing_if = "always")]
    pub(crate) command: Option<CommandLine>,
    /// In place of a command: a Python function as "module:name", which is called with the inputs.
    #[serde(default)]
    #[schemars(with = "String", skip_serializing_if = "always")]
    pub(crate) function: Option<Function>,
    /// In place of a command: a query for DuckDB, in which each input is a table.
    sql: Option<String>,
    /// A file that holds such a query, relative to the pipeline file.
    sql_file: Option<String>,
    /// For a query: the types of columns, by input, such as { orders = { zip = "VARCHAR" } }. Others are detected.
    #[serde(default)]
    pub(super) types: BTreeMap<String, BTreeMap<String, String>>,
    /// For a query: the names by which it knows its inputs, such as { orders = ["shop", "main", "orders"] }.
    #[serde(default)]
    pub(super) relations: BTreeMap<String, Vec<String>>,
    /// Set it to true if each record that it writes is a fault, as with a dbt test. `prober run` tells of those.
    #[serde(default)]
    pub(crate) test: bool,
    /// How its stdout divides into records. By default "lines", or "jsonl" for a query. Queries and functions go by `output`.
    pub(super) format: Option<OutputFormat>,
    /// The files that it writes, by dataset name. Its stdout is then only a log.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, OutputFile>", skip_serializing_if = "always")]
    pub(super) outputs: BTreeMap<Spanned<String>, OutputFile>,
    /// Set it to true so that no file that a replay writes outlives it, not even a log. `outputs` implies this.
    #[serde(default)]
    pub(super) isolate: bool,
    /// Set it to false to start it anew for every replay, even if it is a Python script that could be forked.
    pub(super) warm: Option<bool>,
    /// Set it to true to start it while its one input is still being written, which it must then read once, in order.
    /// By default that is done only for standard filters such as awk and grep.
    pub(super) stream: Option<bool>,
    /// Fields of its output that name input records. They explain an output at no execution.
    #[serde(default)]
    pub(crate) foreign_keys: Vec<ForeignKey>,
    /// Dotted paths of output fields that differ from one execution to the next, such as a timestamp.
    #[serde(default)]
    pub(crate) ignore: Vec<String>,
    /// Dotted paths of fields to mask before anything is stored, throughout the pipeline.
    #[serde(default)]
    pub(super) redact: Vec<String>,
    /// Set it to false if the program has side effects. It is then never run again to answer a question.
    replay: Option<bool>,
    /// The longest that one execution may take, such as "30s". By default a run has no limit and a replay 10 minutes.
    #[schemars(with = "Option<TimeoutSchema>")]
    pub(crate) timeout: Option<Timeout>,
    /// The most that one replay may write, such as "2 GiB".
    #[schemars(with = "Option<String>")]
    pub(crate) max_output: Option<Size>,
    /// The exit statuses besides 0 that count as success. By default 1 with nothing on stderr, as from grep.
    #[serde(default)]
    pub(crate) ok_exit_codes: Vec<u8>,
    /// Change it when the program changes in a way that its command and the scripts named there do not show.
    #[schemars(with = "Option<String>")]
    pub(crate) version: Option<Version>,
    /// The names of environment variables that a replay must share with the run. Their values are never stored.
    #[serde(default)]
    #[schemars(with = "Vec<String>", extend("items" = {"type": "string", "pattern": "^[A-Za-z_][A-Za-z0-9_]*$"}))]
    pub(super) env: Vec<VariableName>,
    /// A file to write its stdout to, relative to the pipeline file.
    #[schemars(with = "Option<String>")]
    pub(super) output: Option<Spanned<PathBuf>>,
    /// What you know of it. "non-monotonic", "stochastic", "one-to-one" and "one-to-many" guide the search.
    #[serde(default)]
    #[schemars(with = "Vec<String>", extend("items" = {"enum": PROPERTIES}))]
    pub(crate) properties: Vec<Property>,
}

impl Operator {
    pub(crate) fn inputs(&self) -> impl Iterator<Item = &str> {
        self.inputs.iter().map(|input| input.get_ref().as_str())
    }

    pub(crate) fn may_replay(&self) -> bool {
        self.replay.unwrap_or(true)
    }

    pub(crate) fn output(&self) -> Option<&PathBuf> {
        self.output.as_ref().map(Spanned::get_ref)
    }

    pub(crate) fn format(&self) -> Format {
        if self.format.is_some() || self.command.is_some() {
            return self.format.map_or(Format::Lines, Into::into);
        }
        let named = self.output().map(|file| prober_sidecar::OutputFile::new("", file).layout.format);
        let usual = if self.is_sql() { Format::Jsonl } else { Format::Lines };
        named.filter(|&format| format != Format::Lines).unwrap_or(usual)
    }

    pub(crate) fn is_sql(&self) -> bool {
        self.sql.is_some() || self.sql_file.is_some()
    }

    /// As [`CommandLine::names`].
    pub(crate) fn names(&self, path: &Path) -> bool {
        self.command.as_ref().is_some_and(|command| command.names(path))
    }

    /// Each key that says what it runs, with its name. A pipeline that has been checked has one for each operator.
    pub(super) fn programs(&self) -> impl Iterator<Item = (&'static str, Command)> {
        let command = self.command.as_ref().map(|command| match command {
            CommandLine::Shell(script) => Command::Shell(script.clone()),
            CommandLine::Words(words) => Command::Argv(words.iter().map(Into::into).collect()),
        });
        let sql = |query| {
            let mut sql = Sql::new(query);
            (sql.types, sql.relations) = (self.types.clone(), self.relations.clone());
            Command::Sql(sql)
        };
        let keys = [
            ("command", command),
            ("function", self.function.as_ref().map(|function| Command::Python(function.0.clone()))),
            ("sql", self.sql.clone().map(Query::Text).map(sql)),
            ("sql_file", self.sql_file.clone().map(Query::File).map(sql)),
        ];
        keys.into_iter().filter_map(|(key, program)| Some((key, program?)))
    }

    pub(crate) fn sql_file(&self) -> Option<&str> {
        self.sql_file.as_deref()
    }

    /// In the order of the file.
    pub(crate) fn outputs(&self) -> Vec<prober_sidecar::OutputFile> {
        let mut entries: Vec<_> = self.outputs.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        let output = |(name, entry): (&Spanned<String>, &OutputFile)| {
            let mut output = prober_sidecar::OutputFile::new(name.get_ref(), entry.path());
            if let OutputFile::Table { format: Some(format), .. } = entry {
                output.layout = Format::from(*format).into();
            }
            output
        };
        entries.into_iter().map(output).collect()
    }
}

/// A path, relative to the pipeline file, whose extension gives the format. Or a table that gives both.
#[derive(Deserialize, JsonSchema)]
#[serde(untagged, deny_unknown_fields)]
#[serde(expecting = r#"this is no output: write "kept.csv", or { path = "kept.csv", format = "lines" }"#)]
pub(super) enum OutputFile {
    Path(PathBuf),
    Table { path: PathBuf, format: Option<OutputFormat> },
}

impl OutputFile {
    pub(super) fn path(&self) -> &Path {
        let (Self::Path(path) | Self::Table { path, .. }) = self;
        path
    }
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum OutputFormat {
    Lines,
    Jsonl,
    Json,
    Csv,
    Tsv,
    Parquet,
}

impl From<OutputFormat> for Format {
    fn from(format: OutputFormat) -> Self {
        match format {
            OutputFormat::Lines => Self::Lines,
            OutputFormat::Jsonl => Self::Jsonl,
            OutputFormat::Json => Self::Json,
            OutputFormat::Csv => Self::Csv,
            OutputFormat::Tsv => Self::Tsv,
            OutputFormat::Parquet => Self::Parquet,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a command is a string, or a list of strings")]
pub(crate) enum CommandLine {
    Shell(String),
    Words(Vec<String>),
}

impl CommandLine {
    /// Whether some word, or part of one such as `--in=FILE`, ends in this path.
    pub(crate) fn names(&self, path: &Path) -> bool {
        let path = path.strip_prefix(".").unwrap_or(path);
        let is_path = |part: &str| Path::new(part).ends_with(path) && path.file_name().is_some();
        self.words().iter().any(|word| is_path(word) || word.split(|c| " '\"=<>|;&(),@".contains(c)).any(is_path))
    }

    /// As the program would get them, roughly: nothing is expanded.
    pub(crate) fn words(&self) -> Vec<String> {
        match self {
            Self::Shell(script) => shlex::split(script).unwrap_or_else(|| vec![script.clone()]),
            Self::Words(words) => words.clone(),
        }
    }
}

/// An output field whose value is the key of an input record.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ForeignKey {
    /// A dotted path in the output record. A list there names several records.
    pub(crate) field: String,
    /// An input and a dotted path in its records, such as "orders.id".
    #[schemars(with = "String")]
    pub(super) references: Spanned<String>,
}

impl ForeignKey {
    /// The dataset and its key.
    pub(crate) fn target(&self) -> (&str, &str) {
        self.references.get_ref().split_once('.').unwrap_or((self.references.get_ref(), ""))
    }
}
