//! Passes one request to the service and its response back.

use std::sync::Arc;

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Version,
    header::{CONNECTION, CONTENT_TYPE, UPGRADE},
    request::Parts,
};
use http_body_util::Either;
use hyper::{body::Incoming, upgrade::OnUpgrade};
use hyper_util::rt::TokioIo;
use tracing::{Span, field::Empty};

use super::{
    REPLAY_HEADER, TRACEPARENT,
    bodies::Kind,
    call::{Call, Recorder, Watched},
    envelope::Envelope,
    upstream::Upstream,
};

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// Calls about the service rather than to it.
const HOUSEKEEPING: [&str; 2] = ["/grpc.reflection.", "/grpc.health."];

pub(super) struct Forwarder {
    pub(super) upstream: Upstream<Watched>,
    pub(super) recorder: Arc<Recorder>,
    pub(super) kept_headers: Vec<HeaderName>,
    pub(super) skipped_paths: Vec<String>,
    /// The pipeline, run and operator, if spans are exported.
    pub(super) traced_as: Option<[String; 3]>,
}

impl Forwarder {
    pub(super) async fn forward(&self, request: Request<Incoming>) -> Response<Either<Watched, String>> {
        let (mut head, body) = request.into_parts();
        let is_grpc = head.version == Version::HTTP_2 && Kind::of(&head.headers).is_grpc;
        if head.method == Method::CONNECT {
            return refusal(StatusCode::METHOD_NOT_ALLOWED, false);
        }
        let upgrade = head.extensions.remove::<OnUpgrade>();
        if upgrade.is_none() {
            drop_hop_headers(&mut head.headers);
        }
        if head.version == Version::HTTP_10 {
            head.version = Version::HTTP_11;
        }
        let call = self.is_captured(&head).then(|| self.begin(&mut head, is_grpc));
        let body = match &call {
            Some(call) => call.watch_request(&head, body),
            None => body.into(),
        };

        let (mut head, body) = match self.upstream.send(Request::from_parts(head, body)).await {
            Ok(response) => response.into_parts(),
            Err(cause) => {
                tracing::debug!("{cause}");
                return refusal(StatusCode::BAD_GATEWAY, is_grpc);
            }
        };
        match (upgrade, head.extensions.remove::<OnUpgrade>()) {
            (Some(client), Some(service)) => drop(tokio::spawn(tunnel(client, service))),
            _ => drop_hop_headers(&mut head.headers),
        }
        if head.version == Version::HTTP_10 {
            head.version = Version::HTTP_11;
        }
        let body = match &call {
            Some(call) => call.watch_response(&head, body),
            None => body.into(),
        };
        Response::from_parts(head, Either::Left(body))
    }

    fn is_captured(&self, request: &Parts) -> bool {
        let mut skipped = HOUSEKEEPING.into_iter().chain(self.skipped_paths.iter().map(String::as_str));
        !request.headers.contains_key(REPLAY_HEADER) && !skipped.any(|start| request.uri.path().starts_with(start))
    }

    fn begin(&self, request: &mut Parts, is_grpc: bool) -> Arc<Call> {
        let given = request.headers.get(TRACEPARENT).and_then(|value| value.to_str().ok());
        let mut traceparent =
            given.filter(|text| prober_telemetry::trace_id(text).is_some()).unwrap_or_default().to_owned();
        let mut span = Span::none();
        if let Some([pipeline, run, operator]) = &self.traced_as {
            span = tracing::info_span!(
                parent: None,
                "execution",
                otel.name = format!("execute {operator}"),
                otel.kind = "server",
                otel.status_code = Empty,
                prober.pipeline = pipeline,
                prober.run = run,
                prober.operator = operator,
                http.request.method = (!is_grpc).then_some(request.method.as_str()),
                http.response.status_code = Empty,
                rpc.system.name = is_grpc.then_some("grpc"),
                rpc.method = is_grpc.then(|| request.uri.path().trim_start_matches('/')),
            );
            prober_telemetry::set_parent(&span, &traceparent);
            traceparent = prober_telemetry::traceparent(&span).unwrap_or(traceparent);
            if let Ok(value) = HeaderValue::from_str(&traceparent) {
                request.headers.insert(TRACEPARENT, value);
            }
        }
        let envelope = Envelope::of(request, &self.kept_headers, self.recorder.redactor.as_ref());
        Call::new(self.recorder.clone(), envelope, span, traceparent)
    }
}

/// Removes the headers that are about one connection.
fn drop_hop_headers(headers: &mut HeaderMap) {
    let Some(listed) = headers.remove(CONNECTION) else { return };
    // gRPC needs `te` end to end, and the other two say where the body ends.
    let is_needed =
        |name: &str| ["te", "content-length", "transfer-encoding"].iter().any(|kept| name.eq_ignore_ascii_case(kept));
    for name in listed.to_str().unwrap_or_default().split(',').map(str::trim).filter(|name| !is_needed(name)) {
        headers.remove(name);
    }
    headers.remove(KEEP_ALIVE);
    headers.remove(UPGRADE);
}

/// After an upgrade, as to a WebSocket, bytes pass uncaptured.
async fn tunnel(client: OnUpgrade, service: OnUpgrade) {
    if let Ok((client, service)) = tokio::try_join!(client, service) {
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(service)).await;
    }
}

fn refusal(status: StatusCode, is_grpc: bool) -> Response<Either<Watched, String>> {
    let response = if is_grpc {
        let response = Response::builder().header(CONTENT_TYPE, "application/grpc");
        let response = response.header("grpc-status", tonic::Code::Unavailable as i32);
        response.header("grpc-message", "the service behind prober-sidecar did not answer").body(String::new())
    } else {
        Response::builder()
            .status(status)
            .header(CONTENT_TYPE, "text/plain")
            .body(format!("prober-sidecar: {status}\n"))
    };
    response.unwrap_or_default().map(Either::Right)
}
