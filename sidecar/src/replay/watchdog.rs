//! Ends replays, and deletes their files, when the sidecar is killed too hard to do so itself.

use std::{
    io::Write,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    sync::Arc,
};

use parking_lot::Mutex;
use rustix::process::Pid;

/// Keeps a list of `group:folder` from the lines on its stdin, and acts on the list when that closes.
const SCRIPT: &str = r#"
live=' '
while read -r sign entry; do
    if [ "$sign" = + ]; then live="$live$entry "; else live="${live%% $entry *} ${live#* $entry }"; fi
done
for entry in $live; do kill -9 "-${entry%%:*}"; rm -rf "${entry#*:}"; done
"#;

/// Does nothing where there is no `sh`.
#[derive(Clone)]
pub(super) struct Watchdog(Option<Arc<Shell>>);

struct Shell(Mutex<Child>);

impl Watchdog {
    pub(super) fn start() -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", SCRIPT, "prober-watchdog"]).current_dir("/").process_group(0);
        let shell = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Self(shell.ok().map(|shell| Arc::new(Shell(Mutex::new(shell)))))
    }

    /// The folder's path must need no quoting.
    pub(super) fn watch(&self, group: Pid, folder: &Path) -> Watched {
        let entry = format!("{}:{}", group.as_raw_nonzero(), folder.display());
        self.tell('+', &entry);
        Watched { watchdog: self.clone(), entry }
    }

    fn tell(&self, sign: char, entry: &str) {
        if let Some(shell) = &self.0
            && let Some(stdin) = &mut shell.0.lock().stdin
        {
            let _ = stdin.write_all(format!("{sign} {entry}\n").as_bytes());
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = self.0.get_mut().wait();
    }
}

pub(super) struct Watched {
    watchdog: Watchdog,
    entry: String,
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.watchdog.tell('-', &self.entry);
    }
}
