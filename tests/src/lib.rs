//! What the end-to-end tests share: the built programs, a collector process and a scratch folder.

pub mod sender;

use std::{
    env,
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    time::{Duration, Instant},
};

use prober_proto::client::{Connection, Credentials, Dialer};
use serde_json::Value;
use tempfile::TempDir;

/// The folder that holds the three programs. `make test` builds them first.
pub fn programs() -> PathBuf {
    let test = env::current_exe().expect("the test's own path");
    let mut folders = test.ancestors().skip(1);
    folders.find(|folder| folder.join("prober").is_file()).expect("no `prober` is built: run `make build`").to_owned()
}

/// The root of the checkout.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is inside the workspace")
}

/// A command that finds the built programs on its `PATH` and inherits no Prober or telemetry settings.
pub fn command(program: &str) -> Command {
    let inherited = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths([programs()].into_iter().chain(env::split_paths(&inherited))).expect("a valid PATH");
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        let prefixes = ["PROBER_", "OTEL_", "OPENLINEAGE_", "TRACEPARENT"];
        if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command.env("PATH", path).env("PYTHONDONTWRITEBYTECODE", "1").stdin(Stdio::null());
    command
}

/// Polls until `check` gives something. The deadline only turns a hang into a failure.
pub fn eventually<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    /// Starts it.
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().expect("the program starts"))
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).expect("it is there");
    }

    /// As `kill -9`, and waits for it.
    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A real `prober-collector` on free loopback ports.
pub struct Collector {
    /// Its gRPC URL.
    pub url: String,
    /// The URL of its page and metrics.
    pub http_url: String,
    /// The process.
    pub process: Process,
    /// Holds its store, `data`, and its log, `log`.
    pub folder: Scratch,
    flags: Vec<String>,
}

impl Collector {
    /// Starts one with an empty store and these extra flags.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_in(Scratch::new(), flags)
    }

    /// Starts one on whatever `data` the folder holds.
    pub fn start_in(folder: Scratch, flags: &[&str]) -> Self {
        let flags: Vec<String> = flags.iter().map(|flag| flag.to_string()).collect();
        let (process, url, http_url) = Self::launch(&folder, "127.0.0.1:0", &flags);
        Self { url, http_url, process, folder, flags }
    }

    /// Kills it if it is running, and starts it again on the same store and gRPC port.
    pub fn restart(&mut self) {
        self.process.kill();
        let address = self.url.split_once("://").expect("a URL").1.to_owned();
        (self.process, self.url, self.http_url) = Self::launch(&self.folder, &address, &self.flags);
    }

    fn launch(folder: &Scratch, address: &str, flags: &[String]) -> (Process, String, String) {
        let log = File::options().create(true).append(true).open(folder.path("log")).expect("a log file");
        let mut command = folder.command("prober-collector");
        command.args(["--data", "data", "--listen", address, "--http", "127.0.0.1:0"]).args(flags);
        let mut process = Process::spawn(command.stdout(Stdio::piped()).stderr(log));
        let mut line = String::new();
        BufReader::new(process.0.stdout.take().expect("piped")).read_line(&mut line).expect("a line");
        let urls: Vec<&str> = line.split_whitespace().filter(|word| word.contains("://")).collect();
        assert_eq!(urls.len(), 2, "the collector did not start: {}", folder.read("log"));
        (process, urls[0].to_owned(), urls[1].to_owned())
    }

    /// A connection with no credentials, for any generated client.
    pub async fn connect(&self) -> Connection {
        Dialer::new(&self.url, &Credentials::default()).expect("a valid URL").connect().await.expect("it listens")
    }
}

/// A temporary folder to run commands in.
pub struct Scratch(TempDir);

impl Default for Scratch {
    fn default() -> Self {
        Self::new()
    }
}

impl Scratch {
    /// An empty one.
    pub fn new() -> Self {
        Self(TempDir::new().expect("a temporary folder"))
    }

    /// A path inside it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file, and any folders above it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().expect("it is inside the folder")).expect("a writable folder");
        fs::write(path, contents).expect("a writable file");
    }

    /// Reads a file, or nothing if it is not there.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into_owned()
    }

    /// A command that runs here, with its default spool here too.
    pub fn command(&self, program: &str) -> Command {
        let mut command = command(program);
        command.current_dir(self.0.path()).env("XDG_STATE_HOME", self.path("state"));
        command
    }

    /// Runs a bash script here, to whatever end.
    pub fn try_sh(&self, script: &str) -> Output {
        self.command("bash").args(["-c", script]).output().expect("bash runs")
    }

    /// Runs a bash script that must succeed, and gives its stdout.
    pub fn sh(&self, script: &str) -> String {
        let output = self.try_sh(script);
        assert!(output.status.success(), "{script}\n{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Runs a bash script that must succeed, and parses each line of its stdout.
    pub fn json(&self, script: &str) -> Vec<Value> {
        self.sh(script).lines().map(|line| serde_json::from_str(line).expect("a line of JSON")).collect()
    }
}

/// The `dataset:position` of each record in a JSON list of records.
pub fn ids(records: &Value) -> Vec<String> {
    let records = records.as_array().expect("a list of records").iter();
    records.map(|record| format!("{}:{}", record["dataset"].as_str().expect("a name"), record["position"])).collect()
}

/// The warning codes of a JSON answer.
pub fn warnings(answer: &Value) -> Vec<&str> {
    answer["warnings"].as_array().expect("a list").iter().filter_map(|warning| warning["code"].as_str()).collect()
}

/// Runs a chain of operators, each given as its name, command and further keys, on what a command prints as `src`.
/// Each execution after the run adds a byte to the file `calls`.
pub fn chain(source: &str, operators: &[(&str, &str, &str)]) -> Scratch {
    let (here, mut input) = (Scratch::new(), "src");
    let mut file = "name = 'p'\n[sources.src]\npath = 'src.txt'\n".to_owned();
    for (name, command, keys) in operators {
        file +=
            &format!("[operators.{name}]\ninputs = ['{input}']\ncommand = '''echo >>calls; {command} '''\n{keys}\n");
        input = name;
    }
    here.write("pipeline.toml", file);
    here.sh(&format!("{source} >src.txt; prober run; rm calls"));
    here
}

/// The first answer of `prober why` with these words.
pub fn why(here: &Scratch, words: &str) -> Value {
    here.json(&format!("prober why {words} --json")).remove(0)
}

/// How many executions a JSON answer took.
pub fn executions(answer: &Value) -> u64 {
    answer["steps"].as_array().expect("a list").iter().filter_map(|step| step["executions"].as_u64()).sum()
}
