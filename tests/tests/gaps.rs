//! A gap marks the answers that it could touch and no others, and is counted once.

mod stored;

use prober_proto::v1::{self, Batch, Call};
use prober_tests::{
    ids,
    sender::{Sender, block, open},
    warnings,
};
use serde_json::Value;
use stored::{Site, block_on};

/// Sends a whole capture in one batch.
fn capture(site: &Site, open: v1::Open, batch: Batch) {
    block_on(async {
        let mut sender = Sender::open(site.collector.connect().await, open).await.unwrap();
        sender.send(Batch { end: Some(v1::End::default()), ..batch }).await.unwrap();
    });
}

fn ask(site: &Site, question: &str) -> Value {
    serde_json::from_slice(&site.bash(&format!("ask {question}")).output().unwrap().stdout).expect(question)
}

/// The start of each gap warning of an answer.
fn gaps(answer: &Value) -> Vec<&str> {
    let of_gaps = answer["warnings"].as_array().unwrap().iter().filter(|warning| warning["code"] == "gap");
    of_gaps.map(|warning| warning["message"].as_str().unwrap().split(" not captured").next().unwrap()).collect()
}

#[track_caller]
fn assert_untouched(answer: &Value) {
    assert!(answer["complete"] == true && gaps(answer).is_empty(), "{answer}");
}

#[track_caller]
fn assert_touched(answer: &Value, wanted: &[&str]) {
    assert!(answer["complete"] == false && gaps(answer) == wanted, "{answer}");
}

const HUGE: &str = "head -c 65M /dev/zero; echo";

#[test]
fn a_gap_in_one_call_leaves_the_other_calls_alone() {
    let site = Site::new();
    let call =
        |first_input, first_output, outputs| Call { first_input, inputs: 1, first_output, outputs, ..Call::default() };
    // The second reply is cut off after one record, and the third request was not kept.
    let calls = vec![call(1, 1, 1), Call { failed: true, ..call(2, 2, 2) }, call(3, 4, 1), call(4, 5, 1)];
    let blocks = vec![block(1, 1, ["a", "b"]), block(1, 4, ["d"]), block(0, 1, ["A", "B"]), block(0, 4, ["C", "D"])];
    let service = v1::Open { has_calls: true, ..open("p", "r", "op", &["in"]) };
    capture(&site, service, Batch { blocks, calls, ..Batch::default() });

    for question in ["why op:1", "why op:2", "why op:5", "trace in:1", "trace in:4"] {
        assert_untouched(&ask(&site, question));
    }
    assert_touched(&ask(&site, "why op:3"), &["op:3 was"]);
    assert_touched(&ask(&site, "why op:4"), &["1 record of in was"]);
    assert_touched(&ask(&site, "trace in:2"), &["1 record of op was"]);
    assert_touched(&ask(&site, "why op:1 --kind all"), &["1 record of op was"]);
    assert_touched(&ask(&site, "why-not op --value E"), &["1 record of in was", "1 record of op was"]);
}

#[test]
fn a_record_that_may_have_been_read_unseen_is_not_said_to_go_nowhere() {
    let site = Site::new();
    capture(&site, open("p", "r", "in", &[]), Batch { blocks: vec![block(0, 1, ["a", "b"])], ..Batch::default() });
    let call = |at| Call { first_input: at, inputs: 1, first_output: at, outputs: 1, ..Call::default() };
    let blocks = vec![block(1, 1, ["a"]), block(0, 1, ["A", "B"])];
    let batch = Batch { blocks, calls: vec![call(1), call(2)], seen: vec![2, 2], ..Batch::default() };
    capture(&site, v1::Open { has_calls: true, ..open("p", "r", "op", &["in"]) }, batch);
    assert_untouched(&ask(&site, "trace in:1"));
    assert_touched(&ask(&site, "trace in:2"), &["1 record of in was"]);
}

#[test]
fn a_record_that_several_sidecars_missed_is_counted_once() {
    let site = Site::new();
    site.sh(&format!("{{ echo a; {HUGE}; echo b; }} | wrap copy --input in -- cat | wrap count --input copy -- wc -l"));
    assert_eq!(ask(&site, "runs")["gaps"], 2, "one record of `in`, and one of `copy`");
    let _replicas = [site.serve("copy", "-- cat"), site.serve("count", "-- wc -l")];
    assert_touched(&ask(&site, "why count:1"), &["1 record of copy was"]);
    assert_touched(&ask(&site, "trace in:1"), &["1 record of in was", "1 record of copy was"]);
    assert_untouched(&ask(&site, "why copy:3"));
}

#[test]
fn a_gap_touches_only_what_was_written_after_it_by_its_own_execution() {
    let site = Site::new();
    let operator = "-- sh -c 'read x && echo got $x; cut -c1-9 | sed -n s/^b/after/p'";
    site.sh(&format!(
        "{{ echo a; until [ -s out ]; do sleep 0.05; done; {HUGE}; echo b; }} | wrap op --input in {operator} >out
         echo c | wrap op --input in {operator}"
    ));
    let _replica = site.serve("op", operator);
    assert_eq!(site.lines("op"), ["got a", "after", "got c"]);
    for question in ["why op:1", "why op:3", "trace in:4"] {
        assert_untouched(&ask(&site, question));
    }
    assert_eq!(gaps(&ask(&site, "why op:2")), ["1 record of in was"]);
}

#[test]
fn a_set_that_is_found_beside_a_gap_is_complete_and_says_so() {
    let site = Site::new();
    // The record that was lost is the one that won.
    let operator = "-- sh -c 'cut -c1 | uniq'";
    site.sh(&format!("{{ printf a; {HUGE}; echo again; }} | wrap op --input in {operator}"));
    let _replica = site.serve("op", operator);
    let answer = ask(&site, "why op:1");
    assert_eq!((ids(&answer["sets"][0]), warnings(&answer)), (vec!["in:2".into()], vec!["gap"]));
    assert_eq!(answer["complete"], true);
    assert_touched(&ask(&site, "why op:1 --kind all"), &["1 record of in was"]);
}
