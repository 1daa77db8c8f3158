//! Questions on real processes: budgets, stopping, and the warnings that keep an answer honest.

use std::{io::Write, process::Stdio};

use prober_proto::{
    reason_of,
    v1::{self, provenance_service_client::ProvenanceServiceClient, why_response::Event},
};
use prober_tests::{Collector, Process, Scratch, chain, eventually, executions, ids, warnings, why};
use rustix::process::Signal;
use serde_json::{Value, json};

#[test]
fn a_count_is_explained_by_all_that_it_counts_and_named_as_non_monotonic() {
    let log = r"printf 'E disk 1\nI up 2\nE net 3\nE disk 4\nE disk 5\n'";
    let here =
        chain(log, &[("errors", "grep ^E", ""), ("causes", "cut -d' ' -f2 | sort", ""), ("counts", "uniq -c", "")]);
    let answer = why(&here, "counts disk");
    assert_eq!(ids(&answer["sets"][0]), ["src:1", "src:4", "src:5"]);
    assert_eq!(
        (&answer["complete"], &answer["minimal"], warnings(&answer)),
        (&json!(true), &json!(true), vec!["non_monotonic"])
    );
    assert_eq!(executions(&answer), here.read("calls").len() as u64);
    assert_eq!(executions(&why(&here, "counts disk")), 0);
    assert_eq!(why(&here, "counts disk --kind unique")["unique"], true);
}

#[test]
fn on_and_holds_narrow_an_aggregate() {
    let rows =
        r#"seq 200 | jq -c '{city: (if . % 2 == 0 then "a" else "b" end), n: (if . == 78 then 90000 else . end)}'"#;
    let here =
        chain(rows, &[("mean", "jq -sc 'group_by(.city)[] | {city: .[0].city, mean: (map(.n) | add / length)}'", "")]);
    assert_eq!(why(&here, "mean:1 --on city")["sets"][0].as_array().unwrap().len(), 1);
    assert_eq!(ids(&why(&here, "mean:1 --on city --holds 'r.mean > 500'")["sets"][0]), ["src:78"]);
    for wrong in ["--on town", "--holds 'r.mean < 0'", "--holds 'mean > 1'", "--back-to mean --holds 'r.mean >'"] {
        assert_eq!(here.try_sh(&format!("prober why mean:1 {wrong}")).status.code(), Some(2), "{wrong}");
    }
}

#[test]
fn asking_again_goes_on_from_what_is_remembered() {
    let here = chain("seq 1000", &[("both", "grep -cxE '123|777' | grep -x 2 | tr 2 x", "")]);
    let mut asked = 0;
    let answer = loop {
        let answer = why(&here, "both:1 --max-executions 8");
        asked += 1;
        assert!(executions(&answer) <= 8 && asked < 10);
        if answer["complete"] == true {
            break answer;
        }
        assert_eq!((warnings(&answer), &answer["minimal"]), (vec!["budget"], &json!(false)));
        assert!(["src:123", "src:777"].iter().all(|needed| ids(&answer["sets"][0]).iter().any(|id| id == needed)));
    };
    assert_eq!((ids(&answer["sets"][0]), asked > 2), (vec!["src:123".into(), "src:777".into()], true));
}

#[test]
fn a_wrong_property_is_named_and_changes_nothing() {
    let here = chain("seq 100", &[("both", "grep -cxE '12|77' | grep -x 2 | tr 2 x", "properties = ['one-to-one']")]);
    let answer = why(&here, "both:1");
    assert_eq!(
        (ids(&answer["sets"][0]), warnings(&answer)),
        (vec!["src:12".into(), "src:77".into()], vec!["wrong_property"])
    );
}

#[test]
fn a_changed_script_is_not_searched() {
    let here = chain("echo cat >op.sh; seq 5", &[("op", "sh op.sh", "")]);
    here.write("op.sh", "cat -n");
    let answer = why(&here, "op:2");
    assert_eq!(
        (&answer["complete"], warnings(&answer)),
        (&json!(false), vec!["not_reproducible", "replay_unavailable"])
    );
    assert_eq!(here.read("calls"), "");
}

#[test]
fn an_ignored_field_reaches_the_next_operator_as_it_was_captured() {
    let stamp = r#"while read -r n; do echo "{\"n\":$n,\"at\":$(od -An -N4 -tu4 /dev/urandom)}"; done"#;
    let here = chain("seq 9", &[("stamp", stamp, "ignore = ['at']"), ("keep", "jq -c 'select(.n > 4)'", "")]);
    let answer = why(&here, "keep:2");
    assert_eq!(
        (ids(&answer["sets"][0]), warnings(&answer), &answer["minimal"]),
        (vec!["src:6".into()], vec![], &json!(true))
    );
}

#[test]
fn verifying_names_the_spec_that_lies() {
    let liar = r#"grep 2 && echo '{"output": 1, "any_of": [{"src": [1]}]}' >>"$PROBER_SPEC""#;
    let here = chain("seq 3", &[("liar", liar, "")]);
    assert_eq!(ids(&why(&here, "liar:1")["sets"][0]), ["src:1"]);
    let answer = why(&here, "liar:1 --verify");
    assert_eq!((ids(&answer["sets"][0]), warnings(&answer)), (vec!["src:2".into()], vec!["bad_spec"]));
}

#[test]
fn why_not_traces_forward_when_nothing_blocks() {
    let here = chain(r"printf 'keep one\ndrop two\n'", &[("upper", "tr a-z A-Z", ""), ("filter", "grep KEEP", "")]);
    let absent = here.json("prober why-not filter --value 'DROP TWO' --json").remove(0);
    assert_eq!((&absent["blockers"], &absent["nearest"][0]["stops_at"]), (&json!([]), &json!(["filter"])));
    let present = here.json("prober why-not filter --value 'KEEP ONE' --json").remove(0);
    assert_eq!((&present["blockers"], warnings(&present)), (&json!([[]]), vec!["present"]));
}

#[test]
fn an_input_that_nothing_wrote_is_an_origin() {
    let (collector, here) = (Collector::start(&[]), Scratch::new());
    let flags = format!("--collector {} --pipeline p", collector.url);
    let wrap = |operator: &str, input: &str| {
        format!("prober-sidecar wrap {flags} --run r --operator {operator} --input {input} -- cat")
    };
    here.sh(&format!("seq 3 | {} | sed s/2/two/ | {}", wrap("first", "src"), wrap("second", "first")));
    let replay = |operator| format!("exec prober-sidecar replay {flags} --operator {operator} -- cat");
    let _replicas =
        ["first", "second"].map(|operator| Process::spawn(here.command("sh").args(["-c", &replay(operator)])));
    let answer =
        eventually("the replicas", || Some(why(&here, &format!("second:3 {flags}"))).filter(|a| a["complete"] == true));
    assert_eq!(ids(&answer["sets"][0]), ["src:3"]);
    let answer = why(&here, &format!("second:2 {flags}"));
    assert_eq!((&answer["sets"][0][0]["value"], warnings(&answer)), (&json!("two"), vec!["unlinked"]));
}

#[test]
fn an_operator_that_hides_its_non_monotonicity_is_caught_by_a_guess() {
    let here = chain(r"printf 'a\nb\na\na\nc\nb\n'", &[("repeats", "uniq -d", "")]);
    assert_eq!(why(&here, "repeats:1 --kind all")["sets"].as_array().unwrap().len(), 3);
    let common = why(&here, "repeats:1 --kind intersection");
    assert_eq!((&common["records"], warnings(&common)), (&json!([]), vec!["non_monotonic"]));
}

#[test]
fn a_header_that_depends_on_the_input_is_fed_on_as_it_was_replayed() {
    let pivot = r#"awk '{ keys = keys s $1; cells = cells s $2; s = "," } END { if (NR) print keys "\n" cells }'"#;
    let pick = r#"awk -F, 'NR == 1 { for (i = 1; i <= NF; i++) if ($i == "y") y = i } NR > 1 && y && $y { print $y }'"#;
    let here = chain(r"printf 'x 1\ny 2\n'", &[("pivot", pivot, "format = 'csv'"), ("pick", pick, "")]);
    assert_eq!(ids(&why(&here, "pick:1")["sets"][0]), ["src:2"]);
}

#[test]
fn an_operator_that_tells_equal_records_apart_is_named() {
    let here = chain(r#"printf '{"a": 1}\n{"a":1}\n'"#, &[("copy", "cat", ""), ("tight", "grep -v ' '", "")]);
    let answer = why(&here, "tight:1");
    assert_eq!((ids(&answer["sets"][0]), &answer["complete"]), (vec!["src:2".into()], &json!(false)));
    assert_eq!(warnings(&answer), ["equal_records_differ"]);
    assert_eq!(ids(&here.json("prober trace src:1 --json")[0]["lost"]), ["copy:1"]);
    assert_eq!(ids(&here.json("prober trace src:2 --json")[0]["lost"]), ["copy:2", "tight:1"]);
}

#[test]
fn absence_is_not_explained_by_an_operator_whose_outside_state_has_changed() {
    let here = chain("echo 2 >banned; seq 4", &[("allowed", "grep -vxFf banned", "")]);
    here.write("banned", "3\n");
    for (question, field) in [("trace src:1", "lost"), ("why-not allowed --value 2", "blockers")] {
        let answer = here.json(&format!("prober {question} --json")).remove(0);
        assert_eq!(
            (&answer[field], &answer["complete"], warnings(&answer)),
            (&json!([]), &json!(false), vec!["nondeterministic"])
        );
    }
}

#[test]
fn order_is_kept_between_streams_that_have_not_ended() {
    let (collector, here) = (Collector::start(&[]), Scratch::new());
    let flags = format!("--collector {} --pipeline p", collector.url);
    here.write("first.sh", "while read -r word _; do echo $word; done");
    here.write("then.sh", "while read -r word; do [ $last$word != xy ] || echo found; [ $word != x ] || last=x; done");
    let wrap = |name: &str, input: &str| {
        format!("prober-sidecar wrap {flags} --run r --replay --operator {name} --input {input} -- sh {name}.sh")
    };
    let script = format!("{} | {}", wrap("first", "src"), wrap("then", "first"));
    let mut pipeline =
        Process::spawn(here.command("sh").args(["-c", &script]).stdin(Stdio::piped()).stdout(Stdio::null()));
    let mut input = pipeline.0.stdin.take().unwrap();
    input.write_all(b"y 0\nx 1\nq 2\nx 3\ny 4\n").unwrap();
    let question = format!("prober why then:1 --kind all --json {flags}");
    let answer = eventually("a whole answer", || {
        serde_json::from_slice::<Value>(&here.try_sh(&question).stdout).ok().filter(|answer| answer["complete"] == true)
    });
    let mut sets: Vec<_> = answer["sets"].as_array().unwrap().iter().map(ids).collect();
    sets.sort();
    assert_eq!(sets, [["src:2", "src:5"], ["src:4", "src:5"]]);
    drop(input);
    pipeline.0.wait().unwrap();
}

#[test]
fn a_question_survives_the_loss_of_a_replica() {
    let (collector, here) = (Collector::start(&[]), Scratch::new());
    let flags = format!("--collector {} --pipeline p", collector.url);
    // The first replay kills the sidecar that runs it.
    here.write("op.sh", "[ -z \"$PROBER_REPLAY\" ] || ! mkdir once 2>/dev/null || kill -9 $PPID; grep -x 77 | tr 7 x");
    here.sh(&format!("seq 100 | prober-sidecar wrap {flags} --run r --operator op --input src -- sh op.sh"));
    let replay = format!("exec prober-sidecar replay {flags} --operator op -- sh op.sh 2>>log");
    let mut replicas = [(); 2].map(|()| Process::spawn(here.command("sh").args(["-c", &replay])));
    eventually("both replicas", || (here.read("log").matches("serving").count() == 2).then_some(()));
    let answer = why(&here, &format!("op:1 {flags}"));
    assert_eq!(
        (ids(&answer["sets"][0]), warnings(&answer), &answer["minimal"]),
        (vec!["src:77".into()], vec![], &json!(true))
    );
    assert_eq!(replicas.iter_mut().filter_map(|replica| replica.0.try_wait().unwrap()).count(), 1);
}

/// A collector with one run, whose operator hangs when it is replayed and says so in `pids`.
fn hanging(flags: &[&str]) -> (Collector, Process) {
    let collector = Collector::start(flags);
    let here = &collector.folder;
    here.write("op.sh", "[ -z \"$PROBER_REPLAY\" ] || { echo $$ >>pids; exec sleep 600; }; cat");
    let flags = format!("--collector {} --pipeline p --operator op", collector.url);
    here.sh(&format!("seq 3 | prober-sidecar wrap {flags} --run r --input src -- sh op.sh"));
    let replica =
        Process::spawn(here.command("sh").args(["-c", &format!("exec prober-sidecar replay {flags} -- sh op.sh")]));
    (collector, replica)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_of_stopping_ends_the_replay_and_frees_the_place() {
    let (mut collector, _replica) = hanging(&["--max-questions", "1"]);
    let mut client = ProvenanceServiceClient::new(collector.connect().await);
    let run = Some(v1::RunRef { pipeline: "p".into(), run: String::new() });
    while client.get_run(v1::GetRunRequest { run: run.clone() }).await.unwrap().into_inner().datasets[1].replicas == 0 {
        tokio::task::yield_now().await;
    }
    let target = Some(v1::RecordRef { dataset: "op".into(), position: 2, ..Default::default() });
    let request = v1::WhyRequest { run, target, ..Default::default() };
    for (earlier, how) in ["timeout", "stop", "hang up", "shutdown"].into_iter().enumerate() {
        let timeout = (how == "timeout").then_some(prost_types::Duration { seconds: 5, nanos: 0 });
        let asked = v1::WhyRequest { budget: Some(v1::Budget { timeout, ..Default::default() }), ..request.clone() };
        // After a hang-up, nothing tells the caller when the place is free.
        let mut events = loop {
            match client.why(asked.clone()).await {
                Err(busy) if how == "shutdown" && reason_of(&busy).as_deref() == Some("BUSY") => {}
                answer => break answer.unwrap().into_inner(),
            }
        };
        let Some(Event::Progress(first)) = events.message().await.unwrap().unwrap().event else {
            panic!("progress comes first")
        };
        let pid = eventually("the replay", || collector.folder.read("pids").lines().nth(earlier).map(str::to_owned));
        if how != "timeout" {
            assert_eq!(reason_of(&client.why(request.clone()).await.unwrap_err()).as_deref(), Some("BUSY"));
        }
        match how {
            "stop" => drop(client.stop(v1::StopRequest { question_id: first.question_id }).await.unwrap()),
            "shutdown" => collector.process.signal(Signal::TERM),
            _ => {}
        }
        if how != "hang up" {
            let basis = loop {
                if let Some(Event::Summary(summary)) = events.message().await.unwrap().unwrap().event {
                    break summary.basis.unwrap();
                }
            };
            assert!(!basis.complete && basis.warnings.iter().any(|warning| warning.code == "budget"), "{how}");
        }
        drop(events);
        eventually("the replay's end", || {
            (!collector.folder.try_sh(&format!("kill -0 {pid}")).status.success()).then_some(())
        });
    }
    assert!(collector.process.0.wait().unwrap().success());
}
