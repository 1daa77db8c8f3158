//! What one replay sees in place of the input files that its command mentions.
//!
//! A word that equals a file's name may be a pattern or a label, so the command is left as it is, and the subset is
//! put at the file's own path by the first of these means that works:
//!
//! 1. `mounts` covers the file, in a namespace of the replay's own.
//! 2. `shadow` gives the replay another working folder, made of links to the real one. That serves relative paths.
//! 3. Only an absolute path that neither can serve is rewritten in the command.
//!
//! The last two can be told from the real thing. So the environment's digest says that they are in use, and `opens`
//! tells whether the replay opened what it should have.
//!
//! Nothing here writes to an input's real file, and records lie only at paths that the sidecar's own settings name.

mod mounts;
mod opens;
mod shadow;

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    process::Command,
};

use mounts::Mounts;
pub use mounts::enter_view_if_asked;
use opens::Opens;
use prober_proto::v1::ReplayInput;
use shadow::Shadow;

use super::Failure;
use crate::{command::Words, settings::input_variable};

/// Whether a replay of this command would differ from it in nothing but the contents of `file`.
pub(super) fn is_exact(words: &Words, file: &Path) -> bool {
    !words.may_mention(file) || mounts::can_cover(&words.resolve_path(file))
}

/// With nothing placed or hidden, it costs nothing and changes nothing.
pub(super) struct View {
    words: Words,
    scratch: PathBuf,
    mounts: Mounts,
    /// Pairs of an input's path and the file that is to lie there.
    shadowed: Vec<(PathBuf, PathBuf)>,
    shadow: Option<Shadow>,
    rules: Vec<Rule>,
    opens: Opens,
}

/// What a replay must open, or must not, for its output to be that of the subset.
enum Rule {
    /// The subset is on stdin, so the empty `decoy` that hides the input's file must stay unopened.
    NotByName { input: ReplayInput, decoy: PathBuf },
    /// A link, or an absolute path that the program works out, can lead out of a shadow folder to the `real` file.
    NotTheRealFile { dataset: String, real: PathBuf, stand_in: PathBuf },
    /// A path was rewritten although the subset is on stdin. If it is not opened, it was text that mattered as such.
    WasAPath { dataset: String, file: PathBuf, subset: PathBuf },
}

impl View {
    /// It keeps its files in `scratch`, which must outlive it.
    pub(super) fn new(words: Words, scratch: &Path) -> Self {
        Self {
            words,
            scratch: scratch.to_owned(),
            mounts: Mounts::new(scratch),
            shadowed: Vec::new(),
            shadow: None,
            rules: Vec::new(),
            opens: Opens::default(),
        }
    }

    /// Makes the command find `subset` where it looks for `file`.
    pub(super) fn place(&mut self, input: &ReplayInput, file: &Path, subset: &Path) {
        if !is_exact(&self.words, file) && self.words.mentions_absolutely(file) {
            self.words.replace_absolute(file, subset.as_os_str());
            if !input.by_name {
                self.rules.push(Rule::WasAPath {
                    dataset: input.dataset.clone(),
                    file: file.into(),
                    subset: subset.into(),
                });
            }
        }
        if self.words.may_mention(file) {
            self.cover(&input.dataset, file, subset);
        }
    }

    /// For a file that the command mentions, but that only the collector calls an input. Records at a path of the
    /// collector's choosing could replace a script, so the replay may run only if it does without the file.
    pub(super) fn hide(&mut self, input: &ReplayInput) -> Result<(), Failure> {
        let file = Path::new(&input.file);
        if input.by_name || (!is_exact(&self.words, file) && self.words.mentions_absolutely(file)) {
            return Err(reads_whole_file(input));
        }
        let decoy = self.scratch.join(format!("decoy{}", self.rules.len()));
        File::create(&decoy).map_err(unmade)?;
        self.cover(&input.dataset, file, &decoy);
        self.rules.push(Rule::NotByName { input: input.clone(), decoy });
        Ok(())
    }

    fn cover(&mut self, dataset: &str, file: &Path, stand_in: &Path) {
        let real = self.words.resolve_path(file);
        if mounts::can_cover(&real) {
            return self.mounts.cover(&real, stand_in);
        }
        self.shadowed.push((self.words.relative(file), stand_in.into()));
        if real.is_file() {
            self.rules.push(Rule::NotTheRealFile { dataset: dataset.into(), real, stand_in: stand_in.into() });
        }
    }

    /// Starts the command. From here on, whoever opens a subset's file is taken for the replay.
    pub(super) fn spawn<C>(&mut self, mut launch: impl FnMut(Command) -> io::Result<C>) -> Result<C, Failure> {
        if !self.shadowed.is_empty() {
            let shadow = Shadow::new(self.scratch.join("view"), &self.words.resolve(b"."), &self.shadowed);
            self.shadow = Some(shadow.map_err(unmade)?);
        }
        for rule in &self.rules {
            rule.watch(&mut self.opens).map_err(|error| {
                Failure::failed(format!(
                    "its command names an input's file, and what it opens cannot be watched ({error}): raise \
                     fs.inotify.max_user_instances, or have the command read ${} instead",
                    input_variable(rule.dataset())
                ))
            })?;
        }
        let started = self.mounts.around(&self.words).map_err(unmade)?.spawn(|mut command| {
            if let Some(shadow) = &self.shadow {
                command.current_dir(shadow.folder()).env("PWD", shadow.folder());
            }
            launch(command)
        });
        started.map_err(|error| Failure::failed(error.to_string()))
    }

    /// Once the command has ended: fails if its output is not that of the subset.
    pub(super) fn check(&mut self, succeeded: bool, stderr: &str) -> Result<(), Failure> {
        self.mounts.check(stderr).map_err(Failure::failed)?;
        let opened = self.opens.so_far();
        self.rules.iter().try_for_each(|rule| match rule {
            Rule::NotByName { input, decoy } if opened.contains(decoy) => Err(reads_whole_file(input)),
            Rule::NotTheRealFile { dataset, real, stand_in } if opened.contains(real) && !opened.contains(stand_in) => {
                Err(Failure::failed(format!(
                    "it opened the real {} and not the subset, which only a mount namespace could have prevented: \
                     allow those, or have the command read ${}",
                    real.display(),
                    input_variable(dataset)
                )))
            }
            Rule::WasAPath { file, subset, .. } if succeeded && !opened.contains(subset) => {
                Err(Failure::failed(format!(
                    "its command holds {} as text and does not open it, but that text had to be changed, since the \
                     file is missing or mount namespaces are not allowed: give the input a relative path",
                    file.display()
                )))
            }
            _ => Ok(()),
        })
    }
}

impl Rule {
    fn dataset(&self) -> &str {
        match self {
            Self::NotByName { input, .. } => &input.dataset,
            Self::NotTheRealFile { dataset, .. } | Self::WasAPath { dataset, .. } => dataset,
        }
    }

    fn watch(&self, opens: &mut Opens) -> io::Result<()> {
        match self {
            Self::NotByName { decoy: file, .. } | Self::WasAPath { subset: file, .. } => opens.watch(file),
            // A file that this user cannot read, or that has gone, cannot be read by the replay either.
            Self::NotTheRealFile { real, .. } if !is_readable(real) => Ok(()),
            Self::NotTheRealFile { real, stand_in, .. } => opens.watch(real).and_then(|()| opens.watch(stand_in)),
        }
    }
}

fn is_readable(file: &Path) -> bool {
    rustix::fs::access(file, rustix::fs::Access::READ_OK).is_ok()
}

/// An operator that read the whole file in place of the subset would seem to need no input at all.
fn reads_whole_file(ReplayInput { dataset, file, .. }: &ReplayInput) -> Failure {
    Failure::refused(format!(
        "its command names {file}, and would read that in place of a subset: \
         give the replaying sidecar, as well as the capturing one, --input {dataset}={file}"
    ))
}

fn unmade(error: io::Error) -> Failure {
    Failure::failed(format!(
        "its subset could not be put at the input's path ({error}): give the sidecar a TMPDIR with room for files and \
         links"
    ))
}
