//! Shell pipelines whose words do not show which files are read and which are written.

use std::path::Path;

use super::{contents::Sample, names, shell::Word};

/// Programs that run steps which are written down elsewhere.
const BUILDERS: [&str; 11] =
    ["dbt", "doit", "dvc", "gmake", "just", "make", "nextflow", "ninja", "rake", "redo", "snakemake"];
/// Programs that are given files to change.
const MOVERS: [&str; 9] = ["cp", "csplit", "install", "ln", "mv", "rm", "rsync", "split", "touch"];
/// Programs that replace their file unless they are given -c.
const PACKERS: [&str; 8] = ["bunzip2", "bzip2", "gunzip", "gzip", "pigz", "unxz", "xz", "zstd"];
/// Programs whose -o is not followed by a file to write.
const NO_OUTPUT_OPTION: [&str; 6] = ["egrep", "fgrep", "grep", "join", "rg", "zgrep"];
const OUTPUT_WORDS: [&str; 9] = ["dest", "destination", "o", "of", "out", "outdir", "outfile", "output", "save"];
/// What scripts that write files tend to have in them.
const WRITING: [&str; 12] = [
    ", \"w",
    ", 'w",
    ",\"w",
    ",'w",
    "mode=\"w",
    "mode='w",
    ".to_csv(",
    ".to_parquet(",
    ".write_csv(",
    ".write_text(",
    "writeFileSync(",
    "> \"$2\"",
];

/// Why the pipeline file would be wrong about this stage. `is_printed` says that its stdout is the pipeline's result.
pub(super) fn stage(program: &str, words: &[Word], is_printed: bool, folder: &Path) -> Option<String> {
    let values: Vec<String> = words.iter().map(Word::value).collect();
    let has_flag = |letter: char| {
        let mut flags = values.iter().filter_map(|value| value.strip_prefix('-'));
        flags.any(|flag| flag.chars().take_while(char::is_ascii_alphabetic).any(|other| other == letter))
    };
    let has = |word: &str| values.iter().any(|value| value.starts_with(word));
    let operands = words.iter().zip(&values[1..]).filter(|(before, _)| !before.written.ends_with(['<', '>']));
    let files: Vec<&String> = operands.map(|(_, value)| value).filter(|value| is_file_name(value, folder)).collect();
    let edits = match program {
        "sed" => has("--in-place") || values.iter().any(|value| value.starts_with("-i") || value == "-Ei"),
        "perl" => has("-i") || has("-pi"),
        "uniq" => files.len() > 1,
        _ => PACKERS.contains(&program) && !files.is_empty() && !has_flag('c') && !has("--stdout") && is_printed,
    };
    if BUILDERS.contains(&program) {
        Some(format!("`{program}` runs steps that its words do not show"))
    } else if edits || MOVERS.contains(&program) {
        Some(format!("`{program}` changes files rather than printing records"))
    } else if let Some(file) =
        output_option(program, &values, folder).filter(|file| is_printed || folder.join(file).is_file())
    {
        Some(format!("`{program}` seems to write {file} itself"))
    } else if is_printed && words.iter().any(|word| word.written == ">>") {
        Some(format!("`{program}` appends to a file"))
    } else {
        let script = values.iter().find(|value| names::is_script(value)).filter(|_| is_printed)?;
        let is_absent = files.iter().any(|file| !folder.join(file).exists());
        (is_absent
            || only_writes(
                &Sample::of(&folder.join(script)).text(),
                files.iter().filter(|file| **file != script).count() > 1,
            ))
        .then(|| format!("{script} seems to write a file itself"))
    }
}

/// A script that is given one file, writes another and also prints may well print its result.
fn only_writes(script: &str, has_several_files: bool) -> bool {
    let writes = |line: &str| {
        let opens = |sign: &&str| !sign.starts_with(',') || line.contains("open(");
        !line.contains("stdout") && WRITING.iter().any(|sign| line.contains(sign) && opens(sign))
    };
    script.lines().any(writes) && (has_several_files || !(script.contains("print") || script.contains("stdout")))
}

fn is_file_name(value: &str, folder: &Path) -> bool {
    let is_known = |end: &str| ["csv", "gz", "json", "jsonl", "out", "parquet", "tsv", "txt", "xlsx"].contains(&end);
    let extension = value.rsplit_once('.').filter(|(stem, _)| !stem.is_empty()).map(|(_, end)| end);
    !value.starts_with('-') && (folder.join(value).is_file() || extension.is_some_and(is_known))
}

/// The file after an option such as `-o` or `--output-file`.
fn output_option(program: &str, values: &[String], folder: &Path) -> Option<String> {
    let mut options = values.iter().enumerate().skip(1).filter(|_| !NO_OUTPUT_OPTION.contains(&program));
    options.find_map(|(index, value)| {
        let next = || Some((value.strip_prefix('-')?, values.get(index + 1)?.as_str()));
        let joined = || Some(("o", value.strip_prefix("-o").filter(|file| is_file_name(file, folder))?));
        let (option, file) = value.split_once('=').or_else(joined).or_else(next)?;
        let is_output = option.split(['-', '_']).any(|part| OUTPUT_WORDS.contains(&part)) && !option.contains("-of");
        let is_folder = file.ends_with('/') || (file.len() > 1 && folder.join(file).is_dir());
        (is_output && !file.starts_with("/dev/") && (is_folder || is_file_name(file, folder))).then(|| file.into())
    })
}
