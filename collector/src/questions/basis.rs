//! Saying what an answer rests on: its steps, and warnings with a cause and a remedy.

use std::collections::BTreeSet;

use prober_proto::v1::{self, State};
use prober_provenance::{DatasetId, Findings, Method, Note};

use super::{captured::Captured, replays::Obstacle};
use crate::store::CaptureMeta;

/// A step's span links to this many of the executions that it explains.
const MOST_LINKS: usize = 16;

pub(super) fn method(method: Method) -> v1::Method {
    match method {
        Method::Exact => v1::Method::Exact,
        Method::Replay => v1::Method::Replay,
        Method::Io => v1::Method::Io,
        Method::ForeignKey => v1::Method::ForeignKey,
        Method::None => v1::Method::None,
    }
}

/// What an answer claims, and so what missing records can spoil.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Claim {
    /// That these sets yield the target: only the executions that they pass through matter.
    Some,
    /// That something is gone without a record: every way through the executions on its path matters.
    Loss,
    /// That there is nothing else: every execution matters.
    Every,
}

/// A basis in the making.
struct Draft<'a, 'run> {
    captured: &'a Captured<'run>,
    basis: v1::Basis,
}

impl Captured<'_> {
    /// Ends the question's spans and counts it, so it is called once.
    pub(super) fn basis(&mut self, findings: &Findings, complete: bool, claim: Claim) -> v1::Basis {
        findings.methods.keys().for_each(|&dataset| _ = self.cost(dataset));
        let trace_id = prober_telemetry::traceparent(&self.asking.span);
        let basis = v1::Basis {
            complete,
            elapsed: self.began.elapsed().try_into().ok(),
            trace_id: trace_id.as_deref().and_then(prober_telemetry::trace_id).unwrap_or_default().to_owned(),
            ..v1::Basis::default()
        };
        let mut draft = Draft { captured: self, basis };
        for (dataset, note) in &findings.notes {
            draft.note(*dataset, note);
        }
        for &dataset in self.replays.costs.keys().rev() {
            let method = findings.methods.get(&dataset).copied();
            draft.step(dataset, method);
            draft.replay_warnings(dataset);
            draft.declaration_warnings(dataset, method, claim);
            draft.losses(dataset, claim);
        }
        if findings.cut_short {
            draft.budget();
        }
        let basis = draft.basis;
        let weakest = findings.methods.values().max().map_or(v1::Method::None, |&weakest| method(weakest));
        self.asking.shared.metrics.answered(self.asking.name, weakest.name(), self.began.elapsed());
        let executions: u64 = basis.steps.iter().map(|step| step.executions).sum();
        let (question, method, seconds) = (self.asking.name, weakest.name(), self.began.elapsed().as_secs_f64());
        tracing::info!(question, method, executions, seconds, complete = basis.complete, "answered");
        self.replays.costs.clear();
        basis
    }
}

pub(super) fn warning(code: &str, operator: &str, message: impl Into<String>) -> v1::Warning {
    v1::Warning { code: code.into(), operator: operator.into(), message: message.into() }
}

impl Draft<'_, '_> {
    fn name(&self, dataset: DatasetId) -> String {
        self.captured.graph.get(dataset).name().to_owned()
    }

    fn warn(&mut self, code: &str, dataset: DatasetId, message: String) {
        let warning = warning(code, &self.name(dataset), message);
        if !self.basis.warnings.iter().any(|other| (&other.code, &other.operator) == (&warning.code, &warning.operator))
        {
            self.basis.warnings.push(warning);
        }
    }

    /// A warning that leaves the answer incomplete.
    fn spoil(&mut self, code: &str, dataset: DatasetId, message: String) {
        self.basis.complete = false;
        self.warn(code, dataset, message);
    }

    fn step(&mut self, dataset: DatasetId, used: Option<Method>) {
        let cost = &self.captured.replays.costs[&dataset];
        let method = used
            .map_or(if cost.executions + cost.remembered > 0 { v1::Method::Replay } else { v1::Method::None }, method);
        cost.span.record("prober.method", method.name());
        cost.span.record("prober.executions", cost.executions as i64);
        cost.span.record("prober.records_fed", cost.records_fed as i64);
        let executions = self.captured.executions.iter().filter(|execution| execution.dataset == dataset);
        for execution in executions.take(MOST_LINKS) {
            let traceparent =
                execution.call.as_ref().map_or(&execution.capture.open.traceparent, |call| &call.traceparent);
            prober_telemetry::add_link(&cost.span, traceparent);
        }
        self.basis.steps.push(v1::Step {
            operator: self.name(dataset),
            method: method.into(),
            executions: cost.executions,
            records_fed: cost.records_fed,
            remembered: cost.remembered,
        });
    }

    fn note(&mut self, dataset: DatasetId, note: &Note) {
        let (name, config) = (self.name(dataset), &self.captured.asking.shared.config);
        let (code, message) = match note {
            Note::NonMonotonic => (
                "non_monotonic",
                format!(
                    "{name} is not monotonic: more input can take an output away, as with a count or a top-k. A set given \
                 here still reproduces the record, but others may be missed. For an aggregate, try --holds or --on"
                ),
            ),
            Note::Nondeterministic => (
                "nondeterministic",
                format!(
                    "{name} gave different outputs for the same input. If it reads outside state, that has changed since the run; \
                 if fields vary, such as times and ids, list them in `ignore`"
                ),
            ),
            Note::NotReproducible => (
                "not_reproducible",
                format!(
                    "{name} no longer yields the record from its whole input. It may depend on the time, on chance or on \
                 outside state: `ignore` the fields that vary, or have it write a specification"
                ),
            ),
            Note::Window => (
                "window",
                format!(
                    "{name} is a stream or is very large, and only a window of up to {} inputs was searched. To go further \
                 back, raise the collector's --window or --max-search-input",
                    config.window
                ),
            ),
            Note::BadSpec(fault) => ("bad_spec", format!("{name}: {fault}. The next best method was used")),
            Note::WrongShape => (
                "wrong_property",
                format!(
                    "{name} is not one-to-one or one-to-many, as was declared or sampled, and was searched without assuming so"
                ),
            ),
            Note::IgnoresInput
                if self.captured.graph.get(dataset).operator.inputs.iter().any(|input| input.by_name) =>
            {
                return self.spoil("input_ignored", dataset, format!(
                    "{name} writes all its output when given no input, so it may be opening its files by a fixed name. \
                     Have it read the files that PROBER_IN_<NAME> names"
                ));
            }
            Note::Unlinked => {
                self.losses(dataset, Claim::Every);
                self.lagging(dataset);
                (
                    "unlinked",
                    format!(
                        "a record that was read as {name} is not among those that {name} wrote, so the trail ends at it. \
                     If something between changes records, wrap that too"
                    ),
                )
            }
            Note::Lost => return self.losses(dataset, Claim::Every),
            Note::TellsEqualsApart => (
                "equal_records_differ",
                format!(
                    "{name} treats differently two inputs that count as equal, by their place, spacing, line ends or \
                 `ignore`d fields, so the set may hold the source of the wrong one. Try --back-to its input"
                ),
            ),
            Note::AssumedMonotonic => (
                "assumed_monotonic",
                format!(
                    "none of the subsets tried yields the record in {name}. That rules out blockers only if no operator \
                 takes outputs away, and none was seen to"
                ),
            ),
            Note::LargeSet => (
                "large_set",
                "the set is large, and only a sample of its records were shown to be needed. --verify tests them all"
                    .into(),
            ),
            Note::SharedCopies => (
                "shared_copies",
                format!(
                    "equal records went to different executions of {name}, and which went where is not known. Other sets may be missed"
                ),
            ),
            Note::ManyExecutions => (
                "budget",
                format!(
                    "{name} has more executions than one question examines. Ask about a narrower part with --back-to"
                ),
            ),
            Note::ManySets => {
                ("budget", "there are too many sets to list, or to prove that these are all. Narrow them with --max-size or --back-to".into())
            }
            _ => return,
        };
        self.warn(code, dataset, message);
    }

    fn replay_warnings(&mut self, dataset: DatasetId) {
        let (name, cost) = (self.name(dataset), &self.captured.replays.costs[&dataset]);
        if let Some(obstacle) = &cost.obstacle {
            let cause = match obstacle {
                Obstacle::SideEffects => {
                    "it is marked `replay = false`. Have it write a specification, or give it foreign keys"
                }
                Obstacle::NoRight => "your token lacks the right `replay`",
                Obstacle::NoReplica => {
                    "no sidecar is attached for it. Start `prober-sidecar replay`, or wrap it with --replay"
                }
                Obstacle::Changed => {
                    "its command, version or scripts have changed since the run. Restore them, or run again"
                }
                Obstacle::Refused(message) => message,
            };
            if matches!(obstacle, Obstacle::Changed) {
                self.warn("not_reproducible", dataset, format!("{name} has changed since the run"));
            }
            self.warn("replay_unavailable", dataset, format!("{name} could not be run again: {cause}"));
        }
        if let Some(first) = &cost.first_failure {
            let (failures, first) = (cost.failures, first.chars().take(2000).collect::<String>());
            self.warn("replay_failed", dataset, format!(
                "{name} failed on {failures} of the subsets, which shows nothing about them, so the answer may hold \
                 more than it need. The first failure: {first}"
            ));
        }
        let redacted = &self.captured.graph.get(dataset).operator.redacted;
        if !redacted.is_empty() && cost.executions + cost.remembered > 0 {
            self.warn("redacted", dataset, format!(
                "{name} was run again on records with {} masked. If it computes on those fields, rather than comparing \
                 or copying them, its replays differ from the run", redacted.join(", ")
            ));
        }
    }

    fn declaration_warnings(&mut self, dataset: DatasetId, method: Option<Method>, claim: Claim) {
        let (name, operator) = (self.name(dataset), &self.captured.graph.get(dataset).operator);
        let keyed = |input: &&v1::Input| operator.foreign_keys.iter().any(|key| key.dataset == input.dataset);
        if let Some(unkeyed) =
            operator.inputs.iter().find(|input| !keyed(input)).filter(|_| method == Some(Method::ForeignKey))
        {
            self.warn("partial_keys", dataset, format!(
                "no foreign key of {name} refers to {}, so any records that it used from there are left out. Add a key, or use --verify",
                unkeyed.dataset
            ));
        }
        if claim != Claim::Some && matches!(method, Some(Method::Io | Method::ForeignKey)) {
            self.warn("declared_only", dataset, format!(
                "{name} says which inputs it used, not every way in which it could have got there. Others would not be seen, except by `why --verify`"
            ));
        }
    }

    /// Warns of what is missing from an operator's captures.
    fn losses(&mut self, dataset: DatasetId, claim: Claim) {
        let (captured, name) = (self.captured, self.name(dataset));
        let touched: BTreeSet<u32> = captured.executions.iter().map(|execution| execution.capture.number).collect();
        let captures = captured.run.captures_of(captured.graph.get(dataset));
        let captures: Vec<_> =
            captures.filter(|capture| claim == Claim::Every || touched.contains(&capture.number)).collect();
        let total = |count: fn(&CaptureMeta) -> u64| captures.iter().map(|capture| count(capture)).sum::<u64>();
        if let gaps @ 1.. = total(CaptureMeta::gaps) {
            self.spoil("gap", dataset, format!(
                "{gaps} records of {name} were not captured, because they were too large or the spool was full. The answer may lack some"
            ));
        }
        // A stream is always losing its oldest records, and that takes nothing from a set that has been found.
        if let expired @ 1.. = total(CaptureMeta::expired)
            && (claim == Claim::Every || !self.basis.complete)
        {
            self.spoil(
                "expired",
                dataset,
                format!("{expired} records of {name} have expired. The answer may lack some"),
            );
        }
        if captures.iter().any(|capture| captured.asking.shared.state_of(captured.run, capture) == State::Unfinished) {
            self.basis.complete &= claim != Claim::Every;
            self.warn(
                "unfinished",
                dataset,
                format!(
                    "a sidecar of {name} went away without ending its capture, so its last records may be missing. \
                 `prober-sidecar flush` delivers what its spool holds"
                ),
            );
        }
    }

    /// An unlinked record may only be late.
    fn lagging(&mut self, dataset: DatasetId) {
        let mut captures = self.captured.run.captures_of(self.captured.graph.get(dataset));
        if captures.any(|capture| capture.end.is_none()) {
            self.basis.complete = false;
        }
    }

    fn budget(&mut self) {
        let (asking, spent) = (self.captured.asking, self.captured.replays.executions());
        let cause = if asking.stop.is_cancelled() {
            "the question was stopped".to_owned()
        } else if self.captured.began.elapsed() >= asking.timeout {
            format!("time ran out after {}; --timeout gives more", humantime::format_duration(asking.timeout))
        } else if spent >= asking.max_executions {
            format!("the limit on executions, {spent}, was reached; --max-executions gives more")
        } else {
            "the replays wrote more new records than the collector holds for one question".to_owned()
        };
        self.basis.complete = false;
        self.basis.warnings.push(warning(
            "budget",
            "",
            format!("{cause}. Asking again goes on from what is remembered"),
        ));
    }
}
