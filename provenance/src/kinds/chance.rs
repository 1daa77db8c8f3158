//! One set, where an operator answers by chance. The paper takes every operator to be deterministic.
//!
//! What such an operator wrote in the run need never recur, so its sets cannot be composed with those of the others.
//! Instead the walk back ends at it, and each sample runs the whole pipeline on some of the sources that reached it.

use std::collections::BTreeSet;

use super::{
    finder::Finder,
    question::{Kind, Odds, Reply},
};
use crate::{
    evidence::Doubt,
    limits::{LARGEST_UNSEARCHED, TRIES, TRIES_UNDECLARED},
    model::{ExecutionId, Result},
    operator::Trail,
    pipeline::{Derivation, Guide, Pipeline, Setup, Sources, Target, Trial, derive_with},
    sets::{Oracle, Sampling, Subset, Verdict, in_order, until_it_recurs},
};

/// If an operator has written so many records, and none that it wrote in the run, it never will: each has an id, say.
const NEVER_REPEATED: u64 = 32;

/// The walk as far as the executions that answer by chance, and what guided it beyond some of them.
pub(super) struct Scouted(Derivation, Guide);

/// `None` if the target can be explained without sampling.
pub(super) fn scout(finder: &mut Finder, kind: Kind, is_noticed: bool) -> Result<Option<Scouted>> {
    let (pipeline, mut guide) = (&mut finder.pipeline, Guide::new());
    let (host, operators) = (pipeline.host, pipeline.ancestry(finder.target.dataset));
    let mut known = operators.iter().map(|&operator| host.node(operator).properties);
    let is_known = known.any(|it| it.stochastic || (it.nondeterministic && kind == Kind::Any(1)));
    if !(host.executor.can_sample() && (is_noticed || is_known)) {
        return Ok(None);
    }
    loop {
        let (derived, known) = (derive_with(pipeline, finder.target, &guide)?, guide.len());
        // A few records that were picked from millions are better followed back than picked again for each sample.
        for &execution in &derived.guided {
            let (captured, earlier) = (pipeline.captured(execution)?, pipeline.ancestry(execution.dataset));
            let has_large = |operator: &_| host.executor.streams().is_some_and(|streams| streams.has_large(*operator));
            if captured.len() as usize <= LARGEST_UNSEARCHED && !captured.clipped && earlier[1..].iter().any(has_large)
            {
                guide.insert(execution, captured.all().iter().map(|index| captured.input(index)).collect());
            }
        }
        if guide.len() == known {
            return Ok((is_noticed || !derived.guided.is_empty()).then_some(Scouted(derived, guide)));
        }
    }
}

/// Finds the one set, and tells whether that is all that was asked for.
pub(super) fn first(
    finder: &mut Finder,
    kind: Kind,
    Scouted(derived, guide): Scouted,
    reply: &mut Reply,
) -> Result<bool> {
    let (host, target) = (finder.pipeline.host, finder.target);
    let Some(example) = target.example else { return Ok(false) };
    let (text, mut scope) = (host.records.record(example.record())?.1, derived.executions);
    let unexplained = match derived.trail {
        Trail::Exact => derived.guided.into_iter().filter(|execution| !guide.contains_key(execution)).collect(),
        Trail::Rough | Trail::Broken => BTreeSet::from([example.execution]),
    };
    let sources = Sources::behind(&mut finder.pipeline, unexplained, &derived.set, &text, &mut scope)?;
    sources.doubts.iter().for_each(|(dataset, doubt)| host.ledger.doubt(*dataset, doubt.clone()));
    let mut sampled = Vec::from_iter(scope.iter().copied());
    sampled.retain(|&execution| finder.pipeline.explainer(execution).answers_by_chance());
    let is_meant = |execution: &ExecutionId| host.node(execution.dataset).properties.stochastic;
    for execution in sampled.iter().filter(|execution| !is_meant(execution) || kind != Kind::Any(1)) {
        host.ledger.doubt(execution.dataset, Doubt::Nondeterministic);
    }

    let (pipeline, blamed) = (&mut finder.pipeline, sampled.last().map_or(target.dataset, |it| it.dataset));
    let (last_hit, outputs, has_guessed) = Default::default();
    let mut dice = Dice { pipeline, target, scope: &scope, sources: &sources, last_hit, outputs, has_guessed };
    let is_declared = sampled.iter().any(is_meant);
    let is_hopeless = |dice: &Dice| !is_declared && dice.outputs[0] >= NEVER_REPEATED && dice.outputs[1] == 0;
    let tries = if is_declared { TRIES } else { TRIES_UNDECLARED };
    let whole = until_it_recurs(&mut dice, &sources.all(), tries, is_hopeless)?;
    if whole.times == 0 {
        let doubt = if is_declared { Doubt::Rare(whole.of) } else { Doubt::NotReproducible };
        host.ledger.doubt(blamed, if whole.of == 0 { Doubt::Undecided } else { doubt });
        return Ok(false);
    }

    // The search for parts has the other half of the risk.
    let (risk, hinted) =
        (finder.risk / if finder.within.is_some() { 2.0 } else { 1.0 }, sources.rank(host, &text)?.order);
    let mut sampling = Sampling::new(in_order(&sources.all(), &hinted), !hinted.is_empty(), whole);
    let has_ended = host.ledger.within_budget(sampling.search(&mut dice, risk))?.is_some();
    let (found, Dice { last_hit, has_guessed, .. }) = (sampling.result(), dice);
    if has_ended && (found.risk > risk || found.reproduced.times == 0 || has_guessed) {
        host.ledger.doubt(blamed, Doubt::Unsure);
    }
    if found.risk > risk && found.set.len() > LARGEST_UNSEARCHED as u64 {
        return Ok(false);
    }
    let set = sources.named(&found.set);
    let fed = last_hit
        .filter(|(subset, _)| *subset == found.set)
        .map(|(_, fed)| derive_with(&mut finder.pipeline, target, &fed));
    let mut path = host.ledger.within_budget(fed.transpose())?.flatten().unwrap_or_default();
    // The records between two such operators may have been new ones, which have no names to be drawn by.
    if path.trail != Trail::Exact || !set.iter().all(|record| path.set.binary_search(record).is_ok()) {
        path = Derivation::default();
    }
    path.narrow_to(&set);
    path.executions = scope;
    reply.partial_path.clear();
    finder.odds = Some(Odds { risk: found.risk, reproduced: found.reproduced, whole_input: sampling.whole() });
    finder.accept((set, true), Some(path))?;
    Ok(kind == Kind::Any(1) && finder.has_enough())
}

/// The pipeline as an oracle over source records, for which each test is a new sample.
struct Dice<'d, 'a> {
    pipeline: &'d mut Pipeline<'a>,
    target: Target,
    scope: &'d BTreeSet<ExecutionId>,
    sources: &'d Sources,
    /// The latest subset that yielded, and what it fed the executions that answer by chance.
    last_hit: Option<(Subset, Guide)>,
    /// As `Tried::outputs`, in all.
    outputs: [u64; 2],
    /// Some miss was only likely.
    has_guessed: bool,
}

impl Oracle for Dice<'_, '_> {
    fn test_each(&mut self, subsets: &[Subset], _: bool) -> Result<Vec<Verdict>> {
        let verdicts = subsets.iter().map(|subset| {
            self.pipeline.host.budget.check()?;
            let setup = Setup { scope: self.scope, edits: &[], repeat: None };
            let tried =
                Trial { pipeline: self.pipeline, target: self.target, setup }.run(&self.sources.named(subset))?;
            self.outputs = [0, 1].map(|at| self.outputs[at] + tried.outputs[at]);
            self.has_guessed |= tried.is_likely_miss;
            if tried.verdict == Verdict::Yes {
                self.last_hit = Some((subset.clone(), tried.fed));
            }
            Ok(if tried.is_likely_miss { Verdict::No } else { tried.verdict })
        });
        verdicts.collect()
    }
}
