//! A folder as a source: one record for each file.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use serde_json::json;

use super::{Problem, decode::decode};
use crate::{encoding::Encoding, words};

/// Writes `{"path", "text"}` for each file, in path order. Gives what the user should know.
pub(super) fn to_lines(
    folder: &Path,
    encoding: Option<Encoding>,
    out: &mut impl Write,
) -> Result<Vec<String>, Problem> {
    let mut listing = Listing::default();
    listing.visit(folder, "")?;
    listing.files.sort();
    let mut warnings = Vec::new();
    for (name, path) in listing.files {
        let mut bytes = Vec::new();
        let decoded = File::open(path).map_err(Problem::from).and_then(|file| decode(file, encoding, &mut bytes));
        warnings.extend(decoded.map_err(|problem| problem.inside(&name))?.map(|warning| format!("{name}: {warning}")));
        let text = String::from_utf8(bytes)
            .map_err(|_| Problem::new("it is not text, which a folder's records must be: move it out").inside(&name))?;
        writeln!(out, "{}", json!({"path": name, "text": text}))?;
    }
    if let Some(example) = listing.skipped.iter().min() {
        let count = words::count(listing.skipped.len() as u64, "hidden or special file");
        warnings.push(format!("left out {count}, such as {example}"));
    }
    Ok(warnings)
}

#[derive(Default)]
struct Listing {
    /// The name within the folder, and the path to open.
    files: Vec<(String, PathBuf)>,
    skipped: Vec<String>,
    /// The folders being visited, so that a link back to one is not followed.
    open: Vec<PathBuf>,
}

impl Listing {
    fn visit(&mut self, folder: &Path, prefix: &str) -> Result<(), Problem> {
        let inside = |error: io::Error| Problem::from(error).inside(prefix);
        let real = folder.canonicalize().map_err(inside)?;
        if self.open.contains(&real) {
            self.skipped.push(prefix.into());
            return Ok(());
        }
        self.open.push(real);
        for entry in fs::read_dir(folder).map_err(inside)? {
            let entry = entry.map_err(inside)?;
            let (path, own) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
            let name = format!("{prefix}{own}");
            match own.starts_with('.') {
                false if path.is_dir() => self.visit(&path, &format!("{name}/"))?,
                false if path.is_file() => self.files.push((name, path)),
                _ if own == ".prober" => {}
                _ => self.skipped.push(name),
            }
        }
        self.open.pop();
        Ok(())
    }
}
