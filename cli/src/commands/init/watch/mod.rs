//! `prober init --watch`.
//!
//! `observe` runs the command and gives its `history`. `roles` says what each file was, `split` decides which programs
//! become operators, and `plan` names them.

mod calls;
mod channels;
mod flow;
mod harm;
mod history;
mod invocation;
mod observe;
mod places;
mod plan;
mod recorder;
mod remarks;
mod report;
mod roles;
mod secrets;
mod split;
mod tables;

use std::{fs, path::Path};

use serde_json::{Map, Value};

use self::{plan::Plan, remarks::Remarks, roles::Survey};
use crate::{
    failure::{Failure, Result},
    session::Context,
};

pub(super) struct Watched {
    pub(super) tables: String,
    /// The dataset that is most likely to be asked about.
    pub(super) last: String,
    /// The command may be quoted in the pipeline file.
    pub(super) is_quotable: bool,
    pub(super) text: String,
    pub(super) json: Map<String, Value>,
}

/// Runs the command in `folder`.
pub(super) async fn watch(context: &Context, command: &str, folder: &Path) -> Result<Watched> {
    if command.trim().is_empty() {
        return Err(Failure::Usage("the command to watch is empty: give one, as in --watch 'make report.txt'".into()));
    }
    let folder = fs::canonicalize(folder).map_err(Failure::file("run the command in", folder))?;
    let survey = Survey::of(observe::observe(context, command, &folder).await?, folder);
    let refused = |cause: String| Failure::Failed(format!("{cause}. No pipeline file was written"));
    let (flow, whole) = split::split(&survey).map_err(|reason| {
        let remedy = if reason.contains("secret") {
            "export the secret before you run Prober"
        } else {
            "put the command in a script"
        };
        refused(format!("the command cannot be written down, because {reason}: {remedy}, and watch it again"))
    })?;
    if let Some(cause) = harm::refusal(&flow) {
        return Err(refused(cause));
    }
    let plan = Plan::of(&flow, &whole, command).map_err(refused)?;
    let remarks = Remarks::of(&flow, &plan);
    let Some(last) = plan.operators.last() else { return Err(refused(remarks::nothing_found(&flow, &remarks))) };
    Ok(Watched {
        tables: tables::tables(&plan),
        last: last.datasets()[0].into(),
        is_quotable: invocation::is_free_of_secrets(command),
        text: report::text(&plan, &remarks),
        json: report::json(&plan, &remarks),
    })
}
