//! The ext_proc service. Envoy keeps one idle stream open for each tunnel or WebSocket, and closes the connection
//! when that stream ends with an error. Ending it with OK leaves the connection open and unwatched.

use std::sync::Arc;

use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::ExternalProcessor;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as Part;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_response::Response as Reply;
use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse};
use envoy_types::pb::google::protobuf::value::Kind;
use futures_util::stream::{self, BoxStream, StreamExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use crate::gate::{Connection, Refusal, Watcher};
use crate::net::Drain;
use crate::telemetry::Telemetry;

/// The key in ext_authz's dynamic metadata that says what was allowed.
pub(super) const CONNECTION_KEY: &str = "connection";
pub(super) const AUTHZ_FILTER: &str = "envoy.filters.http.ext_authz";

/// Boxed, since a channel has room for 32 whatever its bound.
type Replies = mpsc::Sender<Box<ProcessingResponse>>;

#[derive(Clone)]
pub(crate) struct Processor {
    pub watcher: Arc<Watcher>,
    pub telemetry: Arc<Telemetry>,
    /// Where the watches run, so that deciding thousands again delays no check.
    pub runtime: Handle,
    pub drain: tokio::sync::watch::Sender<bool>,
    pub keeps_connections_at_shutdown: bool,
}

#[tonic::async_trait]
impl ExternalProcessor for Processor {
    type ProcessStream = BoxStream<'static, Result<ProcessingResponse, Status>>;

    async fn process(
        &self,
        call: Request<Streaming<ProcessingRequest>>,
    ) -> Result<Response<Self::ProcessStream>, Status> {
        let (sender, mut replies): (Replies, _) = mpsc::channel(1);
        let processor = self.clone();
        let watch = self.runtime.spawn(async move { processor.watch(call.into_inner(), sender).await });
        // A panic must not pass for a clean end.
        let end =
            async { watch.await.unwrap_or_else(|_| Err(Status::internal("the watch met a bug in iamgate"))).err() };
        let end = stream::once(end).filter_map(|status| std::future::ready(status.map(Err)));
        Ok(Response::new(Box::pin(stream::poll_fn(move |cx| replies.poll_recv(cx)).map(|reply| Ok(*reply)).chain(end))))
    }
}

impl Processor {
    async fn watch(&self, mut messages: Streaming<ProcessingRequest>, replies: Replies) -> Result<(), Status> {
        let mut drain = Drain(self.drain.subscribe());
        // Only what is needed is kept across a wait: a message is large, and there may be tens of thousands of streams.
        let (connection, first_reply) = {
            let first = messages.message().await?.unwrap_or_default();
            (connection(&first), unchanged(first))
        };
        let says_nothing = || {
            Status::permission_denied(format!(
                "the stream does not say what was allowed; forward the metadata of {AUTHZ_FILTER}"
            ))
        };
        let connection = connection.ok_or_else(says_nothing)?;
        let mut watched = self.watcher.watch(&connection).map(Box::new).ok_or_else(says_nothing)?;
        let request_id = connection.request_id.clone();
        let end = |refusal: Box<Refusal>| {
            self.telemetry.record_ended_connection(&request_id, &refusal);
            Status::permission_denied("the access has ended")
        };
        watched.admit(&connection).await.map_err(end)?;
        drop(connection);

        let relay = async {
            let mut next = Some(first_reply);
            while let Some(reply) = next {
                replies.send(reply?).await.map_err(|_| Status::cancelled("Envoy has gone"))?;
                next = messages.message().await?.map(unchanged);
            }
            // Envoy closes its side when the connection has ended.
            Ok(())
        };
        tokio::select! {
            ended = relay => ended,
            refusal = watched.refused() => Err(end(refusal)),
            () = drain.begun() => match self.keeps_connections_at_shutdown {
                true => Ok(()),
                false => Err(Status::unavailable("the replica that watched this connection is stopping")),
            },
        }
    }
}

fn connection(message: &ProcessingRequest) -> Option<Connection> {
    let metadata = message.metadata_context.as_ref()?.filter_metadata.get(AUTHZ_FILTER)?;
    match metadata.fields.get(CONNECTION_KEY)?.kind.as_ref()? {
        Kind::StringValue(text) => serde_json::from_str(text).ok(),
        _ => None,
    }
}

fn unchanged(message: ProcessingRequest) -> Result<Box<ProcessingResponse>, Status> {
    let reply =
        match message.request.ok_or_else(|| Status::invalid_argument("the message holds no part of a request"))? {
            Part::RequestHeaders(_) => Reply::RequestHeaders(Default::default()),
            Part::ResponseHeaders(_) => Reply::ResponseHeaders(Default::default()),
            Part::RequestBody(_) => Reply::RequestBody(Default::default()),
            Part::ResponseBody(_) => Reply::ResponseBody(Default::default()),
            Part::RequestTrailers(_) => Reply::RequestTrailers(Default::default()),
            Part::ResponseTrailers(_) => Reply::ResponseTrailers(Default::default()),
        };
    Ok(Box::new(ProcessingResponse { response: Some(reply), ..ProcessingResponse::default() }))
}
