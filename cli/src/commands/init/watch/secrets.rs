//! Text that looks like a secret, and so stays out of the pipeline file.

/// Parts of the names that secrets go by.
const TELLING: [&str; 15] = [
    "apikey",
    "auth",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "dsn",
    "key",
    "pass",
    "passphrase",
    "passwd",
    "password",
    "pwd",
    "secret",
    "token",
];
/// How well-known services begin their tokens.
const PREFIXES: [&str; 9] = ["AKIA", "AIza", "eyJ", "ghp_", "github_pat_", "glpat-", "hf_", "sk-", "xox"];
/// A shorter value would turn up in commands by chance.
const SHORTEST: usize = 6;

fn is_telling(name: &str) -> bool {
    let name = name.to_lowercase();
    let is_compound = |part: &str| ["password", "secret", "token"].iter().any(|end| part.ends_with(end));
    name.split(|c: char| !c.is_alphanumeric()).any(|part| TELLING.contains(&part) || is_compound(part))
}

pub(super) fn is_secret_variable(name: &str, value: &str) -> bool {
    !value.is_empty() && name != "PWD" && (is_telling(name) || holds_secret(value))
}

/// Whether it has a well-known kind of token, a URL with a password, or a value after a name such as `--password`.
pub(super) fn holds_secret(text: &str) -> bool {
    let words: Vec<&str> =
        text.split(|c: char| c.is_whitespace() || "'\"&?".contains(c)).filter(|it| !it.is_empty()).collect();
    // `sort --key` and Python's `key=` are no secrets, and neither is a reference such as `$TOKEN`.
    let gives = |name: &str, value: &str| {
        is_telling(name) && name.trim_matches('-') != "key" && value.len() >= SHORTEST && !value.contains(['$', '('])
    };
    let is_token = |word: &str| word.len() >= 20 && PREFIXES.iter().any(|prefix| word.starts_with(prefix));
    let has_password = |word: &str| {
        let authority = word.split_once("://").and_then(|(_, rest)| rest.split('/').next()?.rsplit_once('@'));
        authority.is_some_and(|(user, _)| user.contains(':') && !user.contains('$'))
    };
    let is_label = |word: &str| word.starts_with("--") && !word.contains('=') || word.ends_with([':', '=']);
    let is_scheme = |word: &str| ["Basic", "Bearer"].contains(&word);
    let follows_label = |pair: &[&str]| {
        (is_label(pair[0]) && !is_scheme(pair[1]) && gives(pair[0], pair[1]))
            || (pair[0] == "Bearer" && gives("token", pair[1]))
    };
    text.contains("PRIVATE KEY-----")
        || words.windows(2).any(follows_label)
        || words.windows(3).any(|three| is_scheme(three[1]) && gives(three[0], three[2]))
        || words.iter().any(|word| {
            let assigns = word.split_once('=').is_some_and(|(name, value)| gives(name, value) || is_token(value));
            assigns || is_token(word) || has_password(word)
        })
}

/// The secrets in Prober's own environment, as names and values. A command can refer to those, the longest first.
pub(super) fn inherited() -> Vec<(String, String)> {
    let all =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let mut secrets: Vec<_> =
        all.filter(|(name, value)| value.len() >= SHORTEST && is_secret_variable(name, value)).collect();
    secrets.sort_by_key(|(_, value)| std::cmp::Reverse(value.len()));
    secrets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_told_from_ordinary_words() {
        for secret in [
            "load --password made-up-1",
            "load --api-key=made-up-1",
            "PGPASSWORD='made-up-1' psql",
            "curl -H 'Authorization: Bearer made-up-1'",
            "curl -H 'X-Api-Key: made-up-1'",
            "psql postgres://me:pw@localhost/db",
            "fetch https://localhost/x?page=1&token=made-up-1",
            "ask sk-madeupmadeupmadeupmadeup",
        ] {
            assert!(holds_secret(secret), "{secret}");
        }
        for plain in [
            "sort --key=2,2nr --key customer_id",
            "python3 -c 'sorted(rows, key=lambda row: row[0])'",
            "load --token \"$API_TOKEN\"",
            "curl -H \"Authorization: Bearer $API_TOKEN\" https://localhost:8080/a@b",
            "grep password passengers.csv",
        ] {
            assert!(!holds_secret(plain), "{plain}");
        }
    }
}
