//! `why --fails`, and explaining what an operator wrote before it failed.

mod stored;

use prober_tests::{Scratch, ids, warnings, why};
use serde_json::{Value, json};
use stored::Site;

/// Runs a pipeline that fails, and gives what it said. Its last operator is `op`, which reads `src` or else `before`.
fn failing(source: &str, before: Option<&str>, command: &str, keys: &str) -> (Scratch, String) {
    let here = Scratch::new();
    let earlier = before.map(|command| format!("[operators.before]\ninputs = ['src']\ncommand = '''{command} '''\n"));
    let (input, earlier) = (if before.is_some() { "before" } else { "src" }, earlier.unwrap_or_default());
    let last = format!("[operators.op]\ninputs = ['{input}']\ncommand = '''{command} '''\n{keys}");
    here.write("pipeline.toml", format!("name = 'p'\nsources.src.path = 'src.txt'\n{earlier}{last}"));
    let run = here.try_sh(&format!("{{ {source}; }} > src.txt; prober run"));
    assert_eq!(run.status.code(), Some(1));
    (here, String::from_utf8_lossy(&run.stderr).into_owned())
}

fn python(code: &str) -> String {
    format!("python3 -S -c {}", shlex::try_quote(&format!("import json, sys\n{code}")).unwrap())
}

fn proven(answer: &Value) -> String {
    assert!(answer["complete"] == true && answer["minimal"] == true, "{answer}");
    ids(&answer["sets"][0]).join(" ")
}

#[test]
fn a_failed_run_leads_to_the_record_and_to_a_bug_report() {
    let (here, said) = failing("seq 500 | sed '321s,.*,N/A,'", Some("cat"), &python("sum(map(int, sys.stdin))"), "");
    assert!(said.ends_with("next: prober why op --fails\n"), "{said}");
    let answer = why(&here, "op --fails");
    assert_eq!(
        (proven(&answer), &answer["target"], &answer["failure"]["status"]),
        ("src:321".into(), &Value::Null, &json!(1))
    );
    assert!(answer["failure"]["stderr"].as_str().unwrap().starts_with("Traceback"));
    let shown = here.sh("prober why op --fails");
    assert!(
        ["It fails on 1 source record", "the failure of op", "before:321", "'N/A"].iter().all(|it| shown.contains(it)),
        "{shown}"
    );
    assert!(here.sh("prober export op --fails --format dot").contains("the failure of op"));

    here.sh("prober export op --fails --repro report");
    assert!(
        here.read("report/sources/src.txt") == "N/A\n" && here.read("report/pipeline.toml").contains("#   ValueError")
    );
    assert!(String::from_utf8_lossy(&here.try_sh("prober run -f report").stderr).contains("ValueError"));
}

#[test]
fn a_record_that_a_failed_operator_never_came_to_is_not_said_to_be_dropped_for_sure() {
    let (here, _) = failing("seq 3", None, "awk '$1 == 2 { exit 3 } { print }'", "");
    for (wanted, has_failure_mattered) in [("--from src:3", true), ("--value 3", true), ("--value 1", false)] {
        let answer = here.json(&format!("prober why-not op {wanted} --json")).remove(0);
        assert_eq!(warnings(&answer).contains(&"unfinished"), has_failure_mattered, "{answer}");
        assert_eq!(answer["complete"], !has_failure_mattered, "{answer}");
    }
}

#[test]
fn what_only_counts_records_may_differ_but_a_value_may_not() {
    let counting = r#"awk '$1 == "x" { print "item " NR " is no number" > "/dev/stderr"; exit 2 }'"#;
    let answer = why(&failing("seq 90 | sed 70s/.*/x/", None, counting, "").0, "op --fails");
    assert_eq!(
        (proven(&answer), &answer["failure"]["telling_lines"]),
        ("src:70".into(), &json!(["item … is no number"]))
    );

    // Without its definition, any use fails too, but with another key.
    let looking_up = python(
        "known = {}\nfor verb, key in map(str.split, sys.stdin):\n  known[int(key)] = verb == 'def' or known[int(key)]",
    );
    let (here, _) = failing("seq -f 'def %g' 100 130; seq -f 'use %g' 100 131", None, &looking_up, "");
    assert_eq!(proven(&why(&here, "op --fails")), "src:63");
}

#[test]
fn the_errors_of_other_tools_are_told_apart() {
    for (source, command, expected) in [
        (r#"seq 60 | sed '41s/.*/"x"/'; echo 7"#, "jq -n 'inputs + 1'", "src:41"),
        ("seq 60 | sed 41s/.*/0/", r#"awk '$1 == 0 { system("kill -SEGV $PPID") }'"#, "src:41"),
        ("seq 10 69 | sed 41s/.*/00/", "sort -c", "src:1 src:41"),
    ] {
        let found = proven(&why(&failing(source, None, command, "").0, "op --fails"));
        assert!(found == expected || (command == "sort -c" && found.ends_with(" src:41")), "{command}: {found}");
    }
}

#[test]
fn a_hang_is_a_failure_too() {
    let (here, said) = failing("seq 6 | sed 5s/.*/x/", None, "if grep -q x; then sleep 600; fi", "timeout = '2s'");
    let answer = why(&here, "op --fails");
    assert!(said.contains("--fails") && answer["failure"]["hung"] == true, "{answer}");
    assert_eq!(proven(&answer), "src:5");
}

#[test]
fn a_failure_that_does_not_recur_blames_no_record() {
    for (replay, instead) in [("cat", "succeeded"), ("echo 'no such table' >&2; exit 3", "no such table")] {
        let command = format!(r#"[ -n "$PROBER_REPLAY" ] || {{ echo 'the disk is full' >&2; exit 3; }}; {replay}"#);
        let answer = why(&failing("seq 5", None, &command, "").0, "op --fails");
        assert_eq!(
            (&answer["sets"], &answer["complete"], warnings(&answer)),
            (&json!([]), &json!(false), vec!["not_reproducible"])
        );
        assert!(answer["warnings"][0]["message"].as_str().unwrap().contains(instead), "{answer}");
    }
}

#[test]
fn a_wrong_question_names_its_remedy() {
    let (here, _) = failing("seq 3", Some("cat"), "exit 3", "");
    assert_eq!(why(&here, "op --fails")["sets"], json!([[]]));
    for (question, remedy) in
        [("before --fails", "but op did"), ("src --fails", "ask about a later one"), ("op:1 --fails", "name op")]
    {
        let refusal = here.try_sh(&format!("prober why {question}"));
        let said = String::from_utf8_lossy(&refusal.stderr).replace('\n', " ");
        assert!(refusal.status.code() == Some(2) && said.contains(remedy), "{question}: {said}");
    }
}

#[test]
fn stderr_is_not_stored_where_fields_are_redacted() {
    let command =
        python("for row in map(json.loads, sys.stdin):\n  print(row['ssn'], file=sys.stderr)\n  1 / row['n']");
    let (here, _) = failing(r#"seq 0 9 | jq -c '{n: (. - 7), ssn: "secret"}'"#, None, &command, "redact = ['ssn']");
    let answer = why(&here, "op --fails");
    assert!(proven(&answer) == "src:8" && !answer.to_string().contains("secret"), "{answer}");
}

#[test]
fn what_was_written_before_the_failure_is_explained() {
    // No output shares a word with its input, so the search has to run the input that fails.
    let command = r#"awk '$1 == 40 { exit 3 } { print "v" $1 * 7; fflush() }'"#;
    let answer = why(&failing("seq 60 | tac", Some("sort -n"), command, "").0, "op v91");
    assert_eq!((proven(&answer), warnings(&answer)), ("src:48".into(), vec![]));
}

#[test]
fn a_failed_partition_is_asked_about_although_it_does_not_count() {
    let (site, command) = (Site::new(), r#"-- awk '$1 == 47 { print "bad" > "/dev/stderr"; exit 3 } 1'"#);
    site.sh(&format!(
        "for n in 1 4; do seq ${{n}}0 ${{n}}9 | wrap op --input in --partition $n {command} || true; done"
    ));
    let _replica = site.serve("op", command);
    let answer = site.why("op --fails");
    assert!(proven(&answer).starts_with("in:") && answer["sets"][0][0]["value"] == "47", "{answer}");
}

#[test]
fn an_input_that_is_too_large_to_load_is_searched_whole() {
    let site =
        Site { collector: prober_tests::Collector::start(&["--max-search-input", "200kB"]), folder: Scratch::new() };
    let command =
        r#"-- awk '$1 % 9973 == 0 && $1 > 20000 { bad = 1 } END { if (bad) { print "bad" > "/dev/stderr"; exit 3 } }'"#;
    site.sh(&format!("seq 30000 | wrap op --input in {command} || true"));
    let _replica = site.serve("op", command);
    assert_eq!(proven(&site.why("op --fails")), "in:29919");
}

/// It fails on a repeated key, on an amount of 0 and on no input, each in another way.
const STRICT: &str = r#"awk 'function die(why) { print why > "/dev/stderr"; dead = 1; exit 2 }
    seen[$1]++ { die("repeated " $1) } $2 == 0 { die("no amount") } END { if (!dead && !NR) die("no input") }'"#;

fn error_on<'a>(rows: impl Iterator<Item = &'a (u8, u8)>) -> Option<String> {
    let mut seen = Vec::new();
    for &(key, amount) in rows {
        match (seen.contains(&key), amount) {
            (true, _) => return Some(format!("repeated k{key}")),
            (_, 0) => return Some("no amount".into()),
            _ => seen.push(key),
        }
    }
    seen.is_empty().then(|| "no input".into())
}

#[test]
fn all_the_sets_that_fail_in_the_same_way_are_those_of_brute_force() {
    let mut asked = 0;
    for seed in 0..10 {
        let mut random = fastrand::Rng::with_seed(seed);
        let rows = Vec::from_iter((0..6).map(|_| (random.u8(..5), random.u8(..6))));
        let error = |mask: u32| error_on((0..).zip(&rows).filter(|(bit, _)| mask >> bit & 1 == 1).map(|(_, row)| row));
        let Some(own) = error(63) else { continue };
        let fails = |mask: &u32| error(*mask).as_ref() == Some(&own);
        let truth = (0..64).filter(fails).filter(|&mask| !(0..mask).any(|less| less & !mask == 0 && fails(&less)));

        let lines = String::from_iter(rows.iter().map(|(key, amount)| format!("K{key} {amount}\\n")));
        let answer = why(&failing(&format!("printf '{lines}'"), Some("tr K k"), STRICT, "").0, "op --fails --kind all");
        let mask =
            |set: &Value| set.as_array().unwrap().iter().map(|it| 1 << (it["position"].as_u64().unwrap() - 1)).sum();
        let mut found: Vec<u32> = answer["sets"].as_array().unwrap().iter().map(mask).collect();
        found.sort_unstable();
        assert_eq!((found, &answer["complete"]), (truth.collect(), &json!(true)), "seed {seed}: {rows:?}: {answer}");
        asked += 1;
    }
    assert!(asked >= 8);
}
