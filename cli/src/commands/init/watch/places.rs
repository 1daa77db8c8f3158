//! What a file's path says of it.

use std::{
    collections::HashMap,
    path::{Component, Path, PathBuf},
};

const SYSTEM: [&str; 11] =
    ["/bin", "/boot", "/etc", "/gnu", "/lib", "/lib32", "/lib64", "/nix", "/sbin", "/snap", "/usr"];
/// These mostly hold software and its state, but people also keep tables there.
const MIXED: [&str; 4] = ["/opt", "/run", "/var/cache", "/var/lib"];
const KERNEL: [&str; 3] = ["/dev", "/proc", "/sys"];
/// Folders of libraries and caches, wherever they are.
const MANAGED: [&str; 6] = [".git", ".prober", "__pycache__", "dist-packages", "node_modules", "site-packages"];
/// A folder that holds one of these is a Python environment.
const ENVIRONMENT_MARKS: [&str; 2] = ["pyvenv.cfg", "conda-meta"];
const CODE: [&str; 32] = [
    "awk", "bash", "c", "cjs", "class", "go", "h", "ipynb", "j2", "jar", "java", "jinja", "jl", "jq", "js", "lua",
    "mjs", "mk", "mlr", "php", "pl", "pm", "py", "pyc", "r", "rb", "sed", "sh", "so", "sql", "ts", "zsh",
];
const CONFIGURATION: [&str; 10] = ["cfg", "cnf", "conf", "env", "ini", "lock", "properties", "toml", "yaml", "yml"];
const RECORDS: [&str; 6] = ["csv", "jsonl", "ndjson", "parquet", "tsv", "xlsx"];

fn has_extension(path: &Path, among: &[&str]) -> bool {
    path.extension().is_some_and(|extension| among.iter().any(|known| extension.eq_ignore_ascii_case(known)))
}

pub(super) fn is_code(path: &Path) -> bool {
    has_extension(path, &CODE)
}

pub(super) fn is_log(path: &Path) -> bool {
    has_extension(path, &["log"]) || path.file_stem().is_some_and(|stem| stem.eq_ignore_ascii_case("log"))
}

pub(super) fn is_kernels(path: &Path) -> bool {
    // People keep files in shared memory, where the C library keeps semaphores.
    let is_users =
        path.strip_prefix("/dev/shm").is_ok_and(|name| !name.as_os_str().as_encoded_bytes().starts_with(b"sem."));
    KERNEL.iter().any(|folder| path.starts_with(folder)) && !is_users
}

fn is_dotted(part: Component) -> bool {
    part.as_os_str().as_encoded_bytes().starts_with(b".")
}

/// Paths as seen from the pipeline file's folder.
pub(super) struct Places {
    pub(super) folder: PathBuf,
    environments: HashMap<PathBuf, bool>,
}

impl Places {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, environments: HashMap::new() }
    }

    /// From the folder if it is within that, and otherwise in full.
    pub(super) fn written<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.folder).unwrap_or(path)
    }

    /// In backquotes, for a message.
    pub(super) fn shown(&self, path: &Path) -> String {
        format!("`{}`", self.written(path).display())
    }

    /// The part of a path that it does not share with the folder.
    fn own_part<'a>(&self, path: &'a Path) -> &'a Path {
        self.folder.ancestors().find_map(|above| path.strip_prefix(above).ok()).unwrap_or(path)
    }

    fn is_hidden(&self, path: &Path) -> bool {
        self.own_part(path).components().any(is_dotted)
    }

    pub(super) fn is_configuration(&self, path: &Path) -> bool {
        has_extension(path, &CONFIGURATION) || (self.is_hidden(path) && !has_extension(path, &RECORDS))
    }

    /// Whether it belongs to the system, to a library or to a tool's cache.
    pub(super) fn is_installed(&mut self, path: &Path) -> bool {
        if self.own_part(path).iter().any(|part| MANAGED.iter().any(|managed| part == *managed)) {
            return true;
        }
        let is_in = |folders: &[&str]| folders.iter().any(|folder| path.starts_with(folder));
        let is_elsewhere =
            is_in(&SYSTEM) || ((is_in(&MIXED) || self.is_hidden(path)) && !has_extension(path, &RECORDS));
        let is_environment = |above: &Path| {
            let is_marked = || ENVIRONMENT_MARKS.iter().any(|mark| above.join(mark).exists());
            *self.environments.entry(above.into()).or_insert_with(is_marked)
        };
        (is_elsewhere && !path.starts_with(&self.folder))
            || path.ancestors().skip(1).take_while(|above| !self.folder.starts_with(above)).any(is_environment)
    }
}
