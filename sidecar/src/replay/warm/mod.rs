//! Keeps an operator started between the replays of a question, so that it pays for its imports and its model once.
//!
//! - A resident serves one question, so whatever has changed before a question is seen by it.
//! - An operator that cannot be a resident is replayed cold, and is not tried again until it changes.
//! - Whether a warm replay may be believed is for the collector to settle, which can compare it with a cold one.

mod python;
mod resident;
mod shell;

use std::{
    fs,
    sync::{Arc, Weak},
    time::Duration,
};

use prober_proto::v1::Begin;
use resident::Unready;
pub(super) use resident::{Resident, Stage, Streams, take_waiting};
use tokio::{sync::Mutex, time::Instant};

use super::{Failure, view, watchdog::Watchdog};
use crate::command::Words;

/// A resident that has had no replay for this long is ended.
const LONGEST_IDLE: Duration = Duration::from_secs(30);
/// Each may hold a model. Questions beyond these take the place of the one that was served longest ago.
const MOST_RESIDENTS: usize = 2;

/// An operator as it is now.
pub(super) struct Program<'a> {
    pub(super) words: Words,
    pub(super) fingerprint: String,
    /// It speaks the resident protocol by itself.
    pub(super) is_resident: bool,
    pub(super) timeout: Duration,
    pub(super) watchdog: &'a Watchdog,
}

/// What starts have shown of one version of an operator.
#[derive(Clone, Copy, Default)]
enum Lesson {
    /// Nothing speaks against stopping it where it first touches its input.
    #[default]
    AtInput,
    /// It must be stopped before this statement.
    AtStep(u32),
    Never,
}

struct Kept {
    /// A replay that it serves, less all that may differ between two such.
    serves: Begin,
    resident: Arc<Resident>,
    used: Instant,
}

#[derive(Default)]
struct State {
    fingerprint: String,
    lesson: Lesson,
    /// The latest used comes last.
    kept: Vec<Kept>,
}

#[derive(Default)]
pub(super) struct Residents(Arc<Mutex<State>>);

impl Residents {
    /// The resident for a replay, which is started if need be. With `None`, the replay is cold.
    pub(super) async fn get<S: Future<Output = Result<Stage, Failure>>>(
        &self,
        begin: &Begin,
        program: Program<'_>,
        stage: impl Fn() -> S,
    ) -> Option<Arc<Resident>> {
        if !(program.is_resident || python::resident(&program.words, &[]).is_some()) || !view::can_follow() {
            return None;
        }
        let mut serves = Begin { replay: 0, traceparent: String::new(), is_crowded: false, ..begin.clone() };
        for input in &mut serves.inputs {
            (input.header, input.schema, input.unterminated) = Default::default();
        }
        // Held through a start, which the replays that come meanwhile would only repeat.
        let mut state = self.0.lock().await;
        if state.fingerprint != program.fingerprint {
            *state = State { fingerprint: program.fingerprint.clone(), ..State::default() };
        }
        state.kept.retain(|kept| kept.resident.is_alive());
        let resident = match state.kept.iter().position(|kept| kept.serves == serves) {
            Some(at) => state.kept.remove(at).resident,
            None => {
                if state.kept.len() == MOST_RESIDENTS {
                    state.kept.remove(0);
                }
                let resident = Arc::new(start(&program, &mut state.lesson, stage).await?);
                tokio::spawn(end_when_idle(Arc::downgrade(&self.0), Arc::downgrade(&resident)));
                resident
            }
        };
        state.kept.push(Kept { serves, resident: resident.clone(), used: Instant::now() });
        Some(resident)
    }
}

async fn start<S: Future<Output = Result<Stage, Failure>>>(
    program: &Program<'_>,
    lesson: &mut Lesson,
    stage: impl Fn() -> S,
) -> Option<Resident> {
    loop {
        let stop = match *lesson {
            Lesson::AtInput => None,
            Lesson::AtStep(step) => Some(step),
            Lesson::Never => return None,
        };
        let attempt = tokio::time::timeout(program.timeout, attempt(program, stop, stage().await.ok()?)).await;
        match attempt.unwrap_or_else(|_| Err(Failure::failed("it timed out").into())) {
            Ok(resident) => return Some(resident),
            Err(Unready { reason, step }) => {
                tracing::debug!("it could not be kept warm, since {reason}");
                *lesson = step.filter(|_| stop.is_none()).map_or(Lesson::Never, Lesson::AtStep);
            }
        }
    }
}

async fn attempt(program: &Program<'_>, stop: Option<u32>, stage: Stage) -> Result<Resident, Unready> {
    if program.is_resident {
        return Resident::start(&program.words, stage, program.watchdog).await;
    }
    let script = stage.folder.path().join("resident.py");
    fs::write(&script, python::SOURCE)?;
    let inserted = [script.display().to_string(), stop.map_or(-1, i64::from).to_string()];
    let words = python::resident(&program.words, &inserted).ok_or_else(|| Failure::failed("it has changed"))?;
    Resident::start(&words, stage, program.watchdog).await
}

async fn end_when_idle(state: Weak<Mutex<State>>, resident: Weak<Resident>) {
    while resident.strong_count() > 0 {
        tokio::time::sleep(LONGEST_IDLE / 6).await;
        let Some(state) = state.upgrade() else { return };
        state.lock().await.kept.retain_mut(|kept| {
            if Arc::strong_count(&kept.resident) > 1 {
                kept.used = Instant::now();
            }
            kept.used.elapsed() < LONGEST_IDLE
        });
    }
}
