//! Reads the specifications that an operator writes to `PROBER_SPEC`, while it runs.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::Duration,
};

use prober_proto::v1::{self, BadSpec, Format, Spec, Way};
use rustix::fs::FallocateFlags;
use serde::Deserialize;
use tempfile::TempDir;

use crate::{
    Framed, Framer,
    capture::{Note, Queue, READ_BYTES},
    pump::Latch,
    scratch,
};

const POLL: Duration = Duration::from_millis(100);

/// Disk space is given back in steps of this much, so that an endless operator's file stays small.
const HOLE_BYTES: u64 = 16 << 20;

const MAX_MESSAGE_CHARS: usize = 300;

pub(crate) struct SpecFile {
    path: PathBuf,
    datasets: Vec<String>,
    /// `None` if there is nowhere to write. The operator still runs, and its specifications go unheard.
    folder: Option<TempDir>,
}

impl SpecFile {
    pub(crate) fn new(inputs: &[v1::Input]) -> Self {
        let folder = scratch::folder().ok().filter(|folder| File::create(folder.path().join("spec")).is_ok());
        let path = folder.as_ref().map_or_else(|| "/dev/null".into(), |folder| folder.path().join("spec"));
        Self { path, datasets: inputs.iter().map(|input| input.dataset.clone()).collect(), folder }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Reads until the operator has ended and the file has no more.
    pub(crate) fn follow(&self, queue: &Queue, ended: &Latch) {
        if self.folder.is_some()
            && let Err(error) = self.try_follow(queue, ended)
        {
            queue.lock().note(bad(0, format!("PROBER_SPEC could not be read: {error}")));
        }
    }

    /// As `End.column_types`, which a query or a function leaves beside its specifications.
    pub(crate) fn column_types(&self) -> String {
        let read = |folder: &TempDir| fs::read_to_string(folder.path().join("column-types")).ok();
        self.folder.as_ref().and_then(read).unwrap_or_default()
    }

    fn try_follow(&self, queue: &Queue, ended: &Latch) -> io::Result<()> {
        let open = || File::options().read(true).write(true).open(&self.path);
        let (mut file, mut framer, mut offset, mut freed) = (open()?, Framer::new(Format::Jsonl.into()), 0, 0);
        let (mut buffer, mut notes) = (vec![0; READ_BYTES], Vec::new());
        let hand_over = |notes: &mut Vec<Note>| {
            let mut recording = queue.lock();
            notes.drain(..).for_each(|note| recording.note(note));
        };
        loop {
            let is_last_pass = ended.wait(POLL);
            // The operator may have truncated the file, or moved another over it.
            let held = file.metadata()?;
            if fs::metadata(&self.path).is_ok_and(|named| named.ino() != held.ino() || named.len() < offset) {
                (file, framer, offset, freed) = (open()?, Framer::new(Format::Jsonl.into()), 0, 0);
            }
            while let count @ 1.. = file.read_at(&mut buffer, offset)? {
                offset += count as u64;
                framer.push(&buffer[..count], |line| notes.push(self.parse(line)));
                hand_over(&mut notes);
                if offset - freed >= HOLE_BYTES {
                    let _ =
                        rustix::fs::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, offset);
                    freed = offset;
                }
            }
            if is_last_pass {
                framer.finish(|line| notes.push(self.parse(line)));
                hand_over(&mut notes);
                return Ok(());
            }
        }
    }

    fn parse(&self, line: Framed<'_>) -> Note {
        note(line.bytes.unwrap_or_default(), line.line, &self.datasets)
    }
}

/// What one line says, or why it cannot be read.
pub(crate) fn note(line: &[u8], number: u64, datasets: &[String]) -> Note {
    let text = prober_proto::text_of(line);
    parse(text, datasets).map(Note::Spec).unwrap_or_else(|problem| {
        let output = serde_json::from_slice::<Numbered>(text).map_or(0, |numbered| numbered.output);
        bad(output, format!("line {number} of PROBER_SPEC: {problem}"))
    })
}

fn bad(output: u64, message: String) -> Note {
    Note::BadSpec(BadSpec { output, message: message.chars().take(MAX_MESSAGE_CHARS).collect() })
}

#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Dataset<'a>(#[serde(borrow)] Cow<'a, str>);

type Positions<'a> = BTreeMap<Dataset<'a>, Vec<u64>>;

#[derive(Deserialize)]
struct Line<'a> {
    output: u64,
    #[serde(borrow)]
    any_of: Option<Vec<Positions<'a>>>,
    #[serde(borrow)]
    inputs: Option<Positions<'a>>,
    #[serde(borrow)]
    derived: Option<Positions<'a>>,
    how: Option<String>,
}

#[derive(Deserialize)]
struct Numbered {
    output: u64,
}

fn parse(text: &[u8], datasets: &[String]) -> Result<Spec, String> {
    // The parser's own message could quote a value that is meant to be masked.
    let line: Line = serde_json::from_slice(text).map_err(|error| {
        format!(
            r#"it is unreadable at column {}: write {{"output": 1, "inputs": {{"DATASET": [1, 2]}}}}"#,
            error.column()
        )
    })?;
    let derived = line.derived.is_some();
    let (exact, ways) = match (line.any_of, line.inputs) {
        _ if line.output == 0 => return Err("its output is 0, but positions start at 1".into()),
        _ if derived => (false, Vec::from_iter(line.derived)),
        (Some(ways), _) if ways.is_empty() => return Err("its `any_of` is empty: list at least one way".into()),
        (Some(ways), _) => (true, ways),
        (None, Some(used)) => (false, vec![used]),
        (None, None) => return Err("it has neither `any_of` nor `inputs`".into()),
    };
    let way = |named: Positions| {
        let mut way = Way::default();
        for (Dataset(name), positions) in named {
            let index = datasets.iter().position(|dataset| *dataset == name);
            let index = index.ok_or_else(|| format!("{name:?} is not an input: use {}", datasets.join(" or ")))?;
            way.ports.extend(positions.iter().map(|_| index as u32 + 1));
            way.positions.extend(positions);
        }
        Ok(way)
    };
    let ways = ways.into_iter().map(way).collect::<Result<_, String>>()?;
    Ok(Spec { output: line.output, exact, ways, how: line.how.unwrap_or_default(), derived })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(line: &str) -> Result<Spec, String> {
        parse(line.as_bytes(), &["pages".into(), "café".into()])
    }

    #[test]
    fn datasets_become_ports() {
        let spec = read(r#"{"output": 2, "any_of": [{"pages": [3]}, {"caf\u00e9": [7, 8]}], "how": "rule"}"#).unwrap();
        assert_eq!((spec.output, spec.exact, spec.how.as_str()), (2, true, "rule"));
        assert_eq!(spec.ways[1], Way { ports: vec![2, 2], positions: vec![7, 8] });
        assert!(!read(r#"{"output": 1, "inputs": {}}"#).unwrap().exact);
    }

    #[test]
    fn each_fault_is_named() {
        for (line, fault) in [
            (r#"{"output": 1, "inputs": {"page": [1]}}"#, "use pages or café"),
            (r#"{"output": 1, "inputs": {"pages": [-1]}}"#, "unreadable"),
            (r#"{"output": 0, "inputs": {}}"#, "start at 1"),
            (r#"{"output": 1, "any_of": []}"#, "is empty"),
            (r#"{"output": 1}"#, "neither"),
        ] {
            assert!(read(line).unwrap_err().contains(fault), "{line}");
        }
    }
}
