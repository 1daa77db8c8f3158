//! Parquet files that no current library writes: old layouts of lists, and sizes past the limits.

use prober_tables::Error;
use prober_tests::Scratch;

use super::{Table, assert_refused, damage::confined, read_parquet, write_parquet};

const REQUIRED: u64 = 0;
const OPTIONAL: u64 = 1;
const REPEATED: u64 = 2;
const INT32: u64 = 1;
const BYTE_ARRAY: u64 = 6;
const MAP: u64 = 1;
const LIST: u64 = 3;
const PLAIN: u64 = 0;
const RLE: u64 = 3;
const DELTA_LENGTHS: u64 = 6;

/// A value in Thrift's compact protocol, with the ids and codes of `parquet.thrift`.
#[derive(Clone)]
enum Thrift {
    Int(u64),
    Text(&'static str),
    List(Vec<Thrift>),
    Struct(Vec<(u8, Thrift)>),
}
use Thrift::{Int, List, Struct, Text};

fn varint(value: u64) -> Vec<u8> {
    if value < 0x80 { vec![value as u8] } else { [vec![value as u8 | 0x80], varint(value >> 7)].concat() }
}

impl Thrift {
    fn encoded(&self) -> (u8, Vec<u8>) {
        match self {
            Int(value) => (5, varint(value * 2)),
            Text(text) => (8, [&varint(text.len() as u64), text.as_bytes()].concat()),
            List(items) => {
                let body = items.iter().flat_map(|item| item.encoded().1).collect();
                (9, [vec![0xfc], varint(items.len() as u64), body].concat())
            }
            Struct(fields) => {
                let field = |(id, value): &(u8, Thrift)| [vec![value.encoded().0, id * 2], value.encoded().1].concat();
                (12, fields.iter().flat_map(field).chain([0]).collect())
            }
        }
    }
}

fn leaf(name: &'static str, repetition: u64, physical: u64) -> Thrift {
    Struct(vec![(1, Int(physical)), (3, Int(repetition)), (4, Text(name))])
}

fn group(name: &'static str, repetition: u64, children: u64, annotation: Option<u64>) -> Thrift {
    let fields = [(3, Int(repetition)), (4, Text(name)), (5, Int(children))];
    Struct(fields.into_iter().chain(annotation.map(|code| (6, Int(code)))).collect())
}

/// Runs of a count and a level, after their length.
fn levels(runs: &[(u64, u8)]) -> Vec<u8> {
    let runs: Vec<u8> = runs.iter().flat_map(|&(count, level)| [varint(count * 2), vec![level]].concat()).collect();
    [&(runs.len() as u32).to_le_bytes()[..], &runs].concat()
}

fn page(values: u64, encoding: u64, declared_bytes: usize, body: &[u8]) -> Vec<u8> {
    let data = Struct(vec![(1, Int(values)), (2, Int(encoding)), (3, Int(RLE)), (4, Int(RLE))]);
    let header = Struct(vec![(1, Int(0)), (2, Int(declared_bytes as u64)), (3, Int(body.len() as u64)), (5, data)]);
    [&header.encoded().1, body].concat()
}

fn read_bytes(body: &[u8], footer: &[u8], footer_bytes: usize) -> Result<Table, Error> {
    let here = Scratch::new();
    here.write("file", [b"PAR1", body, footer, &(footer_bytes as u32).to_le_bytes(), b"PAR1"].concat());
    read_parquet(&here.path("file"))
}

/// Reads a file with one field, each of whose `columns` has the same pages.
fn read(field: &[Thrift], columns: usize, rows: u64, pages: &[u8]) -> Result<Table, Error> {
    let chunk = Struct(vec![(3, Struct(vec![(4, Int(0)), (7, Int(pages.len() as u64)), (9, Int(4))]))]);
    let row_group = Struct(vec![(1, List(vec![chunk; columns])), (3, Int(rows))]);
    let schema = List([&[group("root", REQUIRED, 1, None)], field].concat());
    let footer = Struct(vec![(2, schema), (3, Int(rows)), (4, List(vec![row_group]))]).encoded().1;
    read_bytes(pages, &footer, footer.len())
}

fn assert_round_trip(schema: &[u8], rows: &[String]) -> Vec<u8> {
    let here = Scratch::new();
    write_parquet(&here.path("copy"), schema, rows).unwrap();
    assert!(read_parquet(&here.path("copy")).unwrap().rows == rows);
    std::fs::read(here.path("copy")).unwrap()
}

#[test]
fn lists_of_two_levels_and_repeated_keys_survive() {
    // The first row has the items 7 and 7, across two pages. Then come an empty list and a null.
    let first = [levels(&[(1, 0)]), levels(&[(1, 2)]), vec![7, 0, 0, 0]].concat();
    let second = [levels(&[(1, 1), (2, 0)]), levels(&[(1, 2), (1, 1), (1, 0)]), vec![7, 0, 0, 0]].concat();
    let pages = [page(1, PLAIN, first.len(), &first), page(3, PLAIN, second.len(), &second)].concat();
    let (list, n) = (group("xs", OPTIONAL, 1, Some(LIST)), leaf("n", REQUIRED, INT32));
    for (inner, columns, item) in [
        (vec![leaf("element", REPEATED, INT32)], 1, "7"),
        (vec![group("array", REPEATED, 1, None), n.clone()], 1, r#"{"n":7}"#),
        (vec![group("xs_tuple", REPEATED, 1, None), n.clone()], 1, r#"{"n":7}"#),
        (vec![group("element", REPEATED, 2, None), n.clone(), n.clone()], 2, r#"{"n":7,"column2":7}"#),
        (vec![group("bag", REPEATED, 1, None), n.clone()], 1, "7"),
    ] {
        let table = read(&[vec![list.clone()], inner].concat(), columns, 3, &pages).unwrap();
        assert_eq!(table.rows, [&format!(r#"{{"xs":[{item},{item}]}}"#), r#"{"xs":[]}"#, r#"{"xs":null}"#]);
        assert_round_trip(&table.schema, &table.rows);
    }
    let entry = group("key_value", REPEATED, 2, None);
    let map = [group("m", OPTIONAL, 1, Some(MAP)), entry, leaf("k", REQUIRED, BYTE_ARRAY), n];
    let rows = [r#"{"m":[{"key":"a","value":1},{"key":"a","value":2}]}"#.into(), r#"{"m":{"a":1}}"#.into()];
    assert_round_trip(&read(&map, 2, 0, &[]).unwrap().schema, &rows);
}

#[test]
fn the_stored_schema_of_version_1_stays_as_it_is() {
    let stored = b"prober-parquet 1\n\x29\x2c\x48\x04root\x15\x02\x00\x15\x02\x25\x02\x18\x01n\x00\x00";
    assert_eq!(read(&[leaf("n", OPTIONAL, INT32)], 1, 0, &[]).unwrap().schema, stored);
    assert_round_trip(stored, &[r#"{"n":1}"#.into()]);
}

#[test]
fn the_writer_does_not_hold_all_rows() {
    let schema = read(&[leaf("text", OPTIONAL, BYTE_ARRAY)], 1, 0, &[]).unwrap().schema;
    let here = Scratch::new();
    let out = std::fs::File::create(here.path("out")).unwrap();
    let mut writer = prober_tables::parquet::Writer::new(&schema, out).unwrap();
    let row = format!(r#"{{"text":"{}"}}"#, "x".repeat(1 << 20));
    (0..40).for_each(|_| writer.push(row.as_bytes()).unwrap());
    assert!(std::fs::metadata(here.path("out")).unwrap().len() > 1 << 20);
    writer.finish().unwrap();
    assert!(read_parquet(&here.path("out")).unwrap().rows == vec![row; 40]);
}

#[test]
fn declared_sizes_past_the_limits_are_refused() {
    confined(|| {
        const BILLIONS: u64 = i32::MAX as u64;
        let (number, text) = ([leaf("n", REQUIRED, INT32)], [leaf("text", REQUIRED, BYTE_ARRAY)]);
        assert_refused(read(&number, 1, 1, &page(1, PLAIN, BILLIONS as usize, &[0; 4])), "a page's size is past");
        assert_refused(read(&number, 1, 1 << 40, &[]), "the number of rows is past");
        assert_refused(read(&number, 1, 2, &page(1, PLAIN, 4, &[0; 4])), "corrupt");
        assert_refused(read(&number, 1, 1, &page(2, PLAIN, 8, &[0; 8])), "more values than there are rows");
        assert_refused(read_bytes(&[], &[], BILLIONS as usize), "the footer's size is past");
        let many_groups = [&[0x49, 0xfc][..], &varint(BILLIONS)].concat();
        assert_refused(read_bytes(&[], &many_groups, many_groups.len()), "malformed");
        assert_refused(read_bytes(&[], &[0x1c; 100_000], 100_000), "malformed");
        let deep = [vec![group("g", OPTIONAL, 1, None); 10_000], number.to_vec()].concat();
        assert_refused(read(&deep, 1, 0, &[]), "the nesting of the schema is past");

        let dictionary = Struct(vec![(1, Int(BILLIONS)), (2, Int(PLAIN))]);
        let dictionary = Struct(vec![(1, Int(2)), (2, Int(0)), (3, Int(0)), (7, dictionary)]);
        assert_refused(read(&text, 1, 1, &dictionary.encoded().1), "more values than bits");
        let lengths = [varint(1 << 31), varint(1), varint(BILLIONS), vec![0; 3]].concat();
        let lengths = |values| page(values, DELTA_LENGTHS, lengths.len(), &lengths);
        assert_refused(read(&text, 1, 1, &lengths(1)), "more lengths than values");
        assert_refused(read(&text, 1, 1, &lengths(BILLIONS)), "one page of each column is past");

        let nulls = [levels(&[(1, 0), (BILLIONS - 1, 1)]), levels(&[(BILLIONS, 1)])].concat();
        let list = [group("xs", REPEATED, 1, None), leaf("a_name_that_fills_the_row_sooner", OPTIONAL, INT32)];
        assert_refused(read(&list, 1, 1, &page(BILLIONS, PLAIN, nulls.len(), &nulls)), "a row's size is past");
    });
}
