//! What each file was to the command, and which programs are the user's own scripts.

use std::{
    collections::{BTreeSet, HashSet},
    env,
    ffi::OsStr,
    fs,
    path::PathBuf,
};

use super::{
    history::{Channel, ChannelId, History, Kind, Program, ProgramId, ROOT},
    places::{self, Places},
};
use crate::commands::init::contents::{Contents, Sample};

/// Programs that only start the command in their words.
const WRAPPERS: [&str; 7] = ["env", "ionice", "nice", "nohup", "stdbuf", "time", "timeout"];
/// Programs that take a script after -f.
const SCRIPTED: [&str; 6] = ["awk", "gawk", "jq", "mawk", "nawk", "sed"];
const INTERPRETERS: [&str; 5] = ["node", "perl", "php", "python", "ruby"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Data,
    Code,
    Configuration,
    /// A file that cannot be cut into records.
    Opaque,
    /// A file that is gone, or that will have another name next time.
    Temporary,
    Pipe,
    Log,
    Installed,
    /// A terminal, a device or a socket.
    Unrelated,
}

/// A history, with what was made of it.
pub(super) struct Survey {
    pub(super) history: History,
    pub(super) places: Places,
    /// For each channel.
    pub(super) roles: Vec<Role>,
    /// For each program, whether the programs that it starts were chosen by the user, rather than by a tool.
    pub(super) directs: Vec<bool>,
}

impl Survey {
    pub(super) fn of(history: History, folder: PathBuf) -> Self {
        let mut places = Places::new(folder);
        let is_installed = |channel: &Channel| channel.kind == Kind::File && places.is_installed(&channel.path);
        let installed: Vec<bool> = history.channels.iter().map(is_installed).collect();
        let scripts: HashSet<PathBuf> = history.programs.iter().filter_map(script_of).collect();
        let is_code = |id: ChannelId| {
            let channel = &history.channels[id];
            channel.is_executed
                || places::is_code(&channel.path)
                || scripts.contains(&channel.path)
                || history.readers(id).any(|reader| history.programs[reader].is_make())
        };
        let files = (0..history.channels.len()).filter(|&id| history.channels[id].kind == Kind::File);
        let own_code: BTreeSet<ChannelId> = files.filter(|&id| !installed[id] && is_code(id)).collect();
        let directs = directors(&history, &own_code);
        let named = named_by_user(&history, &directs);
        let mut files_written = vec![0; history.programs.len()];
        for (channel, _) in history.channels.iter().zip(&installed).filter(|(it, is)| it.kind == Kind::File && !**is) {
            channel.writers().for_each(|writer| files_written[writer] += 1);
        }
        let role = |(id, channel): (ChannelId, &Channel)| match channel.kind {
            Kind::Pipe | Kind::NamedPipe => Role::Pipe,
            Kind::Socket | Kind::Outside | Kind::Other => Role::Unrelated,
            _ if places::is_kernels(&channel.path) => Role::Unrelated,
            _ if channel.is_nameless => Role::Temporary,
            _ if installed[id] && (!named.contains(&channel.path) || is_code(id)) => Role::Installed,
            _ if !channel.is_old && (channel.ended_by.is_some() || is_random(&history, channel)) => Role::Temporary,
            _ if is_log(&history, id, &files_written) => Role::Log,
            _ if own_code.contains(&id) => Role::Code,
            _ if places.is_configuration(&channel.path) && !installed[id] => Role::Configuration,
            _ if channel.ended_by.is_some() => Role::Data,
            _ => match Sample::of(&channel.path).contents() {
                Contents::Records => Role::Data,
                Contents::Script => Role::Code,
                Contents::Document => Role::Configuration,
                Contents::Binary => Role::Opaque,
            },
        };
        let roles = history.channels.iter().enumerate().map(role).collect();
        Self { history, places, roles, directs }
    }

    /// Whether it can take data from one program to another.
    pub(super) fn links(&self, channel: ChannelId) -> bool {
        !matches!(self.roles[channel], Role::Log | Role::Installed | Role::Unrelated)
    }

    pub(super) fn is_wrapper(&self, program: ProgramId) -> bool {
        WRAPPERS.contains(&self.history.programs[program].name().as_str())
    }

    pub(super) fn shown(&self, channel: ChannelId) -> String {
        match &self.history.channels[channel] {
            Channel { kind: Kind::Pipe, .. } => "a pipe".into(),
            Channel { path, .. } => self.places.shown(path),
        }
    }

    /// The text of the user's code.
    pub(super) fn code(&self) -> String {
        let files = self.history.channels.iter().zip(&self.roles).filter(|(_, role)| **role == Role::Code);
        files.map(|(file, _)| Sample::of(&file.path).text().into_owned()).collect()
    }
}

fn resolve(program: &Program, word: &OsStr) -> Option<PathBuf> {
    fs::canonicalize(program.folder.join(word)).ok()
}

/// The file that an interpreter was told to run, whatever its name.
fn script_of(program: &Program) -> Option<PathBuf> {
    let (name, mut words) = (program.name(), program.words.iter().skip(1));
    let is_interpreter = INTERPRETERS.iter().any(|known| name.starts_with(known));
    let script = if SCRIPTED.contains(&name.as_str()) {
        words.skip_while(|word| *word != "-f").nth(1)
    } else {
        words.next().filter(|_| is_interpreter || (program.is_shell() && program.binary.ends_with(&name)))
    };
    resolve(program, script?)
}

fn directors(history: &History, own_code: &BTreeSet<ChannelId>) -> Vec<bool> {
    let scripts: BTreeSet<ProgramId> = own_code.iter().flat_map(|&code| history.readers(code)).collect();
    let mut directs: Vec<bool> = Vec::new();
    for (id, program) in history.programs.iter().enumerate() {
        let mut above = history.lineage(id).skip(1);
        let starter = above.find(|&above| !WRAPPERS.contains(&history.programs[above].name().as_str()));
        let is_users_line = program.is_inline_shell() && starter.is_some_and(|starter| directs[starter]);
        directs.push(id == ROOT || program.is_make() || scripts.contains(&id) || is_users_line);
    }
    directs
}

/// The files that the user's own commands name or redirect, such as `/usr/share/dict/words`.
fn named_by_user(history: &History, directs: &[bool]) -> HashSet<PathBuf> {
    let chosen = history.programs.iter().filter(|program| program.parent.is_some_and(|parent| directs[parent]));
    let named = chosen.flat_map(|program| {
        let redirected = program.streams[..2].iter().flatten().map(|&stream| history.channels[stream].path.clone());
        program.words.iter().skip(1).filter_map(|word| resolve(program, word)).chain(redirected)
    });
    named.collect()
}

/// Whether its path was drawn by `mktemp`, or holds a process id as from `$$`.
fn is_random(history: &History, file: &Channel) -> bool {
    let name = file.path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let has_id = |program: ProgramId| {
        let id = history.programs[program].process.to_string();
        name.split(|c: char| !c.is_ascii_digit()).any(|number| number == id)
    };
    // In any other name, a year or a part's number could equal the id by chance.
    let is_scratch = name.contains("tmp") || name.contains("temp") || file.path.parent() == Some(&env::temp_dir());
    file.path.ancestors().any(|above| history.random.contains_key(above))
        || (is_scratch && file.created_by.is_some_and(|creator| history.lineage(creator).any(has_id)))
}

/// A file named `.log` is still data if it is all that a program makes, as with `grep ERROR app.log > errors.log`.
fn is_log(history: &History, id: ChannelId, files_written: &[usize]) -> bool {
    let file = &history.channels[id];
    if history.readers(id).next().is_some() {
        return false;
    }
    let is_stream = |number: usize| history.programs.iter().any(|program| program.streams[number] == Some(id));
    let is_beside_data = |writer: ProgramId| {
        let pipes_on = |stdout: ChannelId| history.channels[stdout].kind == Kind::Pipe;
        let program = &history.programs[writer];
        files_written[writer] > 1 || (program.name() != "tee" && program.streams[1].is_some_and(pipes_on))
    };
    let is_shared = file.is_appended_to || file.writers().count() > 1 || file.writers().any(is_beside_data);
    let holders = (0..history.programs.len()).filter(|&program| history.programs[program].streams[1] == Some(id));
    let is_unused = file.size == 0 && holders.chain(file.created_by).any(|program| files_written[program] > 0);
    (places::is_log(&file.path) && (is_shared || is_unused))
        || (file.uses.values().all(|used| !used.wrote_data) && is_stream(2) && !is_stream(1))
}
