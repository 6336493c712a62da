//! Prometheus metrics. No label takes its value from a request.

use std::sync::Arc;
use std::time::Duration;

use prometheus_client::encoding::{prometheus_text, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use crate::engine::Reason;
use crate::gate::{Change, Gate, Outcome};
use crate::identity::{KeyFetcher, TokenFailure};
use crate::store::Reload;

const DURATION_BUCKETS: [f64; 14] =
    [2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 0.01, 0.1, 1.0, 2.5];

type Label = [(&'static str, &'static str); 1];

/// Plain counters, so that a check looks nothing up under a lock. They get their names when they are scraped.
pub(crate) struct Metrics {
    decisions: Vec<(Reason, Counter)>,
    token_failures: Vec<(TokenFailure, Counter)>,
    duration: Histogram,
    pub shadow_gains: Counter,
    pub shadow_losses: Counter,
    pub ended_connections: Counter,
    pub lost_lines: Counter,
    pub lost_log_lines: Counter,
    pub lost_spans: Counter,
    pub lost_webhook_messages: Counter,
    pub audit_failures: Counter,
    pub skipped_refusals: Counter,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        Self {
            decisions: Reason::ALL.into_iter().map(|reason| (reason, Counter::default())).collect(),
            token_failures: TokenFailure::ALL.into_iter().map(|cause| (cause, Counter::default())).collect(),
            duration: Histogram::new(DURATION_BUCKETS),
            shadow_gains: Counter::default(),
            shadow_losses: Counter::default(),
            ended_connections: Counter::default(),
            lost_lines: Counter::default(),
            lost_log_lines: Counter::default(),
            lost_spans: Counter::default(),
            lost_webhook_messages: Counter::default(),
            audit_failures: Counter::default(),
            skipped_refusals: Counter::default(),
        }
    }

    pub(crate) fn count_check(&self, outcome: &Outcome<'_>, elapsed: Duration) {
        count(&self.decisions, outcome.verdict.decision.reason);
        if let Some(rejection) = &outcome.verdict.rejection {
            count(&self.token_failures, rejection.cause);
        }
        self.duration.observe(elapsed.as_secs_f64());
        match outcome.shadow.as_ref().and_then(|shadow| shadow.change) {
            Some(Change::Gains) => self.shadow_gains.inc(),
            Some(Change::Loses) => self.shadow_losses.inc(),
            None => return,
        };
    }
}

/// The text formats that a scraper may ask for.
#[derive(Clone, Copy)]
pub(crate) enum Format {
    OpenMetrics,
    Prometheus,
}

impl Format {
    /// OpenMetrics if an `Accept` header ranks it no lower than plain text. Every scraper reads the other.
    pub(crate) fn accepted(accept: &str) -> Self {
        let weight = |wanted: &str| {
            let ranges = accept.split(',').map(|range| range.split(';').map(str::trim));
            let weights = ranges.filter_map(|mut parts| {
                parts.next().filter(|kind| kind.eq_ignore_ascii_case(wanted))?;
                Some(parts.find_map(|part| part.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0))
            });
            weights.fold(0.0, f32::max)
        };
        let open_metrics = weight("application/openmetrics-text");
        if open_metrics > 0.0 && open_metrics >= weight("text/plain") { Self::OpenMetrics } else { Self::Prometheus }
    }

    pub(crate) fn content_type(self) -> &'static str {
        match self {
            Self::OpenMetrics => "application/openmetrics-text; version=1.0.0; charset=utf-8",
            Self::Prometheus => prometheus_text::CONTENT_TYPE,
        }
    }
}

/// Everything that the server counts.
pub(crate) fn render(
    metrics: &Metrics,
    gate: &Gate,
    fetcher: &KeyFetcher,
    files: &[Arc<dyn Reload>],
    format: Format,
) -> String {
    let live = gate.policy.get();
    let mut registry = Registry::with_prefix("iamgate");
    let decisions = metrics.decisions.iter().map(|(reason, counter)| (reason.as_str(), counter));
    registry.register("decisions", "Checks answered", labelled("reason", decisions));
    registry.register("check_duration_seconds", "From a check's arrival to its answer", metrics.duration.clone());
    let failures = metrics.token_failures.iter().map(|(cause, counter)| (cause.as_str(), counter));
    registry.register("token_failures", "Tokens that were refused", labelled("cause", failures));
    registry.register("token_verifications", "Tokens that were not in the cache", fetcher.verifications.clone());
    let fetches = [("success", &fetcher.successes), ("failure", &fetcher.failures)];
    registry.register("key_fetches", "Fetches of an issuer's keys", labelled("result", fetches));
    let sign_ins = [("success", &gate.sign_in.successes), ("failure", &gate.sign_in.failures)];
    registry.register("sign_ins", "Sign-ins that ended in a session or a page", labelled("result", sign_ins));
    let reloads = [("success", &gate.policy.successes), ("failure", &gate.policy.failures)];
    registry.register("reloads", "Loads of the policy after the first", labelled("result", reloads));
    let changes = [("gains", &metrics.shadow_gains), ("loses", &metrics.shadow_losses)];
    registry.register(
        "shadow_disagreements",
        "Checks that the shadow policy judges otherwise",
        labelled("change", changes),
    );
    registry.register(
        "watched_connections",
        "Open tunnels and WebSockets",
        ConstGauge::new(gate.watcher.count() as i64),
    );
    registry.register("ended_connections", "Connections closed for loss of access", metrics.ended_connections.clone());
    registry.register("decision_log_lost", "Lines that could not be written", metrics.lost_lines.clone());
    registry.register("log_lost", "Lines of the server's log that were dropped", metrics.lost_log_lines.clone());
    registry.register(
        "audit_log_failures",
        "Audit lines that were not written in time",
        metrics.audit_failures.clone(),
    );
    registry.register("audit_log_skipped", "Refusals past the audit log's rate", metrics.skipped_refusals.clone());
    registry.register("spans_lost", "Spans that could not be sent", metrics.lost_spans.clone());
    registry.register(
        "grant_webhook_lost",
        "Messages that the grant webhook did not take",
        metrics.lost_webhook_messages.clone(),
    );

    let stale = Family::<Label, Gauge>::default();
    for subject in files {
        stale.get_or_create(&[("subject", subject.name())]).set(subject.status().is_stale().into());
    }
    registry.register("stale", "1 while what serves is older than its files", stale);
    registry.register("policy", "The policy that serves", Info::new([("version", live.snapshot.version().to_owned())]));

    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = match format {
        Format::OpenMetrics => text::encode(&mut text, &registry),
        Format::Prometheus => prometheus_text::encode(&mut text, &registry),
    };
    text
}

fn count<K: PartialEq>(counters: &[(K, Counter)], key: K) {
    if let Some((_, counter)) = counters.iter().find(|(known, _)| *known == key) {
        counter.inc();
    }
}

fn labelled<'a>(
    label: &'static str,
    counters: impl IntoIterator<Item = (&'static str, &'a Counter)>,
) -> Family<Label, Counter> {
    let family = Family::<Label, Counter>::default();
    for (value, counter) in counters {
        family.get_or_create(&[(label, value)]).inc_by(counter.get());
    }
    family
}
