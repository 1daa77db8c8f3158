//! Operators that open their inputs by name, write files, and pass typed tables or binary data.

mod stored;

use prober_tests::{Scratch, ids, warnings, why};
use stored::{Site, first_set};

/// A folder with this pipeline, after a script has made its files.
fn project(script: &str, tables: &str) -> Scratch {
    let here = Scratch::new();
    here.write("pipeline.toml", format!("name = 'p'\n{tables}"));
    here.sh(script);
    here
}

fn snapshot(here: &Scratch) -> String {
    here.sh("find . -name .prober -prune -o -type f -printf '%p %C@\\n' -exec cksum {} + | sort")
}

/// The first set, which must be beyond doubt and must cost no file.
fn sure_set(here: &Scratch, question: &str) -> Vec<String> {
    let before = snapshot(here);
    let answer = why(here, question);
    assert!(answer["complete"] == true && answer["minimal"] == true, "{question}: {answer}");
    assert_eq!(snapshot(here), before);
    ids(&answer["sets"][0])
}

/// What a command that ends with this status wrote on stderr.
fn said(here: &Scratch, command: &str, status: i32) -> String {
    let output = here.try_sh(command);
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(status), "{command}: {stderr}");
    stderr
}

const SPLIT: &str = r#"
[sources.numbers]
path = "in/numbers.txt"
[operators.split]
inputs = ["numbers"]
command = "sh split.sh"
outputs = { even = "out/even.txt", odd = "out/odd.csv.gz" }
[operators.pairs]
inputs = ["even", "odd"]
command = '''zcat out/odd.csv.gz | awk 'NR == FNR { odd[$1]; next } $1 + 1 in odd { print $1, $1 + 1 }' - out/even.txt >pairs.txt'''
outputs = { pairs = "pairs.txt" }
"#;

fn split() -> Scratch {
    let here = project("mkdir in; seq 300 >in/numbers.txt", SPLIT);
    let odd = "{ echo n; grep '[13579]$' in/numbers.txt; } | gzip >out/tmp && mv out/tmp out/odd.csv.gz";
    here.write("split.sh", format!("echo working; {odd}; awk '!($1 % 2) {{ print >\"out/even.txt\" }}' in/*"));
    here
}

#[test]
fn an_operator_writes_several_datasets_and_its_stdout_is_a_log() {
    let here = split();
    let run = here.try_sh("prober run");
    assert!(run.stdout.is_empty() && String::from_utf8_lossy(&run.stderr).contains("split │ working"), "{run:?}");
    assert_eq!(sure_set(&here, "odd --where \"r.n == '77'\""), ["numbers:77"]);
    assert_eq!(sure_set(&here, "pairs '100 101'"), ["numbers:100", "numbers:101"]);
    assert_eq!(sure_set(&here, "pairs '100 101' --back-to even"), ["numbers:101", "even:50"]);

    let record = here.json("prober records even:3 --json").remove(0);
    assert_eq!((&record["file"], &record["line"]), (&"out/even.txt".into(), &3.into()));
    let lost = here.json("prober trace numbers:5 --json").remove(0);
    assert_eq!(ids(&lost["lost"]), ["odd:3", "pairs:2"], "{lost}");
    assert!(said(&here, "prober why split:1", 1).contains("ask about even or odd"));
}

#[test]
fn a_reproduction_runs_with_its_files_where_they_were() {
    let here = split();
    here.sh("prober run && prober export pairs '100 101' --repro bug && prober run -f bug");
    assert_eq!([here.read("bug/in/numbers.txt"), here.read("bug/pairs.txt")], ["100\n101\n", "100 101\n"]);
}

#[test]
fn an_output_that_was_not_written_is_told_of() {
    let table = "[sources.a]\npath = 'a'\n[operators.op]\ninputs = ['a']\ncommand = 'cat'\noutputs = { b = 'b.txt' }";
    let here = project("seq 3 >a", table);
    assert!(said(&here, "prober run", 1).contains("cannot read its output b.txt: no such file was written"));
    assert!(said(&here, "echo old >b.txt; prober run", 0).contains("`op` did not write b.txt"));
    assert_eq!(why(&here, "b:1")["complete"], false);
}

#[test]
fn mistakes_in_outputs_are_named() {
    for (keys, wanted) in [
        ("outputs = { b = './a' }", "overwrite the file of `a`"),
        ("outputs = { b = 'x', c = 'x' }", "overwrite the file of `b`"),
        ("outputs = { a = 'x' }", "the name of two things"),
        ("outputs = { b = 'x/' }", "names no file"),
        ("outputs = { b = 3 }", "this is no output"),
        ("outputs = { b = 'x' }\nformat = 'csv'", "only a log"),
        ("outputs = { b = 'x' }\n[operators.next]\ninputs = ['op']\ncommand = 'cat'", "name one of those: b"),
    ] {
        let here =
            project("", &format!("[sources.a]\npath = 'a'\n[operators.op]\ninputs = ['a']\ncommand = 'cat'\n{keys}"));
        let said = said(&here, "prober run", 2);
        assert!(said.contains(wanted), "{keys}: {said}");
    }
}

#[test]
fn a_file_written_in_place_of_stdout_is_told_of_even_under_a_computed_name() {
    let table =
        |command: &str| format!("[sources.a]\npath = 'a'\n[operators.op]\ninputs = ['a']\ncommand = '{command}'");
    let named = project("seq 3 >a", &table("sort -o sorted.txt"));
    assert!(said(&named, "prober run", 0).contains(r#"outputs = { op = "sorted.txt" }"#));
    let computed = project("seq 3 >a", &table("split -l 9"));
    computed.sh("prober run");
    for (here, question) in [(&named, "trace a:1"), (&named, "why-not op --value 1"), (&computed, "trace a:1")] {
        let answer = here.json(&format!("prober {question} --json")).remove(0);
        assert!(answer["complete"] == false && warnings(&answer).contains(&"uncaptured_file"), "{answer}");
    }
    let logging = project("seq 3 >a", &table("echo ran >>calls; date >run.log; grep none"));
    assert_eq!(said(&logging, "prober run", 0), "");
    assert_eq!(logging.json("prober trace a:1 --json")[0]["complete"], true);
}

#[test]
fn an_output_that_comes_from_what_the_run_left_is_not_said_to_need_no_input() {
    let table = "sources.a.path = 'a'\noperators.op = { inputs = ['a'], command = 'sh op.sh', isolate = true }";
    let here = project(r#"seq 3 >a; echo "mkdir -p out; awk '{ print >\"out/\" \$1 }'; cat out/*" >op.sh"#, table);
    assert_eq!(here.sh("prober run"), "1\n2\n3\n");
    let answer = why(&here, "op:2");
    assert!(answer["complete"] == false && answer["warnings"].to_string().contains("from out/1"), "{answer}");
    here.sh("echo 'echo constant' >op.sh; prober run");
    assert!(sure_set(&here, "op:1").is_empty());
}

#[test]
fn wrap_captures_output_files_and_leaves_stdout_alone() {
    let site = Site::new();
    let flags = r#"--output-file small=small.txt --output-file large=large.dat --format large=jsonl -- awk '
        $1 < 9 { print >"small.txt" } $1 > 90 { print "{\"n\":" $1 "}" >"large.dat" } END { print "read", NR }'"#;
    assert_eq!(site.sh(&format!("seq 99 | wrap split --input in {flags}")), "read 99\n");
    site.sh("wrap last --input small=small.txt -- tail -n 1 small.txt");
    assert_eq!(site.dataset("large").operator.unwrap().steps, ["split"]);
    let _replicas = [site.serve("split", flags), site.serve("last", "--input small=small.txt -- tail -n 1 small.txt")];
    assert_eq!(first_set(&site.why("large --where 'r.n == 95'")), ["95"]);
    assert_eq!(first_set(&site.why("last:1")), ["8"]);
    assert_eq!(site.folder.read("small.txt"), site.sh("seq 8"));
    let said = site.sh("wrap lost --input in2 -- sort -o lost.txt <small.txt 2>&1");
    assert!(said.contains("--output-file lost=lost.txt"), "{said}");
}

#[test]
fn a_subset_is_saved_at_its_path_as_the_source_was() {
    for (make, keys, command) in [
        ("seq 9 | gzip >a.gz", "path = 'a.gz'", "zcat a.gz"),
        ("seq 9 | jq -s . >a.json", "path = 'a.json'", "jq .[] a.json"),
        ("seq 9 | jq '{n: .}' >a.json", "path = 'a.json'", "jq .n a.json"),
        ("seq 9 | iconv -t utf-16 >a", "path = 'a'", "head -c2 a | grep -qv [0-9] && iconv -f utf-16 a"),
        ("seq 9 | sed 's/$/é/' | iconv -f utf-8 -t latin1 >a", "path = 'a'\nencoding = 'latin1'", "cut -b1,3 a"),
        (
            "mkdir -p a/b; for n in $(seq 9); do echo $n >a/b/$n; done",
            "path = 'a'",
            "find a -type f | sort | xargs -r cat",
        ),
    ] {
        let here =
            project(make, &format!("[sources.a]\n{keys}\n[operators.op]\ninputs = ['a']\ncommand = '{command}'"));
        assert_eq!(here.sh("prober run"), here.sh("seq 9"), "{command}");
        assert_eq!(sure_set(&here, "op:7"), ["a:7"], "{command}");
        assert_eq!(here.sh("prober export op:7 --repro bug && prober run -f bug"), "7\n", "{command}");
    }
}

#[test]
fn a_json_array_passes_unchanged_and_its_items_are_records() {
    let tables = r#"
        sources.a.path = "a"
        operators.array = { inputs = ["a"], command = "jq -s 'map({n: ., text: \"a],\\\"b\"})'", format = "json" }
        operators.large = { inputs = ["array"], command = "jq '[.[] | select(.n > 95)]' >x.json", outputs = { x = "x.json" } }
    "#;
    let here = project("seq 99 >a; prober run", tables);
    assert_eq!(here.json("prober records x:2 --json")[0]["value"].to_string(), r#"{"n":97,"text":"a],\"b"}"#);
    assert_eq!(sure_set(&here, "x:2"), ["a:97"]);
}

#[test]
fn steps_that_pass_binary_data_are_explained_as_one() {
    let tables = r#"
        sources.a.path = "a"
        operators.pack = { inputs = ["a"], command = "gzip" }
        operators.store = { inputs = ["pack"], command = "cat >b.z; tar cf b.tar b.z; rm b.z", outputs = { b = "b.tar" } }
        operators.sevens = { inputs = ["b"], command = "tar xOf b.tar | zcat | grep 7" }
    "#;
    let here = project("seq 5000 >a", tables);
    let said = said(&here, "prober run", 0);
    assert!(said.contains("`pack` is explained as one step with `store`"), "{said}");
    assert!(said.contains("`store` is explained as one step with `sevens`"), "{said}");
    assert_eq!(sure_set(&here, "sevens 4567"), ["a:4567"]);
    let run = here.json("prober run --json").remove(0);
    assert_eq!(run["datasets"].as_array().unwrap().len(), 2, "{run}");
    assert_eq!(run["datasets"][1]["steps"].to_string(), r#"["pack","store","sevens"]"#);
    here.sh("sed -i 's/\"gzip\"/\"gzip -9\"/' pipeline.toml");
    assert!(warnings(&why(&here, "sevens 1237")).contains(&"not_reproducible"));
}

#[test]
fn parquet_keeps_its_types_from_step_to_step() {
    let tables = r#"
        sources.orders.path = "orders.parquet"
        operators.paid = { inputs = ["orders"], command = "python3 paid.py", outputs = { paid = "out/paid.parquet" } }
        operators.totals = { inputs = ["paid"], command = "python3 totals.py", format = "parquet", output = "t.parquet" }
    "#;
    let rows = "select i as id, i // 3 as shop, (i * 1.25)::decimal(9, 2) as total, [{'at': date '2024-01-01' + i::int}] \
                as events, nullif(i % 7, 0) as card from range(1, 61) rows(i)";
    let here = project("", tables);
    here.write("make.py", format!("import duckdb\nduckdb.sql({rows:?}).write_parquet('orders.parquet')"));
    here.write(
        "paid.py",
        "import polars\npolars.read_parquet('orders.parquet').drop_nulls().write_parquet('out/paid.parquet')",
    );
    here.write(
        "totals.py",
        "import sys, pyarrow, pyarrow.parquet as pq\n\
         rows = pq.read_table(pyarrow.BufferReader(sys.stdin.buffer.read()))\n\
         pq.write_table(rows.group_by('shop', use_threads=False).aggregate([('total', 'sum')]), sys.stdout.buffer)",
    );
    here.sh("python3 make.py && prober run >/dev/null");
    let first = here.json("prober records paid:2 --json").remove(0);
    assert_eq!(first["value"].to_string(), r#"{"id":2,"shop":0,"total":2.50,"events":[{"at":"2024-01-03"}],"card":2}"#);
    assert_eq!(sure_set(&here, "totals --where 'r.shop == 2'"), ["orders:6", "orders:8"]);
    here.sh("prober export totals --where 'r.shop == 2' --repro bug && prober run -f bug >/dev/null");
    assert_eq!(
        here.json("prober records -f bug totals --json")[0]["value"].to_string(),
        r#"{"shop":2,"total_sum":17.50}"#
    );
    assert!(said(&here, "truncate -s -9 orders.parquet; prober run", 1).contains("the source `orders`"));
}

#[test]
fn two_sheets_of_a_workbook_are_fed_as_json_and_found_as_a_workbook() {
    let tables = r#"
        sources.people = { path = "book.xlsx", sheet = "People" }
        sources.towns = { path = "book.xlsx", sheet = "Towns" }
        operators.names = { inputs = ["people"], command = "jq -r .name" }
        operators.homes = { inputs = ["people", "towns"], command = "python3 homes.py" }
    "#;
    let here = project("", tables);
    here.write(
        "make.py",
        "import openpyxl\nbook = openpyxl.Workbook()\n\
         people, towns = book.create_sheet('People'), book.create_sheet('Towns')\n\
         for row in [['name', 'town'], ['Ann', 2], [], ['Bo', 1]]: people.append(row)\n\
         for row in [['id', 'town'], [1, 'Oslo'], [2, 'Rome']]: towns.append(row)\n\
         book.save('book.xlsx')",
    );
    here.write(
        "homes.py",
        "import openpyxl\nbook = openpyxl.load_workbook('book.xlsx')\ntowns = dict(book['Towns'].values)\n\
         for name, town in book['People'].values:\n  if town in towns: print(name, towns[town])",
    );
    assert_eq!(here.sh("python3 make.py && prober run"), "Ann Rome\nBo Oslo\n");
    assert_eq!(why(&here, "names Bo")["sets"][0][0]["line"], 4);
    assert_eq!(sure_set(&here, "homes Bo"), ["people:2", "towns:1"]);
    let unlisted =
        r#"sed '/^ *sources.towns/d; s/, "towns"//' pipeline.toml >part.toml; prober run -f part.toml --run part"#;
    here.write("towns.py", "import openpyxl\nprint(list(openpyxl.load_workbook('book.xlsx')['Towns'].values))");
    here.sh(&unlisted.replace("sed '", "sed 's/homes.py/towns.py/; "));
    assert_eq!(warnings(&why(&here, "homes:1 -f part.toml --run part")), ["input_ignored"]);
    here.sh("prober init --force --watch 'python3 homes.py' && prober run");
    assert_eq!(sure_set(&here, "homes Bo"), ["book:2", "book_towns:1"]);
    assert_eq!(here.sh("prober export homes Bo --repro bug && prober run -f bug"), "Bo Oslo\n");
}

#[test]
fn a_script_compares_by_an_ordered_categorical_and_redacted_categories_are_not_stored() {
    let make = r#"python3 -c 'import pandas as pd
size = pd.Categorical(["large", "small", "medium"], ["small", "medium", "large"], ordered=True)
owner = pd.Categorical(["madeup-b", "madeup-a", "madeup-a"], ["madeup-b", "madeup-a"])
pd.DataFrame({"id": [1, 2, 3], "size": size, "owner": owner}).to_parquet("items.parquet")'"#;
    let tables = "[sources.items]\npath = 'items.parquet'\nredact = ['owner']
[operators.big]\ninputs = ['items']\ncommand = 'python3 big.py'";
    let here = project(make, tables);
    let select = r#"for id in items[items["size"] >= "medium"]["id"]: print("item", id)"#;
    here.write("big.py", format!("import pandas as pd\nitems = pd.read_parquet('items.parquet')\n{select}"));
    assert_eq!(here.sh("prober run"), "item 1\nitem 3\n");
    assert_eq!(sure_set(&here, "big:1"), ["items:1"]);
    here.sh("grep -rqa prober.categories .prober && ! grep -rqa madeup .prober");
}

#[test]
fn a_record_that_may_come_from_a_file_that_the_run_left_is_doubted() {
    let tables = "[sources.words]\npath = 'words.txt'\n[operators.op]\ninputs = ['words']
command = '[ -e last.txt ] || sort words.txt | tail -1 >last.txt; sed s/^/last=/ last.txt; cat words.txt'";
    let here = project("printf 'ant\\nzebra\\nbee\\n' >words.txt; prober run", tables);
    for kind in ["any", "all"] {
        let answer = why(&here, &format!("op last=zebra --kind {kind}"));
        assert!(answer["complete"] == false && warnings(&answer).contains(&"input_ignored"), "{answer}");
    }
    assert_eq!(sure_set(&here, "op bee"), ["words:3"]);
}
