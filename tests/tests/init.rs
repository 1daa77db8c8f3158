//! `prober init`: the file that it writes prints what the shell pipeline prints.

use prober_tests::{Scratch, ids};

fn folder() -> Scratch {
    let folder = Scratch::new();
    folder.write("app.log", "ERROR 09:00 disk\nINFO 09:01 a|b\nERROR 09:02 net\nERROR 09:03 disk\n");
    folder.write("my words.txt", "net\ndisk\n");
    folder.write("ERROR", "a file that is named like the pattern\n");
    folder.write("items.json", "[\n {\"n\": 1},\n {\"n\": 2}\n]\n");
    folder.write("upper.py", "import sys\nprint(open(sys.argv[1]).read().upper(), end='')\n");
    folder.write("copy.py", "import sys\nopen(sys.argv[2], 'w').write(open(sys.argv[1]).read())\nprint('done')\n");
    folder.write("both.py", "import sys\nprint(open(sys.argv[1]).read(), open(sys.argv[2]).read())\n");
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
        "grep net app.log 'my words.txt' | cut -d: -f1",
        "python3 both.py app.log 'my words.txt'",
        "grep -o ERROR app.log",
        "sed -n /net/p app.log",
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
fn a_table_has_a_header_only_on_evidence() {
    let folder = Scratch::new();
    for (table, counted, lines) in [
        ("7,Oslo\n8,Rome\n9,Oslo\n", "2 Oslo", [1, 3]),
        ("Ann,Oslo\nBob,Rome\nCy,Oslo\n", "2 Oslo", [1, 3]),
        ("name,city\nAnn,Oslo\nBob,Rome\nCy,Oslo\n", "2 Oslo", [2, 4]),
        ("nr,ort\n7,Oslo\n8,Rome\n9,Oslo\n", "2 Oslo", [2, 4]),
    ] {
        folder.write("people.csv", table);
        init(&folder, "cut -d, -f2 people.csv | sort | uniq -c");
        let set = &folder.json(&format!("prober run >&2; prober why uniq '{counted}' --json"))[0]["sets"][0];
        assert_eq!(set.as_array().unwrap().iter().map(|record| &record["line"]).collect::<Vec<_>>(), lines, "{table}");
        assert_eq!(set[0]["value"].is_object(), lines[0] == 2, "{table}");
    }
}

#[test]
fn only_a_stage_with_effects_beyond_files_is_never_replayed() {
    let folder = folder();
    init(&folder, "grep ERROR app.log | tee errors.txt | mail -s errors nobody");
    let file = folder.read("pipeline.toml");
    assert_eq!(file.matches("isolate = true").count(), 3);
    assert_eq!(file.find("replay = false"), file.rfind("replay = false"));
    assert!(file.find("replay = false") > file.find("[operators.mail]"));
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
fn a_stage_that_writes_is_replayed_and_its_file_is_kept() {
    let folder = folder();
    init(&folder, "grep ERROR app.log | tee errors.txt | tail -1");
    assert_eq!(ids(&folder.json("prober run >&2 && prober why tail:1 --json")[0]["sets"][0]), ["app:4"]);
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
        ("make app.log", "`make` runs steps that its words do not show: use `prober init --watch`"),
        (
            "python3 upper.py --input app.log --output old.log",
            "seems to write old.log itself: use `prober init --watch`",
        ),
        ("python3 upper.py --input app.log --out=new.txt", "seems to write new.txt"),
        ("python3 copy.py app.log old.log", "copy.py seems to write a file"),
        ("python3 upper.py app.log new.csv", "upper.py seems to write a file"),
        ("sort -osorted.txt app.log", "`sort` seems to write sorted.txt"),
        ("cat app.log | sort -o sorted.txt", "`sort` seems to write sorted.txt"),
        ("sed -i s/a/b/ app.log", "`sed` changes files"),
        ("uniq app.log old.log", "`uniq` changes files"),
        ("gzip app.log", "`gzip` changes files"),
        ("cp app.log old.log", "`cp` changes files"),
        ("sort app.log >> old.log", "appends"),
        ("cat *.log | sort", "--watch"),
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
