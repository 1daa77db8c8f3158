//! The sidecar's own metrics, and the optional port on which Prometheus reads them.

use std::{convert::Infallible, net::SocketAddr};

use http::{Response, header::CONTENT_TYPE};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use opentelemetry::{
    KeyValue,
    metrics::{Counter, UpDownCounter},
};

use crate::{Error, background, net};

/// The instruments of one capture.
#[derive(Clone)]
pub(crate) struct Meters {
    spool_bytes: UpDownCounter<i64>,
    gap_records: Counter<u64>,
    labels: [KeyValue; 2],
}

impl Meters {
    pub(crate) fn new(pipeline: &str, operator: &str) -> Self {
        let meter = opentelemetry::global::meter("prober");
        let spool_bytes = meter.i64_up_down_counter("prober_spool_bytes");
        let gap_records = meter.u64_counter("prober_sidecar_gap_records");
        let meters = Self {
            spool_bytes: spool_bytes.with_description("Bytes that wait for the collector's acknowledgement").build(),
            gap_records: gap_records.with_description("Records that the sidecar could not keep").build(),
            labels: [KeyValue::new("pipeline", pipeline.to_owned()), KeyValue::new("operator", operator.to_owned())],
        };
        // A series that starts at zero lets an alert see the first rise.
        meters.spooled(0);
        meters.lost(0);
        meters
    }

    pub(crate) fn spooled(&self, change: i64) {
        self.spool_bytes.add(change, &self.labels);
    }

    pub(crate) fn lost(&self, records: u64) {
        self.gap_records.add(records, &self.labels);
    }
}

/// Serves the metrics for as long as the process lives.
pub(crate) fn serve(address: SocketAddr) -> Result<(), Error> {
    let runtime = background::runtime()?;
    let listener = runtime.block_on(async { net::listen(address) })?;
    let page = |_| async {
        let page = Response::builder().header(CONTENT_TYPE, "text/plain; version=0.0.4");
        Ok::<_, Infallible>(page.body(prober_telemetry::prometheus_text()).unwrap_or_default())
    };
    let serve = async move {
        loop {
            let stream = TokioIo::new(net::accept(&listener).await);
            tokio::spawn(http1::Builder::new().timer(TokioTimer::new()).serve_connection(stream, service_fn(page)));
        }
    };
    background::spawn("metrics", move || runtime.block_on(serve)).map(drop)
}
