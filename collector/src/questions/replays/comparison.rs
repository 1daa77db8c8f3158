//! Outputs of one input side by side, for an operator that has already been seen not to repeat itself.

use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use prober_provenance::{
    DatasetId, ExecutionId, Fed, Outcome, RecordId,
    internal::{Attempt, Digest, Executor, Outline, Readiness, Records},
};

use super::{
    super::{asking::Result, varying::Shape},
    Replays,
};

/// The time between two replays after which a timestamp in whole seconds must have changed.
const TICK: Duration = Duration::from_secs(1);
/// So many outputs are looked at to see whether there are fields at all.
const SAMPLED: usize = 16;

/// The execution of an operator that is most worth comparing.
#[derive(Clone)]
pub(super) struct Suspect {
    execution: ExecutionId,
    /// It was run twice on this.
    repeated: Option<Vec<Fed>>,
}

impl Replays<'_> {
    /// An execution that is run twice on one feed, or that strays from its capture, replaces one that was only run.
    pub(super) fn note_suspect(
        &self,
        id: ExecutionId,
        feed: &[Fed],
        attempt: Attempt,
        outcome: &Outcome,
    ) -> Result<()> {
        let Outcome::Wrote(outputs) = outcome else { return Ok(()) };
        let (outline, mut suspects) = (self.stored.outline(id, None)?, self.suspects.borrow_mut());
        let suspect = suspects.entry(id.dataset).or_insert(Suspect { execution: id, repeated: None });
        if attempt == Attempt::Second {
            *suspect = Suspect { execution: id, repeated: Some(feed.to_vec()) };
        } else if suspect.execution != id && is_whole(&outline, feed) && *outputs != outline.outputs {
            *suspect = Suspect { execution: id, repeated: None };
        }
        Ok(())
    }

    /// The output fields that differ between executions on the same input. It may replay the whole input twice, since a
    /// subset need not show them all. With no budget for that, it goes by the replays that there have been.
    pub(in super::super) fn varying_fields(&self, dataset: DatasetId) -> Result<Vec<String>> {
        let Some(Suspect { execution, repeated }) =
            self.suspects.borrow().get(&dataset).cloned().filter(|_| self.stored.recast_of(dataset).is_none())
        else {
            return Ok(Vec::new());
        };
        let (outline, capture) =
            (self.stored.outline(execution, None)?, self.stored.execution(execution).capture.clone());
        let shape = Shape { header: capture.ports[0].header.as_ref(), ignore: &capture.operator().ignore };
        let sample = outline.outputs.iter().step_by(outline.outputs.len().div_ceil(SAMPLED).max(1));
        let sample = self.texts(dataset, &outline, &Vec::from_iter(sample.copied()))?;
        let readiness = self.readiness(execution);
        if readiness == Readiness::Unavailable || sample.iter().flatten().all(|text| shape.value(text).is_none()) {
            return Ok(Vec::new());
        }
        let output = |feed: &Vec<Fed>, attempt| match self
            .execute(execution, std::slice::from_ref(feed), attempt)
            .ok()?
            .pop()?
        {
            Outcome::Wrote(outputs) => self.texts(dataset, &outline, &outputs).ok()?,
            Outcome::Failed | Outcome::Unavailable => None,
        };

        let all = Vec::from_iter((0..outline.inputs.len() as u32).map(Fed::Captured));
        let mut replays = Vec::from_iter(output(&all, Attempt::First));
        // Masked inputs are other inputs than the run had.
        let is_like_run = outline.whole && capture.operator().redacted.is_empty() && !replays.is_empty();
        let began = Instant::now();
        let run = if is_like_run { self.texts(dataset, &outline, &outline.outputs)? } else { None };
        if !replays.is_empty() && self.allowance.executions_left() > 0 {
            self.allowance.wait(async { tokio::time::sleep(TICK.saturating_sub(began.elapsed())).await });
            replays.extend(output(&all, Attempt::Third));
        }
        if replays.len() == 2 {
            return Ok(shape.varying(&replays, run.as_deref()));
        }
        let twice = repeated.iter().flat_map(|feed| [Attempt::First, Attempt::Second].map(|at| output(feed, at)));
        let varying = shape.varying(&Vec::from_iter(twice.flatten()), None);
        Ok(if varying.is_empty() { shape.varying(&replays, run.as_deref()) } else { varying })
    }

    /// `None` if some are rows under other columns than in the run.
    fn texts(&self, dataset: DatasetId, outline: &Outline, digests: &[Digest]) -> Result<Option<Vec<Bytes>>> {
        let positions = HashMap::from_iter(outline.outputs.iter().zip(&outline.output_positions));
        let texts = digests.iter().map(|digest| match positions.get(digest) {
            Some(&&position) => Ok(Some(self.stored.record(RecordId::new(dataset, position))?.1)),
            None => {
                let (text, header, _) = self.traffic.borrow().text(self.stored, dataset, *digest)?;
                Ok(header.is_none().then_some(text))
            }
        });
        texts.collect()
    }
}

fn is_whole(outline: &Outline, feed: &[Fed]) -> bool {
    outline.whole && feed.iter().copied().eq((0..outline.inputs.len() as u32).map(Fed::Captured))
}
