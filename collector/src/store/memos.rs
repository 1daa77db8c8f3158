//! What questions have learned about a run: replays, attributions and profiles.

use prober_proto::v1;
use prost::Message;

use super::{Change, Durability, Result, Store, keys::Table};

/// A larger result is cheaper to compute again than to keep.
const LARGEST_MEMO: usize = 64 << 20;
/// A run's memos are all dropped when they pass this size.
const MOST_MEMO_BYTES: u64 = 1 << 30;

impl Store {
    /// Writes what was worked out from a run, unless the run has been deleted meanwhile.
    pub(super) fn write_derived(&self, run: u64, changes: Vec<Change>, durability: Durability) -> Result<()> {
        let _deriving = self.deriving.lock();
        match self.engine.get(&Table::Run.key(&[run]))? {
            Some(_) => self.write(changes, durability),
            None => Ok(()),
        }
    }

    pub(crate) fn recall(&self, run: u64, digest: u128) -> Result<Option<Vec<u8>>> {
        self.engine.get(&Table::Memo.digest_key(run, digest))
    }

    pub(crate) fn remember(&self, run: u64, digest: u128, memo: Vec<u8>) -> Result<()> {
        if memo.len() > LARGEST_MEMO {
            return Ok(());
        }
        // Two questions at once may miss each other's bytes, which a bound this loose can bear.
        let (mut total, mut changes) = (self.memo_bytes(run)?, Vec::new());
        if total > MOST_MEMO_BYTES {
            (total, changes) = (0, forgetting(run));
        }
        total += memo.len() as u64 + 32;
        changes.push(Change::Put(Table::Memo.digest_key(run, digest), memo));
        changes.push(Change::Put(Table::MemoBytes.key(&[run]), total.to_be_bytes().into()));
        self.write_derived(run, changes, Durability::Lazy)
    }

    pub(super) fn memo_bytes(&self, run: u64) -> Result<u64> {
        self.get_number(&Table::MemoBytes.key(&[run]))
    }

    /// What sampling showed of the operator that writes a stream.
    pub(crate) fn profile(&self, run: u64, stream: u32) -> Result<Option<v1::Properties>> {
        self.get(&Table::Profile.key(&[run, stream.into()]))
    }

    pub(crate) fn keep_profile(&self, run: u64, stream: u32, properties: &v1::Properties) -> Result<()> {
        let change = Change::Put(Table::Profile.key(&[run, stream.into()]), properties.encode_to_vec());
        self.write_derived(run, vec![change], Durability::Lazy)
    }
}

/// The changes that drop all of a run's memos.
pub(super) fn forgetting(run: u64) -> Vec<Change> {
    vec![Change::DeleteRange(Table::Memo.all(&[run])), Change::Delete(Table::MemoBytes.key(&[run]))]
}
