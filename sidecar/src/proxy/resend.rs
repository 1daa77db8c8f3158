//! Replays a call of a service with some of its records.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    HeaderName, HeaderValue,
    header::{ACCEPT, CACHE_CONTROL, HOST},
};
use prober_proto::v1::{Begin, Tokens};
use prost::Message;
use prost_reflect::MethodDescriptor;

use super::{
    added::AddedHeaders,
    bodies::{self, Records},
    call::{REPLAY_HEADER, TRACEPARENT},
    client::{self, Answer},
    envelope::{Envelope, Outgoing, Shape},
    keys::Keys,
    model::{Dialect, Sampler},
    schemas::Schemas,
    upstream::Upstream,
};
use crate::{
    Framed,
    replay::{Failure, Output, Replayer},
};

pub(super) struct Resender {
    pub(super) name: String,
    pub(super) fingerprint: String,
    pub(super) timeout: Duration,
    pub(super) upstream: Upstream,
    /// Replays name the host that the captured call named, and not the upstream's own.
    pub(super) keeps_host: bool,
    pub(super) schemas: Arc<Schemas>,
    pub(super) kept_headers: Vec<HeaderName>,
    pub(super) added_headers: AddedHeaders,
    pub(super) sampler: Sampler,
}

impl Replayer for Resender {
    type Job = (Envelope, Vec<Bytes>);

    fn name(&self) -> &str {
        &self.name
    }

    fn fingerprint(&self) -> String {
        self.fingerprint.clone()
    }

    fn timeout(&self) -> Duration {
        self.timeout
    }

    fn prepare(&self, begin: &Begin) -> Result<Self::Job, Failure> {
        let envelope = Envelope::decode(begin.envelope.clone()).ok().filter(|envelope| !envelope.method.is_empty());
        Ok((
            envelope.ok_or_else(|| Failure::failed("the call was not kept whole, so it cannot be made again"))?,
            Vec::new(),
        ))
    }

    fn feed((_, records): &mut Self::Job, _: usize, record: &Bytes) -> Result<(), Failure> {
        records.push(record.clone());
        Ok(())
    }

    async fn run(&self, (envelope, records): Self::Job, traceparent: &str, output: &mut Output) -> Result<(), Failure> {
        match (envelope.is_batch, records.len()) {
            // Without its one record there is no call.
            (false, 0) => return Ok(()),
            (false, 2..) => return Err(Failure::failed("the call takes one record")),
            _ => {}
        }
        // The URL is in the envelope, so a call with an edited record would be the same call.
        if envelope.request() == Shape::Bodiless && records.iter().any(|record| *record != envelope.request_line()) {
            return Err(Failure::failed("the URL of a call cannot be edited"));
        }
        if [envelope.request(), envelope.response()].contains(&Shape::MessageFields) {
            self.schemas.load().await;
        }
        let unknown = || Failure::refused("the collector sent a call that no proxy captured");
        let request = self.request(&envelope, traceparent).ok_or_else(unknown)?;
        let (method, dialect) = (self.schemas.method(&envelope.path), Dialect::of_shape(envelope.request()));
        let send = |body| client::call(&self.upstream, Outgoing { body, ..request.clone() });
        let (mut answer, reply) = match dialect {
            Some(dialect) => {
                self.sampler.sample((dialect, &envelope), &records, send, output.tokens.insert(Tokens::default())).await
            }
            None => {
                let schema = method.as_ref().map(MethodDescriptor::input);
                let body = bodies::join(envelope.request(), &records, schema.as_ref()).map_err(Failure::failed)?;
                send(body).await.map(|answer| (answer, None))
            }
        }
        .map_err(Failure::failed)?;
        check(&answer, &envelope).map_err(Failure::failed)?;
        output.count(answer.text.len())?;

        // Events that were captured as one body are compared as one.
        answer.kind.is_events &= ![Shape::Whole, Shape::WholeLine].contains(&envelope.response());
        let schema = method.filter(|_| envelope.response() == Shape::MessageFields).map(|method| method.output());
        let split = match reply {
            Some(reply) => {
                reply.is_finished.then(|| Records::owned(envelope.request(), reply.masked(output.redactor())))
            }
            None if Dialect::of_shape(envelope.response()).is_some() => None,
            None => answer.kind.split(&answer.text, schema.as_ref()),
        };
        let split =
            split.filter(|split| (split.shape, envelope.response()) != (Shape::MessageBytes, Shape::MessageFields));
        let mut split =
            split.ok_or_else(|| Failure::failed("the answer cannot be read the way that it was captured"))?;
        split.mask(output.redactor());
        if dialect.is_some() {
            split.mask_keys(&Keys::in_headers(client::fields(&request.headers)));
        }
        for record in &split.records {
            output.push(Framed { bytes: Some(record), line: 0, header: None });
            output.send_if_full().await?;
        }
        Ok(())
    }
}

impl Resender {
    /// With no body yet.
    fn request(&self, envelope: &Envelope, traceparent: &str) -> Option<Outgoing> {
        let mut request = envelope.to_request(&self.kept_headers, Vec::new())?;
        if !self.keeps_host {
            request.headers.remove(HOST);
        }
        if Dialect::of_shape(envelope.request()).is_some() {
            request.headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
            request.headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store"));
        }
        request.headers.extend(self.added_headers.get());
        request.headers.insert(REPLAY_HEADER, HeaderValue::from_static("1"));
        if let (false, Ok(value)) = (traceparent.is_empty(), HeaderValue::from_str(traceparent)) {
            request.headers.insert(TRACEPARENT, value);
        }
        Some(request)
    }
}

/// An answer is evidence only if the service did the same work as in the captured call.
fn check(Answer { status, kind, text, .. }: &Answer, captured: &Envelope) -> Result<(), String> {
    const SIGN_IN: &str = ": if it wants a credential, give the proxy a --replay-header";
    // These say that the work was done, and that this is all of the result.
    let is_done = matches!((status.0, captured.status), (0, ..100) | (200 | 201 | 204 | 207, 100..));
    // An error is a result like any other if it is the one that is being asked about.
    if !is_done && status.0 != captured.status {
        let (protocol, status) = (if status.is_grpc() { "gRPC" } else { "HTTP" }, status.0);
        let remedy = if matches!(status, 7 | 16 | 300..=399 | 401 | 403) { SIGN_IN } else { "" };
        return Err(format!("the service answered with {protocol} status {status}{remedy}"));
    }
    if kind.is_page && !text.is_empty() && captured.is_page == Some(false) && captured.response() != Shape::Bodiless {
        return Err(format!("the service answered with a web page, which the captured reply was not{SIGN_IN}"));
    }
    Ok(())
}
