//! Answers that name what really happened, and that say what they rest on.

mod stored;

use prober_tests::{Scratch, chain, executions, ids, warnings, why};
use serde_json::{Value, json};
use stored::{Site, first_set};

/// The first set, less its filler.
fn causes(answer: &Value) -> Vec<String> {
    let records = answer["sets"][0].as_array().unwrap().iter().filter(|record| record["filler"] != true);
    ids(&records.cloned().collect())
}

/// What a person sees: stdout, then stderr.
fn shown(here: &Scratch, command: &str) -> String {
    here.sh(&format!("{command} 2>&1"))
}

/// Lines that have nothing to do with any question here.
const NOISE: &str = "seq -f 'n%g z' 500";

#[test]
fn the_first_set_is_the_one_behind_that_very_copy() {
    let around = |lines: &str| format!("{{ {NOISE}; printf '{lines}'; }}");
    let cases = [
        (around(r"k 1\nk 2\n"), "awk '!seen[$1]++ { print $1 }'", "op --where 'r == \"k\"'", "src:501"),
        (
            around(r"k 1\nk 2\nk 1\n"),
            "awk '{ last[$1] = $0 } END { for (k in last) print last[k] }'",
            "op 'k 1'",
            "src:503",
        ),
        (around(r"k\nk\nk\nq\n"), "tail -n 3", "op:1", "src:502"),
        (around(r"k\nq\nk\n"), "tac", "op:1", "src:503"),
        (around(r"k\nq\nk\n"), "tac | head -n 2", "op:1", "src:503"),
        (r"printf 'k 1\nq 5\nk 99\nr 7\n'".into(), "sort -k2,2nr | cut -c1", "op:1", "src:3"),
        (r"printf 'k 1\nq 5\nk 99\nr 7\n'".into(), "sort -k2,2nr | cut -c1", "op:4", "src:1"),
        ("seq 900 | awk '{ print \"h\" $1 % 5, $1 * 37 % 907 }'".into(), "sort -k2,2nr | cut -c1-2", "op:1", "src:49"),
        (around(r"k a long line\nq\nk\n"), "grep -o ^k", "op:1", "src:501"),
        (around(r"k a long line\nq\nk\n"), "grep -o ^k", "op:2", "src:503"),
    ];
    for (source, command, target, cause) in cases {
        let answer = why(&chain(&source, &[("op", command, "")]), target);
        assert_eq!((causes(&answer), &answer["minimal"]), (vec![cause.into()], &json!(true)), "{command}: {answer}");
    }
    let here = chain(&around(r"k\nq\nk\nk\nq\nk\n"), &[("same", "tr K k", ""), ("runs", "uniq -c", "")]);
    assert_eq!(causes(&why(&here, "runs '2 k'")), ["src:503", "src:504"]);
    assert_eq!(
        (&why(&here, "same:503")["target"]["copies"], &why(&here, "same:1")["target"]["copies"]),
        (&json!(4), &json!(1))
    );
}

#[test]
fn records_that_only_hold_a_place_are_filler_and_are_folded_away() {
    let here = chain("seq -f 'row%g x' 4000", &[("loud", "tr a-z A-Z", ""), ("numbered", "nl", "")]);
    for position in [3000, 4000] {
        let answer = why(&here, &format!("numbered:{position}"));
        assert_eq!((causes(&answer), ids(&answer["sets"][0]).len()), (vec![format!("src:{position}")], position));
        assert!(executions(&answer) < 200 && answer["complete"] == true, "{}", answer["steps"]);
    }
    let text = shown(&here, "prober why numbered:3000");
    assert!(text.contains("It comes from 1 source record, and any 2,999 before it"), "{text}");
    assert!(!text.contains("not monotonic"), "{text}");
    assert!(text.contains("and any 2,999 records to hold a place") && !text.contains("row2999"), "{text}");

    let here = chain(&format!("{{ echo title; {NOISE}; }}"), &[("body", "tail -n +2", "")]);
    let answer = why(&here, "body:300");
    assert_eq!(
        (ids(&answer["sets"][0]), causes(&answer)),
        (vec!["src:1".into(), "src:301".into()], vec!["src:301".into()])
    );
}

#[test]
fn what_won_its_place_in_a_sort_or_a_filter_is_no_filler() {
    let source = r"printf 'ann 10\nbob 90\ncy 95\ndee 20\neve 5\n'";
    for (first, expected) in
        [("sort -k2,2nr", &["src:2", "src:3"][..]), ("grep 9", &["src:2", "src:3"]), ("tr a-z A-Z", &["src:2"])]
    {
        let here = chain(source, &[("first", first, ""), ("second", "sed -n 2p", "")]);
        assert_eq!(causes(&why(&here, "second:1")), expected, "{first}");
    }
}

#[test]
fn a_trace_names_the_very_records_that_vanish() {
    let lost = |here: &Scratch, record: &str| ids(&here.json(&format!("prober trace {record} --json"))[0]["lost"]);
    let here = chain(r"printf 'k 1\nq 5\nk 99\nr 7\n'", &[("op", "sort -k2,2nr | cut -c1", "")]);
    assert_eq!((lost(&here, "src:1"), lost(&here, "src:3")), (vec!["op:4".into()], vec!["op:1".into()]));

    // The key names both inputs, but each output needs only one.
    let key = "foreign_keys = [{ field = 'id', references = 'src.id' }]";
    let here = chain("seq 2 | jq -c '{id: 7, n: .}'", &[("op", "jq -c '.n *= 10'", key)]);
    assert_eq!(lost(&here, "src:2"), ["op:2"]);
}

#[test]
fn what_is_counted_is_no_filler() {
    for (command, counted) in [("grep -c 7", 19), ("wc -l", 100)] {
        assert_eq!(causes(&why(&chain("seq 100", &[("count", command, "")]), "count:1")).len(), counted, "{command}");
    }
}

/// Writes each line once, in order of first sight, with an exact specification.
const DISTINCT: &str = r#"awk '{ if (!($0 in ways)) order[++n] = $0; else ways[$0] = ways[$0] ","; ways[$0] = ways[$0] "{\"src\":[" NR "]}" }
    END { for (i = 1; i <= n; i++) { print order[i]; print "{\"output\":" i ",\"any_of\":[" ways[order[i]] "]}" >> ENVIRON["PROBER_SPEC"] } }'"#;

#[test]
fn order_counts_in_a_trace_and_after_a_specification() {
    let here =
        chain(r"{ printf 'p\nq\np\n'; seq 12; }", &[("distinct", DISTINCT, ""), ("top", "head -n 2 | tail -n 1", "")]);
    assert_eq!(ids(&here.json("prober trace src:1 --json")[0]["lost"]), ["top:1"]);
    // Only an earlier record can make q the second.
    let sets = why(&here, "top:1 --kind all")["sets"].as_array().unwrap().iter().map(ids).collect::<Vec<_>>();
    assert!(sets.iter().all(|set| *set == ["src:1", "src:2"] || *set == ["src:2"]), "{sets:?}");
}

#[test]
fn an_anti_join_that_wrote_nothing_is_probed_before_there_is_said_to_be_no_other_set() {
    let here = Scratch::new();
    here.write(
        "pipeline.toml",
        r#"name = "p"
        sources.asked.path = "asked.txt"
        sources.banned.path = "banned.txt"
        sources.invited.path = "invited.txt"
        operators.allowed = { inputs = ["asked", "banned"], command = "grep -vxFf $PROBER_IN_BANNED $PROBER_IN_ASKED" }
        operators.guests = { inputs = ["invited", "allowed"], command = "cat $PROBER_IN_INVITED $PROBER_IN_ALLOWED" }"#,
    );
    here.sh("seq 300 | tee banned.txt >asked.txt; echo 7 >invited.txt; prober run");
    for kind in ["all", "unique", "intersection"] {
        let answer = why(&here, &format!("guests:1 --kind {kind}"));
        assert_eq!((&answer["complete"], warnings(&answer)), (&json!(false), vec!["non_monotonic"]), "{kind}");
    }
}

#[test]
fn an_answer_says_what_it_assumes() {
    let here = chain(r"printf 'p\nq\np\n'", &[("distinct", DISTINCT, ""), ("loud", "tr a-z A-Z", "")]);
    let assumes = |words: &str| {
        let answer = why(&here, words);
        let all = answer["assumes"].as_array().unwrap().iter();
        all.map(|it| format!("{} {}", it["operator"].as_str().unwrap(), it["code"].as_str().unwrap()))
            .collect::<Vec<_>>()
    };
    assert_eq!(assumes("distinct:1"), ["distinct specification"]);
    assert_eq!(assumes("loud:1 --back-to distinct"), ["loud deterministic"]);
    assert_eq!(assumes("loud:1 --back-to distinct --kind all"), ["loud monotonic", "loud deterministic"]);
    assert_eq!(assumes("loud:1 --kind all --verify"), ["distinct deterministic", "loud deterministic"]);
    assert!(shown(&here, "prober why distinct:1").contains("It assumes that the specifications of distinct are true."));
}

#[test]
fn finding_no_blockers_is_complete_only_with_a_reason_to_expect_none() {
    for (command, keys, complete) in [
        ("grep 7", "", true),
        ("cut -c1 | sort -u", "", false),
        ("cut -c1 | sort -u", "properties = ['monotonic']", true),
    ] {
        let answer = chain("seq 100", &[("op", command, keys)]).json("prober why-not op --value x --json").remove(0);
        assert_eq!((&answer["blockers"], &answer["complete"]), (&json!([]), &json!(complete)), "{command} {keys}");
    }
}

const SLOW: &str = r#"-- awk '$2 > ENVIRON["LIMIT"] + 0 && !seen[$1]++ { print $1 }'"#;

#[test]
fn what_a_replica_in_another_environment_gave_is_not_held_against_a_right_one() {
    // In the second, the whole input gives what it did, and only the variable's name shows the difference.
    for (lines, expected) in [
        (r"a 5\nb 7\na 900\n", &["nondeterministic", "environment_differs"][..]),
        (r"a 5\na 900\n", &["environment_differs"]),
    ] {
        let site = Site::new();
        site.sh(&format!("printf '{lines}' | LIMIT=100 wrap op --input in {SLOW}"));
        let careless = site.serve("op", SLOW);
        let answer = site.why("op:1");
        assert_eq!((warnings(&answer), &answer["minimal"]), (expected.to_vec(), &json!(false)));
        assert!(answer.to_string().contains("another LIMIT") && !answer.to_string().contains("100\""), "{answer}");

        let script = format!("LIMIT=100 exec prober-sidecar replay --operator op {SLOW} 2>/dev/null");
        let _right = prober_tests::Process::spawn(&mut site.bash(&script));
        prober_tests::eventually("both replicas", || (site.dataset("op").replicas == 2).then_some(()));
        let answer = site.why("op:1");
        assert_eq!(
            (first_set(&answer), warnings(&answer), &answer["minimal"]),
            (vec![json!("a 900")], vec![], &json!(true))
        );
        drop(careless);
    }
}

#[test]
fn a_variable_that_only_a_library_reads_is_caught_on_the_whole_input_or_by_env() {
    let module = r#"echo 'awk -v least="${LEAST:-0}" "\$1 > least + 0"' >rule; seq 5000"#;
    let here = chain(&format!("export LEAST=4000; {module}"), &[("op", "sh rule", "")]);
    assert_eq!(warnings(&why(&here, "op:1")), ["nondeterministic"]);
    let answer = here.json("LEAST=4000 prober why op:1 --json").remove(0);
    assert_eq!((ids(&answer["sets"][0]), warnings(&answer)), (vec!["src:4001".into()], vec![]));

    let here = chain(&format!("export LEAST=4000; {module}"), &[("op", "sh rule", "env = ['LEAST']")]);
    let answer = why(&here, "op:1");
    assert_eq!((warnings(&answer), here.read("calls")), (vec!["replay_unavailable"], String::new()));
    assert!(answer.to_string().contains("the same LEAST as in the run"), "{answer}");
}

#[test]
fn a_profile_taken_in_another_environment_is_not_kept() {
    let here = chain("export LEAST=3; seq 6", &[("op", r#"awk -v least="${LEAST:-0}" '$1 > least + 0'"#, "")]);
    assert!(!shown(&here, "prober why op:1").contains("next:"));
    assert_eq!(here.json("prober profile op --json")[0]["deterministic"], false);
    let answer = here.json("LEAST=3 prober why op:1 --json").remove(0);
    assert_eq!((ids(&answer["sets"][0]), warnings(&answer)), (vec!["src:4".into()], vec![]));
}

#[test]
fn replays_made_while_outside_state_was_changed_are_given_up() {
    let here = chain(
        "echo 3 >least; seq 6",
        &[("op", r#"awk -v least="$(cat least)" '$1 > least + 0 && !n++ { print "found" }'"#, "")],
    );
    here.write("least", "6\n");
    assert_eq!(why(&here, "op:1")["complete"], false);
    here.write("least", "3\n");
    let answer = why(&here, "op:1");
    assert_eq!((ids(&answer["sets"][0]), warnings(&answer)), (vec!["src:4".into()], vec![]));
}

#[test]
fn a_fresh_question_remembers_nothing() {
    let here = chain("seq 50", &[("op", "grep 7", "")]);
    let counts = ["op:2", "op:2", "op:2 --fresh"].map(|words| executions(&why(&here, words)));
    assert!(counts[0] > 0 && counts == [counts[0], 0, counts[0]], "{counts:?}");
}

#[test]
fn a_person_is_warned_only_of_what_bears_on_the_answer_and_told_what_to_type() {
    let here = chain("seq 60", &[("mean", "jq -sc 'select(length > 0) | {mean: (add / length)}'", "")]);
    let question = "mean:1 --holds 'r.mean > 30'";
    assert_eq!(warnings(&why(&here, question)), ["non_monotonic"]);
    assert!(!shown(&here, &format!("prober why {question}")).contains("warning"));

    let text = shown(&here, "prober why mean:1 --max-executions 3");
    let next = text.lines().find_map(|line| line.strip_prefix("next: ")).expect(&text);
    assert_eq!(next, "prober why mean:1 --max-executions 100");
    assert!(shown(&here, next).contains("complete · minimal"));
}

#[test]
fn a_path_through_records_that_the_run_never_had_is_not_said_to_need_no_input() {
    let mean = "jq -sc 'select(length > 0) | {mean: (add / length)}'";
    let here = chain("{ seq 40; echo 9000; }", &[("mean", mean, ""), ("copy", "cat", "")]);
    let text = shown(&here, "prober why copy:1 --holds 'r.mean > 100'");
    assert!(text.contains("src:41") && text.contains("not traced") && !text.contains("needs no input"), "{text}");
}

#[test]
fn a_copy_is_traced_to_its_own_input_although_another_looks_more_like_it() {
    let source = "{ printf 'req1 503\\nreq2 404\\nreq3 500 error\\n'; seq -f 'req%g 200' 4 60; }";
    let here = chain(source, &[("op", r#"awk '$2 >= 500 { print "error" } $2 == 404 { print "missing", $1 }'"#, "")]);
    for (target, due) in [("op:1", "src:1"), ("op:3", "src:3")] {
        assert_eq!(ids(&why(&here, target)["sets"][0]), [due]);
    }
}

#[test]
fn inputs_that_only_look_alike_cost_no_replay_of_the_whole_input() {
    let source = "{ seq -f 'other%g x' 3000; printf 'a b\\nb a\\n'; }";
    let swapped = why(&chain(source, &[("op", "awk '!/^other1 / { print $2 \"-\" $1 }'", "")]), "op a-b");
    assert_eq!(ids(&swapped["sets"][0]), ["src:3002"]);
    assert!(swapped["steps"][0]["records_fed"].as_u64() < Some(100), "{swapped}");
}
