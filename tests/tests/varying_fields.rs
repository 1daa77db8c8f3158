//! Fields that differ on every execution are named, with the line that makes the answer right.

use prober_tests::{Scratch, chain, executions, ids, warnings, why};
use serde_json::{Value, json};

/// An operator that prints a Python expression for each input `n`.
fn printing(expression: &str, header: &str) -> String {
    let imports = "import json, os, random, sys, time";
    format!("python3 -Sc '{imports}\n{header}\nfor n in map(int, sys.stdin): print({expression})'")
}

fn offered(answer: &Value) -> Vec<&Value> {
    answer["warnings"].as_array().unwrap().iter().filter_map(|warning| warning.get("ignore")).collect()
}

/// Pastes the line from the first warning's message, runs again, and asks again.
fn answer_after_pasting(here: &Scratch, answer: &Value, target: &str) -> Value {
    let message = answer["warnings"][0]["message"].as_str().unwrap();
    let line = &message[message.find("ignore = [").expect(message)..];
    let file = here.read("pipeline.toml");
    let kept = Vec::from_iter(file.lines().filter(|line| !line.starts_with("ignore = ")));
    here.write("pipeline.toml", format!("{}\n{line}\n", kept.join("\n")));
    here.sh("prober run");
    why(here, target)
}

#[track_caller]
fn assert_offers(here: &Scratch, fields: Value) {
    let answer = why(here, "op:7");
    assert!(!offered(&answer).is_empty() && offered(&answer).iter().all(|it| **it == fields), "{answer}");
    let right = answer_after_pasting(here, &answer, "op:7");
    assert_eq!(ids(&right["sets"][0]), ["src:7"], "{right}");
    assert!(right["complete"] == true && right["minimal"] == true && warnings(&right).is_empty(), "{right}");
}

#[test]
fn ids_and_times_are_offered_at_any_depth_for_small_and_large_inputs() {
    let record = r#"json.dumps({"id": os.urandom(8).hex(), "n": n, "twice": 2 * n, "meta": {"at": int(time.time()), "v": 1},
        "parts": [{"n": n, **({"token": random.random()} if n == 9 else {})}]})"#;
    for size in [12, 5000] {
        let here = chain(&format!("seq {size}"), &[("op", &printing(record, ""), "")]);
        assert_offers(&here, json!(["id", "meta.at", "parts.token"]));
    }
}

#[test]
fn a_time_in_whole_seconds_is_offered_although_replays_agree_on_it() {
    let record = r#"json.dumps({"n": n, "at": time.strftime("%Y%m%d%H%M%S")})"#;
    for size in [12, 5000] {
        let here = chain(&format!("seq {size}"), &[("op", &printing(record, ""), "")]);
        here.sh("sleep 1");
        assert_offers(&here, json!(["at"]));
    }
    // The clock here stands still from the run's end, as a date does.
    let record = r#"json.dumps({"n": n, "day": "2026-01-0" + os.environ.get("PROBER_REPLAY", "2")})"#;
    assert_offers(&chain("seq 12", &[("op", &printing(record, ""), "")]), json!(["day"]));
}

#[test]
fn columns_are_offered_with_those_that_are_ignored_already() {
    let command = printing(r#"f"{random.random()},{n},{time.time()}""#, r#"print("row id,n,seen")"#);
    let here = chain("seq 300", &[("op", &command, "format = 'csv'\nignore = ['seen']")]);
    let shown = here.sh("prober why op:7 2>&1; true");
    assert_eq!(shown.matches(r#"next: in [operators.op], set ignore = ["seen", "row id"]"#).count(), 1, "{shown}");
    assert_eq!(offered(&here.json("prober profile op --json")[0]), [&json!(["seen", "row id"])]);
    assert_offers(&here, json!(["seen", "row id"]));
}

#[test]
fn a_field_that_follows_the_input_or_a_file_is_never_offered() {
    let numbered = r#"json.dumps({"n": n, "row": next(rows), "id": random.random()})"#;
    let here = chain("seq 300", &[("op", &printing(numbered, "rows = iter(range(999))"), "")]);
    assert_eq!(offered(&why(&here, "op:7"))[0], &json!(["id"]));

    let priced = printing(r#"json.dumps({"n": n, "price": n * (3 if os.path.exists("dear") else 2)})"#, "");
    let sampled = r#"shuf -n 20 | jq -c '{n: ., kind: "sample"}'"#;
    for command in [&priced, sampled] {
        let here = chain("seq 150", &[("op", command, "")]);
        here.write("dear", "");
        let answer = why(&here, "op:7 --max-executions 60");
        assert!(warnings(&answer).contains(&"nondeterministic") && offered(&answer).is_empty(), "{answer}");
    }
}

#[test]
fn an_operator_that_repeats_itself_pays_nothing() {
    let answer = why(&chain("seq 5000", &[("op", "jq -c '{n: .}'", "")]), "op:7");
    assert_eq!((executions(&answer), &answer["steps"][0]["records_fed"]), (2, &json!(1)));
}
