//! Finds the one program that a shell's command runs, if the shell has nothing to do once that has ended.

use std::ops::Range;

use crate::quoting::{Quoted, Quoting};

/// These only set the scene, so once a question is as good as once a replay.
const PREPARING: [&str; 7] = [".", "cd", "export", "mkdir", "set", "source", "unset"];

/// Places in the command's text.
#[derive(Default)]
pub(super) struct Simple {
    /// The program and its arguments.
    pub(super) words: Vec<Range<usize>>,
    /// The `<` that gives it a file as its stdin.
    pub(super) stdin: Option<usize>,
}

/// `None` for anything more than preparations and then a simple command.
pub(super) fn last_command(text: &str) -> Option<Simple> {
    let (mut commands, mut at, bytes) = (vec![Simple::default()], 0, text.as_bytes());
    // The next word is where a stream leads.
    let mut is_redirected = false;
    while at < bytes.len() {
        let command = commands.last_mut()?;
        match &bytes[at..] {
            [b' ' | b'\t', ..] => at += 1,
            [b'\\', b'\n', ..] => at += 2,
            [b'#', ..] => at += text[at..].find('\n').unwrap_or(text.len() - at),
            [b';' | b'\n', ..] | [b'&', b'&', ..] => {
                at += if bytes[at] == b'&' { 2 } else { 1 };
                commands.push(Simple::default());
            }
            [b'<', b'<' | b'&' | b'>', ..] | [b'0'..=b'9', b'<', ..] | [b'|' | b'&' | b'(' | b')', ..] => return None,
            [b'<', ..] if command.stdin.is_some() || command.words.is_empty() => return None,
            [b'<', ..] => (command.stdin, is_redirected, at) = (Some(at), true, at + 1),
            [b'0'..=b'9', b'>', ..] => at += 1,
            [b'>', b'>' | b'&', ..] => (is_redirected, at) = (true, at + 2),
            [b'>', ..] => (is_redirected, at) = (true, at + 1),
            _ => {
                let word = at..at + length_of_word(&text[at..])?;
                at = word.end;
                let is_prefix = command.words.is_empty() && is_prefix(&text[word.clone()]);
                if !std::mem::take(&mut is_redirected) && !is_prefix {
                    command.words.push(word);
                }
            }
        }
    }
    commands.retain(|command| !command.words.is_empty());
    let last = commands.pop()?;
    commands.iter().all(|command| PREPARING.contains(&&text[command.words[0].clone()])).then_some(last)
}

/// Whether a word before a program leaves it to that program to do the rest.
pub(super) fn is_prefix(word: &str) -> bool {
    let is_name = |name: &str| !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
    ["exec", "env", "/usr/bin/env"].contains(&word) || word.split_once('=').is_some_and(|(name, _)| is_name(name))
}

/// `None` if the word runs a command, or has a quote that is not closed.
fn length_of_word(text: &str) -> Option<usize> {
    let mut characters = Quoted::new(text);
    for (at, character, quoting) in &mut characters {
        match quoting {
            Quoting::Bare if " \t\n;&|<>()".contains(character) => return Some(at),
            Quoting::Bare | Quoting::Weak if character == '`' || text[at..].starts_with("$(") => return None,
            _ => {}
        }
    }
    characters.is_closed().then_some(text.len())
}
