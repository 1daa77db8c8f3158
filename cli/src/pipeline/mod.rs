//! The pipeline file, loaded and checked.

mod check;
mod filter;
mod keys;
mod mistake;
mod sidecar;
mod values;

use std::{
    collections::BTreeMap,
    fs, io,
    path::{Path, PathBuf},
};

use prober_proto::v1::Format;
use toml::Spanned;

use self::{keys::Adapter, mistake::Text};
pub(crate) use self::{
    keys::{CommandLine, Dbt, Operator, Source, SourceFormat, schema},
    mistake::Mistake,
};
use crate::{
    encoding,
    failure::{Failure, Result},
};

pub(crate) const DEFAULT_FILE: &str = "pipeline.toml";

/// A pipeline whose names all resolve and whose operators form no circle. Its source files may be missing.
pub(crate) struct Pipeline {
    pub(crate) name: String,
    /// Where commands run and paths start.
    pub(crate) folder: PathBuf,
    pub(crate) dbt: Option<Dbt>,
    /// In the order of the file.
    pub(crate) sources: Vec<Named<Source>>,
    /// In the order of the file.
    pub(crate) operators: Vec<Named<Operator>>,
    text: Text,
}

pub(crate) struct Named<T> {
    name: Spanned<String>,
    keys: T,
}

impl<T> Named<T> {
    pub(crate) fn name(&self) -> &str {
        self.name.get_ref()
    }

    fn in_file_order(tables: BTreeMap<Spanned<String>, T>) -> Vec<Self> {
        let mut all: Vec<Self> = tables.into_iter().map(|(name, keys)| Self { name, keys }).collect();
        all.sort_by_key(|named| named.name.span().start);
        all
    }
}

impl Named<Operator> {
    /// As [`CommandLine::is_filter`].
    pub(crate) fn is_filter(&self) -> bool {
        self.command.as_ref().is_some_and(CommandLine::is_filter)
    }

    /// What it writes, in the order of the file.
    pub(crate) fn datasets(&self) -> Vec<&str> {
        let mut names: Vec<_> = self.outputs.keys().chain(self.outputs.is_empty().then_some(&self.name)).collect();
        names.sort_by_key(|name| name.span().start);
        names.into_iter().map(|name| name.get_ref().as_str()).collect()
    }
}

impl<T> std::ops::Deref for Named<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.keys
    }
}

impl Pipeline {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let shown = path.display();
        let bytes = fs::read(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Failure::Usage(format!(
                "there is no {shown}: write one with `prober init`, name another with -f, or ask a --collector"
            )),
            _ => Failure::Usage(format!("cannot read {shown}: {error}")),
        })?;
        let contents = encoding::unicode_text(&bytes).or_else(|line| {
            // In a legacy code page, only letters outside comments would have to be guessed.
            let lossy = String::from_utf8_lossy(&bytes).into_owned();
            let is_clear = lossy.parse::<toml::Table>().is_ok_and(|table| !table.to_string().contains('\u{fffd}'));
            let refusal = || Failure::Usage(format!("{shown} is not UTF-8, from line {line}: save it as UTF-8"));
            is_clear.then_some(lossy).ok_or_else(refusal)
        })?;
        // A "\r" left inside a command of several lines would reach the shell.
        let text = Text { file: shown.to_string(), contents: contents.replace("\r\n", "\n").replace('\r', "\n") };
        let keys: keys::Pipeline = toml::from_str(&text.contents).map_err(|error| text.syntax_mistake(&error))?;
        let pipeline = Self {
            name: keys.name.0,
            folder: path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new(".")).to_owned(),
            dbt: keys.dbt,
            sources: Named::in_file_order(keys.sources),
            operators: Named::in_file_order(keys.operators),
            text,
        };
        check::check(&pipeline)?;
        Ok(pipeline)
    }

    /// The file's contents, with Unix line ends.
    pub(crate) fn toml(&self) -> &str {
        &self.text.contents
    }

    pub(crate) fn source(&self, name: &str) -> Option<&Named<Source>> {
        self.sources.iter().find(|source| source.name() == name)
    }

    pub(crate) fn operator(&self, name: &str) -> Option<&Named<Operator>> {
        self.operators.iter().find(|operator| operator.name() == name)
    }

    /// The dbt project on whose server the queries run, if they do.
    pub(crate) fn server(&self) -> Option<&Dbt> {
        self.dbt.as_ref().filter(|dbt| dbt.adapter == Adapter::Postgres)
    }

    /// The pipeline's result: the last dataset in the file that an operator writes and nothing reads. Tests do not count.
    pub(crate) fn result(&self) -> Option<&str> {
        let steps = || self.operators.iter().filter(|operator| !operator.test);
        steps().flat_map(Named::datasets).rfind(|name| steps().all(|step| step.inputs().all(|input| input != *name)))
    }

    /// The operator that writes a dataset.
    pub(crate) fn writer(&self, dataset: &str) -> Option<&Named<Operator>> {
        self.operators.iter().find(|operator| operator.datasets().contains(&dataset))
    }

    /// The operator whose stdout this one may read while that is still being written.
    pub(crate) fn streams_from(&self, operator: &Named<Operator>) -> Option<&Named<Operator>> {
        let [input] = &operator.inputs[..] else { return None };
        let writer =
            self.operator(input.get_ref()).filter(|it| it.outputs.is_empty() && it.format() != Format::Parquet);
        writer.filter(|_| operator.stream.unwrap_or_else(|| operator.is_filter()))
    }

    /// The datasets that have just one reader.
    pub(crate) fn read_once(&self) -> impl Iterator<Item = &str> {
        let inputs = || self.operators.iter().flat_map(|operator| operator.inputs());
        inputs().filter(move |input| inputs().filter(|other| other == input).count() == 1)
    }

    pub(crate) fn is_read(&self, dataset: &str) -> bool {
        self.operators.iter().any(|operator| operator.inputs().any(|input| input == dataset))
    }

    /// An operator whose command names a source's own file, and so would not notice another in its place.
    pub(crate) fn reader_by_path(&self, source: &str) -> Option<&str> {
        let path = self.source(source)?.written_path();
        let mut readers = self.operators.iter().filter(|operator| operator.inputs().any(|input| input == source));
        readers.find(|operator| operator.names(path)).map(Named::name)
    }

    /// Every field that anything masks. All mask them all, or equal records would no longer be equal.
    pub(crate) fn redacted(&self) -> Vec<String> {
        let lists = self.sources.iter().map(|source| &source.redact);
        let mut fields: Vec<String> =
            lists.chain(self.operators.iter().map(|operator| &operator.redact)).flatten().cloned().collect();
        fields.sort();
        fields.dedup();
        fields
    }

    /// The path of a source that exists, relative to [`Pipeline::folder`].
    pub(crate) fn locate(&self, source: &Named<Source>) -> Result<PathBuf, Mistake> {
        let path = source.path.as_ref();
        let (written, span) = path.map_or(("", source.name.span()), |path| (path.get_ref(), path.span()));
        let spellings = [written.to_owned(), written.replace('\\', "/")].map(PathBuf::from);
        spellings.into_iter().find(|path| self.folder.join(path).exists()).ok_or_else(|| {
            let remedy = format!(
                "paths start from the pipeline file's folder; for one run, use --source {}=PATH",
                source.name()
            );
            self.text.mistake(span, format!("there is no file or folder `{written}`"), remedy)
        })
    }
}
