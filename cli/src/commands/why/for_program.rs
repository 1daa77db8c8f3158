//! One answer, as JSON.

use std::time::Duration;

use prober_proto::v1::{Explanation, Kind, RecordRef};
use serde_json::{Value, json};

use super::{Answer, Audience};
use crate::{args::WhyArgs, failure::Result, render::json, terminal};

/// A program expects one object for each target, so it gets a preview only if it asks.
pub(super) struct JsonReport {
    pub(super) target: RecordRef,
    pub(super) prints_preview: bool,
}

impl Audience for JsonReport {
    fn wants_preview(&self) -> bool {
        self.prints_preview
    }

    fn preview(&mut self, set: &Explanation) -> Result<Option<String>> {
        terminal::print_json(&json!({"preview": {
            "target": (self.target.position > 0).then(|| json::reference(&self.target)),
            "records": json::records(&set.records),
            "shared": set.shared.iter().map(json::likeness).collect::<Value>(),
        }}))?;
        Ok(None)
    }
}

pub(super) fn print_answer(Answer { sets, summary }: &Answer, args: &WhyArgs, run: &str) -> Result {
    let kind = Kind::from(args.kind);
    let mut object = json!({"target": summary.target.as_ref().map(json::record), "kind": kind.name()});
    match kind {
        Kind::Union | Kind::Intersection | Kind::Impact => object["records"] = json::records(&summary.records),
        Kind::Unique => object["unique"] = summary.unique.into(),
        Kind::Any | Kind::All | Kind::Unspecified => {
            object["sets"] = sets.iter().map(|set| json::records(&set.records)).collect();
            object["paths"] = sets.iter().map_while(|set| set.path.as_ref()).map(json::path).collect();
        }
    }
    if let Some(failure) = &summary.failure {
        let (manner, patience) =
            (failure.failure.clone().unwrap_or_default(), failure.patience.map(Duration::try_from));
        object["failure"] = json!({
            "operator": failure.operator,
            "status": manner.status,
            "stderr": manner.stderr.unwrap_or_default(),
            "hung": manner.hung,
            "telling_lines": failure.telling_lines,
        });
        if let Some(Ok(patience)) = patience {
            object["failure"]["patience_ms"] = (patience.as_millis() as u64).into();
        }
    }
    if let Some(partner) = &summary.together_with {
        object["with"] = json::record(partner);
    }
    if let Some(older) = &args.since {
        (object["since"], object["changed_operators"]) =
            (older.as_str().into(), summary.changed_operators.clone().into());
    }
    let mut shared = Vec::from_iter(summary.shared.iter().map(json::likeness));
    for (index, set) in sets.iter().enumerate() {
        for mut likeness in set.shared.iter().map(json::likeness) {
            likeness["set"] = index.into();
            shared.push(likeness);
        }
    }
    if !shared.is_empty() {
        object["shared"] = shared.into();
    }
    if let Some(path) = &summary.partial_path {
        object["partial_path"] = json::path(path);
    }
    if let Some(odds) = sets.first().and_then(|set| set.odds) {
        object["confidence"] = odds.confidence.into();
        (object["reproduced"], object["whole_input"]) = (json::rate(odds.reproduced), json::rate(odds.whole_input));
    }
    object["minimal"] = summary.minimal.into();
    terminal::print_json(&json::answer(object, &summary.basis.clone().unwrap_or_default(), run))
}
