//! The headers that `--replay-header` adds to replays. They are often tokens, so their files are read for each replay.

use std::path::Path;

use http::{HeaderMap, HeaderName, HeaderValue};
use prober_proto::internal::Reloaded;

use crate::Error;

pub(crate) struct AddedHeaders(Vec<Reloaded<HeaderMap, 1>>);

impl AddedHeaders {
    /// Each is `NAME: VALUE`, or `@FILE`.
    pub(crate) fn new(given: &[String]) -> Result<Self, Error> {
        let follow = |text: &String| {
            let (path, text) = (text.strip_prefix('@').map(Path::new), text.clone());
            Reloaded::new([("--replay-header", path)], move |[file]| {
                parse(&String::from_utf8_lossy(file.as_deref().unwrap_or(text.as_bytes())))
            })
        };
        given.iter().map(follow).collect::<Result<_, _>>().map(Self).map_err(Error::Settings)
    }

    pub(super) fn get(&self) -> HeaderMap {
        let mut all = HeaderMap::new();
        for headers in self.0.iter().map(Reloaded::get) {
            headers.iter().for_each(|(name, value)| _ = all.append(name, value.clone()));
        }
        all
    }
}

fn parse(text: &str) -> Result<HeaderMap, String> {
    let header = |line: &str| {
        let (name, value) = line.split_once(':')?;
        let mut value = HeaderValue::try_from(value.trim()).ok()?;
        value.set_sensitive(true);
        Some((HeaderName::try_from(name.trim()).ok()?, value))
    };
    let lines = text.trim_start_matches('\u{feff}').lines().filter(|line| !line.trim().is_empty());
    // The line is not quoted, since it may be a secret.
    let headers = lines.map(header).collect::<Option<_>>();
    headers.ok_or_else(|| "a --replay-header is not a header: write it as `NAME: VALUE`".into())
}
