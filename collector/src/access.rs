//! Who may do what.

use std::{fs, path::Path, sync::Arc};

use prober_proto::ErrorCode;
use serde::Deserialize;
use tonic::{Request, Status};

/// A shorter token could be guessed.
const SHORTEST_TOKEN: usize = 16;
const EVERY_PIPELINE: &str = "*";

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

pub(crate) struct Access {
    /// By the token's hash, which compares in constant time. With none, every caller may do everything.
    tokens: Vec<(blake3::Hash, Arc<Grant>)>,
}

impl Access {
    /// `owner` is a token with every right.
    pub(crate) fn new(file: Option<&Path>, owner: Option<&str>) -> Result<Self, String> {
        let mut tokens =
            Vec::from_iter(owner.map(|token| (blake3::hash(token.as_bytes()), Arc::new(Grant::everything()))));
        let Some(file) = file else { return Ok(Self { tokens }) };
        let fault = |cause: &str| format!("--tokens {}: {cause}", file.display());
        for TokenEntry { name, token, rights, pipelines } in read_tokens(file).map_err(|cause| fault(&cause))? {
            if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
                return Err(fault(&format!(
                    "token {name:?} must be at least {SHORTEST_TOKEN} visible ASCII characters: try `openssl rand -hex 32`"
                )));
            }
            let hash = blake3::hash(token.as_bytes());
            if tokens.iter().any(|(other, _)| *other == hash) {
                return Err(fault(&format!("token {name:?} repeats an earlier one: give each its own")));
            }
            tokens.push((hash, Arc::new(Grant { name, rights, pipelines })));
        }
        Ok(Self { tokens })
    }

    pub(crate) fn is_open(&self) -> bool {
        self.tokens.is_empty()
    }

    pub(crate) fn grant_for(&self, authorization: Option<&str>) -> Result<Arc<Grant>, Status> {
        if self.is_open() {
            return Ok(Arc::new(Grant::everything()));
        }
        let refusal = |cause| {
            ErrorCode::Unauthenticated.status(format!("{cause}: present one with --token-file or PROBER_TOKEN"))
        };
        let token = authorization
            .and_then(|header| header.split_once(' '))
            .filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer"));
        let hash = blake3::hash(token.ok_or_else(|| refusal("this collector needs a token"))?.1.trim().as_bytes());
        let known = self.tokens.iter().find(|(other, _)| *other == hash);
        known.map(|(_, grant)| grant.clone()).ok_or_else(|| refusal("the collector does not know this token"))
    }

    pub(crate) fn grant<T>(&self, request: &Request<T>) -> Result<Arc<Grant>, Status> {
        self.grant_for(request.metadata().get("authorization").and_then(|header| header.to_str().ok()))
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

fn read_tokens(file: &Path) -> Result<Vec<TokenEntry>, String> {
    let text = fs::read_to_string(file).map_err(|error| format!("{error}: give a readable UTF-8 file"))?;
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
