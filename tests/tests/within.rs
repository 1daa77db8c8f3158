//! `--within`: the parts of a set's records that are needed, in each format and through whole pipelines.

use prober_tests::{Scratch, chain, executions, ids, warnings, why};
use serde_json::{Value, json};

/// Each record's parts, as `field=text`, with a `?` after one that is unproven.
fn parts(answer: &Value) -> Vec<String> {
    let part = |part: &Value| {
        let (field, mark) =
            (part["field"].as_str().unwrap_or_default(), if part["unproven"] == true { "?" } else { "" });
        format!("{field}={}{mark}", part["text"].as_str().unwrap())
    };
    let of = |record: &Value| Vec::from_iter(record["parts"].as_array().into_iter().flatten().map(part)).join(" | ");
    answer["sets"][0].as_array().unwrap().iter().map(of).collect()
}

fn pipeline(files: &[(&str, &str)], toml: &str) -> Scratch {
    let here = Scratch::new();
    files.iter().for_each(|(name, contents)| here.write(name, contents));
    here.write("pipeline.toml", format!("name = 'p'\n{toml}"));
    here.sh("prober run");
    here
}

const TEXT: &str = "Find an office near you. É😀 is no name.\n\nUse the locator Find a recruiter. The end.";

fn tagger() -> Scratch {
    let page = |text: &str| json!({"id": 4, "lang": "en", "title": "Find", "text": text}).to_string();
    let toml = r#"sources.pages.path = 'pages.jsonl'
        operators.english = { inputs = ['pages'], command = '''jq -c 'select(.lang == "en") | {id, text}' ''' }
        operators.names = { inputs = ['english'], command = '''jq -r '.text | scan("locator ([A-Z][a-z]+)")[]' ''' }"#;
    pipeline(&[("pages.jsonl", &format!("{}\n{}\n", page("Find nothing."), page(TEXT)))], toml)
}

#[test]
fn the_words_are_found_through_the_pipeline_and_not_where_a_guess_would_put_them() {
    let here = tagger();
    let answer = why(&here, "names:1 --within");
    let words = json!({"field": "text", "start": 49, "end": 61, "text": "locator Find"});
    assert_eq!(answer["sets"][0][0]["parts"], json!([{"field": "lang", "text": "en"}, words]));
    assert_eq!(answer["sets"][0][0]["reduced"], json!({"id": 0, "lang": "en", "title": "", "text": "locator Find"}));
    assert_eq!(json!([answer["complete"], answer["minimal"], answer["warnings"]]), json!([true, true, []]));
    for (grain, text) in [
        ("fields", TEXT),
        ("paragraphs", "Use the locator Find a recruiter. The end."),
        ("sentences", "Use the locator Find a recruiter."),
    ] {
        assert_eq!(parts(&why(&here, &format!("names:1 --within={grain}"))), [format!("lang=en | text={text}")]);
    }
    let shown = here.sh("prober why names:1 --within");
    assert!(shown.contains("Use the ⟦locator Find⟧ a recruiter") && shown.contains("shown by execution"), "{shown}");
    assert!(!here.sh("prober why names:1").contains('⟦'));
}

#[test]
fn a_reproduction_has_the_reduced_records_and_gives_the_target() {
    let here = tagger();
    assert_eq!(here.sh("prober export names:1 --within --repro bug; cd bug; prober run"), "Find\n");
    assert_eq!(
        here.read("bug/sources/pages.jsonl"),
        "{\"id\":0,\"lang\":\"en\",\"title\":\"\",\"text\":\"locator Find\"}\n"
    );
}

#[test]
fn items_of_lists_and_tags_are_parts() {
    let order = r#"echo '{"tags":["a","rush","b"],"items":[{"n":"tea","q":1},{"n":"milk","q":-2},{"n":"jam","q":3}]}'"#;
    let here = chain(order, &[("op", r#"jq -r 'select(.tags | index("rush")) | .items[] | select(.q < 0).n'"#, "")]);
    assert_eq!(parts(&why(&here, "op:1 --within")), ["tags[1]=rush | items[1].n=milk | items[1].q=-2"]);

    let page = r#"echo '<div id="a"><p>One two</p><b lang="en" class="tel">555 0100</b><i>three</i></div>'"#;
    let here = chain(page, &[("op", r#"sed -n 's/.*class="tel">\([0-9]*\).*/\1/p'"#, "")]);
    assert_eq!(why(&here, "op:1 --within")["sets"][0][0]["reduced"], r#"<b class="tel">555 </b>"#);
}

#[test]
fn the_words_of_a_line_keep_their_places() {
    let here = chain("printf 'ann GET /a 200 12\\nbob GET /b 503 7\\n'", &[("op", "awk '$4 > 499 { print $3 }'", "")]);
    let record = &why(&here, "op:1 --within")["sets"][0][0];
    assert_eq!(record["parts"], json!([{"start": 8, "end": 14, "text": "/b 503"}]));
    assert_eq!(record["reduced"], "- - /b 503 0");
}

#[test]
fn rows_stay_valid_and_a_join_keeps_its_keys() {
    let orders = "id;who;note;total\r\n1;7;\"late;\r\nvery \"\"urgent\"\" now\";2.5\r\n2;8;calm;4\r\n";
    let people = "who,name,born\n7,Ann,1990-02-03\n8,Bob,1991-02-03\n";
    let script = r#"
import csv, datetime, os
read = lambda name, **how: list(csv.DictReader(open(os.environ[name], newline=""), strict=True, **how))
people = {row["who"]: row for row in read("PROBER_IN_PEOPLE") if datetime.date.fromisoformat(row["born"])}
for order in read("PROBER_IN_ORDERS", delimiter=";"):
    if float(order["total"]) >= 0 and "urgent" in order["note"] and order["who"] in people:
        print(people[order["who"]]["name"])"#;
    let toml = "sources.orders.path = 'orders.csv'\nsources.people.path = 'people.csv'
        operators.op = { inputs = ['orders', 'people'], command = 'python3 -S op.py' }";
    let answer =
        why(&pipeline(&[("orders.csv", orders), ("people.csv", people), ("op.py", script)], toml), "op:1 --within");
    assert_eq!(
        (parts(&answer), warnings(&answer)),
        (vec!["who=7 | note=\"urgent\"".into(), "who=7 | name=Ann".into()], vec![])
    );
}

#[test]
fn a_declared_key_stays_and_an_empty_value_can_be_the_cause() {
    let rows = r#"printf '{"id":1,"price":3,"s":"a"}\n{"id":2,"price":null,"s":"b"}\n'"#;
    let key = "foreign_keys = [{ field = 'id', references = 'src.id' }]";
    let here = chain(rows, &[("op", "jq -c '{id, free: (.price == null)}'", key)]);
    let answer = why(&here, "op:2 --on free --within");
    assert_eq!(answer["sets"][0][0]["reduced"], json!({"id": 2, "price": null, "s": ""}));
    assert_eq!(parts(&answer), ["price=null"]);
    assert_eq!(parts(&why(&here, "op:2 --within")), ["id=2 | price=null"]);
}

#[test]
fn records_that_must_agree_on_a_field_keep_it() {
    let here = chain(r#"printf '{"a":"x y","b":1}\n{"a":"x z","b":2}\n'"#, &[("op", "jq -c '{k: .a[0:1], b}'", "")]);
    assert_eq!(parts(&why(&here, "op:1 --with op:2 --same k --within")), ["a=x | b=1", "a=x | b=2"]);
}

#[test]
fn the_part_that_makes_an_operator_fail_is_found() {
    let toml = r#"sources.src.path = 'src.jsonl'
        operators.op = { inputs = ['src'], command = '''jq -r .n | awk '/x/ { exit 3 } 1' ''' }"#;
    let here = pipeline(&[("src.jsonl", "{\"a\":\"x\",\"n\":\"1\"}\n")], toml);
    here.sh(r#"echo '{"a":"y z","n":"1x"}' >>src.jsonl; ! prober run"#);
    assert_eq!(parts(&why(&here, "op --fails --within")), ["n=1x"]);
}

#[test]
fn every_set_has_its_own_parts_and_filler_has_none() {
    let here = chain("printf 'a key b\\nc\\nkey d\\n'", &[("op", "grep -o key | uniq", "")]);
    let answer = why(&here, "op:1 --within --kind all");
    let starts = answer["sets"].as_array().unwrap().iter().map(|set| set[0]["parts"][0]["start"].clone());
    assert_eq!(Value::from_iter(starts), json!([2, 0]));
    let here = chain("printf 'a 1\\nb 2\\nc 3\\n'", &[("op", "awk '{ print NR, $1 }'", "")]);
    assert_eq!(parts(&why(&here, "op:3 --within")), ["", "", "=c"]);
}

#[test]
fn a_part_is_never_proven_by_a_crash_a_spent_budget_or_a_specification() {
    let rows = r#"echo '{"a":"x","must":"y"}'"#;
    let here = chain(rows, &[("op", r#"jq -r 'if .must == "" then error else .a end'"#, "")]);
    let answer = why(&here, "op:1 --within");
    assert_eq!((parts(&answer), &answer["minimal"]), (vec!["a=x | must=y?".into()], &json!(false)));
    assert!(warnings(&answer).contains(&"parts_unproven"));

    let here = tagger();
    let full = executions(&why(&here, "names:1 --within --fresh --jobs 1"));
    for budget in (1..full - 4).step_by(3) {
        let answer = why(&here, &format!("names:1 --within --fresh --jobs 1 --max-executions {budget}"));
        assert!(answer["complete"] == false && executions(&answer) <= budget, "{answer}");
        let reduced = &answer["sets"][0][0]["reduced"];
        assert!(reduced.is_null() || reduced["text"].as_str().unwrap().contains("locator Find"), "{answer}");
    }

    let spec = r#"cat; echo '{"output":1,"inputs":{"src":[1]}}' >>"$PROBER_SPEC""#;
    let answer = why(&chain(rows, &[("op", spec, "replay = false")]), "op:1 --within");
    assert_eq!((ids(&answer["sets"][0]), parts(&answer)), (vec!["src:1".into()], vec![String::new()]));
    assert!(answer["complete"] == false && warnings(&answer).contains(&"parts_unproven"));
}

#[test]
fn very_many_parts_are_proven_only_on_request() {
    let here = chain("seq -s ' ' 160", &[("op", "cksum", "")]);
    let (sampled, verified) = (why(&here, "op:1 --within"), why(&here, "op:1 --within --verify"));
    assert!(executions(&sampled) < 60 && warnings(&sampled).contains(&"parts_unproven"), "{sampled}");
    assert_eq!((parts(&verified)[0].contains('?'), &verified["minimal"]), (false, &json!(true)));
}

#[test]
fn the_parts_are_one_of_the_minimal_sets_of_words() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..12 {
        let word = |at: usize| format!("W{at}x{}", [" ", " ", ". ", ".\n\n"][at * 7 % 11 % 4]);
        let count = random.usize(5..60);
        let ways = [(); 2].map(|()| {
            let size = random.usize(1..4);
            let mut way = random.choose_multiple(0..count, size);
            way.sort_unstable();
            way
        });
        let has = |way: &Vec<usize>| Vec::from_iter(way.iter().map(|at| format!("/W{at}x/"))).join(" && ");
        let source = format!("echo '{}'", json!({"text": String::from_iter((0..count).map(word))}));
        let here =
            chain(&source, &[("op", &format!("awk '{} || {} {{ print 1 }}'", has(&ways[0]), has(&ways[1])), "")]);
        let kept = parts(&why(&here, "op:1 --within")).concat();
        let kept = Vec::from_iter((0..count).filter(|at| kept.contains(&format!("W{at}x"))));
        let is_smaller = |way: &Vec<usize>| way.len() < kept.len() && way.iter().all(|at| kept.contains(at));
        assert!(ways.contains(&kept) && !ways.iter().any(is_smaller), "{kept:?} of {ways:?}");
    }
}

#[test]
fn a_question_that_has_no_parts_is_refused_with_the_remedy() {
    let here = tagger();
    for (command, said) in [
        ("why names:1 --within --kind union", "--kind any or --kind all"),
        ("why names:1 --within=letters", "sentences"),
        ("why names:1 --within sentences", "--within=sentences"),
        ("why names:1 --confidence 95", "such as 0.95"),
        ("why names:1 --confidence nan", "such as 0.95"),
        ("export names:1 --within", "--repro"),
    ] {
        let output = here.try_sh(&format!("prober {command}"));
        assert!(
            output.status.code() == Some(2) && String::from_utf8_lossy(&output.stderr).contains(said),
            "{output:?}"
        );
    }
}
