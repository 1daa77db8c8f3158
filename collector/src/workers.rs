//! The threads on which calls read the store, and the streams in which they answer.

use std::pin::Pin;

use futures::Stream;
use prober_proto::ErrorCode;
use tokio::sync::oneshot;
use tonic::Status;

use crate::condition::STACK_BYTES;

pub(crate) type Responses<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

/// Starts work that reads the store, on a thread with stack enough for expressions and for deep pipelines.
pub(crate) fn spawn_worker(work: impl FnOnce() + Send + 'static) -> Result<(), Status> {
    let thread = std::thread::Builder::new().name("question".into()).stack_size(STACK_BYTES).spawn(work);
    thread
        .map(drop)
        .map_err(|error| ErrorCode::Busy.status(format!("the collector is out of threads ({error}): try again")))
}

pub(crate) async fn on_worker<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    let (done, result) = oneshot::channel();
    spawn_worker(move || drop(done.send(work())))?;
    result.await.unwrap_or_else(|_| Err(crashed()))
}

pub(crate) fn crashed() -> Status {
    Status::internal("the collector hit a bug while answering: its log has the details")
}
