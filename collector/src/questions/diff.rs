//! The `Diff` call, which executes nothing: it puts what `changes` finds into messages and words.

use std::collections::HashMap;

use prober_proto::{
    fields_of,
    v1::{self, diff_response::Event},
};
use prober_provenance::{RecordId, Stop, internal::Budget};
use prost::Message;
use serde_json::{Map, Value};
use tonic::Status;

use super::asking::{self, Allowance, Answer, Asking, failure};
use crate::{
    changes::{Changes, Comparison, Listed, Shortfall, changed_fields, in_order, shortfalls},
    errors::invalid,
    store::{Dataset, Reader, RunState},
    view::{View, cut},
};

/// A message of changes ends at this size.
const MESSAGE_BYTES: usize = 256 << 10;
const MOST_FIELDS: usize = 100;

impl Answer for v1::DiffRequest {
    fn answer(self, asking: &Asking, send: &dyn Fn(Self::Response)) -> Result<Self::Response, Status> {
        if self.since.is_empty() {
            return Err(invalid("there is no run to compare with: name the older one"));
        }
        let old = asking.older_run(&self.since)?;
        let comparison = Comparison { store: asking.shared.store.clone(), old, new: asking.run.clone() };
        if !self.dataset.is_empty() {
            comparison
                .new
                .graph()
                .find(&self.dataset)
                .or_else(|no| comparison.old.graph().id(&self.dataset).ok_or(no))?;
        }
        asking.begin();

        let allowance = Allowance::new(asking);
        let send = |event| send(v1::DiffResponse { event: Some(event) });
        let mut diff = Diff { allowance: &allowance, comparison: &comparison, send: &send, warnings: Vec::new() };
        let mut summary = v1::DiffSummary::default();
        match if self.dataset.is_empty() { diff.count_all() } else { diff.list(&self, &mut summary) } {
            Ok(()) => {}
            Err(Stop::Budget) => diff.warnings.push(out_of_time(asking)),
            Err(stop) => return Err(failure(stop)),
        }
        let (elapsed, traceparent) = (allowance.elapsed(), prober_telemetry::traceparent(&asking.span));
        asking.shared.metrics.answered(asking.name, v1::Method::None.name(), elapsed);
        summary.basis = Some(v1::Basis {
            complete: diff.warnings.is_empty(),
            warnings: diff.warnings,
            elapsed: elapsed.try_into().ok(),
            trace_id: traceparent.as_deref().and_then(prober_telemetry::trace_id).unwrap_or_default().to_owned(),
            ..v1::Basis::default()
        });
        Ok(v1::DiffResponse { event: Some(Event::Summary(summary)) })
    }
}

struct Diff<'a> {
    allowance: &'a Allowance<'a>,
    comparison: &'a Comparison,
    send: &'a dyn Fn(Event),
    warnings: Vec<v1::Warning>,
}

impl Diff<'_> {
    fn count_all(&mut self) -> asking::Result<()> {
        let mut is_same = HashMap::new();
        for name in self.comparison.names() {
            let mut counted = self.describe(name, &self.comparison.records(name, &|| self.allowance.check())?);
            let is_in_both = counted.old_records.is_some() && counted.new_records.is_some();
            let differs = counted.added + counted.removed > 0 || counted.reordered || counted.header_changed;
            let operators = self.comparison.datasets(name).into_iter().flatten().map(|dataset| &dataset.operator);
            let mut inputs = operators.flat_map(|operator| &operator.inputs);
            let has_same_inputs = inputs.all(|input| is_same.get(&*input.dataset) == Some(&true));
            // Records that a run merely did not keep are no sign that it went another way, but a failure is.
            let is_sure = counted.complete || self.has_failed(name);
            counted.parts_here = (differs || !is_in_both) && has_same_inputs && is_sure;
            is_same.insert(name, is_in_both && !differs);
            (self.send)(Event::Dataset(counted));
        }
        Ok(())
    }

    fn has_failed(&self, name: &str) -> bool {
        let mut sides = self.runs().into_iter().zip(self.comparison.datasets(name));
        sides.any(|(run, it)| it.is_some_and(|dataset| self.shortfalls(run, dataset).contains(&Shortfall::Failed)))
    }

    fn list(&mut self, request: &v1::DiffRequest, summary: &mut v1::DiffSummary) -> asking::Result<()> {
        let (name, allowance) = (request.dataset.as_str(), self.allowance);
        let changes = self.comparison.records(name, &|| allowance.check())?;
        let counted = self.describe(name, &changes);
        (self.send)(Event::Dataset(counted));
        if !changes.are_all_listed() {
            let remedy = "If a field differs in every record, list it in `ignore` and run the pipeline again";
            let message = format!("{name} has too many changes to hold, so only the first can be listed. {remedy}");
            self.warnings.push(warning("budget", name, message));
        }
        let edits = self.comparison.edits(name, &changes, &|| allowance.check())?;
        summary.edits = edits.len() as u64;
        summary.changes = (changes.added.len() + changes.removed.len() - edits.len()) as u64;

        let wanted = in_order(&changes, &edits).filter(|it| request.position == 0 || it.new == Some(request.position));
        let wanted = wanted.skip(request.offset as usize).take(request.limit.unwrap_or(u64::MAX) as usize);
        let (mut wanted, mut writer) = (wanted.peekable(), Writer::new(self.comparison, name, request.view));
        while wanted.peek().is_some() {
            allowance.check()?;
            let (mut message, mut bytes) = (v1::RecordDiffs::default(), 0);
            while let Some(listed) = wanted.next_if(|_| bytes < MESSAGE_BYTES) {
                let change = writer.change(listed)?;
                bytes += change.encoded_len();
                message.changes.push(change);
            }
            (self.send)(Event::Changes(message));
        }
        Ok(())
    }

    fn runs(&self) -> [&RunState; 2] {
        [&self.comparison.old, &self.comparison.new]
    }

    fn shortfalls(&self, run: &RunState, dataset: &Dataset) -> Vec<Shortfall> {
        shortfalls(self.allowance.asking.shared, run, dataset)
    }

    fn describe(&mut self, name: &str, changes: &Changes) -> v1::DatasetDiff {
        let (datasets, operator) = (self.comparison.datasets(name), self.comparison.operator(name));
        let (runs, mut warnings) = (self.runs(), Vec::new());
        for (run, dataset) in runs.into_iter().zip(datasets) {
            match dataset {
                Some(dataset) => warnings.extend(self.shortfalls(run, dataset).iter().map(|it| word(*it, name, run))),
                None => warnings.extend(self.never_reached(run, name)),
            }
        }
        let [old_records, new_records] = [0, 1].map(|side| datasets[side].map(|it| runs[side].records_of(it).0));
        let columns = datasets.map(|dataset| Some(&dataset?.header.as_ref()?.columns));
        let codes = ["code", "inputs", "settings", "variables"].map(String::from).into_iter();
        let codes = codes.zip([operator.code, operator.inputs, operator.settings, !operator.variables.is_empty()]);
        self.warnings.extend_from_slice(&warnings);
        v1::DatasetDiff {
            dataset: name.into(),
            added: changes.added_count,
            removed: changes.removed_count,
            operator_changed: operator.is_changed(),
            operator_changes: codes.filter_map(|(code, differs)| differs.then_some(code)).collect(),
            variables: [operator.variables, operator.commonplace_variables].concat(),
            old_records,
            new_records,
            reordered: changes.is_reordered(),
            header_changed: matches!(columns, [Some(old), Some(new)] if old != new),
            parts_here: false,
            complete: warnings.is_empty(),
            warnings,
            source: datasets.into_iter().flatten().all(|dataset| dataset.inputs.is_empty()),
        }
    }

    /// A run that has stopped short may lack a dataset only for that reason.
    fn never_reached(&self, run: &RunState, name: &str) -> Option<v1::Warning> {
        let mut all = run.graph().datasets.iter().flat_map(|dataset| self.shortfalls(run, dataset));
        all.any(|it| matches!(it, Shortfall::Running | Shortfall::Failed | Shortfall::Unfinished)).then(|| {
            let cause =
                format!("the run {} has no {name}, perhaps only because it has not got that far", run.meta.name);
            warning("unfinished", name, format!("{cause}. Compare with a run that succeeded"))
        })
    }
}

fn warning(code: &str, name: &str, message: String) -> v1::Warning {
    v1::Warning { code: code.into(), operator: name.into(), message, ..v1::Warning::default() }
}

fn word(shortfall: Shortfall, name: &str, run: &RunState) -> v1::Warning {
    let records = |count: u64| if count == 1 { "1 record".into() } else { format!("{count} records") };
    let (code, cause, remedy) = match shortfall {
        Shortfall::Running => ("unfinished", "is still being written".into(), "Ask again when it has ended"),
        Shortfall::Failed => {
            ("unfinished", "failed".into(), "`prober why --fails` finds the records that make it fail")
        }
        Shortfall::Unfinished => {
            ("unfinished", "lost its sidecar before the end".into(), "Run `prober-sidecar flush` where it ran")
        }
        Shortfall::Lost(count) => {
            ("gap", format!("has {} that could not be captured", records(count)), "The sidecar's log gives the cause")
        }
        Shortfall::Expired(count) => {
            ("expired", format!("lost {} to retention", records(count)), "Raise --retain-for or --retain-size")
        }
        Shortfall::Disputed => {
            ("attempt_guessed", "has partitions that were taken for retries".into(), "Give each partition a key")
        }
        Shortfall::Uncaptured => {
            ("uncaptured_file", "wrote a file that was not captured".into(), "List the file in `outputs`")
        }
    };
    let effect = "so only the part that was captured is compared";
    warning(code, name, format!("in the run {}, {name} {cause}, {effect}. {remedy}", run.meta.name))
}

fn out_of_time(asking: &Asking) -> v1::Warning {
    if asking.stop.is_cancelled() {
        return warning("budget", "", "the comparison was stopped before its end".into());
    }
    let longer = humantime::format_duration(asking.limits.timeout * 4).to_string().replace(' ', "");
    let message = "the time ran out before the end of the comparison. Allow more, or name one dataset";
    v1::Warning { next_flags: vec!["--timeout".into(), longer], ..warning("budget", "", message.into()) }
}

/// Writes the changes of one dataset.
struct Writer<'a> {
    name: &'a str,
    /// For the old run and the new.
    sides: [(Reader, View); 2],
    ignore: Vec<String>,
}

impl<'a> Writer<'a> {
    fn new(comparison: &Comparison, name: &'a str, view: Option<v1::RecordView>) -> Self {
        let readers = [&comparison.old, &comparison.new].map(|run| Reader::new(comparison.store.clone(), run.clone()));
        Self { name, sides: readers.map(|reader| (reader, View::new(view))), ignore: comparison.ignored(name) }
    }

    fn change(&mut self, Listed { old, new }: Listed) -> asking::Result<v1::RecordDiff> {
        let (removed, added) = (self.record(0, old, v1::Change::Removed)?, self.record(1, new, v1::Change::Added)?);
        let mut fields = Vec::new();
        if let (Some(old), Some(new)) = (&removed, &added)
            && let (Some(old), Some(new)) = (self.fields(0, old)?, self.fields(1, new)?)
        {
            for change in changed_fields(&old, &new, &self.ignore).into_iter().take(MOST_FIELDS) {
                let mut values = [change.old, change.new].map(|value| value.map(Value::to_string));
                let longest = self.sides[0].1.longest_value();
                let truncated = values.iter_mut().flatten().fold(false, |any, value| cut(value, longest) | any);
                let [old_value, new_value] = values;
                fields.push(v1::FieldDiff { field: change.path, old_value, new_value, truncated });
            }
        }
        Ok(v1::RecordDiff { removed, added, fields })
    }

    fn record(&mut self, side: usize, position: Option<u64>, change: v1::Change) -> asking::Result<Option<v1::Record>> {
        let (reader, view) = &mut self.sides[side];
        let Some((dataset, position)) = reader.run.graph().id(self.name).zip(position) else { return Ok(None) };
        Ok(Some(v1::Record { change: change.into(), ..view.record(reader, RecordId::new(dataset, position))? }))
    }

    /// From the store, since the value that is shown may have been cut.
    fn fields(&mut self, side: usize, record: &v1::Record) -> asking::Result<Option<Map<String, Value>>> {
        let (reader, _) = &mut self.sides[side];
        let Ok(id) = reader.run.resolve(record.r#ref.as_ref()) else { return Ok(None) };
        let stored = reader.record(reader.run.stream_of(id), id.position)?;
        Ok(stored.and_then(|(entry, bytes)| fields_of(&bytes, reader.run.header_of(&entry))))
    }
}
