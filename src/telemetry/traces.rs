//! OpenTelemetry spans for the checks that Envoy traces.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::Uri;
use opentelemetry::trace::{SpanContext, SpanKind, Status, TraceFlags, TraceState};
use opentelemetry::{InstrumentationScope, KeyValue};
use opentelemetry_sdk::trace::{SpanData, SpanEvents, SpanLinks};
use prometheus_client::metrics::counter::Counter;

use super::otlp::SpanQueue;
use crate::gate::Outcome;
use crate::net::HttpClient;
use crate::system::random_u64;

/// Makes a span of each sampled check, and queues it for the collector.
pub(crate) struct Traces {
    queue: Arc<SpanQueue>,
    scope: InstrumentationScope,
}

/// A W3C `traceparent`.
#[derive(Clone, Copy, Debug, PartialEq)]
struct TraceParent {
    trace: u128,
    span: u64,
    is_sampled: bool,
}

impl Traces {
    /// `None` if neither `endpoint` nor the `OTEL_*` variables give a collector. Call it within the runtime that is to send.
    pub(crate) fn start(
        endpoint: Option<Uri>,
        client: &Arc<HttpClient>,
        lost: Counter,
    ) -> Result<Option<Self>, String> {
        let runtime = tokio::runtime::Handle::try_current().map_err(|error| error.to_string())?;
        // The variables are often set for a whole cluster, so one that we cannot follow does not stop the server.
        let queue = SpanQueue::start(endpoint, client, runtime, lost).unwrap_or_else(|error| {
            tracing::warn!(error, "no spans will be sent");
            None
        });
        let scope = InstrumentationScope::builder("iamgate").with_version(env!("CARGO_PKG_VERSION")).build();
        Ok(queue.map(|queue| Self { queue: Arc::new(queue), scope }))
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
        let mut attributes = vec![
            KeyValue::new("rpc.system", "grpc"),
            KeyValue::new("iamgate.allowed", status == 200),
            KeyValue::new("iamgate.status", i64::from(status)),
            KeyValue::new("iamgate.reason", outcome.verdict.decision.reason.as_str()),
            KeyValue::new("iamgate.request_id", outcome.request_id().to_owned()),
            KeyValue::new("iamgate.version", outcome.snapshot.version().to_owned()),
        ];
        let resource = outcome.verdict.resource_name();
        attributes.extend(resource.map(|name| KeyValue::new("iamgate.resource", name.to_owned())));
        let (id, end_time) = (random_u64().max(1).into(), SystemTime::now());
        self.queue.push(SpanData {
            span_context: SpanContext::new(parent.trace.into(), id, TraceFlags::SAMPLED, false, TraceState::NONE),
            parent_span_id: parent.span.into(),
            parent_span_is_remote: true,
            span_kind: SpanKind::Server,
            name: "envoy.service.auth.v3.Authorization/Check".into(),
            start_time: end_time.checked_sub(elapsed).unwrap_or(end_time),
            end_time,
            attributes,
            dropped_attributes_count: 0,
            events: SpanEvents::default(),
            links: SpanLinks::default(),
            status: Status::Unset,
            instrumentation_scope: self.scope.clone(),
        });
    }

    /// Sends the spans that still wait.
    pub(crate) async fn shut_down(&self) {
        let queue = Arc::clone(&self.queue);
        let _ = tokio::task::spawn_blocking(move || queue.shut_down()).await;
    }
}

impl TraceParent {
    fn parse(header: &str) -> Option<Self> {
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
