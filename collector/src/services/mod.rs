//! The gRPC services. Each checks its caller and its request, and leaves the work to the rest of the crate.

mod admin;
mod capture;
mod catalog;
mod provenance;
mod records;
mod replay;

use std::sync::Arc;

use tonic::Status;

pub(crate) use self::{admin::Admin, capture::Capture, provenance::Provenance, replay::Replay};
use crate::{access::Grant, shared::Shared, workers::on_worker};

/// Serves a unary call on a worker, in a span, for a known caller.
async fn unary<Q: Send + 'static, A: Send + 'static>(
    shared: &Arc<Shared>,
    method: &'static str,
    request: tonic::Request<Q>,
    work: fn(&Shared, &Grant, Q) -> Result<A, Status>,
) -> Result<tonic::Response<A>, Status> {
    let (shared, span) = (shared.clone(), prober_telemetry::server_span(method, &request));
    let answer = match shared.access.grant(&request) {
        Ok(grant) => on_worker(move || work(&shared, &grant, request.into_inner())).await,
        Err(refusal) => Err(refusal),
    };
    prober_telemetry::record_status(&span, answer.as_ref().map_or_else(Status::code, |_| tonic::Code::Ok));
    answer.map(tonic::Response::new)
}
