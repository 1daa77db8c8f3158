//! What the tests of a replay's files share: a pipeline of one operator, run by users with more or fewer rights.
#![allow(dead_code)]

use std::fs;

use prober_tests::{Scratch, ids, programs};
use serde_json::Value;

pub(crate) const LINES: &str = "db1 rotated app.txt\ndb1 full\nweb1 up\nweb2 up\n";

/// Runs a command as a user who is not root, and for whom the kernel refuses mount namespaces.
const CONFINE: &str = r#"unshare -Ur sh -c 'echo 0 >/proc/sys/user/max_mnt_namespaces &&
    exec unshare --map-user=1000 --map-group=1000 "$@"' -"#;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum User {
    Own,
    NotRoot,
    WithoutNamespaces,
    /// Under strace, so that no one else can follow its processes.
    Traced,
}

pub(crate) const USERS: [User; 3] = [User::Own, User::NotRoot, User::WithoutNamespaces];

/// A pipeline in the folder `home/work`, whose one operator `op` reads the source `app`.
pub(crate) struct Project {
    pub(crate) folder: Scratch,
    /// What a command starts with, to be run by the user.
    launcher: String,
    pub(crate) source: String,
}

impl Project {
    /// `ROOT` in `path` and `command` stands for the scratch folder.
    pub(crate) fn run(user: User, path: &str, command: &str) -> Self {
        Self::run_with(user, path, command, "")
    }

    /// With more keys for the operator.
    pub(crate) fn run_with(user: User, path: &str, command: &str, keys: &str) -> Self {
        let folder = Scratch::new();
        let [path, command] = [path, command].map(|text| text.replace("ROOT/", &folder.path("").display().to_string()));
        let toml = format!(
            "name = 'p'\n[sources.app]\npath = '{path}'\n[operators.op]\ninputs = ['app']\ncommand = '''{command} '''\n{keys}\n"
        );
        let source = if path.starts_with('/') { path } else { format!("home/work/{path}") };
        folder.write("home/work/pipeline.toml", toml);
        folder.write("home/above.sh", "cat \"$1\"");
        folder.write(&source, LINES);
        // Another user may be unable to reach the build folder.
        let (built, program) = (programs().join("prober"), folder.path("prober"));
        fs::hard_link(&built, &program).or_else(|_| fs::copy(&built, &program).map(drop)).unwrap();
        folder.sh("mkdir tmp && chmod 755 .");

        let mut launcher = String::new();
        if matches!(user, User::NotRoot | User::WithoutNamespaces) && rustix::process::geteuid().is_root() {
            folder.sh("chown -R 65534:65534 home tmp");
            launcher += "setpriv --reuid 65534 --regid 65534 --clear-groups ";
        }
        let has_namespaces = folder.try_sh(&format!("{launcher} unshare -Urm true")).status.success();
        if user == User::WithoutNamespaces && has_namespaces {
            launcher += CONFINE;
        } else if user == User::Traced {
            launcher += "strace -f -o /dev/null -e trace=none";
        }
        let project = Self { folder, launcher, source };
        project.prober("run");
        project
    }

    pub(crate) fn script(&self, arguments: &str) -> String {
        format!("export TMPDIR=$PWD/tmp; cd home/work; exec {} ../../prober {arguments}", self.launcher)
    }

    pub(crate) fn prober(&self, arguments: &str) -> String {
        self.folder.sh(&self.script(arguments))
    }

    /// Runs a script in the pipeline's folder.
    pub(crate) fn as_user(&self, script: &str) {
        self.folder.sh(&format!("cd home/work; {} sh -ec {}", self.launcher, shlex::try_quote(script).unwrap()));
    }

    /// The kind, mode and contents of every file of the user's, and when each last changed.
    pub(crate) fn snapshot(&self) -> String {
        let files = "-type d -printf '%p %m\\n' -o -printf '%p %y %m %l %T@ %C@\\n' -type f -exec cksum {} +";
        self.folder.sh(&format!("find home -name .prober -prune -o {files} | sort"))
    }

    pub(crate) fn why(&self, question: &str) -> Value {
        let before = self.folder.read(&self.source);
        let answer = serde_json::from_str(&self.prober(&format!("why {question} --json"))).unwrap();
        assert_eq!(self.folder.read(&self.source), before, "the source was changed");
        assert_eq!(self.folder.sh("ls -A tmp"), "", "a replay left its files");
        answer
    }

    pub(crate) fn assert_sets(&self, question: &str, wanted: &[&str], case: &str) {
        let answer = self.why(&format!("{question} --kind all"));
        let sets: Vec<String> = answer["sets"].as_array().unwrap().iter().map(|set| ids(set).join(" ")).collect();
        assert!(sets == wanted && answer["complete"] == true, "{case}: {answer}");
    }
}

pub(crate) fn assert_doubted(answer: &Value, said: &str) {
    assert!(answer["complete"] == false && answer["warnings"].to_string().contains(said), "{answer}");
}
