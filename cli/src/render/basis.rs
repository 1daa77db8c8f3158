//! What an answer rests on and what it cost, in words.

use std::time::Duration;

use console::style;
use prober_proto::internal::ignore_line;
use prober_proto::v1::{Basis, Method, Odds, Rate, Step, Tokens, Warning};

use super::{aside, next};
use crate::{terminal, words};

/// More operators than this are counted rather than named.
const MOST_NAMED: usize = 3;

pub(crate) fn method(method: Method) -> &'static str {
    match method {
        Method::Exact => "exact spec",
        Method::Io => "IO spec",
        Method::ForeignKey => "foreign key",
        Method::Replay => "replay",
        Method::None | Method::Unspecified => "not traced",
    }
}

/// "3 executions on 12 records, 2 warm", if the step ran or remembered anything.
pub(crate) fn cost(step: &Step) -> Option<String> {
    match (step.executions, step.remembered) {
        (0, 0) => None,
        (0, _) => Some("remembered".into()),
        (executions, _) if step.warm == 0 => Some(spent(executions, step.records_fed)),
        (executions, _) => Some(format!("{}, {} warm", spent(executions, step.records_fed), words::number(step.warm))),
    }
}

pub(crate) fn spent(executions: u64, records_fed: u64) -> String {
    match executions {
        0 => "no executions".into(),
        _ => format!("{} on {}", words::count(executions, "execution"), words::count(records_fed, "record")),
    }
}

pub(crate) fn executions(basis: &Basis) -> u64 {
    basis.steps.iter().map(|step| step.executions).sum()
}

/// `None` unless a language model was called.
pub(crate) fn tokens(basis: &Basis) -> Option<Tokens> {
    basis.steps.iter().filter_map(|step| step.tokens).reduce(Tokens::plus)
}

/// How far a set that was found by sampling can be trusted.
pub(crate) fn odds(odds: &Odds) -> String {
    let times =
        |rate: Option<Rate>| rate.filter(|rate| rate.of > 0).map(|Rate { times, of }| format!("{times} of {of}"));
    let rates = match (times(odds.reproduced), times(odds.whole_input)) {
        (Some(own), Some(whole)) => {
            format!("The set gave the record in {own} new executions, and the whole input in {whole}.")
        }
        (Some(own), None) => format!("The set gave the record in {own} new executions."),
        (None, _) => "The search ended before it had measured how often the set gives the record.".into(),
    };
    format!("{} {rates}", style(format!("Confidence {}%.", (odds.confidence * 10_000.0).round() / 100.0)).bold())
}

pub(crate) fn elapsed(basis: &Basis) -> Duration {
    basis.elapsed.and_then(|elapsed| elapsed.try_into().ok()).unwrap_or_default()
}

/// Each operator with its method and cost, for answers that have no path to hang them on.
pub(crate) fn steps(basis: &Basis) -> String {
    let row = |step: &Step| vec![step.operator.clone(), method(step.method()).into(), cost(step).unwrap_or_default()];
    let table = super::table(&["operator", "method", "cost"], &basis.steps.iter().map(row).collect::<Vec<_>>());
    table.lines().map(|line| format!("  {line}")).collect::<Vec<_>>().join("\n")
}

/// The last line of an answer. `minimal` is given where the answer is made of sets.
pub(crate) fn verdict(basis: &Basis, minimal: Option<bool>) -> String {
    let mut parts = vec![match basis.complete {
        true => style("complete").green().to_string(),
        false => style("INCOMPLETE").red().bold().to_string(),
    }];
    parts.extend(minimal.map(|minimal| match minimal {
        true => style("minimal").green().to_string(),
        false => style("not shown to be minimal").yellow().to_string(),
    }));
    parts.push(aside(&spent(executions(basis), basis.steps.iter().map(|step| step.records_fed).sum())));
    parts.extend(tokens(basis).map(|tokens| {
        aside(&format!("{}{}", if tokens.estimated { "about " } else { "" }, words::count(tokens.total(), "token")))
    }));
    parts.push(aside(&words::duration(elapsed(basis))));
    parts.join(&aside(" · "))
}

/// The verdict of a question about records, under a line on what it assumes.
pub(crate) fn conclusion(basis: &Basis, minimal: Option<bool>) -> String {
    let mut codes: Vec<&str> = basis.assumes.iter().map(|assumption| assumption.code.as_str()).collect();
    codes.sort_unstable();
    codes.dedup();
    let clauses = codes.into_iter().map(|code| {
        let operators = basis.assumes.iter().filter(|assumption| assumption.code == code);
        let names: Vec<&str> = operators.map(|assumption| assumption.operator.as_str()).collect();
        let subject =
            if names.len() > MOST_NAMED { words::count(names.len() as u64, "operator") } else { words::list(&names) };
        match (code, names.len()) {
            ("specification", _) => format!("that the specifications of {subject} are true"),
            ("per-record", 1) => format!("that {subject} takes each record on its own"),
            ("per-record", _) => format!("that {subject} take each record on its own"),
            ("blocking", _) => "that more input does not bring back a record that is displaced".into(),
            ("hangs", _) => format!("that {subject} would have gone on for as long as it did in the run"),
            ("two-rates", _) => {
                format!("that each execution of {subject} is a new draw, at least twice as likely to give the record with its cause as without")
            }
            (_, 1) => format!("that {subject} is {code}"),
            _ => format!("that {subject} are {code}"),
        }
    });
    let sentence = match &Vec::from_iter(clauses)[..] {
        [] => return verdict(basis, minimal),
        [only] => format!("It assumes {only}."),
        [earlier @ .., last] => format!("It assumes {}, and {last}.", earlier.join(", ")),
    };
    format!("{}\n{}", aside(&sentence), verdict(basis, minimal))
}

pub(crate) fn next_command(warning: &Warning) -> Option<String> {
    let typed = std::env::args_os().skip(1).map(|word| word.into_string().ok());
    next::command(warning, &typed.collect::<Option<Vec<_>>>()?)
}

/// Writes to stderr the warnings that bear on the answer, and what to type next.
pub(crate) fn warn(basis: &Basis) {
    let mut suggested = Vec::<String>::new();
    for warning in basis.warnings.iter().filter(|warning| !warning.incidental) {
        match warning.message.contains(&warning.operator) {
            true => terminal::warning(&warning.message),
            false => terminal::warning(&format!("{}: {}", warning.operator, warning.message)),
        }
        // A message is wrapped, so the key comes again on a line that can be copied.
        let key = (!warning.ignore.is_empty())
            .then(|| format!("in [operators.{}], set {}", warning.operator, ignore_line(&warning.ignore)));
        suggested.extend(key.or_else(|| next_command(warning)).filter(|command| !suggested.contains(command)));
    }
    suggested.iter().for_each(|command| suggest(command));
}

pub(crate) fn suggest(command: &str) {
    terminal::status(&format!("{} {}", style("next:").for_stderr().cyan().bold(), terminal::harmless(command)));
}
