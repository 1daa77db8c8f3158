//! The one narrow interface to storage, and RocksDB behind it.

use std::{collections::BTreeSet, fs, ops::Range, path::Path};

use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, ColumnFamily, ColumnFamilyDescriptor, CompactOptions, DB,
    DBCompressionType, LogLevel, Options, ReadOptions, WriteBatch, WriteOptions, checkpoint::Checkpoint,
};

use super::{Result, StoreError, keys::Table};

/// One change in an atomic batch.
pub(super) enum Change {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    /// Both ends lie in one table.
    DeleteRange(Range<Vec<u8>>),
}

/// Whether a write must survive the loss of power before it returns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Durability {
    Synced,
    /// For what can be worked out again.
    Lazy,
}

/// Is shown each key and value in turn, and says whether to go on.
pub(super) type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<bool> + 'a;

/// An ordered map of bytes.
pub(super) trait Engine: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;
    fn scan(&self, range: Range<Vec<u8>>, visit: &mut Visitor) -> Result<()>;
    /// Makes all the changes or none.
    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<()>;
    /// Gives back the space of what was deleted in these ranges.
    fn reclaim(&self, ranges: &[Range<Vec<u8>>]) -> Result<()>;
    /// Spares the next start from replaying the log.
    fn flush(&self) -> Result<()>;
    /// Puts a consistent copy in a new folder on the same file system.
    fn snapshot(&self, folder: &Path) -> Result<()>;
    /// The bytes that it takes on disk.
    fn size(&self) -> u64;
}

/// Blocks of records have a column family to themselves. Their keys rise, so compaction moves their files untouched.
const BLOBS: &str = "blobs";
const DEFAULT: &str = "default";

pub(super) struct Rocks(DB);

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        Self::Engine(error.into_string())
    }
}

impl Rocks {
    pub(super) fn open(folder: &Path) -> Result<Self> {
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
        options.set_max_open_files(512);
        options.set_log_level(LogLevel::Warn);
        options.set_keep_log_file_num(1);
        options.set_stats_dump_period_sec(0);
        options.set_stats_persist_period_sec(0);
        // Preallocation would take the last of a small disk, and blur what retention measures.
        let options = Options::get_options_from_string(&mut options, "allow_fallocate=false")?;
        // A newer format may have more families, and must open far enough to be refused by its version.
        let mut names = BTreeSet::from_iter(DB::list_cf(&options, folder).unwrap_or_default());
        names.extend([DEFAULT, BLOBS].map(String::from));
        let families = names.into_iter().map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
        Ok(Self(DB::open_cf_descriptors(&options, folder, families)?))
    }

    fn family(&self, key: &[u8]) -> Result<&ColumnFamily> {
        let name = if key.first() == Some(&(Table::Blob as u8)) { BLOBS } else { DEFAULT };
        self.0.cf_handle(name).ok_or_else(|| StoreError::Damaged(format!("its column family {name} is missing")))
    }
}

impl Engine for Rocks {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut options = ReadOptions::default();
        // Blocks are cached once they are unpacked.
        options.fill_cache(key.first() != Some(&(Table::Blob as u8)));
        Ok(self.0.get_cf_opt(self.family(key)?, key, &options)?)
    }

    fn scan(&self, range: Range<Vec<u8>>, visit: &mut Visitor) -> Result<()> {
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound(range.end);
        let mut cursor = self.0.raw_iterator_cf_opt(self.family(&range.start)?, options);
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
        let size = changes.iter().map(|change| if let Change::Put(_, value) = change { value.len() + 64 } else { 96 });
        let mut batch = WriteBatch::with_capacity_bytes(size.sum());
        for change in changes {
            match change {
                Change::Put(key, value) => batch.put_cf(self.family(&key)?, key, value),
                Change::Delete(key) => batch.delete_cf(self.family(&key)?, key),
                Change::DeleteRange(range) => batch.delete_range_cf(self.family(&range.start)?, range.start, range.end),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(durability == Durability::Synced);
        Ok(self.0.write_opt(batch, &options)?)
    }

    fn reclaim(&self, ranges: &[Range<Vec<u8>>]) -> Result<()> {
        // The write-ahead log holds the deleted records too, until every family has been flushed.
        self.flush()?;
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        for range in ranges {
            self.0.compact_range_cf_opt(self.family(&range.start)?, Some(&range.start), Some(&range.end), &options);
        }
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        [&[][..], &[Table::Blob as u8]].iter().try_for_each(|key| Ok(self.0.flush_cf(self.family(key)?)?))
    }

    fn snapshot(&self, folder: &Path) -> Result<()> {
        Ok(Checkpoint::new(&self.0)?.create_checkpoint(folder)?)
    }

    fn size(&self) -> u64 {
        let files = fs::read_dir(self.0.path()).into_iter().flatten().flatten();
        files.filter_map(|file| file.metadata().ok()).filter(fs::Metadata::is_file).map(|file| file.len()).sum()
    }
}
