//! One program that has started, has not touched its input, and forks for each replay.

use std::{
    fs::{self, File},
    io::{self, Seek, Write},
    os::unix::{ffi::OsStrExt, fs::symlink},
    path::{Path, PathBuf},
    process::Stdio,
};

use bytes::Bytes;
use rustix::fs::{CWD, Mode};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, sink},
    net::unix::pipe::{OpenOptions, Receiver},
};

use super::super::{
    Failure,
    subsets::unwritable,
    view::{Parent, Running, View},
    watchdog::{Watchdog, Watched},
};
use crate::command::{RESIDENT_VARIABLE, Words, set_variables};

/// How much a resident may write to a stream before it is ready. Each replay repeats it.
const MOST_PREAMBLE: usize = 1 << 20;

/// What a resident starts in: all that a replay with no records would have.
pub(in super::super) struct Stage {
    pub(in super::super) view: View,
    pub(in super::super) folder: TempDir,
    /// What is fed, by dataset.
    pub(in super::super) files: Vec<(String, PathBuf)>,
    /// The paths by which the operator's settings name its inputs.
    pub(in super::super) named: Vec<PathBuf>,
    pub(in super::super) keeps_stdout: bool,
}

pub(in super::super) struct Resident {
    /// Dropped before the folder, which holds its files.
    parent: Parent,
    requests: File,
    /// What it wrote to stdout and to stderr before it was ready.
    preambles: [Bytes; 2],
    keeps_stdout: bool,
    _watched: Watched,
    _folder: TempDir,
}

/// A process that never got ready.
pub(super) struct Unready {
    pub(super) reason: String,
    /// The last statement of a Python script before which it could have been forked.
    pub(super) step: Option<u32>,
}

impl From<Failure> for Unready {
    fn from(failure: Failure) -> Self {
        Self { reason: failure.message, step: None }
    }
}

impl From<io::Error> for Unready {
    fn from(error: io::Error) -> Self {
        unwritable(error).into()
    }
}

/// The stdout and stderr of a replay, each with what comes before all that is read from it.
pub(in super::super) type Streams = [(Bytes, Receiver); 2];

impl Resident {
    pub(super) async fn start(words: &Words, stage: Stage, watchdog: &Watchdog) -> Result<Self, Unready> {
        let Stage { view, folder, files, named, keeps_stdout } = stage;
        let scratch = view.scratch().to_owned();
        let (stdin, requests) = (scratch.join("stdin"), scratch.join("requests"));
        // Reading this moves its offset, which shows the read.
        fs::write(&stdin, "\n")?;
        let mut unread = File::open(&stdin)?;
        let (given, ([stdout, stderr], [to_stdout, to_stderr])) =
            (unread.try_clone()?, open_streams(&scratch, keeps_stdout)?);
        make_fifo(&requests)?;
        let to_resident = File::options().read(true).write(true).open(&requests)?;
        let inputs = Vec::from_iter(files.iter().map(|(_, path)| path.clone()).chain([stdin]).chain(view.inputs()));
        let spellings = inputs.iter().chain(&named).map(|path| path.as_os_str().as_bytes());
        let spellings = Vec::from_iter(spellings.chain(["/dev/stdin", "/dev/fd/0"].map(str::as_bytes)));
        fs::write(scratch.join("inputs"), spellings.join(&0))?;

        let mut parent = view.spawn_parent(words, inputs, requests.clone(), |command| {
            let files = files.iter().map(|(dataset, path)| (dataset.as_str(), path.as_path()));
            set_variables(command, files, &scratch.join("spec"), "");
            command.env("PROBER_REPLAY", "1").env(RESIDENT_VARIABLE, &requests);
            command.stdin(given).stdout(Stdio::from(to_stdout)).stderr(Stdio::from(to_stderr));
        })?;
        let watched = watchdog.watch(parent.id(), &scratch);
        let mut streams = [(Vec::new(), stdout), (Vec::new(), stderr)];
        let [out, err] = &mut streams;
        let mut ready = tokio::select! {
            ready = parent.ready() => ready,
            reason = gather(out) => Err(reason),
            reason = gather(err) => Err(reason),
        };
        if unread.stream_position()? > 0 {
            ready = Err("it read its stdin".into());
        }
        let preambles = streams.map(|(mut preamble, mut stream)| {
            preamble.extend(take_waiting(&stream));
            tokio::spawn(async move { tokio::io::copy(&mut stream, &mut sink()).await });
            Bytes::from(preamble)
        });
        if let Err(reason) = ready {
            drop(parent);
            let said = String::from_utf8_lossy(&preambles[1]);
            let step = fs::read_to_string(scratch.join("step")).ok().and_then(|step| step.parse().ok());
            return Err(Unready { reason: format!("{reason}: {}", said.lines().last().unwrap_or_default()), step });
        }
        Ok(Self { parent, requests: to_resident, preambles, keeps_stdout, _watched: watched, _folder: folder })
    }

    pub(super) fn is_alive(&self) -> bool {
        self.parent.is_alive()
    }

    /// Has it fork for one replay, which sees its files through `view`.
    pub(in super::super) fn fork(
        &self,
        view: View,
        stdin: Option<&Path>,
        traceparent: &str,
    ) -> Result<(Running, Streams), Failure> {
        let scratch = view.scratch().to_owned();
        symlink(stdin.unwrap_or("/dev/null".as_ref()), scratch.join("stdin")).map_err(unwritable)?;
        let ([stdout, stderr], held) = open_streams(&scratch, self.keeps_stdout).map_err(unwritable)?;
        let running = self.parent.expect(view, held.into())?;
        // It comes from the collector, and must not pass for a second request.
        let traceparent = Some(traceparent).filter(|it| it.len() < 256 && it.bytes().all(|it| it.is_ascii_graphic()));
        let request = [scratch.as_os_str().as_bytes(), b" ", traceparent.unwrap_or_default().as_bytes(), b"\n"];
        (&self.requests).write_all(&request.concat()).map_err(unwritable)?;
        let [before_stdout, before_stderr] = self.preambles.clone();
        Ok((running, [(before_stdout, stdout), (before_stderr, stderr)]))
    }
}

fn make_fifo(path: &Path) -> io::Result<()> {
    Ok(rustix::fs::mkfifoat(CWD, path, Mode::RUSR | Mode::WUSR)?)
}

/// Makes `stdout` and `stderr` in a folder, and gives the ends that read them and the ends that write them.
fn open_streams(folder: &Path, keeps_stdout: bool) -> io::Result<([Receiver; 2], [File; 2])> {
    let open = |name: &str, is_kept: bool| {
        let path = folder.join(name);
        let reader = if is_kept {
            make_fifo(&path)?;
            OpenOptions::new().open_receiver(&path)?
        } else {
            symlink("/dev/null", &path)?;
            Receiver::from_owned_fd(io::pipe()?.0.into())?
        };
        io::Result::Ok((reader, File::options().write(true).open(&path)?))
    };
    let ((stdout, to_stdout), (stderr, to_stderr)) = (open("stdout", keeps_stdout)?, open("stderr", true)?);
    Ok(([stdout, stderr], [to_stdout, to_stderr]))
}

/// Ends only if there is too much.
async fn gather((preamble, stream): &mut (Vec<u8>, Receiver)) -> String {
    while let Ok(1..) = stream.read_buf(preamble).await {
        if preamble.len() > MOST_PREAMBLE {
            return "it wrote too much before it read its input".into();
        }
    }
    std::future::pending().await
}

/// What is in a pipe now.
pub(in super::super) fn take_waiting(pipe: &Receiver) -> Vec<u8> {
    let mut waiting = vec![0; rustix::io::ioctl_fionread(pipe).unwrap_or(0) as usize];
    let count = rustix::io::read(pipe, &mut waiting).unwrap_or(0);
    waiting.truncate(count);
    waiting
}
