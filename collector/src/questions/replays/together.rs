//! Running the replays of several pieces of work side by side, although each piece asks for one at a time.
//!
//! A piece is broken off at the first replay that it needs. Those of all the pieces are run together, and the pieces are
//! begun again, and find them remembered. So no replay is made that the pieces would not have made in turn.

use std::collections::BTreeMap;

use foldhash::HashSet;
use prober_provenance::{
    ExecutionId, Fed, Stop,
    internal::{Attempt, Executor},
};

use super::{Replays, Result};

#[derive(Default)]
pub(super) struct Together {
    /// `Some` while pieces are being tried.
    wanted: Option<BTreeMap<ExecutionId, Vec<Vec<Fed>>>>,
    /// The keys of the replays that have been put off, and that no piece has taken since.
    ahead: HashSet<u128>,
    has_broken_off: bool,
}

impl Replays<'_> {
    pub(super) fn in_step(&self, count: usize, work: &mut dyn FnMut(usize) -> Result<()>) -> Result<()> {
        if count < 2 || self.together.borrow().wanted.is_some() {
            return (0..count).try_for_each(work);
        }
        let mut unfinished = Vec::from_iter(0..count);
        let mut rounds = || {
            while !unfinished.is_empty() {
                self.together.borrow_mut().wanted = Some(BTreeMap::new());
                for piece in std::mem::take(&mut unfinished) {
                    let result = work(piece);
                    let has_broken_off = std::mem::take(&mut self.together.borrow_mut().has_broken_off);
                    if has_broken_off { unfinished.push(piece) } else { result? }
                }
                let wanted = self.together.borrow_mut().wanted.take().unwrap_or_default();
                for (id, feeds) in wanted {
                    let before = self.allowance.real_spent();
                    self.execute(id, &feeds, Attempt::First)?;
                    self.allowance.run_ahead(self.allowance.real_spent() - before);
                }
            }
            Ok(())
        };
        let result = rounds();
        self.together.take();
        self.allowance.catch_up(u64::MAX);
        result
    }

    /// Breaks off the piece of work that needs these replays, if they can wait for those of other pieces.
    pub(super) fn put_off<'f>(&self, id: ExecutionId, needed: impl Iterator<Item = (u128, &'f [Fed])>) -> Result<()> {
        let Together { wanted: Some(wanted), ahead, has_broken_off } = &mut *self.together.borrow_mut() else {
            return Ok(());
        };
        for (key, feed) in needed {
            let feeds = wanted.entry(id).or_default();
            if ahead.insert(key) {
                feeds.push(feed.to_vec());
            } else if !feeds.iter().any(|other| other == feed) {
                // It has been run, and was too large to keep.
                return Ok(());
            }
        }
        *has_broken_off = true;
        Err(Stop::Broken("a replay was put off".into()))
    }

    /// To a piece of work, a replay that was run ahead for it is run now.
    pub(super) fn note_taken(&self, key: u128) {
        let mut together = self.together.borrow_mut();
        if together.wanted.is_some() && together.ahead.remove(&key) {
            self.allowance.catch_up(1);
        }
    }
}
