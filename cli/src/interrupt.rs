//! Signals. The first Ctrl-C asks a question to stop and give what it has; any other signal ends the command.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering},
};

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

#[derive(Default)]
pub(crate) struct Interrupt {
    handled: AtomicBool,
    requested: CancellationToken,
}

impl Interrupt {
    /// From now on the command answers the first Ctrl-C itself.
    pub(crate) fn handle(&self) -> CancellationToken {
        self.handled.store(true, Ordering::Relaxed);
        self.requested.clone()
    }

    pub(crate) fn is_requested(&self) -> bool {
        self.requested.is_cancelled()
    }

    /// Waits until the command must end at once, and gives the number of the signal.
    pub(crate) async fn fatal(&self) -> io::Result<u8> {
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        // Under `nohup` a hang-up must stay ignored, and then there is no terminal.
        let on_terminal = io::IsTerminal::is_terminal(&io::stderr());
        let mut hangup = on_terminal.then(|| signal(SignalKind::hangup())).transpose()?;
        loop {
            let kind = tokio::select! {
                _ = interrupt.recv() => SignalKind::interrupt(),
                _ = terminate.recv() => SignalKind::terminate(),
                Some(()) = async { hangup.as_mut()?.recv().await } => SignalKind::hangup(),
            };
            if kind != SignalKind::interrupt() || !self.handled.load(Ordering::Relaxed) || self.is_requested() {
                return Ok(kind.as_raw_value() as u8);
            }
            self.requested.cancel();
        }
    }
}
