//! What was captured, on disk.
//!
//! - A batch and its number go into one synced write, so what is acknowledged is there, and is there once.
//! - Readers hold a [`RunState`], which never changes. The writer publishes a new one only after the sync.
//! - Indexes and memos can be worked out again, and are written without a sync.
//! - After a write fails, none is tried until the engine has been reopened and what is in memory has been read afresh.
//!
//! `keys` gives the layout and `model` the values.

mod append;
mod attempts;
mod deleted;
mod disk;
mod engine;
mod expire;
mod graph;
mod index;
mod keys;
mod memos;
mod model;
mod read;
mod recovery;
mod rocks;

use std::{
    collections::{BTreeMap, HashMap},
    fs, io,
    num::NonZeroUsize,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::{SystemTime, UNIX_EPOCH},
};

use bytesize::ByteSize;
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
    engine::{Change, Durability, Engine},
    keys::Table,
    model::decode,
    rocks::Rocks,
};

/// Raised with any change that an earlier collector would misread.
const FORMAT_VERSION: u32 = 1;
const CACHED_RUNS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store failed ({0}): check its disk")]
    Engine(String),
    #[error("the collector's disk is full ({0}): free some space or delete runs, and it will resume")]
    Full(String),
    #[error(
        "the collector's disk has {free} free, under --min-free-disk {least}: free some space or delete runs, and it will resume"
    )]
    LowDisk { free: ByteSize, least: ByteSize },
    #[error("the store is damaged ({0}): restore a backup, or delete the run")]
    Damaged(String),
    #[error("it has format {0}, and this collector reads up to {FORMAT_VERSION}: upgrade the collector")]
    Newer(String),
    #[error("it holds files that are not a Prober store: name an empty folder")]
    Foreign,
    #[error("another collector has it open: stop that one, or name another folder")]
    Locked,
    #[error("{0}")]
    Io(String),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full(error.to_string()),
            _ => Self::Io(error.to_string()),
        }
    }
}

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

impl StoreError {
    /// A status with the code for this error.
    pub(crate) fn status(&self, message: String) -> Status {
        let is_full = matches!(self, Self::Full(_) | Self::LowDisk { .. });
        if is_full { ErrorCode::DiskFull } else { ErrorCode::Storage }.status(message)
    }
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        error.status(error.to_string())
    }
}

/// A run as it stood at one moment.
pub(crate) struct RunState {
    pub(crate) meta: RunMeta,
    pub(crate) captures: Vec<Arc<CaptureMeta>>,
    graph: OnceLock<Graph>,
    /// Handed on from each state of the run to the next.
    findings: Arc<Mutex<attempts::Findings>>,
}

impl RunState {
    pub(crate) fn graph(&self) -> &Graph {
        // `Store::run` has set it already if any attempts had to be compared.
        self.graph.get_or_init(|| Graph::of(self, attempts::counting(self, &attempts::Findings::default())))
    }
}

/// The runs of one pipeline.
#[derive(Clone, Default)]
struct Runs {
    by_name: HashMap<String, u64>,
    /// By start time, then number.
    by_start: BTreeMap<(u64, u64), String>,
}

fn list(pipelines: &mut BTreeMap<String, Runs>, meta: &RunMeta) {
    let runs = pipelines.entry(meta.pipeline.clone()).or_default();
    if runs.by_name.insert(meta.name.clone(), meta.id).is_none() {
        runs.by_start.insert((meta.started, meta.id), meta.name.clone());
    }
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
    /// Held to remove anything, and to give back its space.
    removing: Mutex<()>,
    vitals: Mutex<recovery::Vitals>,
}

impl Store {
    /// It takes no records while its disk has less than `min_free_disk` free.
    pub(crate) fn open(folder: &Path, min_free_disk: u64) -> Result<Self> {
        let store = Self {
            engine: Box::new(Rocks::open(folder, min_free_disk)?),
            folder: folder.to_owned(),
            writing: Mutex::new(()),
            pipelines: RwLock::default(),
            states: Mutex::new(LruCache::new(CACHED_RUNS)),
            blocks: read::BlockCache::default(),
            indexes: index::Indexes::default(),
            deriving: Mutex::new(()),
            removing: Mutex::new(()),
            vitals: Mutex::default(),
        };
        store.check_version()?;
        store.list_all()?;
        store.examine();
        store.clear_snapshots();
        Ok(store)
    }

    fn check_version(&self) -> Result<()> {
        let key = Table::Version.key(&[]);
        let Some(stamp) = self.engine.get(&key)? else {
            return self.write(vec![Change::Put(key, FORMAT_VERSION.to_string().into())], Durability::Synced);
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

    fn list_all(&self) -> Result<()> {
        let mut pipelines = BTreeMap::new();
        self.scan(Table::Run.all(&[]), |meta: RunMeta| {
            list(&mut pipelines, &meta);
            Ok(true)
        })?;
        *self.pipelines.write() = pipelines;
        Ok(())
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
    pub(crate) fn run(self: &Arc<Self>, id: u64) -> Result<Option<Arc<RunState>>> {
        let cached = self.states.lock().get(&id).cloned();
        let state = cached.map_or_else(|| self.load(id, &self.writing.lock()), |state| Ok(Some(state)))?;
        if let Some(state) = &state
            && state.graph.get().is_none()
            && state.captures.iter().any(|capture| !capture.open.partition.is_empty())
        {
            let mut findings = state.findings.lock();
            findings.bring_up_to_date(&mut Reader::new(self.clone(), state.clone()))?;
            state.graph.get_or_init(|| Graph::of(state, attempts::counting(state, &findings)));
        }
        Ok(state)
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
        let state = Arc::new(RunState { meta, captures, graph: OnceLock::new(), findings: Arc::default() });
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
        self.engine.free_space()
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
        let store = Store::open(folder.path(), 0).unwrap();
        assert!(matches!(Store::open(folder.path(), 0), Err(StoreError::Locked)));
        store.engine.write(vec![Change::Put(Table::Version.key(&[]), "2".into())], Durability::Synced).unwrap();
        drop(store);
        assert!(matches!(Store::open(folder.path(), 0), Err(StoreError::Newer(version)) if version == "2"));

        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("thesis.tex"), "").unwrap();
        assert!(matches!(Store::open(folder.path(), 0), Err(StoreError::Foreign)));
    }
}
