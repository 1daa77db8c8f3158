//! `prober export`.

mod dbt;
mod graph;
mod repro;
mod scripts;

use std::collections::HashMap;

use self::graph::Graph;
use super::why::{Answer, Asker, Silent};
use crate::{
    args::{ExportArgs, GraphFormat, KindArg},
    failure::{Failure, Result},
    new_folder::NewFolder,
    render::{basis, record},
    session::Context,
    terminal,
};

pub(super) async fn export(context: &Context, args: &ExportArgs) -> Result {
    let wrong = |message: &str| Err(Failure::Usage(message.into()));
    match (args.why.kind, args.repro.as_ref().or(args.dbt_unit_test.as_ref())) {
        _ if args.why.since.is_some() => return wrong("changes are no records of one run: export without --since"),
        (_, None) if args.why.within.is_some() => {
            return wrong("a graph shows whole records: use --within with --repro");
        }
        (KindArg::Unique, _) => return wrong("--kind unique gives no records to export: use `prober why` for it"),
        (KindArg::Intersection, Some(_)) => {
            return wrong("an intersection need not reproduce its target: use --kind any");
        }
        (_, Some(_)) if context.common.collector.is_some() && context.common.file.is_none() => {
            return wrong("a reproduction needs the operators' commands: add -f with the pipeline file");
        }
        _ => {}
    }
    let folder = args.repro.as_deref().map(|path| NewFolder::begin(path).map(|folder| (folder, path))).transpose()?;
    args.dbt_unit_test.as_deref().map_or(Ok(()), |file| dbt::check(context, file))?;
    let (mut asker, targets) = Asker::new(context, &args.why, args.why.selection.limit).await?;
    asker.view.include_raw = folder.is_some() || args.dbt_unit_test.is_some();
    let (mut answers, total) = (Vec::new(), targets.len());
    for target in targets {
        if !answers.is_empty() && asker.is_stopped(total - answers.len()) {
            break;
        }
        let name = record::id(&target);
        let answer = asker.ask(target, &mut Silent).await?;
        let basis = answer.summary.basis.clone().unwrap_or_default();
        basis::warn(&basis);
        if !basis.complete {
            terminal::warning(&format!("the answer for {name} is incomplete"));
        }
        answers.push(answer);
    }
    reduce(&mut answers);
    if let Some((folder, path)) = folder {
        return repro::write(context, &asker.session, &args.why, &answers, folder, path).await;
    }
    if let Some(file) = &args.dbt_unit_test {
        return dbt::write(context, &asker.session, &answers, file).await;
    }
    let mut graph = Graph::default();
    answers.iter().for_each(|answer| graph.add(answer));
    match args.format {
        GraphFormat::Prov => terminal::print_json(&graph.prov(&asker.session.run)),
        GraphFormat::Dot => terminal::print(&graph.dot()),
        GraphFormat::Mermaid => terminal::print(&graph.mermaid()),
    }
}

/// Gives each record its reduced bytes. One that two sets need different parts of stays whole.
fn reduce(answers: &mut [Answer]) {
    let mut agreed = HashMap::new();
    for record in answers.iter().flat_map(|answer| &answer.sets).flat_map(|set| &set.records) {
        let reduced = record.reduction.as_ref().map(|reduction| reduction.raw.clone());
        agreed
            .entry(record.r#ref.clone())
            .or_insert(reduced.clone())
            .take_if(|known| Some(&*known) != reduced.as_ref());
    }
    for record in answers.iter_mut().flat_map(|answer| &mut answer.sets).flat_map(|set| &mut set.records) {
        agreed[&record.r#ref].iter().for_each(|reduced| record.raw = reduced.clone());
    }
}
