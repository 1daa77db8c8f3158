//! Groups and joins are found by their keys. Costs are counts, so they do not depend on the machine.

use prober_tests::{Scratch, chain, ids, why};
use serde_json::{Value, json};

const SUM: &str = "awk '{ sum[$1] += $2 } END { for (key in sum) print key, sum[key] }'";

/// Made-up customers, their orders, and payments for most of those. All three count their ids from 1.
const SHOP: &str = r#"
    seq 300 | awk '{ print $1 ",tier" $1 % 3 }' > customers.txt
    seq 1800 | awk '{ print $1 "," $1 * 7 % 300 + 1 }' > orders.txt
    seq 4000 | awk '{ print $1 "," $1 * 13 % 1500 + 1 "," $1 * 31 % 900 + 1 }' > payments.txt
    cat > pipeline.toml <<'END'
name = "shop"
sources = { customers.path = "customers.txt", orders.path = "orders.txt", payments.path = "payments.txt" }
[operators.spent]
inputs = ["customers", "orders", "payments"]
command = '''awk -F, 'f == 1 { owner[$1] = $2 } f == 2 { sum[owner[$2]] += $3 } f == 3 { print $0 "," sum[$1] + 0 }' \
    f=1 "$PROBER_IN_ORDERS" f=2 "$PROBER_IN_PAYMENTS" f=3 "$PROBER_IN_CUSTOMERS"'''
END
    prober run > /dev/null
"#;

fn spent(answer: &Value, count: &str) -> u64 {
    answer["steps"].as_array().unwrap().iter().map(|step| step[count].as_u64().unwrap()).sum()
}

fn lines(positions: impl Iterator<Item = u64>) -> Vec<String> {
    positions.map(|position| format!("src:{position}")).collect()
}

#[test]
fn a_group_is_confirmed_in_a_few_executions_however_large_it_is() {
    let source = "seq 6000 | awk '{ print \"shop\" $1 % 40, 1000 + $1, \"till\" }'";
    let here = chain(source, &[("amounts", "cut -d' ' -f1,2", ""), ("sums", SUM, "")]);
    let answer = why(&here, "sums 'shop7 ' --max-executions 14");
    assert_eq!(ids(&answer["sets"][0]), lines((7..=6000).step_by(40)));
    assert_eq!(answer["minimal"], false);
}

#[test]
fn a_key_may_be_a_part_of_a_field_or_have_several_fields() {
    let source = r#"seq 3000 | awk '{ printf "2020-01-%02dT%d bus%d\n", $1 % 10, $1, $1 % 11 }'"#;
    let count = "awk '{ n[substr($1, 1, 10) \" \" $2]++ } END { for (key in n) print key, n[key] }'";
    let answer = why(&chain(source, &[("counts", count, "")]), "counts '2020-01-03 bus3 '");
    assert_eq!(ids(&answer["sets"][0]), lines((3..=3000).step_by(110)));
    assert!(answer["minimal"] == true && spent(&answer, "executions") <= 28 + 20, "{}", answer["steps"]);
}

#[test]
fn a_join_is_followed_and_its_keys_serve_the_next_question() {
    let here = Scratch::new();
    here.sh(SHOP);
    let searching = |customer: u64, flags: &str| {
        let answer = why(&here, &format!("spent:{customer} --jobs 1 {flags}"));
        let is_own = |order: u64| order * 7 % 300 + 1 == customer;
        let payments = Vec::from_iter((1..=4000).filter(|payment| is_own(payment * 13 % 1500 + 1)));
        let mut truth = vec![format!("customers:{customer}")];
        truth.extend((1..=1500).filter(|&order| is_own(order)).map(|order| format!("orders:{order}")));
        truth.extend(payments.iter().map(|payment| format!("payments:{payment}")));
        let mut found = ids(&answer["sets"][0]);
        found.sort();
        truth.sort();
        assert!(found == truth && answer["minimal"] == true, "{answer}");
        spent(&answer, "executions") - truth.len() as u64
    };
    let (first, next, fresh) = (searching(54, ""), searching(211, ""), searching(211, "--fresh"));
    assert!(first <= 40 && next <= 10 && fresh > next, "{first}, {next} and {fresh} executions beyond the proof");
}

#[test]
fn maps_and_sorts_are_not_run_without_each_record_of_a_large_set_unless_asked() {
    let stages = [("cut", "cut -d' ' -f2", ""), ("sort", "sort", ""), ("count", "cut -c1 | uniq -c", "")];
    let here = chain("seq 330 | awk '{ print \"t\" $1, $1 % 3 \"-\" $1 }'", &stages);
    let per_record = |answer: &Value| {
        let assumed = answer["assumes"].as_array().unwrap().iter().filter(|it| it["code"] == "per-record");
        Vec::from_iter(assumed.map(|it| it["operator"].clone()))
    };
    let answer = why(&here, "count:1");
    assert_eq!((ids(&answer["sets"][0]), &answer["minimal"]), (lines((3..=330).step_by(3)), &json!(true)));
    assert_eq!(per_record(&answer), ["cut", "sort"]);
    assert!(spent(&answer, "executions") <= 110 + 80, "{}", answer["steps"]);
    let verified = why(&here, "count:1 --verify");
    assert!(verified["sets"] == answer["sets"] && per_record(&verified).is_empty(), "{verified}");
}

#[test]
fn a_record_that_its_neighbours_can_stand_in_for_is_not_taken_to_be_needed() {
    // It fills a hole of one between two numbers, so every other number is spare.
    let fill = "awk 'NR > 1 && $2 == last + 2 { print $1, last + 1 } { print; last = $2 }'";
    let source = "seq 1001 1240 | awk '{ print $1 <= 1121 ? \"a\" : \"b\", $1 }'";
    let answer = why(&chain(source, &[("fill", fill, ""), ("sums", SUM, "")]), "sums 'a '");
    let size = answer["sets"][0].as_array().unwrap().len();
    assert!(answer["minimal"] == true && size < 90, "{size} records");
}

#[test]
fn the_intersection_of_a_count_of_ten_does_not_try_every_subset() {
    let here = chain("seq 3000 | awk '{ print \"u\" $1 % 300, 1, \"t\" $1 }'", &[("counts", SUM, "")]);
    let answer = why(&here, "counts 'u7 ' --kind intersection");
    assert_eq!(ids(&answer["records"]), lines((7..3000).step_by(300)));
    assert!(spent(&answer, "executions") <= 40, "{}", answer["steps"]);
}

#[test]
fn an_intersection_and_a_union_stay_within_the_group() {
    let source = "for t in 1 1 2 2 2 3; do seq -f \"h$t bus%g\" 100 599; done | nl -w1 -s' '";
    let stages = [("hours", "cut -d' ' -f2,3 | sort -u", ""), ("counts", "cut -d' ' -f2 | sort | uniq -c", "")];
    let here = chain(source, &stages);
    for (kind, expected) in [("intersection", lines([2551].into_iter())), ("union", lines((51..3000).step_by(500)))] {
        let answer = why(&here, &format!("counts bus150 --kind {kind} --jobs 1"));
        assert_eq!(ids(&answer["records"]), expected);
        assert!(spent(&answer, "executions") <= 120 && spent(&answer, "records_fed") <= 50_000, "{}", answer["steps"]);
    }
}
