//! `trace`, `profile` and `index` on executions that are too large to load.

mod stored;

use prober_tests::{Collector, Scratch, ids, warnings};
use serde_json::{Value, json};
use stored::Site;

const SUM: &str = "awk '{ sum[$1] += $2 } END { for (key in sum) print key, sum[key] }'";
/// A made-up log, in which each user has lines all over.
const LOG: &str =
    "seq 6000 | awk '{ print \"u\" $1 % 500, $1 % 7 ? 1 + $1 * 37 % 899 : 0, $1 % 97 ? \"ok\" : \"bad\" }'";

/// A collector that loads no more than about 2,000 records.
fn cramped() -> Site {
    Site { collector: Collector::start(&["--max-search-input", "220kB"]), folder: Scratch::new() }
}

fn ask(site: &Site, question: &str) -> Value {
    serde_json::from_str(&site.sh(&format!("prober {question} --json"))).unwrap()
}

/// Pipes a source through operators that are named a, b and so on, with `between` after each, and asks about them.
fn answers(site: &Site, source: &str, commands: &[&str], between: &str, questions: &[&str]) -> Vec<Value> {
    let names = ["in", "a", "b", "c"];
    let wrap =
        |(command, pair): (&&str, &[&str])| format!(" | wrap {} --input {} -- {command}{between}", pair[1], pair[0]);
    site.sh(&format!("{source}{} > /dev/null", String::from_iter(commands.iter().zip(names.windows(2)).map(wrap))));
    let serve = |(command, name): (&&str, &&str)| site.serve(name, &format!("-- {command}"));
    let _replicas = Vec::from_iter(commands.iter().zip(&names[1..]).map(serve));
    questions.iter().map(|question| ask(site, question)).collect()
}

#[test]
fn a_trace_of_what_cannot_be_loaded_is_that_of_what_can() {
    let questions = ["trace in:1", "trace in:3500", "trace in:3977", "trace in:6000", "trace a:2222"];
    for (commands, between) in [
        (&["grep ok", SUM, "sort -k2n"][..], ""),
        (&["cut -d' ' -f3", "cat"], ""),
        (&["cut -d' ' -f1", "sort", "uniq -c"], ""),
        (&["cut -d' ' -f1,2", "tac", "sed -n 1,3p"], ""),
        (&["cut -d' ' -f1", "sort -u"], " | grep -v 9 | sort"),
    ] {
        let [small, large] = [Site::new(), cramped()].map(|site| answers(&site, LOG, commands, between, &questions));
        for ((small, large), question) in small.iter().zip(&large).zip(questions) {
            let gist = |it: &Value| json!([ids(&it["lost"]), it["stops_at"], it["complete"]]);
            assert_eq!(gist(large), gist(small), "{question} through {commands:?}: {}", large["warnings"]);
            assert_eq!(large["complete"], true, "{question} through {commands:?}: {}", large["warnings"]);
        }
    }
}

#[test]
fn a_trace_blames_no_record_for_chance_or_for_what_it_cannot_follow() {
    let stamped = answers(&cramped(), LOG, &["sh -c 'cat; od -An -N8 /dev/urandom'"], "", &["trace in:9"]).remove(0);
    assert!(stamped["complete"] == false && ids(&stamped["lost"]).is_empty(), "{stamped}");
    assert!(warnings(&stamped).contains(&"nondeterministic"), "{stamped}");
    let shuffled = answers(&cramped(), LOG, &[SUM, "cat"], " | sort -k2n", &["trace in:9"]).remove(0);
    assert!(shuffled["complete"] == false && ids(&shuffled["lost"]).len() == 1, "{shuffled}");
    assert_eq!(warnings(&shuffled), ["unwrapped_step"]);
}

#[test]
fn one_of_very_many_equal_records_is_linked_through_a_step_that_is_not_wrapped() {
    let source = "seq 40000 | awk '{ print $1 % 10 ? \"same\" : \"other\", $1 }'";
    let found =
        answers(&cramped(), source, &["cut -d' ' -f1", "cat"], " | grep same", &["trace in:33333", "why b:30000"]);
    assert_eq!(ids(&found[0]["lost"]), ["a:33333", "b:30000"]);
    assert_eq!(ids(&found[1]["sets"][0]), ["in:33333"]);
}

#[test]
fn a_profile_samples_all_over_and_says_so() {
    // Only the first tenth of the input gives two outputs each, so no window at the end would show it.
    for (command, shape, monotonic) in
        [("awk '1; $1 < 4000'", "one-to-many", true), ("awk '$1 % 2'", "one-to-one", true), (SUM, "", false)]
    {
        let source = if monotonic { "seq 40000" } else { LOG };
        let profile = answers(&cramped(), source, &[command], "", &["profile a"]).remove(0);
        assert!(profile["monotonic"] == monotonic && (!monotonic || profile["shape"] == shape), "{command}: {profile}");
        assert!(profile["complete"] == true && warnings(&profile).contains(&"sampled"), "{command}: {profile}");
    }
}

#[test]
fn an_index_spares_the_halving_of_a_large_input() {
    // No output shares a word or a place with its input.
    let command = "awk '$1 % 3 { print \"k\" $1 * 7919 % 100003 }'";
    let found = answers(&cramped(), "seq 6000", &[command], "", &["why a:1001", "index a", "why a:3001"]);
    assert!(
        found[1]["outputs"] == 4000 && found[1]["attributed"] == 4000 && found[1]["complete"] == true,
        "{}",
        found[1]
    );
    assert_eq!([ids(&found[0]["sets"][0]), ids(&found[2]["sets"][0])], [["in:1501"], ["in:4501"]]);
    let fed = |answer: &Value| answer["steps"][0]["records_fed"].as_u64().unwrap();
    assert!(fed(&found[2]) < 2000 && fed(&found[0]) > 6000, "{} against {}", found[2]["steps"], found[0]["steps"]);
}
