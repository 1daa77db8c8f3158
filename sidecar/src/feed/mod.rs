//! Captures the calls of a function, whose records a live Python process sends on stdin.
//!
//! - Each call is an execution, with a capture of its own.
//! - Stdin is read as fast as it is written, whatever the disk and the collector do. What finds no room is a gap.
//! - Stdout has a line for each reply: `serving` or why it is not, or the number of a flush and how that went.

mod calls;
mod wire;

use std::{
    collections::HashSet,
    io::{self, BufRead, BufReader, Write},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc,
    },
};

use calls::{Calls, Message, Room};
use wire::{Event, Head};

use crate::{CancellationToken, CaptureSettings, Error, Operator, ReplaySettings, background, capture::READ_BYTES};

/// What a call that waits its turn counts for in the buffer. A capture takes about as long as this much data does.
const CALL_BYTES: u64 = 256 << 10;
const MESSAGE_BYTES: u64 = 128;

pub(crate) struct Feed {
    pub(crate) operator: Operator,
    pub(crate) settings: CaptureSettings,
    pub(crate) replay: Option<ReplaySettings>,
    /// How much may wait in memory to be captured.
    pub(crate) buffer: u64,
}

impl Feed {
    pub(crate) fn run(self) -> Result<(), Error> {
        let Self { operator, settings, replay, buffer } = self;
        let stop_replays = CancellationToken::new();
        let replays = replay.map(|replay| {
            let (operator, stop) = (operator.clone(), stop_replays.clone());
            background::spawn_async("replays", async move {
                if let Err(error) = crate::serve_replays(operator, replay, || reply("serving"), stop).await {
                    reply(&error.to_string().replace('\n', " "));
                }
            })
        });
        let (replays, (sender, receiver)) = (replays.transpose()?, mpsc::channel());
        let mut calls = Calls::new(operator, settings);
        let capturing = background::spawn("calls", move || {
            // This thread and those that it starts give way to the live process, which never waits for them.
            let _ = rustix::process::nice(5);
            for message in receiver {
                match message {
                    Message { event: Event::Flush, call, .. } if calls.flush() => reply(&format!("{call} delivered")),
                    Message { event: Event::Flush, call, .. } => reply(&format!("{call} undelivered")),
                    message => calls.take(message),
                }
            }
            calls.close();
        })?;
        let read = pass_on(&mut BufReader::with_capacity(READ_BYTES, io::stdin()), buffer, sender);
        stop_replays.cancel();
        replays.into_iter().chain([capturing]).for_each(|thread| drop(thread.join()));
        match read {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(Error::Settings(format!(
                "stdin is not what `prober.operator` sends ({error}): use the sidecar from the same wheel"
            ))),
            // A process may die in the middle of a message, and its calls then have gaps.
            _ => Ok(()),
        }
    }
}

fn pass_on(stream: &mut impl BufRead, buffer: u64, sender: mpsc::Sender<Message>) -> io::Result<()> {
    let (held, mut dropped_calls, mut is_dropping) = (Arc::new(AtomicU64::new(0)), HashSet::new(), false);
    while let Some(Head { call, bytes, event }) = wire::read_head(stream)? {
        let has_room = held.load(Relaxed).saturating_add(bytes) <= buffer && !dropped_calls.contains(&call);
        let body = wire::read_body(stream, bytes, has_room)?;
        let event = match event {
            Event::End { .. } if dropped_calls.remove(&call) => continue,
            _ if dropped_calls.contains(&call) => continue,
            Event::Begin { .. } if !has_room => {
                dropped_calls.insert(call);
                if std::mem::replace(&mut is_dropping, true) {
                    continue;
                }
                Event::Missed
            }
            Event::Lines { port, count } | Event::Table { port, count } if !has_room => Event::Gap { port, count },
            event => event,
        };
        let begins = matches!(event, Event::Begin { .. });
        is_dropping &= !begins;
        let room = Room::take(&held, body.len() as u64 + if begins { CALL_BYTES } else { MESSAGE_BYTES });
        if sender.send(Message { call, event, body, room }).is_err() {
            break;
        }
    }
    Ok(())
}

fn reply(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_finds_no_room_becomes_a_gap() {
        let begin = |call| format!("{{\"call\":{call},\"bytes\":0,\"event\":\"begin\",\"partition\":\"\"}}\n");
        let lines =
            |call| format!("{{\"call\":{call},\"bytes\":4,\"event\":\"lines\",\"port\":1,\"count\":2}}\na\nb\n");
        let stream = [begin(1), lines(1), lines(1), begin(2), lines(2), begin(3)].concat();
        let (sender, receiver) = mpsc::channel();
        pass_on(&mut stream.as_bytes(), CALL_BYTES + 4, sender).unwrap();
        assert!(matches!(
            Vec::from_iter(receiver.into_iter().map(|message| message.event))[..],
            [Event::Begin { .. }, Event::Lines { .. }, Event::Gap { port: 1, count: 2 }, Event::Missed]
        ));
    }
}
