//! Pieces of the pipeline file that both ways of writing it share.

/// Programs whose effects lie beyond files, where `isolate` does not reach.
pub(super) const EFFECTFUL: [&str; 15] = [
    "aws",
    "curl",
    "gsutil",
    "kubectl",
    "mail",
    "mailx",
    "mariadb",
    "mongosh",
    "mysql",
    "psql",
    "redis-cli",
    "scp",
    "sendmail",
    "ssh",
    "wget",
];

pub(super) const ISOLATE: &str = "isolate = true\n";
pub(super) const NO_REPLAY: &str =
    "replay = false  # it may have side effects; remove this if it is safe to run again\n";
pub(super) const NO_HEADER: &str = "format = \"lines\"  # it seems to have no header; remove this if it has one\n";

pub(super) fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// A dataset's name as a key.
pub(super) fn key(name: &str) -> String {
    if name.is_ascii() { name.into() } else { quoted(name) }
}

/// The start of an operator's table.
pub(super) fn operator(name: &str, inputs: &[String], command: &str) -> String {
    let inputs = inputs.iter().map(|input| quoted(input)).collect::<Vec<_>>().join(", ");
    format!("[operators.{}]\ninputs = [{inputs}]\ncommand = {}\n", key(name), quoted(command))
}
