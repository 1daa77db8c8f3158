//! Where a replay cannot be followed, it runs with no right to change any file but its own scratch files.

use std::{io, path::Path, process::Command, thread};

use landlock::{
    ABI, AccessFs, CompatLevel, Compatible, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError, path_beneath_rules,
};

use crate::group::Group;

/// The first that can keep a file from being truncated.
const LANDLOCK: ABI = ABI::V3;

const DEVICES: [&str; 4] = ["/dev/full", "/dev/null", "/dev/tty", "/dev/zero"];

/// `None` if the kernel cannot lock it in.
pub(super) fn spawn(mut command: Command, scratch: &Path) -> Option<io::Result<Group>> {
    command.env("TMPDIR", scratch);
    let runtime = tokio::runtime::Handle::current();
    // The lock holds for the thread that takes it, and for what that thread starts.
    let locked = || {
        let _within = runtime.enter();
        lock(scratch).ok().map(|()| Group::spawn(command))
    };
    thread::scope(|scope| scope.spawn(locked).join().ok().flatten())
}

fn lock(scratch: &Path) -> Result<(), RulesetError> {
    let writing = AccessFs::from_write(LANDLOCK);
    let rules = Ruleset::default().set_compatibility(CompatLevel::HardRequirement).handle_access(writing)?.create()?;
    let rules = rules.add_rules(path_beneath_rules([scratch], writing))?;
    rules.add_rules(path_beneath_rules(DEVICES, AccessFs::WriteFile | AccessFs::Truncate))?.restrict_self().map(drop)
}
