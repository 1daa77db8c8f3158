//! Log lines on stderr, as text or as JSON with trace ids.

use std::{
    fmt,
    io::{self, IsTerminal},
    time::SystemTime,
};

use opentelemetry::{Context, trace::TraceContextExt};
use serde_json::{Map, Value};
use tracing::{Event, Level, Subscriber, field::Field};
use tracing_subscriber::{
    EnvFilter, Layer,
    field::Visit,
    fmt::{
        FmtContext, FormatEvent, FormattedFields,
        format::{JsonFields, Writer},
    },
    registry::LookupSpan,
};

/// What is logged, and in which form.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Logs", about = None, long_about = None)]
#[non_exhaustive]
pub struct LogSettings {
    /// What to log on stderr: a level (off, error, warn, info, debug), or a list like warn,prober_collector=debug
    #[arg(long, env = "PROBER_LOG", value_name = "FILTER", value_parser = checked_filter, global = true)]
    log: Option<String>,
    /// The form of log lines
    #[arg(long, env = "PROBER_LOG_FORMAT", value_name = "FORMAT", default_value = "text", global = true)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum LogFormat {
    #[default]
    Text,
    Json,
}

fn checked_filter(filter: &str) -> Result<String, String> {
    match EnvFilter::try_new(filter) {
        Ok(_) => Ok(filter.to_owned()),
        Err(error) => Err(format!("{error}: give a level such as info, or a list like warn,prober_collector=debug")),
    }
}

fn directives(filter: &str) -> String {
    let own = match filter.parse::<Level>() {
        // The libraries' debug lines, one for each HTTP/2 frame, would bury Prober's.
        Ok(level) if level > Level::WARN => format!("warn,prober={level}"),
        _ => filter.to_owned(),
    };
    // A sidecar shares stderr with its operator: a receiver that is down must not show there unasked.
    if own.contains("opentelemetry") { own } else { format!("{own},opentelemetry=off") }
}

impl LogSettings {
    pub(crate) fn layer<S>(&self, default_filter: &str) -> Box<dyn Layer<S> + Send + Sync>
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        let filter = self.log.as_deref().filter(|filter| !filter.is_empty()).unwrap_or(default_filter);
        let filter = EnvFilter::new(directives(filter));
        // Reporting a failed write would go to the same closed stderr, and panic.
        let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => {
                let colour =
                    io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty());
                lines.with_ansi(colour).with_filter(filter).boxed()
            }
            LogFormat::Json => lines.fmt_fields(JsonFields::new()).event_format(JsonLine).with_filter(filter).boxed(),
        }
    }
}

/// One flat object: the fields of the enclosing spans, then the event's, then the ids of the current span.
struct JsonLine;

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, JsonFields> for JsonLine {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, JsonFields>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut line = Fields(Map::new());
        line.set("timestamp", humantime::format_rfc3339_micros(SystemTime::now()).to_string());
        line.set("level", event.metadata().level().as_str());
        line.set("target", event.metadata().target());
        for span in context.event_scope().into_iter().flat_map(|scope| scope.from_root()) {
            if let Some(fields) = span.extensions().get::<FormattedFields<JsonFields>>() {
                let fields: Map<String, Value> = serde_json::from_str(fields).unwrap_or_default();
                line.0.extend(fields.into_iter().filter(|(name, _)| !name.starts_with("otel.")));
            }
        }
        event.record(&mut line);
        let ids = Context::map_current(|current| current.span().span_context().clone());
        if ids.is_valid() {
            line.set("trace_id", ids.trace_id().to_string());
            line.set("span_id", ids.span_id().to_string());
        }
        writeln!(out, "{}", Value::Object(line.0))
    }
}

struct Fields(Map<String, Value>);

impl Fields {
    fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.0.insert(name.to_owned(), value.into());
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.set(field.name(), format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.set(field.name(), value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field.name(), value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field.name(), value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.set(field.name(), value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field.name(), value);
    }
}
