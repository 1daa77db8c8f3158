//! Keeping a real collector running: bad batches, retention, deletion, backup, a low disk, shutdown and old stores.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prober_proto::{
    reason_of,
    v1::{self, capture_request::Part, capture_service_client::CaptureServiceClient},
};
use prober_tests::{
    Collector, Scratch, checkout, eventually, ids,
    sender::{Sender, block, open},
    warnings,
};
use rustix::process::Signal;
use serde_json::Value;

fn ask(collector: &Collector, words: &str) -> Vec<Value> {
    collector.folder.json(&format!("prober {words} --json --collector {} --pipeline p", collector.url))
}

fn disk_use(collector: &Collector) -> u64 {
    let files = std::fs::read_dir(collector.folder.path("data")).unwrap().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

/// Sends about a megabyte that does not compress, as the next 1,000 inputs and outputs of a one-to-one operator.
async fn send_megabyte(sender: &mut Sender) {
    let (first, mut random) = (1000 * sender.acknowledged + 1, fastrand::Rng::with_seed(sender.acknowledged));
    let records: Vec<String> = (0..1000).map(|_| (0..1350).map(|_| random.alphanumeric()).collect()).collect();
    let way = |position| v1::Way { ports: vec![1], positions: vec![position] };
    let specs =
        (first..first + 1000).map(|at| v1::Spec { output: at, exact: true, ways: vec![way(at)], ..Default::default() });
    let blocks = vec![block(1, first, records.clone()), block(0, first, records)];
    sender.send(v1::Batch { blocks, specs: specs.collect(), ..Default::default() }).await.unwrap();
}

async fn endless(collector: &Collector, run: &str, megabytes: u32) -> Sender {
    let mut sender = Sender::open(collector.connect().await, open("p", run, "copy", &["in"])).await.unwrap();
    for _ in 0..megabytes {
        send_megabyte(&mut sender).await;
    }
    sender
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_batch_is_refused_whole_and_a_resent_one_is_stored_once() {
    let (collector, capture) = (Collector::start(&[]), open("p", "r", "words", &[]));
    let reopen = async || Sender::open(collector.connect().await, capture.clone()).await.unwrap();
    let first = v1::Batch { number: 1, blocks: vec![block(0, 1, ["a", "b"])], ..Default::default() };
    for _ in 0..2 {
        reopen().await.send(first.clone()).await.unwrap();
    }
    let faults = [
        block(1, 1, ["x"]),
        block(0, 3, ["x"]),
        block(0, u64::MAX, ["x"]),
        v1::Block { count: 9, ..block(0, 4, ["x"]) },
    ];
    for fault in faults {
        let mut sender = reopen().await;
        assert_eq!(sender.acknowledged, 1);
        let refusal = sender.blocks([block(0, 3, ["half"]), fault]).await.unwrap_err();
        assert_eq!(reason_of(&refusal).as_deref(), Some("INVALID_REQUEST"), "{refusal}");
    }
    reopen().await.blocks([block(0, 5, ["e"])]).await.unwrap();
    assert_eq!(ids(&ask(&collector, "records words").into()), ["words:1", "words:2", "words:5"]);
    assert_eq!(warnings(&ask(&collector, "why words:3")[0]), ["gap"]);

    for wrong in [open("p", "r", "a/b", &[]), open("p", "r", "op", &["op"]), open("", "r", "op", &[])] {
        let refusal = Sender::open(collector.connect().await, wrong).await.err().unwrap();
        assert_eq!(reason_of(&refusal).as_deref(), Some("INVALID_REQUEST"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_one_attempt_at_a_partition_counts() {
    let collector = Collector::start(&[]);
    let attempts = [
        ("0", "failed", v1::Outcome::Failed),
        ("0", "first", v1::Outcome::Succeeded),
        ("0", "again", v1::Outcome::Succeeded),
        ("1", "other", v1::Outcome::Succeeded),
    ];
    for (partition, record, outcome) in attempts {
        let capture = v1::Open { partition: partition.into(), ..open("p", "r", "op", &["in"]) };
        let end = Some(v1::End { outcome: outcome.into(), ..Default::default() });
        let batch = v1::Batch { blocks: vec![block(1, 1, [record]), block(0, 1, [record])], end, ..Default::default() };
        Sender::open(collector.connect().await, capture).await.unwrap().send(batch).await.unwrap();
    }
    for dataset in ["in", "op"] {
        let records = ask(&collector, &format!("records {dataset}"));
        assert_eq!(Vec::from_iter(records.iter().map(|record| record["value"].as_str().unwrap())), ["first", "other"]);
    }
    assert_eq!(ask(&collector, "runs")[0]["state"], "succeeded");
}

#[tokio::test(flavor = "multi_thread")]
async fn indexes_on_disk_find_every_copy_across_a_restart() {
    let mut collector = Collector::start(&[]);
    let mut capture = open("p", "r", "op", &["in"]);
    let key = v1::ForeignKey { field: "of".into(), dataset: "in".into(), key: "id".into() };
    capture.operator.as_mut().unwrap().foreign_keys.push(key);
    let mut sender = Sender::open(collector.connect().await, capture).await.unwrap();
    for first in (1..100_000).step_by(5000) {
        let (inputs, outputs) =
            ((first..first + 5000).map(|n| format!(r#"{{"id":"{}"}}"#, n % 70_000)), first..first + 5000);
        sender
            .blocks([block(1, first, inputs), block(0, first, outputs.map(|n| format!(r#"{{"of":{}}}"#, n % 70_000)))])
            .await
            .unwrap();
    }
    sender.end().await.unwrap();
    for _ in 0..2 {
        assert_eq!(ids(&ask(&collector, "why op:70123 --kind union")[0]["records"]), ["in:123", "in:70123"]);
        assert_eq!(ids(&ask(&collector, "why op:69999")[0]["sets"][0]), ["in:69999"]);
        collector.process.signal(Signal::TERM);
        assert!(collector.process.0.wait().unwrap().success());
        collector.restart();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endless_run_is_held_to_its_size() {
    let collector = Collector::start(&["--retain-size", "8MB"]);
    let mut sender = endless(&collector, "r", 40).await;
    eventually("the disk to be freed", || (disk_use(&collector) < 10_000_000).then_some(()));
    send_megabyte(&mut sender).await;
    let (old, new) = (&ask(&collector, "why copy:1")[0], &ask(&collector, "why copy:40500")[0]);
    assert_eq!((&old["complete"], warnings(old)), (&false.into(), vec!["expired"]));
    assert_eq!((&new["complete"], ids(&new["sets"][0])), (&true.into(), vec!["in:40500".into()]));
    let all = &ask(&collector, "why copy:40500 --kind all")[0];
    assert_eq!((&all["complete"], warnings(all)), (&false.into(), vec!["expired"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn old_records_expire_and_say_so() {
    let collector = Collector::start(&["--retain-for", "1s"]);
    endless(&collector, "r", 5).await.end().await.unwrap();
    eventually("the run to expire", || (ask(&collector, "runs")[0]["state"] == "expired").then_some(()));
    eventually("the disk to be freed", || (disk_use(&collector) < 500_000).then_some(()));
    assert_eq!(warnings(&ask(&collector, "why copy:4000")[0]), ["expired"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_a_run_frees_its_disk_and_spares_the_others() {
    let collector = Collector::start(&[]);
    endless(&collector, "kept", 1).await.end().await.unwrap();
    let mut doomed = endless(&collector, "doomed", 10).await;
    assert!((10_000_000..15_000_000).contains(&disk_use(&collector)), "what passes through unchanged is stored once");
    collector.folder.sh(&format!("prober delete --run doomed --collector {} --pipeline p", collector.url));
    eventually("the disk to be freed", || (disk_use(&collector) < 2_000_000).then_some(()));
    let refusal = doomed.blocks([block(0, 99_999, ["late"])]).await.unwrap_err();
    assert_eq!(reason_of(&refusal).as_deref(), Some("RUN_DELETED"));
    assert_eq!((ask(&collector, "runs").len(), ask(&collector, "records copy").len()), (1, 1000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_senders_clock_does_not_decide_whether_it_began_before_a_deletion() {
    let collector = Collector::start(&[]);
    let (hour, minute) = (Duration::from_secs(3600), Duration::from_secs(60));
    let undated = open("p", "r", "op", &[]);
    Sender::open(collector.connect().await, undated.clone()).await.unwrap();
    ask(&collector, "delete --run r");

    for (clock, age, refusal) in
        [(SystemTime::now() + hour, 30 * minute, Some("RUN_DELETED")), (SystemTime::now() - hour, Duration::ZERO, None)]
    {
        let capture = v1::Open { start_time: Some((clock - age).into()), ..open("p", "r", "op", &[]) };
        let mut request =
            tonic::Request::new(tokio_stream::once(v1::CaptureRequest { part: Some(Part::Open(capture)) }));
        let millis = clock.duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
        request.metadata_mut().insert("prober-clock", millis.into());
        let opened = CaptureServiceClient::new(collector.connect().await).capture(request).await;
        assert_eq!(opened.err().and_then(|status| reason_of(&status)).as_deref(), refusal);
    }
    let refusal = Sender::open(collector.connect().await, undated).await.err().unwrap();
    assert_eq!(reason_of(&refusal).as_deref(), Some("RUN_DELETED"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_taken_under_load_restores_all_that_was_acknowledged() {
    let (collector, restored) = (Collector::start(&[]), Scratch::new());
    let mut sender = endless(&collector, "r", 3).await;
    let load = tokio::spawn(async move {
        for _ in 0..10 {
            send_megabyte(&mut sender).await;
        }
    });
    restored.sh(&format!("prober backup data --collector {}", collector.url));
    load.await.unwrap();
    let (original, copy) = (ask(&collector, "records copy"), ask(&Collector::start_in(restored, &[]), "records copy"));
    assert!(copy.len() >= 3000 && copy.len() % 1000 == 0 && original.starts_with(&copy));
    assert_eq!(collector.folder.sh("find data -mindepth 1 -type d"), "");
}

/// Runs in a mount namespace of its own, to have a small disk to fill.
#[test]
fn a_low_disk_is_refused_clearly_and_recovered_from_without_a_restart() {
    let here = Scratch::new();
    here.write(
        "test.sh",
        r#"
        set -eu
        mkdir disk; mount -t tmpfs -o size=256m tmpfs disk
        prober-collector --data disk/data --listen 127.0.0.1:0 --http 127.0.0.1:0 --min-free-disk $1 >ready 2>log &
        trap "kill $!" EXIT
        until grep -q listening ready; do sleep 0.05; done
        export PROBER_COLLECTOR=$(cut -d' ' -f3 ready) PROBER_PIPELINE=p
        wrap() { seq $2 | prober-sidecar wrap --run $1 --operator copy --input in --flush-deadline 1s -- cat | wc -l; }
        wrap before 10
        cat /dev/zero >disk/filler 2>/dev/null || true
        wrap during 100000 2>refusal
        prober records copy --run before --json | wc -l
        rm disk/filler
        until prober-sidecar flush >/dev/null 2>&1; do sleep 0.2; done
        prober records copy --run during --json | wc -l
    "#,
    );
    // With no margin, RocksDB itself meets the full disk.
    for (margin, cause) in [("8MB", "--min-free-disk"), ("0", "No space left")] {
        let counts =
            here.sh(&format!("rm -rf disk ready; timeout 120 unshare --mount --map-root-user bash test.sh {margin}"));
        assert_eq!(counts, "10\n100000\n10\n100000\n");
        assert!(here.read("refusal").contains(cause), "{}", here.read("refusal"));
    }
}

/// Each fixture was written by the release that introduced its format, from the files beside it.
#[test]
fn the_store_of_every_released_format_opens_whole() {
    let (here, fixture) = (Scratch::new(), checkout().join("tests/fixtures/store-1"));
    here.sh(&format!("cp -r '{}'/. . && tar -xzf data.tar.gz", fixture.display()));
    let collector = Collector::start_in(here, &[]);
    let answers =
        collector.folder.sh(&format!("PROBER_COLLECTOR={} PROBER_PIPELINE=p bash questions.sh", collector.url));
    assert_eq!(answers, collector.folder.read("answers.jsonl"));
}

#[test]
fn a_url_is_not_taken_for_the_name_of_a_folder() {
    let here = Scratch::new();
    let refusal = here.try_sh("timeout 60 prober-collector --data ftp://made-up/store --listen 127.0.0.1:0");
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("give a folder"), "{refusal:?}");
    assert!(refusal.status.code() == Some(2) && !here.path("ftp:").exists());
}
