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
use crate::{Framed, Framer, Layout, growing::Growing, redact::Redactor, saved::read_parquet};

pub(crate) const READ_BYTES: usize = 256 << 10;

pub(crate) struct Tap {
    framer: Framer,
    /// Parquet is read from its end, so its bytes wait here.
    whole: Option<io::Result<File>>,
    sink: Sink,
    layout: Layout,
    /// Set until it has warned.
    watched: Option<Watched>,
    /// No warning is given until this input is whole.
    growing: Option<Growing>,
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
        let sink = Sink { queues, port, redactor };
        Self { framer: Framer::new(layout), whole, sink, layout, watched: None, growing: None }
    }

    /// Logs one warning if the stream will be misread. `has_flags` says that `wrap`'s flags can be the remedy.
    pub(crate) fn watched(self, dataset: &str, has_flags: bool) -> Self {
        let header_flag = has_flags.then(|| format!("--header-row {dataset}"));
        Self { watched: Some(Watched { watch: Watch::new(self.layout), dataset: dataset.into(), header_flag }), ..self }
    }

    pub(crate) fn quiet_while(self, growing: Option<&Growing>) -> Self {
        Self { growing: growing.cloned(), ..self }
    }

    /// Stderr may block, so the queue must not be held meanwhile.
    fn warn(&mut self) {
        let Some(Watched { watch, dataset, header_flag }) = &self.watched else { return };
        let Some(misread) = watch.found().filter(|_| self.growing.as_ref().is_none_or(Growing::is_whole)) else {
            return;
        };
        let unmasked = if self.sink.redactor.is_some() { ", and may be stored unmasked" } else { "" };
        tracing::warn!("{dataset} is misread{unmasked}: {}", misread.message(header_flag.as_deref()));
        self.watched = None;
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        if let Some(whole) = &mut self.whole {
            if let Ok(Err(error)) = whole.as_mut().map(|file| file.write_all(bytes)) {
                *whole = Err(error);
            }
            return self.set_midway(true);
        }
        let mut watch = self.watched.as_mut().map(|watched| &mut watched.watch);
        watch.iter_mut().for_each(|watch| watch.bytes(bytes));
        let mut recordings = self.sink.lock();
        let (head, body) = bytes.split_at(memchr::memchr(b'\n', bytes).map_or(0, |end| end + 1));
        self.framer.push(head, |record| self.sink.add(&mut recordings, record, watch.as_deref_mut()));
        // Whole lines are many times cheaper together than one by one.
        let (lines, mut rest) = body.split_at(memchr::memrchr(b'\n', body).map_or(0, |end| end + 1));
        let is_plain = self.sink.redactor.is_none() && watch.as_ref().is_none_or(|watch| watch.can_skip(lines));
        match is_plain.then(|| self.framer.pass_lines(lines)).flatten() {
            Some(line) => recordings.iter_mut().for_each(|it| it.push_lines(self.sink.port, lines, line)),
            None => rest = body,
        }
        self.framer.push(rest, |record| self.sink.add(&mut recordings, record, watch.as_deref_mut()));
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

    pub(crate) fn finish(mut self) {
        self.end_stream();
    }

    /// The stream has ended. A tap that is merely dropped was cut off, and the piece in hand becomes a gap.
    pub(crate) fn try_finish(mut self) -> io::Result<()> {
        self.try_end_stream()
    }

    /// As `try_finish`, where a failure must not stop the pipeline. Another stream may follow, if it `can_restart`.
    pub(crate) fn end_stream(&mut self) {
        if let (Err(error), Some(Watched { dataset, .. })) = (self.try_end_stream(), &self.watched) {
            tracing::warn!("{dataset} is not captured: {error}");
        }
    }

    /// A second table would have a header of its own, and a dataset has only one.
    pub(crate) fn can_restart(&self) -> bool {
        matches!(self.layout.format, Format::Lines | Format::Jsonl)
    }

    fn try_end_stream(&mut self) -> io::Result<()> {
        if let Some(whole) = self.whole.take() {
            self.set_midway(false);
            return self.take_table(whole);
        }
        let mut watch = self.watched.as_mut().map(|watched| &mut watched.watch);
        let mut recordings = self.sink.lock();
        let ending = self.framer.finish(|record| self.sink.add(&mut recordings, record, watch.as_deref_mut()));
        self.sink.note_progress(recordings, &self.framer, ending.unterminated);
        if let Some(watch) = watch {
            watch.end(ending, self.framer.header().map_or(&[], |header| &header.raw));
        }
        self.warn();
        self.framer = Framer::new(self.layout);
        Ok(())
    }

    /// Takes a whole Parquet file in place of a stream.
    pub(crate) fn read_table(mut self, file: io::Result<File>) -> io::Result<()> {
        self.take_table(file)
    }

    fn take_table(&mut self, file: io::Result<File>) -> io::Result<()> {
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
                self.break_off("a Parquet file could not be read", None);
                return Err(error);
            }
        }
        Ok(())
    }

    /// The rest of the stream cannot be seen. One missing position stands for it.
    pub(crate) fn give_up(mut self, cause: &'static str) {
        self.break_off(cause, None);
    }

    /// As `give_up`, but it may `resume`. From the output `unsure_from` on, if that is given, the operator may not have
    /// read the records that were captured.
    pub(crate) fn break_off(&mut self, cause: &'static str, unsure_from: Option<u64>) {
        for mut recording in self.sink.lock() {
            recording.skip(self.sink.port, 1, cause);
            recording.set_unsure(self.sink.port, unsure_from);
        }
        self.framer = Framer::new(self.layout);
    }

    /// Tells whether records may follow a break. Specifications count records, and nobody knows how many were missed.
    pub(crate) fn resume(&mut self) -> bool {
        let mut recordings = self.sink.lock();
        let is_first = |recording: &Recording| recording.next_position(self.sink.port) == 2 && self.sink.port == 0;
        let may = recordings.iter().all(|it| !it.has_specs() && (self.can_restart() || is_first(it)));
        recordings.iter_mut().filter(|_| may).for_each(|recording| recording.resume(self.sink.port));
        may
    }

    /// Its reader has left. The piece in hand becomes a gap, if any of it `was_read`.
    pub(crate) fn cut_off(&mut self, was_read: bool) {
        for mut recording in self.sink.lock() {
            recording.drop_piece(self.sink.port, was_read);
        }
        self.framer = Framer::new(self.layout);
    }

    /// Whatever else comes passes unseen, and counts as a piece.
    pub(crate) fn leave(self) {
        self.set_midway(true);
    }

    fn set_midway(&self, midway: bool) {
        self.sink.lock().iter_mut().for_each(|recording| recording.set_progress(self.sink.port, midway, false));
    }

    /// The position that the operator's next output will have, in the capture that has fewest.
    pub(crate) fn next_output(&self) -> u64 {
        self.sink.queues.iter().map(|queue| queue.next_output()).min().unwrap_or(1)
    }

    /// For a reader that holds nobody up: leaves the queue, and the processors, to those who do.
    pub(crate) fn give_way(&self) {
        self.sink.queues.iter().for_each(|queue| queue.wait_for_lull());
    }

    pub(crate) fn read_all(mut self, reader: impl Read) -> io::Result<()> {
        self.read_stream(reader)
    }

    /// A failure leaves a gap.
    pub(crate) fn read_stream(&mut self, mut reader: impl Read) -> io::Result<()> {
        let mut buffer = vec![0; READ_BYTES];
        loop {
            match reader.read(&mut buffer) {
                Ok(0) => return self.try_end_stream(),
                Ok(count) => self.push(&buffer[..count]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.break_off("a file could not be read to its end", None);
                    return Err(error);
                }
            }
        }
    }
}
