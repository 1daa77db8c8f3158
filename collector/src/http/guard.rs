//! Keeps other sites in the user's browser from reading records or causing replays.
//!
//! A site can reach this port in two ways. It can call it across origins, which the browser tells us in `Origin` and
//! `Sec-Fetch-Site`. Or it can point its own DNS name here and so become the same origin, which shows in `Host`.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, Uri, header, uri::Authority},
    middleware::Next,
    response::Response,
};
use prober_proto::ErrorCode;

use super::{Site, json::Refusal};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// The DNS names that are the collector's own.
pub(super) struct Hosts(Vec<String>);

impl Hosts {
    /// Each of `allowed` may be a name, a name with a port or a URL. Only the name counts.
    pub(super) fn new(allowed: &[String]) -> Self {
        let names = allowed.iter().filter_map(|text| Some(text.trim().parse::<Uri>().ok()?.host()?.to_owned()));
        Self(names.chain(["localhost".to_owned()]).collect())
    }

    fn is_named(&self, authority: &Authority) -> bool {
        let name = authority.host().trim_end_matches('.');
        self.0.iter().any(|known| known.trim_end_matches('.').eq_ignore_ascii_case(name))
    }

    pub(super) fn check_host(&self, uri: &Uri, headers: &HeaderMap) -> Result<(), Refusal> {
        let host = host_of(uri, headers).ok_or_else(|| forbidden("the request names no host: send a Host header"))?;
        let name = host.host();
        // An address cannot be rebound: whatever page has it as its origin was served from it.
        if self.is_named(&host) || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
            return Ok(());
        }
        Err(forbidden(format!(
            "this collector does not answer to the name {name}: use its IP address, or start it with --allow-host {name}"
        )))
    }

    fn check_origin(&self, uri: &Uri, headers: &HeaderMap) -> Result<(), Refusal> {
        let fetch_site = headers.get("sec-fetch-site").map(HeaderValue::as_bytes);
        let origin_is_ours = headers.get(header::ORIGIN).is_none_or(|origin| {
            let origin = Uri::try_from(origin.as_bytes()).ok().filter(|origin| origin.scheme().is_some());
            origin.as_ref().and_then(Uri::authority).is_some_and(|origin| {
                // A reverse proxy may have rewritten Host. Then the browser must vouch for the origin.
                Some(origin) == host_of(uri, headers).as_ref()
                    || (fetch_site == Some(b"same-origin") && self.is_named(origin))
            })
        });
        if origin_is_ours && matches!(fetch_site, None | Some(b"same-origin" | b"none")) {
            return Ok(());
        }
        Err(forbidden(
            "only the collector's own page may call it from a browser: behind a proxy, pass the Host header on, \
             and give the public name to --allow-host",
        ))
    }
}

/// HTTP/2 has the host in the URI, and HTTP/1 in a header.
fn host_of(uri: &Uri, headers: &HeaderMap) -> Option<Authority> {
    uri.authority().cloned().or_else(|| Authority::try_from(headers.get(header::HOST)?.as_bytes()).ok())
}

fn forbidden(message: impl Into<String>) -> Refusal {
    ErrorCode::Forbidden.status(message).into()
}

pub(super) async fn known_host(
    State(site): State<Arc<Site>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    site.hosts.check_host(request.uri(), request.headers())?;
    Ok(next.run(request).await)
}

pub(super) async fn same_origin(
    State(site): State<Arc<Site>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    site.hosts.check_origin(request.uri(), request.headers())?;
    Ok(next.run(request).await)
}

pub(super) async fn protective_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    for (name, value) in [
        ("content-security-policy", CONTENT_SECURITY_POLICY),
        ("cross-origin-opener-policy", "same-origin"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
        ("cache-control", "no-store"),
    ] {
        headers.entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}
