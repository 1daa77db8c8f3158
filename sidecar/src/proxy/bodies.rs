//! Divides the body of a call into records, and makes a body of some of them.

use std::{borrow::Cow, io::Read};

use bytes::BufMut;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use prober_proto::{limits::MAX_RECORD_BYTES, text_of};
use prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor, SerializeOptions};
use serde::de::IgnoredAny;
use serde_json::{Value, value::RawValue};

use super::{envelope::Shape, events, head::Head, keys::Keys};
use crate::redact::Redactor;

/// The most that is held of one body.
pub(super) const MAX_BODY_BYTES: usize = MAX_RECORD_BYTES;

const MESSAGE_PREFIX_BYTES: usize = 5;

/// What the headers say of a body.
#[derive(Clone, Copy, Default)]
pub(super) struct Kind {
    pub(super) is_grpc: bool,
    is_lines: bool,
    pub(super) is_events: bool,
    pub(super) is_page: bool,
    pub(super) encoding: Option<Encoding>,
}

#[derive(Clone, Copy)]
pub(super) enum Encoding {
    Gzip,
    Deflate,
    Zstd,
    Brotli,
    Unknown,
}

pub(super) struct Records<'a> {
    pub(super) shape: Shape,
    pub(super) records: Vec<Cow<'a, [u8]>>,
}

impl Kind {
    pub(super) fn of_response(head: &Head) -> Self {
        let content_type = head.get("content-type").unwrap_or_default();
        let is =
            |start: &str| content_type.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start.as_bytes()));
        let is_grpc = is("application/grpc") && !is("application/grpc-web");
        let has = |name: &&str| content_type.windows(name.len()).any(|word| word == name.as_bytes());
        let is_lines = ["ndjson", "jsonl", "json-lines"].iter().any(has);
        let encoding = head.get(if is_grpc { "grpc-encoding" } else { "content-encoding" });
        let encoding = encoding.and_then(|name| match &name.to_ascii_lowercase()[..] {
            b"" | b"identity" => None,
            b"gzip" | b"x-gzip" => Some(Encoding::Gzip),
            b"deflate" => Some(Encoding::Deflate),
            b"zstd" => Some(Encoding::Zstd),
            b"br" => Some(Encoding::Brotli),
            _ => Some(Encoding::Unknown),
        });
        Self { is_grpc, is_lines, is_events: is("text/event-stream"), is_page: is("text/html"), encoding }
    }

    /// Events are for responses: their records would not make the body again.
    pub(super) fn of_request(head: &Head) -> Self {
        Self { is_events: false, ..Self::of_response(head) }
    }

    /// Whether records can be taken from the body before it has ended.
    pub(super) fn is_stream(&self) -> bool {
        self.is_grpc || self.is_lines || self.is_events
    }

    /// How much of the beginning of a body is whole records. It may show that the body is JSON Lines.
    pub(super) fn whole_records(&mut self, text: &[u8]) -> usize {
        if self.is_grpc {
            let mut rest = text;
            while take_message(&mut rest).is_some() {}
            return text.len() - rest.len();
        }
        if self.is_events {
            return events::whole(text);
        }
        // One line that holds an array is an array, unless more follows.
        let start = text_of(text).trim_ascii_start();
        self.is_lines |= starts_with_json_line(if start.starts_with(b"[") { start.trim_ascii_end() } else { start });
        memchr::memrchr(b'\n', text).filter(|_| self.is_lines).map_or(0, |end| end + 1)
    }

    /// Whether the text ends inside an event or a JSON value.
    pub(super) fn stops_midway(mut self, text: &[u8]) -> bool {
        let rest = text_of(&text[self.whole_records(text)..]).trim_ascii();
        let is_unclosed = || serde_json::from_slice::<IgnoredAny>(rest).is_err_and(|error| error.is_eof());
        rest.first().is_some_and(|first| self.is_events || (b"[{".contains(first) && is_unclosed()))
    }

    /// `None` if a message is compressed in a way that cannot be undone, or is too large once it is.
    pub(super) fn split<'a>(&self, text: &'a [u8], schema: Option<&MessageDescriptor>) -> Option<Records<'a>> {
        match self {
            Self { is_grpc: true, .. } => self.split_messages(text, schema),
            Self { is_events: true, .. } => Some(Records { shape: Shape::Events, records: events::data(text) }),
            _ => Some(self.split_text(text)),
        }
    }

    fn inflate(&self, bytes: &[u8], limit: usize) -> Option<Vec<u8>> {
        let decoder: Box<dyn Read> = match self.encoding? {
            Encoding::Gzip => Box::new(MultiGzDecoder::new(bytes)),
            Encoding::Deflate => Box::new(ZlibDecoder::new(bytes)),
            Encoding::Zstd => Box::new(zstd::Decoder::with_buffer(bytes).ok()?),
            Encoding::Brotli | Encoding::Unknown => return None,
        };
        let mut inflated = Vec::new();
        (decoder.take(limit as u64 + 1).read_to_end(&mut inflated).ok()? <= limit).then_some(inflated)
    }

    fn split_text<'a>(&self, body: &'a [u8]) -> Records<'a> {
        let text = text_of(body).trim_ascii();
        if !self.is_lines
            && text.starts_with(b"[")
            && let Ok(items) = serde_json::from_slice::<Vec<&RawValue>>(text)
        {
            let records = items.into_iter().map(|item| item.get().as_bytes().into()).collect();
            return Records { shape: Shape::JsonArray, records };
        }
        if self.is_lines || starts_with_json_line(text) {
            let lines = body.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
            return Records { shape: Shape::JsonLines, records: lines.map(Cow::from).collect() };
        }
        match body {
            [] => Records { shape: Shape::Bodiless, records: Vec::new() },
            [line @ .., b'\n'] => Records { shape: Shape::WholeLine, records: vec![line.into()] },
            whole => Records { shape: Shape::Whole, records: vec![whole.into()] },
        }
    }

    fn split_messages<'a>(&self, mut body: &'a [u8], schema: Option<&MessageDescriptor>) -> Option<Records<'a>> {
        let (mut messages, mut room) = (Vec::new(), MAX_BODY_BYTES);
        while let Some((is_compressed, message)) = take_message(&mut body) {
            let message = if is_compressed { self.inflate(message, room)?.into() } else { Cow::from(message) };
            room = room.saturating_sub(message.len());
            messages.push(message);
        }
        let as_json = |schema| messages.iter().map(|message| Some(to_json(schema, message)?.into())).collect();
        Some(match schema.and_then(as_json) {
            Some(records) => Records { shape: Shape::MessageFields, records },
            None => Records { shape: Shape::MessageBytes, records: messages },
        })
    }
}

/// Many clients send JSON Lines under some other content type.
fn starts_with_json_line(text: &[u8]) -> bool {
    matches!(text.first(), Some(b'{' | b'['))
        && memchr::memchr(b'\n', text).is_some_and(|end| serde_json::from_slice::<IgnoredAny>(&text[..end]).is_ok())
}

/// Takes a whole gRPC message off the front, and says whether it is compressed.
fn take_message<'a>(body: &mut &'a [u8]) -> Option<(bool, &'a [u8])> {
    let (&[flag, length @ ..], rest) = body.split_first_chunk::<MESSAGE_PREFIX_BYTES>()?;
    let (message, rest) = rest.split_at_checked(u32::from_be_bytes(length) as usize)?;
    *body = rest;
    Some((flag == 1, message))
}

impl Records<'_> {
    pub(super) fn owned(shape: Shape, records: Vec<Vec<u8>>) -> Self {
        Self { shape, records: records.into_iter().map(Cow::Owned).collect() }
    }

    /// Tells whether they held one.
    pub(super) fn mask_keys(&mut self, keys: &Keys) -> bool {
        self.records.iter_mut().fold(false, |found, record| keys.mask(record) | found)
    }

    pub(super) fn mask(&mut self, redactor: Option<&Redactor>) {
        let Some(redactor) = redactor else { return };
        for record in &mut self.records {
            // No field can be found in a binary or multipart body, so it goes whole.
            let is_opaque =
                self.shape == Shape::MessageBytes || record.starts_with(b"--") || str::from_utf8(record).is_err();
            if is_opaque {
                *record = redactor.token(record).into_bytes().into();
            } else if let Cow::Owned(masked) = redactor.mask(record, None) {
                *record = masked.into();
            }
        }
    }
}

fn to_json(schema: &MessageDescriptor, message: &[u8]) -> Option<Vec<u8>> {
    let options = SerializeOptions::new().use_proto_field_name(true).skip_default_fields(false);
    let mut json = serde_json::Serializer::new(Vec::new());
    let message = DynamicMessage::decode(schema.clone(), message).ok()?;
    message.serialize_with_options(&mut json, &options.stringify_64_bit_integers(false)).ok()?;
    Some(json.into_inner())
}

fn from_json(schema: &MessageDescriptor, record: &[u8]) -> Result<Vec<u8>, String> {
    let unfit = |error: serde_json::Error| format!("a record does not fit {} ({error})", schema.full_name());
    let mut value: Value = serde_json::from_slice(record).map_err(unfit)?;
    respell_fractions(&mut value);
    Ok(DynamicMessage::deserialize(schema.clone(), value).map_err(unfit)?.encode_to_vec())
}

/// With exact numbers switched on, the JSON library hands on a fraction as one only in its own spelling.
fn respell_fractions(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(respell_fractions),
        Value::Object(fields) => fields.values_mut().for_each(respell_fractions),
        Value::Number(number) if number.is_f64() => *value = number.as_f64().into(),
        _ => {}
    }
}

pub(super) fn join(
    shape: Shape,
    records: &[impl AsRef<[u8]>],
    schema: Option<&MessageDescriptor>,
) -> Result<Vec<u8>, String> {
    let records: Vec<&[u8]> = records.iter().map(AsRef::as_ref).collect();
    let mut body = Vec::new();
    let mut add_message = |message: &[u8]| {
        body.put_u8(0);
        body.put_u32(message.len() as u32);
        body.put_slice(message);
    };
    match shape {
        Shape::Bodiless => {}
        Shape::Events | Shape::OpenAi | Shape::Anthropic => return Err("these records alone make no request".into()),
        Shape::Whole => body = records.concat(),
        Shape::WholeLine | Shape::JsonLines => {
            body = records.iter().flat_map(|record| [*record, b"\n"]).flatten().copied().collect()
        }
        Shape::JsonArray => body = [&b"["[..], &records.join(&b','), b"]"].concat(),
        Shape::MessageBytes => records.into_iter().for_each(add_message),
        Shape::MessageFields => {
            let schema = schema.ok_or("its messages were captured with fields: give this proxy a --descriptor-set")?;
            records
                .into_iter()
                .try_for_each(|record| from_json(schema, record).map(|message| add_message(&message)))?;
        }
    }
    Ok(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bodies_divide_by_what_they_hold_and_join_again() {
        for (body, shape, records, joined) in [
            ("[ {\"a\": [1]}, 2 ]\n", Shape::JsonArray, &["{\"a\": [1]}", "2"][..], "[{\"a\": [1]},2]"),
            ("{}\n\n[1]", Shape::JsonLines, &["{}", "[1]"], "{}\n[1]\n"),
            ("{\n\"a\": 1\n}\n", Shape::WholeLine, &["{\n\"a\": 1\n}"], "{\n\"a\": 1\n}\n"),
            ("[not\njson", Shape::Whole, &["[not\njson"], "[not\njson"),
            ("", Shape::Bodiless, &[], ""),
        ] {
            let split = Kind::default().split(body.as_bytes(), None).unwrap();
            assert_eq!(split.shape, shape);
            assert_eq!(split.records, records.iter().map(|record| record.as_bytes()).collect::<Vec<_>>());
            assert_eq!(join(shape, &split.records, None).unwrap(), joined.as_bytes());
        }
    }

    #[test]
    fn numbers_survive_being_fields() {
        let pool = prost_reflect::DescriptorPool::global();
        for number in [0.1, 3.0, 1e21, 1.5e-300_f64] {
            let (schema, message) =
                (pool.get_message_by_name("google.protobuf.DoubleValue").unwrap(), number.encode_to_vec());
            assert_eq!(from_json(&schema, &to_json(&schema, &message).unwrap()).unwrap(), message);
        }
        for number in [0.1, 3e20, 1e-7, 1.2e13, 1e-6, 1.5e15_f32] {
            let (schema, message) =
                (pool.get_message_by_name("google.protobuf.FloatValue").unwrap(), number.encode_to_vec());
            assert_eq!(from_json(&schema, &to_json(&schema, &message).unwrap()).unwrap(), message);
        }
    }
}
