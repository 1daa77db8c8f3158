//! A running sidecar delivers the orphans in its spool that were meant for its own collector.
//!
//! It has a thread of its own, because reading a large orphan must not hold up the sidecar's own delivery.

use std::{
    collections::HashSet,
    io,
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    time::Duration,
};

use prober_proto::client::Dialer;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    Error, background, delivery, flush,
    retry::{Refusal, describe},
    spool::{self, Folder, Head},
};

/// How often it looks, after the first time. It is also how long it waits for an orphan that makes no progress.
const INTERVAL: Duration = Duration::from_secs(15);
const TICK: Duration = Duration::from_millis(50);

/// It goes on until this is dropped.
pub(crate) struct Adoption {
    finishing: CancellationToken,
    /// Nothing is sent: it is closed when the work has ended.
    ended: parking_lot::Mutex<mpsc::Receiver<()>>,
    _stop: DropGuard,
}

impl Adoption {
    pub(crate) fn start(spool: &Path, dialer: &Dialer) -> Result<Self, Error> {
        let (stop, finishing, (working, ended)) = (CancellationToken::new(), CancellationToken::new(), mpsc::channel());
        let work = stop.clone().run_until_cancelled_owned(run(spool.to_owned(), dialer.clone(), finishing.clone()));
        background::spawn_async("adoption", async move {
            work.await;
            drop(working);
        })?;
        Ok(Self { finishing, ended: ended.into(), _stop: stop.drop_guard() })
    }

    /// Waits for the orphans to be delivered, unless time is up. What is left stays for the next sidecar.
    pub(crate) fn finish(self, is_time_up: impl Fn() -> bool) {
        self.finishing.cancel();
        while !is_time_up() && self.ended.lock().recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {}
    }
}

async fn run(spool: PathBuf, dialer: Dialer, finishing: CancellationToken) {
    loop {
        let is_last = finishing.is_cancelled();
        let outcome = adopt_all(&spool, &dialer).await;
        if let Err(cause) = &outcome {
            tracing::debug!("orphans stay in the spool: {cause}");
        }
        finishing.run_until_cancelled(tokio::time::sleep(INTERVAL)).await;
        // A collector that was down at the last look may be back.
        if is_last || (finishing.is_cancelled() && outcome.is_ok()) {
            return;
        }
    }
}

/// Fails if the collector can take nothing now. An orphan that has a fault of its own is passed over.
async fn adopt_all(spool: &Path, dialer: &Dialer) -> Result<(), String> {
    let mut forbidden = HashSet::new();
    for path in spool::captures(spool).unwrap_or_default() {
        let is_ours = |head: &Head| dialer.is_at(&head.collector) && !forbidden.contains(&head.open.pipeline);
        let stays = |cause: String| tracing::debug!("{} stays in the spool: {cause}", path.display());
        let Ok(Some((folder, head))) = take(&path, is_ours).map_err(|error| stays(error.to_string())) else { continue };
        // Asking first spares every sidecar the reading of an orphan that is refused each time.
        let offered = tokio::time::timeout(INTERVAL, delivery::offer(dialer, &head.open)).await;
        match offered.map_err(|_| "the collector does not answer")?.map_err(|it| (Refusal::of(&it), describe(&it))) {
            Err((Refusal::Passing, cause)) => return Err(cause),
            Err((Refusal::Permanent, cause)) => stays(cause),
            Err((Refusal::Access, cause)) => {
                forbidden.insert(head.open.pipeline);
                stays(cause);
            }
            Err((Refusal::RunDeleted, _)) => folder.remove().unwrap_or_else(|error| stays(error.to_string())),
            Ok(()) => flush::deliver(folder, &head.open, dialer, INTERVAL).await.map_or_else(stays, drop),
        }
    }
    Ok(())
}

/// Takes a capture if it is an orphan and ours. Another's is never locked, so that its own sidecar does not miss it.
fn take(path: &Path, is_ours: impl Fn(&Head) -> bool) -> io::Result<Option<(Folder, Head)>> {
    if spool::head(path)?.is_some_and(|head| !is_ours(&head)) {
        return Ok(None);
    }
    let Some(folder) = Folder::adopt(path)? else { return Ok(None) };
    match spool::head(path)? {
        Some(head) => Ok(is_ours(&head).then_some((folder, head))),
        None => folder.remove().map(|()| None),
    }
}
