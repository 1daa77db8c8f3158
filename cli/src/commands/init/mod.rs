//! `prober init`.

mod contents;
mod convert;
mod dbt;
mod keys;
mod names;
mod shell;
mod unconvertible;
mod watch;

use std::{fs, path::Path};

use serde_json::{Map, json};

use crate::{
    failure::{Failure, Result},
    session::Context,
    terminal,
};

const TEMPLATE: &str = include_str!("template.toml");

pub(super) async fn init(
    context: &Context,
    shell: Option<&str>,
    watched: Option<&str>,
    project: Option<&Path>,
    force: bool,
) -> Result {
    let file = context.file();
    let shown = file.display();
    if file.exists() && !force {
        return Err(Failure::Usage(format!("{shown} is already there: name another file with -f, or add --force")));
    }
    let folder = file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let name = context.common.pipeline.clone().unwrap_or_else(|| name_for(folder));
    prober_proto::check_name("pipeline", &name).map_err(|error| Failure::Usage(error.to_string()))?;
    let heading = |origin: &str| {
        let origin: String = origin.lines().map(|line| format!("#   {}\n", terminal::harmless(line))).collect();
        let help = "# Rename the datasets as you like. `prober schema` describes every key.";
        format!("# Made from:\n{origin}{help}\nname = \"{name}\"\n")
    };
    let ask = |last: &str| format!("Next: `prober run`, then `prober why {last} TEXT`.");
    let mut summary = Map::from_iter([("file".into(), shown.to_string().into()), ("pipeline".into(), json!(name))]);
    let (contents, next) = match (project, watched, shell) {
        (Some(project), ..) => {
            let found = dbt::convert(project, folder, !context.common.json).await?;
            summary.extend(found.summary);
            (format!("{}name = \"{name}\"\n{}", dbt::HEADING, found.tables), dbt::NEXT.into())
        }
        (None, Some(command), _) => {
            let found = watch::watch(context, command, folder).await?;
            if !context.common.json {
                terminal::status(&found.text);
            }
            summary.extend(found.json);
            let origin = if found.is_quotable { command } else { "a command with a secret in it" };
            (heading(origin) + &found.tables, ask(&found.last))
        }
        (None, None, Some(shell)) => {
            let (tables, last) = convert::tables(shell, folder).map_err(Failure::Usage)?;
            (heading(shell) + &tables, ask(&last))
        }
        (None, None, None) => {
            (TEMPLATE.replace("my-pipeline", &name), "Put in your own sources and operators, then `prober run`.".into())
        }
    };
    fs::create_dir_all(folder).and_then(|()| fs::write(&file, contents)).map_err(Failure::file("write", &file))?;
    if context.common.json {
        return terminal::print_json(&summary.into());
    }
    terminal::note(&format!("Wrote {shown}. {next}"));
    Ok(())
}

fn name_for(folder: &Path) -> String {
    let folder = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let words: Vec<&str> = name.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    if words.is_empty() { "pipeline".into() } else { words.join("-").chars().take(64).collect() }
}
