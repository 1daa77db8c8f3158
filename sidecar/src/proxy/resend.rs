//! Replays a call of a service with some of its records.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use http_body_util::Full;
use prober_proto::v1::Begin;
use prost::Message;
use prost_reflect::MethodDescriptor;

use super::{
    REPLAY_HEADER, Schemas, TRACEPARENT, bodies,
    envelope::{Envelope, Shape},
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
    pub(super) upstream: Upstream<Full<Bytes>>,
    pub(super) schemas: Arc<Schemas>,
    pub(super) kept_headers: Vec<HeaderName>,
    pub(super) added_headers: HeaderMap,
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
        if [envelope.request(), envelope.response()].contains(&Shape::MessageFields) {
            self.schemas.load().await;
        }
        let method = self.schemas.method(&envelope.path);
        let body = bodies::join(envelope.request(), &records, method.as_ref().map(MethodDescriptor::input).as_ref());
        let request = envelope.to_request(&self.kept_headers, body.map_err(Failure::failed)?.into());
        let mut request =
            request.ok_or_else(|| Failure::refused("the collector sent a call that no proxy captured"))?;
        request.headers_mut().extend(self.added_headers.clone());
        request.headers_mut().insert(REPLAY_HEADER, HeaderValue::from_static("1"));
        if let (false, Ok(value)) = (traceparent.is_empty(), HeaderValue::from_str(traceparent)) {
            request.headers_mut().insert(TRACEPARENT, value);
        }

        let answer = self.upstream.call(request).await.map_err(Failure::failed)?;
        // An error is a result like any other if it is the one that is being asked about.
        if !answer.status.is_success() && answer.status.0 != envelope.status {
            let (protocol, status) = (if answer.status.is_grpc() { "gRPC" } else { "HTTP" }, answer.status.0);
            let remedy = if [7, 16, 401, 403].contains(&status) { ": give the proxy a --replay-header" } else { "" };
            return Err(Failure::failed(format!("the service answered with {protocol} status {status}{remedy}")));
        }
        output.count(answer.body.len())?;
        let schema = method.filter(|_| envelope.response() == Shape::MessageFields).map(|method| method.output());
        let split = answer.kind.split(&answer.body, schema.as_ref());
        let split =
            split.filter(|split| (split.shape, envelope.response()) != (Shape::MessageBytes, Shape::MessageFields));
        let mut split =
            split.ok_or_else(|| Failure::failed("the answer cannot be read the way that it was captured"))?;
        split.mask(output.redactor());
        for record in &split.records {
            output.push(Framed { bytes: Some(record), line: 0, header: None });
            output.send_if_full().await?;
        }
        Ok(())
    }
}
