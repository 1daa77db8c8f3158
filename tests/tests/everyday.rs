//! `why --with`, `why --since` and `why-not --from`, on real runs.

mod stored;

use prober_tests::{Collector, Scratch, chain, ids, warnings, why};
use serde_json::{Value, json};
use stored::Site;

/// Gives each `name a b` the number of the last line that it is linked to by `a` or `b`, which changes with the input.
const CLUSTER: &str = r#"awk 'function top(n) { while (n in up) n = up[n]; return n }
    { name[NR] = $1; for (i = 2; i <= 3; i++) { if ($i in first && top(first[$i]) != NR) up[top(first[$i])] = NR; first[$i] = NR } }
    END { for (n = 1; n <= NR; n++) print name[n], top(n) }'"#;
const SUM: &str = "awk '{ sum[$1] += $2 } END { for (key in sum) print key, sum[key] }' | sort";

/// Reads a file that its command does not name, and that is therefore not part of it.
const RATED: &str = "awk -v rate=$(cat $(cat name)) '{ sum += $2 * rate } END { print \"shop1\", sum }'";

fn proven(answer: &Value) -> String {
    assert!(answer["complete"] == true && answer["minimal"] == true, "{answer}");
    ids(&answer["sets"][0]).join(" ")
}

fn refusal(here: &Scratch, command: &str) -> String {
    let output = here.try_sh(&format!("prober {command}"));
    assert!(!output.status.success(), "{command}");
    Vec::from_iter(String::from_utf8_lossy(&output.stderr).split_whitespace()).join(" ")
}

const PEOPLE: &str =
    "seq 80 | awk '{ print \"p\" $1, \"e\" ($1 == 31 ? 12 : $1), \"t\" ($1 == 70 || $1 == 75 ? 31 : $1) }'";

#[test]
fn two_records_are_linked_by_a_chain_whatever_their_cluster_is_called() {
    let as_json = r#"jq -Rc 'split(" ") | {name: .[0], cluster: .[1]}'"#;
    let here = chain(PEOPLE, &[("groups", CLUSTER, ""), ("op", as_json, "")]);
    for question in ["groups:12 --with groups:70 --same 2", "op:12 --with op:70 --same cluster"] {
        let answer = why(&here, question);
        assert_eq!((proven(&answer), &answer["with"]["position"]), ("src:12 src:31 src:70".into(), &json!(70)));
    }
    let shown = here.sh("prober why groups:12 --with groups:70 --same 2");
    assert!(
        ["share 2?", "linked by 3 source records", "groups:12 and groups:70"].iter().all(|it| shown.contains(it)),
        "{shown}"
    );
    for (question, remedy) in [
        ("op:12 --with op:13 --same cluster", "pick two that agree"),
        ("op:12 --with op:12 --same cluster", "another record of op"),
        ("op:12 --with groups:70 --same cluster", "another record of op"),
        ("op:12 --with op:70 --same group", "has no field group: it has name, cluster"),
        ("groups:12 --with groups:70 --same cluster", "the number of a column"),
        ("op:12 --with op --same cluster", "name one record"),
    ] {
        assert!(refusal(&here, &format!("why {question}")).contains(remedy), "{question}");
    }
}

#[test]
fn a_pair_with_namesakes_is_not_told_from_them() {
    let here = chain("printf '%s\\n' 'ann x 1' 'bo x 2' 'ann y 3' 'bo y 4'", &[("op", CLUSTER, "")]);
    let answer = why(&here, "op:3 --with op:4 --same 2");
    assert!(answer["complete"] == false && warnings(&answer).contains(&"route_untold"), "{answer}");
}

#[test]
fn records_that_only_make_a_value_rare_enough_are_filler() {
    let when_rare = "awk '{ name[NR] = $1; city[NR] = $2; count[$2]++ } END { for (n = 1; n <= NR; n++) \
        print name[n], count[city[n]] * 20 <= NR ? city[n] : name[n] }'";
    let here = chain("seq 100 | awk '{ print \"p\" $1, $1 % 45 ? \"c\" $1 : \"oslo\" }'", &[("op", when_rare, "")]);
    let set = why(&here, "op:45 --with op:90 --same 2")["sets"][0].as_array().unwrap().clone();
    let causes = Value::from_iter(set.iter().filter(|record| record["filler"] != true).cloned());
    assert_eq!((set.len(), ids(&causes)), (40, vec!["src:45".to_owned(), "src:90".into()]));
}

#[test]
fn filler_is_found_although_some_unrelated_records_would_not_do() {
    let when_rare = "awk '{ name[NR] = $1; city[NR] = $2; count[$2]++; known += NF > 1 } END { for (n = 1; n <= NR; n++) \
        print name[n], city[n] != \"\" && count[city[n]] * 20 <= known ? city[n] : name[n] }'";
    let people = r#"seq 200 | awk '{ print "p" $1, $1 == 44 || $1 == 91 ? "oslo" : $1 % 7 ? "c" $1 : "" }'"#;
    let set = why(&chain(people, &[("op", when_rare, "")]), "op:44 --with op:91 --same 2")["sets"][0].clone();
    let causes = Value::from_iter(set.as_array().unwrap().iter().filter(|record| record["filler"] != true).cloned());
    assert_eq!((ids(&set).len(), ids(&causes)), (40, vec!["src:44".to_owned(), "src:91".into()]));
}

#[test]
fn all_the_chains_between_two_records_are_those_of_brute_force() {
    let mut asked = 0;
    for seed in 0..10 {
        let mut random = fastrand::Rng::with_seed(seed);
        let rows = Vec::from_iter((0..7).map(|_| (random.u8(..4), random.u8(..4))));
        let links = |mask: &u32| {
            let touches = |reached: u32, at: usize| {
                (0..7).any(|other| {
                    reached >> other & 1 == 1 && (rows[other].0 == rows[at].0 || rows[other].1 == rows[at].1)
                })
            };
            let grow =
                |reached: u32, _| (0..7).filter(|&at| touches(reached, at)).fold(0, |all, at| all | 1 << at) & mask;
            (0..7).fold(mask & 1, grow) >> 6 == 1
        };
        if !links(&127) {
            continue;
        }
        let truth = (0..128).filter(links).filter(|&mask| !(0..mask).any(|less| less & !mask == 0 && links(&less)));

        let lines = String::from_iter((1..).zip(&rows).map(|(name, (a, b))| format!("p{name} a{a} b{b}\\n")));
        let here = chain(&format!("printf '{lines}'"), &[("op", CLUSTER, "")]);
        let answer = why(&here, "op:1 --with op:7 --same 2 --kind all");
        let mask =
            |set: &Value| set.as_array().unwrap().iter().map(|it| 1 << (it["position"].as_u64().unwrap() - 1)).sum();
        let mut found: Vec<u32> = answer["sets"].as_array().unwrap().iter().map(mask).collect();
        found.sort_unstable();
        assert_eq!((found, &answer["complete"]), (truth.collect(), &json!(true)), "seed {seed}: {rows:?}: {answer}");
        asked += 1;
    }
    assert!(asked >= 5);
}

/// The runs `old` and `new` of a sum by shop, with a script between them.
fn two_days(between: &str) -> Scratch {
    let here = chain(
        "seq 90 | awk '{ print \"shop\" $1 % 3, $1, \"o\" $1 }'",
        &[("cut", "cut -d' ' -f1,2", ""), ("op", SUM, "")],
    );
    here.sh(&format!("prober run --run old; {between}; prober run --run new"));
    here
}

fn changes(answer: &Value) -> String {
    assert!(answer["complete"] == true && answer["minimal"] == true, "{answer}");
    let change =
        |it: &Value| format!("{} {}:{}", it["change"].as_str().unwrap(), it["position"], it["value"].as_str().unwrap());
    Vec::from_iter(answer["sets"][0].as_array().unwrap().iter().map(change)).join(", ")
}

#[test]
fn the_changes_that_moved_a_sum_are_picked_from_those_that_did_not() {
    let here = two_days("sed -i '1d; 4s/ 4 / 5 /; 8s/o8/x8/; 11s/ 11 / 900 /; 14s/ 14 / 15 /; $a shop1 2 o91' src.txt");
    let answer = why(&here, "op shop2 --since old");
    let edits = "removed 11:shop2 11 o11, added 10:shop2 900 o11, removed 14:shop2 14 o14, added 13:shop2 15 o14";
    assert_eq!((changes(&answer), &answer["changed_operators"]), (edits.into(), &json!([])));
    assert_eq!(
        changes(&why(&here, r#"op shop2 --since old --holds 'r.matches("^shop2 2")'"#)),
        "added 10:shop2 900 o11"
    );
    assert_eq!(changes(&why(&here, "src:90 --since old")), "added 90:shop1 2 o91");
    assert_eq!(
        changes(&why(&here, "op shop2 --since old --back-to cut")),
        edits.replace(" o11", "").replace(" o14", "")
    );
    let unchanged = why(&here, "op shop0 --since old");
    assert_eq!((changes(&unchanged), warnings(&unchanged)), (String::new(), vec!["unchanged"]));
    let shown = here.sh("prober why op shop2 --since old");
    assert!(["since old?", "4 changes", "- src:11", "+ src:10"].iter().all(|it| shown.contains(it)), "{shown}");
    assert!(refusal(&here, "why op shop2 --since older").contains("old"));
}

#[test]
fn a_changed_operator_is_named_alone_or_beside_the_changes() {
    let here = two_days("sed -i 's/+= $2/+= 2 * $2/' pipeline.toml; sed -i '11s/ 11 / 900 /' src.txt");
    let (alone, both) = (why(&here, "op shop1 --since old"), why(&here, "op shop2 --since old"));
    assert_eq!((changes(&alone), &alone["changed_operators"]), (String::new(), &json!(["op"])));
    assert_eq!((changes(&both).matches("shop2").count(), &both["changed_operators"]), (2, &json!(["op"])));
    assert!(here.sh("prober why op shop1 --since old").contains("The change to op is the cause"));
}

#[test]
fn the_change_that_made_it_crash_is_found() {
    let here = chain("seq 50", &[("op", r#"awk 'seen[$1]++ { print "twice" > "/dev/stderr"; exit 2 }'"#, "")]);
    here.sh("prober run --run old; sed -i '5s/.*/55/; 20s/.*/7/; 30d' src.txt; ! prober run --run new");
    assert_eq!(changes(&why(&here, "op --fails --since old")), "added 20:7");
}

#[test]
fn whether_it_was_so_already_is_read_from_the_older_run() {
    let is_large = "op shop1 --since old --holds 'r.split()[1] > 5000'";
    let uncaptured = chain("echo 1 > rate; echo rate > name; seq -f 'shop1 %g' 9", &[("op", RATED, "")]);
    uncaptured.sh("prober run --run old; echo 1000 > rate; prober run --run new");
    assert!(warnings(&why(&uncaptured, is_large)).contains(&"unexplained_change"));

    let respaced = two_days("sed -i 's/+= $2/+=  $2/' pipeline.toml");
    assert_eq!(warnings(&why(&respaced, &is_large.replace("5000", "5"))), ["unchanged"]);
    let crash = chain("seq 5", &[("op", "awk '$1 == 9 { exit 3 }'", "")]);
    crash.sh(
        "echo 9 >> src.txt; ! prober run --run old; sed -i 's/exit 3/exit  3/' pipeline.toml; ! prober run --run new",
    );
    assert_eq!(warnings(&why(&crash, "op --fails --since old")), ["unchanged"]);
    let merged = chain(PEOPLE, &[("op", CLUSTER, "")]);
    merged.sh("prober run --run old; sed -i '2s/t2/t1/' src.txt; prober run --run new");
    assert_eq!(warnings(&why(&merged, "op:12 --with op:70 --same 2 --since old")), ["unchanged"]);
    assert_eq!(changes(&why(&merged, "op:1 --with op:2 --same 2 --since old")), "added 2:p2 e2 t1");
}

#[test]
fn rows_that_moved_are_a_doubt_only_where_their_order_matters() {
    let summed = two_days("tac src.txt | sed 's/ 11 / 900 /' > moved; mv moved src.txt");
    assert_eq!(changes(&why(&summed, "op shop2 --since old")), "removed 11:shop2 11 o11, added 80:shop2 900 o11");

    let first = chain("seq 3", &[("op", "awk 'NR == 1 { first = $1 } END { print first, NR }'", "")]);
    first.sh("prober run --run old; printf '%s\\n' 3 2 1 4 > src.txt; prober run --run new");
    for (flags, code) in [("", "unknown_order"), ("--holds 'r.split()[0] == 3'", "unexplained_change")] {
        let answer = why(&first, &format!("op:1 --since old {flags}"));
        assert!(answer["complete"] == false && warnings(&answer).contains(&code), "{answer}");
    }
}

fn from(here: &Scratch, position: u32) -> Value {
    here.json(&format!("prober why-not op --from src:{position} --json")).remove(0)
}

fn fate(answer: &Value) -> (Vec<String>, &Value, &Value) {
    let blockers = answer["blockers"].as_array().unwrap().iter().map(|set| ids(set).join(" ")).collect();
    (blockers, &answer["stops_at"], &answer["complete"])
}

#[test]
fn a_dropped_record_is_followed_to_its_operator_and_its_displacers() {
    let source = "seq 300 | awk '{ print \"k\" ($1 % 100 == 50 ? 7 : $1), \"v\" $1 }'";
    let here =
        chain(source, &[("odd", "grep -v 'v.*3$'", ""), ("first", "awk '!seen[$1]++'", ""), ("op", "tr v V", "")]);
    assert_eq!(fate(&from(&here, 250)), (vec!["src:7 src:50 src:150".into()], &json!(["first"]), &json!(true)));
    assert_eq!(fate(&from(&here, 13)).1, &json!(["odd"]));
    assert_eq!((fate(&from(&here, 13)).0.len(), fate(&from(&here, 7)).0), (0, vec![String::new()]));
    let shown = here.sh("prober why-not op --from src:50");
    assert!(["dropped by first", "without 1 source record", "src:7"].iter().all(|it| shown.contains(it)), "{shown}");
    assert!(refusal(&here, "why-not op --from odd:1").contains("name a record of src"));
}

#[test]
fn of_equal_records_the_one_that_was_kept_displaced_the_later_ones() {
    let here = chain("seq 40 | sed '20s/.*/5/; 30s/.*/5/'", &[("op", "awk '!seen[$0]++'", "")]);
    let blockers = [5, 20, 30].map(|position| fate(&from(&here, position)).0);
    assert_eq!(blockers, [[""], ["src:5"], ["src:5 src:20"]]);
}

#[test]
fn a_record_that_shifts_the_numbers_of_others_is_dropped_all_the_same() {
    let here = chain(
        "seq -f k%g 40 | sed 20s/.*/k5/",
        &[("numbered", "awk '{ print NR, $1 }'", ""), ("op", "awk '!seen[$2]++'", "")],
    );
    assert_eq!(fate(&from(&here, 20)), (vec!["src:5".into()], &json!(["op"]), &json!(true)));
}

#[test]
fn too_many_blockers_are_told_by_a_few_that_are_enough() {
    let answer = from(&chain("seq 500", &[("op", "head -n 2", "")]), 400);
    assert_eq!((fate(&answer), ids(&answer["displacers"]).len()), ((vec![], &json!(["op"]), &json!(false)), 2));
    assert!(warnings(&answer).contains(&"many_blockers"));
}

#[test]
fn the_nearest_records_outlast_the_budget() {
    let here = chain("seq -f 'row %g' 300", &[("odd", "grep '[13579]$'", ""), ("op", "head -n 99", "")]);
    let answer = here.json("prober why-not op --value 'row 124' --max-executions 4 --json").remove(0);
    let nearest = &answer["nearest"][0];
    assert_eq!(
        (&nearest["record"]["position"], &nearest["stops_at"], warnings(&answer)),
        (&json!(124), &json!(["odd"]), vec!["budget"])
    );
}

const FIRST: &str = "-- awk '!seen[$1]++'";
const TOTAL: &str = "-- awk '{ sum[$2] += $3 } END { for (key in sum) print key, sum[key] }'";

/// The collector has room for far fewer records than these operators read.
#[test]
fn inputs_that_are_too_large_to_load_are_searched_whole() {
    let site = Site { collector: Collector::start(&["--max-search-input", "300kB"]), folder: Scratch::new() };
    for (run, edit) in [("old", ""), ("r", "5s/ 6$/ 7/; 9000d; 17003s/ 4$/ 900/")] {
        let rows = r#"seq 20000 | awk '{ print "k" ($1 == 15000 ? 40 : $1), "s" $1 % 500, $1 % 10 + 1 }'"#;
        let first = format!("wrap first --input in --run {run} {FIRST}");
        site.sh(&format!("{rows} | sed '{edit}' | {first} | wrap op --input first --run {run} {TOTAL} >/dev/null"));
    }
    let _replicas = [site.serve("first", FIRST), site.serve("op", TOTAL)];
    let ask = |question: &str| serde_json::from_str::<Value>(&site.sh(&format!("ask {question}"))).unwrap();

    let edit = "removed 17003:k17003 s3 4, added 17002:k17003 s3 900";
    assert_eq!(changes(&ask("why op 's3 ' --since old")), edit);
    // The old row would come first, and so would displace the new one.
    assert_eq!(changes(&ask("why op 's3 ' --since old --holds 'r.split()[1] > 900'")), edit);
    let displaced = (vec!["in:40".to_owned()], &json!(["first"]), &json!(true));
    assert_eq!(fate(&ask("why-not first --from in:14999")), displaced);
    let summed = ask("why-not op --from in:14999");
    assert_eq!(fate(&summed), displaced, "{summed}");
    let absent = ask("why-not first --value 'k40 s0 1'");
    assert_eq!((fate(&absent).0, &absent["complete"]), (displaced.0, &json!(true)), "{absent}");
}
