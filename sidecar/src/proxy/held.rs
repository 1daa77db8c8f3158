//! The memory that copies of bodies take, which has one limit for the whole process.

use std::{
    mem,
    ops::Deref,
    sync::atomic::{AtomicUsize, Ordering},
};

const MAX_HELD_BYTES: usize = 256 << 20;

static HELD_BYTES: AtomicUsize = AtomicUsize::new(0);

#[derive(Default)]
pub(super) struct Held(Vec<u8>);

impl Held {
    /// False if there is no room, and then nothing is added.
    #[must_use]
    pub(super) fn add(&mut self, bytes: &[u8]) -> bool {
        if HELD_BYTES.fetch_add(bytes.len(), Ordering::Relaxed) + bytes.len() > MAX_HELD_BYTES {
            HELD_BYTES.fetch_sub(bytes.len(), Ordering::Relaxed);
            return false;
        }
        self.0.extend_from_slice(bytes);
        true
    }

    pub(super) fn append(&mut self, mut more: Self) {
        match self.0.is_empty() {
            true => mem::swap(self, &mut more),
            false => self.0.append(&mut more.0),
        }
    }

    pub(super) fn take_front(&mut self, length: usize) -> Self {
        if length == 0 {
            return Self::default();
        }
        let rest = self.0.split_off(length);
        Self(mem::replace(&mut self.0, rest))
    }
}

impl Deref for Held {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            HELD_BYTES.fetch_sub(self.0.len(), Ordering::Relaxed);
        }
    }
}
