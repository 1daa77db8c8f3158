//! From a shell pipeline to a pipeline file that prints the same.

use std::path::Path;

use prober_sidecar::internal::JsonShape;

use super::{
    contents::Sample,
    keys::{self, EFFECTFUL, ISOLATE, NO_HEADER, NO_REPLAY, quoted},
    names::{self, Names},
    shell::{self, Word},
    unconvertible,
};
use crate::{encoding::Encoding, pipeline::SourceFormat};

/// Programs that only hand on their file, decompressed, which a source does by itself.
const DECOMPRESSORS: [&str; 5] = ["gunzip", "gzcat", "unzstd", "zcat", "zstdcat"];
/// Programs that do the same when given -d.
const COMPRESSORS: [&str; 3] = ["gzip", "pigz", "zstd"];
/// Programs that put a file's name before its lines when given several, unless they get -h.
const LABELLERS: [&str; 4] = ["egrep", "fgrep", "grep", "zgrep"];
/// Programs that read stdin when given no file.
const FILTERS: [&str; 22] = [
    "awk", "cat", "cut", "egrep", "fgrep", "fold", "gawk", "grep", "head", "jq", "mawk", "nl", "rev", "rg", "sed",
    "shuf", "sort", "tac", "tail", "uniq", "wc", "zgrep",
];
/// Programs whose first word that is no option is a script or a pattern, unless -e or -f gave that.
const SCRIPTED: [&str; 18] = [
    "awk", "bash", "egrep", "fgrep", "gawk", "grep", "jq", "mawk", "node", "perl", "php", "python", "python3", "rg",
    "ruby", "sed", "sh", "zgrep",
];
/// Programs that run whatever they are given, which may have any effect.
const RUNNERS: [&str; 2] = ["parallel", "xargs"];

const USE_WATCH: &str = "use `prober init --watch`, which runs the command once and sees what it reads and writes";

struct Stage {
    name: String,
    inputs: Vec<String>,
    words: Vec<Word>,
}

/// The tables of sources and operators, and the name of the last. Files are looked for in `folder`.
pub(super) fn tables(pipeline: &str, folder: &Path) -> Result<(String, String), String> {
    let mut commands = shell::stages(pipeline)?;
    let output = commands.last_mut().and_then(|last| take_value(last, ">"));
    for (index, words) in commands.iter().enumerate().filter(|(_, words)| !words.is_empty()) {
        let is_printed = index + 1 == commands.len() && output.is_none();
        if let Some(cause) = unconvertible::stage(&program(words), words, is_printed, folder) {
            return Err(format!("{cause}: {USE_WATCH}"));
        }
    }
    let code = code_of(pipeline, &commands, folder);
    let mut names = Names::default();
    let mut first = commands.remove(0);
    let encoding = leave_decoding_to_source(&mut first);
    let as_written = first.clone();
    let files = take_files(&mut first, folder, &mut names)?;

    let mut text = String::new();
    for (name, path) in &files {
        text += &format!("\n[sources.{name}]\npath = {}\n", quoted(path));
        text.extend(encoding.iter().map(|encoding| format!("encoding = {}\n", quoted(encoding))));
        if SourceFormat::of(Path::new(path)) == Some(SourceFormat::Json) {
            if let Some(at) =
                first.iter().position(|word| word.value() == "jq").filter(|_| is_array(&folder.join(path)))
            {
                text += "# Each item of the array is a record, and --slurp gives jq the array back.\n";
                first.insert(at + 1, Word::new("--slurp"));
            } else {
                text += "format = \"lines\"  # without this, an array's items would arrive as JSON Lines\n";
            }
        } else if Sample::of(&folder.join(path)).format(&code, true).is_some() {
            text += NO_HEADER;
        }
    }
    let is_labelled = files.len() > 1 && LABELLERS.contains(&program(&first).as_str());
    if is_labelled && !commands.is_empty() {
        // Later stages may count on the names.
        first = as_written;
    } else if is_labelled {
        text += "\n# -h leaves out the files' names, which differ in each execution. Answers cite the file.";
        first.insert(program_index(&first) + 1, Word::new("-h"));
    }
    let only_reads = first.len() == 1 && program(&first) == "cat";
    if !only_reads {
        commands.insert(0, first);
    } else if commands.is_empty() {
        commands.push(vec![Word::new("cat")]);
    }
    let mut inputs: Vec<String> = files.into_iter().map(|(name, _)| name).collect();
    for words in commands {
        let name = names.fresh(&operator_name(&words));
        text += &Stage { inputs: std::mem::replace(&mut inputs, vec![name.clone()]), name, words }.table();
    }
    text.extend(output.map(|path| format!("output = {}\n", quoted(&path))));
    Ok((text, inputs.remove(0)))
}

/// The pipeline's own text, with that of the scripts that it names.
fn code_of(pipeline: &str, commands: &[Vec<Word>], folder: &Path) -> String {
    let scripts = commands.iter().flatten().map(Word::value).filter(|value| names::is_script(value));
    scripts.map(|script| Sample::of(&folder.join(script)).text().into_owned()).chain([pipeline.into()]).collect()
}

fn is_array(path: &Path) -> bool {
    JsonShape::of(&Sample::of(path).text()) == JsonShape::Array
}

impl Stage {
    fn table(&self) -> String {
        let command = self.words.iter().map(|word| word.written.as_str()).collect::<Vec<_>>().join(" ");
        let mut table = format!("\n{}{ISOLATE}", keys::operator(&self.name, &self.inputs, &command));
        let program = program(&self.words);
        if EFFECTFUL.iter().chain(&RUNNERS).any(|effectful| *effectful == program) {
            table += NO_REPLAY;
        }
        table
    }
}

/// The index of the word that names the program, past `LC_ALL=C` and the like.
fn program_index(words: &[Word]) -> usize {
    words.iter().position(|word| !word.written.contains('=')).unwrap_or(0)
}

fn program(words: &[Word]) -> String {
    let path = words.get(program_index(words)).map(Word::value).unwrap_or_default();
    // A group in brackets is one word. It goes by its first program.
    let path = path.trim_start_matches(['(', '{']).split_whitespace().next().unwrap_or_default();
    path.rsplit('/').next().unwrap_or_default().to_owned()
}

/// The script's name where an interpreter runs one, else the program's.
fn operator_name(words: &[Word]) -> String {
    words.iter().map(Word::value).find(|value| names::is_script(value)).unwrap_or_else(|| program(words))
}

/// Removes a redirection or an option, and gives the word that followed it.
fn take_value(words: &mut Vec<Word>, sign: &str) -> Option<String> {
    let at = words.iter().position(|word| word.written == sign).filter(|at| at + 1 < words.len())?;
    words.drain(at..at + 2).next_back().map(|file| file.value())
}

/// A source arrives decompressed and in UTF-8, so a first stage that only does that becomes `cat`. Gives the encoding
/// that the stage named.
fn leave_decoding_to_source(words: &mut Vec<Word>) -> Option<String> {
    let (program, at) = (program(words), program_index(words));
    // A group in brackets is one word, and does more than its first program.
    words.get(at).filter(|word| !word.written.starts_with(['(', '{']))?;
    let is_option = |word: &Word| word.written.starts_with('-');
    let unpacks = |word: &Word| {
        word.written == "--decompress"
            || (is_option(word) && !word.written.starts_with("--") && word.written.contains('d'))
    };
    let (mut rest, mut encoding) = (words.split_off(at + 1), None);
    if program == "iconv" {
        let mut others = rest.clone();
        let (from, to) = (take_value(&mut others, "-f"), take_value(&mut others, "-t"));
        let to_utf8 = to.is_none_or(|to| to.to_lowercase().replace('-', "") == "utf8");
        encoding =
            from.filter(|from| to_utf8 && !others.iter().any(is_option) && Encoding::try_from(from.clone()).is_ok());
        if encoding.is_some() {
            (words[at], rest) = (Word::new("cat"), others);
        }
    } else if DECOMPRESSORS.contains(&program.as_str())
        || (COMPRESSORS.contains(&program.as_str()) && rest.iter().any(unpacks))
    {
        words[at] = Word::new("cat");
        rest.retain(|word| !is_option(word));
    }
    words.extend(rest);
    encoding
}

/// Rewrites the first stage to read what Prober feeds it. Gives the name and path of each source.
fn take_files(words: &mut Vec<Word>, folder: &Path, names: &mut Names) -> Result<Vec<(String, String)>, String> {
    if let Some(path) = take_value(words, "<") {
        if !folder.join(&path).exists() {
            return Err(format!("there is no file {path}: name it from the pipeline file's folder"));
        }
        words.extend(words.is_empty().then(|| Word::new("cat")));
        return Ok(vec![(names.fresh(&path), path)]);
    }
    let (program, start) = (program(words), program_index(words) + 1);
    let gives_script = |word: &Word| {
        ["-e", "-f", "-m"].contains(&word.written.as_str()) || (word.written == "-c" && program.starts_with("python"))
    };
    let mut script_to_come = SCRIPTED.contains(&program.as_str()) && !words.iter().any(gives_script);
    let mut found = Vec::new();
    for index in start..words.len() {
        let (value, before) = (words[index].value(), words[index - 1].written.as_str());
        let is_setting = before.ends_with('>')
            || before == "-o"
            || (before.starts_with('-') && before.ends_with('f') && SCRIPTED.contains(&program.as_str()));
        if !value.starts_with('-')
            && !std::mem::take(&mut script_to_come)
            && !is_setting
            && folder.join(&value).is_file()
        {
            found.push((index, names.fresh(&value), value));
        }
    }
    match found.as_slice() {
        [] => {
            return Err(format!(
                "found no file that `{program}` reads: name each file in full, from the pipeline file's folder, or \
                 {USE_WATCH}"
            ));
        }
        [(index, ..)] if FILTERS.contains(&program.as_str()) => _ = words.remove(*index),
        [(index, ..)] => words[*index] = Word::new("/dev/stdin"),
        _ => {
            for (index, name, _) in &found {
                words[*index] = Word::new(format!("\"$PROBER_IN_{}\"", name.to_uppercase()));
            }
        }
    }
    Ok(found.into_iter().map(|(_, name, path)| (name, path)).collect())
}
