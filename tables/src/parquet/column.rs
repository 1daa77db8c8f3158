//! One column of one row group, as a stream of levels and values.
//!
//! The `parquet` crate reads whole rows, and a few bytes can declare a list of billions. So it is shown the column as
//! if nothing in it repeated, which makes it decode a fixed number of values at a time.

use std::sync::{Arc, mpsc};

use bytes::Bytes;
use parquet::{
    basic::{Encoding, Type},
    column::{
        page::{Page, PageMetadata, PageReader},
        reader::{ColumnReader, ColumnReaderImpl, get_column_reader},
    },
    data_type::{ByteArray, DataType},
    errors::Result as Decoded,
    schema::types::ColumnDescriptor,
};

use super::{
    encodings::{Levels, skip_deltas, split_levels},
    pages::Pages,
    scalar::Stored,
    thrift::Input,
};
use crate::{error::Error, panics::contained};

const BATCH_VALUES: usize = 256;
/// Values that share prefixes are copied out, and each can be as long as its page.
const BATCH_COPIED_BYTES: usize = 1 << 20;

pub(super) struct Column<'a> {
    descriptor: &'a ColumnDescriptor,
    pages: Pages<'a>,
    to_decoder: mpsc::Sender<Page>,
    decoder: ColumnReader,
    left_in_page: usize,
    batch: usize,
    page_repetitions: Levels,
    /// The decoded batch, last first.
    levels: Vec<Level>,
    values: Vec<Stored>,
}

#[derive(Clone, Copy)]
pub(super) struct Level {
    pub definition: i16,
    pub repetition: i16,
}

impl<'a> Column<'a> {
    pub(super) fn new(descriptor: &'a ColumnDescriptor, pages: Pages<'a>) -> Self {
        let (to_decoder, handed) = mpsc::channel();
        let path = descriptor.path().clone();
        let flat = ColumnDescriptor::new(descriptor.self_type_ptr(), descriptor.max_def_level(), 0, path);
        Self {
            descriptor,
            pages,
            to_decoder,
            decoder: get_column_reader(Arc::new(flat), Box::new(HandedPages(handed))),
            left_in_page: 0,
            batch: BATCH_VALUES,
            page_repetitions: Levels::default(),
            levels: Vec::new(),
            values: Vec::new(),
        }
    }

    /// The levels of the next value, or none at the end of the row group.
    pub(super) fn peek(&mut self) -> Result<Option<Level>, Error> {
        if self.levels.is_empty() {
            contained(|| self.decode_batch())?;
        }
        Ok(self.levels.last().copied())
    }

    /// Takes the next value, which must have the levels that the other columns imply. A null has no value.
    pub(super) fn take(&mut self, expected: Level) -> Result<Option<Stored>, Error> {
        match self.peek()? {
            Some(Level { definition, repetition })
                if definition == expected.definition && repetition == expected.repetition =>
            {
                self.levels.pop();
                Ok(if definition == self.descriptor.max_def_level() { self.values.pop() } else { None })
            }
            _ => Err(Error::corrupt("its columns disagree about a row")),
        }
    }

    fn decode_batch(&mut self) -> Result<(), Error> {
        while self.left_in_page == 0 {
            let Some(page) = self.pages.next()? else { return Ok(()) };
            self.begin_page(page)?;
        }
        let count = self.left_in_page.min(self.batch);
        self.left_in_page -= count;
        let mut definitions = Vec::with_capacity(count);
        let levels = &mut definitions;
        self.values = match &mut self.decoder {
            ColumnReader::BoolColumnReader(from) => decode(from, count, levels, Stored::Bool),
            ColumnReader::Int32ColumnReader(from) => decode(from, count, levels, Stored::Int32),
            ColumnReader::Int64ColumnReader(from) => decode(from, count, levels, Stored::Int64),
            ColumnReader::Int96ColumnReader(from) => decode(from, count, levels, Stored::Int96),
            ColumnReader::FloatColumnReader(from) => decode(from, count, levels, Stored::Float),
            ColumnReader::DoubleColumnReader(from) => decode(from, count, levels, Stored::Double),
            ColumnReader::ByteArrayColumnReader(from) => decode(from, count, levels, Stored::Bytes),
            ColumnReader::FixedLenByteArrayColumnReader(from) => {
                decode(from, count, levels, |fixed| Stored::Bytes(fixed.into()))
            }
        }?;
        // A column that cannot be null has no definition levels.
        definitions.resize(count, 0);
        for definition in definitions {
            self.levels.push(Level { definition, repetition: self.page_repetitions.next()? });
        }
        self.levels.reverse();
        Ok(())
    }

    fn begin_page(&mut self, mut page: Page) -> Result<(), Error> {
        let (count, encoding) = (u64::from(page.num_values()), page.encoding());
        let (repetitions, values) = match &mut page {
            Page::DictionaryPage { buf, .. } => {
                let width = match self.descriptor.physical_type() {
                    Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY => size_of::<ByteArray>(),
                    _ => size_of::<u128>(),
                };
                if count > buf.len() as u64 * 8 {
                    return Err(Error::corrupt("a dictionary has more values than bits"));
                }
                self.pages.reserve(count * width as u64)?;
                return self.to_decoder.send(page).map_err(Error::corrupt);
            }
            _ if count == 0 => return Ok(()),
            Page::DataPage { buf, def_level_encoding, rep_level_encoding, .. } => {
                let split = |page: &Bytes, highest, encoding| match (highest, encoding) {
                    (0, _) => Ok((Bytes::new(), page.clone())),
                    (_, Encoding::RLE) => split_levels(page),
                    _ => Err(Error::new("a page has levels in an obsolete encoding; write the file again")),
                };
                let repetitions;
                (repetitions, *buf) = split(buf, self.descriptor.max_rep_level(), *rep_level_encoding)?;
                (repetitions, split(buf, self.descriptor.max_def_level(), *def_level_encoding)?.1)
            }
            Page::DataPageV2 { buf, def_levels_byte_len, rep_levels_byte_len, .. } => {
                let repetitions = buf.split_to(std::mem::take(rep_levels_byte_len) as usize);
                (repetitions, buf.slice(*def_levels_byte_len as usize..))
            }
        };
        // These encodings begin with lists of lengths, which are decoded whole.
        let (lists, batch) = match encoding {
            _ if values.is_empty() => (0, BATCH_VALUES),
            Encoding::DELTA_LENGTH_BYTE_ARRAY => (1, BATCH_VALUES),
            Encoding::DELTA_BYTE_ARRAY => (2, (BATCH_COPIED_BYTES / values.len()).clamp(1, BATCH_VALUES)),
            _ => (0, BATCH_VALUES),
        };
        let mut input = Input(&values);
        for _ in 0..lists {
            self.pages.reserve_for_data(skip_deltas(&mut input, count)? * size_of::<i32>() as u64)?;
        }
        (self.left_in_page, self.batch) = (count as usize, batch);
        self.page_repetitions = Levels::new(repetitions, self.descriptor.max_rep_level());
        self.to_decoder.send(page).map_err(Error::corrupt)
    }
}

/// The values among the next `count` levels, last first.
fn decode<T: DataType>(
    from: &mut ColumnReaderImpl<T>,
    count: usize,
    definitions: &mut Vec<i16>,
    wrap: impl Fn(T::T) -> Stored,
) -> Result<Vec<Stored>, Error> {
    let mut values = Vec::with_capacity(count);
    let (_, _, levels) = from.read_records(count, Some(definitions), None, &mut values).map_err(Error::corrupt)?;
    if levels != count {
        return Err(Error::corrupt("a page has too few values"));
    }
    Ok(values.into_iter().rev().map(wrap).collect())
}

/// The pages that have been checked and handed to the decoder. It only looks ahead or skips in columns that repeat.
struct HandedPages(mpsc::Receiver<Page>);

impl Iterator for HandedPages {
    type Item = Decoded<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.try_recv().ok().map(Ok)
    }
}

impl PageReader for HandedPages {
    fn get_next_page(&mut self) -> Decoded<Option<Page>> {
        self.next().transpose()
    }

    fn peek_next_page(&mut self) -> Decoded<Option<PageMetadata>> {
        Ok(None)
    }

    fn skip_next_page(&mut self) -> Decoded<()> {
        self.get_next_page().map(drop)
    }
}
