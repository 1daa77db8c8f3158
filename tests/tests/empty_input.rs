//! A program that fails only on empty input gets plain answers, and its crash never makes one wrong.

use prober_tests::{Scratch, chain, ids, warnings, why};
use serde_json::{Value, json};

const COPY: &str = r#"python3 -Sc 'import sys; rows = list(sys.stdin); rows[0]; print(*rows, sep="", end="")'"#;

/// Runs Python on the lists `a` and `b`, which are the words that two commands print.
fn on_two_inputs(a: &str, b: &str, body: &str) -> Scratch {
    let here = Scratch::new();
    let read = r#"a, b = (open(os.environ["PROBER_IN_" + name]).read().split() for name in "AB")"#;
    here.write("op.py", format!("import os\n{read}\n{body}\n"));
    let sources = "name = 'p'\nsources.a.path = 'a.txt'\nsources.b.path = 'b.txt'";
    here.write(
        "pipeline.toml",
        format!("{sources}\n[operators.op]\ninputs = ['a', 'b']\ncommand = 'python3 -S op.py'"),
    );
    here.sh(&format!("({a}) >a.txt; ({b}) >b.txt; prober run"));
    here
}

fn sets(answer: &Value) -> Vec<Vec<String>> {
    let mut sets = Vec::from_iter(answer["sets"].as_array().unwrap().iter().map(ids));
    sets.sort();
    sets
}

/// The answer is complete and has nothing to warn of, as JSON and as a person sees it.
#[track_caller]
fn plain_answer(here: &Scratch, question: &str) -> Value {
    let answer = here.json(&format!("prober {question} --json")).remove(0);
    assert!(answer["complete"] == true && answer["minimal"] != false && warnings(&answer).is_empty(), "{answer}");
    let shown = here.sh(&format!("prober {question} 2>&1"));
    assert!(!shown.contains("warning") && !shown.contains("Error"), "{shown}");
    answer
}

#[test]
fn a_set_of_one_record_is_complete_and_minimal() {
    for operators in [&[("op", COPY, "")][..], &[("first", COPY, ""), ("some", "grep 3; true", ""), ("op", COPY, "")]] {
        let here = chain("seq 9", operators);
        for flags in ["", "--kind all", "--verify"] {
            assert_eq!(sets(&plain_answer(&here, &format!("why op --where 'r == \"3\"' {flags}"))), [["src:3"]]);
        }
    }
    let mean = "python3 -Sc 'import sys; ns = list(map(int, sys.stdin)); print(sum(ns) // len(ns))'";
    let answer = why(&chain("echo 4", &[("op", mean, "")]), "op:1");
    assert_eq!((&answer["minimal"], warnings(&answer)), (&json!(true), vec![]));
}

#[test]
fn pandas_may_refuse_an_empty_file() {
    let command = "python3 -c 'import sys, pandas; print(*pandas.read_csv(sys.stdin, header=None)[0], sep=chr(10))'";
    assert_eq!(sets(&plain_answer(&chain("seq 9", &[("op", command, "")]), "why op:3")), [["src:3"]]);
}

#[test]
fn one_of_several_inputs_may_be_the_empty_one() {
    let join = on_two_inputs("seq 9", "echo 3; echo 5", "a[0], b[0]\nfor x in a:\n  if x in b: print(x)");
    assert_eq!(sets(&plain_answer(&join, "why op:1 --kind all")), [["a:3", "b:1"]]);
    plain_answer(&join, "profile op");
    plain_answer(&join, "index op");
    // The program really does need some record of `b`.
    let any_of_b = on_two_inputs("seq 9", "echo x; echo y", "b[0]\nfor x in a: print(x)");
    assert_eq!(sets(&plain_answer(&any_of_b, "why op:3 --kind all")), [["a:3", "b:1"], ["a:3", "b:2"]]);
}

#[test]
fn other_failures_are_still_reported() {
    let short = on_two_inputs("seq 9", "echo x", "assert len(a) > 2, 'too few'\nif '5' in a: print('found')");
    let answer = why(&short, "op:1");
    assert!(warnings(&answer) == ["replay_failed"] && answer["minimal"] == false, "{answer}");
    assert!(answer.to_string().contains("too few"), "{answer}");
    // Chance may have ended these, and they might have written the record.
    for (ending, keys) in [("sleep 60", "timeout = '1s'"), ("kill -9 $$", "")] {
        let answer = why(&chain("seq 3", &[("op", &format!("grep . || {ending}"), keys)]), "op:1");
        assert!(warnings(&answer) == ["replay_failed"] && answer["minimal"] == false, "{answer}");
    }
}

#[test]
fn a_crash_hides_no_set_blocker_or_survivor() {
    // Only the first way to the record looks into `b`.
    let body = "for x in a:\n  if x == 'hit-looked-up': b[0]\nif any(x.startswith('hit') for x in a): print('hit')";
    for noise in [2, 300] {
        let here = on_two_inputs(
            &format!("echo hit-looked-up; seq {noise}; echo hit-made-of-many-other-words"),
            "echo x",
            body,
        );
        let answer = why(&here, "op:1 --kind all");
        let has_both = sets(&answer) == [vec!["a:1".into(), "b:1".into()], vec![format!("a:{}", noise + 2)]];
        assert!(has_both || answer["complete"] == false, "{answer}");
        assert!(!answer.to_string().contains("IndexError"), "{answer}");
    }
    let here = on_two_inputs("seq 3", "echo 2", "b[0]\nfor x in a:\n  if x not in b: print(x)");
    for (question, field) in [("trace b:1", "lost"), ("why-not op --value 2", "blockers")] {
        let answer = here.json(&format!("prober {question} --json")).remove(0);
        assert_eq!(
            (&answer[field], &answer["complete"], warnings(&answer)),
            (&json!([]), &json!(false), vec!["needs_input"])
        );
        assert!(answer["warnings"][0]["message"].as_str().unwrap().starts_with("op fails when b is empty"), "{answer}");
    }
}
