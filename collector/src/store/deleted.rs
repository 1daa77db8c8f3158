//! What is remembered of a deleted run, so that a spool cannot bring it back: no records, and its name only as a digest.

use prober_proto::v1;
use xxhash_rust::xxh3::xxh3_128;

use super::{Change, Result, RunState, Store, keys::Table, now};

fn name_key(table: Table, pipeline: &str, run: &str) -> Vec<u8> {
    let digest = xxh3_128(format!("{pipeline}\0{run}").as_bytes());
    table.key(&[(digest >> 64) as u64, digest as u64])
}

fn capture_key(open: &v1::Open) -> Vec<u8> {
    [&name_key(Table::DeletedCapture, &open.pipeline, &open.run)[..], &open.capture_id].concat()
}

/// The changes that mark a run as deleted now.
pub(super) fn marks(run: &RunState) -> impl Iterator<Item = Change> {
    let time = Change::Put(name_key(Table::DeletedRun, &run.meta.pipeline, &run.meta.name), now().to_be_bytes().into());
    run.captures.iter().map(|capture| Change::Put(capture_key(&capture.open), Vec::new())).chain([time])
}

impl Store {
    /// Whether a capture was in a run that has been deleted, or began before that deletion. A later one starts a new
    /// run of the same name.
    pub(super) fn is_of_deleted_run(&self, open: &v1::Open, began: Option<u64>) -> Result<bool> {
        Ok(match self.get_number(&name_key(Table::DeletedRun, &open.pipeline, &open.run))? {
            0 => false,
            deleted => began.is_some_and(|began| began < deleted) || self.engine.get(&capture_key(open))?.is_some(),
        })
    }
}
