//! `prober-sidecar wrap` changes nothing that its neighbours can see, and captures what passed.

mod stored;

use std::{
    io::{BufRead, BufReader},
    os::unix::process::ExitStatusExt,
    process::Stdio,
};

use prober_proto::v1::State;
use prober_tests::{Process, eventually, ids, warnings};
use rustix::process::Signal;
use serde_json::json;
use stored::{NOBODY, Site, first_set, is_running};

/// Runs a script with `$W` empty and then as a sidecar. Both must give the same stdout, stderr and status.
fn same_as_bare(site: &Site, operator: &str, script: &str) {
    let wrapper = format!("prober-sidecar wrap --operator {operator} --input {operator}-in --");
    let [bare, wrapped] = ["", &wrapper].map(|wrapper| site.bash(script).env("W", wrapper).output().unwrap());
    assert_eq!(wrapped, bare, "{script}");
}

#[test]
fn bytes_status_and_stderr_pass_unchanged() {
    let site = Site::new();
    let mut random = fastrand::Rng::with_seed(4);
    let binary: Vec<u8> = (0..3_000_000).map(|_| random.u8(..)).chain(*b"end").collect();
    site.folder.write("binary", &binary);
    same_as_bare(&site, "binary", "cat binary | $W cat | cksum");
    let records: Vec<Vec<u8>> = site.records("binary").into_iter().map(|(_, record)| record).collect();
    assert!(records.join(&b'\n') == binary);

    same_as_bare(&site, "marks", r"printf '\xef\xbb\xbfa\r\n\nb' | $W cat");
    assert_eq!(site.lines("marks"), ["\u{feff}a\r", "", "b"]);
    same_as_bare(&site, "fails", "echo a | $W sh -c 'cat; echo broken >&2; exit 1'");
    assert_eq!(site.dataset("fails").state(), State::Failed);
    same_as_bare(&site, "no-match", "echo a | $W grep b");
    assert_eq!(site.dataset("no-match").state(), State::Succeeded);
    same_as_bare(&site, "no-shebang", "echo 'echo hi' > script; chmod +x script; $W ./script");
}

#[test]
fn a_file_that_will_be_misread_passes_unchanged_with_a_warning() {
    let site = Site::new();
    let utf16: Vec<u8> = "\u{feff}id,name\n1,José\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (name, bytes, flags, wanted) in [
        ("wide", &utf16[..], "", "wide-in is misread: it is UTF-16"),
        ("legacy", b"id,name\n1,Jos\xe9\n", "", "legacy-in is misread: line 2 is not UTF-8"),
        ("titled", b"Staff\nid;name\n1;Ann\n", "", "--header-row titled-in=LINE"),
        ("masked", b"Staff\nid;name\n1;Ann\n", "--redact name", "may be stored unmasked"),
        ("settled", b"Staff\nid;name\n1;Ann\n", "--header-row 2", ""),
    ] {
        site.folder.write("table", bytes);
        let wrap = format!("wrap {name} --input {name}-in --input-format csv {flags} -- cat");
        site.sh(&format!("cat table | {wrap} 2>errors | cmp - table"));
        let errors = site.folder.read("errors");
        assert!(errors.contains(wanted) && errors.is_empty() == wanted.is_empty(), "{name}: {errors}");
    }
}

#[test]
fn pipelines_end_as_they_do_bare() {
    let site = Site::new();
    same_as_bare(&site, "head", r#"yes | $W cat | head -1; echo "${PIPESTATUS[@]}""#);
    same_as_bare(&site, "deaf", r#"yes | $W echo hi; echo "${PIPESTATUS[@]}""#);
    // The writer never closes, and the reader goes on only once it has seen the end.
    same_as_bare(&site, "idle", "rm -f in; mkfifo in; exec 3<>in; $W echo hi <in");
    let closes_early = "rm -f go; mkfifo go; $W sh -c 'echo a; exec >&-; read x <go' | { cat; echo >go; }";
    same_as_bare(&site, "closes", closes_early);
    same_as_bare(&site, "shares", "seq 5 >five; { $W head -2; echo rest; cat; } <five");
    let daemon = "rm -f go; mkfifo go; { $W sh -c '{ read x <go; echo late; echo late >&2; } &'; echo >go; } | cat";
    same_as_bare(&site, "daemon", daemon);
}

#[test]
fn a_huge_line_passes_and_becomes_a_gap() {
    let site = Site::new();
    let lines = "{ echo a; head -c 100M /dev/zero; echo; head -c 20M /dev/urandom | tr '\n' x; echo; } >huge";
    let script = format!("{lines}; cat huge | wrap copy --input in -- cat 2>errors | cmp - huge");
    site.sh(&script);
    let records: Vec<_> = site.records("copy").into_iter().map(|(position, record)| (position, record.len())).collect();
    assert_eq!(records, [(1, 1), (3, 20 << 20)]);
    assert_eq!(site.dataset("copy").gaps, 2);
    assert!(site.folder.read("errors").contains("2 records were not captured (a record is over the limit"));
}

#[test]
fn signals_reach_the_operator_and_end_the_sidecar_alike() {
    let site = Site::new();
    let start = |name: &str, before: &str, script: &str| {
        let script = format!("{before} exec prober-sidecar wrap --operator {name} --input in -- sh -c '{script}'");
        let mut sidecar = Process::spawn(site.bash(&script).stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut lines = BufReader::new(sidecar.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        let operator = lines.next().unwrap();
        (sidecar, operator, lines)
    };

    let (mut sidecar, operator, _lines) = start("dies", "", "echo $$; exec cat");
    sidecar.signal(Signal::TERM);
    let _stdin = sidecar.0.stdin.take();
    assert_eq!(sidecar.0.wait().unwrap().signal(), Some(Signal::TERM.as_raw()));
    assert!(!is_running(&operator));
    assert_eq!(site.lines("dies"), [operator]);

    let script = r#"trap "echo bye; exit 7" USR1; echo $$; while :; do sleep 0.05; done"#;
    let (mut sidecar, _, mut lines) = start("traps", "trap '' HUP;", script);
    sidecar.signal(Signal::HUP);
    sidecar.signal(Signal::USR1);
    assert_eq!(lines.next().unwrap(), "bye");
    assert_eq!(sidecar.0.wait().unwrap().code(), Some(7));
    same_as_bare(&site, "ignores", "trap '' HUP; $W sh -c 'kill -HUP $$; echo alive'");
}

#[test]
fn ctrl_c_reaches_the_operator_once() {
    let site = Site::new();
    site.folder.write(
        "op.py",
        "
import signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print('ready', flush=True)
signal.sigwait([signal.SIGINT])
print('again' if signal.sigtimedwait([signal.SIGINT], 0.5) else 'once')
",
    );
    site.folder.write(
        "terminal.py",
        "
import os, pty, sys
child, terminal = pty.fork()
if child == 0:
    os.execvp(sys.argv[1], sys.argv[1:])
os.read(terminal, 100)
os.write(terminal, b'\\x03')
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
",
    );
    site.sh("python3 terminal.py prober-sidecar wrap --operator op --input in -- python3 op.py");
    assert_eq!(site.lines("op"), ["ready", "once"]);
}

#[test]
fn wrong_use_fails_before_the_operator_starts() {
    let site = Site::new();
    for (flags, status, message) in [
        ("--input in -- no-such-program", 127, "cannot run no-such-program"),
        ("--input in -- /dev/null", 126, "cannot run /dev/null"),
        ("--input a --input b -- touch ran", 2, "only one input can be stdin"),
        ("--input a=absent -- touch ran", 2, "cannot read --input a=absent"),
        ("--input 'a b' -- touch ran", 2, "not a usable dataset name"),
        ("--input a --foreign-key id=b.id -- touch ran", 2, "write FIELD=DATASET.KEY, with a"),
        ("--input a --input-format b=csv -- touch ran", 2, "no --input is named b"),
        ("--input a --replay --no-replay -- touch ran", 2, "contradict"),
    ] {
        let output = site.bash(&format!("wrap op {flags}")).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{flags}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
    }
    assert!(!site.folder.path("ran").exists());
    assert_eq!(site.try_dataset("op"), None);
    let output = site.bash("echo a | wrap full --input in -- cat >/dev/full").output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
}

#[test]
fn files_fifos_and_tables_are_captured_beside_the_operator() {
    let site = Site::new();
    site.folder.write("people.CSV", "Staff\nid;name\r\n1;\"Ann\nLee\"\r\n;\r\n2;Bo\r\n");
    let output = site.sh(r#"
        mkfifo fifo; echo queued >fifo &
        wrap all --input people=people.CSV --header-row people=2 --input queue=fifo --input made=<(echo made) \
            --output copy -- sh -c 'cat fifo "$PROBER_IN_MADE"; grep -c Bo people.CSV'"#);
    assert_eq!([output, site.folder.read("copy")], ["queued\nmade\n1\n"; 2]);
    assert_eq!([site.lines("queue"), site.lines("made")], [["queued"], ["made"]]);
    assert_eq!(site.lines("people"), ["1;\"Ann\nLee\"\r", "2;Bo\r"]);
    assert_eq!(site.dataset("people").header.unwrap().columns, ["id", "name"]);
}

#[test]
fn specs_and_keys_answer_with_no_replay() {
    let site = Site::new();
    site.folder.write(
        "specs",
        [
            r#"{"output": 1, "any_of": [{"in": [2]}], "how": "rule 12"}"#,
            r#"{"output": 2, "inputs": {"in": [1, 2]}}"#,
            r#"{"output": 3, "inputs": {"typo": [1]}}"#,
        ]
        .join("\n"),
    );
    site.sh(r#"seq 3 | sed 's/.*/{"id":&}/' | wrap op --input in --foreign-key id=in.id -- sh -c 'cat; cat specs >"$PROBER_SPEC"'"#);
    for (output, method, set) in
        [(1, "exact", &["in:2"][..]), (2, "io", &["in:1", "in:2"]), (3, "foreign_key", &["in:3"])]
    {
        let answer = site.why(&format!("op:{output}"));
        assert_eq!(answer["steps"][0]["method"], method, "{answer}");
        assert_eq!(ids(&answer["sets"][0]), set);
        assert_eq!(warnings(&answer).contains(&"bad_spec"), output == 3, "{answer}");
    }
}

#[test]
fn a_retried_partition_counts_once_even_with_an_empty_environment() {
    let site = Site::new();
    site.sh(r#"
        task() { env -i "$(which prober-sidecar)" wrap --collector "$PROBER_COLLECTOR" --pipeline p --run r \
            --spool spool --operator op --input in --partition auto -- sh -c "sort; exit $1"; }
        printf 'a\nb\n' | task 3; printf 'b\na\n' | task 0; printf 'a\nb\n' | task 0; echo c | task 0"#);
    assert_eq!(site.lines("op"), ["a", "b", "c"]);
}

#[test]
fn the_operator_gets_the_trace_but_not_the_sidecars_own_settings() {
    let site = Site::new();
    let traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let variables = site.sh(&format!("TRACEPARENT={traceparent} PROBER_TOKEN=secret PROBER_INPUT=in wrap op -- env"));
    assert!(variables.contains(&format!("TRACEPARENT={traceparent}")) && variables.contains("PROBER_RUN=r"));
    assert!(!variables.contains("PROBER_TOKEN=") && !variables.contains("PROBER_INPUT="));
}

#[test]
fn masked_fields_reach_neither_spool_nor_store_and_links_hold() {
    let site = Site::new();
    let people = "{\"ssn\":\"078-05-1120\",\"age\":30}\n{\"ssn\":\"219-09-9999\",\"age\":9}\n";
    site.folder.write("people", people);
    let output = site.sh(&format!(
        "export PROBER_REDACT=ssn
         cat people | wrap all --input people -- cat | wrap adults --collector {NOBODY} --input all -- grep ':30' 2>/dev/null
         prober-sidecar flush >/dev/null"
    ));
    assert_eq!(output.lines().next(), people.lines().next());
    for dataset in ["people", "all", "adults"] {
        assert!(site.lines(dataset).iter().all(|line| line.contains("\"ssn\":\"redacted-")), "{dataset}");
    }
    let _replicas = [site.serve("all", "-- cat"), site.serve("adults", "-- grep ':30'")];
    let answer = site.why("adults:1");
    assert_eq!(first_set(&answer), [json!({"ssn": answer["target"]["value"]["ssn"], "age": 30})]);
    assert_eq!(ids(&answer["sets"][0]), ["people:1"]);
}

#[test]
fn metrics_show_the_spool_and_the_gaps() {
    let site = Site::new();
    let address = free_address();
    site.folder.write("lines", stored::text(1000));
    let script = format!(
        "exec prober-sidecar wrap --collector {NOBODY} --metrics {address} --operator op --input in -- cat lines - >/dev/null"
    );
    let _sidecar = Process::spawn(site.bash(&script).stdin(Stdio::piped()));
    let scrape =
        format!("exec 3<>/dev/tcp/127.0.0.1/{}; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; cat <&3", address.port());
    eventually("the spool to show", || {
        let page = String::from_utf8(site.bash(&scrape).output().unwrap().stdout).unwrap();
        let value =
            |name: &str| page.lines().find(|line| line.starts_with(name))?.rsplit(' ').next()?.parse::<u64>().ok();
        (value("prober_spool_bytes{")? > 50_000 && value("prober_sidecar_gap_records_total{")? == 0).then_some(())
    });
}

#[test]
fn the_operator_inherits_what_the_sidecar_was_started_with() {
    let site = Site::new();
    let states = ["", "--ignore-signal=CHLD", "--ignore-signal=PIPE,HUP,INT", "--ignore-signal", "--block-signal"];
    for (number, state) in states.into_iter().enumerate() {
        let script = format!("env --default-signal {state} $W grep -E '^Sig(Blk|Ign)' /proc/self/status");
        same_as_bare(&site, &format!("signals{number}"), &script);
        assert_eq!(site.lines(&format!("signals{number}")).len(), 2, "{state}");
    }
    same_as_bare(&site, "status", "env --ignore-signal=CHLD $W sh -c 'echo hi; exit 3'");
    same_as_bare(&site, "no-stdin", "$W cat <&-");
    same_as_bare(&site, "no-stdout", "$W /bin/echo hi >&-");
    same_as_bare(&site, "no-stderr", "$W sh -c 'echo a >&2 || echo closed' 2>&-");
    same_as_bare(&site, "nothing", "$W sh -c 'exit 4' <&- >&- 2>&-");
    assert_eq!(site.dataset("nothing").state(), State::Failed);
}

#[test]
fn signals_that_were_ignored_blocked_or_unusual_still_reach_the_operator() {
    let site = Site::new();
    site.folder.write(
        "op.py",
        "
import os, signal
wanted = [signal.SIGHUP, signal.SIGTERM, signal.SIGWINCH, signal.SIGPWR, signal.SIGRTMIN + 3]
signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
for number in wanted:
    os.kill(os.getppid(), number)
    print(signal.sigtimedwait([number], 60) is not None)
",
    );
    let start = "env --ignore-signal=HUP --block-signal=TERM prober-sidecar wrap --operator op --input in";
    assert_eq!(site.sh(&format!("{start} -- python3 op.py")), "True\n".repeat(5));
}

#[test]
fn a_replica_works_with_children_ignored_and_signals_blocked() {
    let site = Site::new();
    site.sh("seq 3 | wrap op --input in -- grep 2");
    let script = "exec env --ignore-signal=CHLD --block-signal prober-sidecar replay --operator op -- grep 2";
    let mut replica = Process::spawn(site.bash(script).stderr(Stdio::null()));
    eventually("it to attach", || site.try_dataset("op").filter(|dataset| dataset.replicas == 1));
    assert_eq!(first_set(&site.why("op:1")), ["2"]);
    replica.signal(Signal::TERM);
    assert!(replica.0.wait().unwrap().success());
}

const CONTAINER: &str = "unshare --map-root-user --pid --fork --kill-child --mount-proc";

fn has_containers(site: &Site) -> bool {
    let has = site.bash(&format!("{CONTAINER} true")).status().unwrap().success();
    if !has {
        eprintln!("skipped: this machine allows no namespaces");
    }
    has
}

#[test]
fn the_first_process_of_a_container_reaps_orphans_and_reports_signals() {
    let site = Site::new();
    if !has_containers(&site) {
        return;
    }
    let run = |name: &str, script: &str| {
        let script = format!("{CONTAINER} prober-sidecar wrap --operator {name} --input in -- sh -c '{script}'");
        let output = site.bash(&script).output().unwrap();
        assert_eq!((site.lines(name), &output.stderr[..]), (vec!["a".to_owned()], &b""[..]), "{output:?}");
        output.status.code()
    };
    assert_eq!(run("dies", "echo a; kill -TERM $$"), Some(143));
    assert_eq!(run("crashes", "ulimit -c 0; echo a; kill -SEGV $$"), Some(139));
    assert_eq!(run("stopped", "echo a; kill -TERM 1; exec sleep 100"), Some(143));
    let orphan = "id=$(sleep 0.1 >/dev/null & echo $!); echo a";
    assert_eq!(
        run("reaps", &format!("{orphan}; timeout 60 sh -c \"while [ -e /proc/$id ]; do sleep 0.05; done\"")),
        Some(0)
    );
}

#[test]
fn the_example_service_ends_when_its_container_is_told_to() {
    let site = Site::new();
    if !has_containers(&site) {
        return;
    }
    let (address, script) = (free_address(), prober_tests::checkout().join("deploy/kubernetes/example/shout.py"));
    let mut container =
        Process::spawn(&mut site.bash(&format!("exec {CONTAINER} python3 '{}' {address}", script.display())));
    eventually("it to listen", || std::net::TcpStream::connect(address).ok());
    site.sh(&format!("kill -TERM $(cat /proc/{0}/task/{0}/children)", container.0.id()));
    assert!(eventually("it to end", || container.0.try_wait().unwrap()).success());
}

fn free_address() -> std::net::SocketAddr {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

#[test]
fn a_command_that_names_a_fifo_does_what_it_does_bare() {
    let site = Site::new();
    site.folder.write("opens.sh", ": $PROBER_IN_OTHER; cat fifo");
    let cases = [
        ("wc -l fifo", false),
        ("grep fifo fifo", false),
        ("sh -c 'cat fifo; rm fifo'", false),
        ("sh opens.sh", false),
        ("grep -v other fifo", true),
        ("python3 -c 'import sys; print(open(sys.argv[1]).read())' fifo", true),
        ("sh -c 'wc -l <fifo'", true),
        (r#"python3 -c 'import os, subprocess; subprocess.run(["cat", os.getenv("PROBER_IN_IN", "fifo")])'"#, true),
    ];
    for (number, (command, is_captured)) in cases.into_iter().enumerate() {
        let script =
            format!("rm -f fifo; mkfifo fifo; printf 'a fifo\\nother\\n' >fifo & $W {command} 2>errors; echo $?");
        let wrapper = format!("prober-sidecar wrap --run r{number} --operator op --input in=fifo --");
        let [bare, wrapped] = ["", &wrapper].map(|wrapper| site.bash(&script).env("W", wrapper).output().unwrap());
        assert_eq!(wrapped, bare, "{command}");
        let input = site.dataset("in");
        assert_eq!((input.records, input.gaps), if is_captured { (2, 0) } else { (0, 1) }, "{command}");
        assert_eq!(site.folder.read("errors").contains("PROBER_IN_"), !is_captured, "{command}");
    }
}

#[test]
fn a_fifo_that_is_opened_again_gives_the_next_writers_records() {
    let site = Site::new();
    let output = site.sh(r#"
        mkfifo fifo; { echo a >fifo; until [ -e go ]; do sleep 0.02; done; echo b >fifo; } &
        wrap op --input in=fifo -- sh -c 'cat "$PROBER_IN_IN"; touch go; cat "$PROBER_IN_IN"'"#);
    assert_eq!((output.as_str(), site.lines("in")), ("a\nb\n", vec!["a".into(), "b".into()]));
}
