//! One check, from the message to the response, and everything that is noted about it.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use super::now;
use super::record::{Record, ShadowVerdict};
use super::spans::TraceParent;
use super::state::State;
use super::upload::PREFIX_BYTES;
use crate::engine::Snapshot;
use crate::envoy::{self, Check, Judgement, Reply};
use crate::identity::KeyWait;
use crate::request::{Malformed, Millis};

pub(super) struct Arrival {
    pub at: Instant,
    pub trace: Option<TraceParent>,
}

impl State {
    /// The response, with gRPC's prefix. If `may_wait`, a token under an unknown key can ask for a second try instead.
    pub(super) fn answer(
        &self,
        message: Result<&[u8], Malformed>,
        arrival: &Arrival,
        may_wait: bool,
    ) -> Result<Vec<u8>, KeyWait> {
        let attempt = |message| catch_unwind(AssertUnwindSafe(|| self.respond(message, arrival, may_wait)));
        // Even after a panic the answer is a denial: an error would pass wherever `failure_mode_allow` is on.
        attempt(message)
            .or_else(|_| attempt(Err(Malformed("the check met a bug in iamgate"))))
            .unwrap_or_else(|_| Ok(framed(envoy::write_bare_denial).0))
    }

    fn respond(
        &self,
        message: Result<&[u8], Malformed>,
        arrival: &Arrival,
        may_wait: bool,
    ) -> Result<Vec<u8>, KeyWait> {
        let (live, time) = (self.policy.peek(), now());
        let (decoded, mut token) = (message.and_then(Check::decode), None);
        let mut judgement = envoy::judge(&decoded, &live.snapshot, &live.authenticator, time, &mut token);
        if may_wait && let Some(fetch) = judgement.rejection.as_mut().and_then(|rejection| rejection.fetch.take()) {
            return Err(fetch);
        }

        let check = decoded.as_ref().ok();
        let is_recorded = self.decision_log.is_some() || self.observer.get().is_some();
        let needs_id = !judgement.is_allowed() || is_recorded || self.shadow.is_some() || self.spans.is_some();
        let request_id = if needs_id { request_id(check) } else { Cow::Borrowed("") };
        let asserter = self.asserter.as_ref().map(|asserter| asserter.peek());
        let custom_page = self.denial_page.as_ref().filter(|_| !judgement.is_allowed()).map(|page| page.peek());
        let reply = Reply {
            check,
            judgement: &judgement,
            snapshot: &live.snapshot,
            request_id: &request_id,
            asserter: asserter.as_deref().map(|asserter| &**asserter),
            denial_page: custom_page.as_deref().map_or(&self.built_in_page, |page| page),
        };
        let (response, status) = framed(|buffer| reply.write(buffer));

        let shadow = self.judge_in_shadow(&decoded, &judgement, time);
        let is_reported = shadow.as_ref().is_some_and(|shadow| shadow.change.is_some()) && self.may_report(time);
        if is_recorded || is_reported {
            self.note(Record::new(&reply, status, time, shadow), is_reported);
        }
        let elapsed = arrival.at.elapsed();
        if let Some(spans) = &self.spans {
            let parent = arrival.trace.or_else(|| TraceParent::parse(check?.header("traceparent")?));
            parent.inspect(|parent| spans.add(parent, &reply, status, elapsed));
        }
        self.metrics.count_check(&judgement, elapsed);
        Ok(response)
    }

    fn judge_in_shadow(
        &self,
        check: &Result<Check<'_>, Malformed>,
        served: &Judgement<'_>,
        time: Millis,
    ) -> Option<ShadowVerdict> {
        let candidate = self.shadow.as_ref()?.peek();
        let snapshot: &Snapshot = &candidate.snapshot;
        // Not even a panic in the candidate may change the answer.
        let verdict = catch_unwind(AssertUnwindSafe(|| {
            let mut token = None;
            let judgement = envoy::judge(check, snapshot, &candidate.authenticator, time, &mut token);
            ShadowVerdict::new(snapshot, &judgement, served)
        }));
        verdict.ok().inspect(|verdict| self.metrics.count_shadow(verdict.change))
    }

    /// The server's own log shows one disagreement a second at most. The decision log has them all.
    fn may_report(&self, time: Millis) -> bool {
        let second = time / 1000;
        self.last_reported_second.swap(second, Ordering::Relaxed) != second
    }

    fn note(&self, record: Record, is_reported: bool) {
        if let Some(log) = &self.decision_log {
            log.append(&record);
        }
        if is_reported {
            let line = serde_json::to_string(&record).unwrap_or_default();
            tracing::warn!(decision = %line, "the shadow policy disagrees");
        }
        if let Some(observe) = self.observer.get() {
            observe(record);
        }
    }
}

fn framed<T>(write: impl FnOnce(&mut Vec<u8>) -> T) -> (Vec<u8>, T) {
    let mut buffer = Vec::with_capacity(1024);
    buffer.extend_from_slice(&[0; PREFIX_BYTES]);
    let written = write(&mut buffer);
    let length = (buffer.len() - PREFIX_BYTES) as u32;
    if let Some(prefix) = buffer.get_mut(1..PREFIX_BYTES) {
        prefix.copy_from_slice(&length.to_be_bytes());
    }
    (buffer, written)
}

fn request_id<'a>(check: Option<&'a Check<'_>>) -> Cow<'a, str> {
    check.and_then(Check::request_id).map_or_else(|| format!("{:016x}", unique_number()).into(), Cow::Borrowed)
}

/// Unlike any other of this process or its replicas, as far as 64 random bits go.
pub(super) fn unique_number() -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    static COUNT: AtomicU64 = AtomicU64::new(0);
    KEY.hash_one(COUNT.fetch_add(1, Ordering::Relaxed))
}
