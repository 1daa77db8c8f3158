//! Writing sets and their paths into responses.

use std::collections::BTreeSet;

use prober_proto::v1;
use prober_provenance::{
    Hop, RecordId,
    internal::{Odds, Rate, Set},
};

use super::{editing::Editing, likeness::Summariser, recast, wording::method};
use crate::{
    store::{Reader, StoreError},
    view::View,
};

/// A path through more records than this is left out, to keep the answer within a message.
const LONGEST_PATH: usize = 5000;

pub(super) struct Shown<'a> {
    pub(super) reader: Reader,
    pub(super) view: View,
    pub(super) summariser: Summariser,
    /// The records that were asked about, which a made-up one stands for.
    pub(super) targets: Vec<RecordId>,
    pub(super) editing: &'a Editing,
    /// As it was asked for.
    pub(super) confidence: f64,
}

impl Shown<'_> {
    pub(super) fn explanation(&mut self, set: Set) -> Result<v1::Explanation, StoreError> {
        Ok(v1::Explanation {
            records: self.records(&set.records, &set)?,
            minimal: set.minimal,
            path: self.path(&set)?,
            shared: self.likenesses(set.records.iter().copied().filter(|record| !set.filler.contains(record))),
            odds: set.odds.map(|odds| self.odds(odds)),
        })
    }

    fn odds(&self, Odds { risk, reproduced, whole_input }: Odds) -> v1::Odds {
        let rate = |Rate { times, of }| Some(v1::Rate { times, of });
        // Only what was asked for has been calibrated, and more digits would claim more than is known.
        let is_reached = risk <= 1.0 - self.confidence;
        let confidence = if is_reached { self.confidence } else { ((1.0 - risk).max(0.0) * 100.0).floor() / 100.0 };
        v1::Odds { confidence, reproduced: rate(reproduced), whole_input: rate(whole_input) }
    }

    /// They are an aside, and failing to find them must not cost the answer.
    pub(super) fn likenesses(&mut self, records: impl Iterator<Item = RecordId>) -> Vec<v1::Likeness> {
        self.summariser.likenesses(&mut self.reader, &self.view, records).unwrap_or_default()
    }

    fn records<'a>(
        &mut self,
        records: impl IntoIterator<Item = &'a RecordId>,
        set: &Set,
    ) -> Result<Vec<v1::Record>, StoreError> {
        let show = |record| {
            let reduction = set.reductions.get(record).and_then(|it| self.editing.show(*record, it, &self.view));
            Ok(v1::Record {
                filler: set.filler.contains(record),
                reduction,
                ..self.view.record(&mut self.reader, *record)?
            })
        };
        records.into_iter().map(show).collect()
    }

    pub(super) fn path(&mut self, set: &Set) -> Result<Option<v1::Path>, StoreError> {
        let outputs = |hop: &Hop| match hop.outputs[..] {
            [recast::POSITION] => self.targets.clone(),
            _ => Vec::from_iter(hop.outputs.iter().map(|&position| RecordId::new(hop.dataset, position))),
        };
        let (mut hops, is_filler) = (Vec::from_iter(&set.path), |record: &RecordId| set.filler.contains(record));
        let mut between: BTreeSet<RecordId> =
            hops.iter().flat_map(|hop| [outputs(hop), hop.inputs.clone()].concat()).collect();
        between.retain(|record| !self.targets.contains(record) && set.records.binary_search(record).is_err());
        if between.len() > LONGEST_PATH {
            between.retain(|record| !is_filler(record));
            hops.retain(|hop| hop.outputs.iter().any(|&position| !is_filler(&RecordId::new(hop.dataset, position))));
        }
        if hops.is_empty() || between.len() > LONGEST_PATH {
            return Ok(None);
        }
        let run = self.reader.run.clone();
        let names = |records: &[RecordId]| records.iter().map(|&record| run.name(record)).collect();
        let hops = hops.into_iter().map(|hop| v1::Hop {
            operator: run.graph().get(hop.dataset).name().to_owned(),
            method: method(hop.method).into(),
            outputs: names(&outputs(hop)),
            inputs: names(&hop.inputs),
            how: hop.how.clone(),
            filler: names(&Vec::from_iter(hop.inputs.iter().copied().filter(is_filler))),
        });
        Ok(Some(v1::Path { hops: hops.collect(), records: self.records(&between, set)? }))
    }
}
