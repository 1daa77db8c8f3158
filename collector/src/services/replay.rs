//! `ReplayService`: a sidecar's stream becomes a replica for as long as it lasts.

use std::sync::Arc;

use prober_proto::v1::{self, attach_request::Part, replay_service_server::ReplayService};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    access::{Right, authorization},
    errors::invalid,
    shared::Shared,
    workers::Responses,
};

pub(crate) struct Replay(pub(crate) Arc<Shared>);

#[tonic::async_trait]
impl ReplayService for Replay {
    type AttachStream = Responses<v1::AttachResponse>;

    async fn attach(
        &self,
        request: Request<Streaming<v1::AttachRequest>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let (shared, grant) = (self.0.clone(), self.0.access.grant(&request)?);
        grant.require_somewhere(Right::Capture)?;
        let (token, mut requests) = (authorization(&request), request.into_inner());
        let Some(v1::AttachRequest { part: Some(Part::Offer(offer)) }) = requests.message().await? else {
            return Err(invalid("a replay stream begins with `offer`"));
        };
        grant.require(Right::Capture, &offer.pipeline)?;
        for (what, name) in [("pipeline", &offer.pipeline), ("operator", &offer.operator)] {
            prober_proto::check_name(what, name).map_err(|error| invalid(error.to_string()))?;
        }

        let (outbox, responses) = mpsc::channel(8);
        let pipeline = offer.pipeline.clone();
        let replica = shared.replicas.attach(offer, outbox.clone());
        tokio::spawn(async move {
            let listen = async {
                while let Some(Ok(Some(request))) = shared.stopping.run_until_cancelled(requests.message()).await {
                    request.part.into_iter().for_each(|part| replica.receive(part));
                }
            };
            tokio::select! {
                () = listen => {}
                refusal = shared.access.revoked(token.as_deref(), Right::Capture, &pipeline) => {
                    drop(outbox.try_send(Err(refusal)));
                }
            }
            shared.replicas.detach(&replica);
        });
        Ok(Response::new(Box::pin(ReceiverStream::new(responses))))
    }
}
