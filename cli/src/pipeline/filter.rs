//! Recognises a command that can only read its stdin and write its stdout and stderr.
//!
//! Such a command can start before its input is whole, and be stopped again, with nothing to show for it. Whatever is
//! not understood here is taken to be able to do more.

use prober_sidecar::internal::{Quoted, Quoting};

use super::CommandLine;

/// A standard tool, as far as it is a filter.
struct Tool {
    /// The letters of its flags that take no value, and of those that take one.
    switches: &'static str,
    settings: &'static str,
    /// Judges its operands, none of which may be a file.
    is_harmless: fn(&[&str]) -> bool,
}

fn tool(name: &str) -> Option<Tool> {
    let none: fn(&[&str]) -> bool = |operands| operands.is_empty();
    let (switches, settings, is_harmless): (_, _, fn(&[&str]) -> bool) = match name {
        "awk" | "gawk" | "mawk" => ("", "Fv", |operands| matches!(operands, [program] if is_plain_awk(program))),
        "cat" => ("bns", "", none),
        "cut" => ("s", "bcdf", none),
        "grep" => ("EFPacinovwx", "m", |operands| operands.len() == 1),
        "head" | "tail" => ("0123456789", "cn", none),
        "jq" => ("MRSacejnrs", "", |operands| matches!(operands, [program] if is_plain_jq(program))),
        "sed" => ("Enr", "", |operands| matches!(operands, [script] if is_substitution(script))),
        "sort" => ("MVbdfghnrsu", "kt", none),
        "tr" => ("Ccdst", "", |_| true),
        "uniq" => ("cdiu", "fsw", none),
        _ => return None,
    };
    Some(Tool { switches, settings, is_harmless })
}

fn is_plain_awk(program: &str) -> bool {
    let may_redirect = program.split_once("print").is_some_and(|(_, rest)| rest.replace("||", "").contains(['>', '|']));
    !may_redirect && !["@", "ARGV", "ENVIRON", "SYMTAB", "getline", "system"].iter().any(|word| program.contains(word))
}

fn is_plain_jq(program: &str) -> bool {
    !["ENV", "env", "import", "include", "modulemeta"].iter().any(|word| program.contains(word))
}

fn is_substitution(script: &str) -> bool {
    let Some(delimiter) = script.strip_prefix('s').and_then(|rest| rest.chars().next()) else { return false };
    let parts = Vec::from_iter(script.split(delimiter));
    matches!(parts[..], ["s", _, _, flags] if flags.chars().all(|flag| "Igip0123456789".contains(flag)))
}

fn is_filter(words: &[String]) -> bool {
    let mut words = words.iter().map(String::as_str);
    let Some(Tool { switches, settings, is_harmless }) = words.next().and_then(tool) else { return false };
    let mut operands = Vec::new();
    while let Some(word) = words.next() {
        let Some(letters) = word.strip_prefix('-').filter(|letters| !letters.is_empty()) else {
            operands.push(word);
            continue;
        };
        let rest = letters.trim_start_matches(|letter| switches.contains(letter));
        match rest.strip_prefix(|letter| settings.contains(letter)) {
            Some("") => _ = words.next(),
            None if !rest.is_empty() => return false,
            _ => {}
        }
    }
    is_harmless(&operands)
}

/// The commands of a script that is one pipeline, in which the shell has nothing to expand or to redirect.
fn piped(script: &str) -> Option<Vec<Vec<String>>> {
    let (script, mut commands, mut start) = (script.trim(), Vec::new(), 0);
    for (at, character, quoting) in Quoted::new(script) {
        match (quoting, character) {
            (Quoting::Weak, '$' | '`') => return None,
            (Quoting::Bare, '|') => commands.push(shlex::split(&script[std::mem::replace(&mut start, at + 1)..at])?),
            (Quoting::Bare, _) if !(character.is_alphanumeric() || " \t%+,-./:=_".contains(character)) => return None,
            _ => {}
        }
    }
    commands.push(shlex::split(&script[start..])?);
    Some(commands)
}

impl CommandLine {
    /// Whether it is made of standard filters, and gains by reading a pipe.
    pub(crate) fn is_filter(&self) -> bool {
        let commands = match self {
            Self::Shell(script) => piped(script),
            Self::Words(words) => Some(vec![words.clone()]),
        };
        // These two do better with a file: one sizes its memory by it, and the other seeks.
        let prefers_file = |first: &[String]| ["sort", "tail"].contains(&first[0].as_str());
        commands.is_some_and(|commands| commands.iter().all(|words| is_filter(words)) && !prefers_file(&commands[0]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_are_recognised() {
        for script in [
            "awk '{s[$1] += $2} END {for (k in s) print k, s[k]}'",
            "awk -F, -v n=3 '$2 > n || $3 {print $1 || $2}'",
            "cut -d ' ' -f1,2 | sort -t' ' -rnk2 | uniq -c | head -5\n",
            r#"grep -vE "a|b\$" | tr -d '\r' | sed 's,a/b,c,g'"#,
            "jq -c 'select(.n > 1) | {id}'",
        ] {
            assert!(CommandLine::Shell(script.into()).is_filter(), "{script}");
        }
    }

    #[test]
    fn whatever_could_touch_a_file_is_not() {
        for script in [
            "python3 op.py",
            "./cat",
            "cat >copy",
            "cat; cat",
            "cat\ncat",
            "cat || cat",
            "cat | tee copy",
            "cat other",
            "grep *",
            "grep \"$PROBER_IN_A\"",
            "grep -f patterns",
            "grep -r a",
            "grep a other",
            "cat | sort -o copy",
            "cat | sort --output=copy",
            "uniq - copy",
            "awk -f op.awk",
            "awk 1 other",
            "awk '{print \"};\" > $1}'",
            "awk '{printf $0 | \"mail\"}'",
            "awk '{getline x < \"other\"}'",
            "awk '{system($0)}'",
            "sed 's/a/b/w copy'",
            "sed 's/a/b/e'",
            "sed 'w copy'",
            "sed -i s/a/b/",
            "jq 'include \"other\"; f'",
            "sort",
            "",
        ] {
            assert!(!CommandLine::Shell(script.into()).is_filter(), "{script}");
        }
    }
}
