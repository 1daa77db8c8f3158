//! Asks why a record of the latest run is there, and prints each set of source records as it arrives.
//!
//! Usage: ask HOST:PORT PIPELINE DATASET POSITION

use std::{env, error::Error, process::ExitCode};

use prober_proto::{
    client::{Credentials, Dialer},
    reason_of,
    v1::{self, provenance_service_client::ProvenanceServiceClient, why_response::Event},
};
use tonic::Status;

async fn ask(dialer: &Dialer, request: v1::WhyRequest) -> Result<(), Status> {
    let mut client = ProvenanceServiceClient::new(dialer.connect().await?);
    let mut responses = client.why(request).await?.into_inner();
    while let Some(response) = responses.message().await? {
        match response.event {
            Some(Event::Explanation(explanation)) => {
                println!("because of");
                for record in explanation.records {
                    let place = record.r#ref.unwrap_or_default();
                    println!("  {}:{} {}", place.dataset, place.position, record.value);
                }
            }
            Some(Event::Summary(summary)) => {
                let basis = summary.basis.unwrap_or_default();
                for warning in basis.warnings {
                    eprintln!("{}: {}", warning.code, warning.message);
                }
                println!("{}", if basis.complete { "complete" } else { "incomplete" });
            }
            _ => {}
        }
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<ExitCode, Box<dyn Error>> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [address, pipeline, dataset, position] =
        <[String; 4]>::try_from(arguments).map_err(|_| "usage: ask HOST:PORT PIPELINE DATASET POSITION")?;
    let request = v1::WhyRequest {
        run: Some(v1::RunRef { pipeline, ..Default::default() }),
        target: Some(v1::RecordRef { dataset, position: position.parse()?, ..Default::default() }),
        kind: v1::Kind::All.into(),
        ..Default::default()
    };
    let credentials = env::var("PROBER_TOKEN").map(Credentials::with_token).unwrap_or_default();
    let Err(status) = ask(&Dialer::new(&address, &credentials)?, request).await else { return Ok(ExitCode::SUCCESS) };
    // Prober's stable code for a refusal, or gRPC's own when the call never reached it.
    let reason = reason_of(&status).map_or_else(|| format!("{:?}", status.code()), |reason| format!("prober/{reason}"));
    eprintln!("{reason}: {}", status.message());
    Ok(ExitCode::FAILURE)
}
