//! The questions being answered, of which there may be only so many.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use prober_proto::ErrorCode;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::access::{Grant, Right};

pub(crate) struct Admission {
    most: usize,
    /// By id: the pipeline, and what stops it.
    open: Mutex<HashMap<String, (String, CancellationToken)>>,
}

/// One question's place, until this is dropped.
pub(crate) struct Place {
    admission: Arc<Admission>,
    pub(crate) id: String,
}

impl Admission {
    pub(crate) fn new(most: u16) -> Self {
        Self { most: most.into(), open: Mutex::default() }
    }

    pub(crate) fn admit(self: &Arc<Self>, pipeline: &str, stop: &CancellationToken) -> Result<Place, Status> {
        let (mut open, id) = (self.open.lock(), format!("{:032x}", fastrand::u128(..)));
        if open.len() >= self.most {
            let message = format!("{} questions are being answered: try again, or raise --max-questions", self.most);
            return Err(ErrorCode::Busy.status(message));
        }
        open.insert(id.clone(), (pipeline.to_owned(), stop.clone()));
        Ok(Place { admission: self.clone(), id })
    }

    pub(crate) fn stop(&self, id: &str, grant: &Grant) -> Result<(), Status> {
        match self.open.lock().get(id) {
            Some((pipeline, stop)) => grant.require(Right::Read, pipeline).map(|()| stop.cancel()),
            None => Ok(()),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.admission.open.lock().remove(&self.id);
    }
}
