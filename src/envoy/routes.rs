//! The services on the listener that Envoy calls: ext_authz, ext_proc, gRPC health and reflection.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::ExternalProcessorServer;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyStream, Full, StreamBody};
use hyper::body::Incoming;
use tokio::sync::Semaphore;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};
use tower_service::Service;

use super::authorization::TRACEPARENT;
use super::{Authorizer, Processor, limits, unary};
use crate::net::{Drain, Listener, yield_to_batch};
use crate::request::Malformed;

const CHECK_PATH: &str = "/envoy.service.auth.v3.Authorization/Check";
/// Describes ext_authz for reflection, since envoy-types ships no descriptors.
const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/envoy.bin"));
/// A request for health or reflection holds one name.
const MAX_OTHER_REQUEST_BYTES: usize = 4096;
/// How long after the drain began a stream that never ends by itself, such as a health watch, is cut off.
const STREAM_GRACE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Services {
    authorizer: Arc<Authorizer>,
    others: Routes,
}

struct Connection {
    authorizer: Arc<Authorizer>,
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
            authorizer: Arc::new(authorizer),
            others: Routes::new(health.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
                .add_service(reflection().build_v1()?.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
                .add_service(reflection().build_v1alpha()?.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
                .add_service(ExternalProcessorServer::new(processor))
                .prepare(),
        })
    }

    pub(crate) async fn serve(self, listener: Listener) {
        let connect = move |drain| {
            let Self { authorizer, others } = self.clone();
            Connection { authorizer, others, budget: Semaphore::new(limits::MAX_CONNECTION_BYTES), drain }
        };
        listener.serve_grpc(connect, Connection::route).await;
    }
}

impl Connection {
    fn route(self: Arc<Self>, request: Request<Incoming>) -> BoxFuture<'static, Result<Response<Body>, Infallible>> {
        if request.uri().path() != CHECK_PATH {
            return Box::pin(async move { self.call_other(request).await });
        }
        // Only this header is passed on. tonic would refuse a client that announces compression and does not use it.
        let traces = self.authorizer.telemetry.traces.as_ref();
        let traceparent = traces.and_then(|_| request.headers().get(TRACEPARENT).cloned());
        let body = request.into_body();
        Box::pin(async move {
            let response = self.check(traceparent, body).await;
            // Sending the answers in a row keeps h2's code in the processor's caches.
            yield_to_batch().await;
            Ok(response)
        })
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
    async fn check(&self, traceparent: Option<HeaderValue>, body: Incoming) -> Response<Body> {
        let problem = match limits::receive(body, &self.budget).await {
            Ok((message, _share)) => {
                let mut request = Request::new(Full::new(message));
                if let Some(traceparent) = traceparent {
                    request.headers_mut().insert(TRACEPARENT, traceparent);
                }
                let response = unary::call(&self.authorizer, request).await;
                // Only an error has its status among the headers, and only decoding fails.
                if !response.headers().contains_key(Status::GRPC_STATUS) {
                    return response;
                }
                Malformed("the check is not a valid CheckRequest, or has text that is not UTF-8")
            }
            Err(problem) => problem,
        };
        let mut empty = Request::new(Full::new(Bytes::from_static(&[0; limits::PREFIX_BYTES])));
        empty.extensions_mut().insert(problem);
        unary::call(&self.authorizer, empty).await
    }
}
