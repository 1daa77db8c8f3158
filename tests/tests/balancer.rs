//! A collector behind real nginx, and one that has stopped answering.

use std::{
    fs,
    net::{TcpListener, TcpStream},
};

use prober_tests::{Collector, Process, Scratch, checkout, eventually, ids};
use rustix::process::Signal;

/// The shipped settings, except that a stream may be silent for only 4 seconds.
struct Nginx {
    address: String,
    _process: Process,
    _folder: Scratch,
}

impl Nginx {
    fn before(collector: &Collector) -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
        let server = fs::read_to_string(checkout().join("deploy/nginx/collector.conf")).unwrap();
        let server = server.replace("127.0.0.1:8433", &address).replace("127.0.0.1:7433", &collector.url[7..]);
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|it| format!("{it}_temp_path tmp;"));
        let silence = "grpc_read_timeout 4s; grpc_send_timeout 4s; client_body_timeout 4s;";
        let (folder, http) = (Scratch::new(), format!("access_log off; {} {silence}\n{server}", folders.concat()));
        folder.write("nginx.conf", format!("daemon off; master_process off; pid pid; events {{}} http {{ {http} }}"));
        let process = Process::spawn(folder.command("nginx").args(["-p", ".", "-c", "nginx.conf", "-e", "log"]));
        eventually("nginx", || TcpStream::connect(&address).ok());
        Self { address, _process: process, _folder: folder }
    }
}

fn pipeline(command: &str) -> Scratch {
    let here = Scratch::new();
    let operator = format!("[operators.op]\ninputs = ['src']\ncommand = '''{command}'''");
    here.write("pipeline.toml", format!("name = 'p'\n[sources.src]\npath = 'src.txt'\n{operator}\n"));
    here.write("src.txt", "a\n");
    here
}

fn error_of(here: &Scratch, command: &str) -> String {
    let output = here.try_sh(command);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{output:?}");
    String::from_utf8_lossy(&output.stderr).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_replay_that_outlasts_the_balancers_patience_runs_once_and_its_question_ends() {
    let collector = Collector::start(&[]);
    let nginx = Nginx::before(&collector);
    let here =
        pipeline("if [ -e slow ] && [ ! -s calls ]; then echo began >>calls; sleep 9; echo ended >>calls; fi; tr a b");
    here.sh(&format!("prober run --collector {}; touch slow calls", nginx.address));
    let answer = here.json(&format!("prober why op:1 --json -f . --collector {}", nginx.address)).remove(0);
    assert_eq!((ids(&answer["sets"][0]), &answer["complete"]), (vec!["src:1".into()], &true.into()), "{answer}");
    assert_eq!(here.read("calls"), "began\nended\n");
}

#[test]
fn a_large_capture_that_pauses_arrives_whole() {
    let collector = Collector::start(&[]);
    let (nginx, here) = (Nginx::before(&collector), Scratch::new());
    let place = format!("--collector {} --pipeline p --run r", nginx.address);
    let source = "head -c 3000000 /dev/urandom | base64 -w 40000; sleep 5; echo last";
    here.sh(&format!("({source}) | prober-sidecar wrap {place} --operator op --input src -- cat >/dev/null"));
    let records = here.json(&format!("prober records op --json --limit 1000 {place}"));
    assert_eq!((records.len(), &records[100]["value"]), (101, &"last".into()));
}

#[test]
fn a_refusal_that_quotes_a_long_text_is_still_a_refusal() {
    let collector = Collector::start(&[]);
    let nginx = Nginx::before(&collector);
    let (here, place) = (pipeline("cat"), format!("-f . --collector {}", nginx.address));
    here.sh(&format!("prober run {place}"));
    for text in ["語".repeat(1300), "% ".repeat(1900), "x".repeat(50_000)] {
        for (question, words) in [
            (format!("why op '{text}'"), "no record"),
            (format!("records op --where 'r == \"{text}\" +'"), "expression"),
            (format!("why op:1 --back-to '{text}'"), "there is no"),
        ] {
            let said = error_of(&here, &format!("prober {question} {place}"));
            assert!(said.contains(words) && !said.contains("the call to the collector failed"), "{said}");
        }
    }
}

#[test]
fn a_balancer_with_no_collector_behind_it_is_named() {
    let mut collector = Collector::start(&[]);
    let nginx = Nginx::before(&collector);
    collector.process.kill();
    let said = error_of(&collector.folder, &format!("prober runs --pipeline p --collector {}", nginx.address));
    assert!(said.contains("something before the collector answered 502 Bad Gateway"), "{said}");
}

#[test]
fn a_collector_that_hangs_before_or_during_a_question_is_named() {
    let (collector, here) =
        (Collector::start(&[]), pipeline("if [ -e slow ]; then echo began >>calls; sleep 600; fi; cat"));
    let place = format!("-f . --collector {}", collector.url);
    here.sh(&format!("prober run {place}; touch slow calls"));
    std::thread::scope(|threads| {
        let during = threads.spawn(|| error_of(&here, &format!("prober why op:1 {place}")));
        eventually("the replay", || (!here.read("calls").is_empty()).then_some(()));
        collector.process.signal(Signal::STOP);
        for said in [error_of(&here, &format!("prober runs {place}")), during.join().unwrap()] {
            assert!(said.contains(&format!("the collector at {} has not answered", collector.url)), "{said}");
        }
    });
}
