//! From a file's bytes to UTF-8: compression, byte-order marks and encodings.

use std::io::{self, Read, Write};

use encoding_rs::UTF_8;
use prober_sidecar::internal::{peek, unpack};

use super::Problem;
use crate::encoding::{Encoding, Stop, transcode, unmarked_utf16};

const CHUNK: usize = 64 << 10;

/// Copies a file to `out`, decompressed and as UTF-8 without a mark. Gives a warning if `declared` looks wrong.
pub(super) fn decode(
    file: impl Read,
    declared: Option<Encoding>,
    out: &mut impl Write,
) -> Result<Option<String>, Problem> {
    let (head, mut input) = peek(unpack(file)?)?;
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

fn refuse_other_kinds(head: &[u8]) -> Result<(), Problem> {
    let message = match head {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            r#"it is a workbook or a zip archive: save the sheet as CSV, set format = "xlsx" if it is one, or unpack it"#
        }
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            "it is compressed with bzip2 or xz: unpack it, or use gzip or zstd"
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] => r#"it is a Parquet file: name the file itself, with format = "parquet""#,
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "it is UTF-32: convert it with `iconv -f utf-32 -t utf-8`",
        _ if head.get(257..262) == Some(b"ustar") && head.contains(&0) => {
            "it is a tar archive: unpack it, and name the file or the folder"
        }
        _ => return Ok(()),
    };
    Err(Problem::new(message))
}
