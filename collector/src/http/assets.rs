//! The page's files, built into the program.

use axum::{
    extract::Path,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use xxhash_rust::xxh3::xxh3_64;

use super::{json::Refusal, no_route};

macro_rules! embed {
    ($($path:literal),* $(,)?) => {
        &[$(($path, include_bytes!(concat!("../../page/", $path)))),*]
    };
}

const FILES: &[(&str, &[u8])] = embed![
    "icon.svg",
    "index.html",
    "main.js",
    "core/api.js",
    "core/dom.js",
    "core/fields.js",
    "core/overlap.js",
    "core/route.js",
    "core/rows.js",
    "core/token.js",
    "core/words.js",
    "parts/explanation.js",
    "parts/graph.js",
    "parts/inspector.js",
    "parts/options.js",
    "parts/question.js",
    "parts/record-list.js",
    "parts/record-text.js",
    "parts/shell.js",
    "parts/states.js",
    "parts/table.js",
    "parts/why-answer.js",
    "styles/base.css",
    "styles/graph.css",
    "styles/question.css",
    "styles/table.css",
    "vendor/dagre.LICENSE.txt",
    "vendor/dagre.js",
    "views/catalog.js",
    "views/dataset.js",
    "views/record.js",
    "views/run.js",
    "views/why-not.js",
];

pub(super) async fn index(headers: HeaderMap) -> Result<Response, Refusal> {
    file(Path("index.html".to_owned()), headers).await
}

pub(super) async fn file(Path(path): Path<String>, headers: HeaderMap) -> Result<Response, Refusal> {
    let &(_, bytes) = FILES.iter().find(|(name, _)| *name == path).ok_or_else(no_route)?;
    // Browsers check back on every load, so that an upgraded collector never meets an old script.
    let tag = format!("\"{:016x}\"", xxh3_64(bytes));
    let caching = [(header::CACHE_CONTROL, "no-cache"), (header::ETAG, tag.as_str())];
    if headers.get(header::IF_NONE_MATCH).is_some_and(|held| *held == tag) {
        return Ok((StatusCode::NOT_MODIFIED, caching).into_response());
    }
    Ok((caching, [(header::CONTENT_TYPE, content_type(&path))], bytes).into_response())
}

fn content_type(path: &str) -> &'static str {
    match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    }
}
