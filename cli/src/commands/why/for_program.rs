//! One answer, as JSON.

use prober_proto::v1::{Explanation, Kind, RecordRef};
use serde_json::{Value, json};

use super::{Answer, Audience};
use crate::{failure::Result, render::json, terminal};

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
            "target": json::reference(&self.target),
            "records": json::records(&set.records),
            "shared": set.shared.iter().map(json::likeness).collect::<Value>(),
        }}))?;
        Ok(None)
    }
}

pub(super) fn print_answer(Answer { sets, summary }: &Answer, kind: Kind, run: &str) -> Result {
    let mut object = json!({"target": summary.target.as_ref().map(json::record), "kind": kind.name()});
    match kind {
        Kind::Union | Kind::Intersection | Kind::Impact => object["records"] = json::records(&summary.records),
        Kind::Unique => object["unique"] = summary.unique.into(),
        Kind::Any | Kind::All | Kind::Unspecified => {
            object["sets"] = sets.iter().map(|set| json::records(&set.records)).collect();
            object["paths"] = sets.iter().map_while(|set| set.path.as_ref()).map(json::path).collect();
        }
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
    object["minimal"] = summary.minimal.into();
    terminal::print_json(&json::answer(object, &summary.basis.clone().unwrap_or_default(), run))
}
