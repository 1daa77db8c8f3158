//! From a file's bytes to UTF-8: compression, byte-order marks and encodings.

use std::io::{self, BufRead, BufReader, Cursor, Read, Write};

use encoding_rs::{DecoderResult, UTF_8, UTF_16BE, UTF_16LE};
use serde::Deserialize;

use super::Problem;

const CHUNK: usize = 64 << 10;

/// The value of the `encoding` key.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Encoding {
    Text(&'static encoding_rs::Encoding),
    /// Not text in any one encoding: leave the bytes alone.
    Binary,
}

impl TryFrom<String> for Encoding {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        // Python's spellings are as common as the web's.
        let label = match name.to_lowercase().as_str() {
            "binary" => return Ok(Self::Binary),
            "latin-1" | "latin_1" => "latin1".into(),
            "utf-8-sig" | "utf_8" => "utf-8".into(),
            "utf-16-le" | "utf16" => "utf-16le".into(),
            "utf-16-be" => "utf-16be".into(),
            "cp932" => "shift_jis".into(),
            "cp936" => "gbk".into(),
            "cp949" => "euc-kr".into(),
            "mac-roman" | "mac_roman" | "macroman" => "macintosh".into(),
            other => other.to_owned(),
        };
        encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).map(Self::Text).ok_or_else(|| {
            format!(r#"unknown encoding `{name}`: use a name such as "windows-1252", "shift_jis" or "binary""#)
        })
    }
}

/// Copies a file to `out`, decompressed and as UTF-8 without a mark. Gives a warning if `declared` looks wrong.
pub(super) fn decode(
    file: impl Read,
    declared: Option<Encoding>,
    out: &mut impl Write,
) -> Result<Option<String>, Problem> {
    let (head, mut input) = peek(decompress(file)?)?;
    if declared == Some(Encoding::Binary) {
        io::copy(&mut input, out)?;
        return Ok(None);
    }
    refuse_other_kinds(&head)?;
    let marked = encoding_rs::Encoding::for_bom(&head).map(|(encoding, _)| encoding);
    let encoding = match (marked, declared) {
        (Some(encoding), _) | (None, Some(Encoding::Text(encoding))) => encoding,
        _ => unmarked_utf16(&head).unwrap_or(UTF_8),
    };
    transcode(&mut input, encoding, out).map_err(|stop| match stop {
        Stop::Io(error) => error.into(),
        Stop::Malformed { line } => Problem::at(
            line,
            format!(
                "this is not {} text: give the source its `encoding`, such as encoding = \"windows-1252\", or \
                 \"binary\" to leave the bytes alone",
                encoding.name()
            ),
        ),
    })?;
    let is_utf8 = head.utf8_chunks().next().is_some_and(|c| !c.valid().is_ascii() && c.valid().len() + 3 >= CHUNK)
        || (!head.is_ascii() && str::from_utf8(&head).is_ok());
    let suspect = encoding != UTF_8 && encoding.is_ascii_compatible() && is_utf8;
    Ok(suspect.then(|| format!("it was read as {} but looks like UTF-8: if so, remove `encoding`", encoding.name())))
}

/// A small file in UTF-8 or UTF-16, or else the line on which it stops being that.
pub(crate) fn unicode_text(bytes: &[u8]) -> Result<String, u64> {
    let marked = encoding_rs::Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let mut text = Vec::new();
    match transcode(&mut &*bytes, marked.or(unmarked_utf16(bytes)).unwrap_or(UTF_8), &mut text) {
        Ok(()) => Ok(String::from_utf8_lossy(&text).into_owned()),
        Err(Stop::Malformed { line }) => Err(line),
        Err(Stop::Io(_)) => Err(1),
    }
}

/// The first bytes, and a reader that still has them. It works on a pipe too.
fn peek<R: Read>(mut input: R) -> io::Result<(Vec<u8>, impl BufRead)> {
    let mut head = Vec::new();
    input.by_ref().take(CHUNK as u64).read_to_end(&mut head)?;
    Ok((head.clone(), BufReader::with_capacity(CHUNK, Cursor::new(head).chain(input))))
}

fn decompress<'a>(file: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, input) = peek(file)?;
    Ok(match head.as_slice() {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        // A parallel compressor starts with a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(input)?)
        }
        _ => Box::new(input),
    })
}

fn refuse_other_kinds(head: &[u8]) -> Result<(), Problem> {
    let message = match head {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            "it is a workbook or a zip archive: save the sheet as CSV, or unpack it"
        }
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            "it is compressed with bzip2 or xz: unpack it, or use gzip or zstd"
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] => "it is a Parquet file: convert it to CSV or JSON Lines",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "it is UTF-32: convert it with `iconv -f utf-32 -t utf-8`",
        _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => {
            "it is a tar archive: unpack it, and name the file or the folder"
        }
        _ => return Ok(()),
    };
    Err(Problem::new(message))
}

/// UTF-16 without a mark shows in its zero bytes: they all but keep to one side of each pair.
fn unmarked_utf16(head: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let zeros = |side: usize| head.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    let leads = |many: usize, few: usize| many > few * 8 && many * 8 >= head.len() / 2;
    match (zeros(0), zeros(1)) {
        _ if head.len() % 2 == 1 => None,
        (even, odd) if leads(odd, even) => Some(UTF_16LE),
        (even, odd) if leads(even, odd) => Some(UTF_16BE),
        _ => None,
    }
}

enum Stop {
    Io(io::Error),
    Malformed { line: u64 },
}

fn transcode(
    input: &mut impl BufRead,
    encoding: &'static encoding_rs::Encoding,
    out: &mut impl Write,
) -> Result<(), Stop> {
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let (mut text, mut line) = (vec![0; CHUNK], 1);
    loop {
        let bytes = input.fill_buf().map_err(Stop::Io)?;
        let last = bytes.is_empty();
        let (result, read, written) = decoder.decode_to_utf8_without_replacement(bytes, &mut text, last);
        input.consume(read);
        line += memchr::memchr_iter(b'\n', &text[..written]).count() as u64;
        out.write_all(&text[..written]).map_err(Stop::Io)?;
        match result {
            DecoderResult::Malformed(..) => return Err(Stop::Malformed { line }),
            DecoderResult::InputEmpty if last => return Ok(()),
            _ => {}
        }
    }
}
