//! The HTTP port: the page, the JSON form of the query service that it uses, and `/metrics`.

mod api;
mod assets;
mod guard;
mod json;

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode, Uri, header},
    middleware,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use prober_proto::ErrorCode;

use self::{guard::Hosts, json::Refusal};
use crate::{access::Access, services::Provenance};

/// What the HTTP port needs beyond the services.
pub(crate) struct HttpSettings {
    /// The names, besides `localhost` and IP addresses, by which the collector may be reached.
    pub(crate) allowed_hosts: Vec<String>,
    /// A trace's address in the user's dashboard, with `{trace_id}` in it.
    pub(crate) trace_url: Option<String>,
}

struct Site {
    provenance: Provenance,
    access: Arc<Access>,
    hosts: Hosts,
    trace_url: Option<String>,
}

/// Every route of the HTTP port.
pub(crate) fn router(provenance: Provenance, access: Arc<Access>, settings: HttpSettings) -> Router {
    let hosts = Hosts::new(&settings.allowed_hosts);
    let site = Arc::new(Site { provenance, access, hosts, trace_url: settings.trace_url });
    Router::new()
        .route("/api/prober.v1.ProvenanceService/{method}", post(api::call))
        .route("/api/settings", get(api::settings))
        .route_layer(middleware::from_fn_with_state(site.clone(), guard::same_origin))
        .route("/", get(assets::index))
        .route("/page/{*path}", get(assets::file))
        .route_layer(middleware::from_fn_with_state(site.clone(), guard::known_host))
        .route("/metrics", get(metrics))
        .fallback(async || no_route())
        .method_not_allowed_fallback(async || wrong_method())
        .layer(middleware::map_response(guard::protective_headers))
        .with_state(site)
}

async fn metrics(State(site): State<Arc<Site>>, uri: Uri, headers: HeaderMap) -> Result<Response, Refusal> {
    let authorization = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    site.access.check_metrics(authorization)?;
    // A scraper that proved a token may use any name, since a site that rebinds its own name holds no token.
    // Where none is asked for, the name is the only defence.
    if site.access.is_open() {
        site.hosts.check_host(&uri, &headers)?;
    }
    let content_type = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    Ok((content_type, prober_telemetry::prometheus_text()).into_response())
}

fn no_route() -> Refusal {
    let routes = "the page is at /, metrics at /metrics and the API at /api/prober.v1.ProvenanceService/METHOD";
    ErrorCode::NotFound.status(format!("nothing is served at this path: {routes}")).into()
}

fn wrong_method() -> Refusal {
    let message = "this path does not take that method: use POST for the service's methods and GET for the rest";
    Refusal::invalid(StatusCode::METHOD_NOT_ALLOWED, message)
}
