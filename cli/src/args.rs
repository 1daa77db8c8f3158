//! The command line. Its comments are the help, and docs/cli.md is generated from it.

use std::{fmt, path::PathBuf, str::FromStr, time::Duration};

use clap::{Args, Parser, Subcommand, ValueEnum, builder::NonEmptyStringValueParser, value_parser};
use prober_proto::{
    client::Credentials,
    v1::{Grain, Kind},
};
use prober_telemetry::LogSettings;

/// Asks why a record is in a pipeline's output, and finds the source records behind it
#[derive(Parser)]
#[command(
    name = "prober",
    version,
    max_term_width = 120,
    after_help = "\
Examples:
  prober init 'grep ERROR app.log | sort | uniq -c'   turn a shell pipeline into pipeline.toml
  prober run                                          run it, and capture every record
  prober why uniq 'disk full'                         find the lines of app.log behind a record

Exit status: 0 answered, in full or in part; 1 failed, or nothing matched; 2 wrong usage or a wrong pipeline file."
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) common: Common,
    #[command(flatten)]
    pub(crate) logs: LogSettings,
}

/// The command line of the embedded collector. It is parsed apart, so that no help or completion offers it.
#[derive(Parser)]
pub(crate) struct EmbeddedCli {
    pub(crate) folder: PathBuf,
    #[command(flatten)]
    pub(crate) logs: LogSettings,
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub(crate) struct Common {
    /// The pipeline file. With --collector, this also serves its operators' replays [default: pipeline.toml]
    #[arg(short, long, env = "PROBER_FILE", global = true)]
    pub(crate) file: Option<PathBuf>,
    /// Use this collector rather than the store in .prober/ beside the pipeline file
    #[arg(long, env = "PROBER_COLLECTOR", hide_env_values = true, value_name = "URL", global = true)]
    pub(crate) collector: Option<String>,
    /// The pipeline's name [default: the one in the pipeline file]
    #[arg(long, env = "PROBER_PIPELINE", value_name = "NAME", global = true)]
    pub(crate) pipeline: Option<String>,
    /// The run's name [default: the latest; for a new run, the time]
    #[arg(long, env = "PROBER_RUN", value_name = "NAME", global = true)]
    pub(crate) run: Option<String>,
    /// File with the secret that `redact` makes its masks with [default: the pipeline's name, which is no secret]
    #[arg(long, env = "PROBER_REDACT_KEY_FILE", value_name = "FILE", global = true)]
    pub(crate) redact_key_file: Option<PathBuf>,
    /// Print one JSON object per line
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) credentials: Credentials,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write a pipeline file, from a shell pipeline or a dbt project, or by watching a command
    #[command(after_help = "\
Examples:
  prober init
  prober init --watch 'make report.txt'
  prober init --watch ./nightly.sh
  prober init --dbt .
  prober init 'grep ERROR app.log | cut -d\" \" -f3 | sort | uniq -c'")]
    Init {
        /// A shell pipeline whose first command reads a file
        #[arg(value_name = "SHELL_PIPELINE")]
        shell: Option<String>,
        /// Run this shell command once, and write an operator for each program in it that handles data
        #[arg(long, value_name = "COMMAND", conflicts_with = "shell")]
        watch: Option<String>,
        /// Write a dataset for each seed, source, model and test of the dbt project in this folder
        #[arg(long, value_name = "DIR", conflicts_with_all = ["shell", "watch"])]
        dbt: Option<PathBuf>,
        /// Overwrite the pipeline file if it exists
        #[arg(long)]
        force: bool,
    },
    /// Run the pipeline, capture every record, and print the last operator's output
    #[command(after_help = "\
Examples:
  prober run > result.jsonl
  prober run --source orders=march.csv --run march")]
    Run {
        /// Read a source from another file or folder; `-` is stdin
        #[arg(long = "source", value_name = "NAME=PATH", value_parser = name_and_path)]
        sources: Vec<(String, PathBuf)>,
    },
    /// List the runs, latest first; with --run, that run's datasets
    #[command(after_help = "\
Examples:
  prober runs
  prober runs --run march")]
    Runs,
    /// List a dataset's records
    #[command(after_help = "\
Examples:
  prober records orders Acme
  prober records join --where 'r.phone == null' --json")]
    Records(Selection),
    /// Find the source records behind a record
    #[command(after_help = "\
Examples:
  prober why join:12
  prober why join Acme --kind all
  prober why join --where 'r.total < 0' --back-to cleaned
  prober why stats:1 --holds 'r.mean > 100'
  prober why names:1 --within
  prober why model:3 --on parsed.phone --confidence 0.99
  prober why load --fails
  prober why sums shop2 --since monday
  prober why people:485 --with people:623 --same cluster")]
    Why {
        #[command(flatten)]
        question: WhyArgs,
        /// Also print the first set as soon as it is seen to yield the target, before it is minimised
        #[arg(long)]
        preview: bool,
    },
    /// Find what keeps a record out of a dataset, or where a source record went
    #[command(after_help = "\
Examples:
  prober why-not allowed --value alice
  prober why-not join --where 'r.order_id == 17'
  prober why-not kept --from docs:924")]
    WhyNot(WhyNotArgs),
    /// Follow a record forward: what depends on it, and where it stops
    #[command(after_help = "\
Examples:
  prober trace orders:17")]
    Trace {
        /// The record
        #[arg(value_name = "DATASET:POSITION")]
        record: Place,
        #[command(flatten)]
        budget: BudgetArgs,
    },
    /// Compare two runs: where they part, and which records were added, removed or edited
    #[command(after_help = "\
Examples:
  prober diff monday tuesday
  prober diff monday tuesday totals")]
    Diff(DiffArgs),
    /// Learn by sampling whether operators are monotonic and deterministic, and their shape
    #[command(after_help = "\
Examples:
  prober profile
  prober profile dedup --json")]
    Profile(OperatorArgs),
    /// Attribute all of an operator's outputs with shared executions, so that later questions are cheap
    #[command(after_help = "\
Examples:
  prober index segment --jobs 4")]
    Index(OperatorArgs),
    /// Give an answer as a graph for other tools, as a folder that reproduces it, or as a unit test for dbt
    #[command(after_help = "\
Examples:
  prober export join:12 > answer.prov.json
  prober export join:12 --format dot | dot -Tsvg > answer.svg
  prober export join:12 --repro bug-report
  prober export load --fails --repro bug-report
  prober export unique_orders_id:1 --dbt-unit-test models/twice.yml")]
    Export(ExportArgs),
    /// Open the debugger's page for this pipeline, and serve its replays until Ctrl-C
    #[command(after_help = "\
Examples:
  prober ui
  prober ui --no-open --jobs 4")]
    Ui {
        /// Only print the address
        #[arg(long, env = "PROBER_NO_OPEN")]
        no_open: bool,
        /// How many replays of an operator may run at once [default: one for each core, where that is safe]
        #[arg(short, long, env = "PROBER_JOBS", value_name = "N", value_parser = jobs())]
        jobs: Option<u32>,
    },
    /// Delete the run named by --run, and free its disk space
    #[command(after_help = "\
Examples:
  prober delete --run march")]
    Delete,
    /// Copy the whole store into a new folder, while it keeps working
    #[command(after_help = "\
Examples:
  prober backup backups/monday
  prober backup backups/monday --collector https://prober.internal:7433 --token-file admin.token")]
    Backup {
        /// A folder that does not exist yet, or is empty. `prober-collector --data` opens it
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Fill .prober/ from a backup
    #[command(after_help = "\
Examples:
  prober restore backups/monday")]
    Restore {
        /// A folder that `prober backup` wrote
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Print the JSON Schema of the pipeline file, for editors
    #[command(after_help = "\
Examples:
  prober schema > pipeline.schema.json")]
    Schema,
    /// Print a script that completes commands and flags in your shell
    #[command(after_help = "\
Examples:
  source <(prober completions bash)
  prober completions fish > ~/.config/fish/completions/prober.fish")]
    Completions {
        /// Your shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct Selection {
    /// A source or an operator, and perhaps the position of one record in it, from 1
    #[arg(value_name = "DATASET[:POSITION]")]
    pub(crate) place: Place,
    /// Only records that contain this text
    pub(crate) text: Option<String>,
    /// Only records `r` for which this CEL expression holds
    #[arg(long = "where", value_name = "CEL", allow_hyphen_values = true)]
    pub(crate) condition: Option<String>,
    /// Only records written within this trace, as a dashboard shows it
    #[arg(long, value_name = "HEX")]
    pub(crate) trace_id: Option<String>,
    /// At most this many records [default: a screenful; all for --json and export]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub(crate) limit: Option<u64>,
}

#[derive(Args)]
pub(crate) struct WhyArgs {
    #[command(flatten)]
    pub(crate) selection: Selection,
    /// What to find out about the minimal sets of records that yield the target
    #[arg(long, value_enum, default_value_t = KindArg::Any)]
    pub(crate) kind: KindArg,
    /// How many sets to find, with --kind any [default: 1]
    #[arg(short, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub(crate) k: Option<u32>,
    /// Consider only sets of at most this many records
    #[arg(long, value_name = "B")]
    pub(crate) max_size: Option<u32>,
    /// Stop at this dataset rather than at the sources
    #[arg(long, value_name = "DATASET")]
    pub(crate) back_to: Option<String>,
    /// Ask about any record that agrees with the target on these fields
    #[arg(long, value_name = "FIELD,...", value_delimiter = ',')]
    pub(crate) on: Vec<String>,
    /// Ask about any record `r` for which this CEL expression holds
    #[arg(long, value_name = "CEL", allow_hyphen_values = true)]
    pub(crate) holds: Option<String>,
    /// Ask which records make this operator fail, or hang, in the way that it did
    #[arg(long, conflicts_with_all = ["text", "condition", "trace_id", "on", "holds", "with"])]
    pub(crate) fails: bool,
    /// Ask why the target and this other record agree on the fields of --same, whatever the values
    #[arg(long, value_name = "DATASET:POSITION", requires = "same", conflicts_with_all = ["on", "holds"])]
    pub(crate) with: Option<Place>,
    /// The fields that the two records share or, in plain lines, the numbers of the columns
    #[arg(long, value_name = "FIELD,...", value_delimiter = ',', requires = "with")]
    pub(crate) same: Vec<String>,
    /// Ask which changes to the sources of this older run are enough to yield the target
    #[arg(long, value_name = "RUN", conflicts_with_all = ["kind", "k", "max_size"])]
    pub(crate) since: Option<String>,
    /// Also find which parts of the records are needed, down to this grain [default: words]
    #[arg(long, value_enum, value_name = "GRAIN", conflicts_with = "since")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "words")]
    pub(crate) within: Option<GrainArg>,
    /// How sure to be where an operator answers by chance, from 0.5 to 0.9999 [default: 0.95]
    #[arg(long, value_name = "P")]
    pub(crate) confidence: Option<f64>,
    /// Trust no specification: run the whole pipeline on the answer, and shrink it until no record can be left out
    #[arg(long)]
    pub(crate) verify: bool,
    #[command(flatten)]
    pub(crate) budget: BudgetArgs,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum KindArg {
    /// One minimal set, or -k of them
    Any,
    /// Every minimal set
    All,
    /// The records that are in some minimal set
    Union,
    /// The records that are in every minimal set
    Intersection,
    /// The union, ranked by how many minimal sets hold each record
    Impact,
    /// Whether there is exactly one minimal set
    Unique,
}

impl From<KindArg> for Kind {
    fn from(kind: KindArg) -> Self {
        match kind {
            KindArg::Any => Self::Any,
            KindArg::All => Self::All,
            KindArg::Union => Self::Union,
            KindArg::Intersection => Self::Intersection,
            KindArg::Impact => Self::Impact,
            KindArg::Unique => Self::Unique,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum GrainArg {
    /// Fields, and the items of lists
    Fields,
    /// Paragraphs, and the tags and texts of HTML
    Paragraphs,
    /// Sentences and lines
    Sentences,
    /// Words, and the attributes of tags
    Words,
}

impl From<GrainArg> for Grain {
    fn from(grain: GrainArg) -> Self {
        match grain {
            GrainArg::Fields => Self::Fields,
            GrainArg::Paragraphs => Self::Paragraphs,
            GrainArg::Sentences => Self::Sentences,
            GrainArg::Words => Self::Words,
        }
    }
}

#[derive(Args, Clone, Copy)]
pub(crate) struct BudgetArgs {
    /// Stop after this many executions of operators, and give what was found [default: 5000 for each answer]
    #[arg(long, env = "PROBER_MAX_EXECUTIONS", value_name = "N")]
    pub(crate) max_executions: Option<u64>,
    /// Stop before replays of calls to a language model use more tokens than this [default: 250000 for each answer]
    #[arg(long, env = "PROBER_MAX_TOKENS", value_name = "N")]
    pub(crate) max_tokens: Option<u64>,
    /// Stop after this long, such as 30s or 2m, and give what was found [default: 5m for each answer]
    #[arg(long, env = "PROBER_QUESTION_TIMEOUT", value_name = "DURATION", value_parser = duration)]
    pub(crate) timeout: Option<Duration>,
    /// How many replays may run at once [default: one for each core, where that is safe]
    #[arg(short, long, env = "PROBER_JOBS", value_name = "N", value_parser = jobs())]
    pub(crate) jobs: Option<u32>,
    /// Run every replay anew, and use none that an earlier question remembered
    #[arg(long)]
    pub(crate) fresh: bool,
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("wanted").required(true).args(["value", "condition", "from"]))]
pub(crate) struct WhyNotArgs {
    /// The operator whose output lacks the record
    pub(crate) dataset: String,
    /// The record that you expected: its text, or a JSON object
    #[arg(long, value_name = "RECORD", allow_hyphen_values = true)]
    pub(crate) value: Option<String>,
    /// A CEL expression that the expected record `r` would satisfy
    #[arg(long = "where", value_name = "CEL", allow_hyphen_values = true)]
    pub(crate) condition: Option<String>,
    /// The source record that should have got there
    #[arg(long, value_name = "SOURCE:POSITION")]
    pub(crate) from: Option<Place>,
    #[command(flatten)]
    pub(crate) budget: BudgetArgs,
}

#[derive(Args)]
pub(crate) struct DiffArgs {
    /// The older run, as `prober runs` names it
    #[arg(value_name = "OLD_RUN", value_parser = NonEmptyStringValueParser::new())]
    pub(crate) old: String,
    /// The newer run
    #[arg(value_name = "NEW_RUN", value_parser = NonEmptyStringValueParser::new())]
    pub(crate) new: String,
    /// List the changed records of this dataset [default: count those of every dataset]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    pub(crate) dataset: Option<String>,
    /// At most this many changes, of which an edit is one [default: a screenful; all for --json or a pipe]
    #[arg(long, value_name = "N", requires = "dataset", value_parser = value_parser!(u64).range(1..))]
    pub(crate) limit: Option<u64>,
    /// Stop after this long, such as 30s or 2m, and give what was found [default: 5m]
    #[arg(long, env = "PROBER_QUESTION_TIMEOUT", value_name = "DURATION", value_parser = duration)]
    pub(crate) timeout: Option<Duration>,
}

#[derive(Args)]
pub(crate) struct OperatorArgs {
    /// One operator [default: all]
    pub(crate) operator: Option<String>,
    #[command(flatten)]
    pub(crate) budget: BudgetArgs,
}

#[derive(Args)]
pub(crate) struct ExportArgs {
    /// The language of the graph
    #[arg(long, value_enum, default_value_t = GraphFormat::Prov)]
    pub(crate) format: GraphFormat,
    /// Write a new folder with just the answer's source records and the pipeline, ready for `prober run`
    #[arg(long, value_name = "DIR", conflicts_with = "format")]
    pub(crate) repro: Option<PathBuf>,
    /// Write a new YAML file with a dbt unit test that feeds the model what the answer's source rows give it
    #[arg(long, value_name = "FILE", conflicts_with_all = ["format", "repro", "back_to", "fails"])]
    pub(crate) dbt_unit_test: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) why: WhyArgs,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum GraphFormat {
    /// W3C PROV-JSON
    #[value(alias = "prov-json")]
    Prov,
    /// Graphviz
    #[value(alias = "graphviz")]
    Dot,
    /// A Mermaid flowchart
    Mermaid,
}

/// A dataset, or one record of it.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) dataset: String,
    pub(crate) position: Option<u64>,
}

impl FromStr for Place {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // A name that a sidecar was given may itself hold a colon.
        let numbered = text.rsplit_once(':').filter(|(_, end)| end.bytes().all(|b| b.is_ascii_digit() || b == b'-'));
        let Some((dataset, position)) = numbered else {
            return Ok(Self { dataset: text.into(), position: None });
        };
        match position.parse() {
            Ok(position @ 1..) => Ok(Self { dataset: dataset.into(), position: Some(position) }),
            _ => Err("a position is a whole number, and the first record is 1"),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.dataset)?;
        self.position.map_or(Ok(()), |position| write!(f, ":{position}"))
    }
}

fn jobs() -> impl clap::builder::TypedValueParser<Value = u32> {
    value_parser!(u32).range(1..=1024)
}

fn name_and_path(text: &str) -> Result<(String, PathBuf), &'static str> {
    let parts = text.split_once('=').filter(|(name, path)| !name.is_empty() && !path.is_empty());
    parts.map(|(name, path)| (name.into(), path.into())).ok_or("write it as NAME=PATH, such as orders=march.csv")
}

/// A duration with a unit, or a bare number of seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let parsed = humantime::parse_duration(text).ok().or_else(seconds).filter(|duration| !duration.is_zero());
    parsed.map(|duration| duration.min(YEAR)).ok_or("give a duration above zero, such as 500ms, 30s or 2m")
}
