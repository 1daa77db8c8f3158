//! A question destroys no file, and a replay cannot tell that its changes are private.

mod project;
mod stored;

use prober_tests::{checkout, ids};
use project::{Project, USERS, User, assert_doubted};
use stored::Site;

/// Only replays do it, so that the files are still there when the question is asked.
fn in_replays(user: User, keys: &str, mischief: &str, then: &str) -> Project {
    let command = format!("[ -z \"$PROBER_REPLAY\" ] || {{ {mischief}; }} || exit 9; {then}");
    let project = Project::run_with(user, "app.txt", &command, keys);
    project.as_user("mkdir -p old/deep; for f in kept old/a old/deep/b ../above; do echo real $f >$f; done");
    project.as_user("ln -s ../above link; ln kept twin");
    project
}

const MISCHIEF: [&str; 14] = [
    "echo lost >kept && grep -q lost kept",
    ": >ROOT/home/work/kept; : >../above; : >link; [ ! -s ../above ]",
    "printf x 1<>kept && grep -q '^xeal kept' kept",
    "truncate -s 2 kept old/a && [ $(cat kept) = re ]",
    "rm kept link app.txt && ! ls | grep -q kept",
    "rm -r old && [ ! -e old ] && mkdir old && [ -z \"$(ls old)\" ]",
    "mv old new && grep -q real new/deep/b && cd new/deep && [ $(pwd -P) = ROOT/home/work/new/deep ] && cd ../.. && rm -r new",
    "sed -i s/real/lost/ kept old/a && grep -q lost old/a",
    "gzip kept -f && [ ! -e kept ] && zcat kept.gz | grep -q real && rm kept.gz",
    "ln kept other && echo lost >other && grep -q lost kept && rm other",
    "chmod 000 kept && touch -d 2001-01-01 old/a && [ $(stat -c %a kept) = 0 ]",
    "echo lost >kept; echo more >>kept; [ $(wc -l <kept) = 2 ]",
    "exec 3<kept; echo lost >/dev/fd/3; grep -q lost kept",
    "cp old/a made && mv -n made kept; grep -q 'real kept' kept && mv made kept && grep -q old/a kept",
];

#[test]
fn what_a_replay_overwrites_truncates_renames_or_removes_is_private() {
    for (mischief, user) in MISCHIEF.into_iter().zip(USERS.into_iter().cycle()) {
        for keys in ["", "isolate = true"] {
            let project = in_replays(user, keys, mischief, "cat");
            let before = project.snapshot();
            project.assert_sets("op:2", &["app:2"], &format!("{user:?} {keys} {mischief}"));
            assert_eq!(project.snapshot(), before, "{user:?} {keys} {mischief}");
        }
    }
}

#[test]
fn logs_and_new_files_outlive_a_replay_unless_it_is_isolated() {
    let writes = "echo ran >>kept; echo ran >>../new.log; mkdir -p made; echo x >made/file; grep -q ran kept";
    for user in USERS {
        let isolated = in_replays(user, "isolate = true", writes, "cat");
        let before = isolated.snapshot();
        isolated.assert_sets("op:2", &["app:2"], &format!("{user:?}"));
        assert_eq!(isolated.snapshot(), before);

        let plain = in_replays(user, "", writes, "cat");
        let replays = prober_tests::executions(&plain.why("op:2")) as usize;
        assert_eq!(plain.folder.read("home/work/kept"), format!("real kept\n{}", "ran\n".repeat(replays)));
        assert_eq!(plain.folder.read("home/new.log").lines().count(), replays);
        assert_eq!(plain.folder.read("home/work/made/file"), "x\n");
    }
}

#[test]
fn a_replay_that_is_killed_leaves_no_journal_beside_a_real_database() {
    let sqlite = r#"import os, sqlite3; db = sqlite3.connect("app.db"); db.execute("pragma journal_mode=wal")"#;
    let duckdb = r#"import os, duckdb; db = duckdb.connect("app.db")"#;
    for open in [sqlite, duckdb] {
        let empties = format!(r#"python3 -c '{open}; db.execute("delete from t"); db.commit(); os._exit(0)'"#);
        let project = in_replays(User::Own, "", &format!("{empties} && echo ran >>../../calls"), "cat");
        project.as_user(&format!(r#"python3 -c '{open}; db.execute("create table t as select 1 as n"); db.close()'"#));
        let before = project.snapshot();
        project.assert_sets("op:2", &["app:2"], open);
        assert_eq!(project.snapshot(), before);
        assert!(project.folder.read("calls").contains("ran"), "a log is still real");
    }
}

#[test]
fn parallel_isolated_replays_do_not_share_a_temporary_file() {
    let project = Project::run_with(User::Own, "app.txt", "sort >tmp; sleep 0.05; cat tmp; rm tmp", "isolate = true");
    let profile = project.prober("profile op --jobs 4 --json");
    assert!(profile.contains(r#""monotonic":true,"deterministic":true"#), "{profile}");
}

#[test]
fn threads_pools_sockets_and_databases_work_in_isolation() {
    let project = Project::run_with(User::Own, "app.txt", "cat", "isolate = true");
    project.folder.write("home/work/op.py", include_str!("../containment/busy.py"));
    project.as_user("sed -i \"s/'''cat /'''python3 op.py/\" pipeline.toml");
    project.prober("run");
    let before = project.snapshot();
    project.assert_sets("op web1", &["app:3"], "");
    assert_eq!(project.snapshot(), before);
}

#[test]
fn signals_and_job_control_reach_a_replay_as_they_would_otherwise() {
    let stops = "sleep 600 & kill -STOP $!; until grep -q '^State:.[tT]' /proc/$!/status; do :; done; kill -CONT $!";
    let traps = "trap 'seen=yes' 40; kill -40 $$; [ $seen = yes ] && kill $! && { wait $!; [ $? = 143 ]; }";
    in_replays(User::Own, "", &format!("{stops}; {traps}"), "cat").assert_sets("op:2", &["app:2"], "");
}

/// The run makes random changes to real files. Its replays make the same ones, and must see all that it saw.
#[test]
fn random_changes_look_the_same_in_a_replay_and_leave_no_trace() {
    for user in [User::Own, User::NotRoot] {
        let project = Project::run_with(user, "app.txt", "cat", "isolate = true");
        let script = std::fs::read_to_string(checkout().join("tests/containment/churn.py")).unwrap();
        project.folder.write("home/work/churn.py", script);
        project.as_user("sed -i \"s|'''cat |'''python3 churn.py|\" pipeline.toml; seq 3 >app.txt");
        project.as_user("python3 churn.py --plant <app.txt");
        let seen = project.prober("run");
        assert!(seen.matches("ENOTEMPTY").count() > 3 && seen.matches("rename ok").count() > 100, "{seen}");
        project.as_user("rm -r trees; python3 churn.py --plant <app.txt");
        let before = project.snapshot();
        for line in 1..=3 {
            project.assert_sets(&format!("op:{line}"), &[&format!("app:{line}")], &format!("{user:?}"));
        }
        assert_eq!(project.snapshot(), before);
    }
}

#[test]
fn a_replay_from_which_a_file_cannot_be_protected_is_refused_with_the_reason() {
    for (mischief, reason) in [
        (r#"python3 -c 'open("kept", "a").truncate(0)' 2>/dev/null; true"#, "changes its length"),
        ("printf x 1<>../../huge 2>/dev/null; true", "more than 1.0 GiB"),
        ("chroot / true 2>/dev/null; true", "root folder"),
    ] {
        let project = in_replays(User::Own, "", mischief, "cat");
        project.folder.sh("truncate -s 2G huge");
        let before = project.snapshot();
        assert_doubted(&project.why("op:2"), reason);
        assert_eq!((project.snapshot(), project.folder.sh("head -c1 huge")), (before, "\0".into()));
    }
}

#[test]
fn where_nothing_can_be_followed_a_replay_may_change_no_file() {
    let filter = in_replays(User::Traced, "", "true", "sort").why("op:2");
    let has_landlock = !filter["warnings"].to_string().contains("no Landlock");
    assert_eq!(filter["complete"] == true && ids(&filter["sets"][0]) == ["app:1"], has_landlock, "{filter}");
    for (mischief, then) in [("echo lost >kept; true", "cat"), ("rm -r old; true", "cat"), ("true", "cat app.txt")] {
        let project = in_replays(User::Traced, "", mischief, then);
        let before = project.snapshot();
        assert_doubted(&project.why("op:2"), "allow ptrace");
        assert_eq!(project.snapshot(), before);
    }
}

#[test]
fn a_wrapped_operator_is_contained_too() {
    let site = Site::new();
    let command = "-- sh -c 'tee copy.txt; echo ran >>log'";
    site.sh(&format!("seq 50 | wrap op --input in {command}"));
    let replica = site.serve("op", &format!("--isolate {command}"));
    assert_eq!(ids(&site.why("op:7")["sets"][0]), ["in:7"]);
    assert_eq!((site.folder.read("copy.txt"), site.folder.read("log")), (site.sh("seq 50"), "ran\n".into()));
    drop(replica);
}
