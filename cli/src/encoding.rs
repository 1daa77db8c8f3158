//! Text encodings, for sources and for the pipeline file itself.

use std::io::{self, BufRead, Write};

use encoding_rs::{DecoderResult, UTF_8, UTF_16BE, UTF_16LE};
use serde::Deserialize;

const BUFFER_BYTES: usize = 64 << 10;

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

/// UTF-16 without a mark shows in its zero bytes: they all but keep to one side of each pair.
pub(crate) fn unmarked_utf16(head: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let zeros = |side: usize| head.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
    let leads = |many: usize, few: usize| many > few * 8 && many * 8 >= head.len() / 2;
    match (zeros(0), zeros(1)) {
        _ if head.len() % 2 == 1 => None,
        (even, odd) if leads(odd, even) => Some(UTF_16LE),
        (even, odd) if leads(even, odd) => Some(UTF_16BE),
        _ => None,
    }
}

/// Why text was not copied to its end.
pub(crate) enum Stop {
    Io(io::Error),
    Malformed { line: u64 },
}

/// Copies text to `out` as UTF-8 without a mark.
pub(crate) fn transcode(
    input: &mut impl BufRead,
    encoding: &'static encoding_rs::Encoding,
    out: &mut impl Write,
) -> Result<(), Stop> {
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let (mut text, mut line) = (vec![0; BUFFER_BYTES], 1);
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
