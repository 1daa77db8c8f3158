//! What the pipeline leaves out, and what else its user should know.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    flow::Flow,
    history::{Kind, Program},
    plan::Plan,
    roles::Role,
};
use crate::{commands::init::contents::Sample, pipeline::SourceFormat};

/// The kinds of thing that are left out, in the order in which they are listed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Omission {
    Code,
    Configuration,
    NotRecords,
    Logs,
    Temporary,
    MadeWithoutData,
    Programs,
}

impl Omission {
    /// Its key in JSON, and its label.
    pub(super) fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Code => ("code", "code"),
            Self::Configuration => ("configuration", "configuration"),
            Self::NotRecords => ("not_records", "files that are not records"),
            Self::Logs => ("logs", "logs"),
            Self::Temporary => ("temporary", "temporary files"),
            Self::MadeWithoutData => ("made_without_data", "files made from no data"),
            Self::Programs => ("programs", "programs that read no data"),
        }
    }
}

pub(super) struct Remarks {
    pub(super) left_out: BTreeMap<Omission, BTreeSet<String>>,
    /// How many files of the system, of libraries and of caches were used.
    pub(super) installed: usize,
    pub(super) notes: Vec<String>,
}

impl Remarks {
    pub(super) fn of(flow: &Flow, plan: &Plan) -> Self {
        let (survey, history) = (flow.survey, &flow.survey.history);
        let mut remarks = Self { left_out: BTreeMap::new(), installed: 0, notes: Vec::new() };
        let files =
            history.channels.iter().enumerate().filter(|(_, file)| file.kind == Kind::File && !file.is_nameless);
        for (id, file) in
            files.filter(|(id, file)| !plan.datasets.contains(id) && (file.is_executed || !file.uses.is_empty()))
        {
            let omission = match survey.roles[id] {
                Role::Code => Omission::Code,
                Role::Configuration => Omission::Configuration,
                Role::Opaque => Omission::NotRecords,
                Role::Log => Omission::Logs,
                Role::Temporary => Omission::Temporary,
                Role::Data if !file.is_old => Omission::MadeWithoutData,
                Role::Installed => {
                    remarks.installed += 1;
                    continue;
                }
                Role::Data | Role::Pipe | Role::Unrelated => continue,
            };
            remarks
                .left_out
                .entry(omission)
                .or_default()
                .insert(survey.places.written(&file.path).display().to_string());
        }
        let is_chosen = |step: &usize| history.programs[*step].parent.is_some_and(|parent| survey.directs[parent]);
        for idle in flow.steps().filter(|step| !flow.reached.contains(step)).filter(is_chosen) {
            remarks.left_out.entry(Omission::Programs).or_default().insert(history.programs[idle].name());
        }
        remarks.notes = notes(flow, plan);
        remarks
    }
}

fn notes(flow: &Flow, plan: &Plan) -> Vec<String> {
    let (survey, history) = (flow.survey, &flow.survey.history);
    let is_makefile =
        |id: &usize| survey.roles[*id] == Role::Code && history.readers(*id).any(|it| history.programs[it].is_make());
    let makefiles = (0..history.channels.len()).filter(is_makefile).map(|id| &history.channels[id].path);
    let rules: String = makefiles.map(|path| Sample::of(path).text().into_owned()).collect();
    let targets = rules.lines().filter(|line| !line.starts_with('\t')).filter_map(|line| line.split_once(':'));
    let targets: BTreeSet<&str> = targets.flat_map(|(targets, _)| targets.split_whitespace()).collect();

    let mut notes = Vec::new();
    for source in &plan.sources {
        let shown = survey.shown(source.channel);
        if let Some(&maker) = flow.writers[source.channel].first() {
            let maker = history.programs[maker].name();
            notes.push(format!(
                "{shown} is a source, because `{maker}` made it from no data file. A run does not make it again."
            ));
        } else if targets.contains(source.path.as_str()) {
            notes.push(format!(
                "{shown} is a source, because `make` found it up to date. To see its step too, watch `make -B`."
            ));
        }
    }
    for operator in &plan.operators {
        let name = &operator.name;
        for output in &operator.outputs {
            let (file, shown) = (&history.channels[output.channel], survey.shown(output.channel));
            if file.is_appended_to && file.emptied_by.is_none() {
                notes.push(format!("The command appends to {shown}, but each run starts that file afresh."));
            } else if file.emptied_by.is_none() && file.moved_by.is_empty() && operator.command.contains("rm -f") {
                notes.push(format!(
                    "Each run first removes {shown}, which was not there before. Keep nothing else in it."
                ));
            }
            if SourceFormat::of(&file.path) == Some(SourceFormat::Xlsx) {
                notes.push(format!("A workbook is read only as a source, so {shown} has no records to ask about."));
            }
        }
        if let Some(code) = operator.ok_exit_code {
            notes.push(format!(
                "`{name}` exited with status {code} and the command went on, so a run accepts that too."
            ));
        }
        if operator.has_effects {
            notes.push(format!("`{name}` may use a network, mail or a database, so it has `replay = false`."));
        }
    }
    notes
}

/// Why a command gave no operator, with the remedy.
pub(super) fn nothing_found(flow: &Flow, remarks: &Remarks) -> String {
    let has = |omission| remarks.left_out.contains_key(&omission);
    if has(Omission::MadeWithoutData) && !has(Omission::Configuration) {
        return "no program read a data file that it had not made itself: make or download the data first, and watch \
                the command that reads it"
            .into();
    } else if flow.survey.history.programs.iter().any(Program::is_make) {
        return "`make` ran no step that reads a data file, probably because everything was up to date: watch `make -B`, \
                which runs every step"
            .into();
    }
    let passed = [Omission::Configuration, Omission::NotRecords].into_iter().filter_map(|omission| {
        let files: Vec<&str> = remarks.left_out.get(&omission)?.iter().map(String::as_str).take(5).collect();
        Some(format!(" (left out as {}: {})", omission.words().1, files.join(", ")))
    });
    format!(
        "no program read a data file{}: save the data as lines, CSV, JSON Lines, a JSON array, Parquet or xlsx, and \
         watch the command that reads it",
        passed.collect::<String>()
    )
}
