//! Part of a record, given up once it is too large to capture.

use prober_proto::limits::MAX_RECORD_BYTES;

#[derive(Debug, Default)]
pub(super) struct Held {
    bytes: Vec<u8>,
    too_large: bool,
}

impl Held {
    pub(super) fn is_empty(&self) -> bool {
        self.bytes.is_empty() && !self.too_large
    }

    #[inline]
    pub(super) fn extend(&mut self, more: Option<&[u8]>) {
        match more {
            Some(more) if !self.too_large && self.bytes.len() + more.len() <= MAX_RECORD_BYTES => {
                self.bytes.extend_from_slice(more);
            }
            _ => *self = Self { bytes: Vec::new(), too_large: true },
        }
    }

    pub(super) fn trim_end(&mut self) {
        self.bytes.truncate(self.bytes.trim_ascii_end().len());
    }

    pub(super) fn bytes(&self) -> Option<&[u8]> {
        (!self.too_large).then_some(&self.bytes)
    }
}
