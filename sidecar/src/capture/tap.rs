//! Turns the bytes of one port into captured records.

use std::{
    io::{self, ErrorKind, Read},
    sync::Arc,
};

use super::{
    misread::Watch,
    queue::{Queue, Recording},
};
use crate::{Framed, Framer, Layout, redact::Redactor};

pub(crate) const READ_BYTES: usize = 256 << 10;

pub(crate) struct Tap {
    framer: Framer,
    sink: Sink,
    layout: Layout,
    /// Set until it has warned.
    watched: Option<Watched>,
}

struct Watched {
    watch: Watch,
    dataset: String,
    header_flag: Option<String>,
}

struct Sink {
    queue: Arc<Queue>,
    port: usize,
    redactor: Option<Redactor>,
}

impl Sink {
    fn lock(&self) -> Recording<'_> {
        let mut recording = self.queue.lock();
        if self.port == 0 {
            recording.mark_inputs_read();
        }
        recording
    }

    #[inline]
    fn add(&self, recording: &mut Recording<'_>, record: Framed<'_>, watch: Option<&mut Watch>) {
        if let Some(watch) = watch {
            watch.record(record);
        }
        let Framed { bytes, line, header } = record;
        recording.set_header(self.port, header);
        match (&self.redactor, bytes) {
            (Some(redactor), Some(bytes)) => recording.push(self.port, Some(&redactor.mask(bytes, header)), line),
            _ => recording.push(self.port, bytes, line),
        }
    }
}

impl Tap {
    pub(super) fn new(queue: Arc<Queue>, port: usize, layout: Layout, redactor: Option<Redactor>) -> Self {
        Self { framer: Framer::new(layout), sink: Sink { queue, port, redactor }, layout, watched: None }
    }

    /// Logs one warning if the stream will be misread. `has_flags` says that `wrap`'s flags can be the remedy.
    pub(crate) fn watched(self, dataset: &str, has_flags: bool) -> Self {
        let header_flag = has_flags.then(|| format!("--header-row {dataset}"));
        Self { watched: Some(Watched { watch: Watch::new(self.layout), dataset: dataset.into(), header_flag }), ..self }
    }

    /// Stderr may block, so the queue must not be held meanwhile.
    fn warn(&mut self) {
        let Some(Watched { watch, dataset, header_flag }) = &self.watched else { return };
        let Some(misread) = watch.found() else { return };
        let unmasked = if self.sink.redactor.is_some() { ", and may be stored unmasked" } else { "" };
        tracing::warn!("{dataset} is misread{unmasked}: {}", misread.message(header_flag.as_deref()));
        self.watched = None;
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        let mut watch = self.watched.as_mut().map(|watched| &mut watched.watch);
        watch.iter_mut().for_each(|watch| watch.bytes(bytes));
        let mut recording = self.sink.lock();
        self.framer.push(bytes, |record| self.sink.add(&mut recording, record, watch.as_deref_mut()));
        recording.set_header(self.sink.port, self.framer.header());
        recording.set_progress(self.sink.port, self.framer.is_midway(), false);
        drop(recording);
        self.warn();
    }

    /// Adds a record that needs no framing.
    pub(crate) fn push_record(&mut self, record: &[u8], line: u64) {
        self.sink.add(&mut self.sink.lock(), Framed { bytes: Some(record), line, header: None }, None);
    }

    /// The stream has ended. A tap that is merely dropped was cut off, and the piece in hand is no record.
    pub(crate) fn finish(mut self) {
        let mut watch = self.watched.as_mut().map(|watched| &mut watched.watch);
        let mut recording = self.sink.lock();
        let ending = self.framer.finish(|record| self.sink.add(&mut recording, record, watch.as_deref_mut()));
        recording.set_header(self.sink.port, self.framer.header());
        recording.set_progress(self.sink.port, false, ending.unterminated);
        drop(recording);
        if let Some(watch) = watch {
            watch.end(ending, self.framer.header().map_or(&[], |header| &header.raw));
        }
        self.warn();
    }

    /// The rest of the stream cannot be seen. One missing position stands for it.
    pub(crate) fn give_up(self, cause: &'static str) {
        self.sink.lock().skip(self.sink.port, 1, cause);
    }

    pub(crate) fn read_all(mut self, mut reader: impl Read) -> io::Result<()> {
        let mut buffer = vec![0; READ_BYTES];
        loop {
            match reader.read(&mut buffer) {
                Ok(0) => break,
                Ok(count) => self.push(&buffer[..count]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.give_up("an input could not be read to its end");
                    return Err(error);
                }
            }
        }
        self.finish();
        Ok(())
    }
}
