//! The pipeline's operators in the sidecar's terms.

use std::path::PathBuf;

use prober_proto::v1::ForeignKey;
use prober_sidecar::{Command, Container, Input, Layout, Saved};

use super::{Dbt, Named, Operator, Pipeline, SourceFormat};
use crate::encoding::Encoding;

impl Pipeline {
    /// The same for a run and for its replays, but for `layout_of` an input, which only a run needs.
    ///
    /// `before` names the operators that pass it binary data, in an order in which they can run.
    pub(crate) fn for_sidecar(
        &self,
        operator: &Named<Operator>,
        before: &[String],
        layout_of: &impl Fn(&str) -> Layout,
    ) -> prober_sidecar::Operator {
        let mut command = operator.programs().next().map_or(Command::Argv(Vec::new()), |(_, command)| command);
        if let Command::Sql(sql) = &mut command {
            sql.postgres = self.server().map(Dbt::keys);
        }
        let input = |name: &str| {
            let mut input = Input::new(name, layout_of(name));
            (input.file, input.saved) = self.file_of(name).map_or((None, None), |(file, saved)| (Some(file), saved));
            input
        };
        let foreign_keys = operator.foreign_keys.iter().map(|foreign_key| {
            let (dataset, key) = foreign_key.target();
            ForeignKey { field: foreign_key.field.clone(), dataset: dataset.into(), key: key.into() }
        });
        let mut settings = prober_sidecar::Operator::new(operator.name(), command);
        settings.folder = Some(std::path::absolute(&self.folder).unwrap_or_else(|_| self.folder.clone()));
        settings.inputs = operator.inputs().map(input).collect();
        settings.output = operator.format().into();
        settings.outputs = operator.outputs();
        settings.isolate = operator.isolate;
        settings.warm = operator.warm.unwrap_or(true);
        settings.may_be_binary = operator.format.is_none()
            && operator.command.is_some()
            && operator.outputs.is_empty()
            && self.is_read(operator.name());
        let before = before.iter().filter_map(|name| self.operator(name));
        settings.before = before.map(|step| self.for_sidecar(step, &[], layout_of)).collect();
        settings.ignore = operator.ignore.clone();
        settings.foreign_keys = foreign_keys.collect();
        settings.properties = operator.properties.iter().map(|property| property.0.clone()).collect();
        settings.version = operator.version.as_ref().map(|version| version.0.clone()).unwrap_or_default();
        settings.env = operator.env.iter().map(|name| name.0.clone()).collect();
        settings.timeout = operator.timeout.map(|timeout| timeout.0);
        settings.ok_exit_codes = operator.ok_exit_codes.iter().map(|&code| code.into()).collect();
        settings.never_replay = !operator.may_replay();
        settings.redact = self.redacted();
        settings
    }

    /// A dataset's own path, and how the file there differs from what operators are fed.
    pub(crate) fn file_of(&self, dataset: &str) -> Option<(PathBuf, Option<Saved>)> {
        let mut saved = Saved::default();
        let Some(source) = self.source(dataset) else {
            let writer = self.writer(dataset)?;
            let file = writer.outputs().into_iter().find(|output| output.dataset == dataset);
            return file.map(|it| (it.file, Some(saved))).or_else(|| Some((writer.output()?.clone(), None)));
        };
        source.path.as_ref()?;
        let path = self.locate(source).unwrap_or_else(|_| source.written_path().into());
        let format = source.format.or(SourceFormat::of(&path));
        saved.container = match format {
            _ if self.folder.join(&path).is_dir() => Container::Folder,
            Some(SourceFormat::Json) => Container::JsonArray,
            Some(SourceFormat::Xlsx) => Container::Workbook,
            _ => Container::Plain,
        };
        saved.encoding = match source.encoding {
            _ if format == Some(SourceFormat::Parquet) => None,
            Some(Encoding::Binary) => None,
            Some(Encoding::Text(encoding)) => Some(encoding.name().into()),
            None => Some("utf-8".into()),
        };
        Some((path, Some(saved)))
    }
}
