//! The parts of `make bench` that a script would slow down. Each prints one JSON value.

use std::{env, error::Error, fs, process::ExitCode, time::Instant};

use prober_proto::{
    client::{Connection, Credentials, Dialer},
    v1::{
        GetRunRequest, RecordRef, RunRef, WhyRequest, provenance_service_client::ProvenanceServiceClient,
        why_response::Event,
    },
};
use rocksdb::{DB, WriteBatch};
use serde_json::{Value, json};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const USAGE: &str =
    "usage: bench-probe puts FILE COPIES FOLDER | datasets URL PIPELINE | ask URL PIPELINE DATASET COUNT";
const PUTS_PER_BATCH: usize = 5_000;

/// Seconds to put each line under its own ascending key, from memory, with one sync at the end.
fn puts(file: &str, copies: usize, folder: &str) -> Result<Value> {
    let text = fs::read_to_string(file)?;
    let lines = text.lines().collect::<Vec<_>>().repeat(copies);
    let db = DB::open_default(folder)?;
    let start = Instant::now();
    let mut keys = 0u64..;
    for chunk in lines.chunks(PUTS_PER_BATCH) {
        let mut batch = WriteBatch::default();
        for (line, key) in chunk.iter().zip(&mut keys) {
            batch.put(key.to_be_bytes(), line);
        }
        db.write(batch)?;
    }
    db.flush_wal(true)?;
    Ok(json!(start.elapsed().as_secs_f64()))
}

/// The latest run of a pipeline.
struct Run {
    client: ProvenanceServiceClient<Connection>,
    name: Option<RunRef>,
}

impl Run {
    async fn open(url: &str, pipeline: &str) -> Result<Self> {
        let client = ProvenanceServiceClient::new(Dialer::new(url, &Credentials::default())?.connect().await?);
        Ok(Self { client, name: Some(RunRef { pipeline: pipeline.to_owned(), run: String::new() }) })
    }

    /// What the collector holds of each dataset.
    async fn datasets(&mut self) -> Result<Value> {
        let run = self.client.get_run(GetRunRequest { run: self.name.clone() }).await?.into_inner();
        let counts = run
            .datasets
            .into_iter()
            .map(|d| (d.name, json!({"records": d.records, "gaps": d.gaps, "replicas": d.replicas})));
        Ok(Value::Object(counts.collect()))
    }

    /// The seconds that each of `count` questions took, about seeded random records.
    async fn ask(&mut self, dataset: &str, count: usize) -> Result<Value> {
        let records = self.datasets().await?[dataset]["records"].as_u64().filter(|&records| records > 0);
        let records = records.ok_or_else(|| format!("{dataset} has no records"))?;
        let mut rng = fastrand::Rng::with_seed(records);
        let mut seconds = Vec::with_capacity(count);
        for _ in 0..count {
            let start = Instant::now();
            self.why(dataset, rng.u64(1..=records)).await?;
            seconds.push(start.elapsed().as_secs_f64());
        }
        Ok(json!(seconds))
    }

    /// The benchmark's operators map one to one and in order, so the right answer is known, and is checked.
    async fn why(&mut self, dataset: &str, position: u64) -> Result<()> {
        let target = RecordRef { dataset: dataset.to_owned(), position, ..RecordRef::default() };
        let request = WhyRequest { run: self.name.clone(), target: Some(target), ..WhyRequest::default() };
        let mut stream = self.client.why(request).await?.into_inner();
        let (mut found, mut complete) = (Vec::new(), false);
        while let Some(response) = stream.message().await? {
            match response.event {
                Some(Event::Explanation(set)) => found.extend(set.records.into_iter().filter_map(|r| r.r#ref)),
                Some(Event::Summary(summary)) => complete = summary.basis.is_some_and(|basis| basis.complete),
                _ => {}
            }
        }
        match found.as_slice() {
            [source] if complete && source.dataset == "source" && source.position == position => Ok(()),
            _ => Err(format!("why {dataset}:{position} gave {found:?}, complete: {complete}").into()),
        }
    }
}

async fn probe(args: &[&str]) -> Result<Value> {
    match *args {
        ["puts", file, copies, folder] => puts(file, copies.parse()?, folder),
        ["datasets", url, pipeline] => Run::open(url, pipeline).await?.datasets().await,
        ["ask", url, pipeline, dataset, count] => Run::open(url, pipeline).await?.ask(dataset, count.parse()?).await,
        _ => Err(USAGE.into()),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    match probe(&args.iter().map(String::as_str).collect::<Vec<_>>()).await {
        Ok(value) => {
            println!("{value}");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
