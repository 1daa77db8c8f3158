//! Executions that are too large to load are searched whole all the same.

mod stored;

use prober_tests::{Collector, Scratch, chain, ids, warnings, why};
use serde_json::Value;
use stored::Site;

const SUM: &str = "awk '{ sum[$1] += $2 } END { for (key in sum) print key, sum[key] }'";
/// A made-up log. Each user has eight lines, far apart, and every seventh line is an error.
const LOG: &str = "seq 240000 | awk '{ print \"u\" $1 % 30000, $1 % 7 ? 200 : 500, 1 + $1 * 37 % 8999 }'";

fn fed(answer: &Value) -> u64 {
    answer["steps"].as_array().unwrap().iter().map(|step| step["records_fed"].as_u64().unwrap()).sum()
}

fn sets(answer: &Value) -> Vec<String> {
    answer["sets"].as_array().unwrap().iter().map(|set| ids(set).join(" ")).collect()
}

fn assert_exact(answer: &Value, expected: &[&str]) {
    assert!(sets(answer) == expected && answer["complete"] == true && answer["minimal"] == true, "{answer}");
}

/// A collector that loads no more than about 2,000 records for a search.
fn cramped() -> Site {
    Site { collector: Collector::start(&["--max-search-input", "220kB"]), folder: Scratch::new() }
}

#[test]
fn a_sum_is_explained_by_a_scan_and_few_records_are_fed() {
    let here = chain(LOG, &[("served", "awk '$2 == 200 { print $1, $3 }'", ""), ("sums", SUM, "")]);
    for user in [777, 29_999] {
        let answer = why(&here, &format!("sums 'u{user} '"));
        let counted = (user..=240_000).step_by(30_000).filter(|line| line % 7 != 0);
        assert_exact(&answer, &[&Vec::from_iter(counted.map(|line| format!("src:{line}"))).join(" ")]);
        assert!(fed(&answer) < 5000, "{}", answer["steps"]);
    }
}

#[test]
fn the_very_copy_is_followed_through_a_map_with_endless_equal_outputs() {
    let site = cramped();
    site.sh(&format!("{LOG} | wrap op --input in -- cut -c1"));
    let _replica = site.serve("op", "-- cut -c1");
    let answer = site.why("op:123456");
    assert_exact(&answer, &["in:123456"]);
    assert!(fed(&answer) < 1000 && warnings(&answer).is_empty(), "{answer}");
}

#[test]
fn the_copy_that_an_operator_moved_is_named_or_said_to_be_unknown() {
    // Each line has 50 copies, or 2,500.
    for (kinds, command, target, due) in
        [(100, "tac", 1000, 4001), (2, "tac", 1000, 4001), (100, "sort", 60, 901), (2, "sort", 2002, 4004)]
    {
        let site = cramped();
        site.sh(&format!("seq 5000 | awk '{{ printf \"k%03d\\n\", $1 % {kinds} }}' | wrap op --input in -- {command}"));
        let _replica = site.serve("op", &format!("-- {command}"));
        let answer = site.why(&format!("op:{target}"));
        let is_untold = (kinds, command) == (2, "sort") && warnings(&answer) == ["route_untold"];
        assert!(is_untold || sets(&answer) == [format!("in:{due}")], "{command} of {kinds}: {answer}");
    }
}

#[test]
fn ways_that_no_word_points_to_are_found_and_the_list_is_complete() {
    let site = cramped();
    let command = "-- awk '$1 == 5000 || $1 == 31234 { print \"found 5000\" }'";
    site.sh(&format!("seq 40000 | wrap op --input in {command}"));
    let _replica = site.serve("op", command);
    assert_exact(&site.why("op:1 --kind all"), &["in:5000", "in:31234"]);
    let answer = site.why("op:1 --kind intersection");
    assert!(answer["complete"] == true && ids(&answer["records"]).is_empty(), "{answer}");
}

#[test]
fn with_no_hint_the_whole_input_is_halved() {
    let site = cramped();
    let command = "-- awk '$1 % 19001 == 0 { n++ } END { if (n == 3) print \"all there\" }'";
    site.sh(&format!("seq 60000 | wrap op --input in {command}"));
    let _replica = site.serve("op", command);
    assert_exact(&site.why("op:1"), &["in:19001 in:38002 in:57003"]);
    let again = site.why("op:1");
    assert_eq!(again["steps"][0]["executions"], 0, "{again}");
}

#[test]
fn a_copy_that_was_sorted_by_what_it_does_not_show_is_said_to_be_unknown() {
    let rows = "seq 5000 | awk '{ print $1 % 97 ? \"ok\" : \"bad\", $1 % 50, $1 }'";
    let here = chain(rows, &[("moved", "sort -s -k2,2n | cut -d' ' -f1", "")]);
    assert_eq!(warnings(&why(&here, "moved:1234")), ["route_untold"]);
}

#[test]
fn a_group_whose_key_is_computed_is_found_from_one_of_its_inputs() {
    let site = cramped();
    let command = r#"-- awk '{ sum[2 * $2 + 1000000] += $1 } END { for (k in sum) printf "K%d=%d\n", k, sum[k] }'"#;
    site.sh(&format!("seq 30000 | awk '{{ print 5000000 + $1, $1 % 1000 }}' | wrap op --input in {command}"));
    let _replica = site.serve("op", command);
    let answer = site.why("op K1000554=");
    assert_exact(&answer, &[&Vec::from_iter((277..30_000).step_by(1000).map(|line| format!("in:{line}"))).join(" ")]);
    assert!(answer["steps"][0]["executions"].as_u64().unwrap() < 120, "{}", answer["steps"]);
}

#[test]
fn a_record_that_needs_more_than_can_be_loaded_gets_no_set_and_a_reason() {
    let site = cramped();
    site.sh("seq 3000 | wrap op --input in -- wc -l");
    let _replica = site.serve("op", "-- wc -l");
    let answer = site.why("op:1");
    assert!(sets(&answer).is_empty() && answer["complete"] == false, "{answer}");
    assert!(answer["warnings"].to_string().contains("--max-search-input"), "{answer}");
}

#[test]
fn a_join_is_followed_from_one_large_input_to_another() {
    let here = Scratch::new();
    here.sh(r#"
        seq 110000 | awk '{ print "order" $1, "c" $1 * 7 % 110000 }' > orders.txt
        seq 0 109999 | awk '{ print "c" $1, "town" $1 % 5 }' > customers.txt
        cat > pipeline.toml <<'END'
name = "shop"
sources = { customers.path = "customers.txt", orders.path = "orders.txt" }
[operators.sent]
inputs = ["customers", "orders"]
command = '''awk 'f == 1 { town[$1] = $2 } f == 2 && $2 in town { print $1, town[$2] }' f=1 "$PROBER_IN_CUSTOMERS" f=2 "$PROBER_IN_ORDERS"'''
END
        prober run > /dev/null
    "#);
    let answer = why(&here, "sent:12345");
    assert_exact(&answer, &["customers:86416 orders:12345"]);
    assert!(fed(&answer) < 100_000, "{}", answer["steps"]);
}

/// In the run `late` passed on line 150,000, but line 120,000 does for it as well.
#[test]
fn a_record_that_one_branch_needs_reaches_the_other_too() {
    let here = Scratch::new();
    here.sh(r#"
        seq -f 'n%g' 250000 > src.txt
        cat > pipeline.toml <<'END'
name = "diamond"
sources.src.path = "src.txt"
operators.early = { inputs = ["src"], command = "grep -x n120000 || true" }
operators.late = { inputs = ["src"], command = "awk '$1 == \"n150000\" || $1 == \"n120000\"' | tail -n 1 | tr n m" }
operators.both = { inputs = ["early", "late"], command = 'paste "$PROBER_IN_EARLY" "$PROBER_IN_LATE" | grep -E "n.*m1[25]" | cut -f1 || true' }
END
        prober run > /dev/null
    "#);
    assert_exact(&why(&here, "both:1"), &["src:120000"]);
}
