//! The command to type next, made from the one that was typed.

use prober_proto::v1::Warning;

/// The flags that say which store is meant and how to reach it. Each takes a value.
const PLACE: [&str; 11] = [
    "-f",
    "--file",
    "--collector",
    "--pipeline",
    "--run",
    "--redact-key-file",
    "--token",
    "--token-file",
    "--tls-ca",
    "--tls-client-cert",
    "--tls-client-key",
];

/// `typed` are the words after `prober`.
pub(crate) fn command(warning: &Warning, typed: &[String]) -> Option<String> {
    let (options, rest) = typed.split_at(typed.iter().position(|word| word == "--").unwrap_or(typed.len()));
    let mut words = Vec::new();
    match (&warning.next_flags[..], &warning.next_command[..]) {
        ([], []) => return None,
        ([], next) => {
            // A new run gets a name of its own, and is only for the pipeline file to make.
            let is_run = next[0] == "run";
            if is_run && options.iter().any(|word| word.starts_with("--collector")) {
                return None;
            }
            words.extend_from_slice(next);
            words.extend(select(options, &PLACE, |flag| flag.is_some_and(|flag| !(is_run && flag == "--run"))));
        }
        ([switch], _) if options.contains(switch) => return None,
        (flags, _) => {
            words.extend(select(options, &[&flags[0]], |flag| flag.is_none()));
            // What this question ran is now remembered, and the next one should go on from it.
            words.retain(|word| word != "--fresh");
            words.extend(flags.iter().chain(rest).cloned());
        }
    }
    hide_secrets(&mut words);
    Some(format!("prober {}", shlex::try_join(words.iter().map(String::as_str)).ok()?))
}

/// The words for which `keep` holds. It is told which of the `flags` a word is, or is the value of.
fn select(words: &[String], flags: &[&str], keep: impl Fn(Option<&str>) -> bool) -> Vec<String> {
    let mut previous = "";
    let kept = words.iter().filter(|word| {
        let name = word.split_once('=').map_or(word.as_str(), |(name, _)| name);
        let flag = [std::mem::replace(&mut previous, word), name].into_iter().find(|name| flags.contains(name));
        keep(flag)
    });
    kept.cloned().collect()
}

/// Output is pasted into tickets and kept in logs.
fn hide_secrets(words: &mut [String]) {
    let mut previous = String::new();
    for word in words {
        let before = std::mem::replace(&mut previous, word.clone());
        let (flag, value) = word.split_once('=').filter(|_| word.starts_with("--")).unwrap_or((&before, word));
        let placeholder = match flag {
            "--token" => "TOKEN",
            "--collector" if value.contains(['@', '?', ';', '#']) => "URL",
            _ => continue,
        };
        *word = format!("{}{placeholder}", &word[..word.len() - value.len()]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next(typed: &str, flags: &str, then: &str) -> Option<String> {
        let words = |text: &str| shlex::split(text).unwrap();
        command(&Warning { next_flags: words(flags), next_command: words(then), ..Warning::default() }, &words(typed))
    }

    #[test]
    fn a_flag_takes_the_place_of_the_one_that_was_typed() {
        for typed in ["why op --max-executions 8 'a b'", "why --max-executions=8 op 'a b'", "why op 'a b' --fresh"] {
            assert_eq!(next(typed, "--max-executions 99", "").unwrap(), "prober why op 'a b' --max-executions 99");
        }
        assert_eq!(next("why op -- -5", "--verify", "").unwrap(), "prober why op --verify -- -5");
        assert_eq!(next("why op:1 --verify", "--verify", ""), None);
    }

    #[test]
    fn another_command_keeps_the_place_but_no_secret() {
        let typed = "why op:1 --kind all --run r --collector http://me:pw@host --token hunter2";
        assert_eq!(next(typed, "", "profile op").unwrap(), "prober profile op --run r --collector URL --token TOKEN");
        assert_eq!(next(typed, "", "run"), None);
        assert_eq!(next("why -f p.toml op:1 --run r", "", "run").unwrap(), "prober run -f p.toml");
        assert!(!next("why op:1 --token=hunter2", "--verify", "").unwrap().contains("hunter2"));
    }
}
