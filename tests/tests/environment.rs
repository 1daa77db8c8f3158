//! What captures and replicas tell the collector of their environment.

mod stored;

use prober_proto::v1::{
    AttachRequest, AttachResponse, Environment,
    attach_request::Part,
    replay_service_server::{ReplayService, ReplayServiceServer},
};
use prober_tests::Process;
use stored::{Site, block_on};
use tokio::{net::TcpListener, sync::mpsc};
use tokio_stream::wrappers::TcpListenerStream;
use tonic::{Request, Response, Status, Streaming, transport::Server};

/// Stands for a collector, and hands on the environment of each offer.
struct Offers(mpsc::UnboundedSender<Option<Environment>>);

#[tonic::async_trait]
impl ReplayService for Offers {
    type AttachStream = tokio_stream::Pending<Result<AttachResponse, Status>>;

    async fn attach(&self, request: Request<Streaming<AttachRequest>>) -> Result<Response<Self::AttachStream>, Status> {
        if let Some(AttachRequest { part: Some(Part::Offer(offer)) }) = request.into_inner().message().await? {
            self.0.send(offer.environment).unwrap();
        }
        Ok(Response::new(tokio_stream::pending()))
    }
}

/// What a replica with these flags offers.
fn offered(site: &Site, setup: &str, flags: &str) -> Environment {
    block_on(async {
        let (listener, (sender, mut offers)) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), mpsc::unbounded_channel());
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server = Server::builder().add_service(ReplayServiceServer::new(Offers(sender)));
        tokio::spawn(server.serve_with_incoming(TcpListenerStream::new(listener)));
        let script = format!("{setup} exec prober-sidecar replay --collector {url} --operator op {flags}");
        let _replica = Process::spawn(&mut site.bash(&script));
        let offer = tokio::time::timeout(std::time::Duration::from_secs(120), offers.recv()).await;
        offer.expect("an offer").flatten().expect("an environment")
    })
}

fn stored(site: &Site, dataset: &str) -> Option<Environment> {
    site.dataset(dataset).operator.unwrap().environment
}

/// What `wrap` with these flags reports, in a run of its own.
fn captured(site: &Site, setup: &str, flags: &str) -> Environment {
    site.sh(&format!("{setup} wrap op --run r{} --input in {flags} </dev/null", fastrand::u64(..)));
    stored(site, "op").expect("an environment")
}

#[test]
fn the_digest_follows_what_bears_on_a_program_and_nothing_else() {
    let site = Site::new();
    site.folder.write("other/key", "secret");
    let usual = captured(&site, "", "-- cat");
    assert_eq!(offered(&site, "", "-- cat"), usual);
    let fresh_shell = "cd other; cd ..; SHLVL=7 TERM=vt52 SSH_TTY=9 TMUX_PANE=%1 HOSTNAME=pod-2 PROBER_LOG=error";
    assert_eq!(offered(&site, fresh_shell, "-- cat"), usual);
    for (setup, flags) in
        [("TERMS=1", "-- cat"), ("cd other;", "-- cat"), ("", "-- cat -"), ("", "--redact-key-file other/key -- cat")]
    {
        let changed = captured(&site, setup, flags);
        assert_ne!(changed.digest, usual.digest, "{setup} {flags}");
        assert_eq!(offered(&site, setup, flags), changed, "{setup} {flags}");
    }
    assert_ne!(offered(&site, "PROBER_PIPELINE=q", "-- cat").digest, usual.digest);
}

#[test]
fn variables_that_are_declared_named_or_set_the_locale_are_listed_without_their_values() {
    let site = Site::new();
    site.folder.write("op.sh", "cat # $IN_SCRIPT $NEVER_SET $PWD $PART_OF_A_WORD");
    let listed = |limit: &str| {
        let setup = format!(
            "unset LANG ${{!LC_@}}; TZ=UTC LC_TIME=C IN_SCRIPT=hunter2 IN_COMMAND={limit} PART=1 UNNAMED=1 EMPTY= HOSTNAME=h"
        );
        captured(&site, &setup, "--env EMPTY,UNSET,HOSTNAME -- sh op.sh IN_COMMAND").variables
    };
    let (before, after) = (listed("1"), listed("2"));
    let seen: Vec<_> = before.iter().map(|one| (&*one.name, one.required, one.digest != 0)).collect();
    let wanted = [
        ("EMPTY", true, true),
        ("HOSTNAME", true, true),
        ("IN_COMMAND", false, true),
        ("IN_SCRIPT", false, true),
        ("LC_TIME", false, true),
        ("TZ", false, true),
        ("UNSET", true, false),
    ];
    assert_eq!(seen, wanted);
    let changed: Vec<_> = before.iter().zip(&after).filter(|(was, is)| was != is).map(|(was, _)| &*was.name).collect();
    assert_eq!(changed, ["IN_COMMAND"]);
    assert!(before.iter().all(|one| one.digest <= 0xffff) && !format!("{before:?}").contains("hunter2"));
}

#[test]
fn a_pipeline_file_gives_one_environment_from_any_folder() {
    let site = Site::new();
    let pipeline = "name = 'p'\n[sources.in]\npath = 'in.txt'\n[operators.op]\ninputs = ['in']\ncommand = 'cat'\n";
    site.folder.write("shop/pipeline.toml", format!("{pipeline}env = ['LIMIT']\n"));
    site.folder.write("shop/in.txt", "a\n");
    let replica = offered(&site, "cd shop; LIMIT=3", "--env LIMIT -- sh -c cat");
    assert!(replica.variables.iter().any(|one| one.name == "LIMIT" && one.required));
    for (run, start) in
        ["cd shop; prober", "prober -f shop", "ln -s shop link; cd tmp; prober -f ../link"].iter().enumerate()
    {
        site.sh(&format!("export LIMIT=3; {start} run --run r{run} --collector $PROBER_COLLECTOR"));
        assert_eq!((stored(&site, "op").as_ref(), stored(&site, "in")), (Some(&replica), None), "{start}");
    }
}

#[test]
fn a_replica_that_cannot_give_an_exact_view_says_so_in_its_digest() {
    let site = Site::new();
    site.folder.write("in.txt", "a\n");
    let flags = "--input in=in.txt -- cat in.txt";
    site.sh(&format!("wrap op {flags}"));
    let capture = stored(&site, "op").unwrap();
    assert_eq!(offered(&site, "rm in.txt;", flags), capture);
    let traced = r#"exec() { builtin exec strace -D -f -o /dev/null -e trace=none "$@"; };"#;
    assert_ne!(offered(&site, traced, flags).digest, capture.digest);
}

#[test]
fn a_bad_name_is_refused_with_the_remedy() {
    let site = Site::new();
    let refusal = |script: &str| {
        let output = site.bash(script).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{script}");
        String::from_utf8(output.stderr).unwrap()
    };
    let said = refusal("wrap op --input in --env KEY=hunter2 -- cat");
    assert!(said.contains("write `KEY` alone") && !said.contains("hunter2"), "{said}");
    for name in ["$LIMIT", "1ST", ""] {
        let operator = format!("[operators.op]\ninputs = ['in']\ncommand = 'cat'\nenv = ['{name}']\n");
        site.folder.write("pipeline.toml", format!("name = 'p'\n[sources.in]\npath = 'in.txt'\n{operator}"));
        let said = refusal("prober run");
        assert!(said.contains("cannot name a variable") && said.contains("pipeline.toml:7"), "{said}");
    }
}
