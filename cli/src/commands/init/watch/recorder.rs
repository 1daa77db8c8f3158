//! Turns a command's system calls into its history.

use std::{
    collections::{HashMap, HashSet},
    ffi::OsString,
    fs, mem,
    path::{Path, PathBuf},
    process::ExitStatus,
    sync::Arc,
};

use prober_syscalls::{Call, FileCall, Named, Task};

use super::{
    calls::{self, Transfer},
    channels::Channels,
    history::{ChannelId, History, Kind, Moment, Program, ProgramId},
};

/// A longer here-document is not worth copying into a command.
const TEXT_BYTES: u64 = 16 << 10;

/// They make private folders as `mktemp` does, but under names that they were given.
const COPIERS: [&str; 6] = ["cp", "install", "mkdir", "mv", "rsync", "tar"];

#[derive(Default)]
pub(super) struct Recorder {
    history: History,
    channels: Channels,
    tasks: HashMap<Task, Running>,
    /// Most programs share one of a few environments.
    environments: HashSet<Arc<[u8]>>,
    /// The words of the first program, whose `exec` is not shown.
    command: Vec<OsString>,
    now: Moment,
}

#[derive(Default)]
struct Running {
    program: Option<ProgramId>,
    /// The programs that this process has been, which all end with it.
    has_been: Vec<ProgramId>,
    forked: Moment,
    /// What the `execve` in progress asks for.
    next_words: Vec<OsString>,
    /// The file that is being opened held nothing, or was not there.
    opens_empty: bool,
}

impl Recorder {
    pub(super) fn new(command: Vec<OsString>) -> Self {
        Self { command, channels: Channels::new(), ..Self::default() }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Gives the history so far, and records nothing more.
    pub(super) fn finish(&mut self) -> History {
        let Self { history, channels, .. } = mem::take(self);
        History { channels: channels.all, ..history }
    }

    pub(super) fn started(&mut self, parent: Task, child: Task) {
        self.now += 1;
        let Some(program) = self.tasks.get(&parent).map(|parent| parent.program) else { return };
        self.tasks.insert(child, Running { program, forked: self.now, ..Running::default() });
    }

    pub(super) fn executed(&mut self, task: Task) {
        if !self.command.is_empty() {
            self.tasks.insert(task, Running { next_words: mem::take(&mut self.command), ..Running::default() });
        }
        let (id, Some(running)) = (self.history.programs.len(), self.tasks.get_mut(&task)) else { return };
        let link = |entry| fs::read_link(task.entry(entry)).unwrap_or_default();
        let environment: Arc<[u8]> = fs::read(task.entry("environ")).unwrap_or_default().into();
        self.environments.insert(environment.clone());
        let mut behind = |descriptor| self.channels.behind(&task.descriptor(descriptor));
        let words = mem::take(&mut running.next_words);
        let substituted = words.iter().enumerate().filter_map(|(index, word)| {
            let word = word.to_str()?;
            let descriptor = word.strip_prefix("/dev/fd/").or(word.strip_prefix("/proc/self/fd/"))?;
            Some((index, behind(descriptor.parse().ok()?)?))
        });
        let program = Program {
            parent: running.program.replace(id),
            process: task.0,
            forked: running.forked,
            substitutions: substituted.collect(),
            streams: [0, 1, 2].map(behind),
            words,
            binary: link("exe").file_name().unwrap_or_default().to_string_lossy().into_owned(),
            folder: link("cwd"),
            environment: self.environments.get(&environment).cloned().unwrap_or(environment),
            starts_midway: task.field("fdinfo/0", "pos:").is_some_and(|position| position != "0"),
            ..Program::default()
        };
        running.has_been.push(id);
        if let Some(parent) = program.parent {
            self.history.programs[parent].children.push(id);
        }
        self.history.programs.push(program);
    }

    pub(super) fn ended(&mut self, task: Task, status: ExitStatus) {
        for program in self.tasks.remove(&task).map(|running| running.has_been).unwrap_or_default() {
            self.history.programs[program].status = Some(status);
        }
    }

    /// Notes what the call is about to change.
    pub(super) fn enter(&mut self, task: Task, call: &Call) -> Option<()> {
        let running = self.tasks.get_mut(&task)?;
        match FileCall::of(call)? {
            FileCall::Look(named) if [libc::SYS_execve, libc::SYS_execveat].contains(&call.number) => {
                running.next_words = calls::words_of(task, call).unwrap_or_default();
                let file = self.channels.at(&fs::canonicalize(calls::path_of(task, call, named)?).ok()?)?;
                self.channels.all[file].is_executed = true;
            }
            FileCall::Open(named, flags) if flags & libc::O_ACCMODE != libc::O_RDONLY || flags & libc::O_CREAT != 0 => {
                let file = calls::path_of(task, call, named).and_then(|path| fs::metadata(path).ok());
                running.opens_empty = file.is_none_or(|file| file.len() == 0);
            }
            FileCall::Open(..) => running.opens_empty = false,
            FileCall::Rename { from, .. } => _ = self.channels.at(&calls::path_of(task, call, from)?),
            FileCall::Socket { binds: false } => {
                self.history.programs[running.program?].used_network |= calls::is_to_network(task, call);
            }
            _ => {}
        }
        Some(())
    }

    pub(super) fn leave(&mut self, task: Task, call: &Call, result: i64) -> Option<()> {
        let program = self.tasks.get(&task)?.program?;
        self.now += 1;
        if let Some(transfer) = Transfer::of(call) {
            self.history.programs[program].lost_reader |= result == -i64::from(libc::EPIPE);
            let count = u64::try_from(result).ok().map(|count| if transfer.is_uncounted { 1 } else { count })?;
            transfer.from.map(|descriptor| self.read(task, program, descriptor, count));
            return self.write(task, call, program, transfer.to.filter(|_| count > 0)?, count);
        }
        let path = |named| calls::path_of(task, call, named);
        match FileCall::of(call)? {
            FileCall::Make(named) if result == 0 || result == -i64::from(libc::EEXIST) => {
                let folder = path(named).filter(|path| path.is_dir())?;
                let is_private = result == 0 && call.arguments[named.argument + 1] as u32 == 0o700;
                if is_private && !COPIERS.contains(&self.history.programs[program].binary.as_str()) {
                    self.history.random.insert(folder.clone(), program);
                }
                self.history.folders.entry(folder).or_insert(program);
            }
            _ if result < 0 => {}
            FileCall::Open(named, flags) => self.open(task, call, program, (named, flags), result as i32)?,
            FileCall::Remove(named) => self.channels.remove(&path(named)?, program),
            FileCall::Rename { from, to, .. } => self.channels.rename(&path(from)?, &path(to)?, program),
            FileCall::Link { from, to } => self.link(path(from), &path(to)?, program)?,
            FileCall::Truncate(named) if call.arguments[1] == 0 => {
                let file = self.channels.at(&path(named)?)?;
                self.empty(file, program);
            }
            FileCall::TruncateOpen(descriptor) if call.number == libc::SYS_ftruncate && call.arguments[1] == 0 => {
                let file = self.channels.behind(&task.descriptor(descriptor))?;
                self.empty(file, program);
            }
            _ => {}
        }
        Some(())
    }

    fn empty(&mut self, file: ChannelId, program: ProgramId) -> ChannelId {
        let opened_as = self.channels.all[file].uses.get(&program).and_then(|used| used.opened_as.clone());
        let fresh = self.channels.start_afresh(file, program);
        self.channels.all[fresh].emptied_by = Some(program);
        self.channels.all[fresh].uses.entry(program).or_default().opened_as = opened_as;
        fresh
    }

    fn open(&mut self, task: Task, call: &Call, program: ProgramId, how: (Named, i32), descriptor: i32) -> Option<()> {
        let (named, flags) = how;
        let has = |wanted: i32| flags & wanted == wanted;
        let mut id = self.channels.behind(&task.descriptor(descriptor))?;
        if self.channels.all[id].kind != Kind::File || has(libc::O_PATH) {
            return None;
        }
        if has(libc::O_TRUNC) {
            id = self.empty(id, program);
        }
        let file = &mut self.channels.all[id];
        if self.tasks.get(&task)?.opens_empty && file.is_old {
            (file.is_old, file.created_by) = (false, Some(program));
        }
        if has(libc::O_RDWR | libc::O_CREAT | libc::O_EXCL) && call.arguments[named.argument + 2] as u32 == 0o600 {
            self.history.random.insert(file.path.clone(), program);
        }
        file.is_appended_to |= has(libc::O_APPEND);
        let used = file.uses.entry(program).or_default();
        used.opened_as.get_or_insert_with(|| file.path.clone());
        used.opened_to_read |= flags & (libc::O_ACCMODE | libc::O_CREAT) == libc::O_RDONLY;
        Some(())
    }

    /// A second name counts as a copy, since a replay replaces a file under one name only.
    fn link(&mut self, from: Option<PathBuf>, to: &Path, program: ProgramId) -> Option<()> {
        if let Some(original) = from.as_deref().and_then(|from| self.channels.at(from)) {
            let used = self.channels.all[original].uses.entry(program).or_default();
            (used.opened_as, used.first_read) = (from, used.first_read.or(Some(self.now)));
        }
        let copy = self.channels.at(to)?;
        let copy = &mut self.channels.all[copy];
        (copy.is_old, copy.created_by, copy.size) = (false, Some(program), 1);
        let used = copy.uses.entry(program).or_default();
        (used.opened_as, used.last_write, used.wrote_data) = (Some(to.into()), Some(self.now), true);
        Some(())
    }

    fn read(&mut self, task: Task, program: ProgramId, descriptor: i32, count: u64) -> Option<()> {
        let id = self.channels.behind(&task.descriptor(descriptor))?;
        let reader = &mut self.history.programs[program];
        reader.read_stdin |= reader.streams[0] == Some(id);
        let channel = &mut self.channels.all[id];
        if count > 0 || channel.kind != Kind::Outside {
            channel.uses.entry(program).or_default().first_read.get_or_insert(self.now);
        }
        Some(())
    }

    fn write(&mut self, task: Task, call: &Call, program: ProgramId, descriptor: i32, count: u64) -> Option<()> {
        let writer = &mut self.history.programs[program];
        // This is how one `make` hands a job slot to another.
        if writer.is_make() && descriptor > 2 && count == 1 {
            return None;
        }
        let id = self.channels.behind(&task.descriptor(descriptor))?;
        writer.wrote_stdout |= descriptor == 1 && writer.streams[1] == Some(id);
        writer.wrote_stderr |= descriptor == 2;
        let channel = &mut self.channels.all[id];
        channel.size += count;
        let used = channel.uses.entry(program).or_default();
        used.last_write = Some(self.now);
        used.wrote_data |= descriptor != 2;
        if call.number == libc::SYS_write && channel.size <= TEXT_BYTES && writer.is_shell() {
            let mut bytes = vec![0; count as usize];
            task.read(call.arguments[1], &mut bytes).ok()?;
            channel.text.extend(bytes);
        }
        Some(())
    }
}
