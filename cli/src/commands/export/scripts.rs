//! Which files of the pipeline's folder its operators need. Programs are black boxes, so this goes by names.

use std::{
    collections::BTreeSet,
    fs,
    path::{Component, Path, PathBuf},
};

use crate::pipeline::{CommandLine, Named, Pipeline};

/// A larger file is copied if it is named, but not searched for more names.
const LARGEST_SCRIPT: u64 = 1 << 20;

/// The words of a command or a script that could be paths or modules.
fn names_in(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && !"._-/".contains(c))
        .filter(|word| word.contains(char::is_alphanumeric))
}

/// The existing files that a command names, as it names them.
pub(super) fn named_by(pipeline: &Pipeline, command: &CommandLine) -> Vec<String> {
    let words = command.words();
    let modules = words.windows(2).filter(|pair| pair[0] == "-m").map(|pair| pair[1].replace('.', "/") + ".py");
    let candidates = words.iter().flat_map(|word| names_in(word).chain([word.as_str()])).map(str::to_owned);
    let found = candidates.chain(modules).filter(|name| pipeline.folder.join(name).is_file());
    found.collect::<BTreeSet<_>>().into_iter().collect()
}

/// `named`, and whatever those files name or import in turn. All are within the folder, and none is a dataset.
pub(super) fn needed(pipeline: &Pipeline, pipeline_file: &Path, named: Vec<PathBuf>) -> BTreeSet<PathBuf> {
    let names = pipeline.sources.iter().map(Named::name).chain(pipeline.operators.iter().flat_map(Named::datasets));
    let files = names.filter_map(|name| pipeline.file_of(name));
    let datasets = files.map(|(path, _)| pipeline.folder.join(path)).chain([pipeline_file.to_owned()]);
    let datasets: Vec<PathBuf> = datasets.filter_map(|path| path.canonicalize().ok()).collect();
    let (mut pending, mut needed) = (named, BTreeSet::new());
    while let Some(path) = pending.pop() {
        let path: PathBuf = path.components().filter(|part| *part != Component::CurDir).collect();
        // Hidden files are where credentials and environments live.
        let is_plain =
            |part: Component| matches!(part, Component::Normal(name) if !name.as_encoded_bytes().starts_with(b"."));
        if !path.components().all(is_plain) {
            continue;
        }
        let Some(real) = pipeline.folder.join(&path).canonicalize().ok().filter(|real| real.is_file()) else {
            continue;
        };
        if datasets.iter().any(|dataset| real.starts_with(dataset)) || !needed.insert(path.clone()) {
            continue;
        }
        let is_small = real.metadata().is_ok_and(|metadata| metadata.len() <= LARGEST_SCRIPT);
        let text = is_small.then(|| fs::read_to_string(&real).ok()).flatten().unwrap_or_default();
        let (beside, extension) = (path.parent().unwrap_or(Path::new("")), path.extension().unwrap_or_default());
        for line in text.lines() {
            let imports = ["import", "require", "use "].iter().any(|word| line.contains(word));
            let first = names_in(line).nth(1).map(|package| package.replace('.', "/")).unwrap_or_default();
            for name in names_in(line) {
                pending.extend([beside.join(name), name.into()].into_iter().filter(|_| name.contains(['.', '/'])));
                let module = name.replace('.', "/");
                let module = module.trim_start_matches('/');
                let spellings = [module.into(), format!("{module}/__init__"), format!("{first}/{module}")];
                for spelling in spellings.iter().filter(|_| imports) {
                    pending.extend([beside.join(spelling), spelling.into()].map(|path| path.with_extension(extension)));
                }
            }
        }
    }
    needed
}
