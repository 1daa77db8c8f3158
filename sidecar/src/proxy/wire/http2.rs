//! Finds the frames in one direction of an HTTP/2 connection (RFC 9113).

use std::mem;

use super::{Edited, MAX_HEAD_BYTES, Unreadable, take};

/// What a client sends first. It begins like a head of HTTP/1, which ends after [`PREFACE_HEAD_BYTES`].
pub(crate) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub(crate) const PREFACE_HEAD_BYTES: usize = 18;

/// Asks a client to make its next calls on another connection, and refuses none that it has made.
pub(crate) const FAREWELL: [u8; 17] = [0, 0, 8, GOAWAY, 0, 0, 0, 0, 0, 0x7f, 0xff, 0xff, 0xff, 0, 0, 0, 0];

const HEADER_BYTES: usize = 9;

/// The largest frame that every peer accepts.
const MAX_FRAME_BYTES: usize = 1 << 14;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const PUSH_PROMISE: u8 = 5;
const GOAWAY: u8 = 7;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

const MALFORMED: Unreadable = Unreadable("a frame is malformed");

pub(crate) enum Event<'a> {
    Block(Block),
    Data {
        stream: u32,
        bytes: &'a [u8],
    },
    End {
        stream: u32,
    },
    Reset {
        stream: u32,
    },
    GoAway {
        last_stream: u32,
    },
    /// Any other frame has ended.
    Other,
}

/// The compressed fields of a head or of trailers, from however many frames.
pub(crate) struct Block {
    first: Header,
    /// The priority, or the promised stream.
    prefix: Vec<u8>,
    pub(crate) fields: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Header {
    length: usize,
    kind: u8,
    flags: u8,
    stream: u32,
}

#[derive(Default)]
pub(crate) struct Reader {
    preface_left: usize,
    /// The frame in hand, once its header is whole, and how much of its payload is still to come.
    frame: Option<(Header, usize)>,
    /// The beginning of a header, or of a payload that is needed whole.
    held: Vec<u8>,
    padding: usize,
    block: Option<Block>,
    has_read_frame: bool,
    /// Blocks are not passed on, since the caller passes others in their place.
    withholds: bool,
}

impl Reader {
    pub(crate) fn new(preface_left: usize, withholds: bool) -> Self {
        Self { preface_left, withholds, ..Self::default() }
    }

    /// Whether a frame could be put in here. None may come before the first, or within a block.
    pub(crate) fn is_between_frames(&self) -> bool {
        self.has_read_frame && self.frame.is_none() && self.held.is_empty() && self.block.is_none()
    }

    /// `None` once the input is used up.
    pub(crate) fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        edited: &mut Edited,
    ) -> Result<Option<Event<'a>>, Unreadable> {
        let preface = take(input, self.preface_left as u64);
        self.preface_left -= preface.len();
        edited.pass(preface);
        loop {
            match self.frame {
                Some((header, 0)) => return self.end_frame(header).map(Some),
                _ if input.is_empty() => return Ok(None),
                None => self.read_header(input, edited)?,
                Some((header, left)) if header.kind == DATA => {
                    let is_pad_length = header.flags & PADDED != 0 && left == header.length;
                    let data_left = left.saturating_sub(self.padding);
                    let most = if is_pad_length {
                        1
                    } else if data_left > 0 {
                        data_left
                    } else {
                        left
                    };
                    let bytes = take(input, most as u64);
                    edited.pass(bytes);
                    self.frame = Some((header, left - bytes.len()));
                    if is_pad_length {
                        self.padding = bytes[0].into();
                    } else if data_left > 0 {
                        return Ok(Some(Event::Data { stream: header.stream, bytes }));
                    }
                }
                Some((header, left)) => {
                    let bytes = take(input, left as u64);
                    self.frame = Some((header, left - bytes.len()));
                    if !(self.withholds && header.is_of_block()) {
                        edited.pass(bytes);
                    }
                    if header.is_of_block() || (header.kind == GOAWAY && self.held.len() < 4) {
                        self.held.extend_from_slice(bytes);
                    }
                }
            }
        }
    }

    fn read_header(&mut self, input: &mut &[u8], edited: &mut Edited) -> Result<(), Unreadable> {
        let bytes = take(input, (HEADER_BYTES - self.held.len()) as u64);
        self.held.extend_from_slice(bytes);
        if !self.withholds {
            edited.pass(bytes);
        }
        let [high, middle, low, kind, flags, ref stream @ ..] = self.held[..] else { return Ok(()) };
        let Some(stream) = stream_in(stream) else { return Ok(()) };
        let header = Header { length: u32::from_be_bytes([0, high, middle, low]) as usize, kind, flags, stream };
        if self.withholds && !header.is_of_block() {
            edited.pass(&self.held);
        }
        self.held.clear();
        (self.frame, self.padding) = (Some((header, header.length)), 0);
        if self.block.is_some() != (kind == CONTINUATION) {
            return Err(MALFORMED);
        }
        if header.is_of_block() && header.length + self.block.as_ref().map_or(0, |it| it.fields.len()) > MAX_HEAD_BYTES
        {
            return Err(Unreadable("a header block is over the limit of 1 MiB"));
        }
        Ok(())
    }

    fn end_frame(&mut self, header: Header) -> Result<Event<'static>, Unreadable> {
        (self.frame, self.has_read_frame) = (None, true);
        let stream = header.stream;
        match header.kind {
            DATA if header.flags & END_STREAM != 0 => return Ok(Event::End { stream }),
            RST_STREAM => return Ok(Event::Reset { stream }),
            GOAWAY => {
                return Ok(Event::GoAway { last_stream: stream_in(&mem::take(&mut self.held)).ok_or(MALFORMED)? });
            }
            HEADERS | PUSH_PROMISE => {
                self.block = Some(Block::begin(header, &mem::take(&mut self.held)).ok_or(MALFORMED)?)
            }
            CONTINUATION => self.block.as_mut().ok_or(MALFORMED)?.fields.extend(mem::take(&mut self.held)),
            _ => {}
        }
        Ok(self.block.take_if(|_| header.flags & END_HEADERS != 0).map_or(Event::Other, Event::Block))
    }
}

fn stream_in(bytes: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.first_chunk()?) & 0x7fff_ffff)
}

impl Header {
    fn is_of_block(self) -> bool {
        matches!(self.kind, HEADERS | PUSH_PROMISE | CONTINUATION)
    }
}

impl Block {
    fn begin(first: Header, mut payload: &[u8]) -> Option<Self> {
        let padding = if first.flags & PADDED != 0 { *payload.split_off_first()? } else { 0 };
        let prefix = match first.kind {
            PUSH_PROMISE => 4,
            _ if first.flags & PRIORITY != 0 => 5,
            _ => 0,
        };
        let prefix = payload.split_off(..prefix)?.to_vec();
        Some(Self { first, prefix, fields: payload[..payload.len().checked_sub(padding.into())?].to_vec() })
    }

    pub(crate) fn stream(&self) -> u32 {
        self.first.stream
    }

    pub(crate) fn is_promise(&self) -> bool {
        self.first.kind == PUSH_PROMISE
    }

    pub(crate) fn ends_stream(&self) -> bool {
        self.first.flags & END_STREAM != 0
    }

    /// Passes it on with other fields.
    pub(crate) fn pass_with(&self, fields: &[u8], edited: &mut Edited) {
        let payload = [&self.prefix, fields].concat();
        let (mut rest, mut kind, mut flags) =
            (&payload[..], self.first.kind, self.first.flags & (END_STREAM | PRIORITY));
        loop {
            let piece = take(&mut rest, MAX_FRAME_BYTES as u64);
            edited.pass(&(piece.len() as u32).to_be_bytes()[1..]);
            edited.pass(&[kind, if rest.is_empty() { flags | END_HEADERS } else { flags }]);
            edited.pass(&self.first.stream.to_be_bytes());
            edited.pass(piece);
            if rest.is_empty() {
                return;
            }
            (kind, flags) = (CONTINUATION, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    #[test]
    fn frames_are_found_wherever_the_bytes_are_cut() {
        let before = [PREFACE.to_vec(), frame(4, 0, b""), frame(0xee, 0xff, b"unknown")].concat();
        let block = [frame(HEADERS, PADDED | PRIORITY, b"\x02prio.fie.."), frame(CONTINUATION, END_HEADERS, b"lds")];
        let after = [
            frame(DATA, PADDED, b"\x03data..."),
            frame(DATA, PADDED, b"\x01."),
            frame(DATA, END_STREAM, b""),
            frame(RST_STREAM, 0, &[0; 4]),
            frame(GOAWAY, 0, b"\0\0\0\x07\0\0\0\0why"),
        ];
        let bytes = [before.clone(), block.concat(), after.concat()].concat();
        let expected = [before, frame(HEADERS, PRIORITY | END_HEADERS, b"prio.other"), after.concat()].concat();
        for piece in 1..=bytes.len() {
            let (mut reader, mut edited) = (Reader::new(PREFACE.len(), true), Edited(Some(Vec::new())));
            let mut seen = Vec::new();
            for mut input in bytes.chunks(piece) {
                while let Some(event) = reader.next(&mut input, &mut edited).unwrap() {
                    match event {
                        Event::Block(block) => {
                            seen.extend(&block.fields);
                            block.pass_with(b"other", &mut edited);
                        }
                        Event::Data { bytes, .. } => seen.extend(bytes),
                        Event::End { stream } => seen.extend(format!(" end {stream}").bytes()),
                        Event::Reset { stream } => seen.extend(format!(" reset {stream}").bytes()),
                        Event::GoAway { last_stream } => seen.extend(format!(" away {last_stream}").bytes()),
                        Event::Other => {}
                    }
                }
            }
            assert_eq!(String::from_utf8(seen).unwrap(), "fieldsdata end 1 reset 1 away 7");
            assert_eq!(edited.0.unwrap(), expected);
            assert!(reader.is_between_frames());
        }
    }
}
