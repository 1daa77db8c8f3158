//! Running every operator on the way to a target, on source records that may be edited.

use super::{
    derive::Guide,
    evaluate::Target,
    explainers::Pipeline,
    flow::{Certainty, Flow, Setup},
};
use crate::{
    model::{Fed, RecordId, Result},
    sets::Verdict,
};

pub(crate) struct Trial<'t, 'a> {
    pub(crate) pipeline: &'t mut Pipeline<'a>,
    pub(crate) target: Target,
    pub(crate) setup: Setup<'t>,
}

/// What came of a trial.
pub(crate) struct Tried {
    pub(crate) verdict: Verdict,
    /// The target did not arise, but that rests on a guess at what became of new records between two operators.
    pub(crate) is_likely_miss: bool,
    /// The captured inputs that each execution which answers by chance was fed.
    pub(crate) fed: Guide,
    /// How many records those wrote, and how many of them they had also written in the run.
    pub(crate) outputs: [u64; 2],
}

impl Trial<'_, '_> {
    /// `records` are sorted.
    pub(crate) fn run(self, records: &[RecordId]) -> Result<Tried> {
        let (Self { pipeline, target: Target { dataset, goal, .. }, setup }, mut found) = (self, false);
        let mut flow = Flow::of(pipeline, records).set_up(setup).ending_at(dataset);
        for &execution in &*flow.affected(dataset)? {
            let wrote = flow.yielded(execution)?;
            found |= flow.pipeline.host.meets(goal, &wrote.outputs);
        }
        // As in `World::holds`: a crash for want of input is a miss, and makes a hit doubtful.
        let certainty = flow.lack.filter(|_| found).map_or(flow.certainty, |lack| lack.certainty.max(flow.certainty));
        let verdict = match certainty {
            Certainty::Sure | Certainty::Windowed => Verdict::of(found),
            Certainty::Guessed if found => Verdict::Yes,
            Certainty::Guessed | Certainty::Failed => Verdict::Unknown,
        };
        let is_likely_miss = !found && certainty == Certainty::Guessed;
        let mut tried = Tried { verdict, is_likely_miss, fed: Guide::new(), outputs: [0; 2] };
        for execution in flow.reached() {
            if flow.pipeline.explainer(execution).answers_by_chance() {
                let (wrote, captured) = (flow.yielded(execution)?, flow.pipeline.captured(execution)?);
                let input =
                    |fed: &Fed| if let Fed::Captured(index) = *fed { Some(captured.input(index)) } else { None };
                tried.fed.insert(execution, flow.feed(execution)?.iter().filter_map(input).collect());
                tried.outputs = [tried.outputs[0] + wrote.outputs.len() as u64, tried.outputs[1] + wrote.kept.len()];
            }
        }
        Ok(tried)
    }
}
