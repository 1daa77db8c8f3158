//! The pages that are generated from the programs. `UPDATE_DOCS=1` rewrites them.

use std::{env, fs};

use prober_tests::{checkout, command};

const PREFACE: &str = "# Command reference

This page is each program's `--help`. A test keeps it current, and `make reference` rewrites it.
Options that all of a program's commands share are listed once, under the program.
";

fn output_of(words: &[&str]) -> String {
    let output = command(words[0]).args(&words[1..]).env("COLUMNS", "112").env("NO_COLOR", "1").output().unwrap();
    assert!(output.status.success(), "{words:?}");
    String::from_utf8(output.stdout).unwrap().lines().map(|line| line.trim_end().to_owned() + "\n").collect()
}

/// Each starts at a line that is not indented.
fn sections(help: &str) -> Vec<String> {
    let mut sections: Vec<String> = Vec::new();
    for line in help.split_inclusive('\n') {
        match sections.last_mut() {
            Some(section) if line.starts_with([' ', '\n']) => section.push_str(line),
            _ => sections.push(line.into()),
        }
    }
    sections
}

fn page_of(program: &str) -> String {
    let help = output_of(&[program, "--help"]);
    let mut page = format!("\n## {program}\n\n```text\n{help}```\n");
    let words = |section: &String| section.split_whitespace().collect::<String>();
    let shared: Vec<String> = sections(&help).iter().map(words).collect();
    let listed = help.lines().skip_while(|&line| line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for name in listed.filter_map(|line| line[2..].split(' ').next()).filter(|name| !["", "help"].contains(name)) {
        let own = sections(&output_of(&[program, name, "--help"])).into_iter();
        let own: String = own.filter(|section| !shared.contains(&words(section))).collect();
        page += &format!("\n### {program} {name}\n\n```text\n{}\n```\n", own.trim_end());
    }
    page
}

fn check(file: &str, wanted: &str) {
    let path = checkout().join(file);
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, wanted).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == wanted, "{file} is out of date: run `make reference`");
}

#[test]
fn the_command_reference_is_current() {
    let pages = ["prober", "prober-sidecar", "prober-collector"].map(page_of);
    assert!(pages[0].contains("### prober why-not\n") && pages[1].contains("### prober-sidecar wrap\n"));
    check("docs/cli.md", &(PREFACE.to_owned() + &pages.concat()));
}

#[test]
fn the_pipeline_schema_is_current() {
    check("docs/pipeline.schema.json", &output_of(&["prober", "schema"]));
}
