//! Messages and errors of `prober.v1` as JSON.

use std::sync::LazyLock;

use axum::{
    Json,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use prober_proto::ErrorCode;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, MethodDescriptor, SerializeOptions};
use serde_json::{Value, json};
use tonic::{Code, Status};

static POOL: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(prober_proto::DESCRIPTORS).expect("the build wrote valid descriptors"));

/// The method of `ProvenanceService` with this name.
pub(super) fn method(name: &str) -> Option<MethodDescriptor> {
    POOL.get_service_by_name("prober.v1.ProvenanceService")?.methods().find(|method| method.name() == name)
}

/// Reads proto3 JSON. An unknown field is refused, since a misspelt filter or budget must not pass unnoticed.
pub(super) fn decode<T: Message + Default>(descriptor: MessageDescriptor, body: &[u8]) -> Result<T, Status> {
    let invalid = |cause: String| {
        ErrorCode::InvalidRequest.status(format!("the body is not a {} in JSON: {cause}", descriptor.full_name()))
    };
    let mut reader = serde_json::Deserializer::from_slice(body);
    let message = DynamicMessage::deserialize(descriptor.clone(), &mut reader);
    let message = message.and_then(|message| reader.end().map(|()| message));
    message.map_err(|error| invalid(error.to_string()))?.transcode_to().map_err(|error| invalid(error.to_string()))
}

/// Writes one line of proto3 JSON, with the fields that hold their defaults.
pub(super) fn encode(descriptor: MessageDescriptor, message: &impl Message) -> Result<Vec<u8>, Status> {
    let failed = |cause: String| Status::internal(format!("the answer cannot be written as JSON: {cause}"));
    let mut dynamic = DynamicMessage::new(descriptor);
    dynamic.transcode_from(message).map_err(|error| failed(error.to_string()))?;
    let mut line = Vec::new();
    let options = SerializeOptions::new().skip_default_fields(false);
    let written = dynamic.serialize_with_options(&mut serde_json::Serializer::new(&mut line), &options);
    written.map_err(|error| failed(error.to_string()))?;
    line.push(b'\n');
    Ok(line)
}

/// The gRPC code's number, the stable reason and the message.
pub(super) fn error(status: &Status) -> Value {
    let reason = prober_proto::reason_of(status).unwrap_or_default();
    json!({"code": i32::from(status.code()), "reason": reason, "message": status.message()})
}

/// An error as an HTTP response.
pub(super) struct Refusal(StatusCode, Status);

impl Refusal {
    /// For faults that HTTP has a finer status for than gRPC.
    pub(super) fn invalid(http: StatusCode, message: impl Into<String>) -> Self {
        Self(http, ErrorCode::InvalidRequest.status(message))
    }
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        let http = match status.code() {
            Code::InvalidArgument | Code::FailedPrecondition | Code::OutOfRange => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::AlreadyExists | Code::Aborted => StatusCode::CONFLICT,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(http, status)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.0, Json(error(&self.1))).into_response();
        if self.0 == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
