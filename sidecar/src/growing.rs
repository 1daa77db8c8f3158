//! An input file that is still being written, so that its operator can work beside the one that writes it.
//!
//! The file stands between the two, so neither can hold up the other. Until it is whole, the operator's work is only a
//! head start: the collector hears nothing of it, and the operator is never given the end of its input.

use std::{sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};
use tokio_util::sync::CancellationToken;

/// How long a reader that has caught up waits for more.
const POLL: Duration = Duration::from_millis(10);

/// Tells whether a file is whole yet. At first it is not.
#[derive(Clone, Default)]
pub struct Growing {
    whole: CancellationToken,
    /// Wakes the threads that wait for that.
    bell: Arc<(Mutex<()>, Condvar)>,
}

impl Growing {
    /// Its writer has succeeded.
    pub fn set_whole(&self) {
        let _ringing = self.bell.0.lock();
        self.whole.cancel();
        self.bell.1.notify_all();
    }

    /// Whether its writer has succeeded.
    pub fn is_whole(&self) -> bool {
        self.whole.is_cancelled()
    }

    pub(crate) async fn whole(&self) {
        self.whole.cancelled().await;
    }

    /// Blocks for a moment, unless it is whole.
    pub(crate) fn pause(&self) {
        self.bell.1.wait_while_for(&mut self.bell.0.lock(), |()| !self.is_whole(), POLL);
    }

    /// Blocks until it is whole, or until `cancel`.
    pub fn wait(&self, cancel: &CancellationToken) {
        while !cancel.is_cancelled() && !self.is_whole() {
            self.pause();
        }
    }
}
