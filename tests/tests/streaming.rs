//! `prober run` starts an operator beside its input's writer where it can, and nothing else shows that it did.

use prober_tests::{Scratch, ids, why};
use serde_json::Value;

/// Writes more than a pipe holds. In a streamed run it goes on only once the operator `awaited` has a place in the spool.
const WRITER: &str = r#"cat; [ -n "$PROBER_REPLAY$ALONE" ] || timeout 100 sh -c \
    'until grep -rqs awaited "$(dirname "$PROBER_IN_SRC")/.spool"; do sleep 0.05; done' || exit 99"#;

/// The writer `first`, which ends with `ending`, and other operators, each as its name, input, command and keys.
fn pipeline(ending: &str, operators: &[(&str, &str, &str, &str)]) -> Scratch {
    let here = Scratch::new();
    let mut file = "name = 'p'\n[sources.src]\npath = 'src.txt'\n".to_owned();
    for (name, input, command, keys) in [&[("first", "src", &*format!("{WRITER}; {ending}"), "")], operators].concat() {
        file += &format!("[operators.{name}]\ninputs = ['{input}']\ncommand = ''' {command} '''\n{keys}\n");
    }
    here.write("pipeline.toml", file);
    here.sh("seq 100000 >src.txt");
    here
}

/// All that a user can see of a run.
#[derive(PartialEq)]
struct Seen {
    status: Option<i32>,
    stdout: String,
    stderr: String,
    datasets: Vec<String>,
}

fn seen(here: &Scratch, prober: &str) -> Seen {
    let output = here.try_sh(&format!("rm -rf .prober; {prober} run --run r"));
    let run = here.json("prober runs --run r --json").remove(0);
    let dataset = |it: &Value| {
        let records = here.sh(&format!("prober records {} 777 --json | cksum", it["dataset"]));
        format!("{} {} {} {} {records}", it["dataset"].as_str().unwrap(), it["records"], it["state"], it["gaps"])
    };
    let mut datasets = Vec::from_iter(run["datasets"].as_array().unwrap().iter().map(dataset));
    datasets.sort();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Seen { status: output.status.code(), stdout, stderr, datasets }
}

/// Runs it streamed, and then with commands that are not recognised as filters.
fn assert_as_if_unstreamed(here: &Scratch) -> Seen {
    let streamed = seen(here, "prober");
    here.write("pipeline.toml", here.read("pipeline.toml").replace("command = '''", "command = ''':;"));
    assert!(streamed == seen(here, "ALONE=1 prober"), "{:?}", (streamed.status, &streamed.stderr, &streamed.datasets));
    streamed
}

#[test]
fn standard_filters_start_early_and_other_programs_wait() {
    let patient = ("patient", "first", "[ -e written ] && wc -l <$PROBER_IN_FIRST", "");
    let here = pipeline("touch written", &[patient, ("awaited", "first", "grep 7777", "")]);
    assert!(here.sh("prober run").starts_with("7777\n17777\n"));
    assert!(here.sh("prober records patient").contains("100000"));
    assert_eq!(ids(&why(&here, "awaited:2")["sets"][0]), ["src:17777"]);
}

#[test]
fn the_key_stream_decides_for_any_program() {
    let here = pipeline(
        "sleep 0.3; touch written",
        &[("awaited", "first", "wc -l <$PROBER_IN_FIRST; ls written", "stream = true")],
    );
    assert_eq!(here.sh("prober run"), "100000\nwritten\n");

    let reader = "touch begun; echo noise >&2; cat; touch ended";
    let here =
        pipeline("until [ -e begun ]; do sleep 0.05; done; exit 3", &[("awaited", "first", reader, "stream = true")]);
    let Seen { status, stdout, stderr, .. } = seen(&here, "prober");
    assert!(status == Some(1) && stdout.is_empty() && !stderr.contains("noise"), "{stderr}");
    assert!(!here.path("ended").exists(), "it took half its input for the whole");

    let here = pipeline("true", &[("both", "first', 'src", "cat", "stream = true")]);
    assert!(String::from_utf8_lossy(&here.try_sh("prober run").stderr).contains("only stdin can be streamed"));
}

#[test]
fn readers_that_leave_early_or_are_read_in_turn_change_nothing() {
    let readers = [("top", "first", "head -1", ""), ("copy", "first", "cat", ""), ("awaited", "copy", "cut -c2-", "")];
    let Seen { status, stdout, stderr, .. } = assert_as_if_unstreamed(&pipeline("echo bye >&2; printf last", &readers));
    assert_eq!((status, stdout.lines().count(), stderr.as_str()), (Some(0), 100_001, "first │ bye\n"));
}

#[test]
fn a_writer_that_fails_leaves_no_trace_of_its_readers() {
    let readers = [
        ("broken", "first", "awk '{'", ""),
        ("misread", "first", "tr 0-9 a-j", "format = 'jsonl'\noutput = 'out'"),
        ("awaited", "misread", "cat", ""),
    ];
    let here = pipeline("exit 3", &readers);
    let Seen { status, stdout, stderr, datasets } = assert_as_if_unstreamed(&here);
    assert_eq!((status, stdout.as_str(), datasets.len()), (Some(1), "", 2));
    assert!(stderr.contains("`first` failed with exit status 3") && !here.path("out").exists(), "{stderr}");
}

#[test]
fn a_reader_that_fails_lets_its_writer_finish() {
    let here = pipeline("echo last", &[("awaited", "first", "awk '{print; exit 4}'", "")]);
    let Seen { status, stdout, stderr, datasets } = assert_as_if_unstreamed(&here);
    assert!(status == Some(1) && stdout == "1\n" && stderr.contains("`awaited` failed with exit status 4"), "{stderr}");
    assert!(datasets[1].starts_with("first 100001 "), "{datasets:?}");
}

#[test]
fn binary_data_is_not_streamed() {
    let packed = ("packed", "src", "gzip; sleep 0.5", "");
    let here = pipeline("true", &[packed, ("signature", "packed", "head -c 2 | tr -c a x", "")]);
    let Seen { status, stdout, stderr, .. } = seen(&here, "ALONE=1 prober");
    assert!(status == Some(0) && stdout == "xx" && stderr.contains("one step with `signature`"), "{stderr}");
    let run = here.json("prober runs --run r --json").remove(0);
    let signature = run["datasets"].as_array().unwrap().iter().find(|it| it["dataset"] == "signature").unwrap();
    assert_eq!(signature["inputs"][0], "src");
}
