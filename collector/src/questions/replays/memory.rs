//! What is remembered of one operator's replays, with the run, for later questions.
//!
//! - A replay is known by the operator's fingerprint and the bytes that it is fed. Only those that succeeded are kept.
//! - Those made in another environment than the capture's are kept apart, so they never answer for a better one.
//! - Once an operator is seen not to do what it did, all that was kept of it in that environment is given up.
//! - Those that were warm count only for as long as none is known to differ from a cold one.

use std::cell::Cell;

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::super::asking::Result;
use crate::{replicas::Task, shared::Shared, store::Replayed};

pub(super) struct Memory<'a> {
    shared: &'a Shared,
    run: u64,
    operator: &'a str,
    /// The environment's label.
    label: String,
    /// How often its replays have been given up.
    generation: String,
    warmth: Cell<Standing>,
}

/// What cold replays have shown of the warm ones.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    Untested,
    Agreed,
    Differed,
}

impl<'a> Memory<'a> {
    /// With no `label`, because no replica is attached, it is the one that was used last.
    pub(super) fn open(shared: &'a Shared, run: u64, operator: &'a str, label: Option<&str>) -> Result<Self> {
        let warmth = Cell::new(Standing::Untested);
        let mut memory = Self { shared, run, operator, label: String::new(), generation: String::new(), warmth };
        let last = memory.note("environment")?;
        if let Some(label) = label.filter(|&label| label != last) {
            memory.keep(memory.note_key("environment"), label.into());
        }
        memory.label = label.map_or(last, str::to_owned);
        memory.generation = memory.note(&format!("generation {}", memory.label))?;
        for standing in [Standing::Agreed, Standing::Differed] {
            if !memory.note(&memory.note_of(standing))?.is_empty() {
                memory.warmth.set(standing);
            }
        }
        Ok(memory)
    }

    /// Each has a note of its own, so that no question can undo what another has found meanwhile.
    fn note_of(&self, standing: Standing) -> String {
        format!("warm {} {}", if standing == Standing::Agreed { "agreed" } else { "differed" }, self.label)
    }

    fn raise(&self, standing: Standing) {
        if !self.is_cold() && self.warmth.replace(standing) != standing {
            self.keep(self.note_key(&self.note_of(standing)), b"yes".into());
        }
    }

    /// Whether the last question that ran the operator hardly had to.
    pub(super) fn was_brief(&self) -> bool {
        self.note("brevity").is_ok_and(|note| !note.is_empty())
    }

    pub(super) fn note_brevity(&self, is_brief: bool) {
        if is_brief != self.was_brief() {
            self.keep(self.note_key("brevity"), if is_brief { b"yes".into() } else { Vec::new() });
        }
    }

    pub(super) fn vouch(&self) {
        self.raise(Standing::Agreed);
    }

    pub(super) fn is_vouched_for(&self) -> bool {
        self.warmth.get() == Standing::Agreed
    }

    pub(super) fn stay_cold(&self) {
        self.raise(Standing::Differed);
    }

    pub(super) fn is_cold(&self) -> bool {
        self.warmth.get() == Standing::Differed
    }

    fn note_key(&self, name: &str) -> u128 {
        xxh3_128(format!("{name} of {}", self.operator).as_bytes())
    }

    fn note(&self, name: &str) -> Result<String> {
        let bytes = self.shared.store.recall(self.run, self.note_key(name))?.unwrap_or_default();
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Memory only saves time, so a full disk or a failed write is no reason to end a question.
    fn keep(&self, key: u128, memo: Vec<u8>) {
        let Shared { store, config, .. } = self.shared;
        if store.free_disk().is_none_or(|free| free >= config.min_free_disk)
            && let Err(error) = store.remember(self.run, key, memo)
        {
            tracing::warn!("a replay was not remembered: {error}");
        }
    }

    pub(super) fn key(&self, task: &Task, attempt: u8) -> u128 {
        let mut hasher = Xxh3::new();
        let mut add = |bytes: &[u8]| {
            hasher.update(&(bytes.len() as u64).to_le_bytes());
            hasher.update(bytes);
        };
        // The file that an input came from differs between partitions, and has no bearing on the output.
        let mut begin = task.begin.clone();
        begin.inputs.iter_mut().for_each(|input| input.file.clear());
        [&[attempt][..], task.operator.as_bytes(), &begin.encode_to_vec()].into_iter().for_each(&mut add);
        for port in &task.records {
            add(&(port.len() as u64).to_le_bytes());
            port.iter().for_each(|record| add(record));
        }
        // Where both are empty, the key is the one that every store of format 1 has.
        [&self.label, &self.generation].iter().filter(|part| !part.is_empty()).for_each(|part| add(part.as_bytes()));
        hasher.digest128()
    }

    /// The key of a streamed replay, from that of the same task with no records.
    pub(super) fn key_of_part(&self, empty: u128, part: &[u8]) -> u128 {
        xxh3_128(&[&empty.to_le_bytes(), part].concat())
    }

    pub(super) fn recall(&self, key: u128) -> Result<Option<Replayed>> {
        Ok(self.shared.store.recall(self.run, key)?.and_then(|memo| Replayed::decode(Bytes::from(memo)).ok()))
    }

    pub(super) fn remember(&self, key: u128, output: &Replayed) {
        self.keep(key, output.encode_to_vec());
    }

    pub(super) fn give_up(&self) {
        let next = self.generation.parse().unwrap_or(0u64) + 1;
        self.keep(self.note_key(&format!("generation {}", self.label)), next.to_string().into());
    }
}
