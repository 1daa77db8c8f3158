//! One process's recording of one operator.
//!
//! Taps add records to a bounded [`Queue`]. One thread makes batches of them and spools those, and another delivers.
//! Nobody who adds a record ever waits for the collector, unless that was asked for with [`OnFull::Block`].

mod batcher;
mod execution;
mod misread;
mod port;
mod queue;
mod several;
mod tap;

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
pub(crate) use execution::Execution;
use parking_lot::{Condvar, Mutex};
use prober_proto::v1::{self, End, Open};
pub(crate) use queue::{Note, Queue};
pub(crate) use several::Captures;
pub(crate) use tap::{READ_BYTES, Tap};
use tokio_util::sync::CancellationToken;
use tracing::Span;

use crate::{
    CaptureSettings, Error, Layout, OnFull,
    adoption::Adoption,
    background,
    delivery::{Delivered, Delivery},
    growing::Growing,
    metrics::Meters,
    redact::Redactor,
    spool::{Backlog, Head},
};

const TICK: Duration = Duration::from_millis(50);

/// How long the spool may take to be synced or removed, once nothing else is waited for.
const TIDY_DEADLINE: Duration = Duration::from_secs(2);

/// What a capture held.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Captured {
    /// How many records the operator or source gave.
    pub records: u64,
    /// How many records, of its inputs too, could not be kept.
    pub lost: u64,
}

/// What is captured, beyond the settings.
#[derive(Clone, Default)]
pub(crate) struct Subject {
    pub(crate) operator: v1::Operator,
    pub(crate) partition: String,
    pub(crate) has_calls: bool,
    /// As `Open.envelope`.
    pub(crate) envelope: Bytes,
    /// The operator gets its input only through taps.
    pub(crate) is_paced: bool,
    /// It sits in someone's own pipeline: it waits out an outage, and delivers what other sidecars left.
    pub(crate) is_sidecar: bool,
    /// It may yet be discarded, so nothing is delivered until it is released.
    pub(crate) is_held: bool,
    /// Nor is anything delivered until this input is whole.
    pub(crate) growing: Option<Growing>,
}

struct Shared {
    queue: Arc<Queue>,
    backlog: Backlog,
    delivery: Delivery,
    meters: Meters,
    is_sidecar: bool,
    progress: Mutex<Progress>,
    progressed: Condvar,
}

#[derive(Default)]
struct Progress {
    /// The last batch is stored.
    written: bool,
    /// Delivery has ended, or is no longer waited for.
    delivered: Option<Delivered>,
    /// The spool folder has been synced or removed.
    tidied: bool,
    lost: u64,
    loss_cause: Option<String>,
    spool_trouble: Option<String>,
}

impl Progress {
    fn is_undelivered(&self) -> bool {
        matches!(self.delivered, Some(Delivered::Not(_)))
    }
}

impl Shared {
    fn update(&self, change: impl FnOnce(&mut Progress)) {
        change(&mut self.progress.lock());
        self.progressed.notify_all();
    }

    fn is_unwanted(&self) -> bool {
        self.progress.lock().delivered == Some(Delivered::Unwanted)
    }

    /// Waits a little. False if no room will ever come.
    fn wait_for_room(&self) -> bool {
        if !self.is_sidecar {
            self.delivery.hurry();
        }
        self.backlog.wait_for_acknowledgement(TICK);
        self.progress.lock().delivered.is_none()
    }
}

pub(crate) struct Capture {
    shared: Arc<Shared>,
    redactor: Option<Redactor>,
    span: Span,
    stop: CancellationToken,
    released: CancellationToken,
    spool: PathBuf,
    on_full: OnFull,
    flush_deadline: Duration,
    waits_for_collector: bool,
    adoption: Option<Adoption>,
}

/// How a capture ended.
pub(crate) struct Report {
    pub(crate) captured: Captured,
    loss_cause: Option<String>,
    undelivered: Option<String>,
    traceparent: Option<String>,
}

impl Capture {
    /// Waits for neither the disk nor the network.
    pub(crate) fn start(settings: &CaptureSettings, subject: Subject, execution: Execution) -> Result<Self, Error> {
        let Subject { operator, partition, has_calls, envelope, is_paced, is_sidecar, is_held, growing } = subject;
        let mut capture_id = vec![0; 16];
        getrandom::fill(&mut capture_id).map_err(|error| Error::Settings(format!("no random numbers: {error}")))?;
        let meters = Meters::new(&settings.pipeline, &operator.name);
        let redactor = Redactor::new(&operator.redacted, settings.redact_key.as_deref(), &settings.pipeline);
        let shared = Arc::new(Shared {
            queue: Arc::new(Queue::new(operator.inputs.len(), settings.on_full, is_paced, partition == "auto")),
            backlog: Backlog::new(meters.clone()),
            delivery: Delivery::default(),
            meters,
            is_sidecar,
            progress: Mutex::default(),
            progressed: Condvar::new(),
        });
        let open = Open {
            capture_id: capture_id.into(),
            pipeline: settings.pipeline.clone(),
            run: settings.run.clone(),
            operator: Some(operator),
            start_time: Some(execution.start.into()),
            traceparent: execution.traceparent,
            partition,
            has_calls,
            envelope,
        };
        let capture = Self {
            shared,
            redactor,
            span: execution.span,
            stop: CancellationToken::new(),
            released: CancellationToken::new(),
            spool: settings.spool.clone(),
            on_full: settings.on_full,
            flush_deadline: settings.flush_deadline,
            waits_for_collector: settings.waits_for_collector,
            // It is no reason to stop a pipeline if this cannot start.
            adoption: is_sidecar.then(|| Adoption::start(&settings.spool, &settings.dialer).ok()).flatten(),
        };
        if !is_held {
            capture.release();
        }
        capture.start_writing(settings, Head { collector: settings.dialer.url().to_owned(), open: open.clone() })?;
        capture.start_delivering(settings, open, growing)?;
        Ok(capture)
    }

    fn start_writing(&self, settings: &CaptureSettings, head: Head) -> Result<(), Error> {
        let (shared, batcher) = (self.shared.clone(), batcher::Batcher::new(self.shared.clone(), settings, head));
        let write = move || {
            let folder = batcher.run();
            shared.update(|progress| progress.written = true);
            let mut progress = shared.progress.lock();
            shared.progressed.wait_while(&mut progress, |progress| progress.delivered.is_none());
            let is_needed = progress.is_undelivered();
            drop(progress);
            if let Some(Err(error)) = folder.map(|folder| if is_needed { folder.sync() } else { folder.remove() }) {
                tracing::debug!("cannot tidy the spool: {error}");
            }
            shared.update(|progress| progress.tidied = true);
        };
        background::spawn("spool", write).map(drop)
    }

    fn start_delivering(&self, settings: &CaptureSettings, open: Open, growing: Option<Growing>) -> Result<(), Error> {
        let (shared, stop, released) = (self.shared.clone(), self.stop.clone(), self.released.clone());
        let dialer = settings.dialer.clone();
        let deliver = async move {
            let delivery = async {
                released.cancelled().await;
                if let Some(growing) = growing {
                    growing.whole().await;
                }
                shared.delivery.run(&dialer, &open, &shared.backlog).await
            };
            if let Some(delivered) = stop.run_until_cancelled(delivery).await {
                if let Delivered::Not(cause) = &delivered {
                    tracing::info!("delivery has stopped: {cause}");
                } else if delivered == Delivered::Unwanted && shared.is_sidecar {
                    let next = if open.has_calls { "later calls begin a new one" } else { "the rest is not captured" };
                    tracing::warn!("the run {} has been deleted, so {next}", open.run);
                }
                shared.update(|progress| _ = progress.delivered.get_or_insert(delivered));
            }
        };
        background::spawn_async("delivery", deliver).map(drop)
    }

    /// Port 0 is the output.
    pub(crate) fn tap(&self, port: usize, layout: Layout) -> Tap {
        Tap::new(vec![self.queue()], port, layout, self.redactor.clone())
    }

    pub(crate) fn queue(&self) -> Arc<Queue> {
        self.shared.queue.clone()
    }

    pub(crate) fn release(&self) {
        self.released.cancel();
    }

    /// Gives up a capture that is still held. The collector never hears of it.
    pub(crate) fn discard(&self) {
        self.stop.cancel();
        self.shared.update(|progress| progress.delivered = Some(Delivered::Unwanted));
        self.shared.queue.close(End::default());
    }

    /// Its run has been deleted.
    pub(crate) fn is_unwanted(&self) -> bool {
        self.shared.is_unwanted()
    }

    fn is_discarded(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Ends the capture, and waits for its delivery until the deadline or until `interrupted`.
    pub(crate) fn finish(
        mut self,
        failure: Option<v1::Failure>,
        exit_code: i32,
        interrupted: impl Fn() -> bool,
    ) -> Report {
        let (succeeded, time) = (failure.is_none(), Some(SystemTime::now().into()));
        let outcome = if succeeded { v1::Outcome::Succeeded } else { v1::Outcome::Failed };
        let end = End { outcome: outcome.into(), exit_code, time, failure, ..End::default() };
        let shared = self.shared.clone();
        self.release();
        let seen = shared.queue.close(end);
        let span = std::mem::replace(&mut self.span, Span::none());
        span.record("prober.records.out", seen[0] as i64).record("process.exit.code", exit_code);
        span.record("prober.records.in", seen[1..].iter().sum::<u64>() as i64);
        span.record("otel.status_code", (!succeeded).then_some("error"));
        let traceparent = prober_telemetry::traceparent(&span);
        drop(span);

        let began = Instant::now();
        let mut progress = shared.progress.lock();
        while progress.delivered.is_none() {
            // Those who would rather wait than lose records also wait for the ones that only memory holds.
            let must_wait = self.on_full == OnFull::Block
                && shared.is_sidecar
                && (!progress.written || shared.backlog.holds_memory());
            if interrupted() || (!must_wait && began.elapsed() >= self.flush_deadline) {
                progress.delivered = Some(Delivered::Not(shared.delivery.trouble()));
                break;
            }
            if progress.written && !must_wait && !self.waits_for_collector {
                shared.delivery.hurry();
            }
            shared.progressed.wait_for(&mut progress, TICK);
        }
        self.stop.cancel();
        shared.progressed.notify_all();
        shared.progressed.wait_while_for(&mut progress, |progress| !progress.tidied, TIDY_DEADLINE);
        let (report, is_collector_up) = (self.report(&progress, seen[0], traceparent), !progress.is_undelivered());
        drop(progress);
        if let Some(adoption) = self.adoption.take().filter(|_| is_collector_up) {
            adoption.finish(|| interrupted() || began.elapsed() >= self.flush_deadline);
        }
        report
    }

    fn report(&self, progress: &Progress, records: u64, traceparent: Option<String>) -> Report {
        let is_wanted = progress.delivered != Some(Delivered::Unwanted);
        let at_risk = if is_wanted { self.shared.backlog.records_at_risk() } else { 0 };
        let loss_cause = progress.loss_cause.clone().or_else(|| progress.spool_trouble.clone());
        let spool = self.spool.display();
        let undelivered = match &progress.delivered {
            Some(Delivered::Not(_)) if !progress.written => Some(format!("the spool {spool} does not answer")),
            Some(Delivered::Not(cause)) if !self.shared.backlog.holds_disk() => Some(cause.clone()),
            Some(Delivered::Not(cause)) => {
                Some(format!("{cause}; `prober-sidecar flush` will deliver what waits in {spool}"))
            }
            Some(Delivered::Unwanted) if !self.shared.is_sidecar => Some("the run was deleted meanwhile".into()),
            _ => None,
        };
        Report { captured: Captured { records, lost: progress.lost + at_risk }, loss_cause, undelivered, traceparent }
    }
}

impl Drop for Capture {
    /// Lets the threads of a capture that was never finished end too.
    fn drop(&mut self) {
        if !self.stop.is_cancelled() {
            self.shared.queue.close(End { outcome: v1::Outcome::Unfinished.into(), ..End::default() });
            self.shared.update(|progress| _ = progress.delivered.get_or_insert(Delivered::Not(String::new())));
            self.stop.cancel();
        }
    }
}

impl Report {
    /// For a caller that needs everything acknowledged.
    pub(crate) fn into_result(self) -> Result<Captured, Error> {
        self.undelivered.map_or(Ok(self.captured), |cause| Err(Error::Undelivered(cause)))
    }

    /// Logs one line, if anything was lost or left undelivered.
    pub(crate) fn warn(&self, operator: &str) {
        let cause = self.loss_cause.as_deref().unwrap_or("the spool could not be read back");
        let lost =
            (self.captured.lost > 0).then(|| format!("{} records were not captured ({cause})", self.captured.lost));
        let undelivered = self.undelivered.as_ref().map(|cause| format!("the capture is not delivered: {cause}"));
        let problems: Vec<String> = lost.into_iter().chain(undelivered).collect();
        if !problems.is_empty() {
            let trace_id = self.traceparent.as_deref().and_then(prober_telemetry::trace_id);
            tracing::warn!(trace_id, "{operator}: {}", problems.join("; "));
        }
    }
}
