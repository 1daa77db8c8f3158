//! Follows the streams of an HTTP/2 connection, each of which is a call.

use std::{collections::HashMap, mem, sync::Arc};

use super::super::{
    call::{Call, TRACEPARENT, Watcher},
    head::{Head, Side},
    wire::{
        Edited, Unreadable,
        hpack::{self, Decoder},
        http2::{Block, Event, FAREWELL, PREFACE, PREFACE_HEAD_BYTES, Reader},
    },
};

const MAX_STREAMS: usize = 100_000;

#[derive(Default)]
struct Stream {
    /// `None` if it is not captured, or is recorded already.
    call: Option<Call>,
    /// It carries another protocol, such as a WebSocket, so only its opening is a call.
    is_tunnel: bool,
    has_response: bool,
    /// By side.
    has_ended: [bool; 2],
}

pub(super) struct Conversation {
    /// By side.
    readers: [Reader; 2],
    decoders: [Decoder; 2],
    streams: HashMap<u32, Stream>,
    last_opened: u32,
    has_rewritten: bool,
    is_going_away: bool,
}

impl Conversation {
    fn new(watcher: &Watcher, preface_left: usize) -> Self {
        Self {
            readers: [Reader::new(preface_left, watcher.edits_requests()), Reader::new(0, false)],
            decoders: Default::default(),
            streams: HashMap::new(),
            last_opened: 0,
            has_rewritten: false,
            is_going_away: false,
        }
    }

    /// For a client that began with the preface. The service has sent `early` meanwhile.
    pub(super) fn direct(watcher: &Arc<Watcher>, mut early: &[u8]) -> Result<Self, Unreadable> {
        let mut conversation = Self::new(watcher, PREFACE.len() - PREFACE_HEAD_BYTES);
        conversation.see(watcher, Side::Service, &mut early, &mut Edited(None))?;
        Ok(conversation)
    }

    /// For a client that asked for an upgrade. Its request becomes the first stream.
    pub(super) fn upgraded(watcher: &Watcher, call: Option<Call>) -> Self {
        let streams = HashMap::from([(1, Stream { call, has_ended: [true, false], ..Stream::default() })]);
        Self { streams, last_opened: 1, ..Self::new(watcher, PREFACE.len()) }
    }

    /// If the service's bytes are `edited`, the client is told to go away.
    pub(super) fn see(
        &mut self,
        watcher: &Arc<Watcher>,
        side: Side,
        bytes: &mut &[u8],
        edited: &mut Edited,
    ) -> Result<(), Unreadable> {
        loop {
            let reader = &mut self.readers[side as usize];
            if side == Side::Service && edited.0.is_some() && !self.is_going_away && reader.is_between_frames() {
                self.is_going_away = true;
                edited.pass(&FAREWELL);
            }
            match reader.next(bytes, edited)? {
                None => return Ok(()),
                Some(Event::Block(block)) => self.see_block(watcher, side, &block, edited)?,
                Some(Event::Data { stream, bytes }) => {
                    if let Some(Stream { call: Some(call), is_tunnel: false, .. }) = self.streams.get_mut(&stream) {
                        call.add(side, bytes);
                    }
                }
                Some(Event::End { stream }) => self.end(side, stream),
                Some(Event::Reset { stream }) => {
                    let call = self.streams.remove(&stream).and_then(|stream| stream.call);
                    call.filter(|_| side == Side::Client).iter_mut().for_each(Call::abandon);
                }
                Some(Event::GoAway { last_stream }) if side == Side::Service => {
                    self.is_going_away = true;
                    self.streams.retain(|&stream, _| stream <= last_stream);
                }
                Some(Event::GoAway { .. } | Event::Other) => {}
            }
        }
    }

    fn see_block(
        &mut self,
        watcher: &Arc<Watcher>,
        side: Side,
        block: &Block,
        edited: &mut Edited,
    ) -> Result<(), Unreadable> {
        let fields = self.decoders[side as usize].decode(&block.fields)?;
        let (head, id) = (Head(fields.iter().map(|(name, value)| (&name[..], &value[..])).collect()), block.stream());
        let opens = side == Side::Client && id > self.last_opened;
        if opens {
            if self.streams.len() == MAX_STREAMS {
                return Err(Unreadable("over 100,000 streams are open"));
            }
            let (call, is_tunnel) = (watcher.begin(&head, true), head.method() == b"CONNECT");
            self.streams.insert(id, Stream { call, is_tunnel, ..Stream::default() });
            self.last_opened = id;
        }
        match (side, self.streams.get_mut(&id)) {
            (Side::Client, stream) if watcher.edits_requests() => {
                let traceparent = stream.filter(|_| opens).and_then(|stream| stream.call.as_ref()?.own_traceparent());
                let is_first = !mem::replace(&mut self.has_rewritten, true);
                block.pass_with(&rewrite(&head, traceparent, watcher.host.as_deref(), is_first), edited);
            }
            (Side::Service, Some(stream)) if !block.is_promise() => stream.see_response(&head),
            _ => {}
        }
        if block.ends_stream() {
            self.end(side, id);
        }
        Ok(())
    }

    fn end(&mut self, side: Side, id: u32) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.has_ended[side as usize] = true;
        stream.call.iter_mut().for_each(|call| call.end(side));
        if stream.has_ended == [true; 2] || (side == Side::Service && stream.call.as_ref().is_none_or(Call::is_grpc)) {
            self.streams.remove(&id);
        }
    }

    /// No more answers can come.
    pub(super) fn give_up(&mut self) {
        self.streams.clear();
        self.is_going_away = true;
    }

    pub(super) fn calls(&mut self) -> impl Iterator<Item = &mut Call> {
        self.streams.values_mut().filter_map(|stream| stream.call.as_mut())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.streams.is_empty()
    }
}

impl Stream {
    fn see_response(&mut self, head: &Head) {
        let Some(call) = &mut self.call else { return };
        if self.has_response {
            call.see_trailers(head);
        } else if head.number::<u32>(":status").is_some_and(|status| status >= 200) {
            self.has_response = true;
            call.answer(head);
            if self.is_tunnel {
                [Side::Client, Side::Service].into_iter().for_each(|side| call.end(side));
                self.call = None;
            }
        }
    }
}

/// The same fields with another `traceparent` or host. Neither can be changed in place, since later blocks may refer to it.
fn rewrite(head: &Head, mut traceparent: Option<&str>, host: Option<&str>, is_first: bool) -> Vec<u8> {
    let (mut block, replaces) = (Vec::from_iter(is_first.then_some(hpack::NO_TABLE)), traceparent.is_some());
    let own = (TRACEPARENT.as_bytes(), &b""[..]);
    for &field in head.0.iter().chain(replaces.then_some(&own)) {
        if let (b":authority" | b"host", Some(host)) = (field.0, host) {
            hpack::encode((field.0, host.as_bytes()), &mut block);
        } else if !replaces || field.0 != own.0 {
            hpack::encode(field, &mut block);
        } else if let Some(value) = traceparent.take() {
            hpack::encode((own.0, value.as_bytes()), &mut block);
        }
    }
    block
}
