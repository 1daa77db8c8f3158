//! `prober diff` and the `Diff` call, on real runs.

mod stored;

use std::collections::BTreeMap;

use prober_proto::v1::{self, diff_response::Event, provenance_service_client::ProvenanceServiceClient};
use prober_tests::{
    Collector, Scratch,
    sender::{Sender, block, open},
    warnings,
};
use serde_json::{Value, json};
use stored::Site;

/// Runs `old` and `new` of a pipeline with the source `src`, with a script in between.
fn two_runs(file: &str, [old, new]: [&str; 2], operators: &str, between: &str) -> Scratch {
    let here = Scratch::new();
    here.write("pipeline.toml", format!("name = 'p'\nsources.src.path = '{file}'\n{operators}"));
    here.write(file, old);
    here.write("next", new);
    here.sh(&format!("prober run --run old && mv next {file} && {{ {between}; prober run --run new || true; }}"));
    here
}

const COPY: &str = "operators.copy = { inputs = ['src'], command = 'cat' }\n";

/// By dataset.
fn overview(here: &Scratch) -> Value {
    let lines = here.json("prober diff old new --json");
    Value::Object(lines.into_iter().map(|line| (line["dataset"].as_str().unwrap().into(), line)).collect())
}

/// The datasets for which a field is true.
fn with<'a>(overview: &'a Value, field: &str) -> Vec<&'a str> {
    overview.as_object().unwrap().iter().filter(|(_, it)| it[field] == true).map(|(name, _)| name.as_str()).collect()
}

/// Each change of `src` as "-2", "+3" or, for an edit, "2>3".
fn listed(here: &Scratch) -> String {
    let records = here.json("prober diff old new src --json").into_iter().filter(|it| it["edited_to"].is_null());
    let words = records.map(|it| match (it["change"].as_str(), it["edited_from"].as_u64()) {
        (_, Some(old)) => format!("{old}>{}", it["position"]),
        (Some("added"), _) => format!("+{}", it["position"]),
        _ => format!("-{}", it["position"]),
    });
    Vec::from_iter(words).join(" ")
}

#[test]
fn an_edit_is_shown_as_its_fields() {
    let old = r#"{"id": 1, "n": 1.0, "at": 5}
        {"id": 2, "name": "x", "to": {"city": "Oslo", "at": 1, "zip": 9007199254740993}, "gone": null}"#;
    let new = r#"{"id": 2, "name": "x", "to": {"city": "Oslo", "at": 2, "zip": 9007199254740992}, "\u001b[1m": []}
        {"at": 6, "n": 1, "id": 1}"#;
    let here = two_runs("src.jsonl", [old, new], &COPY.replace(" }", ", ignore = ['at', 'to.at'] }"), ":");
    let [removed, added] = &here.json("prober diff old new copy --json")[..] else { panic!("one edit") };
    let place = |it: &Value| json!([it["change"], it["run"], it["position"], it["edited_to"], it["edited_from"]]);
    assert_eq!(
        [place(removed), place(added)],
        [json!(["removed", "old", 2, 1, null]), json!(["added", "new", 1, null, 2])]
    );
    let zip = json!({"field": "to.zip", "old": 9007199254740993u64, "new": 9007199254740992u64});
    assert_eq!(added["fields"], json!([zip, {"field": "\u{1b}[1m", "new": []}, {"field": "gone", "old": null}]));
    let shown = here.sh("prober diff old new copy");
    assert!(shown.contains("to.zip: 9007199254740993 → 9007199254740992") && !shown.contains('\u{1b}'), "{shown}");
}

#[test]
fn removed_and_added_records_are_paired_by_key_or_by_place() {
    for (file, old, new, expected) in [
        // The count changes and the word stays, although both differ in every line.
        ("src.txt", "5 apple\n4 pear\n3 fig\n", "6 pear\n5 plum\n4 apple\n3 fig\n", "2>1 +2 1>3"),
        ("src.csv", "id,on\n1,y\n2,y\n3,y\n", "id,on\n2,y\n3,n\n9,y\n", "-1 3>2 +3"),
        ("src.txt", "a b c\na b c\na b c\n", "a b c\na x b c\na b c\n", "2>2"),
        ("src.txt", "a b\nc d\n", "a b\ne f\n", "-2 +2"),
        ("src.txt", "41\n", "42\n", "1>1"),
    ] {
        assert_eq!(listed(&two_runs(file, [old, new], COPY, ":")), expected, "{new}");
    }
    let rows = ["n,id\n1,a\n2,b\n", "n,id\n1,b\n2,c\n"];
    let key = COPY.replace(" }", ", foreign_keys = [{ field = 'id', references = 'src.id' }] }");
    assert_eq!(listed(&two_runs("src.csv", rows, &key, ":")), "-1 2>1 +2");
}

#[test]
fn the_runs_part_where_the_input_was_the_same() {
    let operators = format!(
        "{COPY}operators.script = {{ inputs = ['copy'], command = 'sh step.sh' }}
        operators.after = {{ inputs = ['script'], command = 'cat' }}
        operators.harmless = {{ inputs = ['src'], command = 'sort -u' }}
        operators.mode = {{ inputs = ['src'], command = 'cat; echo $MODE' }}
        operators.outside = {{ inputs = ['src'], command = 'cat; test -e later || echo early' }}
        operators.dropped = {{ inputs = ['src'], command = 'cat' }}"
    );
    let here = Scratch::new();
    here.write("pipeline.toml", format!("name = 'p'\nsources.src.path = 'src.txt'\n{operators}"));
    here.sh("seq 3 >src.txt; echo cat >step.sh; MODE=a prober run --run old
        echo 'tr 2 x' >step.sh; sed -i 's/sort -u/sort/; s/dropped/fresh/' pipeline.toml; touch later
        MODE=b prober run --run new");
    let all = overview(&here);
    assert_eq!(with(&all, "operator_changed"), ["harmless", "mode", "script"]);
    assert_eq!(with(&all, "parts_here"), ["fresh", "mode", "outside", "script", "dropped"]);
    assert_eq!((&all["mode"]["variables"], with(&all, "complete").len()), (&json!(["MODE"]), 9));
    let counts = |name: &str| json!(["old_records", "added", "removed"].map(|field| &all[name][field]));
    assert_eq!(["after", "fresh", "dropped"].map(counts), [json!([3, 1, 1]), json!([null, 3, 0]), json!([3, 0, 3])]);
    assert_eq!(here.json("prober diff old new dropped --json").len(), 3);
    assert!(here.sh("prober diff old new").contains("outside wrote something else from the same input and command"));
    assert!(here.sh("prober diff new new").contains("Both runs have the same records"));
    for (words, cause) in [("absent new", "no run \"absent\""), ("old new absent", "no dataset \"absent\"")] {
        let output = here.try_sh(&format!("prober diff {words}"));
        assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains(cause), "{words}");
    }
}

#[test]
fn another_order_or_header_is_a_difference() {
    let head = "operators.first = { inputs = ['src'], command = 'head -n 1' }";
    let all = overview(&two_runs("src.txt", ["a\nb\n", "b\na\n"], head, ":"));
    assert_eq!((with(&all, "reordered"), with(&all, "parts_here")), (vec!["src"], vec!["src"]));
    assert_eq!((&all["src"]["added"], &all["first"]["added"]), (&json!(0), &json!(1)));
    let all = overview(&two_runs("src.csv", ["a,b\n1,2\n", "b,a\n1,2\n"], COPY, ":"));
    assert_eq!((with(&all, "header_changed"), with(&all, "parts_here")), (vec!["src"], vec!["src"]));
}

#[test]
fn a_failed_run_is_never_called_the_same() {
    let operators = "operators.op = { inputs = ['src'], command = 'cat; test ! -e broken || exit 3' }";
    let here = two_runs("src.txt", ["a\n", "a\n"], operators, "touch broken");
    let all = overview(&here);
    assert_eq!((with(&all, "complete"), warnings(&all["op"])), (vec!["src"], vec!["unfinished"]));
    let shown = here.sh("prober diff old new; prober diff old new op");
    assert!(!shown.contains("the same") && shown.matches("INCOMPLETE").count() == 2, "{shown}");
}

#[test]
fn only_the_attempts_that_count_are_compared_and_in_no_order() {
    let site = Site::new();
    site.sh("part() { seq $3 $4 | PROBER_RUN=$1 wrap op --input in --partition $2 -- sh -c \"cat; exit ${5:-0}\"; }
        part old a 1 2; part old b 3 4
        part new b 7 9 3; part new b 3 4; part new a 1 2
        part short a 1 2; part short b 3 4; part short c 5 6 3; true");
    let op = |run: &str| {
        let lines = site.sh(&format!("ask diff old {run}"));
        let op: Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
        json!(["added", "removed", "reordered", "complete"].map(|field| &op[field]))
    };
    assert_eq!([op("new"), op("short")], [json!([0, 0, false, true]), json!([0, 0, false, false])]);
}

async fn ask(collector: &Collector, request: v1::DiffRequest) -> Vec<Event> {
    let (mut client, mut events) = (ProvenanceServiceClient::new(collector.connect().await), Vec::new());
    let mut stream = client.diff(request).await.unwrap().into_inner();
    while let Some(response) = stream.message().await.unwrap() {
        events.extend(response.event.filter(|event| !matches!(event, Event::Progress(_))));
    }
    events
}

fn request(pipeline: &str) -> v1::DiffRequest {
    let run = Some(v1::RunRef { pipeline: pipeline.into(), run: "new".into() });
    v1::DiffRequest { run, since: "old".into(), dataset: "src".into(), ..Default::default() }
}

fn changes(events: &[Event]) -> Vec<v1::RecordDiff> {
    let messages = events.iter().filter_map(|event| if let Event::Changes(it) = event { Some(it) } else { None });
    messages.flat_map(|message| message.changes.clone()).collect()
}

#[tokio::test]
async fn a_gap_or_an_open_capture_makes_it_incomplete() {
    let collector = Collector::start(&[]);
    let mut old = Sender::open(collector.connect().await, open("p", "old", "src", &[])).await.unwrap();
    old.blocks([block(0, 1, ["a"]), block(0, 3, ["c"])]).await.unwrap();
    old.end().await.unwrap();
    let mut new = Sender::open(collector.connect().await, open("p", "new", "src", &[])).await.unwrap();
    new.blocks([block(0, 1, ["a", "b", "c"])]).await.unwrap();
    let events = ask(&collector, v1::DiffRequest { dataset: String::new(), ..request("p") }).await;
    let [Event::Dataset(src), Event::Summary(summary)] = &events[..] else { panic!("{events:?}") };
    assert_eq!(Vec::from_iter(src.warnings.iter().map(|it| it.code.as_str())), ["gap", "unfinished"]);
    assert!(src.added == 1 && !src.parts_here && !src.complete && !summary.basis.as_ref().unwrap().complete);
}

#[tokio::test]
async fn every_change_is_listed_once_and_agrees_with_brute_force() {
    let collector = Collector::start(&[]);
    for seed in 0..40 {
        let (pipeline, random) = (format!("p{seed}"), &mut fastrand::Rng::with_seed(seed));
        let keys = [3, 500][random.usize(..2)];
        let some_row = |random: &mut fastrand::Rng| (random.u32(..keys), random.u32(..2));
        let old = Vec::from_iter((0..random.usize(..60)).map(|_| some_row(random)));
        let mut new = old.clone();
        for _ in 0..random.usize(..15) {
            let taken = (!new.is_empty() && random.bool()).then(|| new.remove(random.usize(..new.len())));
            let put = [None, taken, taken.map(|(key, _)| (key, 7)), Some(some_row(random))][random.usize(..4)];
            put.into_iter().for_each(|row| new.insert(random.usize(..=new.len()), row));
        }
        let mut surplus = BTreeMap::<_, i64>::new();
        for (run, rows, sign) in [("old", &old, -1), ("new", &new, 1)] {
            rows.iter().for_each(|&row| *surplus.entry(row).or_default() += sign);
            // Every other pair of runs spells its equal records in two ways.
            let blank = if sign > 0 && seed % 2 == 0 { " " } else { "" };
            let text = |(key, value): &(u32, u32)| format!(r#"{{"key":{blank}{key},"value":{value}}}"#);
            let blocks =
                (1..).step_by(5).zip(rows.chunks(5)).map(|(first, rows)| block(0, first, rows.iter().map(text)));
            let mut sender = Sender::open(collector.connect().await, open(&pipeline, run, "src", &[])).await.unwrap();
            sender.blocks(blocks).await.unwrap();
            sender.end().await.unwrap();
        }
        let events = ask(&collector, request(&pipeline)).await;
        let Event::Dataset(src) = &events[0] else { panic!("{events:?}") };
        let total = |sign: i64| surplus.values().map(|copies| (copies * sign).max(0) as u64).sum::<u64>();
        assert_eq!((src.added, src.removed), (total(1), total(-1)), "seed {seed}");
        assert_eq!(src.reordered, total(1) + total(-1) == 0 && old != new, "seed {seed}");

        let (all, mut named) = (changes(&events), std::collections::BTreeSet::new());
        for change in &all {
            for (record, rows, sign) in [(&change.removed, &old, -1), (&change.added, &new, 1)] {
                let Some(position) = record.as_ref().map(|it| it.r#ref.as_ref().unwrap().position) else { continue };
                assert!(named.insert((sign, position)), "seed {seed}");
                *surplus.get_mut(&rows[position as usize - 1]).unwrap() -= sign;
            }
            assert_eq!(change.fields.is_empty(), change.removed.is_none() || change.added.is_none(), "seed {seed}");
        }
        assert!(surplus.values().all(|&copies| copies == 0), "seed {seed}");
        assert_eq!(named.len() as u64, src.added + src.removed, "seed {seed}");
        let page = ask(&collector, v1::DiffRequest { offset: 1, limit: Some(2), ..request(&pipeline) }).await;
        assert_eq!(changes(&page), Vec::from_iter(all.into_iter().skip(1).take(2)), "seed {seed}");
    }
}
