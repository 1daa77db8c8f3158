//! Keeps API keys out of what is stored of a call to a model, even where a prompt quotes one or an error repeats one.

use std::borrow::Cow;

use memchr::memmem;
use serde_json::Value;

use super::head::Field;
use crate::secrets::{is_credential, safe_url};

const MASK: &[u8] = b"redacted-key";
const SHORTEST_KEY: usize = 8;

/// The credentials in a request's headers. They are held only until the call is recorded.
#[derive(Default)]
pub(super) struct Keys(Vec<Vec<u8>>);

impl Keys {
    pub(super) fn in_headers<'h>(headers: impl Iterator<Item = Field<'h>>) -> Self {
        let values = headers.filter(|(name, _)| str::from_utf8(name).is_ok_and(is_credential));
        let keys = values.filter_map(|(_, value)| value.trim_ascii().rsplit(|&byte| byte == b' ').next());
        // Local servers are given a word such as "ollama" for a key, which a prompt may well hold too.
        let is_secret = |key: &&[u8]| {
            key.len() >= if key.iter().all(u8::is_ascii_alphabetic) { 2 * SHORTEST_KEY } else { SHORTEST_KEY }
        };
        Self(keys.filter(is_secret).map(<[u8]>::to_vec).collect())
    }

    /// Tells whether it held any.
    pub(super) fn mask(&self, text: &mut Cow<[u8]>) -> bool {
        let mut has_masked = false;
        for key in &self.0 {
            let (mut masked, mut copied) = (Vec::new(), 0);
            for at in memmem::find_iter(text, key) {
                masked.extend([&text[std::mem::replace(&mut copied, at + key.len())..at], MASK].concat());
            }
            if copied > 0 {
                (*text, has_masked) = ([&masked, &text[copied..]].concat().into(), true);
            }
        }
        has_masked
    }
}

/// Takes the credentials out of a request's settings, such as a gateway's `api_key`. Tells whether there were any.
pub(super) fn remove_from(settings: &mut Value) -> bool {
    match settings {
        Value::Array(items) => items.iter_mut().fold(false, |found, item| remove_from(item) | found),
        Value::Object(fields) => {
            let before = fields.len();
            fields.retain(|name, value| !value.as_str().is_some_and(|value| is_secret_setting(name, value)));
            let found = fields.len() < before;
            fields.values_mut().fold(found, |found, value| remove_from(value) | found)
        }
        Value::String(url) if url.starts_with("http") && !url.contains(' ') => {
            let safe = safe_url(url, None);
            std::mem::replace(url, safe) != *url
        }
        _ => false,
    }
}

/// Among a model's settings, a session only groups calls, and a token is often one of its words, such as `</s>`.
fn is_secret_setting(name: &str, value: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let is_word = name.ends_with("token") && (value.len() < SHORTEST_KEY || value.starts_with(['<', '[']));
    is_credential(&name) && !is_word && !name.trim_end_matches("id").trim_end_matches('_').ends_with("session")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn credentials_leave_the_settings_and_the_rest_stays() {
        let harmless =
            json!({"max_tokens": 5, "stop_token": "<|im_end|>", "session_id": "made-up-1", "key": {"type": "string"}});
        let mut settings = harmless.clone();
        assert!(!remove_from(&mut settings) && settings == harmless);
        let mut settings =
            json!({"api_key": "k", "servers": [{"url": "https://h/?token=k", "authorization_token": "made-up-1"}]});
        assert!(remove_from(&mut settings));
        assert_eq!(settings, json!({"servers": [{"url": "https://h/"}]}));
    }
}
