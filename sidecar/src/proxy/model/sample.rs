//! Calls a model again, and sees to it that the reply is a new one.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use prober_proto::v1::Tokens;
use serde_json::{Map, Value, json};

use super::{
    super::{client::Answer, envelope::Envelope},
    Dialect, Reply, repair, tokens,
};

/// A service that says it is busy is asked so often, after pauses that double from the first.
const TRIES: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const MOST_IDS: usize = 100_000;

const CACHED: &str = "the reply came from a cache, so it is no new sample: give the proxy a --replay-upstream behind the \
    cache, or a --replay-header that turns it off";

pub(in super::super) struct Sampler {
    /// The operator is declared deterministic, so its seed stays, and a cached reply is as good as any.
    is_deterministic: bool,
    /// Those of the replies so far.
    ids: Mutex<HashSet<u64>>,
    has_met_a_cache: AtomicBool,
}

impl Sampler {
    pub(in super::super) fn new(is_deterministic: bool) -> Self {
        Self { is_deterministic, ids: Mutex::default(), has_met_a_cache: false.into() }
    }

    /// Gives the last answer, and the model's reply in it if there is one. Every call that it makes is added to `used`.
    pub(in super::super) async fn sample<F: Future<Output = Result<Answer, String>>>(
        &self,
        (dialect, envelope): (Dialect, &Envelope),
        records: &[Bytes],
        send: impl Fn(Vec<u8>) -> F,
        used: &mut Tokens,
    ) -> Result<(Answer, Option<Reply>), String> {
        let mut tries = 0;
        loop {
            tries += 1;
            let is_unique = self.has_met_a_cache.load(Ordering::Relaxed);
            let (body, before) = (self.request(dialect, envelope, records, is_unique)?, *used);
            let length = body.len();
            // It may be charged for even if it times out.
            *used = before.plus(tokens(length, &Reply::default()));
            let answer = send(body).await.inspect_err(|_| *used = before)?;
            let reply =
                answer.status.is_success().then(|| Reply::of(dialect, &answer.text, answer.kind.is_events)).flatten();
            *used = reply.as_ref().map_or(before, |reply| before.plus(tokens(length, reply)));
            match reply {
                None if matches!(answer.status.0, 429 | 503 | 529) && tries < TRIES => {
                    let pause = answer.remarks.retry_after.unwrap_or(FIRST_PAUSE * (1 << (tries - 1)));
                    tokio::time::sleep(pause.min(LONGEST_PAUSE)).await;
                }
                Some(reply)
                    if !self.is_deterministic && (answer.remarks.is_cached || self.is_repeat(&reply, envelope)) =>
                {
                    self.has_met_a_cache.store(true, Ordering::Relaxed);
                    if is_unique && tries > 1 {
                        return Err(CACHED.into());
                    }
                }
                reply => return Ok((answer, reply)),
            }
        }
    }

    /// One that `is_unique` differs from every other in what a cache sees and a model does not.
    fn request(
        &self,
        dialect: Dialect,
        envelope: &Envelope,
        records: &[Bytes],
        is_unique: bool,
    ) -> Result<Vec<u8>, String> {
        let unreadable = |_| "a message or the settings of the call cannot be read, or were redacted whole";
        let mut request: Map<String, Value> = serde_json::from_slice(&envelope.settings).map_err(unreadable)?;
        let records = records.iter().map(|record| serde_json::from_slice(record)).collect::<Result<_, _>>();
        repair::complete(dialect, &mut request, records.map_err(unreadable)?, envelope.turns);
        // A whole reply always says how many tokens it used.
        request.retain(|name, _| !["stream", "stream_options"].contains(&name.as_str()));
        for seed in ["seed", "random_seed"].into_iter().filter(|_| !self.is_deterministic) {
            request.get_mut(seed).into_iter().for_each(|seed| *seed = fastrand::i32(0..).into());
        }
        let caller = format!("prober-{:016x}", fastrand::u64(..));
        request.extend(is_unique.then(|| match dialect {
            Dialect::OpenAi => ("user".into(), caller.into()),
            Dialect::Anthropic => ("metadata".into(), json!({"user_id": caller})),
        }));
        Ok(Value::Object(request).to_string().into_bytes())
    }

    /// A cache gives a reply's id again. So does a simple server that has only one, so two must have been seen.
    fn is_repeat(&self, reply: &Reply, envelope: &Envelope) -> bool {
        let mut ids = self.ids.lock();
        if ids.len() >= MOST_IDS {
            ids.clear();
        }
        ids.extend(Some(envelope.reply_id).filter(|&id| id != 0));
        reply.id != 0 && !ids.insert(reply.id) && ids.len() > 1
    }
}
