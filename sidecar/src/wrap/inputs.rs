//! Sees what an operator reads, without changing how it reads.

use std::{
    env,
    fs::{self, File, Metadata},
    io::{self, PipeReader, PipeWriter, Seek},
    os::{
        fd::AsFd,
        unix::{
            ffi::OsStrExt,
            fs::{FileTypeExt, MetadataExt},
        },
    },
    path::PathBuf,
    time::Duration,
};

use prober_proto::v1;

use super::{
    fifo::{self, StandIn},
    file::InputFile,
    operand::is_only_read,
    streams::{close_stdin, pass_input},
    trail::is_same,
};
use crate::{
    Error, Input, Operator,
    capture::Tap,
    command::{Words, has_word},
    pump::{Latch, Stopped, enlarge},
    settings::input_variable,
};

/// How one input is seen.
pub(super) enum Feed {
    /// The operator reads the file itself, and the sidecar reads it too.
    Beside(Box<InputFile>),
    /// Stdin can be read only once, so it goes through the sidecar to this pipe.
    Stdin(PipeWriter),
    /// So does a FIFO.
    Fifo(StandIn),
    /// Reading it would take records from the operator.
    Unseen,
    /// It is `/dev/null`.
    Empty,
}

/// What the operator must be given so that its inputs can be seen.
#[derive(Default)]
pub(super) struct Plumbing {
    pub(super) stdin: Option<PipeReader>,
    pub(super) files: Vec<(String, PathBuf)>,
    /// The files that the operator is going to write.
    outputs: Vec<Metadata>,
    /// Some input is known to be stdin.
    is_stdin_taken: bool,
}

impl Plumbing {
    pub(super) fn new(operator: &Operator) -> Self {
        let outputs = operator.outputs.iter().flat_map(|output| fs::metadata(&output.file)).collect();
        Self { outputs, is_stdin_taken: operator.inputs.iter().any(|input| input.file.is_none()), ..Self::default() }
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
            let is_output = self.outputs.iter().any(|output| is_same(output, &was));
            let file =
                is_output.then(|| InputFile::copy_of(path).ok()).flatten().map_or_else(|| InputFile::open(path), Ok);
            return Ok(Feed::Beside(Box::new(file.map_err(|error| unusable(error.to_string()))?)));
        }
        if was.file_type().is_char_device() && fs::metadata("/dev/null").is_ok_and(|null| null.rdev() == was.rdev()) {
            return Ok(Feed::Empty);
        }
        // A command that uses the variable does not open the FIFO by name as well.
        let variable = input_variable(&input.dataset);
        let is_led = !words.words.iter().any(|word| has_word(word.as_bytes(), &variable)) && is_only_read(words, path);
        let Some(mut stand_in) = (is_led || reads_variables).then(|| StandIn::new(path).ok()).flatten() else {
            return Ok(Feed::Unseen);
        };
        if is_led {
            words.replace(path, stand_in.path.as_os_str());
            stand_in.is_only_way = true;
        }
        self.files.push((input.dataset.clone(), stand_in.path.clone()));
        Ok(Feed::Fifo(stand_in))
    }

    fn add_stdin(&mut self, described: &mut v1::Input) -> io::Result<Feed> {
        let mut file = stdin_file()?;
        let was = file.metadata()?;
        if was.is_file() {
            let offset = file.stream_position()?;
            if let Some(name) = name_of_stdin(&was).filter(|_| offset == 0) {
                described.file = name.to_string_lossy().into_owned();
            }
            return Ok(Feed::Beside(Box::new(InputFile::shared(file)?)));
        }
        let (reader, to) = io::pipe()?;
        enlarge(&to);
        enlarge(&file);
        self.stdin = Some(reader);
        Ok(Feed::Stdin(to))
    }
}

fn stdin_file() -> io::Result<File> {
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

fn name_of_stdin(stdin: &Metadata) -> Option<PathBuf> {
    let path = fs::read_link("/proc/self/fd/0").ok()?;
    fs::metadata(&path).ok().filter(|named| is_same(named, stdin))?;
    Some(path.strip_prefix(env::current_dir().ok()?).unwrap_or(&path).to_owned())
}

impl Feed {
    /// Whether the operator gets it only through the sidecar.
    pub(super) fn is_paced(&self) -> bool {
        matches!(self, Self::Stdin(_) | Self::Fifo(_))
    }

    /// Captures the input. Once the operator has `ended`, the rest of a file gets `patience`.
    pub(super) fn run(self, mut tap: Tap, ended: &Latch, patience: Option<Duration>) {
        match self {
            Self::Beside(file) => file.capture(tap, ended, patience),
            Self::Fifo(stand_in) => stand_in.capture(tap, ended),
            Self::Stdin(to) => {
                if let Stopped::Failed(_) = pass_input(io::stdin(), to, Some(&mut tap)) {
                    tap.give_up("an input could not be read to its end");
                }
                close_stdin();
            }
            Self::Unseen => tap.give_up(fifo::UNSEEN),
            Self::Empty => {}
        }
    }
}
