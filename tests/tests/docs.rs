//! Runs the manual. A `console` block holds `$ command` lines and their output, in which `…` stands for any text.
//! A page's commands run in order, in one shell, in an empty folder.

use std::{fs, path::PathBuf};

use prober_tests::{Scratch, checkout};

const SEPARATOR: &str = "\u{1e}";

struct Step {
    command: String,
    shown: Vec<String>,
}

fn pages() -> Vec<PathBuf> {
    let files = |folder: &str| fs::read_dir(checkout().join(folder)).unwrap().map(|file| file.unwrap().path());
    let all = files("docs").chain(files("examples").map(|example| example.join("README.md"))).chain(files(""));
    all.filter(|page| page.is_file() && page.extension().is_some_and(|extension| extension == "md")).collect()
}

fn steps(page: &str) -> Vec<Step> {
    let mut steps = Vec::<Step>::new();
    for block in page.split("```console\n").skip(1) {
        let mut lines = block.lines().take_while(|line| *line != "```");
        while let Some(line) = lines.next() {
            let Some(command) = line.strip_prefix("$ ") else {
                steps.last_mut().expect("a block begins with a command").shown.push(line.to_owned());
                continue;
            };
            let mut command = command.to_owned();
            while command.ends_with(['\\', '|']) {
                command += &format!("\n{}", lines.next().expect("the rest of the command"));
            }
            if command.contains("<<'EOF'") {
                lines.by_ref().take_while(|line| *line != "EOF").for_each(|line| command += &format!("\n{line}"));
                command += "\nEOF";
            }
            steps.push(Step { command, shown: Vec::new() });
        }
    }
    steps
}

fn shows(output: &str, shown: &str) -> bool {
    output
        .lines()
        .any(|line| shown.trim().split('…').try_fold(line, |rest, part| Some(rest.split_once(part)?.1)).is_some())
}

#[test]
fn commands_print_what_the_manual_shows() {
    let mut faults = Vec::new();
    let pages: Vec<_> = pages().into_iter().map(|page| (steps(&fs::read_to_string(&page).unwrap()), page)).collect();
    assert!(pages.iter().any(|(steps, _)| !steps.is_empty()));
    for (steps, page) in pages {
        let script: String =
            steps.iter().map(|step| format!("{}\nprintf '{SEPARATOR}%s{SEPARATOR}' $?\n", step.command)).collect();
        let here = Scratch::new();
        let mut shell = here.command("bash");
        shell.env("CHECKOUT", checkout()).env("PYTHONPATH", checkout().join("python"));
        let output = shell.args(["-c", &format!("exec 2>&1\n{script}")]).output();
        let output = String::from_utf8_lossy(&output.unwrap().stdout).into_owned();
        let mut parts = output.split(SEPARATOR);
        for Step { command, shown } in steps {
            let (output, status) = (parts.next().unwrap_or_default(), parts.next());
            let missing: Vec<_> = shown.iter().filter(|line| !line.trim().is_empty() && !shows(output, line)).collect();
            if status != Some("0") || !missing.is_empty() {
                faults.push(format!(
                    "{}: $ {command}\nstatus {status:?}, lacks {missing:#?} in:\n{output}",
                    page.display()
                ));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn links_lead_somewhere() {
    for page in pages() {
        let text = fs::read_to_string(&page).unwrap();
        let prose = text.split("```").step_by(2).flat_map(|prose| prose.split('`').step_by(2));
        let targets =
            prose.flat_map(|prose| prose.split("](").skip(1)).filter_map(|rest| rest.split([')', '#']).next());
        for target in targets.filter(|target| !target.contains("://")) {
            assert!(page.with_file_name(target).exists(), "{} links to {target}", page.display());
        }
    }
}
