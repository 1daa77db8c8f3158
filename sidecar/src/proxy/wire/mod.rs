//! Readers of HTTP's two wire formats. They take bytes in pieces of any size, and judge no more than they must to find
//! where messages begin and end: what is acceptable is for the client and the service to say.

pub(super) mod hpack;
pub(super) mod http1;
pub(super) mod http2;

/// The most that is held of one head. It is as much as the most generous of the usual servers accepts.
pub(super) const MAX_HEAD_BYTES: usize = 1 << 20;

/// The bytes cannot be followed any further, for this reason.
#[derive(Debug, PartialEq)]
pub(crate) struct Unreadable(pub(super) &'static str);

/// What is to be sent on in place of the bytes that were read. `None` if they go as they are, which needs no copy.
pub(crate) struct Edited(pub(super) Option<Vec<u8>>);

impl Edited {
    pub(super) fn pass(&mut self, bytes: &[u8]) {
        if let Some(edited) = &mut self.0 {
            edited.extend_from_slice(bytes);
        }
    }
}

/// Takes up to `most` bytes off the front.
fn take<'a>(input: &mut &'a [u8], most: u64) -> &'a [u8] {
    let (taken, rest) = input.split_at(most.min(input.len() as u64) as usize);
    *input = rest;
    taken
}
