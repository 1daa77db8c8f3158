//! No modules of one parent may import each other in a circle, so that each can be read without those that use it.
//!
//! A module imports whatever it or its descendants name by a path, also through a re-export. A child may use its
//! parent's own items, and unit tests may use anything.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use petgraph::{algo::tarjan_scc, graphmap::DiGraphMap};
use prober_tests::checkout;
use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The segments of a path. A module is known by its path from the crate's root.
type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    paths: Vec<Segments>,
    /// What `use` brings in, by the name that it has here: `*` for a glob.
    imports: Vec<(String, Segments)>,
    defined: BTreeSet<String>,
}

#[derive(Default)]
struct Crate(BTreeMap<Segments, Module>);

fn joined(path: &[String], name: &str) -> Segments {
    [path, &[name.to_owned()]].concat()
}

/// Takes one path or `use` tree off the front of the tokens, and gives each path in it with the name that it binds.
fn take_paths(tokens: &mut &[TokenTree], mut path: Segments) -> Vec<(String, Segments)> {
    loop {
        match *tokens {
            [TokenTree::Group(group), rest @ ..] if group.delimiter() == Delimiter::Brace => {
                *tokens = rest;
                let inside: Vec<_> = group.stream().into_iter().collect();
                let branches = inside.split(|token| token.to_string() == ",").filter(|branch| !branch.is_empty());
                return branches.flat_map(|mut branch| take_paths(&mut branch, path.clone())).collect();
            }
            [TokenTree::Ident(name), ..] if name == "self" && !path.is_empty() => {}
            [TokenTree::Ident(name), ..] => path.push(name.to_string()),
            [TokenTree::Punct(glob), ..] if glob.as_char() == '*' => return vec![("*".into(), path)],
            _ => return vec![(String::new(), path)],
        }
        *tokens = &tokens[1..];
        match *tokens {
            [TokenTree::Punct(a), TokenTree::Punct(b), rest @ ..] if [a.as_char(), b.as_char()] == [':', ':'] => {
                *tokens = rest
            }
            [TokenTree::Ident(word), alias, ..] if word == "as" => return vec![(alias.to_string(), path)],
            _ => return vec![(path[path.len() - 1].clone(), path)],
        }
    }
}

impl Crate {
    fn read_file(&mut self, src: &Path, module: &[String], file: &Path) {
        let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
        self.read(src, module, text.parse().unwrap());
    }

    fn read(&mut self, src: &Path, name: &[String], stream: TokenStream) {
        self.0.entry(name.to_vec()).or_default();
        let all: Vec<_> = stream.into_iter().collect();
        let (mut tokens, mut for_tests) = (&all[..], false);
        while !tokens.is_empty() {
            let module = self.0.get_mut(name).unwrap();
            match tokens {
                [TokenTree::Ident(word), TokenTree::Ident(child), body, rest @ ..] if word == "mod" => {
                    let child = joined(name, &child.to_string());
                    let files = [".rs", "/mod.rs"].map(|ending| src.join(child.join("/") + ending));
                    match body {
                        _ if for_tests => {}
                        TokenTree::Group(body) => self.read(src, &child, body.stream()),
                        _ => self.read_file(src, &child, &files[usize::from(!files[0].exists())]),
                    }
                    (tokens, for_tests) = (rest, false);
                }
                [TokenTree::Ident(word), rest @ ..] if word == "use" => {
                    tokens = rest;
                    let imports = take_paths(&mut tokens, Vec::new());
                    module.paths.extend(imports.iter().filter(|_| !for_tests).map(|(_, path)| path.clone()));
                    module.imports.extend(imports);
                    for_tests = false;
                }
                [TokenTree::Ident(word), TokenTree::Ident(item), ..]
                    if ["const", "enum", "fn", "static", "struct", "trait", "type"].iter().any(|kind| word == kind) =>
                {
                    module.defined.insert(item.to_string());
                    (tokens, for_tests) = (&tokens[1..], false);
                }
                [TokenTree::Ident(_), ..] => {
                    let paths = take_paths(&mut tokens, Vec::new()).into_iter().map(|(_, path)| path);
                    module.paths.extend(paths.filter(|path| path.len() > 1));
                }
                [TokenTree::Group(group), rest @ ..] => {
                    let is_marked = group.to_string().replace(' ', "") == "[cfg(test)]";
                    (tokens, for_tests) = (rest, is_marked || (for_tests && group.delimiter() != Delimiter::Brace));
                    self.read(src, name, group.stream());
                }
                _ => tokens = &tokens[1..],
            }
        }
    }

    /// Follows a path from a module, and notes each module on the way. Gives the module that it names, if it is one.
    fn follow(&self, from: &[String], path: &[String], passed: &mut BTreeSet<Segments>) -> Option<Segments> {
        let mut at = from.to_vec();
        for (index, name) in path.iter().enumerate() {
            let imports = &self.0[&at].imports;
            // A function may share its name with the module or the crate that it comes from.
            let is_last = index + 1 == path.len();
            let import = imports.iter().find(|(bound, path)| bound == name && (is_last || path[0] != *name));
            at = match (name.as_str(), import) {
                ("crate", _) => Vec::new(),
                ("self", _) => at,
                ("super", _) => at.split_last()?.1.to_vec(),
                _ if self.0.contains_key(&joined(&at, name)) => joined(&at, name),
                (_, Some((_, target))) if target[..] != [name.clone()] => self.follow(&at, target, passed)?,
                _ => {
                    let globs = imports.iter().filter(|(bound, glob)| bound == "*" && index > 0 && glob[0] != *name);
                    let globbed = globs.filter_map(|(_, glob)| self.follow(&at, glob, &mut BTreeSet::new()));
                    passed.extend(globbed.filter(|module| self.0[module].defined.contains(name)));
                    return None;
                }
            };
            passed.insert(at.clone());
        }
        Some(at)
    }

    /// For each circle, the imports that make it.
    fn circles(&self) -> Vec<Vec<String>> {
        let mut edges = BTreeSet::new();
        for (name, module) in &self.0 {
            let mut passed = BTreeSet::new();
            module.paths.iter().for_each(|path| drop(self.follow(name, path, &mut passed)));
            // A glob of an ancestor brings in all that the ancestor imports.
            for (_, glob) in module.imports.iter().filter(|(bound, _)| bound == "*") {
                if let Some(globbed) = self.follow(name, glob, &mut passed).filter(|other| name.starts_with(other)) {
                    self.0[&globbed]
                        .imports
                        .iter()
                        .for_each(|(_, path)| drop(self.follow(&globbed, path, &mut passed)));
                }
            }
            for other in passed {
                let fork = name.iter().zip(&other).position(|(left, right)| left != right);
                edges.extend(fork.map(|fork| (name[..=fork].join("::"), other[..=fork].join("::"))));
            }
        }
        let graph: DiGraphMap<&str, ()> = edges.iter().map(|(from, to)| (from.as_str(), to.as_str())).collect();
        let within = |circle: &[&str]| {
            let inside = edges.iter().filter(|(from, to)| circle.contains(&&**from) && circle.contains(&&**to));
            inside.map(|(from, to)| format!("{from} -> {to}")).collect()
        };
        tarjan_scc(&graph).iter().filter(|circle| circle.len() > 1).map(|circle| within(circle)).collect()
    }
}

#[test]
fn no_sibling_modules_import_each_other_in_a_circle() {
    let (mut modules, mut faults) = (0, Vec::new());
    for src in fs::read_dir(checkout()).unwrap().map(|folder| folder.unwrap().path().join("src")) {
        for root in ["lib.rs", "main.rs"].map(|file| src.join(file)).iter().filter(|root| root.exists()) {
            let mut read = Crate::default();
            read.read_file(&src, &[], root);
            modules += read.0.len();
            faults.extend(read.circles().iter().map(|circle| format!("{}: {}", src.display(), circle.join(", "))));
        }
    }
    assert!(modules > 100, "only {modules} modules were found");
    assert!(faults.is_empty(), "modules import each other in a circle:\n{}", faults.join("\n"));
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let circles = |code: &str| {
        let mut read = Crate::default();
        read.read(Path::new(""), &[], format!("mod a {{ use crate::b::B; struct A; }} {code}").parse().unwrap());
        read.circles().concat().join(", ")
    };
    for code in [
        "mod b { use super::{a::{self, A}}; }",
        "mod b { fn f() { println!(\"{}\", crate::a::f::<u8>()); } }",
        "mod b { mod deep { use super::super::a::*; } }",
        "mod b { use crate::Other; } pub use a::A as Other;",
        "mod b { use crate::A; } pub use a::*;",
        "mod b { use super::*; } use a::A;",
        "#[cfg(test)] mod tests {} mod b { use crate::a; }",
    ] {
        assert_eq!(circles(code), "a -> b, b -> a", "{code}");
    }
    assert_eq!(circles("mod b { use crate::c::C; } mod c { use crate::a::A; }"), "a -> b, b -> c, c -> a");
    assert_eq!(circles("mod b { mod x { use super::y; } mod y { use crate::b::x; } }"), "b::x -> b::y, b::y -> b::x");
    for code in [
        "mod b { use crate::Root; } struct Root; use a::A;",
        "mod b { use other::a::A; use log::log; #[cfg(test)] mod tests { use crate::a::A; } }",
    ] {
        assert_eq!(circles(code), "", "{code}");
    }
}
