//! Divides the body of a call into records, and makes a body of some of them.

use std::{borrow::Cow, io::Read};

use bytes::{Buf, BufMut};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_ENCODING, CONTENT_TYPE},
};
use prober_proto::{limits::MAX_RECORD_BYTES, text_of};
use prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor, SerializeOptions};
use serde::de::IgnoredAny;
use serde_json::{Value, value::RawValue};

use super::envelope::Shape;
use crate::redact::Redactor;

/// The most that is held of one body.
pub(super) const MAX_BODY_BYTES: usize = MAX_RECORD_BYTES;

const MESSAGE_PREFIX_BYTES: usize = 5;

/// What the headers say of a body.
#[derive(Clone, Default)]
pub(super) struct Kind {
    pub(super) is_grpc: bool,
    is_lines: bool,
    encoding: Option<HeaderValue>,
}

pub(super) struct Records<'a> {
    pub(super) shape: Shape,
    pub(super) records: Vec<Cow<'a, [u8]>>,
}

impl Kind {
    pub(super) fn of(headers: &HeaderMap) -> Self {
        let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let is_grpc = content_type.starts_with("application/grpc") && !content_type.starts_with("application/grpc-web");
        let is_lines = ["ndjson", "jsonl", "json-lines"].iter().any(|name| content_type.contains(name));
        let encoding = if is_grpc { headers.get("grpc-encoding") } else { headers.get(CONTENT_ENCODING) };
        Self { is_grpc, is_lines, encoding: encoding.filter(|encoding| *encoding != "identity").cloned() }
    }

    /// Whether dividing a body takes more than a glance at it.
    pub(super) fn is_compressed(&self) -> bool {
        self.encoding.is_some()
    }

    /// `None` if it is compressed in a way that cannot be undone, or is too large once it is.
    pub(super) fn split<'a>(&self, body: &'a [u8], schema: Option<&MessageDescriptor>) -> Option<Records<'a>> {
        if self.is_grpc {
            return self.split_messages(body, schema);
        }
        if self.encoding.is_none() || body.is_empty() {
            return Some(self.split_text(body));
        }
        let inflated = self.inflate(body, MAX_BODY_BYTES)?;
        let Records { shape, records } = self.split_text(&inflated);
        Some(Records { shape, records: records.into_iter().map(|record| record.into_owned().into()).collect() })
    }

    fn inflate(&self, bytes: &[u8], limit: usize) -> Option<Vec<u8>> {
        let decoder: Box<dyn Read> = match self.encoding.as_ref()?.as_bytes() {
            b"gzip" | b"x-gzip" => Box::new(MultiGzDecoder::new(bytes)),
            b"deflate" => Box::new(ZlibDecoder::new(bytes)),
            b"zstd" => Box::new(zstd::Decoder::with_buffer(bytes).ok()?),
            _ => return None,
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
        // Many clients send JSON Lines under some other content type.
        let starts_with_json_line = || {
            matches!(text.first(), Some(b'{' | b'['))
                && memchr::memchr(b'\n', text)
                    .is_some_and(|end| serde_json::from_slice::<IgnoredAny>(&text[..end]).is_ok())
        };
        if self.is_lines || starts_with_json_line() {
            let lines = body.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
            return Records { shape: Shape::JsonLines, records: lines.map(Cow::from).collect() };
        }
        match body {
            [] => Records { shape: Shape::Bodiless, records: Vec::new() },
            [line @ .., b'\n'] => Records { shape: Shape::WholeLine, records: vec![line.into()] },
            whole => Records { shape: Shape::Whole, records: vec![whole.into()] },
        }
    }

    /// A message that was cut off is left out.
    fn split_messages<'a>(&self, mut body: &'a [u8], schema: Option<&MessageDescriptor>) -> Option<Records<'a>> {
        let (mut messages, mut room) = (Vec::new(), MAX_BODY_BYTES);
        while body.len() >= MESSAGE_PREFIX_BYTES {
            let (is_compressed, length) = (body.get_u8() == 1, body.get_u32() as usize);
            let Some(message) = body.split_off(..length) else { break };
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

impl Records<'_> {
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
