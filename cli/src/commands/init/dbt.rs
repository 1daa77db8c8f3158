//! `prober init --dbt`.

use std::path::{self, Path};

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::{
    dbt,
    failure::{Failure, Result},
    terminal, words,
};

pub(super) const HEADING: &str = "\
# Made from a dbt project's manifest. When its models change, write it again with `prober init --dbt DIR --force`.
";
pub(super) const NEXT: &str = "Next: `prober run`, then `prober why MODEL TEXT` or `prober why TEST`.";

#[derive(Deserialize)]
pub(super) struct Converted {
    /// The pipeline file, less its name.
    pub(super) tables: String,
    /// What `--json` adds.
    pub(super) summary: Map<String, Value>,
    /// How many datasets there are of each kind of node.
    counts: Vec<(String, u64)>,
    remarks: Vec<String>,
}

/// `folder` is that of the pipeline file.
pub(super) async fn convert(project: &Path, folder: &Path, is_for_person: bool) -> Result<Converted> {
    let folder = path::absolute(folder).map_err(Failure::file("find", folder))?;
    let request = json!({"project": project.to_string_lossy(), "folder": folder.to_string_lossy()});
    let converted: Converted = dbt::ask("init", &request, Path::new(".")).await?;
    if is_for_person {
        converted.remarks.iter().for_each(|remark| terminal::warning(remark));
        let counts = Vec::from_iter(converted.counts.iter().map(|(kind, count)| words::count(*count, kind)));
        terminal::note(&format!("Made datasets of {}.", counts.join(", ")));
    }
    Ok(converted)
}
