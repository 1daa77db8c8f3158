//! Ends replays, and deletes their files, when the sidecar is killed too hard to do so itself.

use std::{
    io::Write,
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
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
pub(super) struct Watchdog(Option<Mutex<Child>>);

impl Watchdog {
    pub(super) fn start() -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", SCRIPT, "prober-watchdog"]).current_dir("/").process_group(0);
        Self(command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok().map(Mutex::new))
    }

    /// The folder's path must need no quoting.
    pub(super) fn watch(&self, group: Pid, folder: &Path) -> Watched<'_> {
        let entry = format!("{}:{}", group.as_raw_nonzero(), folder.display());
        self.tell('+', &entry);
        Watched { watchdog: self, entry }
    }

    fn tell(&self, sign: char, entry: &str) {
        if let Some(child) = &self.0
            && let Some(stdin) = &mut child.lock().stdin
        {
            let _ = stdin.write_all(format!("{sign} {entry}\n").as_bytes());
        }
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.get_mut().wait();
        }
    }
}

pub(super) struct Watched<'a> {
    watchdog: &'a Watchdog,
    entry: String,
}

impl Drop for Watched<'_> {
    fn drop(&mut self) {
        self.watchdog.tell('-', &self.entry);
    }
}
