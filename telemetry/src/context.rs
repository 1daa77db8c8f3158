//! W3C trace context: the `traceparent` text that ties spans of different processes together.

use std::cell::Cell;

use opentelemetry::{
    Context,
    trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState},
};
use opentelemetry_sdk::trace::{IdGenerator, RandomIdGenerator};
use tonic::metadata::MetadataMap;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

pub(crate) const HEADER: &str = "traceparent";

/// The text that makes `span` the parent of work elsewhere. It starts the span, so [`set_parent`] must come first.
///
/// When traces are not exported, this is the parent that the span was given, if any.
pub fn traceparent(span: &Span) -> Option<String> {
    let context = span.context();
    let ids = context.span().span_context().clone();
    ids.is_valid().then(|| format!("00-{}-{}-{:02x}", ids.trace_id(), ids.span_id(), u8::from(ids.is_sampled())))
}

/// Continues a trace from elsewhere. Call it before the span is entered or has a child. Malformed text is ignored.
pub fn set_parent(span: &Span, traceparent: &str) {
    if let Some(parent) = parse(traceparent) {
        let _ = span.set_parent(Context::new().with_remote_span_context(parent));
    }
}

/// Starts `span`. If it has no parent, its trace id is made from `name`, so that processes that share nothing but
/// that name still write one trace.
pub fn start_in_shared_trace(span: &Span, name: &str) {
    let id = blake3::hash(name.as_bytes()).as_bytes().first_chunk().copied().map(TraceId::from_bytes);
    SHARED_TRACE.set(id);
    span.context();
    SHARED_TRACE.set(None);
}

thread_local! {
    static SHARED_TRACE: Cell<Option<TraceId>> = const { Cell::new(None) };
}

/// Random ids, except within [`start_in_shared_trace`]. Unlike a made-up parent, this leaves sampling to the sampler.
#[derive(Debug, Default)]
pub(crate) struct Ids(RandomIdGenerator);

impl IdGenerator for Ids {
    fn new_trace_id(&self) -> TraceId {
        SHARED_TRACE.get().unwrap_or_else(|| self.0.new_trace_id())
    }

    fn new_span_id(&self) -> SpanId {
        self.0.new_span_id()
    }
}

/// Links `span` to a span of another trace. Malformed text is ignored.
pub fn add_link(span: &Span, traceparent: &str) {
    if let Some(linked) = parse(traceparent) {
        span.add_link(linked);
    }
}

/// The 32 hex digits that dashboards show, if the text is a valid `traceparent`.
pub fn trace_id(traceparent: &str) -> Option<&str> {
    parse(traceparent).and_then(|_| traceparent.split('-').nth(1))
}

/// Makes `span` the parent of the server's span for a call.
pub fn inject(span: &Span, metadata: &mut MetadataMap) {
    if let Some(value) = traceparent(span).and_then(|text| text.parse().ok()) {
        metadata.insert(HEADER, value);
    }
}

fn parse(traceparent: &str) -> Option<SpanContext> {
    let mut parts = traceparent.trim().split('-');
    let mut hex = |digits: usize| {
        parts.next().filter(|part| part.len() == digits && part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f')))
    };
    let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    // Only a later version may have more parts.
    if version == "ff" || (version == "00" && parts.next().is_some()) {
        return None;
    }
    let flags = TraceFlags::new(u8::from_str_radix(flags, 16).ok()?) & TraceFlags::SAMPLED;
    let (trace, span) = (TraceId::from_hex(trace).ok()?, SpanId::from_hex(span).ok()?);
    Some(SpanContext::new(trace, span, flags, true, TraceState::NONE)).filter(SpanContext::is_valid)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

    #[test]
    fn only_a_valid_traceparent_has_a_trace_id() {
        for valid in [format!("00-{TRACE}-b7ad6b7169203331-01\n"), format!("01-{TRACE}-b7ad6b7169203331-03-more")] {
            assert_eq!(trace_id(&valid), Some(TRACE), "{valid}");
        }
        for invalid in [
            String::new(),
            TRACE.to_owned(),
            format!("ff-{TRACE}-b7ad6b7169203331-01"),
            format!("00-{TRACE}-b7ad6b7169203331-01-more"),
            format!("00-{TRACE}-0000000000000000-01"),
            format!("00-{}-b7ad6b7169203331-01", "0".repeat(32)),
            format!("00-{}-b7ad6b7169203331-01", TRACE.to_uppercase()),
            format!("00-{}-b7ad6b7169203331-01", "é".repeat(16)),
        ] {
            assert_eq!(trace_id(&invalid), None, "{invalid}");
        }
    }

    #[test]
    fn a_callers_trace_is_handed_on_without_an_exporter() {
        use tracing_subscriber::layer::SubscriberExt;

        let layer = crate::span_layer(opentelemetry::trace::noop::NoopTracer::new());
        tracing::subscriber::with_default(tracing_subscriber::Registry::default().with(layer), || {
            assert_eq!(traceparent(&tracing::info_span!("alone")), None);
            let given = format!("00-{TRACE}-b7ad6b7169203331-01");
            let span = tracing::info_span!("continued");
            set_parent(&span, &given);
            assert_eq!(traceparent(&span.in_scope(|| tracing::info_span!("child"))), Some(given));
        });
    }
}
