//! Finds the messages in one direction of an HTTP/1 connection (RFC 9112).

use std::{borrow::Cow, mem};

use memchr::{memchr, memchr_iter, memmem};

use super::{super::head::Head, Edited, MAX_HEAD_BYTES, Unreadable, take};

const NOT_HTTP: Unreadable = Unreadable("it is not HTTP");
const BAD_CHUNK: Unreadable = Unreadable("a chunk is malformed");

pub(crate) enum Event<'a> {
    /// The reader must now be told what body to [`Reader::expect`].
    Head(Cow<'a, [u8]>),
    Data(&'a [u8]),
    End,
}

/// Where a body ends.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Head,
    Length(u64),
    UntilClose,
    /// The digits so far.
    ChunkSize(Option<u64>),
    ChunkExtension(u64),
    Chunk(u64),
    AfterChunk,
    Trailers {
        is_line_empty: bool,
    },
}

#[derive(Default)]
pub(crate) struct Reader {
    state: State,
    /// The beginning of a head.
    held: Vec<u8>,
    has_first_line: bool,
    /// Heads are not passed on, since the caller passes others in their place.
    withholds: bool,
}

impl Reader {
    pub(crate) fn new(withholds: bool) -> Self {
        Self { withholds, ..Self::default() }
    }

    pub(crate) fn expect(&mut self, framing: Framing) {
        self.state = match framing {
            Framing::Length(length) => State::Length(length),
            Framing::Chunked => State::ChunkSize(None),
            Framing::UntilClose => State::UntilClose,
        };
    }

    pub(crate) fn is_between_messages(&self) -> bool {
        self.state == State::Head && self.held.is_empty()
    }

    pub(crate) fn ends_at_close(&self) -> bool {
        self.state == State::UntilClose
    }

    /// Passes on the beginning of a head whose end will not be waited for.
    pub(crate) fn release(&mut self, edited: &mut Edited) {
        if self.withholds {
            edited.pass(&mem::take(&mut self.held));
        }
    }

    /// `None` once the input is used up.
    pub(crate) fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        edited: &mut Edited,
    ) -> Result<Option<Event<'a>>, Unreadable> {
        loop {
            if self.state == State::Length(0) {
                self.state = State::Head;
                return Ok(Some(Event::End));
            }
            let Some(&byte) = input.first() else { return Ok(None) };
            let data = match self.state {
                State::Head if self.held.is_empty() && matches!(byte, b'\r' | b'\n') => None,
                State::Head => return Ok(self.head(input, edited)?.map(Event::Head)),
                State::UntilClose => Some(take(input, u64::MAX)),
                State::Length(left) | State::Chunk(left) => {
                    let data = take(input, left);
                    self.state = match (self.state, left - data.len() as u64) {
                        (State::Length(_), left) => State::Length(left),
                        (_, 0) => State::AfterChunk,
                        (_, left) => State::Chunk(left),
                    };
                    Some(data)
                }
                between_chunks => {
                    self.state = between_chunks.after(byte)?;
                    None
                }
            };
            edited.pass(data.unwrap_or_else(|| take(input, 1)));
            if let Some(data) = data {
                return Ok(Some(Event::Data(data)));
            }
        }
    }

    fn head<'a>(&mut self, input: &mut &'a [u8], edited: &mut Edited) -> Result<Option<Cow<'a, [u8]>>, Unreadable> {
        let earlier = &self.held[self.held.len().saturating_sub(2)..];
        let before = |at: usize, back: usize| match at.checked_sub(back) {
            Some(at) => Some(input[at]),
            None => earlier.len().checked_sub(back - at).map(|at| earlier[at]),
        };
        let ends_empty_line =
            |&at: &usize| matches!((before(at, 2), before(at, 1)), (_, Some(b'\n')) | (Some(b'\n'), Some(b'\r')));
        let end = memchr_iter(b'\n', input).find(ends_empty_line);
        let piece = take(input, end.map_or(u64::MAX, |end| end as u64 + 1));
        if !self.withholds {
            edited.pass(piece);
        }
        if self.held.is_empty() && end.is_some() {
            return Ok(Some(piece.into()));
        }
        self.held.extend_from_slice(piece);
        if end.is_some() {
            self.has_first_line = false;
            return Ok(Some(mem::take(&mut self.held).into()));
        }
        // Another protocol may never send an empty line, so it is not waited for.
        if !self.has_first_line
            && let Some(at) = memchr(b'\n', piece)
        {
            self.has_first_line = true;
            memmem::find(&self.held[..self.held.len() - piece.len() + at], b"HTTP/").ok_or(NOT_HTTP)?;
        }
        match self.held[0].is_ascii_graphic() {
            false => Err(NOT_HTTP),
            true if self.held.len() > MAX_HEAD_BYTES => Err(Unreadable("a head is over the limit of 1 MiB")),
            true => Ok(None),
        }
    }
}

impl State {
    /// The state after one byte of what surrounds the chunks.
    fn after(self, byte: u8) -> Result<Self, Unreadable> {
        Ok(match (self, byte) {
            (Self::ChunkSize(size), _) if byte.is_ascii_hexdigit() => {
                let digit = char::from(byte).to_digit(16).unwrap_or_default();
                Self::ChunkSize(Some(size.unwrap_or(0).checked_mul(16).ok_or(BAD_CHUNK)? + u64::from(digit)))
            }
            (Self::ChunkSize(Some(0)) | Self::ChunkExtension(0), b'\n') => Self::Trailers { is_line_empty: true },
            (Self::ChunkSize(Some(size)) | Self::ChunkExtension(size), b'\n') => Self::Chunk(size),
            (Self::ChunkSize(Some(size)), b'\r' | b';' | b' ' | b'\t') | (Self::ChunkExtension(size), _) => {
                Self::ChunkExtension(size)
            }
            (Self::AfterChunk | Self::Trailers { .. }, b'\r') => self,
            (Self::AfterChunk, b'\n') => Self::ChunkSize(None),
            (Self::Trailers { is_line_empty: true }, b'\n') => Self::Length(0),
            (Self::Trailers { .. }, _) => Self::Trailers { is_line_empty: byte == b'\n' },
            _ => return Err(BAD_CHUNK),
        })
    }
}

/// With their line ends.
fn lines(head: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr_iter(b'\n', head).map(move |end| &head[mem::replace(&mut start, end + 1)..=end])
}

fn is_folded(line: &[u8]) -> bool {
    matches!(line[0], b' ' | b'\t')
}

/// Gives the first line apart.
fn parse(head: &[u8]) -> (&[u8], Head<'_>) {
    let (mut lines, mut fields) = (lines(head), Vec::with_capacity(16));
    let first = lines.next().unwrap_or_default().trim_ascii();
    fields.extend(lines.filter(|line| !is_folded(line)).filter_map(|line| {
        let colon = memchr(b':', line).filter(|&colon| colon > 0)?;
        Some((&line[..colon], line[colon + 1..].trim_ascii()))
    }));
    (first, Head(fields))
}

pub(crate) fn request(head: &[u8]) -> Result<Head<'_>, Unreadable> {
    let (line, mut head) = parse(head);
    let (method, rest) = line.split_at(memchr(b' ', line).ok_or(NOT_HTTP)?);
    let (target, version) = rest.split_at(memchr::memrchr(b' ', rest).ok_or(NOT_HTTP)?);
    head.0.extend([(&b":method"[..], method), (b":path", target.trim_ascii())]);
    version.starts_with(b" HTTP/").then_some(head).ok_or(NOT_HTTP)
}

/// With its status.
pub(crate) fn response(head: &[u8]) -> Result<(u32, Head<'_>), Unreadable> {
    let (line, mut head) = parse(head);
    let status = line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).nth(1);
    head.0.push((b":status", status.filter(|_| line.starts_with(b"HTTP/")).ok_or(NOT_HTTP)?));
    Ok((head.number(":status").filter(|&status| status >= 100).ok_or(NOT_HTTP)?, head))
}

impl Framing {
    pub(crate) fn of_request(head: &Head) -> Result<Self, Unreadable> {
        Ok(Self::declared(head)?.unwrap_or(Self::Length(0)))
    }

    pub(crate) fn of_response(head: &Head, status: u32, answers_head: bool) -> Result<Self, Unreadable> {
        if answers_head || matches!(status, ..200 | 204 | 304) {
            return Ok(Self::Length(0));
        }
        Ok(Self::declared(head)?.unwrap_or(Self::UntilClose))
    }

    fn declared(head: &Head) -> Result<Option<Self>, Unreadable> {
        let items = |name| head.all(name).flat_map(|value| value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
        let is_coding = |coding: &&[u8]| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity");
        if let Some(coding) = items("transfer-encoding").filter(is_coding).last() {
            return Ok(Some(if coding.eq_ignore_ascii_case(b"chunked") { Self::Chunked } else { Self::UntilClose }));
        }
        let mut lengths = items("content-length").map(|length| str::from_utf8(length).ok()?.parse::<u64>().ok());
        let Some(first) = lengths.next() else { return Ok(None) };
        let length = first.filter(|_| lengths.all(|other| other == first));
        Ok(Some(Self::Length(length.ok_or(Unreadable("a content-length is not one number"))?)))
    }
}

/// Passes a head on with one field set, in the place of the first of that name or else at the end.
pub(crate) fn pass_with(head: &[u8], name: &str, value: &str, edited: &mut Edited) {
    let (mut field, mut is_replaced) = (Some(format!("{name}: {value}\r\n")), false);
    for line in lines(head) {
        let is_named = line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name.as_bytes());
        is_replaced = is_named || (is_replaced && is_folded(line));
        if is_named || matches!(line, b"\n" | b"\r\n") {
            edited.pass(field.take().unwrap_or_default().as_bytes());
        }
        if !is_replaced {
            edited.pass(line);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests' paths and bodies, and what was passed on.
    fn read(bytes: &[u8], piece: usize) -> Result<(String, Vec<u8>), Unreadable> {
        let (mut reader, mut edited, mut seen) = (Reader::new(true), Edited(Some(Vec::new())), Vec::new());
        for mut input in bytes.chunks(piece) {
            while let Some(event) = reader.next(&mut input, &mut edited)? {
                match event {
                    Event::Head(text) => {
                        let head = request(&text)?;
                        reader.expect(Framing::of_request(&head)?);
                        seen.extend(head.target().1);
                        edited.pass(&text);
                    }
                    Event::Data(data) => seen.extend(data),
                    Event::End => seen.push(b'|'),
                }
            }
        }
        Ok((String::from_utf8(seen).unwrap(), edited.0.unwrap()))
    }

    #[test]
    fn messages_are_found_wherever_the_bytes_are_cut() {
        let bytes = b"GET /a HTTP/1.1\r\n\r\n\r\nPOST /b HTTP/1.0\nContent-Length: 2, 2\n\n\n\n\
            PUT http://u:p@h/c HTTP/1.1\r\ncontent-length: 1\r\nTransfer-Encoding: Chunked\r\n\r\n\
            2;x=1\r\nab\r\n00A\r\n0123456789\r\n0\r\nsum: 1\r\n\r\nGET /d HTTP/1.1\r\na: b\r\n c\r\n\n";
        for piece in 1..=bytes.len() {
            assert_eq!(read(bytes, piece), Ok(("/a|/b\n\n|/cab0123456789|/d|".into(), bytes.to_vec())), "{piece}");
        }
    }

    #[test]
    fn what_cannot_be_followed_is_said_at_once() {
        let chunked = "PUT / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n";
        for (bytes, cause) in [
            ("\x16\x03\x01".into(), NOT_HTTP),
            ("PING\r\n".into(), NOT_HTTP),
            (format!("{chunked}x"), BAD_CHUNK),
            (format!("{chunked}10000000000000000"), BAD_CHUNK),
            ("PUT / HTTP/1.1\ncontent-length: 1, 2\n\n".into(), Unreadable("a content-length is not one number")),
        ] {
            assert_eq!(read(bytes.as_bytes(), 3), Err(cause));
        }
    }

    #[test]
    fn a_field_is_set_and_the_others_keep_their_bytes() {
        for (head, expected) in [
            ("GET / HTTP/1.1\r\nA:  1\r\n\r\n", "GET / HTTP/1.1\r\nA:  1\r\nb: 2\r\n\r\n"),
            ("GET / HTTP/1.1\nB: 0\n 0\nBb: 1\nb:0\n\n", "GET / HTTP/1.1\nb: 2\r\nBb: 1\n\n"),
        ] {
            let mut edited = Edited(Some(Vec::new()));
            pass_with(head.as_bytes(), "b", "2", &mut edited);
            assert_eq!(edited.0.unwrap(), expected.as_bytes());
        }
    }
}
