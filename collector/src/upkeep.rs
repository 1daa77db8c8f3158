//! Background work: building indexes before a question needs them, retention, and recovery from failures.

use std::{
    collections::BTreeSet,
    io,
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use parking_lot::{Condvar, Mutex};

use crate::{
    Config,
    store::{CaptureMeta, Index, Reader, RunState, Store, StoreError, now},
};

/// A question that needs an index waits for at most this many blocks of the background's work on it.
const BLOCKS_AT_ONCE: usize = 4;
/// A shorter stream is indexed in a moment, when it is asked about.
const WORTH_INDEXING: u64 = 1 << 14;
/// How long indexing may hold up a shutdown. What is left is done when it is asked for.
const FINISH_DEADLINE: Duration = Duration::from_secs(10);
const INDEXING_PAUSE: Duration = Duration::from_millis(100);
/// Indexing is a quarter of what capture costs, and slows an operator on the same machine even at a low priority. Many
/// wrapped operators end within this time, and can be spared that.
const HEAD_START_MILLIS: u64 = 10_000;
const RETENTION_INTERVAL: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const NICENESS: i32 = 12;

#[derive(Default)]
struct Agenda {
    grown: BTreeSet<u64>,
    finish_by: Option<Instant>,
}

/// Tells the background that a run has grown.
#[derive(Clone, Default)]
pub(crate) struct Waker(Arc<(Mutex<Agenda>, Condvar)>);

impl Waker {
    pub(crate) fn wake(&self, run: u64) {
        self.0.0.lock().grown.insert(run);
    }

    /// Sleeps, unless it is time to finish. Tells whether it is.
    fn pause(&self, pause: Duration) -> bool {
        let mut agenda = self.0.0.lock();
        self.0.1.wait_while_for(&mut agenda, |agenda| agenda.finish_by.is_none(), pause);
        agenda.finish_by.is_some()
    }

    fn is_overdue(&self) -> bool {
        self.0.0.lock().finish_by.is_some_and(|deadline| Instant::now() > deadline)
    }
}

pub(crate) struct Upkeep {
    waker: Waker,
    threads: Vec<JoinHandle<()>>,
}

impl Upkeep {
    pub(crate) fn start(store: &Arc<Store>, config: &Config) -> io::Result<Self> {
        let (waker, age, size) = (Waker::default(), config.retain_for, config.retain_size);
        let threads = vec![
            spawn("index", store, &waker, keep_indexing)?,
            spawn("retention", store, &waker, move |store, waker| keep_expiring(store, waker, age, size))?,
            spawn("recovery", store, &waker, keep_recovering)?,
        ];
        Ok(Self { waker, threads })
    }

    pub(crate) fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub(crate) fn finish(self) {
        self.waker.0.0.lock().finish_by = Some(Instant::now() + FINISH_DEADLINE);
        self.waker.0.1.notify_all();
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

fn spawn(
    name: &str,
    store: &Arc<Store>,
    waker: &Waker,
    job: impl FnOnce(&Arc<Store>, &Waker) + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let (store, waker) = (store.clone(), waker.clone());
    thread::Builder::new().name(name.into()).spawn(move || job(&store, &waker))
}

fn keep_indexing(store: &Arc<Store>, waker: &Waker) {
    // On Linux this lowers the one thread, which then yields to capture and to a pipeline on the same machine.
    if cfg!(target_os = "linux") {
        let _ = rustix::process::setpriority_process(None, NICENESS);
    }
    loop {
        let finishing = waker.pause(INDEXING_PAUSE);
        let grown = std::mem::take(&mut waker.0.0.lock().grown);
        for run in grown {
            if let Err(error) = index_run(store, run, waker) {
                tracing::warn!("a run was not indexed, so its first question will be slower: {error}");
            }
        }
        if finishing {
            return;
        }
    }
}

fn index_run(store: &Arc<Store>, run: u64, waker: &Waker) -> Result<(), StoreError> {
    let Some(run) = store.run(run)? else { return Ok(()) };
    if has_head_start(&run) && !waker.pause(Duration::ZERO) {
        waker.wake(run.meta.id);
        return Ok(());
    }
    let reader = Reader::new(store.clone(), run.clone());
    for (index, ended) in wanted_indexes(&run) {
        while !waker.is_overdue()
            && store.check_writable().is_ok()
            && !reader.extend_index(&index, BLOCKS_AT_ONCE, ended)?
        {}
    }
    Ok(())
}

/// `prober run` waits for the indexes anyway, so its operators, which read whole datasets, get none.
fn has_head_start(run: &RunState) -> bool {
    let is_wrapped = |capture: &CaptureMeta| capture.operator().inputs.iter().any(|input| !input.verbatim);
    now().abs_diff(run.meta.started) < HEAD_START_MILLIS
        && run.captures.iter().any(|capture| capture.end.is_none() && is_wrapped(capture))
}

/// The indexes that a question by specifications would wait for, and whether each one's stream has ended.
fn wanted_indexes(run: &RunState) -> Vec<(Index, bool)> {
    let long = |stream: &u32| run.meta.streams[*stream as usize].last >= WORTH_INDEXING;
    if !(0..run.meta.streams.len() as u32).any(|stream| long(&stream)) {
        return Vec::new();
    }
    let mut wanted = Vec::new();
    for dataset in run.graph().datasets.iter().filter(|dataset| !dataset.inputs.is_empty()) {
        let ended = run.captures_of(dataset).all(|capture| capture.end.is_some());
        wanted.extend(Some(dataset.stream).filter(long).map(|stream| (dataset.index_on(stream), ended)));
        for key in &dataset.operator.foreign_keys {
            let stream = run.read_stream(dataset.name(), &key.dataset).filter(long);
            wanted.extend(stream.map(|stream| (Index::by_key(stream, &key.key), ended)));
        }
    }
    wanted
}

/// Even with no limits, it gives back the space that a deletion could not.
fn keep_expiring(store: &Arc<Store>, waker: &Waker, age: Option<Duration>, size: Option<u64>) {
    let mut pause = RETENTION_INTERVAL;
    while !waker.pause(pause) {
        let began = Instant::now();
        let expired = match (age, size) {
            (None, None) => Ok(0),
            _ => store.expire(age.map_or(0, |age| now().saturating_sub(age.as_millis() as u64)), size),
        };
        let mut least = RETENTION_INTERVAL;
        match store.reclaim().and(expired) {
            Ok(0) => {}
            Ok(freed) => tracing::debug!("retention removed {}", ByteSize(freed)),
            Err(error) => {
                tracing::error!("removing records failed, and will be tried again: {error}");
                least = 2 * pause;
            }
        }
        // Compaction is given at most a tenth of the time.
        pause = (9 * began.elapsed()).max(least).min(LONGEST_PAUSE);
    }
}

fn keep_recovering(store: &Arc<Store>, waker: &Waker) {
    let (mut pause, mut was_troubled) = (Duration::ZERO, false);
    let mut report =
        |trouble: Option<StoreError>| match (std::mem::replace(&mut was_troubled, trouble.is_some()), trouble) {
            (false, Some(trouble)) => tracing::error!("records are not being stored: {trouble}"),
            (true, None) => tracing::info!("records are being stored again"),
            _ => {}
        };
    while !waker.pause(pause) {
        store.examine();
        report(store.trouble());
        let began = Instant::now();
        pause = CHECK_INTERVAL;
        if let Err(error) = store.recover() {
            tracing::debug!("the store has not recovered yet: {error}");
            // Questions wait while it is being opened, so that gets at most a tenth of the time.
            pause = (9 * began.elapsed()).clamp(CHECK_INTERVAL, LONGEST_PAUSE);
        }
    }
}
