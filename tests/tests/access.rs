//! Who may do what on a real collector: tokens, rights, TLS and private files.

use prober_proto::{
    client::{Connection, Credentials, Dialer},
    v1::{
        self, admin_service_client::AdminServiceClient, attach_request::Part,
        provenance_service_client::ProvenanceServiceClient, replay_service_client::ReplayServiceClient,
    },
};
use prober_tests::{
    Collector, Process, Scratch, eventually,
    sender::{Sender, open},
    warnings,
};
use tonic::Code;
use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_client, server_reflection_request};

const RIGHTS: [&str; 4] = ["capture", "read", "replay", "admin"];

fn token(name: &str) -> String {
    format!("{name:-<32}")
}

/// For each right: a token with only it, a token with all but it, and a token with it on another pipeline.
fn guarded() -> Collector {
    let entry = |name: &str, rights: &[&str], pipeline: &str| {
        format!(
            "[[tokens]]\nname = {name:?}\ntoken = {:?}\nrights = {rights:?}\npipelines = [{pipeline:?}]\n",
            token(name)
        )
    };
    let mut file = entry("root", &RIGHTS, "*") + &entry("elsewhere", &RIGHTS, "other");
    for right in RIGHTS {
        let others: Vec<&str> = RIGHTS.into_iter().filter(|other| *other != right).collect();
        file += &(entry(right, &[right], "*") + &entry(&format!("no-{right}"), &others, "*"));
    }
    let folder = Scratch::new();
    folder.write("tokens.toml", file);
    Collector::start_in(folder, &["--tokens", "tokens.toml"])
}

async fn connect(collector: &Collector, name: Option<&str>) -> Connection {
    let credentials = name.map(|name| Credentials::with_token(token(name))).unwrap_or_default();
    Dialer::new(&collector.url, &credentials).unwrap().connect().await.unwrap()
}

/// Makes a call about the pipeline `shop`, and gives its status.
async fn call(method: &str, connection: Connection) -> Code {
    let (mut ask, mut admin) =
        (ProvenanceServiceClient::new(connection.clone()), AdminServiceClient::new(connection.clone()));
    let run = Some(v1::RunRef { pipeline: "shop".into(), run: "absent".into() });
    let offer = v1::Offer { pipeline: "shop".into(), operator: "op".into(), ..Default::default() };
    let offer = tokio_stream::iter([v1::AttachRequest { part: Some(Part::Offer(offer)) }]);
    let refusal = match method {
        "Capture" => Sender::open(connection, open("shop", "r", "source", &[])).await.err(),
        "Attach" => ReplayServiceClient::new(connection).attach(offer).await.err(),
        "ListPipelines" => ask.list_pipelines(v1::ListPipelinesRequest::default()).await.err(),
        "ListRuns" => ask.list_runs(v1::ListRunsRequest { pipeline: "shop".into(), ..Default::default() }).await.err(),
        "GetRun" => ask.get_run(v1::GetRunRequest { run }).await.err(),
        "ListRecords" => ask.list_records(v1::ListRecordsRequest { run, ..Default::default() }).await.err(),
        "Why" => ask.why(v1::WhyRequest { run, ..Default::default() }).await.err(),
        "WhyNot" => ask.why_not(v1::WhyNotRequest { run, ..Default::default() }).await.err(),
        "Trace" => ask.trace(v1::TraceRequest { run, ..Default::default() }).await.err(),
        "Diff" => ask.diff(v1::DiffRequest { run, since: "r".into(), ..Default::default() }).await.err(),
        "Profile" => ask.profile(v1::ProfileRequest { run, ..Default::default() }).await.err(),
        "Index" => ask.index(v1::IndexRequest { run, ..Default::default() }).await.err(),
        "Stop" => ask.stop(v1::StopRequest::default()).await.err(),
        "DeleteRun" => admin.delete_run(v1::DeleteRunRequest { run }).await.err(),
        "Backup" => admin.backup(v1::BackupRequest {}).await.err(),
        other => panic!("{other} is new, and needs a case here"),
    };
    refusal.map_or(Code::Ok, |status| status.code())
}

#[tokio::test]
async fn every_call_needs_its_right_on_its_pipeline() {
    let collector = guarded();
    let descriptors: prost_types::FileDescriptorSet = prost::Message::decode(prober_proto::DESCRIPTORS).unwrap();
    for service in descriptors.file.iter().flat_map(|file| &file.service) {
        let right = match service.name() {
            "ProvenanceService" => "read",
            "AdminService" => "admin",
            _ => "capture",
        };
        for method in service.method.iter().map(|method| method.name()) {
            let code = async |name: Option<&str>| call(method, connect(&collector, name).await).await;
            assert_eq!(code(None).await, Code::Unauthenticated, "{method}");
            assert_eq!(code(Some("unknown")).await, Code::Unauthenticated, "{method}");
            assert_eq!(code(Some(&format!("no-{right}"))).await, Code::PermissionDenied, "{method}");
            let names_no_pipeline = ["ListPipelines", "Stop"].contains(&method);
            assert_eq!(code(Some("elsewhere")).await == Code::PermissionDenied, !names_no_pipeline, "{method}");
            assert!([Code::Ok, Code::NotFound].contains(&code(Some(right)).await), "{method}");
        }
    }
    let mut outsider = ProvenanceServiceClient::new(connect(&collector, Some("elsewhere")).await);
    assert_eq!(outsider.list_pipelines(v1::ListPipelinesRequest::default()).await.unwrap().into_inner().pipelines, []);
}

#[tokio::test]
async fn health_is_open_and_reflection_is_not() {
    let collector = guarded();
    let mut health = tonic_health::pb::health_client::HealthClient::new(connect(&collector, None).await);
    let status = health.check(tonic_health::pb::HealthCheckRequest::default()).await.unwrap().into_inner().status();
    assert_eq!(status, tonic_health::pb::health_check_response::ServingStatus::Serving);

    let list = server_reflection_request::MessageRequest::ListServices(String::new());
    let list =
        || tokio_stream::iter([ServerReflectionRequest { host: String::new(), message_request: Some(list.clone()) }]);
    let reflect = async |name| {
        server_reflection_client::ServerReflectionClient::new(connect(&collector, name).await)
            .server_reflection_info(list())
            .await
    };
    assert_eq!(reflect(None).await.unwrap_err().code(), Code::Unauthenticated);
    let listed = reflect(Some("read")).await.unwrap().into_inner().message().await.unwrap();
    assert!(format!("{listed:?}").contains("prober.v1.ProvenanceService"));
}

#[test]
fn reading_does_not_cause_executions() {
    let (collector, here) = (guarded(), Scratch::new());
    let flags = |name: &str| format!("--collector {} --token={} --pipeline shop", collector.url, token(name));
    let operator = "--operator upper -- sh -c 'echo >>calls; tr a-z A-Z'";
    here.sh(&format!("printf 'a\\nb\\n' | prober-sidecar wrap {} --run r --input words {operator}", flags("capture")));
    let _replica = Process::spawn(
        here.command("sh").args(["-c", &format!("exec prober-sidecar replay {} {operator}", flags("capture"))]),
    );
    let why = |name: &str| here.json(&format!("prober why upper:2 --json {}", flags(name))).remove(0);

    let answer = why("read");
    assert_eq!(
        (&answer["complete"], warnings(&answer), here.read("calls").len()),
        (&false.into(), vec!["replay_unavailable"], 1)
    );
    eventually("an answer by replay", || (why("root")["complete"] == true).then_some(()));
    assert_eq!(why("read")["complete"], true, "what is remembered needs no right");
}

#[test]
fn wrong_settings_stop_the_collector_with_a_remedy() {
    let here = Scratch::new();
    here.write("short.toml", "[[tokens]]\nname = 'ci'\ntoken = 'abc'\nrights = []\npipelines = []\n");
    here.write("broken.toml", "[[tokens]]\nname = 'ci'\ntoken = secret-secret-secret\n");
    here.write("junk.pem", "junk");
    for (flags, remedy) in [
        ("--listen 0.0.0.0:0 --http 127.0.0.1:0", "--insecure"),
        ("--listen 127.0.0.1:0 --http 0.0.0.0:0", "--insecure"),
        ("--tokens short.toml", "at least 16"),
        ("--tokens broken.toml", "line 3"),
        ("--tokens absent.toml", "absent.toml"),
        ("--tls-cert junk.pem --tls-key junk.pem", "in PEM"),
    ] {
        let output = here.try_sh(&format!("timeout 20 prober-collector {flags}"));
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && stderr.contains(remedy) && !stderr.contains("secret"),
            "{flags}: {stderr}"
        );
    }
}

#[test]
fn mutual_tls_admits_only_its_own_clients_on_both_ports() {
    let folder = Scratch::new();
    folder.sh("
        key='-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2'
        for ca in ca rogue; do openssl req -x509 $key -subj /CN=$ca -keyout $ca.key -out $ca.pem; done
        for pair in server:ca client:ca stranger:rogue; do
          openssl req -x509 $key -subj /CN=${pair%:*} -keyout ${pair%:*}.key -out ${pair%:*}.pem \
            -CA ${pair#*:}.pem -CAkey ${pair#*:}.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE
        done");
    let flags = ["--tls-cert", "server.pem", "--tls-key", "server.key", "--tls-client-ca", "ca.pem"];
    let collector = Collector::start_in(folder, &flags);
    let (here, url) = (&collector.folder, &collector.url);
    let as_client = |name: &str| format!("--tls-ca ca.pem --tls-client-cert {name}.pem --tls-client-key {name}.key");
    let wrap = "--pipeline p --run r --operator copy --input words -- cat";
    here.sh(&format!("echo hello | prober-sidecar wrap --collector {url} {} {wrap}", as_client("client")));
    let records = |flags: &str| here.try_sh(&format!("prober records copy --collector {url} --pipeline p {flags}"));
    assert!(String::from_utf8_lossy(&records(&as_client("client")).stdout).contains("hello"));
    for flags in [&as_client("stranger"), "--tls-ca ca.pem", &as_client("client").replace("ca.pem", "rogue.pem")] {
        assert_eq!(records(flags).status.code(), Some(1), "{flags}");
    }

    here.write(
        "get.py",
        "import ssl, sys, urllib.request
context = ssl.create_default_context(cafile='ca.pem')
context.verify_flags = ssl.VERIFY_DEFAULT
for name in sys.argv[2:]: context.load_cert_chain(name + '.pem', name + '.key')
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
print(opener.open(sys.argv[1]).read())",
    );
    let get = format!("python3 get.py {}/metrics", collector.http_url);
    assert!(here.sh(&format!("{get} client")).contains("prober_records_total"));
    assert!(!here.try_sh(&get).status.success() && !here.try_sh(&format!("{get} stranger")).status.success());
}

#[test]
fn stores_are_private_to_their_owner() {
    let collector = Collector::start(&[]);
    let here = &collector.folder;
    here.write("words.txt", "a\n");
    here.write(
        "pipeline.toml",
        "name = 'p'\n[sources.words]\npath = 'words.txt'\n[operators.copy]\ninputs = ['words']\ncommand = 'cat'\n",
    );
    here.sh(&format!("umask 0; prober run; prober run --collector {}", collector.url));
    assert!(here.sh("find data .prober -type f | wc -l").trim().parse::<u32>().unwrap() > 10);
    assert_eq!(here.sh("find data .prober/store .prober/*.* -perm /077; find .prober -maxdepth 0 -perm /077"), "");
}
