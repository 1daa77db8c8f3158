//! Sends a backlog to the collector until all of it is acknowledged.

use std::future;

use bytes::Bytes;
use parking_lot::Mutex;
use prober_proto::{
    client::Dialer,
    limits::FRAGMENT_BYTES,
    v1::{Batch, CaptureRequest, Fragment, Open, capture_request::Part, capture_service_client::CaptureServiceClient},
};
use prost::Message;
use tokio::sync::{Notify, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::{
    retry::{Backoff, Refusal, describe},
    spool::Backlog,
};

/// With someone waiting, this many tries in a row that deliver nothing are enough.
const TRIES_IN_A_HURRY: u32 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Delivered {
    All,
    /// The run was deleted.
    Unwanted,
    /// With the cause.
    Not(String),
}

#[derive(Default)]
pub(crate) struct Delivery {
    in_a_hurry: Mutex<bool>,
    hurried: Notify,
    trouble: Mutex<Option<String>>,
}

impl Delivery {
    /// Someone waits: try again now, and give up soon if the collector refuses.
    pub(crate) fn hurry(&self) {
        if !std::mem::replace(&mut *self.in_a_hurry.lock(), true) {
            self.hurried.notify_one();
        }
    }

    /// Why nothing is being acknowledged, as far as is known.
    pub(crate) fn trouble(&self) -> String {
        self.trouble.lock().clone().unwrap_or_else(|| "the collector did not acknowledge in time".into())
    }

    pub(crate) async fn run(&self, dialer: &Dialer, open: &Open, backlog: &Backlog) -> Delivered {
        let (mut backoff, mut fruitless) = (Backoff::default(), 0);
        loop {
            let (hurried, mut progressed) = (*self.in_a_hurry.lock(), false);
            let on_progress = || {
                progressed = true;
                *self.trouble.lock() = None;
            };
            let Err(status) = attempt(dialer, open, backlog, on_progress).await else { return Delivered::All };
            let cause = describe(&status);
            tracing::debug!("delivery failed: {cause}");
            if progressed {
                (backoff, fruitless) = (Backoff::default(), 0);
            } else if hurried {
                fruitless += 1;
            }
            match Refusal::of(&status) {
                Refusal::RunDeleted => return Delivered::Unwanted,
                Refusal::Passing | Refusal::Access if fruitless < TRIES_IN_A_HURRY => {
                    *self.trouble.lock() = Some(cause)
                }
                _ => return Delivered::Not(cause),
            }
            tokio::select! {
                () = tokio::time::sleep(backoff.next_pause()) => {}
                () = self.hurried.notified() => backoff = Backoff::default(),
            }
        }
    }
}

/// One stream, from the `Open` to the last acknowledgement.
async fn attempt(dialer: &Dialer, open: &Open, backlog: &Backlog, mut on_progress: impl FnMut()) -> Result<(), Status> {
    let hung_up = || Status::unavailable(format!("the collector at {} hung up", dialer.url()));
    let mut client = CaptureServiceClient::new(dialer.connect().await?);
    let (requests, stream) = mpsc::channel(1);
    requests.send(CaptureRequest { part: Some(Part::Open(open.clone())) }).await.map_err(|_| hung_up())?;
    let mut responses = client.capture(ReceiverStream::new(stream)).await?.into_inner();
    let mut sent = responses.message().await?.ok_or_else(hung_up)?.acknowledged;
    let oldest = backlog.oldest();
    backlog.resume(sent);
    if oldest.is_some_and(|oldest| oldest <= sent) {
        on_progress();
    }

    let send = async {
        let unreadable = |error| Status::unavailable(format!("cannot read the spool: {error}"));
        while let Some((number, batch)) = backlog.next_after(sent).await.map_err(unreadable)? {
            for part in parts(batch) {
                // If the stream has ended, the responses say why.
                let _ = requests.send(CaptureRequest { part: Some(part) }).await;
            }
            if requests.is_closed() {
                break;
            }
            sent = number;
        }
        if !backlog.is_delivered() {
            future::pending::<()>().await;
        }
        Ok(())
    };
    let receive = async {
        while !backlog.is_delivered() {
            backlog.acknowledge(responses.message().await?.ok_or_else(hung_up)?.acknowledged);
            on_progress();
        }
        Ok(())
    };
    tokio::select! {
        sent = send => sent,
        received = receive => received,
    }
}

fn parts(encoded: Bytes) -> Vec<Part> {
    if encoded.len() <= FRAGMENT_BYTES
        && let Ok(batch) = Batch::decode(encoded.clone())
    {
        return vec![Part::Batch(batch)];
    }
    let fragment = |start: usize| {
        let end = encoded.len().min(start + FRAGMENT_BYTES);
        Part::Fragment(Fragment { data: encoded.slice(start..end), last: end == encoded.len() })
    };
    (0..encoded.len()).step_by(FRAGMENT_BYTES).map(fragment).collect()
}
