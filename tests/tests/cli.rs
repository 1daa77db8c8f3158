//! `prober` as a process: its output, its exit status, signals, and the embedded store.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::PermissionsExt,
    process::Stdio,
};

use prober_tests::{Collector, Process, Scratch, eventually, ids, warnings};
use rustix::process::{Pid, Signal, test_kill_process};
use serde_json::{Value, json};

/// A pipeline of one source, `src`, and one operator, `op`.
fn pipeline(lines: &str, command: &str) -> Scratch {
    let folder = Scratch::new();
    folder.write("src.txt", lines);
    let operator = format!("[operators.op]\ninputs = [\"src\"]\ncommand = {}\n", json!(command));
    folder.write("pipeline.toml", format!("name = \"test\"\n[sources.src]\npath = \"src.txt\"\n{operator}"));
    folder
}

fn append(folder: &Scratch, lines: &str) {
    folder.write("pipeline.toml", folder.read("pipeline.toml") + lines + "\n");
}

#[track_caller]
fn fails(folder: &Scratch, script: &str, status: i32, wanted: &[&str]) {
    let output = folder.try_sh(script);
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{script}: {stderr}");
    wanted.iter().for_each(|text| assert!(stderr.contains(text), "{script}: no {text:?} in {stderr}"));
}

fn server_is_gone(folder: &Scratch) -> bool {
    File::open(folder.path(".prober/alive.lock")).unwrap().try_lock().is_ok()
}

/// Waits for a process to write its id into a file.
fn pid_in(folder: &Scratch, file: &str) -> Pid {
    eventually(file, || Pid::from_raw(folder.read(file).strip_suffix('\n')?.parse().ok()?))
}

fn wait_until_dead(pid: Pid) {
    let is_zombie =
        || fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_nonzero())).is_ok_and(|s| s.contains(") Z "));
    eventually("a process to end", || (test_kill_process(pid).is_err() || is_zombie()).then_some(()));
}

#[test]
fn an_answer_cites_its_sources_and_then_its_path() {
    let folder = pipeline("INFO up\nERROR disk\nERROR net\n", "grep ERROR");
    append(&folder, "[operators.cause]\ninputs = [\"op\"]\ncommand = [\"cut\", \"-c7-\"]\noutput = \"out/causes.txt\"");
    assert_eq!(folder.sh("prober run"), "disk\nnet\n");
    assert_eq!(folder.read("out/causes.txt"), "disk\nnet\n");
    fs::remove_file(folder.path("src.txt")).unwrap();

    let text = folder.sh("prober why cause net");
    let order = ["Why cause:2?", "src:3  src.txt:3  ERROR net", "Path", "replay", "└─ op:2", "complete · minimal"];
    let places: Vec<_> =
        order.iter().map(|part| text.find(part).unwrap_or_else(|| panic!("{part} in {text}"))).collect();
    assert!(places.is_sorted(), "{text}");

    let answer = folder.json("cd / && prober why cause:2 --json -f \"$OLDPWD/pipeline.toml\"").remove(0);
    let source = json!({"dataset": "src", "position": 3, "value": "ERROR net", "line": 3, "file": "src.txt"});
    assert_eq!(answer["sets"], json!([[source]]));
    assert_eq!((&answer["kind"], &answer["complete"], &answer["minimal"]), (&json!("any"), &json!(true), &json!(true)));
    assert!(server_is_gone(&folder));
    assert_eq!(fs::metadata(folder.path(".prober")).unwrap().permissions().mode() & 0o777, 0o700);
}

#[test]
fn selections_cross_pages_and_keep_numbers_exact() {
    let lines: String = (1..=2500).map(|n| format!("{{\"n\":{n},\"id\":9007199254740993123456}}\n")).collect();
    let folder = pipeline(&lines, "cat");
    folder.sh("prober run");
    assert_eq!(folder.json("prober records op --json").len(), 2500);
    assert_eq!(folder.json("prober records op --json --limit 1001").len(), 1001);
    assert!(folder.sh("prober records op:2400 --json").contains(r#""value":{"n":2400,"id":9007199254740993123456}"#));
    let answers = folder.json("prober why op --where 'r.n % 600 == 0' --json");
    let found: Vec<_> = answers.iter().flat_map(|answer| ids(&answer["sets"][0])).collect();
    assert_eq!(found, ["src:600", "src:1200", "src:1800", "src:2400"]);
    fails(&folder, "prober why op --where 'r.n % 600 == 0'", 0, &["1 more record matches"]);
}

#[test]
fn one_budget_covers_every_target() {
    let folder = pipeline("a\nb\nc\nd\ne\nf\ng\nh\n", "echo >> calls; tr a-z A-Z | sed s/$/x/");
    folder.sh("prober run && rm calls");
    let answers = folder.json("prober why op --json --max-executions 3");
    assert_eq!(answers.len(), 8);
    assert!(folder.read("calls").lines().count() <= 3);
    assert!(answers.iter().any(|answer| answer["complete"] == false && warnings(answer).contains(&"budget")));
}

#[test]
fn wrong_requests_say_what_to_do() {
    let folder = pipeline("a\n", "cat");
    fails(&folder, "prober why op", 1, &["prober run"]);
    assert!(!folder.path(".prober").exists());
    fails(&folder, "prober run -f other.toml", 2, &["other.toml", "prober init"]);
    fails(&folder, "prober run --source scr=src.txt", 2, &["did you mean `src`"]);
    fails(&folder, "prober run --source src=absent.txt", 2, &["absent.txt"]);
    folder.sh("prober run --run first");
    fails(&folder, "prober run --run first", 2, &["prober delete --run first"]);
    fails(&folder, "prober why op zzz", 1, &["no record of `op` contains `zzz`"]);
    fails(&folder, "prober records op zzz", 1, &["zzz"]);
    fails(&folder, "prober why op:9", 1, &["op"]);
    fails(&folder, "prober why opp", 1, &["opp"]);
    fails(&folder, "prober why op:0", 2, &["first record is 1"]);
    fails(&folder, "prober why op --where 'r.a =='", 2, &[]);
    fails(&folder, "prober why op --kind all -k 2", 2, &["--kind any"]);
    fails(&folder, "prober trace op", 2, &["op:1"]);
    fails(&folder, "prober why-not op", 2, &["--value"]);
    fails(&folder, "prober delete", 2, &["--run"]);
}

#[test]
fn a_wrong_pipeline_file_is_shown_with_its_line() {
    for (lines, line, wanted) in [
        ("ignor = []", 7, "did you mean `ignore`?"),
        ("format = \"cvs\"", 7, "did you mean `csv`?"),
        ("timeout = \"soon\"", 7, "such as 500ms"),
        ("properties = [\"monotonik\"]", 7, "did you mean `monotonic`?"),
        ("output = \"./src.txt\"", 7, "would overwrite"),
        ("foreign_keys = [{field = \"a\", references = \"scr.id\"}]", 7, "did you mean `src`?"),
        ("[operators.b]\ninputs = [\"scr\"]\ncommand = \"cat\"", 8, "did you mean `src`?"),
        ("[operators.b]\ninputs = \"src\"\ncommand = \"cat\"", 8, "write a list"),
        ("[operators.b]\ninputs = [\"src\"]", 7, "`command` is missing"),
        ("[operators.b]\ninputs = [\"b\"]\ncommand = \"cat\"", 8, "cycle: b reads b"),
        ("[sources.op]\npath = \"src.txt\"", 4, "both a source and an operator"),
        ("[sources.\"a.b\"]\npath = \"src.txt\"", 7, "cannot name a dataset"),
        ("[sources.b]\npath = \"absent.csv\"", 8, "there is no file or folder `absent.csv`"),
        ("[sources.b]\npath = \"data\\orders.csv\"", 8, "single quotes"),
        ("[sources.b]\npath = \"src.txt\"\nencoding = \"klingon\"", 9, "windows-1252"),
    ] {
        let folder = pipeline("a\n", "cat");
        append(&folder, lines);
        fails(&folder, "prober run", 2, &[&format!("pipeline.toml:{line}:"), wanted]);
        assert!(!folder.path(".prober").exists());
    }
}

#[test]
fn a_failed_operator_shows_its_stderr_and_stops_the_run() {
    let folder = pipeline("a\n", "echo partial; echo 'it broke' >&2; exit 3");
    append(&folder, "output = \"out\"\n[operators.next]\ninputs = [\"op\"]\ncommand = \"touch reached\"");
    folder.write("out", "earlier\n");
    fails(&folder, "prober run", 1, &["op │ it broke", "`op` failed with exit status 3"]);
    assert!(!folder.path("reached").exists());
    assert_eq!(folder.read("out"), "earlier\n");
    assert_eq!(folder.json("prober runs --json")[0]["state"], "failed");
}

#[test]
fn a_command_that_names_its_source_is_traced_but_cannot_be_redirected() {
    let folder = pipeline("a\nb\n", "grep b src.txt");
    folder.sh("prober run && echo b > other.txt");
    assert_eq!(ids(&folder.json("prober why op:1 --json")[0]["sets"][0]), ["src:2"]);
    fails(&folder, "prober run --source src=other.txt", 2, &["names the usual file"]);
}

#[test]
fn independent_operators_run_at_once() {
    // Each end of a named pipe waits for the other.
    let folder = pipeline("a\n", "cat > meeting");
    append(&folder, "[operators.other]\ninputs = [\"src\"]\ncommand = \"cat meeting\"\ntimeout = \"2m\"");
    assert_eq!(folder.sh("mkfifo meeting && prober run"), "a\n");
}

#[test]
fn a_closed_pipe_is_a_quiet_end_and_loses_nothing() {
    let folder = pipeline(&"a line of some length\n".repeat(50_000), "cat");
    for command in ["run", "records op", "records op --json", "completions bash"] {
        let output = folder.try_sh(&format!("set -o pipefail; prober {command} | head -1"));
        assert_eq!(
            (output.status.code(), String::from_utf8_lossy(&output.stderr).as_ref()),
            (Some(0), ""),
            "{command}"
        );
    }
    assert_eq!(folder.json("prober records op:50000 --json")[0]["value"], "a line of some length");
    fails(&folder, "prober run > /dev/full", 1, &["cannot write to stdout"]);
}

#[test]
fn records_cannot_drive_the_terminal() {
    let line = "a\u{1b}]0;owned\u{7}\u{9b}2J\u{202e}z";
    let folder = pipeline(&format!("{line}\n"), "tee /dev/stderr");
    assert_eq!(folder.sh("prober run"), format!("{line}\n"));
    let on_terminal = "NO_COLOR=1 TERM=dumb python3 -c 'import pty, sys; pty.spawn(sys.argv[1:])' prober";
    for command in
        ["run", "records op", "records op:1", "why op:1", "why op:1 --json", "trace src:1", "export op:1 --format dot"]
    {
        let text = folder.sh(&format!("{on_terminal} {command}"));
        assert!(
            text.contains("owned") && !text.contains(['\u{1b}', '\u{7}', '\u{9b}', '\u{202e}']),
            "{command}: {text:?}"
        );
    }
    assert_eq!(folder.json("prober records op --json")[0]["value"], line);
    assert!(
        folder
            .sh(&format!("{} why op:1", on_terminal.replace("NO_COLOR=1 TERM=dumb", "TERM=xterm")))
            .contains("\u{1b}[1m")
    );
}

#[test]
fn commands_at_once_share_the_store() {
    let folder = pipeline("a\nb\nc\n", "tr a-z A-Z");
    let round = "prober run --run r$n && prober why op:2 --run r$n --json > answer$n";
    folder.sh(&format!(
        "for n in 1 2 3 4 5 6; do ({round}) & pids+=($!); done; for p in ${{pids[@]}}; do wait $p || exit; done"
    ));
    for answer in folder.json("cat answer?") {
        assert_eq!(ids(&answer["sets"][0]), ["src:2"]);
    }
    assert_eq!(folder.json("prober runs --json").len(), 6);
    assert!(server_is_gone(&folder));
}

#[test]
fn ctrl_c_gives_what_was_found_and_leaves_no_replay() {
    let folder = pipeline("a\nb\nc\n", r#"[ -z "$PROBER_REPLAY" ] || { echo $$ > replay; exec sleep 600; }; cat"#);
    folder.sh("prober run");
    let mut why = Process::spawn(folder.command("prober").args(["why", "op", "--json"]).stdout(Stdio::piped()));
    let replay = pid_in(&folder, "replay");
    why.signal(Signal::INT);
    let mut text = String::new();
    why.0.stdout.take().unwrap().read_to_string(&mut text).unwrap();
    assert!(why.0.wait().unwrap().success());
    assert_eq!(serde_json::from_str::<Value>(&text).expect("one answer")["complete"], false);
    wait_until_dead(replay);
    assert!(server_is_gone(&folder));

    fs::remove_file(folder.path("replay")).unwrap();
    let mut why = Process::spawn(folder.command("prober").args(["why", "op:1"]).stdout(Stdio::null()));
    let replay = pid_in(&folder, "replay");
    why.signal(Signal::TERM);
    assert_eq!(why.0.wait().unwrap().code(), Some(143));
    wait_until_dead(replay);
}

#[test]
fn ctrl_c_ends_a_run_with_its_operators() {
    let folder = pipeline("a\n", "echo $$ > operator; exec sleep 600");
    let mut run = Process::spawn(folder.command("prober").arg("run"));
    let operator = pid_in(&folder, "operator");
    run.signal(Signal::INT);
    assert_eq!(run.0.wait().unwrap().code(), Some(130));
    wait_until_dead(operator);
    assert_eq!(folder.json("prober runs --json")[0]["state"], "failed");
}

#[test]
fn the_page_is_served_until_its_command_dies() {
    let folder = pipeline("a\n", "cat");
    folder.sh("prober run");
    let mut ui = Process::spawn(
        folder.command("prober").args(["ui", "--no-open"]).stdout(File::create(folder.path("url")).unwrap()),
    );
    let url = eventually("the address", || folder.read("url").strip_suffix('\n').map(str::to_owned));
    assert!(url.starts_with("http://127.0.0.1:") && url.contains("/#token="), "{url}");
    let page = folder.sh(&format!("python3 -c 'import sys, urllib.request as u; print(u.build_opener(u.ProxyHandler({{}})).open(sys.argv[1]).read())' '{url}'"));
    assert!(page.to_lowercase().contains("<!doctype html>"), "{page}");
    assert_eq!(ids(&folder.json("prober why op:1 --json")[0]["sets"][0]), ["src:1"]);
    assert!(!server_is_gone(&folder));
    ui.kill();
    eventually("the server to end", || server_is_gone(&folder).then_some(()));
    folder.sh("prober runs");
}

#[test]
fn a_remote_collector_replays_only_when_given_the_file() {
    let (collector, folder) = (Collector::start(&[]), pipeline("a\nb\n", "tr a-z A-Z"));
    let prober = format!("prober --collector {}", collector.url);
    assert_eq!(folder.sh(&format!("{prober} run")), "A\nB\n");
    let answer = folder.json(&format!("{prober} why op:2 --pipeline test --json")).remove(0);
    assert!(warnings(&answer).contains(&"replay_unavailable"), "{answer}");
    assert_eq!(ids(&folder.json(&format!("{prober} why op:2 -f pipeline.toml --json"))[0]["sets"][0]), ["src:2"]);
    assert!(!folder.path(".prober").exists());
}

#[test]
fn a_run_that_lost_its_collector_fails() {
    let (mut collector, folder) = (Collector::start(&[]), pipeline("a\n", "echo $$ > operator; cat gate"));
    folder.sh("mkfifo gate");
    let mut command = folder.command("prober");
    command.args(["run", "--collector", &collector.url]).stderr(File::create(folder.path("stderr")).unwrap());
    let mut run = Process::spawn(command.stdout(Stdio::null()));
    pid_in(&folder, "operator");
    collector.process.kill();
    folder.write("gate", "late\n");
    assert_eq!(run.0.wait().unwrap().code(), Some(1));
    let stderr = folder.read("stderr");
    assert!(stderr.contains("run the pipeline again") && !stderr.contains("flush"), "{stderr}");
}

#[test]
fn a_trace_id_finds_its_run() {
    let (folder, trace) = (pipeline("a\n", "cat"), "4bf92f3577b34da6a3ce929d0e0e4736");
    folder.sh(&format!("TRACEPARENT=00-{trace}-00f067aa0ba902b7-01 prober run --run traced"));
    folder.sh("echo b | prober run --source src=-");
    assert_eq!(folder.json("prober records op --json")[0]["value"], "b");
    let answer = folder.json(&format!("prober why op --trace-id {trace} --json")).remove(0);
    assert_eq!((&answer["run"], &answer["sets"][0][0]["value"]), (&json!("traced"), &json!("a")));
}

#[test]
fn redacted_fields_are_masked_everywhere_and_still_link() {
    let folder = pipeline("{\"id\":1,\"ssn\":\"078-05-1120\"}\n{\"id\":2,\"ssn\":\"219-09-9999\"}\n", "cat");
    append(&folder, "redact = [\"ssn\"]");
    assert!(folder.sh("prober run").contains("219-09-9999"));
    let answer = folder.json("prober why op:2 --json").remove(0);
    assert_eq!(ids(&answer["sets"][0]), ["src:2"]);
    assert!(!answer.to_string().contains("219-09-9999"));
}

#[test]
fn a_backup_brings_back_a_deleted_run() {
    let folder = pipeline("a\nb\n", "cat");
    folder.sh("prober run --run kept && prober backup saved && prober delete --run kept");
    fails(&folder, "prober records op --run kept", 1, &[]);
    fails(&folder, "prober backup saved", 2, &["already there"]);
    fails(&folder, "prober restore saved", 1, &["move"]);
    fails(&folder, "rm -r .prober && prober restore .", 2, &["not a backup"]);
    assert_eq!(folder.sh("prober restore saved && prober records op --run kept"), "op:1  a\nop:2  b\n");
}
