//! What the sidecar's tests share: reading back what a collector holds of the pipeline `p`.
#![allow(dead_code)]

use std::{fs, process::Command};

use prober_proto::v1::{
    Dataset, GetRunRequest, ListRecordsRequest, RecordView, RunRef, provenance_service_client::ProvenanceServiceClient,
};
use prober_tests::{Collector, Process, Scratch, eventually};
use serde_json::Value;

/// Nothing listens on the first port of the loopback address.
pub(crate) const NOBODY: &str = "http://127.0.0.1:1";

pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

/// A collector, and a folder in which scripts find it.
pub(crate) struct Site {
    pub(crate) collector: Collector,
    pub(crate) folder: Scratch,
}

impl Site {
    pub(crate) fn new() -> Self {
        Self { collector: Collector::start(&[]), folder: Scratch::new() }
    }

    /// Bash, in which `wrap OPERATOR FLAGS` and `ask COMMAND FLAGS` are short for the whole commands.
    pub(crate) fn bash(&self, script: &str) -> Command {
        let prelude = r#"
            wrap() { prober-sidecar wrap --operator "$@"; }
            ask() { prober "$@" --collector "$PROBER_COLLECTOR" --pipeline p --json; }
        "#;
        let mut command = self.folder.command("bash");
        command.args(["-c", &format!("{prelude}{script}")]).env("PROBER_COLLECTOR", &self.collector.url);
        fs::create_dir_all(self.folder.path("tmp")).unwrap();
        command.env("TMPDIR", self.folder.path("tmp"));
        command.envs([("PROBER_PIPELINE", "p"), ("PROBER_RUN", "r"), ("PROBER_SPOOL", "spool")]);
        // A busy machine must not turn a delivery into a timeout.
        command.env("PROBER_FLUSH_DEADLINE", "100s");
        command
    }

    /// Runs a script that must succeed, and gives its stdout.
    pub(crate) fn sh(&self, script: &str) -> String {
        let output = self.bash(script).output().unwrap();
        assert!(output.status.success(), "{script}\n{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// The first answer of `prober why`.
    pub(crate) fn why(&self, question: &str) -> Value {
        let answers = self.sh(&format!("ask why {question}"));
        serde_json::from_str(answers.lines().next().expect("an answer")).unwrap()
    }

    /// Starts `prober-sidecar replay`, and waits for it to attach.
    pub(crate) fn serve(&self, operator: &str, flags: &str) -> Process {
        let log = format!("replay-{}.log", fastrand::u64(..));
        let script = format!("exec 2>{log}; exec prober-sidecar replay --operator {operator} {flags}");
        let mut replica = Process::spawn(&mut self.bash(&script));
        eventually("a replica to attach", || {
            assert!(replica.0.try_wait().unwrap().is_none(), "{}", self.folder.read(&log));
            self.folder.read(&log).contains("serving replays").then_some(())
        });
        replica
    }

    pub(crate) fn try_dataset(&self, name: &str) -> Option<Dataset> {
        let request = GetRunRequest { run: Some(RunRef { pipeline: "p".into(), run: String::new() }) };
        let run =
            block_on(async { ProvenanceServiceClient::new(self.collector.connect().await).get_run(request).await });
        run.ok()?.into_inner().datasets.into_iter().find(|dataset| dataset.name == name)
    }

    pub(crate) fn dataset(&self, name: &str) -> Dataset {
        self.try_dataset(name).unwrap_or_else(|| panic!("the collector has no {name}"))
    }

    /// Waits until a dataset has this many records.
    pub(crate) fn wait_for(&self, name: &str, records: u64) -> Dataset {
        eventually(&format!("{records} of {name}"), || self.try_dataset(name).filter(|found| found.records >= records))
    }

    /// Every stored record, with its position.
    pub(crate) fn records(&self, dataset: &str) -> Vec<(u64, Vec<u8>)> {
        let mut request = ListRecordsRequest {
            run: Some(RunRef { pipeline: "p".into(), run: String::new() }),
            dataset: dataset.into(),
            page_size: 1000,
            view: Some(RecordView { max_value_bytes: 1, include_raw: true }),
            ..ListRecordsRequest::default()
        };
        block_on(async {
            let client = ProvenanceServiceClient::new(self.collector.connect().await);
            let (mut client, mut records) = (client.max_decoding_message_size(usize::MAX), Vec::new());
            loop {
                let page = client.list_records(request.clone()).await.unwrap().into_inner();
                let kept = page.records.into_iter().filter(|record| !record.missing);
                records.extend(kept.map(|record| (record.r#ref.unwrap().position, record.raw.to_vec())));
                if page.next_page_token.is_empty() {
                    return records;
                }
                request.page_token = page.next_page_token;
            }
        })
    }

    pub(crate) fn lines(&self, dataset: &str) -> Vec<String> {
        self.records(dataset).into_iter().map(|(_, record)| String::from_utf8(record).unwrap()).collect()
    }
}

/// The values of an answer's first set.
pub(crate) fn first_set(answer: &Value) -> Vec<Value> {
    let set = answer["sets"][0].as_array().unwrap_or_else(|| panic!("no set in {answer}"));
    set.iter().map(|record| record["value"].clone()).collect()
}

/// Whether a process is still at work. One that only waits to be reaped is not.
pub(crate) fn is_running(id: &str) -> bool {
    fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

/// A seeded line that does not compress much, and that says which one it is.
pub(crate) fn line(number: u64) -> String {
    let mut random = fastrand::Rng::with_seed(number);
    format!("{number} {}", (0..100).map(|_| random.alphanumeric()).collect::<String>())
}

/// The first `count` of those.
pub(crate) fn text(count: u64) -> String {
    (1..=count).map(|number| line(number) + "\n").collect()
}
