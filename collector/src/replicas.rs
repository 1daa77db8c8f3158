//! The sidecars that are attached for replay, and running an operator on one of them.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use prober_proto::{
    RecordsBuilder,
    limits::CACHED_RECORD_OVERHEAD,
    v1::{self, attach_request::Part as FromSidecar, attach_response::Part as ToSidecar},
};
use prost::Message;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc, oneshot},
    time::{Instant, timeout_at},
};
use tonic::Status;
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    store::Replayed,
    streamed::{Sink, Streamed},
};

/// How long a replay waits for a replica that is starting, or coming back.
const PATIENCE: Duration = Duration::from_millis(1500);
/// A replay that takes down this many replicas is itself the cause.
const MOST_LOSSES: u32 = 3;
const MOST_CONCURRENCY: u32 = 256;
/// Bounds what the collector remembers of each replica's cache.
const MOST_CACHE_BYTES: u64 = 1 << 30;
const FEED_BYTES: usize = 1 << 20;
const FEED_RECORDS: usize = 1 << 17;
/// Compressed. Sidecars have a lower limit of their own, so this guards only against a faulty one.
const MOST_OUTPUT_BYTES: usize = 1 << 30;

/// One execution to be made.
pub(crate) struct Task {
    pub(crate) pipeline: String,
    pub(crate) operator: String,
    pub(crate) begin: v1::Begin,
    /// Only a replica with this one may run it.
    pub(crate) environment: Option<v1::Environment>,
    /// By input.
    pub(crate) records: Vec<Vec<Bytes>>,
    /// In place of `records`.
    pub(crate) streamed: Option<Streamed>,
    /// What the captured call used, if it was to a language model.
    pub(crate) tokens: Option<v1::Tokens>,
}

impl Task {
    pub(crate) fn records_fed(&self) -> u64 {
        let streamed = self.streamed.iter().map(Streamed::records);
        streamed.chain(self.records.iter().map(|port| port.len() as u64)).sum()
    }
}

/// Why a replay gave no output.
#[derive(Clone, Debug)]
pub(crate) enum Failure {
    /// It ran, and exited with an error.
    Exited(String),
    /// It ran, and was killed or stopped.
    Failed(String),
    NoReplica,
    Changed,
    Refused(String),
}

impl Failure {
    pub(crate) fn label(&self) -> &'static str {
        match self {
            Self::Exited(_) | Self::Failed(_) => "failed",
            Self::Changed => "changed",
            Self::NoReplica | Self::Refused(_) => "refused",
        }
    }
}

/// How a replay ended.
pub(crate) struct Ended {
    pub(crate) result: Result<Replayed, Failure>,
    pub(crate) was_warm: bool,
    /// As `Done.room`.
    pub(crate) room: u32,
    /// Set if the program itself failed or timed out.
    pub(crate) crash: Option<Box<Crash>>,
    /// From when it was sent.
    pub(crate) took: Duration,
    pub(crate) tokens: Option<v1::Tokens>,
}

pub(crate) struct Crash {
    pub(crate) manner: v1::Failure,
    /// What it had written, if `Begin.sends_partial_output` asked for that.
    pub(crate) output: Replayed,
}

impl From<Failure> for Ended {
    fn from(failure: Failure) -> Self {
        Self { result: Err(failure), was_warm: false, room: 0, crash: None, took: Duration::ZERO, tokens: None }
    }
}

type Outbox = mpsc::Sender<Result<v1::AttachResponse, Status>>;

/// A replay that a replica has not finished.
struct Pending {
    output: Replayed,
    bytes: usize,
    sink: Option<Sink>,
    /// Why the sink could not take some of the output.
    trouble: Option<String>,
    began: Instant,
    done: oneshot::Sender<Ended>,
}

/// The list of records that a replica holds, as its messages so far will have left it.
#[derive(Default)]
struct Mirror {
    slots: foldhash::HashMap<u128, u32>,
    bytes: u64,
}

pub(crate) struct Replica {
    offer: v1::Offer,
    outbox: Outbox,
    free: Arc<Semaphore>,
    mirror: Mutex<Mirror>,
    pending: Mutex<HashMap<u64, Pending>>,
}

#[derive(Default)]
pub(crate) struct Replicas {
    all: Mutex<Vec<Arc<Replica>>>,
    attached: Notify,
    next_replay: AtomicU64,
}

impl Replicas {
    pub(crate) fn attach(&self, offer: v1::Offer, outbox: Outbox) -> Arc<Replica> {
        let free = Arc::new(Semaphore::new(offer.concurrency.clamp(1, MOST_CONCURRENCY) as usize));
        let replica = Arc::new(Replica { offer, outbox, free, mirror: Mutex::default(), pending: Mutex::default() });
        let mut all = self.all.lock();
        // Under the lock, so that it is usable once it hears this, and hears this before any replay.
        let _ = replica.outbox.try_send(Ok(response(ToSidecar::Attached(v1::Attached {}))));
        all.push(replica.clone());
        self.attached.notify_waiters();
        replica
    }

    /// Its unfinished replays go to other replicas.
    pub(crate) fn detach(&self, replica: &Arc<Replica>) {
        self.all.lock().retain(|other| !Arc::ptr_eq(other, replica));
        replica.free.close();
        replica.pending.lock().clear();
    }

    /// A number for `Begin.warm_group`. A sidecar's residents outlive this collector, so it is not counted from 1.
    pub(crate) fn new_group(&self) -> u64 {
        RandomState::new().hash_one(self.next_replay.load(Ordering::Relaxed)).max(1)
    }

    pub(crate) fn total(&self) -> u64 {
        self.all.lock().len() as u64
    }

    fn serving(&self, pipeline: &str, operator: &str) -> Vec<Arc<Replica>> {
        let all = self.all.lock();
        all.iter()
            .filter(|replica| replica.offer.pipeline == pipeline && replica.offer.operator == operator)
            .cloned()
            .collect()
    }

    /// How many can replay this version of an operator.
    pub(crate) fn count(&self, pipeline: &str, operator: &v1::Operator) -> usize {
        self.environments(pipeline, operator).len()
    }

    /// How many replays of an operator can run at once.
    pub(crate) fn capacity(&self, pipeline: &str, operator: &str) -> usize {
        self.serving(pipeline, operator).iter().map(|replica| replica.offer.concurrency.max(1) as usize).sum()
    }

    /// The environments in which this version of an operator can be replayed.
    pub(crate) fn environments(&self, pipeline: &str, operator: &v1::Operator) -> Vec<Option<v1::Environment>> {
        let serving = self.serving(pipeline, &operator.name);
        let offers =
            serving.iter().map(|replica| &replica.offer).filter(|offer| offer.fingerprint == operator.fingerprint);
        offers.map(|offer| offer.environment.clone()).collect()
    }

    /// Gives a replica that is starting, or coming back, a moment to attach. Tells whether there is one.
    pub(crate) async fn wait_for(&self, pipeline: &str, operator: &str) -> bool {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let attached = self.attached.notified();
            if !self.serving(pipeline, operator).is_empty() {
                return true;
            }
            if timeout_at(deadline, attached).await.is_err() {
                return false;
            }
        }
    }

    /// Dropping the future stops the operator.
    pub(crate) async fn replay(&self, task: &Task) -> Ended {
        for _ in 0..MOST_LOSSES {
            let (replica, _slot) = match self.reserve(task).await {
                Ok(reserved) => reserved,
                Err(failure) => return failure.into(),
            };
            if let Some(result) = replica.replay(self.next_replay.fetch_add(1, Ordering::Relaxed) + 1, task).await {
                return result;
            }
        }
        Failure::Failed(format!("{MOST_LOSSES} sidecars in a row went away while running it")).into()
    }

    async fn reserve(&self, task: &Task) -> Result<(Arc<Replica>, OwnedSemaphorePermit), Failure> {
        let mut deadline = Instant::now() + PATIENCE;
        loop {
            let attached = self.attached.notified();
            let mut serving = self.serving(&task.pipeline, &task.operator);
            // One with another fingerprint will not run it, but is best placed to say why.
            let matches = |replica: &Arc<Replica>| replica.offer.fingerprint == task.begin.fingerprint;
            if serving.iter().any(matches) {
                serving.retain(|replica| matches(replica) && replica.offer.environment == task.environment);
            }
            if serving.is_empty() {
                timeout_at(deadline, attached).await.map_err(|_| Failure::NoReplica)?;
                continue;
            }
            // The least busy goes first. Among equals the earliest does, as it holds the most records already.
            serving.sort_by_key(|replica| replica.offer.concurrency.max(1) as usize - replica.free.available_permits());
            let slots = serving.iter().map(|replica| Box::pin(replica.free.clone().acquire_owned()));
            tokio::select! {
                (slot, at, _) = futures::future::select_all(slots) => if let Ok(slot) = slot {
                    return Ok((serving.swap_remove(at), slot));
                },
                () = attached => {}
            }
            deadline = Instant::now() + PATIENCE;
        }
    }
}

fn response(part: ToSidecar) -> v1::AttachResponse {
    v1::AttachResponse { part: Some(part) }
}

/// Cancels a replay that is abandoned before it is done.
struct Running<'a>(&'a Replica, u64);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if self.0.pending.lock().remove(&self.1).is_some() {
            let (outbox, cancel) = (self.0.outbox.clone(), response(ToSidecar::Cancel(v1::Cancel { replay: self.1 })));
            tokio::spawn(async move { outbox.send(Ok(cancel)).await });
        }
    }
}

impl Replica {
    /// `None` if the replica went away first.
    async fn replay(&self, replay: u64, task: &Task) -> Option<Ended> {
        let (done, finished) = oneshot::channel();
        let sink = task.streamed.as_ref().map(|streamed| streamed.sink.emptied());
        self.pending.lock().insert(
            replay,
            Pending { output: Replayed::default(), bytes: 0, sink, trouble: None, began: Instant::now(), done },
        );
        let _running = Running(self, replay);
        if self.free.is_closed() {
            return None;
        }
        self.outbox.send(Ok(response(ToSidecar::Begin(v1::Begin { replay, ..task.begin.clone() })))).await.ok()?;
        for (port, records) in (1..).zip(&task.records) {
            let mut records = records.as_slice();
            while !records.is_empty() {
                let place = self.outbox.reserve().await.ok()?;
                // Queued under the lock, so that the replica's list changes in the same order as the mirror.
                let mut mirror = self.mirror.lock();
                let feed = mirror.feed(&mut records, self.offer.cache_bytes.min(MOST_CACHE_BYTES));
                place.send(Ok(response(ToSidecar::Feed(v1::Feed { replay, port, ..feed }))));
            }
        }
        for feed in task.streamed.iter().flat_map(Streamed::feeds) {
            // Most blocks are sent without waiting, and the question must be able to end meanwhile.
            tokio::task::yield_now().await;
            let feed = match feed {
                Ok(feed) => feed,
                Err(cause) => return Some(Failure::Failed(cause).into()),
            };
            let place = self.outbox.reserve().await.ok()?;
            let mut mirror = self.mirror.lock();
            *mirror = Mirror::unknown();
            place.send(Ok(response(ToSidecar::Feed(v1::Feed { replay, ..feed }))));
        }
        self.outbox.send(Ok(response(ToSidecar::Start(v1::Start { replay })))).await.ok()?;
        finished.await.ok()
    }

    pub(crate) fn receive(&self, message: FromSidecar) {
        let mut pending = self.pending.lock();
        match message {
            FromSidecar::Offer(_) => {}
            // If the outbox is full, the stream is not silent.
            FromSidecar::Heartbeat(beat) => drop(self.outbox.try_send(Ok(response(ToSidecar::Heartbeat(beat))))),
            FromSidecar::Output(v1::Output { replay, records }) => {
                if let Some((pending, records)) = pending.get_mut(&replay).zip(records)
                    && let Some(records) = match &mut pending.sink {
                        Some(sink) => sink.take(records).map_err(|cause| pending.trouble = Some(cause)).ok().flatten(),
                        None => Some(records),
                    }
                {
                    pending.bytes += records.encoded_len();
                    pending.output.blocks.extend((pending.bytes <= MOST_OUTPUT_BYTES).then_some(records));
                }
            }
            FromSidecar::Done(done) => {
                let Some(pending) = pending.remove(&done.replay) else { return };
                let (outcome, was_warm, room, mut crash) = (done.result(), done.was_warm, done.room, None);
                let v1::Done { header, schema, uncaptured_files, unlisted_files, message, tokens, .. } = done;
                let output = Replayed { header, schema, uncaptured_files, unlisted_files, was_warm, ..pending.output };
                let result = match outcome {
                    _ if pending.trouble.is_some() => Err(Failure::Failed(pending.trouble.unwrap_or_default())),
                    _ if pending.bytes > MOST_OUTPUT_BYTES => {
                        Err(Failure::Failed("it wrote more than the collector takes".into()))
                    }
                    v1::ReplayResult::Succeeded => Ok(output),
                    v1::ReplayResult::Changed => Err(Failure::Changed),
                    v1::ReplayResult::Refused => Err(Failure::Refused(message)),
                    v1::ReplayResult::Failed | v1::ReplayResult::Unspecified => {
                        crash = done.failure.map(|manner| Box::new(Crash { manner, output }));
                        Err(if done.exit_status.is_some() {
                            Failure::Exited(message)
                        } else {
                            Failure::Failed(message)
                        })
                    }
                };
                let _ =
                    pending.done.send(Ended { result, was_warm, room, crash, took: pending.began.elapsed(), tokens });
            }
        }
    }
}

impl Mirror {
    /// Of a list that holds other records. It counts as full, so the next feed empties it.
    fn unknown() -> Self {
        Self { bytes: MOST_CACHE_BYTES, ..Self::default() }
    }

    /// Takes one message's worth from the front of `records`, and at least one.
    fn feed(&mut self, records: &mut &[Bytes], capacity: u64) -> v1::Feed {
        let (mut feed, mut fresh) = (v1::Feed::default(), RecordsBuilder::default());
        while let Some((record, rest)) = records.split_first().filter(|_| feed.slots.len() < FEED_RECORDS) {
            let (digest, cost) = (xxh3_128(record), record.len() as u64 + CACHED_RECORD_OVERHEAD);
            if !self.slots.contains_key(&digest) {
                let full = self.bytes + cost > capacity.max(FEED_BYTES as u64);
                if !feed.slots.is_empty() && (full || fresh.bytes() + record.len() > FEED_BYTES) {
                    break;
                }
                if full {
                    (*self, feed.forget) = (Self::default(), true);
                }
                self.bytes += cost;
                fresh.push(record);
            }
            let next = self.slots.len() as u32;
            feed.slots.push(*self.slots.entry(digest).or_insert(next));
            *records = rest;
        }
        v1::Feed { fresh: (!fresh.is_empty()).then(|| fresh.pack()), ..feed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_gets_each_record_once_until_its_cache_is_full() {
        let records: Vec<Bytes> = (0..3000).map(|number| format!("{number:0>1000}").into()).collect();
        for (capacity, expected) in [(4 << 20, 3000), (1 << 20, 6000)] {
            let (mut mirror, mut held, mut sent) = (Mirror::default(), Vec::new(), 0);
            for _ in 0..2 {
                let (mut rest, mut fed) = (records.as_slice(), Vec::new());
                while !rest.is_empty() {
                    let feed = mirror.feed(&mut rest, capacity);
                    held.truncate(if feed.forget { 0 } else { held.len() });
                    let fresh = feed.fresh.unwrap_or_default().unpack().unwrap();
                    held.extend(fresh.iter().map(Bytes::copy_from_slice));
                    sent += fresh.len();
                    fed.extend(feed.slots.iter().map(|&slot| held[slot as usize].clone()));
                    assert!(held.len() as u64 * 1032 <= capacity);
                }
                assert_eq!(fed, records);
            }
            assert_eq!(sent, expected);
        }
    }
}
