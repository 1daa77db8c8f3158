//! `prober export`: graphs that say what the answer says, and folders that reproduce it.

use prober_tests::Scratch;
use serde_json::json;

const PIPELINE: &str = r#"
name = "shop"
[sources.orders]
path = "orders.csv"
[sources.customers]
path = "customers.json"
[operators.join]
inputs = ["orders", "customers"]
command = 'python3 scripts/join.py "$PROBER_IN_ORDERS" "$PROBER_IN_CUSTOMERS"'
foreign_keys = [{ field = "order", references = "orders.id" }, { field = "customer", references = "customers.id" }]
output = "joined.jsonl"
[operators.loud]
inputs = ["join"]
command = "sh ../loud.sh"
[operators.count]
inputs = ["loud"]
command = "wc -l"
"#;

const JOIN: &str = r#"
import csv, json, sys
from helpers import names_in
names = names_in(sys.argv[2])
for order in csv.DictReader(list(open(sys.argv[1]))[1:], delimiter=";"):
    if order["customer"] in names:
        print(json.dumps({"order": order["id"], "customer": order["customer"], "name": names[order["customer"]]}))
"#;

fn shop() -> Scratch {
    let folder = Scratch::new();
    folder.write("shop/pipeline.toml", PIPELINE);
    folder.write("shop/orders.csv", "Orders of March\r\nid;customer\r\n10;2\r\n11;1\r\n12;2\r\n");
    folder.write("shop/customers.json", r#"[{"id": "1", "name": "Ada"}, {"id": "2", "name": "\"]; <b>x</b> \\"}]"#);
    folder.write("shop/scripts/join.py", JOIN);
    let helpers =
        "import json\ndef names_in(path):\n    return {c['id']: c['name'] for c in map(json.loads, open(path))}\n";
    folder.write("shop/scripts/helpers.py", helpers);
    folder.write("shop/notes.txt", "not part of the pipeline");
    folder.write("loud.sh", "tr a-z A-Z\n");
    folder.sh("prober -f shop run --run march");
    folder
}

#[test]
fn prov_relates_only_what_it_declares() {
    let document = shop().json("prober -f shop export loud:2").remove(0);
    let section = |name: &str| document[name].as_object().unwrap();
    let mut derived: Vec<String> = Vec::new();
    for relation in section("wasDerivedFrom").values() {
        let [to, from, by] =
            ["generatedEntity", "usedEntity", "activity"].map(|key| relation[format!("prov:{key}")].as_str().unwrap());
        assert!(section("entity").contains_key(to) && section("entity").contains_key(from));
        derived.push(format!("{from} {} {to}", document["activity"][by]["prober:method"].as_str().unwrap()));
    }
    derived.sort();
    let wanted = [
        "run:customers/1 foreign_key run:join/2",
        "run:join/2 replay run:loud/2",
        "run:orders/2 foreign_key run:join/2",
    ];
    assert_eq!(derived, wanted);
    assert_eq!(document["prefix"]["run"], "urn:prober:run:shop/march/");
    assert_eq!(document["entity"]["run:orders/2"]["prov:location"], "orders.csv:4");
    assert_eq!(document["entity"]["run:loud/2"]["prober:complete"], json!(true));
}

#[test]
fn record_text_stays_inside_its_label() {
    let folder = shop();
    let dot = folder.sh("prober -f shop export join:1 --format dot");
    assert!(dot.contains(r#"name: \"\"]; <b>x</b> \\\""#), "{dot}");
    assert_eq!(dot.matches(" -> ").count(), 3);
    let mermaid = folder.sh("prober -f shop export join:1 --format mermaid");
    assert!(
        !mermaid.contains("<b>") && mermaid.lines().all(|line| [0, 2].contains(&line.matches('"').count())),
        "{mermaid}"
    );
    assert_eq!(mermaid.matches(" --> ").count(), 3);
}

#[test]
fn a_reproduction_holds_only_what_is_needed_and_gives_the_target() {
    let folder = shop();
    let target = "{\"ORDER\": \"11\", \"CUSTOMER\": \"1\", \"NAME\": \"ADA\"}\n";
    folder.sh("prober -f shop export loud ADA --repro out/whole");
    let files = folder.sh("cd out/whole && find . -type f | cut -c3- | LC_ALL=C sort | xargs");
    assert_eq!(files, "pipeline.toml scripts/helpers.py scripts/join.py sources/customers.jsonl sources/orders.csv\n");
    assert_eq!(folder.read("out/whole/sources/orders.csv"), "Orders of March\r\nid;customer\r\n11;1\r\n");
    assert_eq!(folder.sh("cd out/whole && prober run 2>&1"), target);

    folder.sh("prober -f shop export loud ADA --back-to join --repro out/part");
    assert_eq!(folder.sh("cd out/part && ls sources && prober run"), format!("join.txt\n{target}"));
    assert_eq!(folder.try_sh("prober -f shop export loud ADA --repro out/part").status.code(), Some(2));
}

#[test]
fn no_folder_is_left_without_a_set() {
    let folder = shop();
    assert_eq!(folder.try_sh("prober -f shop export loud ADA --max-size 1 --repro out/none").status.code(), Some(1));
    assert_eq!(folder.sh("ls -A out"), "");
}

#[test]
fn mermaid_finds_no_break_formula_or_icon_in_a_record() {
    let folder = Scratch::new();
    folder.write("a.log", "C:\\new $$x$$ fa:fa-car\n");
    let chart = folder.sh("prober init 'sort a.log' && prober run >/dev/null && prober export sort --format mermaid");
    assert!(
        chart.contains("-car") && !["#92;n", "#36;#36;", "#58;fa-"].iter().any(|mark| chart.contains(mark)),
        "{chart}"
    );
}

#[test]
fn verify_is_suggested_only_where_it_was_not_given() {
    let folder = shop();
    assert!(folder.sh("prober -f shop why join:1 2>&1").contains("--verify finds out"));
    assert!(!folder.sh("prober -f shop why join:1 --verify --max-executions 0 2>&1").contains("--verify finds out"));
    assert!(!folder.sh("prober -f shop why join:1 --verify 2>&1").contains("--verify finds out"));
}
