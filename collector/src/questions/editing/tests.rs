use prober_proto::split_row;
use prober_provenance::internal::Grain;
use serde_json::json;

use super::*;

fn dissect(record: &str, header: Option<&v1::Header>) -> Option<Dissection> {
    let other_at = &mut |pointer: &str| (pointer == "/note").then(|| json!("other"));
    let rules = Rules { dataset: "made-up", is_json: false, keys: vec!["id", "path"], structure: &["role"], other_at };
    Dissection::of(record.as_bytes(), header, rules)
}

fn header(columns: &str) -> v1::Header {
    v1::Header { columns: columns.split(',').map(Into::into).collect(), delimiter: b','.into(), ..Default::default() }
}

fn edit_of(kept: impl Iterator<Item = bool>, marks_gaps: bool) -> Edit {
    let mut edit = Edit { kept: Vec::new(), marks_gaps };
    for (atom, _) in (0..).zip(kept).filter(|(_, is_kept)| *is_kept) {
        match edit.kept.last_mut().filter(|last| last.end == atom) {
            Some(last) => last.end += 1,
            None => edit.kept.push(atom..atom + 1),
        }
    }
    edit
}

/// Keeps the pinned atoms, and those with these texts.
fn keeping(dissection: &Dissection, texts: &[&str], marks_gaps: bool) -> Edit {
    let is_kept = |atom: &Atom| atom.is_pinned || texts.iter().any(|text| atom.text.trim_ascii() == text.as_bytes());
    edit_of(dissection.atoms.iter().map(is_kept), marks_gaps)
}

#[test]
fn what_is_left_out_leaves_a_blank_of_its_type_or_a_mark() {
    for (record, kept, marked, unmarked) in [
        (
            r#"{"id": 7, "n": 2.50, "on": true, "at": "2026-03-04T05:06:07Z", "zip": "20201", "t": "a b c", "role": "user"}"#,
            &["b"][..],
            r#"{"id": 7, "n": 0.0, "on": false, "at": "1970-01-01T00:00:00Z", "zip": "0", "t": "... b ...", "role": "user"}"#,
            r#"{"id": 7, "n": 0.0, "on": false, "at": "1970-01-01T00:00:00Z", "zip": "0", "t": "b", "role": "user"}"#,
        ),
        (r#"{"l": [1, 2, {"a": "x", "b": "y"}]}"#, &["2", "", "y"], r#"{"l": [2,{"a": "", "b": "y"}]}"#, ""),
        (r#"["a", 5, "b"]"#, &["b"], r#"["", 0, "b"]"#, ""),
        (r#"{"t": "a b\nc d\n\ne"}"#, &["a", "d"], r#"{"t": "a ...\n... d\n\n..."}"#, r#"{"t": "a\nd"}"#),
        (r#"{"t": "东京很大。"}"#, &["东", "京"], r#"{"t": "东京..."}"#, r#"{"t": "东京"}"#),
        ("\u{feff}h1 [GET /a] 200 -,x\r", &["x"], "\u{feff}- [- -] 0 0,x\r", "\u{feff}x\r"),
        (
            r#"<p id=a class="b>c">one<br>two <b>three</b></p><script>if (a<b) c</script>"#,
            &["<p", r#"class="b>c""#, "three", "c"],
            r#"<p class="b>c">... three</p>"#,
            r#"<p class="b>c">three</p>"#,
        ),
        (r#"{"d": "2026-01-02", "$types": {"d": "date"}}"#, &[], r#"{"d": "1970-01-01", "$types": {"d": "date"}}"#, ""),
        (r#""one \"two\" three""#, &["three"], r#""- - three""#, r#""three""#),
        ("<td>a</td><td>b</td>", &["a", "b"], "a b", ""),
    ] {
        let dissection = dissect(record, None).unwrap();
        assert_eq!(dissection.edited(&keeping(&dissection, kept, true)), marked);
        let unmarked = if unmarked.is_empty() { marked } else { unmarked };
        assert_eq!(dissection.edited(&keeping(&dissection, kept, false)), unmarked);
    }
}

#[test]
fn a_pinned_value_is_left_out_by_putting_another_in_its_place() {
    let dissection = dissect(r#"{"id":12,"path":"a/b.txt","note":null,"n":0,"s":"","none":null}"#, None).unwrap();
    assert!(dissection.atoms.iter().all(|atom| atom.is_pinned));
    let expected = r#"{"id":13,"path":"a/a.txt","note":"other","n":2,"s":"x","none":null}"#;
    assert_eq!(dissection.edited(&Edit::default()), expected);
}

#[test]
fn parts_are_named_by_field_and_code_point() {
    let named = |record: &str, header: Option<&v1::Header>, kept: &[&str]| {
        let dissection = dissect(record, header).unwrap();
        let stretches =
            Vec::from_iter(keeping(&dissection, kept, true).kept.into_iter().map(|stretch| (stretch, true)));
        let parts = dissection.parts(&stretches).into_iter();
        Vec::from_iter(parts.map(|it| format!("{} {} {:?} {}", it.field, it.pointer, it.start.zip(it.end), it.text)))
    };
    assert_eq!(
        named(r#"{"a/b": [{"c": "\u00e9😀 x y z"}, {"d": 1}], "e": "x y"}"#, None, &["", "x", "y"]),
        ["a/b[0].c /a~1b/0/c Some((3, 6)) x y", "a/b[1] /a~1b/1 None ", "e /e None x y"]
    );
    assert_eq!(named("\"w x\"", None, &["x"]), ["  Some((3, 4)) x"]);
    assert_eq!(named("é x", None, &["x"]), ["  Some((2, 3)) x"]);
    assert_eq!(
        named("\"\"\"q\"\" x\",x", Some(&header("a")), &["x"]),
        ["a /a Some((4, 5)) x", "column2 /column2 None x"]
    );
}

#[test]
fn parts_begin_at_ever_finer_grains() {
    let dissection = dissect(r#"{"a": [{"b": 1, "c": 2}, 3], "t": "One two. Three\n\nFour"}"#, None).unwrap();
    let [first, second, third] = [0, 1, 2].map(Grain::Fields);
    assert_eq!(
        Vec::from_iter(dissection.atoms.iter().map(|atom| atom.begins)),
        [first, third, third, second, first, Grain::Words, Grain::Sentences, Grain::Paragraphs]
    );
}

#[test]
fn a_blank_row_is_still_a_row_and_nan_is_a_number() {
    let blanked = |record: &str, header: Option<&v1::Header>| dissect(record, header).unwrap().edited(&Edit::default());
    assert_eq!(blanked("\"x\",y\r", Some(&header("a,b"))), "\"...\",\r");
    assert_eq!(blanked(r#"{"f":"NaN"}"#, None), r#"{"f":0.0}"#);
}

#[test]
fn what_is_not_text_is_not_edited() {
    assert!(dissect("\n\u{3}abc", None).is_none());
}

#[test]
fn every_edit_of_any_record_is_valid_and_has_the_same_fields() {
    const BITS: [&str; 22] = [
        "a", "é", "字", " ", " ", "\n", "\r\n", ",", "\"", ".", "1", "<b", ">", "</b>", "<i>", "<!--", "-->", " x='",
        "'", "=", "<script>", "</",
    ];
    fn text(random: &mut fastrand::Rng) -> String {
        (0..random.usize(..14)).map(|_| BITS[random.usize(..BITS.len())]).collect()
    }
    fn value(random: &mut fastrand::Rng, depth: u8) -> Value {
        match random.u8(..if depth < 3 { 7 } else { 5 }) {
            0 => json!(null),
            1 => json!(random.i8(-2..3)),
            5 => (0..random.u8(..4)).map(|_| value(random, depth + 1)).collect(),
            6 => Value::Object((0..random.u8(..4)).map(|_| (text(random), value(random, depth + 1))).collect()),
            _ => text(random).into(),
        }
    }
    let (mut random, table) = (fastrand::Rng::with_seed(1), header("a,b,c"));
    for round in 0..6000 {
        let cell = |text: String| {
            if text.contains([',', '"', '\n']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
        };
        let (record, header) = match round % 3 {
            0 => (json!({"a": value(&mut random, 0), "b": value(&mut random, 0)}).to_string(), None),
            1 => ([(); 3].map(|()| cell(text(&mut random))).join(","), Some(&table)),
            _ => (text(&mut random).replace(['\r', '\n'], ""), None),
        };
        let dissection = dissect(&record, header).unwrap();
        let atoms = || dissection.atoms.iter();
        assert_eq!(dissection.edited(&edit_of(atoms().map(|_| true), true)), record);
        let marks_gaps = random.bool();
        let edit = edit_of(atoms().map(|_| random.bool()), marks_gaps);
        let (edited, fields) = (dissection.edited(&edit), fields_of(record.as_bytes(), header));
        let names = |fields: Option<serde_json::Map<_, _>>| fields.map(|it| Vec::from_iter(it.keys().cloned()));
        assert_eq!(names(fields_of(edited.as_bytes(), header)), names(fields.clone()), "{record:?} became {edited:?}");
        assert!(header.map_or(!edited.contains('\n'), |_| split_row(edited.as_bytes(), b',').len() == 3), "{edited:?}");

        let whole = fields.map_or(Value::String(record.clone()), Value::Object);
        for part in dissection.parts(&Vec::from_iter(edit.kept.into_iter().map(|stretch| (stretch, true)))) {
            let own = whole.pointer(&part.pointer).unwrap_or_else(|| panic!("{record:?} has no {}", part.pointer));
            if let Some((start, end)) = part.start.zip(part.end) {
                let there: String = own.as_str().unwrap().chars().take(end as usize).skip(start as usize).collect();
                assert_eq!(there, part.text, "{record:?}");
            }
        }
    }
}
