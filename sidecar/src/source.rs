//! Captures a dataset that no operator writes.

use std::{
    fs::File,
    io::{self, Read},
};

use prober_proto::{check_name, v1};

use crate::{
    CaptureSettings, Captured, Error, Source,
    capture::{Capture, Execution, Subject, Tap},
};

/// Captures a source from its bytes, and blocks until the collector has everything.
pub fn capture_source(source: &Source, settings: &CaptureSettings, bytes: impl Read) -> Result<Captured, Error> {
    capture(source, settings, |tap| tap.read_all(bytes))
}

/// As [`capture_source`], from a Parquet file, which then need not be copied.
pub fn capture_parquet(source: &Source, settings: &CaptureSettings, file: File) -> Result<Captured, Error> {
    capture(source, settings, |tap| tap.read_table(Ok(file)))
}

/// As [`capture_source`], from records and the lines on which they start (0 if unknown).
pub fn capture_records<R: AsRef<[u8]>>(
    source: &Source,
    settings: &CaptureSettings,
    records: impl IntoIterator<Item = io::Result<(R, u64)>>,
) -> Result<Captured, Error> {
    capture(source, settings, |mut tap| {
        records.into_iter().try_for_each(|item| item.map(|(record, line)| tap.push_record(record.as_ref(), line)))
    })
}

fn capture(
    source: &Source,
    settings: &CaptureSettings,
    read: impl FnOnce(Tap) -> io::Result<()>,
) -> Result<Captured, Error> {
    check_name("source", &source.name)?;
    let operator = v1::Operator {
        name: source.name.clone(),
        format: source.layout.format.into(),
        redacted: source.redact.clone(),
        file: source.file.clone(),
        ..v1::Operator::default()
    };
    let execution = Execution::begin(settings, &source.name)?;
    let capture = Capture::start(settings, Subject { operator, ..Subject::default() }, execution)?;
    let mut tap = capture.tap(0, source.layout);
    tap.set_schema(&source.schema);
    let read = read(tap);
    let report = capture.finish(read.is_err().then(Default::default), read.is_err().into(), || false);
    read.map_err(Error::io(format!("read {}", source.file)))?;
    report.into_result()
}
