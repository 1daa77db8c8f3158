//! Names for datasets and operators.

use std::{collections::HashSet, path::Path};

const LONGEST: usize = 60;
const SCRIPT_ENDINGS: [&str; 7] = [".py", ".js", ".rb", ".pl", ".sh", ".php", ".R"];

/// The names that are taken, as they are spelled in a `PROBER_IN_` variable.
#[derive(Default)]
pub(super) struct Names(HashSet<String>);

impl Names {
    /// A name that is not taken, in lower case, from the name of a file or a program.
    pub(super) fn fresh(&mut self, path: &str) -> String {
        self.numbered(plain(path))
    }

    /// A file's stem. If that is taken, its extension or its folder tells it apart.
    pub(super) fn of_file(&mut self, path: &Path) -> String {
        let unpacked = prober_sidecar::internal::unpacked_name(path);
        let spelled = |part: Option<&std::ffi::OsStr>| {
            let text = part.unwrap_or_default().to_string_lossy();
            let letters = text.chars().take(LONGEST).map(|c| if c.is_alphanumeric() || c == '-' { c } else { '_' });
            Some(letters.collect::<String>().trim_matches(['_', '-']).to_owned()).filter(|name| !name.is_empty())
        };
        let stem = spelled(unpacked.file_stem()).unwrap_or("data".into());
        let with_folder = spelled(path.parent().and_then(Path::file_name)).map(|folder| format!("{folder}_{stem}"));
        let with_extension = spelled(path.extension()).map(|extension| format!("{stem}_{extension}"));
        let mut spellings = [Some(stem.clone()), with_folder, with_extension].into_iter().flatten();
        spellings.find(|name| self.take(name)).unwrap_or_else(|| self.numbered(stem))
    }

    fn numbered(&mut self, base: String) -> String {
        let mut spellings = (1..).map(|number| if number == 1 { base.clone() } else { format!("{base}{number}") });
        spellings.find(|name| self.take(name)).expect("numbers do not run out")
    }

    fn take(&mut self, name: &str) -> bool {
        self.0.insert(name.to_uppercase().replace('-', "_"))
    }
}

/// The name of a file or a program, in lower-case ASCII and without its extensions.
pub(super) fn plain(path: &str) -> String {
    let stem = path.rsplit('/').next().and_then(|file| file.split('.').find(|part| !part.is_empty())).unwrap_or("");
    let letters = stem.chars().take(40).map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' });
    let base = letters.collect::<String>().trim_matches('_').to_owned();
    if base.is_empty() { "data".into() } else { base }
}

/// An operator goes by its script, where an interpreter runs one.
pub(super) fn is_script(word: &str) -> bool {
    SCRIPT_ENDINGS.iter().any(|ending| word.ends_with(ending))
}
