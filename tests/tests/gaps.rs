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

#[test]
fn an_equal_reply_to_someone_else_is_not_blamed_in_silence() {
    let site = Site::new();
    let call = |at, trace: u32| {
        let traceparent = format!("00-{trace:032}-1111111111111111-01");
        Call { first_input: at, inputs: 1, first_output: at, outputs: 1, traceparent, ..Call::default() }
    };
    let service = |name, input| v1::Open { has_calls: true, ..open("p", "r", name, &[input]) };
    // The reply to Bo was not kept, and Di's trace was not passed on.
    let blocks = vec![block(1, 1, ["ann", "bo", "cy", "di"]), block(0, 1, ["4"]), block(0, 3, ["5", "5"])];
    let calls = vec![call(1, 1), call(2, 2), call(3, 3), call(4, 4)];
    capture(&site, service("price", "orders"), Batch { blocks, calls, ..Batch::default() });
    let blocks = vec![block(1, 1, ["4", "4", "5"]), block(0, 1, ["x", "y", "z"])];
    let calls = vec![call(1, 1), call(2, 2), call(3, 9)];
    capture(&site, service("bill", "price"), Batch { blocks, calls, ..Batch::default() });

    assert_untouched(&ask(&site, "why bill:1"));
    assert_touched(&ask(&site, "why bill:2"), &["1 record of price was"]);
    assert_eq!(warnings(&ask(&site, "why bill:3")), ["shared_copies"]);

    // Now a whole call is lost, which may be the one in that last trace.
    capture(&site, service("price", "orders"), Batch { seen: vec![1, 1], ..Batch::default() });
    assert_untouched(&ask(&site, "why bill:1"));
    assert_touched(&ask(&site, "why bill:3"), &["1 record of price was"]);
}

#[test]
fn a_piece_of_a_record_is_a_gap_only_if_it_was_read() {
    let site = Site::new();
    let errors = site.sh(r#"exec 2>&1; mkfifo in; exec 3<>in
        printf 'a\npiece' >&3; wrap read --input read-in -- head -c 4 <in >/dev/null
        printf 'a\npiece' >&3; wrap unread --input unread-in -- sh -c 'read x' <in
        wrap cut --input none -- sh -c 'printf "a\npiece"; until [ -e left ]; do sleep 0.02; done' |
          { head -c 4 >/dev/null; exec <&-; touch left; }"#);
    assert_eq!(errors, "");
    for (dataset, gaps) in [("read-in", 1), ("unread-in", 0), ("cut", 1)] {
        assert_eq!((site.lines(dataset), site.dataset(dataset).gaps), (vec!["a".into()], gaps), "{dataset}");
    }
}

/// Waits, in a script, until the collector has so many records of a dataset.
const AWAIT: &str = r#"await() {
    for _ in $(seq 2000); do [ "$(ask records $1 --run $PROBER_RUN 2>/dev/null | wc -l)" -ge $2 ] && return; sleep 0.05; done
}; export -f await ask; export PROBER_FLUSH_INTERVAL=20ms"#;

#[test]
fn an_input_file_that_changes_leaves_one_gap() {
    let site = Site::new();
    let overwrite = "printf x | dd of=file bs=1 seek=4000 conv=notrunc status=none";
    let cases = [
        ("echo new >next; mv next file", 1, "rotated or replaced"),
        ("mv file old; echo new >file", 1, "rotated or replaced"),
        ("rm file; echo new >file", 1, "rotated or replaced"),
        ("echo new >file", 1, "truncated"),
        (overwrite, 1, "rewritten"),
        (&format!("echo more >>file; await in 2001; {overwrite}; echo >>file"), 1, "rewritten"),
        ("echo more >>file", 0, ""),
        ("touch file; chmod 600 file", 0, ""),
        ("mv file old", 0, ""),
        ("rm file", 0, ""),
    ];
    for (number, (change, gaps, cause)) in cases.into_iter().enumerate() {
        let operator = format!("bash -c 'await in 2000; {change}; echo done'");
        site.sh(&format!(
            "{AWAIT} PROBER_RUN=r{number}; seq 2000 >file; wrap op --input in=file -- {operator} 2>errors"
        ));
        let errors = site.folder.read("errors");
        assert!(errors.contains(cause) && errors.is_empty() == cause.is_empty(), "{change}: {errors}");
        assert_eq!(site.dataset("in").gaps, gaps, "{change}");
        assert!(!site.lines("in").contains(&"new".into()), "{change}");
    }
}

#[test]
fn an_input_file_that_changes_only_for_a_moment_leaves_a_gap() {
    let site = Site::new();
    let cases = [
        ("mv new data/file", "mv data/file done"),
        ("mv data/file old; mv new data/file", "mv old data/file"),
        ("mv data old; mkdir data; mv new data/file", "rm -r data; mv old data"),
        ("mv link old; mv new file; ln -s . link", "rm link; mv old link"),
        ("cp data/file old; cat new 1<>data/file", "cat old 1<>data/file"),
    ];
    for (number, (change, undo)) in cases.into_iter().enumerate() {
        // The sidecar is stopped meanwhile, so that it cannot happen to look.
        let operator = format!("await in 1; kill -STOP $PPID; {change}; cut -c1 link/file; {undo}; kill -CONT $PPID");
        site.sh(&format!(
            "{AWAIT} PROBER_RUN=r{number}; mkdir {number} {number}/data; cd {number}; ln -s data link
             echo k old >data/file; echo k new >new; wrap op --input in=link/file -- bash -c '{operator}'"
        ));
        assert_eq!((site.lines("in"), site.dataset("in").gaps), (vec!["k old".into()], 1), "{change}");
        let _replica = site.serve("op", "-- cut -c1");
        assert_touched(&ask(&site, &format!("why op:1 --run r{number}")), &["1 record of in was"]);
    }
}

#[test]
fn a_log_is_followed_through_rotation_and_truncation() {
    let site = Site::new();
    site.sh(&format!(
        "{AWAIT}; echo a >log
         prober-sidecar wrap --operator op --input in=log -- tail -s 0.05 -n +1 -F log >/dev/null 2>&1 &
         await op 1; await in 1; mv log log.1; echo second >log
         await op 2; await in 2; echo c >log
         await op 3; await in 3; kill $!; wait $! || true"
    ));
    assert_eq!([site.lines("in"), site.lines("op")], [["a", "second", "c"]; 2]);
    assert_eq!(site.dataset("in").gaps, 2);
}

#[test]
fn a_specification_is_not_trusted_once_its_file_has_been_replaced() {
    let site = Site::new();
    site.folder.write(
        "op.sh",
        r#"say() { head -1 file; echo "{\"output\":$1,\"inputs\":{\"in\":[1]}}" >>"$PROBER_SPEC"; }
           say 1; await op 1; echo more >>file; await in 2; echo more >>file; await in 3
           echo new >next; mv next file; say 2"#,
    );
    site.sh(&format!("{AWAIT}; echo old >file; wrap op --input in=file -- bash op.sh"));
    assert_untouched(&ask(&site, "why op:1"));
    assert_touched(&ask(&site, "why op:2"), &["1 record of in was"]);
}

#[test]
fn what_the_operator_never_read_or_wrote_itself_is_no_input() {
    let site = Site::new();
    site.sh("echo a >log; wrap early --input log -- sh -c 'cat; echo b >>log' <log
             printf 'b\na\n' >both; wrap sort --input unsorted=both --output-file sorted=both -- sort -o both both");
    assert_eq!(
        [site.lines("log"), site.lines("unsorted"), site.lines("sorted")],
        [&["a"][..], &["b", "a"], &["a", "b"]]
    );
    assert_eq!(ask(&site, "runs")["gaps"], 0);
}

#[test]
fn an_output_file_that_loses_records_has_a_gap() {
    let site = Site::new();
    // The sidecar holds the file from when it has seen what is in it.
    let seen = r#"until ls -l /proc/$PPID/fd | grep -q "/out$"; do sleep 0.02; done"#;
    let cases = [("mv out out.1; echo b >>out", 1), ("echo b >out", 1), ("echo b >next; mv next out", 0)];
    for (number, (change, gaps)) in cases.into_iter().enumerate() {
        let operator = format!("sh -c 'echo first >new; mv new out; {seen}; {change}'");
        site.sh(&format!("rm -f out; wrap op --run r{number} --input in --output-file op=out -- {operator}"));
        assert_eq!((site.lines("op"), site.dataset("op").gaps), (vec!["b".into()], gaps), "{change}");
    }
    site.sh(r"wrap op --run broken --input in --output-file op=out -- sh -c 'seq 99999 | gzip | head -c 99 >out'");
    assert_eq!(site.dataset("op").gaps, 1);
}

#[test]
fn an_input_that_an_operator_with_two_outputs_missed_is_counted_once() {
    let here = prober_tests::Scratch::new();
    here.write(
        "pipeline.toml",
        "name = 'p'
         sources.src.path = 'src.txt'
         [operators.op]
         inputs = ['src']
         command = 'cut -c1 | tee one.txt >two.txt'
         outputs = { one = 'one.txt', two = 'two.txt' }",
    );
    // Also under a parent that ignores its children.
    let said =
        here.sh("{ echo a; head -c 65M /dev/zero | tr '\\0' x; } >src.txt; env --ignore-signal=CHLD prober run 2>&1");
    assert!(said.contains("1 record of `op`"), "{said}");
    assert_eq!(here.json("prober runs --json")[0]["gaps"], 1);
}
