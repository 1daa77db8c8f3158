//! A call in progress. It copies the two bodies as they go by, and leaves all other work to the recorder's thread.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use http::HeaderName;
use memchr::memmem;
use tracing::{Span, field::Empty};

use super::{
    bodies::{Kind, MAX_BODY_BYTES},
    divider::Piece,
    envelope::Envelope,
    head::{Head, Side, Status},
    inbox::{Inbox, Opening, Outcome, Report},
    keys::Keys,
    model::Dialect,
};
use crate::redact::Redactor;

/// Marks a replay for the service. A call that carries it is never captured.
pub(super) const REPLAY_HEADER: &str = "prober-replay";
pub(super) const TRACEPARENT: &str = "traceparent";

/// Calls about the service rather than to it.
const HOUSEKEEPING: [&str; 2] = ["/grpc.reflection.", "/grpc.health."];

/// A body that is still flowing after this many ticks, or with this much, is recorded as it goes.
const LONG_TICKS: u8 = 2;
const LONG_BYTES: usize = MAX_BODY_BYTES / 2;

/// Says which calls are captured, and where they go.
pub(super) struct Watcher {
    pub(super) inbox: Arc<Inbox>,
    pub(super) redactor: Option<Redactor>,
    pub(super) kept_headers: Vec<HeaderName>,
    pub(super) skipped_paths: Vec<String>,
    /// The pipeline, run and operator, if spans are exported.
    pub(super) traced_as: Option<[String; 3]>,
    /// The host that every request is made to name.
    pub(super) host: Option<String>,
    /// Calls to a model are recorded as any others.
    pub(super) has_plain_bodies: bool,
    pub(super) long_calls: AtomicU64,
}

impl Watcher {
    pub(super) fn edits_requests(&self) -> bool {
        self.traced_as.is_some() || self.host.is_some()
    }

    /// Leaves a gap for calls that passed unseen.
    pub(super) fn miss(&self, cause: &'static str) {
        self.inbox.miss(cause);
    }

    /// `None` if the call is not to be captured.
    pub(super) fn begin(self: &Arc<Self>, request: &Head, is_http2: bool) -> Option<Call> {
        let (_, path) = request.target();
        let mut skipped = HOUSEKEEPING.into_iter().chain(self.skipped_paths.iter().map(String::as_str));
        if request.get(REPLAY_HEADER).is_some() || skipped.any(|start| path.starts_with(start.as_bytes())) {
            return None;
        }
        let envelope = Envelope::of(request, is_http2, &self.kept_headers, self.redactor.as_ref());
        let kind = Kind::of_request(request);
        let given = request.get(TRACEPARENT).and_then(|value| str::from_utf8(value).ok());
        let given = given.filter(|text| prober_telemetry::trace_id(text).is_some()).unwrap_or_default();
        let span = self.span(&envelope, is_http2 && kind.is_grpc, given);
        let own_traceparent = if span.is_none() { None } else { prober_telemetry::traceparent(&span) };
        let traceparent = own_traceparent.as_deref().unwrap_or(given).to_owned();
        let dialect = Dialect::of_request(&envelope.method, &envelope.path).filter(|_| !self.has_plain_bodies);
        let model = dialect.map(|dialect| (dialect, Keys::in_headers(request.0.iter().copied())));
        Some(Call {
            watcher: self.clone(),
            span,
            own_traceparent,
            opening: Some(Opening { envelope, traceparent, model }),
            stream: 0,
            bodies: [Piece::new(kind), Piece::default()],
            ticks: [0; 2],
            status: None,
            is_abandoned: false,
        })
    }

    fn span(&self, Envelope { method, path, .. }: &Envelope, is_grpc: bool, parent: &str) -> Span {
        let Some([pipeline, run, operator]) = &self.traced_as else { return Span::none() };
        let span = tracing::info_span!(
            parent: None,
            "execution",
            otel.name = format!("execute {operator}"),
            otel.kind = "server",
            otel.status_code = Empty,
            prober.pipeline = pipeline,
            prober.run = run,
            prober.operator = operator,
            http.request.method = (!is_grpc).then_some(method.as_str()),
            http.response.status_code = Empty,
            rpc.system.name = is_grpc.then_some("grpc"),
            rpc.method = path.trim_start_matches('/').split('?').next().filter(|_| is_grpc),
        );
        prober_telemetry::set_parent(&span, parent);
        span
    }
}

/// It is recorded when it is dropped, however it ended.
pub(super) struct Call {
    watcher: Arc<Watcher>,
    span: Span,
    own_traceparent: Option<String>,
    /// Goes with the first report.
    opening: Option<Opening>,
    /// Its number, once it is reported in parts.
    stream: u64,
    /// By side, what has not been reported yet.
    bodies: [Piece; 2],
    /// By side, for how long the body has been flowing.
    ticks: [u8; 2],
    /// `None` until the response begins.
    status: Option<Status>,
    is_abandoned: bool,
}

impl Call {
    /// That of its span, which the service is to be given.
    pub(super) fn own_traceparent(&self) -> Option<&str> {
        self.own_traceparent.as_deref()
    }

    pub(super) fn is_grpc(&self) -> bool {
        self.bodies[Side::Client as usize].kind.is_grpc
    }

    pub(super) fn is_answered(&self) -> bool {
        self.bodies[Side::Service as usize].has_ended
    }

    pub(super) fn answer(&mut self, response: &Head) {
        let kind = Kind::of_response(response);
        self.bodies[Side::Service as usize].kind = kind;
        self.status = Some(Status::of(response, kind.is_grpc));
    }

    pub(super) fn see_trailers(&mut self, trailers: &Head) {
        self.status = trailers.number("grpc-status").map(Status).or(self.status);
    }

    pub(super) fn add(&mut self, side: Side, data: &[u8]) {
        let body = &mut self.bodies[side as usize];
        body.add(data);
        if body.bytes.len() > LONG_BYTES {
            self.report_part();
        }
    }

    pub(super) fn end(&mut self, side: Side) {
        self.bodies[side as usize].has_ended = true;
    }

    /// The response is one that ends when its connection does.
    pub(super) fn end_at_close(&mut self) {
        self.bodies[Side::Service as usize].ended_at_close = true;
    }

    /// The client has gone, or has cancelled the call.
    pub(super) fn abandon(&mut self) {
        self.is_abandoned = true;
    }

    pub(super) fn tick(&mut self) {
        let mut is_due = false;
        for (body, ticks) in self.bodies.iter().zip(&mut self.ticks).filter(|(body, _)| !body.bytes.is_empty()) {
            *ticks = ticks.saturating_add(1);
            is_due |= self.stream != 0 || (*ticks >= LONG_TICKS && !body.has_ended);
        }
        if is_due && !self.may_call_a_model() {
            self.report_part();
        }
    }

    /// A model's reply is one record, however long it takes.
    fn may_call_a_model(&self) -> bool {
        let request = &self.bodies[Side::Client as usize];
        let is_legible = request.has_ended && request.kind.encoding.is_none();
        self.opening.as_ref().is_some_and(|opening| opening.model.is_some())
            && (!is_legible || memmem::find(&request.bytes, b"\"role\"").is_some())
    }

    fn report_part(&mut self) {
        if !self.watcher.inbox.has_room() {
            return;
        }
        if self.stream == 0 {
            self.stream = self.watcher.long_calls.fetch_add(1, Ordering::Relaxed) + 1;
        }
        self.report(None);
    }

    fn report(&mut self, outcome: Option<Outcome>) {
        let bodies = self.bodies.each_mut().map(|body| Piece { bytes: mem::take(&mut body.bytes), ..*body });
        let (stream, status) = (self.stream, self.status);
        self.watcher.inbox.put(Report { opening: self.opening.take(), stream, bodies, status, outcome });
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let (status, [request, response]) = (self.status.unwrap_or(Status::UNKNOWN), &self.bodies);
        // A gRPC server may end a call while the client's stream is still open.
        let has_failed = !(status.is_success() && response.has_ended && (request.has_ended || self.is_grpc()));
        match status {
            _ if self.span.is_none() => {}
            Status(code) if self.is_grpc() => prober_telemetry::record_status(&self.span, (code as i32).into()),
            status => {
                self.span.record("http.response.status_code", (!status.is_grpc()).then_some(i64::from(status.0)));
                self.span.record("otel.status_code", has_failed.then_some("error"));
            }
        }
        self.report(Some(Outcome { has_failed, is_abandoned: self.is_abandoned }));
    }
}
