//! A capture client with nothing between the test and the protocol.

use prober_proto::{
    client::Connection,
    v1::{self, capture_request::Part, capture_service_client::CaptureServiceClient},
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

/// One open capture stream.
pub struct Sender {
    requests: mpsc::Sender<v1::CaptureRequest>,
    responses: Streaming<v1::CaptureResponse>,
    /// The last acknowledgement.
    pub acknowledged: u64,
}

/// Describes a new capture of an operator or, with no inputs, of a source.
pub fn open(pipeline: &str, run: &str, operator: &str, inputs: &[&str]) -> v1::Open {
    let inputs = inputs.iter().map(|name| v1::Input { dataset: name.to_string(), ..Default::default() }).collect();
    v1::Open {
        capture_id: fastrand::u128(..).to_le_bytes().to_vec().into(),
        pipeline: pipeline.into(),
        run: run.into(),
        operator: Some(v1::Operator { name: operator.into(), inputs, ..Default::default() }),
        ..Default::default()
    }
}

/// A block of plain records.
pub fn block(port: u32, first: u64, records: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> v1::Block {
    let plain: Vec<_> = records.into_iter().map(|record| record.into().into()).collect();
    let count = plain.len() as u32;
    v1::Block { port, first, count, records: Some(v1::Records { plain, ..Default::default() }), ..Default::default() }
}

impl Sender {
    /// Opens a capture, or reopens it.
    pub async fn open(connection: Connection, open: v1::Open) -> Result<Self, Status> {
        let (requests, queued) = mpsc::channel(4);
        requests.send(v1::CaptureRequest { part: Some(Part::Open(open)) }).await.expect("there is room");
        let responses = CaptureServiceClient::new(connection).capture(ReceiverStream::new(queued)).await?.into_inner();
        let mut sender = Self { requests, responses, acknowledged: 0 };
        sender.wait().await.map(|()| sender)
    }

    async fn wait(&mut self) -> Result<(), Status> {
        self.acknowledged = self.responses.message().await?.expect("an acknowledgement or a refusal").acknowledged;
        Ok(())
    }

    /// Sends a batch and waits for the answer. One with no number gets the next.
    pub async fn send(&mut self, batch: v1::Batch) -> Result<(), Status> {
        let number = if batch.number == 0 { self.acknowledged + 1 } else { batch.number };
        let part = Some(Part::Batch(v1::Batch { number, ..batch }));
        let _ = self.requests.send(v1::CaptureRequest { part }).await;
        self.wait().await
    }

    /// Sends a heartbeat and waits for the answer.
    pub async fn heartbeat(&mut self) -> Result<(), Status> {
        let _ = self.requests.send(v1::CaptureRequest { part: Some(Part::Fragment(v1::Fragment::default())) }).await;
        self.wait().await
    }

    /// Sends a batch of these blocks.
    pub async fn blocks(&mut self, blocks: impl IntoIterator<Item = v1::Block>) -> Result<(), Status> {
        self.send(v1::Batch { blocks: blocks.into_iter().collect(), ..Default::default() }).await
    }

    /// Ends the capture as a success.
    pub async fn end(mut self) -> Result<(), Status> {
        self.send(v1::Batch { end: Some(v1::End::default()), ..Default::default() }).await
    }
}
