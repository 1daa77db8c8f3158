//! The pipeline's operators in the sidecar's terms.

use prober_proto::v1::ForeignKey;
use prober_sidecar::{Command, Input, Layout};

use super::{CommandLine, Named, Operator, Pipeline};

impl Pipeline {
    /// The same for a run and for its replays, but for `layout_of` an input, which only a run needs.
    pub(crate) fn for_sidecar(
        &self,
        operator: &Named<Operator>,
        layout_of: impl Fn(&str) -> Layout,
    ) -> prober_sidecar::Operator {
        let command = match &operator.command {
            CommandLine::Shell(script) => Command::Shell(script.clone()),
            CommandLine::Words(words) => Command::Argv(words.iter().map(Into::into).collect()),
        };
        let input = |name: &str| {
            let mut input = Input::new(name, layout_of(name));
            // The command may read a source's own file, so a replay must find the subset at that path.
            let path = self.source(name).map(|source| source.written_path());
            input.file = path.filter(|path| operator.command.names(path)).map(Into::into);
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
}
