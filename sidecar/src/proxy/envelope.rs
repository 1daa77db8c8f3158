//! What is kept of a call, besides its records, so that it can be made again. It never holds credentials.

use http::{
    HeaderMap, HeaderName, HeaderValue, Method,
    header::{ACCEPT, ACCEPT_LANGUAGE, CONTENT_TYPE, HOST},
    uri::Authority,
};

use super::head::Head;
use crate::{
    redact::Redactor,
    secrets::{safe_header, safe_url},
};

pub(super) const SAFE_HEADERS: [HeaderName; 5] = [
    CONTENT_TYPE,
    ACCEPT,
    ACCEPT_LANGUAGE,
    HeaderName::from_static("anthropic-version"),
    HeaderName::from_static("anthropic-beta"),
];

/// How a body is made from its records. Stored, so the numbers are kept for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub(super) enum Shape {
    /// There is no body. A request's one record is its method and path.
    Bodiless = 0,
    /// The one record is the body.
    Whole = 1,
    /// The same, and a "\n" follows.
    WholeLine = 2,
    JsonArray = 3,
    JsonLines = 4,
    /// Each record is a gRPC message as it travels.
    MessageBytes = 5,
    /// Each record is a gRPC message as JSON.
    MessageFields = 6,
    /// Each record is the data of a Server-Sent Event.
    Events = 7,
    /// Each record is a message to a model, or its reply, in OpenAI's format.
    OpenAi = 8,
    /// The same in Anthropic's.
    Anthropic = 9,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Envelope {
    #[prost(string, tag = "1")]
    pub(super) method: String,
    /// With the query.
    #[prost(string, tag = "2")]
    pub(super) path: String,
    #[prost(message, repeated, tag = "3")]
    headers: Vec<KeptHeader>,
    #[prost(bool, tag = "4")]
    http2: bool,
    #[prost(enumeration = "Shape", tag = "5")]
    pub(super) request: i32,
    #[prost(enumeration = "Shape", tag = "6")]
    pub(super) response: i32,
    /// The request can be made with no records.
    #[prost(bool, tag = "7")]
    pub(super) is_batch: bool,
    /// The HTTP status, or for gRPC its own.
    #[prost(uint32, tag = "8")]
    pub(super) status: u32,
    /// The host that the client named. It is told to the service, and never connected to.
    #[prost(string, tag = "9")]
    host: String,
    /// Whether the response was HTML, if that is known.
    #[prost(bool, optional, tag = "10")]
    pub(super) is_page: Option<bool>,
    /// Something that looked like a credential was left out of the path or of a header.
    #[prost(bool, tag = "11")]
    pub(super) is_altered: bool,
    /// Of a call to a model: its body less the messages, how many of those it had, and a digest of the reply's id.
    #[prost(bytes = "vec", tag = "12")]
    pub(super) settings: Vec<u8>,
    #[prost(uint32, tag = "13")]
    pub(super) turns: u32,
    #[prost(fixed64, tag = "14")]
    pub(super) reply_id: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
struct KeptHeader {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes = "vec", tag = "2")]
    value: Vec<u8>,
}

/// A request that the proxy makes itself. Its `host` header, if it has one, is also its `:authority`.
#[derive(Clone)]
pub(super) struct Outgoing {
    pub(super) method: Method,
    pub(super) path: String,
    pub(super) is_http2: bool,
    pub(super) headers: HeaderMap,
    pub(super) body: Vec<u8>,
}

impl Envelope {
    pub(super) fn of(request: &Head, is_http2: bool, kept: &[HeaderName], redactor: Option<&Redactor>) -> Self {
        let mut is_altered = false;
        let headers = request.0.iter().filter_map(|(name, value)| {
            let name = kept.iter().find(|kept| name.eq_ignore_ascii_case(kept.as_ref()))?;
            let text = String::from_utf8_lossy(value);
            let safe =
                (!SAFE_HEADERS.contains(name)).then(|| safe_header(&text, redactor)).filter(|safe| *safe != text);
            is_altered |= safe.is_some();
            Some(KeptHeader {
                name: name.as_str().into(),
                value: safe.map_or_else(|| value.to_vec(), String::into_bytes),
            })
        });
        let headers = headers.collect();
        let (host, target) = request.target();
        let target = printable(target);
        let target = target.split('#').next().unwrap_or_default();
        let root = if target.is_empty() || target.starts_with('?') { "/" } else { "" };
        let path = safe_url(target, redactor);
        is_altered |= path != target && safe_url(target, None) != target;
        Self {
            method: printable(request.method()),
            path: root.to_owned() + &path,
            headers,
            is_altered,
            http2: is_http2,
            host: printable(host),
            ..Self::default()
        }
    }

    /// The one record of a request that has no body.
    pub(super) fn request_line(&self) -> Vec<u8> {
        serde_json::json!({"method": self.method, "path": self.path}).to_string().into_bytes()
    }

    /// The call again. An envelope comes back from the collector, which must not choose where it goes or add a header.
    pub(super) fn to_request(&self, kept: &[HeaderName], body: Vec<u8>) -> Option<Outgoing> {
        let method = Method::from_bytes(self.method.as_bytes()).ok().filter(|method| method != Method::CONNECT)?;
        let is_path = self.path.starts_with('/') && !self.path.contains(is_unprintable);
        let mut headers = HeaderMap::new();
        for header in &self.headers {
            if let Some(name) = kept.iter().find(|name| name.as_str() == header.name) {
                headers.try_append(name, HeaderValue::from_bytes(&header.value).ok()?).ok()?;
            }
        }
        if !self.host.contains('@') && self.host.parse::<Authority>().is_ok() {
            headers.insert(HOST, self.host.parse().ok()?);
        }
        is_path.then(|| Outgoing { method, path: self.path.clone(), is_http2: self.http2, headers, body })
    }
}

fn is_unprintable(character: char) -> bool {
    character == ' ' || character.is_ascii_control()
}

/// As it is, but for the bytes that could not stand in a request's first line, or in a string.
fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match is_unprintable(character) {
                true => text += &format!("%{:02X}", character as u8),
                false => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_cannot_choose_an_address_or_add_a_header() {
        let request = |method: &str, path: &str| {
            let headers =
                ["host", "authorization", "accept"].map(|name| KeptHeader { name: name.into(), value: b"x".into() });
            let envelope =
                Envelope { method: method.into(), path: path.into(), headers: headers.into(), ..Envelope::default() };
            envelope.to_request(&SAFE_HEADERS, Vec::new())
        };
        for (method, path) in
            [("GET", "http://other.invalid/"), ("GET", "@other.invalid"), ("CONNECT", "/"), ("GET", "/ x\r\n")]
        {
            assert!(request(method, path).is_none(), "{method} {path}");
        }
        let request = request("GET", "//other.invalid/").unwrap();
        assert_eq!(request.path, "//other.invalid/");
        assert_eq!(request.headers.keys().collect::<Vec<_>>(), [ACCEPT]);
    }
}
