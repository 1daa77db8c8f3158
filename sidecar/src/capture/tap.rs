//! Turns the bytes of one port into captured records.

use std::{
    fs::File,
    io::{self, ErrorKind, Read, Write},
    sync::Arc,
};

use prober_proto::v1::Format;

use super::{
    misread::Watch,
    queue::{Queue, Recording},
};
use crate::{Framed, Framer, Layout, redact::Redactor, saved::read_parquet};

pub(crate) const READ_BYTES: usize = 256 << 10;

pub(crate) struct Tap {
    framer: Framer,
    /// Parquet is read from its end, so its bytes wait here.
    whole: Option<io::Result<File>>,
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

/// One port of any number of captures: an operator has a capture for each dataset that it writes.
struct Sink {
    queues: Vec<Arc<Queue>>,
    port: usize,
    redactor: Option<Redactor>,
}

impl Sink {
    fn lock(&self) -> Vec<Recording<'_>> {
        let mut recordings: Vec<_> = self.queues.iter().map(|queue| queue.lock()).collect();
        if self.port == 0 {
            recordings.iter_mut().for_each(Recording::mark_inputs_read);
        }
        recordings
    }

    #[inline]
    fn add(&self, recordings: &mut [Recording<'_>], record: Framed<'_>, watch: Option<&mut Watch>) {
        if let Some(watch) = watch {
            watch.record(record);
        }
        let Framed { bytes, line, header } = record;
        let masked = self.redactor.as_ref().zip(bytes).map(|(redactor, bytes)| redactor.mask(bytes, header));
        for recording in recordings {
            recording.set_header(self.port, header);
            recording.push(self.port, masked.as_deref().or(bytes), line);
        }
    }

    fn note_progress(&self, recordings: Vec<Recording<'_>>, framer: &Framer, unterminated: bool) {
        for mut recording in recordings {
            recording.set_header(self.port, framer.header());
            recording.set_schema(self.port, framer.schema());
            recording.set_progress(self.port, framer.is_midway(), unterminated);
        }
    }
}

impl Tap {
    pub(super) fn new(queues: Vec<Arc<Queue>>, port: usize, layout: Layout, redactor: Option<Redactor>) -> Self {
        let whole = (layout.format == Format::Parquet).then(tempfile::tempfile);
        Self { framer: Framer::new(layout), whole, sink: Sink { queues, port, redactor }, layout, watched: None }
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
        if let Some(whole) = &mut self.whole {
            if let Ok(Err(error)) = whole.as_mut().map(|file| file.write_all(bytes)) {
                *whole = Err(error);
            }
            return;
        }
        let mut watch = self.watched.as_mut().map(|watched| &mut watched.watch);
        watch.iter_mut().for_each(|watch| watch.bytes(bytes));
        let mut recordings = self.sink.lock();
        self.framer.push(bytes, |record| self.sink.add(&mut recordings, record, watch.as_deref_mut()));
        self.sink.note_progress(recordings, &self.framer, false);
        self.warn();
    }

    /// Adds a record that needs no framing.
    pub(crate) fn push_record(&mut self, record: &[u8], line: u64) {
        self.sink.add(&mut self.sink.lock(), Framed { bytes: Some(record), line, header: None }, None);
    }

    pub(crate) fn set_schema(&mut self, schema: &[u8]) {
        self.sink.lock().iter_mut().for_each(|recording| recording.set_schema(self.sink.port, schema));
    }

    /// As `try_finish`, where a failure must not stop the pipeline.
    pub(crate) fn finish(self) {
        let dataset = self.watched.as_ref().map(|watched| watched.dataset.clone());
        if let (Err(error), Some(dataset)) = (self.try_finish(), dataset) {
            tracing::warn!("{dataset} is not captured: {error}");
        }
    }

    /// The stream has ended. A tap that is merely dropped was cut off, and the piece in hand is no record.
    pub(crate) fn try_finish(mut self) -> io::Result<()> {
        if let Some(whole) = self.whole.take() {
            return self.read_table(whole);
        }
        let mut watch = self.watched.as_mut().map(|watched| &mut watched.watch);
        let mut recordings = self.sink.lock();
        let ending = self.framer.finish(|record| self.sink.add(&mut recordings, record, watch.as_deref_mut()));
        self.sink.note_progress(recordings, &self.framer, ending.unterminated);
        if let Some(watch) = watch {
            watch.end(ending, self.framer.header().map_or(&[], |header| &header.raw));
        }
        self.warn();
        Ok(())
    }

    /// Takes a whole Parquet file in place of a stream.
    pub(crate) fn read_table(mut self, file: io::Result<File>) -> io::Result<()> {
        let (mut is_first, redactor) = (true, self.sink.redactor.clone());
        let each = |schema: &[u8], row: &[u8]| {
            if std::mem::take(&mut is_first) {
                self.set_schema(schema);
            }
            self.push_record(row, 0);
            Ok(())
        };
        match file.and_then(|file| read_parquet(file, redactor.as_ref(), each)) {
            Ok(schema) => self.set_schema(&schema),
            Err(error) => {
                self.give_up("a Parquet file could not be read");
                return Err(error);
            }
        }
        Ok(())
    }

    /// The rest of the stream cannot be seen. One missing position stands for it.
    pub(crate) fn give_up(self, cause: &'static str) {
        self.sink.lock().iter_mut().for_each(|recording| recording.skip(self.sink.port, 1, cause));
    }

    pub(crate) fn read_all(mut self, mut reader: impl Read) -> io::Result<()> {
        let mut buffer = vec![0; READ_BYTES];
        loop {
            match reader.read(&mut buffer) {
                Ok(0) => return self.try_finish(),
                Ok(count) => self.push(&buffer[..count]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.give_up("an input could not be read to its end");
                    return Err(error);
                }
            }
        }
    }
}
