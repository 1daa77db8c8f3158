//! Sends a backlog to the collector until all of it is acknowledged.

use std::{
    future,
    sync::{Arc, Weak},
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use parking_lot::Mutex;
use prober_proto::{
    client::Dialer,
    internal::{CLOCK_HEADER, IDLE_HEARTBEAT},
    limits::FRAGMENT_BYTES,
    v1::{
        Batch, CaptureRequest, CaptureResponse, Fragment, Open, capture_request::Part,
        capture_service_client::CaptureServiceClient,
    },
};
use prost::Message;
use tokio::sync::{Notify, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Status, Streaming};

use crate::{
    retry::{Backoff, Refusal, describe},
    spool::Backlog,
};

/// With someone waiting, this many tries in a row that deliver nothing are enough.
const TRIES_IN_A_HURRY: u32 = 3;

/// A token that is being replaced may be refused for a moment.
const REFUSAL_GRACE: Duration = Duration::from_secs(1);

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
        let (mut backoff, mut fruitless, mut refused) = (Backoff::default(), 0, Refused::default());
        loop {
            let (hurried, mut progressed) = (*self.in_a_hurry.lock(), false);
            let on_progress = || {
                (progressed, refused) = (true, Refused::default());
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
            let refusal = Refusal::of(&status);
            // Whoever is in a hurry will be told the cause in a moment.
            if refusal == Refusal::Access && !hurried {
                refused.note(&cause);
            }
            match refusal {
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

/// A time in which the collector refuses a delivery's token.
#[derive(Default)]
struct Refused {
    since: Option<Instant>,
    /// Held by all the deliveries that one warning speaks for.
    warning: Option<Arc<()>>,
}

impl Refused {
    fn note(&mut self, cause: &str) {
        static WARNING: Mutex<Weak<()>> = Mutex::new(Weak::new());
        if self.since.get_or_insert_with(Instant::now).elapsed() < REFUSAL_GRACE {
            return;
        }
        let mut standing = WARNING.lock();
        let warning = standing.upgrade().unwrap_or_else(|| {
            tracing::warn!("the collector refuses this sidecar, so its records wait in the spool: {cause}");
            Arc::new(())
        });
        *standing = Arc::downgrade(self.warning.insert(warning));
    }
}

/// Tells whether the collector would take a capture now.
pub(crate) async fn offer(dialer: &Dialer, open: &Open) -> Result<(), Status> {
    begin(dialer, open).await.map(drop)
}

fn hung_up(dialer: &Dialer) -> Status {
    Status::unavailable(format!("the collector at {} hung up", dialer.url()))
}

/// Opens a stream, and gives its two ends and the last batch that the collector has.
async fn begin(
    dialer: &Dialer,
    open: &Open,
) -> Result<(mpsc::Sender<CaptureRequest>, Streaming<CaptureResponse>, u64), Status> {
    let mut client = CaptureServiceClient::new(dialer.connect().await?);
    let (requests, stream) = mpsc::channel(1);
    requests.send(CaptureRequest { part: Some(Part::Open(open.clone())) }).await.map_err(|_| hung_up(dialer))?;
    let mut request = Request::new(ReceiverStream::new(stream));
    // With it the collector can tell whether the capture began before its run was deleted, whatever the clocks say.
    if let Ok(clock) = SystemTime::now().duration_since(UNIX_EPOCH) {
        request.metadata_mut().insert(CLOCK_HEADER, (clock.as_millis() as u64).into());
    }
    let mut responses = client.capture(request).await?.into_inner();
    let acknowledged = responses.message().await?.ok_or_else(|| hung_up(dialer))?.acknowledged;
    Ok((requests, responses, acknowledged))
}

/// One stream, from the `Open` to the last acknowledgement.
async fn attempt(dialer: &Dialer, open: &Open, backlog: &Backlog, mut on_progress: impl FnMut()) -> Result<(), Status> {
    let (requests, mut responses, mut sent) = begin(dialer, open).await?;
    let (oldest, mut acknowledged) = (backlog.oldest(), sent);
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
            let Ok(response) = tokio::time::timeout(IDLE_HEARTBEAT, responses.message()).await else {
                // An empty fragment is a heartbeat, which the collector answers with its latest acknowledgement.
                let _ = requests.try_send(CaptureRequest { part: Some(Part::Fragment(Fragment::default())) });
                continue;
            };
            let latest = response?.ok_or_else(|| hung_up(dialer))?.acknowledged;
            if latest > acknowledged {
                acknowledged = latest;
                backlog.acknowledge(latest);
                on_progress();
            }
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
