//! The bounded queue from the threads that pass calls on to the one that records them.

use std::{mem, thread, time::Duration};

use parking_lot::{Condvar, Mutex};

use super::{divider::Piece, envelope::Envelope, head::Status, keys::Keys, model::Dialect};
use crate::OnFull;

const MAX_BYTES: usize = 128 << 20;

/// What a report takes in memory beyond its bodies and its path.
const REPORT_OVERHEAD: usize = 512;

/// The recorder lets reports gather for this long, so that it is not woken for each call.
const GATHERING: Duration = Duration::from_millis(2);

/// A call, or as much of a long one as has passed since its last report.
pub(super) struct Report {
    /// In a call's first report.
    pub(super) opening: Option<Opening>,
    /// The same in all reports of one call, or 0 if this is its only one.
    pub(super) stream: u64,
    /// By side.
    pub(super) bodies: [Piece; 2],
    /// `None` until the response begins.
    pub(super) status: Option<Status>,
    /// In a call's last report.
    pub(super) outcome: Option<Outcome>,
}

pub(super) struct Opening {
    pub(super) envelope: Envelope,
    pub(super) traceparent: String,
    /// Set if it may be a call to a model.
    pub(super) model: Option<(Dialect, Keys)>,
}

#[derive(Clone, Copy)]
pub(super) struct Outcome {
    pub(super) has_failed: bool,
    /// The client left first.
    pub(super) is_abandoned: bool,
}

#[derive(Default)]
pub(super) struct Post {
    pub(super) reports: Vec<Report>,
    /// How many calls were not reported, and why the last of them was not.
    pub(super) missed: Option<(u64, &'static str)>,
    pub(super) is_last: bool,
    bytes: usize,
}

impl Post {
    fn is_empty(&self) -> bool {
        self.reports.is_empty() && self.missed.is_none() && !self.is_last
    }
}

pub(super) struct Inbox {
    post: Mutex<Post>,
    filled: Condvar,
    emptied: Condvar,
    on_full: OnFull,
}

impl Inbox {
    pub(super) fn new(on_full: OnFull) -> Self {
        Self { post: Mutex::default(), filled: Condvar::new(), emptied: Condvar::new(), on_full }
    }

    /// Waits for it, if that was asked for.
    pub(super) fn has_room(&self) -> bool {
        let mut post = self.post.lock();
        if self.on_full == OnFull::Block {
            self.emptied.wait_while(&mut post, |post| post.bytes >= MAX_BYTES && !post.is_last);
        }
        post.bytes < MAX_BYTES
    }

    /// A long call's report is always taken, since the recorder waits for the last. Its sender asks for room first.
    pub(super) fn put(&self, report: Report) {
        if report.stream == 0 && !self.has_room() {
            return self.miss("calls came faster than they could be recorded");
        }
        let path = report.opening.as_ref().map_or(0, |opening| opening.envelope.path.len());
        let mut post = self.post.lock();
        post.bytes += REPORT_OVERHEAD + path + report.bodies.iter().map(|body| body.bytes.len()).sum::<usize>();
        post.reports.push(report);
        self.filled.notify_one();
    }

    pub(super) fn miss(&self, cause: &'static str) {
        let mut post = self.post.lock();
        post.missed = Some((post.missed.map_or(0, |(calls, _)| calls) + 1, cause));
        self.filled.notify_one();
    }

    pub(super) fn close(&self) {
        self.post.lock().is_last = true;
        self.filled.notify_one();
        self.emptied.notify_all();
    }

    /// Waits until there is something.
    pub(super) fn take(&self) -> Post {
        thread::sleep(GATHERING);
        let mut post = self.post.lock();
        self.filled.wait_while(&mut post, |post| post.is_empty());
        self.emptied.notify_all();
        let next = Post { is_last: post.is_last, ..Post::default() };
        mem::replace(&mut post, next)
    }
}
