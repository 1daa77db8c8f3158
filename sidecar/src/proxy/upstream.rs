//! Connections to the service.

use std::{error::Error, str::FromStr, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, Request, Response, Uri, Version,
    uri::{Authority, PathAndQuery, Scheme},
};
use http_body::Body;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};

use super::bodies::{Kind, MAX_BODY_BYTES};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Shorter than any usual server's, so that a request is not sent on a connection that the server is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// A service's host and port.
#[derive(Clone)]
pub(crate) struct Address(Authority);

impl FromStr for Address {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        if url.starts_with("https://") {
            return Err("the proxy speaks plain HTTP: put it beside the service, behind whatever ends TLS".into());
        }
        let authority = url.strip_prefix("http://").unwrap_or(url).trim_end_matches('/');
        let authority = Authority::from_str(authority).ok().filter(|_| !authority.contains('@'));
        authority.map(Self).ok_or_else(|| "write it as http://127.0.0.1:8080, with no path or password".into())
    }
}

pub(super) struct Upstream<B> {
    address: Address,
    http1: Client<HttpConnector, B>,
    http2: Client<HttpConnector, B>,
}

impl<B> Upstream<B>
where
    B: Body<Data = Bytes> + Send + Unpin + 'static,
    B::Error: Into<Box<dyn Error + Send + Sync>>,
{
    pub(super) fn new(address: Address) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let builder = || Client::builder(TokioExecutor::new());
        let http1 = builder().pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_TIMEOUT).build(connector.clone());
        Self { address, http1, http2: builder().http2_only(true).build(connector) }
    }

    /// Sends a request to this service, whatever host it names, in the version of HTTP that it came in.
    pub(super) async fn send(&self, mut request: Request<B>) -> Result<Response<Incoming>, String> {
        let mut target = std::mem::take(request.uri_mut()).into_parts();
        (target.scheme, target.authority) = (Some(Scheme::HTTP), Some(self.address.0.clone()));
        target.path_and_query.get_or_insert(PathAndQuery::from_static("/"));
        *request.uri_mut() = Uri::from_parts(target).map_err(|error| error.to_string())?;
        let client = if request.version() == Version::HTTP_2 { &self.http2 } else { &self.http1 };
        client
            .request(request)
            .await
            .map_err(|error| format!("{} did not answer: {}", self.address.0, root_cause(&error)))
    }
}

/// A response, read to its end.
pub(super) struct Answer {
    pub(super) kind: Kind,
    pub(super) status: Status,
    pub(super) body: Vec<u8>,
}

impl Upstream<Full<Bytes>> {
    pub(super) async fn call(&self, mut request: Request<Bytes>) -> Result<Answer, String> {
        if Kind::of(request.headers()).is_grpc {
            request.headers_mut().insert(http::header::TE, http::HeaderValue::from_static("trailers"));
        }
        let (head, mut incoming) = self.send(request.map(Full::new)).await?.into_parts();
        let (kind, mut status, mut body) = (Kind::of(&head.headers), Status::of(&head), Vec::new());
        while let Some(frame) = incoming.frame().await {
            let frame = frame.map_err(|error| format!("the answer was cut off: {}", root_cause(&error)))?;
            body.extend_from_slice(frame.data_ref().map_or(&[], |data| data));
            status = frame.trailers_ref().and_then(Status::of_trailers).unwrap_or(status);
            if body.len() > MAX_BODY_BYTES {
                return Err("the answer is over the limit of 64 MiB".into());
            }
        }
        Ok(Answer { kind, status, body })
    }
}

/// An HTTP status, or below 100 one of gRPC's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Status(pub(super) u32);

impl Status {
    pub(super) const UNKNOWN: Self = Self(tonic::Code::Unknown as u32);

    pub(super) fn of(response: &http::response::Parts) -> Self {
        if Kind::of(&response.headers).is_grpc {
            return Self::of_trailers(&response.headers).unwrap_or(Self::UNKNOWN);
        }
        Self(response.status.as_u16().into())
    }

    pub(super) fn of_trailers(trailers: &HeaderMap) -> Option<Self> {
        trailers.get("grpc-status")?.to_str().ok()?.parse().ok().map(Self)
    }

    pub(super) fn is_success(self) -> bool {
        matches!(self.0, 0 | 100..400)
    }

    pub(super) fn is_grpc(self) -> bool {
        self.0 < 100
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
