//! Takes credentials out of a URL, wherever they are: in its query, its `;` parameters, its fragment or before its
//! host, and in the same places of any URL, connection string or JSON text that one of its values holds.

use std::fmt::Write;

use crate::redact::Redactor;

/// How the names of credentials end, in lower case and without punctuation.
const CREDENTIAL_ENDINGS: [&str; 24] = [
    "accesskey",
    "accesskeyid",
    "accountkey",
    "apikey",
    "assertion",
    "auth",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "jwt",
    "passphrase",
    "passwd",
    "password",
    "privatekey",
    "pwd",
    "secret",
    "secretkey",
    "sessid",
    "session",
    "sessionid",
    "signature",
    "subscriptionkey",
    "token",
];

/// A value that lies within more values than this is dropped unread.
const DEEPEST: usize = 32;

pub(crate) fn is_credential(name: &str) -> bool {
    let name: String = name.chars().filter(char::is_ascii_alphabetic).map(|c| c.to_ascii_lowercase()).collect();
    ["key", "sig", "pass"].contains(&name.as_str()) || CREDENTIAL_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// Also masks the parameters that are to be redacted. A URL that has neither comes back as it was.
pub(crate) fn safe_url(url: &str, redactor: Option<&Redactor>) -> String {
    // The proxy does this for every call, and most have no parameters.
    if !url.contains(['=', '%', ':']) {
        return url.into();
    }
    Cleaner { redactor, depth: 0 }.clean(url)
}

/// For the value of a header, which may be a URL such as `referer`, or hold one.
pub(crate) fn safe_header(value: &str, redactor: Option<&Redactor>) -> String {
    if has_unbounded_secret(value) { String::new() } else { safe_url(value, redactor) }
}

#[derive(Clone, Copy)]
struct Cleaner<'a> {
    redactor: Option<&'a Redactor>,
    /// How many values the text lies within.
    depth: usize,
}

impl Cleaner<'_> {
    fn clean(self, text: &str) -> String {
        let text = without_users(text);
        let mut safe = String::with_capacity(text.len());
        // The separator of a parameter that was dropped, which the next one takes over.
        let mut vacated: Option<&str> = None;
        for (separator, piece) in pieces(&text) {
            let parameter = piece.split_once('=');
            // A password may hold a separator that was not escaped.
            let is_rest_of_secret = vacated.is_some() && parameter.is_none() && !["&", "/"].contains(&separator);
            let name = unescape(parameter.map_or(piece, |(name, _)| name));
            if is_rest_of_secret || (parameter.is_some() && is_credential(&name)) {
                vacated.get_or_insert(separator);
                continue;
            }
            safe += vacated.take().filter(|old| ["?", "#", ""].contains(old) && separator != "/").unwrap_or(separator);
            match (parameter, self.redactor.filter(|redactor| redactor.covers(&name))) {
                (Some((name, value)), Some(redactor)) if !value.is_empty() => {
                    _ = write!(safe, "{name}={}", redactor.token(unescape(value).as_bytes()));
                }
                (Some((name, value)), _) => _ = write!(safe, "{}={}", self.within(name), self.within(value)),
                (None, _) => safe += &self.within(piece),
            }
        }
        safe
    }

    /// A value with nothing to hide keeps its spelling.
    fn within(self, value: &str) -> String {
        let plain = unescape(value);
        if plain == value && !value.contains(['=', ':', '@']) {
            return plain;
        } else if self.depth == DEEPEST || has_unbounded_secret(&plain) {
            return String::new();
        } else if plain == value && !value.contains('=') {
            return plain;
        }
        let safe = Self { depth: self.depth + 1, ..self }.clean(&plain);
        if safe == plain { value.into() } else { escape(&safe) }
    }
}

/// The segments and parameters of a URL, each with the separator before it.
fn pieces(text: &str) -> Vec<(&str, &str)> {
    let (mut pieces, mut separator, mut start) = (Vec::new(), "", 0);
    let mut is_in_path = text.starts_with('/') || text.split(['?', '=']).next().is_some_and(|it| it.contains("://"));
    for (at, found) in text.match_indices(['?', '#', '&', ';', ' ', '/']) {
        is_in_path &= !["?", "#"].contains(&found);
        if found != "/" || is_in_path {
            pieces.push((separator, &text[start..at]));
            (separator, start) = (found, at + 1);
        }
    }
    pieces.push((separator, &text[start..]));
    pieces
}

/// Drops each `user:password@` that follows a `//`. A token is often given as the user.
fn without_users(text: &str) -> String {
    let mut parts = text.split("//");
    let mut safe = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let is_url = safe.ends_with([':', '=']) || safe.is_empty();
        let is_host = |text: &str| {
            text.split_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_ok() || text.starts_with('['))
        };
        let authority = part.split(['/', '?', '#', ' ']).next().unwrap_or_default();
        // What cannot be a port is the start of a password that holds one of those characters.
        let is_cut = !authority.contains('@') && !is_host(authority.split(['&', ';']).next().unwrap_or_default());
        let authority = if is_cut { part } else { authority };
        // In `a=http://host&mail=me@example.com`, the URL ends before the `@`.
        let ends_early =
            |user: &str| user.split_once(['&', ';']).is_some_and(|(start, rest)| is_host(start) && rest.contains('='));
        let user = authority.rfind('@').filter(|&at| is_url && !ends_early(&authority[..at]));
        _ = write!(safe, "//{}", &part[user.map_or(0, |at| at + 1)..]);
    }
    safe
}

/// Whether a value holds a secret in a syntax that is not followed here, so that all of the value must go.
fn has_unbounded_secret(text: &str) -> bool {
    // As in `password = x` and in `Pwd={a;b}`.
    let is_set_loosely = |(at, _): (usize, &str)| {
        let (before, after) = (&text[..at], &text[at + 1..]);
        let name = before.trim_end().rsplit([' ', ';', '&', '?', '=']).next().unwrap_or_default();
        (before.ends_with(' ') || after.starts_with([' ', '{', '"', '\''])) && is_credential(name)
    };
    let has_login = ["@tcp(", "@unix(", ":\\/\\/", "jdbc:oracle:"].iter().any(|sign| text.contains(sign));
    (has_login && text.contains('@')) || names_credential_in_quotes(text) || text.match_indices('=').any(is_set_loosely)
}

/// As JSON does in `{"password": "…"}`.
fn names_credential_in_quotes(text: &str) -> bool {
    let parts: Vec<&str> = text.split(['"', '\'']).collect();
    parts.windows(2).skip(1).any(|pair| pair[1].trim_start().starts_with(':') && is_credential(pair[0]))
}

fn unescape(text: &str) -> String {
    let text = text.replace('+', " ");
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

fn escape(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    text.bytes().map(|byte| if is_plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_and_the_rest_stays() {
        for (url, safe) in [
            ("/a?apiKey=s", "/a"),
            ("/a?access%5Ftoken=s&author=me&X-Amz-Signature=s&max_tokens=5&key=s", "/a?author=me&max_tokens=5"),
            ("/a?page=1;password=s;t&n=2", "/a?page=1&n=2"),
            ("/a;jsessionid=s/b;v=1?n=2", "/a/b;v=1?n=2"),
            ("/a?dsn=postgres://app:s@t@db/shop", "/a?dsn=postgres://db/shop"),
            ("/a?dsn=postgres://app:s&t@db/shop", "/a?dsn=postgres://db/shop"),
            ("/a?next=%2Ffile%3Ftoken%3Ds%26n%3D2", "/a?next=%2Ffile%3Fn%3D2"),
            ("/a?next=/file?token=s/t&n=2", "/a?next=/file?n=2"),
            ("/a?db=host%3Dh+password%3Ds+user%3Du", "/a?db=host%3Dh%20user%3Du"),
            ("/a?db=Pwd%3Ds%3BServer%3Dh", "/a?db=Server%3Dh"),
            ("/a?db=password=s", "/a?db="),
            ("/a?with=%7B%22secret%22%3A%20%22s%22%7D&n=2", "/a?with=&n=2"),
            ("/get/https%3A%2F%2Fme%3As%40host/b", "/get/https%3A%2F%2Fhost/b"),
            ("https://s@host/back#access_token=s&n=2", "https://host/back#n=2"),
        ] {
            assert_eq!(safe_url(url, None), safe);
        }
    }

    #[test]
    fn a_url_with_no_credentials_keeps_its_spelling() {
        for url in [
            "/a?max_tokens=5&sort_key=n",
            "/token/password?sort_key=n&q=a+b%2fc&&flag&",
            "/a?site=http://host:80&mail=me@example.com",
            "/a?q=from:me@example.com&filter=%7B%22kind%22%3A%22token%22%7D&x=%ff%zz%",
            "/a?q=\"password\"&sum=YWJj==",
        ] {
            assert_eq!(safe_url(url, None), url);
        }
    }

    #[test]
    fn no_connection_string_keeps_its_password() {
        for value in [
            "app:MADEUP@tcp(db:3306)/shop",
            "jdbc:oracle:thin:app/MADEUP@db:1521/x",
            "//app:MADEUP@host/x",
            "postgres://app:MADEUP/x@db/shop",
            "postgres://app:MADEUP#x@db/shop",
            "postgres://app:12;MADEUP@db/shop",
            r#"{"url":"https:\/\/app:MADEUP@h\/"}"#,
            r#"{"password": "MADEUP"}"#,
            "Server=h;Password=MADEUP",
            "host=h password = MADEUP",
            "Pwd={a;b=MADEUP}",
        ] {
            let kept = [safe_url(&format!("/a?db={}", escape(value)), None), safe_header(value, None)];
            assert!(
                !kept.concat().contains("MADEUP") && !safe_header(&escape(value), None).contains("MADEUP"),
                "{kept:?}"
            );
        }
    }

    #[test]
    fn no_nesting_hides_a_secret() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let carriers = ["/p?token=MADEUP", "x://me:MADEUP@h/", "/p;jsessionid=MADEUP", "a=1;Password=MADEUP"];
            let mut url = random.choice(carriers).unwrap().to_owned();
            for _ in 0..random.usize(..12) {
                let inner = if random.bool() { escape(&url) } else { url };
                url =
                    random.choice(["/p?n=1&to=@&m=2", "/p;to=@", "/p/@", "http://h/p#@"]).unwrap().replace('@', &inner);
            }
            assert!(!safe_url(&url, None).contains("MADEUP"), "{url}");
        }
    }

    #[test]
    fn redacted_parameters_are_masked_at_any_depth() {
        let redactor = Redactor::new(&["ssn".into()], None, "shop").unwrap();
        let token = redactor.token(b"1 2");
        let safe = safe_url("/a?ssn=1%202&next=%2Fb%3Bssn%3D1%25202", Some(&redactor));
        assert_eq!(safe, format!("/a?ssn={token}&next=%2Fb%3Bssn%3D{token}"));
    }
}
