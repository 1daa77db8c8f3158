//! Two records that agree on some fields, whatever the values. Each is known by the rest of it.

use std::sync::Arc;

use bytes::Bytes;
use prober_proto::{CorruptRecords, Digest, Equality, field_at, fields_of, text_of, v1};
use tonic::Status;
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    errors::invalid,
    store::{Dataset, Replayed},
    streamed::Sieve,
};

/// Of a streamed output, so many records are kept that are known by the same fields as one of the two.
const MOST_NAMESAKES: u32 = 1024;

/// Divides a record into what it shares and what it is known by.
#[derive(Clone, Debug)]
enum Parts {
    Fields {
        paths: Vec<String>,
        header: Option<v1::Header>,
        rest: Equality,
    },
    /// Of a plain line, counting from 1 what white space divides.
    Columns(Vec<usize>),
}

impl Parts {
    fn words(record: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
        (1..).zip(text_of(record).split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()))
    }

    fn digest_of_columns(record: &[u8], is_taken: impl Fn(&usize) -> bool) -> Digest {
        let taken = Self::words(record).filter(|(column, _)| is_taken(column)).map(|(_, word)| word);
        Digest(xxh3_128(&Vec::from_iter(taken).join(&b' ')))
    }

    fn identity(&self, record: &[u8]) -> Digest {
        match self {
            Self::Fields { rest, .. } => rest.digest(record),
            Self::Columns(columns) => Self::digest_of_columns(record, |column| !columns.contains(column)),
        }
    }

    /// `Err` names a field or a column that the record lacks.
    fn shared(&self, record: &[u8]) -> Result<Digest, String> {
        match self {
            Self::Fields { paths, header, .. } => {
                let fields = fields_of(record, header.as_ref()).unwrap_or_default();
                let values = Vec::from_iter(paths.iter().map(|path| field_at(&fields, path)));
                match values.iter().position(Vec::is_empty) {
                    Some(absent) => {
                        let names = Vec::from_iter(fields.keys().cloned()).join(", ");
                        Err(format!("has no field {}: it has {names}", paths[absent]))
                    }
                    None => Ok(Equality::default().digest(&serde_json::to_vec(&values).unwrap_or_default())),
                }
            }
            Self::Columns(columns) => match (Self::words(record).count(), columns.iter().max()) {
                (count, Some(&last)) if last > count => Err(format!("has no column {last}: it has {count}")),
                _ => Ok(Self::digest_of_columns(record, |column| columns.contains(column))),
            },
        }
    }
}

pub(crate) struct Pair {
    parts: Parts,
    identities: [Digest; 2],
    pub(super) text: Bytes,
    pub(super) later_position: u64,
}

impl Pair {
    /// Each of the `records` comes with its position.
    pub(crate) fn new(dataset: &Dataset, records: [(u64, Bytes); 2], same: &[String]) -> Result<Self, Status> {
        let (header, name) = (dataset.header.clone(), dataset.name());
        let parts = if fields_of(&records[0].1, header.as_ref()).is_some() {
            let rest = Equality::new(&[&dataset.operator.ignore, same].concat(), header.as_ref());
            Parts::Fields { paths: same.to_vec(), header, rest }
        } else {
            let columns =
                same.iter().map(|column| column.parse().ok().filter(|&column| column > 0)).collect::<Option<_>>();
            Parts::Columns(columns.ok_or_else(|| {
                invalid(format!("the records of {name} have no fields: give --same the number of a column, from 1"))
            })?)
        };
        let [one, other] = records.each_ref().map(|(position, record)| {
            parts.shared(record).map_err(|lack| invalid(format!("{name}:{position} {lack}")))
        });
        let ([(first, one_text), (second, other_text)], fields) = (&records, same.join(", "));
        if one? != other? {
            return Err(invalid(format!("{name}:{first} and {name}:{second} differ in {fields}: pick two that agree")));
        }
        let identities = [one_text, other_text].map(|record| parts.identity(record));
        if identities[0] == identities[1] {
            return Err(invalid(format!(
                "nothing but {fields} is left to tell {name}:{first} from {name}:{second}: ask about a dataset in which \
                 each record also has an id or a name of its own"
            )));
        }
        let text = [&one_text[..], other_text].join(&b'\n').into();
        Ok(Self { parts, identities, text, later_position: *first.max(second) })
    }

    pub(super) fn label(&self) -> String {
        format!("{:?} of {:?}", self.identities, self.parts)
    }

    pub(super) fn sieve(&self) -> Sieve {
        let (parts, room) =
            (self.parts.clone(), self.identities.into_iter().map(|own| (own, MOST_NAMESAKES)).collect());
        Sieve { digest: Arc::new(move |record| parts.identity(record)), room }
    }

    pub(crate) fn sightings(&self) -> Sightings<'_> {
        Sightings { pair: self, shared: Default::default() }
    }

    pub(super) fn is_in(&self, output: &Replayed) -> Result<bool, CorruptRecords> {
        let mut sightings = self.sightings();
        for block in &output.blocks {
            block.unpack()?.iter().for_each(|record| sightings.note(record));
        }
        Ok(sightings.agreements() > 0)
    }
}

/// The values that records have which are known as one of the two is, or as the other.
pub(crate) struct Sightings<'p> {
    pair: &'p Pair,
    shared: [foldhash::HashSet<Digest>; 2],
}

impl Sightings<'_> {
    pub(crate) fn note(&mut self, record: &[u8]) {
        let Pair { parts, identities, .. } = self.pair;
        let identity = parts.identity(record);
        if let Some(which) = identities.iter().position(|&own| own == identity) {
            self.shared[which].extend(parts.shared(record));
        }
    }

    /// On how many values the two agree. It is more than one only if both have namesakes.
    pub(crate) fn agreements(&self) -> usize {
        self.shared[0].intersection(&self.shared[1]).count()
    }
}
