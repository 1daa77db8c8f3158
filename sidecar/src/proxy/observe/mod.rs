//! Follows the calls in the bytes of one connection.
//!
//! Nothing here can refuse or delay a call. Bytes are changed for three reasons only: a request is given its span's
//! `traceparent` if spans are exported, it is given the service's host if that was asked for, and a client
//! is asked to reconnect while the proxy shuts down.

mod http1;
mod http2;

use std::sync::Arc;

use super::{
    call::{Call, Watcher},
    complaint::Complaint,
    head::Side,
    wire::{Edited, Unreadable},
};

static UNREADABLE: Complaint = Complaint::new();
static UNANSWERED: Complaint = Complaint::new();

enum Protocol {
    /// Every connection begins so, since the preface of HTTP/2 reads as a head.
    Http1(http1::Conversation),
    Http2(Box<http2::Conversation>),
    /// After an upgrade, as to a WebSocket, there are no more calls.
    Tunnel,
    /// There may be calls, but they cannot be told apart.
    Unreadable {
        /// The beginning of a request's head, which goes on with the client's next bytes.
        held_back: Option<Vec<u8>>,
    },
}

/// What HTTP/1 gives way to.
enum Switch {
    Tunnel,
    /// With what the service has sent so far.
    Http2(Vec<u8>),
    /// With the call that asked for it, whose answer comes in HTTP/2.
    UpgradedHttp2(Option<Box<Call>>),
}

pub(super) struct Observer {
    watcher: Arc<Watcher>,
    protocol: Protocol,
    is_leaving: bool,
    first_to_end: Option<Side>,
}

/// The service could make no sense of what would follow, so the connection must end.
pub(super) struct Garbled;

impl Observer {
    pub(super) fn new(watcher: Arc<Watcher>) -> Self {
        let protocol = Protocol::Http1(http1::Conversation::new(watcher.edits_requests()));
        Self { watcher, protocol, is_leaving: false, first_to_end: None }
    }

    fn edited(&mut self, side: Side) -> Edited {
        let is_edited = match (&mut self.protocol, side) {
            (Protocol::Unreadable { held_back }, Side::Client) => return Edited(held_back.take()),
            (Protocol::Tunnel | Protocol::Unreadable { .. }, _) => false,
            (_, Side::Client) => self.watcher.edits_requests(),
            (_, Side::Service) => self.is_leaving,
        };
        Edited(is_edited.then(Vec::new))
    }

    /// Gives what to send on, unless that is the same bytes.
    pub(super) fn see(&mut self, side: Side, mut bytes: &[u8]) -> Result<Option<Vec<u8>>, Garbled> {
        let mut edited = self.edited(side);
        if let Err(Unreadable(cause)) = self.follow(side, &mut bytes, &mut edited) {
            UNREADABLE.make(format_args!("the rest of a connection passes without being captured, since {cause}"));
            let mut held_back = Edited(Some(Vec::new()));
            match &mut self.protocol {
                // The service's table of headers is not the client's, once blocks have been written anew.
                Protocol::Http2(_) if self.watcher.edits_requests() => return Err(Garbled),
                Protocol::Http1(conversation) if side == Side::Client => conversation.release(&mut edited),
                Protocol::Http1(conversation) => conversation.release(&mut held_back),
                _ => {}
            }
            self.protocol = Protocol::Unreadable { held_back: held_back.0 };
            self.watcher.miss("a connection could not be read as HTTP");
        }
        edited.pass(bytes);
        Ok(edited.0)
    }

    fn follow(&mut self, side: Side, bytes: &mut &[u8], edited: &mut Edited) -> Result<(), Unreadable> {
        let watcher = &self.watcher;
        if let Protocol::Http1(conversation) = &mut self.protocol {
            let switch = match side {
                Side::Client => conversation.see_requests(watcher, bytes, edited)?,
                Side::Service => conversation.see_responses(bytes, edited)?,
            };
            self.protocol = match switch {
                None => return Ok(()),
                Some(Switch::Tunnel) => Protocol::Tunnel,
                Some(Switch::Http2(early)) => Protocol::Http2(http2::Conversation::direct(watcher, &early)?.into()),
                Some(Switch::UpgradedHttp2(call)) => {
                    Protocol::Http2(http2::Conversation::upgraded(watcher, call.map(|call| *call)).into())
                }
            };
        }
        match &mut self.protocol {
            Protocol::Http2(conversation) => conversation.see(watcher, side, bytes, edited),
            _ => Ok(()),
        }
    }

    /// One side will send no more. Gives what was held back of its bytes.
    pub(super) fn see_end(&mut self, side: Side, is_orderly: bool) -> Vec<u8> {
        let mut edited = self.edited(side);
        match (&mut self.protocol, side) {
            (Protocol::Http1(conversation), Side::Client) => conversation.release(&mut edited),
            (Protocol::Http1(conversation), Side::Service) => conversation.see_close(is_orderly),
            _ => {}
        }
        if self.first_to_end.is_none() {
            self.first_to_end = Some(side);
            match side {
                Side::Client => self.each_call(Call::abandon),
                Side::Service => self.each_call(|call| {
                    if !call.is_answered() {
                        UNANSWERED.make("the service ended a connection before it had answered a call");
                    }
                }),
            }
        }
        match (&mut self.protocol, side) {
            (Protocol::Http1(conversation), Side::Service) => conversation.give_up(),
            (Protocol::Http2(conversation), Side::Service) => conversation.give_up(),
            _ => {}
        }
        edited.0.unwrap_or_default()
    }

    /// From now on, the client is asked to make its next calls elsewhere.
    pub(super) fn leave(&mut self) {
        self.is_leaving = true;
    }

    /// About a second has passed.
    pub(super) fn tick(&mut self) {
        self.each_call(Call::tick);
    }

    fn each_call(&mut self, visit: impl FnMut(&mut Call)) {
        match &mut self.protocol {
            Protocol::Http1(conversation) => conversation.calls().for_each(visit),
            Protocol::Http2(conversation) => conversation.calls().for_each(visit),
            Protocol::Tunnel | Protocol::Unreadable { .. } => {}
        }
    }

    /// Whether it is certain that nothing is in progress.
    pub(super) fn is_idle(&self) -> bool {
        match &self.protocol {
            Protocol::Http1(conversation) => conversation.is_idle(),
            Protocol::Http2(conversation) => conversation.is_idle(),
            Protocol::Tunnel | Protocol::Unreadable { .. } => false,
        }
    }

    pub(super) fn is_tunnel(&self) -> bool {
        matches!(self.protocol, Protocol::Tunnel)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::inbox::Inbox, *};
    use crate::OnFull;

    const HTTP1: [&[u8]; 2] = [
        b"PUT /a?b HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\nGET / HTTP/1.1\nupgrade: h2c\n\n",
        b"HTTP/1.1 100 \r\n\r\nHTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok\
            HTTP/1.1 101\nupgrade: h2c\n\n\0\0\0\x04\0\0\0\0\0",
    ];
    const HTTP2: [&[u8]; 2] = [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x09\x01\x08\0\0\0\x01\x01\x83\x84\x41\x83\x1c\x64\xff.\
            \0\0\x01\x09\x04\0\0\0\x01\xbe\0\0\x03\0\x09\0\0\0\x01\x01a.",
        b"\0\0\0\x04\0\0\0\0\0\0\0\x01\x01\x04\0\0\0\x01\x88\0\0\x01\0\x01\0\0\0\x01b\
            \0\0\x08\x07\0\0\0\0\0\0\0\0\x01\0\0\0\0",
    ];

    fn observer(is_traced: bool) -> Observer {
        let (redactor, kept_headers, skipped_paths, long_calls, host, has_plain_bodies) = Default::default();
        let (inbox, traced_as) = (Inbox::new(OnFull::Drop).into(), is_traced.then(Default::default));
        Observer::new(
            Watcher { inbox, redactor, kept_headers, skipped_paths, traced_as, host, has_plain_bodies, long_calls }
                .into(),
        )
    }

    #[test]
    fn a_head_that_was_held_back_goes_on_once_the_service_cannot_be_followed() {
        let mut observer = observer(true);
        let mut see = |side, bytes: &[u8]| observer.see(side, bytes).ok().unwrap().unwrap_or(bytes.to_vec());
        assert_eq!(see(Side::Client, b"GET /1 HTTP/1.1\n\nGET /2"), b"GET /1 HTTP/1.1\n\n");
        assert_eq!(see(Side::Service, b"nonsense\n"), b"nonsense\n");
        assert_eq!(see(Side::Client, b" HTTP/1.1\n\n"), b"GET /2 HTTP/1.1\n\n");
    }

    #[test]
    fn damaged_bytes_pass_as_they_are() {
        let mut random = fastrand::Rng::with_seed(1);
        'rounds: for round in 0..20_000 {
            // No span is recorded here, so a traced head of HTTP/1 is held back and then passed as it was.
            let (is_http2, is_traced, is_leaving) = (random.bool(), random.bool(), random.u8(..4) == 0);
            let mut observer = observer(is_traced);
            if is_leaving {
                observer.leave();
            }
            for (side, bytes) in [Side::Client, Side::Service].into_iter().zip(if is_http2 { HTTP2 } else { HTTP1 }) {
                let (mut bytes, mut passed) = (bytes.to_vec(), Vec::new());
                for _ in 0..random.usize(..3) {
                    let [to, from] = [(); 2].map(|()| random.usize(..bytes.len()));
                    bytes[to] = if random.bool() { bytes[from] } else { random.u8(..) };
                }
                for piece in bytes.chunks(random.usize(1..80)) {
                    let Ok(edited) = observer.see(side, piece) else {
                        assert!(is_traced, "{round}");
                        continue 'rounds;
                    };
                    passed.extend(edited.as_deref().unwrap_or(piece));
                }
                passed.extend(observer.see_end(side, true));
                let may_differ = if side == Side::Client { is_traced && is_http2 } else { is_leaving };
                assert!(may_differ || passed == bytes, "{round}: {}", bytes.escape_ascii());
            }
        }
    }
}
