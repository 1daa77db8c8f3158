//! The calls that the proxy makes itself: replays and reflection. Each has a new connection, which cannot be stale.

use std::{error::Error, future::pending, io::ErrorKind, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Request,
    header::{CONNECTION, CONTENT_LENGTH, HOST, TE},
    uri::PathAndQuery,
};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prober_proto::internal::root_cause;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::{
    bodies::{Kind, MAX_BODY_BYTES},
    divider::{Divider, Outlook, Piece, Stretch},
    envelope::Outgoing,
    head::{Field, Head, Status},
    held::Held,
    peer::Peer,
    upstream::{HTTP1, HTTP2, Upstream},
    wire::{
        Edited, MAX_HEAD_BYTES, Unreadable,
        http1::{self, Event, Framing, Reader},
    },
};

/// A response, read to its end and decompressed.
pub(super) struct Answer {
    pub(super) status: Status,
    pub(super) kind: Kind,
    pub(super) text: Held,
    pub(super) remarks: Remarks,
}

/// What the headers of a response say of how it came about.
#[derive(Clone, Copy, Default)]
pub(super) struct Remarks {
    pub(super) is_cached: bool,
    pub(super) retry_after: Option<Duration>,
}

impl Remarks {
    /// Every cache has a header of its own, such as `x-cache: HIT`. LiteLLM names the key that it found.
    fn of(head: &Head) -> Self {
        let has = |text: &[u8], word: &[u8]| text.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word));
        let tells_of_hit = |(name, value): &Field| {
            (has(name, b"cache") && !has(name, b"prompt") && has(value, b"hit")) || has(name, b"litellm-cache-key")
        };
        let is_cached = head.0.iter().any(tells_of_hit) || head.number::<u64>("age").is_some_and(|age| age > 0);
        Self { is_cached, retry_after: head.number("retry-after").map(Duration::from_secs) }
    }
}

type Response = (Status, Piece, Remarks);

pub(super) async fn call(upstream: &Upstream, mut request: Outgoing) -> Result<Answer, String> {
    let host = HeaderValue::from_str(upstream.address.authority()).map_err(|error| error.to_string())?;
    request.headers.entry(HOST).or_insert(host);
    let protocol = if request.is_http2 { HTTP2 } else { HTTP1 };
    let service = upstream.connect(&[protocol]).await.map_err(|error| error.to_string())?;
    let (status, body, remarks) = match request.is_http2 {
        true => in_http2(service, upstream.address.scheme(), request).await?,
        false => in_http1(service, request).await?,
    };
    let mut divider = Divider::default();
    divider.add(Piece { has_ended: true, ..body });
    match divider.take(Outlook::CutOff) {
        Some(Stretch { kind, text, gap: None }) => Ok(Answer { status, kind, text, remarks }),
        stretch => Err(format!("the answer cannot be read: {}", stretch.and_then(|it| it.gap).unwrap_or_default())),
    }
}

/// By hand, since the library refuses paths and heads that services accept.
async fn in_http1(service: Peer, request: Outgoing) -> Result<Response, String> {
    let Outgoing { method, path, mut headers, body, .. } = request;
    headers.insert(CONNECTION, HeaderValue::from_static("close"));
    if !body.is_empty() || [Method::POST, Method::PUT, Method::PATCH].contains(&method) {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    let mut bytes = format!("{method} {path} HTTP/1.1\r\n").into_bytes();
    fields(&headers).for_each(|(name, value)| bytes.extend([name, b": ", value, b"\r\n"].concat()));
    bytes.extend(b"\r\n".iter().chain(&body));
    // A service may answer before it has read everything, or without doing so.
    let (reader, mut writer) = tokio::io::split(service);
    let send = async {
        let _ = writer.write_all(&bytes).await;
        let _ = writer.flush().await;
        pending().await
    };
    tokio::select! {
        answer = read_response(reader, method == Method::HEAD) => answer,
        never = send => never,
    }
}

async fn read_response(mut service: impl AsyncRead + Unpin, answers_head: bool) -> Result<Response, String> {
    let unreadable = |Unreadable(cause)| format!("the answer cannot be read: {cause}");
    let (mut reader, mut buffer) = (Reader::new(false), vec![0; 64 << 10]);
    let (mut status, mut body, mut remarks) = (Status::UNKNOWN, Piece::default(), Remarks::default());
    loop {
        let mut input = match service.read(&mut buffer).await {
            Ok(length @ 1..) => &buffer[..length],
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(cut_off(&error)),
            _ if reader.ends_at_close() => return Ok((status, Piece { ended_at_close: true, ..body }, remarks)),
            _ => return Err("the answer was cut off: the service closed the connection".into()),
        };
        while let Some(event) = reader.next(&mut input, &mut Edited(None)).map_err(unreadable)? {
            match event {
                Event::Head(text) => match http1::response(&text).map_err(unreadable)? {
                    (100 | 102..200, _) => {}
                    (code, head) => {
                        reader.expect(Framing::of_response(&head, code, answers_head).map_err(unreadable)?);
                        (status, body, remarks) =
                            (Status(code), Piece::new(Kind::of_response(&head)), Remarks::of(&head));
                    }
                },
                Event::Data(data) => add(&mut body, data)?,
                Event::End => return Ok((status, body, remarks)),
            }
        }
    }
}

async fn in_http2(service: Peer, scheme: &str, request: Outgoing) -> Result<Response, String> {
    let Outgoing { method, path, mut headers, body, .. } = request;
    if Kind::of_request(&Head(fields(&headers).collect())).is_grpc {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    let host = headers.remove(HOST).map(|host| String::from_utf8_lossy(host.as_bytes()).into_owned());
    let uri = format!("{scheme}://{}{}", host.unwrap_or_default(), escaped(&path));
    let request = Request::builder().method(method).uri(uri).body(Full::new(Bytes::from(body)));
    let mut request = request.map_err(|error| format!("the call cannot be made again: {error}"))?;
    *request.headers_mut() = headers;

    let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    let handshake = builder.max_header_list_size(MAX_HEAD_BYTES as u32).handshake(TokioIo::new(service));
    let (mut sender, connection) = handshake.await.map_err(|error| cut_off(&error))?;
    // It ends once the sender is dropped.
    tokio::spawn(connection);
    let (response, mut incoming) = sender.send_request(request).await.map_err(|error| cut_off(&error))?.into_parts();
    let code = (&b":status"[..], response.status.as_str().as_bytes());
    let head = Head(fields(&response.headers).chain([code]).collect());
    let mut body = Piece::new(Kind::of_response(&head));
    let mut status = Status::of(&head, body.kind.is_grpc);
    while let Some(frame) = incoming.frame().await {
        let frame = frame.map_err(|error| cut_off(&error))?;
        add(&mut body, frame.data_ref().map_or(&[], |data| data))?;
        let trailers = Head(frame.trailers_ref().into_iter().flat_map(fields).collect());
        status = trailers.number("grpc-status").map_or(status, Status);
    }
    Ok((status, body, Remarks::of(&head)))
}

/// With the characters that the library refuses in a path written as escapes, which mean the same.
fn escaped(path: &str) -> String {
    if PathAndQuery::try_from(path).is_ok() {
        return path.into();
    }
    let is_refused = |byte: u8| !byte.is_ascii() || b"\"<>`".contains(&byte);
    path.bytes().map(|byte| if is_refused(byte) { format!("%{byte:02X}") } else { char::from(byte).into() }).collect()
}

pub(super) fn fields(headers: &HeaderMap) -> impl Iterator<Item = Field<'_>> {
    headers.iter().map(|(name, value)| (name.as_ref(), value.as_bytes()))
}

fn add(body: &mut Piece, data: &[u8]) -> Result<(), String> {
    body.add(data);
    match body.has_overflowed || body.bytes.len() > MAX_BODY_BYTES {
        true => Err("the answer is over the limit of 64 MiB, or there is no memory left for it".into()),
        false => Ok(()),
    }
}

fn cut_off(error: &(dyn Error + 'static)) -> String {
    format!("the answer was cut off: {}", root_cause(error))
}
