//! The input files of one replay, and the paths at which it finds them.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use prober_proto::v1::{Format, ReplayInput};

use super::{
    Failure,
    view::{Filler, View},
};
use crate::{
    Container, Input, Operator, Saved, command::Words, fingerprint::Fingerprint, saved::Rows, scratch,
    settings::input_variable,
};

const BUFFER_BYTES: usize = 64 << 10;

pub(super) struct Subset {
    pub(super) wanted: ReplayInput,
    /// What the operator is fed.
    pub(super) path: PathBuf,
    /// The records, each on a line. It is `path` unless they have to be encoded.
    lines: PathBuf,
    writer: BufWriter<File>,
    pub(super) has_records: bool,
}

impl Subset {
    pub(super) fn begin(wanted: &ReplayInput, number: usize, scratch: &Path, operator: &Operator) -> io::Result<Self> {
        let own = operator.input(&wanted.dataset);
        let is_encoded = matches!(wanted.format(), Format::Json | Format::Parquet);
        // Some programs go by the extension.
        let named = own.and_then(|own| own.file.as_deref()).unwrap_or(wanted.file.as_ref());
        let extension = match own.and_then(|own| own.saved.as_ref()) {
            _ if is_encoded => wanted.format().name().into(),
            Some(saved) => saved.fed_extension(named).into(),
            None => named.extension().unwrap_or_default().to_owned(),
        };
        let is_plain = extension.len() < 16 && extension.as_bytes().iter().copied().all(scratch::is_plain);
        let path = scratch.join(format!("input{number}"));
        let path = if is_plain { path.with_extension(extension) } else { path };
        let lines = if is_encoded { scratch.join(format!("rows{number}")) } else { path.clone() };
        let mut writer = BufWriter::with_capacity(BUFFER_BYTES, File::create(&lines)?);
        writer.write_all(&wanted.header)?;
        Ok(Self { wanted: wanted.clone(), path, lines, writer, has_records: false })
    }

    pub(super) fn push(&mut self, record: &[u8]) -> io::Result<()> {
        if std::mem::replace(&mut self.has_records, true) {
            self.writer.write_all(b"\n")?;
        }
        self.writer.write_all(record)
    }

    pub(super) async fn end(&mut self) -> Result<(), Failure> {
        let end: &[u8] = if self.has_records && !self.wanted.unterminated { b"\n" } else { b"" };
        self.writer.write_all(end).and_then(|()| self.writer.flush()).map_err(unwritable)?;
        if self.lines == self.path {
            return Ok(());
        }
        let (rows, format) = (self.rows(&self.lines), self.wanted.format());
        let file = File::create(&self.path).map_err(unwritable)?;
        let encoded = tokio::task::spawn_blocking(move || rows.encode(format, file)).await;
        encoded.map_err(io::Error::other).flatten().map_err(|error| {
            Failure::failed(format!(
                "a subset of {} could not be written as {}: {error}",
                self.wanted.dataset,
                format.name()
            ))
        })
    }

    fn rows(&self, path: &Path) -> Rows {
        Rows { path: path.into(), schema: self.wanted.schema.to_vec() }
    }
}

/// Sees to it that the operator reads the subsets, and not the files that its inputs were at capture.
pub(super) fn place_all(
    subsets: &[Subset],
    operator: &Operator,
    fingerprint: &Fingerprint,
    view: &mut View,
) -> Result<(), Failure> {
    let folder = Words::of(operator);
    let mut by_path = BTreeMap::<PathBuf, (Option<Saved>, Vec<Rows>)>::new();
    for subset in subsets {
        let Some(Input { file: Some(file), saved, .. }) = operator.input(&subset.wanted.dataset) else { continue };
        if fingerprint.names(file) {
            View::require(file)?;
        } else if is_folder(saved.as_ref()) {
            // Writing a file for each record cannot be put off, so it is done only where they seem to be read.
            continue;
        }
        if file.starts_with("/dev/fd") && operator.steps().any(|step| Words::of(step).mentions(file)) {
            view.alias(file, &subset.path);
        }
        // A path that leads nowhere for the sidecar does not for the replay either.
        if let Ok(path) = view.locate(&folder.resolve_path(file)) {
            by_path.entry(path).or_insert((saved.clone(), Vec::new())).1.push(subset.rows(&subset.path));
        }
    }
    for Subset { wanted: ReplayInput { dataset, file, by_name, .. }, .. } in subsets {
        let is_own = |path: &PathBuf| by_path.contains_key(path);
        let is_mentioned = operator.steps().any(|step| Words::of(step).mentions(file.as_ref()));
        let foreign = view.locate(&folder.resolve(file.as_bytes())).ok().filter(|path| !is_own(path));
        let has_own_file = operator.input(dataset).is_some_and(|own| own.file.is_some());
        // Records at a path of the collector's choosing could replace a script, so the replay must do without it.
        if let Some(path) = foreign.filter(|_| is_mentioned) {
            let refusal = format!(
                "its command names {file}, and would read that in place of a subset: give the replaying sidecar, as \
                 well as the capturing one, --input {dataset}={file}"
            );
            if *by_name {
                return Err(Failure::refused(refusal));
            }
            View::require(file.as_ref())?;
            view.place(&path, Box::new(|_| Err(refusal)))?;
        } else if *by_name && !file.is_empty() && !has_own_file && !fingerprint.reads_variables {
            return Err(Failure::refused(format!(
                "nothing shows how it would find a subset of {file}: give the sidecar --input {dataset}={file}, or \
                 have the command pass on ${}",
                input_variable(dataset)
            )));
        }
    }
    let home = view.locate(&folder.resolve(b".")).unwrap_or_default();
    for (path, (saved, fed)) in by_path {
        match is_folder(saved.as_ref()) {
            // The operator's own scripts are in there.
            true if home.starts_with(&path) => {}
            true => view.place_folder(&path, filler(path.clone(), saved, fed))?,
            false => view.place(&path, filler(path.clone(), saved, fed))?,
        }
    }
    Ok(())
}

fn is_folder(saved: Option<&Saved>) -> bool {
    saved.is_some_and(|saved| saved.container == Container::Folder)
}

/// Writes what the operator is fed, as the file at `path` is saved.
pub(super) fn filler(path: PathBuf, saved: Option<Saved>, fed: Vec<Rows>) -> Filler {
    Box::new(move |to| {
        let written = match (saved, &fed[..]) {
            (None, [rows]) => fs::copy(&rows.path, to).map(drop),
            (saved, _) => saved.unwrap_or_default().write(&fed, &path, true, to),
        };
        written.map_err(|error| format!("its subset could not be put at {}: {error}", path.display()))
    })
}

pub(super) fn unwritable(error: io::Error) -> Failure {
    Failure::failed(format!("its input could not be written ({error}): give the sidecar a TMPDIR with room"))
}
