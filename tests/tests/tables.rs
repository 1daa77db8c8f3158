//! Parquet and xlsx files that other libraries wrote are read as JSON, and those libraries read our subsets.

#[path = "tables/damage.rs"]
mod damage;
#[path = "tables/parquet_by_hand.rs"]
mod parquet_by_hand;

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use prober_tables::{Error, parquet, xlsx};
use prober_tests::{Scratch, checkout};
use serde_json::{Value, json};

fn python(here: &Scratch, script: &str, step: &str) {
    here.sh(&format!("python3 '{}' {step}", checkout().join("tests/tables").join(script).display()));
}

fn made_by(script: &str) -> Scratch {
    let here = Scratch::new();
    python(&here, script, "make");
    here
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

struct Table {
    schema: Vec<u8>,
    rows: Vec<String>,
}

fn read_parquet(path: &Path) -> Result<Table, Error> {
    let reader = parquet::Reader::open(File::open(path)?)?;
    let mut table = Table { schema: reader.schema().to_vec(), rows: Vec::new() };
    reader.for_each(|row| {
        table.rows.push(String::from_utf8(row.to_vec()).unwrap());
        Ok(())
    })?;
    Ok(table)
}

fn write_parquet(path: &Path, schema: &[u8], rows: &[String]) -> Result<(), Error> {
    let mut writer = parquet::Writer::new(schema, File::create(path)?)?;
    rows.iter().try_for_each(|row| writer.push(row.as_bytes()))?;
    writer.finish()
}

struct Sheet {
    table: Table,
    numbers: Vec<u64>,
    warnings: Vec<String>,
}

fn read_sheet(path: &Path, sheet: Option<&str>, header_row: Option<u64>) -> Result<Sheet, Error> {
    let reader = xlsx::Reader::open(File::open(path)?, sheet, header_row)?;
    let table = Table { schema: reader.schema().to_vec(), rows: Vec::new() };
    let mut sheet = Sheet { table, numbers: Vec::new(), warnings: reader.warnings().to_vec() };
    reader.for_each(|row, number| {
        sheet.table.rows.push(String::from_utf8(row.to_vec()).unwrap());
        sheet.numbers.push(number);
        Ok(())
    })?;
    Ok(sheet)
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Error>, words: &str) {
    let message = outcome.err().expect("an error").to_string();
    assert!(message.contains(words), "{message}");
}

/// Each field of `expected` is in the row, spelt the same.
#[track_caller]
fn assert_holds(row: &str, expected: &str) {
    let row: Value = serde_json::from_str(row).unwrap();
    for (name, value) in serde_json::from_str::<Value>(expected).unwrap().as_object().unwrap() {
        assert_eq!(row.get(name), Some(value), "{name}");
    }
}

#[test]
fn every_library_reads_our_parquet_subsets_as_it_reads_the_original() {
    let here = made_by("parquet_files.py");
    for original in files(&here.path("")) {
        let name = original.file_name().unwrap();
        let Table { schema, rows } = read_parquet(&original).unwrap_or_else(|error| panic!("{name:?}: {error}"));
        let odd = rows.iter().skip(1).step_by(2).cloned().collect();
        for (folder, rows) in [("all", rows), ("odd", odd), ("none", Vec::new())] {
            fs::create_dir_all(here.path(folder)).unwrap();
            let path = here.path(folder).join(name);
            write_parquet(&path, &schema, &rows).unwrap_or_else(|error| panic!("{name:?}: {error}"));
            let copy = read_parquet(&path).unwrap();
            assert_eq!(copy.rows, rows, "{path:?}");
            let lacks_categories = rows.is_empty() && name.to_string_lossy().starts_with("pandas");
            assert!(copy.schema == schema || lacks_categories, "{path:?}");
        }
    }
    python(&here, "parquet_files.py", "check");
}

#[test]
fn parquet_values_look_as_the_manual_says() {
    let here = made_by("parquet_files.py");
    let rows = |name: &str| read_parquet(&here.path(&format!("{name}.parquet"))).unwrap().rows;
    let (scalars, nested) = (rows("scalars"), rows("nested"));
    assert_holds(
        &scalars[0],
        r#"{"flag": true, "half": 0.1, "single": 0.1, "price": 12.50, "wide": 1234567890123456789012345678.0123456789,
        "day": "2024-02-29", "bytes": {"hex": "ff00"}, "id": "80000000-0000-0000-0000-000000000001", "nothing": null,
        "time_ms": "13:04:05.678", "u64": 18446744073709551615, "i8": -128, "at_ns": "1970-01-01T00:00:01.709211845",
        "utc_us": "2024-02-29T13:04:05.678Z", "athens": "2024-02-29T13:04:05.678Z", "took": 1000000}"#,
    );
    assert_holds(&scalars[1], r#"{"half": "NaN", "double": "Infinity", "price": -0.05, "bytes": "plain"}"#);
    assert_holds(&nested[0], r#"{"map": {"b": [1], "a": null}, "by_number": [{"key": 1, "value": "x"}]}"#);
    assert_holds(&nested[0], r#"{"lists": [[1], [], null, [2, null]], "struct": {"a": 1, "b": {"c": "x"}}}"#);
    assert_holds(&nested[1], r#"{"list": [], "map": {}, "struct": {"a": null, "b": null}}"#);
    assert_holds(&nested[2], r#"{"list": null, "map": null, "struct": null}"#);
    assert_holds(&rows("int96")[0], r#"{"at": "2024-02-29T13:04:05.678000001"}"#);
    assert_holds(&rows("duckdb")[0], r#"{"gap": {"months": 1, "days": 2, "milliseconds": 3000}, "small": 1.5}"#);
    assert_eq!((rows("scalars-v2"), rows("nested-v2"), rows("duckdb-nested")), (scalars, nested.clone(), nested));
    assert_eq!(rows("duckdb-v2"), rows("brotli"));

    let schema = read_parquet(&here.path("scalars.parquet")).unwrap().schema;
    let mut writer = parquet::Writer::new(&schema, File::create(here.path("out")).unwrap()).unwrap();
    for (row, words) in [
        (r#"{"flag": true, "i64": "***"}"#, r#"column `i64` holds 64-bit integers, and "***" does not fit"#),
        (r#"{"i8": 128}"#, "8-bit integers"),
        (r#"{"u64": -1}"#, "unsigned"),
        (r#"{"i32": 1.5}"#, "1.5 does not fit"),
        (r#"{"price": 0.001}"#, "2 after the point"),
        (r#"{"single": 1e39}"#, "floating-point"),
        (r#"{"day": "2023-02-29"}"#, "dates"),
        (r#"{"at_ms": "2024-01-01T00:00:00.000001"}"#, "timestamps"),
        (r#"{"fixed": "abc"}"#, "2 bytes"),
        (r#"{"other": 1}"#, "no column `other`"),
        ("[1]", "not a JSON object"),
    ] {
        assert_refused(writer.push(row.as_bytes()), words);
    }
    writer.push(br#"{"i8": 1.0, "u64": 1e19, "price": 1.5e1, "double": 3}"#).unwrap();
    writer.finish().unwrap();
    let written = read_parquet(&here.path("out")).unwrap().rows;
    assert_eq!(written.len(), 1);
    assert_holds(&written[0], r#"{"flag": null, "i8": 1, "u64": 10000000000000000000, "price": 15.00, "double": 3.0}"#);
    assert_refused(parquet::Writer::new(b"prober-parquet 2\n", Vec::new()), "newer Prober");
}

#[test]
fn sheets_keep_their_types_and_other_libraries_read_our_subsets() {
    let here = made_by("workbooks.py");
    let read = |name, sheet, header_row| read_sheet(&here.path(name), sheet, header_row);
    let orders = read("book.xlsx", None, None).unwrap();
    assert_eq!(orders.numbers, [2, 3, 5, 6]);
    assert_eq!(orders.warnings, ["read the first sheet, `orders`, and not `notes`, `R&D`; set `sheet` to choose"]);
    let first = json!({
        "id": 1, "name": " Ελλάδα <&>\n", "column3": 0.1, "column4": "2024-01-02", "paid": true, "day": "2024-02-29",
        "at": "2024-01-02T03:04:05.678", "mixed": "#DIV/0!", "column10": null
    });
    assert_eq!(orders.table.rows[0], first.to_string());
    assert_holds(&orders.table.rows[1], r#"{"day": "1900-02-28", "at": "2024-01-03T00:00:00", "mixed": "03:04:05"}"#);
    assert_holds(&orders.table.rows[2], r#"{"name": null, "column4": "007", "mixed": "PT26H00M04S"}"#);
    assert_holds(&orders.table.rows[3], r#"{"mixed": {"text": "2024-01-02"}, "column10": "stray"}"#);

    let report = read("book.xlsx", Some("R&D"), None).unwrap();
    assert_eq!(report.table.rows[0], r#"{"town":"Argos","sold":3,"2024":1.5}"#);
    assert!(report.warnings.len() == 1 && report.warnings[0].starts_with("took row 3"), "{:?}", report.warnings);
    let told = read("book.xlsx", Some("R&D"), Some(3)).unwrap();
    assert!(told.warnings.is_empty() && told.table.schema == report.table.schema);
    assert_eq!(read("book.xlsx", Some("R&D"), Some(0)).unwrap().numbers, [1, 3, 4, 5]);
    assert_eq!(read("indexed.xlsx", None, None).unwrap().table.rows[0], r#"{"column1":"a","n":5}"#);
    assert_refused(read("book.xlsx", Some("R&D"), Some(2)), "row 2 of sheet `R&D` is empty");
    assert_refused(read("book.xlsx", Some("R&D"), Some(u64::MAX)), "is empty");
    assert_refused(read("book.xlsx", Some("sales"), None), "one of `orders`, `notes`, `R&D`");

    let write = |name, sheets: &[(&Sheet, &[String])], original| {
        let paths: Vec<_> = (0..sheets.len()).map(|index| here.path(&format!("{index}.jsonl"))).collect();
        let subsets = sheets.iter().zip(&paths).map(|((sheet, rows), path)| {
            fs::write(path, rows.join("\n")).unwrap();
            xlsx::Subset { schema: &sheet.table.schema, rows: path }
        });
        let (out, original) = (File::create(here.path(name))?, File::open(here.path(original)).ok());
        xlsx::write(out, &subsets.collect::<Vec<_>>(), original)
    };
    let (mac, volos) = (read("mac.xlsx", None, None).unwrap(), &report.table.rows[1..]);
    write("all.xlsx", &[(&orders, &orders.table.rows)], "book.xlsx").unwrap();
    write("some.xlsx", &[(&report, volos), (&orders, &[])], "book.xlsx").unwrap();
    here.write("broken.xlsx", "PK\x03\x04");
    write("alone.xlsx", &[(&report, volos)], "broken.xlsx").unwrap();
    write("mac-copy.xlsx", &[(&mac, &mac.table.rows)], "missing.xlsx").unwrap();
    assert_eq!(read("all.xlsx", None, None).unwrap().table.rows, orders.table.rows);
    let awkward = ["a\r\n_x0041_", "\u{1}"].map(|text| json!({"day": text}).to_string());
    write("awkward.xlsx", &[(&mac, &awkward)], "mac.xlsx").unwrap();
    assert_eq!(read("awkward.xlsx", None, None).unwrap().table.rows, awkward);
    python(&here, "workbooks.py", "check");

    assert_refused(write("out.xlsx", &[(&mac, &[r#"{"day": [1]}"#.into()])], "mac.xlsx"), "[1] does not fit");
    assert_refused(write("out.xlsx", &[(&mac, &[r#"{"night": 1}"#.into()])], "mac.xlsx"), "no column `night`");
}
