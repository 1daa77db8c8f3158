//! Pairs the requests of an HTTP/1 connection with its responses, which come in the same order.

use std::{borrow::Cow, collections::VecDeque, mem, sync::Arc};

use super::{
    super::{
        call::{Call, TRACEPARENT, Watcher},
        head::Side,
        wire::{
            Edited, Unreadable,
            http1::{self, Event, Framing, Reader},
            http2::{PREFACE, PREFACE_HEAD_BYTES},
        },
    },
    Switch,
};

const MAX_PIPELINED: usize = 10_000;

/// Far more than the settings with which a service of HTTP/2 opens.
const MAX_UNASKED_BYTES: usize = 64 << 10;

const UNASKED: Unreadable = Unreadable("the service sent what no request had asked for");

struct Exchange {
    /// `None` if it is not captured.
    call: Option<Call>,
    is_head: bool,
    is_connect: bool,
    may_switch: bool,
    is_sent: bool,
    is_answered: bool,
}

pub(super) struct Conversation {
    requests: Reader,
    responses: Reader,
    /// The first is being answered, and the last is being sent.
    exchanges: VecDeque<Exchange>,
    /// What the service sent while no request waited: the opening of HTTP/2, or its last words.
    unasked: Vec<u8>,
}

impl Conversation {
    pub(super) fn new(edits_requests: bool) -> Self {
        let (requests, responses) = (Reader::new(edits_requests), Reader::new(false));
        Self { requests, responses, exchanges: VecDeque::new(), unasked: Vec::new() }
    }

    pub(super) fn see_requests(
        &mut self,
        watcher: &Arc<Watcher>,
        bytes: &mut &[u8],
        edited: &mut Edited,
    ) -> Result<Option<Switch>, Unreadable> {
        while let Some(event) = self.requests.next(bytes, edited)? {
            match (event, self.exchanges.back_mut()) {
                (Event::Head(text), _) if *text == PREFACE[..PREFACE_HEAD_BYTES] => {
                    edited.pass(&text);
                    return Ok(Some(Switch::Http2(mem::take(&mut self.unasked))));
                }
                (Event::Head(text), _) => {
                    let begun = self.begin(watcher, &text);
                    let call = self.exchanges.back().filter(|_| begun.is_ok()).and_then(|it| it.call.as_ref());
                    let mut renamed = Edited(None);
                    if let Some(host) = watcher.host.as_ref().filter(|_| begun.is_ok()) {
                        renamed.0 = Some(Vec::new());
                        http1::pass_with(&text, "host", host, &mut renamed);
                    }
                    let text = renamed.0.map_or(text, Cow::Owned);
                    match call.and_then(Call::own_traceparent) {
                        Some(traceparent) => http1::pass_with(&text, TRACEPARENT, traceparent, edited),
                        None => edited.pass(&text),
                    }
                    begun?;
                }
                (Event::Data(data), Some(Exchange { call: Some(call), .. })) => call.add(Side::Client, data),
                (Event::End, Some(exchange)) => {
                    exchange.is_sent = true;
                    exchange.call.iter_mut().for_each(|call| call.end(Side::Client));
                    self.retire();
                }
                _ => {}
            }
        }
        // What may be the beginning of another protocol must not be held back as if it were a head.
        match self.exchanges.back() {
            Some(Exchange { may_switch: true, is_sent: true, .. }) if !self.requests.is_between_messages() => {
                Err(Unreadable("the client did not wait for the answer to an upgrade"))
            }
            _ => Ok(None),
        }
    }

    fn begin(&mut self, watcher: &Arc<Watcher>, text: &[u8]) -> Result<(), Unreadable> {
        let head = http1::request(text)?;
        self.requests.expect(Framing::of_request(&head)?);
        if self.exchanges.len() == MAX_PIPELINED {
            return Err(Unreadable("over 10,000 requests wait for their answers"));
        }
        let (is_head, is_connect) = (head.method() == b"HEAD", head.method() == b"CONNECT");
        let (call, may_switch) = (watcher.begin(&head, false), is_connect || head.get("upgrade").is_some());
        self.exchanges.push_back(Exchange {
            call,
            is_head,
            is_connect,
            may_switch,
            is_sent: false,
            is_answered: false,
        });
        Ok(())
    }

    /// If they are `edited`, responses say that the connection will close.
    pub(super) fn see_responses(
        &mut self,
        bytes: &mut &[u8],
        edited: &mut Edited,
    ) -> Result<Option<Switch>, Unreadable> {
        loop {
            let is_last = self.exchanges.len() == 1;
            let Some(exchange) = self.exchanges.front_mut().filter(|exchange| !exchange.is_answered) else {
                let unasked = if self.unasked.is_empty() { bytes.trim_ascii_start() } else { bytes };
                self.unasked.extend_from_slice(unasked);
                return if self.unasked.len() > MAX_UNASKED_BYTES { Err(UNASKED) } else { Ok(None) };
            };
            if !self.unasked.is_empty() && !bytes.is_empty() {
                return Err(UNASKED);
            }
            match self.responses.next(bytes, edited)? {
                None => return Ok(None),
                Some(Event::Head(text)) => {
                    let (status, head) = http1::response(&text)?;
                    if status == 101 && head.get("upgrade").is_some_and(|name| name.eq_ignore_ascii_case(b"h2c")) {
                        return Ok(Some(Switch::UpgradedHttp2(exchange.call.take().map(Box::new))));
                    }
                    if status != 101 && status < 200 {
                        continue;
                    }
                    exchange.call.iter_mut().for_each(|call| call.answer(&head));
                    if status == 101 || (exchange.is_connect && status < 300) {
                        exchange.call.iter_mut().for_each(|call| call.end(Side::Service));
                        return Ok(Some(Switch::Tunnel));
                    }
                    self.responses.expect(Framing::of_response(&head, status, exchange.is_head)?);
                    // A head that came in pieces has partly gone on already.
                    if let (Some(passed), Cow::Borrowed(_), true) = (&mut edited.0, &text, is_last) {
                        passed.truncate(passed.len() - text.len());
                        http1::pass_with(&text, "connection", "close", edited);
                    }
                }
                Some(Event::Data(data)) => exchange.call.iter_mut().for_each(|call| call.add(Side::Service, data)),
                Some(Event::End) => self.end_response(),
            }
        }
    }

    pub(super) fn see_close(&mut self, is_orderly: bool) {
        if is_orderly && self.responses.ends_at_close() {
            self.responses.expect(Framing::Length(0));
            self.exchanges
                .front_mut()
                .and_then(|exchange| exchange.call.as_mut())
                .into_iter()
                .for_each(Call::end_at_close);
            self.end_response();
        }
    }

    /// No more answers can come, but the last request may still be on its way.
    pub(super) fn give_up(&mut self) {
        self.exchanges.retain(|exchange| !exchange.is_sent);
    }

    fn end_response(&mut self) {
        if let Some(exchange) = self.exchanges.front_mut() {
            exchange.is_answered = true;
            exchange.call.iter_mut().for_each(|call| call.end(Side::Service));
        }
        self.retire();
    }

    fn retire(&mut self) {
        if self.exchanges.front().is_some_and(|exchange| exchange.is_sent && exchange.is_answered) {
            self.exchanges.pop_front();
        }
    }

    pub(super) fn release(&mut self, edited: &mut Edited) {
        self.requests.release(edited);
    }

    pub(super) fn calls(&mut self) -> impl Iterator<Item = &mut Call> {
        self.exchanges.iter_mut().filter_map(|exchange| exchange.call.as_mut())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.exchanges.is_empty() && self.requests.is_between_messages()
    }
}
