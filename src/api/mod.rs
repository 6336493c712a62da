//! The management API: Google's `IAMPolicy`, just-in-time grants and `Check`, as gRPC and REST on one port.

mod change;
mod decisions;
mod document;
mod grants;
mod grpc;
mod json;
mod policies;
mod projects;
mod rest;
mod status;

#[allow(clippy::all, clippy::allow_attributes_without_reason, unreachable_pub, reason = "generated from proto/")]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/api.rs"));
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.bin"));
}

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use clap::builder::BoolishValueParser;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http_body_util::{BodyExt, Limited};
use tokio::sync::{Semaphore, watch};
use tonic::Status;
use tower_service::Service;

use crate::gate::{Credentials, LivePolicy, Session, SessionError};
use crate::grants::{Grants, Webhook};
use crate::net::{Address, Listeners};
use crate::store::Reloadable;
use crate::system::{jitter, now};
use crate::telemetry::Metrics;
use crate::telemetry::audit::{AuditLog, Entry};
use crate::text::clip;
pub(crate) use rest::GrantAction;

const MAX_REQUEST_BYTES: usize = 4 << 20;
const MAX_LOGGED_PATH_CHARS: usize = 200;
const MAX_WRITE_ATTEMPTS: u32 = 25;
const RETRY_STEP: Duration = Duration::from_millis(10);
const MAX_CONCURRENT_READS: usize = 8;
/// The limit on a status message or a logged field. gRPC clients drop a status whose trailers pass 8 KiB.
const MAX_MESSAGE_BYTES: usize = 1500;

#[derive(clap::Args)]
#[group(id = "api-options")]
pub(crate) struct Options {
    /// Where to serve the IAM API and grants, as gRPC and REST. This server then writes to the policy's store
    #[arg(id = "api", long = "api", env = "IAMGATE_API", value_name = "ADDRESS", help_heading = "API")]
    pub address: Option<Address>,

    /// Serve the API off loopback without TLS, because a mesh encrypts it
    #[arg(long, env = "IAMGATE_API_ALLOW_PLAINTEXT", value_parser = BoolishValueParser::new(), help_heading = "API")]
    api_allow_plaintext: bool,

    /// Append a JSON line for each change and refusal to this file [default: the server's log]
    #[arg(long, env = "IAMGATE_AUDIT_LOG", value_name = "FILE", help_heading = "API")]
    audit_log: Option<PathBuf>,

    /// A file with a URL, such as Slack's incoming webhook, that is told of each request, approval and revocation
    #[arg(long, env = "IAMGATE_GRANT_WEBHOOK_FILE", value_name = "FILE", requires = "api", help_heading = "API")]
    pub grant_webhook_file: Option<PathBuf>,
}

/// The running API. The console changes grants through it too.
pub(crate) struct Api {
    policy: Arc<Reloadable<LivePolicy>>,
    grants: Grants,
    /// The shutdown signal. A running call holds a receiver, so that shutdown waits for it.
    drain: watch::Sender<bool>,
    audit: Arc<AuditLog>,
    /// Permits to run, so that a waiting call does not occupy a thread.
    readers: Arc<Semaphore>,
    writer: Arc<Semaphore>,
}

/// One call, by a verified caller.
struct Call<'a> {
    api: &'a Api,
    /// The caller's session, on the snapshot that was serving when the call came.
    session: Session,
    /// The call's entry in the audit log.
    entry: Entry,
}

/// One RPC, whichever protocol carries it.
trait Operation: Clone + Send + 'static {
    const NAME: &str;
    const WRITES: bool = false;
    type Reply: Send + 'static;

    /// Runs the operation. May block.
    fn run(self, call: &mut Call<'_>) -> Result<Self::Reply, Status>;
}

/// Starts the API if it has an address. Called on the control runtime before the server turns ready.
pub(crate) fn start(
    options: &Options,
    listeners: &Listeners,
    policy: &Arc<Reloadable<LivePolicy>>,
    metrics: &Metrics,
    webhook: Option<Arc<Webhook>>,
) -> Result<Option<Arc<Api>>, String> {
    let Some(address) = &options.address else { return Ok(None) };
    let audit = Arc::new(AuditLog::open(options.audit_log.clone(), metrics)?);
    let listener = listeners.bind_for_tokens("api", address, options.api_allow_plaintext)?;
    let api = Arc::new(Api {
        policy: Arc::clone(policy),
        grants: Grants::new(Arc::clone(policy), Arc::clone(&audit), webhook),
        drain: listeners.drain.clone(),
        audit,
        readers: Arc::new(Semaphore::new(MAX_CONCURRENT_READS)),
        writer: Arc::new(Semaphore::new(1)),
    });
    let grpc = grpc::routes(&api).map_err(|error| format!("cannot describe the API: {error}"))?.into_axum_router();
    let rest = rest::router().with_state(Arc::clone(&api));
    let by_protocol = move |request: Request| match is_grpc(&request) {
        true => { grpc }.call(grpc::as_iam_policy_call(request)),
        false => { rest }.call(request),
    };
    listener.serve_http(Router::new().fallback(by_protocol).layer(from_fn_with_state(Arc::clone(&api), authenticate)));
    Ok(Some(api))
}

fn is_grpc(request: &Request) -> bool {
    request.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

/// Middleware that adds the caller's [`Session`] to a request before it is routed, or refuses and audits it.
async fn authenticate(State(api): State<Arc<Api>>, request: Request, next: Next) -> Response {
    let is_grpc = is_grpc(&request);
    if is_grpc && grpc::is_reflection(request.uri().path()) {
        return next.run(request).await;
    }
    let (mut head, body) = request.into_parts();
    let status = match Session::open(Credentials::of(&head), api.policy.get()).await {
        Ok(session) => {
            head.extensions.insert(session);
            return next.run(Request::from_parts(head, body)).await;
        }
        Err(error) => api.refuse_caller(&head, body, error).await,
    };
    if is_grpc { status.into_http() } else { rest::error_response(&status) }
}

impl Api {
    /// Audits a call whose caller was not accepted, and gives its status.
    async fn refuse_caller(self: &Arc<Self>, head: &Parts, body: Body, error: SessionError) -> Status {
        let principal = if let SessionError::Suspended(name) = &error { Some(name.as_str()) } else { None };
        let path = head.uri.path().chars().take(MAX_LOGGED_PATH_CHARS).collect();
        let entry = Entry::new(path, principal, Credentials::of(head).peer);
        // Read and not kept: a client that is still sending would see a reset instead of the refusal.
        let mut body = Limited::new(body, MAX_REQUEST_BYTES);
        while let Some(Ok(_)) = body.frame().await {}
        let status = Status::from(error);
        let refusal = status.clone();
        let _ = self.run_blocking(false, move |api| api.audit_refusal(entry, &refusal)).await;
        status
    }

    /// Runs an operation for the caller that [`authenticate`] verified, and audits its refusal.
    async fn execute<O: Operation>(
        self: &Arc<Self>,
        mut extensions: http::Extensions,
        operation: Result<O, Status>,
    ) -> Result<O::Reply, Status> {
        let mut session: Session = extensions.remove().ok_or(SessionError::NoToken)?;
        self.run_blocking(O::WRITES, move |api| {
            let mut attempts = 0;
            loop {
                attempts += 1;
                session.time = now();
                let mut entry = Entry::new(O::NAME.to_owned(), session.caller().name(), session.origin);
                if session.is_from_console() {
                    entry.note("via", "console");
                }
                let mut call = Call { api, session: session.clone(), entry };
                let failure = match operation.clone().and_then(|operation| operation.run(&mut call)) {
                    Ok(reply) => return Ok(reply),
                    Err(failure) => failure,
                };
                let status = Status::new(failure.code(), clip(failure.message(), MAX_MESSAGE_BYTES));
                // Also before another attempt: the log may already say that this one changes something.
                api.audit_refusal(call.entry, &status);
                if !status::is_outdated(&failure) || attempts == MAX_WRITE_ATTEMPTS {
                    return Err(status);
                }
                std::thread::sleep(jitter(attempts * RETRY_STEP));
            }
        })
        .await?
    }

    fn audit_refusal(&self, entry: Entry, status: &Status) {
        self.audit.refused(entry, rest::code_name(status.code()), status.message());
    }

    /// Runs `work` on a blocking thread. Once begun it runs to its end, even if the client goes away.
    async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        writes: bool,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let permit = Arc::clone(if writes { &self.writer } else { &self.readers }).acquire_owned().await;
        let (api, shutdown_guard) = (Arc::clone(self), self.drain.subscribe());
        let finished = tokio::task::spawn_blocking(move || {
            let _held = (permit, shutdown_guard);
            work(&api)
        });
        finished.await.map_err(|_| Status::internal("the call met a bug in iamgate; see its log"))
    }
}
