//! The one narrow interface to storage.

use std::{ops::Range, path::Path};

use super::Result;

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
    /// Makes all the changes or none. After a failure, only [`Engine::reopen`] can tell which.
    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<()>;
    /// Gives back the space of what was deleted in these ranges.
    fn reclaim(&self, ranges: &[Range<Vec<u8>>]) -> Result<()>;
    /// Spares the next start from replaying the log.
    fn flush(&self) -> Result<()>;
    /// Puts a consistent copy in a new folder on the same file system.
    fn snapshot(&self, folder: &Path) -> Result<()>;
    /// The bytes that it takes on disk.
    fn size(&self) -> u64;
    /// The bytes that it could still grow by, if that is known.
    fn free_space(&self) -> Option<u64>;
    /// Fails while there is too little room for new records. Removals are still taken.
    fn check_room(&self) -> Result<()>;
    /// Runs a removal, with whatever room was set aside for that.
    fn with_reserve(&self, removal: &mut dyn FnMut() -> Result<()>) -> Result<()>;
    /// Does its chores, about twice a second. Fails if it would now fail a write.
    fn tend(&self) -> Result<()>;
    /// Starts again from what is durable. After a failure it still serves reads if it can.
    fn reopen(&self) -> Result<()>;
}
