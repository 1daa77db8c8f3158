//! What becomes of connections through the proxy when an end fails or leaves, and under TLS.

mod proxy_rig;
mod stored;

use std::{
    fs,
    io::{ErrorKind, Read, Write},
    net::{TcpListener, TcpStream},
    thread,
    time::Duration,
};

use prober_tests::{eventually, warnings};
use proxy_rig::{Played, make_certificates, proxy_to, start};
use rustix::process::Signal;
use serde_json::json;
use stored::{Site, first_set};

const GET: &str = "GET /stock HTTP/1.1\r\nhost: shop\r\n\r\n";
const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

#[test]
fn a_connection_that_the_service_closes_is_closed_for_its_own_client_alone() {
    let (site, service) = (Site::new(), Played::new());
    let proxy = proxy_to(&site, &service.url(), "2>log");
    let (mut other_client, mut other_end) = service.behind(&proxy);
    for is_racing in [false, true] {
        let (mut client, mut end) = service.behind(&proxy);
        client.pass(&mut end, GET);
        end.pass(&mut client, OK);
        if is_racing {
            client.pass(&mut end, GET);
        }
        drop(end);
        assert!(client.is_closed());
        assert_eq!(site.folder.read("log").contains("before it had answered"), is_racing);
        other_client.pass(&mut other_end, GET);
        other_end.pass(&mut other_client, OK);
    }
}

#[test]
fn a_refusal_reaches_a_client_that_is_still_sending() {
    let (site, service) = (Site::new(), Played::new());
    let proxy = proxy_to(&site, &service.url(), "");
    let refusal = format!("HTTP/1.1 413 Too Large\r\ncontent-length: 9000\r\n\r\n{}", "x".repeat(9000));
    for _ in 0..20 {
        let (mut client, mut end) = service.behind(&proxy);
        client.pass(&mut end, "PUT / HTTP/1.1\r\ncontent-length: 99999999999\r\n\r\n");
        let mut sender = client.0.try_clone().unwrap();
        let sending = thread::spawn(move || while sender.write_all(&[0; 1 << 16]).is_ok() {});
        end.read(1);
        end.send(&refusal);
        drop(end);
        sending.join().unwrap();
        assert_eq!(client.read(refusal.len()), refusal.as_bytes());
    }
}

#[test]
fn a_slow_client_gets_all_that_came_before_a_close_or_a_reset() {
    let (site, service) = (Site::new(), Played::new());
    let proxy = proxy_to(&site, &service.url(), "");
    for is_reset in [false, true] {
        let (mut client, mut end) = service.behind(&proxy);
        client.pass(&mut end, GET);
        // More than the client's system takes for it, so that some waits in the proxy's.
        let reply = format!("HTTP/1.0 200 OK\r\n\r\n{}", "x".repeat(300_000));
        end.send(&reply);
        let queues = format!(":{:04X} 01 00000000:", end.0.peer_addr().unwrap().port());
        eventually("the proxy to have it all", || {
            fs::read_to_string("/proc/net/tcp").unwrap().contains(&queues).then_some(())
        });
        if is_reset {
            // A socket that is closed with something unread sends a reset.
            client.send("\r\n");
            end.0.peek(&mut [0]).unwrap();
        }
        drop(end);
        // As the window updates of HTTP/2 would, these show the proxy that the service has gone.
        for _ in 0..10 {
            client.send("\r\n");
            thread::sleep(Duration::from_millis(10));
        }
        assert!(client.read(reply.len()) == reply.as_bytes());
    }
}

#[test]
fn a_service_that_is_down_is_logged_and_then_found_again() {
    let (site, service) = (Site::new(), Played::new());
    let (url, address) = (service.url(), service.0.local_addr().unwrap());
    drop(service);
    let proxy = proxy_to(&site, &url, "2>log");
    let (mut patient, mut client, mut grpc) = (proxy.connect(), proxy.connect(), proxy.connect());
    client.send("POST / HTTP/1.1\r\ncontent-length: 3\r\n\r\ntea");
    assert!(client.read_until("Bad Gateway\n").starts_with("HTTP/1.1 502") && client.is_closed());
    grpc.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    assert!(grpc.is_closed());
    drop(client);
    site.wait_for("in", 1);
    assert_eq!((site.lines("in"), site.dataset("op").records), (vec!["tea".into()], 0));
    assert_eq!(site.folder.read("log").matches(&format!("{url} did not answer")).count(), 1);

    let service = Played(TcpListener::bind(address).unwrap());
    patient.send(GET);
    assert_eq!(service.accept().read(GET.len()), GET.as_bytes());
}

#[test]
fn a_reply_that_is_cut_off_is_one_gap_which_marks_no_other_call() {
    let (site, service) = (Site::new(), Played::new());
    let mut proxy = proxy_to(&site, &service.url(), "");
    for (item, length) in [("tea", 12), ("jam", 99)] {
        let (mut client, mut end) = service.behind(&proxy);
        client.pass(&mut end, format!("POST / HTTP/1.1\r\ncontent-length: 3\r\n\r\n{item}"));
        end.pass(&mut client, format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n[\"{item}\", 100]"));
        drop(end);
        assert!(client.is_closed());
    }
    proxy.stop();
    assert_eq!((site.lines("op"), site.dataset("op").gaps), (vec!["\"tea\"".into(), "100".into()], 1));
    let whole = site.why("op tea");
    assert_eq!((first_set(&whole), &whole["complete"], warnings(&whole)), (vec![json!("tea")], &json!(true), vec![]));
    let cut = &site
        .folder
        .json(&format!("prober trace in:2 --collector {} --pipeline p --json || true", site.collector.url))[0];
    assert!(warnings(cut).contains(&"gap") && cut["complete"] == false, "{cut}");
}

#[test]
fn at_a_signal_clients_are_sent_elsewhere_and_nothing_looks_whole_that_is_not() {
    let (site, service) = (Site::new(), Played::new());
    let mut proxy = proxy_to(&site, &service.url(), "--drain-deadline 100s");
    let [(mut idle, _kept), (mut client, mut end), (mut grpc, mut grpc_end)] = [(); 3].map(|()| service.behind(&proxy));
    client.pass(&mut end, GET);
    grpc_end.pass(&mut grpc, b"\0\0\0\x04\0\0\0\0\0");
    grpc.pass(&mut grpc_end, b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x02\x01\x05\0\0\0\x01\x82\x84");
    grpc_end.pass(&mut grpc, b"\0\0\x01\x01\x04\0\0\0\x01\x88\0\0\x02\0\0\0\0\0\x01o");
    proxy.process.signal(Signal::TERM);
    assert!(idle.is_closed());

    end.send("HTTP/1.1 200 OK\r\nConnection: keep-alive\r\ncontent-length: 2\r\n\r\nok");
    assert_eq!(client.read_until("ok"), "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 2\r\n\r\nok");
    // GOAWAY waits for the end of the frame that is passing.
    grpc_end.pass(&mut grpc, "k");
    assert_eq!(grpc.read(17), b"\0\0\x08\x07\0\0\0\0\0\x7f\xff\xff\xff\0\0\0\0");
    grpc_end.pass(&mut grpc, b"\0\0\0\0\x01\0\0\0\x01");
    assert!(client.is_closed() && grpc.is_closed() && proxy.process.0.wait().unwrap().success());
    assert_eq!(site.lines("op"), ["ok", "ok"]);

    let mut proxy = proxy_to(&site, &service.url(), "--drain-deadline 0s");
    let (mut client, mut end) = service.behind(&proxy);
    client.pass(&mut end, GET);
    end.pass(&mut client, "HTTP/1.0 200 OK\r\n\r\nhalf of i");
    proxy.stop();
    assert_eq!(client.0.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    assert_eq!((site.lines("op").len(), site.dataset("op").gaps), (2, 1));
}

/// The status of a call by a client that trusts one authority, or nothing if it refuses the proxy.
fn fetch(site: &Site, url: &str, authority: &str) -> String {
    let script = r#"
import http.client, json, ssl, sys
scheme, address = sys.argv[1].split("://")
context = ssl.create_default_context(cafile=sys.argv[2])
context.set_alpn_protocols(["h2", "http/1.1"])
client = http.client.HTTPConnection(address)
if scheme == "https":
    client = http.client.HTTPSConnection(address, context=context)
try:
    client.connect()
except ssl.SSLCertVerificationError:
    sys.exit()
assert scheme == "http" or client.sock.selected_alpn_protocol() != "h2"
items = [{"name": "tea", "price": 500}, {"name": "jam", "price": 5}]
client.request("POST", "/dear", json.dumps(items), {"authorization": "x"})
response = client.getresponse()
response.read()
print(response.status, end="")"#;
    site.sh(&format!("python3 -c '{script}' {url} {authority}.pem"))
}

#[test]
fn the_listeners_certificate_is_replaced_without_a_restart() {
    let site = Site::new();
    make_certificates(&site);
    let service = start(&site, "python3 $SERVICES/http_service.py calls");
    site.sh("cp server.pem own.pem; cp server.key own.key");
    let proxy = proxy_to(&site, &service.address, "--tls-cert own.pem --tls-key own.key 2>log");
    let url = format!("https://{}", proxy.address);
    let statuses = || ["ca", "rogue"].map(|authority| fetch(&site, &url, authority));
    let _silent = TcpStream::connect(&proxy.address).unwrap();
    assert_eq!(statuses(), ["200", ""]);

    site.sh("cp stranger.pem own.pem");
    eventually("a warning", || site.folder.read("log").contains("stays in use").then_some(()));
    assert_eq!(statuses(), ["200", ""]);
    site.sh("cp stranger.key own.key");
    eventually("the new certificate", || (statuses() == ["", "200"]).then_some(()));
    site.wait_for("op", 3);
}

#[test]
fn an_https_service_must_prove_its_name_to_calls_and_to_replays() {
    let site = Site::new();
    make_certificates(&site);
    let service = start(&site, "python3 $SERVICES/http_service.py calls named");
    let upstream = format!("https://{}", service.address);
    let status = |proxy: &proxy_rig::Server| fetch(&site, &format!("http://{}", proxy.address), "ca");
    for flags in ["--upstream-ca ca.pem", "--upstream-ca rogue.pem --upstream-name shop.example"] {
        assert_eq!(status(&proxy_to(&site, &upstream, &format!("{flags} --skip-path / 2>log"))), "502");
        assert!(site.folder.read("log").contains("check --upstream-ca and --upstream-name"));
    }
    assert_eq!(site.folder.read("calls"), "");

    site.sh("cp rogue.pem trusted.pem");
    let flags = "--upstream-ca trusted.pem --upstream-name shop.example --replay --replay-header 'authorization: x'";
    let proxy = proxy_to(&site, &upstream, flags);
    site.sh("cp ca.pem trusted.pem");
    eventually("the new authority", || (status(&proxy) == "200").then_some(()));
    site.wait_for("op", 1);
    let answer = site.why("op tea --verify");
    assert_eq!((first_set(&answer).len(), &answer["minimal"]), (1, &json!(true)), "{answer}");
}

#[test]
fn settings_that_cannot_work_are_refused_with_a_remedy() {
    let site = Site::new();
    make_certificates(&site);
    let free = Played::new().0.local_addr().unwrap();
    for (flags, words) in [
        (&*format!("--upstream localhost:{} --listen {free}", free.port()), "the proxy's own address"),
        ("--upstream ftp://127.0.0.1", "write it as http://"),
        ("--upstream 127.0.0.1:99999", "write it as http://"),
        ("--upstream 127.0.0.1:1 --upstream-ca ca.pem", "write https://"),
        ("--upstream https://127.0.0.1:1 --upstream-ca ca.key", "no certificate was found"),
        ("--upstream https://127.0.0.1:1 --upstream-ca ca.pem --upstream-name 'a b'", "give a host's name"),
        ("--upstream 127.0.0.1:1 --tls-cert server.pem --tls-key stranger.key", "and its own key"),
        ("--upstream 127.0.0.1:1 --tls-cert none.pem --tls-key server.key", "cannot read --tls-cert none.pem"),
    ] {
        let script = format!("timeout 100 prober-sidecar proxy --operator op --input in {flags}");
        let output = site.bash(&script).env("PROBER_PROXY_LISTEN", "127.0.0.1:0").output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && error.contains(words), "{flags}: {error}");
    }
}
