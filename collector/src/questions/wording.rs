//! Putting doubts to people: a stable code, the cause, the remedy, and what to type next.
//!
//! Keys such as `ignore`, `properties` and `foreign_keys` are captured with a run, so advice to change one says that
//! the pipeline must be run again.

use std::{collections::BTreeMap, time::Duration};

use prober_proto::{internal::ignore_line, v1};
use prober_provenance::{
    DatasetId, Method,
    internal::{Doubt, Warning},
};

use super::asking::Allowance;
use crate::store::Graph;

const LONGEST_FAILURE: usize = 2000;

pub(super) fn method(method: Method) -> v1::Method {
    match method {
        Method::Exact => v1::Method::Exact,
        Method::Replay => v1::Method::Replay,
        Method::Io => v1::Method::Io,
        Method::ForeignKey => v1::Method::ForeignKey,
        Method::None => v1::Method::None,
    }
}

pub(super) struct Wording<'a> {
    pub(super) allowance: &'a Allowance<'a>,
    pub(super) graph: &'a Graph,
    /// The question was asked with `--holds` or `--on`.
    pub(super) has_condition: bool,
    /// The operator whose failure the question is about.
    pub(super) failed: Option<&'a str>,
    /// The operators that are meant to answer by chance.
    pub(super) stochastic: Vec<&'a str>,
    pub(super) has_sampled: bool,
    /// Replays wrote more new records than are held.
    pub(super) is_full: bool,
    /// The output fields of each operator that were seen to differ between executions on the same input.
    pub(super) varying: BTreeMap<DatasetId, Vec<String>>,
}

const GAP_CAUSES: &str =
    "A record that is too large or is cut off, a full spool and a file that changes all leave a gap";

const OUTSIDE_CAUSES: &str = "The cause may be no record, but the time, chance, memory, a disk or another service";

fn records_were(count: u64, dataset: &str) -> String {
    if count == 1 { format!("1 record of {dataset} was") } else { format!("{count} records of {dataset} were") }
}

/// The words for a doubt that `varying` fields explain, and all that the operator's `ignore` should list.
fn offer(doubt: &Doubt, operator: &v1::Operator, varying: &[String]) -> Option<(String, Vec<String>)> {
    let (name, fields, ignore) = (&operator.name, varying.join(", "), [&operator.ignore, varying].concat());
    let cause = match doubt {
        Doubt::Nondeterministic => {
            format!("{name} wrote other values of {fields} when it was given the same input again")
        }
        Doubt::NotReproducible => format!("{name} no longer yields the record, since it does not repeat {fields}"),
        _ => return None,
    };
    let remedy = "To compare records by their other fields, give the operator this key and run the pipeline again";
    Some((format!("{cause}. {remedy}: {}", ignore_line(&ignore)), ignore))
}

impl Wording<'_> {
    pub(super) fn warnings(&self, warnings: &[Warning]) -> Vec<v1::Warning> {
        let mut worded = Vec::<v1::Warning>::new();
        for Warning { dataset, doubt, incidental } in warnings {
            let operator = dataset.map(|dataset| &self.graph.get(dataset).operator).cloned().unwrap_or_default();
            let Some((code, message)) = self.words(doubt, &operator) else { continue };
            let varying = dataset.and_then(|dataset| self.varying.get(&dataset)).filter(|fields| !fields.is_empty());
            let (message, ignore) =
                varying.and_then(|fields| offer(doubt, &operator, fields)).unwrap_or((message, Vec::new()));
            if worded.iter().all(|other| (&*other.code, &other.operator) != (code, &operator.name)) {
                let is_unlike = |it: &Warning| it.dataset == *dataset && matches!(it.doubt, Doubt::OtherEnvironment(_));
                let (next_flags, next_command) = match ignore.is_empty() {
                    true => self.next(doubt, &operator, warnings.iter().any(is_unlike)),
                    false => Default::default(),
                };
                let (code, operator, incidental) = (code.into(), operator.name, *incidental);
                worded.push(v1::Warning { code, operator, message, incidental, next_flags, next_command, ignore });
            }
        }
        worded
    }

    fn is_why(&self) -> bool {
        self.allowance.asking.name == "why"
    }

    /// `None` for a doubt that another one explains.
    fn words(&self, doubt: &Doubt, operator: &v1::Operator) -> Option<(&'static str, String)> {
        let (name, window) = (&operator.name, self.allowance.asking.shared.config.window);
        let aggregate = if self.is_why() && !self.has_condition {
            ". If it is an aggregate, ask about what is wrong with it, using --holds or --on"
        } else {
            ""
        };
        let loosen =
            if self.has_condition { "" } else { ". To ask about only the part that is wrong, use --on or --holds" };
        Some(match doubt {
            Doubt::Undecided | Doubt::Unverified | Doubt::Lagging | Doubt::Lost | Doubt::ByChance => return None,
            Doubt::IgnoresInput { reads_by_name: false } => return None,
            Doubt::NonMonotonic if self.failed == Some(name) => (
                "non_monotonic",
                format!(
                    "more input can make {name} succeed, or fail in another way first. Each set that was found makes it \
                     fail as it did, but there may be others"
                ),
            ),
            Doubt::Nondeterministic if self.stochastic.contains(&name.as_str()) => (
                "nondeterministic",
                format!(
                    "{name} answers by chance, so no replay of it proves anything. Only `why` for one set allows for \
                     that, and states its confidence"
                ),
            ),
            Doubt::Rare(tries) => (
                "not_reproducible",
                format!(
                    "{name} answers by chance, and its whole input did not give this again in {tries} tries{loosen}"
                ),
            ),
            Doubt::Unsure => (
                "low_confidence",
                format!(
                    "the samples of {name} did not settle on one set. It may give the record too seldom, or nearly as \
                     often without its cause, or some of its replays failed{loosen}"
                ),
            ),
            Doubt::Weaker => (
                "low_confidence",
                "the set gives the record much less often than the whole input does, so something that was left out \
                 helps to cause it. A higher --confidence keeps more of such things"
                    .into(),
            ),
            Doubt::UnprovenParts => (
                "parts_unproven",
                "some parts were kept without being shown to be needed: a replay failed without them, they are very \
                 many, the budget ended, or a record is not text"
                    .into(),
            ),
            Doubt::Unreduced => (
                "parts_unproven",
                "nothing is known of the parts, since no edited record could be taken through the pipeline. Every \
                 operator on the way must be replayable, and the records must be text"
                    .into(),
            ),
            Doubt::NotReproducible | Doubt::Nondeterministic if self.failed == Some(name) => (
                "not_reproducible",
                format!("{name} does not always fail as it did when it is given the same input. {OUTSIDE_CAUSES}"),
            ),
            Doubt::FailsOtherwise(instead) => (
                "not_reproducible",
                format!(
                    "{name} did not fail as in the run when it was given its whole input again. {OUTSIDE_CAUSES}. This \
                     time it {}",
                    instead.chars().take(LONGEST_FAILURE).collect::<String>()
                ),
            ),
            Doubt::NonMonotonic => (
                "non_monotonic",
                format!(
                    "{name} is not monotonic: more input can take an output away, as with a count, a top-k or an \
                     outer join. Each set that was found holds, but there may be others{aggregate}"
                ),
            ),
            Doubt::Nondeterministic => (
                "nondeterministic",
                format!(
                    "{name} gave different outputs for the same input, so its replays may not behave as the run did. \
                     If it reads a variable or a file that has changed since, restore that. If fields vary, such as \
                     times and ids, list them in `ignore` and run the pipeline again. If it is meant to answer by \
                     chance, add `properties = [\"stochastic\"]` instead"
                ),
            ),
            Doubt::NotReproducible => (
                "not_reproducible",
                format!(
                    "{name} no longer yields the record from its whole input. It may depend on the time, on chance or \
                     on outside state. List the fields that vary in `ignore`, or have it write a specification, and \
                     run the pipeline again"
                ),
            ),
            Doubt::Changed => ("not_reproducible", format!("{name} has changed since the run")),
            Doubt::OtherEnvironment(names) => (
                "environment_differs",
                format!(
                    "{name} was replayed with another {names} than in the run, so it may not behave as it did. Set \
                     that as it was where the operator is replayed, and ask again"
                ),
            ),
            Doubt::Unavailable(cause) => ("replay_unavailable", format!("{name} could not be run again: {cause}")),
            Doubt::Failed(count, first) => (
                "replay_failed",
                format!(
                    "{name} failed on {count} of the subsets, which shows nothing about them, so the answer may hold \
                     more than it needs. The first failure: {}",
                    first.chars().take(LONGEST_FAILURE).collect::<String>()
                ),
            ),
            Doubt::NeedsInput(input) => (
                "needs_input",
                format!(
                    "{name} fails when {} is empty, so what it would write then is not known. Make it accept an empty \
                     input, and run the pipeline again",
                    self.graph.get(*input).name()
                ),
            ),
            Doubt::Window => (
                "window",
                format!(
                    "{name} is a stream or is very large, and only a window of up to {window} inputs was searched. To \
                     go further back, raise the collector's --window or --max-search-input"
                ),
            ),
            Doubt::Excerpt => (
                "window",
                format!(
                    "{name} is very large, and the excerpt of its input that was searched may lack what this question \
                     needs. If the record rests on much of that input, raise the collector's --max-search-input"
                ),
            ),
            Doubt::Sampled { taken, of } => (
                "sampled",
                format!(
                    "{name} is very large, so it was run on {taken} of its {of} inputs, taken from all over. What only \
                     a few of the others would show, such as a rare duplicate, was not seen"
                ),
            ),
            Doubt::ManyOutputs => (
                "sampled",
                format!("this concerns more outputs of {name} than Prober goes through, so the answer has only some"),
            ),
            Doubt::UnknownPassage => (
                "unwrapped_step",
                format!(
                    "with less input {name} writes records that it did not write in the run, and the next operator did \
                     not read its output as it was written. So it is not known what would reach that operator. Make \
                     the steps between them part of an operator, and run the pipeline again"
                ),
            ),
            Doubt::LongCall => (
                "window",
                format!("a call of {name} went on for so long that some of its earlier inputs were not considered"),
            ),
            Doubt::BadSpec(fault) => ("bad_spec", format!("{name}: {fault}. The next best method was used")),
            Doubt::DeclaredOnly => (
                "declared_only",
                format!(
                    "{name} says which inputs it used, and not which it needs, so the answer may name too many \
                     records or miss other ways"
                ),
            ),
            Doubt::PartialKeys(input) => (
                "partial_keys",
                format!(
                    "no foreign key of {name} refers to {input}, so any records that it used from there are left out. \
                     Add a key, and run the pipeline again"
                ),
            ),
            Doubt::UnknownReplacement => (
                "unknown_replacement",
                format!(
                    "{name} could not be run, and its specifications do not say what it would write in place of what \
                     it loses, as an outer join does. Let it be replayed or, if it never writes anything in its \
                     place, add `properties = [\"monotonic\"]` and run the pipeline again"
                ),
            ),
            Doubt::UnknownOrder => (
                "unknown_order",
                format!(
                    "a later operator depends on the order in which {name} writes, and that order is not known: it \
                     varies, the records were shuffled, or {name} could not be run. Let it be replayed, or sort the \
                     records and run the pipeline again"
                ),
            ),
            Doubt::WrongShape => (
                "wrong_property",
                format!(
                    "{name} is not one-to-one or one-to-many, as was declared or sampled, and was searched without \
                     assuming so"
                ),
            ),
            Doubt::ReadsUnlisted(file) => (
                "input_ignored",
                format!(
                    "{name} writes these records when given no input, and may be taking them from {file}. Make that \
                     one of its inputs or, if the run left it there, have {name} remove it first. Then run the \
                     pipeline again"
                ),
            ),
            Doubt::IgnoresInput { .. } => (
                "input_ignored",
                format!(
                    "{name} writes all its output when given no input, so it may be reading other files than \
                     its inputs. Make those its inputs, and run the pipeline again"
                ),
            ),
            Doubt::Redacted => (
                "redacted",
                format!(
                    "{name} was run again on records with {} masked. If it computes on those fields, rather than \
                     comparing or copying them, its replays differ from the run",
                    operator.redacted.join(", ")
                ),
            ),
            Doubt::AlteredCall => (
                "redacted",
                format!(
                    "{name} was called again without the parts of its URL or body that look like credentials, such as \
                     `key=`. The answer holds only if it does not compute on those"
                ),
            ),
            Doubt::DisputedAttempt => (
                "attempt_guessed",
                format!(
                    "some partitions of {name} were taken for attempts that were retried, but more of its records were \
                     read than are left. Give each partition a key in place of `--partition auto`"
                ),
            ),
            Doubt::Unlinked => (
                "unlinked",
                format!(
                    "a record that was read as {name} is not among those that {name} wrote, so the trail ends at it. \
                     If something between changes records, wrap that too"
                ),
            ),
            Doubt::Missing { position, has_expired: true } => (
                "expired",
                format!("{name}:{position} has expired. --retain-for and --retain-size set how long records are kept"),
            ),
            Doubt::Missing { position, .. } => ("gap", format!("{name}:{position} was not captured. {GAP_CAUSES}")),
            Doubt::Gap(count) => (
                "gap",
                format!("{} not captured, so the answer may lack some. {GAP_CAUSES}", records_were(*count, name)),
            ),
            Doubt::GapBeside(count) => (
                "gap",
                format!(
                    "{} not captured. What was found does not need them, but the run may have used them instead. \
                     {GAP_CAUSES}",
                    records_were(*count, name)
                ),
            ),
            Doubt::Uncaptured(file) => (
                "uncaptured_file",
                format!(
                    "{name} wrote no records on stdout, but wrote {file}, so whatever depends on that file is not \
                     seen. List the file in `outputs`, or give the sidecar --output-file, and run the pipeline again"
                ),
            ),
            Doubt::Expired(count) => {
                ("expired", format!("{count} records of {name} have expired. The answer may lack some"))
            }
            Doubt::Unfinished => (
                "unfinished",
                format!(
                    "a sidecar of {name} went away without ending its capture, so its last records may be missing. \
                     `prober-sidecar flush` delivers what its spool holds"
                ),
            ),
            Doubt::TellsEqualsApart => (
                "equal_records_differ",
                format!(
                    "{name} treats differently two inputs that count as equal, by their place, spacing, line ends or \
                     `ignore`d fields, so the set may hold the source of the wrong one"
                ),
            ),
            Doubt::SharedCopies => (
                "shared_copies",
                format!(
                    "{name} read records that have equals in other executions, and no trace id tells which went where. \
                     The answer may follow the wrong copy"
                ),
            ),
            Doubt::RouteUntold => (
                "route_untold",
                format!(
                    "several inputs of {name} could each have given this record, and its input is too large to find \
                     out which did, or it sorts by something that its output does not show. The set yields the \
                     record, but may not be the one that the run used"
                ),
            ),
            Doubt::ManyExecutions => (
                "budget",
                format!(
                    "{name} has more executions than one question examines. Ask about a narrower part with --back-to"
                ),
            ),
            Doubt::ManySets => ("budget", "there are too many sets to list, or to prove that these are all".into()),
            Doubt::LargeSet => {
                ("large_set", "the set is large, and only a sample of its records were shown to be needed".into())
            }
            Doubt::GuessedInVain { known_monotonic: true } => (
                "assumed_monotonic",
                format!(
                    "none of the subsets tried yields the record in {name}. That rules out blockers as long as no \
                     operator takes outputs away, and none was seen to"
                ),
            ),
            Doubt::GuessedInVain { .. } => (
                "assumed_monotonic",
                format!(
                    "none of the subsets tried yields the record, but that rules out blockers only if more input \
                     never takes an output of {name} away. If you know that it does not, add `properties = \
                     [\"monotonic\"]` and run the pipeline again"
                ),
            ),
            Doubt::ManyBlockers => (
                "many_blockers",
                format!("more records keep it out of {name} than can be listed, as when only the first few are kept"),
            ),
            Doubt::Unchanged => (
                "unchanged",
                format!("{name} was like this in the older run too: ask without --since, or name an earlier run"),
            ),
            Doubt::UnexplainedChange => (
                "unexplained_change",
                format!(
                    "{name} now gives this from the older run's source records too. Either their order has changed, or \
                     something that was not captured, such as a module, a file or the time: `prober diff` shows where \
                     the runs part"
                ),
            ),
            Doubt::Shuffled => (
                "unknown_order",
                format!(
                    "the records of {name} are in another order than in the older run, and a later operator depends on \
                     it. These changes yield the record in the new order, so the reordering may be a cause too"
                ),
            ),
            Doubt::Namesakes => (
                "route_untold",
                format!(
                    "{name} has another pair of records that differs from these two only in the shared fields, so the \
                     answer may be about that pair. Ask about a dataset in which each record has an id of its own"
                ),
            ),
            Doubt::Crashed => (
                "unfinished",
                format!(
                    "{name} failed in this run, and may never have come to the record. Find the cause of that first"
                ),
            ),
            Doubt::OlderRunPartial => (
                "gap",
                format!("the older run does not hold all of {name}, so records may pass for added that it had too"),
            ),
            Doubt::Unplaced => (
                "unplaced",
                format!(
                    "on the way to {name} there are partitions, calls or a shuffle, and nothing says where a record would \
                     go that this run did not have. Ask with --back-to a dataset after them"
                ),
            ),
            Doubt::Present(position) => ("present", format!("the record is there, at {name}:{position}")),
            Doubt::OutOfBudget if self.has_sampled || self.allowance.lacked_tokens.get().is_some() => {
                ("budget", format!("{}. Asking again takes new samples", self.shortage().0))
            }
            Doubt::OutOfBudget => {
                ("budget", format!("{}. Asking again goes on from what is remembered", self.shortage().0))
            }
        })
    }

    /// What ran out, and the flags that give more of it.
    fn shortage(&self) -> (String, Vec<String>) {
        let (asking, time) = (self.allowance.asking, humantime::format_duration);
        if asking.stop.is_cancelled() {
            ("the question was stopped".into(), Vec::new())
        } else if self.allowance.elapsed() >= asking.limits.timeout {
            let more = Duration::from_secs(4 * asking.limits.timeout.as_secs().max(15));
            (
                format!("time ran out after {}", time(asking.limits.timeout)),
                vec!["--timeout".into(), format!("{}s", more.as_secs())],
            )
        } else if let Some(needed) = self.allowance.lacked_tokens.get() {
            let (limit, more) =
                (asking.limits.tokens, asking.limits.tokens.saturating_mul(4).max(needed.saturating_mul(50)));
            (
                format!("too few of the {limit} tokens were left for one more call, which took {needed} in the run"),
                vec!["--max-tokens".into(), more.to_string()],
            )
        } else if self.is_full {
            ("the replays wrote more new records than the collector holds for one question".into(), Vec::new())
        } else {
            let more = asking.limits.executions.max(25).saturating_mul(4).to_string();
            (
                format!("the limit on executions, {}, was reached", asking.limits.executions),
                vec!["--max-executions".into(), more],
            )
        }
    }

    /// Flags for the same question, or else another command. A replay that `is_unlike` the run needs neither.
    fn next(&self, doubt: &Doubt, operator: &v1::Operator, is_unlike: bool) -> (Vec<String>, Vec<String>) {
        let input = operator.inputs.first().map_or("", |input| &input.dataset);
        let (flags, command): (&[&str], &[&str]) = match doubt {
            Doubt::OutOfBudget => return (self.shortage().1, Vec::new()),
            Doubt::DeclaredOnly | Doubt::PartialKeys(_) if operator.never_replay => (&[], &[]),
            Doubt::LargeSet | Doubt::DeclaredOnly | Doubt::PartialKeys(_) if self.is_why() => (&["--verify"], &[]),
            Doubt::ManySets if self.is_why() => (&["--max-size", "3"], &[]),
            Doubt::TellsEqualsApart if self.is_why() && operator.inputs.len() == 1 => (&["--back-to", input], &[]),
            Doubt::Nondeterministic if self.stochastic.contains(&operator.name.as_str()) => (&[], &[]),
            Doubt::Nondeterministic | Doubt::NotReproducible
                if !is_unlike && self.failed != Some(&operator.name) && self.allowance.asking.name != "profile" =>
            {
                (&[], &["profile", &operator.name])
            }
            Doubt::Changed => (&[], &["run"]),
            Doubt::Crashed => (&[], &["why", &operator.name, "--fails"]),
            _ => (&[], &[]),
        };
        (flags.iter().map(|&word| word.into()).collect(), command.iter().map(|&word| word.into()).collect())
    }
}
