//! Operators that a module of Prober's Python package runs, and the Python that has that package.

use std::{
    env,
    ffi::OsString,
    path::{self, PathBuf},
};

/// Unlike `python -m`, it explains a missing package, and no file in the operator's folder can pass for a library.
const STARTER: &str = r#"import importlib, sys
sys.path[:] = filter(None, sys.path)
try:
    main = importlib.import_module(sys.argv[1]).main
except ModuleNotFoundError as error:
    remedy = f"install '{sys.argv[2]}' there, or set PROBER_PYTHON to a Python that has it"
    sys.exit(f"{sys.executable} has no module named {error.name}: {remedy}")
sys.exit(main(sys.argv[3:]))"#;

const CALL_REPLAYER: &str = "prober.function.replay";

/// A module of the package `prober-provenance`, whose `main` is called with a list of arguments.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Module {
    /// Its full name, such as `prober.sql.worker`.
    pub name: &'static str,
    /// The package's extra that it needs, if any.
    pub extra: Option<&'static str>,
    /// What `main` is given.
    pub arguments: Vec<OsString>,
    /// The user's files that it runs, from the operator's folder. They are part of the operator's fingerprint.
    pub scripts: Vec<PathBuf>,
}

impl Module {
    /// One that needs no extra, and runs no file.
    pub fn new(name: &'static str, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self { name, extra: None, arguments: arguments.into_iter().map(Into::into).collect(), scripts: Vec::new() }
    }

    /// Calls the function that `module:name` names, on the operator's inputs.
    pub fn function(reference: &str) -> Result<Self, String> {
        let is_word = |word: &str| {
            word.starts_with(|c: char| !c.is_numeric()) && word.chars().all(|c| c.is_alphanumeric() || c == '_')
        };
        let parts = reference.split_once(':').filter(|_| reference.replacen(':', ".", 1).split('.').all(is_word));
        let Some((module, _)) = parts.filter(|(module, _)| !module.ends_with(".py")) else {
            return Err(r#"write it as module:name, such as "scoring:score" for `def score` in scoring.py"#.into());
        };
        let path = module.replace('.', "/");
        let scripts = vec![format!("{path}.py").into(), format!("{path}/__init__.py").into()];
        Ok(Self { scripts, ..Self::new("prober.function.run", [reference]) })
    }

    /// Makes a call of a decorated function again. The process that serves it says which function that is.
    pub(crate) fn call_replayer() -> Self {
        Self::new(CALL_REPLAYER, [""; 0])
    }

    pub(crate) fn is_call_replayer(&self) -> bool {
        self.name == CALL_REPLAYER
    }

    /// The command line that runs it.
    pub fn words(&self) -> Vec<OsString> {
        let package = format!("prober-provenance{}", self.extra.map(|it| format!("[{it}]")).unwrap_or_default());
        let start = [python(), "-c".into(), STARTER.into(), self.name.into(), package.into()];
        start.into_iter().chain(self.arguments.iter().cloned()).collect()
    }
}

/// `PROBER_PYTHON`, or else that of the virtual environment which holds this program, or else the one on PATH.
pub fn python() -> OsString {
    if let Some(named) = env::var_os("PROBER_PYTHON").filter(|named| !named.is_empty()) {
        // An operator runs in a folder of its own.
        let is_path = named.as_encoded_bytes().contains(&b'/');
        return path::absolute(&named).ok().filter(|_| is_path).map_or(named, Into::into);
    }
    let beside = env::current_exe().ok().map(|program| program.with_file_name("python3"));
    beside.filter(|python| python.is_file()).map_or_else(|| "python3".into(), Into::into)
}
