//! Whether a replay fails as a captured execution did: with the same error, or by not ending.

use std::{
    cell::{Ref, RefCell},
    time::{Duration, SystemTime},
};

use prober_proto::v1;

use super::signature::Signature;
use crate::{replicas::Ended, store::CaptureMeta};

/// However soon the run was stopped, a replay hangs only after this long.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);
/// However long the run hung, one replay may take only this part of a question's time.
const SHARES_OF_TIME: u32 = 10;
/// While searching, a replay is taken to hang after so many times as long as the others suggest that it needs.
const HASTE: u32 = 5;
const LEAST_HASTE: Duration = Duration::from_millis(500);

pub(crate) struct FailureTest {
    /// As the run reported it, or a replay where the run kept no stderr.
    pub(crate) manner: RefCell<v1::Failure>,
    signature: RefCell<Signature>,
    /// For a hang: how long a replay must keep running.
    pub(crate) patience: Option<Duration>,
    /// That is less than the run did.
    pub(crate) is_impatient: bool,
    /// How the latest replay failed, if it did.
    latest: RefCell<Option<v1::Failure>>,
    /// The replays that ended by themselves: how many records each was fed, and how long it took.
    paces: RefCell<Vec<(u64, Duration)>>,
}

impl FailureTest {
    /// A capture that has not ended is taken for one that hangs.
    pub(crate) fn of(capture: &CaptureMeta, question_timeout: Duration) -> Self {
        let manner = capture.failure().unwrap_or(v1::Failure { hung: true, ..v1::Failure::default() });
        let [began, ended] = [capture.open.start_time, capture.end.as_ref().and_then(|end| end.time)]
            .map(|time| time.and_then(|time| time.try_into().ok()).unwrap_or_else(SystemTime::now));
        let hung_for = ended.duration_since(began).unwrap_or_default().max(LEAST_PATIENCE);
        let patience = manner.hung.then(|| hung_for.min((question_timeout / SHARES_OF_TIME).max(LEAST_PATIENCE)));
        let signature = Signature::of(&manner).into();
        let is_impatient = patience.is_some_and(|patience| patience < hung_for);
        Self {
            manner: manner.into(),
            signature,
            patience,
            is_impatient,
            latest: None.into(),
            paces: RefCell::default(),
        }
    }

    pub(crate) fn signature(&self) -> Ref<'_, Signature> {
        self.signature.borrow()
    }

    pub(crate) fn learn(&self, signature: Signature) {
        self.signature.replace(signature);
    }

    pub(crate) fn take_latest(&self) -> Option<v1::Failure> {
        self.latest.take()
    }

    pub(super) fn label(&self) -> String {
        format!("{:?} {:?}", self.signature(), self.patience)
    }

    pub(super) fn is_repeated_by(&self, ended: &Ended) -> bool {
        let manner = ended.crash.as_ref().map(|crash| crash.manner.clone());
        let is_repeated = manner.as_ref().is_some_and(|manner| self.signature().fits(manner));
        self.latest.replace(manner);
        is_repeated
    }

    pub(crate) fn note_pace(&self, records: u64, took: Duration) {
        self.paces.borrow_mut().push((records.max(1), took));
    }

    /// A guess at how long to wait for a replay of so many records, if that is less than the patience.
    pub(crate) fn haste(&self, records: u64) -> Option<Duration> {
        let scaled = |&(fed, took): &(u64, Duration)| took.mul_f64((records as f64 / fed as f64).max(1.0));
        let expected = self.paces.borrow().iter().map(scaled).min()?;
        Some((expected * HASTE).max(LEAST_HASTE)).filter(|&haste| Some(haste) < self.patience)
    }
}
