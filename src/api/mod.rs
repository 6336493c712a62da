//! The management API: Google's `IAMPolicy`, just-in-time grants and `Check`, as gRPC and REST on one port.

#[path = "../telemetry/audit.rs"]
mod audit;
#[path = "../gate/session.rs"]
mod call;
mod change;
mod decisions;
mod document;
mod grants;
mod grpc;
mod json;
#[path = "../grants/ledger.rs"]
mod ledger;
mod policies;
#[path = "../store/directory/replace.rs"]
mod replace;
mod rest;
mod transaction;
#[path = "../policy/yaml_writer.rs"]
mod yaml;

#[allow(clippy::all, clippy::allow_attributes_without_reason, unreachable_pub, reason = "generated from proto/")]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/api.rs"));
}

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use clap::builder::BoolishValueParser;
use http::header::CONTENT_TYPE;
use http::{Request, Response};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use tokio::sync::Semaphore;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower_service::Service;

use super::listener::Address;
use super::state::State;
use audit::{AuditLog, Entry};
use call::Call;
pub(super) use call::{Credentials, Session};
use ledger::Sweeper;

const MAX_REQUEST_BYTES: usize = 4 << 20;
const MAX_LOGGED_PATH_CHARS: usize = 200;
const MAX_CONCURRENT_READS: usize = 8;
/// gRPC clients drop a status whose trailers pass 8 KiB.
const MAX_MESSAGE_BYTES: usize = 1500;

#[derive(clap::Args)]
#[group(id = "api-options")]
pub(super) struct Options {
    /// Where to serve the IAM API and grants, as gRPC and REST. This server then writes to the policy's directory
    #[arg(id = "api", long = "api", env = "IAMGATE_API", value_name = "ADDRESS", help_heading = "API")]
    pub address: Option<Address>,

    /// Serve the API off loopback without TLS, because a mesh encrypts it
    #[arg(long, env = "IAMGATE_API_ALLOW_PLAINTEXT", value_parser = BoolishValueParser::new(), help_heading = "API")]
    api_allow_plaintext: bool,

    /// Append a JSON line for each change and refusal to this file [default: the server's log]
    #[arg(long, env = "IAMGATE_AUDIT_LOG", value_name = "FILE", help_heading = "API")]
    audit_log: Option<PathBuf>,
}

struct Api {
    state: Arc<State>,
    audit: Arc<AuditLog>,
    /// Calls wait here, and not on a thread each.
    readers: Arc<Semaphore>,
    writer: Arc<Semaphore>,
}

/// One RPC, whichever protocol carries it.
trait Operation: Send + 'static {
    const NAME: &str;
    const WRITES: bool = false;
    type Reply: Send + 'static;

    /// May block.
    fn run(self, call: &mut Call<'_>) -> Result<Self::Reply, Status>;
}

/// Called on the control runtime before the server turns ready.
pub(super) fn start(options: &Options, state: &Arc<State>) -> Result<(), String> {
    let Some(address) = &options.address else { return Ok(()) };
    let audit = Arc::new(AuditLog::open(options.audit_log.clone(), &state.metrics)?);
    let listener = state.bind_for_tokens("api", address, options.api_allow_plaintext)?;
    let sweeper = Sweeper::new(Arc::clone(&audit));
    state.policy.before_edit.get_or_init(|| Box::new(move |live| sweeper.sweep(&live.snapshot)));
    let api = Arc::new(Api {
        state: Arc::clone(state),
        audit,
        readers: Arc::new(Semaphore::new(MAX_CONCURRENT_READS)),
        writer: Arc::new(Semaphore::new(1)),
    });
    let routes = grpc::routes(&api).map_err(|error| format!("cannot describe the API: {error}"))?;
    listener.serve_http(move |request| Arc::clone(&api).respond(routes.clone(), request));
    Ok(())
}

impl Api {
    async fn respond(self: Arc<Self>, mut routes: Routes, mut request: Request<Incoming>) -> Response<Body> {
        let content_type = request.headers().get(CONTENT_TYPE);
        let is_grpc = content_type.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
        if !(is_grpc && grpc::is_reflection(request.uri().path())) {
            let peer = request.extensions().get::<SocketAddr>().map(|peer| peer.ip().to_canonical());
            let credentials = Credentials { headers: request.headers().clone(), peer };
            let session = credentials.authenticate(self.state.policy.get()).await;
            let token = session.as_ref().ok().map(|session| Arc::clone(&session.token));
            match session.and_then(Session::unless_suspended) {
                Ok(session) => request.extensions_mut().insert((credentials, session)),
                Err(status) => {
                    let suspended = token.as_ref().and_then(|token| token.caller.name());
                    let entry =
                        Entry::new(request.uri().path().chars().take(MAX_LOGGED_PATH_CHARS).collect(), suspended, peer);
                    // Read and not kept: a client that is still sending would see a reset instead of the refusal.
                    let mut body = Limited::new(request.into_body(), MAX_REQUEST_BYTES);
                    while let Some(Ok(_)) = body.frame().await {}
                    let refusal = status.clone();
                    let _ = self.in_turn(false, move |api| api.audit.refused(entry, &refusal)).await;
                    return if is_grpc { status.into_http() } else { rest::failure(&status) };
                }
            };
        }
        if is_grpc {
            routes.call(request).await.unwrap_or_else(|never| match never {})
        } else {
            self.rest(request).await
        }
    }

    /// Runs an operation for the caller that [`Self::respond`] verified, and audits its refusal.
    async fn perform<O: Operation>(
        self: &Arc<Self>,
        mut extensions: http::Extensions,
        operation: Result<O, Status>,
    ) -> Result<O::Reply, Status> {
        let (credentials, session) =
            extensions.remove().ok_or_else(|| Status::unauthenticated("nobody is signed in"))?;
        self.in_turn(O::WRITES, move |api| {
            let mut call = Call::new(api, O::NAME, credentials, session);
            operation.and_then(|operation| operation.run(&mut call)).map_err(|status| {
                let status = Status::new(status.code(), clip(status.message()));
                api.audit.refused(call.entry, &status);
                status
            })
        })
        .await?
    }

    /// Once `work` has begun it runs to its end, even if the client goes away.
    async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        writes: bool,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let turn = Arc::clone(if writes { &self.writer } else { &self.readers }).acquire_owned().await;
        let (api, holds_up_shutdown) = (Arc::clone(self), self.state.drain.subscribe());
        let finished = tokio::task::spawn_blocking(move || {
            let _held = (turn, holds_up_shutdown);
            work(&api)
        });
        finished.await.map_err(|_| Status::internal("the call met a bug in iamgate; see its log"))
    }
}

/// Bounds text that a caller chose, before it is repeated in a message or a log.
fn clip(text: &str) -> String {
    let kept = &text[..text.floor_char_boundary(MAX_MESSAGE_BYTES)];
    if kept.len() < text.len() { format!("{kept}…") } else { kept.to_owned() }
}
