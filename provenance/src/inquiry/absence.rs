//! Questions about what is not there: what blocks a record, and what goes without one.

use super::{
    Goal, Inquiry, Note, bag, count_in,
    execution::subset_of,
    forward::Root,
    whole::{Pipeline, Sources},
    world::World,
};
use crate::{
    dualize::Dualizer,
    hints::Ranking,
    run::{DatasetId, Fed, RecordId, Result, Table, Value},
    search::{Oracle, Subset, Verdict, exhaust, halve, polish},
};

/// So many sets of blockers say all that there is to learn.
const MOST_BLOCKERS: usize = 10;
/// How many of the source records most like the wanted one are tried alone, in pairs, and left out.
const TRIED_HINTS: usize = 6;
const NEAREST: usize = 3;
const RANDOM_SEEDS: u32 = 12;
/// With no more source records than this, every subset is tried.
const EXHAUSTIBLE: usize = 8;
const MOST_CHECKED: usize = 32;

/// Why a record is absent.
#[derive(Debug, Default)]
pub struct Blockers {
    /// Without all the records of any one set, the wanted record appears: each is what a MASet leaves out.
    pub sets: Vec<Vec<RecordId>>,
    /// If nothing blocks it: the source records most like it, each traced forward.
    pub nearest: Vec<(RecordId, Trace)>,
    /// The search for blockers came to its end.
    pub complete: bool,
}

/// What depends on a record.
#[derive(Debug, Default)]
pub struct Trace {
    /// The downstream records that vanish without it.
    pub lost: Vec<RecordId>,
    /// The operators whose input changes without it, and whose output does not.
    pub stops_at: Vec<DatasetId>,
    /// Every operator downstream could be asked.
    pub complete: bool,
}

/// The pipeline as an oracle over removals: does the wanted record appear without these?
struct Removals<'a, 'b, 'run>(&'a mut Pipeline<'b, 'run>);

impl Oracle for Removals<'_, '_, '_> {
    fn test_each(&mut self, removals: &[Subset], exact: bool) -> Result<Vec<Verdict>> {
        let remaining: Vec<Subset> = removals.iter().map(|removal| self.0.all() - removal).collect();
        self.0.test_each(&remaining, exact)
    }
}

impl Inquiry<'_> {
    /// Why does `dataset` hold no record that [`Run::wanted`](crate::Run::wanted) accepts? `text` describes one.
    ///
    /// First some subset of the sources must be found that yields it, and only guessing can do that. Then the rest is
    /// put back, all but a minimal set of blockers.
    pub fn why_not(&mut self, dataset: DatasetId, text: &[u8]) -> Result<Blockers> {
        self.distrust_specs = true;
        let mut blockers = Blockers::default();
        let outcome = self.find_blockers(Root { dataset, goal: Goal::Wanted, example: None }, text, &mut blockers);
        blockers.complete = self.unless_cut_short(outcome)?.unwrap_or(false);
        Ok(blockers)
    }

    fn find_blockers(&mut self, root: Root, text: &[u8], blockers: &mut Blockers) -> Result<bool> {
        let sources = self.sources(root)?;
        // What appears without some records says nothing about them if the operators no longer do what they did.
        for execution in self.loaded.keys().copied().take(MOST_CHECKED).collect::<Vec<_>>() {
            self.baseline(&mut World::all_but(Vec::new()), execution)?;
        }
        if self.noted(&[Note::Nondeterministic]) {
            return Ok(false);
        }
        let Ranking { order: hinted, cover } = sources.rank(text);
        let mut pipeline = Pipeline { inquiry: self, root, records: &sources.records, everything: true };
        let exhaustive = sources.records.len() <= EXHAUSTIBLE;
        let sure = if exhaustive {
            let all = pipeline.all();
            exhaust(&mut Removals(&mut pipeline), &all, |removals, removal| {
                blockers.sets.push(removals.0.named(&removal));
                Ok(true)
            })?
        } else {
            guess_blockers(&mut pipeline, &sources, &hinted, blockers)?
        };
        if blockers.sets.len() >= MOST_BLOCKERS && !exhaustive {
            self.note(root.dataset, Note::ManySets);
        }
        // Under monotonic operators no subset gives more than the whole. Under others, guessing proves nothing.
        let guessed_in_vain = blockers.sets.is_empty() && !exhaustive;
        if guessed_in_vain && !self.any_erratic() {
            self.note(root.dataset, Note::AssumedMonotonic);
        }
        let complete = sure && !sources.partial && !(guessed_in_vain && self.any_erratic());
        let nearest = if blockers.sets.is_empty() { cover.min(NEAREST) } else { 0 };
        for record in hinted.iter().take(nearest).map(|&index| sources.records[index as usize]) {
            blockers.nearest.push((record, self.trace(record)?));
        }
        Ok(complete)
    }

    /// Runs everything downstream of a record without it.
    pub fn trace(&mut self, record: RecordId) -> Result<Trace> {
        self.boundary = Some(record.dataset);
        let (mut trace, mut world) = (Trace::default(), World::all_but(vec![record]));
        let outcome = self.follow(record.dataset, &mut world, &mut trace);
        let finished = self.unless_cut_short(outcome)?.is_some();
        trace.complete =
            finished && !world.unsure && !self.noted(&[Note::Nondeterministic, Note::Window, Note::SharedCopies]);
        Ok(trace)
    }

    fn follow(&mut self, from: DatasetId, world: &mut World, trace: &mut Trace) -> Result<()> {
        let mut changed = vec![from];
        for dataset in (from.0 + 1..self.run.datasets()).map(DatasetId) {
            if !self.run.inputs(dataset).iter().any(|input| changed.contains(input)) {
                continue;
            }
            let (mut reached, mut passed_on, mut lost) = (false, false, Vec::new());
            for execution in self.affected(world, dataset)? {
                let (table, feed) = (self.table(execution)?, self.feed(world, execution)?);
                if table.clipped {
                    self.note(dataset, Note::Window);
                }
                if feed.len() == table.values.len() && subset_of(&feed).is_some() {
                    continue;
                }
                reached = true;
                // A window on its own need not yield what the stream did, so it is compared with itself.
                let (before, outputs) = (self.baseline(world, execution)?, self.outputs(world, execution)?);
                let (now, had) = (bag(&*outputs), bag(&*before));
                passed_on |= now != had;
                let missing = missing_from(&table, &feed, &outputs)
                    .into_iter()
                    .filter(|&(value, _)| count_in(&now, value) < count_in(&had, value));
                lost.extend(missing.map(|(_, position)| RecordId::new(dataset, position)));
            }
            if world.unsure || self.noted(&[Note::Nondeterministic]) {
                return Ok(());
            }
            world.gone.extend(&lost);
            trace.lost.extend(lost);
            match passed_on {
                true => changed.push(dataset),
                false => trace.stops_at.extend(reached.then_some(dataset)),
            }
        }
        Ok(())
    }
}

/// Finds blockers around the first few guesses that yield the wanted record. Tells whether all were found for sure.
fn guess_blockers(pipeline: &mut Pipeline, sources: &Sources, hinted: &[u32], blockers: &mut Blockers) -> Result<bool> {
    let (mut sure, mut found) = (true, Vec::<Subset>::new());
    for mut seed in seeds(sources, hinted) {
        // Once one has worked, only the cheapest others are worth a try.
        if !found.is_empty() && (seed.len() > 1 || found.iter().any(|earlier| earlier.is_subset(&seed))) {
            break;
        }
        match pipeline.test(&seed)? {
            Verdict::Yes => {
                pipeline.shrink(&mut seed)?;
                sure &= blockers_around(pipeline, &seed, hinted, blockers)?;
                found.push(seed);
            }
            verdict => sure &= verdict == Verdict::No || !found.is_empty(),
        }
    }
    Ok(sure)
}

/// Puts back all that it can around a subset that yields the wanted record, in every way.
fn blockers_around(pipeline: &mut Pipeline, seed: &Subset, hinted: &[u32], blockers: &mut Blockers) -> Result<bool> {
    let (removable, mut dualizer, mut sure) = (pipeline.all() - seed, Dualizer::new(None), true);
    while let Some(kept) = dualizer.next().filter(|_| blockers.sets.len() < MOST_BLOCKERS) {
        let (mut removals, mut removal) = (Removals(pipeline), &removable - kept);
        match removals.test(&removal)? {
            Verdict::Yes => {
                let likeliest = hinted.iter().copied().filter(|&index| removal.contains(index));
                let order: Vec<u32> = likeliest.chain(&removal - Subset::from_iter(hinted)).collect();
                halve(&mut removals, &mut removal, &order)?;
                sure &= polish(&mut removals, &mut removal)?;
                dualizer.add(&removal);
                let set = pipeline.named(&removal);
                blockers.sets.extend(Some(set).filter(|set| !blockers.sets.contains(set)));
            }
            verdict => dualizer.settle(verdict == Verdict::No),
        }
    }
    Ok(sure && dualizer.is_complete())
}

/// Subsets that may yield a record which the whole does not, cheapest first.
fn seeds(sources: &Sources, hinted: &[u32]) -> Vec<Subset> {
    let all: Subset = (0..sources.records.len() as u32).collect();
    let top = &hinted[..hinted.len().min(TRIED_HINTS)];
    let mut datasets: Vec<Subset> = sources.datasets().into_iter().map(Subset::from_iter).collect();
    datasets.retain(|dataset| *dataset != all);

    let mut seeds = vec![Subset::new()];
    seeds.extend(top.iter().map(|&index| Subset::from([index])));
    seeds
        .extend((1..top.len()).flat_map(|late| top[..late].iter().map(move |&early| Subset::from([early, top[late]]))));
    for size in [4, 32, 1024] {
        let likeliest: Subset = hinted.iter().take(size).collect();
        seeds.extend(datasets.iter().map(|dataset| &likeliest - dataset));
        seeds.push(likeliest);
    }
    seeds.extend(datasets.iter().map(|dataset| &all - dataset));
    seeds.extend(top.iter().map(|&index| &all - Subset::from([index])));
    // The wanted record may share no word with what would make it.
    for parts in [2, 8] {
        let size = sources.records.len().div_ceil(parts).max(1);
        seeds.extend(Vec::from_iter(&all).chunks(size).map(Subset::from_iter));
    }
    let mut random = fastrand::Rng::with_seed(0);
    seeds.extend((0..RANDOM_SEEDS).map(|seed| all.iter().filter(|_| random.u32(..2 + seed % 4) > 0).collect()));
    seeds
}

/// The captured outputs, with their positions, that `now` lacks. Among equal copies, those in the places of the inputs
/// that were not fed, if that accounts for the difference, or else those where the two lists part.
fn missing_from(table: &Table, feed: &[Fed], now: &[Value]) -> Vec<(Value, u64)> {
    let before = &*table.outputs;
    let named = |index: usize| (before[index], table.output_positions[index]);
    if let Some(fed) = subset_of(feed).filter(|_| before.len() == table.values.len())
        && fed.iter().map(|index| &before[index as usize]).eq(now)
    {
        return (0..before.len()).filter(|&index| !fed.contains(index as u32)).map(named).collect();
    }
    let same_start = before.iter().zip(now).take_while(|(left, right)| left == right).count();
    let (rest, now) = (&before[same_start..], &now[same_start..]);
    let same_end = rest.iter().rev().zip(now.iter().rev()).take_while(|(left, right)| left == right).count();
    let mut remaining = bag(&now[..now.len() - same_end]);
    let is_missing = |&(value, _): &(Value, u64)| match count_in(&remaining, value) {
        0 => true,
        left => remaining.insert(value, left - 1).is_none(),
    };
    (same_start..before.len() - same_end).map(named).filter(is_missing).collect()
}
