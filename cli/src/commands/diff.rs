//! `prober diff`.

use prober_proto::v1::{
    Basis, Budget, DatasetDiff, DiffRequest, DiffSummary, FieldDiff, RecordDiff, Warning, diff_response::Event,
};
use serde_json::{Value, json};

use crate::{
    args::DiffArgs,
    failure::Result,
    question::{Question, WHOLE_VALUES, cut_short},
    render::{self, basis, edit},
    session::Context,
    terminal, words,
};

const SCREENFUL: u64 = 20;

pub(super) async fn diff(context: &Context, args: &DiffArgs) -> Result {
    let mut session = context.session().await?;
    session.run.run = args.new.clone();
    let is_json = context.common.json;
    let request = DiffRequest {
        run: session.run_ref(),
        since: args.old.clone(),
        dataset: args.dataset.clone().unwrap_or_default(),
        limit: args.limit.or((!is_json && terminal::is_terminal()).then_some(SCREENFUL)),
        budget: Some(Budget { timeout: args.timeout.and_then(|time| time.try_into().ok()), ..Budget::default() }),
        view: Some(WHOLE_VALUES),
        ..DiffRequest::default()
    };
    let send = async |request| session.provenance().diff(request).await;
    let mut question = Question::ask(context, &session, request, send).await?;
    let (mut datasets, mut summary, mut shown, mut first_added) = (Vec::new(), None, 0, None);
    while let Some(event) = question.next().await? {
        match event {
            Event::Dataset(dataset) if is_json && args.dataset.is_none() => terminal::print_json(&to_json(&dataset))?,
            Event::Dataset(dataset) => datasets.push(dataset),
            Event::Changes(message) => {
                let lines = |change: &RecordDiff| match is_json {
                    true => Vec::from_iter(records_json(change, args).iter().map(terminal::json_line)).join("\n"),
                    false => edit::change(change, terminal::width()),
                };
                terminal::print(&Vec::from_iter(message.changes.iter().map(lines)).join("\n"))?;
                shown += message.changes.len() as u64;
                first_added = first_added.or(message.changes.into_iter().find_map(|change| change.added?.r#ref));
            }
            Event::Summary(last) => summary = Some(last),
            Event::Progress(_) => {}
        }
    }
    let summary = summary.ok_or_else(cut_short)?;
    let basis = summary.basis.clone().unwrap_or_default();
    let next = match (&args.dataset, &datasets[..]) {
        (_, []) => None,
        _ if is_json => None,
        (None, datasets) => {
            terminal::print(&overview(args, datasets, &basis))?;
            let changed = datasets.iter().filter(|it| it.added + it.removed > 0);
            let last = changed.max_by_key(|it| it.old_records.is_some() && it.new_records.is_some());
            last.map(|it| ["diff", &args.old, &args.new, &it.dataset].map(String::from).to_vec())
        }
        (Some(_), [dataset, ..]) => {
            terminal::print(&format!("{}{}", if shown > 0 { "\n" } else { "" }, tally(dataset, &summary, &basis)))?;
            if shown < summary.changes {
                terminal::note(&format!("Only the first {} shown: raise --limit, or use a pipe.", first(shown)));
            }
            let place = first_added.filter(|_| !dataset.source).map(|at| render::record::id(&at));
            place.map(|place| ["why", &place, "--run", &args.new, "--since", &args.old].map(String::from).to_vec())
        }
    };
    basis::warn(&basis);
    let next = next.and_then(|next_command| basis::next_command(&Warning { next_command, ..Warning::default() }));
    next.iter().for_each(|command| basis::suggest(command));
    Ok(())
}

fn first(shown: u64) -> String {
    if shown == 1 { "is".into() } else { format!("{} are", words::number(shown)) }
}

fn overview(args: &DiffArgs, datasets: &[DatasetDiff], basis: &Basis) -> String {
    let row = |it: &DatasetDiff| {
        let [old, new] = [it.old_records, it.new_records].map(|records| records.map_or("-".into(), words::number));
        let (added, removed) = (words::number(it.added), words::number(it.removed));
        let mark = it.parts_here.then(|| "← the runs part here".to_owned());
        vec![
            it.dataset.clone(),
            old,
            new,
            added,
            removed,
            Vec::from_iter(mark.into_iter().chain(remarks(it))).join("; "),
        ]
    };
    let (old, new) = (format!(">{}", args.old), format!(">{}", args.new));
    let titles = ["dataset", &old, &new, ">added", ">removed", ""];
    let mut lines = vec![render::table(&titles, &Vec::from_iter(datasets.iter().map(row))), String::new()];
    lines.extend(datasets.iter().filter_map(unexplained).map(|sentence| terminal::harmless(&sentence)));
    if basis.complete && datasets.iter().all(is_same) {
        lines.push("Both runs have the same records in every dataset.".into());
    }
    lines.push(basis::verdict(basis, None));
    lines.join("\n")
}

fn is_same(it: &DatasetDiff) -> bool {
    it.added + it.removed == 0 && !it.reordered && !it.header_changed && it.old_records == it.new_records
}

fn remarks(it: &DatasetDiff) -> Vec<String> {
    let what = it.operator_changes.iter().map(|code| match code.as_str() {
        "code" => "its command or scripts".into(),
        "inputs" => "what it reads".into(),
        "settings" => "its formats or masks".into(),
        "variables" => Vec::from_iter(it.variables.iter().map(|name| format!("${name}"))).join(", "),
        other => other.to_owned(),
    });
    let remarks = [
        (it.operator_changed, format!("operator changed: {}", Vec::from_iter(what).join(", "))),
        (it.old_records.is_none(), "only in the new run".into()),
        (it.new_records.is_none(), "only in the old run".into()),
        (it.reordered, "the same records in another order".into()),
        (it.header_changed, "the header changed".into()),
        (!it.complete, "compared only in part".into()),
    ];
    remarks.into_iter().filter_map(|(holds, remark)| holds.then_some(remark)).collect()
}

/// Where the runs part although neither the operator nor its input has changed.
fn unexplained(it: &DatasetDiff) -> Option<String> {
    let is_in_both = it.old_records.is_some() && it.new_records.is_some();
    (it.parts_here && it.complete && is_in_both && !it.source && !it.operator_changed).then(|| {
        let suspects = match &it.variables[..] {
            [] => "It may depend on the time, on chance, or on a file or library that was not captured.".into(),
            names => format!("These variables differ: {}.", names.join(", ")),
        };
        format!("{} wrote something else from the same input and command. {suspects}", it.dataset)
    })
}

fn tally(dataset: &DatasetDiff, summary: &DiffSummary, basis: &Basis) -> String {
    let [added, removed] = [dataset.added, dataset.removed].map(|count| words::number(count - summary.edits));
    let counts = match (dataset.added + dataset.removed, dataset.complete) {
        (0, true) => "no record was added or removed".into(),
        (0, false) => "no difference was seen".into(),
        // Edits are known only among the changes that could be listed.
        (all, _) if summary.changes + summary.edits < all => {
            format!("{} added, {} removed", words::number(dataset.added), words::number(dataset.removed))
        }
        _ => format!("{} edited, {added} added, {removed} removed", words::number(summary.edits)),
    };
    let line = format!("{}: {}", dataset.dataset, [vec![counts], remarks(dataset)].concat().join("; "));
    format!("{}\n{}", render::heading(&line), basis::verdict(basis, None))
}

fn to_json(it: &DatasetDiff) -> Value {
    let warning = |it: &Warning| json!({"code": it.code, "operator": it.operator, "message": it.message});
    json!({
        "dataset": it.dataset,
        "added": it.added,
        "removed": it.removed,
        "operator_changed": it.operator_changed,
        "operator_changes": it.operator_changes,
        "variables": it.variables,
        "old_records": it.old_records,
        "new_records": it.new_records,
        "reordered": it.reordered,
        "header_changed": it.header_changed,
        "parts_here": it.parts_here,
        "complete": it.complete,
        "warnings": it.warnings.iter().map(warning).collect::<Value>(),
    })
}

/// An edit is two records, and each names the other's position.
fn records_json(RecordDiff { removed, added, fields }: &RecordDiff, args: &DiffArgs) -> Vec<Value> {
    let field = |it: &FieldDiff| {
        let mut object = json!({"field": it.field});
        for (name, value) in [("old", &it.old_value), ("new", &it.new_value)] {
            value.iter().flat_map(|value| serde_json::from_str(value)).for_each(|value| object[name] = value);
        }
        object
    };
    let sides =
        [(removed, "removed", &args.old, added, "edited_to"), (added, "added", &args.new, removed, "edited_from")];
    let objects = sides.into_iter().filter_map(|(record, change, run, other, link)| {
        let mut object = render::json::record(record.as_ref()?);
        (object["change"], object["run"]) = (change.into(), run.as_str().into());
        other.iter().flat_map(|other| &other.r#ref).for_each(|at| object[link] = at.position.into());
        if !fields.is_empty() {
            object["fields"] = fields.iter().map(field).collect();
        }
        Some(object)
    });
    objects.collect()
}
