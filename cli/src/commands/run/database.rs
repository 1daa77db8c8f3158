//! Copying the sources that are in a dbt project's database, all as of one moment.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::screen::Screen;
use crate::{
    dbt,
    failure::{Failure, Result},
    pipeline::{Dbt, Pipeline},
    terminal,
};

/// Where a source is for this run.
pub(super) struct Found {
    pub(super) path: PathBuf,
    /// The path as the user wrote it, or the name of the table.
    pub(super) cited: PathBuf,
}

/// Fills the gaps in `found`, which is in the order of the pipeline's sources. The copies go with the folder that it gives.
pub(super) async fn fetch(
    pipeline: &Pipeline,
    found: Vec<Option<Found>>,
    scratch: &Path,
    screen: &Screen,
) -> Result<(Vec<Found>, TempDir)> {
    let copies = TempDir::new_in(scratch).map_err(Failure::file("write in", scratch))?;
    let mut wanted = Vec::<Value>::new();
    let found = Vec::from_iter(found.into_iter().zip(&pipeline.sources).map(|(found, source)| {
        found.unwrap_or_else(|| {
            let path = copies.path().join(format!("{}.jsonl", wanted.len()));
            let (name, file, table, query) = (source.name(), path.to_string_lossy(), &source.table, &source.query);
            wanted.push(json!({"name": name, "file": file, "table": table, "query": query, "columns": source.columns}));
            Found { cited: table.as_ref().map_or(name.into(), |parts| parts.join(".")).into(), path }
        })
    }));
    if !wanted.is_empty() {
        screen.progress("reading the database");
        let request = json!({"dbt": pipeline.dbt.as_ref().map(Dbt::keys), "sources": wanted});
        let warnings: Vec<String> = dbt::ask("fetch", &request, &pipeline.folder).await?;
        screen.aside(|| warnings.iter().for_each(|warning| terminal::warning(warning)));
    }
    Ok((found, copies))
}
