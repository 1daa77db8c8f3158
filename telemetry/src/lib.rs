//! Logs, traces and metrics, set up the same way in every Prober program.
//!
//! Programs make spans with [`tracing`] and metrics with `opentelemetry::global::meter("prober")`, after [`init`].
//! Nothing leaves the process unless the standard `OTEL_*` variables ask for it. Export runs on threads of its own
//! behind a bounded queue, so a receiver that is down or slow costs lost telemetry and nothing else.

mod context;
mod logs;
mod otlp;
mod rpc;

use std::{
    sync::{LazyLock, mpsc},
    thread,
    time::{Duration, Instant},
};

use opentelemetry::{
    KeyValue,
    trace::{Tracer, TracerProvider},
};
use opentelemetry_sdk::{
    Resource,
    metrics::SdkMeterProvider,
    resource::EnvResourceDetector,
    trace::{IdGenerator, RandomIdGenerator, SdkTracerProvider},
};
use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::{Layer, Registry, filter::filter_fn, layer::SubscriberExt};

pub use crate::{
    context::{add_link, inject, set_parent, start_in_shared_trace, trace_id, traceparent},
    logs::LogSettings,
    rpc::{client_span, record_status, server_span},
};

/// The longest that a receiver can hold up a program's exit.
const FLUSH_DEADLINE: Duration = Duration::from_millis(500);

static PROMETHEUS: LazyLock<prometheus::Registry> = LazyLock::new(prometheus::Registry::new);

/// Keeps export going. Dropping it sends what is still queued, under a short deadline.
#[must_use = "dropping this stops the export"]
pub struct Telemetry {
    traces: Option<SdkTracerProvider>,
    metrics: Option<SdkMeterProvider>,
}

/// Sets up logs, traces and metrics for the process. Call it once, inside or outside a tokio runtime.
///
/// `default_filter` applies without `--log`. With `prometheus`, metrics are also kept for [`prometheus_text`].
/// Spans are exported when their target starts with `prober` and their level is info or above, whatever the log filter.
pub fn init(service: &'static str, default_filter: &str, logs: &LogSettings, prometheus: bool) -> Telemetry {
    let resource = LazyLock::new(|| resource(service));
    let (span_exporter, traces_fault) = split(otlp::span_exporter());
    let (metric_exporter, metrics_fault) = split(otlp::metric_exporter());

    let traces = span_exporter.map(|exporter| {
        let builder = SdkTracerProvider::builder().with_id_generator(context::Ids::default());
        builder.with_resource(resource.clone()).with_batch_exporter(exporter).build()
    });
    let spans = match &traces {
        Some(provider) => span_layer(provider.tracer("prober")),
        // Records nothing, but hands on a caller's trace id: to the operator, the store and the logs.
        None => span_layer(opentelemetry::trace::noop::NoopTracer::new()),
    };
    let subscriber = Registry::default().with(spans).with(logs.layer(default_filter));
    // A second call, as in tests, keeps the first subscriber.
    let _ = tracing::subscriber::set_global_default(subscriber);

    let pushes = metric_exporter.is_some();
    let metrics = (pushes || prometheus).then(|| meter_provider(resource.clone(), metric_exporter, prometheus));

    for (signal, fault) in [("traces", traces_fault), ("metrics", metrics_fault)] {
        if let Some(cause) = fault {
            tracing::warn!("{signal} are not exported ({cause}): check the OTEL_EXPORTER_OTLP_* variables");
        }
    }
    Telemetry { traces, metrics: metrics.filter(|_| pushes) }
}

/// A fault has to wait until there is a log to put it in.
fn split<T, E>(built: Option<Result<T, E>>) -> (Option<T>, Option<E>) {
    built.transpose().map_or_else(|fault| (None, Some(fault)), |exporter| (exporter, None))
}

/// The process's metrics in the Prometheus text format, version 0.0.4.
pub fn prometheus_text() -> String {
    prometheus::TextEncoder::new().encode_to_string(&PROMETHEUS.gather()).unwrap_or_default()
}

impl Telemetry {
    /// The same as dropping it. Spans that are still open are not sent.
    pub fn shutdown(self) {}
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        // The SDK's own deadlines are seconds long, so the flushes run on threads that can be left behind.
        let deadline = Instant::now() + FLUSH_DEADLINE;
        let traces = self.traces.take().map(|provider| in_background(move || drop(provider.shutdown())));
        let metrics = self.metrics.take().map(|provider| in_background(move || drop(provider.shutdown())));
        for finished in [traces, metrics].into_iter().flatten() {
            let _ = finished.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        }
    }
}

fn in_background(work: impl FnOnce() + Send + 'static) -> mpsc::Receiver<()> {
    let (done, finished) = mpsc::channel();
    let _ = thread::Builder::new().name("telemetry-flush".into()).spawn(move || {
        work();
        let _ = done.send(());
    });
    finished
}

fn span_layer<T>(tracer: T) -> Box<dyn Layer<Registry> + Send + Sync>
where
    T: Tracer + Send + Sync + 'static,
    T::Span: Send + Sync,
{
    // Events stay out: a log message may quote a record or an operator's stderr.
    let own_spans =
        filter_fn(|site| site.is_span() && *site.level() <= Level::INFO && site.target().starts_with("prober"));
    tracing_opentelemetry::layer()
        .with_tracer(tracer)
        .with_location(false)
        .with_threads(false)
        .with_target(false)
        .with_tracked_inactivity(false)
        .with_filter(own_spans.with_max_level_hint(LevelFilter::INFO))
        .boxed()
}

fn meter_provider(
    resource: Resource,
    pushed: Option<opentelemetry_otlp::MetricExporter>,
    prometheus: bool,
) -> SdkMeterProvider {
    let mut builder = SdkMeterProvider::builder().with_resource(resource);
    if let Some(exporter) = pushed {
        builder = builder.with_periodic_exporter(exporter);
    }
    if prometheus {
        let reader = opentelemetry_prometheus::exporter().scope_info_enabled(false).without_target_info();
        match reader.with_registry(PROMETHEUS.clone()).build() {
            Ok(reader) => builder = builder.with_reader(reader),
            Err(error) => tracing::warn!("/metrics will be empty: {error}"),
        }
    }
    let provider = builder.build();
    opentelemetry::global::set_meter_provider(provider.clone());
    provider
}

/// Who is speaking. The standard variables win over these defaults.
fn resource(service: &'static str) -> Resource {
    let defaults = [
        KeyValue::new("service.name", service),
        KeyValue::new("service.version", env!("CARGO_PKG_VERSION")),
        // Without it, the counters of two sidecars would overwrite each other at the receiver.
        KeyValue::new("service.instance.id", RandomIdGenerator::default().new_trace_id().to_string()),
    ];
    let named = otlp::variable("OTEL_SERVICE_NAME").map(|name| KeyValue::new("service.name", name));
    let given = Box::new(EnvResourceDetector::new());
    Resource::builder().with_attributes(defaults).with_detector(given).with_attributes(named).build()
}
