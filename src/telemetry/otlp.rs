//! Sends spans to a collector: OpenTelemetry's batch processor and OTLP exporter, over our HTTP client.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, Uri};
use opentelemetry::Key;
use opentelemetry_http::HttpError;
use opentelemetry_otlp::{Protocol, RetryPolicy, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::resource::{EnvResourceDetector, ResourceDetector};
use opentelemetry_sdk::trace::{BatchConfigBuilder, BatchSpanProcessor, SpanData, SpanExporter, SpanProcessor};
use prometheus_client::metrics::counter::Counter;
use tokio::runtime::Handle;

use crate::net::HttpClient;

const DEFAULT_QUEUE_SIZE: usize = 16_384;
const DEFAULT_BATCH_SIZE: usize = 1024;
const DEFAULT_DELAY_MILLIS: usize = 500;
/// For each `OTEL_BSP_*` number. The processor allocates its whole queue at once.
const MAX_BATCH_SETTING: usize = 1_000_000;
const EXPECTED_URL: &str = "expected an http or https URL";

/// The spans that wait for the collector. A thread of the processor sends them in batches.
pub(super) struct SpanQueue {
    processor: BatchSpanProcessor,
    capacity: usize,
    counts: Arc<Counts>,
}

/// The processor does not tell what it drops, so we count the queue ourselves and never let it overflow.
#[derive(Debug)]
struct Counts {
    queued: AtomicUsize,
    lost: Counter,
}

/// The OTLP exporter, keeping `Counts` up to date.
#[derive(Debug)]
struct CountingExporter {
    otlp: opentelemetry_otlp::SpanExporter,
    counts: Arc<Counts>,
}

/// Our HTTP client as the exporter's. It logs the first failure of a series, whose cause the exporter would hide.
struct Transport {
    client: Arc<HttpClient>,
    /// The processor's thread has no runtime of its own.
    runtime: Handle,
    is_failing: AtomicBool,
}

impl SpanQueue {
    /// `None` if no collector is named, or tracing is turned off. An error quotes no URL or header.
    pub(super) fn start(
        flag: Option<Uri>,
        client: &Arc<HttpClient>,
        runtime: Handle,
        lost: Counter,
    ) -> Result<Option<Self>, String> {
        let is_set_to = |name, value| variable(name).is_some_and(|found| found.eq_ignore_ascii_case(value));
        if is_set_to("OTEL_SDK_DISABLED", "true") || is_set_to("OTEL_TRACES_EXPORTER", "none") {
            return Ok(None);
        }
        let has_flag = flag.is_some();
        let Some(endpoint) = flag.map(Ok).or_else(endpoint_from_env).transpose()? else { return Ok(None) };
        let protocol =
            variable("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL").or_else(|| variable("OTEL_EXPORTER_OTLP_PROTOCOL"));
        let protocol = match protocol.map(|name| name.to_ascii_lowercase()).as_deref() {
            Some("http/protobuf") => Protocol::HttpBinary,
            Some("http/json") | None => Protocol::HttpJson,
            // The flag names an HTTP collector, whatever the variables say of another one.
            Some(_) if has_flag => Protocol::HttpJson,
            Some(other) => return Err(format!("the OTLP protocol is {other:?}; expected http/json or http/protobuf")),
        };
        let otlp = opentelemetry_otlp::SpanExporter::builder()
            .with_http()
            .with_http_client(Transport { client: Arc::clone(client), runtime, is_failing: AtomicBool::new(false) })
            .with_endpoint(endpoint.to_string())
            .with_protocol(protocol)
            .with_retry_policy(RetryPolicy::disabled())
            .build()
            .map_err(|error| error.to_string())?;

        let capacity = batch_setting("OTEL_BSP_MAX_QUEUE_SIZE", DEFAULT_QUEUE_SIZE);
        let delay = batch_setting("OTEL_BSP_SCHEDULE_DELAY", DEFAULT_DELAY_MILLIS);
        let batches = BatchConfigBuilder::default()
            .with_max_queue_size(capacity)
            .with_max_export_batch_size(batch_setting("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", DEFAULT_BATCH_SIZE))
            .with_scheduled_delay(Duration::from_millis(delay as u64));
        let counts = Arc::new(Counts { queued: AtomicUsize::new(0), lost });
        let mut exporter = CountingExporter { otlp, counts: Arc::clone(&counts) };
        exporter.otlp.set_resource(&resource());
        Ok(Some(Self { processor: BatchSpanProcessor::new(exporter, batches.build()), capacity, counts }))
    }

    /// Never waits: a span that does not fit is counted as lost.
    pub(super) fn push(&self, span: SpanData) {
        if self.counts.queued.fetch_add(1, Ordering::AcqRel) < self.capacity {
            self.processor.on_end(span);
        } else {
            self.counts.queued.fetch_sub(1, Ordering::AcqRel);
            self.counts.lost.inc();
        }
    }

    /// Blocks while the last spans are sent.
    pub(super) fn shut_down(&self) {
        let _ = self.processor.shutdown();
    }
}

impl SpanExporter for CountingExporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let count = batch.len();
        self.counts.queued.fetch_sub(count, Ordering::AcqRel);
        let result = self.otlp.export(batch).await;
        if result.is_err() {
            self.counts.lost.inc_by(count as u64);
        }
        result
    }
}

#[tonic::async_trait]
impl opentelemetry_http::HttpClient for Transport {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        // The rest of the URL may hold a secret.
        let host = request.uri().host().unwrap_or_default().to_owned();
        let client = Arc::clone(&self.client);
        let result = self.runtime.spawn(async move { client.fetch(Ok(request.map(Vec::from))).await }).await?;
        let was_failing = self.is_failing.swap(result.is_err(), Ordering::Relaxed);
        if let (Err(error), false) = (&result, was_failing) {
            tracing::warn!(host, error, "cannot send spans");
        }
        Ok(Response::new(result?))
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Transport").finish_non_exhaustive()
    }
}

/// Parses `--otlp-endpoint`. A URL without a path gets OTLP's path for traces.
pub(crate) fn traces_url(text: &str) -> Result<Uri, &'static str> {
    let uri = http_url(text)?;
    if (uri.path(), uri.query()) == ("/", None) { below_base_url(text) } else { Ok(uri) }
}

fn below_base_url(base: &str) -> Result<Uri, &'static str> {
    http_url(&format!("{}/v1/traces", base.trim_end_matches('/')))
}

fn http_url(text: &str) -> Result<Uri, &'static str> {
    text.parse().ok().filter(|uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https"))).ok_or(EXPECTED_URL)
}

/// The exporter could read these itself, but it would fall back to localhost, and quote a bad URL in its error.
fn endpoint_from_env() -> Option<Result<Uri, String>> {
    let read = |name, parse: fn(&str) -> Result<Uri, &'static str>| {
        variable(name).map(|text| parse(&text).map_err(|error| format!("{name}: {error}")))
    };
    read("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", http_url).or_else(|| read("OTEL_EXPORTER_OTLP_ENDPOINT", below_base_url))
}

/// What the variables say of this service, which is `iamgate` unless they name it.
fn resource() -> Resource {
    let named_by_attribute = || Some(EnvResourceDetector::new().detect().get(&Key::new("service.name"))?.to_string());
    let name = variable("OTEL_SERVICE_NAME").or_else(named_by_attribute).unwrap_or_else(|| "iamgate".to_owned());
    Resource::builder().with_service_name(name).build()
}

fn batch_setting(name: &str, default: usize) -> usize {
    let Some(text) = variable(name) else { return default };
    text.parse().ok().filter(|number| (1..=MAX_BATCH_SETTING).contains(number)).unwrap_or_else(|| {
        tracing::warn!("ignoring {name}: expected a number from 1 to {MAX_BATCH_SETTING}");
        default
    })
}

/// OpenTelemetry takes an empty variable as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
}
