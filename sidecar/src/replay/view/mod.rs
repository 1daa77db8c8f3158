//! The files as one replay sees them: subsets lie at its inputs' paths, and what it changes is private to it.
//!
//! The command is left as it is, and runs in its own folder. `guard` follows its system calls, `walk` works out which
//! file each is about, `rules` says whether the real one may be changed, and `layer` holds the private ones. Where the
//! system lets no process be followed, `locked` keeps it from changing files at all.

mod guard;
mod layer;
mod listing;
mod locked;
mod rules;
mod walk;

use std::{
    collections::BTreeSet,
    io,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
    sync::OnceLock,
};

use guard::Guard;
use layer::Denial;
pub(super) use layer::Filler;
use prober_syscalls::{Calls, Followed, StartError, follow};
use rules::Rules;
use rustix::process::Pid;
use tokio::sync::oneshot;

use super::Failure;
use crate::{command::Words, group::Group};

const UNFOLLOWED: &str = "this system does not let the sidecar follow a replay with ptrace";
const ALLOW_PTRACE: &str = "allow ptrace, and do not run Prober under a debugger or strace";

/// Whether replays can be followed here. Kernels, containers and debuggers each forbid another step, so it is tried.
pub(super) fn can_follow() -> bool {
    static CAN: OnceLock<bool> = OnceLock::new();
    let guard = || Guard::new(Rules::new("/dev/null".into(), true));
    // No program is needed to see whether it would have been followed.
    let attempt = || follow(Command::new("/dev/null"), Calls::AboutFiles, guard()).err();
    *CAN.get_or_init(|| !matches!(attempt(), Some(StartError::Forbidden)))
}

pub(super) struct View {
    guard: Guard,
    scratch: PathBuf,
    /// Those that are still to be written.
    folders: Vec<(PathBuf, Filler)>,
}

/// A command that runs in a view. Dropping it kills all that it started.
pub(super) struct Running(Kind, PathBuf);

enum Kind {
    Followed(Followed<Guard>, oneshot::Receiver<ExitStatus>),
    Locked(Group, Box<Guard>),
}

impl From<Denial> for Failure {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::Refusal(reason) => Self::refused(reason),
            Denial::Error(error) => {
                Self::failed(format!("a file of it has no usable path: {}", io::Error::from_raw_os_error(error)))
            }
        }
    }
}

impl View {
    /// It keeps its files in `scratch`, which must outlive it.
    pub(super) fn new(scratch: &Path, is_isolated: bool) -> Self {
        let scratch = scratch.canonicalize().unwrap_or_else(|_| scratch.into());
        Self { guard: Guard::new(Rules::new(scratch.clone(), is_isolated)), scratch, folders: Vec::new() }
    }

    /// Fails if the replay is known to need a file of its own at `path`, and cannot have one.
    pub(super) fn require(path: &Path) -> Result<(), Failure> {
        let path = path.display();
        let refusal =
            || format!("it uses {path} by name, and {UNFOLLOWED}, so it would get the real file: {ALLOW_PTRACE}");
        if can_follow() { Ok(()) } else { Err(Failure::refused(refusal())) }
    }

    /// The one spelling of a file's path.
    pub(super) fn locate(&mut self, path: &Path) -> Result<PathBuf, Failure> {
        Ok(self.guard.locate(path)?)
    }

    /// Makes the replay find what `filler` writes at a path that `locate` gave.
    pub(super) fn place(&mut self, path: &Path, filler: Filler) -> Result<(), Failure> {
        let rules = &mut self.guard.rules;
        // Covering a device such as /dev/null would change more than the input, and /dev/fd/3 is a pipe of the past.
        let is_file = !path.starts_with("/dev") || path.starts_with("/dev/shm");
        if is_file && !rules.is_exempt(path) && !path.is_dir() {
            rules.layer.promise(path, filler)?;
        }
        Ok(())
    }

    /// Leads one spelling of a path to a scratch file. It is for a descriptor, whose path differs in each process.
    pub(super) fn alias(&mut self, spelling: &Path, to: &Path) {
        self.guard.aliases.insert(spelling.into(), to.into());
    }

    /// As `place`, for a folder. It is written when the command starts, whether or not that looks there.
    pub(super) fn place_folder(&mut self, path: &Path, filler: Filler) -> Result<(), Failure> {
        self.clear(path)?;
        self.folders.push((path.into(), filler));
        Ok(())
    }

    /// Makes the replay find nothing at a path, in a folder that is there.
    pub(super) fn clear(&mut self, path: &Path) -> Result<(), Failure> {
        let layer = &mut self.guard.rules.layer;
        layer.make_way(path)?;
        Ok(layer.clear(path)?)
    }

    /// Where the replay's version of a file lies, whether or not there is one.
    pub(super) fn version_of(&mut self, file: &Path) -> Result<PathBuf, Failure> {
        let path = self.guard.locate(file)?;
        self.guard.rules.layer.fill(&path)?;
        Ok(self.guard.rules.layer.place(&path))
    }

    /// The files that the replay wrote, other than by appending, and that are there.
    pub(super) fn written(&self) -> impl Iterator<Item = &Path> {
        let rules = &self.guard.rules;
        let is_kept = |path: &&Path| !rules.is_exempt(path) && rules.layer.found(path).is_some_and(|it| it.is_file());
        rules.written.iter().map(PathBuf::as_path).filter(is_kept)
    }

    /// Whether the replay has reached for a file that was placed.
    pub(super) fn has_used(&mut self, file: &Path) -> bool {
        self.guard.locate(file).is_ok_and(|path| !self.guard.rules.layer.is_unfilled(&path))
    }

    /// From now on, `read` gives the real files that the replay opens for reading.
    pub(super) fn note_reads(&mut self) {
        self.guard.rules.read = Some(BTreeSet::new());
    }

    pub(super) fn read(&self) -> impl Iterator<Item = &Path> {
        self.guard.rules.read.iter().flatten().map(PathBuf::as_path).filter(|path| path.is_file())
    }

    /// Starts the command as the leader of a process group. `set_up` gives it its variables and streams.
    pub(super) fn spawn(self, words: &Words, set_up: impl FnOnce(&mut Command)) -> Result<Running, Failure> {
        let Self { mut guard, scratch, folders } = self;
        for (path, filler) in folders {
            filler(&guard.rules.layer.twin(&path)).map_err(Failure::refused)?;
        }
        guard.rules.marks_at_start = guard.rules.layer.marks;
        let mut command = words.command();
        set_up(&mut command);
        let unstarted = |cause| Failure::failed(words.unstarted(cause).to_string());
        if !can_follow() {
            let group = locked::spawn(command, &scratch).ok_or_else(|| {
                Failure::refused(format!(
                    "no file could be protected from it, since {UNFOLLOWED}, and has no Landlock: {ALLOW_PTRACE}"
                ))
            })?;
            return Ok(Running(Kind::Locked(group.map_err(unstarted)?, guard.into()), scratch));
        }
        let (exit, exited) = oneshot::channel();
        guard.exit = Some(exit);
        command.process_group(0);
        match follow(command, Calls::AboutFiles, guard) {
            Ok(followed) => Ok(Running(Kind::Followed(followed, exited), scratch)),
            Err(StartError::Io(cause)) => Err(unstarted(cause)),
            Err(StartError::Forbidden) => Err(Failure::refused(format!("{UNFOLLOWED}: {ALLOW_PTRACE}"))),
        }
    }
}

impl Running {
    pub(super) fn id(&self) -> Pid {
        match &self.0 {
            Kind::Followed(followed, _) => followed.id(),
            Kind::Locked(group, _) => group.id,
        }
    }

    /// Waits for the command's own process, and kills what it left behind.
    pub(super) async fn wait(&mut self) -> io::Result<ExitStatus> {
        match &mut self.0 {
            Kind::Followed(followed, exited) => exited.await.map_err(io::Error::other).inspect(|_| followed.kill()),
            Kind::Locked(group, _) => group.wait_and_clear().await,
        }
    }

    /// After `wait`: gives the view as the command left it, or fails if protecting a file got in the command's way.
    pub(super) fn finish(self, stderr: &str) -> Result<View, Failure> {
        let mut guard = match self.0 {
            Kind::Followed(followed, _) => followed.join().map_err(|error| Failure::failed(error.to_string()))?,
            Kind::Locked(_, guard) => match stderr.lines().rfind(|line| line.contains("ermission denied")) {
                None => *guard,
                Some(line) => {
                    return Err(Failure::refused(format!(
                        "it writes a file, which it may not while {UNFOLLOWED}: {ALLOW_PTRACE}. It said: {line}"
                    )));
                }
            },
        };
        guard
            .refusal
            .take()
            .map_or(Ok(View { guard, scratch: self.1, folders: Vec::new() }), |reason| Err(Failure::refused(reason)))
    }
}
