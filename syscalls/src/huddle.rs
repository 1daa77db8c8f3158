//! Keeps a command on one core with its follower while it makes one call about a file after another, as when it starts.
//!
//! At each such call the two wake each other. Across cores, that can take several times as long as the command's own
//! work, above all in a virtual machine.
//!
//! - The command gets all its cores back before it can ask which it has.
//! - No two commands of this process are kept on the same core.

use parking_lot::Mutex;
use rustix::{
    process::Pid,
    thread::{CpuSet, gettid, sched_getaffinity, sched_getcpu, sched_setaffinity},
};

/// The calls that would notice.
pub(crate) const ABOUT_CORES: [libc::c_long; 2] = [libc::SYS_sched_getaffinity, libc::SYS_sched_setaffinity];

/// A task that stops so often in a row, between two ticks, is brought to the follower's core.
const BURST: u32 = 16;
/// Then it is let go after so many ticks in any case, since its core may have become the busiest.
const MOST_TICKS: u32 = 32;

static TAKEN: Mutex<Vec<usize>> = Mutex::new(Vec::new());

pub(crate) struct Huddle {
    all: CpuSet,
    follower: Pid,
    /// Where they are, or last were.
    core: usize,
    is_together: bool,
    /// Until it first breaks up, new tasks stay in it, since a shell's start is mostly that of its children.
    keeps_children: bool,
    /// The task that stopped last, and how often in a row since the last tick.
    burst: (i32, u32),
    ticks: u32,
}

fn only(core: usize) -> CpuSet {
    let mut set = CpuSet::new();
    set.set(core);
    set
}

impl Huddle {
    /// For the calling thread, which follows a process that has yet to run.
    pub(crate) fn around(process: i32) -> Option<Self> {
        let (all, follower) = (sched_getaffinity(None).ok()?, gettid());
        let mut huddle =
            Self { all, follower, core: 0, is_together: false, keeps_children: true, burst: (process, 1), ticks: 0 };
        huddle.gather(process);
        Some(huddle)
    }

    fn gather(&mut self, task: i32) {
        let (mut taken, cores) =
            (TAKEN.lock(), [sched_getcpu().min(CpuSet::MAX_CPU - 1)].into_iter().chain(0..CpuSet::MAX_CPU));
        let Some(core) = cores.into_iter().find(|&core| self.all.is_set(core) && !taken.contains(&core)) else {
            return;
        };
        taken.push(core);
        (self.core, self.is_together, self.ticks) = (core, true, 0);
        for task in Pid::from_raw(task).into_iter().chain([self.follower]) {
            let _ = sched_setaffinity(Some(task), &only(core));
        }
    }

    /// `is_new` says that the task has not stopped before, and so has the cores of the one that started it.
    pub(crate) fn stopped(&mut self, task: i32, is_new: bool) {
        if is_new && !self.keeps_children {
            let _ = Pid::from_raw(task).map(|task| sched_setaffinity(Some(task), &self.all));
        }
        self.burst = (task, if self.burst.0 == task { self.burst.1 + 1 } else { 1 });
        if self.burst.1 == BURST && !self.is_together {
            self.gather(task);
        }
    }

    /// Breaks up if no task has stopped since the last tick.
    pub(crate) fn tick(&mut self, tasks: impl Iterator<Item = i32>) {
        self.ticks += 1;
        if std::mem::take(&mut self.burst.1) == 0 || self.ticks > MOST_TICKS {
            self.break_up(tasks);
        }
    }

    /// Gives the follower and these tasks all their cores again.
    pub(crate) fn break_up(&mut self, tasks: impl Iterator<Item = i32>) {
        (self.keeps_children, self.burst.1, self.ticks) = (false, 0, 0);
        if std::mem::take(&mut self.is_together) {
            TAKEN.lock().retain(|&core| core != self.core);
            for task in tasks.filter_map(Pid::from_raw).chain([self.follower]) {
                let _ = sched_setaffinity(Some(task), &self.all);
            }
        }
    }
}
