//! Between records and the files that hold them: unpacking what an operator wrote, and saving a subset as the original
//! was saved.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, Cursor, Read, Write},
    path::{Component, Path, PathBuf},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use prober_proto::v1::Format;
use prober_tables::{parquet, xlsx};
use serde::Deserialize;

use crate::{Container, Saved, compression::Compression, framing::SERIES, redact::Redactor};

const HEAD_BYTES: usize = 64 << 10;

/// The first bytes, and a reader that still has them. It works on a pipe too.
pub fn peek<R: Read>(mut input: R) -> io::Result<(Vec<u8>, impl BufRead)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES as u64).read_to_end(&mut head)?;
    Ok((head.clone(), BufReader::with_capacity(HEAD_BYTES, Cursor::new(head).chain(input))))
}

/// Decompresses what is gzip or zstd, and passes on anything else.
pub fn unpack<'a>(file: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, input) = peek(file)?;
    Ok(match Compression::of(&head) {
        Some(Compression::Gzip) => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        Some(Compression::Zstd) => Box::new(zstd::Decoder::with_buffer(input)?),
        None => Box::new(input),
    })
}

/// Whether a stream that starts like this has no lines to be cut into.
pub(crate) fn is_binary(head: &[u8]) -> bool {
    const SIGNATURES: [&[u8]; 9] = [
        b"PK\x03\x04",
        b"PAR1\x15",
        b"ARROW1\0",
        b"\xfd7zXZ\0",
        b"\x04\x22\x4d\x18",
        b"\x93NUMPY",
        b"\x89PNG",
        b"Obj\x01",
        b"SQLite format 3\0",
    ];
    let is_signed = Compression::of(head).is_some()
        || SIGNATURES.iter().any(|signature| head.starts_with(signature))
        || matches!(head, [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [0x80, 2..=5, ..]);
    // Logs have colours and a stray NUL, and tables may have the separators from 0x1c on or Hive's 0x01.
    let controls = head.iter().filter(|&&byte| matches!(byte, 0 | 2..=6 | 0x0e..=0x1a)).count();
    is_signed || (controls > 2 && controls * 20 > head.len()) || (head.contains(&0) && !head.contains(&b'\n'))
}

/// Calls `each` with the schema and each row of a Parquet file, and gives the schema. An empty file has neither.
pub(crate) fn read_parquet(
    file: File,
    redactor: Option<&Redactor>,
    mut each: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> io::Result<Vec<u8>> {
    if file.metadata()?.len() == 0 {
        return Ok(Vec::new());
    }
    let is_secret = |column: &str| redactor.is_some_and(|redactor| redactor.covers(column));
    let reader = parquet::Reader::open_guarding(file, &is_secret).map_err(io::Error::other)?;
    let schema = reader.schema().to_vec();
    reader.for_each(|row| each(&schema, row)).map_err(io::Error::other)?;
    Ok(schema)
}

/// A dataset's records in a file, with the schema that they were captured with.
#[derive(Clone)]
pub struct Rows {
    /// The file.
    pub path: PathBuf,
    /// As `Block.schema`.
    pub schema: Vec<u8>,
}

impl Rows {
    /// Writes a stream of this format, from records that are each on a line.
    pub fn encode(&self, format: Format, out: impl Write + Send) -> io::Result<()> {
        let (mut rows, mut out) = (BufReader::new(File::open(&self.path)?), BufWriter::new(out));
        match format {
            Format::Parquet if !self.schema.is_empty() => {
                let mut writer = parquet::Writer::new(&self.schema, &mut out).map_err(io::Error::other)?;
                rows.split(b'\n').try_for_each(|row| writer.push(&row?).map_err(io::Error::other))?;
                writer.finish().map_err(io::Error::other)?;
            }
            Format::Json if self.schema != SERIES => {
                out.write_all(b"[")?;
                for (index, row) in rows.split(b'\n').enumerate() {
                    out.write_all(if index == 0 { b"\n" } else { b",\n" })?;
                    out.write_all(&row?)?;
                }
                out.write_all(b"\n]\n")?;
            }
            _ => _ = io::copy(&mut rows, &mut out)?,
        }
        out.flush()
    }
}

impl Saved {
    /// Writes what operators are fed to `to`, packed as the file `like` is or, if that has gone, as its name says.
    ///
    /// Only a workbook can take several datasets. With `keeps_rest`, it also has the other sheets of `like`.
    pub fn write(&self, fed: &[Rows], like: &Path, keeps_rest: bool, to: &Path) -> io::Result<()> {
        // Opening a FIFO would disturb it.
        let original = || like.is_file().then(|| File::open(like).ok()).flatten();
        let rows = match (self.container, fed) {
            (Container::Workbook, sheets) => {
                let subsets = sheets.iter().map(|rows| xlsx::Subset { schema: &rows.schema, rows: &rows.path });
                let written =
                    xlsx::write(File::create(to)?, &Vec::from_iter(subsets), original().filter(|_| keeps_rest));
                return written.map_err(io::Error::other);
            }
            (Container::Folder, [rows]) => return self.write_folder(rows, to),
            (_, [rows]) => rows,
            _ => return Err(io::Error::other("it is the file of several inputs: give each its own")),
        };
        let by_name = || Compression::named_by(like);
        let compression = original().and_then(|file| peek(file).ok()).map_or_else(by_name, |it| Compression::of(&it.0));
        let head = original().and_then(|file| peek(unpack(file).ok()?).ok()).map(|(head, _)| head).unwrap_or_default();
        let marked = self.encoding.as_ref().and(Encoding::for_bom(&head));
        let declared = self.encoding.as_ref().and_then(|label| Encoding::for_label(label.as_bytes()));
        let encoding = marked.map(|(encoding, _)| encoding).or(declared).unwrap_or(UTF_8);
        let format = if self.container == Container::JsonArray { Format::Json } else { Format::Lines };

        let mut out: Box<dyn Write + Send> = match (compression, File::create(to)?) {
            (Some(Compression::Gzip), file) => {
                Box::new(flate2::write::GzEncoder::new(file, flate2::Compression::fast()))
            }
            (Some(Compression::Zstd), file) => Box::new(zstd::Encoder::new(file, 1)?.auto_finish()),
            (None, file) => Box::new(file),
        };
        out.write_all(&head[..marked.map_or(0, |(_, length)| length)])?;
        if encoding == UTF_8 {
            rows.encode(format, &mut out)?;
        } else {
            let mut text = Vec::new();
            rows.encode(format, &mut text)?;
            out.write_all(&encode_text(&String::from_utf8_lossy(&text), encoding))?;
        }
        out.flush()?;
        original().map_or(Ok(()), |file| fs::set_permissions(to, file.metadata()?.permissions()))
    }

    fn write_folder(&self, rows: &Rows, to: &Path) -> io::Result<()> {
        #[derive(Deserialize)]
        struct Record {
            path: PathBuf,
            text: String,
        }
        let encoding = self.encoding.as_ref().and_then(|label| Encoding::for_label(label.as_bytes())).unwrap_or(UTF_8);
        fs::create_dir_all(to)?;
        for row in BufReader::new(File::open(&rows.path)?).split(b'\n') {
            let Record { path, text } = serde_json::from_slice(&row?)?;
            if !path.components().all(|part| matches!(part, Component::Normal(_))) {
                return Err(io::Error::other("a record's path leads out of the folder"));
            }
            to.join(&path).parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::write(to.join(path), encode_text(&text, encoding))?;
        }
        Ok(())
    }
}

fn encode_text(text: &str, encoding: &'static Encoding) -> Vec<u8> {
    match encoding {
        // The web never writes UTF-16, so the library does not either.
        _ if encoding == UTF_16LE => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        _ if encoding == UTF_16BE => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => encoding.encode(text).0.into_owned(),
    }
}
