//! Replays SQL operators on DuckDB connections that stay open.
//!
//! - All the SQL operators of a process share its engines, so a question through many of them starts Python once.
//! - An engine runs one replay at a time. Another is started only while a replay has to wait.
//! - An engine whose replay is dropped is killed, which is how a replay times out or is cancelled.
//! - No view of the files is needed, because an engine lets a query reach nothing outside its own folder.

use std::{
    io,
    path::{Path, PathBuf},
    process::Stdio,
    sync::{Arc, OnceLock, Weak},
};

use parking_lot::Mutex;
use prober_proto::v1;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    process::{ChildStdin, ChildStdout},
    sync::mpsc,
};

use super::{
    Failure,
    room::Footprint,
    subsets::unwritable,
    watchdog::{Watchdog, Watched},
};
use crate::{Command, Operator, Sql, command::Words, group::Group, scratch, sql};

/// One replay.
#[derive(Serialize)]
pub(super) struct Request<'a> {
    pub(super) sql: &'a Sql,
    /// The operator's folder.
    pub(super) folder: PathBuf,
    pub(super) fingerprint: &'a str,
    /// As `End.column_types`.
    pub(super) column_types: &'a str,
    /// In port order. The engine takes these files away.
    pub(super) inputs: Vec<&'a Path>,
    pub(super) output: &'a Path,
}

#[derive(Deserialize)]
struct Reply {
    /// What the run would have written on stderr as it failed.
    error: Option<String>,
    peak_bytes: u64,
}

struct Engine {
    /// Dropped before the folder, which holds its files.
    group: Group,
    requests: ChildStdin,
    replies: BufReader<ChildStdout>,
    _watched: Watched,
    _folder: TempDir,
}

type Started = Result<Engine, String>;

#[derive(Default)]
struct Demand {
    /// The engines that are idle or starting.
    spare: usize,
    waiting: usize,
}

pub(super) struct Engines {
    returned: mpsc::UnboundedSender<Started>,
    idle: tokio::sync::Mutex<mpsc::UnboundedReceiver<Started>>,
    demand: Mutex<Demand>,
    watchdog: OnceLock<Watchdog>,
}

/// An engine that starts before the operators that will use it are served. It ends with this, or with the last of them.
pub struct HeadStart {
    _engines: Arc<Engines>,
}

impl HeadStart {
    /// Must be called within a Tokio runtime.
    pub fn begin() -> Self {
        let engines = Engines::shared();
        engines.get_ready();
        Self { _engines: engines }
    }
}

/// A replay's place in the queue for an engine.
struct Waiting<'a>(&'a Engines);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.demand.lock().waiting -= 1;
    }
}

impl Engines {
    /// Those of this process. They end with the last operator that holds them.
    pub(super) fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Engines>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock();
        shared.upgrade().unwrap_or_else(|| {
            let ((returned, idle), (demand, watchdog)) = (mpsc::unbounded_channel(), Default::default());
            let engines = Arc::new(Self { returned, idle: idle.into(), demand, watchdog });
            *shared = Arc::downgrade(&engines);
            engines
        })
    }

    /// Runs a replay, and tells how many like it can run at once.
    pub(super) async fn run(&self, request: &Request<'_>) -> Result<u32, Failure> {
        let mut line = serde_json::to_vec(request).map_err(|error| Failure::refused(error.to_string()))?;
        line.push(b'\n');
        let mut engine = self.take().await.map_err(Failure::refused)?;
        let Reply { error, peak_bytes } = engine.ask(&line).await.map_err(Failure::failed)?;
        self.demand.lock().spare += 1;
        let _ = self.returned.send(Ok(engine));
        match error {
            None => Ok(Footprint { peak_bytes, ..Footprint::default() }.room()),
            Some(said) => Err(Failure {
                exit_status: Some(1),
                manner: Some(Box::new(v1::Failure { status: 1, stderr: Some(format!("{said}\n")), hung: false })),
                ..Failure::failed(format!("it ended with exit status: 1: {said}"))
            }),
        }
    }

    async fn take(&self) -> Started {
        let _waiting = self.queue();
        let engine = self.idle.lock().await.recv().await;
        self.demand.lock().spare -= 1;
        engine.unwrap_or_else(|| Err("the sidecar is ending".into()))
    }

    fn queue(&self) -> Waiting<'_> {
        let demand = &mut *self.demand.lock();
        demand.waiting += 1;
        self.start_up_to(demand.waiting, demand);
        Waiting(self)
    }

    /// Has an engine start ahead of the first replay.
    pub(super) fn get_ready(&self) {
        self.start_up_to(1, &mut self.demand.lock());
    }

    fn start_up_to(&self, wanted: usize, demand: &mut Demand) {
        if wanted > demand.spare {
            demand.spare += 1;
            let (returned, watchdog) = (self.returned.clone(), self.watchdog.get_or_init(Watchdog::start).clone());
            tokio::spawn(async move { drop(returned.send(Engine::start(watchdog).await)) });
        }
    }
}

impl Engine {
    async fn start(watchdog: Watchdog) -> Started {
        let folder = scratch::folder().map_err(|error| unwritable(error).message)?;
        let module = sql::module("prober.sql.serve", folder.path());
        let started = Words::of(&Operator::new("", Command::Python(module))).spawn(|mut command| {
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
            let mut group = Group::spawn(command)?;
            let pipes = group.child.stdin.take().zip(group.child.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
            Ok((group, pipes))
        });
        let (group, (requests, replies)) = started.map_err(|error| error.to_string())?;
        let _watched = watchdog.watch(group.id, folder.path());
        let mut engine = Self { group, requests, replies: BufReader::new(replies), _watched, _folder: folder };
        // Its first reply says that it is ready.
        engine.ask(b"").await.map(|_| engine)
    }

    async fn ask(&mut self, request: &[u8]) -> Result<Reply, String> {
        let mut line = String::new();
        if self.requests.write_all(request).await.is_ok() {
            let _ = self.replies.read_line(&mut line).await;
        }
        if let Ok(reply) = serde_json::from_str(&line) {
            return Ok(reply);
        }
        self.group.kill();
        let mut said = String::new();
        if let Some(stderr) = &mut self.group.child.stderr {
            let _ = stderr.read_to_string(&mut said).await;
        }
        Err(said.lines().last().unwrap_or("DuckDB ended abruptly, perhaps for want of memory").to_owned())
    }
}
