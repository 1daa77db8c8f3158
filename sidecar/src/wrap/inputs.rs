//! Sees what an operator reads, without changing how it reads.

use std::{
    env,
    fs::{self, File, Metadata},
    io::{self, PipeReader, PipeWriter, Seek},
    os::{
        fd::{AsFd, AsRawFd},
        unix::{
            ffi::OsStrExt,
            fs::{FileExt, MetadataExt},
        },
    },
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use prober_proto::v1;
use rustix::io::FdFlags;

use super::streams::close_stdin;
use crate::{
    Error, Input,
    capture::{READ_BYTES, Tap},
    command::{Words, has_word},
    pump::{Latch, Pump, Stopped, enlarge, write_all},
    settings::input_variable,
};

/// How often a file is looked at for more.
const POLL: Duration = Duration::from_millis(100);

/// How one input is seen.
pub(super) enum Feed {
    /// The operator reads the file itself, and the sidecar reads it too.
    Beside { file: File, offset: u64, was: Metadata },
    /// It can be read only once, so it goes through the sidecar: from a FIFO, or else from stdin.
    Through { fifo: Option<PathBuf>, to: PipeWriter },
    /// Reading it would take records from the operator.
    Unseen,
}

/// What the operator must be given so that its inputs can be seen.
#[derive(Default)]
pub(super) struct Plumbing {
    pub(super) stdin: Option<PipeReader>,
    pub(super) files: Vec<(String, PathBuf)>,
    /// Open until the operator has started and inherited them.
    inherited: Vec<PipeReader>,
    /// Some input is known to be stdin.
    is_stdin_taken: bool,
}

impl Plumbing {
    pub(super) fn new(inputs: &[Input]) -> Self {
        Self { is_stdin_taken: inputs.iter().any(|input| input.file.is_none()), ..Self::default() }
    }

    /// Also completes what the collector is told of the input.
    pub(super) fn add(
        &mut self,
        input: &Input,
        described: &mut v1::Input,
        words: &mut Words,
        reads_variables: bool,
    ) -> Result<Feed, Error> {
        let Some(path) = &input.file else { return self.add_stdin(described).map_err(Error::io("read stdin")) };
        let unusable = |cause: String| {
            Error::Settings(format!("cannot read --input {}={}: {cause}", input.dataset, path.display()))
        };
        let was = fs::metadata(path).map_err(|error| unusable(error.to_string()))?;
        if was.is_dir() {
            return Err(unusable("it is a folder: name a file".into()));
        }
        let is_stdin = stdin_file().and_then(|stdin| stdin.metadata()).is_ok_and(|stdin| is_same(&stdin, &was));
        // A word that equals the file's name may be a pattern, so it does not show that stdin goes unread. A replay
        // has the subset in both places, which is right unless stdin is another input or is partly read.
        let is_partly_read = || stdin_file().and_then(|mut stdin| stdin.stream_position()).is_ok_and(|at| at > 0);
        described.by_name = !is_stdin || (words.mentions(path) && (self.is_stdin_taken || is_partly_read()));
        self.is_stdin_taken |= !described.by_name;
        self.files.push((input.dataset.clone(), path.clone()));
        if !described.by_name {
            return self.add_stdin(&mut v1::Input::default()).map_err(Error::io("read stdin"));
        }
        if was.is_file() {
            let file = File::open(path).map_err(|error| unusable(error.to_string()))?;
            return Ok(Feed::Beside { file, offset: 0, was });
        }
        if !words.mentions(path) && !reads_variables {
            return Ok(Feed::Unseen);
        }
        let (reader, to) = io::pipe().map_err(Error::io("make a pipe"))?;
        rustix::io::fcntl_setfd(&reader, FdFlags::empty()).map_err(|error| unusable(error.to_string()))?;
        let stand_in = PathBuf::from(format!("/dev/fd/{}", reader.as_raw_fd()));
        // A FIFO can be read only once, so a command that opens it by name must be led to the pipe. One that uses the
        // variable does not open it by name as well.
        let variable = input_variable(&input.dataset);
        if !words.words.iter().any(|word| has_word(word.as_bytes(), &variable)) {
            words.replace(path, stand_in.as_os_str());
        }
        self.files.push((input.dataset.clone(), stand_in));
        self.inherited.push(reader);
        Ok(Feed::Through { fifo: Some(path.clone()), to })
    }

    fn add_stdin(&mut self, described: &mut v1::Input) -> io::Result<Feed> {
        let mut file = stdin_file()?;
        let was = file.metadata()?;
        if was.is_file() {
            let offset = file.stream_position()?;
            if let Some(name) = name_of_stdin(&was).filter(|_| offset == 0) {
                described.file = name.to_string_lossy().into_owned();
            }
            return Ok(Feed::Beside { file, offset, was });
        }
        let (reader, to) = io::pipe()?;
        enlarge(&to);
        enlarge(&file);
        self.stdin = Some(reader);
        Ok(Feed::Through { fifo: None, to })
    }
}

fn stdin_file() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

fn is_same(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn name_of_stdin(stdin: &Metadata) -> Option<PathBuf> {
    let path = fs::read_link("/proc/self/fd/0").ok()?;
    fs::metadata(&path).ok().filter(|named| is_same(named, stdin))?;
    Some(path.strip_prefix(env::current_dir().ok()?).unwrap_or(&path).to_owned())
}

impl Feed {
    /// Captures the input. Once the operator has `ended`, the rest of a file gets `patience`.
    pub(super) fn run(self, tap: Tap, ended: &Latch, patience: Option<Duration>) {
        match self {
            Self::Beside { file, offset, was } => read_beside(&file, offset, &was, tap, ended, patience),
            Self::Through { fifo: Some(path), to } => pass_fifo(&path, to, tap),
            Self::Through { fifo: None, to } => {
                pass(io::stdin(), to, tap);
                close_stdin();
            }
            Self::Unseen => tap.give_up("an input is a FIFO that the command does not name"),
        }
    }
}

fn pass_fifo(path: &Path, to: PipeWriter, tap: Tap) {
    match File::open(path) {
        Ok(fifo) => pass(fifo, to, tap),
        Err(_) => tap.give_up("an input could not be opened"),
    }
}

/// Records are counted before the operator gets them, so no output is ever ahead of its inputs.
fn pass(from: impl AsFd, to: PipeWriter, mut tap: Tap) {
    let stopped = Pump { from: from.as_fd(), to: Some(to.as_fd()), until: None }.run(|bytes| {
        tap.push(bytes);
        write_all(&to, bytes)
    });
    match stopped {
        Stopped::Drained => tap.finish(),
        Stopped::Failed(_) => tap.give_up("an input could not be read to its end"),
        Stopped::Unread | Stopped::Outlived => {}
    }
}

fn read_beside(file: &File, mut offset: u64, was: &Metadata, mut tap: Tap, ended: &Latch, patience: Option<Duration>) {
    let (mut buffer, mut last_read) = (vec![0; READ_BYTES], Vec::new());
    let (mut length, mut ended_at) = (was.len(), None);
    loop {
        if ended_at.is_none() && ended.wait(Duration::ZERO) {
            ended_at = Some(Instant::now());
        }
        let (Ok(count), Ok(now)) = (file.read_at(&mut buffer, offset), file.metadata()) else {
            return tap.give_up("an input could not be read to its end");
        };
        // A file that only grows is a log. One that changes otherwise no longer holds what the operator read.
        let is_touched = now.modified().ok() != was.modified().ok();
        if now.len() < length || (is_touched && count > 0 && !still_holds(file, &last_read, offset)) {
            return tap.give_up("an input file was rewritten while it was read");
        }
        match ended_at {
            Some(_) if count == 0 => return tap.finish(),
            Some(when) if patience.is_some_and(|patience| when.elapsed() > patience) => {
                return tap.give_up("an input file was not read to its end within --flush-deadline");
            }
            None if count == 0 => _ = ended.wait(POLL),
            _ => {
                tap.push(&buffer[..count]);
                last_read = buffer[count.saturating_sub(256)..count].to_vec();
            }
        }
        (offset, length) = (offset + count as u64, now.len());
    }
}

fn still_holds(file: &File, bytes: &[u8], end: u64) -> bool {
    let mut now = vec![0; bytes.len()];
    file.read_exact_at(&mut now, end - bytes.len() as u64).is_ok() && now == bytes
}
