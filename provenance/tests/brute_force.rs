//! Every kind of provenance against brute force: on random graphs, and on the cases where the paper goes wrong.

mod model;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use fastrand::Rng;
use model::{Model, Operator, Set};
use prober_provenance::*;

type Function = fn(&[u32]) -> Vec<u32>;

fn sets(explanations: &[Explanation]) -> BTreeSet<Set> {
    let sets: BTreeSet<Set> = explanations.iter().map(|found| found.records.iter().copied().collect()).collect();
    assert_eq!(sets.len(), explanations.len(), "a set was given twice");
    sets
}

fn of(dataset: DatasetId, groups: &[&[u64]]) -> BTreeSet<Set> {
    groups.iter().map(|group| group.iter().map(|&position| RecordId::new(dataset, position)).collect()).collect()
}

fn notes(findings: &Findings) -> Vec<Note> {
    findings.notes.iter().map(|(_, note)| note.clone()).collect()
}

/// The path must lead from the target to exactly the set.
fn check_path(target: Written, explanation: &Explanation, case: &str) {
    let mut reached = BTreeSet::from([RecordId::new(target.execution.dataset, explanation.path[0].outputs[0])]);
    for hop in &explanation.path {
        reached.extend(&hop.inputs);
    }
    for hop in &explanation.path {
        reached.retain(|record| record.dataset != hop.dataset || !hop.outputs.contains(&record.position));
    }
    assert_eq!(Vec::from_iter(reached), explanation.records, "{case}: {:?}", explanation.path);
}

fn check_every_kind(model: &mut Model, dataset: DatasetId, value: u32, case: &str) {
    let (truth, target) = (model.truth(dataset, value), model.target(dataset, value));
    let mut ask = |kind, max_size, verify| {
        let mut question = Question::new(target, kind);
        (question.max_size, question.verify) = (max_size, verify);
        let (answer, explanations, findings) = model.ask(&question);
        assert!(answer.complete, "{case}: {kind:?} is incomplete: {findings:?}");
        (answer, explanations)
    };
    let records = |answer: Answer| answer.records.into_iter().map(|(record, _)| record).collect::<Set>();
    for k in [1, 3] {
        let (_, explanations) = ask(Kind::Any(k), None, false);
        let some = sets(&explanations);
        assert!(some.is_subset(&truth) && some.len() == k.min(truth.len()), "{case}: {some:?} among {truth:?}");
        explanations.iter().for_each(|explanation| check_path(target, explanation, case));
    }
    let mut impact = BTreeMap::<RecordId, u64>::new();
    truth.iter().flatten().for_each(|&record| *impact.entry(record).or_default() += 1);
    let everywhere: Set = impact.iter().filter(|(_, count)| **count == truth.len() as u64).map(|(r, _)| *r).collect();
    assert_eq!(records(ask(Kind::Intersection, None, false).0), everywhere, "{case}");
    assert_eq!(ask(Kind::Unique, None, false).0.unique, Some(truth.len() == 1), "{case}");
    assert_eq!(records(ask(Kind::Union, None, false).0), impact.keys().copied().collect(), "{case}");
    assert_eq!(BTreeMap::from_iter(ask(Kind::Impact, None, false).0.records), impact, "{case}");
    for size in [1, 2] {
        let small = truth.iter().filter(|set| set.len() <= size).cloned().collect();
        assert_eq!(sets(&ask(Kind::All, Some(size), false).1), small, "{case}");
    }
    for verify in [false, true] {
        assert_eq!(sets(&ask(Kind::All, None, verify).1), truth, "{case}");
    }
}

/// Two sources with equal records, then operators of every sort that read any earlier datasets.
fn random_graph(random: &mut Rng, specs: bool, partitions: bool) -> (Model, DatasetId) {
    let mut model = Model::default();
    model.jobs = random.usize(1..4);
    let mut datasets =
        vec![model.source((0..6).map(|_| random.u32(..6))), model.source((0..3).map(|_| random.u32(10..13)))];
    for level in 2..random.u32(4..8) {
        let mut inputs = vec![datasets[datasets.len() - 1], datasets[random.usize(..datasets.len())]];
        inputs.dedup();
        let seen: Vec<u32> = inputs.iter().flat_map(|&input| model.values(input)).collect();
        let output = |random: &mut Rng| 10 * level + random.u32(..3);
        let declares = specs && random.bool();
        let mut operator = if random.u8(..3) == 0 {
            let mut table: HashMap<u32, Vec<u32>> = HashMap::new();
            for &value in &seen {
                table.entry(value).or_insert_with(|| (0..random.u8(..3)).map(|_| output(random)).collect());
            }
            let method = declares.then(|| if random.bool() { Method::Exact } else { Method::Io });
            Operator::map(&inputs, table, method)
        } else {
            let size = |random: &mut Rng| if random.u8(..20) == 0 { 0 } else { random.usize(1..4) };
            let rules = (0..6).map(|_| (output(random), (size(random), random.fork())));
            let rules = rules.map(|(output, (size, mut random))| (output, random.choose_multiple(seen.clone(), size)));
            let rules: Vec<_> = rules.collect();
            let constant = rules.iter().any(|(_, needs)| needs.is_empty());
            let operator = Operator::rules(&inputs, rules, random.bool(), declares);
            if constant {
                datasets.push(model.add(operator));
                continue;
            }
            operator
        };
        if partitions {
            operator.partitions = [1, 2, 11][random.usize(..3)];
        }
        // A wrong property must not change the answer.
        operator.traits.per_record = random.u8(..4) == 0;
        datasets.push(model.add(operator));
    }
    (model, datasets[datasets.len() - 1])
}

fn check_random_graphs(specs: bool, partitions: bool) {
    let seeds = std::env::var("PROBER_TEST_SEEDS").map_or(150, |seeds| seeds.parse().unwrap());
    let mut checked = 0;
    for seed in 0..seeds {
        let mut random = Rng::with_seed(seed);
        let (mut model, last) = random_graph(&mut random, specs, partitions);
        if let Some(value) = random.choice(model.values(last)) {
            check_every_kind(&mut model, last, value, &format!("seed {seed}"));
            checked += 1;
        }
    }
    assert!(checked > seeds / 4);
}

#[test]
fn random_graphs_by_replay() {
    check_random_graphs(false, false);
}

#[test]
fn random_graphs_with_mixed_specs() {
    check_random_graphs(true, false);
}

#[test]
fn random_graphs_with_partitions() {
    check_random_graphs(true, true);
}

/// Whatever the operators do and whenever the budget ends, a set that is given yields the target.
#[test]
fn sets_reproduce_under_erratic_operators_and_any_budget() {
    let erratic: [Function; 4] = [
        |records| vec![100 + records.len() as u32],
        |records| records.iter().copied().take(2).collect(),
        |records| records.chunk_by(u32::eq).map(|run| 100 * run.len() as u32 + run[0]).collect(),
        |records| records.iter().copied().filter(|record| !records.contains(&(record + 1))).collect(),
    ];
    for seed in 0..600 {
        let mut random = Rng::with_seed(seed);
        let (mut model, last) = random_graph(&mut random, false, false);
        let mut last = model.add(Operator::new(&[last], erratic[random.usize(..4)]));
        if random.bool() {
            last = model.add(Operator::new(&[last], erratic[random.usize(..4)]));
        }
        let Some(value) = random.choice(model.values(last)) else { continue };
        model.budget = random.bool().then(|| random.u64(..60));
        let kind = if random.bool() { Kind::Any(1) } else { Kind::All };
        let (answer, explanations, findings) = model.ask(&Question::new(model.target(last, value), kind));
        let case = format!("seed {seed}: {kind:?} gave {answer:?} with {findings:?}");
        for explanation in &explanations {
            let set: Set = explanation.records.iter().copied().collect();
            assert!(model.simulate(last, &set).contains(&value), "{case}: {set:?}");
            for record in set.iter().filter(|_| explanation.minimal || answer.complete) {
                assert!(!model.simulate(last, &(&set - &Set::from([*record]))).contains(&value), "{case}: {set:?}");
            }
        }
        assert!(model.budget.is_some() || !explanations.is_empty(), "seed {seed}");
    }
}

const X: u32 = 20;
const Y: u32 = 21;
const Z: u32 = 22;
const R: u32 = 30;

fn map(inputs: &[DatasetId], table: &[(u32, &[u32])]) -> Operator {
    Operator::map(inputs, table.iter().map(|(input, outputs)| (*input, outputs.to_vec())).collect(), None)
}

fn rules(inputs: &[DatasetId], rules: &[(u32, &[u32])]) -> Operator {
    Operator::rules(inputs, rules.iter().map(|(output, needs)| (*output, needs.to_vec())).collect(), true, false)
}

fn expect(model: &mut Model, dataset: DatasetId, value: u32, truth: &[&[u64]]) {
    assert_eq!(model.truth(dataset, value), of(DatasetId(0), truth));
    check_every_kind(model, dataset, value, "a counter-example to the paper");
}

#[test]
fn alternatives_are_kept_through_one_to_one_operators() {
    let mut model = Model::default();
    let source = model.source([1, 2]);
    let one = model.add(map(&[source], &[(1, &[X]), (2, &[X])]));
    let two = model.add(map(&[one], &[(X, &[R])]));
    expect(&mut model, one, X, &[&[1], &[2]]);
    expect(&mut model, two, R, &[&[1], &[2]]);
}

#[test]
fn composed_sets_are_minimised() {
    let mut model = Model::default();
    let source = model.source([1, 2]);
    let one = model.add(map(&[source], &[(1, &[X, Y]), (2, &[Z])]));
    let two = model.add(rules(&[one], &[(R, &[X, Z]), (R, &[X, Y])]));
    expect(&mut model, two, R, &[&[1]]);
}

#[test]
fn a_diamond_shares_its_sources() {
    let mut model = Model::default();
    let source = model.source([1, 2]);
    let left = model.add(rules(&[source], &[(X, &[1]), (X, &[2])]));
    let right = model.add(map(&[source], &[(2, &[Y])]));
    let both = model.add(rules(&[left, right], &[(R, &[X, Y])]));
    expect(&mut model, both, R, &[&[2]]);
}

#[test]
fn an_output_may_need_no_input() {
    let mut model = Model::default();
    let source = model.source([1, 2]);
    let report = model.add(Operator::new(&[source], |records| [&[R], records].concat()));
    expect(&mut model, report, R, &[&[]]);
}

#[test]
fn vertex_covers_are_enumerated() {
    let mut model = Model::default();
    let source = model.source(0..4);
    let covers = |nodes: &[u32]| (0..4).all(|node| nodes.contains(&node) || nodes.contains(&((node + 1) % 4)));
    let cover = model.add(Operator::new(&[source], move |nodes| Vec::from_iter(covers(nodes).then_some(R))));
    expect(&mut model, cover, R, &[&[1, 3], &[2, 4]]);
}

#[test]
fn a_sum_that_cancels_is_noticed() {
    let mut model = Model::default();
    let source = model.source([1005, 1003, 997]);
    let total = |records: &[u32]| vec![records.iter().fold(2000, |sum, record| sum + record - 1000)];
    let sum = model.add(Operator::new(&[source], total));
    let (answer, explanations, findings) = model.ask(&Question::new(model.target(sum, 2005), Kind::Any(1)));
    assert_eq!((sets(&explanations), notes(&findings)), (of(source, &[&[1]]), vec![Note::NonMonotonic]));
    assert!(answer.complete);
}

#[test]
fn a_condition_reaches_through_an_upstream_aggregate() {
    let mut model = Model::default();
    let source = model.source((1..=500).map(|position| if position == 37 { 999_999 } else { 1000 + position }));
    let mean = model
        .add(Operator::new(&[source], |all| Vec::from_iter(all.iter().sum::<u32>().checked_div(all.len() as u32))));
    let copy = model.add(Operator::new(&[mean], <[u32]>::to_vec));
    model.condition = Some(|mean| mean > 2000);
    let mut question = Question::new(model.target(copy, model.values(copy)[0]), Kind::Any(1));
    question.by_condition = true;
    assert_eq!(sets(&model.ask(&question).1), of(source, &[&[37]]));
    assert!(model.executions < 60, "{} executions", model.executions);
}

#[test]
fn verifying_catches_a_spec_that_lies() {
    let mut model = Model::default();
    let source = model.source([1, 2, 3]);
    let mut liar = rules(&[source], &[(R, &[2])]);
    liar.spec = Some((Method::Exact, std::rc::Rc::new(|_, _| vec![vec![0]])));
    let liar = model.add(liar);
    let mut question = Question::new(model.target(liar, R), Kind::Any(1));
    assert_eq!((sets(&model.ask(&question).1), model.executions), (of(source, &[&[1]]), 0));
    question.verify = true;
    let (_, explanations, findings) = model.ask(&question);
    assert_eq!(sets(&explanations), of(source, &[&[2]]));
    assert!(matches!(notes(&findings)[..], [Note::BadSpec(_)]));
}

#[test]
fn disjoint_pairs_through_a_join_cost_no_exponential_proof() {
    let mut model = Model::default();
    let source = model.source(1000..1060);
    let pairs = (0..30).map(|pair| (2000 + pair, vec![1000 + 2 * pair, 1001 + 2 * pair])).collect();
    let join = model.add(Operator::rules(&[source], pairs, false, false));
    let any = model.add(Operator::new(&[join], |records| Vec::from_iter(records.first().map(|_| R))));
    let (answer, ..) = model.ask(&Question::new(model.target(any, R), Kind::All));
    assert_eq!((answer.sets, answer.complete), (30, true));
    assert!(model.executions < 1000, "{} executions", model.executions);
}

#[test]
fn a_union_needs_no_enumeration_of_a_product() {
    let mut model = Model::default();
    let source = model.source(1000..1060);
    let groups = model.add(Operator::map(
        &[source],
        (1000..1060).map(|v| (v, vec![2000 + v % 6])).collect(),
        Some(Method::Exact),
    ));
    let all = model
        .add(Operator::new(&[groups], |seen| Vec::from_iter((2000..2006).all(|v| seen.contains(&v)).then_some(R))));
    let distinct = model.add(Operator::rules(&[groups], (2000..2006).map(|v| (v, vec![v])).collect(), true, true));
    let product = model.add(Operator::rules(&[distinct], vec![(R, (2000..2006).collect())], true, true));
    let (answer, ..) = model.ask(&Question::new(model.target(product, R), Kind::Union));
    assert_eq!((answer.records.len(), answer.complete, model.executions), (60, true, 0));
    let (answer, ..) = model.ask(&Question::new(model.target(all, R), Kind::Intersection));
    assert_eq!((answer.records.len(), answer.complete), (0, true));
}

#[test]
fn a_count_of_many_records_is_explained_in_few_executions() {
    let mut model = Model::default();
    let source = model.source(0..1000);
    let kept = model.add(Operator::new(&[source], |all| all.iter().copied().filter(|v| v % 5 > 0).collect()));
    let shifted = model.add(Operator::new(&[kept], |all| all.iter().map(|v| v + 1000).collect()));
    let count = model.add(Operator::new(&[shifted], |all| vec![5000 + all.len() as u32]));
    let (answer, explanations, findings) = model.ask(&Question::new(model.target(count, 5800), Kind::Any(1)));
    let expected: Vec<u64> = (1..=1000).filter(|position| position % 5 != 1).collect();
    assert_eq!((sets(&explanations), answer.complete, answer.minimal), (of(source, &[&expected]), true, false));
    assert_eq!(notes(&findings), [Note::NonMonotonic, Note::LargeSet]);
    // The count itself takes about one execution for each record; the two operators before it take hardly any.
    assert!(model.executions < 1100, "{} executions", model.executions);
}

#[test]
fn an_enumeration_that_cannot_be_proved_complete_says_why() {
    let mut model = Model::default();
    let source = model.source(1000..1026);
    let pairs = (0..13).map(|pair| (R, vec![1000 + 2 * pair, 1001 + 2 * pair])).collect();
    let any = model.add(Operator::rules(&[source], pairs, true, false));
    let (answer, _, findings) = model.ask(&Question::new(model.target(any, R), Kind::All));
    assert_eq!((answer.sets, answer.complete, notes(&findings)), (13, false, vec![Note::ManySets]));
}

#[test]
fn a_size_bound_prunes_large_sets() {
    let mut model = Model::default();
    let source = model.source(1000..1100);
    let half = model
        .add(Operator::new(&[source], |all| Vec::from_iter((all.len() >= 50 || all.contains(&1000)).then_some(R))));
    let mut question = Question::new(model.target(half, R), Kind::All);
    question.max_size = Some(2);
    let (answer, explanations, _) = model.ask(&question);
    assert_eq!((sets(&explanations), answer.complete), (of(source, &[&[1]]), true));
}

#[test]
fn tracing_agrees_with_running_without_the_record() {
    for seed in 0..200 {
        let mut random = Rng::with_seed(seed);
        let (mut model, last) = random_graph(&mut random, true, seed % 2 == 0);
        let record = random.choice(model.sources()).unwrap();
        let trace = Inquiry::new(&mut model).trace(record).unwrap();
        assert!(trace.complete);
        for dataset in (2..=last.0).map(DatasetId) {
            let mut expected = model.simulate(dataset, &model.sources().into_iter().filter(|&r| r != record).collect());
            let kept =
                (1..).zip(model.values(dataset)).filter(|(at, _)| !trace.lost.contains(&RecordId::new(dataset, *at)));
            let mut kept: Vec<u32> = kept.map(|(_, value)| value).collect();
            kept.sort_unstable();
            expected.sort_unstable();
            assert_eq!(kept, expected, "seed {seed}");
        }
    }
}

#[test]
fn why_not_finds_what_blocks_and_else_what_is_nearest() {
    let mut model = Model::default();
    let (names, banned) = (model.source(100..150), model.source(210..230));
    let allowed =
        |all: &[u32]| all.iter().copied().filter(|name| *name < 200 && !all.contains(&(name + 100))).collect();
    let allowed = model.add(Operator::new(&[names, banned], allowed));
    let large = model.add(Operator::new(&[names], |all| all.iter().copied().filter(|name| *name > 120).collect()));
    model.condition = Some(|name| name == 117);
    let blockers = Inquiry::new(&mut model).why_not(allowed, b"v117").unwrap();
    assert_eq!((blockers.sets, blockers.complete), (vec![vec![RecordId::new(banned, 8)]], true));
    let blockers = Inquiry::new(&mut model).why_not(large, b"v117").unwrap();
    assert_eq!((blockers.sets.len(), blockers.nearest[0].0, blockers.complete), (0, RecordId::new(names, 18), true));
}

#[test]
fn why_not_finds_blockers_that_no_word_points_to() {
    for noise in [3, 40] {
        let mut model = Model::default();
        let source = model.source([1001, 1001, 1002, 1001].into_iter().chain(2000..2000 + noise));
        let loyal = |all: &[u32]| all.iter().filter(|&&v| v == 1001).count() == 3 && !all.contains(&1002);
        let loyal = model.add(Operator::new(&[source], move |all| Vec::from_iter(loyal(all).then_some(R))));
        model.condition = Some(|output| output == R);
        assert_eq!(Inquiry::new(&mut model).why_not(loyal, b"").unwrap().sets, [[RecordId::new(source, 3)]]);
    }
}

#[test]
fn profiles_give_the_narrowest_shape() {
    let cases: [(Function, Shape, bool); 6] = [
        (|all| all.iter().map(|v| v + 1).collect(), Shape::OneToOne, true),
        (|all| all.iter().copied().filter(|v| *v == 1007).collect(), Shape::OneToOne, true),
        (|all| all.iter().flat_map(|v| [*v, 0]).collect(), Shape::OneToMany, true),
        (|all| all.iter().map(|v| v % 50).collect::<BTreeSet<_>>().into_iter().collect(), Shape::ManyToOne, true),
        (|all| vec![all.len() as u32], Shape::ManyToOne, false),
        (|all| all.iter().flat_map(|a| all.iter().map(move |b| a * 10_000 + b)).collect(), Shape::Arbitrary, true),
    ];
    for (case, (function, shape, monotonic)) in cases.into_iter().enumerate() {
        let mut model = Model::default();
        let source = model.source(1000..1100);
        let operator = model.add(Operator::new(&[source], function));
        let profile = Inquiry::new(&mut model).profile(operator).unwrap();
        assert_eq!(
            (profile.shape, profile.monotonic, profile.deterministic),
            (shape, Some(monotonic), Some(true)),
            "{case}"
        );
        assert_eq!(profile.refutations.iter().any(|found| found.property == Property::Monotonic), !monotonic);
    }
}

#[test]
fn an_index_makes_questions_about_a_join_cheap() {
    let mut model = Model::default();
    let source = model.source(1000..1400);
    let pairs = |all: &[u32]| all.iter().filter(|&&v| v < 1200 && all.contains(&(v + 200))).map(|v| v + 1000).collect();
    let join = model.add(Operator::new(&[source], pairs));
    let indexed = Inquiry::new(&mut model).index(join).unwrap();
    assert_eq!((indexed.outputs, indexed.attributed, indexed.complete), (200, 200, true));
    model.attributions.extend(indexed.attributions.into_iter().map(|(at, attribution)| (at, attribution.into())));
    model.executions = 0;
    let (_, explanations, _) = model.ask(&Question::new(model.target(join, 2017), Kind::Any(1)));
    assert_eq!((sets(&explanations), model.executions), (of(source, &[&[18, 218]]), 4));
}
