//! Damaged and oversized files get an error, in bounded memory and with nothing printed.

use std::{env, fs, path::Path};

use prober_tables::Error;
use prober_tests::{Scratch, command};
use serde_json::Value;

use super::{Table, assert_refused, files, made_by, read_parquet, read_sheet};

const MEMORY_KIB: u32 = 1 << 20;

/// Runs the calling test again in a process of limited memory, where a printed panic or an abort can be seen.
pub(super) fn confined(test: impl FnOnce()) {
    if env::var_os("CONFINED").is_some() {
        return test();
    }
    let mut child = command("bash");
    child.args(["-c", &format!("ulimit -S -d {MEMORY_KIB}; exec \"$@\""), "-"]).arg(env::current_exe().unwrap());
    child.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]).env("CONFINED", "1");
    let output = child.output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(stdout.contains("1 passed") && stderr.is_empty(), "{}\n{stdout}\n{stderr}", output.status);
}

fn mutate(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
    let at = random.usize(..bytes.len() - 8);
    match random.u8(..4) {
        0 => bytes[at] ^= 1 << random.u8(..8),
        1 => bytes[at] = random.u8(..),
        2 => bytes[at..at + 5].copy_from_slice(&[0xfe, 0xff, 0xff, 0xff, 0x07]),
        _ => drop(bytes.remove(at)),
    }
}

/// Whether the file was refused. What is not refused must be JSON.
fn is_refused(outcome: Result<Table, Error>) -> bool {
    match &outcome {
        Ok(table) => table.rows.iter().for_each(|row| assert!(serde_json::from_str::<Value>(row).is_ok(), "{row}")),
        Err(error) => assert!(error.to_string().contains("; "), "no remedy in: {error}"),
    }
    outcome.is_err()
}

fn damage_in_many_ways(original: &Path, read: impl Fn(&Path) -> Result<Table, Error>) {
    let (bytes, here) = (fs::read(original).unwrap(), Scratch::new());
    let rounds = env::var("MUTATIONS").map_or(150, |rounds| rounds.parse().unwrap());
    let refuses = |bytes: &[u8]| {
        here.write("damaged", bytes);
        is_refused(read(&here.path("damaged")))
    };
    let refused = (0..rounds).filter(|&seed| {
        let (mut mutated, mut random) = (bytes.clone(), fastrand::Rng::with_seed(seed));
        (0..=seed % 3).for_each(|_| mutate(&mut mutated, &mut random));
        refuses(&mutated)
    });
    assert!(refused.count() as u64 > rounds / 5, "{original:?}");
    for length in [0, 3, 4, 12, bytes.len() / 2, bytes.len() - 9] {
        assert!(refuses(&bytes[..length]), "{original:?} cut at {length}");
    }
}

#[test]
fn mutated_parquet_never_panics() {
    confined(|| {
        let here = made_by("parquet_files.py");
        files(&here.path("")).iter().for_each(|original| damage_in_many_ways(original, read_parquet));
    });
}

#[test]
fn mutated_and_oversized_workbooks_never_panic() {
    confined(|| {
        let here = made_by("bad_workbooks.py");
        let read = |path: &Path| read_sheet(path, None, None).map(|sheet| sheet.table);
        damage_in_many_ways(&here.path("book.xlsx"), read);
        let refused = files(&here.path("mutated")).iter().filter(|path| is_refused(read(path))).count();
        assert!((40..360).contains(&refused), "{refused}");
        for (name, words) in [
            ("bomb", "uncompressed size is past the limit of 64 MiB"),
            ("long-row", "a row's size is past"),
            ("repeated", "a row's size is past"),
            ("deep", "nesting"),
            ("far", "a cell's position"),
            ("unordered", "out of order"),
            ("wide", "rows times columns"),
            ("styles", "strings or styles"),
        ] {
            assert_refused(read(&here.path(&format!("{name}.xlsx"))), words);
        }
        assert_eq!(read(&here.path("sparse.xlsx")).unwrap().rows, [r#"{"1":null,"column16384":1}"#]);
    });
}
