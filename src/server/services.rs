//! gRPC health and reflection, which tonic serves on the connections that carry checks.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame};
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};
use tower_service::Service;

use super::listener::Drain;
use crate::envoy;

/// A request for health or reflection holds one name.
const MAX_OTHER_REQUEST_BYTES: usize = 4096;

pub(super) fn routes(health: &HealthReporter) -> Result<Routes, tonic_reflection::server::Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(envoy::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let health = HealthServer::new(HealthService::from_health_reporter(health.clone()));
    Ok(Routes::new(health.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
        .add_service(reflection().build_v1()?.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
        .add_service(reflection().build_v1alpha()?.max_decoding_message_size(MAX_OTHER_REQUEST_BYTES))
        .prepare())
}

pub(super) async fn forward(
    mut routes: Routes,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    mut drain: Drain,
) {
    let relay = async {
        let Ok(response) = routes.call(request.map(Download)).await;
        let (head, body) = response.into_parts();
        let is_empty = body.is_end_stream();
        let mut stream = respond.send_response(Response::from_parts(head, ()), is_empty)?;
        let mut body = pin!(body);
        loop {
            let frame = tokio::select! {
                frame = body.frame() => frame,
                _ = poll_fn(|cx| stream.poll_reset(cx)), if !is_empty => None,
            };
            match frame.and_then(Result::ok).map(Frame::into_data) {
                Some(Ok(data)) => {
                    // Waits for the client to read, or a stream of answers would pile up here.
                    stream.reserve_capacity(1);
                    while stream.capacity() == 0 {
                        poll_fn(|cx| stream.poll_capacity(cx)).await.unwrap_or(Err(h2::Reason::CANCEL.into()))?;
                    }
                    stream.send_data(data, false)?;
                }
                Some(Err(trailers)) => return stream.send_trailers(trailers.into_trailers().unwrap_or_default()),
                None => return Ok::<(), h2::Error>(()),
            }
        }
    };
    // A health watch never ends by itself.
    let cut_off = async {
        drain.begun().await;
        tokio::time::sleep(Duration::from_millis(500)).await;
    };
    tokio::select! {
        _ = relay => {}
        () = cut_off => {}
    }
}

/// A request's body, as tonic reads it.
struct Download(RecvStream);

impl Body for Download {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let release =
            |body: &mut RecvStream, data: Bytes| body.flow_control().release_capacity(data.len()).map(|()| data);
        self.0.poll_data(cx).map(|data| Some(data?.and_then(|data| release(&mut self.0, data)).map(Frame::data)))
    }
}
