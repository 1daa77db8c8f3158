//! Watches the two bodies of a call go by, and records the call when both have ended.

use std::{
    mem,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use parking_lot::Mutex;
use prober_proto::v1;
use prost::Message;
use prost_reflect::MethodDescriptor;
use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;
use tracing::Span;

use super::{
    Schemas,
    bodies::{Kind, MAX_BODY_BYTES, Records},
    envelope::{Envelope, Shape},
    upstream::Status,
};
use crate::{
    capture::{Note, Queue},
    redact::Redactor,
};

/// The most that is held for all the calls in progress.
const MAX_HELD_BYTES: usize = 256 << 20;

/// Larger bodies are divided on another thread, so that other calls are not held up.
const INLINE_BYTES: usize = 64 << 10;

static HELD_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Where calls are recorded.
pub(super) struct Recorder {
    pub(super) queue: Arc<Queue>,
    pub(super) redactor: Option<Redactor>,
    pub(super) schemas: Arc<Schemas>,
    pub(super) tasks: TaskTracker,
}

/// A copy of one body.
#[derive(Default)]
struct Copy {
    kind: Kind,
    bytes: Vec<u8>,
    overflowed: bool,
    ended: bool,
}

impl Copy {
    fn add(&mut self, data: &[u8]) {
        if self.overflowed {
            return;
        }
        let held = HELD_BYTES.fetch_add(data.len(), Ordering::Relaxed) + data.len();
        self.bytes.extend_from_slice(data);
        if self.bytes.len() > MAX_BODY_BYTES || held > MAX_HELD_BYTES {
            HELD_BYTES.fetch_sub(mem::take(&mut self.bytes).len(), Ordering::Relaxed);
            self.overflowed = true;
        }
    }

    fn is_heavy(&self) -> bool {
        self.bytes.len() > INLINE_BYTES || self.kind.is_compressed()
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        HELD_BYTES.fetch_sub(self.bytes.len(), Ordering::Relaxed);
    }
}

struct Seen {
    envelope: Envelope,
    traceparent: String,
    request: Copy,
    response: Copy,
    status: Status,
}

/// A call in progress. It is recorded when the last of its holders lets go, however it ended.
pub(super) struct Call {
    recorder: Arc<Recorder>,
    span: Span,
    seen: Mutex<Option<Seen>>,
}

#[derive(Clone, Copy)]
enum Side {
    Request,
    Response,
}

impl Call {
    pub(super) fn new(recorder: Arc<Recorder>, envelope: Envelope, span: Span, traceparent: String) -> Arc<Self> {
        let (request, response) = Default::default();
        let seen = Seen { envelope, traceparent, request, response, status: Status::UNKNOWN };
        Arc::new(Self { recorder, span, seen: Mutex::new(Some(seen)) })
    }

    pub(super) fn watch_request(self: &Arc<Self>, head: &http::request::Parts, body: Incoming) -> Watched {
        self.watch(Side::Request, Kind::of(&head.headers), body)
    }

    pub(super) fn watch_response(self: &Arc<Self>, head: &http::response::Parts, body: Incoming) -> Watched {
        self.update(|seen| seen.status = Status::of(head));
        self.watch(Side::Response, Kind::of(&head.headers), body)
    }

    fn watch(self: &Arc<Self>, side: Side, kind: Kind, body: Incoming) -> Watched {
        self.update(|seen| (seen.copy(side).kind, seen.copy(side).ended) = (kind, body.is_end_stream()));
        Watched { body, call: Some((self.clone(), side)) }
    }

    fn update(&self, change: impl FnOnce(&mut Seen)) {
        self.seen.lock().as_mut().map(change);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let Some(seen) = self.seen.get_mut().take() else { return };
        match seen.status {
            _ if self.span.is_none() => {}
            Status(code) if seen.request.kind.is_grpc => {
                prober_telemetry::record_status(&self.span, (code as i32).into())
            }
            status => {
                self.span.record("http.response.status_code", (!status.is_grpc()).then_some(i64::from(status.0)));
                self.span.record("otel.status_code", seen.has_failed().then_some("error"));
            }
        }
        let needs_schema = seen.request.kind.is_grpc && !self.recorder.schemas.is_loaded();
        if (needs_schema || seen.request.is_heavy() || seen.response.is_heavy())
            && let Ok(runtime) = Handle::try_current()
        {
            let recorder = self.recorder.clone();
            let later = async move {
                if needs_schema {
                    recorder.schemas.load().await;
                }
                let _ = tokio::task::spawn_blocking(move || seen.record(&recorder)).await;
            };
            self.recorder.tasks.spawn_on(later, &runtime);
        } else {
            seen.record(&self.recorder);
        }
    }
}

impl Seen {
    fn copy(&mut self, side: Side) -> &mut Copy {
        match side {
            Side::Request => &mut self.request,
            Side::Response => &mut self.response,
        }
    }

    fn has_failed(&self) -> bool {
        // A gRPC server may end a call while the client's stream is still open.
        !(self.status.is_success() && self.response.ended && (self.request.ended || self.request.kind.is_grpc))
    }

    fn record(self, recorder: &Recorder) {
        let failed = self.has_failed();
        let Self { mut envelope, traceparent, request, response, status } = self;
        let method = request.kind.is_grpc.then(|| recorder.schemas.method(&envelope.path)).flatten();
        let mut inputs = split(&request, method.as_ref().map(MethodDescriptor::input), recorder);
        let outputs = split(&response, method.as_ref().map(MethodDescriptor::output), recorder);
        if let Some(Records { shape, records }) = &mut inputs {
            envelope.set_request(*shape);
            envelope.is_batch = matches!(shape, Shape::JsonArray | Shape::JsonLines)
                || method.map_or(records.len() > 1, |method| method.is_client_streaming());
            if *shape == Shape::Bodiless {
                records.push(request_line(&envelope).into());
            }
        }
        envelope.set_response(outputs.as_ref().map_or(Shape::Bodiless, |outputs| outputs.shape));
        envelope.status = status.0;
        // A request that was not kept cannot be made again.
        let envelope = inputs.as_ref().map(|_| envelope.encode_to_vec().into()).unwrap_or_default();

        let mut recording = recorder.queue.lock();
        let mut append = |port, records: Option<Records>| {
            let first = recording.next_position(port);
            match records {
                Some(Records { records, .. }) => {
                    records.iter().for_each(|record| recording.push(port, Some(record), 0))
                }
                None => recording.skip(port, 1, "a body was too large to hold, or in an unknown encoding"),
            }
            (first, (recording.next_position(port) - first) as u32)
        };
        let ((first_input, inputs), (first_output, outputs)) = (append(1, inputs), append(0, outputs));
        recording.note(Note::Call(v1::Call {
            first_input,
            inputs,
            first_output,
            outputs,
            envelope,
            traceparent,
            failed,
        }));
    }
}

fn split<'a>(
    copy: &'a Copy,
    schema: Option<prost_reflect::MessageDescriptor>,
    recorder: &Recorder,
) -> Option<Records<'a>> {
    let mut records = copy.kind.split(&copy.bytes, schema.as_ref()).filter(|_| !copy.overflowed)?;
    records.mask(recorder.redactor.as_ref());
    Some(records)
}

fn request_line(envelope: &Envelope) -> Vec<u8> {
    #[derive(serde::Serialize)]
    struct Line<'a> {
        method: &'a str,
        path: &'a str,
    }
    serde_json::to_vec(&Line { method: &envelope.method, path: &envelope.path }).unwrap_or_default()
}

/// A body that passes frame by frame, as it comes.
pub(super) struct Watched {
    body: Incoming,
    call: Option<(Arc<Call>, Side)>,
}

impl From<Incoming> for Watched {
    /// With nobody watching.
    fn from(body: Incoming) -> Self {
        Self { body, call: None }
    }
}

impl Body for Watched {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let next = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let (Some((call, side)), Ok(frame)) = (&self.call, next.as_ref().map(Result::as_ref).transpose()) {
            call.update(|seen| {
                let copy = seen.copy(*side);
                copy.add(frame.and_then(Frame::data_ref).map_or(&[], |data| data));
                copy.ended = frame.is_none_or(Frame::is_trailers) || self.body.is_end_stream();
                if let (Side::Response, Some(trailers)) = (side, frame.and_then(Frame::trailers_ref)) {
                    seen.status = Status::of_trailers(trailers).unwrap_or(seen.status);
                }
            });
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
