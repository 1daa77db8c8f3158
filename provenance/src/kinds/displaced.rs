//! Where a source record went: which operator dropped it, and which records displaced it.
//!
//! A record *gets there* if the dataset would lack something without it. *Displacers* are a few records beside which it
//! does not, and *blockers* are those without all of which it does. Displacers are sought in small inputs, which are
//! cheap to feed, and taken away until the record gets there from all that is left.

use super::{
    trace::trace_in,
    why_not::{Absence, Nearest, likely_seeds, searched_sources, without_blockers},
};
use crate::{
    evidence::{Assumption, Claim, Doubt},
    host::Host,
    limits::{EXHAUSTIBLE_FOR_BLOCKERS, MOST_DISPLACEMENTS, PROVEN_AMONG},
    model::{DatasetId, Digest, Goal, RecordId, Result},
    operator::Trail,
    pipeline::{Effect, Flow, Pipeline, Sources, Target, derive},
    sets::{Oracle, Subset, Unit, Verdict, exhaust, shrink},
};

/// Displacers are sought among so many of the records most like it, and only then among all.
const NEIGHBOURHOODS: [usize; 3] = [4, 32, 256];
/// Each search among all the records feeds them a few times over.
const MOST_WIDE_SEARCHES: usize = 4;

/// Why did `record` not get to `dataset`? `listener` hears where it stops before the search for blockers begins.
pub fn why_not_from(host: Host, dataset: DatasetId, record: RecordId, listener: &mut Nearest) -> Result<Absence> {
    let (mut pipeline, mut absence) = (Pipeline::for_effects(host, None, dataset)?, Absence::default());
    let claim = explain(&mut pipeline, dataset, record, listener, &mut absence);
    Ok(Absence { claim: host.ledger.within_budget(claim)?.unwrap_or_default(), ..absence })
}

fn explain(
    pipeline: &mut Pipeline,
    dataset: DatasetId,
    record: RecordId,
    listener: &mut Nearest,
    absence: &mut Absence,
) -> Result<Claim> {
    let (host, mut loss) = (pipeline.host, trace_in(pipeline, record, Some(dataset))?);
    let first_lost = loss.lost.iter().copied().find(|lost| lost.dataset == dataset);
    if loss.claim != Claim::Loss {
        return Ok(Claim::Partial);
    }
    let (digest, text) = host.records.record(record)?;
    pipeline.gather(dataset, &text, Some(record))?;
    let (image, equal) = image(pipeline, dataset, record)?;
    let mut causes = Vec::new();
    let has_arrived = match first_lost.or(equal) {
        Some(_) if shrinks_without(pipeline, dataset, record)? => true,
        Some(written) => {
            causes = causes_of(pipeline, written)?;
            causes.contains(&record)
        }
        None => false,
    };
    // It shifts the numbers of later records, though it is dropped.
    let only_holds_a_place = first_lost.is_some() && !has_arrived;
    if has_arrived {
        loss.stops_at.clear();
    } else if only_holds_a_place {
        loss.stops_at = droppers(pipeline, dataset, record)?;
    }
    listener(record, &loss)?;
    absence.stops_at.clone_from(&loss.stops_at);
    absence.nearest.push((record, loss));
    if let Some(written) = first_lost.or(equal).filter(|_| has_arrived) {
        host.ledger.doubt(dataset, Doubt::Present(written.position));
        absence.blockers.push(Vec::new());
        return Ok(Claim::Tried);
    }

    let sources = searched_sources(pipeline, dataset)?;
    let mut hinted = sources.rank(host, &text)?.order;
    let own = sources.units(&[record]);
    hinted.retain(|&unit| !own.contains(unit));
    let kept_instead = causes.last().copied().filter(|_| first_lost.is_none());
    let image = if equal.is_some() { Vec::new() } else { image };
    let passes_unchanged = image == [digest];
    let mut journey =
        Journey { pipeline, sources: &sources, dataset, record, own, image, passes_unchanged, only_holds_a_place };
    let sure = if sources.records.len() <= EXHAUSTIBLE_FOR_BLOCKERS && journey.sees_all() {
        journey.exhaust_blockers(absence)?
    } else {
        let Some(seed) = journey.seed(&hinted)? else { return without_blockers(pipeline, dataset) };
        journey.find_blockers(&seed, &hinted, absence)?
    };
    if !sure {
        host.ledger.doubt(dataset, Doubt::Undecided);
    }
    if let Some(kept) = kept_instead {
        journey.acquit_later_equals(kept, absence)?;
    }
    Ok(Claim::Tried)
}

/// What the record gives on its own, and a record of the run that equals some of that.
fn image(pipeline: &mut Pipeline, dataset: DatasetId, record: RecordId) -> Result<(Vec<Digest>, Option<RecordId>)> {
    let image = written_from(pipeline, dataset, record)?;
    for &digest in &image {
        if let Some(copy) = pipeline.host.records.some_copies(dataset, digest, 1)?.pop() {
            return Ok((image, Some(copy.record())));
        }
    }
    Ok((image, None))
}

fn written_from(pipeline: &mut Pipeline, dataset: DatasetId, record: RecordId) -> Result<Vec<Digest>> {
    let alone = Effect::on(Flow::of(pipeline, &[record]), dataset)?;
    Ok(match (alone, Effect::on(Flow::of(pipeline, &[]), dataset)?) {
        (Ok(alone), Ok(unprompted)) => alone.beyond(&unprompted),
        _ => Vec::new(),
    })
}

fn shrinks_without(pipeline: &mut Pipeline, dataset: DatasetId, record: RecordId) -> Result<bool> {
    Ok(Effect::on(Flow::without(pipeline, &[record]), dataset)?.is_ok_and(|effect| effect.growth() < 0))
}

/// The source records that gave a record in the run, less those that only held a place.
fn causes_of(pipeline: &mut Pipeline, written: RecordId) -> Result<Vec<RecordId>> {
    let (records, dataset) = (pipeline.host.records, written.dataset);
    let digest = records.record(written)?.0;
    let target = Target { dataset, goal: Goal::Copies(digest, 1), example: records.written(written, digest)? };
    let derived = derive(pipeline, target)?;
    if derived.trail != Trail::Exact {
        pipeline.host.budget.check()?;
        pipeline.host.ledger.doubt(dataset, Doubt::Undecided);
    }
    Ok(derived.set.into_iter().filter(|record| !derived.filler.contains(record)).collect())
}

/// The operators that read fewer records without it, and write no fewer.
fn droppers(pipeline: &mut Pipeline, dataset: DatasetId, record: RecordId) -> Result<Vec<DatasetId>> {
    let (mut shrunk, mut droppers) = (vec![record.dataset], Vec::new());
    for operator in pipeline.ancestry(dataset).into_iter().rev() {
        if pipeline.host.node(operator).inputs.iter().any(|input| shrunk.contains(input)) {
            if shrinks_without(pipeline, operator, record)? { &mut shrunk } else { &mut droppers }.push(operator);
        }
    }
    Ok(droppers)
}

/// One record's way through the pipeline beside other source records, which are its units.
struct Journey<'p, 'a> {
    pipeline: &'p mut Pipeline<'a>,
    sources: &'p Sources,
    dataset: DatasetId,
    record: RecordId,
    /// The record's own unit.
    own: Subset,
    /// What it gives on its own, and the run lacks. Seeing that spares running the pipeline again without the record.
    image: Vec<Digest>,
    /// That is the record itself, so not seeing it settles the matter too.
    passes_unchanged: bool,
    /// Taking it away changes other records, so only their number tells whether it got there.
    only_holds_a_place: bool,
}

/// A journey as an oracle: `others` says which records a subset stands for, and `goal` which verdict counts.
struct Trial<'j, 'p, 'a, F> {
    journey: &'j mut Journey<'p, 'a>,
    others: F,
    goal: Verdict,
}

impl<F: Fn(&Subset) -> Subset> Oracle for Trial<'_, '_, '_, F> {
    fn test_each(&mut self, subsets: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        self.journey.pipeline.host.each_verdict(subsets, |subset| {
            Ok(match self.journey.gets_there(&(self.others)(subset))? {
                Verdict::Unknown => Verdict::Unknown,
                verdict => Verdict::of(verdict == self.goal),
            })
        })
    }
}

impl<'p, 'a> Journey<'p, 'a> {
    fn others(&self) -> Subset {
        self.sources.all() - &self.own
    }

    fn trial<F>(&mut self, goal: Verdict, others: F) -> Trial<'_, 'p, 'a, F> {
        Trial { journey: self, others, goal }
    }

    /// Otherwise the units are only those of the excerpts.
    fn sees_all(&self) -> bool {
        !self.pipeline.terms.excerpts
    }

    fn gets_there(&mut self, others: &Subset) -> Result<Verdict> {
        self.verdict(others, self.sees_all() && others.len() > self.sources.records.len() as u64 / 2)
    }

    /// Beside all the other source records, those that are no units included.
    fn gets_there_without(&mut self, removal: &Subset) -> Result<Verdict> {
        let (others, mut verdict) = (self.others() - removal, Verdict::Unknown);
        // It would have to be run cold in the end, and is too dear to run twice.
        self.pipeline.host.executor.cold(&mut || {
            verdict = if self.sees_all() { self.gets_there(&others) } else { self.verdict(&others, true) }?;
            Ok(())
        })?;
        Ok(verdict)
    }

    /// With `all_but`, whatever is no unit is there too.
    fn verdict(&mut self, others: &Subset, all_but: bool) -> Result<Verdict> {
        let mut effect = |present: &Subset| {
            let named = self.sources.named(&if all_but { self.sources.all() - present } else { present.clone() });
            let flow = if all_but { Flow::without } else { Flow::of };
            Effect::on(flow(self.pipeline, &named), self.dataset)
        };
        let Ok(with) = effect(&(others | &self.own))? else { return Ok(Verdict::Unknown) };
        if !self.image.is_empty() && self.image.iter().all(|&digest| with.surplus_of(digest) > 0) {
            return Ok(Verdict::Yes);
        }
        if self.passes_unchanged {
            return Ok(Verdict::No);
        }
        let Ok(without) = effect(others)? else { return Ok(Verdict::Unknown) };
        Ok(Verdict::of(match self.only_holds_a_place {
            true => with.growth() > without.growth(),
            false => !with.beyond(&without).is_empty(),
        }))
    }

    /// Tells whether every verdict was sure.
    fn exhaust_blockers(&mut self, absence: &mut Absence) -> Result<bool> {
        let (others, sources) = (self.others(), self.sources);
        exhaust(&mut self.trial(Verdict::Yes, |removal: &Subset| &others - removal), &others, |_, removal, _| {
            absence.blockers.push(sources.named(&removal));
            Ok(true)
        })
    }

    /// A few records beside which it gets there: none, or its partners in a join.
    fn seed(&mut self, hinted: &[Unit]) -> Result<Option<Subset>> {
        for seed in likely_seeds(self.sources, hinted, Vec::new()) {
            let mut seed = seed - &self.own;
            match self.gets_there(&seed)? {
                Verdict::Yes => {
                    shrink(&mut self.trial(Verdict::Yes, Subset::clone), &mut seed, hinted)?;
                    return Ok(Some(seed));
                }
                Verdict::Unknown => self.pipeline.host.ledger.doubt(self.dataset, Doubt::Undecided),
                Verdict::No => {}
            }
        }
        Ok(None)
    }

    /// Tells whether every verdict was sure.
    fn find_blockers(&mut self, seed: &Subset, hinted: &[Unit], absence: &mut Absence) -> Result<bool> {
        let (host, others) = (self.pipeline.host, self.others());
        let is_small = others.len() <= PROVEN_AMONG && self.sees_all();
        let near = NEIGHBOURHOODS.map(|size| Subset::from_iter(hinted.iter().take(size)) | seed);
        let (mut removal, mut rounds) = (Subset::new(), 0);
        for among in &near {
            while rounds < MOST_DISPLACEMENTS && self.displace(seed, among, hinted, &mut removal, absence)? {
                rounds += 1;
            }
        }
        let mut verdict = if removal.is_empty() { Verdict::No } else { self.gets_there_without(&removal)? };
        for _ in 0..if rounds < MOST_DISPLACEMENTS { MOST_WIDE_SEARCHES } else { 0 } {
            if verdict != Verdict::No || !self.displace(seed, &others, hinted, &mut removal, absence)? {
                break;
            }
            verdict = self.gets_there_without(&removal)?;
        }
        match verdict {
            Verdict::Yes => {}
            _ if is_small => removal = &others - seed,
            Verdict::No if removal.is_empty() => {
                host.ledger.doubt(self.dataset, Doubt::Excerpt);
                return Ok(true);
            }
            verdict => {
                host.ledger
                    .doubt(self.dataset, if verdict == Verdict::No { Doubt::ManyBlockers } else { Doubt::Undecided });
                return Ok(true);
            }
        }

        let among = if is_small || removal.len() == 1 { others.clone() } else { &near[near.len() - 1] | &removal };
        let mut fewer = removal.clone();
        let mut sure = shrink(&mut self.trial(Verdict::Yes, |removal: &Subset| &among - removal), &mut fewer, hinted)?;
        if fewer != removal && self.gets_there_without(&fewer)? != Verdict::Yes {
            fewer = removal;
            sure = self.sees_all()
                && shrink(&mut self.trial(Verdict::Yes, |removal: &Subset| &others - removal), &mut fewer, hinted)?;
        } else if among != others {
            self.pipeline.assume(self.dataset, Assumption::Blocking);
        }
        // Whatever was run last may have been warm, which a streamed replay never is.
        if self.sees_all() {
            self.gets_there_without(&fewer)?;
        }
        absence.blockers.push(self.sources.named(&fewer));
        Ok(sure)
    }

    /// Adds to the `removal` some displacers from `among` some records, and tells whether there were any.
    fn displace(
        &mut self,
        seed: &Subset,
        among: &Subset,
        hinted: &[Unit],
        removal: &mut Subset,
        absence: &mut Absence,
    ) -> Result<bool> {
        let mut displacers = among - &*removal - seed;
        if self.gets_there(&(&displacers | seed))? != Verdict::No {
            return Ok(false);
        }
        shrink(&mut self.trial(Verdict::No, |some: &Subset| some | seed), &mut displacers, hinted)?;
        if absence.displacers.is_empty() {
            absence.displacers = self.sources.named(&displacers);
        }
        *removal |= displacers;
        Ok(true)
    }

    /// An equal record got there from the one that was `kept`. Any further copy, on the other side of this record, would
    /// take its place in turn. But it did not displace it.
    fn acquit_later_equals(&mut self, kept: RecordId, absence: &mut Absence) -> Result<()> {
        let (own, mut acquitted) = (written_from(self.pipeline, self.dataset, self.record)?, Vec::new());
        for &blocker in absence.blockers.iter().flatten() {
            if (blocker > self.record) == (kept < self.record)
                && written_from(self.pipeline, self.dataset, blocker)? == own
            {
                acquitted.push(blocker);
            }
        }
        for blockers in absence.blockers.iter_mut().filter(|blockers| blockers.contains(&kept)) {
            blockers.retain(|blocker| !acquitted.contains(blocker));
            absence.displacers = vec![kept];
        }
        Ok(())
    }
}
