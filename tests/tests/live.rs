//! An operator that never ends can be asked about while it runs.

mod stored;

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    process::Stdio,
    sync::mpsc,
    thread,
    time::Duration,
};

use prober_proto::v1::State;
use prober_tests::{Process, eventually, ids};
use serde_json::Value;
use stored::{Site, first_set};

fn start(site: &Site, flags: &str) -> Process {
    let script = format!("exec prober-sidecar wrap --operator op --input in {flags}");
    Process::spawn(site.bash(&script).stdin(Stdio::piped()).stdout(Stdio::piped()))
}

#[test]
fn each_line_passes_at_once_and_can_be_asked_about_through_the_same_sidecar() {
    let site = Site::new();
    let mut sidecar = start(&site, "--replay -- sed -u 's/^/got /'");
    let (mut stdin, mut stdout) =
        (sidecar.0.stdin.take().unwrap(), BufReader::new(sidecar.0.stdout.take().unwrap()).lines());
    eventually("it to attach", || site.try_dataset("op").filter(|dataset| dataset.replicas == 1));
    for number in 1..=3 {
        writeln!(stdin, "line {number}").unwrap();
        assert_eq!(stdout.next().unwrap().unwrap(), format!("got line {number}"));
        assert_eq!(site.wait_for("op", number).state(), State::Running);
        assert_eq!(first_set(&site.why(&format!("op:{number}"))), [format!("line {number}")]);
    }
    drop(stdin);
    assert!(stdout.next().is_none(), "a replay wrote into the pipeline");
    assert!(sidecar.0.wait().unwrap().success());
    assert_eq!(site.dataset("op").state(), State::Succeeded);
}

#[test]
fn the_search_widens_to_what_a_stateful_operator_remembers() {
    let site = Site::new();
    site.folder.write(
        "op.py",
        "
import sys
for line in sys.stdin:
    if line.startswith('open'):
        opened = line.split()[1]
    elif line.startswith('close') and 'opened' in globals():
        print('closed', opened, flush=True)
",
    );
    let mut sidecar = start(&site, "--replay --flush-interval 10ms -- python3 op.py");
    let mut stdin = sidecar.0.stdin.take().unwrap();
    writeln!(stdin, "open door").unwrap();
    for round in 1..=10 {
        stdin.write_all((0..2000).map(|n| format!("noise {round} {n}\n")).collect::<String>().as_bytes()).unwrap();
        site.wait_for("in", 1 + round * 2000);
    }
    writeln!(stdin, "close").unwrap();
    eventually("the output", || site.try_dataset("op").filter(|op| op.records == 1 && op.replicas == 1));
    assert_eq!(ids(&site.why("op:1")["sets"][0]), ["in:1", "in:20002"]);
}

#[test]
fn specs_are_read_while_the_operator_runs() {
    let site = Site::new();
    let script = r#"while read x; do n=$((n+1)); echo "{\"output\":$n,\"inputs\":{\"in\":[$n]}}" >>"$PROBER_SPEC"; echo $x$x; done"#;
    let mut sidecar = start(&site, &format!("-- sh -c '{script}'"));
    writeln!(sidecar.0.stdin.as_mut().unwrap(), "a\nb").unwrap();
    site.wait_for("op", 2);
    let answer =
        eventually("the spec", || Some(site.why("op:2")).filter(|answer| answer["steps"][0]["method"] == "io"));
    assert_eq!(first_set(&answer), ["b"]);
}

#[test]
fn memory_and_spool_stay_small_however_much_passes() {
    let site = Site::new();
    let mut sidecar = start(&site, "-- sh -c 'exec cat >/dev/null'");
    let (mut stdin, lines) = (sidecar.0.stdin.take().unwrap(), stored::text(10_000));
    (0..200).for_each(|_| stdin.write_all(lines.as_bytes()).unwrap());
    site.wait_for("in", 2_000_000);
    let status = fs::read_to_string(format!("/proc/{}/status", sidecar.0.id())).unwrap();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<u64>().ok());
    assert!(peak.unwrap() < 50_000, "{peak:?} kB for 200 MB of records");
    eventually("the spool to empty", || {
        site.sh("du -sm spool | cut -f1").trim().parse().ok().filter(|&size: &u32| size < 16)
    });
}

/// Stands in for a lineage catalogue, and gives each event that is posted to it.
fn catalogue() -> (String, mpsc::Receiver<Value>) {
    let (listener, (sender, events)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().map(|stream| BufReader::new(stream.unwrap())) {
            stream.by_ref().lines().find(|line| line.as_ref().unwrap().is_empty());
            let event = serde_json::Deserializer::from_reader(&mut stream).into_iter().next().unwrap().unwrap();
            stream.get_mut().write_all(b"HTTP/1.1 201 Created\r\nconnection: close\r\n\r\n").unwrap();
            let _ = sender.send(event);
        }
    });
    (url, events)
}

#[test]
fn a_catalogue_is_told_that_services_and_endless_operators_are_streams() {
    let (site, (url, events)) = (Site::new(), catalogue());
    let serve = "exec prober-collector --data data --listen 127.0.0.1:0 --http 127.0.0.1:0 >address";
    let _collector = Process::spawn(site.bash(serve).env("OPENLINEAGE_URL", url).stderr(Stdio::null()));
    let address = eventually("the collector", || Some(site.folder.read("address").split(' ').nth(2)?.to_owned()));
    let next = || {
        let event: Value = events.recv_timeout(Duration::from_secs(120)).unwrap();
        assert_eq!(
            [&event["inputs"][0]["name"], &event["outputs"][0]["name"]],
            ["p.in", event["job"]["name"].as_str().unwrap()]
        );
        let words = [&event["job"]["name"], &event["eventType"], &event["job"]["facets"]["jobType"]["processingType"]];
        words.map(|word| word.as_str().unwrap()).join(" ")
    };

    let flags = format!("--collector {address} --input in --listen 127.0.0.1:0 --upstream {}", stored::NOBODY);
    let _proxy = Process::spawn(&mut site.bash(&format!("exec prober-sidecar proxy --operator service {flags} &>log")));
    assert_eq!(next(), "p.service START STREAMING");
    let mut task = start(&site, &format!("--collector {address} --partition 1 -- cat"));
    assert_eq!(next(), "p.op START BATCH");
    let mut stream = start(&site, &format!("--collector {address} -- cat"));
    assert_eq!([next(), next()], ["p.op START BATCH", "p.op RUNNING STREAMING"]);
    for sidecar in [&mut task, &mut stream] {
        assert!(sidecar.0.wait().unwrap().success());
        assert_eq!(next(), "p.op COMPLETE BATCH");
    }
}
