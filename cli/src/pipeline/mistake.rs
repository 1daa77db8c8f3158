//! Showing a mistake in the pipeline file: its line, its cause and a remedy.

use std::ops::Range;

use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteDiagnostic, NamedSource, Report};

use crate::{failure::Failure, terminal::harmless, words};

/// The pipeline file as it was read.
pub(super) struct Text {
    pub(super) file: String,
    pub(super) contents: String,
}

#[derive(Debug)]
pub(crate) struct Mistake(Report);

impl Text {
    pub(super) fn mistake(&self, span: Range<usize>, cause: impl AsRef<str>, remedy: impl AsRef<str>) -> Mistake {
        let mut diagnostic =
            MietteDiagnostic::new(harmless(cause.as_ref())).with_label(LabeledSpan::new_primary_with_span(None, span));
        diagnostic.help = Some(harmless(remedy.as_ref())).filter(|remedy| !remedy.is_empty());
        // Spans count bytes, so each stand-in is as long as what it hides.
        let shown = |c: char| if c.is_control() && !"\n\t".contains(c) { "?".repeat(c.len_utf8()) } else { c.into() };
        let contents: String = self.contents.chars().map(shown).collect();
        Mistake(Report::new(diagnostic).with_source_code(NamedSource::new(harmless(&self.file), contents)))
    }

    pub(super) fn syntax_mistake(&self, error: &toml::de::Error) -> Mistake {
        let (span, message) = (error.span().unwrap_or_default(), error.message());
        let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
        let start = self.contents.get(..span.start).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1);
        let line = self.contents[start..].lines().next().unwrap_or_default();
        let (cause, remedy) = match quoted.as_slice() {
            [name, known @ ..] if message.starts_with("unknown field") => {
                (format!("unknown key `{name}`"), words::suggest(name, known.iter().copied()))
            }
            [name, known @ ..] if message.starts_with("unknown variant") => {
                (format!("unknown format `{name}`"), words::suggest(name, known.iter().copied()))
            }
            [name] if message.starts_with("missing field") => (format!("`{name}` is missing"), example(name).into()),
            _ if message.contains("expected a sequence") => (message.into(), r#"write a list: ["a", "b"]"#.into()),
            _ if message.contains("escape") || message.contains("unicode") => {
                (message.into(), r"put text that holds a \ in single quotes".into())
            }
            _ if line.contains('\u{a0}') => (message.into(), "this line has a no-break space: use a plain one".into()),
            _ if line.contains(['“', '”', '‘', '’']) => {
                (message.into(), "use straight quotes, not curly ones".into())
            }
            _ => {
                let (cause, remedy) = message.split_once(": ").filter(|_| !message.starts_with("invalid")).unzip();
                (cause.unwrap_or(message).into(), remedy.unwrap_or_default().into())
            }
        };
        self.mistake(span, cause, remedy)
    }
}

pub(super) fn example(key: &str) -> &'static str {
    match key {
        "name" => r#"add a line at the top, such as name = "shop""#,
        "path" => r#"say where the source is, such as path = "orders.csv""#,
        "project" | "adapter" => "`prober init --dbt DIR` writes this table",
        "inputs" => r#"list the datasets that it reads, such as inputs = ["orders"]"#,
        _ => r#"write a foreign key as { field = "order_id", references = "orders.id" }"#,
    }
}

impl From<Mistake> for Failure {
    fn from(mistake: Mistake) -> Self {
        Self::Pipeline(mistake.render())
    }
}

impl Mistake {
    fn render(&self) -> String {
        let colour = console::colors_enabled_stderr();
        let theme = if colour { GraphicalTheme::unicode() } else { GraphicalTheme::unicode_nocolor() };
        let mut text = String::new();
        match GraphicalReportHandler::new_themed(theme).with_wrap_lines(false).render_report(&mut text, &*self.0) {
            Ok(()) => text.trim_end().to_owned(),
            Err(_) => self.0.to_string(),
        }
    }
}
