//! The span of one execution.

use std::time::SystemTime;

use prober_proto::check_name;
use tracing::Span;

use crate::{CaptureSettings, Error};

/// It begins before its capture so that the operator can be told of it.
#[derive(Clone)]
pub(crate) struct Execution {
    pub(super) span: Span,
    pub(crate) traceparent: String,
    pub(super) start: SystemTime,
}

impl Execution {
    pub(crate) fn begin(settings: &CaptureSettings, operator: &str) -> Result<Self, Error> {
        let untraced = Self::untraced(settings)?;
        let span = tracing::info_span!(
            "execution",
            otel.name = format!("execute {operator}"),
            otel.status_code = tracing::field::Empty,
            prober.pipeline = settings.pipeline,
            prober.run = settings.run,
            prober.operator = operator,
            "prober.records.in" = tracing::field::Empty,
            prober.records.out = tracing::field::Empty,
            process.exit.code = tracing::field::Empty,
        );
        prober_telemetry::set_parent(&span, &settings.traceparent);
        prober_telemetry::start_in_shared_trace(&span, &format!("{}/{}", settings.pipeline, settings.run));
        let traceparent = prober_telemetry::traceparent(&span).unwrap_or_else(|| settings.traceparent.clone());
        Ok(Self { span, traceparent, ..untraced })
    }

    /// For a capture whose calls each have a span of their own.
    pub(crate) fn untraced(settings: &CaptureSettings) -> Result<Self, Error> {
        check_name("pipeline", &settings.pipeline)?;
        check_name("run", &settings.run)?;
        Ok(Self { span: Span::none(), traceparent: String::new(), start: SystemTime::now() })
    }
}
