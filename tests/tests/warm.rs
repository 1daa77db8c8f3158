//! Warm replays: what they save, that they give what cold ones do, and how they fall back.

use prober_tests::{Scratch, executions, ids, warnings};
use serde_json::Value;

/// Counts the starts, and is true only in a fork.
const PRELUDE: &str = "import os, sys\nprint(file=open('starts', 'a'), flush=True)\npid = os.getpid()\nforked = lambda: os.getpid() != pid\n";
/// The output has nothing in common with the lines that cause it, so it takes a search.
const FINDS: &str = "def finds(lines):\n    return {'17', '230'} <= {line.strip() for line in lines}\n";

/// Runs a pipeline whose one operator reads the numbers up to 300.
fn pipeline(command: &str, script: &str, keys: &str) -> Scratch {
    let here = Scratch::new();
    let operator = format!("[operators.op]\ninputs = ['src']\ncommand = '''{command} '''\n{keys}\n");
    here.write("pipeline.toml", format!("name = 'p'\n[sources.src]\npath = 'src.txt'\n{operator}"));
    here.write("op.py", format!("#!/usr/bin/env python3\n{PRELUDE}{FINDS}{script}\n"));
    here.sh("seq 300 >src.txt; mkdir tmp; chmod +x op.py; prober run; rm -f starts");
    here
}

fn why(here: &Scratch, words: &str) -> Value {
    let answer = here.json(&format!("TMPDIR=$PWD/tmp prober why {words} --json")).remove(0);
    assert_eq!(here.sh("ls -A tmp"), "", "a replay left its files");
    answer
}

/// Gives how many executions were warm.
fn assert_found(answer: &Value, case: &str) -> u64 {
    let sets = Vec::from_iter(answer["sets"].as_array().unwrap().iter().map(ids));
    let is_sure = answer["complete"] == true
        && answer["minimal"] == true
        && warnings(answer).iter().all(|code| *code == "non_monotonic");
    assert!(sets == [["src:17", "src:230"]] && is_sure, "{case}: {answer}");
    answer["steps"][0]["warm"].as_u64().unwrap()
}

/// Nearly all executions are warm, and the starts are those of the cold ones and of the `residents`.
fn assert_warm(here: &Scratch, target: &str, residents: u64, case: &str) {
    let answer = why(here, target);
    let (warm, starts) = (assert_found(&answer, case), here.read("starts").len() as u64);
    assert!(warm > 10 && executions(&answer) - warm <= 2, "{case}: {answer}");
    assert_eq!(starts, executions(&answer) - warm + residents, "{case}");
}

#[test]
fn a_script_starts_once_however_it_is_run_and_however_it_reads() {
    for (command, reads) in [
        ("python3 op.py", "sys.stdin"),
        ("cd . && A=1 python3 -uS op.py 2>&1", "sys.stdin.buffer.read().decode().split()"),
        ("python3 -m op <src.txt", "open(0)"),
        ("./op.py src.txt", "open(sys.argv[1])"),
        ("python3 -I op.py \"$PROBER_IN_SRC\"", "open(sys.argv[1])"),
        ("python3 op.py", "open('src.txt').read(os.path.getsize('src.txt')).split()"),
        ("python3 -c 'import op'", "open('/dev/stdin')"),
    ] {
        assert_warm(&pipeline(command, &format!("if finds({reads}): print('found')"), ""), "op:1", 1, command);
    }
}

#[test]
fn asking_again_costs_nothing_and_the_key_turns_it_off() {
    let here = pipeline("python3 op.py", "if finds(sys.stdin): print('found')", "");
    assert!(here.sh("TMPDIR=$PWD/tmp prober why op:1").contains(" warm"));
    assert_eq!(executions(&why(&here, "op:1")), 0);
    here.sh("echo 'warm = false' >>pipeline.toml");
    assert_eq!(assert_found(&why(&here, "op:1 --fresh"), "off"), 0);
}

#[test]
fn a_fork_goes_on_from_what_the_resident_wrote_read_and_drew() {
    let script = r"
import random, tempfile
random.seed(1)
print('flushed', end=' ', flush=True)
print('buffered', end=' ')
table = open('op.py', 'rb', buffering=0)
table.read(2)
folder = tempfile.TemporaryDirectory()
open(folder.name + '/early', 'w').write('early')
if finds(sys.stdin):
    open(folder.name + '/late', 'x').write('late')
    print(random.random(), table.read(4), sorted(os.listdir(folder.name)), open(folder.name + '/early').read(), __name__)";
    assert_warm(&pipeline("python3 op.py", script, ""), "op:1", 1, "");
}

#[test]
fn output_files_are_each_forks_own_even_if_they_are_never_closed() {
    for (command, opens, file) in [
        ("python3 op.py", "open('out.txt', 'w')", "out.txt"),
        ("python3 op.py", "gzip.open('out.txt.gz', 'wt')", "out.txt.gz"),
        ("python3 op.py >out.txt", "sys.stdout", "out.txt"),
    ] {
        // A cold exit loses the end of a compressed file that is left open.
        let close = if file.ends_with("gz") { "import atexit; atexit.register(out.close)" } else { "" };
        let script = format!(
            "import gzip\nout = {opens}\n{close}\nprint('head', file=out, flush=True)\nif finds(open('src.txt')): print('found', file=out)"
        );
        let here = pipeline(command, &script, &format!("outputs = {{ out = '{file}' }}"));
        let (before, answer) = (here.sh(&format!("cksum {file}")), why(&here, "out:2"));
        assert!(assert_found(&answer, opens) + 2 >= executions(&answer), "{opens}: {answer}");
        assert_eq!(here.sh(&format!("cksum {file}")), before);
    }
}

#[test]
fn what_cannot_be_forked_at_its_input_is_forked_at_an_earlier_statement() {
    for script in [
        "import concurrent.futures as f\npool = f.ThreadPoolExecutor(1)\npool.submit(int).result()\nfound = pool.submit(finds, list(sys.stdin)).result()",
        "import subprocess as s\ncat = s.Popen('cat', stdin=s.PIPE, stdout=s.PIPE, text=True)\nfound = finds(cat.communicate(sys.stdin.read())[0].split())",
        "import duckdb\ndb = duckdb.connect(config={'threads': 3})\nfound = finds(sys.stdin)\ndb.close()",
        "found = finds(os.read(0, 9999).decode().split())",
        "import duckdb\nfound = finds(n for n, in duckdb.sql(\"from read_csv('src.txt', columns={'n': 'text'}, header=false)\").fetchall())",
    ] {
        assert_warm(&pipeline("python3 op.py", &format!("{script}\nif found: print('found')"), ""), "op:1", 2, script);
    }
}

#[test]
fn a_fork_that_differs_fails_or_hangs_changes_no_answer_and_is_not_tried_again() {
    for mischief in [
        "if forked(): lines.append('17')",
        "if forked(): lines = []",
        "if forked() and len(lines) == 1: print('found')",
        "assert not forked()",
        "if forked(): import threading; threading.Event().wait()",
    ] {
        let script = format!("lines = list(sys.stdin)\n{mischief}\nif finds(lines): print('found')");
        let here = pipeline("python3 op.py", &script, "");
        assert!(assert_found(&why(&here, "op:1"), mischief) > 0);
        assert_eq!(assert_found(&why(&here, "op:1 --kind all"), mischief), 0);
    }
}

#[test]
fn a_fork_is_contained_and_timed_and_leaves_no_process() {
    let script = r"
import subprocess
lines = list(sys.stdin)
open('kept', 'w').write(os.environ.get('PROBER_REPLAY', 'real'))
if forked():
    child = subprocess.Popen(['sleep', '600'], stdout=subprocess.DEVNULL, start_new_session=True)
    print(child.pid, pid, file=open('ids', 'a'), flush=True)
if finds(lines): print('found')";
    let here = pipeline("python3 op.py", script, "");
    here.write("ids", "");
    assert_warm(&here, "op:1", 1, "");
    assert_eq!(here.read("kept"), "real");
    prober_tests::eventually("the forks' children to end", || {
        let states = here.sh("for id in $(cat ids); do grep -s '^State:.[RSt]' /proc/$id/status; done; true");
        states.is_empty().then_some(())
    });

    let here =
        pipeline("python3 op.py", "if finds(sys.stdin): print('found')\nelse: print('x' * 2000)", "max_output = '1KB'");
    assert!(why(&here, "op:1")["warnings"].to_string().contains("it wrote more than"));
}

#[test]
fn a_budget_that_ends_leaves_room_for_the_cold_check() {
    let here = pipeline("python3 op.py", "if finds(sys.stdin): print('found')", "");
    let answer = why(&here, "op:1 --max-executions 16");
    let warm = answer["steps"][0]["warm"].as_u64().unwrap();
    assert!((1..executions(&answer)).contains(&warm) && executions(&answer) <= 16, "{answer}");
    assert!(ids(&answer["sets"][0]).contains(&"src:230".to_owned()), "{answer}");
}

#[test]
fn any_program_can_be_a_resident() {
    let command = r#"echo >>starts
work() { awk '$1 == 17 || $1 == 230 { n++ } END { if (n == 2) print "found" }' "$PROBER_IN_SRC"; }
[ -n "$PROBER_RESIDENT" ] || { work; exit; }
while read -r replay trace; do work <"$replay/stdin" >"$replay/stdout" 2>"$replay/stderr" & done <"$PROBER_RESIDENT""#;
    assert_warm(&pipeline(command, "", ""), "op:1", 1, "");
}

#[test]
fn an_operator_that_one_replay_explained_begins_cold_in_the_next_question() {
    let here = pipeline("python3 op.py", "for line in sys.stdin: int(line) > 1 and print('n', line.strip())", "");
    let cost = |target| {
        let step = why(&here, target)["steps"][0].clone();
        [&step["executions"], &step["warm"]].map(|count| count.as_u64().unwrap())
    };
    // The first question also replays the empty input and the whole one, which the others find remembered.
    assert_eq!(["op:17", "op:230", "op:5", "op:6 --fresh"].map(cost), [[4, 3], [2, 1], [1, 0], [4, 3]]);
}
