//! Files as people save them give the records of the clean file, or a message that names the setting.

use prober_tests::{Scratch, ids};
use serde_json::{Value, json};

const TABLE: &str = "id,name,price\n1,Café,2.5\n2,\"Smith, J\nand son\",3\n";

fn folder_with(file: &str, bytes: impl AsRef<[u8]>, keys: &str) -> Scratch {
    let folder = Scratch::new();
    folder.write(file, bytes);
    let operator = "[operators.op]\ninputs = [\"src\"]\ncommand = \"cat\"\n";
    folder.write("pipeline.toml", format!("name = \"t\"\n{operator}[sources.src]\npath = \"{file}\"\n{keys}\n"));
    folder
}

/// What the operator was fed, and each record's value and line.
fn read(folder: &Scratch) -> (String, Value, Value) {
    let (fed, records) = (folder.sh("prober run"), folder.json("prober records src --json"));
    let column = |name: &str| records.iter().map(|record| record[name].clone()).collect();
    (fed, column("value"), column("line"))
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn rows() -> Value {
    json!([{"id": "1", "name": "Café", "price": "2.5"}, {"id": "2", "name": "Smith, J\nand son", "price": "3"}])
}

fn stderr_of_run(folder: &Scratch, status: i32) -> String {
    let output = folder.try_sh("prober run");
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(status), "{stderr}");
    stderr
}

#[test]
fn operators_get_utf8_without_a_mark() {
    let marked = format!("\u{feff}{TABLE}");
    let latin: Vec<u8> = TABLE.chars().map(|c| c as u8).collect();
    for (bytes, keys) in [
        (marked.clone().into_bytes(), ""),
        (marked.clone().into_bytes(), "encoding = \"windows-1252\""),
        (utf16(&marked, u16::to_le_bytes), ""),
        (utf16(&marked, u16::to_be_bytes), ""),
        (utf16(TABLE, u16::to_le_bytes), ""),
        (latin, "encoding = \"latin-1\""),
    ] {
        assert_eq!(read(&folder_with("DATA.CSV", bytes, keys)), (TABLE.into(), rows(), json!([2, 3])), "{keys}");
    }
}

#[test]
fn a_crlf_inside_a_cell_stays_in_the_value_and_still_serves_as_a_key() {
    let text = TABLE.replace('\n', "\r\n");
    let folder = folder_with("data.csv", &text, "");
    let (fed, values, _) = read(&folder);
    assert_eq!((fed, &values[1]["name"]), (text, &json!("Smith, J\r\nand son")));
    assert_eq!(folder.json(r#"prober records src --where 'r.name.contains("\r\n")' --json"#).len(), 1);

    folder.write("lf.jsonl", r#"{"name": "Smith, J\nand son"}"#);
    folder.write("crlf.jsonl", r#"{"name": "Smith, J\r\nand son"}"#);
    for (source, written, format, cause) in [
        ("data.csv", "data.csv", "csv", "src:2"),
        ("data.csv", "crlf.jsonl", "jsonl", "src:2"),
        ("crlf.jsonl", "data.csv", "csv", "src:1"),
        ("lf.jsonl", "data.csv", "csv", "src:1"),
    ] {
        let keys = "replay = false\nforeign_keys = [{ field = 'name', references = 'src.name' }]";
        let operator = format!("inputs = ['src']\ncommand = 'cat - >/dev/null; cat ./{written}'\nformat = '{format}'");
        folder.write(
            "pipeline.toml",
            format!("name = 't'\nsources.src.path = '{source}'\n[operators.op]\n{operator}\n{keys}"),
        );
        let answer = folder.json("prober run >&2; prober why op Smith --json").remove(0);
        assert_eq!(
            (ids(&answer["sets"][0]), &answer["steps"][0]["method"]),
            (vec![cause.into()], &json!("foreign_key"))
        );
    }
}

#[test]
fn layout_changes_neither_the_records_nor_the_bytes() {
    let with = |delimiter: &str| TABLE.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    for (text, keys, lines) in [
        (TABLE.replace('\n', "\r\n").replace("J\r", "J"), "", [2, 3]),
        (TABLE.trim_end().into(), "", [2, 3]),
        (with(";"), "", [2, 3]),
        (with("\t"), "", [2, 3]),
        (with(":"), "delimiter = \":\"", [2, 3]),
        (format!("sep=;\n{}", with(";")), "", [3, 4]),
        (TABLE.replace("\n1", "\n\n,,\n1") + ",,\n\n", "", [4, 5]),
        (TABLE.replace("id,name,price\n", "id, name ,price\n  \n"), "", [3, 4]),
        (format!("Price list\n{TABLE}"), "", [3, 4]),
        (format!("Price list,,\n,,\n{TABLE}"), "", [4, 5]),
        (format!("Prices, March\nOwner, Sales\n\n{}", with(";")), "", [5, 6]),
        (format!("a,b,c\n{TABLE}"), "header_row = 2", [3, 4]),
    ] {
        assert_eq!(read(&folder_with("data.csv", &text, keys)), (text.clone(), rows(), json!(lines)), "{text}");
    }
}

#[test]
fn a_header_is_not_mistaken_for_a_title() {
    for (text, first) in [
        ("price;name\n1,5;a\n2,5;b\n", json!({"price": "1,5", "name": "a"})),
        ("name\nAda\nGrace\n", json!({"name": "Ada"})),
        ("id,tags\n1,a|b|c\n2,d|e|f\n", json!({"id": "1", "tags": "a|b|c"})),
        (",name\n0,Ada\n1,Grace\n", json!({"column1": "0", "name": "Ada"})),
        ("id,name\n1,Ada,\n2,Grace,\n", json!({"id": "1", "name": "Ada"})),
        ("id,name\n\n1,Ada\n2,Grace\n", json!({"id": "1", "name": "Ada"})),
    ] {
        let folder = folder_with("data.csv", text, "");
        assert_eq!(stderr_of_run(&folder, 0), "", "{text}");
        assert_eq!(folder.json("prober records src:1 --json")[0]["value"], first);
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_setting() {
    let cases: [(&str, &[u8], &str); 9] = [
        ("a.txt", b"ok\ncaf\xe9\n", "line 2: this is not UTF-8 text: give the source its `encoding`"),
        ("a.csv", b"a,b;c\nd,e;f\n", "set `delimiter`"),
        ("a.csv", b"name\nSmith, John\nDoe, Jane\n", "header_row = 1"),
        ("a.csv", b"Report,March\n\nname,price\nnail,2\n", "header_row = 3"),
        ("a.csv", b"a,b\n1,\"x\n2,y\n", "line 2: a quote opens here"),
        ("a.json", b"{\"items\": [1]}", "not an array"),
        ("a.json", b"[\n{\"a\": 1},\n]", "line 3: this is not valid JSON"),
        ("a.jsonl", b"[\n{\"a\": 1}\n]", "format = \"json\""),
        ("a.csv", b"PK\x03\x04rest", "save the sheet as CSV"),
    ];
    for (file, bytes, wanted) in cases {
        let folder = folder_with(file, bytes, "");
        let stderr = stderr_of_run(&folder, 1);
        assert!(stderr.contains(file) && stderr.contains(wanted), "{stderr}");
        assert_eq!(folder.try_sh("prober runs").status.code(), Some(1), "no half of a run is left");
    }
}

#[test]
fn what_was_guessed_or_looks_wrong_is_told() {
    for (file, text, keys, wanted) in [
        ("a.csv", "Price list\nname,price\nnail,2\n", "", "took line 2 as the header"),
        ("a.csv", "1,Ada\n2,Grace\n", "", "looks like a record"),
        ("a.csv", "a,b\n1,2\n3,4\n5,6,7\n", "", "the first on line 4"),
        ("a.jsonl", "{}\n{broken\n", "", "line 2 is not JSON"),
        ("a.txt", "café\n", "encoding = \"windows-1252\"", "looks like UTF-8"),
        ("a.csv", "id,name\n", "", "`src` has no records"),
        ("a.txt", "a\rb\r", "", "alone"),
    ] {
        let stderr = stderr_of_run(&folder_with(file, text, keys), 0);
        assert!(stderr.contains(wanted), "{stderr}");
    }
}

#[test]
fn binary_bytes_pass_when_asked() {
    let folder = folder_with("a.log", b"\xff\xfe\0a\r\x80", "encoding = \"binary\"");
    assert_eq!(folder.try_sh("prober run").stdout, b"\xff\xfe\0a\r\x80");
}

#[test]
fn compressed_sources_read_as_plain_ones() {
    let folder = folder_with("data.csv.gz", "", "");
    folder.write("plain", TABLE);
    folder.sh("(head -2 plain | gzip; tail -n +3 plain | gzip) > data.csv.gz");
    assert_eq!(read(&folder), (TABLE.into(), rows(), json!([2, 3])));
    folder.sh("truncate -s -5 data.csv.gz");
    assert!(stderr_of_run(&folder, 1).contains("data.csv.gz"));

    let folder = folder_with("data.CSV.zst", zstd::encode_all(TABLE.as_bytes(), 0).unwrap(), "");
    assert_eq!(read(&folder), (TABLE.into(), rows(), json!([2, 3])));
}

#[test]
fn json_items_keep_their_spelling_and_their_lines() {
    let text = "[\r\n  {\r\n    \"id\": 12345678901234567890123,\r\n    \"text\": \"a  b\\n\"\r\n  },\r\n\r\n  {\"id\": 1.50}\r\n]";
    let (fed, _, lines) = read(&folder_with("a.json", text, ""));
    assert_eq!(fed, "{\"id\": 12345678901234567890123,\"text\": \"a  b\\n\"}\n{\"id\": 1.50}\n");
    assert_eq!(lines, json!([2, 7]));
    let (_, values, lines) = read(&folder_with("a.jsonl", "{\"a\":1}\n\n{\"a\":2}", ""));
    assert_eq!((values, lines), (json!([{"a": 1}, {"a": 2}]), json!([1, 3])));
}

#[test]
fn a_folder_is_its_files_in_path_order() {
    let folder = folder_with("pages/b.html", "\u{feff}second", "");
    folder.write("pages/a/z.txt", utf16("\u{feff}first\n", u16::to_le_bytes));
    folder.write("pages/.DS_Store", b"\xff");
    folder.sh("ln -s .. pages/a/up && sed -i s,pages/b.html,pages, pipeline.toml");
    assert_eq!(read(&folder).1, json!([{"path": "a/z.txt", "text": "first\n"}, {"path": "b.html", "text": "second"}]));
    assert_eq!(folder.json("prober why op second --json")[0]["sets"][0][0]["file"], "pages/b.html");
    folder.write("pages/logo.png", b"\x89PNG");
    assert!(stderr_of_run(&folder, 1).contains("pages/logo.png"));
}

#[test]
fn a_pipeline_saved_on_windows_loads_and_its_keys_match() {
    let folder = Scratch::new();
    folder.write("data/people.csv", utf16("\u{feff}All staff\r\n\r\nname;id\r\nAda;7\r\nZoë;8\r\n", u16::to_le_bytes));
    let file = "name = \"t\"\n[sources.people]\npath = 'data\\people.csv'\n[operators.op]\ninputs = [\"people\"]\n\
        foreign_keys = [{field = \"id\", references = \"people.id\"}]\ncommand = '''\ngrep -q Zoë &&\necho '{\"id\": 8}'\n'''\n";
    folder.write("pipeline.toml", utf16(&format!("\u{feff}{}", file.replace('\n', "\r\n")), u16::to_le_bytes));
    assert_eq!(folder.sh("prober run"), "{\"id\": 8}\n");
    for flags in ["", "--verify"] {
        let set = folder.json(&format!("prober why op:1 --json {flags}")).remove(0)["sets"][0].take();
        assert_eq!((ids(&set), &set[0]["line"]), (vec!["people:2".into()], &json!(5)));
    }
}

#[test]
fn a_code_page_is_harmless_only_in_the_pipeline_files_comments() {
    let folder = folder_with("a.txt", "a\n", "");
    let file = folder.read("pipeline.toml").into_bytes();
    folder.write("pipeline.toml", [&file[..], b"# caf\xe9\r\n"].concat());
    assert_eq!(folder.sh("prober run"), "a\n");
    folder.write("pipeline.toml", [&file[..], b"redact = ['caf\xe9']\r\n"].concat());
    assert!(stderr_of_run(&folder, 2).contains("line 8: save it as UTF-8"));
}

#[test]
fn an_operator_that_passes_a_title_on_is_warned_of() {
    let folder = folder_with("t.csv", "Staff list\nid,name\n1,Ann\n", "header_row = 2");
    folder.write("pipeline.toml", folder.read("pipeline.toml").replace("command =", "format = \"csv\"\ncommand ="));
    assert!(folder.sh("prober run 2>&1").contains("op is misread: the row on line 2 does not fit the header"));
}
