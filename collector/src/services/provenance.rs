//! `ProvenanceService`: listings are answered here, and questions handed to `questions`.

use std::sync::Arc;

use prober_proto::v1::{self, provenance_service_server::ProvenanceService};
use tonic::{Request, Response, Status};

use super::{catalog, records, unary};
use crate::{access::Right, questions::ask, shared::Shared, workers::Responses};

#[derive(Clone)]
pub(crate) struct Provenance(pub(crate) Arc<Shared>);

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl ProvenanceService for Provenance {
    type WhyStream = Responses<v1::WhyResponse>;
    type WhyNotStream = Responses<v1::WhyNotResponse>;
    type TraceStream = Responses<v1::TraceResponse>;
    type DiffStream = Responses<v1::DiffResponse>;
    type ProfileStream = Responses<v1::ProfileResponse>;
    type IndexStream = Responses<v1::IndexResponse>;

    async fn list_pipelines(&self, request: Request<v1::ListPipelinesRequest>) -> Answer<v1::ListPipelinesResponse> {
        unary(&self.0, "prober.v1.ProvenanceService/ListPipelines", request, catalog::list_pipelines).await
    }

    async fn list_runs(&self, request: Request<v1::ListRunsRequest>) -> Answer<v1::ListRunsResponse> {
        unary(&self.0, "prober.v1.ProvenanceService/ListRuns", request, catalog::list_runs).await
    }

    async fn get_run(&self, request: Request<v1::GetRunRequest>) -> Answer<v1::GetRunResponse> {
        unary(&self.0, "prober.v1.ProvenanceService/GetRun", request, catalog::get_run).await
    }

    async fn list_records(&self, request: Request<v1::ListRecordsRequest>) -> Answer<v1::ListRecordsResponse> {
        unary(&self.0, "prober.v1.ProvenanceService/ListRecords", request, records::list_records).await
    }

    async fn why(&self, request: Request<v1::WhyRequest>) -> Answer<Self::WhyStream> {
        ask(&self.0, request).await
    }

    async fn why_not(&self, request: Request<v1::WhyNotRequest>) -> Answer<Self::WhyNotStream> {
        ask(&self.0, request).await
    }

    async fn trace(&self, request: Request<v1::TraceRequest>) -> Answer<Self::TraceStream> {
        ask(&self.0, request).await
    }

    async fn diff(&self, request: Request<v1::DiffRequest>) -> Answer<Self::DiffStream> {
        ask(&self.0, request).await
    }

    async fn profile(&self, request: Request<v1::ProfileRequest>) -> Answer<Self::ProfileStream> {
        ask(&self.0, request).await
    }

    async fn index(&self, request: Request<v1::IndexRequest>) -> Answer<Self::IndexStream> {
        ask(&self.0, request).await
    }

    async fn stop(&self, request: Request<v1::StopRequest>) -> Answer<v1::StopResponse> {
        unary(&self.0, "prober.v1.ProvenanceService/Stop", request, |shared, grant, request| {
            grant.require_somewhere(Right::Read)?;
            shared.questions.stop(&request.question_id, grant).map(|()| v1::StopResponse {})
        })
        .await
    }
}
