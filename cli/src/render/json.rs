//! The JSON of records and answers. Programs read these names: add to them, but never change one.

use prober_proto::v1::{Basis, Change, Hop, Likeness, Path, Rate, Record, RecordPart, RecordRef, SharedValue, Tokens};
use serde_json::{Value, json};

use super::{basis, record};

pub(crate) fn reference(at: &RecordRef) -> Value {
    let mut object = json!({"dataset": at.dataset, "position": at.position});
    set_text(&mut object, "read_by", &at.read_by);
    object
}

pub(crate) fn record(record: &Record) -> Value {
    let mut object = reference(&record.r#ref.clone().unwrap_or_default());
    object["value"] = match record::fields(record) {
        _ if record.missing => Value::Null,
        Some(fields) => fields.into(),
        None => record.value.as_str().into(),
    };
    for (name, number) in [("count", record.count), ("line", record.line), ("copies", record.copies)] {
        if number > 0 {
            object[name] = number.into();
        }
    }
    set_text(&mut object, "file", &record::file(record).unwrap_or_default());
    set_text(&mut object, "trace_id", &record.trace_id);
    match record.change() {
        Change::Added => object["change"] = "added".into(),
        Change::Removed => object["change"] = "removed".into(),
        Change::Unspecified => {}
    }
    let marks = [("missing", record.missing), ("truncated", record.truncated), ("filler", record.filler)];
    for (name, _) in marks.iter().filter(|(_, set)| *set) {
        object[name] = true.into();
    }
    if let Some(reduction) = &record.reduction {
        let fields = reduction.has_fields.then(|| serde_json::from_str(&reduction.value).ok()).flatten();
        object["parts"] = reduction.parts.iter().map(part).collect();
        object["reduced"] = fields.unwrap_or_else(|| reduction.value.as_str().into());
    }
    object
}

fn part(part: &RecordPart) -> Value {
    let mut object = json!({});
    set_text(&mut object, "field", &part.field);
    if let Some((start, end)) = part.start.zip(part.end) {
        (object["start"], object["end"]) = (start.into(), end.into());
    }
    object["text"] = part.text.as_str().into();
    if part.unproven {
        object["unproven"] = true.into();
    }
    object
}

pub(crate) fn rate(rate: Option<Rate>) -> Value {
    let Rate { times, of } = rate.unwrap_or_default();
    json!({"times": times, "of": of})
}

fn set_tokens(object: &mut Value, tokens: Option<Tokens>) {
    if let Some(Tokens { input, output, estimated }) = tokens {
        object["tokens"] = json!({"input": input, "output": output, "estimated": estimated});
    }
}

pub(crate) fn records(records: &[Record]) -> Value {
    records.iter().map(record).collect()
}

pub(crate) fn likeness(Likeness { dataset, records, values }: &Likeness) -> Value {
    let value = |shared: &SharedValue| {
        let mut object = json!({});
        set_text(&mut object, "field", &shared.field);
        if shared.column > 0 {
            object["column"] = shared.column.into();
        }
        object["value"] = shared.value.as_str().into();
        if shared.truncated {
            object["truncated"] = true.into();
        }
        object
    };
    json!({"dataset": dataset, "records": records, "values": values.iter().map(value).collect::<Value>()})
}

pub(crate) fn path(path: &Path) -> Value {
    let hop = |hop: &Hop| {
        let list = |references: &[RecordRef]| references.iter().map(reference).collect::<Value>();
        let mut object = json!({
            "operator": hop.operator,
            "method": hop.method().name(),
            "outputs": list(&hop.outputs),
            "inputs": list(&hop.inputs),
        });
        set_text(&mut object, "how", &hop.how);
        if !hop.filler.is_empty() {
            object["filler"] = list(&hop.filler);
        }
        object
    };
    json!({"hops": path.hops.iter().map(hop).collect::<Value>(), "records": records(&path.records)})
}

/// Completes an answer with what it rests on.
pub(crate) fn answer(mut object: Value, basis: &Basis, run: &str) -> Value {
    let steps = basis.steps.iter().map(|step| {
        let mut object = json!({
            "operator": step.operator,
            "method": step.method().name(),
            "executions": step.executions,
            "warm": step.warm,
            "records_fed": step.records_fed,
            "remembered": step.remembered,
        });
        set_tokens(&mut object, step.tokens);
        object
    });
    let warnings = basis.warnings.iter().map(|warning| {
        let operator = Some(&warning.operator).filter(|name| !name.is_empty());
        let mut object = json!({"code": warning.code, "operator": operator, "message": warning.message});
        if warning.incidental {
            object["incidental"] = true.into();
        }
        if !warning.ignore.is_empty() {
            object["ignore"] = warning.ignore.clone().into();
        }
        set_text(&mut object, "next", &basis::next_command(warning).unwrap_or_default());
        object
    });
    object["complete"] = basis.complete.into();
    object["steps"] = steps.collect();
    set_tokens(&mut object, basis::tokens(basis));
    object["warnings"] = warnings.collect();
    object["assumes"] = basis.assumes.iter().map(|it| json!({"code": it.code, "operator": it.operator})).collect();
    object["run"] = run.into();
    object["elapsed_ms"] = (basis::elapsed(basis).as_micros() as f64 / 1000.0).into();
    set_text(&mut object, "trace_id", &basis.trace_id);
    object
}

/// Sets a field unless the text is empty.
pub(crate) fn set_text(object: &mut Value, name: &str, text: &str) {
    if !text.is_empty() {
        object[name] = text.into();
    }
}
