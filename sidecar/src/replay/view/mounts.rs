//! Covers files with others, in a mount namespace that only one replay sees.
//!
//! A process with threads cannot enter a user namespace, and code between fork and exec is unsafe. So this program is
//! started afresh with `REQUEST`, makes the mounts, and then becomes the operator, with the same process id.

use std::{
    convert::Infallible,
    env,
    ffi::OsString,
    fs::{self, File},
    io,
    os::unix::{fs::FileTypeExt, process::CommandExt},
    path::{self, Path, PathBuf},
    process::{ExitCode, Stdio},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use rustix::{
    mount::{MountPropagationFlags, mount_bind, mount_change},
    process::{getegid, geteuid},
    thread::UnshareFlags,
};

use crate::{Error, command::Words, scratch};

/// The first argument. Then come a file for the report of a failure, the pairs to mount, `--` and the command.
const REQUEST: &str = "__replay-view";

/// Whether this program's `main` answers `REQUEST`. Another program that links the library may not.
static ANSWERS_REQUEST: AtomicBool = AtomicBool::new(false);

/// Lets replays use mount namespaces. A program that serves replays calls this first in `main`, before it has any
/// thread, and exits with the code if there is one. Without the call, replays do as where namespaces are not allowed.
pub fn enter_view_if_asked() -> Option<ExitCode> {
    let mut arguments = env::args_os().skip(1);
    if arguments.next().is_none_or(|first| first != REQUEST) {
        ANSWERS_REQUEST.store(true, Ordering::Relaxed);
        return None;
    }
    let report = arguments.next().unwrap_or_default();
    let pairs: Vec<OsString> = arguments.by_ref().take_while(|argument| argument != "--").collect();
    let words = Words::here(arguments.collect());
    let error = match mount_privately(&pairs).map_err(Error::io("put the subset at its input's path")) {
        // With no command, the question was only whether mounts are allowed.
        Ok(()) if words.words.is_empty() => return Some(ExitCode::SUCCESS),
        Ok(()) => {
            let Err(error) = words.spawn(|mut command| Err::<Infallible, _>(command.env("PROBER_REPLAY", "1").exec()));
            error
        }
        Err(error) => error,
    };
    // Any exit status could be one that the operator's settings count as success.
    let _ = fs::write(report, error.to_string());
    Some(ExitCode::from(125))
}

#[expect(deprecated, reason = "`unshare` is unsound only with the flag FILES, and its successor is unsafe")]
fn mount_privately(pairs: &[OsString]) -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    if user.is_root() {
        // In a user namespace, root would lose its access to other users' files.
        rustix::thread::unshare(UnshareFlags::NEWNS)?;
    } else {
        rustix::thread::unshare(UnshareFlags::NEWUSER | UnshareFlags::NEWNS)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("{0} {0} 1", user.as_raw()))?;
        fs::write("/proc/self/gid_map", format!("{0} {0} 1", group.as_raw()))?;
    }
    // Otherwise the mounts could spread to the namespace that everyone else sees.
    mount_change("/", MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC)?;
    pairs.as_chunks().0.iter().try_for_each(|[stand_in, real]| Ok(mount_bind(stand_in, real)?))
}

/// A mount needs something to cover. Covering a device, such as /dev/null, would change more than the input.
pub(super) fn can_cover(real: &Path) -> bool {
    let found = real.canonicalize().and_then(fs::metadata);
    found.is_ok_and(|found| found.is_file() || found.file_type().is_fifo()) && are_allowed()
}

/// Kernels, containers and security modules each forbid a different step, so all the steps are tried, once.
fn are_allowed() -> bool {
    static ALLOWED: OnceLock<bool> = OnceLock::new();
    let attempt = || {
        let scratch = scratch::folder().ok()?;
        let (file, mut mounts) = (scratch.path().join("file"), Mounts::new(scratch.path()));
        File::create(&file).ok()?;
        mounts.cover(&file, &file);
        let words = mounts.around(&Words::here(Vec::new())).ok()?;
        words
            .spawn(|mut command| command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status())
            .ok()
    };
    ANSWERS_REQUEST.load(Ordering::Relaxed) && *ALLOWED.get_or_init(|| attempt().is_some_and(|status| status.success()))
}

/// The mounts of one replay.
pub(super) struct Mounts {
    /// Each stand-in, followed by the file that it covers.
    pairs: Vec<PathBuf>,
    report: PathBuf,
}

impl Mounts {
    pub(super) fn new(scratch: &Path) -> Self {
        Self { pairs: Vec::new(), report: scratch.join("not-started") }
    }

    pub(super) fn cover(&mut self, real: &Path, stand_in: &Path) {
        self.pairs.extend([stand_in.into(), real.into()]);
    }

    /// A command that makes the mounts, if there are any, and then becomes `words`.
    pub(super) fn around(&self, words: &Words) -> io::Result<Words> {
        let mut whole = words.clone();
        if !self.pairs.is_empty() {
            let mut request = vec!["/proc/self/exe".into(), REQUEST.into(), self.report.clone().into()];
            for path in &self.pairs {
                request.push(path::absolute(path)?.into());
            }
            whole.words.splice(..0, request.into_iter().chain(["--".into()]));
        }
        Ok(whole)
    }

    /// Once that command has ended: fails if it never became the operator, or if a mount got in the operator's way.
    pub(super) fn check(&self, stderr: &str) -> Result<(), String> {
        if self.pairs.is_empty() {
            return Ok(());
        }
        // A covered file cannot be renamed or removed, and a script may carry on and succeed after that has failed.
        if let Some(line) = stderr.lines().find(|line| line.to_lowercase().contains("resource busy")) {
            return Err(format!(
                "it seems to rename or remove its input's file, which a replay cannot do ({line}): have the command \
                 use the file that PROBER_IN_<NAME> names"
            ));
        }
        fs::read_to_string(&self.report).map_or(Ok(()), Err)
    }
}
