//! What the start of a file says of how to read it.

use std::{borrow::Cow, fs::File, io::Read, path::Path};

use prober_proto::v1::Format;
use prober_sidecar::internal::{JsonShape, unpack};

use crate::{encoding, pipeline::SourceFormat, source};

const SAMPLE_BYTES: u64 = 256 << 10;

#[derive(PartialEq, Eq)]
pub(super) enum Contents {
    Records,
    Script,
    /// One JSON value that is not an array.
    Document,
    Binary,
}

/// The start of a file, decompressed. It is empty if the file cannot be read.
pub(super) struct Sample<'a> {
    path: &'a Path,
    bytes: Vec<u8>,
}

impl<'a> Sample<'a> {
    pub(super) fn of(path: &'a Path) -> Self {
        let mut bytes = Vec::new();
        // Opening a named pipe would disturb it.
        if path.is_file() {
            let _ = File::open(path).and_then(unpack).and_then(|file| file.take(SAMPLE_BYTES).read_to_end(&mut bytes));
        }
        Self { path, bytes }
    }

    pub(super) fn text(&self) -> Cow<'_, str> {
        let marked = encoding_rs::Encoding::for_bom(&self.bytes).map(|(encoding, _)| encoding);
        marked.or(encoding::unmarked_utf16(&self.bytes)).unwrap_or(encoding_rs::UTF_8).decode(&self.bytes).0
    }

    pub(super) fn is_typed_table(&self) -> bool {
        self.path.extension().is_some_and(|own| ["parquet", "xlsx"].iter().any(|end| own.eq_ignore_ascii_case(end)))
    }

    pub(super) fn contents(&self) -> Contents {
        let text = self.text();
        // A log that a crash cut short may hold a few zeros, but does not start with them.
        let is_binary = text.bytes().take(1024).any(|byte| byte == 0) || text.starts_with("%PDF-");
        if self.is_typed_table() {
            Contents::Records
        } else if is_binary {
            Contents::Binary
        } else if text.starts_with("#!") {
            Contents::Script
        } else if SourceFormat::of(self.path) == Some(SourceFormat::Json) && JsonShape::of(&text) == JsonShape::Document
        {
            Contents::Document
        } else {
            Contents::Records
        }
    }

    /// The `format` to write for it, if its extension would mislead. `code` is the text of the programs that use it.
    pub(super) fn format(&self, code: &str, is_source: bool) -> Option<&'static str> {
        let text = self.text();
        let table = |format| {
            let header = source::evident_header(text.as_bytes(), format, code);
            // Only a source can have a title above its header.
            (!header.is_some_and(|line| is_source || line == 1)).then_some("lines")
        };
        match SourceFormat::of(self.path)? {
            SourceFormat::Csv => table(Format::Csv),
            SourceFormat::Tsv => table(Format::Tsv),
            SourceFormat::Json => match JsonShape::of(&text) {
                JsonShape::Array => None,
                JsonShape::Lines => Some("jsonl"),
                JsonShape::Document => Some("lines"),
            },
            _ => None,
        }
    }
}
