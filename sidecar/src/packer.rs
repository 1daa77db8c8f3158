//! Compresses blocks, and each only once among captures that see the same records, as a dataset's writer and readers do.

use std::{
    collections::HashMap,
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::Path,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use prober_proto::{RecordsBuilder, v1::Records};
use prost::Message;

/// This bounds memory, to about 8 MB. It is enough for 12 GB of records between a writer and its reader.
const MOST_BLOCKS: usize = 1 << 16;

/// The default shares nothing.
#[derive(Clone, Default)]
pub(crate) struct Packer(Option<Arc<Shelf>>);

/// Packed blocks wait in a file, since a reader may begin long after the writer.
struct Shelf {
    file: File,
    length: AtomicU64,
    /// By the digest of the records.
    places: Mutex<HashMap<u128, Arc<Place>>>,
}

/// An offset and a length, or `None` if the file did not take the block.
type Place = OnceLock<Option<(u64, usize)>>;

impl Packer {
    /// Its clones share what they have packed, in a nameless file in `folder`.
    pub(crate) fn sharing(folder: &Path) -> io::Result<Self> {
        let file = tempfile::tempfile_in(folder)?;
        Ok(Self(Some(Arc::new(Shelf { file, length: AtomicU64::new(0), places: Mutex::default() }))))
    }

    pub(crate) fn pack(&self, records: &RecordsBuilder) -> Records {
        self.0.as_ref().and_then(|shelf| shelf.pack(records)).unwrap_or_else(|| records.pack())
    }
}

impl Shelf {
    fn pack(&self, records: &RecordsBuilder) -> Option<Records> {
        let mut own = None;
        // Whoever comes while another packs the same block waits for that.
        let place = *self.place(records.digest()).get_or_init(|| self.put(own.insert(records.pack())));
        own.or_else(|| self.get(place?))
    }

    fn place(&self, digest: u128) -> Arc<Place> {
        let mut places = self.places.lock();
        if places.len() >= MOST_BLOCKS {
            places.clear();
        }
        places.entry(digest).or_default().clone()
    }

    fn put(&self, packed: &Records) -> Option<(u64, usize)> {
        let bytes = packed.encode_to_vec();
        let offset = self.length.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.file.write_all_at(&bytes, offset).ok().map(|()| (offset, bytes.len()))
    }

    fn get(&self, (offset, length): (u64, usize)) -> Option<Records> {
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset).ok()?;
        Records::decode(bytes::Bytes::from(bytes)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_blocks_are_packed_once_and_others_are_told_apart() {
        let packer = Packer::sharing(&std::env::temp_dir()).unwrap();
        let blocks = [&["a", "b", "c"][..], &["a\nb", "c"], &["a", "b\nc"], &[]].map(RecordsBuilder::from_iter);
        let shelved = [1, 2].map(|_| {
            blocks.iter().for_each(|block| assert_eq!(packer.clone().pack(block), block.pack()));
            packer.0.as_ref().unwrap().length.load(Ordering::Relaxed)
        });
        assert!(shelved[0] > 0 && shelved[0] == shelved[1]);
    }
}
