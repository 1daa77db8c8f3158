//! HTTP/2's header compression (RFC 7541). The `h2` crate keeps its own private.

use std::collections::VecDeque;

use bytes::Bytes;
use httlib_huffman::DecoderSpeed;

use super::{super::head::Field, MAX_HEAD_BYTES, Unreadable};

const MALFORMED: Unreadable = Unreadable("a header block is malformed");

/// What a field counts for beyond its name and value.
const FIELD_OVERHEAD: usize = 32;

/// For the fields of one block, and for the table, however large its sender says that it may be.
const MAX_DECODED_BYTES: usize = 4 * MAX_HEAD_BYTES;

/// Tells a decoder that its table will not be used.
pub(crate) const NO_TABLE: u8 = 0x20;

#[rustfmt::skip]
const STATIC_TABLE: [(&str, &str); 61] = [
    (":authority", ""), (":method", "GET"), (":method", "POST"), (":path", "/"), (":path", "/index.html"),
    (":scheme", "http"), (":scheme", "https"), (":status", "200"), (":status", "204"), (":status", "206"),
    (":status", "304"), (":status", "400"), (":status", "404"), (":status", "500"), ("accept-charset", ""),
    ("accept-encoding", "gzip, deflate"), ("accept-language", ""), ("accept-ranges", ""), ("accept", ""),
    ("access-control-allow-origin", ""), ("age", ""), ("allow", ""), ("authorization", ""), ("cache-control", ""),
    ("content-disposition", ""), ("content-encoding", ""), ("content-language", ""), ("content-length", ""),
    ("content-location", ""), ("content-range", ""), ("content-type", ""), ("cookie", ""), ("date", ""), ("etag", ""),
    ("expect", ""), ("expires", ""), ("from", ""), ("host", ""), ("if-match", ""), ("if-modified-since", ""),
    ("if-none-match", ""), ("if-range", ""), ("if-unmodified-since", ""), ("last-modified", ""), ("link", ""),
    ("location", ""), ("max-forwards", ""), ("proxy-authenticate", ""), ("proxy-authorization", ""), ("range", ""),
    ("referer", ""), ("refresh", ""), ("retry-after", ""), ("server", ""), ("set-cookie", ""),
    ("strict-transport-security", ""), ("transfer-encoding", ""), ("user-agent", ""), ("vary", ""), ("via", ""),
    ("www-authenticate", ""),
];

type Entry = (Bytes, Bytes);

/// Must see every block of its direction, in order.
pub(crate) struct Decoder {
    /// The newest first.
    table: VecDeque<Entry>,
    size: usize,
    capacity: usize,
}

impl Default for Decoder {
    fn default() -> Self {
        Self { table: VecDeque::new(), size: 0, capacity: 4096 }
    }
}

impl Decoder {
    pub(crate) fn decode(&mut self, mut block: &[u8]) -> Result<Vec<Entry>, Unreadable> {
        let (mut fields, mut size, block) = (Vec::with_capacity(16), 0, &mut block);
        while let Some(&first) = block.first() {
            let field = match first {
                0x80.. => self.entry(integer(block, 7)?)?,
                0x40.. => {
                    let field = self.literal(block, 6)?;
                    self.size += size_of(&field);
                    self.table.push_front(field.clone());
                    self.evict();
                    field
                }
                0x20.. => {
                    self.capacity = integer(block, 5)?.min(MAX_DECODED_BYTES);
                    self.evict();
                    continue;
                }
                _ => self.literal(block, 4)?,
            };
            size += size_of(&field);
            if size > MAX_DECODED_BYTES {
                return Err(Unreadable("the headers are over the limit of 4 MiB"));
            }
            fields.push(field);
        }
        Ok(fields)
    }

    fn entry(&self, index: usize) -> Result<Entry, Unreadable> {
        let index = index.checked_sub(1).ok_or(MALFORMED)?;
        match STATIC_TABLE.get(index) {
            Some(&(name, value)) => Ok((name.into(), value.into())),
            None => self.table.get(index - STATIC_TABLE.len()).cloned().ok_or(MALFORMED),
        }
    }

    fn literal(&self, block: &mut &[u8], prefix_bits: u32) -> Result<Entry, Unreadable> {
        let name = match integer(block, prefix_bits)? {
            0 => string(block)?,
            index => self.entry(index)?.0,
        };
        Ok((name, string(block)?))
    }

    fn evict(&mut self) {
        while self.size > self.capacity
            && let Some(oldest) = self.table.pop_back()
        {
            self.size -= size_of(&oldest);
        }
    }
}

fn size_of((name, value): &Entry) -> usize {
    name.len() + value.len() + FIELD_OVERHEAD
}

fn integer(block: &mut &[u8], prefix_bits: u32) -> Result<usize, Unreadable> {
    let mut next = || block.split_off_first().map(|&byte| usize::from(byte)).ok_or(MALFORMED);
    let full = (1 << prefix_bits) - 1;
    let mut value = next()? & full;
    if value < full {
        return Ok(value);
    }
    for shift in [0, 7, 14, 21, 28] {
        let byte = next()?;
        value = value.saturating_add((byte & 0x7f) << shift);
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(MALFORMED)
}

fn string(block: &mut &[u8]) -> Result<Bytes, Unreadable> {
    let is_huffman = block.first().is_some_and(|&first| first >= 0x80);
    let length = integer(block, 7)?;
    let bytes = block.split_off(..length).ok_or(MALFORMED)?;
    if !is_huffman {
        return Ok(Bytes::copy_from_slice(bytes));
    }
    let mut text = Vec::with_capacity(2 * length);
    httlib_huffman::decode(bytes, &mut text, DecoderSpeed::FiveBits).map_err(|_| MALFORMED)?;
    Ok(text.into())
}

/// Adds a field to a block, in the form that leaves every table as it is and that suits a secret too.
pub(crate) fn encode((name, value): Field, block: &mut Vec<u8>) {
    block.push(0x10);
    for text in [name, value] {
        block.push(text.len().min(0x7f) as u8);
        if let Some(rest) = text.len().checked_sub(0x7f) {
            prost::encoding::encode_varint(rest as u64, block);
        }
        block.extend_from_slice(text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_follows_the_sender() {
        let mut decoder = Decoder::default();
        let mut decode = |block: &[u8]| {
            let text = |bytes: Bytes| String::from_utf8(bytes.to_vec()).unwrap();
            let fields = decoder.decode(block)?.into_iter().map(|(name, value)| text(name) + "=" + &text(value));
            Ok(fields.collect::<Vec<_>>().join(" "))
        };
        // Room for two entries, of which the second takes its name from the first.
        assert_eq!(
            decode(b"\x3f\x27\x83\x40\x01a\x011\x7e\x012\xbd"),
            Ok(":method=POST a=1 a=2 www-authenticate=".into())
        );
        assert_eq!(decode(b"\xbf\x40\x01b\x013\xbe\xbf"), Ok("a=1 b=3 b=3 a=2".into()));
        for block in [&b"\xc0"[..], b"\x80", b"\x00\x05a", b"\xff\xff\xff\xff\xff\xff\xff", b"\x20\xbe"] {
            assert_eq!(decode(block), Err(MALFORMED));
        }
    }

    #[test]
    fn any_text_survives_either_coding() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..20_000 {
            let length = if round < 300 { round } else { random.usize(..6) };
            let text: Vec<u8> =
                (0..length).map(|_| if round % 2 == 0 { random.u8(..) } else { random.u8(32..127) }).collect();
            let (mut block, mut coded) = (Vec::new(), Vec::new());
            encode((b"plain", &text), &mut block);
            httlib_huffman::encode(&text[..length.min(30)], &mut coded).unwrap();
            block.extend([0x01, 0x80 | coded.len() as u8].into_iter().chain(coded));
            let fields = Decoder::default().decode(&block).unwrap();
            assert_eq!([&fields[0].1, &fields[1].1], [&text[..], &text[..length.min(30)]]);
        }
    }
}
