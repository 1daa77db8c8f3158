//! The one thread that writes captures. It takes all that is waiting, from every sidecar, into one synced write, and
//! only then acknowledges any of it.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, OnceLock, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::Mutex;
use prober_proto::{limits::MAX_BATCH_BYTES, v1};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, broadcast, watch};
use tonic::Status;

use crate::{
    errors::shutting_down,
    events::CaptureEvent,
    metrics::Metrics,
    store::{CaptureKey, CaptureMeta, Store, StoreError, Transaction, millis, now},
    upkeep::Waker,
};

/// Bounds the batches that wait for the writer. Beyond it, gRPC's flow control holds the senders back.
const QUEUED_BYTES: usize = 24 << 20;
/// A batch counts for at least this much, which bounds their number too.
const SMALLEST_BATCH: usize = 16 << 10;

/// The highest batch stored, or why no more will be. `None` until the capture is open.
pub(crate) type Acknowledgement = Option<Result<u64, Status>>;

/// One stream's delivery of a capture.
pub(crate) struct Delivery {
    open: Arc<v1::Open>,
    /// When the capture began, by this machine's clock.
    began: Option<u64>,
    key: OnceLock<CaptureKey>,
    acknowledged: watch::Sender<Acknowledgement>,
    live: Live,
}

/// How many streams are delivering each capture.
type Live = Arc<Mutex<HashMap<CaptureKey, usize>>>;

impl Delivery {
    /// After one refusal nothing more is stored, or the refused batch would pass for one that the sender dropped.
    fn is_refused(&self) -> bool {
        matches!(*self.acknowledged.borrow(), Some(Err(_)))
    }

    /// Has the latest acknowledgement sent again.
    pub(crate) fn repeat(&self) {
        self.acknowledged.send_modify(|_| {});
    }

    pub(crate) fn refuse(&self, status: Status) {
        if !self.is_refused() {
            self.acknowledged.send_replace(Some(Err(status)));
        }
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let mut live = self.live.lock();
        if let Some(key) = self.key.get()
            && let Some(streams) = live.remove(key).filter(|&streams| streams > 1)
        {
            live.insert(*key, streams - 1);
        }
    }
}

/// Opens the capture or, with a batch, adds to it.
struct Work {
    delivery: Arc<Delivery>,
    batch: Option<v1::Batch>,
    _room: OwnedSemaphorePermit,
}

pub(crate) struct Ingest {
    /// `None` tells the writer to stop.
    queue: mpsc::Sender<Option<Work>>,
    room: Arc<Semaphore>,
    live: Live,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl Ingest {
    pub(crate) fn start(
        store: Arc<Store>,
        metrics: Arc<Metrics>,
        events: broadcast::Sender<CaptureEvent>,
        upkeep: Waker,
    ) -> io::Result<Self> {
        let (queue, waiting) = mpsc::channel();
        let writer = Writer { store, metrics, events, upkeep };
        let writer = thread::Builder::new().name("ingest".into()).spawn(move || writer.run(&waiting))?;
        Ok(Self {
            queue,
            room: Arc::new(Semaphore::new(QUEUED_BYTES)),
            live: Live::default(),
            writer: Mutex::new(Some(writer)),
        })
    }

    /// The acknowledgements end once the delivery is dropped and all its batches are dealt with.
    pub(crate) async fn open(
        &self,
        open: v1::Open,
        began: Option<u64>,
    ) -> (Arc<Delivery>, watch::Receiver<Acknowledgement>) {
        let (acknowledged, acknowledgements) = watch::channel(None);
        let delivery = Arc::new(Delivery {
            open: Arc::new(open),
            began,
            key: OnceLock::new(),
            acknowledged,
            live: self.live.clone(),
        });
        self.enqueue(&delivery, None).await;
        (delivery, acknowledgements)
    }

    pub(crate) async fn append(&self, delivery: &Arc<Delivery>, batch: v1::Batch) {
        self.enqueue(delivery, Some(batch)).await;
    }

    async fn enqueue(&self, delivery: &Arc<Delivery>, batch: Option<v1::Batch>) {
        // Specifications take several times their encoded size once they are decoded.
        let size = batch.as_ref().map_or(0, |batch| batch.encoded_len().min(MAX_BATCH_BYTES) + 256 * batch.specs.len());
        let room = self.room.clone().acquire_many_owned(size.clamp(SMALLEST_BATCH, QUEUED_BYTES) as u32).await;
        let work = room.ok().map(|room| Work { delivery: delivery.clone(), batch, _room: room });
        if work.is_none() || self.queue.send(work).is_err() {
            delivery.refuse(shutting_down());
        }
    }

    /// Whether a sidecar is connected and delivering this capture.
    pub(crate) fn is_live(&self, key: CaptureKey) -> bool {
        self.live.lock().contains_key(&key)
    }

    /// Stores what is queued, and ends.
    pub(crate) fn stop(&self) {
        let _ = self.queue.send(None);
        if let Some(writer) = self.writer.lock().take() {
            let _ = writer.join();
        }
    }
}

struct Writer {
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    events: broadcast::Sender<CaptureEvent>,
    upkeep: Waker,
}

/// What to announce about one piece of work, once it is on disk.
struct Applied {
    delivery: Arc<Delivery>,
    key: CaptureKey,
    before: Option<Arc<CaptureMeta>>,
    after: Arc<CaptureMeta>,
    /// The batch's number and when it was cut.
    batch: Option<(u64, Option<u64>)>,
}

impl Writer {
    fn run(self, waiting: &mpsc::Receiver<Option<Work>>) {
        while let Ok(first) = waiting.recv() {
            let group: Vec<Option<Work>> = std::iter::once(first).chain(waiting.try_iter()).collect();
            let stop = group.iter().any(Option::is_none);
            let mut group: Vec<Work> = group.into_iter().flatten().collect();
            let write =
                |()| self.write(&mut group).inspect_err(|error| tracing::error!("batches were not stored: {error}"));
            let written = self.store.check_accepting().and_then(write);
            match written {
                Ok(applied) => applied.into_iter().for_each(|applied| self.announce(applied)),
                Err(error) => group.iter().for_each(|work| work.delivery.refuse(error.clone().into())),
            }
            if stop {
                return;
            }
        }
    }

    fn write(&self, group: &mut [Work]) -> Result<Vec<Applied>, StoreError> {
        let (mut transaction, mut applied) = (self.store.transaction(), Vec::new());
        for work in group.iter_mut().filter(|work| !work.delivery.is_refused()) {
            match apply(&mut transaction, work)? {
                Ok(done) => applied.extend(done),
                Err(status) => work.delivery.refuse(status),
            }
        }
        transaction.commit()?;
        Ok(applied)
    }

    fn announce(&self, Applied { delivery, key, before, after, batch }: Applied) {
        let (number, cut_at) = batch.unwrap_or_default();
        if !delivery.is_refused() {
            delivery.acknowledged.send_replace(Some(Ok(after.last_batch.max(number))));
        }
        if before.as_ref().is_some_and(|before| Arc::ptr_eq(before, &after)) {
            return;
        }
        let totals = |capture: &CaptureMeta| {
            [capture.ports[1..].iter().map(|port| port.stored).sum(), capture.ports[0].stored, capture.gaps()]
        };
        let (old, new) = (before.as_deref().map(totals).unwrap_or_default(), totals(&after));
        let [read, written, gaps] = [0, 1, 2].map(|at| new[at].saturating_sub(old[at]));
        self.metrics.stored(&after.open.pipeline, &after.operator().name, read, written, gaps);
        cut_at.into_iter().for_each(|cut_at| self.metrics.lagged(Duration::from_millis(now().saturating_sub(cut_at))));
        if before.is_none_or(|before| before.end != after.end) {
            let records = after.ports.iter().map(|port| port.seen).collect();
            let _ = self.events.send(CaptureEvent { open: delivery.open.clone(), end: after.end.clone(), records });
        }
        self.upkeep.wake(key.run);
    }
}

fn apply(transaction: &mut Transaction, work: &mut Work) -> Result<Result<Option<Applied>, Status>, StoreError> {
    let delivery = work.delivery.clone();
    let (key, before, batch) = match (work.batch.take(), delivery.key.get()) {
        (Some(batch), Some(&key)) => {
            let (before, summary) = (transaction.capture(key)?, (batch.number, batch.time.as_ref().and_then(millis)));
            if let Err(status) = transaction.append(key, batch)? {
                return Ok(Err(status));
            }
            (key, before, Some(summary))
        }
        _ => {
            let (key, new) = match transaction.open(&delivery.open, delivery.began)? {
                Ok(opened) => opened,
                Err(status) => return Ok(Err(status)),
            };
            delivery.key.get_or_init(|| key);
            *delivery.live.lock().entry(key).or_default() += 1;
            (key, if new { None } else { transaction.capture(key)? }, None)
        }
    };
    Ok(Ok(transaction.capture(key)?.map(|after| Applied { delivery, key, before, after, batch })))
}
