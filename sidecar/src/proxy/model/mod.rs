//! Calls to a language model, in OpenAI's Chat Completions format or Anthropic's Messages format.
//!
//! A `prompt` is divided into a record for each message, and `repair` makes a valid conversation of any subset of those.
//! A `reply`, streamed or not, is one record without its id, time or usage. `captured` reads a call that
//! has passed, and `sample` makes it again.

mod captured;
mod prompt;
mod repair;
mod reply;
mod sample;

use prober_proto::v1::Tokens;

use self::reply::Reply;
pub(super) use self::{captured::ModelCall, sample::Sampler};
use super::envelope::Shape;

/// Roughly, in English.
const BYTES_PER_TOKEN: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    OpenAi,
    Anthropic,
}

impl Dialect {
    /// The one that a request would be in, if its body turns out to be a conversation.
    pub(super) fn of_request(method: &str, path: &str) -> Option<Self> {
        match path.split('?').next().filter(|_| method == "POST")?.trim_end_matches('/') {
            path if path.ends_with("/chat/completions") => Some(Self::OpenAi),
            path => path.ends_with("/messages").then_some(Self::Anthropic),
        }
    }

    pub(super) fn of_shape(shape: Shape) -> Option<Self> {
        [Self::OpenAi, Self::Anthropic].into_iter().find(|dialect| dialect.shape() == shape)
    }

    pub(super) fn shape(self) -> Shape {
        match self {
            Self::OpenAi => Shape::OpenAi,
            Self::Anthropic => Shape::Anthropic,
        }
    }
}

/// Whether some paths to redact lead into a body as it travels. They would mask nothing in messages and replies.
pub(super) fn names_a_body(paths: &[String]) -> bool {
    let outer = ["messages", "system", "choices", "delta", "content_block", "message"];
    paths.iter().any(|path| path.starts_with("content.") || outer.contains(&path.split('.').next().unwrap_or_default()))
}

/// What a call used, by its reply's word or else by its size.
fn tokens(request_bytes: usize, reply: &Reply) -> Tokens {
    let guess = |bytes: usize| bytes.div_ceil(BYTES_PER_TOKEN) as u64;
    Tokens {
        input: reply.input_tokens.unwrap_or(guess(request_bytes)),
        output: reply.output_tokens.unwrap_or(guess(reply.records.iter().map(|it| it.to_string().len()).sum())),
        estimated: reply.input_tokens.is_none() || reply.output_tokens.is_none(),
    }
}
