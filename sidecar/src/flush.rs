//! Delivers what sidecars that have ended left in a spool.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use futures::{StreamExt, stream};
use prober_proto::client::Dialer;

use crate::{
    Error,
    delivery::{Delivered, Delivery},
    spool::{self, Backlog, Folder},
};

const AT_ONCE: usize = 8;

/// How often a running sidecar looks for orphans. A short run never does.
const ADOPTION_INTERVAL: Duration = Duration::from_secs(15);

/// What [`flush`] did.
#[derive(Default)]
pub(crate) struct Flushed {
    /// How many captures it delivered.
    pub(crate) delivered: usize,
    /// How many it left to the running sidecars that hold them.
    pub(crate) live: usize,
    /// For each that is still in the spool, the cause and the remedy.
    pub(crate) problems: Vec<String>,
}

enum Fate {
    Delivered,
    Live,
    /// Empty, deleted, or another collector's.
    Passed,
}

/// Delivers the captures in a spool folder that no running sidecar holds, giving up on any that makes no progress for
/// as long as `patience`.
pub(crate) async fn flush(spool: &Path, dialer: &Dialer, patience: Duration) -> Result<Flushed, Error> {
    let captures = spool::captures(spool).map_err(Error::io(format!("read the spool {}", spool.display())))?;
    let deliver = async |path: PathBuf| {
        adopt(&path, dialer, patience, |_| true).await.map_err(|cause| format!("{}: {cause}", path.display()))
    };
    let mut fates = stream::iter(captures).map(deliver).buffer_unordered(AT_ONCE);
    let mut flushed = Flushed::default();
    while let Some(fate) = fates.next().await {
        match fate {
            Ok(Fate::Delivered) => flushed.delivered += 1,
            Ok(Fate::Live) => flushed.live += 1,
            Ok(Fate::Passed) => {}
            Err(problem) => flushed.problems.push(problem),
        }
    }
    Ok(flushed)
}

/// Keeps delivering the orphans that were meant for this collector, such as those of a sidecar before its restart.
pub(crate) async fn adopt_orphans(spool: PathBuf, dialer: Dialer) {
    loop {
        tokio::time::sleep(ADOPTION_INTERVAL).await;
        if dialer.connect().await.is_err() {
            continue;
        }
        for path in spool::captures(&spool).unwrap_or_default() {
            if let Err(cause) = adopt(&path, &dialer, ADOPTION_INTERVAL, |url| url == dialer.url()).await {
                tracing::debug!("{} stays in the spool: {cause}", path.display());
            }
        }
    }
}

async fn adopt(
    path: &Path,
    dialer: &Dialer,
    patience: Duration,
    is_ours: impl Fn(&str) -> bool,
) -> Result<Fate, String> {
    let text = |error: std::io::Error| error.to_string();
    let Some(folder) = Folder::adopt(path).map_err(text)? else { return Ok(Fate::Live) };
    let Some(head) = folder.head().map_err(text)? else { return folder.remove().map(|()| Fate::Passed).map_err(text) };
    if !is_ours(&head.collector) {
        return Ok(Fate::Passed);
    }
    let (backlog, delivery) = (folder.load().map_err(text)?, Delivery::default());
    delivery.hurry();
    let fate = tokio::select! {
        delivered = delivery.run(dialer, &head.open, &backlog) => match delivered {
            Delivered::All => Fate::Delivered,
            Delivered::Unwanted => Fate::Passed,
            Delivered::Not(cause) => return Err(cause),
        },
        () = stalled(&backlog, patience) => return Err(delivery.trouble()),
    };
    folder.remove().map(|()| fate).map_err(text)
}

async fn stalled(backlog: &Backlog, patience: Duration) {
    loop {
        let before = backlog.oldest();
        tokio::time::sleep(patience).await;
        if backlog.oldest() == before {
            return;
        }
    }
}
