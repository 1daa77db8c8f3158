//! The pipeline that a flow amounts to.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use prober_tables::xlsx;

use super::{
    flow::Flow,
    history::{ChannelId, Program, ProgramId},
    invocation::Invocation,
    split::Whole,
};
use crate::{
    commands::init::{
        contents::Sample,
        keys::EFFECTFUL,
        names::{self, Names},
    },
    pipeline::SourceFormat,
    source,
};

pub(super) struct Plan {
    pub(super) sources: Vec<File>,
    pub(super) operators: Vec<Operator>,
    /// The channels that became datasets.
    pub(super) datasets: BTreeSet<ChannelId>,
}

/// A dataset that is a file.
#[derive(Clone)]
pub(super) struct File {
    pub(super) channel: ChannelId,
    pub(super) name: String,
    pub(super) path: String,
    /// Where its extension would mislead.
    pub(super) format: Option<&'static str>,
    /// It is a source in some other encoding than Unicode.
    pub(super) is_raw: bool,
    pub(super) sheet: Option<String>,
}

pub(super) struct Operator {
    pub(super) name: String,
    pub(super) inputs: Vec<String>,
    pub(super) command: String,
    /// If there is none, its stdout is its dataset.
    pub(super) outputs: Vec<File>,
    /// The file to which its stdout is copied.
    pub(super) copy: Option<String>,
    /// The status with which it exited, if that would not count as success.
    pub(super) ok_exit_code: Option<i32>,
    pub(super) has_effects: bool,
    /// Why it was not taken apart.
    pub(super) kept_whole: Option<String>,
}

impl Operator {
    pub(super) fn datasets(&self) -> Vec<&str> {
        if self.outputs.is_empty() { vec![&self.name] } else { self.outputs.iter().map(|file| &*file.name).collect() }
    }
}

impl Plan {
    pub(super) fn of(flow: &Flow, whole: &Whole, command: &str) -> Result<Self, String> {
        let history = &flow.survey.history;
        let steps = in_order(flow);
        let mut namer = Namer { flow, code: flow.survey.code() + command, names: Names::default(), named: [].into() };

        // Files are named first, so that no program takes a file's stem.
        let mut sources = Vec::new();
        for input in steps.iter().flat_map(|&step| flow.inputs(step)) {
            let is_source = flow.producer(input).is_none() && !namer.named.contains_key(&input);
            if is_source {
                let file = namer.file(input, true)?;
                sources.extend(namer.sheets(file));
            }
        }
        let name_outputs = |&step: &ProgramId| flow.outputs(step).into_iter().map(|id| namer.file(id, false)).collect();
        let outputs: Vec<Vec<File>> = steps.iter().map(name_outputs).collect::<Result<_, _>>()?;
        let names: Vec<String> = steps.iter().zip(&outputs).map(|(&step, files)| namer.operator(step, files)).collect();

        let mut operators = Vec::new();
        for ((step, name), mut outputs) in steps.into_iter().zip(names).zip(outputs) {
            let dataset_of = |channel| namer.named.get(&channel).cloned().unwrap_or_default();
            let sheets = sources.iter().filter(|source| flow.inputs(step).any(|input| input == source.channel));
            let inputs = flow.inputs(step).map(dataset_of).chain(sheets.map(|source| source.name.clone()));
            let family = history.family(step);
            let mut reasons = whole.iter().filter(|(kept, _)| flow.actor_of[**kept] == step);
            operators.push(Operator {
                name,
                inputs: inputs.collect::<BTreeSet<_>>().into_iter().collect(),
                command: Invocation::of(flow, step)?.written(dataset_of),
                copy: flow.teed_file(step).and_then(|_| outputs.pop()).map(|file| file.path),
                outputs,
                ok_exit_code: ok_exit_code(&family),
                has_effects: family.iter().any(|it| it.used_network || EFFECTFUL.contains(&it.name().as_str())),
                kept_whole: reasons.next().and_then(|(_, reason)| reason.clone()),
            });
        }
        Ok(Self { sources, operators, datasets: namer.named.into_keys().collect() })
    }
}

/// In the order of the script, but each after those that feed it.
fn in_order(flow: &Flow) -> Vec<ProgramId> {
    let mut steps: Vec<ProgramId> = flow.operators().collect();
    // A run prints the last operator that nothing reads, so that should be what the command printed.
    let is_result = |step| flow.outputs(step).is_empty() && flow.pipes_out(step).next().is_none() && flow.prints(step);
    steps.sort_by_cached_key(|&step| (is_result(step), flow.survey.history.programs[step].forked));
    let (mut ordered, mut placed) = (Vec::new(), BTreeSet::new());
    steps.reverse();
    while let Some(&step) = steps.last() {
        match flow.inputs(step).filter_map(|input| flow.producer(input)).find(|feeder| !placed.contains(feeder)) {
            Some(feeder) => steps.push(feeder),
            None => ordered.extend(steps.pop().filter(|&step| placed.insert(step))),
        }
    }
    ordered
}

/// The command went on after this status, so a run does too.
fn ok_exit_code(family: &[&Program]) -> Option<i32> {
    // A run gives every program's output a reader to the end.
    let code = family[0].status?.code().filter(|_| !family.iter().any(|member| member.lost_reader))?;
    (code > 1 || (code == 1 && family.iter().any(|member| member.wrote_stderr))).then_some(code)
}

struct Namer<'a> {
    flow: &'a Flow<'a>,
    code: String,
    names: Names,
    named: BTreeMap<ChannelId, String>,
}

impl Namer<'_> {
    fn file(&mut self, channel: ChannelId, is_source: bool) -> Result<File, String> {
        let survey = self.flow.survey;
        let full = &survey.history.channels[channel].path;
        let path = survey.places.written(full);
        let not_text =
            || format!("the name of {} is not UTF-8, so a pipeline file cannot hold it", survey.shown(channel));
        let mut file = File {
            channel,
            name: self.names.of_file(path),
            path: path.to_str().ok_or_else(not_text)?.into(),
            format: Sample::of(full).format(&self.code, is_source),
            is_raw: false,
            sheet: None,
        };
        if is_source {
            settle(&mut file, full);
        }
        self.named.insert(channel, file.name.clone());
        Ok(file)
    }

    /// Which sheets a program reads cannot be seen, so each is a source. The first keeps the file's name.
    fn sheets(&mut self, file: File) -> Vec<File> {
        let path = &self.flow.survey.history.channels[file.channel].path;
        let workbook = fs::File::open(path).ok().filter(|_| SourceFormat::of(path) == Some(SourceFormat::Xlsx));
        let sheets = workbook.and_then(|workbook| xlsx::filled_sheets(workbook).ok()).unwrap_or_default();
        let mut named = |(index, sheet): (usize, String)| {
            let name = if index == 0 { file.name.clone() } else { self.names.fresh(&format!("{}_{sheet}", file.name)) };
            File { name, sheet: Some(sheet), ..file.clone() }
        };
        if sheets.is_empty() { vec![file.clone()] } else { sheets.into_iter().enumerate().map(&mut named).collect() }
    }

    fn operator(&mut self, step: ProgramId, outputs: &[File]) -> String {
        let flow = self.flow;
        let title = flow.teed_file(step).is_none().then(|| title(flow, step));
        let own = outputs.iter().find(|file| title.as_ref().is_none_or(|title| names::plain(title) == file.name));
        let name = own.map_or_else(|| self.names.fresh(&title.unwrap_or_default()), |file| file.name.clone());
        self.named.extend(flow.pipes_out(step).map(|pipe| (pipe, name.clone())));
        name
    }
}

/// The script that a step runs, or else its first program that reads data.
fn title(flow: &Flow, step: ProgramId) -> String {
    let (survey, history) = (flow.survey, &flow.survey.history);
    let mut program = &history.programs[step];
    if program.is_inline_shell() || survey.is_wrapper(step) {
        let readers = flow.inputs(step).flat_map(|id| history.readers(id));
        let first = readers.filter(|&reader| flow.actor_of[reader] == step).min().unwrap_or(step);
        let is_plumbing = |id: &ProgramId| history.programs[*id].is_inline_shell() || survey.is_wrapper(*id);
        let inner = history.lineage(first).take_while(|&above| above != step).filter(|id| !is_plumbing(id)).last();
        program = &history.programs[inner.unwrap_or(step)];
    }
    let mut words = program.words.iter().filter_map(|word| word.to_str()).filter(|_| !program.is_inline_shell());
    words
        .find(|word| names::is_script(word) && program.folder.join(word).is_file())
        .map_or_else(|| program.name(), Into::into)
}

/// Finds settings with which a run can read a source. If none will do, the run says what is wrong.
fn settle(file: &mut File, path: &Path) {
    let as_lines = SourceFormat::of(path).map(|_| "lines");
    let ways = [(file.format, false), (file.format, true), (as_lines, false), (as_lines, true)];
    let can_read = |(format, is_raw): &(Option<&str>, bool)| {
        let mut keys = String::from("path = ''\n");
        keys.extend(format.map(|format| format!("format = '{format}'\n")));
        keys.extend(is_raw.then_some("encoding = 'binary'"));
        let (Ok(settings), Ok(scratch)) = (toml::from_str(&keys), tempfile::tempdir()) else { return false };
        source::prepare("source", &settings, path, path, scratch.path()).is_ok()
    };
    if !Sample::of(path).is_typed_table() {
        (file.format, file.is_raw) = ways.into_iter().find(can_read).unwrap_or(ways[0]);
    }
}
