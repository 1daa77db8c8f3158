//! What a live process sends: messages that are each a line of JSON, and then as many bytes as that line says.
//!
//! The other end is python/prober/function/link.py, which is released with this.

use std::io::{self, BufRead, Read};

use serde::Deserialize;

const LONGEST_HEAD: u64 = 4096;

#[derive(Deserialize)]
pub(super) struct Head {
    /// Tells a call from the others that have begun and not ended.
    pub(super) call: u64,
    pub(super) bytes: u64,
    #[serde(flatten)]
    pub(super) event: Event,
}

/// Port 0 is the output, and the inputs count from 1.
#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub(super) enum Event {
    /// The bytes are `Open.envelope`.
    Begin { partition: String },
    /// The bytes are whole lines.
    Lines { port: usize, count: u64 },
    /// The bytes are a Parquet file.
    Table { port: usize, count: u64 },
    /// These records could not be written.
    Gap { port: usize, count: u64 },
    /// The bytes are lines of `PROBER_SPEC`.
    Specs,
    /// The bytes are the traceback, if the call raised.
    End { status: i32 },
    /// Some calls were not captured.
    Missed,
    /// Asks for a reply once the calls that have ended are delivered, or are left in the spool.
    Flush,
}

/// `None` at the end of the stream.
pub(super) fn read_head(stream: &mut impl BufRead) -> io::Result<Option<Head>> {
    let mut line = Vec::new();
    stream.take(LONGEST_HEAD).read_until(b'\n', &mut line)?;
    if line.is_empty() { Ok(None) } else { Ok(Some(serde_json::from_slice(&line)?)) }
}

/// Reads the bytes after a head, and gives them unless they are to be dropped.
pub(super) fn read_body(stream: &mut impl BufRead, bytes: u64, keeps: bool) -> io::Result<Vec<u8>> {
    let (mut body, mut stream) = (Vec::new(), stream.take(bytes));
    if keeps {
        body.try_reserve_exact(bytes as usize)?;
        stream.read_to_end(&mut body)?;
    } else {
        io::copy(&mut stream, &mut io::sink())?;
    }
    if stream.limit() == 0 { Ok(body) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
