//! Delivers what sidecars that have ended left in a spool.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use futures::{StreamExt, stream};
use prober_proto::{client::Dialer, v1::Open};

use crate::{
    Error,
    delivery::{Delivered, Delivery},
    spool::{self, Backlog, Folder},
};

const AT_ONCE: usize = 8;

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

pub(crate) enum Fate {
    Delivered,
    Live,
    /// Empty, or of a deleted run.
    Passed,
}

/// Delivers the captures in a spool folder that no running sidecar holds, giving up on any that makes no progress for
/// as long as `patience`.
pub(crate) async fn flush(spool: &Path, dialer: &Dialer, patience: Duration) -> Result<Flushed, Error> {
    let captures = spool::captures(spool).map_err(Error::io(format!("read the spool {}", spool.display())))?;
    let deliver = async |path: PathBuf| {
        adopt(&path, dialer, patience).await.map_err(|cause| format!("{}: {cause}", path.display()))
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

async fn adopt(path: &Path, dialer: &Dialer, patience: Duration) -> Result<Fate, String> {
    let Some(folder) = Folder::adopt(path).map_err(text)? else { return Ok(Fate::Live) };
    let Some(head) = spool::head(path).map_err(text)? else {
        return folder.remove().map(|()| Fate::Passed).map_err(text);
    };
    deliver(folder, &head.open, dialer, patience).await
}

fn text(error: std::io::Error) -> String {
    error.to_string()
}

/// Delivers one orphan, and removes it unless that fails.
pub(crate) async fn deliver(folder: Folder, open: &Open, dialer: &Dialer, patience: Duration) -> Result<Fate, String> {
    let (backlog, delivery) = (folder.load().map_err(text)?, Delivery::default());
    delivery.hurry();
    let fate = tokio::select! {
        delivered = delivery.run(dialer, open, &backlog) => match delivered {
            Delivered::All => Fate::Delivered,
            Delivered::Unwanted => {
                tracing::info!("a capture was dropped, because its run {} has been deleted", open.run);
                Fate::Passed
            }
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
