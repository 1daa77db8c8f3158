//! Sparing a busy writer the cost of waking the sidecar at every write.
//!
//! A write to a pipe costs several times more when its reader is asleep on it, which slows an unbuffered operator by a
//! third. So while small writes come thousands of times a second, the pump naps between reads. It stops when that
//! lowers the flow, as it does where the writer waits for replies. A quiet stream is never delayed.

use std::time::{Duration, Instant};

/// Naps begin at this, and double for as long as they do no harm.
const FIRST_NAP: Duration = Duration::from_millis(1);
const LONGEST_NAP: Duration = Duration::from_millis(4);
/// A shorter sleep would be overslept by as much again.
const SHORTEST_NAP: Duration = Duration::from_micros(200);
/// Writes of this size come from a buffer. They are rarer, so a first nap lasts for several of them.
const BUFFER_BYTES: usize = 4096;
const BUFFERS_IN_A_NAP: u32 = 4;
/// The flow is judged over this many reads, or a multiple after naps have failed.
const READS_WATCHED: u32 = 64;
const READS_NAPPED: u32 = 8;
const MOST_FAILURES: u32 = 7;

#[derive(Clone, Copy)]
enum State {
    /// Reading at once, and measuring the flow.
    Watching,
    /// Napping, for as long as the flow keeps near these bytes a second.
    Napping { nap: Duration, flow: f64 },
}

pub(crate) struct Pace {
    /// What the pipe holds; 0 if it is not one.
    capacity: usize,
    state: State,
    failures: u32,
    since: Instant,
    reads: u32,
    bytes: usize,
}

impl Pace {
    pub(crate) fn new(capacity: usize, now: Instant) -> Self {
        Self { capacity, state: State::Watching, failures: 0, since: now, reads: 0, bytes: 0 }
    }

    /// Notes a read, and says how long to wait before the next.
    pub(crate) fn after(&mut self, bytes: usize, now: Instant) -> Option<Duration> {
        (self.reads, self.bytes) = (self.reads + 1, self.bytes + bytes);
        let due = match self.state {
            State::Watching => READS_WATCHED << self.failures,
            State::Napping { .. } => READS_NAPPED,
        };
        if self.reads >= due {
            self.judge(now.duration_since(self.since));
            (self.since, self.reads, self.bytes) = (now, 0, 0);
        }
        match self.state {
            State::Watching => None,
            State::Napping { nap, .. } => Some(nap),
        }
    }

    fn judge(&mut self, elapsed: Duration) {
        let flow = self.bytes as f64 / elapsed.as_secs_f64().max(1e-9);
        let longest = LONGEST_NAP.min(match self.state {
            State::Napping { nap, .. } => 2 * nap,
            State::Watching if self.bytes / BUFFER_BYTES >= self.reads as usize => {
                FIRST_NAP.max(elapsed / self.reads * BUFFERS_IN_A_NAP)
            }
            State::Watching => FIRST_NAP,
        });
        // The writer must never find the pipe full.
        let nap = Duration::from_secs_f64((self.capacity as f64 / 4.0 / flow).min(longest.as_secs_f64()));
        (self.state, self.failures) = match self.state {
            State::Watching if nap >= SHORTEST_NAP && elapsed < nap * self.reads / 2 => {
                (State::Napping { nap, flow }, self.failures)
            }
            State::Watching => (State::Watching, self.failures),
            State::Napping { flow: unpaced, .. } if flow < 0.8 * unpaced || nap < SHORTEST_NAP => {
                (State::Watching, MOST_FAILURES.min(self.failures + 1))
            }
            State::Napping { flow, .. } => (State::Napping { nap, flow }, 0),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A writer of `bytes` at every `interval`, with at most `window` writes unread. Gives its writes and the reads.
    fn a_second_of(bytes: usize, interval: Duration, window: u32) -> (u32, u32) {
        let start = Instant::now();
        let (mut pace, mut now, mut nap) = (Pace::new(256 << 10, start), start, None);
        let (mut writes, mut reads) = (0, 0);
        while now < start + Duration::from_secs(1) {
            let waited = nap.unwrap_or(interval).max(interval);
            let written = window.min(waited.div_duration_f64(interval) as u32);
            now += waited;
            (writes, reads) = (writes + written, reads + 1);
            nap = pace.after(bytes * written as usize, now);
        }
        (writes, reads)
    }

    #[test]
    fn only_a_writer_that_gains_by_it_is_paced() {
        let fast = Duration::from_micros(10);
        let (writes, reads) = a_second_of(100, fast, u32::MAX);
        assert!(writes >= 99_000 && reads < 400, "a busy writer: {writes} in {reads}");
        for window in [1, 10, 150] {
            assert!(a_second_of(100, fast, window).0 >= 80_000, "a writer that waits for replies");
        }
        let buffered = Duration::from_micros(500);
        let (writes, reads) = a_second_of(8192, buffered, u32::MAX);
        assert!(writes >= 1990 && reads < 400, "a writer with a buffer: {writes} in {reads}");
        assert!(a_second_of(8192, buffered, 1).0 >= 1800, "one that waits for large replies");
        for bytes in [100, 8192] {
            assert_eq!(a_second_of(bytes, Duration::from_millis(2), u32::MAX), (500, 500), "a quiet writer");
        }
    }
}
