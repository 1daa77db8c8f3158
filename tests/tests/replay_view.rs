//! A replay runs the command that was captured, and finds the subset wherever that command looks for its input.

mod project;
mod stored;

use std::{fs, process::Output};

use prober_tests::{eventually, ids, warnings};
use project::{LINES, Project, USERS, User, assert_doubted};
use stored::{Site, is_running};

#[test]
fn a_word_that_equals_the_files_name_keeps_its_meaning() {
    for user in USERS {
        for (command, question) in [
            ("grep -vF app.txt | cut -d' ' -f1", "op:1"),
            ("grep -vF app.txt app.txt | cut -d' ' -f1", "op:1"),
            ("grep -H full app.txt", "op app.txt:db1"),
        ] {
            Project::run(user, "app.txt", command).assert_sets(question, &["app:2"], &format!("{user:?} {command}"));
        }
    }
}

#[test]
fn the_subset_lies_at_every_spelling_of_the_path() {
    for user in USERS {
        for (path, command) in [
            ("app.txt", "cat ./app.txt"),
            ("app.txt", "cat \"$PWD/app.txt\""),
            ("app.txt", "cat ROOT/home/work/app.txt"),
            ("app.txt", "sh ../above.sh app.txt"),
            ("app.txt", "cd / && cat ROOT/home/*/a[p]p.*"),
            ("app.txt", "ln -sf work/app.txt ../link; cat ../link"),
            ("../data/app.txt", "cat ../data/app.txt"),
            ("day one/my app.txt", "cat './day one/my app.txt'"),
            ("ROOT/home/data/app.txt", "cat <ROOT/home/data/app.txt"),
        ] {
            let project = Project::run(user, path, command);
            project.assert_sets("op:3", &["app:3"], &format!("{user:?} {command}"));
            fs::remove_file(project.folder.path(&project.source)).unwrap();
            project.assert_sets("op:2", &["app:2"], &format!("{user:?} {command}, with the file gone"));
            assert!(!project.folder.path(&project.source).exists());
        }
    }
}

#[test]
fn a_replay_that_writes_to_its_input_writes_to_the_subset() {
    for user in USERS {
        let command = r#"cat app.txt; [ -z "$PROBER_REPLAY" ] || echo spoilt >app.txt"#;
        Project::run(user, "app.txt", command).assert_sets("op:2", &["app:2"], &format!("{user:?}"));
    }
}

#[test]
fn a_replay_may_rename_over_its_input() {
    for user in USERS {
        let project = Project::run(user, "app.txt", "LC_ALL=C sed -i /rotated/d app.txt; cut -d' ' -f1 app.txt");
        project.assert_sets("op:1", &["app:2"], &format!("{user:?}"));
    }
}

#[test]
fn a_replay_keeps_its_user_and_its_folder() {
    for user in USERS {
        let project = Project::run(user, "app.txt", "id -u >>users; pwd -P >>folders; cat app.txt");
        project.assert_sets("op:2", &["app:2"], &format!("{user:?}"));
        let distinct = |log: &str| project.folder.sh(&format!("sort -u home/work/{log}")).lines().count();
        assert_eq!((distinct("users"), distinct("folders")), (1, 1), "{user:?}");
    }
}

#[test]
fn parallel_replays_create_and_append_to_their_logs() {
    for user in USERS {
        let command =
            "echo 0 >>old.calls; echo 0 >>new.calls; mkdir -p logs; echo 0 >>logs/calls; sleep 0.1; cat app.txt";
        let project = Project::run(user, "app.txt", command);
        project.folder.sh("cd home/work; rm -r new.calls logs; : >old.calls");
        project.prober("profile op --jobs 4");
        let calls =
            ["old.calls", "new.calls", "logs/calls"].map(|log| project.folder.read(&format!("home/work/{log}")));
        assert!(calls[0].lines().count() > 3 && calls.iter().all(|log| *log == calls[0]), "{user:?}: {calls:?}");
    }
}

#[test]
fn an_absolute_path_that_is_only_text_keeps_its_meaning() {
    let project = Project::run(User::WithoutNamespaces, "ROOT/home/app.txt", "sed 's|$| ROOT/home/app.txt|'");
    project.assert_sets("op:1", &["app:1"], "");
}

#[test]
fn a_program_that_cannot_be_started_in_its_view_is_no_evidence() {
    let site = Site::new();
    site.folder.write("app.txt", LINES);
    site.sh("mkdir bin; cp /bin/cat bin/show; PATH=$PWD/bin:$PATH wrap op --input app=app.txt -- show app.txt");
    let _replica = site.serve("op", "--input app=app.txt --ok-exit-codes 125,126,127 -- show app.txt");
    assert_doubted(&site.why("op:1"), "cannot run show");
}

#[test]
fn a_killed_question_leaves_no_replay_and_no_view() {
    for user in USERS {
        let command =
            r#"[ -z "$PROBER_REPLAY" ] || { sleep 600 & echo $$ $! >>ROOT/home/started; wait; }; cat app.txt"#;
        let project = Project::run(user, "app.txt", command);
        let folder = &project.folder;
        let mut question =
            prober_tests::Process::spawn(folder.command("bash").args(["-c", &project.script("why op:1 >/dev/null")]));
        eventually("a replay", || folder.read("home/started").ends_with('\n').then_some(()));
        assert_eq!(folder.read(&project.source), LINES, "only the replay sees the subset");
        question.kill();
        eventually("it to end", || (!folder.read("home/started").split_whitespace().any(is_running)).then_some(()));
        eventually("its files to go", || folder.sh("ls -A tmp").is_empty().then_some(()));
        assert_eq!([folder.read(&project.source), folder.read("home/above.sh")], [LINES, "cat \"$1\""]);
    }
}

#[test]
fn a_wrapped_filter_on_stdin_may_mention_its_file() {
    for input in ["app", "app=app.txt"] {
        let site = Site::new();
        site.folder.write("app.txt", LINES);
        let flags = format!(r#"--input {input} -- sh -c 'grep -vF app.txt | cut -d" " -f1'"#);
        site.sh(&format!("wrap op {flags} <app.txt"));
        let _replica = site.serve("op", &flags);
        let answer = site.why("op:1 --kind all");
        assert!(answer["sets"].as_array().unwrap().iter().map(ids).eq([["app:2"]]), "{input}: {answer}");
    }
}

#[test]
fn a_file_that_only_the_collector_calls_an_input_is_neither_replaced_nor_touched() {
    let site = Site::new();
    site.folder.write("app.txt", LINES);
    let command = r#"-- sh -c 'cat app.txt; [ -z "$PROBER_REPLAY" ] || { cat app.txt >>seen; echo spoilt >app.txt; }'"#;
    site.sh(&format!("wrap op --input app {command} <app.txt"));
    let _replica = site.serve("op", command);
    let answer = site.why("op:1");
    assert_doubted(&answer, "--input app=app.txt");
    assert!(warnings(&answer).contains(&"replay_unavailable"), "{answer}");
    assert_eq!([site.folder.read("app.txt"), site.folder.read("seen")], [LINES, ""]);
}

#[test]
fn a_live_command_that_does_not_open_its_fifo_by_name_is_not_rewritten() {
    let site = Site::new();
    let feed = r"rm -f queue; mkfifo queue; printf 'queue full\nup\n' >queue &";
    for (name, rest) in [("piped", "grep -v queue <queue"), ("named", r#"sh -c 'grep -v queue "$PROBER_IN_NAMED"'"#)] {
        assert_eq!(site.sh(&format!("{feed} wrap {name}-out --input {name}=queue -- {rest}")), "up\n");
        assert_eq!(site.lines(name), ["queue full", "up"]);
    }
}

#[test]
fn an_input_that_was_a_descriptor_is_found_under_the_same_name() {
    let (site, flags) = (Site::new(), "--input in=/dev/fd/7 -- grep -v 1 /dev/fd/7");
    site.sh(&format!("wrap op {flags} 7< <(seq 3)"));
    let _replica = site.serve("op", flags);
    assert_eq!(ids(&site.why("op:2")["sets"][0]), ["in:3"]);
}

#[test]
fn a_reproduction_has_the_records_where_its_command_opens_them() {
    let stderr = |output: Output| String::from_utf8(output.stderr).unwrap();
    for path in ["app.txt", "./logs/app.txt", ".hidden/app.txt"] {
        let project = Project::run(User::Own, path, &format!("grep -vF app.txt {path}"));
        project.prober("export op full --repro bug");
        assert_eq!(project.prober("run -f bug"), "db1 full\n", "{path}");
    }
    let project = Project::run(User::Own, "../app.txt", "cat ../app.txt");
    let said = stderr(project.folder.try_sh(&project.script("export op full --repro bug")));
    assert!(said.contains("../app.txt, which cannot be put in the reproduction"), "{said}");
    assert_eq!(project.folder.read(&project.source), LINES);
}
