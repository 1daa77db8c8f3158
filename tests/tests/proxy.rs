//! `prober-sidecar proxy` in front of a real Python HTTP server and a real grpcio server.

mod proxy_rig;
mod stored;

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use prober_proto::v1::State;
use prober_tests::{checkout, eventually, ids, warnings};
use proxy_rig::{Server, proxy_to, start};
use rustix::process::Signal;
use serde_json::{Value, json};
use stored::{NOBODY, Site, first_set};

fn http_service(site: &Site, log: &str) -> Server {
    start(site, &format!("python3 $SERVICES/http_service.py {log}"))
}

fn proxy(site: &Site, service: &Server, flags: &str) -> Server {
    proxy_to(site, &format!("http://{}", service.address), flags)
}

fn connect(server: &Server, head: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&server.address).unwrap();
    write!(stream, "{}\r\nhost: shop\r\n\r\n", head.replace('\n', "\r\n")).unwrap();
    stream
}

/// The status and the body.
fn call(server: &Server, request: &str, headers: &str, body: &str) -> (String, String) {
    let mut stream =
        connect(server, &format!("{request} HTTP/1.1\n{headers}connection: close\ncontent-length: {}", body.len()));
    stream.write_all(body.as_bytes()).unwrap();
    let mut response = Vec::new();
    stream.read_to_end(&mut response).unwrap();
    let response = String::from_utf8_lossy(&response);
    (response[9..12].to_owned(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

fn read_until(stream: &mut TcpStream, wanted: &str) {
    let mut seen = Vec::new();
    while !seen.ends_with(wanted.as_bytes()) {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        seen.extend(byte);
    }
}

const SIGNED: &str = "authorization: Bearer hunter2\ncookie: id=hunter2\nx-api-key: hunter2\n";

fn items() -> Vec<Value> {
    (1..=8).map(|n| json!({"name": format!("item{n}"), "price": n * 15})).collect()
}

#[test]
fn each_call_is_an_io_spec_and_no_credential_is_kept() {
    let site = Site::new();
    let service = http_service(&site, "log");
    let mut proxy = proxy(&site, &service, &format!("--collector {NOBODY} --skip-path /health 2>/dev/null"));
    let lines: String = items()[5..].iter().map(|item| format!("{item}\n")).collect();
    for (request, body) in [
        ("POST /dear", json!(items()).to_string()),
        ("POST /dear", lines),
        ("GET /stock?api_key=hunter2&item=tea", String::new()),
    ] {
        assert_eq!(call(&proxy, request, SIGNED, &body), call(&service, request, SIGNED, &body));
    }
    call(&proxy, "GET /health", "", "");
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.0.wait().unwrap().success());

    // Envelopes are not compressed, so what they hold shows in the spool.
    site.sh("grep -rq '/stock?item=tea' spool && ! grep -r hunter2 spool && prober-sidecar flush");
    assert!(!site.lines("in").concat().contains("hunter2"));
    let dataset = site.dataset("op");
    assert_eq!((dataset.executions, dataset.records, dataset.state()), (3, 5, State::Succeeded));
    let answer = site.why("op:3");
    assert_eq!((&answer["steps"][0]["method"], &answer["steps"][0]["executions"]), (&json!("io"), &json!(0)));
    assert_eq!(ids(&answer["sets"][0]), ["in:9", "in:10", "in:11"]);
    assert_eq!(first_set(&site.why("op stock")), [json!({"method": "GET", "path": "/stock?item=tea"})]);
}

#[test]
fn subsets_of_a_batch_go_to_the_replay_upstream_marked_and_signed() {
    let site = Site::new();
    let (live, copy) = (http_service(&site, "live"), http_service(&site, "copy"));
    site.folder.write("headers", "Authorization: Bearer replays\n");
    let flags = format!("--replay --replay-upstream {} --replay-header @headers --keep-header x-shop", copy.address);
    let proxy = proxy(&site, &live, &flags);
    call(&proxy, "POST /dear", &format!("{SIGNED}x-shop: 7\naccept-encoding: gzip\n"), &json!(items()).to_string());
    site.wait_for("op", 2);

    let answer = site.why("op item8 --verify");
    assert_eq!((first_set(&answer), &answer["minimal"]), (vec![items()[7].clone()], &json!(true)), "{answer}");
    assert_eq!(site.folder.read("live").lines().count(), 1);
    let replays = site.folder.json("cat copy");
    assert!(!replays.is_empty() && !site.folder.read("copy").contains("hunter2"));
    for replay in replays {
        assert_eq!(
            [&replay["prober-replay"], &replay["authorization"], &replay["x-shop"]],
            ["1", "Bearer replays", "7"]
        );
    }
    assert_eq!(site.dataset("op").executions, 1);

    site.folder.write("headers", "Authorization: Bearer renewed\n");
    site.why("op item8 --verify --fresh");
    assert_eq!(site.folder.json("tail -1 copy")[0]["authorization"], "Bearer renewed");
}

#[test]
fn a_replay_without_a_parameter_that_looked_like_a_credential_proves_nothing() {
    let site = Site::new();
    let service = http_service(&site, "log");
    let proxy = proxy(&site, &service, "--replay --replay-header 'Authorization: Bearer replays'");
    for (request, name) in [("POST /dear", "plain"), ("POST /dear?key=price", "keyed")] {
        call(
            &proxy,
            request,
            SIGNED,
            &json!([{"name": name, "price": 200}, {"name": "cheap", "price": 1}]).to_string(),
        );
    }
    site.wait_for("op", 2);
    for (position, is_sure) in [(1, true), (2, false)] {
        let answer = site.bash(&format!("ask why op:{position} --verify")).output().unwrap().stdout;
        let answer: Value = serde_json::from_slice(&answer).unwrap();
        assert!(answer["complete"] == is_sure && answer["minimal"] == is_sure, "{answer}");
        assert_eq!(warnings(&answer).contains(&"redacted"), !is_sure);
    }
}

#[test]
fn capture_goes_on_in_a_new_run_after_its_run_is_deleted() {
    let site = Site::new();
    let service = http_service(&site, "log");
    let proxy = proxy(&site, &service, "2>errors");
    call(&proxy, "GET /stock?item=before", "", "");
    site.wait_for("op", 1);
    site.sh("ask delete --run r");
    let kept = eventually("a new run", || {
        call(&proxy, "GET /stock?item=after", "", "");
        Some(site.bash("ask records in").output().unwrap().stdout).filter(|records| !records.is_empty())
    });
    assert!(!String::from_utf8_lossy(&kept).contains("before"));
    assert!(site.folder.read("errors").contains("has been deleted"));
}

#[test]
fn no_credential_is_kept_from_within_a_url() {
    let site = Site::new();
    let service = http_service(&site, "log");
    let mut proxy = proxy(&site, &service, &format!("--collector {NOBODY} --keep-header referer 2>/dev/null"));
    let request = "GET /stock;jsessionid=hunter2?db=pg://me:hunter2@db&next=%2Fa%3Ftoken%3Dhunter2;password=hunter2";
    call(&proxy, request, "referer: https://shop/cart?session=hunter2&n=1\n", "");
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.0.wait().unwrap().success());
    site.sh("grep -rqF '/stock?db=pg://db&next=%2Fa' spool && grep -rqF 'cart?n=1' spool && ! grep -r hunter2 spool");

    let start = "prober-sidecar proxy --operator op --input in --listen 127.0.0.1:0";
    let said = site.sh(&format!("export PROBER_UPSTREAM=http://me:hunter2@shop; {start} --help; ! {start} 2>&1"));
    assert!(said.contains("--upstream is not a service's URL") && !said.contains("hunter2"), "{said}");
}

#[test]
fn a_replay_that_the_service_refuses_is_no_evidence() {
    let site = Site::new();
    let service = http_service(&site, "log");
    let proxy = proxy(&site, &service, "--replay ");
    call(&proxy, "POST /dear", SIGNED, &json!(items()).to_string());
    site.wait_for("op", 2);
    let answer = site.why("op item8 --verify");
    assert!(warnings(&answer).contains(&"replay_failed") && answer.to_string().contains("--replay-header"), "{answer}");
}

#[test]
fn streams_and_upgrades_pass_as_they_come_and_outlast_a_signal() {
    let site = Site::new();
    let service = http_service(&site, "log");
    let mut proxy = proxy(&site, &service, "");
    let mut upgraded = connect(&proxy, "GET / HTTP/1.1\nconnection: upgrade\nupgrade: echo");
    read_until(&mut upgraded, "\r\n\r\n");
    upgraded.write_all(b"ping\n").unwrap();
    read_until(&mut upgraded, "ping\n");

    let mut stream = connect(&proxy, "POST /echo HTTP/1.1\ntransfer-encoding: chunked");
    for record in ["{\"n\":1}\n", "{\"n\":2}\n"] {
        write!(stream, "8\r\n{record}\r\n").unwrap();
        read_until(&mut stream, record);
        if record.contains('1') {
            proxy.process.signal(Signal::TERM);
            eventually("it to stop listening", || TcpStream::connect(&proxy.address).err());
        }
    }
    stream.write_all(b"0\r\n\r\n").unwrap();
    read_until(&mut stream, "0\r\n\r\n");
    assert!(proxy.process.0.wait().unwrap().success());
    assert_eq!(site.lines("op"), ["{\"n\":1}", "{\"n\":2}"]);
}

#[test]
fn a_body_over_the_limit_passes_and_a_dead_service_is_a_bad_gateway() {
    let site = Site::new();
    let mut service = http_service(&site, "log");
    let proxy = proxy(&site, &service, "");
    assert_eq!(call(&proxy, "POST /size", "", &"x".repeat(70_000_000)), ("200".into(), "70000000".into()));
    assert_eq!(site.wait_for("op", 1).gaps, 1);
    service.process.kill();
    assert_eq!(call(&proxy, "GET /stock", "", "").0, "502");
}

#[test]
fn masks_and_traces_apply_to_calls() {
    let site = Site::new();
    let service = http_service(&site, "log");
    let proxy = proxy(&site, &service, "--redact name,dear");
    let trace = "0af7651916cd43dd8448eb211c80319c";
    let headers = format!("{SIGNED}traceparent: 00-{trace}-b7ad6b7169203331-01\n");
    assert!(call(&proxy, "POST /dear", &headers, &json!(items()).to_string()).1.contains("item8"));
    site.wait_for("op", 2);
    assert!(![site.lines("in"), site.lines("op")].concat().concat().contains("item"));
    assert!(site.folder.read("log").contains(trace));
    assert_eq!(site.sh(&format!("ask records op --trace-id {trace}")).lines().count(), 2);
}

#[test]
fn grpc_calls_of_every_kind_pass_and_replay() {
    for (mode, flags, has_fields) in
        [("reflect", "", true), ("plain", "--descriptor-set shop.pb", true), ("plain", "", false)]
    {
        let site = Site::new();
        let services = checkout().join("tests/proxy").display().to_string();
        let outputs = "--python_out=. --grpc_python_out=. --include_imports -o shop.pb";
        site.sh(&format!("python3 -m grpc_tools.protoc -I '{services}' {outputs} shop.proto"));
        let service = start(&site, &format!("python3 $SERVICES/grpc_service.py {mode}"));
        let proxy = proxy(&site, &service, &format!("--replay {flags}"));
        let results = |server: &Server| {
            site.sh(&format!("PYTHONPATH=. python3 '{services}/grpc_service.py' call {}", server.address))
        };
        let direct = results(&service);
        assert!(direct.contains("OIL") && direct.contains("INVALID_ARGUMENT no name"), "{direct}");
        assert_eq!(results(&proxy), direct);

        site.wait_for("in", 24);
        let priced = site.why("op tea");
        assert_eq!(priced["steps"][0]["method"], "io");
        if has_fields {
            assert_eq!(priced["target"]["value"], json!({"name": "tea", "price": 9.5, "code": (1u64 << 60) + 1}));
        } else {
            assert_eq!(first_set(&priced), ["\n\u{3}tea"]);
        }
        for (target, source) in [("'item 13'", "item 13"), ("OIL", "oil")] {
            let answer = site.why(&format!("op {target} --verify"));
            let set = first_set(&answer);
            assert!(set.len() == 1 && set[0].to_string().contains(source) && answer["minimal"] == true, "{answer}");
        }
    }
}

#[test]
fn equal_replies_are_linked_by_their_trace_and_else_said_to_be_a_guess() {
    for is_traced in [true, false] {
        let site = Site::new();
        let service = http_service(&site, "log");
        let first = proxy(&site, &service, "");
        let own = format!("--operator next --input op --listen 127.0.0.1:0 --upstream http://{}", service.address);
        let second = start(&site, &format!("prober-sidecar proxy {own} --flush-interval 20ms"));
        let trace =
            |id: u8| if is_traced { format!("traceparent: 00-{id:032}-b7ad6b7169203331-01\n") } else { String::new() };
        let replies = [(1, "ann"), (2, "bob")].map(|(id, who)| call(&first, "POST /size", &trace(id), who).1);
        for id in [2, 1] {
            call(&second, "POST /size", &trace(id), &replies[usize::from(id) - 1]);
        }
        ["op", "next"].into_iter().for_each(|dataset| drop(site.wait_for(dataset, 2)));
        let answer = site.why("next:1");
        match is_traced {
            true => assert_eq!((first_set(&answer), warnings(&answer)), (vec![json!("bob")], vec![])),
            false => assert_eq!(warnings(&answer), ["shared_copies"]),
        }
    }
}
