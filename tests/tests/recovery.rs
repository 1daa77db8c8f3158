//! A collector whose disk fails or fills: what it still does, what health says, and how it comes back.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    os::unix::fs::symlink,
    path::PathBuf,
    process::Stdio,
    time::Duration,
};

use prober_proto::{
    client::{Connection, Credentials, Dialer},
    reason_of,
    v1::{self, admin_service_client::AdminServiceClient, provenance_service_client::ProvenanceServiceClient},
};
use prober_tests::{
    Collector, Process, Scratch, eventually, ids,
    sender::{Sender, block, open},
};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, prlimit};
use serde_json::Value;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient};

/// The services that stop serving while records cannot be stored, and those that go on.
const STORING: [&str; 2] = ["", "prober.v1.CaptureService"];
const ANSWERING: [&str; 3] = ["liveness", "prober.v1.ProvenanceService", "prober.v1.AdminService"];

async fn wait_for_health(connection: &Connection, stores: bool) {
    let expected = STORING.map(|name| (name, stores)).into_iter().chain(ANSWERING.map(|name| (name, true)));
    let mut health = HealthClient::new(connection.clone());
    for (service, serves) in expected {
        let mut changes = health.watch(HealthCheckRequest { service: service.into() }).await.unwrap().into_inner();
        let wanted = if serves { ServingStatus::Serving } else { ServingStatus::NotServing };
        let seen = async { while changes.message().await.unwrap().unwrap().status() != wanted {} };
        let seen = tokio::time::timeout(Duration::from_secs(120), seen).await;
        assert!(seen.is_ok(), "{service:?} never became {wanted:?}");
    }
}

fn run(name: &str) -> Option<v1::RunRef> {
    Some(v1::RunRef { pipeline: "p".into(), run: name.into() })
}

/// The positions and values of the dataset `words`.
async fn words(connection: &Connection, name: &str) -> Vec<(u64, String)> {
    let request = v1::ListRecordsRequest { run: run(name), dataset: "words".into(), ..Default::default() };
    let page = ProvenanceServiceClient::new(connection.clone()).list_records(request).await.unwrap().into_inner();
    page.records.into_iter().map(|record| (record.r#ref.unwrap().position, record.value)).collect()
}

fn ask(collector: &Collector, words: &str) -> Vec<Value> {
    collector.folder.json(&format!("prober {words} --json --collector {} --pipeline p", collector.url))
}

/// Sends a megabyte that does not compress to each run in turn, so that their records share files.
async fn fill_runs(collector: &Collector, names: &[&str], megabytes: u64) {
    let (mut senders, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    for name in names {
        senders.push(Sender::open(collector.connect().await, open("p", name, "words", &[])).await.unwrap());
    }
    for first in (1..=4 * megabytes).step_by(4) {
        for sender in &mut senders {
            let mut bytes = vec![0; 1_000_000];
            random.fill(&mut bytes);
            sender.blocks([block(0, first, bytes.chunks(250_000))]).await.unwrap();
        }
    }
    for sender in senders {
        sender.end().await.unwrap();
    }
}

/// A small tmpfs, which another process holds in a mount namespace of its own.
struct SmallDisk {
    path: PathBuf,
    _holder: Process,
    _folder: Scratch,
}

impl SmallDisk {
    fn new() -> Self {
        let folder = Scratch::new();
        let script =
            "mkdir disk && mount -t tmpfs -o size=400m tmpfs disk && mkdir disk/data && echo ready && exec cat";
        let mut command = folder.command("unshare");
        command.args(["--mount", "--map-root-user", "sh", "-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut holder = Process::spawn(&mut command);
        BufReader::new(holder.0.stdout.take().unwrap()).lines().next().expect("a mount namespace").unwrap();
        Self { path: format!("/proc/{}/cwd/disk", holder.0.id()).into(), _holder: holder, _folder: folder }
    }

    fn collector(&self, flags: &[&str]) -> Collector {
        let folder = Scratch::new();
        symlink(self.path.join("data"), folder.path("data")).unwrap();
        Collector::start_in(folder, flags)
    }

    fn fill(&self) {
        let mut neighbour = File::options().create(true).append(true).open(self.path.join("neighbour")).unwrap();
        while neighbour.write_all(&vec![0; 1 << 20]).is_ok() {}
    }

    fn empty(&self) {
        fs::remove_file(self.path.join("neighbour")).unwrap();
    }

    fn stored(&self) -> u64 {
        let files = fs::read_dir(self.path.join("data")).unwrap().flatten();
        files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failure_shows_in_health_for_as_long_as_it_lasts_and_questions_go_on() {
    let collector = Collector::start(&[]);
    let (connection, capture) = (collector.connect().await, open("p", "r", "words", &[]));
    let mut sender = Sender::open(connection.clone(), capture.clone()).await.unwrap();
    sender.blocks([block(0, 1, ["before"])]).await.unwrap();
    let (pid, usual) = (Pid::from_child(&collector.process.0), getrlimit(Resource::Nofile));
    prlimit(Some(pid), Resource::Nofile, Rlimit { current: Some(3), ..usual }).unwrap();

    // A backup makes the store start a new file, so it fails with no batch to notice that.
    let mut backup =
        AdminServiceClient::new(connection.clone()).backup(v1::BackupRequest {}).await.unwrap().into_inner();
    assert_eq!(reason_of(&backup.message().await.unwrap_err()).as_deref(), Some("STORAGE"));
    wait_for_health(&connection, false).await;
    let refusal = sender.blocks([block(0, 2, ["during"])]).await.unwrap_err();
    assert!(refusal.message().contains("Too many open files"), "{refusal}");
    assert_eq!(words(&connection, "r").await, [(1, "before".into())]);

    prlimit(Some(pid), Resource::Nofile, usual).unwrap();
    wait_for_health(&connection, true).await;
    Sender::open(connection.clone(), capture).await.unwrap().blocks([block(0, 2, ["after"])]).await.unwrap();
    assert_eq!(words(&connection, "r").await, [(1, "before".into()), (2, "after".into())]);
}

/// A collector under strace, which counts each thread's syncs apart. Only the writer's come to 20.
async fn with_faulty_sync(folder: &Scratch, fault: &str) -> (Process, Connection) {
    let mut strace = folder.command("strace");
    strace.args(["-D", "-f", "-o", "/dev/null", "-e", "trace=fdatasync", "-e", &format!("inject=fdatasync:{fault}")]);
    strace.args("prober-collector --data data --listen 127.0.0.1:0 --http 127.0.0.1:0".split(' '));
    let mut collector = Process::spawn(strace.stdout(Stdio::piped()).stderr(Stdio::null()));
    let listening = BufReader::new(collector.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let dialer = Dialer::new(listening.split(' ').nth(2).unwrap(), &Credentials::default()).unwrap();
    (collector, dialer.connect().await.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hung_disk_shows_in_health() {
    let folder = Scratch::new();
    let (_collector, connection) = with_faulty_sync(&folder, "delay_enter=18s:when=20").await;
    let mut sender = Sender::open(connection.clone(), open("p", "r", "words", &[])).await.unwrap();
    let send = async {
        for position in 1..=20 {
            sender.blocks([block(0, position, ["word"])]).await.unwrap();
        }
    };
    tokio::join!(send, wait_for_health(&connection, false));
    wait_for_health(&connection, true).await;
}

/// The write is refused, and yet it is in the log when the store is opened again.
#[tokio::test(flavor = "multi_thread")]
async fn a_failed_sync_neither_loses_nor_doubles_a_batch_or_a_run() {
    // Each run takes two syncs, so one of these fails its opening and the other its batch.
    for failing in [21, 22] {
        let folder = Scratch::new();
        let (_collector, connection) = with_faulty_sync(&folder, &format!("error=EIO:when={failing}")).await;
        let mut refusals = Vec::new();
        let names = Vec::from_iter((0..14).map(|number| format!("run{number}")));
        for name in &names {
            let capture = open("p", name, "words", &[]);
            let batch = v1::Batch { number: 1, blocks: vec![block(0, 1, [name.as_str()])], ..Default::default() };
            let send = async || Sender::open(connection.clone(), capture.clone()).await?.send(batch.clone()).await;
            while let Err(refusal) = send().await {
                assert!(refusals.len() < 2000, "{refusal}");
                refusals.push(refusal);
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        assert!(refusals[0].message().contains("Input/output error"), "{refusals:?}");
        for name in &names {
            assert_eq!(words(&connection, name).await, [(1, name.clone())]);
        }
        let request = v1::ListRunsRequest { pipeline: "p".into(), ..Default::default() };
        let runs = ProvenanceServiceClient::new(connection).list_runs(request).await.unwrap().into_inner().runs;
        assert_eq!(runs.len(), names.len());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_disk_that_something_else_keeps_full_it_restarts_deletes_and_expires() {
    let disk = SmallDisk::new();
    let mut collector = disk.collector(&[]);
    fill_runs(&collector, &["a", "b", "c", "d"], 12).await;
    disk.fill();
    wait_for_health(&collector.connect().await, false).await;
    let refusal = Sender::open(collector.connect().await, open("p", "e", "words", &[])).await.err().unwrap();
    assert_eq!(reason_of(&refusal).as_deref(), Some("DISK_FULL"));

    collector.process.kill();
    disk.fill();
    collector.restart();
    for (name, left) in [("a", 37_000_000), ("b", 25_000_000)] {
        disk.fill();
        ask(&collector, &format!("delete --run {name}"));
        assert!(disk.stored() < left, "{} after {name}", disk.stored());
    }
    disk.fill();
    collector.process.signal(Signal::TERM);
    assert!(collector.process.0.wait().unwrap().success());

    disk.fill();
    let collector = disk.collector(&["--retain-size", "10MB"]);
    eventually("retention", || (disk.stored() < 11_000_000).then_some(()));
    assert_eq!(ids(&ask(&collector, "records words --run d").into()).last().unwrap(), "words:48");
    disk.empty();
    wait_for_health(&collector.connect().await, true).await;
    fill_runs(&collector, &["e"], 1).await;
}

/// With no margin, it is the store's own write that meets the full disk.
#[tokio::test(flavor = "multi_thread")]
async fn a_run_can_be_deleted_after_a_write_has_met_the_full_disk() {
    let disk = SmallDisk::new();
    let collector = disk.collector(&["--min-free-disk", "0"]);
    fill_runs(&collector, &["old", "kept"], 8).await;
    let mut sender = Sender::open(collector.connect().await, open("p", "new", "words", &[])).await.unwrap();
    disk.fill();
    let noise = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(100_000));
    let refusal = sender.blocks([block(0, 1, [noise])]).await.unwrap_err();
    assert_eq!(reason_of(&refusal).as_deref(), Some("DISK_FULL"));
    wait_for_health(&collector.connect().await, false).await;

    ask(&collector, "delete --run old");
    wait_for_health(&collector.connect().await, true).await;
    fill_runs(&collector, &["later"], 1).await;
    assert_eq!(ask(&collector, "runs --run kept")[0]["records"], 32);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_room_and_no_reserve_it_starts_and_answers_until_there_is_room() {
    let disk = SmallDisk::new();
    let mut collector = disk.collector(&[]);
    let mut capture = open("p", "before", "copy", &["in"]);
    let key = v1::ForeignKey { field: "id".into(), dataset: "in".into(), key: "id".into() };
    capture.operator.as_mut().unwrap().foreign_keys.push(key);
    // Enough records that a question builds an index, which cannot be written.
    let records = || (1..=40_000).map(|id| format!(r#"{{"id":{id}}}"#));
    let mut sender = Sender::open(collector.connect().await, capture).await.unwrap();
    sender.blocks([block(1, 1, records()), block(0, 1, records())]).await.unwrap();
    sender.end().await.unwrap();
    collector.process.kill();
    fs::remove_file(disk.path.join("data/prober.reserve")).unwrap();
    disk.fill();

    collector.restart();
    wait_for_health(&collector.connect().await, false).await;
    assert_eq!(ask(&collector, "runs")[0]["records"], 80_000);
    assert_eq!(ids(&ask(&collector, "why copy:39999")[0]["sets"][0]), ["in:39999"]);
    let second =
        collector.folder.try_sh("timeout 60 prober-collector --data data --listen 127.0.0.1:0 --http 127.0.0.1:0");
    assert!(String::from_utf8_lossy(&second.stderr).contains("another collector has it open"));

    disk.empty();
    wait_for_health(&collector.connect().await, true).await;
    fill_runs(&collector, &["after"], 1).await;
    assert_eq!(ask(&collector, "runs --run before")[0]["records"], 80_000);
}
