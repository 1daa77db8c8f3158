//! The files as one replay sees them: subsets lie at its inputs' paths, and what it changes is private to it.
//!
//! The command is left as it is, and runs in its own folder. `guard` follows its system calls, `walk` works out which
//! file each is about, `rules` says whether the real one may be changed, and `layer` holds the private ones. Where the
//! system lets no process be followed, `locked` keeps it from changing files at all. `forks` gives each fork of a resident
//! a guard of its own.

mod forks;
mod guard;
mod layer;
mod listing;
mod locked;
mod rules;
mod walk;

use std::{
    collections::BTreeSet,
    fs::File,
    io,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
    sync::OnceLock,
    time::Duration,
};

use forks::{Fork, Forks};
use guard::Guard;
use layer::Denial;
pub(super) use layer::Filler;
use prober_syscalls::{Calls, Followed, Observer, StartError, follow};
pub(super) use rules::Isolation;
use rules::Rules;
use rustix::process::Pid;
use tokio::sync::oneshot;

use super::Failure;
use crate::{command::Words, group::Group};

/// How much less urgent than the sidecar a replay is, as `nice` counts.
const NICENESS: i32 = 5;

/// A command that has made no call about a file for this long gets all its cores back.
const TICK: Duration = Duration::from_millis(15);

const UNFOLLOWED: &str = "this system does not let the sidecar follow a replay with ptrace";
const ALLOW_PTRACE: &str = "allow ptrace, and do not run Prober under a debugger or strace";

/// Whether replays can be followed here. Kernels, containers and debuggers each forbid another step, so it is tried.
pub(super) fn can_follow() -> bool {
    static CAN: OnceLock<bool> = OnceLock::new();
    let guard = || Guard::new(Rules::new("/dev/null".into(), Isolation::Full));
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
    /// With the id of its resident.
    Forked(Fork, oneshot::Receiver<ExitStatus>, Pid),
}

/// A resident that runs in a view. Dropping it kills it, and all its forks.
pub(super) struct Parent {
    followed: Followed<Forks>,
    forks: Forks,
    ready: oneshot::Receiver<Result<(), String>>,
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
    pub(super) fn new(scratch: &Path, isolation: Isolation) -> Self {
        let scratch = scratch.canonicalize().unwrap_or_else(|_| scratch.into());
        Self { guard: Guard::new(Rules::new(scratch.clone(), isolation)), scratch, folders: Vec::new() }
    }

    pub(super) fn scratch(&self) -> &Path {
        &self.scratch
    }

    /// Where files and folders have been placed.
    pub(super) fn inputs(&self) -> impl Iterator<Item = PathBuf> {
        self.guard.rules.layer.promised().chain(self.folders.iter().map(|(path, _)| path)).cloned()
    }

    /// How many replays like this one can run at once.
    pub(super) fn room(&self) -> u32 {
        self.guard.footprint.room()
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

    /// Gives its guard as a command is to find it, and its scratch folder.
    fn open(self) -> Result<(Guard, PathBuf), Failure> {
        let Self { mut guard, scratch, folders } = self;
        for (path, filler) in folders {
            filler(&guard.rules.layer.twin(&path)).map_err(Failure::refused)?;
        }
        guard.rules.marks_at_start = guard.rules.layer.marks;
        Ok((guard, scratch))
    }

    /// Starts the command as the leader of a process group. `set_up` gives it its variables and streams.
    pub(super) fn spawn(self, words: &Words, set_up: impl FnOnce(&mut Command)) -> Result<Running, Failure> {
        let (mut guard, scratch) = self.open()?;
        let mut command = words.command();
        set_up(&mut command);
        if !can_follow() {
            let group = locked::spawn(command, &scratch).ok_or_else(|| {
                Failure::refused(format!(
                    "no file could be protected from it, since {UNFOLLOWED}, and has no Landlock: {ALLOW_PTRACE}"
                ))
            })?;
            let group = group.map_err(|cause| unstarted(words, cause))?;
            make_nice(group.id);
            return Ok(Running(Kind::Locked(group, guard.into()), scratch));
        }
        let (exit, exited) = oneshot::channel();
        guard.exit = Some(exit);
        Ok(Running(Kind::Followed(start_followed(words, command, guard)?, exited), scratch))
    }

    /// As `spawn`, for a resident. It is ready once it opens `requests`, and must not reach for its `inputs`.
    pub(super) fn spawn_parent(
        mut self,
        words: &Words,
        inputs: Vec<PathBuf>,
        requests: PathBuf,
        set_up: impl FnOnce(&mut Command),
    ) -> Result<Parent, Failure> {
        self.note_reads();
        let (mut guard, mut command) = (self.open()?.0, words.command());
        guard.untouchable = inputs.iter().map(|input| guard.locate(input)).collect::<Result<_, _>>()?;
        set_up(&mut command);
        let (forks, ready) = Forks::new(guard, requests);
        Ok(Parent { followed: start_followed(words, command, forks.clone())?, forks, ready })
    }
}

fn start_followed<O: Observer>(words: &Words, mut command: Command, observer: O) -> Result<Followed<O>, Failure> {
    command.process_group(0);
    let followed = follow(command, Calls::AboutFiles, observer).map_err(|error| match error {
        StartError::Io(cause) => unstarted(words, cause),
        StartError::Forbidden => Failure::refused(format!("{UNFOLLOWED}: {ALLOW_PTRACE}")),
    })?;
    make_nice(followed.id());
    let tick = followed.ticker();
    tokio::spawn(async move {
        while tick() {
            tokio::time::sleep(TICK).await;
        }
    });
    Ok(followed)
}

fn unstarted(words: &Words, cause: io::Error) -> Failure {
    Failure::failed(words.unstarted(cause).to_string())
}

fn make_nice(group: Pid) {
    let own = rustix::process::getpriority_process(None).unwrap_or(0);
    let _ = rustix::process::setpriority_pgrp(Some(group), own + NICENESS);
}

impl Parent {
    pub(super) fn id(&self) -> Pid {
        self.followed.id()
    }

    /// Waits until it takes requests, or says why it never will.
    pub(super) async fn ready(&mut self) -> Result<(), String> {
        (&mut self.ready).await.map_err(|error| error.to_string())?
    }

    pub(super) fn is_alive(&self) -> bool {
        self.forks.is_alive()
    }

    /// Gives `view` to the process that opens `stdin` in its scratch folder. `held` is kept open until that ends.
    pub(super) fn expect(&self, view: View, held: Vec<File>) -> Result<Running, Failure> {
        let ((mut guard, scratch), (exit, exited)) = (view.open()?, oneshot::channel());
        guard.exit = Some(exit);
        let fork = self.forks.expect(guard, scratch.join("stdin"), held)?;
        Ok(Running(Kind::Forked(fork, exited, self.id()), scratch))
    }
}

impl Running {
    pub(super) fn id(&self) -> Pid {
        match &self.0 {
            Kind::Followed(followed, _) => followed.id(),
            Kind::Locked(group, _) => group.id,
            Kind::Forked(.., resident) => *resident,
        }
    }

    /// Ends if it is a fork, and waits for what will not come.
    pub(super) fn stuck(&self) -> impl Future<Output = ()> + use<> {
        let stuck = if let Kind::Forked(fork, ..) = &self.0 { Some(fork.stuck()) } else { None };
        async {
            match stuck {
                Some(stuck) => stuck.await,
                None => std::future::pending().await,
            }
        }
    }

    /// Waits for the command's own process, and kills what it left behind.
    pub(super) async fn wait(&mut self) -> io::Result<ExitStatus> {
        match &mut self.0 {
            Kind::Followed(followed, exited) => exited.await.map_err(io::Error::other).inspect(|_| followed.kill()),
            Kind::Locked(group, _) => group.wait_and_clear().await,
            Kind::Forked(fork, exited, _) => exited.await.map_err(io::Error::other).inspect(|_| fork.kill()),
        }
    }

    /// After `wait`: gives the view as the command left it, or fails if protecting a file got in the command's way.
    pub(super) fn finish(self, stderr: &str) -> Result<View, Failure> {
        let mut guard = match self.0 {
            Kind::Followed(followed, _) => followed.join().map_err(|error| Failure::failed(error.to_string()))?,
            Kind::Forked(fork, ..) => fork.finish().ok_or_else(|| Failure::failed("its resident has ended"))?,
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
