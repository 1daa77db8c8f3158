//! `--where` and `--holds` on what real programs write. The collector's own tests check the arithmetic.

use prober_tests::{Scratch, chain, ids, why};

fn stderr_of(here: &Scratch, command: &str) -> String {
    String::from_utf8_lossy(&here.try_sh(command).stderr).into_owned()
}

#[test]
fn holds_reads_the_sum_that_awk_wrote() {
    let sum = "awk '{ sum[$1] += $2 } END { for (key in sum) print key, sum[key] }' | sort";
    let here = chain(r"printf 'a 1\nb 2\na 700.5\na 3\n'", &[("sums", sum, "")]);
    let answer = why(&here, "sums --where 'r.split()[1] > 100' --holds 'r.split()[1] * 2 > 1000'");
    assert_eq!(ids(&answer["sets"][0]), ["src:3"]);
}

#[test]
fn a_condition_that_fails_everywhere_says_so() {
    let here = chain(r#"printf '{"n": "1", "m": 1}\n{"n": "x"}\n'"#, &[("copy", "cat", "")]);
    for (condition, words) in [
        ("r.k > 0", "failed on every record, such as src:1: it lacks the field k: it has n, m"),
        ("len(r.n) > 0", "failed on every record, such as src:1: there is no function len"),
        ("r.n > 0", "failed on some records, which were left out: src:2: found no matching overload"),
        ("r.n == 1", "src:1: the text \"1\" does not equal a number"),
    ] {
        for command in ["records", "why"] {
            let said = stderr_of(&here, &format!("prober {command} src --where '{condition}'"));
            assert!(said.contains(words), "{command} {condition}: {said}");
        }
    }
    for (condition, words) in [("r.k > 0", "failed on every record of copy"), ("r.n == 1", "does not equal a number")] {
        let said = stderr_of(&here, &format!("prober why-not copy --where '{condition}'"));
        assert!(said.contains(words), "{condition}: {said}");
    }
    let sound = "prober records src --where 'r.m > 5'; prober why-not copy --where 'r.m > 5'";
    assert!(!stderr_of(&here, sound).contains("failed on"));
}
