//! OpenTelemetry spans for the checks that Envoy traces, sent as OTLP over HTTP in JSON.

use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use http::Uri;
use prometheus_client::metrics::counter::Counter;
use serde_json::{Value, json};

use crate::gate::Outcome;
use crate::net::HttpClient;
use crate::system::{lock, random_u64};

const MAX_PENDING_SPANS: usize = 16_384;
const MAX_BATCH_SIZE: usize = 1024;
const SEND_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Traces {
    endpoint: Uri,
    client: Arc<HttpClient>,
    pending: Arc<Mutex<Vec<Span>>>,
    lost: Counter,
}

/// A W3C `traceparent`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TraceParent {
    trace: u128,
    span: u64,
    is_sampled: bool,
}

struct Span {
    parent: TraceParent,
    end: Duration,
    elapsed: Duration,
    status: u16,
    reason: &'static str,
    request_id: String,
    version: String,
    resource: Option<String>,
}

impl Traces {
    /// `None` if no collector is configured. Call it within the runtime that is to send.
    pub(crate) fn start(
        endpoint: Option<Uri>,
        client: &Arc<HttpClient>,
        lost: Counter,
    ) -> Result<Option<Self>, String> {
        let traces =
            endpoint.map(|endpoint| Self { endpoint, client: Arc::clone(client), pending: Arc::default(), lost });
        Ok(traces.inspect(|traces| drop(tokio::spawn(traces.clone().keep_sending()))))
    }

    /// Adds a span below the first well-formed `traceparent`, if that is sampled.
    pub(super) fn add<'a>(
        &self,
        mut parents: impl Iterator<Item = &'a str>,
        outcome: &Outcome<'_>,
        status: u16,
        elapsed: Duration,
    ) {
        let Some(parent) = parents.find_map(TraceParent::parse).filter(|parent| parent.is_sampled) else { return };
        let span = Span {
            parent,
            end: UNIX_EPOCH.elapsed().unwrap_or_default(),
            elapsed,
            status,
            reason: outcome.verdict.decision.reason.as_str(),
            request_id: outcome.request_id().to_owned(),
            version: outcome.snapshot.version().to_owned(),
            resource: outcome.verdict.resource_name().map(str::to_owned),
        };
        let mut pending = lock(&self.pending);
        if pending.len() < MAX_PENDING_SPANS {
            pending.push(span);
        } else {
            self.lost.inc();
        }
    }

    /// Sends the spans that still wait.
    pub(crate) async fn shut_down(&self) {
        let _ = self.send().await;
    }

    async fn keep_sending(self) {
        let mut is_failing = false;
        loop {
            tokio::time::sleep(SEND_INTERVAL).await;
            match self.send().await {
                Ok(count) => is_failing &= count == 0,
                Err(_) if is_failing => {}
                Err(error) => {
                    tracing::warn!(endpoint = %self.endpoint, error, "cannot send spans");
                    is_failing = true;
                }
            }
        }
    }

    /// Sends what is pending, and tells how much that was. Nothing is sent twice.
    pub(crate) async fn send(&self) -> Result<usize, String> {
        let spans = std::mem::take(&mut *lock(&self.pending));
        for (index, batch) in spans.chunks(MAX_BATCH_SIZE).enumerate() {
            let scope = json!({"name": "iamgate", "version": env!("CARGO_PKG_VERSION")});
            let body = json!({"resourceSpans": [{
                "resource": {"attributes": [text("service.name", "iamgate")]},
                "scopeSpans": [{"scope": scope, "spans": batch.iter().map(Span::to_json).collect::<Vec<_>>()}],
            }]});
            let request = http::Request::post(&self.endpoint).header("content-type", "application/json");
            if let Err(error) = self.client.fetch(request.body(body.to_string().into_bytes())).await {
                self.lost.inc_by((spans.len() - index * MAX_BATCH_SIZE) as u64);
                return Err(error);
            }
        }
        Ok(spans.len())
    }
}

impl TraceParent {
    pub(crate) fn parse(header: &str) -> Option<Self> {
        let mut parts = header.trim_ascii().split('-');
        let mut hex = |digits: usize| {
            let part =
                parts.next().filter(|part| part.len() == digits && part.bytes().all(|byte| byte.is_ascii_hexdigit()));
            u128::from_str_radix(part?, 16).ok()
        };
        let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
        (version != 0xff && trace != 0 && span != 0).then_some(Self {
            trace,
            span: span as u64,
            is_sampled: flags & 1 == 1,
        })
    }
}

impl Span {
    fn to_json(&self) -> Value {
        const SERVER: u8 = 2;
        let mut attributes = vec![
            text("rpc.system", "grpc"),
            json!({"key": "iamgate.allowed", "value": {"boolValue": self.status == 200}}),
            json!({"key": "iamgate.status", "value": {"intValue": self.status.to_string()}}),
            text("iamgate.reason", self.reason),
            text("iamgate.request_id", &self.request_id),
            text("iamgate.version", &self.version),
        ];
        attributes.extend(self.resource.as_deref().map(|resource| text("iamgate.resource", resource)));
        json!({
            "traceId": format!("{:032x}", self.parent.trace),
            "spanId": format!("{:016x}", random_u64().max(1)),
            "parentSpanId": format!("{:016x}", self.parent.span),
            "name": "envoy.service.auth.v3.Authorization/Check",
            "kind": SERVER,
            "startTimeUnixNano": self.end.saturating_sub(self.elapsed).as_nanos().to_string(),
            "endTimeUnixNano": self.end.as_nanos().to_string(),
            "attributes": attributes,
        })
    }
}

fn text(key: &str, value: &str) -> Value {
    json!({"key": key, "value": {"stringValue": value}})
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_parent_is_joined() {
        let (trace, span) = (format!("{:032x}", 0xab), format!("{:016x}", 0xcd));
        let parent = |is_sampled| Some(TraceParent { trace: 0xab, span: 0xcd, is_sampled });
        assert_eq!(TraceParent::parse(&format!("00-{trace}-{span}-01")), parent(true));
        assert_eq!(TraceParent::parse(&format!("00-{trace}-{span}-02")), parent(false));
        for header in [
            format!("ff-{trace}-{span}-01"),
            format!("00-{:032}-{span}-01", 0),
            format!("00-{trace}-{span}-+1"),
            format!("00-{trace}-{span}"),
            format!("00-{span}-{span}-01"),
        ] {
            assert_eq!(TraceParent::parse(&header), None, "{header}");
        }
    }
}
