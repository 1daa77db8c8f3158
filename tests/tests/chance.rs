//! Operators that answer by chance, declared or noticed. Their dice are seeded by how often they have run.

use prober_tests::{Scratch, executions, ids, warnings, why};
use serde_json::{Value, json};

const STOCHASTIC: &str = "properties = ['stochastic']";

/// Runs `before`, an awk program that can call `roll()`, and `after`, until the last of them writes `sought`.
fn pipeline(source: &str, [before, program, after]: [&str; 3], keys: &str, seed: u32, sought: &str) -> Scratch {
    let here = Scratch::new();
    let dice = format!(
        r#"BEGIN {{ while ((getline < "calls") > 0) calls++; close("calls"); print "" >> "calls"; srand({seed} * 10007 + calls) }}
           function roll() {{ rand(); return rand() }}"#
    );
    here.write("dice.awk", format!("{dice}\n{program}\n"));
    here.write(
        "pipeline.toml",
        format!(
            "name = 'p'\nsources.src.path = 'src.txt'
             operators.before = {{ inputs = ['src'], command = '{before}' }}
             operators.after = {{ inputs = ['dice'], command = '{after}' }}
             [operators.dice]\ninputs = ['before']\ncommand = 'awk -f dice.awk'\n{keys}"
        ),
    );
    here.sh(&format!(
        "set -e; {source} >src.txt; : >calls; : >out; until grep -q '{sought}' out; do prober run >out; done"
    ));
    here
}

fn set(answer: &Value) -> String {
    answer["sets"].get(0).map_or("none".into(), |set| ids(set).join(" "))
}

fn samples(answer: &Value) -> &Value {
    &answer["steps"].as_array().unwrap().iter().find(|step| step["operator"] == "dice").unwrap()["executions"]
}

const PAIR: &str = r#"/^n17$/ { a = 1 } /^n42$/ { b = 1 } END { if (roll() < (a && b ? 0.75 : 0.05)) print "found" }"#;

#[test]
fn the_causes_are_found_through_other_operators_with_a_confidence_and_both_rates() {
    let here = pipeline("seq 60", ["sed s/^/n/", PAIR, "tr a-z A-Z"], STOCHASTIC, 1, "FOUND");
    let answer = why(&here, "after:1 --confidence 0.999");
    assert_eq!((set(&answer), warnings(&answer)), ("src:17 src:42".into(), vec![]), "{answer}");
    assert_eq!(json!([answer["complete"], answer["minimal"], answer["confidence"]]), json!([true, false, 0.999]));
    for (rate, fewest) in [(&answer["reproduced"], 10), (&answer["whole_input"], 4)] {
        assert!(rate["of"].as_u64() >= Some(fewest) && rate["times"].as_u64() >= Some(1), "{answer}");
    }
    assert!(answer["assumes"].as_array().unwrap().contains(&json!({"code": "two-rates", "operator": "dice"})));
    let hops = answer["paths"][0]["hops"].as_array().unwrap().iter().map(|hop| hop["operator"].clone());
    assert_eq!(Value::from_iter(hops), json!(["after", "dice", "before", "before"]));

    // No sample is remembered, so every one that is counted was made.
    let (before, again) = (here.read("calls").len(), why(&here, "after:1"));
    assert_eq!(samples(&again), here.read("calls").len() - before);
    let shown = here.sh("prober why after:1 2>&1");
    assert!(shown.contains("Confidence 95%. The set gave the record in ") && !shown.contains("--verify"), "{shown}");
}

#[test]
fn a_flaky_drop_is_never_called_minimal_with_records_to_spare() {
    let mut noticed = 0;
    for seed in 0..12 {
        let here = pipeline("seq 40", ["cat", r#"roll() < 0.6 { print "r" $0 * 3 }"#, "cat"], "", seed, "^r51$");
        let answer = why(&here, "after r51 --limit 1");
        assert!(answer["minimal"] == false || set(&answer) == "src:17", "{seed}: {answer}");
        noticed += u32::from(warnings(&answer).contains(&"nondeterministic") && set(&answer) == "src:17");
    }
    assert!(noticed >= 9, "{noticed}");
}

#[test]
fn a_flaky_drop_never_makes_a_spare_word_look_needed() {
    let source = r#"echo '{"t":"one two three four five six seven eight bad nine ten","a":"x","b":"y"}'"#;
    for seed in 0..20 {
        let here = pipeline(source, ["cat", r#"/bad/ && roll() < 0.75 { print "alarm" }"#, "cat"], "", seed, "alarm");
        let answer = why(&here, "after:1 --within");
        assert!(
            answer["minimal"] == false || answer["sets"][0][0]["reduced"] == json!({"t": "bad", "a": "", "b": ""}),
            "{answer}"
        );
    }
}

#[test]
fn a_record_that_never_recurs_is_matched_loosely() {
    let program = r#"/7/ { printf "{\"value\": %s, \"score\": %.9f}\n", $0, roll() }"#;
    let here = pipeline("seq 20", ["cat", program, "cat"], STOCHASTIC, 1, "value");
    let exact = why(&here, "after:2");
    assert_eq!((set(&exact), warnings(&exact)), ("none".into(), vec!["not_reproducible"]));
    assert!(exact["warnings"][0]["message"].as_str().unwrap().ends_with("use --on or --holds"));
    for loosely in ["--on value", "--holds 'r.value > 10'"] {
        assert_eq!(set(&why(&here, &format!("after:2 {loosely}"))), "src:17");
    }
}

#[test]
fn a_record_that_comes_as_often_from_nothing_is_blamed_on_nothing() {
    let here = pipeline("seq 30", ["cat", r#"END { if (roll() < 0.7) print "found" }"#, "cat"], STOCHASTIC, 1, "found");
    assert_eq!(set(&why(&here, "after:1 --confidence 0.999")), "");
}

#[test]
fn the_words_are_found_by_sampling_too() {
    let source = r#"printf '{"t":"One two."}\n{"a":"b","t":"Three four. Five cause six. Seven."}\n'"#;
    let here = pipeline(source, ["cat", r#"/cause/ && roll() < 0.7 { print "found" }"#, "cat"], STOCHASTIC, 1, "found");
    let answer = why(&here, "after:1 --within --confidence 0.99");
    assert_eq!(answer["sets"][0][0]["parts"], json!([{"field": "t", "start": 17, "end": 22, "text": "cause"}]));
    assert_eq!(json!([answer["complete"], answer["minimal"], answer["confidence"]]), json!([true, false, 0.99]));
}

#[test]
fn parts_that_crashes_leave_in_doubt_make_the_answer_incomplete() {
    let program = r#"/"z":""/ { exit 3 } /bad/ && roll() < 0.8 { print "alarm" }"#;
    let here = pipeline(r#"echo '{"t":"one bad two","z":"w"}'"#, ["cat", program, "cat"], STOCHASTIC, 1, "alarm");
    let answer = why(&here, "after:1 --within");
    assert!(answer["confidence"].as_f64() < Some(0.95) && answer["complete"] == false, "{answer}");
}

#[test]
fn a_search_that_is_cut_short_claims_less_and_other_kinds_claim_nothing() {
    let here = pipeline("seq 60", ["sed s/^/n/", PAIR, "cat"], STOCHASTIC, 2, "found");
    let answer = why(&here, "after:1 --max-executions 24");
    assert!(answer["confidence"].as_f64() < Some(0.95) && executions(&answer) <= 24, "{answer}");
    assert_eq!((&answer["complete"], warnings(&answer)), (&json!(false), vec!["budget"]));
    for question in ["why after:1 --kind all", "why after:1 --kind unique", "trace src:17", "why-not after --value x"] {
        let answer = here.json(&format!("prober {question} --json")).remove(0);
        assert!(answer["complete"] == false && warnings(&answer).contains(&"nondeterministic"), "{question}: {answer}");
    }
}

#[test]
fn a_deterministic_pipeline_pays_nothing_for_a_confidence() {
    let here = pipeline("seq 5000", ["cat", "1", "cat"], "", 1, "^1$");
    let (plain, careful) = (why(&here, "after:77 --fresh"), why(&here, "after:77 --fresh --confidence 0.9999"));
    assert_eq!((executions(&careful), careful.get("confidence")), (executions(&plain), None));
    assert_eq!((set(&careful), &careful["minimal"]), ("src:77".into(), &json!(true)));
}
