//! What the records of a large set have in common, and the rest of their dataset has not.
//!
//! Every record of the set is read, so "all" is true. Only the choice among what they share rests on a sample.

use std::{
    collections::{BTreeMap, hash_map::Entry},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use foldhash::{HashMap, HashSet};
use prober_proto::{fields_of, text_of, v1};
use prober_provenance::RecordId;
use serde_json::{Map, Value};

use crate::{
    store::{Reader, StoreError},
    view::{View, cut},
};

/// Fewer records are quicker to read than to summarise, and often agree by chance.
pub(super) const FEWEST_SUMMARISED: usize = 10;
const MOST_VALUES: usize = 3;
/// A longer value is cut, and a field with a longer path is passed over.
const LONGEST_TEXT: usize = 200;
/// How many of a line's columns, and how many of its words, are looked at.
const MOST_WORDS: usize = 256;
/// The sample is this many stretches of neighbours, since evenly spaced records could all be alike in periodic data.
const STRETCHES: u64 = 8;
const STRETCH_RECORDS: u64 = 128;
const STRETCH_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, Hash)]
enum Place<'a> {
    Field(&'a str),
    /// Between white space, from 1.
    Column(u32),
    /// A word, anywhere in the line.
    Anywhere,
}

/// Stands for a text at a place.
type Mark = u64;

fn mark(place: Place, text: &str) -> Mark {
    BuildHasherDefault::<DefaultHasher>::new().hash_one((place, text))
}

/// Shows a record's fields, or else its columns and then its words.
fn each_value(record: &[u8], header: Option<&v1::Header>, visit: &mut impl FnMut(Place, &str)) {
    if let Some(fields) = fields_of(record, header) {
        return each_field(&fields, "", visit);
    }
    let line = String::from_utf8_lossy(text_of(record));
    (1..).zip(line.split_whitespace().take(MOST_WORDS)).for_each(|(column, text)| visit(Place::Column(column), text));
    words(&line).take(MOST_WORDS).for_each(|word| visit(Place::Anywhere, word));
}

fn each_field(fields: &Map<String, Value>, parent: &str, visit: &mut impl FnMut(Place, &str)) {
    for (name, value) in fields.iter().filter(|(name, _)| parent.len() + name.len() <= LONGEST_TEXT) {
        let path = format!("{parent}{name}");
        match value {
            Value::Object(inner) => each_field(inner, &format!("{path}."), visit),
            _ if path.is_empty() => {}
            Value::String(text) => visit(Place::Field(&path), text),
            other => visit(Place::Field(&path), &other.to_string()),
        }
    }
}

/// Dates, addresses and ids stay in one piece.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let pieces = text.split(|c: char| !c.is_alphanumeric() && !matches!(c, '-' | '_' | '.' | '@'));
    pieces.map(|word| word.trim_end_matches('.')).filter(|word| word.contains(char::is_alphanumeric))
}

fn marks(record: &[u8], header: Option<&v1::Header>) -> HashSet<Mark> {
    let mut marks = HashSet::default();
    each_value(record, header, &mut |place, text| _ = marks.insert(mark(place, text)));
    marks
}

/// How usual each value is in a dataset.
#[derive(Default)]
struct Sample {
    records: u32,
    holders: HashMap<Mark, u32>,
}

impl Sample {
    /// Its stretches are spread from the stream's first record to its last.
    fn of(reader: &Reader, stream: u32) -> Result<Self, StoreError> {
        let (mut sample, kept) = (Self::default(), &reader.run.meta.streams[stream as usize]);
        let first = kept.expired_through + 1;
        let (mut next, room) = (first, (kept.last + 1).saturating_sub(first + STRETCH_RECORDS));
        for stretch in 0..STRETCHES {
            next = next.max(first + room * stretch / (STRETCHES - 1));
            let (end, mut bytes) = (next + STRETCH_RECORDS, 0);
            while let Some(entry) = reader.entry_from(stream, next)?.filter(|entry| entry.first.max(next) < end)
                && bytes < STRETCH_BYTES
            {
                let positions = next.max(entry.first)..end.min(entry.last() + 1);
                next = positions.end;
                let block = if reader.run.graph().counts(entry.capture) { reader.block(entry)? } else { None };
                let Some(block) = block else { continue };
                for record in positions.map(|position| block.at(position)) {
                    if bytes < STRETCH_BYTES {
                        sample.add(&record, reader.run.header_of(&block.entry));
                    }
                    bytes += record.len();
                }
            }
        }
        Ok(sample)
    }

    fn add(&mut self, record: &[u8], header: Option<&v1::Header>) {
        self.records += 1;
        marks(record, header).into_iter().for_each(|mark| *self.holders.entry(mark).or_default() += 1);
    }

    /// The rarest of some values, less any that every record has, and any word that a column before it holds.
    fn most_telling(&self, mut values: Vec<(Mark, v1::SharedValue)>) -> Vec<v1::SharedValue> {
        let holders = |mark: &Mark| self.holders.get(mark).copied().unwrap_or(0);
        values.retain(|(mark, _)| holders(mark) < self.records);
        values.sort_by_key(|(mark, _)| holders(mark));
        let mut chosen: Vec<v1::SharedValue> = Vec::new();
        for (_, shared) in values {
            let is_word = shared.field.is_empty() && shared.column == 0;
            let repeats = |earlier: &v1::SharedValue| words(&earlier.value).any(|word| word == shared.value);
            if chosen.len() < MOST_VALUES && !(is_word && chosen.iter().any(repeats)) {
                chosen.push(shared);
            }
        }
        chosen
    }
}

/// Summarises the sets of one answer.
#[derive(Default)]
pub(super) struct Summariser {
    /// By stream.
    samples: HashMap<u32, Sample>,
}

impl Summariser {
    /// One for each dataset that has many of the records.
    pub(super) fn likenesses(
        &mut self,
        reader: &mut Reader,
        view: &View,
        records: impl Iterator<Item = RecordId>,
    ) -> Result<Vec<v1::Likeness>, StoreError> {
        let mut datasets = BTreeMap::<_, Vec<RecordId>>::new();
        records.for_each(|record| datasets.entry(record.dataset).or_default().push(record));
        let mut likenesses = Vec::new();
        for (dataset, mut members) in datasets.into_iter().filter(|(_, members)| members.len() >= FEWEST_SUMMARISED) {
            members.sort_unstable();
            let mut values = self.telling_values(reader, &members)?;
            for shared in &mut values {
                shared.truncated = cut(&mut shared.value, view.longest_value().min(LONGEST_TEXT));
            }
            let dataset = reader.run.graph().get(dataset).name().to_owned();
            likenesses.push(v1::Likeness { dataset, records: members.len() as u64, values });
        }
        Ok(likenesses)
    }

    fn telling_values(
        &mut self,
        reader: &mut Reader,
        members: &[RecordId],
    ) -> Result<Vec<v1::SharedValue>, StoreError> {
        let (values, stream) = (shared_values(reader, members)?, reader.run.stream_of(members[0]));
        Ok(match self.samples.entry(stream) {
            _ if values.is_empty() => Vec::new(),
            Entry::Occupied(sample) => sample.get().most_telling(values),
            Entry::Vacant(place) => place.insert(Sample::of(reader, stream)?).most_telling(values),
        })
    }
}

/// What all the records have, in the order of the first one. Nothing can be said of them all if one is gone.
fn shared_values(reader: &mut Reader, members: &[RecordId]) -> Result<Vec<(Mark, v1::SharedValue)>, StoreError> {
    let mut values = Vec::new();
    for (index, &member) in members.iter().enumerate() {
        let Some((entry, record)) = reader.record(reader.run.stream_of(member), member.position)? else {
            return Ok(Vec::new());
        };
        let header = reader.run.header_of(&entry);
        if index == 0 {
            each_value(&record, header, &mut |place, text| values.push((mark(place, text), named(place, text))));
        } else {
            let held = marks(&record, header);
            values.retain(|(mark, _)| held.contains(mark));
        }
        if values.is_empty() {
            break;
        }
    }
    Ok(values)
}

fn named(place: Place, text: &str) -> v1::SharedValue {
    let word = v1::SharedValue { value: text.to_owned(), ..v1::SharedValue::default() };
    match place {
        Place::Field(path) => v1::SharedValue { field: path.to_owned(), ..word },
        Place::Column(column) => v1::SharedValue { column, ..word },
        Place::Anywhere => word,
    }
}
