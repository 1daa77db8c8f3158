//! Every question against brute force, on random pipelines with more sources than Prober would try every subset of.
//!
//! The cases are the same on every run. `PROBER_TEST_SEEDS` sets how many there are of each property.

mod captured;
mod case;
mod everyday;
mod large;
mod tools;

use std::cell::Cell;

use captured::Captured;
use case::{Case, Quirk, SOURCES, any_quirk, bits, case, minimal};
use prober_provenance::{DatasetId, Kind, Question, RecordId, Written, internal::*};
use proptest::{
    prelude::*,
    sample::{Index, select},
    test_runner::{RngAlgorithm, TestCaseResult, TestRng, TestRunner},
};
use tools::{Mask, Words, any_tool, monotonic_tool, text};

const KINDS: [Kind; 7] =
    [Kind::Any(1), Kind::Any(3), Kind::All, Kind::Union, Kind::Intersection, Kind::Impact, Kind::Unique];

fn check<S: Strategy>(strategy: S, property: impl Fn(S::Value) -> TestCaseResult) {
    let cases = std::env::var("PROBER_TEST_SEEDS").map_or(400, |cases| cases.parse().unwrap());
    let config =
        ProptestConfig { cases, failure_persistence: None, max_local_rejects: u32::MAX, ..ProptestConfig::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    if let Err(failure) = runner.run(&strategy, property) {
        panic!("{failure}");
    }
}

/// Any tools, each of which runs once on all its input, and may have a specification.
fn plain() -> BoxedStrategy<Case> {
    case(11..=13, any_tool(), prop_oneof![4 => Just(Quirk::None), 1 => Just(Quirk::Specified)].boxed())
}

fn troubled() -> BoxedStrategy<Case> {
    case(6..=12, any_tool(), any_quirk())
}

/// How often something was so, to show that a property does not hold merely because nothing was claimed.
#[derive(Default)]
struct Tally(Cell<(u32, u32)>);

impl Tally {
    fn count(&self, was_so: bool) -> bool {
        self.0.set((self.0.get().0 + u32::from(was_so), self.0.get().1 + 1));
        was_so
    }

    fn share(&self) -> f64 {
        println!("{} of {}", self.0.get().0, self.0.get().1);
        f64::from(self.0.get().0) / f64::from(self.0.get().1)
    }
}

/// An answer to `why`, with its sets as masks.
#[derive(Debug)]
struct Answer {
    kind: Kind,
    words: Words,
    /// Each with its filler, and whether it is called minimal.
    sets: Vec<(Mask, Mask, bool)>,
    previews: Vec<Mask>,
    records: Vec<(Mask, u64)>,
    unique: Option<bool>,
    judged: Judgement,
}

fn target(case: &Case, run: &Captured, pick: Index) -> (Written, Words) {
    let target = *pick.get(&run.written(DatasetId(case.last() as u32)));
    (target, run.data[case.last()][target.position as usize - 1].words)
}

fn ask(case: &Case, run: &Captured, pick: Index, kind: Kind) -> Answer {
    let ((target, words), mut sets, mut previews) = (target(case, run, pick), Vec::new(), Vec::new());
    let mut listener = |set: Set| {
        if set.is_preview {
            assert!(!set.minimal);
            previews.push(run.mask(&set.records));
            return Ok(());
        }
        let filler = set.records.iter().filter(|record| set.filler.contains(record));
        sets.push((run.mask(&set.records), run.mask(filler), set.minimal));
        Ok(())
    };
    let (reply, ledger) = run.ask(|host| why(host, &Question::new(target, kind), &mut listener));
    let records = reply.records.iter().map(|(record, count)| (run.mask([record]), *count)).collect();
    Answer { kind, words, sets, previews, records, unique: reply.unique, judged: ledger.judge(reply.claim) }
}

impl Answer {
    /// Whatever else is so, a set that is given yields the target, and one that is called minimal has no spare record.
    fn check_sets(&self, case: &Case) -> TestCaseResult {
        prop_assert!(self.previews.iter().all(|&mask| case.yields(mask, self.words)), "a false preview: {self:?}");
        for (mask, _, minimal) in &self.sets {
            prop_assert!(case.yields(*mask, self.words), "{mask:b} does not yield {}: {self:?}", text(self.words));
            let spare = bits(*mask).find(|bit| case.yields(mask ^ bit, self.words));
            prop_assert!(spare.is_none() || !(*minimal || self.judged.minimal), "{spare:?} is spare: {self:?}");
        }
        Ok(())
    }

    /// Holds an answer that is called complete against all the minimal sets.
    fn check_whole(&self, truth: &[Mask]) -> TestCaseResult {
        let mut sets = Vec::from_iter(self.sets.iter().map(|(mask, ..)| *mask));
        sets.sort_unstable();
        let records = self.records.iter().fold(0, |all, (mask, _)| all | mask);
        let holding = |mask: Mask| truth.iter().filter(|&set| set & mask != 0).count() as u64;
        let union = truth.iter().fold(0, |all, set| all | set);
        let is_right = match self.kind {
            Kind::Any(wanted) if sets.len() == wanted => true,
            Kind::Any(_) | Kind::All => sets == truth,
            Kind::Union => records == union,
            Kind::Impact => records == union && self.records.iter().all(|&(mask, count)| count == holding(mask)),
            Kind::Intersection => records == truth.iter().fold(Mask::MAX, |all, set| all & set),
            Kind::Unique => self.unique == Some(truth.len() == 1),
        };
        prop_assert!(is_right, "{} has the sets {truth:?}: {self:?}", text(self.words));
        Ok(())
    }
}

fn warns(judged: &Judgement, doubt: Doubt) -> bool {
    judged.warnings.iter().any(|warning| warning.doubt == doubt && !warning.incidental)
}

/// Whether an answer owns up to something that is false of this case: an assumption, or which copy went where, or in what order.
fn owns_up(run: &Captured, judged: &Judgement) -> bool {
    let is_false = |&(dataset, assumed): &(DatasetId, Assumption)| {
        assumed == Assumption::Monotonic && !run.stage(dataset).tool.is_monotonic()
    };
    judged.assumes.iter().any(is_false) || warns(judged, Doubt::SharedCopies) || warns(judged, Doubt::UnknownOrder)
}

#[test]
fn answers_about_plain_pipelines_are_right_or_say_that_they_are_not_complete() {
    let complete = Tally::default();
    check((plain(), any::<Index>(), 1..3usize), |(case, pick, jobs)| {
        let mut run = Captured::new(&case);
        (run.jobs, run.budget) = (jobs, 600);
        let truth = minimal(case.truth(target(&case, &run, pick).1));
        for kind in KINDS {
            let answer = ask(&case, &run, pick, kind);
            answer.check_sets(&case)?;
            match complete.count(answer.judged.complete) {
                true => answer.check_whole(&truth)?,
                false => prop_assert!(answer.judged.warnings.iter().any(|it| !it.incidental), "no reason: {answer:?}"),
            }
        }
        Ok(())
    });
    assert!(complete.share() > 0.6);
}

#[test]
fn monotonic_pipelines_are_answered_in_full() {
    let quirk = prop_oneof![
        Just(Quirk::None),
        Just(Quirk::Specified),
        prop_oneof![2..4u32, Just(11)].prop_map(Quirk::Shuffled)
    ];
    check((case(11..=12, monotonic_tool(), quirk.boxed()), any::<Index>(), select(&KINDS)), |(case, pick, kind)| {
        let mut run = Captured::new(&case);
        run.budget = u64::MAX;
        let answer = ask(&case, &run, pick, kind);
        prop_assert!(answer.judged.complete && answer.judged.minimal, "{answer:?}");
        answer.check_sets(&case)?;
        answer.check_whole(&minimal(case.truth(answer.words)))
    });
}

#[test]
fn excerpts_answer_monotonic_pipelines_in_full() {
    let quirk = prop_oneof![3 => Just(Quirk::None), 1 => Just(Quirk::Shuffled(2))];
    let (cases, had_excerpt) = (case(11..=12, monotonic_tool(), quirk.boxed()), Tally::default());
    check((cases, any::<Index>(), select(&KINDS)), |(case, pick, kind)| {
        let mut run = Captured::new(&case);
        (run.budget, run.most_loaded) = (u64::MAX, Some(1000));
        let answer = ask(&case, &run, pick, kind);
        had_excerpt.count(run.excerpts.borrow().iter().any(|(&at, [inputs, _])| inputs.len() < run.inputs(at).len()));
        prop_assert!(answer.judged.complete && answer.judged.minimal, "{answer:?}");
        answer.check_sets(&case)?;
        answer.check_whole(&minimal(case.truth(answer.words)))
    });
    assert!(had_excerpt.share() > 0.3);
}

#[test]
fn excerpts_of_any_pipeline_cause_no_error_that_is_not_owned_up_to() {
    let gave_a_set = Tally::default();
    check((plain(), any::<Index>(), select(&KINDS), 8..40u64), |(case, pick, kind, most)| {
        let mut run = Captured::new(&case);
        (run.budget, run.most_loaded) = (600, Some(most));
        let answer = ask(&case, &run, pick, kind);
        if matches!(kind, Kind::Any(_) | Kind::All) {
            gave_a_set.count(!answer.sets.is_empty());
        }
        if !owns_up(&run, &answer.judged) {
            answer.check_sets(&case)?;
            if answer.judged.complete {
                answer.check_whole(&minimal(case.truth(answer.words)))?;
            }
        }
        Ok(())
    });
    assert!(gave_a_set.share() > 0.9);
}

#[test]
fn with_few_sources_any_pipeline_is_answered_in_full() {
    let complete = Tally::default();
    check(
        (case(4..=7, any_tool(), Just(Quirk::None).boxed()), any::<Index>(), select(&KINDS)),
        |(case, pick, kind)| {
            let answer = ask(&case, &Captured::new(&case), pick, kind);
            answer.check_sets(&case)?;
            if complete.count(answer.judged.complete) {
                answer.check_whole(&minimal(case.truth(answer.words)))
            } else {
                Ok(())
            }
        },
    );
    assert!(complete.share() > 0.97);
}

#[test]
fn crashes_windows_and_partitions_cause_no_error_that_is_not_owned_up_to() {
    let checked = Tally::default();
    check((troubled(), any::<Index>(), select(&KINDS)), |(case, pick, kind)| {
        let run = Captured::new(&case);
        let answer = ask(&case, &run, pick, kind);
        if checked.count(!owns_up(&run, &answer.judged)) {
            answer.check_sets(&case)?;
            if answer.judged.complete {
                answer.check_whole(&minimal(case.truth(answer.words)))?;
            }
        }
        Ok(())
    });
    assert!(checked.share() > 0.6);
}

#[test]
fn wherever_the_budget_ends_the_sets_hold_and_asking_again_gets_there() {
    let gave_a_set = Tally::default();
    check((plain(), any::<Index>(), 0..40u64, select(&KINDS)), |(case, pick, budget, kind)| {
        let mut run = Captured::new(&case);
        run.budget = budget;
        let answer = ask(&case, &run, pick, kind);
        answer.check_sets(&case)?;
        if answer.judged.complete {
            answer.check_whole(&minimal(case.truth(answer.words)))?;
        } else if matches!(kind, Kind::Any(_) | Kind::All) {
            gave_a_set.count(!answer.sets.is_empty());
        }
        run.budget = budget.max(4);
        let last = (0..500).map(|_| ask(&case, &run, pick, Kind::Any(1))).find(|answer| answer.judged.complete);
        let unbounded = ask(&case, &Captured::new(&case), pick, Kind::Any(1));
        prop_assert_eq!(last.map(|answer| answer.sets[0].0), unbounded.judged.complete.then(|| unbounded.sets[0].0));
        Ok(())
    });
    assert!(gave_a_set.share() > 0.9);
}

/// A first set strays if, filler aside, it is not within the lineage of that very copy although a minimal set is.
#[test]
fn the_first_set_is_the_one_that_happened() {
    let (strays, strays_from_all) = (Tally::default(), Tally::default());
    check((plain(), any::<Index>()), |(case, pick)| {
        let run = Captured::new(&case);
        let (answer, (target, words)) = (ask(&case, &run, pick, Kind::Any(1)), target(&case, &run, pick));
        prop_assert!(answer.judged.complete && answer.judged.minimal, "{answer:?}");
        let (mask, filler, _) = answer.sets[0];
        let (truth, outputs) = (minimal(case.truth(words)), &run.data[case.last()]);
        let causes = mask & !filler;
        let strays_from = |lineage: Mask| causes & !lineage != 0 && truth.iter().any(|set| set & !lineage == 0);
        strays.count(strays_from(outputs[target.position as usize - 1].from));
        let copies = outputs.iter().filter(|row| row.words == words);
        strays_from_all.count(strays_from(copies.fold(0, |all, row| all | row.from)));
        Ok(())
    });
    assert!(strays_from_all.share() <= 0.005 && strays.share() <= 0.01);
}

/// A record that is absent, which some subset of the sources may yield.
fn absent(case: &Case, subset: Mask, pick: Index) -> Words {
    let written = case.run(subset & case.everything()).swap_remove(case.last());
    let absent =
        Vec::from_iter(written.iter().map(|row| row.words).filter(|&words| !case.yields(case.everything(), words)));
    let never = [tools::LETTERS + 9, 1, 0, 0, 0, 0, 0, 0];
    if absent.is_empty() { never } else { *pick.get(&absent) }
}

fn check_why_not(cases: BoxedStrategy<Case>, is_excused: fn(&Captured, &Judgement) -> bool) -> f64 {
    let found = Tally::default();
    check((cases, any::<Mask>(), any::<Index>()), |(case, subset, pick)| {
        let (mut run, words) = (Captured::new(&case), absent(&case, subset, pick));
        run.wanted = Some(words);
        let (absence, ledger) =
            run.ask(|host| why_not(host, DatasetId(case.last() as u32), text(words).as_bytes(), &mut |_, _| Ok(())));
        let (judged, appears_without) =
            (ledger.judge(absence.claim), |mask| case.yields(case.everything() ^ mask, words));
        if is_excused(&run, &judged) {
            return Ok(());
        }
        for mask in absence.blockers.iter().map(|set| run.mask(set)) {
            prop_assert!(appears_without(mask), "{} is still absent without {mask:b}: {judged:?}", text(words));
            prop_assert!(
                !judged.complete || !bits(mask).any(|bit| appears_without(mask ^ bit)),
                "{mask:b} is not minimal"
            );
        }
        if case.truth(words).contains(&true) && !found.count(!absence.blockers.is_empty()) {
            prop_assert!(!judged.complete, "{} has blockers: {judged:?}", text(words));
        }
        Ok(())
    });
    found.share()
}

#[test]
fn blockers_block_and_are_never_denied() {
    assert!(check_why_not(plain(), |_, _| false) > 0.9);
    assert!(check_why_not(troubled(), |run, judged| owns_up(run, judged) || warns(judged, Doubt::Window)) > 0.6);
}

fn check_trace(cases: BoxedStrategy<Case>, is_excused: fn(&Captured, &Judgement) -> bool) -> f64 {
    let complete = Tally::default();
    check((cases, any::<Index>()), |(case, pick)| {
        let run = Captured::new(&case);
        let records = |dataset: usize| {
            (1..=run.data[dataset].len() as u64).map(move |at| RecordId::new(DatasetId(dataset as u32), at))
        };
        let record = *pick.get(&Vec::from_iter((0..SOURCES).flat_map(records)));
        let (loss, ledger) = run.ask(|host| trace(host, record));
        let (judged, without) = (ledger.judge(loss.claim), case.run(case.everything() ^ run.mask([&record])));
        if !complete.count(judged.complete) || is_excused(&run, &judged) {
            return Ok(());
        }
        for (dataset, remaining) in without.iter().enumerate().skip(SOURCES) {
            let mut expected = Vec::from_iter(run.data[dataset].iter().map(|row| row.words));
            for row in remaining {
                expected.iter().position(|&words| words == row.words).map(|at| expected.remove(at));
            }
            let mut lost =
                Vec::from_iter(records(dataset).filter(|at| loss.lost.contains(at)).map(|at| run.row(at).words));
            expected.sort_unstable();
            lost.sort_unstable();
            prop_assert_eq!(lost, expected, "dataset {} without {:?}: {:?}", dataset, record, judged);
        }
        Ok(())
    });
    complete.share()
}

#[test]
fn a_trace_loses_what_running_without_the_record_does() {
    assert_eq!(check_trace(plain(), |_, _| false), 1.0);
    assert!(check_trace(troubled(), owns_up) > 0.6);
}
