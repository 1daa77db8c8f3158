//! Tokens and certificates change while everything runs, and a secret in a URL is never kept or shown.

use prober_proto::client::{Credentials, Dialer};
use prober_tests::{
    Collector, Process, Scratch, eventually,
    sender::{Sender, open},
    warnings,
};

fn tokens(names: &[&str]) -> String {
    let rest = "rights = ['capture', 'read', 'replay']\npipelines = ['*']";
    names.iter().map(|name| format!("[[tokens]]\nname = '{name}'\ntoken = '{name:-<16}'\n{rest}\n")).collect()
}

const OPERATOR: &str = "--pipeline p --operator upper -- tr a-z A-Z";

/// Runs `upper` on one word, and then serves its replays.
fn replica(collector: &Collector, flags: &str) -> Process {
    let (here, flags) = (&collector.folder, format!("--collector {} {flags}", collector.url));
    here.sh(&format!("echo a | prober-sidecar wrap {flags} --run r --input words {OPERATOR}"));
    Process::spawn(here.command("sh").args(["-c", &format!("exec prober-sidecar replay {flags} {OPERATOR}")]))
}

/// Waits until a question is answered by replay, or is not.
fn await_replays(collector: &Collector, flags: &str, are_served: bool) {
    let question = format!("prober why upper:1 --fresh --json --pipeline p --collector {} {flags}", collector.url);
    let is_served = || !warnings(&collector.folder.json(&question)[0]).contains(&"replay_unavailable");
    eventually("a change in who serves replays", || (is_served() == are_served).then_some(()));
}

#[test]
fn tokens_are_added_revoked_and_replaced_without_a_restart() {
    let folder = Scratch::new();
    folder.write("tokens.toml", tokens(&["old", "asker"]));
    folder.write("token", "old-------------\n");
    let collector = Collector::start_in(folder, &["--tokens", "tokens.toml"]);
    let (here, asker) = (&collector.folder, "--token=asker-----------");
    let admits = |flags: &str| {
        here.try_sh(&format!("prober runs --pipeline p --collector {} {flags}", collector.url)).status.success()
    };
    let _replica = replica(&collector, "--token-file token");
    await_replays(&collector, asker, true);

    for unusable in ["[[tokens]]\nname = ", "", "tokens = []"] {
        here.write("tokens.toml", unusable);
        assert_eq!([admits("--token-file <(cat token)"), admits("")], [true, false], "{unusable}");
    }
    assert!(here.read("log").contains("the old setting stays in use"));

    here.write("tokens.toml", tokens(&["new", "asker"]));
    assert_eq!([admits("--token-file token"), admits("--token=new-------------")], [false, true]);
    await_replays(&collector, asker, false);
    here.write("token", "new-------------\n");
    await_replays(&collector, asker, true);
}

#[test]
fn a_sidecar_whose_token_is_refused_says_so_once_while_it_runs() {
    let folder = Scratch::new();
    folder.write("tokens.toml", tokens(&["right"]));
    folder.write("token", "wrong-----------\n");
    folder.write("errors", "");
    let collector = Collector::start_in(folder, &["--tokens", "tokens.toml"]);
    let (here, url) = (&collector.folder, &collector.url);
    let script = format!(
        "echo a | prober-sidecar wrap --collector {url} --token-file token --flush-deadline 100s --spool spool \
         --pipeline p --run r --operator op --input in -- sh -c 'cat; until [ -e end ]; do sleep 0.05; done' 2>errors"
    );
    let mut sidecar = Process::spawn(here.command("sh").args(["-c", &script]));
    eventually("a warning", || here.read("errors").contains("refuses this sidecar").then_some(()));
    here.sh("echo right----------- >next; mv next token; touch end");
    assert!(sidecar.0.wait().unwrap().success());
    assert_eq!(here.read("errors").lines().count(), 1, "{}", here.read("errors"));
    assert!(here.sh(&format!("prober records op --pipeline p --collector {url} --token-file token")).contains('a'));
}

#[tokio::test]
async fn a_capture_stream_answers_heartbeats_until_its_token_is_revoked() {
    let folder = Scratch::new();
    folder.write("tokens.toml", tokens(&["old"]));
    let collector = Collector::start_in(folder, &["--tokens", "tokens.toml"]);
    let dialer = Dialer::new(&collector.url, &Credentials::with_token("old-------------")).unwrap();
    let mut sender = Sender::open(dialer.connect().await.unwrap(), open("p", "r", "words", &[])).await.unwrap();
    sender.blocks([]).await.unwrap();
    sender.heartbeat().await.unwrap();
    assert_eq!(sender.acknowledged, 1);

    collector.folder.write("tokens.toml", tokens(&["new"]));
    for _ in 0..1200 {
        if let Err(refusal) = sender.heartbeat().await {
            return assert_eq!(refusal.code(), tonic::Code::Unauthenticated);
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    panic!("the stream outlived its token");
}

#[test]
fn certificates_are_replaced_at_both_ends_without_a_restart() {
    let folder = Scratch::new();
    folder.sh("
        key='-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'
        for age in old new; do
          mkdir $age; cd $age; openssl req -x509 $key -subj /CN=$age -keyout ca.key -out ca.pem
          openssl req -x509 $key -subj /CN=leaf -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE; cd ..
        done; cp -r old server; cp -r old client");
    let flags = ["--tls-cert", "server/own.pem", "--tls-key", "server/own.key", "--tls-client-ca", "server/ca.pem"];
    let mut collector = Collector::start_in(folder, &flags);
    let from = |it: &str| format!("--tls-ca {it}/ca.pem --tls-client-cert {it}/own.pem --tls-client-key {it}/own.key");
    let _replica = replica(&collector, &from("client"));
    await_replays(&collector, &from("old"), true);

    let here = &collector.folder;
    let admitted = || {
        ["old", "new"].map(|age| {
            let grpc = here.try_sh(&format!("prober runs --pipeline p --collector {} {}", collector.url, from(age)));
            let options = format!("-CAfile {age}/ca.pem -cert {age}/own.pem -key {age}/own.key -verify_return_error");
            let http = here.try_sh(&format!("openssl s_client -connect {} {options}", &collector.http_url[8..]));
            assert_eq!(grpc.status.success(), http.status.success(), "{grpc:?} {http:?}");
            grpc.status.success()
        })
    };
    here.sh("cp new/own.pem server");
    assert_eq!(admitted(), [true, false], "a certificate waits for its key");
    here.sh("cp new/* server");
    assert_eq!(admitted(), [false, true]);

    here.sh("cp new/* client");
    // That makes the sidecar dial again.
    collector.restart();
    await_replays(&collector, &from("new"), true);
}

#[test]
fn a_secret_in_the_collectors_url_is_neither_shown_nor_spooled() {
    let (mut collector, here) = (Collector::start(&[]), Scratch::new());
    let address = collector.url["http://".len()..].to_owned();
    collector.process.kill();
    let urls = ["http://app:MADEUP@HOST", "MADEUP@HOST", "http://HOST/?token=a@MADEUP", "http://app:MADEUP/x@HOST"];
    let urls = urls.map(|url| url.replace("HOST", &address));
    for (run, url) in urls.iter().chain([&"ftp://app:MADEUP@host".into()]).enumerate() {
        let wrap = format!("echo a | prober-sidecar wrap --run r{run} --input words {OPERATOR}");
        let others = "prober runs --pipeline p; prober runs --help; prober-sidecar wrap --help";
        here.try_sh(&format!("export PROBER_COLLECTOR='{url}'; {{ {wrap}; {others}; }} >>said 2>&1"));
    }
    assert!(here.read("said").contains(&format!("cannot reach the collector at http://{address} ")));
    assert_eq!(here.sh("grep -rla MADEUP . || true"), "");

    collector.restart();
    here.sh(&format!("prober-sidecar flush --collector '{}'", urls[0]));
    assert_eq!(here.json(&format!("prober runs --json --pipeline p --collector {address}")).len(), urls.len());
}
