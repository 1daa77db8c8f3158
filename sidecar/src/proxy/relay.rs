//! Passes bytes between one client and its own connection to the service.
//!
//! Neither end can tell that the other is not at the far end of the socket. Bytes go on as they come, one end is read
//! only as fast as the other takes, and a close, a half-close or a reset arrives as what it was, after all that came
//! before it. So keep-alive, flow control, limits and retries are the business of the two ends alone.

use std::{
    cell::RefCell,
    future::poll_fn,
    io::{self, ErrorKind},
    mem,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    time::{Instant, Sleep, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::task_tracker::TaskTrackerToken};

use super::{
    head::Side,
    observe::{Garbled, Observer},
    peer::{Ending, Peer},
};

const READ_BYTES: usize = 64 << 10;

/// After this many reads, other connections have their turn.
const READS_PER_TURN: usize = 4;

const TICK: Duration = Duration::from_secs(1);

/// While the proxy shuts down, an idle client has this long to make a call that it was about to make.
const LEAVING_TICK: Duration = Duration::from_millis(200);

/// For how many ticks without progress the rest of a broken connection is waited for.
const BROKEN_TICKS: u32 = 10;

/// And a client that the service has finished with. The system waits as long for one, on behalf of a closed socket.
const HALF_CLOSED_TICKS: u32 = 60;

thread_local! {
    /// Shared, so that a connection holds memory only for what its peer has not taken.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

/// What one side sends.
#[derive(Default)]
struct Flow {
    unsent: BytesMut,
    ending: Option<Ending>,
    /// Why the other side takes no more. What comes is then discarded, so that the sender gets to read its answer.
    refusal: Option<ErrorKind>,
    is_done: bool,
}

pub(super) struct Relay {
    /// By side.
    peers: [Peer; 2],
    flows: [Flow; 2],
    observer: Observer,
    has_moved: bool,
    quiet_ticks: u32,
    is_leaving: bool,
    is_garbled: bool,
    is_finished: bool,
}

impl Relay {
    pub(super) fn new(client: Peer, service: Peer, observer: Observer) -> Self {
        let (flows, has_moved, quiet_ticks, is_leaving, is_garbled, is_finished) = Default::default();
        Self { peers: [client, service], flows, observer, has_moved, quiet_ticks, is_leaving, is_garbled, is_finished }
    }

    /// `early` has been read from the client already. The process waits for the holder of `awaited` before it exits.
    pub(super) async fn run(mut self, early: Vec<u8>, stop: CancellationToken, awaited: TaskTrackerToken) {
        self.queue(Side::Client, &{ early });
        let (mut stopped, mut awaited) = (pin!(stop.cancelled()), Some(awaited));
        let (mut timer, mut is_timed) = (pin!(sleep(TICK)), false);
        poll_fn(|context| {
            if !self.is_leaving && stopped.as_mut().poll(context).is_ready() {
                self.observer.leave();
                self.queue(Side::Service, &[]);
                (self.is_leaving, self.quiet_ticks, is_timed) = (true, 0, false);
            }
            for side in [Side::Client, Side::Service] {
                self.flows[side as usize].is_done =
                    self.flows[side as usize].is_done || self.pump(context, side).is_ready();
            }
            // A tunnel has no end to wait for.
            awaited.take_if(|_| self.observer.is_tunnel());
            if self.is_over() { Poll::Ready(()) } else { self.keep_time(context, timer.as_mut(), &mut is_timed) }
        })
        .await;
        // Apart, so that an open connection does not carry the room for it.
        Box::pin(self.close()).await;
    }

    async fn close(mut self) {
        let is_broken = self.is_garbled || self.is_broken(Side::Client) || self.is_broken(Side::Service);
        if is_broken || !self.flows.iter().all(|flow| flow.is_done) {
            for side in [Side::Client, Side::Service] {
                let peer = &mut self.peers[side.other() as usize];
                if is_broken {
                    peer.reset_when_dropped();
                } else if !self.flows[side as usize].is_done {
                    let _ = timeout(TICK, peer.shutdown()).await;
                }
            }
            tokio::join!(self.peers[0].deliver(), self.peers[1].deliver());
        }
        self.is_finished = true;
    }

    /// Sends what is to go on in place of these bytes, once the flow is pumped.
    fn queue(&mut self, side: Side, bytes: &[u8]) {
        match self.observer.see(side, bytes) {
            Ok(edited) => self.flows[side as usize].unsent.extend_from_slice(edited.as_deref().unwrap_or(bytes)),
            Err(Garbled) => self.is_garbled = true,
        }
    }

    /// Ready once the side has ended, and the other has been told.
    fn pump(&mut self, context: &mut Context, side: Side) -> Poll<()> {
        let (from, to) = (side as usize, side.other() as usize);
        for _ in 0..READS_PER_TURN {
            if self.flows[from].refusal.is_none()
                && let Err(error) = ready!(self.send_unsent(context, side))
            {
                self.refuse(side, &error);
            }
            if let Some(ending) = self.flows[from].ending {
                return self.peers[to].poll_end(context, ending).map(drop);
            }
            ready!(BUFFER.with_borrow_mut(|buffer| self.pass_one_read(context, side, buffer)));
            if self.is_garbled {
                return Poll::Ready(());
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }

    fn send_unsent(&mut self, context: &mut Context, side: Side) -> Poll<io::Result<()>> {
        let (unsent, to) = (&mut self.flows[side as usize].unsent, &mut self.peers[side.other() as usize]);
        while !unsent.is_empty() {
            match ready!(Pin::new(&mut *to).poll_write(context, unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                sent if sent == unsent.len() => *unsent = BytesMut::new(),
                sent => unsent.advance(sent),
            }
            self.has_moved = true;
        }
        Pin::new(to).poll_flush(context)
    }

    fn pass_one_read(&mut self, context: &mut Context, side: Side, buffer: &mut [u8]) -> Poll<()> {
        let (from, to, mut buffer) = (side as usize, side.other() as usize, ReadBuf::new(buffer));
        let ending = match ready!(Pin::new(&mut self.peers[from]).poll_read(context, &mut buffer)) {
            Ok(()) if !buffer.filled().is_empty() => None,
            Ok(()) => Some(Ending::Closed),
            Err(error) => Some(Ending::of(&error)),
        };
        if let Some(ending) = ending {
            // The system reports a reset only once, and a write may have been the one to hear of it.
            let ending =
                if self.flows[to].refusal == Some(ErrorKind::ConnectionReset) { Ending::Reset } else { ending };
            let held_back = self.observer.see_end(side, ending != Ending::Reset);
            self.flows[from].unsent.extend_from_slice(&held_back);
            (self.flows[from].ending, self.quiet_ticks) = (Some(ending), 0);
        } else if self.flows[from].refusal.is_none() {
            match self.observer.see(side, buffer.filled()) {
                Ok(edited) => self.send(context, side, edited.as_deref().unwrap_or(buffer.filled())),
                Err(Garbled) => self.is_garbled = true,
            }
        }
        Poll::Ready(())
    }

    /// Copies only what the other side does not take at once.
    fn send(&mut self, context: &mut Context, side: Side, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        self.has_moved = true;
        match Pin::new(&mut self.peers[side.other() as usize]).poll_write(context, bytes) {
            Poll::Ready(Ok(sent)) => self.flows[side as usize].unsent.extend_from_slice(&bytes[sent..]),
            Poll::Ready(Err(error)) => self.refuse(side, &error),
            Poll::Pending => self.flows[side as usize].unsent.extend_from_slice(bytes),
        }
    }

    fn refuse(&mut self, side: Side, error: &io::Error) {
        let flow = &mut self.flows[side as usize];
        (flow.refusal, flow.unsent, self.quiet_ticks) = (Some(error.kind()), BytesMut::new(), 0);
    }

    fn is_broken(&self, side: Side) -> bool {
        self.flows[side as usize].ending == Some(Ending::Reset) || self.flows[side.other() as usize].refusal.is_some()
    }

    fn is_over(&self) -> bool {
        let has_left = |side: Side| self.flows[side as usize].is_done && self.is_broken(side);
        self.is_garbled
            || self.flows.iter().all(|flow| flow.is_done)
            || has_left(Side::Client)
            || has_left(Side::Service)
    }

    /// Ready once the connection is no longer worth waiting for. An idle one needs no timer.
    fn keep_time(&mut self, context: &mut Context, mut timer: Pin<&mut Sleep>, is_timed: &mut bool) -> Poll<()> {
        loop {
            let is_idle = self.observer.is_idle() && self.flows.iter().all(|flow| flow.unsent.is_empty());
            let (tick, patience) = match () {
                _ if self.is_leaving && is_idle => (LEAVING_TICK, 1),
                _ if self.is_broken(Side::Client) || self.is_broken(Side::Service) => (TICK, BROKEN_TICKS),
                _ if self.flows[Side::Service as usize].is_done => (TICK, HALF_CLOSED_TICKS),
                _ if *is_timed || !(is_idle || self.observer.is_tunnel()) => (TICK, u32::MAX),
                _ => return Poll::Pending,
            };
            if !*is_timed && !self.has_moved && self.quiet_ticks >= patience {
                return Poll::Ready(());
            }
            if !mem::replace(is_timed, true) {
                timer.as_mut().reset(Instant::now() + tick);
            }
            ready!(timer.as_mut().poll(context));
            *is_timed = false;
            self.observer.tick();
            self.quiet_ticks = if mem::take(&mut self.has_moved) { 0 } else { self.quiet_ticks.saturating_add(1) };
        }
    }
}

impl Drop for Relay {
    /// A reply that the end of the process cuts off must not look whole.
    fn drop(&mut self) {
        if !self.is_finished && !self.observer.is_idle() && !self.observer.is_tunnel() {
            self.peers.iter().for_each(Peer::reset_when_dropped);
        }
    }
}
