//! Who may do what.

use std::{future, path::Path, sync::Arc, time::Duration};

use prober_proto::{ErrorCode, internal::Reloaded};
use serde::Deserialize;
use tonic::{Request, Status};

/// A shorter token could be guessed.
const SHORTEST_TOKEN: usize = 16;
const EVERY_PIPELINE: &str = "*";
/// How long a sidecar's stream can outlive its token.
const RECHECK: Duration = Duration::from_secs(5);

/// Each right stands alone: none implies another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Right {
    /// Send records, and serve replays.
    Capture,
    Read,
    /// Have operators re-executed.
    Replay,
    /// Delete runs and take backups.
    Admin,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TokenFile {
    tokens: Vec<TokenEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TokenEntry {
    name: String,
    token: String,
    rights: Vec<Right>,
    pipelines: Vec<String>,
}

/// What one caller may do.
#[derive(Debug)]
pub(crate) struct Grant {
    pub(crate) name: String,
    rights: Vec<Right>,
    pipelines: Vec<String>,
}

impl Grant {
    fn everything() -> Self {
        let rights = vec![Right::Capture, Right::Read, Right::Replay, Right::Admin];
        Self { name: "owner".into(), rights, pipelines: vec![EVERY_PIPELINE.into()] }
    }

    pub(crate) fn allows(&self, right: Right, pipeline: &str) -> bool {
        self.rights.contains(&right) && self.pipelines.iter().any(|own| own == EVERY_PIPELINE || own == pipeline)
    }

    pub(crate) fn require(&self, right: Right, pipeline: &str) -> Result<(), Status> {
        self.allows(right, pipeline)
            .then_some(())
            .ok_or_else(|| self.refusal(right, &format!(" on pipeline {pipeline:?}")))
    }

    pub(crate) fn require_everywhere(&self, right: Right) -> Result<(), Status> {
        self.allows(right, EVERY_PIPELINE).then_some(()).ok_or_else(|| self.refusal(right, " on every pipeline"))
    }

    pub(crate) fn require_somewhere(&self, right: Right) -> Result<(), Status> {
        self.rights.contains(&right).then_some(()).ok_or_else(|| self.refusal(right, ""))
    }

    fn refusal(&self, right: Right, place: &str) -> Status {
        let (name, right) = (&self.name, format!("{right:?}").to_lowercase());
        ErrorCode::Forbidden
            .status(format!("token {name:?} lacks the right `{right}`{place}: add it in the tokens file"))
    }
}

/// By the token's hash, which compares in constant time. With none, every caller may do everything.
type Tokens = Vec<(blake3::Hash, Arc<Grant>)>;

pub(crate) struct Access {
    tokens: Reloaded<Arc<Tokens>, 1>,
}

impl Access {
    /// `owner` is a token with every right.
    pub(crate) fn new(file: Option<&Path>, owner: Option<&str>) -> Result<Self, String> {
        let own = Vec::from_iter(owner.map(|token| (blake3::hash(token.as_bytes()), Arc::new(Grant::everything()))));
        let shown = file.map(|file| file.display().to_string()).unwrap_or_default();
        let tokens = Reloaded::new([("--tokens", file)], move |[listed]| {
            let mut tokens = own.clone();
            listed
                .iter()
                .try_for_each(|listed| add_tokens(listed, &mut tokens))
                .map_err(|cause| format!("--tokens {shown}: {cause}"))?;
            Ok(Arc::new(tokens))
        });
        Ok(Self { tokens: tokens? })
    }

    /// A file must list a token, so no change to it opens the collector.
    pub(crate) fn is_open(&self) -> bool {
        self.tokens.get().is_empty()
    }

    pub(crate) fn grant_for(&self, authorization: Option<&str>) -> Result<Arc<Grant>, Status> {
        let tokens = self.tokens.get();
        if tokens.is_empty() {
            return Ok(Arc::new(Grant::everything()));
        }
        let refusal = |cause| {
            ErrorCode::Unauthenticated.status(format!("{cause}: present one with --token-file or PROBER_TOKEN"))
        };
        let token = authorization
            .and_then(|header| header.split_once(' '))
            .filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer"));
        let hash = blake3::hash(token.ok_or_else(|| refusal("this collector needs a token"))?.1.trim().as_bytes());
        let known = tokens.iter().find(|(other, _)| *other == hash);
        known.map(|(_, grant)| grant.clone()).ok_or_else(|| refusal("the collector does not know this token"))
    }

    pub(crate) fn grant<T>(&self, request: &Request<T>) -> Result<Arc<Grant>, Status> {
        self.grant_for(authorization(request).as_deref())
    }

    /// For a stream that can last for ever: gives the refusal, once its token no longer has this right.
    pub(crate) async fn revoked(&self, authorization: Option<&str>, right: Right, pipeline: &str) -> Status {
        if self.is_open() {
            future::pending::<()>().await;
        }
        loop {
            tokio::time::sleep(RECHECK).await;
            if let Err(refusal) = self.grant_for(authorization).and_then(|grant| grant.require(right, pipeline)) {
                return refusal;
            }
        }
    }

    /// Metrics name every pipeline but hold no records, so a token with no rights will do if it is for them all.
    pub(crate) fn check_metrics(&self, authorization: Option<&str>) -> Result<(), Status> {
        let grant = self.grant_for(authorization)?;
        grant.pipelines.iter().any(|pipeline| pipeline == EVERY_PIPELINE).then_some(()).ok_or_else(|| {
            ErrorCode::Forbidden
                .status(format!("token {:?} is not for every pipeline: set pipelines = [\"*\"]", grant.name))
        })
    }
}

pub(crate) fn authorization<T>(request: &Request<T>) -> Option<String> {
    request.metadata().get("authorization").and_then(|header| header.to_str().ok()).map(str::to_owned)
}

fn add_tokens(file: &[u8], tokens: &mut Tokens) -> Result<(), String> {
    for TokenEntry { name, token, rights, pipelines } in parse_tokens(file)? {
        if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "token {name:?} must be at least {SHORTEST_TOKEN} visible ASCII characters: try `openssl rand -hex 32`"
            ));
        }
        let hash = blake3::hash(token.as_bytes());
        if tokens.iter().any(|(other, _)| *other == hash) {
            return Err(format!("token {name:?} repeats an earlier one: give each its own"));
        }
        tokens.push((hash, Arc::new(Grant { name, rights, pipelines })));
    }
    Ok(())
}

fn parse_tokens(file: &[u8]) -> Result<Vec<TokenEntry>, String> {
    let text = str::from_utf8(file).map_err(|_| "it is not text: save it as UTF-8")?;
    let text = text.trim_start_matches('\u{feff}');
    // The parser's own message quotes the line, which may be a token.
    let parsed: TokenFile = toml::from_str(text).map_err(|error| {
        let line = error.span().map_or(1, |span| 1 + text.as_bytes()[..span.start].iter().filter(|&&b| b == b'\n').count());
        format!("line {line} is wrong: each [[tokens]] table takes name, token, pipelines, and rights from capture, read, replay and admin")
    })?;
    match parsed.tokens.is_empty() {
        true => Err("it lists no tokens: add a [[tokens]] table".into()),
        false => Ok(parsed.tokens),
    }
}
