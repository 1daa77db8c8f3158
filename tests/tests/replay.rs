//! Separate sidecars, a collector and `prober why`, with no pipeline file; and replays that misbehave.

mod stored;

use prober_tests::{Process, eventually, ids, warnings};
use rustix::process::Signal;
use serde_json::Value;
use stored::{Site, first_set, is_running};

fn messages(answer: &Value) -> String {
    answer["warnings"].to_string()
}

#[test]
fn a_shell_pipeline_of_sidecars_is_traced_to_its_source() {
    let site = Site::new();
    let log = (1..=300).map(|n| format!("{n} {} host{}\n", if n % 50 == 0 { "ERROR" } else { "INFO" }, n % 4));
    site.folder.write("app.log", log.collect::<String>());
    let output = site
        .sh("wrap errors --input log -- grep ERROR <app.log | wrap hosts --input errors -- cut -d' ' -f3 |
         wrap counts --input hosts -- sh -c 'sort | uniq -c'");
    assert_eq!(output, site.sh("grep ERROR app.log | cut -d' ' -f3 | sort | uniq -c"));
    assert!(warnings(&site.why("counts host2")).contains(&"replay_unavailable"));

    let _replicas = [
        site.serve("errors", "-- grep ERROR"),
        site.serve("hosts", "-- cut -d' ' -f3"),
        site.serve("counts", "-- sh -c 'sort | uniq -c'"),
    ];
    let answer = site.why("counts host2");
    assert_eq!(ids(&answer["sets"][0]), ["log:50", "log:150", "log:250"], "{answer}");
    assert_eq!(answer["complete"], true);
    assert_eq!(site.dataset("counts").records, 2, "a replay's output is never captured");
}

#[test]
fn files_named_by_the_command_are_replaced_only_on_the_sidecars_own_word() {
    let site = Site::new();
    site.folder.write("day one/a.csv", "id,name\n1,Ann\n2,Bo\n");
    site.folder.write("b.csv", "id,city\n1,Oslo\n2,Rome\n");
    site.sh("wrap both --input a='day one/a.csv' --input b=b.csv --format csv -- sh -c \"join -t, --header 'day one/a.csv' ./b.csv\"");

    let careless = site.serve("both", "-- sh -c \"join -t, --header 'day one/a.csv' ./b.csv\"");
    let answer = site.why("both Rome");
    assert!(answer["complete"] == false && messages(&answer).contains("--input a=day one/a.csv"), "{answer}");
    drop(careless);
    eventually("it to detach", || (site.dataset("both").replicas == 0).then_some(()));

    // The files need not be there, or have the same names.
    let _replica = site.serve("both", "--input a=left --input b=right -- sh -c \"join -t, --header 'left' right\"");
    assert_eq!(ids(&site.why("both Rome")["sets"][0]), ["a:2", "b:2"]);
}

#[test]
fn an_operator_that_finds_its_file_by_itself_is_not_said_to_need_no_input() {
    let site = Site::new();
    site.folder.write("data", "a\nb\n");
    site.folder.write("op.sh", "cat data");
    site.sh("wrap op --input data=data -- sh op.sh");
    let untold = site.serve("op", "-- sh op.sh");
    let answer = site.why("op:1");
    assert!(answer["complete"] == false && messages(&answer).contains("$PROBER_IN_DATA"), "{answer}");
    drop(untold);
    eventually("it to detach", || (site.dataset("op").replicas == 0).then_some(()));
    let _replica = site.serve("op", "--input data=data -- sh op.sh");
    assert_eq!(first_set(&site.why("op:1")), ["a"]);
}

#[test]
fn a_changed_script_is_not_run() {
    let site = Site::new();
    site.folder.write("op.sh", "cat");
    site.sh("seq 9 | wrap op --input in -- sh op.sh");
    let _replica = site.serve("op", "-- sh op.sh");
    site.folder.write("op.sh", "touch ran; cat");
    let answer = site.why("op:3");
    assert!(answer["complete"] == false && !site.folder.path("ran").exists(), "{answer}");
    site.folder.write("op.sh", "cat");
    eventually("the restored script", || Some(site.why("op:3")).filter(|answer| answer["complete"] == true));
}

#[test]
fn a_replay_is_marked_private_and_never_captured_by_a_nested_sidecar() {
    let site = Site::new();
    site.folder.write(
        "op.sh",
        r#"
        [ -z "$PROBER_REPLAY" ] || { echo '{}' >>"$PROBER_SPEC" && stat -c %a "$(dirname "$PROBER_IN_IN")" >>seen; }
        prober-sidecar wrap --operator inner --input inner-in -- cat"#,
    );
    site.sh("seq 9 | wrap op --input in -- sh op.sh");
    let _replica = site.serve("op", "-- sh op.sh");
    assert_eq!(first_set(&site.why("op:3")), ["3"]);
    assert_eq!(site.folder.read("seen").lines().next(), Some("700"));
    assert_eq!(site.dataset("inner").executions, 1);
}

/// An operator that copies its input, and in a replay first starts children and then does `mischief`.
fn misbehaving(mischief: &str, flags: &str) -> (Site, Process) {
    let site = Site::new();
    let children = "sleep 600 >/dev/null & echo $$ $! >>started";
    site.folder.write("op.sh", format!("if [ -n \"$PROBER_REPLAY\" ]; then {children}; {mischief}; fi; cat"));
    site.sh("seq 4 | wrap op --input in -- sh op.sh");
    let replica = site.serve("op", &format!("{flags} -- sh op.sh"));
    (site, replica)
}

fn assert_all_ended(site: &Site) {
    let started = site.folder.read("started");
    assert!(!started.is_empty());
    eventually("the replays to end", || (!started.split_whitespace().any(is_running)).then_some(()));
    eventually("their files to go", || site.folder.path("tmp").read_dir().unwrap().next().is_none().then_some(()));
}

#[test]
fn a_replay_that_hangs_floods_or_crashes_is_ended_with_its_children_and_is_no_evidence() {
    for (mischief, flags, said) in [
        ("setsid sleep 600 & echo $! >>started; wait", "--timeout 1s", "timed out after 1s"),
        ("yes", "--replay-max-output 1MiB", "wrote more than 1.0 MiB"),
        ("cat /dev/zero", "--replay-max-output 1MiB", "wrote more than 1.0 MiB"),
        ("echo out of luck >&2; exit 1", "", "out of luck"),
    ] {
        let (site, _replica) = misbehaving(mischief, flags);
        let answer = site.why("op:1");
        assert!(warnings(&answer).contains(&"replay_failed") && messages(&answer).contains(said), "{answer}");
        assert_eq!(answer["minimal"], false);
        assert_all_ended(&site);
    }
}

#[test]
fn what_a_good_replay_leaves_behind_is_ended_too() {
    let (site, _replica) = misbehaving("true", "");
    assert_eq!(first_set(&site.why("op:2")), ["2"]);
    assert_all_ended(&site);
}

#[test]
fn replays_end_with_the_question_the_collector_or_the_sidecar() {
    for ending in ["question", "collector", "sidecar", "killed sidecar"] {
        let (mut site, mut replica) = misbehaving("wait", "");
        let ask = "exec prober why op:1 --collector $PROBER_COLLECTOR --pipeline p >/dev/null 2>&1";
        let mut question = Process::spawn(&mut site.bash(ask));
        eventually("a replay", || site.folder.read("started").ends_with('\n').then_some(()));
        match ending {
            "question" => question.kill(),
            "collector" => site.collector.process.kill(),
            "sidecar" => replica.signal(Signal::TERM),
            _ => replica.kill(),
        }
        assert_all_ended(&site);
    }
}

#[test]
fn a_replica_returns_after_the_collector_does_and_keeps_to_its_bounds() {
    let mut site = Site::new();
    let script = "mkdir lock || touch overlapped; cat; sleep 0.02; nice >>niceness; rmdir lock";
    site.sh(&format!("seq 200 | wrap op --input in -- sh -c '{script}'"));
    let usual: i32 = site.folder.read("niceness").trim().parse().unwrap();
    let _replica = site.serve("op", &format!("--replay-jobs 1 --replay-cache 1KiB -- sh -c '{script}'"));
    site.collector.restart();
    eventually("it to return", || (site.dataset("op").replicas == 1).then_some(()));
    assert_eq!(site.sh("ask why op 7 --limit 8 --jobs 4").matches("\"complete\":true").count(), 8);
    assert!(!site.folder.path("overlapped").exists());
    assert_eq!(site.sh("tail -n 1 niceness").trim().parse(), Ok((usual + 5).min(19)));
}
