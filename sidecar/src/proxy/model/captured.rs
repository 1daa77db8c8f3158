//! A whole call that has passed through the proxy, read as one to a model.

use std::borrow::Cow;

use prober_proto::v1::Tokens;

use super::{
    super::{bodies::Records, divider::Stretch, envelope::Envelope, keys::Keys},
    Dialect, Reply,
    prompt::Prompt,
    tokens,
};
use crate::redact::Redactor;

/// The default is that of any other call.
#[derive(Default)]
pub(in super::super) struct ModelCall {
    pub(in super::super) prompt: Option<Records<'static>>,
    /// `None` for an error, which is recorded as any service's is.
    pub(in super::super) reply: Option<Records<'static>>,
    pub(in super::super) tokens: Option<Tokens>,
    /// Whether the model came to its end. A client may leave as soon as it has, before the response has ended.
    pub(in super::super) is_finished: Option<bool>,
}

impl ModelCall {
    /// Also puts in the envelope what a replay needs. `None` if it turns out to be no call to a model.
    pub(in super::super) fn of(
        (dialect, keys): &(Dialect, Keys),
        [sent, answered]: [Option<&Stretch>; 2],
        is_success: bool,
        redactor: Option<&Redactor>,
        envelope: &mut Envelope,
    ) -> Option<Self> {
        let sent = sent.filter(|sent| sent.gap.is_none())?;
        let prompt = Prompt::of(*dialect, &sent.text)?;
        let reply = answered.and_then(|answered| Reply::of(*dialect, &answered.text, answered.kind.is_events));
        if reply.is_none() && is_success && answered.is_some_and(|it| it.gap.is_none() && !it.kind.is_events) {
            return None;
        }
        let mut settings = redactor.map_or(Cow::from(&prompt.settings), |it| it.mask(&prompt.settings, None));
        envelope.is_altered |= keys.mask(&mut settings) | prompt.is_altered;
        (envelope.settings, envelope.turns) = (settings.into_owned(), prompt.turns);
        envelope.reply_id = reply.as_ref().map_or(0, |reply| reply.id);
        Some(Self {
            prompt: Some(Records::owned(dialect.shape(), prompt.records)),
            tokens: Some(reply.as_ref().map(|reply| tokens(sent.text.len(), reply)).unwrap_or_default()),
            is_finished: reply.as_ref().map(|reply| reply.is_finished),
            reply: reply.map(|reply| Records::owned(dialect.shape(), reply.masked(redactor))),
        })
    }
}
