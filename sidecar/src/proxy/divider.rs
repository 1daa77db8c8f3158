//! Takes a body in pieces, and gives out the stretches of it that hold only whole records.

use std::{
    io::{self, Write},
    mem,
};

use brotli_decompressor::DecompressorWriter;
use flate2::write::{MultiGzDecoder, ZlibDecoder};

use super::{
    bodies::{Encoding, Kind, MAX_BODY_BYTES},
    held::Held,
};

pub(super) const NOT_KEPT: &str = "a body was too large to hold, or in an unknown encoding";
const CUT_OFF: &str = "a body was cut off";

/// Some of a body, as it travelled.
#[derive(Default)]
pub(super) struct Piece {
    pub(super) kind: Kind,
    pub(super) bytes: Held,
    /// There was no room for what followed.
    pub(super) has_overflowed: bool,
    pub(super) has_ended: bool,
    /// Only the closing of its connection ended it, which a crash does too.
    pub(super) ended_at_close: bool,
}

impl Piece {
    pub(super) fn new(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }

    pub(super) fn add(&mut self, data: &[u8]) {
        self.has_overflowed = self.has_overflowed || !self.bytes.add(data);
    }
}

/// Whether more of a body can come, if it has not ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outlook {
    Flowing,
    CutOff,
    /// Nobody wants more of it. Between two records, that is how an endless stream ends.
    Dropped,
}

pub(super) struct Stretch {
    pub(super) kind: Kind,
    pub(super) text: Held,
    /// Why what followed is missing. A body has one gap at most.
    pub(super) gap: Option<&'static str>,
}

#[derive(Default)]
pub(super) struct Divider {
    kind: Kind,
    inflater: Option<Box<Inflater>>,
    text: Held,
    has_begun: bool,
    has_ended: bool,
    ended_at_close: bool,
    is_lost: bool,
    is_finished: bool,
}

impl Divider {
    pub(super) fn add(&mut self, piece: Piece) {
        if self.is_finished || self.is_lost {
            return;
        }
        if !self.has_begun {
            (self.kind, self.has_begun) = (piece.kind, !piece.bytes.is_empty());
        }
        (self.has_ended, self.ended_at_close) = (piece.has_ended, piece.ended_at_close);
        // gRPC compresses each message on its own.
        match self.kind.encoding.filter(|_| self.has_begun && !self.kind.is_grpc) {
            None => self.text.append(piece.bytes),
            Some(encoding) => self.is_lost = self.inflate(encoding, &piece.bytes).is_err(),
        }
        self.is_lost |= piece.has_overflowed;
    }

    fn inflate(&mut self, encoding: Encoding, bytes: &[u8]) -> io::Result<()> {
        let mut inflater = self.inflater.take().map_or_else(|| Inflater::new(encoding).map(Box::new), Ok)?;
        self.text.append(inflater.inflate(bytes, self.has_ended)?);
        self.inflater = Some(inflater);
        Ok(())
    }

    pub(super) fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// Whether it holds bytes that make no record until the body ends.
    pub(super) fn is_undivided(&self) -> bool {
        !self.is_finished && !self.kind.is_stream()
    }

    /// `None` if there is nothing new.
    pub(super) fn take(&mut self, outlook: Outlook) -> Option<Stretch> {
        if self.is_finished {
            return None;
        }
        let is_cut = self.ended_at_close && self.kind.stops_midway(&self.text);
        let outlook = if is_cut { Outlook::CutOff } else { outlook };
        let is_whole = self.has_ended && !self.is_lost && !is_cut;
        let length = match is_whole && !self.kind.is_grpc {
            true if self.kind.is_stream() || self.text.len() <= MAX_BODY_BYTES => self.text.len(),
            _ => self.kind.whole_records(&self.text),
        };
        let text = self.text.take_front(length);
        let gap = match outlook {
            _ if self.is_lost || self.text.len() > MAX_BODY_BYTES => Some(NOT_KEPT),
            _ if is_whole => (!self.text.is_empty()).then_some(CUT_OFF),
            Outlook::Flowing => return (length > 0).then_some(Stretch { kind: self.kind, text, gap: None }),
            Outlook::Dropped if self.text.is_empty() && (self.kind.is_stream() || !self.has_begun) => None,
            Outlook::Dropped | Outlook::CutOff => Some(CUT_OFF),
        };
        (self.is_finished, self.text, self.inflater) = (true, Held::default(), None);
        Some(Stretch { kind: self.kind, text, gap })
    }
}

enum Inflater {
    Gzip(MultiGzDecoder<Inflated>),
    Deflate(ZlibDecoder<Inflated>),
    Zstd(zstd::stream::write::Decoder<'static, Inflated>),
    Brotli(Box<DecompressorWriter<Inflated>>),
}

impl Inflater {
    fn new(encoding: Encoding) -> io::Result<Self> {
        Ok(match encoding {
            Encoding::Gzip => Self::Gzip(MultiGzDecoder::new(Inflated::default())),
            Encoding::Deflate => Self::Deflate(ZlibDecoder::new(Inflated::default())),
            Encoding::Zstd => Self::Zstd(zstd::stream::write::Decoder::new(Inflated::default())?),
            Encoding::Brotli => Self::Brotli(DecompressorWriter::new(Inflated::default(), 16 << 10).into()),
            Encoding::Unknown => return Err(io::ErrorKind::Unsupported.into()),
        })
    }

    fn inflate(&mut self, bytes: &[u8], is_last: bool) -> io::Result<Held> {
        let feed = |decoder: &mut dyn Write| decoder.write_all(bytes).and_then(|()| decoder.flush());
        let inflated = match self {
            Self::Gzip(decoder) => {
                feed(decoder)?;
                if is_last {
                    decoder.try_finish()?;
                }
                decoder.get_mut()
            }
            Self::Brotli(decoder) => {
                feed(decoder)?;
                if is_last {
                    decoder.close()?;
                }
                decoder.get_mut()
            }
            Self::Deflate(decoder) => feed(decoder).map(|()| decoder.get_mut())?,
            Self::Zstd(decoder) => feed(decoder).map(|()| decoder.get_mut())?,
        };
        Ok(mem::take(&mut inflated.0))
    }
}

#[derive(Default)]
struct Inflated(Held);

impl Write for Inflated {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let fits = self.0.len() + bytes.len() <= MAX_BODY_BYTES && self.0.add(bytes);
        if fits { Ok(bytes.len()) } else { Err(io::ErrorKind::OutOfMemory.into()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use flate2::{Compression, write::GzEncoder};

    use super::{super::head::Head, *};

    /// The records, and then `?` for a gap.
    fn divide(fields: &[(&str, &str)], body: &[u8], size: usize, end: Option<Outlook>) -> String {
        let kind =
            Kind::of_response(&Head(fields.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect()));
        let (mut divider, mut seen) = (Divider::default(), Vec::new());
        for bytes in body.chunks(size).map(Some).chain([None]) {
            let mut piece = Piece { has_ended: bytes.is_none() && end.is_none(), ..Piece::new(kind) };
            piece.add(bytes.unwrap_or_default());
            divider.add(piece);
            let outlook = end.filter(|_| bytes.is_none()).unwrap_or(Outlook::Flowing);
            let Some(Stretch { kind, text, gap }) = divider.take(outlook) else { continue };
            seen.extend(
                kind.split(&text, None).unwrap().records.iter().map(|it| String::from_utf8(it.to_vec()).unwrap()),
            );
            seen.extend(gap.map(|_| "?".into()));
        }
        seen.join("|")
    }

    #[test]
    fn a_body_that_a_close_ends_is_whole_only_if_its_last_record_is() {
        for (content_type, body, whole) in [
            ("text/event-stream", "data: a\n\ndata: b", Some("data: a\n\n")),
            ("text/event-stream", "data: a\n\n", None),
            ("", "{}\n{\"a\":", Some("{}\n")),
            ("", "{}\n{}", None),
            ("", "[{},\n{", Some("")),
            ("", "[INFO] plain", None),
        ] {
            let kind = Kind::of_response(&Head(vec![(b"content-type", content_type.as_bytes())]));
            let (mut divider, mut piece) = (Divider::default(), Piece::new(kind));
            (piece.has_ended, piece.ended_at_close) = (true, true);
            piece.add(body.as_bytes());
            divider.add(piece);
            let Stretch { text, gap, .. } = divider.take(Outlook::Dropped).unwrap();
            assert_eq!((&text[..], gap.is_some()), (whole.unwrap_or(body).as_bytes(), whole.is_some()), "{body}");
        }
    }

    #[test]
    fn the_records_are_the_same_wherever_a_body_is_cut_into_pieces() {
        let (events, grpc) = ([("content-type", "text/event-stream")], [("content-type", "application/grpc")]);
        let (cut, dropped) = (Some(Outlook::CutOff), Some(Outlook::Dropped));
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(b"{}\n[1]\n2").unwrap();
        let (gzip, zstd) = (gzip.finish().unwrap(), zstd::encode_all(&b"{}\n[1]\n2"[..], 1).unwrap());
        for (fields, body, end, expected) in [
            (&[][..], &b"{}\n[1]\n2"[..], None, "{}|[1]|2"),
            (&[], b"[1, 2]\n", None, "1|2"),
            (&[], b"[1]\n[2]\n", None, "[1]|[2]"),
            (&[], b"{\n}\n", None, "{\n}"),
            (&[], b"{}\n{\"a", cut, "{}|?"),
            (&[], b"{}\n", cut, "{}|?"),
            (&[], b"{}\n", dropped, "{}"),
            (&[], b"[1, 2", dropped, "?"),
            (&[("content-encoding", "gzip")], &gzip, None, "{}|[1]|2"),
            (&[("content-encoding", "zstd")], &zstd, None, "{}|[1]|2"),
            (&[("content-encoding", "br")], b"\x8b\x03\x80{}\n[1]\n2\x03", None, "{}|[1]|2"),
            (&[("content-encoding", "br")], b"{}\n{}\n", None, "?"),
            (&events, b": hi\n\ndata: a\r\nid: 1\r\ndata:b\r\n\r\nevent: x\rdata: c\r\r", dropped, "a\nb|c"),
            (&events, b"data: a\n\ndata: b\n", dropped, "a|?"),
            (&grpc, b"\0\0\0\0\x01a\0\0\0\0\0", None, "a|"),
            (&grpc, b"\0\0\0\0\x01a\0\0\0\0\x02b", None, "a|?"),
        ] {
            for size in 1..=body.len() {
                assert_eq!(divide(fields, body, size, end), expected, "{} by {size}", body.escape_ascii());
            }
        }
    }
}
