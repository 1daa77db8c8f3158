//! `prober init`: the file that it writes prints what the shell pipeline prints.

use prober_tests::{Scratch, ids};

fn folder() -> Scratch {
    let folder = Scratch::new();
    folder.write("app.log", "ERROR 09:00 disk\nINFO 09:01 a|b\nERROR 09:02 net\nERROR 09:03 disk\n");
    folder.write("my words.txt", "net\ndisk\n");
    folder.write("ERROR", "a file that is named like the pattern\n");
    folder.write("items.json", "[\n {\"n\": 1},\n {\"n\": 2}\n]\n");
    folder.write("upper.py", "import sys\nprint(open(sys.argv[1]).read().upper(), end='')\n");
    folder.write("old.log", b"caf\xe9\ntea\n");
    folder.sh("gzip -k app.log");
    folder
}

fn init(folder: &Scratch, shell: &str) -> std::process::Output {
    folder.command("prober").args(["init", "--force", shell]).output().unwrap()
}

#[test]
fn the_pipeline_prints_what_the_shell_printed() {
    let folder = folder();
    for shell in [
        r#"grep ERROR app.log | cut -d" " -f3 | sort | uniq -c"#,
        "cat app.log|grep 'a|b'|tr \\| -",
        "LC_ALL=C sort -r <app.log 2>/dev/null | sort | sort -u",
        r#"zcat app.log.gz | awk '{ n[$3]++ } END { for (k in n) print "\"" k, n[k] }' | sort"#,
        "cat 'my words.txt' app.log |\n  head -n $(echo 3 | cat) # the first few",
        "grep -f 'my words.txt' app.log | (head -1; echo end)",
        "python3 upper.py app.log | grep NET",
        "cat app.log",
        "gzip -dc app.log.gz | grep net",
        "gunzip -c < app.log.gz | grep net",
        "zcat < app.log.gz | grep net",
        "iconv -f latin1 -t UTF-8 old.log | grep é",
    ] {
        assert!(init(&folder, shell).status.success(), "{shell}");
        assert_eq!(folder.sh("prober run"), folder.sh(shell), "{}", folder.read("pipeline.toml"));
    }
}

#[test]
fn from_a_one_liner_to_an_answer() {
    let folder = folder();
    init(&folder, r#"grep ERROR app.log | cut -d" " -f3 | sort | uniq -c > counts.txt"#);
    assert_eq!(folder.sh("prober run"), folder.read("counts.txt"));
    assert_eq!(ids(&folder.json("prober why uniq disk --json")[0]["sets"][0]), ["app:1", "app:4"]);
}

#[test]
fn a_search_of_several_files_can_be_replayed() {
    let folder = folder();
    init(&folder, "grep net app.log 'my words.txt'");
    assert_eq!(folder.sh("prober run"), "ERROR 09:02 net\nnet\n");
    assert_eq!(ids(&folder.json("prober why grep:1 --json")[0]["sets"][0]), ["app:3"]);
}

#[test]
fn jq_gets_its_array_back() {
    let folder = folder();
    init(&folder, "jq -c '.[] | select(.n > 1)' items.json");
    assert!(folder.read("pipeline.toml").contains("jq --slurp -c '.[] | select(.n > 1)'"));
}

#[test]
fn a_group_is_named_after_its_first_program() {
    let folder = folder();
    init(&folder, "cat app.log | (sed s/a/b/ | sort)");
    assert!(folder.read("pipeline.toml").contains("[operators.sed]"));
}

#[test]
fn a_stage_that_writes_is_never_replayed() {
    let folder = folder();
    init(&folder, "grep ERROR app.log | tee errors.txt | tail -1");
    folder.sh("prober run && prober why tail:1");
    assert_eq!(folder.read("errors.txt").lines().count(), 3);
}

#[test]
fn what_cannot_be_converted_is_refused() {
    let folder = folder();
    for (shell, wanted) in [
        ("sort app.log && echo done", "more than one pipeline"),
        ("grep 'x app.log", "closing '"),
        ("sort app.log |", "empty"),
        ("", "empty"),
        ("seq 10 | sort", "found no file that `seq` reads"),
        ("cat < absent.log", "absent.log"),
    ] {
        let output = init(&folder, shell);
        assert_eq!(output.status.code(), Some(2), "{shell}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(wanted), "{shell}");
        assert!(!folder.path("pipeline.toml").exists());
    }
}

#[test]
fn the_template_runs_and_overwrites_nothing() {
    let folder = Scratch::new();
    folder.write("input.txt", "A\na\n");
    assert_eq!(folder.sh("prober init && prober run").trim(), "2 a");
    folder.write("pipeline.toml", "mine");
    assert_eq!(folder.try_sh("prober init").status.code(), Some(2));
    assert_eq!(folder.read("pipeline.toml"), "mine");
}
