//! Spans for gRPC calls, after OpenTelemetry's semantic conventions for RPC.

use opentelemetry::trace::Status;
use tonic::{Code, Request};
use tracing::{Span, field::Empty, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::context::{HEADER, set_parent};

/// The span of a call being served. `method` is like `prober.v1.ProvenanceService/Why`.
pub fn server_span<T>(method: &'static str, request: &Request<T>) -> Span {
    let peer = request.remote_addr();
    let span = info_span!(
        parent: None,
        "serve",
        otel.name = method,
        otel.kind = "server",
        rpc.system.name = "grpc",
        rpc.method = method,
        network.peer.address = peer.map(|peer| tracing::field::display(peer.ip())),
        network.peer.port = peer.map(|peer| i64::from(peer.port())),
    );
    if let Some(parent) = request.metadata().get(HEADER).and_then(|value| value.to_str().ok()) {
        set_parent(&span, parent);
    }
    span
}

/// The span of a call being made, beneath the current span. Pass it to [`inject`](crate::inject).
///
/// The caller may record `server.address` and `server.port` on it.
pub fn client_span(method: &'static str) -> Span {
    info_span!(
        "call",
        otel.name = method,
        otel.kind = "client",
        rpc.system.name = "grpc",
        rpc.method = method,
        server.address = Empty,
        server.port = Empty,
    )
}

/// Records how a call ended. The status's message is left out, since it may quote a record.
pub fn record_status(span: &Span, code: Code) {
    span.set_attribute("rpc.response.status_code", name(code));
    let served = span.metadata().is_some_and(|site| site.name() == "serve");
    let failed = if served { is_servers_fault(code) } else { code != Code::Ok };
    if failed {
        span.set_attribute("error.type", name(code));
        span.set_status(Status::error(name(code)));
    }
}

fn is_servers_fault(code: Code) -> bool {
    use Code::{DataLoss, DeadlineExceeded, Internal, Unavailable, Unimplemented, Unknown};
    matches!(code, Unknown | DeadlineExceeded | Unimplemented | Internal | Unavailable | DataLoss)
}

fn name(code: Code) -> &'static str {
    match code {
        Code::Ok => "OK",
        Code::Cancelled => "CANCELLED",
        Code::Unknown => "UNKNOWN",
        Code::InvalidArgument => "INVALID_ARGUMENT",
        Code::DeadlineExceeded => "DEADLINE_EXCEEDED",
        Code::NotFound => "NOT_FOUND",
        Code::AlreadyExists => "ALREADY_EXISTS",
        Code::PermissionDenied => "PERMISSION_DENIED",
        Code::ResourceExhausted => "RESOURCE_EXHAUSTED",
        Code::FailedPrecondition => "FAILED_PRECONDITION",
        Code::Aborted => "ABORTED",
        Code::OutOfRange => "OUT_OF_RANGE",
        Code::Unimplemented => "UNIMPLEMENTED",
        Code::Internal => "INTERNAL",
        Code::Unavailable => "UNAVAILABLE",
        Code::DataLoss => "DATA_LOSS",
        Code::Unauthenticated => "UNAUTHENTICATED",
    }
}
