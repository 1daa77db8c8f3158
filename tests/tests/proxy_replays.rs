//! A replay through the proxy is the call that was captured, and only an answer to that call is evidence.

mod proxy_rig;
mod stored;

use std::{
    io::Write,
    sync::mpsc::{Receiver, channel},
    thread,
};

use prober_tests::warnings;
use proxy_rig::{Played, proxy_to};
use serde_json::{Value, json};
use stored::{Site, first_set};

const TARGET: &str = "/echo?q=\"a\"&r=<é>";

fn reply(status: &str, fields: &str, body: &str) -> String {
    format!("HTTP/1.1 {status}\r\n{fields}content-length: {}\r\n\r\n{body}", body.len())
}

/// Echoes each live call, and answers replays as it is told. Gives its URL, and the heads of the replays.
fn service(answer: impl Fn(&str) -> String + Send + 'static) -> (String, Receiver<String>) {
    let (service, (replays, heads)) = (Played::new(), channel());
    let url = service.url();
    thread::spawn(move || {
        loop {
            let mut end = service.accept();
            let head = end.read_until("\r\n\r\n");
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
            let body = String::from_utf8(end.read(length.parse().unwrap())).unwrap();
            let is_replay = head.contains("prober-replay");
            let _ = is_replay.then(|| replays.send(head));
            let _ = end.0.write_all(if is_replay { answer(&body) } else { reply("200 OK", "", &body) }.as_bytes());
        }
    });
    (url, heads)
}

/// Makes a call of three records, and asks about the second.
fn verify(upstream: &str, flags: &str) -> Value {
    let site = Site::new();
    let proxy = proxy_to(&site, upstream, &format!("--replay {flags}"));
    let mut client = proxy.connect();
    client.send(format!("POST {TARGET} HTTP/1.1\r\nHost: shop.example:81\r\ncontent-length: 7\r\n\r\n[1,2,3]"));
    client.read_until("[1,2,3]");
    site.wait_for("op", 3);
    site.why("op:2 --verify")
}

#[test]
fn a_replay_has_the_host_and_the_target_of_its_call_and_takes_any_reply() {
    let many: String = (0..300).map(|number| format!("x-{number}: 1\r\n")).collect();
    let (url, heads) = service(move |body| format!("HTTP/1.1 103 Hints\r\n\r\n{}", reply("200 OK", &many, body)));
    for (flags, host) in [("", "shop.example:81"), ("--replay-header 'Host: copy.example'", "copy.example")] {
        let answer = verify(&url, flags);
        assert_eq!((first_set(&answer), &answer["minimal"]), (vec![json!("2")], &json!(true)), "{answer}");
        let heads = Vec::from_iter(heads.try_iter());
        assert!(!heads.is_empty());
        for head in heads {
            let hosts = Vec::from_iter(head.lines().filter_map(|line| line.strip_prefix("host: ")));
            assert!(head.starts_with(&format!("POST {TARGET} HTTP/1.1\r\n")) && hosts == [host], "{head}");
        }
    }
}

#[test]
fn an_answer_that_is_not_the_services_work_is_no_evidence() {
    for (answer, cause) in [
        (reply("302 Found", "location: /login\r\n", ""), "HTTP status 302"),
        (reply("202 Accepted", "", "[]"), "HTTP status 202"),
        (reply("200 OK", "content-type: text/html\r\n", "<form>"), "a web page"),
        ("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n[]".into(), "cut off"),
        (reply("200 OK", "content-encoding: gzip\r\n", "[]"), "cannot be read"),
    ] {
        let (url, _heads) = service(move |_| answer.clone());
        let answer = verify(&url, "");
        assert!(warnings(&answer).contains(&"replay_failed") && answer.to_string().contains(cause), "{answer}");
        assert!(answer["minimal"] == false && !warnings(&answer).contains(&"not_reproducible"), "{answer}");
    }
}
