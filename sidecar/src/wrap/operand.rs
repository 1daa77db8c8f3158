//! Tells whether another path could stand in a command for a file's, with no effect but on what is read.
//!
//! In general that cannot be known: the word may be a pattern, and a program may print its input's name, derive another
//! from it, or remove it. So this says yes only for a shell's `<` and for a few standard tools.

use std::path::Path;

use crate::command::{Words, has_word};

const SHELLS: [&str; 5] = ["ash", "bash", "dash", "sh", "zsh"];
/// They read each operand, and write nothing of its name.
const READERS: [&str; 11] = ["base64", "cat", "comm", "cut", "join", "nl", "paste", "sort", "tac", "uniq", "zcat"];
/// So do these, when they are given a program and one file, with at most these flags.
const FILTERS: [(&str, &str); 4] = [("awk", ""), ("grep", "EFPacinovwx"), ("jq", "Rcers"), ("sed", "Enru")];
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
    match texts[..] {
        [shell, "-c", script] if SHELLS.contains(&program(shell)) => commands(script).iter().any(|command| {
            let command = Vec::from_iter(command.iter().map(String::as_str));
            command.windows(2).any(|pair| pair[0] == "<" && is_file(pair[1]))
                || reads(command.split(|word| ["<", ">"].contains(word)).next().unwrap_or_default(), &is_file)
        }),
        _ => reads(&texts, &is_file),
    }
}

fn program(word: &str) -> &str {
    word.rsplit('/').next().unwrap_or(word)
}

fn reads(command: &[&str], is_file: &dyn Fn(&str) -> bool) -> bool {
    let [first, arguments @ ..] = command else { return false };
    let Some((_, harmless)) = FILTERS.iter().find(|(filter, _)| *filter == program(first)) else {
        return READERS.contains(&program(first)) && arguments.iter().any(|word| is_file(word));
    };
    let [flags @ .., text, last] = arguments else { return false };
    let is_harmless = |flag: &&str| flag.strip_prefix('-').is_some_and(|it| it.chars().all(|it| harmless.contains(it)));
    is_file(last)
        && flags.iter().all(is_harmless)
        && !text.starts_with('-')
        && !OWN_NAME.iter().any(|name| has_word(text.as_bytes(), name))
}

/// The simple commands of a script, each as its words without their quotes. None if it has a here-document.
fn commands(script: &str) -> Vec<Vec<String>> {
    if script.contains("<<") {
        return Vec::new();
    }
    let (mut commands, mut command, mut word, mut quote) = (Vec::new(), Vec::new(), String::new(), None);
    let mut characters = script.chars().chain(['\n']);
    while let Some(character) = characters.next() {
        match (quote, character) {
            (Some(open), _) if character == open => quote = None,
            (None | Some('"'), '\\') => word.extend(characters.next()),
            (None, '\'' | '"') => quote = Some(character),
            (None, ' ' | '\t' | '\n' | ';' | '|' | '&' | '(' | ')' | '<' | '>') => {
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
            "while read x; do echo $x; done < queue",
            "grep -vF 'a b' queue",
            "awk '{ print $1 }' queue",
        ] {
            assert!(is_safe(script), "{script}");
        }
        for script in [
            "wc -l queue",
            "python3 op.py queue",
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
