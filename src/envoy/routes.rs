//! The services on the listener that Envoy calls: ext_authz, ext_proc, gRPC health and reflection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use envoy_types::pb::envoy::service::auth::v3::authorization_server::AuthorizationServer;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::ExternalProcessorServer;
use futures_util::{StreamExt, stream};
use http::{HeaderName, Request, Response};
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::Incoming;
use tokio::sync::Semaphore;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};
use tower_service::Service;

use super::{Authorizer, Processor, limits};
use crate::net::{Drain, Listener};
use crate::request::Malformed;

const CHECK_PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
const GRPC_ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");
/// Describes ext_authz for reflection, since envoy-types ships no descriptors.
const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/envoy.bin"));
/// A request for health or reflection holds one name.
const MAX_OTHER_REQUEST_BYTES: usize = 4096;
/// How long after the drain began a stream that never ends by itself, such as a health watch, is cut off.
const STREAM_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Services {
    authorization: AuthorizationServer<Authorizer>,
    others: Routes,
}

struct Connection {
    authorization: AuthorizationServer<Authorizer>,
    others: Routes,
    /// The bytes that its unanswered checks may still take.
    budget: Semaphore,
    drain: Drain,
}

impl Services {
    pub(crate) fn new(
        authorizer: Authorizer,
        processor: Processor,
        health: &HealthReporter,
    ) -> Result<Self, tonic_reflection::server::Error> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let health = HealthServer::new(HealthService::from_health_reporter(health.clone()));
        Ok(Self {
            // `limits` has bounded the message by then.
            authorization: AuthorizationServer::new(authorizer).max_decoding_message_size(usize::MAX),
            others: Routes::new(health.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
                .add_service(reflection().build_v1()?.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
                .add_service(reflection().build_v1alpha()?.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
                .add_service(ExternalProcessorServer::new(processor))
                .prepare(),
        })
    }

    pub(crate) async fn serve(self, listener: Listener) {
        let connect = move |drain| {
            let Self { authorization, others } = self.clone();
            Connection { authorization, others, budget: Semaphore::new(limits::MAX_CONNECTION_BYTES), drain }
        };
        listener.serve_grpc(connect, Connection::route).await;
    }
}

impl Connection {
    async fn route(self: Arc<Self>, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        if request.uri().path() == CHECK_PATH {
            let Ok(response) = self.check(request).await;
            let response = encode_now(response).await;
            // Sending the answers in a row, after the checks that wait, keeps h2's code in the processor's caches.
            requeue().await;
            return Ok(response);
        }
        Box::pin(self.call_other(request)).await
    }

    async fn call_other(&self, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        let (mut others, mut drain) = (self.others.clone(), self.drain.clone());
        let cut_off = async move {
            drain.begun().await;
            tokio::time::sleep(STREAM_GRACE).await;
        };
        Ok(others.call(request).await?.map(|body| match hyper::body::Body::is_end_stream(&body) {
            true => body,
            false => Body::new(StreamBody::new(BodyStream::new(body).take_until(cut_off))),
        }))
    }

    /// A message that cannot be read is replaced by an empty one with the cause attached, which the service denies.
    async fn check(&self, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        let (mut head, body) = request.into_parts();
        // A client may announce compression and not use it. `limits` refuses a message that does.
        head.headers.remove(GRPC_ENCODING);
        let problem = match limits::receive(body, &self.budget).await {
            Ok((message, _share)) => {
                let response = self.authorization.clone().call(Request::from_parts(head, Full::new(message))).await?;
                // Only an error has its status among the headers, and only decoding fails.
                if !response.headers().contains_key(Status::GRPC_STATUS) {
                    return Ok(response);
                }
                Malformed("the check is not a valid CheckRequest, or has text that is not UTF-8")
            }
            Err(problem) => problem,
        };
        let mut empty = Request::new(Full::new(Bytes::from_static(&[0; limits::PREFIX_BYTES])));
        *empty.uri_mut() = http::Uri::from_static(CHECK_PATH);
        empty.extensions_mut().insert(problem);
        self.authorization.clone().call(empty).await
    }
}

/// Copies the message out of the 8 KiB that tonic encodes it in, so that the next check reuses that memory.
async fn encode_now(response: Response<Body>) -> Response<Body> {
    let (head, mut body) = response.into_parts();
    let mut frames = Vec::with_capacity(2);
    while let Some(frame) = body.frame().await {
        frames.push(frame.map(|frame| frame.map_data(|message| Bytes::copy_from_slice(&message))));
    }
    Response::from_parts(head, Body::new(StreamBody::new(stream::iter(frames))))
}

/// Goes behind the tasks that are ready. tokio's `yield_now` would also wait for the sockets to be polled.
async fn requeue() {
    let mut has_waited = false;
    let wait = poll_fn(|context| {
        if mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    });
    wait.await;
}
