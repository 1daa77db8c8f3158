//! Why a record is absent. A set of blockers is what one of the paper's MASets leaves out.
//!
//! First some subset of the sources must be found that yields the record, and only guessing can do that. Then the rest
//! is put back, all but a minimal set of blockers.

use bytes::Bytes;

use super::trace::{Loss, trace_in};
use crate::{
    evidence::{Assumption, Claim, Doubt},
    host::Host,
    limits::{EXHAUSTIBLE_FOR_BLOCKERS, MOST_BLOCKERS},
    model::{DatasetId, Goal, RecordId, Result},
    pipeline::{Effect, Flow, Pipeline, Sources, Target, Whole},
    sets::{Dualizer, Oracle, Ranking, Subset, Unit, Verdict, exhaust, shrink},
};

/// How many of the source records most like the wanted one are tried alone, in pairs, and left out.
const TRIED_HINTS: usize = 6;
const NEAREST: usize = 3;
const RANDOM_SEEDS: u32 = 12;

#[derive(Debug, Default)]
pub struct Absence {
    pub claim: Claim,
    /// Without all the records of any one set, the wanted record appears.
    pub blockers: Vec<Vec<RecordId>>,
    /// The source records most like it, each traced forward.
    pub nearest: Vec<(RecordId, Loss)>,
    /// If it should have come from one source record: the operators that dropped that.
    pub stops_at: Vec<DatasetId>,
    /// And a few records beside which that is dropped.
    pub displacers: Vec<RecordId>,
}

/// Hears of each of the nearest records as soon as it is traced.
pub(super) type Nearest<'a> = dyn FnMut(RecordId, &Loss) -> Result<()> + 'a;

/// Why does `dataset` hold no record that meets the question's condition? `text` describes one.
pub fn why_not(host: Host, dataset: DatasetId, text: &[u8], listener: &mut Nearest) -> Result<Absence> {
    let (mut pipeline, mut absence) = (Pipeline::for_effects(host, None, dataset)?, Absence::default());
    let claim =
        explain(&mut pipeline, Target { dataset, goal: Goal::Wanted, example: None }, text, listener, &mut absence);
    Ok(Absence { claim: host.ledger.within_budget(claim)?.unwrap_or_default(), ..absence })
}

fn explain(
    pipeline: &mut Pipeline,
    target: Target,
    text: &[u8],
    listener: &mut Nearest,
    absence: &mut Absence,
) -> Result<Claim> {
    pipeline.gather(target.dataset, &Bytes::copy_from_slice(text), None)?;
    let (host, sources) = (pipeline.host, searched_sources(pipeline, target.dataset)?);
    let Ranking { order: hinted, cover, .. } = sources.rank(host, text)?;
    for record in hinted.iter().take(cover.min(NEAREST)).map(|&unit| sources.records[unit as usize]) {
        let loss = trace_in(pipeline, record, None)?;
        listener(record, &loss)?;
        absence.nearest.push((record, loss));
    }
    // What appears without some records says nothing about them if the operators no longer do what they did.
    if pipeline.strays(target.dataset)? {
        return Ok(Claim::Partial);
    }

    let sees_all = !pipeline.terms.excerpts;
    let is_exhaustive = sees_all && sources.records.len() <= EXHAUSTIBLE_FOR_BLOCKERS;
    let twins = sources.twins(pipeline, TRIED_HINTS)?;
    let mut whole = if sees_all {
        Whole::over(pipeline, target, &sources)
    } else {
        Whole::within(pipeline, target, &sources.records)
    };
    let sure = if is_exhaustive {
        let all = whole.all();
        exhaust(&mut Removals(&mut whole), &all, |removals, removal, _| {
            absence.blockers.push(removals.0.named(&removal));
            Ok(true)
        })?
    } else if sees_all {
        guess_blockers(&mut whole, seeds(&sources, &hinted, twins), &hinted, &mut absence.blockers)?
    } else {
        let mut near = Vec::new();
        let sure = guess_blockers(&mut whole, likely_seeds(&sources, &hinted, twins), &hinted, &mut near)?;
        if !confirm_on_all(pipeline, target.dataset, near, &mut absence.blockers)? {
            return Ok(Claim::Partial);
        }
        sure
    };
    if !sure {
        host.ledger.doubt(
            target.dataset,
            if absence.blockers.len() < MOST_BLOCKERS { Doubt::Undecided } else { Doubt::ManySets },
        );
    }
    if is_exhaustive || !absence.blockers.is_empty() {
        Ok(Claim::Tried)
    } else {
        without_blockers(pipeline, target.dataset)
    }
}

/// The source records to search. That excerpts lack most of them is no doubt yet, since blockers are confirmed on all.
pub(super) fn searched_sources(pipeline: &mut Pipeline, dataset: DatasetId) -> Result<Sources> {
    let sources = Sources::of(pipeline, dataset)?;
    let doubts = sources.doubts.iter().filter(|(_, doubt)| *doubt != Doubt::Excerpt);
    doubts.for_each(|(dataset, doubt)| pipeline.host.ledger.doubt(*dataset, doubt.clone()));
    Ok(sources)
}

/// Keeps the sets that block among the excerpts, if the whole input gives the record without them. Tells whether all did.
fn confirm_on_all(
    pipeline: &mut Pipeline,
    dataset: DatasetId,
    near: Vec<Vec<RecordId>>,
    blockers: &mut Vec<Vec<RecordId>>,
) -> Result<bool> {
    let (host, sets) = (pipeline.host, near.len());
    for set in near {
        if Effect::on(Flow::without(pipeline, &set), dataset)?.is_ok_and(|effect| effect.wanted(host) > 0) {
            if set.len() > 1 {
                pipeline.assume(dataset, Assumption::Blocking);
            }
            blockers.push(set);
        } else {
            host.ledger.doubt(dataset, Doubt::Excerpt);
        }
    }
    Ok(blockers.len() == sets)
}

/// Under monotonic operators no subset gives more than the whole. Under others, guessing in vain proves nothing.
pub(super) fn without_blockers(pipeline: &mut Pipeline, dataset: DatasetId) -> Result<Claim> {
    let unsettled = pipeline.probe(dataset)?;
    if !pipeline.is_erratic() {
        pipeline.assume_monotonic(dataset);
        let operator = unsettled.first().copied().unwrap_or(dataset);
        pipeline.host.ledger.doubt(operator, Doubt::GuessedInVain { known_monotonic: unsettled.is_empty() });
    }
    Ok(Claim::NothingElse)
}

/// The pipeline as an oracle over removals: does the wanted record appear without these?
struct Removals<'w, 'p, 'a>(&'w mut Whole<'p, 'a>);

impl Oracle for Removals<'_, '_, '_> {
    fn test_each(&mut self, removals: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        let remaining: Vec<Subset> = removals.iter().map(|removal| self.0.all() - removal).collect();
        self.0.test_each(&remaining, true)
    }
}

/// Finds blockers around the first few seeds that yield the wanted record. Tells whether all were found for sure.
fn guess_blockers(
    whole: &mut Whole,
    seeds: Vec<Subset>,
    hinted: &[Unit],
    blockers: &mut Vec<Vec<RecordId>>,
) -> Result<bool> {
    let (mut sure, mut found) = (true, Vec::<Subset>::new());
    for mut seed in seeds {
        // Once one has worked, only the cheapest others are worth a try.
        if !found.is_empty() && (seed.len() > 1 || found.iter().any(|earlier| earlier.is_subset(&seed))) {
            break;
        }
        match whole.test(&seed)? {
            Verdict::Yes => {
                shrink(whole, &mut seed, &[])?;
                sure &= blockers_around(whole, &seed, hinted, blockers)?;
                found.push(seed);
            }
            verdict => sure &= verdict == Verdict::No || !found.is_empty(),
        }
    }
    Ok(sure)
}

/// Puts back all that it can around a subset that yields the wanted record, in every way.
fn blockers_around(
    whole: &mut Whole,
    seed: &Subset,
    hinted: &[Unit],
    blockers: &mut Vec<Vec<RecordId>>,
) -> Result<bool> {
    let (removable, mut dualizer, mut sure) = (whole.all() - seed, Dualizer::new(None), true);
    while let Some(kept) = dualizer.next().filter(|_| blockers.len() < MOST_BLOCKERS) {
        let (mut removals, mut removal) = (Removals(whole), &removable - kept);
        match removals.test(&removal)? {
            Verdict::Yes => {
                sure &= shrink(&mut removals, &mut removal, hinted)?;
                dualizer.add(&removal);
                blockers.extend(Some(whole.named(&removal)).filter(|set| !blockers.contains(set)));
            }
            verdict => dualizer.settle(verdict == Verdict::No),
        }
    }
    Ok(sure && dualizer.is_complete())
}

/// Subsets that may yield a record which the whole does not, cheapest first. `twins` are groups of equal records.
pub(super) fn likely_seeds(sources: &Sources, hinted: &[Unit], twins: Vec<Subset>) -> Vec<Subset> {
    let all = sources.all();
    let top = &hinted[..hinted.len().min(TRIED_HINTS)];
    let mut datasets: Vec<Subset> = sources.datasets().into_iter().map(Subset::from_iter).collect();
    datasets.retain(|dataset| *dataset != all);

    let mut seeds = vec![Subset::new()];
    seeds.extend(top.iter().map(|&index| Subset::from([index])));
    seeds
        .extend((1..top.len()).flat_map(|late| top[..late].iter().map(move |&early| Subset::from([early, top[late]]))));
    seeds.extend(twins);
    for size in [4, 32, 1024] {
        let likeliest: Subset = hinted.iter().take(size).collect();
        seeds.extend(datasets.iter().map(|dataset| &likeliest - dataset));
        seeds.push(likeliest);
    }
    seeds.extend(datasets.iter().map(|dataset| &all - dataset));
    seeds
}

/// The likely ones, and then others that are dear to feed.
fn seeds(sources: &Sources, hinted: &[Unit], twins: Vec<Subset>) -> Vec<Subset> {
    let (all, mut seeds) = (sources.all(), likely_seeds(sources, hinted, twins));
    seeds.extend(hinted.iter().take(TRIED_HINTS).map(|&index| &all - Subset::from([index])));
    // The wanted record may share no word with what would make it.
    for parts in [2, 8] {
        let size = sources.records.len().div_ceil(parts).max(1);
        seeds.extend(Vec::from_iter(&all).chunks(size).map(Subset::from_iter));
    }
    let mut random = fastrand::Rng::with_seed(0);
    seeds.extend((0..RANDOM_SEEDS).map(|seed| all.iter().filter(|_| random.u32(..2 + seed % 4) > 0).collect()));
    seeds
}
