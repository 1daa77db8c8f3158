//! `CaptureService`: from a sidecar's stream to the ingest queue, and acknowledgements back.

use std::sync::Arc;

use bytes::BytesMut;
use futures::stream;
use prober_proto::{
    check_name,
    internal::CLOCK_HEADER,
    limits::MAX_BATCH_BYTES,
    v1::{self, capture_request::Part, capture_service_server::CaptureService},
};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use crate::{
    access::{Right, authorization},
    errors::{invalid, shutting_down},
    ingest::Delivery,
    shared::Shared,
    store::{millis, now},
    workers::Responses,
};

/// An `Open` is written again with every batch.
const LARGEST_OPEN: usize = 64 << 10;

pub(crate) struct Capture(pub(crate) Arc<Shared>);

#[tonic::async_trait]
impl CaptureService for Capture {
    type CaptureStream = Responses<v1::CaptureResponse>;

    async fn capture(
        &self,
        request: Request<Streaming<v1::CaptureRequest>>,
    ) -> Result<Response<Self::CaptureStream>, Status> {
        let (shared, grant) = (self.0.clone(), self.0.access.grant(&request)?);
        grant.require_somewhere(Right::Capture)?;
        let clock = request.metadata().get(CLOCK_HEADER).and_then(|clock| clock.to_str().ok()?.parse().ok());
        let clock_lag = clock.map_or(0, |clock: u64| i128::from(now()) - i128::from(clock));
        let (token, mut requests) = (authorization(&request), request.into_inner());
        let Some(v1::CaptureRequest { part: Some(Part::Open(open)) }) = requests.message().await? else {
            return Err(invalid("a capture stream begins with `open`"));
        };
        grant.require(Right::Capture, &open.pipeline)?;
        check(&open).map_err(invalid)?;

        let began = open.start_time.as_ref().and_then(millis);
        let began = began.map(|began| (i128::from(began) + clock_lag).clamp(0, u64::MAX.into()) as u64);
        let pipeline = open.pipeline.clone();
        let (delivery, mut acknowledgements) = shared.ingest.open(open, began).await;
        // No batch is taken before this, so the first response says exactly where to resume.
        let opened = acknowledgements.wait_for(Option::is_some).await.ok().and_then(|first| first.clone());
        let resume = opened.unwrap_or_else(|| Err(shutting_down()))?;
        tokio::spawn(async move {
            let outcome = tokio::select! {
                outcome = forward(&shared, &delivery, &mut requests) => outcome,
                refusal = shared.access.revoked(token.as_deref(), Right::Capture, &pipeline) => Err(refusal),
                () = shared.stopping.cancelled() => Err(shutting_down()),
            };
            outcome.unwrap_or_else(|status| delivery.refuse(status));
        });
        let later = stream::unfold(acknowledgements, |mut acknowledgements| async move {
            acknowledgements.changed().await.ok()?;
            let latest = acknowledgements.borrow_and_update().clone()?;
            Some((latest, acknowledgements))
        });
        let all = futures::StreamExt::chain(stream::iter([Ok(resume)]), later);
        let responses =
            futures::StreamExt::map(all, |latest| latest.map(|acknowledged| v1::CaptureResponse { acknowledged }));
        Ok(Response::new(Box::pin(responses)))
    }
}

async fn forward(
    shared: &Shared,
    delivery: &Arc<Delivery>,
    requests: &mut Streaming<v1::CaptureRequest>,
) -> Result<(), Status> {
    let mut fragments = BytesMut::new();
    while let Some(request) = requests.message().await? {
        let batch = match request.part {
            Some(Part::Batch(batch)) if fragments.is_empty() => batch,
            Some(Part::Fragment(heartbeat)) if heartbeat == v1::Fragment::default() => {
                delivery.repeat();
                continue;
            }
            Some(Part::Fragment(fragment)) => {
                if fragments.len() + fragment.data.len() > MAX_BATCH_BYTES {
                    return Err(invalid(format!(
                        "a batch is over {MAX_BATCH_BYTES} bytes: send fewer records in each"
                    )));
                }
                fragments.extend_from_slice(&fragment.data);
                if !fragment.last {
                    continue;
                }
                let whole = std::mem::take(&mut fragments).freeze();
                v1::Batch::decode(whole).map_err(|error| invalid(format!("the fragments are not a batch: {error}")))?
            }
            _ => return Err(invalid("after `open`, send batches: each whole, or as consecutive fragments")),
        };
        shared.ingest.append(delivery, batch).await;
    }
    Ok(())
}

fn check(open: &v1::Open) -> Result<(), String> {
    let operator = open.operator.as_ref().ok_or("`open` names no operator: set `operator.name`")?;
    let names = [("pipeline", &open.pipeline), ("run", &open.run), ("operator", &operator.name)].into_iter();
    for (what, name) in names.chain(operator.inputs.iter().map(|input| ("dataset", &input.dataset))) {
        check_name(what, name).map_err(|error| error.to_string())?;
    }
    if open.capture_id.len() != 16 || open.encoded_len() > LARGEST_OPEN {
        return Err(format!("`open` needs a `capture_id` of 16 random bytes, and at most {LARGEST_OPEN} bytes in all"));
    }
    let mut datasets: Vec<&str> = operator.inputs.iter().map(|input| input.dataset.as_str()).collect();
    if let Some(key) = operator.foreign_keys.iter().find(|key| !datasets.contains(&key.dataset.as_str())) {
        return Err(format!("a foreign key refers to {:?}, which is not an input: name one that is", key.dataset));
    }
    datasets.push(&operator.name);
    datasets.sort_unstable();
    match datasets.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => Err(format!("{:?} is named twice among the operator and its inputs: rename one", pair[0])),
        None => Ok(()),
    }
}
