//! The values of keys that are checked as they are read.

use std::time::Duration;

use prober_proto::{PROPERTIES, check_name};
use prober_sidecar::Module;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::{args, words};

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct PipelineName(pub(super) String);

impl TryFrom<String> for PipelineName {
    type Error = prober_proto::InvalidName;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        check_name("pipeline", &name).map(|()| Self(name))
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Delimiter(pub(crate) u8);

impl TryFrom<String> for Delimiter {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.as_bytes() {
            b"\\t" | b"tab" => Ok(Self(b'\t')),
            &[byte] if !b"\"\r\n".contains(&byte) => Ok(Self(byte)),
            _ => Err(r#"this cannot be a delimiter: give one ASCII character, such as ";" or "\t""#),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) struct Timeout(pub(crate) Duration);

#[derive(JsonSchema)]
#[serde(untagged, rename = "Timeout")]
#[expect(dead_code, reason = "it only describes what `Timeout` accepts")]
pub(super) enum TimeoutSchema {
    Text(String),
    Seconds(f64),
}

impl TryFrom<Value> for Timeout {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        args::duration(&text_of(value)).map(Self).map_err(|remedy| format!("this is not a duration: {remedy}"))
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
pub(crate) struct Size(pub(crate) u64);

impl TryFrom<Value> for Size {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let size = text_of(value).parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.as_u64())).map_err(|_| r#"this is not a size: write it as "500 MB" or "2 GiB""#)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Function(pub(crate) Module);

impl TryFrom<String> for Function {
    type Error = String;

    fn try_from(reference: String) -> Result<Self, String> {
        Module::function(&reference).map(Self).map_err(|remedy| format!("{reference:?} names no function: {remedy}"))
    }
}

#[derive(Deserialize)]
#[serde(from = "Value")]
pub(crate) struct Version(pub(crate) String);

impl From<Value> for Version {
    fn from(value: Value) -> Self {
        Self(text_of(value))
    }
}

#[derive(Deserialize, Serialize)]
#[serde(try_from = "String")]
pub(crate) struct Property(pub(crate) String);

impl TryFrom<String> for Property {
    type Error = String;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        if PROPERTIES.contains(&name.as_str()) {
            return Ok(Self(name));
        }
        Err(format!("unknown property `{name}`: {}", words::suggest(&name, PROPERTIES)))
    }
}

#[derive(Deserialize, Serialize)]
#[serde(try_from = "String")]
pub(super) struct VariableName(pub(super) String);

impl TryFrom<String> for VariableName {
    type Error = prober_sidecar::Error;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        prober_sidecar::check_variable_name(&name).map(|()| Self(name))
    }
}

/// People write `timeout = 30` and `version = 2` as readily as strings.
pub(super) fn text_of(value: Value) -> String {
    match value {
        Value::String(text) => text,
        other => other.to_string(),
    }
}
