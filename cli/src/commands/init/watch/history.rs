//! What a watched command did: a tree of programs, and the files and pipes that they used.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    process::ExitStatus,
    sync::Arc,
};

const SHELLS: [&str; 7] = ["ash", "bash", "dash", "ksh", "mksh", "sh", "zsh"];

/// A program's parent has a lower id than it.
pub(super) type ProgramId = usize;
pub(super) type ChannelId = usize;
/// Counts events.
pub(super) type Moment = u64;

/// The shell that was given the command.
pub(super) const ROOT: ProgramId = 0;

#[derive(Default)]
pub(super) struct History {
    pub(super) programs: Vec<Program>,
    pub(super) channels: Vec<Channel>,
    /// Each folder that a program made or tried to make, with the first such program.
    pub(super) folders: BTreeMap<PathBuf, ProgramId>,
    /// The files and folders that were made as `mktemp` makes them, with the program that did so.
    pub(super) random: BTreeMap<PathBuf, ProgramId>,
}

/// One `exec`. Threads, and processes that are forked without another `exec`, count as the same program.
#[derive(Default)]
pub(super) struct Program {
    pub(super) parent: Option<ProgramId>,
    pub(super) children: Vec<ProgramId>,
    pub(super) process: i32,
    /// When its process began. Unlike the `exec`, that is in the order of the script.
    pub(super) forked: Moment,
    pub(super) words: Vec<OsString>,
    /// The name of the binary that runs it, which for a script is the interpreter.
    pub(super) binary: String,
    pub(super) folder: PathBuf,
    /// As in `/proc/PID/environ`.
    pub(super) environment: Arc<[u8]>,
    /// Its stdin, stdout and stderr when it began.
    pub(super) streams: [Option<ChannelId>; 3],
    /// Something else had already read a part of its stdin.
    pub(super) starts_midway: bool,
    /// The words such as `/dev/fd/63`, by their index.
    pub(super) substitutions: BTreeMap<usize, ChannelId>,
    /// `None` while it runs.
    pub(super) status: Option<ExitStatus>,
    pub(super) read_stdin: bool,
    pub(super) wrote_stdout: bool,
    pub(super) wrote_stderr: bool,
    /// It wrote to a pipe that nothing read any longer.
    pub(super) lost_reader: bool,
    pub(super) used_network: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Kind {
    #[default]
    File,
    Pipe,
    NamedPipe,
    Socket,
    /// One of Prober's own standard streams.
    Outside,
    /// A device, a folder, or anything else that holds no records.
    Other,
}

/// A pipe, or one version of a file. A file that is emptied or replaced becomes another channel.
#[derive(Default)]
pub(super) struct Channel {
    pub(super) kind: Kind,
    /// Where it was last.
    pub(super) path: PathBuf,
    pub(super) first_path: PathBuf,
    /// It was there before the command.
    pub(super) is_old: bool,
    /// It was made without a path, as by `O_TMPFILE`.
    pub(super) is_nameless: bool,
    pub(super) is_executed: bool,
    pub(super) is_appended_to: bool,
    pub(super) created_by: Option<ProgramId>,
    /// The program that opened it in a way that discards what a file of that name holds.
    pub(super) emptied_by: Option<ProgramId>,
    pub(super) moved_by: Vec<ProgramId>,
    /// The program that removed or replaced it.
    pub(super) ended_by: Option<ProgramId>,
    pub(super) uses: BTreeMap<ProgramId, Use>,
    /// How many bytes were written to it.
    pub(super) size: u64,
    /// The start of what shells wrote to it.
    pub(super) text: Vec<u8>,
}

/// What one program did with one channel.
#[derive(Default)]
pub(super) struct Use {
    /// Its path when the program opened it. `None` if the program inherited it.
    pub(super) opened_as: Option<PathBuf>,
    pub(super) opened_to_read: bool,
    pub(super) first_read: Option<Moment>,
    pub(super) last_write: Option<Moment>,
    /// Some write went through another descriptor than stderr.
    pub(super) wrote_data: bool,
}

impl Program {
    /// The last part of its first word.
    pub(super) fn name(&self) -> String {
        let first = self.words.first().map(Path::new).and_then(Path::file_name);
        first.unwrap_or_default().to_string_lossy().into_owned()
    }

    pub(super) fn is_shell(&self) -> bool {
        SHELLS.contains(&self.binary.as_str()) || (self.binary == "busybox" && SHELLS.contains(&self.name().as_str()))
    }

    pub(super) fn is_make(&self) -> bool {
        ["make", "gmake"].contains(&self.binary.as_str())
    }

    /// Whether it is a shell whose script is one of its words.
    pub(super) fn is_inline_shell(&self) -> bool {
        let gives_script = |word: &[u8]| word.starts_with(b"-") && !word.starts_with(b"--") && word.contains(&b'c');
        self.is_shell()
            && SHELLS.contains(&self.name().as_str())
            && self.words.iter().any(|word| gives_script(word.as_bytes()))
    }

    pub(super) fn variables(&self) -> BTreeMap<&OsStr, &OsStr> {
        let pairs = self.environment.split(|&byte| byte == 0).filter_map(|entry| {
            let (name, value) = entry.split_at(entry.iter().position(|&byte| byte == b'=')?);
            Some((OsStr::from_bytes(name), OsStr::from_bytes(&value[1..])))
        });
        pairs.collect()
    }
}

impl Channel {
    pub(super) fn writers(&self) -> impl Iterator<Item = ProgramId> {
        self.uses.iter().filter(|(_, used)| used.last_write.is_some()).map(|(&program, _)| program)
    }

    /// All that it held, if shells wrote all of it and it is short.
    pub(super) fn whole_text(&self) -> Option<&str> {
        str::from_utf8(&self.text).ok().filter(|text| text.len() as u64 == self.size && !text.contains('\0'))
    }
}

impl History {
    /// A program, and then each one above it.
    pub(super) fn lineage(&self, program: ProgramId) -> impl Iterator<Item = ProgramId> {
        std::iter::successors(Some(program), |&program| self.programs[program].parent)
    }

    pub(super) fn is_within(&self, program: ProgramId, outer: ProgramId) -> bool {
        self.lineage(program).any(|above| above == outer)
    }

    /// A program, and all that it started.
    pub(super) fn family(&self, program: ProgramId) -> Vec<&Program> {
        let (mut found, mut next) = (vec![&self.programs[program]], 0);
        while let Some(&member) = found.get(next) {
            found.extend(member.children.iter().map(|&child| &self.programs[child]));
            next += 1;
        }
        found
    }

    /// The lowest program that holds all of these.
    pub(super) fn enclosing(&self, programs: impl IntoIterator<Item = ProgramId>) -> ProgramId {
        let shared = |one, other| self.lineage(one).find(|&above| self.is_within(other, above)).unwrap_or(ROOT);
        programs.into_iter().reduce(shared).unwrap_or(ROOT)
    }

    /// A program that opens a file and starts others may only be handing it on, as a shell does for `<`.
    pub(super) fn readers(&self, channel: ChannelId) -> impl Iterator<Item = ProgramId> {
        let reads = |program: ProgramId, used: &Use| {
            used.first_read.is_some() || (used.opened_to_read && self.programs[program].children.is_empty())
        };
        self.channels[channel].uses.iter().filter(move |(id, used)| reads(**id, used)).map(|(&program, _)| program)
    }
}
