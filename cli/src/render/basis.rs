//! What an answer rests on and what it cost, in words.

use std::time::Duration;

use console::style;
use prober_proto::v1::{Basis, Method, Step};

use super::aside;
use crate::{terminal, words};

pub(crate) fn method(method: Method) -> &'static str {
    match method {
        Method::Exact => "exact spec",
        Method::Io => "IO spec",
        Method::ForeignKey => "foreign key",
        Method::Replay => "replay",
        Method::None | Method::Unspecified => "not traced",
    }
}

/// "3 executions on 12 records", if the step ran or remembered anything.
pub(crate) fn cost(step: &Step) -> Option<String> {
    match (step.executions, step.remembered) {
        (0, 0) => None,
        (0, _) => Some("remembered".into()),
        (executions, _) => Some(spent(executions, step.records_fed)),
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
    parts.push(aside(&words::duration(elapsed(basis))));
    parts.join(&aside(" · "))
}

/// Writes the warnings to stderr.
pub(crate) fn warn(basis: &Basis) {
    for warning in &basis.warnings {
        match warning.message.contains(&warning.operator) {
            true => terminal::warning(&warning.message),
            false => terminal::warning(&format!("{}: {}", warning.operator, warning.message)),
        }
    }
}
