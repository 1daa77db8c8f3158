//! A call that goes on is recorded as it goes, and answers about it reach across its parts.

mod proxy_rig;
mod stored;

use prober_proto::v1::{self, Batch, Call, Part, Positions};
use prober_tests::{
    ids,
    sender::{self, Sender, block},
    warnings,
};
use proxy_rig::{End, Played, Server, proxy_to};
use serde_json::{Value, json};
use stored::{Site, block_on, first_set};

fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}

/// A short call, whose records come between those of a long one.
fn interrupt(service: &Played, proxy: &Server) {
    let (mut client, mut end) = service.behind(proxy);
    client.pass(&mut end, "POST / HTTP/1.1\r\ncontent-length: 5\r\n\r\nshort");
    end.pass(&mut client, "HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nSHORT");
}

/// A call of JSON Lines in both directions.
fn open(service: &Played, proxy: &Server) -> (End, End) {
    let (mut client, mut end) = service.behind(proxy);
    let fields = "content-type: application/x-ndjson\r\ntransfer-encoding: chunked\r\n\r\n";
    client.pass(&mut end, format!("POST /sum HTTP/1.1\r\n{fields}"));
    end.pass(&mut client, format!("HTTP/1.1 200 OK\r\n{fields}"));
    (client, end)
}

fn trace(site: &Site, record: &str) -> Value {
    serde_json::from_str(&site.sh(&format!("ask trace {record} || true"))).unwrap()
}

#[test]
fn events_can_be_asked_about_while_their_stream_is_open() {
    let (site, service) = (Site::new(), Played::new());
    let mut proxy = proxy_to(&site, &service.url(), "");
    let (mut client, mut end) = service.behind(&proxy);
    client.pass(&mut end, "GET /prices HTTP/1.1\r\n\r\n");
    end.pass(&mut client, "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\ndata: {\"tea\": 1}\n\ndata: {\"j");
    site.wait_for("op", 1);
    // More calls than are looked at one by one.
    (0..100).for_each(|_| interrupt(&service, &proxy));
    site.wait_for("op", 101);
    end.pass(&mut client, "am\": 2}\n\n");
    site.wait_for("op", 102);

    let answer = site.why("op jam");
    assert_eq!((&answer["target"]["value"], warnings(&answer)), (&json!({"jam": 2}), vec![]), "{answer}");
    assert_eq!(first_set(&answer), [json!({"method": "GET", "path": "/prices"})]);
    assert_eq!(ids(&trace(&site, "in:1")["lost"]), ["op:1", "op:102"]);
    drop(client);
    assert!(end.is_closed());
    drop(end);
    proxy.stop();
    assert_eq!((site.dataset("in").records, site.dataset("op").gaps), (101, 0));
}

#[test]
fn an_output_rests_on_the_earlier_inputs_of_its_own_call() {
    let (site, service) = (Site::new(), Played::new());
    let mut proxy = proxy_to(&site, &service.url(), "");
    let (mut client, mut end) = open(&service, &proxy);
    for (round, (input, sum)) in (0..).zip([(1, 1001), (2, 1003), (4, 1007)]) {
        client.pass(&mut end, chunk(&format!("{input}\n")));
        end.pass(&mut client, chunk(&format!("{sum}\n")));
        site.wait_for("op", 2 * round + 1);
        interrupt(&service, &proxy);
        site.wait_for("op", 2 * round + 2);
    }
    assert_eq!(first_set(&site.why("op 1003")), ["1", "2"]);
    assert_eq!(first_set(&site.why("op 1007")), ["1", "2", "4"]);

    end.pass(&mut client, chunk("10"));
    drop((end, client));
    proxy.stop();
    assert_eq!((site.lines("op").len(), site.dataset("op").gaps), (6, 1));
}

#[test]
fn a_part_says_when_it_cannot_name_all_that_came_before() {
    let site = Site::new();
    let call = |at: u64, earlier: &[(u64, u64)], unlisted_inputs| {
        let earlier_inputs = earlier.iter().map(|&(first, count)| Positions { first, count }).collect();
        let part = Some(Part { stream: 1, index: at as u32 - 1, is_last: false, earlier_inputs, unlisted_inputs });
        Call { first_input: at, inputs: 1, first_output: at, outputs: 1, part, ..Call::default() }
    };
    // The second part's ranges overlap, and reach beyond its own inputs.
    let calls = vec![call(1, &[], 0), call(2, &[(0, u64::MAX), (1, 1)], 0), call(3, &[(2, 1)], 1)];
    let blocks = vec![block(1, 1, ["a", "b", "c"]), block(0, 1, ["A", "B", "C"])];
    block_on(async {
        let service = v1::Open { has_calls: true, ..sender::open("p", "r", "op", &["in"]) };
        let mut sender = Sender::open(site.collector.connect().await, service).await.unwrap();
        sender.send(Batch { blocks, calls, end: Some(v1::End::default()), ..Batch::default() }).await.unwrap();
    });
    let answer = site.why("op:2");
    assert_eq!((first_set(&answer), &answer["complete"]), (vec![json!("a"), json!("b")], &json!(true)), "{answer}");
    let answer = site.why("op:3 || true");
    assert!(warnings(&answer) == ["window"] && answer["complete"] == false, "{answer}");
}

#[test]
fn a_grpc_stream_is_recorded_and_replayed_while_it_is_open() {
    let site = Site::new();
    let services = prober_tests::checkout().join("tests/proxy").display().to_string();
    site.sh(&format!("python3 -m grpc_tools.protoc -I '{services}' --python_out=. --grpc_python_out=. shop.proto"));
    let service = proxy_rig::start(&site, "python3 $SERVICES/grpc_service.py reflect");
    let proxy = proxy_to(&site, &service.address, "--replay ");
    site.sh("touch names");
    let _client = proxy_rig::start(&site, &format!("python3 $SERVICES/grpc_service.py scan {} names", proxy.address));
    for (count, name) in (1..).zip(["tea", "jam", "oil"]) {
        site.sh(&format!("echo {name} >> names"));
        site.wait_for("op", count);
    }
    assert_eq!(ids(&site.why("op JAM")["sets"][0]), ["in:1", "in:2"]);
    let answer = site.why("op JAM --verify");
    assert_eq!((ids(&answer["sets"][0]), &answer["minimal"]), (vec!["in:2".into()], &json!(true)), "{answer}");
}
