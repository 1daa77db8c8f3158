//! `prober ui`.

use std::{env, ffi::OsString, process::Stdio};

use serde_json::json;

use crate::{
    failure::{Failure, Result},
    session::Context,
    terminal,
};

pub(super) async fn ui(context: &Context, no_open: bool, jobs: Option<u32>) -> Result {
    if context.common.collector.is_some() {
        let remedy = "open its HTTP address, which is port 7434 unless it was given --http";
        return Err(Failure::Usage(format!("a collector serves the page itself: {remedy}")));
    }
    let interrupted = context.interrupt.handle();
    let _session = context.session_with_replay(jobs).await?;
    let url = context.embedded().and_then(|address| {
        Some(format!("{}/#token={}", address.http_url.as_ref()?.trim_end_matches('/'), address.token))
    });
    let url = url.ok_or_else(|| Failure::Failed("the embedded collector is not serving the page".into()))?;
    if context.common.json { terminal::print_json(&json!({"url": url})) } else { terminal::print(&url) }?;
    terminal::note("Serving the page, and replays of this pipeline's operators. Ctrl-C ends it.");
    if let Some(browser) = browser().filter(|_| !no_open) {
        let mut command = tokio::process::Command::new(&browser);
        command.arg(&url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        if let Err(error) = command.spawn() {
            terminal::warning(&format!("cannot start {} ({error}): open the address yourself", browser.display()));
        }
    }
    interrupted.cancelled().await;
    Ok(())
}

/// The program that opens a URL, where there is a desktop to open it on.
fn browser() -> Option<OsString> {
    let set = |name: &str| env::var_os(name).filter(|value| !value.is_empty());
    let desktop = set("DISPLAY").or(set("WAYLAND_DISPLAY")).map(|_| "xdg-open".into());
    set("BROWSER").or(cfg!(target_os = "macos").then(|| "open".into())).or(desktop)
}
