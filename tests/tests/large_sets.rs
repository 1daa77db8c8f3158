//! A large set: shown before it is proved minimal, and summarised by what its records share.

use std::{fs::File, process::Stdio};

use prober_tests::{Process, Scratch, chain, eventually, ids, why};
use rustix::process::Signal;
use serde_json::{Value, json};

const SUM: &str = "awk '{ sum[$2] += $3 } END { for (user in sum) print user, sum[user] }'";

/// Lines such as "GET u3 18" for five users in turn.
fn visits(count: usize) -> String {
    format!("seq {count} | awk '{{ print \"GET\", \"u\" $1 % 5, $1 }}'")
}

/// The first operator hangs on eleven of the set's twelve records, so the proof never ends.
fn endless_proof() -> Scratch {
    let copy =
        r#"in=$(cat); [ $(echo "$in" | wc -l)/$(echo "$in" | grep -c u1) != 11/11 ] || exec sleep 600; echo "$in""#;
    chain(&visits(60), &[("copy", copy, ""), ("count", "grep -o u1 | uniq -c", "")])
}

fn values(answer: &Value) -> &Value {
    &answer["shared"][0]["values"]
}

#[test]
fn a_preview_is_printed_only_if_it_is_asked_for() {
    let here = chain(&visits(60), &[("sums", SUM, "")]);
    let [preview, answer] = &here.json("prober why sums u1 --json --preview")[..] else { panic!("two objects") };
    assert_eq!(ids(&preview["preview"]["records"]), ids(&answer["sets"][0]));
    assert_eq!(preview["preview"]["target"]["position"], answer["target"]["position"]);
    assert_eq!(values(&preview["preview"]), values(answer));
    assert_eq!((answer["sets"].as_array().unwrap().len(), &answer["minimal"]), (1, &json!(true)));

    assert_eq!(here.json("prober why sums u2 --json").len(), 1);
    assert_eq!(here.json("prober why sums u2 --json --preview --max-size 3 --max-executions 200").len(), 1);
    assert_eq!(here.sh("prober why sums u3").matches("12 source records").count(), 1);
    assert_eq!(here.sh("prober why sums u4 --preview").matches("12 source records").count(), 2);
}

#[test]
fn plain_lines_are_summarised_by_a_column_or_a_word() {
    let here = chain(&visits(300), &[("sums", SUM, "")]);
    let shared = json!({"dataset": "src", "records": 60, "values": [{"column": 2, "value": "u1"}]});
    for kind in ["union", "intersection"] {
        assert_eq!(why(&here, &format!("sums u1 --kind {kind} --max-executions 500"))["shared"], json!([shared]));
    }
    let text = here.sh("prober why sums u1");
    let lines = Vec::from_iter(text.lines().skip_while(|line| !line.starts_with("It comes from 60")).map(str::trim));
    assert_eq!(lines[1], "60 records of src, all with column 2 = u1", "{text}");
    assert_eq!(lines[12], "and 50 more, which --json gives", "{text}");

    let lines = "seq 36 | awk '{ print ($1 % 2 ? \"late \" : \"\") $1 \"?user=u\" $1 % 3 \"&page\" }'";
    let here = chain(lines, &[("count", "grep -o 'u[0-9]' | sort | uniq -c", "")]);
    assert_eq!(values(&why(&here, "count u1")), &json!([{"value": "u1"}]));
}

#[test]
fn the_rarest_fields_come_first_and_are_cut_and_harmless() {
    let long = format!("\u{1b}[2J{}", "é".repeat(200));
    let event = |id: usize| {
        let note = if id % 4 < 3 { long.as_str() } else { "" };
        json!({"id": id, "site": "shop", "note": note, "even": id.is_multiple_of(2), "at": {"day": id % 4}}).to_string()
    };
    let source = format!("printf '%s\\n' '{}'", Vec::from_iter((0..48).map(event)).join("' '"));
    let here = chain(&source, &[("days", "grep -o 'day.:.' | sort | uniq -c", "")]);
    let wanted = json!([
        {"field": "at.day", "value": "2"},
        {"field": "even", "value": "true"},
        {"field": "note", "value": long[..200], "truncated": true},
    ]);
    assert_eq!(values(&why(&here, "days :2")), &wanted);
    let text = here.sh("prober why days :2");
    assert!(text.contains(r"12 records of src, all with at.day = 2, even = true and note = \x1b[2Jé"), "{text}");
}

#[test]
fn small_sets_filler_and_what_every_record_has_are_not_summarised() {
    let here = chain(&visits(45), &[("sums", SUM, "")]);
    assert_eq!(why(&here, "sums u1").get("shared"), None);
    let here = chain(&visits(45), &[("numbered", "nl", "")]);
    assert_eq!(why(&here, "numbered:40").get("shared"), None);
    let here = chain(&visits(12), &[("count", "wc -l", "")]);
    assert_eq!(why(&here, "count:1")["shared"], json!([{"dataset": "src", "records": 12, "values": [], "set": 0}]));
    assert!(!here.sh("prober why count:1").contains("all with"));
}

#[test]
fn a_terminal_shows_the_set_during_its_proof_and_ctrl_c_keeps_it() {
    let here = endless_proof();
    // Python stands for the terminal, and passes on the signal as a key.
    let terminal = "import os, pty, signal, sys, termios
pid, screen = pty.fork()
if pid == 0:
    termios.tcsetwinsize(1, (40, 120))
    os.execvp('prober', ['prober', 'why', 'count:1'])
signal.signal(signal.SIGINT, lambda *_: os.write(screen, b'\\x03'))
try:
    while os.write(1, os.read(screen, 4096)): pass
except OSError:
    sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))";
    let mut command = here.command("python3");
    command.args(["-c", terminal]).env("TERM", "xterm").env("NO_COLOR", "1");
    let mut process = Process::spawn(command.stdout(Stdio::from(File::create(here.path("screen")).unwrap())));
    eventually("the preview", || {
        here.read("screen").contains("12 records of src, all with column 2 = u1").then_some(())
    });
    assert!(!here.read("screen").contains("It comes from"));
    process.signal(Signal::INT);
    assert!(process.0.wait().unwrap().success());
    let screen = here.read("screen");
    let (_, answer) = screen.split_once("It comes from 12 source records").expect(&screen);
    assert!(answer.contains("INCOMPLETE · not shown to be minimal"), "{answer}");
}
