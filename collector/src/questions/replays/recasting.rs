//! Replays that count for something else than what they wrote: those of a recast execution, and those of one that failed.

use prober_proto::v1;
use prober_provenance::{
    ExecutionId, Fed, Outcome,
    internal::{Assumption, Attempt, Doubt, Records},
};

use super::{
    super::recast::{FailureTest, Recast, Signature},
    Replays, Result, Tally,
};
use crate::replicas::{Ended, Task};

/// What a rehearsal does with the second record of each input. The first may be a header.
#[derive(Clone, Copy)]
enum Second {
    Absent = 0,
    Once = 1,
    Twice = 2,
}

impl Replays<'_> {
    /// What keeps an execution's replays apart in memory from the plain ones, if anything must.
    pub(super) fn label(&self, id: ExecutionId) -> Option<String> {
        let failure = || Some(format!("up to {:?}", Signature::of(&self.stored.execution(id).capture.failure()?)));
        self.stored.recast_of(id.dataset).map(Recast::label).or_else(failure)
    }

    /// Tells whether the task may be stopped sooner than a hang takes.
    pub(super) fn adapt(&self, id: ExecutionId, task: &mut Task, may_hurry: bool) -> bool {
        let recast = self.stored.recast_of(id.dataset);
        task.begin.sends_partial_output = recast.is_none() && self.stored.execution(id).capture.failure().is_some();
        let Some(failure) = recast.and_then(Recast::failure) else { return false };
        let haste = failure.haste(task.records_fed()).filter(|_| may_hurry);
        task.begin.timeout = haste.or(failure.patience).and_then(|timeout| timeout.try_into().ok());
        haste.is_some()
    }

    /// A replay that `was_hurried` into a hang is believed no more than a warm one.
    pub(super) fn reinterpret(&self, id: ExecutionId, task: &Task, ended: &mut Ended, was_hurried: bool) {
        let Some(recast) = self.stored.recast_of(id.dataset) else {
            // What the run wrote before it failed can be explained only by replays that get as far.
            let own = self.stored.execution(id).capture.failure().map(|failure| Signature::of(&failure));
            if let Some(crash) = ended.crash.take_if(|crash| own.is_some_and(|own| own.fits(&crash.manner))) {
                ended.result = Ok(crash.output);
            }
            return;
        };
        let hung = ended.crash.as_ref().is_some_and(|crash| crash.manner.hung);
        ended.was_warm |= hung && was_hurried;
        if let Some(failure) = recast.failure().filter(|_| !hung && (ended.result.is_ok() || ended.crash.is_some())) {
            failure.note_pace(task.records_fed(), ended.took);
        }
        recast.judge(ended);
    }

    /// Whether a replay ended with another error than the one that is asked about, which is evidence against that.
    pub(super) fn fails_otherwise(&self, id: ExecutionId, ended: &Ended) -> bool {
        self.stored.recast_of(id.dataset).and_then(Recast::failure).is_some()
            && ended.result.is_err()
            && ended.crash.as_ref().is_some_and(|crash| !crash.manner.hung)
    }

    /// Sees that the execution still fails as it did, and learns which words of its message vary. Tells whether it does.
    ///
    /// A word that changes both when a record is taken away and when one is doubled counts records, and names none.
    pub(in super::super) fn rehearse(&self, id: ExecutionId, test: &FailureTest) -> Result<bool> {
        if test.patience.is_some() {
            test.is_impatient.then(|| self.ledger.assumed(id.dataset, Assumption::Hangs));
            return Ok(true);
        }
        let (is_large, has_stderr) = (self.stored.bulk(id)?.is_some(), test.manner.borrow().stderr.is_some());
        let fewer = if is_large { None } else { self.failure_with(id, test, Second::Absent)?.ok() };
        if has_stderr && fewer.as_ref().is_some_and(|fewer| test.signature().fits(fewer)) {
            return Ok(true);
        }
        let (own, whole) = (test.signature().clone(), self.failure_with(id, test, Second::Once)?);
        let learned = whole.as_ref().ok().and_then(|whole| match has_stderr {
            true => own.loosened(&[whole]).filter(|learned| learned.fits(whole)),
            false => own.fits(whole).then(|| Signature::of(whole)),
        });
        let (Some(learned), Ok(whole)) = (learned, &whole) else {
            let instead = match whole {
                Ok(other) if other.hung => Some("timed out".into()),
                Ok(other) => {
                    Some(format!("ended with status {}: {}", other.status, Signature::of(&other).lines().join(" ")))
                }
                Err(Outcome::Wrote(_)) => Some("succeeded".into()),
                Err(_) => None,
            };
            instead.into_iter().for_each(|instead| self.ledger.doubt(id.dataset, Doubt::FailsOtherwise(instead)));
            return Ok(false);
        };
        if !has_stderr {
            test.manner.replace(whole.clone());
        }
        let more = match fewer.as_ref().filter(|fewer| !learned.fits(fewer) && learned.loosened(&[fewer]).is_some()) {
            Some(_) => self.failure_with(id, test, Second::Twice)?.ok(),
            None => None,
        };
        test.learn(fewer.zip(more).and_then(|(fewer, more)| learned.loosened(&[&fewer, &more])).unwrap_or(learned));
        Ok(true)
    }

    /// How a cold replay of about the whole input fails, or else what came of it.
    fn failure_with(
        &self,
        id: ExecutionId,
        test: &FailureTest,
        second: Second,
    ) -> Result<std::result::Result<v1::Failure, Outcome>> {
        let _cold = self.allowance.confirming();
        test.take_latest();
        let mut outcomes = if let Some(bulk) = self.stored.bulk(id)? {
            self.stored.unload(id)?;
            let inputs = Vec::from_iter(bulk.extent().ports.iter().map(|port| port.indexes.clone()));
            self.obtain(id, &[Vec::new()], Attempt::Third, Some(&Tally { inputs: &inputs, sought: &[] }))?
        } else {
            let outline = self.stored.outline(id, None)?;
            let is_second = |index| outline.ports.iter().any(|port| port.indexes.clone().nth(1) == Some(index));
            let copies =
                |index| std::iter::repeat_n(Fed::Captured(index), if is_second(index) { second as usize } else { 1 });
            self.obtain(id, &[(0..outline.inputs.len() as u32).flat_map(copies).collect()], Attempt::Third, None)?
        };
        Ok(test.take_latest().ok_or_else(|| outcomes.swap_remove(0)))
    }
}
