//! Makes a capture of each call.

use std::{
    collections::{HashMap, VecDeque},
    fs::File,
    io::{self, Write},
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use prober_proto::v1::{self, Failure, Format};
use rustix::fs::MemfdFlags;

use super::wire::Event;
use crate::{
    CaptureSettings, Operator, background,
    capture::{Capture, Execution, Report, Subject},
    command::describe,
    environment::Environment,
    fingerprint::Fingerprint,
    specs,
};

/// How many calls that have ended may wait for the collector at once. Each has threads and a connection.
const MOST_ENDING: usize = 16;
/// How long the oldest of those may hold up the next, before it is left in the spool.
const LONGEST_TURN: Duration = Duration::from_secs(2);

/// Keeps a port of lines from being given the schema of a table that was written to the same dataset.
const LINES_SCHEMA: &[u8] = b"prober-lines";

/// The status of a program whose reader has left.
const CLOSED_PIPE: i32 = 141;

pub(super) struct Message {
    pub(super) call: u64,
    pub(super) event: Event,
    pub(super) body: Vec<u8>,
    pub(super) room: Room,
}

/// A share of the buffer, which is given back when this is dropped.
pub(super) struct Room(Arc<AtomicU64>, u64);

impl Room {
    pub(super) fn take(held: &Arc<AtomicU64>, bytes: u64) -> Self {
        held.fetch_add(bytes, Relaxed);
        Self(held.clone(), bytes)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

struct Ending {
    thread: JoinHandle<Report>,
    is_hurried: Arc<AtomicBool>,
    since: Instant,
}

pub(super) struct Calls {
    operator: Operator,
    described: v1::Operator,
    settings: CaptureSettings,
    open: HashMap<u64, Capture>,
    ending: VecDeque<Ending>,
    /// A call since the last flush is not with the collector.
    is_behind: bool,
    /// The last call had a warning, which the next would only repeat.
    has_warned: bool,
}

impl Calls {
    pub(super) fn new(operator: Operator, settings: CaptureSettings) -> Self {
        let fingerprint = Fingerprint::of(&operator);
        let mut described = describe(&operator, &fingerprint.digest);
        let environment = Environment::of(&operator, &fingerprint);
        described.environment = Some(environment.describe(&settings.pipeline, settings.redact_key.as_deref()));
        described.inputs.iter_mut().for_each(|input| input.by_name = true);
        let (open, ending, is_behind, has_warned) = Default::default();
        Self { operator, described, settings, open, ending, is_behind, has_warned }
    }

    pub(super) fn take(&mut self, Message { call, event, body, room: _room }: Message) {
        let (capture, ports) = (self.open.get(&call), 0..=self.operator.inputs.len());
        match (event, capture) {
            (Event::Begin { partition }, None) => {
                if let Some(capture) = self.begin(partition, body) {
                    self.open.insert(call, capture);
                }
            }
            (Event::Lines { port, .. }, Some(capture)) if ports.contains(&port) => {
                let mut tap = capture.tap(port, Format::Lines.into());
                tap.set_schema(LINES_SCHEMA);
                for line in body.strip_suffix(b"\n").into_iter().flat_map(|lines| lines.split(|&byte| byte == b'\n')) {
                    tap.push_record(line, 0);
                }
            }
            (Event::Table { port, count }, Some(capture)) if ports.contains(&port) => {
                let position = || capture.queue().lock().next_position(port);
                let end = position().saturating_add(count);
                // Lines, because a tap for Parquet would make a file of its own.
                let _ = capture.tap(port, Format::Lines.into()).read_table(in_memory(body));
                let unread = end.saturating_sub(position());
                capture.queue().lock().skip(port, unread, "a table could not be read");
            }
            (Event::Gap { port, count }, Some(capture)) if ports.contains(&port) => {
                capture.queue().lock().skip(port, count, "they could not be written, or --feed-buffer was full");
            }
            (Event::Specs, Some(capture)) => {
                let datasets = Vec::from_iter(self.operator.inputs.iter().map(|input| input.dataset.clone()));
                for (line, number) in body.split_inclusive(|&byte| byte == b'\n').zip(1..) {
                    capture.queue().lock().note(specs::note(line, number, &datasets));
                }
            }
            (Event::End { status }, _) => {
                // A traceback may quote its input.
                let is_kept = self.operator.redact.is_empty() && !body.is_empty();
                let stderr = is_kept.then(|| String::from_utf8_lossy(&body).into_owned());
                if let Some(capture) = self.open.remove(&call) {
                    self.end(capture, status, stderr);
                }
            }
            (Event::Missed, _) => self.begin(String::new(), body).into_iter().for_each(|capture| self.abandon(capture)),
            _ => {}
        }
    }

    /// Waits for the calls that have ended, and tells whether the collector has all of those since the last time.
    pub(super) fn flush(&mut self) -> bool {
        while !self.ending.is_empty() {
            self.wait_for_oldest();
        }
        !mem::take(&mut self.is_behind)
    }

    /// The process has gone.
    pub(super) fn close(mut self) {
        mem::take(&mut self.open).into_values().for_each(|capture| self.abandon(capture));
        self.flush();
    }

    fn begin(&mut self, partition: String, envelope: Vec<u8>) -> Option<Capture> {
        let (operator, envelope) = (self.described.clone(), envelope.into());
        let subject = Subject { operator, partition, envelope, is_paced: true, is_sidecar: true, ..Subject::default() };
        let execution = Execution::begin(&self.settings, &self.operator.name);
        let capture = execution.and_then(|execution| Capture::start(&self.settings, subject, execution));
        self.is_behind |= capture.is_err();
        capture.inspect_err(|error| tracing::warn!("a call of {} is not captured: {error}", self.operator.name)).ok()
    }

    /// Nobody knows what else it read and wrote. One missing record stands for that on each port.
    fn abandon(&mut self, capture: Capture) {
        for port in 0..=self.operator.inputs.len() {
            capture.queue().lock().skip(port, 1, "a call was cut off or missed");
        }
        self.end(capture, CLOSED_PIPE, None);
    }

    fn end(&mut self, capture: Capture, status: i32, stderr: Option<String>) {
        while let Some(oldest) = self.ending.front() {
            if oldest.thread.is_finished() {
                self.wait_for_oldest();
            } else if self.ending.len() >= MOST_ENDING {
                oldest.is_hurried.store(oldest.since.elapsed() > LONGEST_TURN, Relaxed);
                thread::sleep(Duration::from_millis(1));
            } else {
                break;
            }
        }
        let failure = (status != 0).then_some(Failure { status, stderr, hung: false });
        let is_hurried = Arc::new(AtomicBool::new(false));
        let hurry = is_hurried.clone();
        match background::spawn("ending", move || capture.finish(failure, status, || hurry.load(Relaxed))) {
            Ok(thread) => self.ending.push_back(Ending { thread, is_hurried, since: Instant::now() }),
            Err(_) => self.is_behind = true,
        }
    }

    fn wait_for_oldest(&mut self) {
        let Some(Ok(report)) = self.ending.pop_front().map(|ending| ending.thread.join()) else { return };
        if !self.has_warned {
            report.warn(&self.operator.name);
        }
        let has_lost = report.captured.lost > 0;
        let is_undelivered = report.into_result().is_err();
        self.has_warned = has_lost || is_undelivered;
        self.is_behind |= is_undelivered;
    }
}

/// A full disk then loses only what the spool cannot take.
fn in_memory(bytes: Vec<u8>) -> io::Result<File> {
    let mut file = File::from(rustix::fs::memfd_create("table", MemfdFlags::CLOEXEC)?);
    file.write_all(&bytes).map(|()| file)
}
