//! `ProvenanceService` over JSON. Calls go to the service that gRPC clients reach, which checks their tokens.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Json,
    body::{Body, Bytes},
    extract::{Path, State, rejection::BytesRejection},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use futures::{Stream, StreamExt};
use prober_proto::v1::{ListPipelinesRequest, provenance_service_server::ProvenanceService};
use prost::Message;
use prost_reflect::MethodDescriptor;
use serde_json::{Value, json};
use tonic::{Request, Status};

use super::{
    Site,
    json::{self, Refusal},
    no_route,
};

pub(super) async fn call(
    State(site): State<Arc<Site>>,
    Path(name): Path<String>,
    headers: HeaderMap,
    body: Result<Bytes, BytesRejection>,
) -> Result<Response, Refusal> {
    let method = json::method(&name).ok_or_else(no_route)?;
    // No form can send this type, so even a browser that sent no Origin would have had to ask first.
    if !is_json(&headers) {
        let message = "the body must be JSON: send Content-Type: application/json";
        return Err(Refusal::invalid(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    let body = body.map_err(|rejection| Refusal::invalid(rejection.status(), rejection.body_text()))?;
    let (call, service) = (Call { method, headers, body }, &site.provenance);
    Ok(match name.as_str() {
        "ListPipelines" => call.unary(service.list_pipelines(call.request()?).await?)?,
        "ListRuns" => call.unary(service.list_runs(call.request()?).await?)?,
        "GetRun" => call.unary(service.get_run(call.request()?).await?)?,
        "ListRecords" => call.unary(service.list_records(call.request()?).await?)?,
        "Stop" => call.unary(service.stop(call.request()?).await?)?,
        "Why" => call.stream(service.why(call.request()?).await?),
        "WhyNot" => call.stream(service.why_not(call.request()?).await?),
        "Trace" => call.stream(service.trace(call.request()?).await?),
        "Diff" => call.stream(service.diff(call.request()?).await?),
        "Profile" => call.stream(service.profile(call.request()?).await?),
        "Index" => call.stream(service.index(call.request()?).await?),
        _ => return Err(no_route()),
    })
}

/// What the page needs to know of the collector's flags, for callers whom the service admits.
pub(super) async fn settings(State(site): State<Arc<Site>>, headers: HeaderMap) -> Result<Json<Value>, Refusal> {
    let any_call = ListPipelinesRequest { page_size: 1, ..ListPipelinesRequest::default() };
    site.provenance.list_pipelines(on_behalf_of(&headers, any_call)).await?;
    Ok(Json(json!({"traceUrl": site.trace_url.as_deref().unwrap_or_default()})))
}

fn is_json(headers: &HeaderMap) -> bool {
    let content_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    content_type.is_some_and(|name| name.trim().eq_ignore_ascii_case("application/json"))
}

fn on_behalf_of<T>(headers: &HeaderMap, message: T) -> Request<T> {
    let mut request = Request::new(message);
    for name in ["authorization", "traceparent"] {
        if let Some(value) = headers.get(name).and_then(|value| value.as_bytes().try_into().ok()) {
            request.metadata_mut().insert(name, value);
        }
    }
    request
}

struct Call {
    method: MethodDescriptor,
    headers: HeaderMap,
    body: Bytes,
}

impl Call {
    fn request<T: Message + Default>(&self) -> Result<Request<T>, Status> {
        Ok(on_behalf_of(&self.headers, json::decode(self.method.input(), &self.body)?))
    }

    fn unary(&self, response: tonic::Response<impl Message>) -> Result<Response, Status> {
        let body = json::encode(self.method.output(), response.get_ref())?;
        Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
    }

    /// The body owns the stream, so a caller who hangs up cancels the question.
    fn stream<T: Message>(
        &self,
        response: tonic::Response<impl Stream<Item = Result<T, Status>> + Send + 'static>,
    ) -> Response {
        let descriptor = self.method.output();
        let lines = response.into_inner().map(move |event| {
            let line = event.and_then(|message| json::encode(descriptor.clone(), &message));
            let error_line = |status| format!("{}\n", json!({"error": json::error(&status)})).into_bytes();
            Ok::<_, Infallible>(line.unwrap_or_else(error_line))
        });
        // nginx would otherwise hold progress back until the answer ends.
        let headers = [("content-type", "application/jsonl"), ("x-accel-buffering", "no")];
        (headers, Body::from_stream(lines)).into_response()
    }
}
