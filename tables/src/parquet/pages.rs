//! Reading a column's pages from the file. Field ids are those of `parquet.thrift`.

use std::{cell::Cell, fs::File, io::ErrorKind, os::unix::fs::FileExt};

use bytes::Bytes;
use parquet::{basic::Encoding, column::page::Page};

use super::{codecs::decompress, footer::Chunk, thrift::Input};
use crate::{
    error::Error,
    limits::{OPEN_PAGES_BYTES, PAGE_BYTES, in_mib},
};

const DATA_PAGE: u64 = 0;
const DICTIONARY_PAGE: u64 = 2;
const DATA_PAGE_V2: u64 = 3;

/// A header is short unless it holds statistics of long values.
const HEADER_SIZES: [u64; 3] = [1 << 9, 1 << 16, 1 << 24];

/// Counts the memory that the open pages of all columns take.
#[derive(Default)]
pub(super) struct OpenPages(Cell<u64>);

pub(super) struct Pages<'a> {
    file: &'a File,
    unread: Chunk,
    open: &'a OpenPages,
    /// What this column's latest data page adds to `open`. Dictionaries stay until the row group ends.
    data_bytes: u64,
}

#[derive(Default)]
struct Header {
    kind: u64,
    expanded: u64,
    stored: u64,
    checksum: Option<u32>,
    values: u64,
    nulls: u64,
    encoding: u64,
    /// Version 1 gives the encodings of the levels, and version 2 their lengths.
    definitions: u64,
    repetitions: u64,
    uncompressed: bool,
}

impl<'a> Pages<'a> {
    pub(super) fn new(file: &'a File, chunk: Chunk, open: &'a OpenPages) -> Self {
        Self { file, unread: chunk, open, data_bytes: 0 }
    }

    /// Counts memory that the latest data page needs, before it is taken.
    pub(super) fn reserve_for_data(&mut self, bytes: u64) -> Result<(), Error> {
        self.data_bytes += bytes;
        self.reserve(bytes)
    }

    pub(super) fn reserve(&self, bytes: u64) -> Result<(), Error> {
        self.open.0.set(self.open.0.get() + bytes);
        if self.open.0.get() > OPEN_PAGES_BYTES {
            let remedy = "write it with smaller pages or row groups";
            return Err(Error::past_limit("the size of one page of each column", in_mib(OPEN_PAGES_BYTES), remedy));
        }
        Ok(())
    }

    pub(super) fn next(&mut self) -> Result<Option<Page>, Error> {
        if self.unread.bytes == 0 {
            return Ok(None);
        }
        let header = self.header()?;
        if header.expanded.max(header.stored) > PAGE_BYTES {
            return Err(Error::past_limit("a page's size", in_mib(PAGE_BYTES), "write it with smaller pages"));
        }
        if header.kind == DICTIONARY_PAGE {
            self.reserve(header.expanded)?;
        } else {
            self.open.0.set(self.open.0.get() - std::mem::take(&mut self.data_bytes));
            self.reserve_for_data(header.expanded)?;
        }
        let stored = self.peek(header.stored)?;
        self.advance(header.stored)?;
        if header.checksum.is_some_and(|checksum| checksum != crc32fast::hash(&stored)) {
            return Err(Error::corrupt("a page does not match its checksum"));
        }
        // Version 2 never compresses its levels.
        let levels = if header.kind == DATA_PAGE_V2 { header.definitions + header.repetitions } else { 0 };
        let mut input = Input(&stored);
        let levels = input.take(levels)?;
        let mut page = vec![0; header.expanded as usize];
        let (head, rest) = page.split_at_mut_checked(levels.len()).ok_or_else(|| Error::corrupt("a page is short"))?;
        head.copy_from_slice(levels);
        decompress(if header.uncompressed { 0 } else { self.unread.codec }, input.0, rest)?;
        header.into_page(page.into()).map(Some)
    }

    fn header(&mut self) -> Result<Header, Error> {
        for size in HEADER_SIZES {
            let bytes = self.peek(size)?;
            let mut input = Input(&bytes);
            if let Ok(header) = Header::parse(&mut input) {
                self.advance((bytes.len() - input.0.len()) as u64)?;
                return Ok(header);
            }
        }
        Err(Error::corrupt("a page's header is malformed"))
    }

    fn peek(&self, most: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; most.min(self.unread.bytes) as usize];
        match self.file.read_exact_at(&mut bytes, self.unread.start) {
            Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::InvalidInput) => {
                Err(Error::corrupt("a column lies past its end"))
            }
            outcome => Ok(outcome.map(|()| bytes)?),
        }
    }

    fn advance(&mut self, bytes: u64) -> Result<(), Error> {
        let left = self.unread.bytes.checked_sub(bytes);
        self.unread.bytes = left.ok_or_else(|| Error::corrupt("a page is longer than its column"))?;
        self.unread.start += bytes;
        Ok(())
    }
}

impl Header {
    fn parse(input: &mut Input) -> Result<Self, Error> {
        let mut header = Self::default();
        input.fields(|input, outer, wire| match outer {
            1 => input.count(wire).map(|kind| header.kind = kind),
            2 => input.count(wire).map(|bytes| header.expanded = bytes),
            3 => input.count(wire).map(|bytes| header.stored = bytes),
            4 => input.integer(wire).map(|checksum| header.checksum = Some(checksum as u32)),
            5 | 7 | 8 => input.fields(|input, inner, wire| {
                let field = match (outer, inner) {
                    (_, 1) => &mut header.values,
                    (5 | 7, 2) | (8, 4) => &mut header.encoding,
                    (5, 3) | (8, 5) => &mut header.definitions,
                    (5, 4) | (8, 6) => &mut header.repetitions,
                    (8, 2) => &mut header.nulls,
                    (8, 7) => return input.flag(wire).map(|compressed| header.uncompressed = !compressed),
                    _ => return input.skip(wire),
                };
                input.count(wire).map(|value| *field = value)
            }),
            _ => input.skip(wire),
        })?;
        Ok(header)
    }

    fn into_page(self, buf: Bytes) -> Result<Page, Error> {
        let count = |count: u64| u32::try_from(count).map_err(|_| Error::corrupt("a page has too many values"));
        let (num_values, encoding) = (count(self.values)?, encoding_of(self.encoding)?);
        Ok(match self.kind {
            DICTIONARY_PAGE => Page::DictionaryPage { buf, num_values, encoding, is_sorted: false },
            DATA_PAGE => Page::DataPage {
                buf,
                num_values,
                encoding,
                def_level_encoding: encoding_of(self.definitions)?,
                rep_level_encoding: encoding_of(self.repetitions)?,
                statistics: None,
            },
            DATA_PAGE_V2 => Page::DataPageV2 {
                buf,
                num_values,
                encoding,
                num_nulls: count(self.nulls)?,
                num_rows: num_values,
                def_levels_byte_len: count(self.definitions)?,
                rep_levels_byte_len: count(self.repetitions)?,
                is_compressed: false,
                statistics: None,
            },
            _ => return Err(Error::corrupt("a page is of no known kind")),
        })
    }
}

#[expect(deprecated, reason = "writers still name BIT_PACKED for levels that a column does not have")]
fn encoding_of(code: u64) -> Result<Encoding, Error> {
    Ok(match code {
        0 => Encoding::PLAIN,
        2 => Encoding::PLAIN_DICTIONARY,
        3 => Encoding::RLE,
        4 => Encoding::BIT_PACKED,
        5 => Encoding::DELTA_BINARY_PACKED,
        6 => Encoding::DELTA_LENGTH_BYTE_ARRAY,
        7 => Encoding::DELTA_BYTE_ARRAY,
        8 => Encoding::RLE_DICTIONARY,
        9 => Encoding::BYTE_STREAM_SPLIT,
        _ => {
            return Err(Error::new(format!("a page has the unknown encoding {code}; write the file with plain pages")));
        }
    })
}
