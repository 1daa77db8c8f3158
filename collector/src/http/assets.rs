//! The page's files, built into the program.

use axum::{
    extract::Path,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use rust_embed::Embed;
use xxhash_rust::xxh3::xxh3_64;

use super::{json::Refusal, no_route};

#[derive(Embed)]
#[folder = "page"]
struct Page;

pub(super) async fn index(headers: HeaderMap) -> Result<Response, Refusal> {
    file(Path("index.html".to_owned()), headers).await
}

pub(super) async fn file(Path(path): Path<String>, headers: HeaderMap) -> Result<Response, Refusal> {
    let content_type = content_type(&path).ok_or_else(no_route)?;
    let bytes = Page::get(&path).ok_or_else(no_route)?.data;
    // Browsers check back on every load, so that an upgraded collector never meets an old script.
    let tag = format!("\"{:016x}\"", xxh3_64(&bytes));
    let caching = [(header::CACHE_CONTROL, "no-cache"), (header::ETAG, tag.as_str())];
    if headers.get(header::IF_NONE_MATCH).is_some_and(|held| *held == tag) {
        return Ok((StatusCode::NOT_MODIFIED, caching).into_response());
    }
    Ok((caching, [(header::CONTENT_TYPE, content_type)], bytes).into_response())
}

/// `None` for the files that only the page's type checker reads, which are not served.
fn content_type(path: &str) -> Option<&'static str> {
    match path.rsplit_once('.')?.1 {
        "html" => Some("text/html; charset=utf-8"),
        "js" => Some("text/javascript; charset=utf-8"),
        "css" => Some("text/css; charset=utf-8"),
        "svg" => Some("image/svg+xml"),
        "txt" => Some("text/plain; charset=utf-8"),
        _ => None,
    }
}
