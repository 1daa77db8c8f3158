//! Sends what a replay writes back to the collector.

use std::mem;

use bytesize::ByteSize;
use prober_proto::{
    RecordsBuilder,
    v1::{self, AttachRequest, Header, attach_request::Part},
};
use tokio::sync::mpsc;

use super::Failure;
use crate::{Framed, redact::Redactor};

const MESSAGE_BYTES: usize = 1 << 20;

pub(crate) struct Output {
    replay: u64,
    requests: mpsc::Sender<AttachRequest>,
    redactor: Option<Redactor>,
    limit: u64,
    written: u64,
    records: RecordsBuilder,
    has_oversized: bool,
    pub(crate) header: Option<Header>,
}

impl Output {
    pub(super) fn new(
        replay: u64,
        requests: mpsc::Sender<AttachRequest>,
        redactor: Option<Redactor>,
        limit: u64,
    ) -> Self {
        let records = RecordsBuilder::default();
        Self { replay, requests, redactor, limit, written: 0, records, has_oversized: false, header: None }
    }

    pub(crate) fn redactor(&self) -> Option<&Redactor> {
        self.redactor.as_ref()
    }

    /// Counts bytes against the cap, before they are held.
    pub(crate) fn count(&mut self, bytes: usize) -> Result<(), Failure> {
        self.written += bytes as u64;
        if self.written > self.limit {
            let limit = ByteSize(self.limit);
            return Err(Failure::failed(format!("it wrote more than {limit}: raise --replay-max-output if it should")));
        }
        Ok(())
    }

    pub(crate) fn push(&mut self, Framed { bytes, header, .. }: Framed<'_>) {
        match (bytes, &self.redactor) {
            (Some(bytes), Some(redactor)) => self.records.push(&redactor.mask(bytes, header)),
            (Some(bytes), None) => self.records.push(bytes),
            (None, _) => self.has_oversized = true,
        }
    }

    pub(crate) async fn send_if_full(&mut self) -> Result<(), Failure> {
        if self.records.bytes() >= MESSAGE_BYTES || self.has_oversized { self.send().await } else { Ok(()) }
    }

    pub(super) async fn send(&mut self) -> Result<(), Failure> {
        if self.has_oversized {
            return Err(Failure::failed("it wrote a record over the limit of 64 MiB"));
        }
        if !self.records.is_empty() {
            let output = v1::Output { replay: self.replay, records: Some(mem::take(&mut self.records).pack()) };
            let sent = self.requests.send(AttachRequest { part: Some(Part::Output(output)) }).await;
            sent.map_err(|_| Failure::failed("the collector hung up"))?;
        }
        Ok(())
    }
}
