//! Nothing that was acknowledged is lost, doubled or invented, and the pipeline never notices an outage.
//!
//! The ledger is outside the programs under test: line `n` is always `stored::line(n)`.

#[path = "durability/soak.rs"]
mod soak;
mod stored;

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    os::unix::fs::PermissionsExt,
    path::PathBuf,
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use prober_proto::{
    client::{Credentials, Dialer},
    v1::{
        Batch, Block, CaptureRequest, CaptureResponse, Open, Operator, Records, State, capture_request::Part,
        capture_service_client::CaptureServiceClient,
    },
};
use prober_tests::{Process, eventually, warnings};
use rustix::process::Signal;
use stored::{NOBODY, Site, block_on, line, text};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

/// Checks that each stored record is the one that was sent at its position, and gives how many there are.
fn genuine(site: &Site, dataset: &str) -> u64 {
    let records = site.records(dataset);
    assert!(records.is_sorted_by(|before, after| before.0 < after.0), "{dataset} has a position twice");
    for (position, record) in &records {
        assert_eq!(String::from_utf8_lossy(record), line(*position), "{dataset}:{position}");
    }
    records.len() as u64
}

fn assert_whole(site: &Site, operator: &str, count: u64) {
    assert_eq!([genuine(site, operator), genuine(site, &format!("{operator}-in"))], [count; 2]);
    let dataset = site.dataset(operator);
    assert_eq!((dataset.state(), dataset.gaps, dataset.last_position), (State::Succeeded, 0, count));
}

fn segments(site: &Site) -> Vec<PathBuf> {
    let captures = fs::read_dir(site.folder.path("spool")).into_iter().flatten().flatten();
    let mut paths: Vec<_> =
        captures.flat_map(|capture| fs::read_dir(capture.path())).flatten().flatten().map(|file| file.path()).collect();
    paths.sort();
    paths
}

/// Passes `count` lines through a wrapped `cat`, which must give them all back, and gives its stderr.
fn copy(site: &Site, count: u64, before: &str, flags: &str) -> String {
    site.folder.write("sent", text(count));
    site.sh(&format!(
        "set -o pipefail; cat sent | ({before} prober-sidecar wrap {flags} -- cat) 2>errors | cmp - sent"
    ));
    site.folder.read("errors")
}

/// A capture sent by hand, whose batch `n` holds line `n`.
struct Client {
    requests: mpsc::Sender<CaptureRequest>,
    responses: Streaming<CaptureResponse>,
}

impl Client {
    async fn open(url: &str) -> Result<Self, Status> {
        let connection = Dialer::new(url, &Credentials::default()).unwrap().connect().await?;
        let operator = Some(Operator { name: "by-hand".into(), ..Operator::default() });
        let open =
            Open { capture_id: vec![7; 16].into(), pipeline: "p".into(), run: "r".into(), operator, ..Open::default() };
        let (requests, stream) = mpsc::channel(1);
        requests.send(CaptureRequest { part: Some(Part::Open(open)) }).await.unwrap();
        let responses = CaptureServiceClient::new(connection).capture(ReceiverStream::new(stream)).await?.into_inner();
        Ok(Self { requests, responses })
    }

    async fn acknowledged(&mut self) -> Result<u64, Status> {
        Ok(self.responses.message().await?.ok_or_else(|| Status::unavailable("hung up"))?.acknowledged)
    }

    async fn send(&mut self, number: u64) -> Result<u64, Status> {
        let records = Some(Records { plain: vec![line(number).into()], ..Records::default() });
        let blocks = vec![Block { first: number, count: 1, records, ..Block::default() }];
        let batch = Part::Batch(Batch { number, blocks, ..Batch::default() });
        let _ = self.requests.send(CaptureRequest { part: Some(batch) }).await;
        self.acknowledged().await
    }
}

/// Sends by hand until told to stop, and gives the highest batch that was acknowledged.
async fn keep_ledger(url: &str, stop: &AtomicBool, pause: Duration) -> u64 {
    let mut promised = 0;
    while !stop.load(Ordering::Relaxed) {
        let stream = async {
            let mut client = Client::open(url).await?;
            let resumed = client.acknowledged().await?;
            assert!(resumed >= promised, "{promised} was acknowledged, and only {resumed} survived");
            promised = resumed;
            while !stop.load(Ordering::Relaxed) {
                promised = client.send(promised + 1).await?;
                thread::sleep(pause);
            }
            Ok::<(), Status>(())
        };
        if stream.await.is_err() {
            tokio::time::sleep(Duration::from_millis(5) + pause).await;
        }
    }
    promised
}

#[test]
fn fifty_kills_of_the_collector_lose_nothing() {
    let mut site = Site::new();
    let script = "export PROBER_FLUSH_INTERVAL=5ms; wrap a --input a-in -- cat | wrap b --input b-in -- cat >received";
    let mut pipeline = Process::spawn(site.bash(script).stdin(Stdio::piped()));
    let (mut stdin, url, stop) = (pipeline.0.stdin.take().unwrap(), site.collector.url.clone(), AtomicBool::new(false));
    let (sent, promised) = thread::scope(|scope| {
        let ledger = scope.spawn(|| block_on(keep_ledger(&url, &stop, Duration::ZERO)));
        let feeder = scope.spawn(|| {
            let mut sent = 0;
            while !stop.load(Ordering::Relaxed) {
                stdin.write_all((sent + 1..=sent + 10).map(|n| line(n) + "\n").collect::<String>().as_bytes()).unwrap();
                sent += 10;
                thread::sleep(Duration::from_millis(2));
            }
            sent
        });
        let killer = scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(50);
            for _ in 0..50 {
                thread::sleep(Duration::from_millis(random.u64(0..200)));
                site.collector.restart();
            }
        });
        let killed = killer.join();
        stop.store(true, Ordering::Relaxed);
        killed.unwrap();
        (feeder.join().unwrap(), ledger.join().unwrap())
    });
    drop(stdin);
    assert!(pipeline.0.wait().unwrap().success());

    assert!(site.folder.read("received") == text(sent));
    assert_whole(&site, "a", sent);
    assert_whole(&site, "b", sent);
    assert!(promised > 50, "the collector was hardly under load");
    let kept = genuine(&site, "by-hand");
    assert!(kept >= promised && kept == site.dataset("by-hand").last_position);
    assert_eq!(segments(&site), [] as [PathBuf; 0]);
}

#[test]
fn a_batch_is_synced_before_it_is_acknowledged() {
    let folder = prober_tests::Scratch::new();
    let mut strace = folder.command("strace");
    strace.args("-D -f -y -x -s 200 -o trace -e trace=write,writev,pwrite64,sendto,sendmsg,fsync,fdatasync".split(' '));
    strace.args("prober-collector --data data --listen 127.0.0.1:0 --http 127.0.0.1:0".split(' '));
    let mut collector = Process::spawn(strace.stdout(Stdio::piped()).stderr(Stdio::null()));
    let listening =
        BufReader::new(collector.0.stdout.take().unwrap()).lines().next().expect("strace may trace").unwrap();
    block_on(async {
        let mut client = Client::open(listening.split(' ').find(|word| word.contains("://")).unwrap()).await.unwrap();
        assert_eq!(client.acknowledged().await.unwrap(), 0);
        for number in 1..=9 {
            assert_eq!(client.send(number).await.unwrap(), number);
        }
    });

    // The gRPC message `acknowledged: number`, as strace prints it.
    let acknowledgement = |number| format!(r"\x00\x00\x00\x00\x02\x08\x0{number}");
    let trace =
        eventually("the trace", || Some(folder.read("trace")).filter(|trace| trace.contains(&acknowledgement(9))));
    let (mut next, mut written, mut synced, mut syncing) = (1, false, false, None);
    for call in trace.lines() {
        let (thread, on_log) = (call.split(' ').next(), call.contains(".log>"));
        if on_log && call.contains("sync(") {
            syncing = thread;
        } else if on_log {
            (written, synced, syncing) = (true, false, None);
        }
        if syncing == thread && call.ends_with("= 0") {
            (synced, syncing) = (true, None);
        }
        if call.contains("socket:") && call.contains(&acknowledgement(next)) {
            assert!(written && synced, "batch {next} was acknowledged before its sync:\n{trace}");
            (next, written) = (next + 1, false);
        }
    }
    assert_eq!(next, 10);
}

#[test]
fn cut_connections_lose_nothing() {
    let site = Site::new();
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, collector) = (relay.local_addr().unwrap(), site.collector.url.replace("http://", ""));
    let (cut, cuts) = std::sync::mpsc::channel();
    thread::spawn(move || {
        let mut random = fastrand::Rng::with_seed(3);
        for client in relay.incoming().flatten() {
            let server = TcpStream::connect(&collector).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| io::copy(&mut &server, &mut &client));
                let allowance = random.u64(100_000..400_000);
                if io::copy(&mut (&client).take(allowance), &mut &server).is_ok_and(|copied| copied == allowance) {
                    let _ = cut.send(());
                }
                [&client, &server].iter().for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
            });
        }
    });
    let script = format!("wrap op --collector {address} --flush-interval 1ms --input op-in -- cat >received");
    let mut sidecar = Process::spawn(site.bash(&script).stdin(Stdio::piped()));
    let mut stdin = sidecar.0.stdin.take().unwrap();
    for lines in text(10_000).as_bytes().chunks(5000) {
        stdin.write_all(lines).unwrap();
        thread::sleep(Duration::from_millis(5));
    }
    eventually("five cuts", || cuts.iter().nth(4));
    drop(stdin);
    assert!(sidecar.0.wait().unwrap().success());
    site.sh("prober-sidecar flush");
    assert!(site.folder.read("received") == text(10_000));
    assert_whole(&site, "op", 10_000);
}

#[test]
fn a_dead_or_hung_collector_leaves_a_private_spool_that_flush_delivers_once() {
    let site = Site::new();
    let errors = copy(&site, 20_000, "", &format!("--operator dead --input dead-in --collector {NOBODY}"));
    assert!(errors.lines().count() == 1 && errors.contains("`prober-sidecar flush` will deliver"), "{errors}");
    site.collector.process.signal(Signal::STOP);
    copy(&site, 20_000, "", "--operator hung --input hung-in --flush-deadline 200ms");
    site.collector.process.signal(Signal::CONT);

    for segment in segments(&site) {
        let modes: Vec<_> =
            segment.ancestors().take(3).map(|path| path.metadata().unwrap().permissions().mode() & 0o777).collect();
        assert_eq!(modes, [0o600, 0o700, 0o700]);
    }
    let refused = site.bash(&format!("prober-sidecar flush --collector {NOBODY}")).output().unwrap();
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("cannot reach"));
    assert!(site.sh("cp -r spool again; prober-sidecar flush").contains("2 delivered"));
    assert!(site.sh("prober-sidecar flush --spool again").contains("2 delivered"));
    assert_whole(&site, "dead", 20_000);
    assert_whole(&site, "hung", 20_000);
    assert_eq!(segments(&site), [] as [PathBuf; 0]);
}

#[test]
fn killed_sidecars_are_unfinished_and_what_they_spooled_is_genuine() {
    let site = Site::new();
    let mut random = fastrand::Rng::with_seed(9);
    for round in 0..10 {
        let collector = if round % 2 == 0 { NOBODY } else { &site.collector.url };
        let flags = format!("--collector {collector} --flush-interval 1ms --operator op{round} --input op{round}-in");
        let script = format!("exec prober-sidecar wrap {flags} -- cat");
        let mut sidecar = Process::spawn(site.bash(&script).stdin(Stdio::piped()).stdout(Stdio::null()));
        let mut stdin = sidecar.0.stdin.take().unwrap();
        thread::spawn(move || (1..).try_for_each(|number| writeln!(stdin, "{}", line(number))));
        eventually("a batch", || {
            segments(&site).iter().find(|path| path.metadata().is_ok_and(|file| file.len() > 50_000)).cloned()
        });
        assert!(site.sh("prober-sidecar flush").contains("0 delivered, 1 still running"));
        thread::sleep(Duration::from_millis(random.u64(0..20)));
        sidecar.kill();

        assert!(site.sh("prober-sidecar flush").contains("1 delivered"));
        let dataset = site.dataset(&format!("op{round}"));
        assert_eq!((dataset.state(), dataset.gaps), (State::Unfinished, 0));
        let [outputs, inputs] = [format!("op{round}"), format!("op{round}-in")].map(|name| genuine(&site, &name));
        assert!(outputs == dataset.last_position && outputs <= inputs && inputs > 0);
    }
}

#[test]
fn a_running_sidecar_adopts_only_what_was_meant_for_its_collector() {
    let mut site = Site::new();
    site.collector.process.kill();
    copy(&site, 10, "", &format!("--operator foreign --input foreign-in --collector {NOBODY}"));
    copy(&site, 10, "", "--operator orphan --input orphan-in");
    site.collector.restart();
    let _running = Process::spawn(site.bash("exec prober-sidecar wrap --operator op -- cat").stdin(Stdio::piped()));
    eventually("the adoption", || site.try_dataset("orphan").filter(|orphan| orphan.state() == State::Succeeded));
    assert_whole(&site, "orphan", 10);
    assert_eq!(site.try_dataset("foreign"), None);
}

#[test]
fn the_next_sidecar_delivers_what_earlier_ones_left_however_short_it_is() {
    let mut site = Site::new();
    site.collector.process.kill();
    for name in ["first", "second"] {
        copy(&site, 20_000, "", &format!("--operator {name} --input {name}-in"));
    }
    // One that cannot be read must not stand in the way of the others.
    site.folder.write("spool/0-broken.capture/000000000001.segment", "this is not a segment");
    site.collector.restart();
    assert_eq!(copy(&site, 1, "", "--operator next --input next-in"), "");
    assert_whole(&site, "first", 20_000);
    assert_whole(&site, "second", 20_000);
    assert_eq!(segments(&site), [site.folder.path("spool/0-broken.capture/000000000001.segment")]);
}

#[test]
fn a_deleted_run_does_not_come_back_from_a_spool_and_its_name_can_be_used_again() {
    let mut site = Site::new();
    let offline = |name: &str| format!("echo private | wrap {name} --input in --collector {NOBODY} -- cat");
    site.sh(&format!("{}; cp -r spool known; prober-sidecar flush", offline("known")));
    site.sh(&format!("{}; cp -r spool unheard-of", offline("unheard-of")));
    site.sh("ask delete --run r");
    site.collector.restart();

    site.sh("prober-sidecar flush");
    assert!(site.try_dataset("in").is_none() && segments(&site).is_empty());
    site.sh("echo public | wrap fresh --input in -- cat");
    site.sh("prober-sidecar flush --spool known; prober-sidecar flush --spool unheard-of");
    assert_eq!(site.lines("in"), ["public"]);
    assert_eq!([site.try_dataset("known"), site.try_dataset("unheard-of")], [None, None]);
}

#[test]
fn a_sidecar_that_reconnects_after_its_run_was_deleted_does_not_bring_it_back() {
    let mut site = Site::new();
    let mut sidecar = Process::spawn(site.bash("wrap op --input in -- cat >received").stdin(Stdio::piped()));
    let mut stdin = sidecar.0.stdin.take().unwrap();
    writeln!(stdin, "before").unwrap();
    site.wait_for("op", 1);
    site.sh("ask delete --run r");
    site.collector.restart();
    writeln!(stdin, "after").unwrap();
    drop(stdin);
    assert!(sidecar.0.wait().unwrap().success());
    assert_eq!((site.folder.read("received"), site.try_dataset("op")), ("before\nafter\n".into(), None));
    assert_eq!(segments(&site), [] as [PathBuf; 0]);
}

#[test]
fn a_torn_or_damaged_spool_gives_what_is_whole() {
    let site = Site::new();
    let spoil = |name: &str, change: fn(&mut Vec<u8>)| {
        copy(
            &site,
            60_000,
            "",
            &format!("--operator {name} --input {name}-in --collector {NOBODY} --flush-interval 5ms"),
        );
        let last = segments(&site).into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
        segments(&site)
            .into_iter()
            .filter(|path| name == "torn" && *path > last)
            .for_each(|path| fs::remove_file(path).unwrap());
        let mut bytes = fs::read(&last).unwrap();
        change(&mut bytes);
        fs::write(&last, bytes).unwrap();
        site.bash("prober-sidecar flush").output().unwrap()
    };

    assert!(spoil("torn", |bytes| bytes.truncate(bytes.len() - 200_000)).status.success());
    let torn = site.dataset("torn");
    assert_eq!((torn.state(), genuine(&site, "torn")), (State::Unfinished, torn.last_position));
    assert!((1..60_000).contains(&torn.last_position));

    assert!(spoil("flipped", |bytes| bytes[1_000_000] ^= 1).status.success());
    let flipped = site.dataset("flipped");
    assert!(flipped.gaps > 0 && flipped.state() == State::Succeeded);
    assert_eq!(genuine(&site, "flipped") + genuine(&site, "flipped-in") + flipped.gaps, 120_000);

    let newer = spoil("newer", |bytes| bytes[8] = 2);
    assert!(String::from_utf8_lossy(&newer.stderr).contains("spool format 2, and this program reads up to 1"));
    assert!(!newer.status.success() && !segments(&site).is_empty());
}

#[test]
fn a_spool_of_format_1_is_still_delivered() {
    let site = Site::new();
    let fixture = prober_tests::checkout().join("tests/fixtures/spool-1");
    site.sh(&format!("cp -r '{}' spool; prober-sidecar flush", fixture.display()));
    assert_eq!([site.lines("in"), site.lines("op")], [vec!["1,Ann", "2,Bo"], vec!["2,Bo"]]);
    assert_eq!(site.dataset("op").state(), State::Succeeded);
}

#[test]
fn a_full_spool_or_disk_is_a_counted_gap() {
    // The second limit is on the size of any file, so writes fail midway as they do on a full disk.
    for (before, flags) in [("", "--spool-size 5MiB"), ("ulimit -f 1000;", "--spool-size 16GiB --flush-interval 1h")] {
        let site = Site::new();
        let count = 150_000;
        let errors = copy(&site, count, before, &format!("--operator op --input op-in --collector {NOBODY} {flags}"));
        assert!(segments(&site).iter().map(|path| path.metadata().unwrap().len()).sum::<u64>() < (5 << 20) + 4096);
        site.sh("prober-sidecar flush");
        let gaps = site.dataset("op").gaps;
        assert!(
            gaps > 0 && errors.lines().count() == 1 && errors.contains(&format!(" {gaps} records were not")),
            "{gaps}: {errors}"
        );
        assert_eq!(genuine(&site, "op") + genuine(&site, "op-in") + gaps, 2 * count);
    }
}

#[test]
fn answers_mention_a_gap() {
    let site = Site::new();
    site.sh("{ echo a; head -c 65M /dev/zero; echo; echo b; } | wrap count --input in -- wc -l 2>/dev/null");
    let _replica = site.serve("count", "-- wc -l");
    let answer = site.why("count:1");
    assert!(warnings(&answer).contains(&"gap") && answer["complete"] == false, "{answer}");
}

#[test]
fn a_hung_disk_is_a_gap_and_does_not_hold_the_pipeline() {
    let site = Site::new();
    site.folder.write("sent", text(100_000));
    // Every write to the spool takes an hour.
    let script = "exec strace -D -f -o /dev/null -e trace=pwrite64 -e inject=pwrite64:delay_enter=3600s \
                  prober-sidecar wrap --operator op --input in -- cat <sent >received 2>errors";
    let sidecar = Process::spawn(&mut site.bash(script));
    eventually("the output", || (site.folder.read("received").len() == site.folder.read("sent").len()).then_some(()));
    assert!(site.folder.read("received") == site.folder.read("sent"));
    let status = fs::read_to_string(format!("/proc/{}/status", sidecar.0.id())).unwrap();
    let tracer = status.lines().find_map(|line| line.strip_prefix("TracerPid:")).unwrap().trim();
    assert_ne!(tracer, "0");
    site.sh(&format!("kill -9 {tracer}"));
    let gaps = eventually("the end", || site.try_dataset("op").filter(|op| op.state() == State::Succeeded)).gaps;
    assert!(gaps > 0);
    assert_eq!(genuine(&site, "op") + genuine(&site, "in") + gaps, 200_000);
}

#[test]
fn an_unusable_spool_costs_nothing_while_the_collector_is_up() {
    let site = Site::new();
    assert_eq!(copy(&site, 1000, "", "--operator op --input op-in --spool /dev/null/spool"), "");
    assert_whole(&site, "op", 1000);
}

#[test]
fn a_sidecar_can_be_told_to_wait_for_a_collector_that_is_down() {
    let mut site = Site::new();
    site.folder.write("sent", text(10));
    site.collector.process.kill();
    let mut pipeline =
        Process::spawn(&mut site.bash("wrap op --input op-in --wait-for-collector -- cat <sent >received"));
    eventually("the output", || (site.folder.read("received") == text(10)).then_some(()));
    thread::sleep(Duration::from_millis(300));
    site.collector.restart();
    assert!(pipeline.0.wait().unwrap().success());
    assert_whole(&site, "op", 10);
}

#[test]
fn on_full_block_waits_and_loses_nothing() {
    let mut site = Site::new();
    site.folder.write("sent", text(200_000));
    site.collector.process.kill();
    let script = "cat sent | wrap op --input op-in --spool-size 1MiB --on-full block -- cat >received";
    let mut pipeline = Process::spawn(&mut site.bash(script));
    let received = || site.folder.path("received").metadata().map_or(0, |file| file.len());
    let held_at = eventually("the pipeline to be held", || {
        let before = received();
        thread::sleep(Duration::from_millis(300));
        (before > 0 && received() == before).then_some(before)
    });
    assert!(held_at < site.folder.read("sent").len() as u64);
    site.collector.restart();
    assert!(pipeline.0.wait().unwrap().success());
    assert!(site.folder.read("received") == site.folder.read("sent"));
    assert_whole(&site, "op", 200_000);
}
