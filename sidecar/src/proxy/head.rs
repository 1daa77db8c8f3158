//! The head of a request or a response, in either version of HTTP.

pub(crate) type Field<'a> = (&'a [u8], &'a [u8]);

/// The first line of HTTP/1 is held as the fields that HTTP/2 has for it: `:method`, `:path` and `:status`.
pub(crate) struct Head<'a>(pub(super) Vec<Field<'a>>);

impl<'a> Head<'a> {
    pub(super) fn all(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name.as_bytes())).map(|(_, value)| *value)
    }

    pub(super) fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.all(name).next()
    }

    pub(super) fn number<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        str::from_utf8(self.get(name)?).ok()?.parse().ok()
    }

    pub(super) fn method(&self) -> &'a [u8] {
        self.get(":method").unwrap_or_default()
    }

    /// The host that a request names, and its path with the query.
    pub(super) fn target(&self) -> (&'a [u8], &'a [u8]) {
        let path = self.get(":path").unwrap_or_default();
        let scheme = if path.starts_with(b"/") { None } else { memchr::memmem::find(path, b"://") };
        let (authority, path) = match scheme.map(|end| &path[end + 3..]) {
            Some(url) => url.split_at(memchr::memchr2(b'/', b'?', url).unwrap_or(url.len())),
            None => (self.get(":authority").or_else(|| self.get("host")).unwrap_or_default(), path),
        };
        // What comes before an `@` is a user and a password.
        (&authority[memchr::memrchr(b'@', authority).map_or(0, |at| at + 1)..], path)
    }
}

/// An HTTP status, or below 100 one of gRPC's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Status(pub(super) u32);

impl Status {
    pub(super) const UNKNOWN: Self = Self(tonic::Code::Unknown as u32);

    pub(super) fn of(response: &Head, is_grpc: bool) -> Self {
        response.number(if is_grpc { "grpc-status" } else { ":status" }).map_or(Self::UNKNOWN, Self)
    }

    pub(super) fn is_success(self) -> bool {
        matches!(self.0, 0 | 100..400)
    }

    pub(super) fn is_grpc(self) -> bool {
        self.0 < 100
    }
}

/// Who sent something: the client its requests, or the service its responses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Client = 0,
    Service = 1,
}

impl Side {
    pub(super) fn other(self) -> Self {
        match self {
            Self::Client => Self::Service,
            Self::Service => Self::Client,
        }
    }
}
