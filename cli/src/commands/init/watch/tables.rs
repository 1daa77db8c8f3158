//! A plan as the tables of a pipeline file.

use super::plan::{File, Operator, Plan};
use crate::{
    commands::init::keys::{self, ISOLATE, NO_REPLAY, key, quoted},
    terminal,
};

pub(super) fn tables(plan: &Plan) -> String {
    plan.sources.iter().map(source).chain(plan.operators.iter().map(operator)).collect()
}

fn source(file: &File) -> String {
    let mut table = format!("\n[sources.{}]\npath = {}\n", key(&file.name), quoted(&file.path));
    table.extend(file.format.map(|format| format!("format = \"{format}\"\n")));
    table.extend(file.sheet.iter().map(|sheet| format!("sheet = {}\n", quoted(sheet))));
    table.extend(file.is_raw.then_some("encoding = \"binary\"  # it is not UTF-8; name its encoding if you know it\n"));
    table
}

fn operator(operator: &Operator) -> String {
    let mut table = String::from("\n");
    table.extend(operator.kept_whole.iter().map(|why| format!("# Kept whole, because {}.\n", terminal::harmless(why))));
    table += &keys::operator(&operator.name, &operator.inputs, &operator.command);
    let outputs: Vec<String> = operator.outputs.iter().map(output).collect();
    match outputs.len() {
        0 => {}
        1..=2 => table += &format!("outputs = {{ {} }}\n", outputs.join(", ")),
        _ => table.extend(outputs.iter().map(|output| format!("outputs.{output}\n"))),
    }
    table.extend(operator.copy.iter().map(|path| format!("output = {}\n", quoted(path))));
    table.extend(operator.ok_exit_code.map(|code| format!("ok_exit_codes = [{code}]\n")));
    table += ISOLATE;
    table.extend(operator.has_effects.then_some(NO_REPLAY));
    table
}

fn output(file: &File) -> String {
    let (name, path) = (key(&file.name), quoted(&file.path));
    match file.format {
        Some(format) => format!("{name} = {{ path = {path}, format = \"{format}\" }}"),
        None => format!("{name} = {path}"),
    }
}
