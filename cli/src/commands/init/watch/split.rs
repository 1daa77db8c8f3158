//! Takes a command apart as far as its steps can run alone, and keeps whole the smallest command around any that cannot.

use std::{
    collections::{BTreeMap, BTreeSet},
    os::unix::process::ExitStatusExt,
    path::Path,
};

use petgraph::{algo::tarjan_scc, graphmap::DiGraphMap};

use super::{
    flow::Flow,
    history::{ChannelId, Kind, ProgramId},
    invocation::Invocation,
    roles::{Role, Survey},
};

/// The programs that are kept whole, each with the reason if there was anything in it to take apart.
pub(super) type Whole = BTreeMap<ProgramId, Option<String>>;

struct Obstacle {
    /// The launcher to keep whole. `None` if even the whole command will not do.
    within: Option<ProgramId>,
    reason: String,
}

/// Fails with the reason why the command cannot be written down at all.
pub(super) fn split(survey: &Survey) -> Result<(Flow<'_>, Whole), String> {
    let mut whole = Whole::new();
    loop {
        let flow = Flow::of(survey, &whole);
        let readers: Vec<ProgramId> = flow.reached.iter().copied().filter(|&actor| flow.is_launcher[actor]).collect();
        if !readers.is_empty() {
            whole.extend(readers.into_iter().map(|launcher| (launcher, handles_data(&flow, launcher))));
            continue;
        }
        // Keeping an inner command whole may clear an obstacle further out.
        let depth = |obstacle: &Obstacle| obstacle.within.map_or(0, |within| survey.history.lineage(within).count());
        let obstacles = obstacles(&flow);
        let Some(deepest) = obstacles.iter().map(depth).max() else { return Ok((flow, whole)) };
        for Obstacle { within, reason } in obstacles.into_iter().filter(|obstacle| depth(obstacle) == deepest) {
            let Some(within) = within else { return Err(reason) };
            whole.entry(within).or_insert(Some(reason));
        }
    }
}

/// Why a launcher that data reached is no mere launcher.
fn handles_data(flow: &Flow, launcher: ProgramId) -> Option<String> {
    let (survey, history) = (flow.survey, &flow.survey.history);
    let program = &history.programs[launcher];
    if !program.is_shell() && !program.is_make() {
        let has_helpers = flow.reached.iter().any(|&other| other != launcher && history.is_within(other, launcher));
        return has_helpers.then(|| "it handles data itself, and so do programs that it starts".into());
    }
    let input = flow.inputs(launcher).next()?;
    Some(match (survey.roles[input], flow.producer(input)) {
        (Role::Pipe, Some(producer)) if program.is_make() => {
            format!("it reads what {} prints, as in `$(shell …)`", name(flow, producer))
        }
        (Role::Pipe, Some(producer)) => {
            format!("it reads what {} prints, as in a `while read` loop or in `$(…)`", name(flow, producer))
        }
        _ => format!("it reads {} itself, as in a `while read` loop", survey.shown(input)),
    })
}

fn name(flow: &Flow, program: ProgramId) -> String {
    format!("`{}`", flow.survey.history.programs[program].name())
}

fn obstacles(flow: &Flow) -> Vec<Obstacle> {
    let used: BTreeSet<ChannelId> =
        flow.operators().flat_map(|step| flow.read[step].union(&flow.written[step])).copied().collect();
    let mut found: Vec<Obstacle> = reused_names(flow).collect();
    found.extend(used.into_iter().filter_map(|channel| shared_channel(flow, channel)));
    for step in flow.operators() {
        let parent = flow.survey.history.programs[step].parent;
        let alone = cannot_run_alone(flow, step).map(|reason| Obstacle { within: parent, reason });
        found.extend(alone.or_else(|| random_name(flow, step)).or_else(|| steers(flow, step)));
    }
    found.extend(circles(flow));
    found
}

/// An obstacle around these programs, unless they are all in one step.
fn among(flow: &Flow, programs: impl IntoIterator<Item = ProgramId>, reason: String) -> Option<Obstacle> {
    let within = flow.survey.history.enclosing(programs);
    flow.is_launcher[within].then_some(Obstacle { within: Some(within), reason })
}

/// Operators run at the same time, so no two may write under one name.
fn reused_names(flow: &Flow) -> impl Iterator<Item = Obstacle> {
    let mut writers: BTreeMap<&Path, BTreeMap<ChannelId, ProgramId>> = BTreeMap::new();
    for step in flow.operators() {
        for &id in &flow.written[step] {
            let file = &flow.survey.history.channels[id];
            for path in [&file.first_path, &file.path].into_iter().filter(|_| file.kind == Kind::File) {
                writers.entry(path).or_default().insert(id, step);
            }
        }
    }
    writers.into_iter().filter_map(|(path, steps)| {
        among(flow, steps.into_values(), format!("{} is written more than once", flow.survey.places.shown(path)))
    })
}

/// A dataset has one writer, is whole before it is read, and stays where it is.
fn shared_channel(flow: &Flow, id: ChannelId) -> Option<Obstacle> {
    let survey = flow.survey;
    let (channel, role, shown) = (&survey.history.channels[id], survey.roles[id], survey.shown(id));
    let (readers, writers) = (&flow.readers[id], &flow.writers[id]);
    let everyone = || readers.iter().chain(writers).copied();
    let is_fixed_text = readers.iter().any(|&reader| flow.fixed_stdin(reader).is_some_and(|(stdin, _)| stdin == id));
    let is_made_from_data = flow.producer(id).is_some();
    if is_fixed_text || channel.is_old {
        None
    } else if writers.len() > 1 && is_made_from_data {
        among(flow, writers.iter().copied(), format!("several commands write to {shown}"))
    } else if role == Role::Temporary {
        let reason = match channel.ended_by {
            Some(_) if channel.path.exists() => format!("{shown} is written more than once"),
            Some(_) => format!("{shown} is a temporary file, which is removed"),
            None if channel.is_nameless => "its programs share a temporary file".into(),
            None => format!("{shown} is a temporary file, whose name changes"),
        };
        among(flow, everyone().chain(channel.ended_by), reason)
    } else if channel.kind == Kind::NamedPipe {
        among(flow, everyone(), format!("{shown} is a named pipe"))
    } else if role == Role::Pipe && readers.len() > 1 {
        among(flow, readers.iter().copied(), "several programs read one pipe".into())
    } else if role == Role::Pipe && !is_made_from_data {
        let feeder = name(flow, *writers.first()?);
        among(flow, everyone(), format!("{feeder} reads no data file, and feeds a program that does"))
    } else if role == Role::Pipe {
        None
    } else {
        moved_file(flow, id).or_else(|| read_too_early(flow, id))
    }
}

/// A redirection can be pointed at the file's last name, but a program that opens the file itself cannot.
fn moved_file(flow: &Flow, id: ChannelId) -> Option<Obstacle> {
    let file = &flow.survey.history.channels[id];
    let users = flow.readers[id].union(&flow.writers[id]).copied().filter(|user| flow.reached.contains(user));
    let by_old_name: Vec<_> = users.filter(|&user| flow.opened_as(user, id).any(|path| path != file.path)).collect();
    by_old_name.first()?;
    let reason = format!("{} is renamed to {}", flow.survey.places.shown(&file.first_path), flow.survey.shown(id));
    among(flow, by_old_name.into_iter().chain(file.moved_by.iter().copied()), reason)
}

fn read_too_early(flow: &Flow, id: ChannelId) -> Option<Obstacle> {
    let uses = &flow.survey.history.channels[id].uses;
    let (whole_at, &writer) = uses.iter().filter_map(|(user, used)| Some((used.last_write?, user))).max()?;
    let early = uses.iter().filter(|(_, used)| used.first_read.is_some_and(|moment| moment < whole_at));
    let early: Vec<ProgramId> = early.map(|(&user, _)| user).collect();
    early.first()?;
    among(flow, early.into_iter().chain([writer]), format!("{} is read before it is whole", flow.survey.shown(id)))
}

/// Why a step's streams, or its command, cannot be given to it again.
fn cannot_run_alone(flow: &Flow, step: ProgramId) -> Option<String> {
    let (survey, history) = (flow.survey, &flow.survey.history);
    let (program, name) = (&history.programs[step], name(flow, step));
    let [stdin, stdout, stderr] = program.streams;
    let kind = |stream: Option<ChannelId>| stream.map(|id| history.channels[id].kind);
    let is_inherited = |id: &ChannelId| match history.channels[*id].kind {
        Kind::File => flow.opened_as(step, *id).next().is_none() && !history.channels[*id].is_nameless,
        _ => flow.readers[*id].union(&flow.writers[*id]).any(|&other| other != step),
    };
    let is_substituted =
        |id: ChannelId| survey.roles[id] == Role::Pipe && program.substitutions.values().any(|&other| other == id);
    let strays_in = flow.received(step).filter(is_inherited).any(|id| Some(id) != stdin && !is_substituted(id));
    let is_stream = |id: ChannelId| Some(id) == stdout || (Some(id) == stderr && kind(stderr) == Some(Kind::File));
    let strays_out = flow.written[step].iter().copied().filter(is_inherited).any(|id| !is_stream(id));
    let is_passed = |id: &ChannelId| survey.roles[*id] != Role::Pipe || !flow.read[step].contains(id);
    let has_socket = [stdin, stdout].map(kind).contains(&Some(Kind::Socket));
    let is_temporary = |id: &ChannelId| survey.roles[*id] == Role::Temporary;
    let signal = program.status.and_then(|status| status.signal()).filter(|&signal| signal != libc::SIGPIPE);

    Some(if strays_in || strays_out || has_socket || program.substitutions.values().any(is_passed) {
        format!("{name} is handed a file or a pipe besides its stdin and stdout")
    } else if program.starts_midway && stdin.is_some_and(|id| flow.read[step].contains(&id)) {
        format!("{name} reads only the rest of {}", survey.shown(stdin?))
    } else if stdout.iter().any(is_temporary) {
        format!("{} is a temporary file", survey.shown(stdout?))
    } else if flow.pipes_out(step).next().is_some() && flow.teed_file(step).is_none() && !flow.outputs(step).is_empty()
    {
        format!("{name} writes both a file and a pipe")
    } else if !program.folder.is_dir() {
        format!("{name} runs in a folder that is removed")
    } else if let Some(signal) = signal {
        format!("{name} is ended by signal {signal}")
    } else {
        format!("{name} {}", Invocation::of(flow, step).err()?)
    })
}

/// A name that `mktemp` drew for this run is of no use in another.
fn random_name(flow: &Flow, step: ProgramId) -> Option<Obstacle> {
    let history = &flow.survey.history;
    let program = &history.programs[step];
    let texts = program.words.iter().map(|word| word.as_encoded_bytes());
    let texts: Vec<&[u8]> =
        texts.chain([&program.environment[..], program.folder.as_os_str().as_encoded_bytes()]).collect();
    let drawn = history
        .random
        .iter()
        .filter(|(_, maker)| history.programs[**maker].name() == "mktemp" || flow.is_launcher[**maker]);
    drawn.filter(|(_, maker)| flow.actor_of[**maker] != step).find_map(|(path, &maker)| {
        let name = path.file_name()?.as_encoded_bytes();
        texts.iter().find(|text| memchr::memmem::find(text, name).is_some())?;
        among(flow, [step, maker], format!("{} has a name that changes", flow.survey.places.shown(path)))
    })
}

/// A step that reads data and writes nothing is there for its exit status, by which a script may choose what to do next.
fn steers(flow: &Flow, step: ProgramId) -> Option<Obstacle> {
    let history = &flow.survey.history;
    if flow.prints(step) || flow.pipes_out(step).next().is_some() || !flow.outputs(step).is_empty() {
        return None;
    }
    let began = history.programs[step].forked;
    let goes_on = |launcher: ProgramId| {
        let later =
            |&id: &ChannelId| history.channels[id].uses.get(&launcher).is_some_and(|it| it.last_write > Some(began));
        history.programs[launcher].children.iter().any(|&child| history.programs[child].forked > began)
            || flow.written[launcher].iter().any(later)
    };
    let mut scripts = history.lineage(step).skip(1).take_while(|&above| !history.programs[above].is_make());
    let reason = format!("what it does next may depend on whether {} succeeds", name(flow, step));
    Some(Obstacle { within: Some(scripts.find(|&launcher| goes_on(launcher))?), reason })
}

fn circles(flow: &Flow) -> Vec<Obstacle> {
    let feeds =
        flow.operators().flat_map(|step| flow.inputs(step).filter_map(move |id| Some((flow.producer(id)?, step))));
    let circles = tarjan_scc(&DiGraphMap::<ProgramId, ()>::from_edges(feeds)).into_iter();
    circles.filter_map(|steps| among(flow, steps, "its programs feed each other in a circle".into())).collect()
}
