//! Replays that run at once although no one asked for that.

use std::net::TcpListener;

use prober_tests::{Scratch, chain, executions, ids, why};

const SUM: &str = "awk '{ sum += $1 } END { print sum }'";

/// Logs each replay as it begins and as it ends.
fn logged(work: &str) -> String {
    format!("echo b >>log; sleep 0.05; {work}; echo e >>log")
}

fn has_overlapped(here: &Scratch) -> bool {
    here.read("log").contains("b\nb\n")
}

fn has_cores() -> bool {
    std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1)
}

#[test]
fn a_proof_through_two_operators_uses_the_cores_and_gives_what_one_core_does() {
    let here = chain("seq 12", &[("double", "awk '{ print 2 * $1 }'", ""), ("sum", &logged(SUM), "")]);
    let ask = |launcher: &str, flags: &str| {
        here.write("log", "");
        let answer = here.json(&format!("{launcher} prober why sum:1 --fresh --json {flags}")).remove(0);
        assert!(ids(&answer["sets"][0]).len() == 12 && answer["minimal"] == true, "{answer}");
        (answer["steps"].clone(), has_overlapped(&here))
    };
    let one_core = "taskset -c $(awk '/^Cpus_allowed_list/ { print $2 + 0 }' /proc/self/status)";
    let (all, one) = (ask("", ""), ask(one_core, ""));
    assert_eq!((all.1, one.1, ask("", "--jobs 1").1), (has_cores(), false, false));
    assert_eq!(all.0, one.0);
}

#[test]
fn they_do_not_meet_in_a_file_of_a_fixed_name() {
    for writes in ["cat >tmp", "cat >>tmp"] {
        let here = chain("seq 12", &[("sum", &format!("{writes}; sleep 0.02; {SUM} tmp; rm tmp"), "")]);
        let answer = why(&here, "sum:1");
        assert!(ids(&answer["sets"][0]).len() == 12 && answer["complete"] == true, "{answer}");
        assert_eq!(answer["warnings"], why(&here, "sum:1 --fresh --jobs 1")["warnings"]);
    }
}

#[test]
fn a_replay_that_asks_is_told_of_all_its_cores() {
    let here = chain("seq 3", &[("op", "sed \"s/$/ $(nproc)/\"", "")]);
    let answer = why(&here, "op:2");
    assert!(ids(&answer["sets"][0]) == ["src:2"] && answer["warnings"] == serde_json::json!([]), "{answer}");
}

#[test]
fn an_operator_that_calls_a_server_runs_one_at_a_time() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let calls = format!("bash -c ': </dev/tcp/127.0.0.1/{}'; {SUM}", server.local_addr().unwrap().port());
    let here = chain("seq 8", &[("sum", &logged(&calls), "")]);
    let answer = here.json("prober why sum:1 --json").remove(0);
    assert!(executions(&answer) > 8 && !has_overlapped(&here), "{answer}");
}
