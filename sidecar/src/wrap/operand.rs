//! Tells whether another path could stand in a command for a file's, with no effect but on what is read.
//!
//! A user's own program is taken to read a file that it is given. Standard tools are known better: to them the word may
//! be a pattern, or a name to print or to remove.

use std::path::Path;

use crate::{
    command::{Words, has_word},
    quoting::{Quoted, Quoting},
};

const SHELLS: [&str; 5] = ["ash", "bash", "dash", "sh", "zsh"];
/// They only start the command that follows their own settings.
const WRAPPERS: [&str; 7] = ["env", "exec", "nice", "nohup", "stdbuf", "time", "timeout"];
/// They print an operand's name, or do something to the file other than read it.
const NAMERS: [&str; 20] = [
    "[",
    "b2sum",
    "basename",
    "cksum",
    "cmp",
    "diff",
    "echo",
    "file",
    "ls",
    "md5sum",
    "mkfifo",
    "mv",
    "printf",
    "rm",
    "sha1sum",
    "sha256sum",
    "stat",
    "tee",
    "test",
    "wc",
];
/// With these a filter's program can learn its input's name.
const OWN_NAME: [&str; 4] = ["ARGV", "F", "FILENAME", "input_filename"];

/// Whether the command names the file once, and then only to read it.
pub(super) fn is_only_read(words: &Words, file: &Path) -> bool {
    let Some(texts) = words.words.iter().map(|word| word.to_str()).collect::<Option<Vec<_>>>() else { return false };
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let is_file = |word: &str| words.is_same(word.as_ref(), file);
    if texts[1..].iter().map(|text| text.matches(&*name).count()).sum::<usize>() != 1 {
        return false;
    }
    reads(&texts, &is_file)
}

fn gives_script(flag: &str) -> bool {
    flag.starts_with('-') && !flag.starts_with("--") && flag.contains('c')
}

fn program(word: &str) -> &str {
    word.rsplit('/').next().unwrap_or(word)
}

fn reads(command: &[&str], is_file: &dyn Fn(&str) -> bool) -> bool {
    let [first, arguments @ ..] = command else { return false };
    let (flags, operands): (Vec<&str>, Vec<&str>) = arguments.iter().partition(|word| word.starts_with('-'));
    let has_flag = |letters: &str| flags.iter().any(|flag| flag.contains(|letter| letters.contains(letter)));
    // Their first operand is a pattern or a program.
    let is_filtered = operands.iter().skip(1).any(|word| is_file(word));
    match program(first) {
        "grep" | "egrep" | "fgrep" => is_filtered && (has_flag("h") || (operands.len() == 2 && !has_flag("HLlRr"))),
        "awk" | "gawk" | "mawk" | "jq" | "sed" => {
            is_filtered && !operands.iter().any(|word| OWN_NAME.iter().any(|name| has_word(word.as_bytes(), name)))
        }
        "head" | "tail" => {
            let mut files = operands.iter().filter(|word| word.parse::<i64>().is_err());
            files.next().is_some_and(|word| is_file(word)) && files.next().is_none() && !has_flag("v")
        }
        name if SHELLS.contains(&name) && flags.iter().any(|flag| gives_script(flag)) => {
            let script = arguments.iter().skip_while(|word| !gives_script(word)).nth(1).copied().unwrap_or_default();
            commands(script).iter().any(|command| {
                let command = Vec::from_iter(command.iter().map(String::as_str));
                command.windows(2).any(|pair| pair[0] == "<" && is_file(pair[1]))
                    || reads(command.split(|word| ["<", ">"].contains(word)).next().unwrap_or_default(), is_file)
            }) || arguments.iter().any(|word| is_file(word))
        }
        _ if WRAPPERS.contains(&program(first)) || (first.contains('=') && !arguments.is_empty()) => {
            let is_setting =
                |word: &&&str| word.contains('=') || word.starts_with(|c: char| c == '-' || c.is_ascii_digit());
            reads(&arguments[arguments.iter().take_while(is_setting).count()..], is_file)
        }
        name if NAMERS.contains(&name) => false,
        _ => command.iter().any(|word| is_file(word) || word.split_once('=').is_some_and(|(_, value)| is_file(value))),
    }
}

/// The simple commands of a script, each as its words without their quotes. None if it has a here-document.
fn commands(script: &str) -> Vec<Vec<String>> {
    if script.contains("<<") {
        return Vec::new();
    }
    let (mut commands, mut command, mut word) = (Vec::new(), Vec::new(), String::new());
    for (_, character, quoting) in Quoted::new(&format!("{script}\n")) {
        match (quoting, character) {
            (Quoting::Mark, _) => {}
            (Quoting::Bare, ' ' | '\t' | '\n' | ';' | '|' | '&' | '(' | ')' | '<' | '>') => {
                command.extend(Some(std::mem::take(&mut word)).filter(|word| !word.is_empty()));
                match character {
                    ' ' | '\t' => {}
                    '<' | '>' => command.push(character.into()),
                    _ => commands.push(std::mem::take(&mut command)),
                }
            }
            _ => word.push(character),
        }
    }
    commands
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Command, Operator};

    fn is_safe(script: &str) -> bool {
        is_only_read(&Words::of(&Operator::new("op", Command::Shell(script.into()))), "queue".as_ref())
    }

    #[test]
    fn a_path_is_replaced_only_where_it_is_just_read() {
        for script in [
            "cat queue other | wc -l",
            "true; /bin/sort -r './queue' >out",
            "python3 op.py <queue",
            "python3 op.py queue",
            "./op --input=queue",
            "awk -F , -v n=1 -f op.awk queue",
            "tail -n 2 queue",
            "bash -o pipefail -ec 'cat queue | sort'",
            "LC_ALL=C timeout 3 sort queue",
            "while read x; do echo $x; done < queue",
            "grep -vF 'a b' queue",
            "awk '{ print $1 }' queue",
        ] {
            assert!(is_safe(script), "{script}");
        }
        for script in [
            "wc -l queue",
            "head queue other",
            "env LC_ALL=C wc -l queue",
            "timeout 3 grep -H a queue",
            "grep queue other",
            "grep -e queue",
            "grep -H a queue",
            "grep a other queue",
            "awk '{ print FILENAME }' queue",
            "cat queue; rm queue",
            "cat other > queue",
            "echo '; cat queue'",
            "cat <<E\ncat queue\nE",
        ] {
            assert!(!is_safe(script), "{script}");
        }
    }
}
