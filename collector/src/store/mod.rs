//! What was captured, on disk.
//!
//! - A batch and its number go into one synced write, so what is acknowledged is there, and is there once.
//! - Readers hold a [`RunState`], which never changes. The writer publishes a new one only after the sync.
//! - Indexes and memos can be worked out again, and are written without a sync.
//!
//! `keys` gives the layout and `model` the values.

mod append;
mod engine;
mod expire;
mod graph;
mod index;
mod keys;
mod memos;
mod model;
mod read;

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, DirBuilder},
    io,
    num::NonZeroUsize,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::{SystemTime, UNIX_EPOCH},
};

use lru::LruCache;
use parking_lot::{Mutex, MutexGuard, RwLock};
use prober_proto::ErrorCode;
use prost::Message;
use tonic::Status;

pub(crate) use self::{
    append::{CaptureKey, Transaction},
    graph::{Dataset, Graph},
    index::{Index, key_text},
    model::{BlockEntry, CaptureMeta, Replayed, RunMeta, SpecList},
    read::{Reader, call_range},
};
use self::{
    engine::{Change, Durability, Engine, Rocks},
    keys::Table,
    model::decode,
};

/// Raised with any change that an earlier collector would misread.
const FORMAT_VERSION: u32 = 1;
const CACHED_RUNS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store failed ({0}): check its disk")]
    Engine(String),
    #[error("the store is damaged ({0}): restore a backup, or delete the run")]
    Damaged(String),
    #[error("it has format {0}, and this collector reads up to {FORMAT_VERSION}: upgrade the collector")]
    Newer(String),
    #[error("it holds files that are not a Prober store: name an empty folder")]
    Foreign,
    #[error("another collector has it open: stop that one, or name another folder")]
    Locked,
    #[error("{0}")]
    Io(#[from] io::Error),
}

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        let message = error.to_string();
        let code = if message.contains("No space left") { ErrorCode::DiskFull } else { ErrorCode::Storage };
        code.status(message)
    }
}

/// A run as it stood at one moment.
pub(crate) struct RunState {
    pub(crate) meta: RunMeta,
    pub(crate) captures: Vec<Arc<CaptureMeta>>,
    graph: OnceLock<Graph>,
}

impl RunState {
    pub(crate) fn new(meta: RunMeta, captures: Vec<Arc<CaptureMeta>>) -> Self {
        Self { meta, captures, graph: OnceLock::new() }
    }

    pub(crate) fn graph(&self) -> &Graph {
        self.graph.get_or_init(|| Graph::of(self))
    }
}

/// The runs of one pipeline.
#[derive(Clone, Default)]
struct Runs {
    by_name: HashMap<String, u64>,
    /// By start time, then number.
    by_start: BTreeMap<(u64, u64), String>,
}

pub(crate) struct Store {
    engine: Box<dyn Engine>,
    folder: PathBuf,
    /// Held to change a run, or to load one.
    writing: Mutex<()>,
    pipelines: RwLock<BTreeMap<String, Runs>>,
    states: Mutex<LruCache<u64, Arc<RunState>>>,
    blocks: read::BlockCache,
    indexes: index::Indexes,
    /// Held to write what was worked out from a run, or to delete a run.
    deriving: Mutex<()>,
}

impl Store {
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let names: Vec<_> = fs::read_dir(folder)?.flatten().map(|file| file.file_name()).collect();
        if names.iter().any(|name| name != "lost+found") && !names.iter().any(|name| name == "CURRENT" || name == "LOG")
        {
            return Err(StoreError::Foreign);
        }
        // A mounted volume may belong to someone else. Its files are still private, by the process's umask.
        let _ = fs::set_permissions(folder, fs::Permissions::from_mode(0o700));
        let engine = Rocks::open(folder).map_err(|error| match error {
            StoreError::Engine(message) if message.contains("LOCK") => StoreError::Locked,
            error => error,
        })?;
        let store = Self {
            engine: Box::new(engine),
            folder: folder.to_owned(),
            writing: Mutex::new(()),
            pipelines: RwLock::default(),
            states: Mutex::new(LruCache::new(CACHED_RUNS)),
            blocks: read::BlockCache::default(),
            indexes: index::Indexes::default(),
            deriving: Mutex::new(()),
        };
        store.check_version()?;
        store.scan(Table::Run.all(&[]), |meta: RunMeta| {
            store.list(&meta);
            Ok(true)
        })?;
        store.clear_snapshots();
        Ok(store)
    }

    fn check_version(&self) -> Result<()> {
        let key = Table::Version.key(&[]);
        let Some(stamp) = self.engine.get(&key)? else {
            return self.engine.write(vec![Change::Put(key, FORMAT_VERSION.to_string().into())], Durability::Synced);
        };
        let stamp = String::from_utf8_lossy(&stamp);
        match stamp.parse::<u32>() {
            Ok(..=FORMAT_VERSION) => Ok(()),
            _ => Err(StoreError::Newer(stamp.into_owned())),
        }
    }

    fn get<M: Message + Default>(&self, key: &[u8]) -> Result<Option<M>> {
        self.engine.get(key)?.map(|bytes| decode(&bytes)).transpose()
    }

    fn get_number(&self, key: &[u8]) -> Result<u64> {
        Ok(self.engine.get(key)?.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_be_bytes))
    }

    fn scan<M: Message + Default>(
        &self,
        range: std::ops::Range<Vec<u8>>,
        mut visit: impl FnMut(M) -> Result<bool>,
    ) -> Result<()> {
        self.engine.scan(range, &mut |_, value| visit(decode(value)?))
    }

    fn first<M: Message + Default>(&self, range: std::ops::Range<Vec<u8>>) -> Result<Option<M>> {
        let mut first = None;
        self.scan(range, |message| Ok(first.replace(message).is_some()))?;
        Ok(first)
    }

    fn list(&self, meta: &RunMeta) {
        let mut pipelines = self.pipelines.write();
        let runs = pipelines.entry(meta.pipeline.clone()).or_default();
        if runs.by_name.insert(meta.name.clone(), meta.id).is_none() {
            runs.by_start.insert((meta.started, meta.id), meta.name.clone());
        }
    }

    pub(crate) fn pipeline_names(&self) -> Vec<String> {
        self.pipelines.read().keys().cloned().collect()
    }

    /// A pipeline's runs, latest first: each one's start, number and name.
    pub(crate) fn runs(&self, pipeline: &str) -> Vec<(u64, u64, String)> {
        let pipelines = self.pipelines.read();
        let runs = pipelines.get(pipeline).into_iter().flat_map(|runs| runs.by_start.iter().rev());
        runs.map(|(&(started, id), name)| (started, id, name.clone())).collect()
    }

    /// The number of the run with this name or, if the name is empty, of the latest.
    pub(crate) fn run_id(&self, pipeline: &str, name: &str) -> Option<u64> {
        let pipelines = self.pipelines.read();
        let runs = pipelines.get(pipeline)?;
        if name.is_empty() { runs.by_start.keys().last().map(|(_, id)| *id) } else { runs.by_name.get(name).copied() }
    }

    /// `None` if the run has been deleted.
    pub(crate) fn run(&self, id: u64) -> Result<Option<Arc<RunState>>> {
        let cached = self.states.lock().get(&id).cloned();
        cached.map_or_else(|| self.load(id, &self.writing.lock()), |state| Ok(Some(state)))
    }

    /// The lock keeps a commit from slipping between the read and the caching.
    fn load(&self, id: u64, _writing: &MutexGuard<()>) -> Result<Option<Arc<RunState>>> {
        if let Some(state) = self.states.lock().get(&id) {
            return Ok(Some(state.clone()));
        }
        let Some(meta) = self.get(&Table::Run.key(&[id]))? else { return Ok(None) };
        let mut captures = Vec::new();
        self.scan(Table::Capture.all(&[id]), |capture| {
            captures.push(Arc::new(capture));
            Ok(true)
        })?;
        let state = Arc::new(RunState::new(meta, captures));
        self.states.lock().put(id, state.clone());
        Ok(Some(state))
    }

    pub(crate) fn flush(&self) {
        if let Err(error) = self.engine.flush() {
            tracing::warn!("nothing is lost, but the next start will be slower: {error}");
        }
    }

    pub(crate) fn size(&self) -> u64 {
        self.engine.size()
    }

    pub(crate) fn free_disk(&self) -> Option<u64> {
        rustix::fs::statvfs(&self.folder).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// A consistent copy made of hard links, which costs no space until the store moves on.
    pub(crate) fn snapshot(&self) -> Result<Snapshot> {
        let snapshot = Snapshot(self.folder.join(format!("{SNAPSHOT_PREFIX}{:016x}", fastrand::u64(..))));
        self.engine.snapshot(&snapshot.0)?;
        Ok(snapshot)
    }

    /// Removes what a backup left when its collector was killed.
    fn clear_snapshots(&self) {
        let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let left = files.filter(|file| file.file_name().to_string_lossy().starts_with(SNAPSHOT_PREFIX));
        left.for_each(|folder| drop(Snapshot(folder.path())));
    }
}

const SNAPSHOT_PREFIX: &str = "snapshot-";

/// A folder that is removed when this is dropped.
pub(crate) struct Snapshot(pub(crate) PathBuf);

impl Drop for Snapshot {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Milliseconds since 1970.
pub(crate) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// Milliseconds since 1970, if the time is after that.
pub(crate) fn millis(time: &prost_types::Timestamp) -> Option<u64> {
    u64::try_from(time.seconds).ok()?.checked_mul(1000)?.checked_add(u64::try_from(time.nanos).ok()? / 1_000_000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_a_newer_format_a_second_opener_and_a_foreign_folder() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        assert!(matches!(Store::open(folder.path()), Err(StoreError::Locked)));
        store.engine.write(vec![Change::Put(Table::Version.key(&[]), "2".into())], Durability::Synced).unwrap();
        drop(store);
        assert!(matches!(Store::open(folder.path()), Err(StoreError::Newer(version)) if version == "2"));

        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("thesis.tex"), "").unwrap();
        assert!(matches!(Store::open(folder.path()), Err(StoreError::Foreign)));
    }
}
