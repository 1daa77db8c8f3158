//! An operator's command: the files that it names, and how it is started.

use std::{
    ffi::{OsStr, OsString},
    io,
    ops::Range,
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        process::ExitStatusExt,
    },
    path::{self, Path, PathBuf},
    process::{self, ExitStatus},
};

use memchr::memmem;
use prober_proto::v1;
use rustix::io::Errno;
use serde_json::json;

use crate::{Command, Error, Operator, group::Tail, settings::input_variable, sql::LAYOUTS_VARIABLE};

/// What ends a file's name inside a larger word, such as a script or `--file=NAME`.
const BOUNDARIES: &[u8] = b" \t\r\n'\"`=<>|;&(),@";

/// Tells a program that it is to be a resident, and where its requests come from.
pub(crate) const RESIDENT_VARIABLE: &str = "PROBER_RESIDENT";

/// Variables that belong to one sidecar. A sidecar nested in its operator must not take them for its own.
const PRIVATE_VARIABLES: [&str; 30] = [
    "PROBER_TOKEN",
    "PROBER_OPERATOR",
    "PROBER_INPUT",
    "PROBER_INPUT_FORMAT",
    "PROBER_DELIMITER",
    "PROBER_HEADER_ROW",
    "PROBER_FORMAT",
    "PROBER_IGNORE",
    "PROBER_FOREIGN_KEY",
    "PROBER_PROPERTIES",
    "PROBER_OPERATOR_VERSION",
    "PROBER_ENV",
    "PROBER_OK_EXIT_CODES",
    "PROBER_NO_REPLAY",
    "PROBER_SERVE_REPLAYS",
    "PROBER_OUTPUT",
    "PROBER_OUTPUT_FILE",
    "PROBER_ISOLATE",
    "PROBER_PARTITION",
    "PROBER_METRICS",
    "PROBER_REPLAY_HEADER",
    "PROBER_REPLAY",
    "PROBER_NO_WARM",
    "PROBER_FUNCTION",
    "PROBER_SQL",
    "PROBER_SQL_FILE",
    "PROBER_TYPES",
    "PROBER_RELATIONS",
    LAYOUTS_VARIABLE,
    RESIDENT_VARIABLE,
];

/// Whether an operator gets this variable from its sidecar.
pub(crate) fn is_inherited(name: &OsStr) -> bool {
    PRIVATE_VARIABLES.iter().all(|private| name != *private)
}

/// Whether `word` occurs in `text` other than as part of a longer identifier.
pub(crate) fn has_word(text: &[u8], word: &str) -> bool {
    let is_edge = |byte: Option<&u8>| byte.is_none_or(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_');
    memmem::find_iter(text, word).any(|at| is_edge(text[..at].last()) && is_edge(text.get(at + word.len())))
}

/// The words of a command, with the folder in which they are read.
#[derive(Clone)]
pub(crate) struct Words {
    pub(crate) words: Vec<OsString>,
    folder: Option<PathBuf>,
    /// Its program is the Python that Prober chose.
    is_module: bool,
    /// For a query or a function: the value of [`LAYOUTS_VARIABLE`].
    layouts: Option<String>,
}

impl Words {
    pub(crate) fn of(operator: &Operator) -> Self {
        let words = match &operator.command {
            Command::Argv(words) => words.clone(),
            Command::Shell(script) => vec!["sh".into(), "-c".into(), script.into()],
            Command::Python(module) => module.words(),
            Command::Sql(sql) => sql.module().words(),
        };
        Self {
            words,
            folder: operator.folder.clone().filter(|folder| !folder.as_os_str().is_empty()),
            is_module: matches!(operator.command, Command::Python(_) | Command::Sql(_)),
            layouts: matches!(operator.command, Command::Python(_) | Command::Sql(_)).then(|| layouts(operator)),
        }
    }

    /// The file that a name in the command stands for.
    pub(crate) fn resolve(&self, name: &[u8]) -> PathBuf {
        self.resolve_path(OsStr::from_bytes(name).as_ref())
    }

    pub(crate) fn resolve_path(&self, file: &Path) -> PathBuf {
        self.folder.as_deref().unwrap_or(Path::new(".")).join(file)
    }

    /// Whether two paths are spellings of one.
    pub(crate) fn is_same(&self, one: &Path, other: &Path) -> bool {
        let absolute = |file| path::absolute(self.resolve_path(file)).ok();
        absolute(one).is_some_and(|one| Some(one) == absolute(other))
    }

    pub(crate) fn mentions(&self, file: &Path) -> bool {
        !self.is_module && self.words[1..].iter().any(|word| !self.places(word.as_bytes(), file).is_empty())
    }

    /// Puts `text` wherever an argument names `file`.
    pub(crate) fn replace(&mut self, file: &Path, text: &OsStr) {
        for index in 1..self.words.len() {
            let mut word = self.words[index].clone().into_vec();
            for place in self.places(&word, file).into_iter().rev() {
                word.splice(place, text.as_bytes().iter().copied());
            }
            self.words[index] = OsString::from_vec(word);
        }
    }

    /// Where a word names `file`, as it was given or by another spelling of its path. In order, and apart.
    fn places(&self, word: &[u8], file: &Path) -> Vec<Range<usize>> {
        let given = file.as_os_str().as_bytes();
        let Some(base) = file.file_name().map(OsStr::as_bytes) else { return Vec::new() };
        let is_file = |name: &[u8]| name.ends_with(base) && self.is_same(OsStr::from_bytes(name).as_ref(), file);
        let mut places: Vec<_> = names(word).filter(|name| is_file(&word[name.clone()])).collect();
        // A name with spaces or the like in it spans several of those.
        let escaped = given.split(|&byte| byte == b' ').collect::<Vec<_>>().join(&b"\\ "[..]);
        for spelling in [given, &escaped] {
            let found = memmem::find_iter(word, spelling).map(|start| start..start + spelling.len());
            places.extend(found.filter(|at| is_edge(word[..at.start].last()) && is_edge(word.get(at.end))));
        }
        places.sort_by_key(|place| (place.start, usize::MAX - place.end));
        places.dedup_by(|later, earlier| later.start < earlier.end);
        places
    }

    pub(crate) fn command(&self) -> process::Command {
        let mut command = process::Command::new(&self.words[0]);
        command.args(&self.words[1..]);
        if let Some(folder) = &self.folder {
            command.current_dir(folder);
        }
        for name in PRIVATE_VARIABLES {
            command.env_remove(name);
        }
        command.envs(self.layouts.iter().map(|layouts| (LAYOUTS_VARIABLE, layouts)));
        command
    }

    /// Starts it. `launch` adds the rest of the setting, and is called again for a script that has no `#!` line.
    pub(crate) fn spawn<C>(&self, mut launch: impl FnMut(process::Command) -> io::Result<C>) -> Result<C, Error> {
        let started = launch(self.command()).or_else(|error| {
            if Errno::from_io_error(&error) != Some(Errno::NOEXEC) {
                return Err(error);
            }
            let words = [&["sh".into(), "-c".into(), r#"exec "$0" "$@""#.into()], self.words.as_slice()].concat();
            launch(Self { words, ..self.clone() }.command())
        });
        started.map_err(|cause| self.unstarted(cause))
    }

    pub(crate) fn unstarted(&self, cause: io::Error) -> Error {
        let remedy = |cause: io::Error| io::Error::new(cause.kind(), format!("{cause}: set PROBER_PYTHON to a Python"));
        let cause = if self.is_module { remedy(cause) } else { cause };
        Error::Start { program: self.words[0].to_string_lossy().into_owned(), cause }
    }
}

fn layouts(operator: &Operator) -> String {
    let inputs = operator.inputs.iter().map(|input| {
        // A variable holds at most 128 KiB, so what the writer itself read is left out.
        let types = serde_json::from_str::<serde_json::Value>(&input.column_types).ok();
        let types = types.map(|types| json!({"output": types["output"]}).to_string());
        json!({
            "name": input.dataset,
            "variable": input_variable(&input.dataset),
            "format": input.layout.format.name(),
            "delimiter": input.layout.delimiter.map(char::from),
            "header_row": input.layout.header_row,
            "column_types": types,
        })
    });
    let outputs = operator.outputs.iter().map(|output| {
        json!({"name": output.dataset, "file": output.file.to_string_lossy(), "format": output.layout.format.name()})
    });
    let (inputs, outputs) = (Vec::from_iter(inputs), Vec::from_iter(outputs));
    let forks =
        if let Command::Sql(sql) = &operator.command { sql.forks.as_ref().and_then(|it| it.to_str()) } else { None };
    json!({"inputs": inputs, "outputs": outputs, "format": operator.output.format.name(), "forks": forks}).to_string()
}

fn is_edge(byte: Option<&u8>) -> bool {
    byte.is_none_or(|byte| BOUNDARIES.contains(byte))
}

/// The stretches of a word that could each be a file's name.
pub(crate) fn names(word: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    word.split(|byte| BOUNDARIES.contains(byte)).filter_map(move |name| {
        let place = start..start + name.len();
        start = place.end + 1;
        (!name.is_empty()).then_some(place)
    })
}

/// Tells an operator where its files are, and which trace it is part of.
pub(crate) fn set_variables<'a>(
    command: &mut process::Command,
    files: impl IntoIterator<Item = (&'a str, &'a Path)>,
    spec: &Path,
    traceparent: &str,
) {
    command.envs(files.into_iter().map(|(dataset, file)| (input_variable(dataset), file))).env("PROBER_SPEC", spec);
    if !traceparent.is_empty() {
        command.env("TRACEPARENT", traceparent);
    }
}

/// As a shell reports it.
pub(crate) fn exit_code(status: ExitStatus) -> i32 {
    status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0))
}

/// How an operator failed. Its stderr may quote its input, so it is not kept where fields are redacted.
pub(crate) fn failure(operator: &Operator, status: ExitStatus, stderr: Option<&Tail>, hung: bool) -> v1::Failure {
    let stderr = stderr.filter(|_| operator.redact.is_empty()).map(Tail::whole_text);
    v1::Failure { status: exit_code(status), stderr, hung }
}

/// What the collector is told of an operator. The caller says how each input is read.
pub(crate) fn describe(operator: &Operator, fingerprint: &str) -> v1::Operator {
    let input = |input: &crate::Input| v1::Input {
        dataset: input.dataset.clone(),
        format: input.layout.format.into(),
        file: input.file.as_deref().map(|file| file.to_string_lossy().into_owned()).unwrap_or_default(),
        ..v1::Input::default()
    };
    // What is known of one operator does not hold for several together.
    let (is_alone, properties) = (operator.before.is_empty(), operator.steps().flat_map(|step| &step.properties));
    v1::Operator {
        name: operator.name.clone(),
        inputs: operator.all_inputs().filter(|it| !operator.passes_within(&it.dataset)).map(input).collect(),
        format: operator.output.format.into(),
        ignore: operator.ignore.clone(),
        foreign_keys: operator.foreign_keys.iter().filter(|_| is_alone).cloned().collect(),
        properties: properties
            .filter(|it| is_alone || ["non-monotonic", "stochastic"].contains(&it.as_str()))
            .cloned()
            .collect(),
        fingerprint: fingerprint.into(),
        never_replay: operator.steps().any(|step| step.never_replay),
        redacted: operator.redact.clone(),
        ..v1::Operator::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn replaced(script: &str, file: &str) -> String {
        let mut operator = Operator::new("op", Command::Shell(script.into()));
        operator.folder = Some("/work".into());
        let mut words = Words::of(&operator);
        words.replace(file.as_ref(), "X".as_ref());
        words.words[2].to_string_lossy().into_owned()
    }

    #[test]
    fn every_spelling_of_a_file_is_replaced_and_nothing_else() {
        assert_eq!(
            replaced("cat a.csv './a.csv' --in=/work/a.csv <a.csv data.csv old/a.csv a.csv.bak", "a.csv"),
            "cat X 'X' --in=X <X data.csv old/a.csv a.csv.bak"
        );
        assert_eq!(replaced(r#"cat "my a.csv" my\ a.csv a.csv"#, "my a.csv"), r#"cat "X" X a.csv"#);
    }
}
