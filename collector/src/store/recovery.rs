//! Whether the store can take records, and bringing it back after a write has failed.

use std::time::{Duration, Instant};

use super::{Change, Durability, Result, Store, StoreError, keys::Table};

/// A synced write that takes longer than this counts as a hung disk.
const HUNG_WRITE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Vitals {
    /// Why nothing may be written until the engine is reopened.
    failure: Option<StoreError>,
    /// What the last look at the disk found.
    shortage: Option<StoreError>,
    is_unreadable: bool,
    syncing_since: Option<Instant>,
}

impl Store {
    /// Every write goes through here.
    pub(super) fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<()> {
        self.check_writable()?;
        // Synced writes take turns, under the `writing` lock.
        let note = |since| (durability == Durability::Synced).then(|| self.vitals.lock().syncing_since = since);
        note(Some(Instant::now()));
        let written = self.engine.write(changes, durability);
        note(None);
        written.inspect_err(|error| _ = self.vitals.lock().failure.get_or_insert_with(|| error.clone()))
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.vitals.lock().failure.clone().map_or(Ok(()), Err)
    }

    /// Fails unless new records can be taken now.
    pub(crate) fn check_accepting(&self) -> Result<()> {
        let room = self.engine.check_room();
        self.vitals.lock().shortage = room.clone().err();
        room.and_then(|()| self.check_writable())
    }

    /// Why records are not being stored, as last seen. It does not touch the disk, which may hang.
    pub(crate) fn trouble(&self) -> Option<StoreError> {
        let vitals = self.vitals.lock();
        let hung = vitals.syncing_since.filter(|since| since.elapsed() > HUNG_WRITE);
        let hung = hung.map(|_| StoreError::Engine(format!("a write has taken over {} s", HUNG_WRITE.as_secs())));
        vitals.shortage.clone().or_else(|| vitals.failure.clone()).or(hung)
    }

    /// As last seen.
    pub(crate) fn is_readable(&self) -> bool {
        !self.vitals.lock().is_unreadable
    }

    /// Looks for trouble that no write has met yet.
    pub(crate) fn examine(&self) {
        // Under this lock the engine is not reopened, so a failure that has been mended is not noted again.
        let _deriving = self.deriving.lock();
        let (failure, shortage) = (self.engine.tend().err(), self.engine.check_room().err());
        let is_unreadable = self.engine.get(&Table::Version.key(&[])).is_err();
        let mut vitals = self.vitals.lock();
        *vitals = Vitals { failure: vitals.failure.take().or(failure), shortage, is_unreadable, ..*vitals };
    }

    /// Reopens the engine if a write has failed.
    pub(crate) fn recover(&self) -> Result<()> {
        if self.check_writable().is_ok() {
            return Ok(());
        }
        let (_writing, _deriving) = (self.writing.lock(), self.deriving.lock());
        if self.check_writable().is_ok() {
            return Ok(());
        }
        let reopened = self.engine.reopen().and_then(|()| {
            // The write that failed may have been made after all, and one without a sync may be gone.
            self.states.lock().clear();
            self.indexes.forget_all();
            self.list_all()
        });
        self.vitals.lock().failure = reopened.clone().err();
        reopened.inspect(|()| tracing::info!("the store was reopened after a failure"))
    }
}
