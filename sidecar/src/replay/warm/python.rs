//! Turns a command that runs one Python program into one that runs it under `resident.py`.

use std::{
    ffi::OsString,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use super::shell::{self, is_prefix};
use crate::command::Words;

pub(super) const SOURCE: &str = include_str!("resident.py");

/// As in `resident.py`.
const STDIN_FROM: &str = " --prober-stdin-from ";

/// `inserted` are the words that take the program's place, and need no quoting. `None` if it is no such command.
pub(super) fn resident(words: &Words, inserted: &[String]) -> Option<Words> {
    let given: Vec<&str> = words.words.iter().map(|word| word.to_str()).collect::<Option<_>>()?;
    let rewritten = match given[..] {
        [shell, "-c", text, ..] if ["sh", "bash", "dash"].contains(&name_of(shell)) => {
            let mut rewritten = words.words.clone();
            rewritten[2] = in_shell(text, words, inserted)?.into();
            rewritten
        }
        _ => {
            let start = given.iter().position(|word| !is_prefix(word))?;
            let (at, interpreter) = program_among(&given[start..], words)?;
            let (before, after) = given.split_at(start + at);
            let added = interpreter.iter().chain(inserted).map(String::as_str);
            before.iter().copied().chain(added).chain(after.iter().copied()).map(OsString::from).collect()
        }
    };
    let mut words = words.clone();
    words.words = rewritten;
    Some(words)
}

fn in_shell(text: &str, folder: &Words, inserted: &[String]) -> Option<String> {
    let command = shell::last_command(text)?;
    let words = Vec::from_iter(command.words.iter().map(|word| text[word.clone()].trim_matches(['"', '\''])));
    let (at, interpreter) = program_among(&words, folder)?;
    let (start, mut text) = (command.words[at].start, text.to_owned());
    // The shell would open the input before the program has started.
    if let Some(sign) = command.stdin {
        (sign > start).then(|| text.replace_range(sign..=sign, STDIN_FROM))?;
    }
    let quoted = interpreter.iter().map(|word| format!("'{}'", word.replace('\'', r"'\''")));
    text.insert_str(start, &String::from_iter(quoted.chain(inserted.iter().cloned()).map(|word| word + " ")));
    Some(text)
}

/// Where the program begins, and the words that its `#!` line adds before it.
fn program_among(words: &[&str], folder: &Words) -> Option<(usize, Vec<String>)> {
    if is_python(words.first()?) {
        return after_options(words).filter(|&at| at < words.len()).map(|at| (at, Vec::new()));
    }
    let script = Some(folder.resolve(words[0].as_bytes())).filter(|path| words[0].contains('/') && path.is_file())?;
    let mut line = String::new();
    BufReader::new(File::open(script).ok()?.take(256)).read_line(&mut line).ok()?;
    let interpreter = Vec::from_iter(line.strip_prefix("#!")?.split_whitespace());
    let python = &interpreter[interpreter.iter().position(|word| !is_prefix(word))?..];
    (is_python(python[0]) && after_options(python)? == python.len())
        .then(|| (0, interpreter.into_iter().map(str::to_owned).collect()))
}

/// `None` if an option changes how the program is read or ended.
fn after_options(words: &[&str]) -> Option<usize> {
    let mut at = 1;
    while let Some(option) = words.get(at).and_then(|word| word.strip_prefix('-')) {
        at += match option.trim_start_matches(['b', 'B', 'E', 'I', 'O', 'P', 'q', 's', 'S', 'u']) {
            _ if matches!(option, "c" | "m") => break,
            "" if !option.is_empty() => 1,
            "W" | "X" => 2,
            rest if rest.starts_with(['W', 'X']) => 1,
            _ => return None,
        };
    }
    Some(at)
}

fn name_of(program: &str) -> &str {
    Path::new(program).file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

fn is_python(program: &str) -> bool {
    name_of(program).strip_prefix("python").is_some_and(|rest| rest.bytes().all(|it| it.is_ascii_digit() || it == b'.'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Command, Operator};

    fn rewritten(text: &str) -> Option<String> {
        let words = resident(&Words::of(&Operator::new("op", Command::Shell(text.into()))), &["R".into()])?;
        words.words[2].to_str().map(str::to_owned)
    }

    #[test]
    fn one_python_program_is_found_behind_preparations() {
        for (text, expected) in [
            ("python3 a.py 'x;y' > out 2>&1", "python3 R a.py 'x;y' > out 2>&1"),
            (
                "cd é && A=1 exec /v/bin/python3.12 -uS -W error -m m\n",
                "cd é && A=1 exec /v/bin/python3.12 -uS -W error R -m m\n",
            ),
            ("set -e; python -c 'print(\"$(|\")' # a | b", "set -e; python R -c 'print(\"$(|\")' # a | b"),
            ("python a.py<\"$IN\" -v", "python R a.py --prober-stdin-from \"$IN\" -v"),
        ] {
            assert_eq!(rewritten(text).as_deref(), Some(expected));
        }
    }

    #[test]
    fn a_command_that_does_more_stays_cold() {
        for text in [
            "python a.py | sort",
            "python a.py; rm x",
            "sort -o x; python a.py",
            "python a.py &",
            "python a.py || true",
            "python a.py \"$(date)\"",
            "python - <<E",
            "python < a.py",
            "python -i a.py",
            "python 'a.py",
            "python a.py\\",
            "for f in a b; do python $f; done",
            "pythonic a.py",
            "",
        ] {
            assert_eq!(rewritten(text), None, "{text}");
        }
    }
}
