//! `prober init --watch`: from a command as people write it to a right answer, on made-up data.

use std::{fs, io::Read, net::TcpListener, os::unix::process::CommandExt, process::Stdio};

use prober_tests::{Process, Scratch, eventually, ids, why};
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

/// A digest of every file but Prober's own and the logs.
const FILES: &str = "find . -name .prober -prune -o -name state -prune -o -type f ! -name pipeline.toml ! -name '*.log' \
                     -print0 | sort -z | xargs -0 sha256sum";

fn folder() -> Scratch {
    let here = Scratch::new();
    here.write("in.txt", "pear 3\nfig 1\nplum 2\nfig 4\n");
    here.write("other.txt", "fig\nlime\n");
    here.write(
        "upper.py",
        "import sys\nopen(sys.argv[2], 'w').write(open(sys.argv[1]).read().upper())\nprint('done')\n",
    );
    here
}

/// Watches a command, and checks that a run makes the same files from nothing. Gives the report.
fn watch(here: &Scratch, command: &str) -> Value {
    let before = here.sh("find .");
    let report = here.json(&format!("prober init --json --watch '{command}'")).remove(0);
    let made = here.sh(FILES);
    let is_new = |path: &&str| *path != "./pipeline.toml" && !before.lines().any(|old| old == *path);
    for path in here.sh("find . -depth").lines().filter(is_new).map(|path| here.path(path)) {
        fs::remove_file(&path).or_else(|_| fs::remove_dir(&path)).unwrap();
    }
    // The second run finds the files of the first.
    for _ in 0..2 {
        here.sh("prober run");
        assert_eq!(here.sh(FILES), made, "{}", here.read("pipeline.toml"));
    }
    report
}

fn watch_script(here: &Scratch, script: &str) -> Value {
    here.write("job.sh", script);
    watch(here, "bash job.sh")
}

/// The set behind a record. Asking changes no file.
fn behind(here: &Scratch, question: &str) -> Vec<String> {
    let before = here.sh(FILES);
    let answer = why(here, question);
    assert_eq!(here.sh(FILES), before);
    let mut set = ids(&answer["sets"][0]);
    set.sort();
    set
}

fn of_operators<'a>(report: &'a Value, field: &str) -> Vec<&'a str> {
    report["operators"].as_array().unwrap().iter().filter_map(|operator| operator[field].as_str()).collect()
}

/// What Prober says of a command for which it writes nothing.
fn refusal(here: &Scratch, line: &str) -> String {
    let output = here.try_sh(line);
    assert_eq!(output.status.code(), Some(1), "{line}");
    assert!(!here.path("pipeline.toml").exists(), "{line}");
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[test]
fn a_bash_script_over_a_table_with_no_header() {
    let here = Scratch::new();
    here.write("pings.csv", "01-20T14,7,101\n01-20T15,7,102\n01-21T09,8,101\n01-20T16,7,103\n01-21T10,8,104\n");
    let script = "set -euo pipefail\nexport LC_ALL=C\nmkdir -p out\necho \"started $(date)\"\n\
        sed 's/T..//' pings.csv | cut -d, -f1,3 | sort -u > out/buses.csv\n\
        cut -d, -f1 out/buses.csv | uniq -c > out/per_day.txt\n";
    let report = watch_script(&here, script);
    assert_eq!(of_operators(&report, "name"), ["sed", "cut", "sort", "cut2", "uniq"]);
    assert_eq!(report["left_out"], json!({"code": ["job.sh"], "programs": ["date", "mkdir"]}));
    assert_eq!(behind(&here, "per_day '3 01-20'"), ["pings:1", "pings:2", "pings:4"]);
    assert_eq!(behind(&here, "per_day '3 01-20' --back-to buses"), ["buses:1", "buses:2", "buses:3"]);
}

#[test]
fn a_pandas_script_that_reads_two_tables_and_writes_parquet() {
    let here = Scratch::new();
    here.write("orders.csv", "id,customer,total\n1,c1,20\n2,c2,9000\n3,c1,15\n");
    here.write("customers.csv", "customer,town\nc1,Oslo\nc2,Rome\n");
    here.write(
        "job.py",
        "import pandas as pd\n\
        pd.read_csv('orders.csv').merge(pd.read_csv('customers.csv'), on='customer').to_parquet('joined.parquet')\n",
    );
    let report = watch(&here, "python3 job.py");
    assert_eq!(of_operators(&report, "command"), ["python3 job.py"]);
    assert_eq!(report["left_out"], json!({"code": ["job.py"]}));
    assert_eq!(behind(&here, "joined --where 'r.total > 1000'"), ["customers:2", "orders:2"]);
}

#[test]
fn a_makefile_of_three_steps() {
    let here = folder();
    here.write(
        "Makefile",
        "report.txt: kept.txt\n\tsort -r $< > $@.tmp && mv $@.tmp $@\n\
        kept.txt: loud.txt\n\tgrep -v PLUM $< > $@\nloud.txt: in.txt\n\tpython3 upper.py $< $@\n",
    );
    let report = watch(&here, "make -j2 report.txt");
    let commands =
        ["python3 upper.py in.txt loud.txt", "grep -v PLUM loud.txt > kept.txt", "sort -r kept.txt > report.txt"];
    assert_eq!(of_operators(&report, "command"), commands);
    assert_eq!(behind(&here, "report 'FIG 4'"), ["in:4"]);
    assert_eq!(behind(&here, "report 'FIG 4' --back-to kept"), ["kept:3"]);

    here.sh("rm pipeline.toml");
    assert!(refusal(&here, "prober init --watch make").contains("watch `make -B`"));
    let partly = &here.json("rm report.txt; prober init --json --watch make")[0];
    assert!(partly["notes"][0].as_str().unwrap().starts_with("`kept.txt` is a source, because `make` found it up to"));
}

#[test]
fn a_make_that_is_kept_whole_does_its_work_in_every_run() {
    let here = folder();
    here.write(
        "Makefile",
        "WORD := $(shell head -1 other.txt)\nout.txt:\n\tgrep -e '$(WORD)x*$$' -e pear in.txt > $@\n",
    );
    let report = watch(&here, "make");
    assert_eq!(of_operators(&report, "kept_whole"), ["it reads what `head` prints, as in `$(shell …)`"]);
    assert_eq!(behind(&here, "out pear"), ["in:1"]);
    assert_eq!(here.sh("echo 'pear 9' > in.txt; prober run; cat out.txt"), "pear 9\n");
}

#[test]
fn scripts_are_taken_apart() {
    for (script, operators) in [
        ("mkdir -p a/b; cd a; sort < ../in.txt > b/s.txt; cd b; uniq s.txt ../../out.txt", "sort uniq"),
        ("sort in.txt | tee s.txt | tail -2 > out.txt", "s sort tail"),
        ("grep -Ff <(cut -d' ' -f1 other.txt) -v in.txt > out.txt", "cut grep"),
        ("sort in.txt | grep -vFf other.txt > out.txt", "grep sort"),
        ("awk -f - in.txt > out.txt <<'END'\n$2 == 3 { print \"it's\", $1 }\nEND", "awk"),
        ("export N=3; env M=2 awk '$2 == ENVIRON[\"N\"] && ENVIRON[\"M\"]' in.txt > out.txt", "awk"),
        ("grep lime in.txt > none.txt; cat none.txt in.txt > out.txt", "cat grep"),
        ("exec >run.log 2>&1; python3 upper.py in.txt u.txt; echo on; tr A-Z a-z <u.txt >out.txt", "tr upper"),
        ("sort in.txt > \"it's \\\"a\\\" \\$b.txt\"; cat it* > out.txt", "cat sort"),
        ("gzip -nc in.txt > p.txt.gz; zcat p.txt.gz > out.txt", "gzip zcat"),
        ("cp in.txt copy.txt; ln copy.txt link.txt; timeout 60 sort -o out.txt link.txt", "cp ln sort"),
        ("cat in.txt absent.txt > s.txt; sort s.txt > out.txt", "cat sort"),
        ("sort in.txt | wc > n.txt; sort in.txt >> out.txt", "sort sort2 wc"),
    ] {
        let here = folder();
        let report = watch_script(&here, script);
        let mut names = of_operators(&report, "name");
        names.sort();
        assert_eq!(names.join(" "), operators, "{}", here.read("pipeline.toml"));
        assert_eq!(of_operators(&report, "kept_whole"), [""; 0], "{script}");
        assert_eq!(behind(&here, "out pear"), ["in:1"], "{script}");
    }
}

#[test]
fn what_cannot_be_taken_apart_is_kept_whole_within_the_rest() {
    for (script, reason) in [
        ("while read -r line; do echo \"$line\"; done < s.txt > out.txt", "reads `s.txt` itself"),
        ("grep \"$(grep -o pear s.txt)\" s.txt > out.txt", "reads what `grep` prints"),
        ("echo fruit > out.txt; cat s.txt >> out.txt", "several commands write to `out.txt`"),
        ("for x in pear fig; do grep $x s.txt >> out.txt; done", "several commands write to `out.txt`"),
        ("cp s.txt out.txt; sed -i s/fig/date/ out.txt", "`out.txt` is written more than once"),
        ("cat s.txt > t; uniq t > u.txt; cat u.txt > t; cat t > out.txt", "`t` is written more than once"),
        ("cat s.txt > t; uniq t > out.txt; rm t", "`t` is a temporary file, which is removed"),
        ("d=$(mktemp -d); cat s.txt > $d/t; uniq $d/t > out.txt; rm -r $d", "temporary file"),
        ("sed -n 'w new' s.txt; mv new out.txt", "`new` is renamed to `out.txt`"),
        ("if grep -q pear s.txt; then cat s.txt > out.txt; fi", "whether `grep` succeeds"),
        (
            "cat s.txt | { sed -u 1q > first.txt; cat > rest.txt; }; cat first.txt rest.txt > out.txt",
            "several programs read one pipe",
        ),
        ("seq 1 | cat - s.txt > out.txt", "`seq` reads no data file"),
        ("mkfifo p; cat s.txt > p & cat p > out.txt; wait; rm p", "`p` is a named pipe"),
        ("sed 'w copy.txt' s.txt | cat > out.txt", "`sed` writes both a file and a pipe"),
        ("export API_TOKEN=made-up-1; cat s.txt > out.txt", "API_TOKEN, that looks like a secret"),
    ] {
        let here = folder();
        here.write("inner.sh", script);
        let report = watch_script(&here, "sort in.txt > s.txt; bash inner.sh; tac out.txt > last.txt");
        let commands = of_operators(&report, "command");
        assert!(commands.len() == 3 && commands[1].ends_with("bash inner.sh"), "{script}: {commands:?}");
        assert!(of_operators(&report, "kept_whole").concat().contains(reason), "{script}: {report}");
        assert!(!here.read("pipeline.toml").contains("made-up-1"));
        assert_eq!(behind(&here, "last pear"), ["in:1"], "{script}");
    }
}

#[test]
fn a_python_program_is_taken_apart_unless_it_talks_to_its_subprocesses() {
    let here = folder();
    here.write(
        "drive.py",
        "from subprocess import run\nrun(['sort', 'in.txt'], stdout=open('s.txt', 'w'))\n\
        run('uniq s.txt | tac > out.txt', shell=True)\n",
    );
    assert_eq!(of_operators(&watch(&here, "python3 drive.py"), "name"), ["sort", "uniq", "tac"]);
    assert_eq!(behind(&here, "out pear"), ["in:1"]);

    let here = folder();
    here.write(
        "talk.py",
        "import subprocess\nopen('out.txt', 'wb').write(subprocess.check_output(['sort', 'in.txt']))\n",
    );
    let report = watch(&here, "python3 talk.py");
    assert_eq!(of_operators(&report, "command"), ["python3 talk.py"]);
    assert_eq!(of_operators(&report, "kept_whole").len(), 1);
    assert_eq!(behind(&here, "out pear"), ["in:1"]);
}

#[test]
fn recursive_make_globs_and_files_outside_the_folder() {
    let (here, elsewhere) = (Scratch::new(), Scratch::new());
    (1..=30).for_each(|day| here.write(&format!("days/day-{day}.txt"), format!("sale {day}.\n")));
    elsewhere.write("more.txt", "sale 0.\n");
    here.write("Makefile", "out.txt:\n\t$(MAKE) -C days\n\tsort days/all > out.txt\n");
    here.write("days/Makefile", format!("all:\n\tcat *.txt {} > all\n", elsewhere.path("more.txt").display()));
    assert_eq!(watch(&here, "make -j2")["sources"].as_array().unwrap().len(), 31);
    assert_eq!(behind(&here, "out 'sale 17.'"), ["day-17:1"]);
    assert_eq!(behind(&here, "out 'sale 0.'"), ["more:1"]);
}

#[test]
fn a_pipe_that_head_ends_early_is_no_failure() {
    let here = Scratch::new();
    here.sh("seq 200000 > numbers.txt");
    watch(&here, "cat numbers.txt | head -2 > out.txt");
    assert!(!here.read("pipeline.toml").contains("ok_exit_codes"));
    assert_eq!(behind(&here, "out:2"), ["numbers:2"]);
}

#[test]
fn what_is_not_data_is_left_out_and_listed() {
    let here = folder();
    here.write("helper.py", "LOUD = str.upper\n");
    here.write("settings.json", "{\"word\": \"pear\"}");
    here.write(
        "job.py",
        "import helper, json, logging\nlogging.basicConfig(filename='job.log')\nlogging.error('hi')\n\
        word = json.load(open('settings.json'))['word']\n\
        open('out.txt', 'w').writelines(helper.LOUD(x) for x in open('made.txt') if word in x)\n",
    );
    let line = "env -u PYTHONDONTWRITEBYTECODE prober init --json --watch 'echo pear > made.txt; python3 job.py'";
    let report = &here.json(line)[0];
    assert!(here.path("__pycache__").exists());
    let left_out = json!({"code": ["helper.py", "job.py"], "configuration": ["settings.json"], "logs": ["job.log"]});
    assert_eq!(report["left_out"], left_out);
    assert_eq!(report["operators"][0]["outputs"], json!([{"name": "out", "path": "out.txt", "format": null}]));
    assert!(report["notes"][0].as_str().unwrap().starts_with("`made.txt` is a source"));
}

#[test]
fn an_inherited_secret_is_referred_to_by_name() {
    let here = folder();
    let watch =
        r#"export API_TOKEN=made-up-1; prober init --watch "awk -v t=$API_TOKEN '{ print length(t) }' in.txt" 2>&1"#;
    assert!(!(here.sh(watch) + &here.read("pipeline.toml")).contains("made-up-1"));
    assert_eq!(here.sh("API_TOKEN=abc prober run"), "3\n".repeat(4));
}

#[test]
fn a_program_that_uses_the_network_is_never_replayed() {
    let (here, server) = (folder(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = server.local_addr().unwrap().port();
    here.write(
        "send.py",
        format!("import socket\nsocket.create_connection(('127.0.0.1', {port})).send(open('s.txt', 'rb').read())"),
    );
    let report = &here.json("prober init --json --watch 'sort in.txt > s.txt; python3 send.py'")[0];
    assert_eq!([&report["operators"][0]["replay"], &report["operators"][1]["replay"]], [true, false]);
    assert_eq!(here.read("pipeline.toml").matches("replay = false").count(), 1);
}

#[test]
fn a_command_that_no_pipeline_could_repeat_is_refused() {
    for (command, wanted) in [
        ("sort in.txt > out.txt; exit 3", "exited with status 3"),
        ("absent-program", "exited with status 127"),
        ("seq 3 > n.txt", "no program read a data file"),
        ("sed -i s/a/b/ in.txt", "reads `in.txt`, and `sed` overwrites it"),
        ("sort -o in.txt in.txt", "`sort` overwrites it"),
        ("gzip in.txt", "`gzip` removes it"),
        ("sort in.txt > out.txt; mv in.txt done.txt", "`mv` moves it"),
        ("sort in.txt >> other.txt", "`sort` adds to `other.txt`"),
        ("sort > out.txt", "reads the command's stdin"),
        ("API_TOKEN=made-up-1 sort in.txt", "export the secret"),
    ] {
        let said = refusal(&folder(), &format!("echo typed | prober init --watch '{command}'"));
        assert!(said.contains(wanted), "{command}: {said}");
    }
}

#[test]
fn a_system_that_forbids_watching_gets_a_clear_error() {
    // A process has one tracer, so the inner Prober is refused as it would be by a sandbox.
    let here = folder();
    let said = refusal(&here, r#"prober init --watch "prober init --watch 'sort in.txt > out.txt'""#);
    assert!(said.contains("ptrace is forbidden here"), "{said}");
    assert!(!here.path("out.txt").exists());
}

#[test]
fn the_command_keeps_its_streams() {
    let here = folder();
    let output = here.try_sh("echo fig | prober init --watch 'read word; echo careful >&2; grep $word in.txt'");
    assert_eq!(output.stdout, b"fig 1\nfig 4\n");
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.starts_with("careful\n") && said.contains("grep  in → grep"), "{said}");
    assert_eq!(here.sh("prober run"), "fig 1\nfig 4\n");
    assert_eq!(here.sh("prober init --force --watch sort < other.txt > /dev/null; prober run"), "fig\nlime\n");
}

#[test]
fn ctrl_c_reaches_the_command_and_nothing_is_written() {
    let here = folder();
    let script =
        "trap 'sleep 0.2; echo tidied; exit 0' INT; sort in.txt > s.txt; touch ready; while :; do sleep 0.1; done";
    let mut command = here.command("prober");
    let mut prober = Process::spawn(command.args(["init", "--watch", script]).process_group(0).stdout(Stdio::piped()));
    eventually("the command", || here.path("ready").exists().then_some(()));
    kill_process_group(Pid::from_child(&prober.0), Signal::INT).unwrap();
    let mut printed = String::new();
    prober.0.stdout.take().unwrap().read_to_string(&mut printed).unwrap();
    assert_eq!((printed.as_str(), prober.0.wait().unwrap().code()), ("tidied\n", Some(130)));
    assert!(!here.path("pipeline.toml").exists());
}
