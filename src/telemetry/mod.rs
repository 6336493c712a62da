//! What the server tells of itself: its log, the decision log, the audit log, metrics and traces.

pub(crate) mod audit;
mod json_line;
pub(crate) mod log;
mod log_writer;
pub(crate) mod metrics;
mod otlp;
mod record;
pub(crate) mod traces;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Instant;

pub(crate) use log_writer::{Destination, LogWriter};
pub(crate) use metrics::Metrics;
pub(crate) use otlp::traces_url;
pub(crate) use record::Record;
pub(crate) use traces::Traces;

use crate::gate::{Outcome, Refusal};

type Observer = Box<dyn Fn(Record<'_>) + Send + Sync>;

/// Everything that takes note of a check. None of it makes the check wait.
pub(crate) struct Telemetry {
    pub metrics: Metrics,
    pub decision_log: Option<LogWriter>,
    pub traces: Option<Traces>,
    /// Gets each check's record on the thread that answers it, so it must be quick.
    pub observer: OnceLock<Observer>,
    /// When the server's log last showed a disagreement of the shadow policy.
    last_disagreement_second: AtomicI64,
}

impl Telemetry {
    pub(crate) fn new(metrics: Metrics, decision_log: Option<LogWriter>, traces: Option<Traces>) -> Self {
        Self { metrics, decision_log, traces, observer: OnceLock::new(), last_disagreement_second: AtomicI64::new(0) }
    }

    /// `traceparent` is that of the proxy's call, if it has one.
    pub(crate) fn record(&self, outcome: &Outcome<'_>, status: u16, started: Instant, traceparent: Option<&str>) {
        // The server's log shows one disagreement a second at most. The decision log has them all.
        let second = outcome.time / 1000;
        let logs_disagreement = outcome.shadow.as_ref().is_some_and(|shadow| shadow.change.is_some())
            && self.last_disagreement_second.swap(second, Ordering::Relaxed) != second;
        if logs_disagreement || self.decision_log.is_some() || self.observer.get().is_some() {
            let record = Record::new(outcome, status);
            if logs_disagreement {
                tracing::warn!(decision = %serde_json::json!(record), "the shadow policy disagrees");
            }
            self.keep(record);
        }
        let elapsed = started.elapsed();
        if let Some(traces) = &self.traces {
            let parents = [traceparent, outcome.http().and_then(|http| http.header("traceparent"))];
            traces.add(parents.into_iter().flatten(), outcome, status, elapsed);
        }
        self.metrics.count_check(outcome, elapsed);
    }

    pub(crate) fn record_ended_connection(&self, request_id: &str, refusal: &Refusal) {
        self.metrics.ended_connections.inc();
        self.keep(Record::of_ended_connection(request_id, refusal));
    }

    /// Inlined, since a record is large to move.
    #[inline(always)]
    fn keep(&self, record: Record<'_>) {
        if let Some(log) = &self.decision_log {
            log.append(&record);
        }
        if let Some(observe) = self.observer.get() {
            observe(record);
        }
    }
}
