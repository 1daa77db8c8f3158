//! Every warning code that the manual lists is given, by real processes, in the case that it describes.

mod stored;

use std::{collections::BTreeSet, fs, io::Write, process::Stdio};

use prober_tests::{Collector, Process, Scratch, chain, checkout, eventually, warnings, why};
use serde_json::Value;
use stored::Site;

/// A case, the code that it must give, and whether its answer is complete all the same.
type Case = (&'static str, bool, fn() -> Value);

fn ask(source: &str, operators: &[(&str, &str, &str)], question: &str) -> Value {
    chain(source, operators).json(&format!("prober {question} --json")).remove(0)
}

const KEY: &str = "foreign_keys = [{ field = 'id', references = 'src.id' }]";
const ROWS: &str = "seq 3 | jq -c '{id: ., secret: 1}'";
/// Says that the first output has two ways, and the second one.
const TWO_WAYS: &str = r#"awk '!seen[$0]++'; printf '{"output":1,"any_of":[{"src":[1]},{"src":[3]}]}\n{"output":2,"any_of":[{"src":[2]}]}\n' >>"$PROBER_SPEC""#;

const CASES: [Case; 38] = [
    ("assumed_monotonic", false, || ask("seq 30", &[("op", "cut -c1 | sort -u", "")], "why-not op --value x")),
    ("attempt_guessed", false, || {
        let site = Site::new();
        site.sh("for n in 1 2 3; do seq $n | wrap op --input in --partition auto -- cat >$n; done");
        site.sh("cat 1 3 | wrap next --input op -- cat");
        site.why("op 3")
    }),
    ("bad_spec", true, || {
        ask("seq 3", &[("op", r#"cat; echo '{"output":1,"inputs":{"src":[9]}}' >>"$PROBER_SPEC""#, "")], "why op:1")
    }),
    ("budget", false, || ask("seq 3", &[("op", "cat", "")], "why op:1 --max-executions 0")),
    ("condition_failed", true, || ask(ROWS, &[("op", "cat", "")], "why-not op --where 'r.di > 1'")),
    ("declared_only", true, || ask(ROWS, &[("op", "cat", KEY)], "why op:1 --kind all")),
    ("environment_differs", true, || ask("export MODE=a; seq 3", &[("op", "cat; : $MODE", "")], "why op:1")),
    ("equal_records_differ", false, || {
        ask(r#"printf '{"a": 1}\n{"a":1}\n'"#, &[("copy", "cat", ""), ("op", "grep -v ' '", "")], "why op:1")
    }),
    ("expired", false, expired),
    ("gap", false, || {
        let site = Site::new();
        site.sh(
            "{ head -c 70000000 /dev/zero | tr '\\0' x; printf '\\nshort\\n'; } | wrap op --input in -- cat >/dev/null",
        );
        site.why("op:1")
    }),
    ("input_ignored", false, || two_inputs("echo fixed", "", "why op:1")),
    ("large_set", true, || ask("seq 600 | sed 's/.*/same/'", &[("op", "uniq -c", "")], "why op:1")),
    ("low_confidence", false, || {
        let needs_three = "awk '/7/ { print 1 } END { exit NR < 3 ? 3 : 0 }'";
        ask("seq 9", &[("op", needs_three, "properties = ['stochastic']")], "why op:1")
    }),
    ("many_blockers", false, || ask("seq 300", &[("op", "head -n 1", "")], "why-not op --from src:299")),
    ("needs_input", false, || ask("seq 1", &[("op", "awk '1; END { exit NR ? 0 : 3 }'", "")], "trace src:1")),
    ("non_monotonic", false, || ask("seq 20", &[("op", "head -n 3", "")], "why op:1 --kind all")),
    ("nondeterministic", false, || ask("seq 3", &[("op", "cat; od -An -N8 /dev/urandom", "")], "why op:1")),
    ("not_reproducible", false, || ask("seq 3", &[("op", "od -An -N8 /dev/urandom", "")], "why op:1")),
    ("partial_keys", true, || {
        two_inputs("cat $PROBER_IN_A", "foreign_keys = [{ field = 'id', references = 'a.id' }]", "why op:1")
    }),
    ("parts_unproven", true, || {
        ask(ROWS, &[("op", "jq 'if .secret == 0 then error else .id end'", "")], "why op:1 --within")
    }),
    ("present", true, || ask("seq 3", &[("op", "cat", "")], "why-not op --value 2")),
    ("redacted", true, || ask(ROWS, &[("op", "cat", "redact = ['secret']")], "why op:1")),
    ("replay_failed", false, || ask("seq 3", &[("op", r#"[ -z "$PROBER_REPLAY" ] || exit 3; cat"#, "")], "why op:1")),
    ("replay_unavailable", false, || ask("seq 3", &[("op", "cat", "replay = false")], "why op:1")),
    ("route_untold", true, || ask("{ seq 100000; echo 7; }", &[("op", "sort -nu", "")], "why op:7")),
    ("sampled", true, || {
        let site = Site { collector: Collector::start(&["--max-search-input", "220kB"]), folder: Scratch::new() };
        site.sh("seq 3000 | wrap op --input in -- cat >/dev/null");
        let _replica = site.serve("op", "-- cat");
        serde_json::from_str(&site.sh("prober profile op --json")).unwrap()
    }),
    ("shared_copies", false, || {
        let site = Site::new();
        site.sh("printf 'a 1\\na 2\\n' | wrap key --input in -- cut -c1; for part in 1 2; do echo a | wrap op --input key -- cat; done");
        let _replicas = [site.serve("key", "-- cut -c1"), site.serve("op", "-- cat")];
        site.why("op:1 --kind all")
    }),
    ("uncaptured_file", false, || ask("seq 3", &[("op", "sort -o sorted", "")], "trace src:1")),
    ("unchanged", true, || since("cat", "true")),
    ("unexplained_change", false, || since("cat - $(cat names)", "echo 0 > other; echo other > names")),
    ("unfinished", false, || {
        let site = Site::new();
        let (mut sidecar, _input) = stream(&site, 3);
        sidecar.kill();
        eventually("the capture to be given up", || {
            Some(site.why("op:1 --kind all")).filter(|answer| warnings(answer).contains(&"unfinished"))
        })
    }),
    ("unknown_order", false, || {
        ask(r"printf 'p\nq\np\n'", &[("distinct", TWO_WAYS, "replay = false"), ("op", "nl", "")], "why op:2")
    }),
    ("unknown_replacement", false, || {
        ask(ROWS, &[("keyed", "cat", &format!("replay = false\n{KEY}")), ("op", "cat", "")], "trace src:1")
    }),
    ("unlinked", true, || {
        let site = Site::new();
        site.sh("seq 3 | wrap first --input in -- cat | tr 2 x | wrap op --input first -- cat");
        let _replicas = [site.serve("first", "-- cat"), site.serve("op", "-- cat")];
        site.why("op:2")
    }),
    ("unplaced", false, || {
        let site = Site::new();
        for (run, last) in [("old", "7 8"), ("r", "9 8")] {
            site.sh(&format!(
                "for n in {last}; do echo $n | wrap op --input in --run {run} --partition $n -- cat; done"
            ));
        }
        let _replica = site.serve("op", "-- cat");
        site.why("op:1 --since old --run r")
    }),
    ("unwrapped_step", false, || {
        let site = Site::new();
        site.sh("printf 'a\\nb\\nb\\n' | wrap count --input in -- uniq -c | sort -r | wrap op --input count -- cat");
        let _replicas = [site.serve("count", "-- uniq -c"), site.serve("op", "-- cat")];
        serde_json::from_str(&site.sh("prober trace in:2 --json")).unwrap()
    }),
    ("window", false, || {
        let site = Site { collector: Collector::start(&["--window", "1000"]), folder: Scratch::new() };
        let _running = stream(&site, 50_000);
        site.why("op:49000 --kind all")
    }),
    ("wrong_property", true, || {
        ask("seq 99", &[("op", "grep -cxE '12|77' | grep -x 2 | tr 2 x", "properties = ['one-to-one']")], "why op:1")
    }),
];

/// Asks about the last record, after a script has been run between two runs.
fn since(command: &str, between: &str) -> Value {
    let here = chain(": > names; seq 3", &[("op", &format!("{command} | tac"), "")]);
    here.sh(&format!("prober run --run old; {between}; prober run --run new"));
    why(&here, "op:1 --since old")
}

fn two_inputs(command: &str, keys: &str, question: &str) -> Value {
    let here = Scratch::new();
    let sources = "name = 'p'\nsources.a.path = 'a.txt'\nsources.b.path = 'b.txt'";
    here.write(
        "pipeline.toml",
        format!("{sources}\n[operators.op]\ninputs = ['a', 'b']\ncommand = '{command}'\n{keys}"),
    );
    here.json(&format!("{ROWS} | tee a.txt >b.txt; prober run >&2; prober {question} --json")).remove(0)
}

/// A sidecar that has passed on so many lines, and is waiting for more.
fn stream(site: &Site, lines: u64) -> (Process, std::process::ChildStdin) {
    let mut command =
        site.bash("exec prober-sidecar wrap --operator op --input in --replay --flush-interval 20ms -- cat");
    let mut sidecar = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::null()));
    let mut input = sidecar.0.stdin.take().unwrap();
    input.write_all((1..=lines).map(|line| format!("{line}\n")).collect::<String>().as_bytes()).unwrap();
    ["in", "op"].into_iter().for_each(|dataset| drop(site.wait_for(dataset, lines)));
    (sidecar, input)
}

fn expired() -> Value {
    let site = Site { collector: Collector::start(&["--retain-for", "2s"]), folder: Scratch::new() };
    let _running = stream(&site, 3);
    eventually("the records to expire", || (site.dataset("op").expired == 3).then_some(()));
    site.why("op:1")
}

#[test]
fn each_code_is_given_in_its_case() {
    let faults = CASES.iter().filter_map(|(code, complete, case)| {
        let answer = case();
        let is_right = warnings(&answer).contains(code) && answer["complete"] == *complete;
        (!is_right).then(|| format!("{code}: complete is {}, with {}", answer["complete"], answer["warnings"]))
    });
    assert_eq!(Vec::from_iter(faults), [""; 0]);
}

#[test]
fn the_manual_lists_exactly_those_codes() {
    let page = fs::read_to_string(checkout().join("docs/warnings.md")).unwrap();
    let listed: BTreeSet<&str> = page.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect();
    assert_eq!(listed, CASES.iter().map(|(code, ..)| *code).collect());
}

#[test]
fn an_operator_that_cannot_be_run_is_simulated_where_nothing_minds_its_order() {
    let here = chain(r"printf 'p\nq\np\n'", &[("distinct", TWO_WAYS, "replay = false"), ("op", "wc -l", "")]);
    let answer = why(&here, "op:1");
    assert_eq!((warnings(&answer), &answer["minimal"]), (vec!["non_monotonic"], &Value::Bool(true)));
}
