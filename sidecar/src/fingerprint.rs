//! A digest of what an operator is: its command, its version and the scripts that it names.
//!
//! Input files count as their datasets and scripts by their contents, so the digest does not depend on where they are.

use std::{
    collections::BTreeSet,
    env,
    ffi::{OsStr, OsString},
    fs::{self, File, Metadata},
    io::Read,
    ops::Range,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use memchr::memmem;

use crate::{
    Command, Module, Operator,
    command::{RESIDENT_VARIABLE, Words, has_word, names},
};

const SCRIPT_EXTENSIONS: [&str; 26] = [
    "awk", "bash", "cjs", "clj", "exs", "go", "groovy", "jar", "java", "jl", "jq", "js", "lua", "mjs", "mlr", "php",
    "pl", "py", "r", "rb", "scala", "sed", "sh", "sql", "ts", "zsh",
];

/// A script with more names than this is mostly data.
const MOST_NAMED_FILES: usize = 2000;

/// Enough to notice that a file has changed without reading it.
pub(crate) type Stamp = [i64; 4];

pub(crate) fn stamp(metadata: &Metadata) -> Stamp {
    [metadata.ino() as i64, metadata.len() as i64, metadata.ctime(), metadata.ctime_nsec()]
}

#[derive(Default)]
pub(crate) struct Fingerprint {
    pub(crate) digest: String,
    /// The command or one of its scripts speaks of `PROBER_IN_`.
    pub(crate) reads_variables: bool,
    /// Or of `PROBER_RESIDENT`.
    pub(crate) is_resident: bool,
    /// The environment variables that are set, and that the command or one of its scripts names.
    pub(crate) named_variables: BTreeSet<String>,
    /// Whatever in the command or its scripts could name a file, other than a log that a shell writes to.
    pub(crate) named_files: BTreeSet<PathBuf>,
    /// With those that look like scripts and are not there.
    scripts: Vec<(PathBuf, Option<Stamp>)>,
}

impl Fingerprint {
    pub(crate) fn of(operator: &Operator) -> Self {
        let (mut fingerprint, mut hasher) = (Self::default(), blake3::Hasher::new());
        for part in operator.steps().flat_map(|step| fingerprint.add_step(step)) {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part.as_bytes());
        }
        Self { digest: hasher.finalize().to_hex()[..32].to_owned(), ..fingerprint }
    }

    /// Gives what is digested of one command.
    fn add_step(&mut self, operator: &Operator) -> Vec<OsString> {
        if let Some(module) = operator.command.module() {
            return self.add_module(operator, module);
        }
        let mut words = Words::of(operator);
        for word in &words.words {
            self.add_text(word.as_bytes(), true);
        }
        self.named_files.extend(words.words.iter().skip(1).filter(|word| word.len() < 256).map(PathBuf::from));
        let inputs = operator.inputs.iter().filter_map(|input| Some((input.file.as_ref()?, &input.dataset)));
        for (file, dataset) in inputs.chain(operator.outputs.iter().map(|output| (&output.file, &output.dataset))) {
            words.replace(file, format!("\0{dataset}\0").as_ref());
        }
        let named = candidates(&words);
        let scripts: Vec<_> = named.iter().filter_map(|name| Some((name, self.add(&words, name)?))).collect();
        for (name, contents) in scripts {
            let name = Path::new(OsStr::from_bytes(name));
            let text = format!("\0{}\0{contents}\0", name.file_name().unwrap_or_default().display());
            if words.words[0] == name {
                words.words[0] = text.clone().into();
            }
            words.replace(name, text.as_ref());
        }
        let outputs = operator.outputs.iter().filter_map(|it| Some((&it.dataset, it.file.file_name()?.display())));
        let outputs: BTreeSet<_> = outputs.map(|(dataset, file)| format!("{dataset}={file}").into()).collect();
        words.words.into_iter().chain([operator.version.clone().into()]).chain(outputs).collect()
    }

    /// Which Python runs it does not count, since that differs between machines.
    fn add_module(&mut self, operator: &Operator, module: Module) -> Vec<OsString> {
        let (words, mut parts) = (Words::of(operator), vec![module.name.into(), operator.version.clone().into()]);
        for path in module.scripts.iter().map(|script| words.resolve_path(script)) {
            let found = fs::metadata(&path).ok();
            let text = found.as_ref().filter(|it| it.is_file()).and_then(|_| fs::read(&path).ok()).unwrap_or_default();
            if matches!(operator.command, Command::Python(_)) {
                self.add_text(&text, false);
            }
            parts.push(blake3::hash(&text).to_string().into());
            self.scripts.push((path, found.as_ref().map(stamp)));
        }
        self.reads_variables = true;
        self.is_resident |= matches!(operator.command, Command::Python(_));
        parts.into_iter().chain(module.arguments).collect()
    }

    /// In a script, only a word with a dot or a slash is taken for a file's name.
    fn add_text(&mut self, text: &[u8], is_command: bool) {
        self.reads_variables |= memmem::find(text, b"PROBER_IN").is_some();
        self.is_resident |= has_word(text, RESIDENT_VARIABLE);
        let variables = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        self.named_variables.extend(variables.filter(|name| has_word(text, name)));
        let is_file = |place: &Range<usize>| {
            let before = text[..place.start].trim_ascii_end();
            let before = before.strip_suffix(b"\"").or(before.strip_suffix(b"'")).unwrap_or(before).trim_ascii_end();
            let is_log = before.ends_with(b">>") || before.ends_with(b"2>");
            !is_log && place.len() < 256 && (is_command || text[place.clone()].iter().any(|it| b"./".contains(it)))
        };
        let files = names(text).filter(is_file).map(|place| OsStr::from_bytes(&text[place]).into());
        self.named_files.extend(files.take(MOST_NAMED_FILES));
    }

    /// Whether the command or one of its scripts has a path with this file's or folder's name in it.
    pub(crate) fn names(&self, file: &Path) -> bool {
        self.named_files.iter().any(|named| named.iter().any(|part| Some(part) == file.file_name()))
    }

    /// Whether its scripts are as they were.
    pub(crate) fn is_current(&self) -> bool {
        self.scripts.iter().all(|(path, was)| fs::metadata(path).ok().map(|now| stamp(&now)) == *was)
    }

    /// The digest of a file's contents, if it is a script.
    fn add(&mut self, words: &Words, name: &[u8]) -> Option<blake3::Hash> {
        let path = words.resolve(name);
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let has_extension = SCRIPT_EXTENSIONS.contains(&extension.as_str());
        let is_relative = name.contains(&b'/') && !name.starts_with(b"/");
        let Ok(metadata) = fs::metadata(&path) else {
            self.scripts.extend((has_extension || name.starts_with(b"./")).then_some((path, None)));
            return None;
        };
        // Opening a FIFO would disturb it.
        let mut file = metadata.is_file().then(|| File::open(&path))?.ok()?;
        let mut start = Vec::new();
        (&mut file).take(4).read_to_end(&mut start).ok()?;
        // Some file systems show every file as executable, so that alone does not make a program.
        let is_program = metadata.mode() & 0o111 != 0 && (start == b"\x7fELF" || words.words[0].as_bytes() == name);
        if !(has_extension || start.starts_with(b"#!") || (is_relative && is_program)) {
            return None;
        }
        (&mut file).take(1 << 20).read_to_end(&mut start).ok()?;
        self.add_text(&start, false);
        let contents = blake3::Hasher::new().update(&start).update_reader(file).ok()?.finalize();
        self.scripts.push((path, Some(stamp(&metadata))));
        Some(contents)
    }
}

/// Whether a file is a program, a library or their settings, as far as its name and mode tell.
pub(crate) fn is_code(file: &Path) -> bool {
    const OTHERS: [&str; 9] = ["cfg", "class", "ini", "mk", "pyc", "so", "toml", "yaml", "yml"];
    let extension = file.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    SCRIPT_EXTENSIONS.iter().chain(&OTHERS).any(|known| *known == extension)
        || file.iter().any(|part| ["Makefile", "node_modules", "site-packages"].iter().any(|known| part == *known))
        || fs::metadata(file).is_ok_and(|found| found.mode() & 0o111 != 0)
}

/// Whether an operator's command, or a script that it names, has a path with this file's name in it.
pub fn names_file(operator: &Operator, file: &Path) -> bool {
    Fingerprint::of(operator).names(file)
}

/// Whatever in the command could name a file that it does not write.
fn candidates(words: &Words) -> BTreeSet<Vec<u8>> {
    let (mut named, mut written) = (BTreeSet::new(), BTreeSet::new());
    for word in words.words.iter().map(|word| word.as_bytes()) {
        named.insert(word.to_vec());
        for quote in [b'"', b'\''] {
            named.extend(word.split(|&byte| byte == quote).skip(1).step_by(2).map(<[u8]>::to_vec));
        }
        for place in names(word) {
            let before = word[..place.start].iter().rev().find(|byte| !b" \t'\"".contains(byte));
            if before == Some(&b'>') { &mut written } else { &mut named }.insert(word[place].to_vec());
        }
    }
    &named - &written
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::Input;

    fn folder(files: &[(&str, &str)]) -> TempDir {
        let folder = TempDir::new().unwrap();
        files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        folder
    }

    fn of(folder: &TempDir, command: Command, file: &str) -> Fingerprint {
        let mut operator = Operator::new("op", command);
        operator.folder = Some(folder.path().into());
        operator.inputs = vec![Input { file: Some(file.into()), ..Input::new("in", crate::Layout::default()) }];
        Fingerprint::of(&operator)
    }

    #[test]
    fn places_inputs_and_logs_do_not_count() {
        let here = folder(&[("op.py", "1"), ("a.sql", "a"), ("log.sh", "x"), ("calls", "1")]);
        let there = folder(&[("op.py", "1"), ("b.sql", "b"), ("log.sh", "y"), ("calls", "2")]);
        let script = format!("python3 {}/op.py b.sql calls 2>> log.sh", there.path().display());
        assert_eq!(
            of(&here, Command::Shell("python3 op.py a.sql calls 2>> log.sh".into()), "a.sql").digest,
            of(&there, Command::Argv(vec!["sh".into(), "-c".into(), script.into()]), "b.sql").digest
        );
    }

    #[test]
    fn scripts_do() {
        for (script, name) in
            [("python3 'my op.py'", "my op.py"), ("cat|./run", "run"), ("jq --from-file=f.jq", "f.jq")]
        {
            let folder = folder(&[(name, "#!1")]);
            let before = of(&folder, Command::Shell(script.into()), "none");
            assert!(before.is_current());
            fs::write(folder.path().join(name), "#!22").unwrap();
            assert!(!before.is_current());
            assert_ne!(before.digest, of(&folder, Command::Shell(script.into()), "none").digest, "{script}");
        }
    }
}
