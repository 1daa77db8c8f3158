//! Settings that follow the files that they were read from, so that tokens and certificates change without a restart.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

/// Makes the setting from the contents of its files, each `None` if its flag was not given. An error names the remedy.
type Parse<T, const N: usize> = Box<dyn Fn(&[Option<Vec<u8>>; N]) -> Result<T, String> + Send + Sync>;

/// A value that is made again whenever one of its `N` files has changed. Unusable files leave the last value in force.
pub struct Reloaded<T, const N: usize> {
    /// Each with the flag that names it.
    files: [(&'static str, Option<PathBuf>); N],
    parse: Parse<T, N>,
    latest: Mutex<Latest<T, N>>,
}

struct Latest<T, const N: usize> {
    contents: [Option<Vec<u8>>; N],
    value: T,
}

impl<T: Clone, const N: usize> Reloaded<T, N> {
    /// Reads the files, which must be usable now.
    pub fn new(
        files: [(&'static str, Option<&Path>); N],
        parse: impl Fn(&[Option<Vec<u8>>; N]) -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, String> {
        let mut contents = [const { None }; N];
        for ((flag, path), content) in files.iter().zip(&mut contents) {
            let read =
                |path: &Path| fs::read(path).map_err(|why| format!("cannot read {flag} {}: {why}", path.display()));
            *content = path.map(read).transpose()?;
        }
        let latest = Mutex::new(Latest { value: parse(&contents)?, contents });
        Ok(Self { files: files.map(|(flag, path)| (flag, path.map(Path::to_owned))), parse: Box::new(parse), latest })
    }

    /// The value for the files as they are now.
    pub fn get(&self) -> T {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let mut changed = None;
        for ((flag, path), known) in self.files.iter().zip(&mut latest.contents) {
            // A pipe can be read only once. A file that is missing or empty is probably being replaced.
            let now = path.as_ref().filter(|path| path.is_file()).and_then(|path| fs::read(path).ok());
            if now.as_ref().is_some_and(|now| !now.is_empty()) && now != *known {
                (*known, changed) = (now, Some(flag));
            }
        }
        match changed.map(|flag| (flag, (self.parse)(&latest.contents))) {
            Some((flag, Ok(value))) => {
                tracing::info!("{flag} has changed, and was read again");
                latest.value = value;
            }
            Some((flag, Err(cause))) => tracing::warn!("{flag} has changed, but the old setting stays in use: {cause}"),
            None => {}
        }
        latest.value.clone()
    }
}
