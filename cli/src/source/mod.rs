//! Reading sources as people save them.
//!
//! A source is copied to a scratch file, which is both captured and handed to operators. The copy is decompressed and
//! in UTF-8 without a mark. Whatever cannot be told from the file is refused, with the setting that settles it.

mod decode;
mod folder;
mod header;
mod json;
mod table;

use std::{
    fmt::Write as _,
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    path::{Path, PathBuf},
};

use prober_proto::v1::Format;
use prober_sidecar::{
    CaptureSettings, Captured, Layout,
    internal::{Reading, SERIES, unpack},
};
use prober_tables::{parquet, xlsx};

pub(crate) use self::table::evident_header;
use crate::{
    encoding::Encoding,
    failure::{Failure, Result},
    pipeline::{Source, SourceFormat},
};

/// The path that stands for stdin.
pub(crate) const STDIN: &str = "-";

/// A source, ready for operators.
pub(crate) struct Prepared {
    copy: PathBuf,
    pub(crate) layout: Layout,
    /// What was guessed or looks wrong.
    pub(crate) warnings: Vec<String>,
    /// The path that answers cite.
    cited: String,
    /// Where each record began in the original, if the copy has other lines. Empty if there is no such line.
    lines: Option<Vec<u64>>,
    /// What is needed to save a subset as the original is saved.
    schema: Vec<u8>,
}

/// Why a source cannot be read.
struct Problem {
    /// The file within a folder.
    inside: String,
    line: Option<u64>,
    message: String,
}

impl Problem {
    fn new(message: impl Into<String>) -> Self {
        Self { inside: String::new(), line: None, message: message.into() }
    }

    fn at(line: u64, message: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::new(message) }
    }

    fn inside(self, name: &str) -> Self {
        Self { inside: name.into(), ..self }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::new(error.to_string())
    }
}

impl From<prober_tables::Error> for Problem {
    fn from(error: prober_tables::Error) -> Self {
        Self::new(error.to_string())
    }
}

/// Some programs go by a file's extension, so a dataset's copy has the usual one.
pub(crate) fn dataset_file(folder: &Path, dataset: &str, format: Format) -> PathBuf {
    let extension = if format.name() == "lines" { "txt" } else { format.name() };
    folder.join(format!("{dataset}.{extension}"))
}

/// Copies the source at `path`, which the user knows as `cited`, into the folder `scratch`.
pub(crate) fn prepare(name: &str, source: &Source, path: &Path, cited: &Path, scratch: &Path) -> Result<Prepared> {
    let copy = scratch.join(name);
    let cited = if path == Path::new(STDIN) { "stdin".into() } else { cited.display().to_string() };
    let mut prepared =
        Prepared { copy, layout: Format::Jsonl.into(), warnings: Vec::new(), cited, lines: None, schema: Vec::new() };
    let read = if path.is_dir() { prepared.read_folder(source, path) } else { prepared.read_file(source, path) };
    let mut place = prepared.cited.clone();
    if let Err(Problem { inside, line, message }) = read {
        if !inside.is_empty() {
            place = Path::new(&place).join(inside).display().to_string();
        }
        let _ = line.map(|line| write!(place, ", line {line}"));
        return Err(Failure::Failed(format!("cannot read the source `{name}`: {place}: {message}")));
    }
    let named = dataset_file(scratch, name, prepared.layout.format);
    fs::rename(&prepared.copy, &named).map_err(Failure::file("write", &named))?;
    prepared.copy = named;
    prepared.warnings.iter_mut().for_each(|warning| *warning = format!("{place}: {warning}"));
    Ok(prepared)
}

impl Prepared {
    fn read_folder(&mut self, source: &Source, path: &Path) -> Result<(), Problem> {
        if source.format.is_some_and(|format| format != SourceFormat::Jsonl) {
            return Err(Problem::new(
                "a folder gives one record for each file, whatever their format: remove `format`",
            ));
        }
        let mut out = BufWriter::new(File::create(&self.copy)?);
        self.warnings = folder::to_lines(path, source.encoding, &mut out)?;
        self.lines = Some(Vec::new());
        Ok(out.flush()?)
    }

    fn read_file(&mut self, source: &Source, path: &Path) -> Result<(), Problem> {
        let file: Box<dyn Read> =
            if path == Path::new(STDIN) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        // A stand-in such as /dev/fd/63 has the format of the file that it stands in for.
        let unnamed = path.extension().is_none().then(|| SourceFormat::of(source.written_path())).flatten();
        let tabular = (source.delimiter.is_some() || source.header_row.is_some()).then_some(SourceFormat::Csv);
        let format = source.format.or(SourceFormat::of(path)).or(unnamed).or(tabular).unwrap_or(SourceFormat::Lines);
        if source.sheet.is_some() && format != SourceFormat::Xlsx {
            return Err(Problem::new(r#"only a workbook has sheets: remove `sheet`, or set format = "xlsx""#));
        }
        if matches!(format, SourceFormat::Parquet | SourceFormat::Xlsx) {
            io::copy(&mut unpack(file)?, &mut File::create(&self.copy)?)?;
        } else {
            self.warnings.extend(decode::decode(file, source.encoding, &mut File::create(&self.copy)?)?);
            if source.encoding != Some(Encoding::Binary) {
                self.mend_lone_returns()?;
            }
        }
        match format {
            SourceFormat::Parquet => {
                parquet::Reader::open(File::open(&self.copy)?)?;
                self.layout = Format::Parquet.into();
            }
            SourceFormat::Xlsx => self.read_sheet(source)?,
            SourceFormat::Lines => self.layout = Format::Lines.into(),
            SourceFormat::Jsonl => self.warnings.extend(json::check_lines(BufReader::new(File::open(&self.copy)?))?),
            SourceFormat::Json => {
                let text = fs::read_to_string(&self.copy)?;
                let mut out = BufWriter::new(File::create(&self.copy)?);
                self.lines = Some(json::to_lines(&text, &mut out)?);
                out.flush()?;
                self.schema = if json::is_array(&text) { Vec::new() } else { SERIES.into() };
            }
            SourceFormat::Csv | SourceFormat::Tsv => {
                self.layout = if format == SourceFormat::Csv { Format::Csv } else { Format::Tsv }.into();
                self.layout.delimiter = source.delimiter.map(|delimiter| delimiter.0);
                self.layout.header_row = source.header_row.map(Into::into);
                self.warnings.extend(table::settle(&self.copy, &mut self.layout)?);
            }
        }
        Ok(())
    }

    /// Replaces the copy of a workbook by the rows of one sheet.
    fn read_sheet(&mut self, source: &Source) -> Result<(), Problem> {
        let header_row = source.header_row.map(Into::into);
        let sheet = xlsx::Reader::open(File::open(&self.copy)?, source.sheet.as_deref(), header_row)?;
        self.warnings.extend_from_slice(sheet.warnings());
        self.schema = sheet.schema().to_vec();
        fs::remove_file(&self.copy)?;
        let (mut out, lines) = (BufWriter::new(File::create(&self.copy)?), self.lines.insert(Vec::new()));
        sheet.for_each(|row, line| {
            lines.push(line);
            out.write_all(row).and_then(|()| out.write_all(b"\n"))
        })?;
        Ok(out.flush()?)
    }

    /// Old Mac programs end lines with "\r" alone. Such a file would otherwise be one record.
    fn mend_lone_returns(&mut self) -> io::Result<()> {
        let mut first = Vec::new();
        BufReader::new(File::open(&self.copy)?).read_until(b'\n', &mut first)?;
        if first.ends_with(b"\n") || !prober_proto::text_of(&first).contains(&b'\r') {
            return Ok(());
        }
        self.warnings.push(r#"its lines end in "\r" alone, so operators get "\n" instead"#.into());
        first.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        fs::write(&self.copy, first)
    }

    /// Sends the records to the collector, each with its line in the original.
    pub(crate) fn capture(
        &self,
        name: &str,
        redact: Vec<String>,
        reading: &Reading,
        settings: &CaptureSettings,
    ) -> Result<Captured, prober_sidecar::Error> {
        let mut source = prober_sidecar::Source::new(name, &self.cited, self.layout);
        (source.redact, source.schema) = (redact, self.schema.clone());
        let unreadable = |cause| prober_sidecar::Error::Io { action: format!("read {}", self.copy.display()), cause };
        let copy = File::open(&self.copy).map_err(unreadable)?;
        if self.layout.format == Format::Parquet {
            return prober_sidecar::capture_parquet(&source, settings, copy);
        }
        let copy = reading.in_step(copy);
        let Some(lines) = &self.lines else { return prober_sidecar::capture_source(&source, settings, copy) };
        let records = BufReader::new(copy).split(b'\n').zip(lines.iter().copied().chain(std::iter::repeat(0)));
        prober_sidecar::capture_records(&source, settings, records.map(|(record, line)| Ok((record?, line))))
    }
}
