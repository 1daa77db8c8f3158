//! Captures from inside a process, with no sidecar: totals some made-up orders, and says which went into each total.
//!
//! Usage: capture HOST:PORT

use std::{collections::BTreeMap, env, error::Error, time::SystemTime};

use prober_proto::{
    client::{Credentials, Dialer},
    v1::{self, capture_request::Part, capture_service_client::CaptureServiceClient},
};
use serde_json::{Value, json};

const ORDERS: [(&str, u64); 3] = [("ada", 30), ("bo", 12), ("ada", 45)];
const OUTPUT_PORT: u32 = 0;
const ORDERS_PORT: u32 = 1;

fn block(port: u32, values: impl Iterator<Item = Value>) -> v1::Block {
    let plain: Vec<_> = values.map(|value| value.to_string().into()).collect();
    let count = plain.len() as u32;
    v1::Block {
        port,
        first: 1,
        count,
        records: Some(v1::Records { plain, ..Default::default() }),
        ..Default::default()
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = env::args().nth(1).ok_or("usage: capture HOST:PORT")?;

    // The work itself, noting the position of each order that it uses.
    let mut totals: BTreeMap<&str, (u64, v1::Way)> = BTreeMap::new();
    for ((customer, amount), position) in ORDERS.into_iter().zip(1..) {
        let (total, used) = totals.entry(customer).or_default();
        *total += amount;
        used.ports.push(ORDERS_PORT);
        used.positions.push(position);
    }

    let run = format!("rust-{}", SystemTime::UNIX_EPOCH.elapsed()?.as_nanos());
    let open = v1::Open {
        capture_id: fastrand::u128(..).to_be_bytes().to_vec().into(),
        pipeline: "shop".into(),
        run: run.clone(),
        operator: Some(v1::Operator {
            name: "totals".into(),
            inputs: vec![v1::Input { dataset: "orders".into(), ..Default::default() }],
            never_replay: true,
            ..Default::default()
        }),
        traceparent: env::var("TRACEPARENT").unwrap_or_default(),
        ..Default::default()
    };
    let inputs = ORDERS.iter().map(|(customer, amount)| json!({"customer": customer, "amount": amount}));
    let outputs = totals.iter().map(|(customer, (total, _))| json!({"customer": customer, "total": total}));
    let specs = totals.values().zip(1..).map(|((_, used), output)| v1::Spec {
        output,
        ways: vec![used.clone()],
        ..Default::default()
    });
    let batch = v1::Batch {
        number: 1,
        blocks: vec![block(ORDERS_PORT, inputs), block(OUTPUT_PORT, outputs)],
        specs: specs.collect(),
        end: Some(v1::End { outcome: v1::Outcome::Succeeded.into(), ..Default::default() }),
        ..Default::default()
    };

    let credentials = env::var("PROBER_TOKEN").map(Credentials::with_token).unwrap_or_default();
    let mut client = CaptureServiceClient::new(Dialer::new(&address, &credentials)?.connect().await?);
    let messages = [Part::Open(open), Part::Batch(batch)].map(|part| v1::CaptureRequest { part: Some(part) });
    let mut responses = client.capture(tokio_stream::iter(messages)).await?.into_inner();
    // Until a batch is acknowledged, keep it: sending the same messages again is harmless.
    while let Some(response) = responses.message().await? {
        if response.acknowledged >= 1 {
            println!("stored {} totals in run {run}", totals.len());
            return Ok(());
        }
    }
    Err("the collector hung up before it stored the batch".into())
}
