//! How many replays like one that has ended can run at once, unless a question says how many.

use std::fs;

/// What a replay took that others would have to share with it.
#[derive(Default)]
pub(super) struct Footprint {
    /// The most memory that one of its processes had.
    pub(super) peak_bytes: u64,
    /// It called a server or took a port, whose state or limits are not known.
    pub(super) uses_sockets: bool,
}

impl Footprint {
    pub(super) fn room(&self) -> u32 {
        if self.uses_sockets || self.peak_bytes == 0 {
            return 1;
        }
        // Half is left for the live pipeline, and for replays with more input.
        (free_memory().unwrap_or(0) / 2 / self.peak_bytes).clamp(1, u32::MAX.into()) as u32
    }
}

/// Of the machine, or of the container if that has less.
fn free_memory() -> Option<u64> {
    let info = fs::read_to_string("/proc/meminfo").ok()?;
    let line = info.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let machine = line.split_whitespace().next()?.parse::<u64>().ok()? << 10;
    let number = |name: &str| fs::read_to_string(format!("/sys/fs/cgroup/{name}")).ok()?.trim().parse::<u64>().ok();
    let groups = [("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes")];
    let left = groups.into_iter().filter_map(|(limit, used)| Some(number(limit)?.saturating_sub(number(used)?)));
    left.chain([machine]).min()
}
