//! RocksDB in a local folder, as an engine.
//!
//! After almost any I/O error RocksDB refuses writes until it is opened again, so it is held where it can be replaced.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File, TryLockError},
    ops::Range,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
    time::Duration,
};

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, ColumnFamily, ColumnFamilyDescriptor, CompactOptions, DB,
    DBCompressionType, ErrorKind, LogLevel, Options, ReadOptions, WaitForCompactOptions, WriteBatch, WriteOptions,
    checkpoint::Checkpoint, properties,
};
use rustix::process::{Resource, getrlimit};

use super::{
    Result, StoreError,
    disk::{Disk, RESERVE},
    engine::{Change, Durability, Engine, Visitor},
    keys::Table,
};

/// Blocks of records have a column family to themselves. Their keys rise, so compaction moves their files untouched.
const BLOBS: &str = "blobs";
const DEFAULT: &str = "default";
/// What opening writes, besides what the log holds.
const OPENING_BYTES: u64 = 1 << 19;
/// How long a lent reserve waits for compactions to end.
const SETTLING: Duration = Duration::from_secs(10);

pub(super) struct Rocks {
    /// Or why it could not be opened again.
    database: RwLock<Result<Database>>,
    folder: PathBuf,
    disk: Disk,
    /// RocksDB's own lock lapses while it is closed or open only for reading.
    _lock: File,
}

struct Database {
    db: DB,
    /// Why it is open only for reading, if it is.
    unwritable: Option<StoreError>,
    /// How many failures of flushes and compactions have been looked into.
    failures_seen: AtomicU64,
    /// A flush that was asked for has failed. That is not counted if it failed before it began to write.
    is_suspect: AtomicBool,
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        let (kind, message) = (error.kind(), error.into_string());
        let says = |words: &[&str]| words.iter().any(|words| message.contains(words));
        match kind {
            ErrorKind::Corruption => Self::Damaged(message),
            _ if says(&["No space left", "uota exceeded"]) => Self::Full(message),
            _ if says(&["While lock file", "lock hold by current process"]) => Self::Locked,
            _ => Self::Engine(message),
        }
    }
}

fn options() -> Result<Options> {
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&Cache::new_lru_cache(32 << 20));
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_block_based_table_factory(&tables);
    // Values are compressed before they get here, and the quick build has no compressor.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(32 << 20);
    // Most of what is flushed is never changed again, so it is merged seldom.
    options.set_level_zero_file_num_compaction_trigger(10);
    options.set_max_total_wal_size(128 << 20);
    // A compaction needs room for all its output before it frees its input, and the reserve must cover that.
    options.set_max_compaction_bytes(512 << 20);
    // The other half of the descriptors is for connections.
    options.set_max_open_files(getrlimit(Resource::Nofile).current.map_or(512, |limit| (limit / 2).min(512)) as i32);
    // By default each family starts 15 threads to open a few files, which is a large part of a quick local question.
    options.set_max_file_opening_threads(1);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(1);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    // Preallocation would take the last of a small disk, and blur what retention measures.
    Ok(Options::get_options_from_string(&mut options, "allow_fallocate=false")?)
}

impl Database {
    /// Falls back to reading only, which writes nothing, if `may_only_read` allows that for the cause.
    fn open(folder: &Path, may_only_read: impl Fn(&StoreError) -> bool) -> Result<Self> {
        let options = options()?;
        // A newer format may have more families, and must open far enough to be refused by its version.
        let mut names = BTreeSet::from_iter(DB::list_cf(&options, folder).unwrap_or_default());
        names.extend([DEFAULT, BLOBS].map(String::from));
        let families = || names.iter().map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
        let (db, unwritable) = match DB::open_cf_descriptors(&options, folder, families()).map_err(StoreError::from) {
            Ok(db) => (db, None),
            Err(cause) if may_only_read(&cause) => {
                let db = DB::open_cf_descriptors_read_only(&options, folder, families(), false);
                (db.map_err(|_| cause.clone())?, Some(cause))
            }
            Err(cause) => return Err(cause),
        };
        Ok(Self { db, unwritable, failures_seen: AtomicU64::new(0), is_suspect: AtomicBool::new(false) })
    }

    fn named(&self, name: &str) -> Result<&ColumnFamily> {
        self.db.cf_handle(name).ok_or_else(|| StoreError::Damaged(format!("its column family {name} is missing")))
    }

    fn family(&self, key: &[u8]) -> Result<&ColumnFamily> {
        self.named(if key.first() == Some(&(Table::Blob as u8)) { BLOBS } else { DEFAULT })
    }

    fn background_failures(&self) -> u64 {
        self.db.property_int_value(properties::BACKGROUND_ERRORS).ok().flatten().unwrap_or(0)
    }

    fn suspect(&self, error: rocksdb::Error) -> StoreError {
        self.is_suspect.store(true, Ordering::Relaxed);
        error.into()
    }

    /// About how much is only in the log, and must be written out when it is next opened.
    fn unflushed_bytes(&self) -> u64 {
        let bytes =
            |name| self.db.property_int_value_cf(self.named(name).ok()?, properties::CUR_SIZE_ALL_MEM_TABLES).ok()?;
        [DEFAULT, BLOBS].into_iter().filter_map(bytes).sum()
    }
}

impl Rocks {
    pub(super) fn open(folder: &Path, min_free_disk: u64) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let names: Vec<_> = fs::read_dir(folder)?.flatten().map(|file| file.file_name()).collect();
        if names.iter().any(|name| name != "lost+found" && name != RESERVE)
            && !names.iter().any(|name| name == "CURRENT" || name == "LOG")
        {
            return Err(StoreError::Foreign);
        }
        // A mounted volume may belong to someone else. Its files are still private, by the process's umask.
        let _ = fs::set_permissions(folder, fs::Permissions::from_mode(0o700));
        let lock = File::open(folder)?;
        // Some network file systems cannot lock a folder, and RocksDB's lock must do there.
        if matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(StoreError::Locked);
        }
        let disk = Disk::new(folder, min_free_disk);
        let loan = disk.lend();
        let database = Database::open(folder, |cause| matches!(cause, StoreError::Full(_)))?;
        drop(loan);
        Ok(Self { database: RwLock::new(Ok(database)), folder: folder.to_owned(), disk, _lock: lock })
    }

    fn readable(&self) -> Result<MappedRwLockReadGuard<'_, Database>> {
        // A scan's visitor may read too.
        let database = self.database.read_recursive();
        database.as_ref().map_err(StoreError::clone)?;
        Ok(RwLockReadGuard::map(database, |database| database.as_ref().expect("it was checked under this guard")))
    }

    fn writable(&self) -> Result<MappedRwLockReadGuard<'_, Database>> {
        let database = self.readable()?;
        database.unwritable.clone().map_or(Ok(database), Err)
    }
}

impl Engine for Rocks {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (database, mut options) = (self.readable()?, ReadOptions::default());
        // Blocks are cached once they are unpacked.
        options.fill_cache(key.first() != Some(&(Table::Blob as u8)));
        Ok(database.db.get_cf_opt(database.family(key)?, key, &options)?)
    }

    fn scan(&self, range: Range<Vec<u8>>, visit: &mut Visitor) -> Result<()> {
        let (database, mut options) = (self.readable()?, ReadOptions::default());
        options.set_iterate_upper_bound(range.end);
        let mut cursor = database.db.raw_iterator_cf_opt(database.family(&range.start)?, options);
        cursor.seek(&range.start);
        while let Some((key, value)) = cursor.item() {
            if !visit(key, value)? {
                break;
            }
            cursor.next();
        }
        Ok(cursor.status()?)
    }

    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<()> {
        let database = self.writable()?;
        let size = changes.iter().map(|change| if let Change::Put(_, value) = change { value.len() + 64 } else { 96 });
        let mut batch = WriteBatch::with_capacity_bytes(size.sum());
        for change in changes {
            match change {
                Change::Put(key, value) => batch.put_cf(database.family(&key)?, key, value),
                Change::Delete(key) => batch.delete_cf(database.family(&key)?, key),
                Change::DeleteRange(range) => {
                    batch.delete_range_cf(database.family(&range.start)?, range.start, range.end);
                }
            }
        }
        let (bytes, mut options) = (batch.size_in_bytes(), WriteOptions::default());
        options.set_sync(durability == Durability::Synced);
        database.db.write_opt(batch, &options)?;
        self.disk.note_written(bytes as u64);
        Ok(())
    }

    fn reclaim(&self, ranges: &[Range<Vec<u8>>]) -> Result<()> {
        // The write-ahead log holds the deleted records too, until every family has been flushed.
        self.flush()?;
        let (database, mut options) = (self.writable()?, CompactOptions::default());
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        // A compaction that fails says so only in this count.
        let failures = database.background_failures();
        for range in ranges {
            let family = database.family(&range.start)?;
            database.db.compact_range_cf_opt(family, Some(&range.start), Some(&range.end), &options);
        }
        if database.background_failures() == failures {
            return Ok(());
        }
        let cause = "a compaction did not finish".to_owned();
        Err(if self.disk.check_room().is_err() { StoreError::Full(cause) } else { StoreError::Engine(cause) })
    }

    fn flush(&self) -> Result<()> {
        let database = self.writable()?;
        [DEFAULT, BLOBS]
            .into_iter()
            .try_for_each(|name| database.db.flush_cf(database.named(name)?).map_err(|error| database.suspect(error)))
    }

    fn snapshot(&self, folder: &Path) -> Result<()> {
        let database = self.writable()?;
        Checkpoint::new(&database.db)?.create_checkpoint(folder).map_err(|error| {
            // It is left behind if there was no descriptor with which to list it.
            let _ = fs::remove_dir(folder.with_extension("tmp"));
            database.suspect(error)
        })
    }

    fn size(&self) -> u64 {
        self.disk.stored()
    }

    fn free_space(&self) -> Option<u64> {
        self.disk.free()
    }

    fn check_room(&self) -> Result<()> {
        self.disk.check_room()
    }

    fn with_reserve(&self, removal: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let Some(_loan) = self.disk.lend() else { return removal() };
        // In a file with the newest records, a deletion would span all that lies between, and rewrite it.
        let _ = self.flush();
        let removed = removal();
        // A compaction that these flushes set off would fail if the reserve were taken back under it.
        let mut options = WaitForCompactOptions::default();
        options.set_timeout(SETTLING.as_micros() as u64);
        let _ = self.writable().map(|database| database.db.wait_for_compact(&options));
        removed
    }

    fn tend(&self) -> Result<()> {
        self.disk.tend();
        let database = self.writable()?;
        let failures = database.background_failures();
        let has_failed = database.failures_seen.swap(failures, Ordering::Relaxed) != failures;
        if database.is_suspect.swap(false, Ordering::Relaxed) || has_failed {
            // Some of them stop writes and some do not, and only a write tells.
            database.db.write(WriteBatch::default())?;
        }
        Ok(())
    }

    fn reopen(&self) -> Result<()> {
        // One that refuses writes still serves reads, so it is not closed while the cause clearly lasts.
        self.disk.rehearse(OPENING_BYTES + self.readable().map_or(0, |database| database.unflushed_bytes()))?;
        let mut database = self.database.write();
        *database = Err(StoreError::Engine("it is closed".into()));
        // A folder that has lost its store must not become an empty one.
        *database = fs::metadata(self.folder.join("CURRENT"))
            .map_err(|error| StoreError::Engine(format!("its files cannot be found: {error}")))
            .and_then(|_| Database::open(&self.folder, |_| true));
        drop(database);
        self.writable().map(drop)
    }
}
