//! The files that an operator writes: capturing those that are its outputs, and noticing the others.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read},
    path::{Path, PathBuf},
};

use prober_proto::v1::Format;

use crate::{
    Operator, OutputFile,
    capture::Tap,
    command::Words,
    fingerprint::{Fingerprint, Stamp, stamp},
    saved::{is_binary, peek, unpack},
};

/// How many files are named in a warning.
const MOST_NAMED: usize = 5;

/// How files were before an operator ran.
pub(crate) struct Before {
    words: Words,
    files: Vec<(PathBuf, Option<Stamp>)>,
}

/// What an output file turned out to hold.
#[derive(PartialEq, Eq)]
pub(crate) enum Contents {
    Records,
    Binary,
}

fn stamp_of(path: &Path) -> Option<Stamp> {
    fs::metadata(path).ok().filter(|found| found.is_file()).as_ref().map(stamp)
}

impl Before {
    /// Looks at its outputs or, if it has none, at whatever its command and scripts name.
    pub(crate) fn new(operator: &Operator, fingerprint: &Fingerprint) -> Self {
        let words = Words::of(operator);
        let mut files: Vec<PathBuf> = operator.outputs.iter().map(|output| output.file.clone()).collect();
        if files.is_empty() {
            files.extend(fingerprint.named_files.iter().cloned());
        }
        let files = files.into_iter().map(|file| (stamp_of(&words.resolve_path(&file)), file));
        Self { files: files.map(|(was, file)| (file, was)).collect(), words }
    }

    fn changed(&self) -> impl Iterator<Item = &Path> {
        let is_changed = |(file, was): &&(PathBuf, _)| stamp_of(&self.words.resolve_path(file)) != *was;
        self.files.iter().filter(is_changed).map(|(file, _)| file.as_path())
    }

    /// For an operator that wrote no records: the files that it seems to have written instead.
    pub(crate) fn uncaptured(&self, operator: &Operator) -> Vec<String> {
        let is_filled = |file: &&Path| fs::metadata(self.words.resolve_path(file)).is_ok_and(|it| it.len() > 0);
        data_among(operator, self.changed().filter(|_| operator.outputs.is_empty()).filter(is_filled))
    }

    /// Whether an output file is there, and is as it was.
    pub(crate) fn is_untouched(&self, output: &OutputFile) -> bool {
        self.words.resolve_path(&output.file).is_file() && self.changed().all(|file| file != output.file)
    }

    /// Once the operator has ended: gives the records of one of its outputs to `tap`. A failure leaves a gap.
    pub(crate) fn capture(&self, output: &OutputFile, mut tap: Tap) -> io::Result<Contents> {
        let path = self.words.resolve_path(&output.file);
        let Ok(was) = fs::metadata(&path).and_then(|it| it.is_file().then_some(it).ok_or(ErrorKind::NotFound.into()))
        else {
            tap.give_up("an output file is missing");
            return Err(io::Error::new(ErrorKind::NotFound, "no such file was written: check the path"));
        };
        // A daemon that the operator left behind may write for ever.
        let opened = File::open(&path).and_then(|file| peek(unpack(file.take(was.len()))?));
        let (head, input) = opened.inspect_err(|_| tap.break_off("an output file could not be read", None))?;
        if output.layout.format == Format::Lines && is_binary(&head) {
            return Ok(Contents::Binary);
        }
        tap.read_stream(input)?;
        if stamp_of(&path).is_some_and(|now| now != stamp(&was)) {
            tap.give_up("an output file was still being written after the operator had ended");
        }
        Ok(Contents::Records)
    }
}

/// A few of the files that an operator used, leaving out its inputs, logs and hidden files.
pub(crate) fn data_among<'a>(operator: &Operator, files: impl Iterator<Item = &'a Path>) -> Vec<String> {
    let words = Words::of(operator);
    let is_data = |file: &&Path| {
        let is_hidden = |part: &str| part == "__pycache__" || (part.starts_with('.') && !matches!(part, "." | ".."));
        let mut inputs = operator.inputs.iter().filter_map(|input| input.file.as_deref());
        !file.iter().any(|part| is_hidden(&part.to_string_lossy()))
            && file.extension().is_none_or(|extension| ["err", "lock", "log", "pid"].iter().all(|it| extension != *it))
            && !inputs.any(|input| words.is_same(input, file))
    };
    files.filter(is_data).take(MOST_NAMED).map(|file| file.display().to_string()).collect()
}
