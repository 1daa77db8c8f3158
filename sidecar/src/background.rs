//! Threads and runtimes. Each long job has its own, so that one that hangs holds up no other.

use std::thread::{self, JoinHandle};

use tokio::runtime::{Builder, Runtime};

use crate::Error;

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, Error> {
    thread::Builder::new().name(name.into()).spawn(work).map_err(Error::io("start a thread"))
}

pub(crate) fn runtime() -> Result<Runtime, Error> {
    Builder::new_current_thread().enable_all().build().map_err(Error::io("start a runtime"))
}

/// Runs a future on a thread of its own.
pub(crate) fn spawn_async(
    name: &str,
    work: impl Future<Output = ()> + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    let runtime = runtime()?;
    spawn(name, move || {
        runtime.block_on(work);
        // A name lookup that hangs must not be waited for.
        runtime.shutdown_background();
    })
}
