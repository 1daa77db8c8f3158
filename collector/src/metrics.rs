//! The collector's metrics. Labels are names of pipelines and operators, never of runs or records.

use std::{collections::HashSet, sync::Arc, time::Duration};

use opentelemetry::{
    KeyValue,
    metrics::{Counter, Histogram},
};
use parking_lot::Mutex;

use crate::{replicas::Replicas, store::Store};

/// Operators beyond this many share the label `other`.
const MOST_OPERATORS: usize = 400;
const SECONDS: [f64; 14] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 300.0];

pub(crate) struct Metrics {
    records: Counter<u64>,
    gaps: Counter<u64>,
    replays: Counter<u64>,
    lag: Histogram<f64>,
    questions: Histogram<f64>,
    labelled: Mutex<HashSet<(String, String)>>,
}

impl Metrics {
    pub(crate) fn new(store: &Arc<Store>, replicas: &Arc<Replicas>) -> Self {
        let meter = opentelemetry::global::meter("prober");
        let counter = |name, about| meter.u64_counter(name).with_description(about).build();
        let seconds = |name, about| {
            meter.f64_histogram(name).with_description(about).with_unit("s").with_boundaries(SECONDS.into()).build()
        };
        gauge("prober_store", "By", "Size of the store on disk", store, |store| Some(store.size()));
        gauge("prober_disk_free", "By", "Free space on the store's disk", store, Store::free_disk);
        gauge("prober_storing", "", "1 while the store takes records, else 0", store, |store| {
            Some(store.trouble().is_none().into())
        });
        gauge("prober_replicas", "", "Sidecars attached for replay", replicas, |all| Some(all.total()));
        Self {
            records: counter("prober_records", "Records stored, by the operator that read or wrote them"),
            gaps: counter("prober_gap_records", "Records that passed through a sidecar but could not be kept"),
            replays: counter("prober_replays", "Executions of an operator for a question"),
            lag: seconds("prober_ingest_lag", "From the cutting of a batch to its synced write"),
            questions: seconds("prober_question_duration", "Time to answer, by question and weakest method"),
            labelled: Mutex::default(),
        }
    }

    fn labels(&self, pipeline: &str, operator: &str, more: Option<KeyValue>) -> Vec<KeyValue> {
        let (mut names, mut labelled) = ((pipeline.to_owned(), operator.to_owned()), self.labelled.lock());
        if labelled.len() < MOST_OPERATORS {
            labelled.insert(names.clone());
        } else if !labelled.contains(&names) {
            names = ("other".into(), "other".into());
        }
        [KeyValue::new("pipeline", names.0), KeyValue::new("operator", names.1)].into_iter().chain(more).collect()
    }

    pub(crate) fn stored(&self, pipeline: &str, operator: &str, read: u64, written: u64, gaps: u64) {
        for (direction, records) in [("in", read), ("out", written)] {
            self.records.add(records, &self.labels(pipeline, operator, Some(KeyValue::new("direction", direction))));
        }
        // Even at zero, so that the series exists before its first gap.
        self.gaps.add(gaps, &self.labels(pipeline, operator, None));
    }

    pub(crate) fn lagged(&self, lag: Duration) {
        self.lag.record(lag.as_secs_f64(), &[]);
    }

    pub(crate) fn replayed(&self, pipeline: &str, operator: &str, result: &'static str) {
        self.replays.add(1, &self.labels(pipeline, operator, Some(KeyValue::new("result", result))));
    }

    pub(crate) fn answered(&self, question: &'static str, method: &'static str, elapsed: Duration) {
        let labels = [KeyValue::new("question", question), KeyValue::new("method", method)];
        self.questions.record(elapsed.as_secs_f64(), &labels);
    }
}

/// A gauge outlives the collector, and must not keep its store open.
fn gauge<T: Send + Sync + 'static>(
    name: &'static str,
    unit: &'static str,
    about: &'static str,
    of: &Arc<T>,
    read: fn(&T) -> Option<u64>,
) {
    let (of, meter) = (Arc::downgrade(of), opentelemetry::global::meter("prober"));
    let gauge = meter.u64_observable_gauge(name).with_unit(unit).with_description(about);
    gauge
        .with_callback(move |gauge| of.upgrade().and_then(|of| read(&of)).map_or((), |now| gauge.observe(now, &[])))
        .build();
}
