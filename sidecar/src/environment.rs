//! What could make a replay behave otherwise than its capture although the fingerprint is the same.
//!
//! No value leaves this module. A single variable's digest is so short that it cannot confirm a guess at a secret.

use std::{
    collections::{BTreeMap, BTreeSet},
    env,
    ffi::OsString,
    os::unix::ffi::OsStrExt,
};

use prober_proto::v1;

use crate::{
    Operator,
    command::{Words, is_inherited},
    fingerprint::Fingerprint,
};

/// Variables that differ between shells, terminals, logins and pods, and do not bear on programs. A `*` at the end
/// stands for any text. One that is missing here costs an execution, but one too many hides a difference.
/// docs/sidecar.md has the same list.
const VOLATILE: &str = "_ OLDPWD PWD SHLVL \
    COLORTERM GNOME_TERMINAL_* GPG_TTY ITERM_* KITTY_* KONSOLE_* STY TERM TERMCAP TERMINFO* TERM_PROGRAM* \
    TERM_SESSION_ID TMUX* VSCODE_* WINDOWID WT_SESSION \
    DBUS_SESSION_BUS_ADDRESS DISPLAY SSH_* XAUTHORITY XDG_SEAT XDG_SESSION_* XDG_VTNR \
    HOSTNAME INVOCATION_ID JOURNAL_STREAM KUBERNETES_PORT* KUBERNETES_SERVICE_* SYSTEMD_EXEC_PID \
    OTEL_* PROBER_* TRACEPARENT TRACESTATE";

/// Variables that change what programs do without being named by them.
const LOCALE: &str = "LANG LC_* TZ";

fn is_among(name: &[u8], patterns: &str) -> bool {
    patterns.split(' ').any(|pattern| match pattern.strip_suffix('*') {
        Some(start) => name.starts_with(start.as_bytes()),
        None => name == pattern.as_bytes(),
    })
}

/// What an operator runs in, as this process would start it.
pub(crate) struct Environment<'a> {
    pub(crate) words: Words,
    /// As [`Operator::env`](crate::Operator::env).
    pub(crate) declared: Vec<String>,
    /// The variables that the command or its scripts name.
    pub(crate) named: &'a BTreeSet<String>,
    /// It may not write files as it did, which only an execution can show harmless.
    pub(crate) is_altered: bool,
}

impl<'a> Environment<'a> {
    pub(crate) fn of(operator: &Operator, fingerprint: &'a Fingerprint) -> Self {
        let declared = operator.steps().flat_map(|step| step.env.clone()).collect();
        Self { words: Words::of(operator), declared, named: &fingerprint.named_variables, is_altered: false }
    }

    pub(crate) fn describe(&self, pipeline: &str, secret: Option<&[u8]>) -> v1::Environment {
        let key = [pipeline.as_bytes(), b"\0", secret.unwrap_or_default()].concat();
        let inherited = env::vars_os().filter(|(name, _)| is_inherited(name));
        self.describe_with(&blake3::derive_key("prober environment 1", &key), inherited.collect())
    }

    fn describe_with(&self, key: &[u8; 32], mut values: BTreeMap<OsString, OsString>) -> v1::Environment {
        let is_declared = |name: &[u8]| self.declared.iter().any(|declared| declared.as_bytes() == name);
        values.retain(|name, _| is_declared(name.as_bytes()) || !is_among(name.as_bytes(), VOLATILE));

        let folder = self.words.resolve(b".");
        let folder = folder.canonicalize().unwrap_or(folder);
        let (altered, count) = ([u8::from(self.is_altered)], (self.words.words.len() as u64).to_le_bytes());
        let parts = [&altered, folder.as_os_str().as_bytes(), &count].into_iter();
        let parts = parts.chain(self.words.words.iter().map(|word| word.as_bytes()));
        let parts = parts.chain(values.iter().flat_map(|(name, value)| [name.as_bytes(), value.as_bytes()]));

        let set = values.keys().filter_map(|name| name.to_str());
        let listed = set.filter(|name| self.named.contains(*name) || is_among(name.as_bytes(), LOCALE));
        let listed: BTreeSet<&str> = listed.chain(self.declared.iter().map(String::as_str)).collect();
        let variable = |name: &str| v1::Variable {
            name: name.into(),
            digest: values.get(&OsString::from(name)).map_or(0, |value| short_digest(key, name, value.as_bytes())),
            required: is_declared(name.as_bytes()),
        };
        v1::Environment {
            digest: digest(key, parts).to_hex()[..32].to_owned(),
            variables: listed.into_iter().map(variable).collect(),
        }
    }
}

fn digest<'a>(key: &[u8; 32], parts: impl IntoIterator<Item = &'a [u8]>) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new_keyed(key);
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    hasher.finalize()
}

/// Never 0, which stands for a variable that is unset.
fn short_digest(key: &[u8; 32], name: &str, value: &[u8]) -> u32 {
    let [low, high, ..] = *digest(key, [name.as_bytes(), value]).as_bytes();
    u16::from_le_bytes([low, high]).max(1).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_variable_never_looks_unset() {
        let digests = (0..500_000_u32).map(|value| short_digest(&[7; 32], "A", &value.to_le_bytes()));
        assert_eq!(digests.fold((u32::MAX, 0), |(low, high), one| (low.min(one), high.max(one))), (1, 0xffff));
    }

    #[test]
    fn the_manual_lists_every_volatile_variable() {
        let manual = include_str!("../../docs/sidecar.md");
        for pattern in VOLATILE.split(' ') {
            assert!(manual.contains(&format!("`{pattern}`")), "docs/sidecar.md lacks {pattern}");
        }
    }
}
